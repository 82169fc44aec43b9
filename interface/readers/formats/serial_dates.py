"""A workbook's dates and times, which it stores as numbers of days, written out with all their digits."""

from collections.abc import Sequence
from datetime import date, datetime, timedelta

import numpy as np

_DAY = 86_400
_NANO = 10**9
# Excel counts a 29 February 1900, so that its numbers below this one are a day short.
_PHANTOM_DAY = 60
# No clock runs for more days than this. A column that does is one of dates, with a stray 0.
_LONGEST_DURATION = 10_000


def _nanoseconds(serials: Sequence[float]) -> list[tuple[int, int]]:
    """Whole days and the nanoseconds past them, with no more digits than the numbers resolve."""
    values = np.array(serials, dtype=float)
    days = np.floor(values)
    seconds = (values - days) * _DAY
    whole = np.round(seconds)
    # A series that was filled down drifts from its whole seconds, by far less than a millisecond.
    distinct = len(np.unique(days * _DAY + whole)) == len(np.unique(np.round(days * _DAY + seconds, 5)))
    if distinct and (np.abs(seconds - whole) <= 5e-4).all():
        rounded = whole
    else:
        # Some programs save only 15 digits.
        resolution = 2e-15 * _DAY * np.abs(values)
        rounded = np.round(seconds, 9)
        for decimals in range(8, -1, -1):
            coarser = np.round(seconds, decimals)
            rounded = np.where(np.abs(coarser - seconds) <= resolution, coarser, rounded)
    carry, past = np.divmod(np.round(rounded * _NANO).astype(np.int64), _DAY * _NANO)
    return [(int(day), int(part)) for day, part in zip(days + carry, past, strict=True)]


def _clock(nanoseconds: int) -> str:
    seconds, fraction = divmod(nanoseconds, _NANO)
    clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return f"{clock}.{fraction:09}".rstrip("0") if fraction else clock


def _date(day: int, nanoseconds: int, epoch: datetime) -> str:
    if epoch.year == 1899 and 0 < day < _PHANTOM_DAY:
        day += 1
    try:
        when: date = epoch.date() + timedelta(days=day)
    except OverflowError:
        return "#VALUE!"
    return f"{when.isoformat()}T{_clock(nanoseconds)}"


def serials_as_text(serials: Sequence[float], number_format: str, epoch: datetime) -> list[str]:
    """The cells of one column that share a format of dates, of times of day or of durations.

    Parameters
    ----------
    serials : sequence of float
        Days since ``epoch``.
    number_format : str
        Such as ``dd/mm/yyyy``, ``h:mm``, or ``[h]:mm`` for elapsed time.
    epoch : datetime
    """
    from openpyxl.styles.numbers import is_timedelta_format

    parts = _nanoseconds(serials)
    if is_timedelta_format(number_format):
        return [f"{day} days {_clock(past)}" for day, past in parts]
    days = [day for day, _ in parts]
    # As dates, these would mix with times of day, or would lose the day that never was.
    not_as_dates = min(days) == 0 or _PHANTOM_DAY in range(min(days), max(days) + 1)
    if not_as_dates and max(days) < _LONGEST_DURATION and "y" not in number_format.lower():
        # A clock that runs past midnight shows 0:00 again, but its cells count on.
        return [_clock(day * _DAY * _NANO + past) for day, past in parts]
    return [_date(day, past, epoch) if day else _clock(past) for day, past in parts]
