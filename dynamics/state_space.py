"""The linear Gaussian state-space form that every model takes once its times are chosen."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from ietdmfc.base.arrays import Array, read_only


class Affine(NamedTuple):
    """The function ``offset + belief_gain @ belief + design @ θ``, with any leading axes."""

    offset: Array
    belief_gain: Array
    design: Array

    def of(self, theta: Affine) -> Affine:
        """This function of new parameters, of which ``theta`` gives the old ones."""
        return Affine(
            self.offset + (self.design @ theta.offset[..., None])[..., 0],
            self.belief_gain + self.design @ theta.belief_gain,
            self.design @ theta.design,
        )

    def columns(self) -> Array:
        """The three parts side by side, as a matrix that acts on (1, belief, θ)."""
        return np.concatenate([self.offset[..., None], self.belief_gain, self.design], axis=-1)


class Common(NamedTuple):
    """An agent's θ in terms of its belief and of ``parameters`` that all agents share, dated ``origin``."""

    parameters: tuple[str, ...]
    origin: float
    theta: Affine


class Readout(NamedTuple):
    """reading[j] = H[j] x[j] + offset[j] + noise[j] ε, with ε standard normal.

    The shapes are (time, reading, state), (time, reading) and (time, reading, any).
    """

    H: Array
    offset: Array
    noise: Array


class Start(NamedTuple):
    """x[0] = mean(belief, θ) + N(0, cov) + diffuse δ, where nothing at all is known of δ.

    ``cov`` has the shape (state, state), and ``diffuse`` the shape (state, any).
    """

    mean: Affine
    cov: Array
    diffuse: Array


class Coupling(NamedTuple):
    """How the noises of the ``agents`` of one finite population are tied together.

    Each covariance is half that of the difference between two agents' noises.
    It is therefore zero in the coordinates that all agents share.

    Attributes
    ----------
    private_cov : (step, state, state)
    private_start_cov : (state, state), optional
        By default the whole covariance of the start, as for agents that start independently.
    """

    agents: int
    private_cov: Array
    private_start_cov: Array | None = None


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The arrays of one path's law, or of many paths' end to end. `GaussianTransitions` describes them."""

    times: Array = field(repr=False)
    flow: Array = field(repr=False)
    offset: Array = field(repr=False)
    belief_gain: Array = field(repr=False)
    design: Array = field(repr=False)
    cov: Array = field(repr=False)
    parameters: tuple[str, ...]
    _: KW_ONLY
    # None reads the model's own coordinates without error.
    readout: Readout | None = field(default=None, repr=False)
    # None leaves the model's own coordinates diffuse, and starts any others at zero.
    start: Start | None = field(default=None, repr=False)
    # The names of the model's own coordinates, which come first. By default all coordinates are its own.
    states: tuple[str, ...] = field(default=(), repr=False)
    # A game's actual mean field (44) is mean_field[j] + mean_field_loading x[j].
    mean_field: Affine | None = field(default=None, repr=False)
    mean_field_loading: Array | None = field(default=None, repr=False)
    common: Common | None = field(default=None, repr=False)
    population: Coupling | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not self.states:
            object.__setattr__(self, "states", numbered("x", self.size))

    @property
    def size(self) -> int:
        """The number of coordinates of the whole state."""
        return int(self.flow.shape[-1])

    @property
    def dimension(self) -> int:
        """The number of columns of a path: the sensor's readings, or else the coordinates of the state."""
        return len(self.states) if self.readout is None else int(self.readout.H.shape[-2])

    @property
    def fully_observed(self) -> bool:
        """Whether a reading is the whole state without error, and the likelihood is given the first one."""
        return self.readout is None and self.start is None and len(self.states) == self.size

    @property
    def noise_names(self) -> str:
        """What a factor on the noise multiplies, in words."""
        names = ["D"]
        if self.readout is not None:
            names.append("the sensor's noise")
        if self.start is not None and self.start.cov[..., : len(self.states), :].any():
            names.append("the spread of the start")
        return " and ".join(names) if len(names) < 3 else f"{names[0]}, {names[1]} and {names[2]}"

    @property
    def mean_field_names(self) -> tuple[str, ...]:
        """The names of the coordinates of a game's mean field. An SDE has none."""
        return () if self.mean_field is None else numbered("mean_field", self.mean_field.offset.shape[-1])

    @property
    def push(self) -> Affine:
        """What each step adds to the mean of the state."""
        return Affine(self.offset, self.belief_gain, self.design)

    def full_readout(self) -> Readout:
        """The readout, written out if it is the default."""
        if self.readout is not None:
            return self.readout
        count, own = len(self.times), len(self.states)
        H = np.broadcast_to(np.eye(own, self.size), (count, own, self.size))
        return Readout(H, np.broadcast_to(0.0, (count, own)), np.empty((count, own, 0)))

    def full_start(self) -> Start:
        """The start, written out if it is the default."""
        if self.start is not None:
            return self.start
        return _diffuse_start(self.size, len(self.states), self.belief_gain.shape[-1], len(self.parameters))

    def observed(self, readout: Readout | None = None, start: Start | None = None) -> Self:
        """This model behind a sensor and from an initial law, both stated for its own coordinates."""
        own, further = len(self.states), self.size - len(self.states)
        population = self.population
        if further and readout is not None:
            readout = readout._replace(H=widened(readout.H, further, -1))
        if further and start is not None:
            old = self.full_start()

            def joined(old_cov: Array, own_cov: Array) -> Array:
                rest = old_cov.copy()
                rest[..., :own, :] = rest[..., :, :own] = 0.0
                return rest + widened(own_cov, further, -2, -1)

            if population is not None and population.private_start_cov is not None:
                private = joined(population.private_start_cov, start.cov)
                population = population._replace(private_start_cov=private)
            means = zip(start.mean, old.mean, (-1, -2, -2), strict=True)
            mean = Affine(
                *(widened(new, further, axis) + _without(part, own, axis) for new, part, axis in means)
            )
            start = Start(mean, joined(old.cov, start.cov), widened(start.diffuse, further, -2))
        return replace(
            self, readout=readout or self.readout, start=start or self.start, population=population
        )

    def _in_common(self, at_steps: Affine, at_times: Affine) -> Self:
        """This model in the shared parameters, given ``common.theta`` at each step and at each time."""
        assert self.common is not None
        offset, belief_gain, design = self.push.of(at_steps)
        return replace(
            self,
            offset=offset,
            belief_gain=belief_gain,
            design=design,
            parameters=self.common.parameters,
            start=self.start and self.start._replace(mean=self.start.mean.of(self.common.theta)),
            mean_field=self.mean_field and self.mean_field.of(at_times),
            common=None,
        )


@cache
def _diffuse_start(size: int, own: int, beliefs: int, parameters: int) -> Start:
    mean = Affine(*(read_only(np.zeros(shape)) for shape in (size, (size, beliefs), (size, parameters))))
    return Start(mean, read_only(np.zeros((size, size))), read_only(np.eye(size, own)))


def widened(array: Array, count: int, *axes: int) -> Array:
    """``array`` with ``count`` zeros appended along each of ``axes``, which count from the end."""
    # A search does this at each trial point, and np.pad takes ten times as long.
    whole = np.zeros([array.shape[axis] + (count if axis in axes else 0) for axis in range(-array.ndim, 0)])
    whole[tuple(map(slice, array.shape))] = array
    return whole


def _without(array: Array, count: int, axis: int) -> Array:
    """``array`` with its first ``count`` entries along ``axis`` set to zero."""
    rest = np.array(array)
    np.moveaxis(rest, axis, 0)[:count] = 0.0
    return rest


def numbered(name: str, count: int) -> tuple[str, ...]:
    """``name`` alone, or ``name1`` … ``name<count>``."""
    return (name,) if count == 1 else tuple(f"{name}{k + 1}" for k in range(count))
