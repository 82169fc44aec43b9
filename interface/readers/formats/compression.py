"""A table inside gzip, bzip2, xz or zip, unpacked within the size limits."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any
from zipfile import BadZipFile, ZipFile

from ietdmfc.base.exceptions import InputError, LimitError
from ietdmfc.base.limits import LIMITS
from ietdmfc.readers.formats.layout import HEAD_LINES

#: The most that an archive or a workbook may unpack to.
MAX_UNPACKED_BYTES = 4_000_000_000

_BLOCK = 1 << 24
# A larger file is unpacked twice, so that it can be refused before it fills the memory.
_HELD_BLOCKS = 8
_STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, BadZipFile, lzma.LZMAError, zlib.error)


def limited_blocks(file: IO[bytes], name: str) -> Iterator[bytes]:
    """The contents of ``file``, which is refused as soon as it has too many lines."""
    lines = 0
    for block in iter(partial(file.read, _BLOCK), b""):
        lines += block.count(b"\n") or block.count(b"\r")
        if lines > LIMITS["rows"] + HEAD_LINES:
            raise LimitError(f"{name} is above the limit of {LIMITS['rows']:,} rows. Split it by agent.")
        yield block


def check_unpacked_size(size: int, name: str) -> None:
    """Refuse a file that unpacks to ``size`` bytes, if that is too many."""
    if size > MAX_UNPACKED_BYTES:
        raise LimitError(
            f"{name} unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes. Split it by agent."
        )


def _contents(file: IO[bytes], name: str) -> bytes:
    blocks: list[bytes] = []
    size = 0
    for block in limited_blocks(file, name):
        size += len(block)
        check_unpacked_size(size, name)
        if len(blocks) < _HELD_BLOCKS:
            blocks.append(block)
    if size == sum(map(len, blocks)):
        return b"".join(blocks)
    blocks.clear()
    file.seek(0)
    return file.read()


def _only_member(archive: ZipFile, name: str) -> str:
    """The one table in ``archive``, apart from folders, a README or a licence, and what macOS adds."""
    if "mimetype" in archive.namelist():
        raise InputError(f"{name} is an OpenDocument file. Save it as xlsx or CSV.")
    files = [
        member
        for member in archive.namelist()
        if not member.endswith("/") and not PurePosixPath(member).name.startswith(".")
    ]
    tables = [file for file in files if not re.match("(?i)readme|licen[cs]e", PurePosixPath(file).name)]
    if len(tables) != 1:
        shown = ", ".join(map(repr, files[:6])) or "nothing"
        raise InputError(f"{name} must hold one table, but holds {shown}. Unpack it, and name the table.")
    return tables[0]


def unpacked(data: bytes, name: str) -> bytes:
    """What the compressed file ``data`` holds. A workbook, or a file that is not compressed, is unchanged."""
    try:
        for signature, opener in _STREAMS.items():
            if re.match(signature, data):
                with opener(io.BytesIO(data)) as file:
                    return _contents(file, name)
        if not data.startswith((b"PK\x03\x04", b"PK\x05\x06")) or is_workbook(data):
            return data
        with ZipFile(io.BytesIO(data)) as archive:
            member = _only_member(archive, name)
            check_unpacked_size(archive.getinfo(member).file_size, name)
            with archive.open(member) as file:
                return _contents(file, name)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{name} cannot be unpacked ({error}). Copy or compress it again.") from None


def is_workbook(data: bytes) -> bool:
    """Whether ``data`` is an xlsx file, whatever its name, as opposed to another zip."""
    if not data.startswith(b"PK\x03\x04") or b"xl/workbook" not in data:
        return False
    try:
        with ZipFile(io.BytesIO(data)) as archive:
            return any(member.startswith("xl/workbook") for member in archive.namelist())
    except _DAMAGE:
        # It was one, and the reader of workbooks will say that it is damaged.
        return True
