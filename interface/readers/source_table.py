"""A user's table once it is open: named columns, read as numbers or as text when they are asked for."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Protocol
from unicodedata import normalize

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ietdmfc.base.exceptions import DataWarning, InputError, suggest, warn
from ietdmfc.base.limits import check_limit
from ietdmfc.readers.formats.column_names import fold, holds_times
from ietdmfc.readers.formats.numerals import MissingCodes, is_missing, parse_numbers

#: A column's name, or its position counted from 1.
Column = str | int

_TRUTHS = {"true": 1.0, "false": 0.0}
_strip = np.frompyfunc(str.strip, 1, 1)


class Cells(Protocol):
    """The rows of a table, however they are stored."""

    def __len__(self) -> int: ...

    def place(self, row: int) -> str:
        """Where ``row`` is, for a message."""

    def texts(self, columns: Sequence[int], rows: int | None = None) -> NDArray[np.object_]:
        """The first ``rows`` cells of ``columns`` as they were typed, (row, column)."""

    def floats(
        self, columns: Sequence[int], decimal: str | None, usual: str | None
    ) -> NDArray[np.float64] | None:
        """``columns`` as numbers if there is a quick way to them, or else None."""


@dataclass(frozen=True)
class SourceTable:
    """Named columns, parsed when they are asked for. Made by :func:`read_table`.

    :meth:`find` turns a user's name for a column into the index, from 0, that the other methods take.

    Attributes
    ----------
    source : str
        What messages call the table.
    names : tuple of str
        One for each column; empty where a column has none.
    decimal, usual_decimal : str or None
        The decimal mark that the user gave, and the one to assume where no number tells.
    assumed_encoding : bool
        Whether the file was read as Windows-1252 for want of a better guess.
    missing : MissingCodes
        The user's own codes for a missing value.
    uncalculated : mapping
        For a workbook, by column and then by the row's place, the addresses of formulas with no result.
    stores_floats : bool
        Whether the cells have types, so that a label 3 may have been stored as 3.0.
    notes : list of str
        What was left out or assumed so far. Each was also issued as a ``DataWarning``.
    """

    source: str
    names: tuple[str, ...]
    cells: Cells = field(repr=False)
    decimal: str | None = None
    usual_decimal: str | None = "."
    assumed_encoding: bool = False
    missing: MissingCodes = field(default_factory=MissingCodes)
    uncalculated: Mapping[int, Mapping[str, str]] = field(default_factory=dict)
    stores_floats: bool = False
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
        count = len(self.names)
        if any(self.names):
            top = self.names
            shown = ", ".join(map(self.title, range(min(count, 12))))
            listing = f"The columns are {shown}{', …' if count > 12 else ''}."
        else:
            top = tuple(self.cells.texts(range(count), 1)[0])
            listing = f"No header was found, so the columns are 1 to {count} (or give --header LINE)."
        if holds_times(top):
            listing += " If each row is an agent and the top line holds the times, give --times-across."
        return listing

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
        is_position = text.isdecimal() and len(text) < 10 and 1 <= int(text) <= len(self.names)
        position = int(text) - 1 if is_position else None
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

    def numbers(self, columns: Sequence[int], times: Collection[int] = ()) -> NDArray[np.float64]:
        """The nearest doubles to the cells of ``columns``, (row, column).

        A blank, ``NA`` or one of the user's codes is NaN, but no number is a code in the columns of
        ``times``. Text, infinity and a doubtful decimal mark are refused. Ask for all the columns at once:
        each call passes over the file, and one column can settle another's decimal mark.
        """
        check_limit("numbers in one array", len(self) * len(columns), "Split the table.")
        if not columns:
            return np.empty((len(self), 0))
        self._check_calculated(columns)

        def refusal(row: int, column: int, problem: str) -> InputError:
            return self.refusal(row, columns[column], problem)

        values = self.cells.floats(columns, self.decimal, self.usual_decimal)
        if values is None:
            cells = self.missing.blanked(np.asarray(_strip(self.cells.texts(columns))))
            values = parse_numbers(cells, self.decimal, self.usual_decimal, refusal)
        if self.missing.numbers:
            coded = self.missing.among(values) & [column not in times for column in columns]
            values = np.where(coded, np.nan, values)
        infinite = np.isinf(values)
        if infinite.any():
            row, column = divmod(int(infinite.argmax()), len(columns))
            problem = f"is not a finite number. Correct it, or give --missing {values[row, column]}."
            raise refusal(row, column, problem)
        return values

    def truths(self, column: int) -> NDArray[np.float64] | None:
        """A column of TRUE and FALSE as 1 and 0, or None if it holds anything else."""
        if not any(cell.lower() in _TRUTHS for cell in self.sample(column)):
            return None
        codes, labels = self.labels(column)
        if not all(label.lower() in _TRUTHS or is_missing(label) for label in labels):
            return None
        return np.array([_TRUTHS.get(label.lower(), np.nan) for label in labels])[codes]

    def words(self, column: int) -> NDArray[np.str_]:
        """``column`` as text for an expression to compare, (row,)."""
        codes, labels = self.labels(column)
        if self.stores_floats and self.cells.floats([column], None, None) is not None:
            labels = tuple(label.removesuffix(".0") for label in labels)
        return np.array(labels, dtype=str)[codes]

    def _check_calculated(self, columns: Iterable[int]) -> None:
        for column in self.uncalculated.keys() & set(columns):
            addresses = self.uncalculated[column]
            for place in filter(addresses.__contains__, map(self.cells.place, range(len(self)))):
                raise InputError(
                    f"{self.source}, cell {addresses[place]}: the formula has never been calculated. "
                    "Open the workbook in a spreadsheet program, recalculate it, and save it again."
                )

    def labels(self, column: int) -> tuple[NDArray[np.intp], tuple[str, ...]]:
        """The text of ``column`` as it was typed, so that ``007`` is not ``7`` and ``NA`` is a label.

        Returns
        -------
        codes : ndarray, (row,)
            For each row, an index into ``labels``.
        labels : tuple of str
            The distinct cells without padding, in order of first appearance.
        """
        self._check_calculated([column])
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
        if not self.assumed_encoding:
            return
        if doubtful := next((text for text in texts if not text.isascii()), None):
            self.note(
                f"the file is not UTF-8 and was read as Windows-1252, which gives {doubtful!r}. "
                "If that is wrong, give --encoding."
            )
