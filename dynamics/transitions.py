"""Gaussian transition linear models: all that estimation knows of a game or an SDE."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, Seed, as_generator, as_number, as_rows, same_time, square_root
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_count, check_limit
from ietdmfc.dynamics.integrators.steps import check_overflow, transform, unroll


class Affine(NamedTuple):
    """The function ``offset + belief_gain @ belief + design @ θ``, with any leading axes."""

    offset: Array
    belief_gain: Array
    design: Array


class Common(NamedTuple):
    """An agent's θ in terms of its belief and of ``parameters`` that all agents share, dated ``origin``."""

    parameters: tuple[str, ...]
    origin: float
    theta: Affine


@dataclass(frozen=True, eq=False)
class GaussianTransitions:
    """The law of a path at given times (Theorem 3.1), for unknown θ and a known belief w:

        x[j+1] | x[j] ~ N(flow[j] x[j] + offset[j] + belief_gain[j] w + design[j] θ, cov[j])

    Get one from the ``transitions`` method of a `Game`, a `LinearSDE` or a `Scenario`.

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
    """

    times: Array = field(repr=False)
    flow: Array = field(repr=False)
    offset: Array = field(repr=False)
    belief_gain: Array = field(repr=False)
    design: Array = field(repr=False)
    cov: Array = field(repr=False)
    parameters: tuple[str, ...]
    # The last `hidden` coordinates of the state are never observed, and are zero at the first time.
    hidden: int = field(default=0, repr=False)
    # A game's actual mean field at each time (44), to which the hidden coordinates add.
    mean_field: Affine | None = field(default=None, repr=False)
    common: Common | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        # Factorisations are cached against the model, so it must not change under them.
        for array in (self.flow, self.offset, self.belief_gain, self.design, self.cov):
            check_overflow(array, self.times[:-1], self.times[1:])
            array.flags.writeable = False

    @property
    def dimension(self) -> int:
        """The number of observed coordinates of the state."""
        return int(self.flow.shape[-1] - self.hidden)

    @cached_property
    def noise_root(self) -> Array:
        """Square roots of the step covariances."""
        return square_root(self.cov)

    def index_of(self, time: float | None) -> int:
        """The position of ``time`` among the times, up to rounding. None stands for the last."""
        if time is None:
            return len(self.times) - 1
        time = as_number("time", time)
        index = int(np.abs(self.times - time).argmin())
        if not same_time(self.times[index], time, np.ptp(self.times)):
            raise InputError(f"{time} is not an observation time. The nearest is {self.times[index]:.12g}.")
        return index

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

    def pooled(self) -> "GaussianTransitions":
        """The same model in the parameters that all agents share."""
        if self.common is None:
            return self
        theta = self.common.theta

        def substitute(old: Affine) -> Affine:
            return Affine(
                old.offset + old.design @ theta.offset,
                old.belief_gain + old.design @ theta.belief_gain,
                old.design @ theta.design,
            )

        offset, belief_gain, design = substitute(Affine(self.offset, self.belief_gain, self.design))
        return replace(
            self,
            offset=offset,
            belief_gain=belief_gain,
            design=design,
            parameters=self.common.parameters,
            mean_field=self.mean_field and substitute(self.mean_field),
            common=None,
        )

    def simulate(
        self,
        start: ArrayLike,
        theta: ArrayLike,
        *,
        belief: ArrayLike | None = None,
        agents: int | None = None,
        seed: Seed = None,
    ) -> Array:
        """Draw independent paths exactly.

        Parameters
        ----------
        start : (state,) or (agent, state)
        theta : (parameter,) or (agent, parameter)
        belief : (state,) or (agent, state), for a game
        agents : int, optional
            The number of paths, if the other arguments do not give it.

        Returns
        -------
        (agent, time, state), or (time, state) for one path when ``agents`` is not given.
        """
        starts = as_rows("start", start, self.dimension)
        thetas = as_rows("theta", theta, len(self.parameters))
        width = self.belief_gain.shape[-1]
        believers = len(as_rows("belief", belief, width)) if width and belief is not None else 1
        count = max(len(starts), len(thetas), believers) if agents is None else check_count("agents", agents)
        check_limit("numbers in one array", count * self.offset.size)
        beliefs = self.beliefs(belief, count)
        starts, thetas = _for_each("start", starts, count), _for_each("theta", thetas, count)
        paths = self.drive(
            starts, thetas, beliefs, as_generator(seed).standard_normal((*self.offset.shape, count))
        )
        return paths[0] if agents is None and count == 1 else paths

    def drive(self, starts: Array, thetas: Array, beliefs: Array, shocks: Array) -> Array:
        """The paths (agent, time, state) that standardised ``shocks`` (step, state, agent) produce."""
        steps, size, agents = shocks.shape
        paths = np.zeros((steps + 1, size, agents))
        paths[0, : self.dimension] = starts.T
        gains = np.concatenate([self.offset[..., None], self.belief_gain, self.design], axis=-1)
        inputs = np.concatenate([np.ones((1, agents)), beliefs.T, thetas.T])
        np.matmul(gains.reshape(steps * size, len(inputs)), inputs, out=paths[1:].reshape(-1, agents))
        paths[1:] += transform(self.noise_root, shocks)
        with np.errstate(over="ignore", invalid="ignore"):
            unroll(self.flow, paths)
        check_overflow(paths[-1:], self.times[:1], self.times[-1:])
        return paths[:, : self.dimension].transpose(2, 0, 1)


def _for_each(name: str, rows: Array, agents: int) -> Array:
    if len(rows) not in (1, agents):
        raise InputError(
            f"{name} is given for {len(rows)} agents, but there are {agents}. Give one each, or one."
        )
    return np.broadcast_to(rows, (agents, rows.shape[1]))


def numbered(name: str, count: int) -> tuple[str, ...]:
    """``name`` alone, or ``name1`` … ``name<count>``."""
    return (name,) if count == 1 else tuple(f"{name}{k + 1}" for k in range(count))


def join_steps(grids: list[Array]) -> tuple[Array, Array, list[slice]]:
    """The starts and ends of the steps of several grids in one list, and where each grid's lie in it."""
    edges = np.cumsum([0] + [len(grid) - 1 for grid in grids])
    starts, ends = np.concatenate([grid[:-1] for grid in grids]), np.concatenate([grid[1:] for grid in grids])
    return starts, ends, [slice(edges[k], edges[k + 1]) for k in range(len(grids))]
