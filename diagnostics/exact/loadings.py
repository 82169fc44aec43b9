"""K and D of dx = (A x + b + K θ) dt + D dW at any times, for the information of a whole path."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

from ietdmfc.base.arrays import Array
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.dynamics.timeline import Timeline

#: Times (piece, node) in; K, its size before its terms cancel, and D out. A constant D has no leading axes.
Loadings = Callable[[Array], tuple[Array, Array, Array]]
# Increasing times in, of which the first is the start; Φ₁ and Φ_z out, each (time, state, state).
_Flows = Callable[[Array], tuple[Array, Array]]

#: A game with more states than this takes quicker routes, which agree with the usual ones to ten digits.
FEW_STATES = 8
# A window of more time scales than this is too stiff for an explicit integrator.
_STIFF = 200


def sde_loadings(sde: LinearSDE, timeline: Timeline | None) -> Loadings:
    """The loadings of an SDE, whose inputs, if it has any, are those of ``timeline``."""

    def loadings(times: Array) -> tuple[Array, Array, Array]:
        values = {"t": times}
        if timeline is not None:
            values = timeline.within(times, np.searchsorted(timeline.starts, times, side="right") - 1)
        formulas = sde.formulas(float(times.flat[0]))
        K, D = (np.broadcast_to(part(values), times.shape + part.shape) for part in (formulas.K, formulas.D))
        return K, np.abs(K), D if "D" in sde.varying else D[0, 0]

    return loadings


def game_loadings(game: Game, start: float, end: float) -> Loadings:
    """The loadings of a game's segment from ``start`` to ``end``. K is 𝒦 = [L₀Φ₁ − L₁Φ_z, −L₀Φ₁] (23)."""
    n, solution = game.dimension, game.solution
    quick = n > FEW_STATES and np.ptp(solution.ticks(np.array([start, end]))) < _STIFF
    flows = _flows_alone(game, start, end) if quick else partial(_flows_of_steps, game)

    def loadings(times: Array) -> tuple[Array, Array, Array]:
        grid, position = np.unique(np.r_[start, times.ravel()], return_inverse=True)
        of_belief, of_mean_error = flows(grid)
        _, minus_L0, minus_L1, _, _ = np.split(solution.drifts(grid)[..., :-1], 5, axis=-1)
        private = minus_L0 @ of_belief
        K = np.concatenate([minus_L1 @ of_mean_error - private, private], axis=-1)
        sizes = np.abs(of_belief) + np.abs(of_mean_error)
        # A flow that has died away is known only to a share of the size that it once had.
        sizes += 1e-2 * np.maximum.accumulate(sizes)
        magnitude = np.tile(solution.coupling_at(grid) @ sizes, 2)
        shape = (*times.shape, n, 2 * n)
        return K[position[1:]].reshape(shape), magnitude[position[1:]].reshape(shape), game.D

    return loadings


def _flows_of_steps(game: Game, times: Array) -> tuple[Array, Array]:
    segment = game.segment(times)
    return segment.mean_field.belief_gain, segment.mean_error_flow


def _flows_alone(game: Game, start: float, end: float) -> _Flows:
    """The two flows from one integration, without the other maps that make a large game's steps costly."""
    n = game.dimension

    def rates(time: float, flows: Array) -> Array:
        M0, M1 = np.split(game.solution.drifts(time)[:, 3 * n : 5 * n], 2, axis=-1)
        return np.asarray(np.stack([M0, M1]) @ flows.reshape(2, n, n)).ravel()

    first = np.tile(np.eye(n).ravel(), 2)
    curve = solve_ivp(rates, (start, end), first, "DOP853", dense_output=True, rtol=3e-14, atol=1e-15).sol

    def flows(times: Array) -> tuple[Array, Array]:
        both = curve(times).T.reshape(-1, 2, n, n)
        return both[:, 0], both[:, 1]

    return flows
