"""How long the rest of a run will take, where its conditions differ in cost."""

import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

# The replications that a study has yet to start, over all its runs of the engine.
_AHEAD: ContextVar[int] = ContextVar("replications ahead", default=0)
# After this many seconds a rough forecast is better than none.
_PATIENCE = 20.0


@contextmanager
def expecting(replications: int) -> Iterator[None]:
    """Have the runs within forecast the time for all of them, which hold so many replications together."""
    token = _AHEAD.set(replications)
    try:
        yield
    finally:
        _AHEAD.reset(token)


class Pace:
    """The seconds that a replication of each condition has cost so far.

    Parameters
    ----------
    left : dict of int
        The replications that each condition still needs.
    total : int
        All the replications of this run, those of an earlier attempt included.
    workers : int or None
        None for a cluster, whose speed is measured.
    sampled : iterable of str
        The conditions that will soon have been timed, and for which the first forecast waits a little.
    """

    def __init__(
        self, left: Mapping[str, int], total: int, workers: int | None, sampled: Iterable[str]
    ) -> None:
        self._awaited = set(sampled)
        self._left, self._workers = dict(left), workers
        self._timed = dict.fromkeys(left, (0.0, 0))
        self._began, self._busy = time.monotonic(), 0.0
        self._later = max(_AHEAD.get() - total, 0)
        _AHEAD.set(self._later)

    def record(self, name: str, replications: int, seconds: float, typical: bool) -> None:
        """Count finished work. Its time sets the pace only if it is ``typical``."""
        self._left[name] -= replications
        self._awaited.discard(name)
        self._busy += seconds
        if typical:
            spent, count = self._timed[name]
            self._timed[name] = (spent + seconds, count + replications)

    def seconds_left(self) -> float | None:
        """The forecast, or None before anything typical has been timed."""
        costs = {name: spent / count for name, (spent, count) in self._timed.items() if count}
        elapsed = time.monotonic() - self._began
        if not costs or (self._awaited and elapsed < _PATIENCE):
            return None
        work = self._later * sum(costs.values()) / len(costs)
        cost = next(iter(costs.values()))
        for name, left in self._left.items():
            # A condition that has not been timed is taken to be like the one before it.
            cost = costs.get(name, cost)
            work += left * cost
        return work / (self._workers or max(self._busy / elapsed, 1.0))
