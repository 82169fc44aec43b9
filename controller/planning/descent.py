"""A local search over schedules, for whatever can say which of several is best."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

#: The increasing time indices of the modifications.
Indices = tuple[int, ...]
#: The best of some schedules. The first one must win a tie, and no later call may reverse a preference.
Judge = Callable[[Sequence[Indices]], Indices]


def _is_schedule(indices: Indices, steps: int) -> bool:
    return bool((np.diff([0, *indices, steps]) > 0).all())


def _moves(indices: Indices, moved: range, steps: int) -> Iterator[Indices]:
    """``indices`` with the ``moved`` ones shifted together, by each power of two and in either direction."""
    for power in range(steps.bit_length()):
        for shift in (-(2**power), 2**power):
            other = tuple(index + shift * (k in moved) for k, index in enumerate(indices))
            if _is_schedule(other, steps):
                yield other


def descend(indices: Indices, steps: int, judge: Judge) -> Indices:
    """Move one modification, or one with all that follow, for as long as ``judge`` prefers that."""
    count = len(indices)
    groups = [range(k, k + 1) for k in range(count)] + [range(k, count) for k in range(count - 1)]
    while True:
        before = indices
        for moved in groups:
            indices = judge([indices, *_moves(indices, moved, steps)])
        if indices == before:
            return indices


def spread_out(count: int, steps: int) -> list[Indices]:
    """Schedules of ``count`` modifications in geometric progression, from early and close to late and far."""
    ends = np.geomspace(1, steps, 9)
    found = []
    for k, first in enumerate(ends[:-1]):
        for last in ends[k:-1]:
            times = np.round(np.geomspace(first, last, count) + np.arange(count) * first / 2 + 1)
            found.append(tuple(times.astype(int).tolist()))
    return [indices for indices in dict.fromkeys(found) if _is_schedule(indices, steps)]
