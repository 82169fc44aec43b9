"""Writing files: whole or not at all, and never over another file unasked."""

import hashlib
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ietdmfc.base.exceptions import InputError

StrPath = str | os.PathLike[str]

#: Failures that come from the path that was given, and not from the machine.
BAD_PATH = (FileExistsError, FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError)


class WriteError(InputError, OSError):
    """A file could not be written though its path is good, as on a full disk. A command then exits with 1."""


def check_writable(path: StrPath, *, overwrite: bool = False) -> Path:
    """Refuse, before any long work, a target that could not or should not be written."""
    # No shell expands the tilde in a Python string, or in --out=~/name.
    target = Path(os.path.expanduser(path))
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file.")
    if target.is_file() and not overwrite:
        raise InputError(f"{target} exists. Choose another name, or pass --force (overwrite=True in Python).")
    return target


@contextmanager
def atomic_path(path: StrPath, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path that becomes ``path`` only if the block ends without an error."""
    target = check_writable(path, overwrite=overwrite)
    if target.exists() and not target.is_file():
        # A device or a pipe is written through: renaming over it would destroy it.
        yield target
        return
    target = target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{_tag(target)}{secrets.token_hex(3)}.partial{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _tag(target: Path) -> str:
    """Six digits that tie a scratch file to its target, whose own name may be too long to add to."""
    return hashlib.sha256(os.fsencode(target.name)).hexdigest()[:6]


def remove_partial_files(path: Path) -> None:
    """Remove the scratch files that a kill left for the file ``path``, or in the folder ``path``."""
    with suppress(OSError):
        target, digit = path.resolve(), "[0-9a-f]"
        if target.is_dir():
            left = target.glob(f".{digit * 12}.partial*")
        else:
            left = target.parent.glob(f".{_tag(target)}{digit * 6}.partial*")
        for scratch in left:
            scratch.unlink()


def write_text(path: StrPath, text: str, *, overwrite: bool = False) -> None:
    """Write ``text`` atomically, as UTF-8 with the same line ends on every system."""
    with atomic_path(path, overwrite=overwrite) as scratch:
        scratch.write_bytes(text.encode("utf-8"))
