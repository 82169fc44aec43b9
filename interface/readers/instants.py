"""Written dates, times of day and durations as seconds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ietdmfc.base.exceptions import InputError
from ietdmfc.readers.dates import Context, one_run_of_years, read_days, span
from ietdmfc.readers.formats.numerals import DURATION, WEEKDAY

DAY = 86_400
YEAR = 365.25 * DAY

_YMD = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
#: A date, with or without a time of day, in digits alone.
DIGITS = rf"{_YMD}(?:[0-2]\d(?:[0-5]\d(?:[0-5]\d(?:\.\d+)?)?)?)?"
#: Seconds, or thousandths, millionths or billionths of one, from 2001 to 2033.
UNIX = r"(1\d{9})((?:\d{3}){0,3})(?:\.(\d+))?"

_CLOCK = (
    r"^(?P<hour>[0-9]{1,6}):(?P<minute>[0-5][0-9])(?::(?P<second>[0-5][0-9])(?:[.,](?P<fraction>[0-9]+))?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|(?P<sign>[-+])(?P<east>[01][0-9]):?(?P<extra>[0-5][0-9])?)?$"
)
_START_OF_CLOCK = re.compile(r"(?:^|[t,_ ]+\+?)(?=[0-9]+:)")
_DURATIONS = {"sec": 1, "min": 60, "hr": 3600, "day": DAY, "yr": YEAR}
_WIDTHS = {"Y": 4, "y": 2, "m": 2, "d": 2, "j": 3, "H": 2, "M": 2, "S": 2}
# A directive that strptime would misread or ignore without one of its partners.
_PARTNERS = {"I": "p", "p": "I", "d": "mbB", "U": "aAwu", "W": "aAwu"}


@dataclass(frozen=True)
class Instants:
    """Times as whole seconds since 1970, or since 0:00, and their fractions.

    The two parts stay apart until the origin is subtracted, because their sum has too few digits.

    Attributes
    ----------
    seconds, fractions : ndarray, (cell,)
    kind : {"zoned", "local", "clock", "duration"}
        Dates with a time zone, dates with none, times of day, or lengths of time.
    short_years : bool
        Whether the years were written with two digits.
    """

    seconds: NDArray[np.float64]
    fractions: NDArray[np.float64]
    kind: Literal["zoned", "local", "clock", "duration"]
    short_years: bool = False


def in_digits(cell: str) -> str:
    """A whole number as digits alone, where pandas wrote 20240131.0 or R wrote 1.7e+09."""
    return str(int(float(cell))) if re.fullmatch(r"1(\.\d{1,9})?e\+09", cell) else cell.removesuffix(".0")


def _unix_times(cells: Any, context: Context) -> Instants:
    parts = cells.str.extract(f"^{UNIX}$")
    seconds, finer, decimals = parts[0], parts[1], parts[2].fillna("")
    context.refuse(seconds.isna() | (finer.str.len() != len(finer[0])), "is not a Unix time like the first.")
    context.note(f"{cells[0]} was read as a Unix time: {np.datetime64(int(seconds[0]), 's')} UTC.")
    fractions = "0." + finer + decimals + "0"
    return Instants(seconds.astype(float).to_numpy(), fractions.astype(float).to_numpy(), "zoned")


def _with_colons(match: re.Match[str]) -> str:
    return f"{match[1]} {match[2]}:{match[3] or '00'}:{match[4] or '00'}"


def _times_of_day(texts: Any, dated: bool, context: Context) -> Instants:
    """The distinct times of day ``texts``, in UTC if they have a zone."""
    clock = pd.Series(texts, dtype=object).str.extract(_CLOCK)
    numbers = clock[["hour", "minute", "second", "east", "extra"]].astype(float).fillna(0)
    hour = numbers["hour"].to_numpy()
    twelve_hour = clock["half"].notna().to_numpy()
    context.refuse(
        clock["hour"].isna().to_numpy() | (twelve_hour & (hour > 12)) | (dated & (hour > 24)),
        "is not a timestamp. Write it as 2024-01-31 13:45:00, or with +01:00 after it, or give its form "
        "with --date-format.",
    )
    zoned = clock["zone"].notna().to_numpy()
    context.refuse(
        zoned != zoned[0], "differs from the first time in having a time zone. Give all or none of them one."
    )
    if not dated and clock["second"].isna().all() and not twelve_hour.any():
        context.note(
            f"times such as {texts[0]!r} were read as hours and minutes. If they are minutes and seconds, "
            'give --date-format "%M:%S".'
        )
    afternoon = (clock["half"] == "pm").to_numpy()
    hour = np.where(twelve_hour, hour % 12 + 12 * afternoon, hour)
    offset = np.where(clock["sign"] == "-", -1, 1) * (3600 * numbers["east"] + 60 * numbers["extra"])
    seconds = 3600 * hour + 60 * numbers["minute"] + numbers["second"] - offset
    fractions = np.array([float(f"0.{digits}") for digits in clock["fraction"].fillna("0")])
    return Instants(seconds.to_numpy(), fractions, "zoned" if zoned[0] else "local")


def _dates_and_times(cells: Any, day_first: bool | None, context: Context) -> Instants:
    if re.match(WEEKDAY, cells[0]):
        cells = cells.str.replace(f"^{WEEKDAY}", "", regex=True)
    if re.match(_YMD, cells[0]):
        cells = cells.str.replace(rf"^({_YMD})[t_ -]?(\d\d)(?!:)(\d\d)?(\d\d)?", _with_colons, regex=True)
    parts = cells.str.split(_START_OF_CLOCK, n=1, expand=True).reindex(columns=[0, 1]).astype(object)
    date_codes, dates = pd.factorize(parts[0])
    clock_codes, clocks = pd.factorize(parts[1].where(parts[1].notna(), "0:00"))
    clock = _times_of_day(clocks, any(dates), context.grouped(clock_codes))
    seconds, fractions = clock.seconds[clock_codes], clock.fractions[clock_codes]
    if not any(dates):
        return Instants(seconds, fractions, "clock")
    dates = pd.Series(dates, dtype=object)
    lengths = dates.str.extract(r"^(-?[0-9]+) days?$")[0]
    if lengths.notna().all():
        return Instants(seconds + DAY * lengths.astype(float).to_numpy()[date_codes], fractions, "duration")
    days, short_years = read_days(dates, day_first, context.grouped(date_codes))
    return Instants(seconds + DAY * days[date_codes], fractions, clock.kind, short_years)


def detect_instants(texts: Sequence[str], day_first: bool | None, context: Context) -> Instants:
    """Read the distinct ``texts``, whose one form is found from them."""
    cells = pd.Series(texts, dtype=object).str.lower()
    if in_digits(cells[0]).isdecimal():
        cells = cells.map(in_digits)
    elif re.search(r"\s[ap]\.?m\b", cells[0]):
        cells = cells.str.replace(r"\s([ap])\.?m\b\.?", r" \1m", regex=True)
    if re.fullmatch(UNIX, cells[0]) and not cells.str.fullmatch(DIGITS).all():
        return _unix_times(cells, context)
    if re.fullmatch(DURATION, cells[0]):
        parts = cells.str.extract(f"^{DURATION}$")
        if parts[0].notna().all():
            lengths = parts[0].astype(float) * parts[1].map(_DURATIONS)
            return Instants(lengths.to_numpy(dtype=float), np.zeros(len(cells)), "duration")
    return _dates_and_times(cells, day_first, context)


def check_date_format(form: str) -> None:
    """Refuse a ``--date-format`` that is none, or that ``strptime`` would take in a way nobody means."""
    example = 'Write it as for strptime, such as "%d/%m/%Y %H:%M".'
    directives = re.findall("%(.)", form) if isinstance(form, str) else []
    if not directives:
        raise InputError(f"--date-format {form!r} has no directive such as %Y. {example}")
    for directive, partners in _PARTNERS.items():
        if directive in directives and not set(partners) & set(directives):
            raise InputError(f"--date-format {form!r} has %{directive} without %{partners[0]}. {example}")
    try:
        _strptime(pd.Series(["0"], dtype=object), form)
    except (ValueError, re.error):
        raise InputError(
            f"--date-format {form!r} has an unknown or a repeated directive. {example}"
        ) from None


def _padded(texts: Sequence[str], form: str) -> list[str]:
    """Restore the zeros that a number loses: under %H%M, 130 is 01:30, which strptime would read as 13:00."""
    widths = [
        sum(_WIDTHS[directive] for directive in word[1::2]) if re.fullmatch("(%[YymdjHMS])+", word) else 0
        for word in form.split()
    ]
    if not any(widths):
        return list(texts)

    def padded(text: str) -> str:
        words = text.split()
        if len(words) != len(widths):
            return text
        # A year of too few digits is a mistake, which zeros would hide.
        return " ".join(
            in_digits(word).zfill(0 if part.startswith("%Y") else width) if width else word
            for word, width, part in zip(words, widths, form.split(), strict=True)
        )

    return list(map(padded, texts))


def _strptime(cells: Any, form: str) -> Any:
    """``cells`` as datetimes in UTC, and NaT for one that does not match ``form``."""
    directives = set(re.findall("%(.)", form))
    if "d" in directives and not directives & set("YyGcx"):
        # Python is withdrawing its default year for a day of a month.
        cells, form = cells + "|1900", form + "|%Y"
    stamps = pd.to_datetime(cells, format=form, errors="coerce", utc=True).dt.tz_localize(None)
    if "%j" in form and "%y" in form.lower():
        # Day 366 of a common year would pass for the next 1 January.
        is_366 = ~np.isnat(_strptime(cells, form.replace("%j", "366")))
        stamps = stamps.mask(is_366 & (stamps.dt.day_of_year == 1))
    return stamps.to_numpy()


def formatted_instants(texts: Sequence[str], form: str, context: Context) -> Instants:
    """Read the distinct ``texts`` by the ``strptime`` format ``form``."""
    cells = pd.Series(_padded(texts, form), dtype=object)
    # pandas reads "now" and "today" under any format.
    cells = cells.where(~cells.str.lower().isin(["now", "today"]), "?")
    # Loggers leave out a fraction that is zero, and write midnight as 24:00 of the day before.
    attempts = dict.fromkeys([form, re.sub("[.,]%f", "", form)], 0)
    if "%H" in form:
        # These go first, or strptime would take the 2 of 2400 for the hour.
        attempts = {variant.replace("%H", "24"): DAY for variant in attempts} | attempts
    seconds = np.full(len(cells), np.nan)
    fractions = np.zeros(len(cells))
    for variant, shift in attempts.items():
        unread = np.flatnonzero(np.isnan(seconds))
        stamps = _strptime(cells.iloc[unread], variant)
        whole = stamps.astype("datetime64[s]")
        seconds[unread] = np.where(np.isnat(whole), np.nan, whole.astype(float) + shift)
        fractions[unread] = (stamps - whole) / np.timedelta64(1, "s")
    context.refuse(np.isnan(seconds), f"does not match --date-format {form!r}. Correct one or the other.")

    directives = set(re.findall("%(.)", form))
    if not directives & set("YyGmbBdjcx"):
        return Instants(seconds - np.datetime64("1900-01-01", "s").astype(float), fractions, "clock")
    days = seconds // DAY
    if "y" in directives:
        together = one_run_of_years(days, context)
        seconds += DAY * (together - days)
        context.note(f"the years have two digits, and the dates were read as running {span(together)}.")
    elif not directives & set("YGcx"):
        context.refuse(
            not context.in_order(seconds),
            "has no year, and the rows are out of order, as if a new year began. Add the year to --time "
            "and --date-format.",
        )
        context.note("the dates have no year, and were read as of one year that is not a leap year.")
    return Instants(seconds, fractions, "zoned" if directives & set("zZ") else "local", "y" in directives)
