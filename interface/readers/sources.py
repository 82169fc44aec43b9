"""The one way to open a table: a text file, a workbook, a Stata or Parquet file, or a DataFrame."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from ietdmfc.base.exceptions import InputError, suggest
from ietdmfc.base.limits import check_count, check_limit
from ietdmfc.readers.decoding import Source, read_bytes, source_name, to_utf8
from ietdmfc.readers.formats.delimited import split_rows
from ietdmfc.readers.formats.frames import frame_cells, is_typed_file, typed_file_cells
from ietdmfc.readers.formats.layout import DELIMITERS, find_layout
from ietdmfc.readers.formats.numerals import MissingCodes
from ietdmfc.readers.formats.workbooks import is_workbook, sheet_as_text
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
    expected: Iterable[str] = (),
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
    expected : iterable of str
        Column names that the user gave, which tell the header from a title or a row of units.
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
        table = _open_file(source, expected, times_across, delimiter, encoding, header, sheet)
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
    source: Source,
    expected: Iterable[str],
    times_across: bool,
    delimiter: str | None,
    encoding: str | None,
    header: int | None,
    sheet: str | int | None,
) -> SourceTable:
    name = source_name(source)
    data = read_bytes(source)
    workbook = is_workbook(data)
    if sheet is not None and not workbook:
        raise InputError(f"{name} is not an xlsx workbook, so it has no sheets. Leave out --sheet.")
    if is_typed_file(data):
        return SourceTable(name, *typed_file_cells(data, name), stores_floats=True)
    assumed = False
    if workbook:
        data, delimiter = sheet_as_text(data, name, sheet), "\t"
    else:
        data, assumed = to_utf8(data, name, encoding)
    layout = find_layout(data, name, delimiter, header, expected, times_across)
    cells, left_out = split_rows(data, name, layout)
    # Spreadsheets that group thousands with a point delimit with semicolons or tabs.
    usual = None if layout.delimiter in ";\t" and not workbook else "."
    table = SourceTable(name, layout.names, cells, usual_decimal=usual, assumed_encoding=assumed)
    if len(table):
        for message in (*layout.notes, *left_out):
            table.note(message)
    return table
