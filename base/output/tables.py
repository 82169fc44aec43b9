"""Tables of results in every form that users publish, with their text kept as text."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ietdmfc.base.exceptions import InputError, check_choice
from ietdmfc.base.output import latex, markup
from ietdmfc.base.output.files import StrPath, write_text
from ietdmfc.base.output.grid import Column, Digits, columns_of, spread_across
from ietdmfc.base.output.notation import Label, printable

__all__ = ["DISPLAYED_ROWS", "Table", "inert_csv", "percent", "plain", "printable", "text_column"]

# Rows beyond this are left out of what is displayed, never of what is exported.
DISPLAYED_ROWS = 60
_MOST_DECIMALS = 17


def plain(value: Any) -> Any:
    """``value`` in the types of strict JSON: arrays become lists, and NaN and infinity become None."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        finite = np.isfinite(value)
        return (value if finite.all() else np.where(finite, value.astype(object), np.array(None))).tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def percent(level: float) -> str:
    """0.95 as ``95%``."""
    return f"{100 * level:.10g}%"


def text_column(texts: Any) -> Any:
    """``texts`` for a column of a DataFrame, which with pyarrow installed takes only what UTF-8 can hold."""
    safe = [text.encode(errors="backslashreplace").decode() for text in texts]
    return np.array(safe, dtype=object)


def _inert(value: Any) -> Any:
    """A cell that a spreadsheet will not run as a formula."""
    if not isinstance(value, str):
        return value
    # A carriage return would not be quoted, and would start a row with whatever follows it.
    text = printable(value)
    risky = text.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + text if risky and not re.fullmatch(r"[+-]?[\d.]+", text) else text


def inert_csv(frame: Any) -> str:
    """A DataFrame as CSV at full precision, with an apostrophe before text that looks like a formula."""
    safe = frame.rename(columns=_inert)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "fiub":
            safe.isetitem(position, frame.iloc[:, position].map(_inert))
    return str(safe.to_csv(index=False, lineterminator="\n"))


def _check_digits(digits: Digits, names: list[str]) -> None:
    if isinstance(digits, Mapping):
        for name in digits:
            check_choice("column in digits,", name, names)
    for count in digits.values() if isinstance(digits, Mapping) else [digits]:
        whole = isinstance(count, int | np.integer) and not isinstance(count, bool)
        if not whole or not 0 <= int(count or 0) <= _MOST_DECIMALS:
            raise InputError(f"digits counts decimals, from 0 to {_MOST_DECIMALS}; got {count!r:.40}.")


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A DataFrame with a title and notes, which prints, displays in a notebook and exports.

    Text, Markdown, LaTeX and HTML show a standard error to two digits, and its estimate and interval to the
    same place, or to two digits in an end of a skewed interval. Other numbers get four digits.
    CSV and the DataFrame keep every name and every digit.

    Parameters
    ----------
    frame : DataFrame
        The columns ``estimate`` and ``std_error`` are shown as one, and so are ``x`` and ``x_mcse``, and
        ``lower`` and ``upper``.
    title : str
    notes : sequence of str
    digits, labels, caption, columns
        As `format` sets them.
    across : str, optional
        A column whose values stand side by side, each over its own numbers.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> import pandas as pd
    >>> rows = {"parameter": ["kappa"], "estimate": [1.14166], "std_error": [0.87312]}
    >>> mf.Table(pd.DataFrame(rows), "A rate")
    A rate
    Parameter  Estimate (SE)
    ---------  -------------
    kappa        1.14 (0.87)
    """

    frame: Any
    title: str = ""
    notes: Sequence[str] = ()
    _: KW_ONLY
    digits: Digits = None
    labels: Mapping[str, str] | None = None
    caption: str | bool = False
    columns: Sequence[str] | None = None
    across: str | None = None

    def format(
        self,
        *,
        digits: int | Mapping[str, int] | None = None,
        labels: Mapping[str, str] | None = None,
        caption: str | bool | None = None,
        columns: Sequence[str] | None = None,
        notes: Sequence[str] | None = None,
    ) -> Table:
        r"""The same table, shown your way. CSV and the DataFrame do not change.

        In labels, the caption and notes, what stands between dollar signs is LaTeX mathematics. Plain text
        and HTML show it in Unicode as far as they can.

        Parameters
        ----------
        digits : int or dict, optional
            The number of decimals, for all columns or by column. An error and an interval follow their
            estimate.
        labels : dict, optional
            What to show for the name of a column, or for the text of a cell such as a parameter's name.
            The key ``"lower, upper"`` heads the interval.
        caption : str or True, optional
            Replaces the title, and True keeps it. With either, LaTeX gets a ``table`` environment.
        columns : sequence of str, optional
            The columns of `to_frame` to show, in their order.
        notes : sequence of str, optional
            Replaces the notes.

        Returns
        -------
        Table

        Examples
        --------
        >>> import ietdmfc as mf
        >>> model = mf.LinearSDE(A=0, K=1, D=1, parameters=["mu"]).transitions([0, 1, 4])
        >>> table = mf.fit(model, [0.0, 1.5, 8.0]).table()
        >>> shown = ["parameter", "estimate"]
        >>> table.format(digits=1, labels={"mu": r"$\mu$"}, caption="Drift", columns=shown)
        Drift
        Parameter  Estimate
        ---------  --------
        μ               2.0
        """
        names = list(map(str, self.frame.columns))
        changes: dict[str, Any] = {}
        if digits is not None:
            _check_digits(digits, names)
            changes["digits"] = digits
        if labels is not None:
            if not isinstance(labels, Mapping):
                raise InputError('labels must be a dict, such as {"kappa": "Rate"}.')
            changes["labels"] = {**(self.labels or {}), **{str(k): str(v) for k, v in labels.items()}}
        if caption is not None:
            changes["caption"] = caption
        if columns is not None:
            changes["columns"] = (columns,) if isinstance(columns, str) else tuple(columns)
            for name in changes["columns"]:
                check_choice("column", name, names)
        if notes is not None:
            changes["notes"] = tuple(map(Label, [notes] if isinstance(notes, str) else notes))
        return replace(self, **changes)

    def to_frame(self) -> Any:
        """The rows, with every column and every digit.

        Returns
        -------
        DataFrame
            A copy.
        """
        return self.frame.copy()

    def to_csv(self) -> str:
        """The rows as CSV, with every column and every digit.

        Returns
        -------
        str
            Text that a spreadsheet would run as a formula gets a leading apostrophe.
        """
        return inert_csv(self.frame)

    def _parts(self, most: int | None = None) -> tuple[list[Column], str, list[str]]:
        """The columns, the caption and the notes of the first ``most`` rows."""
        labels, notes, count = self.labels or {}, list(self.notes), len(self.frame)
        if self.across is None:
            columns = columns_of(self.frame.iloc[:most], labels, self.digits, self.columns)
        else:
            shown = [name for name in self.columns or self.frame.columns if name != self.across]
            columns = columns_of(self.frame, labels, self.digits, shown)
            columns = spread_across(columns, self.frame, self.across, labels)
            count = len(columns[0].cells)
            columns = [column.take(range(count)[:most]) for column in columns]
        if most is not None and count > most:
            notes.insert(0, f"The first {most} of {count:,} rows are shown; an export has them all.")
        return columns, Label(self.caption) if isinstance(self.caption, str) else self.title, notes

    def to_markdown(self) -> str:
        """The table as GitHub-flavoured Markdown.

        Returns
        -------
        str
        """
        return markup.to_markdown(*self._parts())

    def to_latex(self) -> str:
        """The table in LaTeX, for the booktabs package. What would not fit a page is cut into parts.

        Returns
        -------
        str
            A bare ``tabular`` with the title and the notes as comments. After ``format(caption=...)``, a
            ``table`` environment that prints them.
        """
        return latex.to_latex(*self._parts(), floating=self.caption is not False)

    def to_html(self) -> str:
        """The table as an HTML fragment.

        Returns
        -------
        str
        """
        return markup.to_html(*self._parts())

    def _repr_html_(self) -> str:
        return markup.to_html(*self._parts(DISPLAYED_ROWS))

    def __str__(self) -> str:
        return markup.to_text(*self._parts())

    def __repr__(self) -> str:
        return markup.to_text(*self._parts(DISPLAYED_ROWS))

    def save(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write the table in the form that the suffix names.

        Parameters
        ----------
        path : str or Path
            It ends in .csv, .md, .tex, .html or .txt.
        overwrite : bool
            Replace a file that exists.
        """
        forms: dict[str, Callable[[], str]] = {
            ".csv": self.to_csv,
            ".md": self.to_markdown,
            ".tex": self.to_latex,
            ".html": lambda: '<!DOCTYPE html>\n<meta charset="utf-8">\n' + self.to_html(),
            ".txt": lambda: f"{self}\n",
        }
        suffix = Path(path).suffix.lower()
        check_choice("suffix for a table,", suffix, forms)
        write_text(path, forms[suffix](), overwrite=overwrite)
