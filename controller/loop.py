"""The closed loop for whole populations: exact simulation, with every agent estimating from its own path."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.limits import check_limit
from ietdmfc.controller.correction.attempts import Attempt, segments_of
from ietdmfc.controller.correction.updates import Update
from ietdmfc.controller.regret.forms import SampledGame
from ietdmfc.controller.regret.simulated import Moments, cost_by_step, regret_by_step
from ietdmfc.dynamics.game.population import BLOCK, Particles, Population, release


class Trace(NamedTuple):
    """Some agents of one population. Predictions are those in force just after each time.

    Attributes
    ----------
    paths, predictions : (agent, time, state)
    mean_field : (time, state)
    lower, upper : (agent, modification, state)
        The intervals for the mean field at the modifications that were made.
    equilibrium : (time, state)
        The mean field that complete information would have given this population.
    """

    paths: Array
    predictions: Array
    mean_field: Array
    lower: Array
    upper: Array
    equilibrium: Array


class Outcomes(NamedTuple):
    """What happened to each population. The first axis is ``replication``.

    Attributes
    ----------
    regret, cost : (replication, segment)
    squared_error : (replication, time)
        The mean over agents of the squared distance from prediction to mean field.
    mean_error, mean_field : (replication, time, state)
    covered, flagged : (replication, modification)
        The share of agents' intervals, over all coordinates, that hold the mean field, and of flagged agents.
    """

    regret: Array
    cost: Array
    squared_error: Array
    mean_error: Array
    mean_field: Array
    covered: Array
    flagged: Array


@dataclass(frozen=True)
class _Streams:
    """Normal numbers from one generator for each step, so that different schedules share their noise."""

    generators: list[np.random.Generator]

    def standard_normal(self, shape: tuple[int, ...]) -> Array:
        # With agents slowest, an agent's numbers do not depend on the size of its block.
        draws = np.empty((shape[0], *shape[:0:-1]))
        for generator, row in zip(self.generators, draws, strict=True):
            generator.standard_normal(out=row)
        return np.ascontiguousarray(draws.transpose(0, *range(len(shape) - 1, 0, -1)))


def batch_size(sampled: SampledGame, agents: int) -> int:
    """How many populations to simulate side by side."""
    n = sampled.game.dimension
    return max(1, 2 * BLOCK // (len(sampled.times) * n * max(agents, 8 * n)))


class _Loop:
    """Populations on their way through the segments."""

    def __init__(
        self, sampled: SampledGame, states: Array, beliefs: Array, modifications: int, keep: int
    ) -> None:
        (replications, agents, n), times = states.shape, len(sampled.times)
        self.states, self.beliefs, self.keep = states, beliefs, min(keep, agents)
        check_limit("numbers in one array", times * n * max(self.keep, 4 * n * replications))
        mean_error, prediction, jump = np.zeros((3, times, replications, n))
        self.moments = Moments(mean_error, prediction, jump, np.zeros((times, replications, 2 * n, 2 * n)))
        self.covered, self.flagged = np.zeros((2, replications, modifications))
        paths, predictions = np.empty((2, self.keep, times, n))
        lower, upper = np.empty((2, self.keep, modifications, n))
        equilibrium = sampled.segment.predict(states[0].mean(axis=0))
        self.trace = Trace(paths, predictions, np.empty((times, n)), lower, upper, equilibrium)

    def advance(
        self,
        number: int,
        span: slice,
        particles: Particles,
        update: Update | None,
        rngs: list[np.random.Generator],
    ) -> None:
        """Simulate one segment, over the time indices ``span``, and make the modification that ends it."""
        (replications, agents, n), segment = self.states.shape, particles.segment
        self.moments.prediction[span] = particles.mean_prediction.swapaxes(0, 1)
        self.moments.mean_error[span] = (particles.mean_prediction - particles.mean_field).swapaxes(0, 1)
        self.trace.mean_field[span] = particles.mean_field[0]
        self.trace.predictions[:, span] = segment.predict(self.beliefs[0, : self.keep])
        own, cross = np.zeros((2, len(segment.times), replications, n, n))
        spreads = np.zeros((replications, n, n))
        for which, deviations, spread in particles.blocks(rngs[0]):
            y, delta = deviations.swapaxes(1, 2), spread.reshape(n, replications, -1).swapaxes(0, 1)
            own += y @ y.mT
            cross += y @ delta.mT
            spreads += delta @ delta.mT
            kept = slice(which.start, max(min(which.stop, self.keep), which.start))
            if update is None and kept.start == kept.stop:
                continue
            paths = particles.paths(deviations)
            self.trace.paths[kept, span] = paths[0, : kept.stop - kept.start]
            if update is not None:
                self._modify(number, update, paths, particles.mean_field[:, -1:], which, kept, rngs[1])

        flow = segment.mean_field.belief_gain[:, None]
        cross = cross @ flow.mT
        self.moments.scatter[span] = np.block([[own, cross], [cross.mT, flow @ spreads @ flow.mT]]) / agents
        if update is not None:
            self.moments.jump[span.stop - 1] = self.beliefs.mean(axis=1) - particles.mean_prediction[:, -1]

    def _modify(
        self,
        number: int,
        update: Update,
        paths: Array,
        truth: Array,
        which: slice,
        kept: slice,
        rng: np.random.Generator,
    ) -> None:
        (replications, agents, n), count = self.states.shape, kept.stop - kept.start
        self.states[:, which] = paths[:, :, -1]
        beliefs = self.beliefs[:, which].reshape(-1, n)
        *values, flagged = update.correct(paths.reshape(len(beliefs), -1, n), beliefs, rng)
        estimate, lower, upper = (value.reshape(replications, -1, n) for value in values)
        self.beliefs[:, which] = estimate
        inside = ((lower <= truth) & (truth <= upper)).sum(axis=(1, 2))
        self.covered[:, number] += np.nan if np.isnan(lower[0, 0, 0]) else inside / (agents * n)
        self.flagged[:, number] += flagged.reshape(replications, -1).sum(axis=1) / agents
        self.trace.lower[kept, number], self.trace.upper[kept, number] = lower[0, :count], upper[0, :count]


def closed_loop(
    sampled: SampledGame,
    population: Population,
    attempts: list[Attempt],
    replications: int,
    seed: np.random.SeedSequence,
    keep: int = 0,
) -> tuple[Outcomes, Trace]:
    """Simulate populations side by side, and keep the paths of ``keep`` agents of the first.

    One ``seed`` gives the same initial draws and the same normal numbers under every strategy and schedule.
    """

    def generator(*key: int) -> np.random.Generator:
        child = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *key))
        return np.random.Generator(np.random.SFC64(child))

    parts = segments_of(attempts, len(sampled.times) - 1)
    states, beliefs = population.draw(sampled.game.dimension, replications, generator(0))
    loop, estimating = _Loop(sampled, states, beliefs, len(parts) - 1, keep), generator(1)
    for number, (first, last, update) in enumerate(parts):
        noise = cast(np.random.Generator, _Streams([generator(2, step) for step in range(first, last)]))
        segment = sampled.segment.window(first, last) if update is None else update.segment
        particles = release(segment, states, beliefs, noise)
        loop.advance(number, slice(first, last + 1), particles, update, [noise, estimating])

    moments, firsts = loop.moments, [first for first, _, _ in parts]
    outcomes = Outcomes(
        regret=np.add.reduceat(regret_by_step(sampled, moments, population.agents), firsts).T,
        cost=np.add.reduceat(cost_by_step(sampled, moments, population.agents), firsts).T,
        squared_error=moments.squared_error.T,
        mean_error=moments.mean_error.swapaxes(0, 1),
        mean_field=(moments.prediction - moments.mean_error).swapaxes(0, 1),
        covered=loop.covered,
        flagged=loop.flagged,
    )
    return outcomes, loop.trace
