"""One step of a game whose controls are held, which is made of matrix exponentials.

With the controls u and their mean ū fixed, an agent and the mean field follow

    dx = (A x + B u + C z + F ū) dt + D dW,        dz = ((A + C) z + (B + F) ū) dt + D dW̄.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ietdmfc.base.arrays import (
    Array,
    Seed,
    as_generator,
    as_positive,
    as_rows,
    square_root,
    without_rounding,
)
from ietdmfc.base.exceptions import InputError
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.integrators.steps import constant_steps
from ietdmfc.dynamics.state_space import Readout

# A sensor does not show a direction of the state that it sees this much more weakly than the strongest.
UNREAD = 1e-10


class OpenLoop(NamedTuple):
    """The maps of each step under any held controls:

    x → own_flow x + own_input u + cross_flow z + cross_input ū + noise
    z → mean_flow z + mean_input ū + N(0, mean_cov / N)

    Among infinitely many agents the noise of x has the covariance ``cov``.
    """

    own_flow: Array
    own_input: Array
    cross_flow: Array
    cross_input: Array
    mean_flow: Array
    mean_input: Array
    cov: Array
    mean_cov: Array


class Feedback(NamedTuple):
    """The control of each step: on_state x + on_noise ε + on_prediction w + constant, all at its start.

    Here ε is the standard noise of the agent's reading, and w its prediction.
    """

    on_state: Array
    on_noise: Array
    on_prediction: Array
    constant: Array


class HeldSteps(NamedTuple):
    """The steps of a population that holds the feedback of its readings."""

    plant: OpenLoop
    feedback: Feedback

    @property
    def own_flow(self) -> Array:
        """The closed loop of an agent's own state."""
        return np.asarray(self.plant.own_flow + self.plant.own_input @ self.feedback.on_state)

    @property
    def mean_flow(self) -> Array:
        """The closed loop of the mean field."""
        return np.asarray(self.plant.mean_flow + self.plant.mean_input @ self.feedback.on_state)

    def take(self, steps: slice) -> HeldSteps:
        """Some of the steps."""
        return HeldSteps(
            OpenLoop(*(part[steps] for part in self.plant)),
            Feedback(*(part[steps] for part in self.feedback)),
        )


def open_loop(game: Game, lengths: Array) -> OpenLoop:
    """The maps of steps with these ``lengths``."""
    n, m = game.B.shape
    distinct, which = np.unique(lengths, return_inverse=True)
    drift = np.block([[game.A, game.C], [np.zeros((n, n)), game.A + game.C]])
    forcing = np.block([[game.B, game.F], [np.zeros((n, m)), game.B + game.F]])
    # The third block is the mean field again. Only it and x get noise, so that the two do not mix.
    maps = constant_steps(
        block_diag(drift, game.A + game.C),
        np.vstack([forcing, np.zeros((n, 2 * m))]),
        np.vstack([game.D, np.zeros_like(game.D), game.D]),
        np.zeros_like(distinct),
        distinct,
    )
    own, mean, noisy_mean = (slice(k * n, (k + 1) * n) for k in range(3))
    steps = OpenLoop(
        own_flow=maps.flow[:, own, own],
        own_input=maps.forced[:, own, :m],
        cross_flow=maps.flow[:, own, mean],
        cross_input=maps.forced[:, own, m:],
        mean_flow=maps.flow[:, mean, mean],
        mean_input=maps.forced[:, mean, m:],
        cov=maps.cov[:, own, own],
        mean_cov=maps.cov[:, noisy_mean, noisy_mean],
    )
    return OpenLoop(*(part[which] for part in steps))


def state_reader(H: Array) -> Array:
    """The matrices (..., state, reading) that take a reading, less its offset, to the least-squares state."""
    readings, n = H.shape[-2:]
    balanced = H
    for axis in (-2, -1, -2):
        norms = np.linalg.norm(balanced, axis=axis, keepdims=True)
        balanced = balanced / np.where(norms > 0, norms, 1.0)
    rank = int(np.min(np.linalg.matrix_rank(balanced, rtol=UNREAD), initial=n))
    if rank < n:
        raise InputError(
            "Under a hold an agent computes its control from its reading, so the reading must show the whole "
            f"state. The sensor's H shows {rank} of its {n} directions. Give H full column rank, or leave "
            "out the hold."
        )
    if readings == n:
        return np.asarray(np.linalg.inv(H), dtype=np.float64)
    orthogonal, triangle = np.linalg.qr(H)
    return np.asarray(np.linalg.solve(triangle, orthogonal.mT), dtype=np.float64)


def held_steps(game: Game, times: Array, readout: Readout | None = None) -> HeldSteps:
    """The steps between ``times``, at each of which every agent reads its state and renews its control."""
    P1, P0, G = game.riccati(times[:-1])
    S = game.solution.S
    if readout is None:
        misreading = np.empty((len(P1), game.dimension, 0))
    else:
        misreading = (state_reader(readout.H) @ readout.noise)[:-1]
    on_state = -S @ P1
    feedback = Feedback(
        on_state=on_state,
        on_noise=on_state @ misreading,
        on_prediction=-S @ without_rounding(P0 - P1, np.abs(P0) + np.abs(P1)),
        constant=-G @ S.T,
    )
    return HeldSteps(open_loop(game, np.diff(times)), feedback)


def check_game(game: object) -> None:
    """Refuse anything but a game whose coefficients are all numbers."""
    if not isinstance(game, Game):
        raise InputError(f"game must be a Game, such as a scenario's model; got {type(game).__name__}.")
    # A game with unknowns has no solution, and says which values it lacks.
    _ = game.solution


@lru_cache(maxsize=64)
def _one_step(game: Game, duration: float) -> tuple[OpenLoop, Array, Array]:
    """The maps of one step, and the roots of its two covariances."""
    step = OpenLoop(*(part[0] for part in open_loop(game, np.array([duration]))))
    return step, square_root(step.cov), square_root(step.mean_cov)


def advance(
    game: Game, states: ArrayLike, controls: ArrayLike, duration: float, *, seed: Seed = None
) -> Array:
    """Move a whole population exactly, while each agent holds its control:

        dx = (A x + B u + C z + F ū) dt + D dW,   where z and ū are the means of x and u over the agents

    The work is proportional to the number of agents, and there is no error however long the step.

    Parameters
    ----------
    game : Game
    states : (agent, state)
    controls : (agent, control)
        Any controls, such as those of `Agent` after saturation.
    duration : float
    seed : Generator or int, optional
        In a loop give one Generator. One number would draw the same noise at every step.

    Returns
    -------
    (agent, state)
        The states after ``duration``.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> game = mf.Game(A=0, B=1, F=1, D=0, R=1, T=1)
    >>> mf.advance(game, [[0], [0]], [[1], [3]], 0.5).round(9).tolist()
    [[1.5], [2.5]]
    """
    check_game(game)
    x = as_rows("states", states, game.dimension)
    u = as_rows("controls", controls, game.B.shape[1])
    if len(u) != len(x):
        raise InputError(f"states is given for {len(x)} agents but controls for {len(u)}. Give one each.")
    step, own_root, mean_root = _one_step(game, as_positive("duration", duration))
    shocks = as_generator(seed).standard_normal(x.shape)
    # The mean of independent normal numbers is independent of their deviations from it.
    z, mean_control, mean_shock = x.mean(axis=0), u.mean(axis=0), shocks.mean(axis=0)
    mean_field = step.mean_flow @ z + step.mean_input @ mean_control + mean_root @ mean_shock
    deviations = (x - z) @ step.own_flow.T + (u - mean_control) @ step.own_input.T
    return np.asarray(mean_field + deviations + (shocks - mean_shock) @ own_root.T)
