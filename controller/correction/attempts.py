"""What becomes of a schedule: which modifications are made, and when."""

from typing import NamedTuple

from ietdmfc.base.arrays import Index
from ietdmfc.controller.correction.strategy import Strategy
from ietdmfc.controller.correction.updates import MODIFIED, Update
from ietdmfc.controller.regret.forms import SampledGame


class Attempt(NamedTuple):
    """A modification that was due at the time index ``due``, and settled at the index ``at``."""

    due: int
    at: int
    update: Update


def attempt_modifications(strategy: Strategy, sampled: SampledGame, indices: Index) -> list[Attempt]:
    """What becomes of the modifications due at ``indices``. One that is not made leaves its segment open."""
    segment = sampled.segment
    settled: list[Attempt] = []
    first, knowledge, hopeless = 0, None, False

    def attempt(due: int, at: int) -> Attempt:
        mean_cov = segment.mean_cov[first:at] if strategy.share else None
        return Attempt(due, at, Update(strategy, segment.window(first, at), knowledge, mean_cov))

    for due in indices.tolist():
        if due <= first:
            continue
        tried = attempt(due, due)
        if tried.update.outcome != MODIFIED and strategy.patient and not hopeless:
            later = (attempt(due, at) for at in range(due + 1, len(segment.times) - 1))
            tried = next((one for one in later if one.update.outcome == MODIFIED), tried)
            hopeless = tried.update.outcome != MODIFIED
        settled.append(tried)
        if tried.update.outcome == MODIFIED:
            first, knowledge = tried.at, tried.update.after
    return settled


def segments_of(attempts: list[Attempt], steps: int) -> list[tuple[int, int, Update | None]]:
    """The first and last time index of each segment, and the update that ends it."""
    made = [one for one in attempts if one.update.outcome == MODIFIED]
    edges = [0, *(one.at for one in made), steps]
    return list(zip(edges[:-1], edges[1:], [*(one.update for one in made), None], strict=True))
