"""The one reader of tables: a text file, standard input, a workbook or a DataFrame."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ietdmfc.base.exceptions import DataWarning, InputError, suggest, warn
from ietdmfc.base.limits import check_count, check_limit
from ietdmfc.readers.decoding import Source, read_bytes, source_name, to_utf8
from ietdmfc.readers.delimited import DelimitedCells, split_rows
from ietdmfc.readers.layout import DELIMITERS, find_layout, fold
from ietdmfc.readers.numerals import parse_numbers
from ietdmfc.readers.workbooks import is_workbook, sheet_as_text

#: A column's name, or its position counted from 1.
Column = str | int

_DECIMALS = {"point": ".", "comma": ","}
_strip = np.frompyfunc(str.strip, 1, 1)


@dataclass(frozen=True)
class FrameCells:
    """The cells of a DataFrame, behind the methods of :class:`DelimitedCells`."""

    frame: Any

    def __len__(self) -> int:
        return len(self.frame)

    def place(self, row: int) -> str:
        """Where ``row`` is, for a message."""
        return f"row {row + 1} (index {self.frame.index[row]})"

    def texts(self, columns: Sequence[int], rows: int | None = None) -> NDArray[np.object_]:
        """The first ``rows`` cells of ``columns`` as text, (row, column)."""
        texts = []
        for column in columns:
            codes, values = pd.factorize(self.frame.iloc[:rows, column])
            # The name of a fiscal quarter or of a week does not say when it starts.
            values = values.to_timestamp() if isinstance(values, pd.PeriodIndex) else values
            # A missing cell has the code -1, which picks the blank at the end.
            texts.append(np.array([*map(str, values), ""], dtype=object)[codes])
        return np.column_stack(texts)

    def floats(
        self, columns: Sequence[int], decimal: str | None, usual: str | None
    ) -> NDArray[np.float64] | None:
        """``columns`` as numbers, or None unless they are stored as numbers."""
        part = self.frame.iloc[:, list(columns)]
        if any(dtype.kind not in "fiu" for dtype in part.dtypes):
            return None
        return np.array(part.to_numpy(dtype=float, na_value=np.nan))


@dataclass(frozen=True)
class Table:
    """Named columns, parsed when they are asked for. Made by :func:`read_table`.

    :meth:`find` turns a user's name for a column into the index, from 0, that the other methods take.

    Attributes
    ----------
    source : str
        What messages call the table.
    names : tuple of str
        One for each column; empty where a column has none.
    notes : list of str
        What was left out or assumed so far. Each was also issued as a ``DataWarning``.
    """

    source: str
    names: tuple[str, ...]
    cells: DelimitedCells | FrameCells = field(repr=False)
    decimal: str | None = None
    usual_decimal: str | None = "."
    assumed_encoding: bool = False
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.cells)

    def note(self, message: str) -> None:
        """Record and warn of something that was left out or assumed."""
        self.notes.append(f"{self.source}: {message}")
        warn(self.notes[-1], DataWarning)

    def title(self, column: int) -> str:
        """What messages call ``column``."""
        return repr(self.names[column]) if self.names[column] else str(column + 1)

    def listing(self) -> str:
        """The columns, for a message."""
        if not any(self.names):
            return f"No header was found, so the columns are 1 to {len(self.names)} (or give --header LINE)."
        shown = ", ".join(map(self.title, range(min(len(self.names), 12))))
        return f"The columns are {shown}{', …' if len(self.names) > 12 else ''}."

    def sample(self, column: int, rows: int = 1000) -> list[str]:
        """The first cells of ``column``, without padding."""
        return list(map(str.strip, self.cells.texts([column], rows)[:, 0]))

    def refusal(self, row: int, column: int, problem: str) -> InputError:
        """An error that gives the file, line, column and value of a cell, followed by ``problem``."""
        value = self.cells.texts([column], row + 1)[row, 0].strip()
        shown = repr(value[:60]) if value else "the empty cell"
        if not row and not any(self.names):
            problem += f" If this line names the columns, give --header {self.cells.place(row).split()[1]}."
        return InputError(
            f"{self.source}, {self.cells.place(row)}, column {self.title(column)}: {shown} {problem}"
        )

    def named(self, name: str) -> int | None:
        """The column called ``name``. Letter case, spacing and units count only if two columns need them."""
        for key in (str.strip, fold):
            wanted = key(name)
            found = [column for column, own in enumerate(self.names) if own and key(own) == wanted]
            if len(found) > 1:
                raise InputError(
                    f"{self.source}: columns {found[0] + 1} and {found[1] + 1} are both called {name!r}. "
                    "Rename one, or give the column by its position."
                )
            if found:
                return found[0]
        return None

    def find(self, column: Column, flag: str) -> int:
        """The index of a column given by its name or 1-based position through the option ``flag``."""
        if isinstance(column, bool) or not isinstance(column, str | Integral):
            raise InputError(f"{flag} takes a column's name or position; got {column!r}.")
        text = str(column).strip()
        index = self.named(text)
        position = int(text) - 1 if text.isdecimal() and 1 <= int(text) <= len(self.names) else None
        if index is not None and position not in (None, index):
            if not isinstance(column, str):
                raise InputError(
                    f"{self.source}: {flag} {text} is both a position and the name of column {index + 1}. "
                    "Give the column's name as a string."
                )
            self.note(f"{flag} {text} was taken for the name of column {index + 1}, not for a position.")
        if index is not None:
            return index
        if position is not None:
            return position
        advice = suggest(text, filter(None, self.names))
        advice = advice if advice.startswith("Did you mean") else self.listing()
        if text.isdecimal():
            advice += " Positions count from 1."
        if self.assumed_encoding:
            advice += " The file was read as Windows-1252; if that is wrong, give --encoding."
        raise InputError(f"{self.source} has no column {text!r} ({flag}). {advice}")

    def numbers(self, columns: Sequence[int]) -> NDArray[np.float64]:
        """The nearest doubles to the cells of ``columns``, (row, column).

        A blank or ``NA`` is NaN. Text, infinity and a doubtful decimal mark are refused. Ask for all the
        columns at once: each call passes over the file, and one column can settle another's decimal mark.
        """
        check_limit("numbers in one array", len(self) * len(columns), "Split the table.")

        def refusal(row: int, column: int, problem: str) -> InputError:
            return self.refusal(row, columns[column], problem)

        values = self.cells.floats(columns, self.decimal, self.usual_decimal)
        if values is None:
            cells = np.asarray(_strip(self.cells.texts(columns)))
            values = parse_numbers(cells, self.decimal, self.usual_decimal, refusal)
        infinite = np.isinf(values)
        if infinite.any():
            row, column = divmod(int(infinite.argmax()), len(columns))
            raise refusal(row, column, "is not a finite number. Correct it, or leave the cell empty.")
        return values

    def labels(self, column: int) -> tuple[NDArray[np.intp], tuple[str, ...]]:
        """The text of ``column`` as it was typed, so that ``007`` is not ``7`` and ``NA`` is a label.

        Returns
        -------
        codes : ndarray, (row,)
            For each row, an index into ``labels``.
        labels : tuple of str
            The distinct cells without padding, in order of first appearance.
        """
        codes, typed = pd.factorize(self.cells.texts([column])[:, 0])
        tidy = list(map(str.strip, typed))
        if not all(map(str.isascii, tidy)):
            # macOS stores an accent apart from its letter.
            tidy = [normalize("NFC", label) for label in tidy]
            self.check_encoding(tidy)
        merged, labels = pd.factorize(np.array(tidy, dtype=object))
        return merged[codes], tuple(labels)

    def check_encoding(self, texts: Iterable[str]) -> None:
        """Warn if any of ``texts`` depends on a code page that was assumed."""
        doubtful = self.assumed_encoding and next((text for text in texts if not text.isascii()), None)
        if doubtful:
            self.note(
                f"the file is not UTF-8 and was read as Windows-1252, which gives {doubtful!r}. "
                "If that is wrong, give --encoding."
            )


def _character(flag: str, value: str | None, words: dict[str, str], any_other: bool) -> str | None:
    if value is None:
        return None
    mark = words.get(str(value).lower(), "\t" if value == r"\t" else str(value))
    if mark in words.values() or (any_other and len(mark) == 1 and mark in "!$&*/:=@^~"):
        return mark
    raise InputError(f"Unknown {flag} {value!r}. {suggest(value, words)}")


def _from_frame(frame: Any, decimal: str | None) -> Table:
    if isinstance(frame, pd.Series):
        timed = frame.index.dtype.kind == "f" and frame.index.name is None
        frame = (frame.rename_axis("t") if timed else frame).to_frame(
            "x" if frame.name is None else frame.name
        )
    check_limit("rows", len(frame))
    names = [
        " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name).strip()
        for name in frame.columns
    ]
    # The index comes last, so that positions count the columns that the user sees.
    frame = frame.copy(deep=False).set_axis(range(len(names)), axis=1)
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name is None and isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
            name = "time"
        if name is not None and str(name) not in names:
            frame[len(names)] = values
            names.append(str(name))
    return Table("the DataFrame", tuple(names), FrameCells(frame), decimal)


def read_table(
    source: Source | Any,
    *,
    expected: Iterable[str] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> Table:
    """Open a table as people save it.

    Parameters
    ----------
    source : path, "-" or DataFrame
        Delimited text or an xlsx workbook; ``"-"`` is standard input.
    expected : iterable of str
        Likely column names, which tell the header from a title or a row of units.
    delimiter : {"comma", "semicolon", "tab", "space", "bar"} or the character, optional
    decimal : {"point", "comma"} or the character, optional
    encoding : str, optional
    header : int, optional
        The line that holds the column names, or 0 if none does.
    sheet : str or int, optional
        A workbook's sheet, by title or 1-based position. Needed if several are in use.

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
    notes: list[str] = []
    if isinstance(source, pd.DataFrame | pd.Series):
        table = _from_frame(source, decimal)
    elif not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Expected a DataFrame, a path, or '-' for standard input; got {type(source).__name__}."
        )
    else:
        data = read_bytes(source)
        name, workbook, assumed = source_name(source), is_workbook(data), False
        if workbook:
            data, delimiter = sheet_as_text(data, name, sheet), "\t"
        elif sheet is not None:
            raise InputError(f"{name} is not an xlsx workbook, so it has no sheets. Leave out --sheet.")
        else:
            data, assumed = to_utf8(data, name, encoding)
        layout = find_layout(data, name, delimiter, header, expected)
        cells, left_out = split_rows(data, name, layout)
        # Spreadsheets that group thousands with a point delimit with semicolons or tabs.
        usual = None if layout.delimiter in ";\t" and not workbook else "."
        table = Table(name, layout.names, cells, decimal, usual, assumed)
        notes = [*layout.notes, *left_out]
    if not len(table) or not table.names:
        raise InputError(f"{table.source} has no rows of data. Check the program or export that wrote it.")
    check_limit("rows", len(table))
    for message in notes:
        table.note(message)
    return table
