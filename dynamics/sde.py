"""Linear stochastic differential equations with an unknown vector in the drift."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, as_matrix, as_positive, as_vector, leading_size
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_limit
from ietdmfc.dynamics.formulas import (
    Formula,
    Shaper,
    Written,
    as_formula,
    full_shape,
    lacks_values,
    names_in,
    stand_in,
    substitute,
    with_numbers,
)
from ietdmfc.dynamics.sde_steps import SDEFormulas, SDESteps, TimeFunction
from ietdmfc.dynamics.stack import Stack
from ietdmfc.dynamics.state_space import numbered
from ietdmfc.dynamics.timeline import as_timeline
from ietdmfc.dynamics.transitions import GaussianTransitions

Coefficient = Written | Callable[[float], ArrayLike]


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearSDE:
    """dx = (A x + b + K θ) dt + D dW, with θ unknown.

    A number stands for that multiple of I, or for a constant vector.
    Any entry may be an expression of ``t`` and, in a `Scenario`, of its inputs and unknowns.
    A coefficient may also be a piecewise smooth Python function of time.

    Parameters
    ----------
    A : (state, state)
    K : (state, parameter), optional
        Without it there is no θ.
    D : (state, any)
        It may be singular.
    b : (state,), default 0
    T : float, optional
        The horizon, needed only to simulate. Observations may be at any times.
    parameters : sequence of str, optional
        Names for the entries of θ.
    theta : (parameter,), optional
        The true value, for simulation and studies.
    states : sequence of str, optional
        Names for the coordinates of the state.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> seasonal = mf.LinearSDE(A=-2, K=2, b="sin(2 * pi * t)", D=0.5, parameters=["level"])
    >>> seasonal.transitions([0, 0.5]).design.round(4).item()
    0.6321
    """

    A: Coefficient
    K: Coefficient | None = None
    D: Coefficient
    b: Coefficient = 0.0
    T: float | None = None
    parameters: Sequence[str] | None = None
    theta: ArrayLike | None = None
    states: Sequence[str] | None = None

    def __post_init__(self) -> None:
        for name in (*SDEFormulas._fields, "T", "theta"):
            object.__setattr__(self, name, substitute(name, getattr(self, name), {}))
        for name in ("T", "theta"):
            if used := names_in(getattr(self, name)):
                raise InputError(
                    f"{name} serves simulation, and cannot depend on {min(used)!r}. Give numbers."
                )
        if self.T is not None:
            object.__setattr__(self, "T", as_positive("T", self.T))
        # The shape of a function is known only once there is a time at which to call it.
        if not self.in_code:
            shapers = self._shapers(self._given())
            for name, value in self._given().items():
                object.__setattr__(self, name, full_shape(name, value, shapers[name]))
            self.labels(self.formulas(0.0))

    def _given(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in SDEFormulas._fields}
        return {name: value for name, value in values.items() if name != "K" or value is not None}

    def _shapers(self, values: dict[str, Any]) -> dict[str, Shaper]:
        named = 1 if self.states is None else max(np.size(self.states), 1)
        n = leading_size(((name, stand_in(value)) for name, value in values.items()), default=named)
        check_limit("state dimensions", n)
        return {
            "A": partial(as_matrix, rows=n, columns=n),
            "K": partial(as_matrix, rows=n),
            "D": partial(as_matrix, rows=n),
            "b": partial(as_vector, size=n),
        }

    @property
    def in_code(self) -> bool:
        """Whether any coefficient is a Python function, which a file cannot hold."""
        return any(map(callable, self._given().values()))

    @property
    def varying(self) -> frozenset[str]:
        """The coefficients that are functions or expressions, not numbers."""
        return frozenset(name for name, value in self._given().items() if callable(value) or names_in(value))

    @property
    def varies(self) -> bool:
        """Whether any coefficient is a function or an expression."""
        return bool(self.varying)

    def with_values(self, values: Mapping[str, float]) -> LinearSDE:
        """This model with numbers in place of the names that ``values`` gives."""
        return with_numbers(self, SDEFormulas._fields, values)

    def formulas(self, time: float) -> SDEFormulas:
        """The coefficients made ready to evaluate. Functions are called at ``time``, for their shapes."""
        return self._formulas_at(time) if self.in_code else self._fixed_formulas

    @cached_property
    def _fixed_formulas(self) -> SDEFormulas:
        return self._formulas_at(0.0)

    def _formulas_at(self, time: float) -> SDEFormulas:
        given = self._given()
        first = {name: value(time) if callable(value) else value for name, value in given.items()}
        shapers = self._shapers(first)
        parts: dict[str, Formula | TimeFunction] = {}
        for name, value in given.items():
            shaper = shapers[name]
            if callable(value):
                shape = shaper(name, first[name]).shape
                parts[name] = TimeFunction(name, shape, value, partial(shaper, name, 1.0))
            else:
                parts[name] = as_formula(name, value, shaper)
        if "K" not in parts:
            parts["K"] = as_formula("K", np.empty((parts["A"].shape[0], 0)))
        return SDEFormulas(**parts)

    def labels(self, formulas: SDEFormulas) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The names of the entries of θ, and of the coordinates of the state."""
        n, count = formulas.K.shape
        check_limit("parameters", count)
        if self.K is None and any(
            np.size(value) for value in (self.theta, self.parameters) if value is not None
        ):
            raise InputError(
                "theta and parameters belong to K θ, and there is no K. Add K, or leave them out."
            )
        if self.theta is not None:
            as_vector("theta", self.theta, count)
        return (
            _names("parameters", self.parameters, numbered("theta", count), "column of K"),
            _names("states", self.states, numbered("x", n), "row of A"),
        )

    def _in_time(self, time: float) -> SDEFormulas:
        """`formulas`, which must need nothing but the time."""
        if others := names_in(*self._given().values()) - {"t"}:
            raise lacks_values(others)
        return self.formulas(time)

    def at(self, times: Array) -> tuple[Array, Array, Array, Array]:
        """The coefficients at some times.

        Parameters
        ----------
        times : array of any shape

        Returns
        -------
        A, K, D, b : arrays
            Each has the shape of ``times`` in front.
        """
        A, K, D, b = self._in_time(float(times.flat[0])).at({"t": times})
        return A, K, D, b

    def transitions(self, times: ArrayLike) -> GaussianTransitions:
        """The exact law of a path.

        Parameters
        ----------
        times : (time,)
            Increasing times, at any spacing.

        Returns
        -------
        GaussianTransitions
        """
        return self.transitions_for([times])[0]

    def transitions_for(self, grids: Sequence[ArrayLike]) -> list[GaussianTransitions]:
        """`transitions` for agents that each have their own times, integrated together.

        Parameters
        ----------
        grids : sequence of (time,)

        Returns
        -------
        list of GaussianTransitions
        """
        timeline = as_timeline(grids)
        formulas = self._in_time(float(timeline.times[0]))
        parameters, states = self.labels(formulas)
        integrator = SDESteps(formulas, timeline, repeatedly=False)
        flow, offset, design, cov = integrator({}, integrator.at_starts({}))
        no_belief = np.empty((*offset.shape, 0))
        steps = flow, offset, no_belief, design, cov
        stack = Stack(timeline.times, *steps, parameters, states=states, edges=timeline.edges)
        return [model.made_by(self.transitions) for model in stack.split()]


def _names(key: str, given: Sequence[str] | None, default: tuple[str, ...], each: str) -> tuple[str, ...]:
    if given is None:
        return default
    names = tuple(map(str, given)) if np.ndim(given) == 1 else ()
    if not len(names) == len(set(names)) == len(default):
        raise InputError(
            f"{key} must list {len(default)} different names, one for each {each}; got {given!r}."
        )
    return names
