"""Bytes from a path or standard input, and the text that they hold."""

import codecs
import os
import re
import sys
from pathlib import Path

from ietdmfc.base.exceptions import DataWarning, InputError, suggest, warn
from ietdmfc.base.limits import LIMITS
from ietdmfc.readers.formats.compression import limited_blocks

Source = str | os.PathLike[str]

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SIGNATURES = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls) or one with a password",
    b"\x1f\x8b": "compressed with gzip",
    b"\xfd7zXZ": "compressed with xz",
    b"(\xb5/\xfd": "compressed with Zstandard",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"$FL2": "an SPSS file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array",
    b"PAR1\x15": "a Parquet file",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"MATLAB 7.3 MAT": "a MATLAB file",
    b"%PDF-": "a PDF document",
}
_CONTROL = bytes([*range(9), *range(14, 26), *range(28, 32)])
# Windows reads the five bytes that its code page leaves undefined as Latin-1, which keeps names distinct.
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def source_name(source: Source) -> str:
    """What messages call ``source``."""
    return "standard input" if source == "-" else os.fspath(source)


def read_bytes(source: Source) -> bytes:
    """All of a file, or of standard input if ``source`` is ``"-"``, unless it has too many lines."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected a path, or '-' for standard input; got {type(source).__name__}.")
    name = source_name(source)
    try:
        if source == "-":
            return _standard_input()
        path = Path(source).expanduser()
        if path.is_dir():
            raise InputError(f"{name!r} is a folder. Name a file in it.")
        with path.open("rb") as file:
            if not path.is_file():
                return b"".join(limited_blocks(file, name))
            if path.stat().st_size > LIMITS["rows"]:
                # Count the lines first, so that too many are refused before they fill the memory.
                for _ in limited_blocks(file, name):
                    pass
                file.seek(0)
            return file.read()
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{name}: no such file. {_near(Path(source))}") from None
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{name} cannot be read: {cause}. Check the path and its permissions.") from None


def _standard_input() -> bytes:
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("Nothing is piped to standard input. Pipe a file in, or give its path.")
    if not hasattr(sys.stdin, "buffer"):
        return str(sys.stdin.read()).encode()
    return b"".join(limited_blocks(sys.stdin.buffer, "standard input"))


def _near(path: Path) -> str:
    try:
        advice = suggest(path.name, os.listdir(path.parent))
    except OSError:
        return f"There is no folder {str(path.parent)!r} to look in."
    return advice if advice.startswith("Did you mean") else "Check the path."


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    return "utf-8" if data.startswith(codecs.BOM_UTF8) else None


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and separators in UTF-16 put a zero in every other byte."""
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) <= max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(data: bytes, name: str, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except LookupError:
        raise InputError(
            f"Unknown encoding {encoding!r}. Give --encoding a name such as utf-8, cp1252, cp1251 or gbk."
        ) from None
    except UnicodeDecodeError as error:
        line = len((data[: error.start].decode(encoding, "replace") + ".").splitlines())
        raise InputError(
            f"{name}, line {line}: the bytes {data[error.start : error.end].hex(' ')} are not valid "
            f"{encoding}. Save the file as UTF-8, or name its encoding with --encoding."
        ) from None
    except UnicodeError as error:
        raise InputError(f"{name} is not valid {encoding}: {error}. Save the file as UTF-8.") from None


def to_utf8(data: bytes, name: str, encoding: str | None = None) -> tuple[bytes, bool]:
    r"""Recode a file as UTF-8 with ``\n`` line ends.

    A byte-order mark outranks ``encoding``. With neither, bytes that are not UTF-8 are read as Windows-1252.

    Returns
    -------
    text : bytes
    assumed : bool
        Whether Windows-1252 was assumed. Only characters beyond ASCII depend on that.
    """
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise InputError(f"{name} is {kind}, not text. Save it as plain text (CSV for a table).")
    if data[257:263] in (b"ustar\0", b"ustar "):
        raise InputError(f"{name} is a tar archive, not text. Unpack it, and name the file in it.")
    assumed = False
    encoding = _marked_encoding(data) or encoding or _unmarked_utf16(data)
    if encoding is not None:
        data = _decode(data, name, encoding)
    elif not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            # Byte by byte, so that a UTF-8 file with one pasted letter keeps the rest of its text.
            data = data.decode(errors="surrogateescape").translate(_WINDOWS).encode()
            assumed = True
    head = data[:4096]
    if len(head) - len(head.translate(None, _CONTROL)) > len(head) / 20:
        raise InputError(f"{name} is a binary file, not text. Save it as plain text (CSV for a table).")
    if not data.isascii():
        # Files joined end to end carry a mark at each joint.
        data = data.replace(codecs.BOM_UTF8, b"")
    if b"\r" in data:
        # Python's csv module doubles the carriage return on Windows unless it is told not to.
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")
    if not data or data.isspace():
        raise InputError(f"{name} is empty. Check the program or the export that wrote it.")
    return data, assumed


def read_text(source: Source, encoding: str | None = None) -> str:
    r"""The text of a file, with ``\n`` line ends and no byte-order mark.

    Parameters
    ----------
    source : path or "-"
        ``"-"`` is standard input.
    encoding : str, optional
        By default UTF-8, UTF-16 and UTF-32 are recognised, and anything else is read as Windows-1252.

    Returns
    -------
    str

    Raises
    ------
    InputError
        If the file is missing, unreadable, binary or empty.

    Warns
    -----
    DataWarning
        If Windows-1252 was assumed for a character outside a ``#`` comment.
    """
    data = read_bytes(source)
    name = source_name(source)
    data, assumed = to_utf8(data, name, encoding)
    text = data.decode()
    # A '#' after a quotation mark may be inside a string, so it does not count as a comment.
    found = assumed and re.search(r"""^[^#"'\n]*(?:["'].*)?[^\x00-\x7f].*""", text, re.MULTILINE)
    if found:
        line = text.count("\n", 0, found.start()) + 1
        warn(
            f"{name} is not UTF-8 and was read as Windows-1252, which makes line {line} "
            f"{found.group()[:60]!r}. If that is wrong, save the file as UTF-8.",
            DataWarning,
        )
    return text
