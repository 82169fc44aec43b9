"""Dates and times of day as numbers: the time since an origin, in a unit."""

import re
from collections.abc import Callable, Sequence
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ietdmfc.base.exceptions import InputError, suggest
from ietdmfc.readers.columns import dates_beside
from ietdmfc.readers.numerals import DURATION, MISSING, WEEKDAY, is_missing, is_timestamp
from ietdmfc.readers.sources import Table

_DAY = 86_400
#: Seconds in each unit. A year is the Julian year of 365.25 days, and a month a twelfth of it.
UNITS = {
    "milliseconds": 0.001,
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 365.25 * _DAY / 12,
    "years": 365.25 * _DAY,
}
_SHORT = {"ms": "milliseconds", "s": "seconds", "min": "minutes", "h": "hours", "d": "days"}

_CLOCK = (
    r"^(?P<hour>[0-9]{1,6}):(?P<minute>[0-5][0-9])(?::(?P<second>[0-5][0-9])(?:[.,](?P<fraction>[0-9]+))?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|(?P<sign>[-+])(?P<east>[01][0-9]):?(?P<extra>[0-5][0-9])?)?$"
)
_START_OF_CLOCK = re.compile(r"(?:^|[t,_ ]+\+?)(?=[0-9]+:)")
_YMD = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
_DIGITS = rf"{_YMD}(?:[0-2]\d(?:[0-5]\d(?:[0-5]\d(?:\.\d+)?)?)?)?"
_MONTHS = r"((?:19|20)\d\d)(0[1-9]|1[0-2])"
# Year and day of the year, a date with a short year, or a time of day: too like numbers to be read as dates.
_DOUBTFUL = (
    r"(?:19|20)\d\d[0-3]\d\d",
    r"\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])",
    r"[0-2]\d[0-5]\d(?:[0-5]\d)?",
)
# Seconds, or thousandths, millionths or billionths of one, from 2001 to 2033.
_UNIX = r"(1\d{9})((?:\d{3}){0,3})(?:\.(\d+))?"
_DURATIONS = {"sec": 1, "min": 60, "hr": 3600, "day": _DAY, "yr": UNITS["years"]}
_PLAIN = ("%Y %m %d", "%Y %m", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%b %Y", "%B %Y", "%d %b %y")
_ORDERED = {True: ("%d %m %Y", "%d %m %y"), False: ("%m %d %Y", "%m %d %y")}

_Refusal = Callable[[int, str], InputError]


def _in_digits(cell: str) -> str:
    """A whole number as digits alone, where pandas wrote 20240131.0 or R wrote 1.7e+09."""
    return str(int(float(cell))) if re.fullmatch(r"1(\.\d{1,9})?e\+09", cell) else cell.removesuffix(".0")


def holds_timestamps(table: Table, column: int, time_unit: str | None) -> bool:
    """Whether ``column`` holds dates or times of day. Digits alone are a date only if a unit is given."""
    cells = [cell for cell in table.sample(column) if not is_missing(cell)]
    digits = list(map(_in_digits, cells))
    for form, kind in ((_DIGITS, "dates"), (_MONTHS, "years and months"), (_UNIX, "Unix times")):
        if cells and all(re.fullmatch(form, cell) for cell in digits):
            if time_unit is None:
                table.note(
                    f"times such as {cells[0]} were read as numbers. If they are {kind}, give --time-unit."
                )
            return time_unit is not None
    # Four digits are a year or a count, unless one begins with a zero.
    doubtful = any(len(cell) > 4 or cell.startswith("0") for cell in digits)
    if doubtful and any(all(re.fullmatch(form, cell) for cell in digits) for form in _DOUBTFUL):
        table.note(
            f"times such as {cells[0]} were read as numbers. If they are dates or times of day, write them "
            "like 2024-01-31 or 08:30."
        )
    return 2 * sum(map(is_timestamp, cells)) > len(cells)


def _unit(word: str) -> str:
    word = str(word).strip().lower()
    for unit in (word, word + "s", _SHORT.get(word)):
        if unit in UNITS:
            return unit
    raise InputError(f"Unknown --time-unit {word!r}. {suggest(word, UNITS)}")


def _days(texts: Any, day_first: bool | None, refusal: _Refusal, note: Callable[[str], None]) -> Any:
    """Days since 1970 of each of the distinct dates ``texts``, all read in one format."""
    spans = texts.str.extract(r"^(-?[0-9]+) days?$")[0]
    if spans.notna().all():
        return spans.astype(float).to_numpy()
    for quarter, month in enumerate(("01", "04", "07", "10"), 1):
        texts = texts.str.replace(f"[- ]?q{quarter}$", f"-{month}", regex=True)
    if texts.str.fullmatch(_MONTHS).all():
        note(f"dates such as {texts.iloc[0]} were read as a year and a month.")
        texts = texts.str.replace(_MONTHS, r"\1 \2", regex=True)
    texts = texts.str.replace(r"^([0-9]{4})([0-9]{2})([0-9]{2})$", r"\1 \2 \3", regex=True)
    texts = texts.str.replace(r"[-/., ]+|(?<=[0-9])(?=[a-z])|(?<=[a-z])(?=[0-9])", " ", regex=True)
    orders = (True, False) if day_first is None else (day_first,)
    readings = {}
    for form in (*_PLAIN, *(form for order in orders for form in _ORDERED[order])):
        # pandas takes fewer than four digits for %Y in some versions.
        possible = texts.where(texts.str.contains("[0-9]{4}") == ("%Y" in form), "?")
        dates = pd.to_datetime(possible, format=form, errors="coerce").to_numpy().astype("datetime64[D]")
        readings[form] = np.where(np.isnat(dates), np.nan, dates.astype(float))
    form = min(readings, key=lambda form: np.isnan(readings[form]).sum())
    days = readings[form]
    if np.isnan(days).any():
        order = "" if day_first is None else f" with --{'day' if day_first else 'month'}-first"
        raise refusal(
            int(np.isnan(days).argmax()),
            f"is not a date in the form of the others{order}. Write every date in one form, "
            "such as 2024-01-31.",
        )
    for other in readings.values():
        if not np.isnan(other).any() and (other != days).any():
            raise refusal(
                int((other != days).argmax()),
                "may have the day or the month first, and no date in the column tells which. "
                "Give --day-first or --month-first.",
            )
    if "%y" in form:
        earliest, latest = (np.datetime64(int(day), "D") for day in (days.min(), days.max()))
        note(
            f"the last number of each date was taken for its year, so the dates run from {earliest} to "
            f"{latest}. If that is wrong, write the years with four digits."
        )
    return days


def _with_colons(match: re.Match[str]) -> str:
    return f"{match[1]} {match[2]}:{match[3] or '00'}:{match[4] or '00'}"


def _instants(
    texts: Sequence[str], day_first: bool | None, refusal: _Refusal, note: Callable[[str], None]
) -> tuple[NDArray[np.float64], NDArray[np.float64], str]:
    """Whole seconds since 1970, their fractions, and the kind of ``texts``: zoned, local, span or clock.

    The two parts stay apart until the origin is subtracted, because their sum has too few digits.
    """

    def refuse(among: Any, problem: str) -> None:
        if np.any(among):
            raise refusal(int(np.argmax(among)), problem)

    cells = pd.Series(texts, dtype=object).str.lower()
    if _in_digits(cells.iloc[0]).isdecimal():
        cells = cells.map(_in_digits)
    elif re.search(r"\s[ap]\.?m\b", cells.iloc[0]):
        cells = cells.str.replace(r"\s([ap])\.?m\b\.?", r" \1m", regex=True)
    first = cells.iloc[0]
    if re.fullmatch(_UNIX, first) and not cells.str.fullmatch(_DIGITS).all():
        unix = cells.str.extract(f"^{_UNIX}$")
        refuse(unix[0].isna() | (unix[1].str.len() != len(unix[1][0])), "is not a Unix time like the first.")
        note(f"{texts[0]} was read as a Unix time: {np.datetime64(int(unix[0][0]), 's')} UTC.")
        digits = "0." + unix[1] + unix[2].fillna("") + "0"
        return unix[0].astype(float).to_numpy(), digits.astype(float).to_numpy(), "zoned"
    if re.fullmatch(DURATION, first) and (spans := cells.str.extract(f"^{DURATION}$"))[0].notna().all():
        lengths = spans[0].astype(float) * spans[1].map(_DURATIONS)
        return lengths.to_numpy(dtype=float), np.zeros(len(cells)), "span"
    if re.match(WEEKDAY, first):
        cells = cells.str.replace(f"^{WEEKDAY}", "", regex=True)
    if re.match(_YMD, first):
        cells = cells.str.replace(rf"^({_YMD})[t_ -]?(\d\d)(?!:)(\d\d)?(\d\d)?", _with_colons, regex=True)
    parts = cells.str.split(_START_OF_CLOCK, n=1, expand=True)
    parts = parts.reindex(columns=[0, 1]).astype(object)
    date_codes, dates = pd.factorize(parts[0])
    clock_codes, clocks = pd.factorize(parts[1].where(parts[1].notna(), "0:00"))
    clock = pd.Series(clocks, dtype=object).str.extract(_CLOCK)
    hour, minute, second, east, extra = (
        clock[key].astype(float).fillna(0).to_numpy() for key in ("hour", "minute", "second", "east", "extra")
    )
    halved, dated = clock["half"].notna().to_numpy(), any(dates)
    wrong = clock["hour"].isna().to_numpy() | (halved & (hour > 12)) | (dated & (hour > 24))
    refuse(
        wrong[clock_codes], "is not a timestamp. Write it as 2024-01-31 13:45:00, or with +01:00 after it."
    )
    zoned = clock["zone"].notna().to_numpy()[clock_codes]
    refuse(
        zoned != zoned[0], "differs from the first time in having a time zone. Give all or none of them one."
    )
    hour = np.where(halved, hour % 12 + 12 * (clock["half"] == "pm").to_numpy(), hour)
    offset = np.where(clock["sign"] == "-", -1, 1) * (3600 * east + 60 * extra)
    seconds = (3600 * hour + 60 * minute + second - offset)[clock_codes]
    fractions = np.array([float(f"0.{digits}") for digits in clock["fraction"].fillna("0")])[clock_codes]
    if not dated:
        if clock["second"].isna().all() and not halved.any():
            note(f"times such as {texts[0]!r} were read as hours and minutes.")
        return seconds, fractions, "clock"
    days = _days(
        pd.Series(dates, dtype=object),
        day_first,
        lambda index, problem: refusal(int((date_codes == index).argmax()), problem),
        note,
    )
    kind = "span" if re.search(r"\d days?$", dates[0]) else "zoned" if zoned[0] else "local"
    return seconds + _DAY * days[date_codes], fractions, kind


def _origin(origin: object, kind: str, day_first: bool | None, table: Table) -> tuple[float, float]:
    text = origin.isoformat() if isinstance(origin, date) else str(origin).strip()
    seconds, fractions, own = _instants(
        [text], day_first, lambda _, problem: InputError(f"--origin {text!r} {problem}"), table.note
    )
    if own != kind and {own, kind} != {"clock", "span"}:
        example = {"zoned": "2024-01-31 00:00+01:00", "local": "2024-01-31 00:00"}.get(kind, "08:30:00")
        raise InputError(
            f"--origin {text!r} is not of the kind of the times in {table.source}. Write it like {example}."
        )
    return seconds[0], fractions[0]


def _check_one_day(table: Table, column: int, steps: Any) -> None:
    """Doubt that times of day, which each agent's rows advance by ``steps``, all fall on one day."""
    steps, remedy = steps.sort_index(), "Add a column of dates and give --time DATE,TIME."
    if (steps < -_DAY / 2).any():
        row = int((steps < -_DAY / 2).idxmax())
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


def read_timestamps(
    table: Table,
    columns: Sequence[int],
    agents: NDArray[np.intp],
    time_unit: str | None,
    origin: object,
    day_first: bool | None,
) -> NDArray[np.float64]:
    """The time of each row since ``origin`` in ``time_unit``, NaN where it is missing.

    ``columns`` is one column of timestamps, or one of dates and one of times of day. ``agents`` numbers each
    row's agent. The origin defaults to the earliest date in the table, or to 0:00 if there are no dates.
    """
    codes, typed = table.labels(columns[0])
    labels = pd.Series(typed, dtype=object)
    present = ~labels.str.lower().isin(MISSING).to_numpy()
    if len(columns) == 2:
        clock_codes, clocks = table.labels(columns[1])
        codes, pairs = pd.factorize(codes * len(clocks) + clock_codes)
        dates, times = np.divmod(pairs, len(clocks))
        # A workbook gives a date with midnight attached.
        days = labels.str.replace(r"[T ]00:00:00$", "", regex=True).to_numpy()
        labels, present = pd.Series(days[dates] + " " + np.array(clocks, dtype=object)[times]), present[dates]
    kept = np.flatnonzero(present)

    def refusal(index: int, problem: str) -> InputError:
        return table.refusal(int((codes == kept[index]).argmax()), columns[0], problem)

    if time_unit is None:
        raise refusal(0, f"is a date or a time of day. Give the model's --time-unit: {', '.join(UNITS)}.")
    unit, texts = _unit(time_unit), labels.iloc[kept].tolist()
    seconds, fractions, kind = _instants(texts, day_first, refusal, table.note)
    if origin is not None:
        start = _origin(origin, kind, day_first, table)
    elif kind in ("clock", "span"):
        start = (0.0, 0.0)
        table.note(f"time is in {unit} since 0:00:00. Give --origin to move that.")
    else:
        first = np.lexsort((fractions, seconds))[0]
        start = (seconds[first], fractions[first])
        table.note(f"time is in {unit} since the earliest row, {texts[first]!r}. Give --origin to move that.")
    elapsed = np.full(len(labels), np.nan)
    elapsed[kept] = (seconds - start[0]) + (fractions - start[1])
    elapsed = elapsed[codes]
    if kind == "clock":
        _check_one_day(table, columns[0], pd.Series(elapsed).dropna().groupby(pd.Series(agents)).diff())
    return np.asarray(elapsed / UNITS[unit])
