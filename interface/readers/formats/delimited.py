"""The cells of a delimited text file, and the line that each row came from."""

import csv
import io
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ietdmfc.base.exceptions import InputError
from ietdmfc.readers.formats.layout import Layout
from ietdmfc.readers.formats.numerals import MISSING, is_value, proven_mark
from ietdmfc.readers.formats.splitting import DELIMITERS, is_comment

# Before 3.1 the default parser of pandas can miss the nearest double; from 3.1 the option is deprecated.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
_MISSING = sorted(
    {"".join(form) for word in MISSING for form in product(*({letter, letter.upper()} for letter in word))}
)
_SWAP_MARKS = bytes.maketrans(b".,", b",.")
_SAMPLE_ROWS = 100


@dataclass(frozen=True)
class DelimitedCells:
    """Rows of equal length with nothing between them, parsed a few columns at a time.

    pandas pads short rows and skips blank ones without saying which, so it is given neither.
    """

    body: bytes
    delimiter: str
    width: int
    lines: Sequence[int]

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int) -> str:
        """Where ``row`` is, for a message."""
        return f"line {self.lines[row]}"

    def _read(self, body: bytes, columns: Sequence[int], **options: Any) -> Any:
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=self.delimiter,
            header=None,
            names=range(self.width),
            usecols=sorted(set(columns)),
            skipinitialspace=True,
            skip_blank_lines=False,
            **options,
        )
        return frame[list(columns)].to_numpy()

    def texts(self, columns: Sequence[int], rows: int | None = None) -> NDArray[np.object_]:
        """The first ``rows`` cells of ``columns`` as they were typed, (row, column)."""
        return np.asarray(self._read(self.body, columns, dtype=object, na_filter=False, nrows=rows))

    def floats(
        self, columns: Sequence[int], decimal: str | None, usual: str | None
    ) -> NDArray[np.float64] | None:
        """``columns`` as numbers, or None unless all are written plainly with one known decimal mark."""
        sample = [cell.strip() for cell in self.texts(columns, _SAMPLE_ROWS).ravel()]
        # The added cell keeps whole numbers from being refused here for want of a mark.
        mark = proven_mark(sample + [f"0{known}5" for known in decimal or usual or ""])
        if mark is None or mark == self.delimiter or self.delimiter == ".":
            return None
        body = self.body if mark == "." else self.body.translate(_SWAP_MARKS)
        try:
            values = self._read(
                body, columns, dtype=float, na_values=_MISSING, keep_default_na=False, **_EXACT
            )
        except ValueError:
            return None
        return np.asarray(values)


def _single_spaced(body: bytes) -> bytes:
    body = body.replace(b"\t", b" ")
    while b"  " in body:
        body = body.replace(b"  ", b" ")
    return body.replace(b"\n ", b"\n").replace(b" \n", b"\n").removeprefix(b" ")


def _is_regular(body: bytes, delimiter: bytes, width: int) -> bool:
    """Whether every line is one full row, judged from the delimiters, quotes and line ends alone."""
    row = delimiter * (width - 1) + b"\n"
    others = bytes(set(range(256)) - set(delimiter + b'"\n'))
    if body.translate(None, others).replace(b'""', b"") != row * body.count(b"\n"):
        return False
    starts = (b"# ", b"% ", row, b" " + row, delimiter.join([b'""'] * width) + b"\n")
    return not body.startswith(starts) and not any(b"\n" + start in body for start in starts)


def _misfit(name: str, line: int, cells: list[str], layout: Layout) -> InputError:
    shown = layout.delimiter.join(cells)[:60]
    word = {mark: word for word, mark in DELIMITERS.items()}.get(layout.delimiter, layout.delimiter)
    remedy = (
        "Put quotation marks around a cell that contains the delimiter"
        if len(cells) > len(layout.names)
        else "Write NA for a missing value, and begin a remark with '# '"
    )
    return InputError(
        f"{name}, line {line}: {shown!r} has {len(cells)} cell(s), but the table has {len(layout.names)} "
        f"column(s). {remedy}. If the delimiter ({word}) or the header was mistaken, give --delimiter "
        "or --header."
    )


def _is_header(cells: list[str], layout: Layout) -> bool:
    """Whether a row repeats the names, as where files were joined or a logger was started again."""
    return tuple(map(str.strip, cells)) == layout.names and not all(map(is_value, filter(None, layout.names)))


def _tidy(body: bytes, name: str, layout: Layout) -> tuple[bytes, Sequence[int], list[str]]:
    """Write ``body`` again without its comments and empty rows, refusing rows of the wrong length."""
    width = len(layout.names)
    least = max(layout.valued, default=0) + 1
    text = io.TextIOWrapper(io.BytesIO(body), encoding="utf-8", newline="\n")
    out = io.TextIOWrapper(io.BytesIO(), encoding="utf-8", newline="\n")
    # A quotation mark in a comment must not swallow the rows below it.
    source = ("#\n" if line.startswith(("# ", "% ")) else line for line in text)
    reader = csv.reader(source, delimiter=layout.delimiter, skipinitialspace=True)
    writer = csv.writer(out, delimiter=layout.delimiter, lineterminator="\n")
    lines = array("q")
    left_out: dict[str, list[int]] = {
        "comment line(s)": [],
        "row(s) of empty cells": [],
        "repeat(s) of the header": [],
    }
    # A short row is a mistake, unless it proves to be the last: a logger was still writing it.
    short: tuple[int, list[str]] | None = None
    line = layout.skip + 1
    try:
        for cells in reader:
            end = layout.skip + reader.line_num
            if not "".join(cells).strip():
                if len(cells) > 1:
                    left_out["row(s) of empty cells"].append(line)
            elif cells == ["#"] or is_comment(cells, width):
                left_out["comment line(s)"].append(line)
            elif cells[0].strip() == layout.names[0] and _is_header(cells, layout):
                left_out["repeat(s) of the header"].append(line)
            elif short:
                raise _misfit(name, *short, layout)
            # Only cells of text may be absent: without a number, the ones after it would shift.
            elif len(cells) < least and lines and end == line:
                short = (line, cells)
            else:
                if len(cells) < least or "".join(cells[width:]).strip():
                    raise _misfit(name, line, cells, layout)
                if end > line and _swallows_rows(cells, layout.delimiter, least):
                    raise csv.Error
                writer.writerow(cells[:width] + [""] * (width - len(cells)))
                lines.append(line)
            line = end + 1
    except csv.Error:
        raise InputError(
            f"{name}, line {line}: a quotation mark is not closed where its cell ends. Close or remove it."
        ) from None
    out.flush()
    out.buffer.seek(0)
    notes = [
        f"{len(where):,} {what} were left out, the first at line {where[0]}."
        for what, where in left_out.items()
        if where
    ]
    if short:
        shown = layout.delimiter.join(short[1])[:60]
        notes.append(f"the last line, {short[0]} ({shown!r}), is unfinished and was left out.")
    return out.buffer.read(), lines, notes


def _swallows_rows(cells: list[str], delimiter: str, least: int) -> bool:
    """Whether a cell with line breaks holds what look like further rows, as after a stray quotation mark."""
    return any(
        part.count(delimiter) >= least - 1 and any(map(str.isdigit, part))
        for cell in cells
        for part in cell.split("\n")[1:]
    )


def split_rows(data: bytes, name: str, layout: Layout) -> tuple[DelimitedCells, list[str]]:
    """The rows of the UTF-8 table ``data`` below its header, and notes on the lines that were left out."""
    start = 0
    for _ in range(layout.skip):
        start = data.find(b"\n", start) + 1 or len(data)
    body = data[start:]
    if not body.endswith(b"\n") or body.endswith(b"\n\n"):
        body = body.rstrip(b"\n") + b"\n"
    if b"\0" in body:
        # pandas would end the cell there, and read 1\x002 as 1.
        body = body.replace(b"\0", "\ufffd".encode())
    if layout.delimiter == " ":
        body = _single_spaced(body)
    width = len(layout.names)
    lines: Sequence[int]
    line_above = data[data.rfind(b"\n", 0, max(start - 1, 0)) + 1 : start]
    repeats_header = bool(line_above) and b"\n" + line_above in body
    if _is_regular(body, layout.delimiter.encode(), width) and not repeats_header:
        lines = range(layout.skip + 1, layout.skip + 1 + body.count(b"\n"))
        return DelimitedCells(body, layout.delimiter, width, lines), []
    body, lines, notes = _tidy(body, name, layout)
    return DelimitedCells(body, layout.delimiter, width, lines), notes
