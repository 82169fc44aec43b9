"""A table's times as numbers: the time since an origin, in the model's unit."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ietdmfc.base.exceptions import InputError, suggest
from ietdmfc.readers.columns import dates_beside
from ietdmfc.readers.dates import MONTH, YEAR_AND_MONTH, Context, years_later
from ietdmfc.readers.formats.numerals import MISSING, is_missing, is_number, is_timestamp
from ietdmfc.readers.instants import (
    DAY,
    DIGITS,
    UNIX,
    YEAR,
    Instants,
    check_date_format,
    detect_instants,
    formatted_instants,
    in_digits,
)
from ietdmfc.readers.source_table import SourceTable

Floats = NDArray[np.float64]

#: Seconds in each unit. A year is the Julian year of 365.25 days, and a month a twelfth of it.
UNITS = {
    "milliseconds": 0.001,
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": DAY,
    "weeks": 7 * DAY,
    "months": YEAR / 12,
    "years": YEAR,
}
CALENDAR_MONTHS = "calendar-months"
_ALL_UNITS = (*UNITS, CALENDAR_MONTHS)
_SHORT = {"ms": "milliseconds", "s": "seconds", "min": "minutes", "h": "hours", "d": "days"}
# Year and day of the year, a date with a short year, or a time of day: too like numbers to be read as dates.
_DOUBTFUL = {
    r"(?:19|20)\d\d[0-3]\d\d": "%Y%j",
    r"\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])": "%y%m%d",
    r"[0-2]\d[0-5]\d": "%H%M",
    r"[0-2]\d[0-5]\d(?:[0-5]\d)?": "%H%M%S",
}


@dataclass(frozen=True)
class TimeOptions:
    """How the user said that times are to be read. `read_observations` describes each."""

    unit: str | None
    origin: object
    day_first: bool | None
    date_format: str | None

    def __post_init__(self) -> None:
        if self.date_format is None:
            return
        check_date_format(self.date_format)
        if self.day_first is not None:
            raise InputError("--date-format settles the order. Leave out --day-first or --month-first.")


def holds_timestamps(table: SourceTable, columns: Sequence[int], options: TimeOptions) -> bool:
    """Whether ``columns`` hold dates or times of day. Digits alone are a date only if a unit is given."""
    if options.date_format is not None:
        return True
    if len(columns) > 2:
        raise InputError(
            f"{table.source}: --time names {len(columns)} columns. Say how they make a date with "
            '--date-format, such as "%Y %m %d", in which a space parts one column from the next.'
        )
    cells = [cell for cell in table.sample(columns[0]) if not is_missing(cell)]
    digits = list(map(in_digits, cells))

    def all_match(form: str) -> bool:
        return bool(digits) and all(re.fullmatch(form, cell) for cell in digits)

    for form, kind in ((DIGITS, "dates"), (YEAR_AND_MONTH, "years and months"), (UNIX, "Unix times")):
        if all_match(form):
            if options.unit is None:
                table.note(
                    f"times such as {cells[0]} were read as numbers. If they are {kind}, give --time-unit."
                )
            return options.unit is not None
    # Four digits are a year or a count, unless one begins with a zero.
    doubtful = any(len(cell) > 4 or cell.startswith("0") for cell in digits)
    if doubtful and (match := next(filter(all_match, _DOUBTFUL), None)):
        table.note(
            f"times such as {cells[0]} were read as numbers. If they are dates or times of day, give "
            f'--time-unit and --date-format, such as "{_DOUBTFUL[match]}".'
        )
    dated = 2 * sum(map(is_timestamp, cells)) > len(cells)
    numberless = cells and not any(map(is_number, cells)) and any(map(str.isdigit, cells[0]))
    if numberless and not dated and table.cells.floats(columns[:1], None, ".") is None:
        row = table.sample(columns[0]).index(cells[0])
        problem = "is neither a number nor a date of a known form. Give --date-format, or check --time."
        raise table.refusal(row, columns[0], problem)
    return dated


def since_origin(table: SourceTable, columns: Sequence[int], times: Floats, options: TimeOptions) -> Floats:
    """Times that ``columns`` hold as plain numbers, less the origin if there is one."""
    if len(columns) > 1 or options.unit is not None:
        raise table.refusal(
            0,
            columns[0],
            "is a number, and numbers must already be in the model's unit of time. Leave out --time-unit "
            "and any second --time column, or give --date-format if the numbers spell a date.",
        )
    if options.origin is None:
        return times
    try:
        origin = float(str(options.origin))
    except ValueError:
        origin = np.nan
    if not np.isfinite(origin):
        raise InputError(
            f"--origin must be a number, as the times in {table.source} are; got {options.origin!r}."
        )
    return times - origin


def _unit(word: str) -> str:
    word = re.sub("[ _]", "-", str(word).strip().lower())
    for unit in (word, word + "s", _SHORT.get(word)):
        if unit in _ALL_UNITS:
            return unit
    raise InputError(f"Unknown --time-unit {word!r}. {suggest(word, _ALL_UNITS)}")


def _origin(table: SourceTable, instants: Instants, options: TimeOptions) -> Instants:
    """The origin that the user gave, in the form of the table's times or in one that can be detected."""
    given = options.origin
    text = given.isoformat() if isinstance(given, date) else str(given).strip()
    # The table's own dates have been reported, and one date alone says nothing of its century.
    context = Context(
        lambda _, problem: InputError(f"--origin {text!r} {problem}"),
        lambda message: None if instants.short_years else table.note(message),
        lambda _: True,
    )
    origin = None
    if options.date_format is not None and not isinstance(given, date):
        with suppress(InputError):
            origin = formatted_instants([text], options.date_format, context)
    origin = origin or detect_instants([text], options.day_first, context)
    if origin.kind != instants.kind and {origin.kind, instants.kind} != {"clock", "duration"}:
        examples = {"zoned": "2024-01-31 00:00+01:00", "local": "2024-01-31 00:00"}
        raise InputError(
            f"--origin {text!r} is not of the kind of the times in {table.source}. "
            f"Write it like {examples.get(instants.kind, '08:30:00')}."
        )
    if not (origin.short_years and instants.short_years):
        return origin
    days = origin.seconds // DAY
    centuries = np.round((instants.seconds.min() - origin.seconds) / (100 * YEAR))
    return replace(origin, seconds=origin.seconds + DAY * (years_later(days, 100 * centuries) - days))


def _calendar_months(instants: Instants, origin: Instants) -> Floats:
    """Months since ``origin``, counted from the earliest date's day in one month to that day in the next."""
    seconds = np.append(instants.seconds, origin.seconds)
    fractions = np.append(instants.fractions, origin.fractions)

    def month_of(seconds: Any) -> Any:
        return np.floor(seconds).astype("datetime64[s]").astype("datetime64[M]")

    def start_of(months: Any) -> Any:
        return months.astype("datetime64[s]").astype(float)

    if (month_of(instants.seconds + DAY) != month_of(instants.seconds)).all():
        # The last days of months are whole months apart, as the days after them plainly are.
        seconds += DAY
    earliest = seconds[:-1].min()
    day, clock = divmod(earliest - start_of(month_of(earliest)), DAY)

    def anniversary(months: Any) -> Any:
        return np.minimum(start_of(months) + day * DAY, start_of(months + MONTH) - DAY) + clock

    months = month_of(seconds)
    months = np.where(seconds < anniversary(months), months - MONTH, months)
    part = (seconds - anniversary(months) + fractions) / (anniversary(months + MONTH) - anniversary(months))
    return np.asarray((months[:-1] - months[-1]).astype(float) + (part[:-1] - part[-1]))


def _steps(times: Floats, agents: NDArray[np.intp]) -> Any:
    """By row, how far the time is past that of the agent's row before."""
    return pd.Series(times).dropna().groupby(pd.Series(agents)).diff().sort_index()


def _check_one_day(table: SourceTable, column: int, steps: Any) -> None:
    """Doubt that times of day, which each agent's rows advance by ``steps``, all fall on one day."""
    remedy = "Add a column of dates and give --time DATE,TIME."
    if (steps < -DAY / 2).any():
        row = int((steps < -DAY / 2).idxmax())
        raise table.refusal(row, column, f"seems to fall on the next day. {remedy}")
    if (dates := dates_beside(table, [column])) is not None:
        table.note(
            f"all times were read as of one day, although {table.title(dates)} changes. If it holds their "
            "dates, give --time DATE,TIME."
        )
    elif (steps < 0).any() and (steps > 0).any():
        table.note(
            f"the clock runs backward at {table.cells.place(int((steps < 0).idxmax()))}, and all times were "
            f"read as of one day, on a 24-hour clock. Is that wrong? {remedy}"
        )


def _distinct_texts(table: SourceTable, columns: Sequence[int]) -> tuple[NDArray[np.intp], list[str]]:
    """The distinct times as written, with columns joined by spaces, and each row's index, or -1 for none."""
    codes, labels = table.labels(columns[0])
    texts = np.array(labels, dtype=object)
    present = np.array([text.lower() not in MISSING for text in texts])
    if len(columns) > 1:
        # A workbook gives a date with midnight attached.
        texts = np.array([re.sub(r"[T ]00:00:00$", "", text) for text in texts], dtype=object)
    for column in columns[1:]:
        own_codes, own = table.labels(column)
        codes, pairs = pd.factorize(codes * len(own) + own_codes)
        left, right = np.divmod(pairs, len(own))
        texts = texts[left] + " " + np.array(own, dtype=object)[right]
        present = present[left]
    return np.where(present, np.cumsum(present) - 1, -1)[codes], texts[present].tolist()


def read_timestamps(
    table: SourceTable, columns: Sequence[int], agents: NDArray[np.intp], options: TimeOptions
) -> Floats:
    """The time of each row since the origin, in the model's unit, and NaN where it is missing.

    ``agents`` numbers each row's agent. The origin defaults to the earliest date in the table, or to 0:00
    if there are no dates.
    """
    codes, texts = _distinct_texts(table, columns)
    if not texts:
        return np.full(len(table), np.nan)

    def by_row(values: Floats) -> Floats:
        return np.append(values, np.nan)[codes]

    def refusal(index: int, problem: str) -> InputError:
        joined = f"begins {texts[index]!r}, which " if len(columns) > 1 else ""
        return table.refusal(int((codes == index).argmax()), columns[0], joined + problem)

    def in_order(values: Floats) -> bool:
        steps = _steps(by_row(values), agents)
        return not ((steps < 0).any() and (steps > 0).any())

    if options.unit is None:
        raise refusal(
            0, f"is a date or a time of day. Give the model's --time-unit: {', '.join(_ALL_UNITS)}."
        )
    unit = _unit(options.unit)
    context = Context(refusal, table.note, in_order)
    if options.date_format is None:
        instants = detect_instants(texts, options.day_first, context)
    else:
        instants = formatted_instants(texts, options.date_format, context)
    dated = instants.kind in ("zoned", "local")
    if unit == CALENDAR_MONTHS and not dated:
        raise refusal(0, "has no date, so it is in no calendar month. Give another --time-unit.")

    if options.origin is not None:
        origin = _origin(table, instants, options)
    elif dated:
        first = np.lexsort((instants.fractions, instants.seconds))[:1]
        origin = Instants(instants.seconds[first], instants.fractions[first], instants.kind)
        table.note(
            f"time is in {unit} since the earliest row, {texts[first[0]]!r}. Give --origin to move that."
        )
    else:
        origin = Instants(np.zeros(1), np.zeros(1), instants.kind)
        table.note(f"time is in {unit} since 0:00:00. Give --origin to move that.")
    if unit == CALENDAR_MONTHS:
        return by_row(_calendar_months(instants, origin))
    elapsed = by_row((instants.seconds - origin.seconds) + (instants.fractions - origin.fractions))
    if instants.kind == "clock":
        _check_one_day(table, columns[0], _steps(elapsed, agents))
    return elapsed / UNITS[unit]
