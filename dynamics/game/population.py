"""Exact simulation of N agents coupled through their empirical mean field, at O(N) a step.

The mean field and the agents' deviations from it have independent noises, D dW̄ and D (dW − dW̄). So each is
drawn exactly on its own, by the maps of `Motion`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import (
    Array,
    as_covariance,
    as_vector,
    square_root,
)
from ietdmfc.base.limits import check_count, check_limit
from ietdmfc.dynamics.game.motion import Motion
from ietdmfc.dynamics.integrators.steps import transform, unroll

# Agents are simulated in blocks of about this many numbers, which stay in the processor's cache.
BLOCK = 200_000
LEAST_WIDTH = 512


class PopulationMoments(NamedTuple):
    """A population's parameters as checked arrays."""

    state_mean: Array
    state_cov: Array
    error_mean: Array
    error_cov: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Population:
    """Agents with Gaussian initial states and Gaussian private errors.

    An agent's belief is the empirical mean of the initial states plus its private error (A2). A number stands
    for a constant vector or for that multiple of I.

    Parameters
    ----------
    agents : int
        N, the number of agents.
    state_mean, state_cov : (state,) and (state, state), default 0
        The law of an agent's first state.
    error_mean, error_cov : (state,) and (state, state), default 0
        The law of an agent's private error.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> population = mf.Population(agents=100, error_mean=10, error_cov=2)
    >>> population.moments(2).error_cov.tolist()
    [[2.0, 0.0], [0.0, 2.0]]
    """

    agents: int
    state_mean: Array | float = 0.0
    state_cov: Array | float = 0.0
    error_mean: Array | float = 0.0
    error_cov: Array | float = 0.0

    def __post_init__(self) -> None:
        check_count("agents", self.agents)

    def moments(self, dimension: int) -> PopulationMoments:
        """The parameters as checked arrays.

        Parameters
        ----------
        dimension : int
            The number of coordinates of the state.

        Returns
        -------
        state_mean, state_cov, error_mean, error_cov
        """
        return PopulationMoments(
            as_vector("state_mean", self.state_mean, dimension),
            as_covariance("state_cov", self.state_cov, dimension),
            as_vector("error_mean", self.error_mean, dimension),
            as_covariance("error_cov", self.error_cov, dimension),
        )

    def draw(self, dimension: int, replications: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw independent populations.

        Parameters
        ----------
        dimension, replications : int
        rng : Generator

        Returns
        -------
        states, beliefs : (replication, agent, state)
        """
        shape = (replications, self.agents, dimension)
        check_limit("numbers in one array", replications * self.agents * dimension)
        state_mean, state_cov, error_mean, error_cov = self.moments(dimension)
        states = state_mean + rng.standard_normal(shape) @ square_root(state_cov).T
        errors = error_mean + rng.standard_normal(shape) @ square_root(error_cov).T
        return states, states.mean(axis=1, keepdims=True) + errors


class Snapshot(NamedTuple):
    """Populations at one time. Each array has the axes (replication, agent, coordinate).

    ``reading_noise`` is the standard noise of the reading at that time.
    """

    states: Array
    beliefs: Array
    reading_noise: Array


class Deviations(NamedTuple):
    """Some agents' deviations from their population's means, in the notation of `Motion`.

    Attributes
    ----------
    which : slice
        The agents.
    states, reading_noise : (time, coordinate, replication, agent)
        y and ε.
    beliefs : (state, replication, agent)
        δ at the first time.
    """

    which: slice
    states: Array
    reading_noise: Array
    beliefs: Array


def _columns(values: Array, means: Array) -> Array:
    """Deviations of ``values`` (replication, agent, k) from ``means``, as (k, replication × agent)."""
    replications, agents, count = values.shape
    return np.asarray(values - means[:, None]).transpose(2, 0, 1).reshape(count, replications * agents)


@dataclass(frozen=True, eq=False)
class Particles:
    """Independent populations on one segment, whose agents' paths are drawn a block at a time.

    Attributes
    ----------
    agents : Snapshot
        At the first time.
    mean_field, mean_prediction, mean_reading_noise : (replication, time, coordinate)
    mean_noise : (replication, step, state)
        What the noise of each step adds to the mean error.
    """

    motion: Motion
    agents: Snapshot
    mean_field: Array
    mean_prediction: Array
    mean_reading_noise: Array
    mean_noise: Array

    def blocks(self, rng: np.random.Generator) -> Iterator[Deviations]:
        """Draw the agents' deviations. A caller may overwrite those ``agents`` that it has received."""
        motion, (states, beliefs, first_noise) = self.motion, self.agents
        replications, agents, n = states.shape
        steps, k = len(motion.times) - 1, motion.noises
        width = max(BLOCK // ((steps + 1) * (n + k) * replications), LEAST_WIDTH)
        firsts = np.arange(0, agents, width)
        sizes = np.diff(firsts, append=agents)
        gain = motion.spread_gain @ motion.segment.mean_field.belief_gain[:-1]
        # The noises of all agents must sum to zero. A block's mean is independent of the rest of its noise,
        # so it can be drawn given what the blocks before it have left, and no block needs a later one.
        owed = np.zeros((steps, n + k, replications, 1))
        for first, size in zip(firsts, sizes, strict=True):
            which, left = slice(first, first + size), agents - first
            shocks = rng.standard_normal((steps, n + k, replications, size))
            mean = shocks.mean(axis=-1, keepdims=True)
            wanted = owed / left + mean * np.sqrt(1 - size / left)
            owed -= size * wanted
            shocks += wanted - mean
            shocks = shocks.reshape(steps, n + k, replications * size)

            noise = _columns(first_noise[:, which], self.mean_reading_noise[:, 0])
            noise = np.concatenate([noise[None], shocks[:, n:]])
            spread = _columns(beliefs[:, which], self.mean_prediction[:, 0])
            paths = np.empty((steps + 1, n, replications * size))
            paths[0] = _columns(states[:, which], self.mean_field[:, 0])
            transform(motion.own_root, shocks[:, :n], paths[1:])
            spent = shocks[:, :n]
            paths[1:] += transform(gain, spread, spent)
            if k and motion.held is not None:
                paths[1:] += transform(motion.own.kick, noise[:-1], spent)
            unroll(motion.own.flow, paths)
            parts = (part.reshape(*part.shape[:-1], replications, size) for part in (paths, noise, spread))
            yield Deviations(which, *parts)

    def complete(self, block: Deviations) -> tuple[Array, Array, Array]:
        """Add the means to a block, in place.

        Returns its states, its readings and their standard noise, each (replication, agent, time, ...).
        """
        states, noise = block.states, block.reading_noise
        states += self.mean_field.transpose(1, 2, 0)[..., None]
        noise += self.mean_reading_noise.transpose(1, 2, 0)[..., None]
        readings = states
        if self.motion.sensor is not None:
            H, offset, loading = self.motion.sensor
            readings = transform(H, states.reshape(*states.shape[:2], -1))
            if offset.any():
                readings += offset[..., None]
            if noise.size:
                readings += transform(loading, noise.reshape(*noise.shape[:2], -1))
            readings = readings.reshape(*offset.shape, *states.shape[2:])
        axes = (2, 3, 0, 1)
        return states.transpose(axes), readings.transpose(axes), noise.transpose(axes)


def release(motion: Motion, agents: Snapshot, rng: np.random.Generator) -> Particles:
    """Draw the mean fields of populations that start as ``agents``."""
    replications, count, n = agents.states.shape
    mean_state, mean_belief, first_noise = (part.mean(axis=1) for part in agents)
    shocks = rng.standard_normal((len(motion.times) - 1, n + motion.noises, replications))
    step_noise = motion.mean_root @ shocks[:, :n] / np.sqrt(count)
    reading_noise = np.concatenate([first_noise.T[None], shocks[:, n:] / np.sqrt(count)])
    prediction = motion.segment.predict(mean_belief)
    errors = np.concatenate([(mean_belief - mean_state).T[None], step_noise])
    if motion.held is not None:
        errors[1:] += motion.lag[..., :n] @ prediction[:, :-1].transpose(1, 2, 0) + motion.lag[..., n:]
        errors[1:] += motion.mean.kick @ reading_noise[:-1]
    mean_field = prediction - unroll(motion.mean.flow, errors).transpose(2, 0, 1)
    return Particles(
        motion,
        agents,
        mean_field,
        prediction,
        reading_noise.transpose(2, 0, 1),
        step_noise.transpose(2, 0, 1),
    )


def draw_readings(
    motion: Motion, states: Array, beliefs: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Simulate populations from ``states`` and ``beliefs`` (replication, agent, state).

    Returns the readings (replication, agent, time, reading) and the mean field (replication, time, state).
    """
    check_limit("numbers in one array", states.size * len(motion.times))
    reading_noise = rng.standard_normal((*states.shape[:2], motion.noises))
    particles = release(motion, Snapshot(states, beliefs, reading_noise), rng)
    readings = [particles.complete(block)[1] for block in particles.blocks(rng)]
    return np.concatenate(readings, axis=1), particles.mean_field
