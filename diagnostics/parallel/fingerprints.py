"""A digest of a design that is the same in every process, and changes when its data or its code change.

A pickle would not do: it names an importable function without its code, and its bytes depend on which
objects happen to be shared and which caches happen to be filled.
"""

import dataclasses
import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ietdmfc.diagnostics.parallel.identities import IDENTITIES
from ietdmfc.diagnostics.parallel.released import counted_defaults


def fingerprint(value: object) -> str:
    """The SHA-256 digest of ``value``.

    The user's own functions and classes count by their code, defaults, closures and the globals that they
    name. Installed libraries count by name and version, and this package's objects by their `identity`.
    """
    return _digest(value, {})


def _digest(value: Any, known: dict[int, tuple[Any, str]]) -> str:
    if value is None or isinstance(value, str | bytes | int | float | complex):
        return hashlib.sha256(repr(value).encode(errors="backslashreplace")).hexdigest()
    if id(value) not in known:
        # The entry ends any cycle, and keeps the object alive so that its id is not given to another.
        known[id(value)] = (value, "cycle")
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            data = f"{value.dtype}{value.shape}".encode() + value.tobytes()
        elif isinstance(value, set | frozenset):
            data = "".join(sorted(_digest(item, known) for item in value)).encode()
        else:
            data = "".join(_digest(part, known) for part in _parts(value)).encode()
        known[id(value)] = (value, hashlib.sha256(data).hexdigest())
    return known[id(value)][1]


@cache
def _library(module: str | None) -> str | None:
    """The name and version of the installed package that holds ``module``, or None for the user's own."""
    name = str(module).partition(".")[0]
    package = sys.modules.get(name)
    folders = (sysconfig.get_path("purelib"), sysconfig.get_path("platlib"))
    installed = str(getattr(package, "__file__", "")).startswith(folders)
    # A checkpoint outlives a release of this package, which therefore counts by name alone.
    if name == "ietdmfc":
        return name
    # What runs as the main module is the user's, even if a tool that is installed has started it.
    if (installed and name != "__main__") or name in sys.stdlib_module_names:
        return f"{name} {getattr(package, '__version__', '')}"
    return None


def _name_of(declared: type | FunctionType) -> str:
    return IDENTITIES[declared].label if declared in IDENTITIES else declared.__qualname__


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _function_parts(function: FunctionType) -> Iterator[Any]:
    library = _library(function.__module__)
    yield from (_name_of(function), library)
    if library == "ietdmfc":
        yield from counted_defaults(function)
    else:
        yield from (function.__defaults__, function.__kwdefaults__, function.__code__)
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The variable has no value yet.
            yield cell.cell_contents
    if library is None:
        names = list(_names(function.__code__))
        for value in (function.__globals__[name] for name in names if name in function.__globals__):
            yield value
            if isinstance(value, ModuleType) and _library(value.__name__) is None:
                yield [vars(value).get(name) for name in names]


def _class_parts(kind: type) -> Iterator[Any]:
    yield from (_name_of(kind), _library(kind.__module__))
    if _library(kind.__module__) is None:
        yield kind.__bases__
        # Python adds entries of its own to a class as it is used.
        yield {
            name: member
            for name, member in vars(kind).items()
            if name in ("__init__", "__post_init__", "__call__") or not name.startswith(("__", "_abc_"))
        }


def _parts(value: Any) -> Iterator[Any]:
    """What identifies ``value``, one level down."""
    if isinstance(value, type):
        yield from _class_parts(value)
        return
    yield type(value)
    if type(value) in IDENTITIES:
        yield from IDENTITIES[type(value)].parts(value)
    elif isinstance(value, FunctionType):
        yield from _function_parts(value)
    elif isinstance(value, CodeType):
        yield from (value.co_code, value.co_consts, value.co_names)
    elif isinstance(value, ModuleType):
        yield from (value.__name__, _library(value.__name__))
    elif isinstance(value, MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, property | cached_property | staticmethod | classmethod):
        yield [getattr(value, name, None) for name in ("fget", "func", "__func__")]
    elif isinstance(value, Mapping):
        yield from value.items()
    elif isinstance(value, list | tuple):
        yield from value
    elif dataclasses.is_dataclass(value):
        yield from (getattr(value, field.name, None) for field in dataclasses.fields(value))
    else:
        yield getattr(value, "__wrapped__", None)
        # An open file or a lock has no state to give, and counts by its type alone.
        with suppress(Exception):
            state = value.__reduce_ex__(4)
            yield (
                state if isinstance(state, str) else (state[1:3], [list(items or ()) for items in state[3:5]])
            )
