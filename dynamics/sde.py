"""Linear stochastic differential equations with an unknown vector in the drift."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import (
    Array,
    as_floats,
    as_grids,
    as_matrix,
    as_positive,
    as_vector,
    leading_size,
    without_rounding,
)
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_limit
from ietdmfc.dynamics.integrators.collocation import varying_steps
from ietdmfc.dynamics.integrators.steps import constant_steps
from ietdmfc.dynamics.state_space import numbered
from ietdmfc.dynamics.transitions import GaussianTransitions, join_steps

Coefficient = ArrayLike | Callable[[float], ArrayLike]

# A function of time is sampled on at least this many pieces of each grid and of each step, so as not to step
# over a pulse. Five pieces find an hour's pulse between daily observations.
LEAST_PIECES, PIECES_A_STEP = 64, 5


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearSDE:
    """dx = (A x + b + K θ) dt + D dW, with θ unknown.

    Each coefficient is an array or a piecewise smooth function of time. A number stands for that multiple of
    I, or for a constant vector.

    Parameters
    ----------
    A : (state, state)
    K : (state, parameter)
    D : (state, any)
    b : (state,), default 0
    T : float, optional
        The horizon, needed only to simulate. Observations may be at any times.
    parameters : sequence of str, optional
        Names for the entries of θ.
    theta : (parameter,), optional
        The true value, for simulation and studies.
    """

    A: Coefficient
    K: Coefficient
    D: Coefficient
    b: Coefficient = 0.0
    T: float | None = None
    parameters: Sequence[str] | None = None
    theta: ArrayLike | None = None

    def __post_init__(self) -> None:
        if self.T is not None:
            object.__setattr__(self, "T", as_positive("T", self.T))
        if not self.varies:
            for name, value in zip("AKDb", self.at(np.zeros(1)), strict=True):
                object.__setattr__(self, name, value[0])
            self._names(np.asarray(self.K).shape[1])

    @property
    def varies(self) -> bool:
        """Whether any coefficient is a function of time."""
        return any(callable(getattr(self, name)) for name in "AKDb")

    def at(self, times: Array) -> tuple[Array, Array, Array, Array]:
        """A, K, D and b at ``times``, each with the shape of ``times`` in front."""
        values: dict[str, Any] = {name: getattr(self, name) for name in "AKDb"}
        first = {
            name: value(float(times.flat[0])) if callable(value) else value for name, value in values.items()
        }
        n = leading_size(first.items())
        check_limit("state dimensions", n)

        def check(name: str, value: Any, label: str) -> Array:
            return (
                as_vector(label, value, n)
                if name == "b"
                else as_matrix(label, value, n, n if name == "A" else None)
            )

        def evaluate(name: str) -> Array:
            one = check(name, first[name], name)
            if not callable(values[name]):
                return np.broadcast_to(one, times.shape + one.shape)
            many = _sample(name, values[name], times.ravel().tolist())
            if many.ndim == 1:
                many = np.multiply.outer(many, check(name, 1.0, name))
            return many.reshape(times.shape + one.shape)

        return evaluate("A"), evaluate("K"), evaluate("D"), evaluate("b")

    def _names(self, count: int) -> tuple[str, ...]:
        check_limit("parameters", count)
        if self.theta is not None:
            as_vector("theta", self.theta, count)
        if self.parameters is None:
            return numbered("theta", count)
        names = tuple(map(str, self.parameters)) if np.ndim(self.parameters) == 1 else ()
        if len(names) != count or len(set(names)) != count:
            raise InputError(
                f"parameters must list {count} different names, one for each column of K; "
                f"got {self.parameters!r}."
            )
        return names

    def transitions(self, times: ArrayLike) -> GaussianTransitions:
        """The exact law of a path observed at increasing ``times``."""
        return self.transitions_for([times])[0]

    def transitions_for(self, grids: Sequence[ArrayLike]) -> list[GaussianTransitions]:
        """`transitions` for agents that each have their own times, integrated together."""
        checked = as_grids(grids)
        starts, ends, parts = join_steps(checked)
        drift, loading, noise, constant = (value[0] for value in self.at(checked[0][:1]))
        n, count = loading.shape
        names = self._names(count)
        check_limit("numbers in one array", len(starts) * n * (n + count))

        def coefficients(times: Array) -> tuple[Array, Array, Array]:
            drift, loading, noise, constant = self.at(times)
            return drift, np.concatenate([loading, constant[..., None]], axis=-1), noise

        if self.varies and len(starts):
            windows = np.repeat([grid[-1] - grid[0] for grid in checked], [len(grid) - 1 for grid in checked])
            # The margin keeps rounding from leaving a sliver for one more piece.
            longest = np.minimum(windows / LEAST_PIECES, (ends - starts) / PIECES_A_STEP) * (1 + 1e-9)
            maps = varying_steps(coefficients, n, starts, ends, longest)
        else:
            maps = constant_steps(drift, np.column_stack([loading, constant]), noise, starts, ends)
        design = without_rounding(maps.forced, maps.magnitude)[..., :-1]
        return [
            GaussianTransitions(
                times=grid,
                flow=maps.flow[part],
                offset=maps.forced[part, :, -1],
                belief_gain=np.empty((len(grid) - 1, n, 0)),
                design=design[part],
                cov=maps.cov[part],
                parameters=names,
            )
            for grid, part in zip(checked, parts, strict=True)
        ]


def _sample(name: str, function: Callable[[float], ArrayLike], times: list[float]) -> Array:
    # Each array is copied, because a function may fill and return the same one every time.
    values = [
        value if isinstance(value, float) else as_floats(name, value).copy() for value in map(function, times)
    ]
    shapes = [getattr(value, "shape", ()) for value in values]
    for time, shape in zip(times, shapes, strict=True):
        if shape != shapes[0]:
            raise InputError(f"{name}({time:.12g}) has shape {shape}, not {shapes[0]}. Keep one shape.")
    many = np.array(values)
    if not np.isfinite(many).all():
        time = times[np.argwhere(~np.isfinite(many))[0, 0]]
        raise InputError(
            f"{name}({time:.12g}) is not finite. It must be finite between the observation times."
        )
    return many
