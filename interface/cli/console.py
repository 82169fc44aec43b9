"""What commands print: results on standard output, and everything else on standard error."""

import json
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ietdmfc.base.exceptions import IetdmfcWarning, InputError

TABLES = (".csv", ".md", ".tex", ".html", ".txt", ".json")
FIGURES = (".png", ".pdf", ".svg")

# The running command's warnings: a dict, as a set that keeps its order.
_raised: dict[str, None] = {}


def _safe(text: object) -> str:
    from ietdmfc.base.output.tables import printable

    return "\n".join(map(printable, str(text).split("\n")))


def tell(message: str) -> None:
    """Print a line to standard error, if that can still be done."""
    if sys.stderr is not None:
        with suppress(OSError):
            print(message if message.isprintable() else _safe(message), file=sys.stderr, flush=True)


@contextmanager
def collecting_warnings() -> Iterator[None]:
    """Show each distinct warning once, as a plain sentence, and keep ours for `report`."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            if isinstance(message, IetdmfcWarning):
                _raised[str(message)] = None
            tell(f"Warning: {message}")

    shown: set[str] = set()
    _raised.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("always", IetdmfcWarning)
        # Libraries announce their next versions to programmers, which a command's user cannot act on.
        for category in (FutureWarning, DeprecationWarning, PendingDeprecationWarning):
            warnings.simplefilter("ignore", category)
        warnings.showwarning = show
        yield


def json_text(payload: Mapping[str, Any]) -> str:
    """``payload`` as strict JSON, with the warnings so far added to its ``warnings``."""
    from ietdmfc.base.output.tables import plain

    whole = {**payload, "warnings": list(dict.fromkeys([*payload.get("warnings", ()), *_raised]))}
    # A large payload is usually plain already, and walking through it would cost more than the fit did.
    with suppress(TypeError, ValueError):
        return json.dumps(whole, allow_nan=False)
    return json.dumps(plain(whole), allow_nan=False)


def report(as_json: bool, payload: Mapping[str, Any], *texts: object) -> None:
    """Print a command's result: ``payload`` and the warnings so far as JSON, or else ``texts`` and Tables."""
    if as_json:
        print(json_text(payload))
    else:
        print("\n\n".join(_safe(text).rstrip("\n") for text in texts if text is not None))


def protect_inputs(outputs: Iterable[str | os.PathLike[str] | None], *inputs: str | os.PathLike[str]) -> None:
    """Refuse an output that is one of the command's inputs, under whatever name, even with --force."""
    for output in map(os.path.expanduser, filter(None, outputs)):
        for source in inputs:
            # Standard input may be redirected from the very file.
            with suppress(OSError):
                read = os.fstat(0) if source == "-" else os.stat(os.path.expanduser(source))
                if os.path.isfile(output) and os.path.samestat(os.stat(output), read):
                    raise InputError(
                        f"{output} is an input of this command. Choose another name for the output."
                    )


def check_output(flag: str, path: Path | None, suffixes: tuple[str, ...], force: bool) -> None:
    """Refuse, before any work, an output that cannot be written or whose form is not known."""
    from ietdmfc.base.output.files import check_writable

    if path is not None:
        check_writable(path, overwrite=force)
        if path.suffix.lower() not in suffixes:
            raise InputError(f"{flag} {path}: the suffix chooses the form. Use one of {', '.join(suffixes)}.")
