"""A DataFrame as the columns that a reader sees: rounded, paired with their errors, and headed by words.

The names of its columns say what they are. ``x_mcse`` is the Monte Carlo standard error of ``x``, and any
other ``mcse`` that of the column before it. ``std_error`` is that of ``estimate``. ``lower`` and ``upper``
are the ends of an interval. A ``median_se`` sets the digits of the summaries of estimates in its row.
"""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ietdmfc.base.output.notation import GREEK, Label
from ietdmfc.base.output.rounding import DIGITS, MISSING, decimals_for, rounded, significant

Digits = int | Mapping[str, int] | None
#: The key in labels for the header over both ends of an interval.
INTERVAL = "lower, upper"

_TIMES = ("t", "start", "end", "scheduled")
# These are compared by their differences, whatever their size.
_TWO_DECIMALS = ("log_likelihood", "aic", "bic")
_SUMMARIES = ("least", "median", "greatest", "mean", "sd", "median_se")
_P_VALUES = ("p", "p_value")
_ACRONYMS = ("aic", "bic", "ess", "mcse", "mse", "rmse", "sd", "se")
_HEADERS = {
    "t": "Time",
    "p": "p-value",
    "p_value": "p-value",
    "std_error": "Standard error",
    "log_likelihood": "Log-likelihood",
    "r_hat": "R-hat",
    "cramer_rao": "Cramér–Rao bound",
}
# A Monte Carlo error below this share of its value is only the rounding of a constant.
_NEGLIGIBLE = 1e-6
# An interval is skewed if one arm is this many times the other.
_SKEWED = 1.2


@dataclass(frozen=True)
class Column:
    """What stands under one header.

    Attributes
    ----------
    cells : list of str
    beside : list of str, or None
        The second half of each cell: the error of an ``"estimate"``, or the upper end of an ``"interval"``.
    group : str
        The header that this column shares with its neighbours, if any.
    above : tuple of str
        For a ``"stack"``, whose rows come from several columns in turn, the headers of all but the last.
    """

    header: str
    kind: Literal["text", "number", "estimate", "interval", "stack"]
    cells: list[str]
    beside: list[str] | None = None
    group: str = ""
    above: tuple[str, ...] = ()

    def halves(self) -> list[list[str]]:
        """The cells with their brackets, as one list or as two that meet in the middle."""
        if self.beside is None:
            return [self.cells]
        if self.kind == "estimate":
            return [self.cells, [error and f"({error})" for error in self.beside]]
        lower = [f"[{cell}," if end else cell for cell, end in zip(self.cells, self.beside, strict=True)]
        return [lower, [end and f"{end}]" for end in self.beside]]

    def joined(self) -> list[str]:
        """The cells with their brackets, each in one piece."""
        return [" ".join(halves).strip() for halves in zip(*self.halves(), strict=True)]

    def padding(self) -> list[str]:
        """For each cell, the blank digits after it that bring the decimal points into line."""
        if self.kind not in ("number", "estimate"):
            return [""] * len(self.cells)
        tails = [len(cell.lstrip("-0123456789")) if cell[-1:].isdigit() else 0 for cell in self.cells]
        longest = ".".ljust(max(tails), "0") if any(tails) else ""
        return [longest[tail:] for tail in tails]

    def header_lines(self, width: int) -> list[str]:
        """The header on lines of about ``width`` characters."""
        if self.above or (isinstance(self.header, Label) and "$" in self.header):
            return [*self.above, self.header]
        lines = textwrap.wrap(self.header, width, break_long_words=False, break_on_hyphens=False)
        return lines or [""]

    def take(self, rows: Sequence[int | None]) -> "Column":
        """These rows, where None is a blank."""

        def pick(cells: list[str]) -> list[str]:
            return ["" if row is None else cells[row] for row in rows]

        return replace(self, cells=pick(self.cells), beside=self.beside and pick(self.beside))


def in_words(name: str) -> str:
    """``mean_rmse`` as ``Mean RMSE``. What could be a symbol, as ``k`` or ``sigma``, keeps its case."""
    if name in _HEADERS:
        return _HEADERS[name]
    words = name.replace("_", " ").split(" ")
    if not all(word.isascii() and word.isalnum() for word in words):
        return name
    text = " ".join(word.upper() if word in _ACRONYMS else word for word in words)
    symbol = len(words[0]) < 3 or not words[0].isalpha() or words[0] in GREEK.values()
    return text if symbol else text[0].upper() + text[1:]


def _text(value: Any) -> str:
    if value is None or type(value).__name__ == "NAType":
        return MISSING
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return significant(float(value)) if isinstance(value, float | np.floating) else str(value)


def _scales_of_ends(ends: Any, estimates: Any, scales: Any) -> Any:
    """What to round the ``ends`` (2, row) by. A skewed interval that excludes zero keeps two digits in each.

    That of a rate or a variance comes far closer to zero than its standard error suggests, and must not
    seem to reach it.
    """
    with np.errstate(all="ignore"):
        arms = np.abs(ends - estimates)
        skewed = (arms.max(axis=0) > _SKEWED * arms.min(axis=0)) & (np.sign(ends).prod(axis=0) > 0)
        sizes = np.abs(ends)
        return np.where(skewed & (sizes > _NEGLIGIBLE * scales), np.minimum(sizes, scales), scales)


class _Reader:
    """The columns of one DataFrame, by position, since their names need not differ."""

    def __init__(self, frame: Any, labels: Mapping[str, str], digits: Digits) -> None:
        self.frame = frame
        self.names = [_text(name) for name in frame.columns]
        self.kinds = [dtype.kind for dtype in frame.dtypes]
        self.labels = {key: Label(text) for key, text in labels.items()}
        self.digits = digits

    def find(self, name: str) -> int | None:
        """The position of the column of real numbers with this name."""
        found = self.names.index(name) if name in self.names else None
        return found if found is not None and self.kinds[found] == "f" else None

    def floats(self, k: int) -> list[float]:
        values: list[float] = self.frame.iloc[:, k].to_numpy(float, na_value=math.nan).tolist()
        return values

    def error_of(self, k: int) -> int | None:
        """The position of column ``k``'s standard error."""
        name = self.names[k]
        if self.kinds[k] != "f":
            return None
        if f"{name}_mcse" in self.names:
            return self.find(f"{name}_mcse")
        after = self.names[k + 1] if k + 1 < len(self.names) and self.kinds[k + 1] == "f" else ""
        if after.endswith("mcse") and after.removesuffix("_mcse") not in set(self.names) - {after}:
            return k + 1
        return self.find("std_error") if name == "estimate" else None

    def errors(self, k: int) -> list[float]:
        """The standard error of each value in column ``k``, or NaN."""
        typical = self.find("median_se")
        if typical is not None and self.names[k] in _SUMMARIES:
            return self.floats(typical)
        error = self.error_of(k)
        if error is None:
            return [math.nan] * len(self.frame)
        if self.names[error] == "std_error":
            return self.floats(error)
        pairs = zip(self.floats(k), self.floats(error), strict=True)
        return [0.0 if mcse <= _NEGLIGIBLE * abs(value) else mcse for value, mcse in pairs]

    def chosen(self, *names: str) -> int | None:
        """The decimals that the user set for the first of these columns that has any."""
        if isinstance(self.digits, Mapping):
            return next((self.digits[name] for name in names if name in self.digits), None)
        return None if names[0] in _TIMES else self.digits

    def show(self, values: list[float], errors: list[float], *names: str) -> list[str]:
        decimals = self.chosen(*names)
        if decimals is None and names[0] in _TWO_DECIMALS:
            decimals = 2
        if decimals is not None:
            return [rounded(value, decimals) for value in values]
        digits = 2 if names[0] in _P_VALUES or names[0].endswith("mcse") else DIGITS
        if names[0] in _TIMES:
            distinct = set(values)
            close = len({significant(value, 6) for value in distinct}) < len(distinct)
            digits = 15 if close else 6
        return [
            significant(value, digits) if place is None else rounded(value, place)
            for value, place in zip(values, map(decimals_for, errors), strict=True)
        ]

    def header(self, k: int) -> str:
        return self.labels.get(self.names[k], in_words(self.names[k]))

    def alone(self, k: int) -> Column:
        if self.kinds[k] == "f":
            return Column(self.header(k), "number", self.show(self.floats(k), self.errors(k), self.names[k]))
        cells = [_text(value) for value in self.frame.iloc[:, k].astype(object)]
        if self.kinds[k] in "iu":
            return Column(self.header(k), "number", cells)
        return Column(self.header(k), "text", [self.labels.get(cell, cell) for cell in cells])

    def with_error(self, k: int, error: int) -> Column:
        column, errors = self.alone(k), self.errors(k)
        shown = self.show(errors, errors, self.names[error], self.names[k])
        beside = ["" if text == MISSING else text for text in shown]
        short = self.labels.get(self.names[error], "SE" if self.names[error] == "std_error" else "MCSE")
        header = f"{column.header} ({short})"
        labelled = isinstance(column.header, Label) or isinstance(short, Label)
        return Column(Label(header) if labelled else header, "estimate", column.cells, beside)

    def interval(self, lower: int, upper: int) -> Column:
        lows, highs, estimate = self.floats(lower), self.floats(upper), self.find("estimate")
        errors = np.full(len(lows), np.nan) if estimate is None else np.array(self.errors(estimate))
        with np.errstate(invalid="ignore"):
            half = (np.array(highs) - np.array(lows)) / 2
        # An interval that a bound cuts short needs more digits than its standard error suggests.
        scales = np.fmin(errors, np.where(half > 0, half, np.nan))
        centres = np.full(len(lows), np.nan) if estimate is None else np.array(self.floats(estimate))
        low_scales, high_scales = _scales_of_ends(np.array([lows, highs]), centres, scales).tolist()
        cells = self.show(lows, low_scales, "lower", "estimate")
        beside = self.show(highs, high_scales, "upper", "estimate")
        beside = ["" if low == high == MISSING else high for low, high in zip(cells, beside, strict=True)]
        return Column(self.labels.get(INTERVAL, "Interval"), "interval", cells, beside)

    def columns(self, shown: list[int]) -> list[Column]:
        partners = {k: error for k in shown if (error := self.error_of(k)) in shown}
        # A standard error that has a Monte Carlo error of its own is a column of its own.
        partners = {k: error for k, error in partners.items() if error not in partners}
        lower, upper = self.find("lower"), self.find("upper")
        if lower in shown and upper in shown and lower not in partners and upper not in partners:
            partners[lower] = upper
        columns = []
        for k in shown:
            partner = partners.get(k)
            if partner is not None:
                columns.append(self.interval(k, partner) if partner == upper else self.with_error(k, partner))
            elif k not in partners.values():
                columns.append(self.alone(k))
        return columns


def columns_of(
    frame: Any, labels: Mapping[str, str], digits: Digits, shown: Sequence[str] | None
) -> list[Column]:
    """The columns to display: those named in ``shown``, or all."""
    reader = _Reader(frame, labels, digits)
    positions = range(len(reader.names)) if shown is None else map(reader.names.index, shown)
    return reader.columns(list(positions))


def spread_across(columns: list[Column], frame: Any, across: str, labels: Mapping[str, str]) -> list[Column]:
    """The numbers repeated side by side for each value of the column ``across``, on one row for each key."""
    names = [name for name in frame.columns if name != across and frame[name].dtype.kind not in "fiu"]
    keys = list(frame[names].itertuples(index=False, name=None))
    rows = {pair: row for row, pair in enumerate(zip(frame[across], keys, strict=True))}
    some_row = {key: row for row, key in enumerate(keys)}
    spread = [column.take(list(some_row.values())) for column in columns if column.kind == "text"]
    for value in dict.fromkeys(frame[across]):
        own = [rows.get((value, key)) for key in some_row]
        group = Label(labels[value]) if value in labels else str(value)
        spread += [replace(column.take(own), group=group) for column in columns if column.kind != "text"]
    return spread
