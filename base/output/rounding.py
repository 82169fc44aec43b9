"""Numbers rounded to what their uncertainty supports."""

import math

MISSING = "n/a"
#: The significant digits of a number whose uncertainty is not known.
DIGITS = 4
# Between these sizes a number is written out. Beyond them it gets a power of ten.
_SMALLEST, _LARGEST = 1e-4, 1e10


def _exponent(value: float, digits: int = 17) -> int:
    """The power of ten of the first digit, once ``value`` is rounded to so many."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def decimals_for(error: float) -> int | None:
    """The decimals that show ``error`` to two digits, which are negative from 100 on. None if it has none."""
    return 1 - _exponent(error, 2) if 0 < error < math.inf else None


def significant(value: float, digits: int = DIGITS) -> str:
    """``value`` to so many significant digits, with its whole part in full."""
    if math.isnan(value):
        return MISSING
    if 10**digits - 0.5 <= abs(value) < _LARGEST:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def rounded(value: float, decimals: int | None) -> str:
    """``value`` to so many decimals, with the zeros that say so. None stands for the usual digits."""
    if decimals is None or not math.isfinite(value):
        return significant(value)
    value = round(value, decimals) + 0.0
    tiny = abs(value) < _SMALLEST and decimals > 6
    if not tiny and abs(value) < _LARGEST:
        return f"{value:.{max(decimals, 0)}f}"
    if not value:
        return "0"
    return f"{value:.{min(_exponent(value, 15) + decimals, 16)}e}"


def with_error(value: float, error: float) -> str:
    """``1.14 (0.87)``: a value and its standard error, for a sentence."""
    decimals = decimals_for(error)
    return f"{rounded(float(value), decimals)} ({rounded(float(error), decimals)})"


def simulated(value: float, mcse: float) -> str:
    """``25.59 (Monte Carlo s.e. 0.97)``, or the value alone where one replication leaves no error."""
    if math.isnan(mcse):
        return significant(value)
    return with_error(value, mcse).replace("(", "(Monte Carlo s.e. ")
