"""Exact simulation of N agents coupled through their empirical mean field, at O(N) a step.

The mean field z follows M₁ with the noise D dW̄, and each deviation x − z follows M_x with the noise
D (dW − dW̄). The two noises are independent, so each is drawn exactly on its own.
"""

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
from ietdmfc.dynamics.game.segment import Segment
from ietdmfc.dynamics.integrators.steps import transform, unroll

# Agents are simulated in blocks of about this many numbers, which stay in the processor's cache.
BLOCK = 200_000
LEAST_WIDTH = 512


class Moments(NamedTuple):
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
    state_mean, error_mean : (state,), default 0
    state_cov, error_cov : (state, state), default 0
    """

    agents: int
    state_mean: Array | float = 0.0
    state_cov: Array | float = 0.0
    error_mean: Array | float = 0.0
    error_cov: Array | float = 0.0

    def __post_init__(self) -> None:
        check_count("agents", self.agents)

    def moments(self, dimension: int) -> Moments:
        """The parameters, for a state with ``dimension`` coordinates."""
        return Moments(
            as_vector("state_mean", self.state_mean, dimension),
            as_covariance("state_cov", self.state_cov, dimension),
            as_vector("error_mean", self.error_mean, dimension),
            as_covariance("error_cov", self.error_cov, dimension),
        )

    def draw(self, dimension: int, replications: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Initial states and beliefs, each of shape (replication, agent, state)."""
        shape = (replications, self.agents, dimension)
        check_limit("numbers in one array", replications * self.agents * dimension)
        state_mean, state_cov, error_mean, error_cov = self.moments(dimension)
        states = state_mean + rng.standard_normal(shape) @ square_root(state_cov).T
        errors = error_mean + rng.standard_normal(shape) @ square_root(error_cov).T
        return states, states.mean(axis=1, keepdims=True) + errors


@dataclass(frozen=True, eq=False)
class Particles:
    """Independent populations on one segment, whose agents' paths are drawn a block at a time.

    Attributes
    ----------
    states, beliefs : (replication, agent, state)
        At the first time.
    mean_field, mean_prediction : (replication, time, state)
    """

    segment: Segment
    states: Array
    beliefs: Array
    mean_field: Array
    mean_prediction: Array

    def blocks(self, rng: np.random.Generator) -> Iterator[tuple[slice, Array, Array]]:
        """Yield which agents, their x − z (time, state, replication, agent) and their first w − w̄.

        A caller may overwrite the states and beliefs of a block once it has received it.
        """
        segment = self.segment
        replications, agents, n = self.states.shape
        steps = len(segment.cov)
        width = max(BLOCK // ((steps + 1) * n * replications), LEAST_WIDTH)
        firsts = np.arange(0, agents, width)
        sizes = np.diff(firsts, append=agents)
        push = segment.belief_flow - segment.own_flow + segment.spread_effect
        gain = push @ segment.mean_field.belief_gain[:-1]
        # The noises of all agents must sum to zero. A block's mean is independent of the rest of its noise,
        # so it can be drawn given what the blocks before it have left, and no block needs a later one.
        owed = np.zeros((steps, n, replications, 1))
        for first, size in zip(firsts, sizes, strict=True):
            which, left = slice(first, first + size), agents - first
            shocks = rng.standard_normal((steps, n, replications, size))
            mean = shocks.mean(axis=-1, keepdims=True)
            wanted = owed / left + mean * np.sqrt(1 - size / left)
            owed -= size * wanted
            shocks += wanted - mean

            spread = (self.beliefs[:, which] - self.mean_prediction[:, :1]).transpose(2, 0, 1).reshape(n, -1)
            shocks = shocks.reshape(steps, n, replications * size)
            deviations = np.empty((steps + 1, n, replications * size))
            deviations[0] = (self.states[:, which] - self.mean_field[:, :1]).transpose(2, 0, 1).reshape(n, -1)
            transform(segment.noise_roots[0], shocks, deviations[1:])
            deviations[1:] += transform(gain, spread, shocks)
            unroll(segment.own_flow, deviations)
            yield which, deviations.reshape(steps + 1, n, replications, size), spread

    def paths(self, deviations: Array) -> Array:
        """Turn a block's deviations, in place, into paths of shape (replication, agent, time, state)."""
        deviations += self.mean_field.transpose(1, 2, 0)[..., None]
        return deviations.transpose(2, 3, 0, 1)


def release(segment: Segment, states: Array, beliefs: Array, rng: np.random.Generator) -> Particles:
    """Draw the mean fields of populations that start from ``states`` and ``beliefs``."""
    replications, agents, n = states.shape
    mean_belief = beliefs.mean(axis=1)
    errors = np.empty((len(segment.times), n, replications))
    errors[0] = (mean_belief - states.mean(axis=1)).T
    errors[1:] = segment.noise_roots[1] @ rng.standard_normal(errors[1:].shape) / np.sqrt(agents)
    prediction = segment.predict(mean_belief)
    mean_field = prediction - unroll(segment.mean_flow, errors).transpose(2, 0, 1)
    return Particles(segment, states, beliefs, mean_field, prediction)


def simulate_population(segment: Segment, states: Array, beliefs: Array, rng: np.random.Generator) -> Array:
    """Every agent's path, (replication, agent, time, state), from arrays (replication, agent, state)."""
    check_limit("numbers in one array", states.size * len(segment.times))
    particles = release(segment, states, beliefs, rng)
    return np.concatenate([particles.paths(block) for _, block, _ in particles.blocks(rng)], axis=1)
