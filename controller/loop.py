"""The closed loop for whole populations: exact simulation, with every agent estimating from its own path."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.limits import check_limit
from ietdmfc.controller.correction.attempts import Attempt, segments_of
from ietdmfc.controller.correction.updates import Update
from ietdmfc.controller.regret.sampled import SampledGame
from ietdmfc.controller.regret.simulated import Moments, cost_by_step, regret_by_step
from ietdmfc.dynamics.game.motion import Motion
from ietdmfc.dynamics.game.population import BLOCK, Deviations, Particles, Population, Snapshot, release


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
    readings : (agent, time, reading)
        What the agents read of their paths.
    """

    paths: Array
    predictions: Array
    mean_field: Array
    lower: Array
    upper: Array
    equilibrium: Array
    readings: Array


class Outcomes(NamedTuple):
    """What happened to each population. The first axis is ``replication``.

    Attributes
    ----------
    regret, cost : (replication, segment)
    squared_error : (replication, time)
        The mean over agents of the squared distance from prediction to mean field.
    mean_error, mean_field : (replication, time, state)
    covered, width : (replication, modification, state)
        The share of the agents' intervals that hold the mean field, and their mean width.
    flagged : (replication, modification)
        The share of agents that the gate flags.
    """

    regret: Array
    cost: Array
    squared_error: Array
    mean_error: Array
    mean_field: Array
    covered: Array
    width: Array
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


class _Scatter:
    """Sums over agents of the products of their deviations on one segment, for each time and replication."""

    def __init__(self, motion: Motion, replications: int) -> None:
        n, count = motion.dimension, len(motion.times)
        # Without a hold the readings' noise moves nothing, so no form needs it.
        size = n if motion.held is None else n + motion.noises
        self.motion = motion
        self.moving = np.zeros((count, replications, size, size))
        self.cross = np.zeros((count, replications, size, n))
        self.first = np.zeros((replications, n, n))

    def add(self, block: Deviations) -> None:
        """Count a block of agents."""
        n = self.motion.dimension
        y, delta = block.states.swapaxes(1, 2), block.beliefs.swapaxes(0, 1)
        self.first += delta @ delta.mT
        self.moving[..., :n, :n] += y @ y.mT
        self.cross[..., :n, :] += y @ delta.mT
        if self.moving.shape[-1] > n:
            noise = block.reading_noise.swapaxes(1, 2)
            self.moving[..., n:, :n] += noise @ y.mT
            self.moving[..., n:, n:] += noise @ noise.mT
            self.cross[..., n:, :] += noise @ delta.mT

    def write(self, scatter: Array, agents: int) -> None:
        """Put the means of the products into ``scatter``, as `Moments` has them."""
        n, flow = self.motion.dimension, self.motion.segment.mean_field.belief_gain[:, None]
        self.moving[..., :n, n:] = self.moving[..., n:, :n].mT
        scatter[..., :n, :n] = flow @ self.first @ flow.mT
        scatter[..., n:, :n] = self.cross @ flow.mT
        scatter[..., :n, n:] = scatter[..., n:, :n].mT
        scatter[..., n:, n:] = self.moving
        scatter /= agents


class _Loop:
    """Populations on their way through the segments."""

    def __init__(self, motion: Motion, agents: Snapshot, modifications: int, keep: int) -> None:
        replications, count, n = agents.states.shape
        times, readings = motion.readout.offset.shape
        size = 2 * n if motion.held is None else 2 * n + motion.noises
        self.agents, self.keep = agents, min(keep, count)
        check_limit("numbers in one array", times * max(n * self.keep, size**2 * replications))
        mean_error, prediction, jump, step_noise = np.zeros((4, times, replications, n))
        reading_noise = np.zeros((times, replications, motion.noises))
        scatter = np.empty((times, replications, size, size))
        self.moments = Moments(mean_error, prediction, reading_noise, jump, step_noise[1:], scatter)
        self.covered, self.width = np.zeros((2, replications, modifications, n))
        self.flagged = np.zeros((replications, modifications))
        paths, predictions = np.empty((2, self.keep, times, n))
        lower, upper = np.empty((2, self.keep, modifications, n))
        equilibrium = motion.equilibrium(agents.states[0].mean(axis=0))
        read = paths if motion.sensor is None else np.empty((self.keep, times, readings))
        self.trace = Trace(paths, predictions, np.empty((times, n)), lower, upper, equilibrium, read)

    def _record_means(self, span: slice, particles: Particles) -> None:
        moments = self.moments
        moments.prediction[span] = particles.mean_prediction.swapaxes(0, 1)
        moments.mean_error[span] = (particles.mean_prediction - particles.mean_field).swapaxes(0, 1)
        moments.reading_noise[span] = particles.mean_reading_noise.swapaxes(0, 1)
        moments.step_noise[span.start : span.stop - 1] = particles.mean_noise.swapaxes(0, 1)
        self.trace.mean_field[span] = particles.mean_field[0]
        self.trace.predictions[:, span] = particles.motion.segment.predict(
            self.agents.beliefs[0, : self.keep]
        )

    def advance(
        self,
        number: int,
        span: slice,
        particles: Particles,
        update: Update | None,
        rngs: list[np.random.Generator],
    ) -> None:
        """Simulate one segment, over the time indices ``span``, and make the modification that ends it."""
        replications, count, _ = self.agents.states.shape
        self._record_means(span, particles)
        scatter = _Scatter(particles.motion, replications)
        for block in particles.blocks(rngs[0]):
            scatter.add(block)
            which = block.which
            kept = slice(which.start, max(min(which.stop, self.keep), which.start))
            if update is None and kept.start == kept.stop:
                continue
            paths, readings, noise = particles.complete(block)
            self.trace.paths[kept, span] = paths[0, : kept.stop - kept.start]
            self.trace.readings[kept, span] = readings[0, : kept.stop - kept.start]
            if update is not None:
                self.agents.states[:, which] = paths[:, :, -1]
                self.agents.reading_noise[:, which] = noise[:, :, -1]
                self._modify(number, update, readings, particles.mean_field[:, -1:], which, kept, rngs[1])
        scatter.write(self.moments.scatter[span], count)
        if update is not None:
            mean_belief = self.agents.beliefs.mean(axis=1)
            self.moments.jump[span.stop - 1] = mean_belief - particles.mean_prediction[:, -1]

    def _modify(
        self,
        number: int,
        update: Update,
        readings: Array,
        truth: Array,
        which: slice,
        kept: slice,
        rng: np.random.Generator,
    ) -> None:
        replications, count, n = self.agents.states.shape
        beliefs = self.agents.beliefs[:, which].reshape(-1, n)
        *values, flagged = update.correct(readings.reshape(len(beliefs), *readings.shape[2:]), beliefs, rng)
        estimate, lower, upper = (value.reshape(replications, -1, n) for value in values)
        self.agents.beliefs[:, which] = estimate
        inside = ((lower <= truth) & (truth <= upper)).sum(axis=1)
        self.covered[:, number] += np.nan if np.isnan(lower[0, 0, 0]) else inside / count
        self.width[:, number] += (upper - lower).sum(axis=1) / count
        self.flagged[:, number] += flagged.reshape(replications, -1).sum(axis=1) / count
        self.trace.lower[kept, number] = lower[0, : kept.stop - kept.start]
        self.trace.upper[kept, number] = upper[0, : kept.stop - kept.start]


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

    motion, parts = sampled.motion, segments_of(attempts, len(sampled.times) - 1)
    states, beliefs = population.draw(motion.dimension, replications, generator(0))
    agents = Snapshot(states, beliefs, generator(3).standard_normal((*states.shape[:2], motion.noises)))
    loop, estimating = _Loop(motion, agents, len(parts) - 1, keep), generator(1)
    for number, (first, last, update) in enumerate(parts):
        noise = cast(np.random.Generator, _Streams([generator(2, step) for step in range(first, last)]))
        particles = release(sampled.rest(first) if update is None else update.motion, agents, noise)
        loop.advance(number, slice(first, last + 1), particles, update, [noise, estimating])

    moments, firsts = loop.moments, [first for first, _, _ in parts]
    outcomes = Outcomes(
        regret=np.add.reduceat(regret_by_step(sampled, moments, population.agents), firsts).T,
        cost=np.add.reduceat(cost_by_step(sampled, moments, population.agents), firsts).T,
        squared_error=moments.squared_error.T,
        mean_error=moments.mean_error.swapaxes(0, 1),
        mean_field=(moments.prediction - moments.mean_error).swapaxes(0, 1),
        covered=loop.covered,
        width=loop.width,
        flagged=loop.flagged,
    )
    return outcomes, loop.trace
