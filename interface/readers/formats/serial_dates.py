"""A workbook's dates and times, which it stores as numbers of days, written out with all their digits."""

from collections.abc import Sequence
from datetime import date, datetime, timedelta

import numpy as np

_DAY = 86_400
_NANO = 10**9
# Excel counts a 29 February 1900, so that its numbers below this one are a day short.
_PHANTOM_DAY = 60
# A column that runs from below one day to this many holds lengths of time. Beyond, it is dates and a stray 0.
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


def serials_as_text(serials: Sequence[float], is_duration: bool, epoch: datetime) -> list[str]:
    """The cells of one column that share a format of dates, of times of day or of durations.

    Parameters
    ----------
    serials : sequence of float
        Days since ``epoch``.
    is_duration : bool
        Whether the format is one of elapsed time, such as ``[h]:mm``.
    epoch : datetime
    """
    parts = _nanoseconds(serials)
    if is_duration:
        return [f"{day} days {_clock(past)}" for day, past in parts]
    days = [day for day, _ in parts]
    if min(days) == 0 and max(days) < _LONGEST_DURATION:
        # A clock that runs past midnight shows 0:00 again, but its cells count on.
        return [_clock(day * _DAY * _NANO + past) for day, past in parts]
    return [_date(day, past, epoch) if day else _clock(past) for day, past in parts]
