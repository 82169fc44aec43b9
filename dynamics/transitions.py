"""Gaussian transition linear models: all that estimation knows of a game or an SDE."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, Seed, as_generator, as_number, as_rows, same_time, square_root
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_count, check_limit
from ietdmfc.dynamics.integrators.steps import check_overflow, transform, unroll
from ietdmfc.dynamics.state_space import Common, StateSpace


@dataclass(frozen=True, eq=False)
class GaussianTransitions(StateSpace):
    """The law of a path at given times (Theorem 3.1), for unknown θ and a known belief w:

        x[j+1] | x[j] ~ N(flow[j] x[j] + offset[j] + belief_gain[j] w + design[j] θ, cov[j])

    Get one from the ``transitions`` method of a `Game`, a `LinearSDE` or a `Scenario`.
    Behind a sensor, a path holds the readings of x.

    Attributes
    ----------
    times : (time,)
    flow, cov : (step, state, state)
    offset : (step, state)
    belief_gain : (step, state, belief)
        The last axis is empty for an SDE.
    design : (step, state, parameter)
    parameters : tuple of str
        The names of the entries of θ.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> model = mf.LinearSDE(A=0, K=1, D=2).transitions([0, 1, 3])
    >>> model.cov.ravel().tolist()
    [4.0, 8.0]
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        # Factorisations are cached against the model, so it must not change under them.
        for array in (self.flow, self.offset, self.belief_gain, self.design, self.cov):
            check_overflow(array, self.times[:-1], self.times[1:])
            array.flags.writeable = False

    @cached_property
    def noise_root(self) -> Array:
        """Square roots of the step covariances."""
        return square_root(self.cov)

    def index_of(self, time: float | None) -> int:
        """The position of ``time`` among the times, up to rounding. None stands for the last.

        Of several rows at one time it is the last, by which all their readings are in.
        """
        if time is None:
            return len(self.times) - 1
        time = as_number("time", time)
        index = int(np.abs(self.times - time).argmin())
        if not same_time(self.times[index], time, np.ptp(self.times)):
            raise InputError(f"{time} is not an observation time. The nearest is {self.times[index]:.12g}.")
        return int(np.searchsorted(self.times, self.times[index], side="right")) - 1

    def beliefs(self, belief: ArrayLike | None, agents: int) -> Array:
        """``belief`` checked, with shape (agent, belief)."""
        width = self.belief_gain.shape[-1]
        if not width:
            if belief is not None and np.size(belief):
                raise InputError("A belief was given, but an SDE has none. Leave it out.")
            return np.empty((agents, 0))
        if belief is None:
            raise InputError(
                "A game needs each agent's belief about the mean field at its first time. Give belief."
            )
        return _for_each("belief", as_rows("belief", belief, width), agents)

    def pooled(self) -> GaussianTransitions:
        """The same model in the parameters that all agents share."""
        if self.common is None:
            return self
        pooled = self._in_common(self.common.theta, self.common.theta)
        if self in _SOURCES:
            pooled.made_by(partial(_pooled_at, _SOURCES[self], self.common))
        return pooled

    def made_by(self, source: Callable[[Array], GaussianTransitions]) -> Self:
        """Note how `at_times` gets this model at other times that start at the same one. Return the model."""
        _SOURCES[self] = source
        return self

    def at_times(self, times: Array) -> GaussianTransitions:
        """The same model at ``times``, which start at its own first time."""
        if np.array_equal(times, self.times):
            return self
        if self not in _SOURCES:
            raise InputError(
                "These transitions hold their own times only, and not the model that made them. Make them "
                "at all the times that you need, and give NaN where nothing was read."
            )
        return _SOURCES[self](times)

    def simulate(
        self,
        start: ArrayLike | None,
        theta: ArrayLike,
        *,
        belief: ArrayLike | None = None,
        agents: int | None = None,
        seed: Seed = None,
    ) -> Array:
        """Draw independent paths exactly. Behind a sensor, these are the readings.

        Parameters
        ----------
        start : (state,) or (agent, state), or None
            The first state. None draws it from the initial law, which must be stationary or given.
        theta : (parameter,) or (agent, parameter)
        belief : (state,) or (agent, state), for a game
        agents : int, optional
            The number of paths, if the other arguments do not give it.
        seed : int or Generator, optional

        Returns
        -------
        (agent, time, state), or (time, state) for one path when ``agents`` is not given.
        """
        starts = None if start is None else as_rows("start", start, len(self.states))
        thetas = as_rows("theta", theta, len(self.parameters))
        width = self.belief_gain.shape[-1]
        believers = len(as_rows("belief", belief, width)) if width and belief is not None else 1
        given = max(1 if starts is None else len(starts), len(thetas), believers)
        count = given if agents is None else check_count("agents", agents)
        check_limit("numbers in one array", count * self.offset.size)
        beliefs = self.beliefs(belief, count)
        starts = None if starts is None else _for_each("start", starts, count)
        _, paths = self.draw(starts, _for_each("theta", thetas, count), beliefs, as_generator(seed))
        return paths[0] if agents is None and count == 1 else paths

    def draw(
        self, starts: Array | None, thetas: Array, beliefs: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The whole states (agent, time, state) and their readings, from checked rows for each agent."""
        shocks = rng.standard_normal((*self.offset.shape, len(thetas)))
        states = self.drive(self.draw_starts(starts, thetas, beliefs, rng), thetas, beliefs, shocks)
        return states, self.read(states, rng)

    def draw_starts(
        self, starts: Array | None, thetas: Array, beliefs: Array, rng: np.random.Generator
    ) -> Array:
        """The whole first states (agent, state). ``starts`` fixes the model's own coordinates."""
        mean, cov, diffuse = self.full_start()
        if starts is None and diffuse.size:
            raise InputError(
                "A diffuse start cannot be drawn. Give start, or a stationary or given initial law."
            )
        first = mean.offset + beliefs @ mean.belief_gain.T + thetas @ mean.design.T
        if cov.any():
            first += rng.standard_normal(first.shape) @ square_root(cov).T
        if starts is not None:
            first[:, : len(self.states)] = starts
        return np.asarray(first)

    def drive(self, starts: Array, thetas: Array, beliefs: Array, shocks: Array) -> Array:
        """The whole states (agent, time, state) that standardised ``shocks`` (step, state, agent) produce.

        Coordinates that ``starts`` (agent, state) leaves out start at zero.
        """
        steps, size, agents = shocks.shape
        paths = np.zeros((steps + 1, size, agents))
        paths[0, : starts.shape[1]] = starts.T
        inputs = np.concatenate([np.ones((1, agents)), beliefs.T, thetas.T])
        gains = self.push.columns().reshape(steps * size, len(inputs))
        np.matmul(gains, inputs, out=paths[1:].reshape(-1, agents))
        paths[1:] += transform(self.noise_root, shocks)
        with np.errstate(over="ignore", invalid="ignore"):
            unroll(self.flow, paths)
        check_overflow(paths[-1:], self.times[:1], self.times[-1:])
        return paths.transpose(2, 0, 1)

    def read(self, states: Array, rng: np.random.Generator, scale: Array | float = 1.0) -> Array:
        """Draw the readings (agent, time, reading) of whole ``states``, with each agent's noise ``scale``."""
        if self.readout is None:
            return states[..., : self.dimension]
        H, offset, noise = self.readout
        readings = transform(H, states.transpose(1, 2, 0)) + offset[..., None]
        if noise.any():
            shocks = rng.standard_normal((len(noise), noise.shape[-1], len(states)))
            readings += scale * transform(noise, shocks)
        return readings.transpose(2, 0, 1)


# Kept apart, so that a model stays plain arrays, which pickle and copy without a user's functions.
_SOURCES: WeakKeyDictionary[GaussianTransitions, Callable[[Array], GaussianTransitions]] = WeakKeyDictionary()


def _pooled_at(
    source: Callable[[Array], GaussianTransitions], common: Common, times: Array
) -> GaussianTransitions:
    return replace(source(times), common=common).pooled()


def _for_each(name: str, rows: Array, agents: int) -> Array:
    if len(rows) not in (1, agents):
        raise InputError(
            f"{name} is given for {len(rows)} agents, but there are {agents}. Give one each, or one."
        )
    return np.broadcast_to(rows, (agents, rows.shape[1]))
