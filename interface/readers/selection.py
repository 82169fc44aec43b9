"""The rows of a table for which an expression holds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ietdmfc.base.exceptions import InputError, suggest
from ietdmfc.base.expressions import MAX_LENGTH, Expression, parse
from ietdmfc.readers.formats.column_names import fold
from ietdmfc.readers.formats.numerals import is_missing, is_number
from ietdmfc.readers.source_table import Cells, SourceTable


@dataclass(frozen=True)
class SelectedCells:
    """Some rows of other cells. Each keeps its place in the file, and the rest are never refused."""

    whole: Cells
    kept: NDArray[np.intp]

    def __len__(self) -> int:
        return len(self.kept)

    def place(self, row: int) -> str:
        """Where ``row`` is, for a message."""
        return self.whole.place(int(self.kept[row]))

    def texts(self, columns: Sequence[int], rows: int | None = None) -> NDArray[np.object_]:
        """The first ``rows`` cells of ``columns`` as they were typed, (row, column)."""
        kept = self.kept[:rows]
        return self.whole.texts(columns, int(kept[-1]) + 1)[kept]

    def floats(
        self, columns: Sequence[int], decimal: str | None, usual: str | None
    ) -> NDArray[np.float64] | None:
        """``columns`` as numbers if there is a quick way to them, or else None."""
        values = self.whole.floats(columns, decimal, usual)
        return None if values is None else values[self.kept]


def _parsed(table: SourceTable, where: str) -> Expression:
    # As in the other options, a name may go without its capitals and units. `3` is a column with no name.
    names = [name or str(column + 1) for column, name in enumerate(table.names)]
    folded = set(map(fold, names))
    words = [word.strip("`") for word in re.findall(r"`[^`]+`|[^\W\d][\w.]*", str(where)[:MAX_LENGTH])]
    try:
        return parse(where, [*(word for word in words if fold(word) in folded), *names])
    except InputError as error:
        hint = " Text goes in quotation marks, as in 'A'." if "is not known" in str(error) else ""
        raise type(error)(f"{table.source}, --where: {error}{hint}") from None


def _values(table: SourceTable, condition: Expression) -> dict[str, Any]:
    values: dict[str, Any] = {}
    numeric = {}
    for name in sorted(condition.names):
        column = table.find(name, "--where")
        if name in condition.text_names:
            values[name] = table.words(column)
        elif (truths := table.truths(column)) is not None:
            values[name] = truths
        else:
            _check_numeric(table, column, name)
            numeric[name] = column
    return values | dict(zip(numeric, table.numbers(list(numeric.values())).T, strict=True))


def _check_numeric(table: SourceTable, column: int, name: str) -> None:
    """Refuse a column of text that is used as a number, with a better remedy than `numbers` has."""
    cells = table.missing.blanked(np.array(table.sample(column), dtype=object))
    words = [cell for cell in cells if not is_missing(cell)]
    if words and not any(map(is_number, words)) and table.cells.floats([column], None, ".") is None:
        raise InputError(
            f"{table.source}: --where uses {name!r} as a number, but it holds text. "
            f"Compare it with quoted text, as in == {words[0][:40]!r}."
        )


def select_rows(table: SourceTable, where: str) -> SourceTable:
    """``table`` with only the rows for which the expression ``where`` is true.

    A row for which it is undefined, as when a number that it needs is missing, is left out too.
    """
    condition = _parsed(table, where)
    values = _values(table, condition)
    for name, text in sorted(condition.labels):
        if text and not (values[name] == text).any():
            near = suggest(text, np.unique(values[name])[:12].tolist())
            table.note(f"--where compares {name!r} with {text!r}, which no row holds. {near}")
    result = np.broadcast_to(condition(values), len(table))
    undefined = np.isnan(result)
    kept = np.flatnonzero((result != 0) & ~undefined)
    if not kept.size:
        raise InputError(f"{table.source}: --where {where!r} holds for none of its {len(table):,} rows.")
    if undefined.any():
        table.note(
            f"{undefined.sum():,} row(s) for which --where lacks a value were left out, the first at "
            f"{table.cells.place(int(undefined.argmax()))}."
        )
    if kept.size == len(table):
        return table
    table.note(f"--where kept {kept.size:,} of {len(table):,} rows.")
    return replace(table, cells=SelectedCells(table.cells, kept))
