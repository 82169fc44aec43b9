"""The one way into numba: import it safely, cache what it compiles, and say when it is compiling.

Importing this module does not import numba. Decorating a function does, so modules that use `compiled`
are themselves imported only where they are needed.
"""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar, cast, overload

Function = TypeVar("Function", bound=Callable[..., Any])

# Each module with compiled functions, with the files that their machine code is made from.
_SOURCES: dict[str, set[str]] = {}


def import_numba() -> Any:
    """Import numba. Call this before importing PyMC or ArviZ, which import it too.

    numba takes anything importable called ``coverage`` for the tool of that name, and fails on a folder
    of results or on a script.
    """
    hide = "numba" not in sys.modules and not _is_coverage_tool()
    imported = sys.modules.get("coverage")
    if hide:
        # An entry of None makes the import fail, which numba expects where the tool is not installed.
        sys.modules["coverage"] = None  # type: ignore[assignment]
    try:
        import numba
    finally:
        if hide and imported is None:
            del sys.modules["coverage"]
        elif hide and imported is not None:
            sys.modules["coverage"] = imported
    return numba


def _is_coverage_tool() -> bool:
    try:
        spec = find_spec("coverage")
    except ValueError:
        return False
    folders = spec.submodule_search_locations if spec else None
    return any(Path(folder, "collector.py").is_file() for folder in folders or ())


@overload
def compiled(function: Function, /) -> Function: ...
@overload
def compiled(**options: Any) -> Callable[[Function], Function]: ...
def compiled(function: Any = None, /, **options: Any) -> Any:
    """Compile a function with ``numba.njit`` on its first call, and keep the result for later processes.

    Write ``@compiled``, or ``@compiled(inline="always")`` with any options of ``njit``. By default a
    division by zero gives inf or NaN as in NumPy, and the function releases the GIL.
    """
    if function is None:
        return partial(compiled, **options)
    numba = import_numba()
    _listen_for_compilations()
    folder = _cache_folder(function, chosen=numba.config.CACHE_DIR)
    options = {"error_model": "numpy", "nogil": True, "cache": folder is not None, **options}
    # numba reads this setting once for each function, as it is decorated.
    setting, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")
    try:
        return numba.njit(**options)(function)
    finally:
        numba.config.CACHE_DIR = setting


def _source_files(function: Any) -> set[str]:
    """The function's own file, and those of all the compiled functions that its module can call."""
    files = _SOURCES.setdefault(function.__module__, {function.__code__.co_filename})
    for value in list(function.__globals__.values()):
        home = value.__name__ if isinstance(value, type(sys)) else getattr(value, "__module__", None)
        files |= _SOURCES.get(cast(str, home), set())
    return files


def _cache_folder(function: Any, chosen: str) -> Path | None:
    """A writable folder named after the source, or None if there is none to be had.

    numba looks at a function's own file alone, and would keep stale code when a callee in another changes.
    """
    digest = hashlib.sha256()
    try:
        for file in sorted(_source_files(function)):
            digest.update(Path(file).read_bytes())
    except OSError:
        return None
    for place in _cache_places(Path(function.__code__.co_filename), chosen):
        folder = place / f"compiled-{digest.hexdigest()[:16]}"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _cache_places(source: Path, chosen: str) -> Iterator[Path]:
    """``NUMBA_CACHE_DIR``, the installation, the user's cache, and last a private temporary folder."""
    if chosen:
        yield Path(chosen)
    yield source.parent / "__pycache__"
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    if os.path.isabs(expanded := os.path.expanduser(user_cache)):
        yield Path(expanded, "ietdmfc")
    if sys.platform != "win32":
        with suppress(OSError):
            temporary = Path(tempfile.gettempdir(), f"ietdmfc-{os.getuid()}")
            temporary.mkdir(mode=0o700, exist_ok=True)
            status = temporary.lstat()
            # The cache holds code that will be run, so nobody else may be able to write there.
            if status.st_uid == os.getuid() and not status.st_mode & 0o077:
                yield temporary


@cache
def _listen_for_compilations() -> None:
    """Have numba tell us when it compiles, which it does not when it finds the code in the cache."""
    from numba.core import event

    class CompilationNotice(event.Listener):  # type: ignore[misc]
        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"].py_func.__module__ in _SOURCES:
                _announce()

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", CompilationNotice())


@cache
def _announce() -> None:
    print("Compiling for this machine, which can take a minute. Later runs skip this.", file=sys.stderr)
