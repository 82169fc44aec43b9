"""How large a problem may be. Sizes are checked before anything of that size is allocated."""

from numbers import Integral

from ietdmfc.base.exceptions import InputError, LimitError

LIMITS = {
    "state dimensions": 64,
    "parameters": 128,
    "rows": 50_000_000,
    "steps": 10_000_000,
    "agents": 100_000_000,
    "replications": 1_000_000_000,
    # Sizes that are each within their limit can still multiply to more than any memory.
    "numbers in one array": 500_000_000,
}


def check_limit(what: str, size: float, remedy: str = "Use fewer, or split the work.") -> None:
    """Refuse a ``size`` above the limit named ``what``."""
    if size > LIMITS[what]:
        raise LimitError(f"{size:,.0f} {what} is above the limit of {LIMITS[what]:,}. {remedy}")


def check_count(what: str, value: object, least: int = 1) -> int:
    """``value`` as a whole number of at least ``least``, within its limit if ``what`` has one."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}; got {value!r}.")
    if what in LIMITS:
        check_limit(what, int(value))
    return int(value)
