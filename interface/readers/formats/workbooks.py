"""A sheet of an Excel workbook as tab-separated text, one line for each of its rows."""

import csv
import io
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from datetime import date, time
from functools import cache
from itertools import compress, repeat
from operator import is_not
from typing import Any, NamedTuple
from xml.etree.ElementTree import iterparse

from ietdmfc.base.exceptions import InputError, suggest
from ietdmfc.base.limits import check_limit
from ietdmfc.readers.formats.compression import check_unpacked_size
from ietdmfc.readers.formats.serial_dates import serials_as_text

#: A longer run of empty columns is cut to this one, or a stray cell far to the right would pad every row.
WIDEST_GAP = 100

#: The text of the cells that hold something, by row and then by column, both counted from 1.
Grid = dict[int, dict[int, str]]


class Sheet(NamedTuple):
    """A sheet as UTF-8 text, and the line, column (from 0) and address of each formula with no result."""

    text: bytes
    uncalculated: list[tuple[int, int, str]]


class _Formula(NamedTuple):
    row: int
    column: int
    #: None if the formula has no result. An empty text is one.
    result: str | None


def _cells(page: Any) -> Iterator[Any]:
    """The cells that hold a value."""
    from openpyxl.cell.read_only import EMPTY_CELL

    # Some programs record too small a size for the sheet, which would hide rows.
    page.reset_dimensions()
    for row in page.iter_rows():
        for cell in compress(row, map(is_not, row, repeat(EMPTY_CELL))):
            if cell.value is not None:
                yield cell


def _choose(book: Any, name: str, sheet: str | int | None) -> Any:
    titles = [page.title for page in book.worksheets]
    if sheet is None:
        used = [
            page
            for page in book.worksheets
            if page.sheet_state == "visible" and next(_cells(page), None) is not None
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


def _text(value: Any, number_format: str) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if type(value) is int and re.fullmatch("00+", number_format):
        # An id that the sheet shows as 007 is stored as 7.
        return str(value).zfill(len(number_format))
    return re.sub(r"[\t\r\n]+", " ", str(value))


def _grid(book: Any, page: Any) -> Grid:
    from openpyxl.styles.numbers import is_date_format

    # openpyxl would round every time to a millisecond. It has no option for that, but it leaves the
    # numbers alone if it knows of no format of dates.
    book._date_formats = set()
    grid: Grid = defaultdict(dict)
    serials: dict[tuple[int, str], dict[int, float]] = defaultdict(dict)
    is_dated = cache(is_date_format)
    for cell in _cells(page):
        value, number_format = cell.value, cell.number_format or ""
        if type(value) in (int, float) and abs(value) < 1e9 and is_dated(number_format):
            serials[cell.column, number_format][cell.row] = value
        elif text := _text(value, number_format):
            grid[cell.row][cell.column] = text
    for (column, number_format), by_row in serials.items():
        texts = serials_as_text(list(by_row.values()), number_format, book.epoch)
        for row, text in zip(by_row, texts, strict=True):
            grid[row][column] = text
    return grid


def _formulas_and_merges(xml: bytes) -> tuple[list[_Formula], list[str]]:
    """What openpyxl does not tell of a sheet that it streams: its formulas' results and its merged ranges."""
    from openpyxl.utils.cell import coordinate_to_tuple

    formulas: list[_Formula] = []
    merges: list[str] = []
    if not re.search(rb"[<:](f|mergeCell)[ />]", xml):
        return formulas, merges
    row = 0
    for _, element in iterparse(io.BytesIO(xml)):
        if element.tag.endswith("}mergeCell"):
            merges.append(element.attrib["ref"])
        elif element.tag.endswith("}row"):
            row, column = int(element.get("r", row + 1)), 0
            for cell in element:
                column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
                if cell.find("{*}f") is not None:
                    result = cell.findtext("{*}v", cell.findtext("{*}is"))
                    is_text = cell.get("t") in ("str", "inlineStr")
                    formulas.append(_Formula(row, column, result if result or is_text else None))
            element.clear()
    return formulas, merges


def _uncalculated(formulas: list[_Formula], stale: bool) -> list[_Formula]:
    """The formulas that hold no result, or only a placeholder for one.

    A program that writes formulas without calculating them marks the workbook as ``stale``, and may store
    0 for each. A column in which any has another result was given its results.
    """
    with_results = {formula.column for formula in formulas if formula.result not in (None, "", "0")}
    return [
        formula
        for formula in formulas
        if formula.result is None or (stale and formula.column not in with_results)
    ]


def _fill_down(grid: Grid, merged: str) -> None:
    """A merged cell, such as an id beside all of an agent's rows, is stored in its first row alone."""
    from openpyxl.utils.cell import range_boundaries

    column, top, _, bottom = range_boundaries(merged)
    if column in grid.get(top, ()):
        for row in range(top + 1, bottom + 1):
            if row in grid:
                grid[row][column] = grid[top][column]


def _read(data: bytes, name: str, sheet: str | int | None) -> tuple[Grid, list[_Formula]]:
    from openpyxl.reader.excel import ExcelReader  # Slow to import, and most files are text.

    reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True)
    check_unpacked_size(sum(part.file_size for part in reader.archive.infolist()), name)
    reader.read()
    page = _choose(reader.wb, name, sheet)
    grid = _grid(reader.wb, page)
    parts = {entry.name: link.target for entry, link in reader.parser.find_sheets()}
    formulas, merges = _formulas_and_merges(reader.archive.read(parts[page.title]))
    stale = re.search(rb'fullCalcOnLoad="(1|true)"', reader.archive.read(reader.parser.workbook_part_name))
    uncalculated = _uncalculated(formulas, stale is not None)
    for formula in uncalculated:
        # The layout is then found as if the formulas had results. Their column is refused if it is used.
        grid[formula.row][formula.column] = "0"
    for merged in merges:
        _fill_down(grid, merged)
    if not grid:
        raise InputError(f"{name}: the sheet {page.title!r} is empty. Choose another with --sheet.")
    return grid, uncalculated


def _positions(grid: Grid) -> dict[int, int]:
    """The place, from 0, of each column that holds something."""
    positions, previous, place = {}, 0, -1
    for column in sorted({column for cells in grid.values() for column in cells}):
        place += min(column - previous, WIDEST_GAP + 1)
        positions[column] = place
        previous = column
    return positions


def read_sheet(data: bytes, name: str, sheet: str | int | None) -> Sheet:
    """The sheet with the title or 1-based position ``sheet``, or the only one in use.

    Numbers are written with every digit, so the text holds the same doubles as the workbook.
    """
    from openpyxl.utils.cell import get_column_letter

    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops; none of them holds a value.
            warnings.simplefilter("ignore", UserWarning)
            grid, formulas = _read(data, name, sheet)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Damage surfaces as whatever the zip or XML layer raises.
        raise InputError(f"{name} is not a readable workbook ({error}). Save it again, or as CSV.") from None
    positions = _positions(grid)
    width = max(positions.values()) + 1
    check_limit("numbers in one array", width * len(grid), "Delete the stray cells around the table.")
    check_limit("rows", max(grid))
    out = io.StringIO()
    writer = csv.writer(out, delimiter="\t", lineterminator="\n")
    for row in range(1, max(grid) + 1):
        cells = [""] * width if row in grid else []
        for column, text in grid.get(row, {}).items():
            cells[positions[column]] = text
        writer.writerow(cells)
    return Sheet(
        out.getvalue().encode(),
        [(row, positions[column], f"{get_column_letter(column)}{row}") for row, column, _ in formulas],
    )
