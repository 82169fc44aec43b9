"""Which day a written date is, when its form has to be found from the column."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ietdmfc.base.exceptions import InputError

Days = NDArray[np.float64]

MONTH = np.timedelta64(1, "M")
YEAR_AND_MONTH = r"((?:19|20)\d\d)(0[1-9]|1[0-2])"
_PLAIN = ("%Y %m %d", "%Y %m", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%b %Y", "%B %Y", "%d %b %y")
_DAY_FIRST = ("%d %m %Y", "%d %m %y")
_MONTH_FIRST = ("%m %d %Y", "%m %d %y")
# Never chosen unasked: one impossible day in a column of another form would often make it one of these.
_SHORT_YEAR_FIRST = ("%y %m %d", "%y %b %d")


@dataclass(frozen=True)
class Context:
    """What the reading of some distinct cells needs to know of the rows that hold them.

    Attributes
    ----------
    refusal : callable
        Makes the error for a cell, by its index, and what is wrong with it.
    note : callable
        Warns of an assumption.
    in_order : callable
        Whether every agent's rows run one way in time, given a time for each cell.
    """

    refusal: Callable[[int, str], InputError]
    note: Callable[[str], None]
    in_order: Callable[[NDArray[np.float64]], bool]

    def refuse(self, among: Any, problem: str) -> None:
        """Refuse the first of the cells for which ``among`` is true, if there is one."""
        if np.any(among):
            raise self.refusal(int(np.argmax(among)), problem)

    def grouped(self, codes: NDArray[np.intp]) -> "Context":
        """The context of a part of the cells, such as their dates, of which cell ``i`` has ``codes[i]``."""
        return Context(
            lambda index, problem: self.refusal(int((codes == index).argmax()), problem),
            self.note,
            lambda values: self.in_order(values[codes]),
        )


def span(days: Days) -> str:
    """The first and the last of ``days`` since 1970, for a message."""
    return f"from {np.datetime64(int(days.min()), 'D')} to {np.datetime64(int(days.max()), 'D')}"


def years_later(days: Days, years: Any) -> Days:
    """The same dates so many ``years`` later."""
    dates = days.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    moved = (months + 12 * MONTH * np.asarray(years, dtype=int)).astype("datetime64[D]") + (dates - months)
    return np.asarray(moved.astype(float))


def one_run_of_years(days: Days, context: Context) -> Days:
    """Give years of two digits the centuries that keep them together.

    ``strptime`` puts them from 1969 to 2068, which tears a column that runs from 66 to 70. Its choice
    stands unless another is clearly better: the years then have a gap twice as wide as the one that it
    would open, or the rows come into order.
    """
    years = days.astype("datetime64[D]").astype("datetime64[Y]").astype(int) + 1970
    present = np.unique(years)
    gaps = np.diff(present, prepend=present[-1] - 100)
    if gaps.argmax() == 0:
        return days
    first = 1900 + present[gaps.argmax()] % 100
    together = years_later(days, first + (years - first) % 100 - years)
    restores_order = context.in_order(together) and not context.in_order(days)
    return together if restores_order or gaps.max() >= 2 * gaps[0] else days


def _spaced(texts: Any, context: Context) -> Any:
    """Dates with one space between their parts, and a quarter written as its first month."""
    for quarter, month in enumerate(("01", "04", "07", "10"), 1):
        texts = texts.str.replace(f"[- ]?q{quarter}$", f"-{month}", regex=True)
    if texts.str.fullmatch(YEAR_AND_MONTH).all():
        context.note(f"dates such as {texts.iloc[0]} were read as a year and a month (see --date-format).")
        texts = texts.str.replace(YEAR_AND_MONTH, r"\1 \2", regex=True)
    texts = texts.str.replace(r"^([0-9]{4})([0-9]{2})([0-9]{2})$", r"\1 \2 \3", regex=True)
    return texts.str.replace(r"[-/., ]+|(?<=[0-9])(?=[a-z])|(?<=[a-z])(?=[0-9])", " ", regex=True)


def _read_as(texts: Any, form: str, context: Context) -> Days:
    """Days since 1970, and NaN for a text that is no date of this form."""
    # pandas takes fewer than four digits for %Y in some versions, and "today" for any form.
    possible = (texts.str.contains("[0-9]{4}") == ("%Y" in form)) & texts.str.contains("[0-9]")
    dates = pd.to_datetime(texts.where(possible, "?"), format=form, errors="coerce")
    dates = dates.to_numpy().astype("datetime64[D]")
    days = np.where(np.isnat(dates), np.nan, dates.astype(float))
    return one_run_of_years(days, context) if "%y" in form and not np.isnan(days).any() else days


def read_days(texts: Any, day_first: bool | None, context: Context) -> tuple[Days, bool]:
    """Days since 1970 of the distinct dates ``texts``, all in one form, and whether its years are short."""
    texts = _spaced(texts, context)
    forms = (*_PLAIN, *_DAY_FIRST, *_MONTH_FIRST, *_SHORT_YEAR_FIRST)
    readings = {form: _read_as(texts, form, context) for form in forms}
    excluded = {*_SHORT_YEAR_FIRST, *{None: (), True: _MONTH_FIRST, False: _DAY_FIRST}[day_first]}
    allowed = [form for form in forms if form not in excluded]
    chosen = min(allowed, key=lambda form: np.isnan(readings[form]).sum())
    days = readings[chosen]
    told = "" if day_first is None else f" with --{'day' if day_first else 'month'}-first"
    context.refuse(
        np.isnan(days),
        f"is not a date in the form of the others{told}. Write every date in one form, such as 2024-01-31, "
        "or give their form with --date-format.",
    )
    rivals = {form: own for form, own in readings.items() if np.isfinite(own).all() and (own != days).any()}
    for form in rivals.keys() - excluded:
        context.refuse(
            rivals[form] != days,
            f"may have the day or the month first, so that the dates run {span(days)} or "
            f"{span(rivals[form])}. Give --day-first or --month-first, or --date-format.",
        )
    _report(days, "%y" in chosen, rivals, day_first is not None, context)
    return days, "%y" in chosen


def _evenly_spaced(days: Days) -> bool:
    gaps = np.diff(np.unique(days))
    # Months differ in length by up to 11%.
    return len(gaps) > 2 and bool(gaps.max() <= 1.12 * gaps.min())


def _is_likelier(rival: Days, days: Days) -> bool:
    """A wrong reading seldom spaces the dates evenly, and tends to spread them over decades."""
    return _evenly_spaced(rival) or (not _evenly_spaced(days) and bool(np.ptp(rival) < np.ptp(days)))


def _report(days: Days, short_years: bool, rivals: dict[str, Days], told: bool, context: Context) -> None:
    """Say how doubtful dates were read, and refuse a reading that another beats on both order and spacing."""
    if rivals and not context.in_order(days):
        for rival in filter(context.in_order, rivals.values()):
            # Day-first dates that were sorted as text are in order year-first too, so order is not enough.
            if not told and _is_likelier(rival, days):
                raise context.refusal(
                    0,
                    f"may have the year first: the rows are then in order, {span(rival)}. With the year "
                    f'last they are out of order, {span(days)}. Give --date-format, such as "%y/%m/%d", '
                    "or --day-first or --month-first if the year is last.",
                )
            context.note(
                f"the dates were read as running {span(days)}, which puts the rows out of order. Read in "
                f"another way they are in order, {span(rival)}. If that is right, give --date-format."
            )
            return
    if short_years:
        others = [span(rivals[form]) for form in _SHORT_YEAR_FIRST if form in rivals]
        other = f" With the year first they would run {others[0]}." if others else ""
        context.note(
            f"the last number of each date was taken for its year, so the dates run {span(days)}.{other} "
            "If the reading is wrong, give --date-format."
        )
