"""A sheet of an Excel workbook as tab-separated text, one line for each of its rows."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from datetime import date, time, timedelta
from typing import Any
from zipfile import ZipFile

from ietdmfc.base.exceptions import InputError, suggest
from ietdmfc.base.limits import check_limit


def is_workbook(data: bytes) -> bool:
    """Whether ``data`` is an xlsx file, whatever its name."""
    return data.startswith(b"PK\x03\x04") and b"xl/workbook" in data


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        seconds = value.seconds
        clock = time(seconds // 3600, seconds // 60 % 60, seconds % 60, value.microseconds)
        return f"{value.days} days {clock.isoformat()}"
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        # An id that the sheet shows as 007 is stored as 7.
        return str(value).zfill(len(cell.number_format))
    return re.sub(r"[\t\r\n]+", " ", str(value))


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    # Some programs record too small a size for the sheet, which would hide rows.
    sheet.reset_dimensions()
    yield from sheet.iter_rows()


def _choose(book: Any, name: str, sheet: str | int | None) -> Any:
    titles = [page.title for page in book.worksheets]
    if sheet is None:
        used = [
            page
            for page in book.worksheets
            if page.sheet_state == "visible"
            and any(cell.value is not None for row in _rows(page) for cell in row)
        ]
        if not used:
            raise InputError(f"{name} is empty. Check the program or the export that wrote it.")
        if len(used) > 1:
            listed = ", ".join(repr(page.title) for page in used)
            raise InputError(f"{name} has several sheets ({listed}). Choose one with --sheet.")
        return used[0]
    for page in book.worksheets:
        if isinstance(sheet, str) and page.title.strip().casefold() == sheet.strip().casefold():
            return page
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles):
        return book.worksheets[int(sheet) - 1]
    raise InputError(f"{name} has no sheet {sheet!r} (--sheet). {suggest(str(sheet), titles)}")


def _has_merged_cells(data: bytes) -> bool:
    """Whether any sheet merges cells of different rows."""
    with ZipFile(io.BytesIO(data)) as archive:
        sheets = (archive.read(part) for part in archive.namelist() if part.startswith("xl/worksheets/"))
        return any(re.search(rb'mergeCell ref="[A-Z]+(\d+):[A-Z]+(?!\1")\d', sheet) for sheet in sheets)


def _fill_down(rows: list[list[str]], column: int) -> None:
    """A merged cell, such as an id beside all of an agent's rows, is stored in its first row alone."""
    if rows and column < len(rows[0]):
        for cells in filter(None, rows[1:]):
            cells += [""] * (column + 1 - len(cells))
            cells[column] = rows[0][column]


def _read(data: bytes, name: str, sheet: str | int | None) -> tuple[list[list[str]], str]:
    from openpyxl import load_workbook  # Slow to import, and most files are text.
    from openpyxl.cell.read_only import EMPTY_CELL

    page = _choose(load_workbook(io.BytesIO(data), read_only=True, data_only=True), name, sheet)
    rows: list[list[str]] = []
    valueless: set[str] = set()
    for row in _rows(page):
        cells = list(map(_text, row))
        # A formula whose result is the empty text has the type "str".
        valueless.update(
            cell.coordinate
            for cell in row
            if cell.value is None and cell is not EMPTY_CELL and cell.data_type == "n"
        )
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)
    if valueless:
        for row in _rows(load_workbook(io.BytesIO(data), read_only=True)[page.title]):
            for cell in row:
                if cell.data_type == "f" and cell.coordinate in valueless:
                    raise InputError(
                        f"{name}, cell {cell.coordinate}: the formula has never been calculated. "
                        "Open the workbook in a spreadsheet program and save it again."
                    )
    if _has_merged_cells(data):
        # Only a workbook that is loaded whole tells where they are.
        for merged in load_workbook(io.BytesIO(data))[page.title].merged_cells.ranges:
            _fill_down(rows[merged.min_row - 1 : merged.max_row], merged.min_col - 1)
    return rows, page.title


def sheet_as_text(data: bytes, name: str, sheet: str | int | None) -> bytes:
    """The sheet with the title or 1-based position ``sheet``, or the only one in use, in UTF-8.

    Numbers are written with every digit, so the text holds the same doubles as the workbook.
    """
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops; none of them holds a value.
            warnings.simplefilter("ignore", UserWarning)
            rows, title = _read(data, name, sheet)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Damage surfaces as whatever the zip or XML layer raises.
        raise InputError(f"{name} is not a readable workbook ({error}). Save it again, or as CSV.") from None
    width = max(map(len, rows), default=0)
    if not width:
        raise InputError(f"{name}: the sheet {title!r} is empty. Choose another with --sheet.")
    check_limit("numbers in one array", width * len(rows), "Delete the stray cells around the table.")
    out = io.StringIO()
    writer = csv.writer(out, delimiter="\t", lineterminator="\n")
    writer.writerows(row + [""] * (width - len(row)) if row else row for row in rows)
    return out.getvalue().encode()
