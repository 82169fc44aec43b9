"""What a column's name says: the name without its decoration, or a time."""

import re
from collections.abc import Sequence
from itertools import pairwise
from unicodedata import normalize

from ietdmfc.readers.formats.numerals import is_timestamp, is_value

_UNITS = re.compile(r"(?<=.)\s*[(\[]\D[^(\[]*[)\]]$")


def fold(name: str) -> str:
    """A column name without its letter case, spacing and trailing units: ``"X_1 (m)"`` gives ``"x1"``."""
    return re.sub(r"[\s_]+", "", _UNITS.sub("", normalize("NFKC", name).strip())).casefold()


def times_in(names: Sequence[str]) -> dict[int, str]:
    """The time that each of ``names`` stands for, by column, in a header whose names are times.

    Exports decorate them, as ``X2001``, ``week_3`` or ``2001 [YR2001]``. Bare times outrank decorated ones,
    and otherwise the commonest prefix is taken.
    """
    by_prefix: dict[str, dict[int, str]] = {}
    for column, name in enumerate(names):
        bare = re.sub(r"\s*\[.*\]$", "", name.strip())
        prefix = "" if is_value(bare) else re.split(r"-?[0-9]", bare)[0]
        if is_value(bare[len(prefix) :]):
            by_prefix.setdefault(prefix, {})[column] = bare[len(prefix) :]
    if len(by_prefix.get("", ())) > 1:
        return by_prefix[""]
    return max(by_prefix.values(), key=len, default={})


def holds_times(names: Sequence[str]) -> bool:
    """Whether a line looks like a header of times: three or more dates, or as many rising numbers."""
    times = list(times_in(names).values())
    if len(times) < 3:
        return False
    if all(map(is_timestamp, times)):
        return True
    try:
        return all(float(earlier) < float(later) for earlier, later in pairwise(times))
    except ValueError:
        return False
