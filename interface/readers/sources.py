"""The one way to open a table: a text file, a workbook, a Stata or Parquet file, or a DataFrame."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from ietdmfc.base.exceptions import InputError, suggest
from ietdmfc.base.limits import check_count, check_limit
from ietdmfc.readers.decoding import Source, read_bytes, source_name, to_utf8
from ietdmfc.readers.formats.compression import is_workbook, unpacked
from ietdmfc.readers.formats.delimited import split_rows
from ietdmfc.readers.formats.frames import frame_cells, is_typed_file, typed_file_cells
from ietdmfc.readers.formats.layout import LayoutHints, find_layout
from ietdmfc.readers.formats.numerals import MissingCodes
from ietdmfc.readers.formats.splitting import DELIMITERS
from ietdmfc.readers.formats.workbooks import read_sheet
from ietdmfc.readers.selection import select_rows
from ietdmfc.readers.source_table import SourceTable

_DECIMALS = {"point": ".", "comma": ","}


def _character(flag: str, value: str | None, words: dict[str, str], any_other: bool) -> str | None:
    if value is None:
        return None
    mark = words.get(str(value).lower(), "\t" if value == r"\t" else str(value))
    if mark in words.values() or (any_other and len(mark) == 1 and mark in "!$&*/:=@^~"):
        return mark
    raise InputError(f"Unknown {flag} {value!r}. {suggest(value, words)}")


def read_table(
    source: Source | Any,
    *,
    named: Iterable[object] = (),
    usual: Iterable[str] = (),
    times_across: bool = False,
    missing: str | float | Iterable[str | float] | None = None,
    where: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> SourceTable:
    """Open a table as people save it.

    Parameters
    ----------
    source : path, "-" or DataFrame
        ``"-"`` is standard input.
    named : iterable
        The columns that the user asked for. Their names tell the header from a title or a row of units.
    usual : iterable of str
        Names that columns often have, which count for less.
    times_across, missing, where, delimiter, decimal, encoding, header, sheet : optional
        As for `read_observations`.

    Returns
    -------
    SourceTable

    Examples
    --------
    >>> table = read_table(pd.DataFrame({"method": ["a", "b", "a"], "b": [0.5, None, 0.7]}))
    >>> table.numbers([table.find("b", "--estimate")]).ravel()
    array([0.5, nan, 0.7])
    >>> table.labels(table.find("Method", "--by"))
    (array([0, 1, 0]), ('a', 'b'))
    """
    delimiter = _character("--delimiter", delimiter, DELIMITERS, any_other=True)
    decimal = _character("--decimal", decimal, _DECIMALS, any_other=False)
    if header is not None:
        header = check_count("--header", int(header) if isinstance(header, bool) else header, least=0)
    if isinstance(source, pd.DataFrame | pd.Series):
        table = SourceTable("the DataFrame", *frame_cells(source), stores_floats=True)
    elif isinstance(source, str | os.PathLike):
        names = [name for name in named if isinstance(name, str) and not name.isdecimal()]
        hints = LayoutHints(delimiter, header, names, list(usual), times_across)
        table = _open_file(source, hints, encoding, sheet)
    else:
        raise InputError(
            f"Expected a DataFrame, a path, or '-' for standard input; got {type(source).__name__}."
        )
    if not len(table) or not table.names:
        raise InputError(f"{table.source} has no rows of data. Check the program or export that wrote it.")
    check_limit("rows", len(table))
    table = replace(table, decimal=decimal, missing=MissingCodes.of(missing))
    return table if where is None else select_rows(table, where)


def _open_file(
    source: Source, hints: LayoutHints, encoding: str | None, sheet: str | int | None
) -> SourceTable:
    name = source_name(source)
    data = unpacked(read_bytes(source), name)
    if is_workbook(data):
        page = read_sheet(data, name, sheet)
        uncalculated: dict[int, dict[str, str]] = {}
        for line, column, address in page.uncalculated:
            uncalculated.setdefault(column, {})[f"line {line}"] = address
        table = _open_text(page.text, name, replace(hints, delimiter="\t"))
        return replace(table, usual_decimal=".", uncalculated=uncalculated)
    if sheet is not None:
        raise InputError(f"{name} is not an xlsx workbook, so it has no sheets. Leave out --sheet.")
    if is_typed_file(data):
        return SourceTable(name, *typed_file_cells(data, name), stores_floats=True)
    data, assumed = to_utf8(data, name, encoding)
    return replace(_open_text(data, name, hints), assumed_encoding=assumed)


def _open_text(data: bytes, name: str, hints: LayoutHints) -> SourceTable:
    layout = find_layout(data, name, hints)
    cells, left_out = split_rows(data, name, layout)
    # Spreadsheets that group thousands with a point delimit with semicolons or tabs.
    table = SourceTable(name, layout.names, cells, usual_decimal=None if layout.delimiter in ";\t" else ".")
    if len(table):
        for message in (*layout.notes, *left_out):
            table.note(message)
    return table
