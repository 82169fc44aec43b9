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

    Exports decorate them, as ``X2001``, ``week_3``, ``24h`` or ``2001 [YR2001]``. Bare times outrank
    decorated ones, and otherwise the commonest decoration is taken. Names such as ``2020M01`` are given
    whole, for a date format to read.
    """
    by_decoration: dict[tuple[str, ...], dict[int, str]] = {}
    for column, name in enumerate(names):
        bare = re.sub(r"\s*\[.*\]$", "", name.strip())
        parts = re.fullmatch(r"(\D*?)(-?[0-9](?:.*[0-9])?)(\D*)", bare)
        if is_value(bare):
            by_decoration.setdefault((), {})[column] = bare
        elif parts and is_value(parts[2]):
            by_decoration.setdefault((parts[1], parts[3]), {})[column] = parts[2]
        elif parts:
            by_decoration.setdefault(tuple(re.split("[0-9]+", bare)), {})[column] = bare
    if len(by_decoration.get((), ())) > 1:
        return by_decoration[()]
    return max(by_decoration.values(), key=len, default={})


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
