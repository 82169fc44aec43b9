"""The linear-quadratic mean field game."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import (
    Array,
    as_finite,
    as_matrix,
    as_number,
    as_positive,
    as_rows,
    as_times,
    as_vector,
    definiteness,
    leading_size,
    read_only,
    symmetric,
)
from ietdmfc.base.exceptions import InputError, ModelWarning, warn
from ietdmfc.base.limits import check_count, check_limit
from ietdmfc.dynamics.formulas import full_shape, lacks_values, names_in, stand_in, substitute, with_numbers
from ietdmfc.dynamics.game.segment import Segment, integrate_segment
from ietdmfc.dynamics.game.solution import GameCoefficients, Solution, solve_game
from ietdmfc.dynamics.integrators.riccati import solve_riccati
from ietdmfc.dynamics.stack import Stack
from ietdmfc.dynamics.timeline import Timeline, as_timeline
from ietdmfc.dynamics.transitions import GaussianTransitions

# Up to so many paths may be the conditions of a Monte Carlo run, whose checkpoint knows their every bit.
_FEW_PATHS = 100
_COSTS = ("Q_I", "Q", "Q_I_bar", "Q_bar")
_SQUARE = ("A", "C", "Gamma", "Gamma_bar", *_COSTS)
SYMMETRIC = (*_COSTS, "R")
COEFFICIENTS = GameCoefficients._fields


@dataclass(frozen=True, eq=False)
class ErrorMaps:
    """How the errors E = (mean error, private error) at a segment's first time act at each of its times.

    Attributes
    ----------
    prediction : (time, state, state)
        Φ₁ (13): from the private error to the error of the agent's prediction.
    feedback : (time, state, state)
        ℳ_g (16): from the private error to the error of the agent's g.
    mean_field : (time, state, state)
        ℳ_z (18): from the mean error to the displacement of the actual mean field.
    drift : (time, state, parameter)
        𝒦 (23): from E to the drift of the agent's state.
    correction : (time, state, parameter)
        J (44): from E to the actual mean field less the agent's prediction.
    """

    prediction: Array
    feedback: Array
    mean_field: Array
    drift: Array
    correction: Array


def check_control_cost(R: Array) -> None:
    """Refuse an R that leaves some control free."""
    if definiteness(R) < 1e-13:
        raise InputError(f"R must be positive definite, so that every control has a price; got {R.tolist()}.")


# The default of a coefficient, which becomes an array once the dimensions are known.
_ZERO: Any = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Game:
    """Agents with mean state z and mean control ū, each with the dynamics (1) and the cost (2):

        dx = (A x + B u + C z + F ū) dt + D dW
        ½ E[∫ ‖x − s‖²_{Q_I} + ‖u‖²_R + ‖x − Γ z − η‖²_Q dt + the same in x(T), with barred symbols]

    A number stands for that multiple of I, or for a constant vector. Only the symmetric part of a cost matrix
    counts, and that is what is stored. In a `Scenario`, any entry may be an expression of its unknowns.

    Parameters
    ----------
    A, C, Gamma, Gamma_bar, Q_I, Q, Q_I_bar, Q_bar : (state, state)
    B, F : (state, control)
    D : (state, any)
    R : (control, control), positive definite
    s, eta, s_bar, eta_bar : (state,)
    T : float

    Raises
    ------
    RiccatiEscapeError
        If the game has no feedback equilibrium on [0, T].

    Examples
    --------
    >>> import ietdmfc as mf
    >>> flock = mf.Game(A=0, B=1, R=1, D=0.1, Q=1, Gamma=1, T=1)
    >>> P1, P0, G = flock.riccati(0)
    >>> P1.round(4).item()  # tanh(1)
    0.7616
    """

    A: Array
    B: Array
    D: Array
    R: Array
    T: float
    C: Array = _ZERO
    F: Array = _ZERO
    Q_I: Array = _ZERO
    Q: Array = _ZERO
    Gamma: Array = _ZERO
    s: Array = _ZERO
    eta: Array = _ZERO
    Q_I_bar: Array = _ZERO
    Q_bar: Array = _ZERO
    Gamma_bar: Array = _ZERO
    s_bar: Array = _ZERO
    eta_bar: Array = _ZERO

    def __post_init__(self) -> None:
        given = {name: as_finite(name, stand_in(getattr(self, name))) for name in COEFFICIENTS}
        n = leading_size((name, value) for name, value in given.items() if name != "R")
        check_limit("state dimensions", n)
        m = leading_size([(name, given[name].T) for name in "BFR" if given[name].ndim == 2], default=n)
        if given["B"].ndim == 2 and len(given["B"]) != n:
            raise InputError(
                f"B must have a row for each of the {n} state(s), and a column for each control; "
                f"got shape {given['B'].shape}. A column is written [[0], [1]]."
            )
        shapes = dict.fromkeys(_SQUARE, (n, n)) | {"B": (n, m), "F": (n, m), "R": (m, m), "D": (n, None)}
        unknown = set()
        for name in COEFFICIENTS:
            if name in shapes:
                shaper = partial(as_matrix, rows=shapes[name][0], columns=shapes[name][1])
            else:
                shaper = partial(as_vector, size=n)
            value = full_shape(name, getattr(self, name), shaper)
            if isinstance(value, list):
                unknown.add(name)
            elif name in SYMMETRIC:
                value = read_only(symmetric(value))
            object.__setattr__(self, name, value)
        if used := names_in(self.T):
            raise InputError(f"T cannot depend on {min(used)!r}. Give a number.")
        object.__setattr__(self, "T", as_positive("T", substitute("T", self.T, {})))
        if "R" not in unknown:
            check_control_cost(self.R)
        for name in _COSTS:
            if name not in unknown and definiteness(getattr(self, name)) < -1e-6:
                warn(
                    f"{name} is not positive semidefinite, so it rewards some deviations. Check it.",
                    ModelWarning,
                )
        # Solved now, so that a game that exists is a game that can be used.
        if not unknown:
            _ = self.solution

    @cached_property
    def solution(self) -> Solution:
        """The Riccati solutions in the form that the rest of the package uses."""
        coefficients = GameCoefficients(*(getattr(self, name) for name in COEFFICIENTS))
        if names := names_in(*coefficients):
            raise lacks_values(names)
        return solve_game(coefficients, self.T)

    @cached_property
    def plain_solution(self) -> Solution:
        """`solution` without the shortcuts of a large game. A checkpoint knows transitions by every bit."""
        if not self.solution.panels.large:
            return self.solution
        coefficients = GameCoefficients(*(getattr(self, name) for name in COEFFICIENTS))
        return solve_game(coefficients, self.T, partial(solve_riccati, quick=False))

    def with_values(self, values: Mapping[str, float]) -> Game:
        """This model with numbers in place of the names that ``values`` gives."""
        return with_numbers(self, COEFFICIENTS, values)

    @property
    def dimension(self) -> int:
        """The number of coordinates of the state."""
        return len(self.A)

    def _within(self, times: ArrayLike) -> Array:
        array = as_finite("times", times)
        as_times([array.min(initial=0.0)], self.T)
        as_times([array.max(initial=0.0)], self.T)
        return np.clip(array, 0, self.T)

    def riccati(self, times: ArrayLike) -> tuple[Array, Array, Array]:
        """P₁ (4), P₀ (7) and 𝒢 (8).

        Parameters
        ----------
        times : float or array
            Within [0, T].

        Returns
        -------
        P1, P0 : (..., state, state)
        G : (..., state)
            Each has the shape of ``times`` in front.
        """
        n = self.dimension
        values = self.solution.feedback(self._within(times))
        return values[..., :n], values[..., n:-1], values[..., -1]

    def control(self, time: float, state: ArrayLike, prediction: ArrayLike) -> Array:
        """The feedback law (10): u = −R⁻¹Bᵀ (P₁ x + g), with g = (P₀ − P₁) z + 𝒢.

        Parameters
        ----------
        time : float
        state : (state,) or (agent, state)
            x, the agent's own state.
        prediction : (state,) or (agent, state)
            z, the mean field that the agent expects at ``time``.

        Returns
        -------
        (control,) or (agent, control)
        """
        P1, P0, G = self.riccati(as_number("time", time))
        x = as_rows("state", state, self.dimension)
        z = as_rows("prediction", prediction, self.dimension)
        if len(x) != len(z) and min(len(x), len(z)) > 1:
            raise InputError(
                f"state is given for {len(x)} agents but prediction for {len(z)}. Give one each."
            )
        control = np.asarray(-((x - z) @ P1.T + z @ P0.T + G) @ self.solution.S.T)
        return control[0] if len(control) == 1 and max(np.ndim(state), np.ndim(prediction)) < 2 else control

    def segment(self, times: ArrayLike) -> Segment:
        """The step maps on ``times``, in the form that the rest of the package uses."""
        return integrate_segment(
            self.solution, self.D, as_timeline([as_times(times, self.T)]), quick=self.dimension > 8
        )

    def _plain_segment(self, times: ArrayLike) -> Segment:
        """`segment` for arrays that users are given, and so may build into a design that has a checkpoint."""
        timeline = as_timeline([as_times(times, self.T)])
        return integrate_segment(self.plain_solution, self.D, timeline, quick=False)

    def equilibrium(self, times: ArrayLike, start: ArrayLike) -> Array:
        """The mean field (9) when every agent knows it.

        From an agent's belief, right or wrong, this is the agent's prediction (11).

        Parameters
        ----------
        times : (time,)
            Increasing times within [0, T].
        start : (state,)
            The mean field at the first of them.

        Returns
        -------
        (time, state)
        """
        return self._plain_segment(times).predict(as_vector("start", start, self.dimension))

    def actual_mean_field(self, times: ArrayLike, start: ArrayLike, mean_error: ArrayLike) -> Array:
        """The mean field (12) when the agents' beliefs about it are wrong.

        Parameters
        ----------
        times : (time,)
            Increasing times within [0, T].
        start : (state,)
            The mean field at the first of them.
        mean_error : (state,)
            The mean belief less the mean field, at that time.

        Returns
        -------
        (time, state)
        """
        n = self.dimension
        segment = self._plain_segment(times)
        shift = segment.mean_field.design[..., :n] @ as_vector("mean_error", mean_error, n)
        return np.asarray(segment.predict(as_vector("start", start, n)) + shift)

    def error_maps(self, times: ArrayLike) -> ErrorMaps:
        """The propagation of belief errors, (13) to (23).

        Parameters
        ----------
        times : (time,)
            Increasing times within [0, T]. The errors are dated at the first.

        Returns
        -------
        ErrorMaps
            With the arrays ``prediction``, ``feedback``, ``mean_field``, ``drift`` and ``correction``.
        """
        n = self.dimension
        segment = self._plain_segment(times)
        _, flow, correction = segment.mean_field
        P1, P0, _ = self.riccati(segment.times)
        blocks = segment.solution.drifts(segment.times)
        private = blocks[..., n : 2 * n] @ flow
        drift = np.concatenate(
            [blocks[..., 2 * n : 3 * n] @ segment.mean_error_flow - private, private], axis=-1
        )
        return ErrorMaps(flow, (P0 - P1) @ flow, correction[..., :n], drift, correction)

    def transitions(self, times: ArrayLike, *, finite: int | None = None) -> GaussianTransitions:
        """The exact law (Theorem 3.1) of an agent's path, while no agent modifies its strategy.

        Parameters
        ----------
        times : (time,)
            Increasing times within [0, T].
        finite : int, optional
            The law is then that of one among so many agents. By default there are infinitely many.

        Returns
        -------
        GaussianTransitions
            Its θ is the mean error, then the private error, at the first time.
        """
        return self.transitions_for([times], finite=finite)[0]

    def transitions_for(
        self, grids: Sequence[ArrayLike], *, finite: int | None = None
    ) -> list[GaussianTransitions]:
        """`transitions` for agents that each have their own times, integrated together.

        Parameters
        ----------
        grids : sequence of (time,)
        finite : int, optional

        Returns
        -------
        list of GaussianTransitions
            The parameters that they share when pooled are dated at the earliest time of all.
        """
        source = partial(self.transitions, finite=finite)
        return [model.made_by(source) for model in self.stack(as_timeline(grids, self.T), finite).split()]

    def stack(self, timeline: Timeline, finite: int | None = None, *, repeatedly: bool = False) -> Stack:
        """The transitions of all the paths of a checked ``timeline``, end to end."""
        agents = None if finite is None else check_count("agents", finite)
        quick = repeatedly or len(timeline.edges) - 1 > _FEW_PATHS
        solution = self.solution if quick else self.plain_solution
        return integrate_segment(solution, self.D, timeline, quick=quick).stack(agents)
