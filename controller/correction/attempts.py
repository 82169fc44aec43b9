"""What becomes of a schedule: which modifications are made, and when."""

from collections.abc import Iterator
from typing import NamedTuple

from ietdmfc.base.arrays import Index
from ietdmfc.controller.correction.gains import ErrorCovariance
from ietdmfc.controller.correction.strategy import MODIFIED, Strategy
from ietdmfc.controller.correction.updates import Update
from ietdmfc.controller.correction.waiting import Wait
from ietdmfc.controller.regret.sampled import SampledGame
from ietdmfc.dynamics.game.motion import Motion

# A wait looks this many steps ahead at a time.
PIECE = 64


class Attempt(NamedTuple):
    """A modification that was due at the time index ``due``, and settled at the index ``at``.

    It has an ``update`` if it was made.
    """

    due: int
    at: int
    outcome: str
    update: Update | None = None


def _obstacles(
    strategy: Strategy, motion: Motion, first: int, before: ErrorCovariance | None
) -> Iterator[str | None]:
    """What `Wait` says of each time after the index ``first``, but for the horizon."""
    last = len(motion.times) - 2
    wait = Wait(strategy, motion.window(first, first + 1), before)
    for start in range(first, last, PIECE):
        yield from wait.extend(motion.window(start, min(start + PIECE, last)))


def attempt_modifications(strategy: Strategy, sampled: SampledGame, indices: Index) -> list[Attempt]:
    """What becomes of the modifications due at ``indices``. One that is not made leaves its segment open."""
    motion = sampled.motion
    settled: list[Attempt] = []
    first, before = 0, None
    # Why no modification could be made at each time, where a wait has found that out.
    refusals: dict[int, str] = {}

    def attempt(due: int, at: int) -> Attempt:
        update = Update(strategy, motion.window(first, at), before)
        return Attempt(due, at, update.outcome, update if update.outcome == MODIFIED else None)

    def postponed(refused: Attempt) -> Attempt:
        for at, obstacle in enumerate(_obstacles(strategy, motion, first, before), first + 1):
            if at <= refused.due:
                continue
            later = attempt(refused.due, at) if obstacle is None else Attempt(refused.due, at, obstacle)
            if later.update is not None:
                return later
            refusals[at] = later.outcome
        return refused

    for due in indices.tolist():
        if due <= first:
            continue
        if due in refusals:
            settled.append(Attempt(due, due, refusals[due]))
            continue
        tried = attempt(due, due)
        if tried.update is None and strategy.patient:
            tried = postponed(tried)
        settled.append(tried)
        if tried.update is not None:
            first, before = tried.at, tried.update.after
    return settled


def segments_of(attempts: list[Attempt], steps: int) -> list[tuple[int, int, Update | None]]:
    """The first and last time index of each segment, and the update that ends it."""
    made = [one for one in attempts if one.update is not None]
    edges = [0, *(one.at for one in made), steps]
    return list(zip(edges[:-1], edges[1:], [*(one.update for one in made), None], strict=True))
