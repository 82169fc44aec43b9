"""What a cell of text is (a number, a date, a missing value), and exactly which number."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ietdmfc.base.exceptions import InputError

#: How spreadsheets, R, MATLAB, Stata, databases and pandas write that there is no value, in lower case.
MISSING = frozenset(["", ".", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "missing"])

_SPACES = " \u00a0\u202f\u2009'’"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = (
    rf"\d{{1,4}}([-/.])\d{{1,2}}\1\d{{1,4}}|\d{{4}}[-/]\d\d|\d{{4}}[- ]?q[1-4]|-?\d+ days?"
    rf"|(?:\d{{1,2}}[-/. ]*)?{_MONTH}[-/., ]*\d{{1,4}}(?:,? \d{{4}})?"
)
WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +"
#: How MATLAB writes a duration.
DURATION = r"(-?[0-9]+(?:\.[0-9]+)?(?:e[-+]?[0-9]+)?) (sec|min|hr|day|yr)s?"
_TIMESTAMP = re.compile(
    rf"(?:{WEEKDAY})?(?:{_DATE})(?:[t,_ ]+\d+:\d\d[^,;|\t]*)?|\d+:\d\d[\d:.,]*(?:\s?[ap]\.?m\.?)?"
    rf"|\d{{8}}[t_ -](?:\d{{4}}|\d{{6}}(?:\.\d+)?|\d\d:\d\d[\d:.]*)z?|{DURATION}",
    re.IGNORECASE,
)


def _spelling(decimal: str, group: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}})+"
    return re.compile(rf"[-+−]?(?:(?:{whole})(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eEdD][-+−]?[0-9]+)?")


_OTHER = {".": ",", ",": "."}
_NUMBER = {mark: _spelling(mark, group) for mark, group in _OTHER.items()}
_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-", "d": "e", "D": "e"} | dict.fromkeys(group + _SPACES, ""))
    for mark, group in _OTHER.items()
}

#: Makes the error for a row, a column, and what is wrong with the value there.
Refusal = Callable[[int, int, str], InputError]


@dataclass(frozen=True)
class MissingCodes:
    """A user's own ways of writing that there is no value.

    Attributes
    ----------
    words : frozenset of str
        Every code as it was typed, in lower case.
    numbers : tuple of float
        The codes that are numbers, which match however a cell spells them.
    """

    words: frozenset[str] = frozenset()
    numbers: tuple[float, ...] = ()

    @classmethod
    def of(cls, codes: str | float | Iterable[str | float] | None) -> "MissingCodes":
        """The codes of ``--missing``: none, one or several."""
        if codes is None:
            return cls()
        if isinstance(codes, str) or not isinstance(codes, Iterable):
            codes = [codes]
        words = [str(code).strip().lower() for code in codes]
        numbers = [float(word) for word in words if re.fullmatch(r"[-+]?inf(inity)?", word)]
        for word in words:
            if marks := [mark for mark in _NUMBER if is_number(word, mark)]:
                numbers.append(float(word.translate(_PLAIN[marks[0]])))
        return cls(frozenset(words), tuple(numbers))

    def blanked(self, cells: NDArray[np.object_]) -> NDArray[np.object_]:
        """``cells`` with a blank for each code that is not a number."""
        words = {word for word in self.words if not is_number(word)}
        if not words:
            return cells
        return np.asarray(np.frompyfunc(lambda cell: "" if cell.lower() in words else cell, 1, 1)(cells))

    def among(self, values: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Which of ``values`` are codes, also if they were once stored in single precision."""
        with np.errstate(over="ignore"):
            single = np.array(self.numbers, dtype=np.float32)
        return np.isin(values, [*self.numbers, *single[np.isfinite(single)]])


def is_missing(cell: str) -> bool:
    """Whether ``cell`` stands for no value."""
    return cell.lower() in MISSING


def is_number(cell: str, decimal: str = ".,") -> bool:
    """Whether ``cell`` is a number under any of the marks in ``decimal``."""
    return not cell.endswith(",") and any(_NUMBER[mark].fullmatch(cell) for mark in decimal)


def is_timestamp(cell: str) -> bool:
    """Whether ``cell`` looks like a date, a time of day or both."""
    return _TIMESTAMP.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """Whether ``cell`` looks like data, as opposed to a name."""
    return is_number(cell) or is_timestamp(cell)


def proven_mark(cells: Sequence[str]) -> str | None:
    """The decimal mark under which alone every one of ``cells`` is a number or missing, if there is one."""
    marks = [mark for mark in _NUMBER if all(is_number(cell, mark) or is_missing(cell) for cell in cells)]
    return marks[0] if len(marks) == 1 else None


def _holds(test: Callable[[str], object], cells: NDArray[np.object_]) -> NDArray[np.bool_]:
    return np.fromiter(map(bool, map(test, cells)), bool, cells.size)


def parse_numbers(
    cells: NDArray[np.object_], decimal: str | None, usual: str | None, refusal: Refusal
) -> NDArray[np.float64]:
    """The nearest double to each of ``cells``, NaN where one is missing.

    Parameters
    ----------
    cells : ndarray of str, (row, column)
        Without padding.
    decimal : {".", ",", None}
        The decimal mark, if the user gave it. The other mark may then separate thousands.
    usual : {".", None}
        The mark to assume when every cell can be read both ways, as ``1.234`` can.
    refusal : callable
    """
    codes, texts = pd.factorize(cells.ravel())

    def refuse(among: NDArray[np.bool_], problem: str) -> None:
        if among.any():
            row, column = divmod(int(among[codes].argmax()), cells.shape[1])
            raise refusal(row, column, problem)

    missing = _holds(MISSING.__contains__, np.array(list(map(str.lower, texts)), dtype=object))
    fits = {mark: _holds(pattern.fullmatch, texts) for mark, pattern in _NUMBER.items()}
    refuse(
        ~(missing | fits["."] | fits[","]),
        "is not a finite number. If it stands for a missing value, give it to --missing. If the line holds "
        "units, totals or a second header, delete it or leave it out with --where.",
    )
    mark = decimal
    if mark is None:
        # The first number that can be read in only one way speaks for the rest.
        telling = np.flatnonzero(fits["."] != fits[","])
        mark = ("." if fits["."][telling[0]] else ",") if telling.size else usual
        if mark is None:
            refuse(
                _holds(re.compile("[.,]").search, texts) & ~missing,
                "may have a decimal mark or a thousands separator, and no other number tells which. "
                "Give --decimal point or --decimal comma.",
            )
            mark = "."
    refuse(
        ~(missing | fits[mark]),
        f"does not use the decimal mark {mark!r} that "
        + ("--decimal gives. Correct one or the other." if decimal else "other numbers use. Use one mark."),
    )
    if decimal is None:
        grouped = _holds(re.compile(re.escape(_OTHER[mark])).search, texts) & ~missing
        if not (grouped & ~fits[_OTHER[mark]]).any():
            refuse(
                grouped,
                f"may have a thousands separator or a second kind of decimal mark. Give --decimal "
                f"{'point' if mark == '.' else 'comma'} if {_OTHER[mark]!r} separates thousands.",
            )
    values = np.full(texts.size, np.nan)
    if not missing.all():
        values[~missing] = list(map(float, "\n".join(texts[~missing]).translate(_PLAIN[mark]).split("\n")))
    return np.asarray(values[codes].reshape(cells.shape))
