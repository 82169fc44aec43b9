"""How large a problem may be. Sizes are checked before anything of that size is allocated."""

from collections.abc import Mapping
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
_REMEDIES = {
    "steps": "Use a longer step, or a shorter horizon.",
    "numbers in one array": "Use fewer steps (a longer step), agents or replications, or split the work.",
}
#: How deep the tables and lists of a file may be nested.
DEEPEST = 32


def check_limit(what: str, size: float, remedy: str | None = None) -> None:
    """Refuse a ``size`` above the limit named ``what``."""
    if size > LIMITS[what]:
        remedy = remedy or _REMEDIES.get(what, f"Use fewer {what}, or split the work.")
        raise LimitError(f"{_shown(size)} {what} is above the limit of {LIMITS[what]:,}. {remedy}")


def _shown(size: float) -> str:
    # Python refuses to print, or to turn into a float, a whole number that is long enough.
    return f"{size:,.0f}" if size < 1e18 else "More than 10¹⁸"


def check_parsed(value: object, path: tuple[str, ...] = (), depth: int = 0) -> None:
    """Refuse parsed TOML or JSON that is too deep, or has a number too long, even to show in a message."""
    if depth > DEEPEST:
        raise InputError(
            f"{'.'.join(path)!r:.60} is nested more than {DEEPEST} deep. "
            "A key holds a number, a word, a list or a matrix."
        )
    if isinstance(value, int) and value.bit_length() > 1023:
        raise InputError(
            f"{'.'.join(path)!r:.60} holds a number that is too large to be finite in double precision. "
            "Use one below 1e307."
        )
    if isinstance(value, Mapping):
        for key, item in value.items():
            check_parsed(item, (*path, str(key)), depth + 1)
    elif isinstance(value, list):
        for item in value:
            check_parsed(item, path, depth + 1)


def check_count(what: str, value: object, least: int = 1) -> int:
    """``value`` as a whole number of at least ``least``, within its limit if ``what`` has one."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}; got {value!r}.")
    if what in LIMITS:
        check_limit(what, int(value))
    return int(value)
