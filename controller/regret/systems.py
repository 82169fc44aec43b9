"""What happens within a step, as linear systems whose quadratic integrals are the regret and the cost.

The notation is that of `Motion`. Let g* solve (5) along the mean field that occurs, and let γ be the agents'
mean g less g*. Under a hold, call the mean control less the continuous feedback its slip. Then

    ē' = M₁ ē − (B + F) slip,      γ' = −M_xᵀ γ − (P₁ L₁ − Q Γ) ē + P₁ F slip,      γ(T) = −Q̄ Γ̄ ē(T),

and γ jumps by P₀ − P₁ times any jump of w̄. The regret is ½ ∫ ‖u + S (P₁ x + g*)‖²_R dt. Its mean over the
agents is a part in their deviations plus a part in their means, and so is the mean of the cost.

The deviations are (δ, y), and the means are (ē, w̄ − c, 1). Here c is the equilibrium at the step's start,
without which a distant origin would drown the rest. A held control is one more coordinate of each, which
stays constant. Under continuous feedback the regret needs only δ and ē.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ietdmfc.base.arrays import Array, Index, without_rounding
from ietdmfc.dynamics.game.model import Game

# Times (..., step) and the indices of their steps in; M and W of v' = M v and ∫ vᵀ W v dt out.
System = Callable[[Array, Index], tuple[Array, Array]]


def _rows(*parts: Array) -> Array:
    """Matrices one above the other, whichever of them change with time."""
    leading = np.broadcast_shapes(*(part.shape[:-2] for part in parts))
    return np.concatenate([np.broadcast_to(part, leading + part.shape[-2:]) for part in parts], axis=-2)


def _columns(*parts: Array) -> Array:
    """Matrices side by side, whichever of them change with time."""
    return _rows(*(part.mT for part in parts)).mT


def _coordinates(*sizes: int) -> list[Array]:
    """The matrices that pick consecutive parts with these ``sizes`` out of a vector."""
    return np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])


def _square(vector: Array, weight: Array) -> Array:
    return np.asarray(vector.mT @ (weight @ vector))


@dataclass(frozen=True, eq=False)
class Systems:
    """The systems of a game on a grid of ``times``, where the equilibrium is ``centre`` (time, state)."""

    game: Game
    times: Array
    centre: Array
    hold: bool

    @property
    def held(self) -> int:
        """The number of coordinates that a held control takes."""
        return len(self.game.R) if self.hold else 0

    def _riccati(self, times: Array) -> tuple[Array, Array, Array]:
        """P₁, P₀ − P₁, and 𝒢 as a column."""
        n = self.game.dimension
        P1, P0, G = np.split(self.game.solution.feedback(times), [n, 2 * n], axis=-1)
        return P1, without_rounding(P0 - P1, np.abs(P1), 1e-13), G

    def _prediction_drift(self, P0: Array) -> Array:
        game = self.game
        return np.asarray(game.A + game.C - (game.B + game.F) @ game.solution.S @ P0)

    @property
    def _loss(self) -> Array:
        """The weight on g − g*. If P₀ = P₁, no belief enters a control and the regret is exactly zero."""
        game = self.game
        return _square(game.solution.S, game.R) * game.solution.gap.any()

    def _spread(self, times: Array) -> tuple[Array, Array, Array]:
        """The drift of the deviations, the deviation of the control, and that of the best response."""
        game, n, S = self.game, self.game.dimension, self.game.solution.S
        P1, gap, _ = self._riccati(times)
        spread, state, held = _coordinates(n, n, self.held)
        best = -S @ P1 @ state
        control = held if self.hold else best - S @ gap @ spread
        drift = _rows(self._prediction_drift(P1 + gap) @ spread, game.A @ state + game.B @ control, 0 * held)
        return drift, control, best

    def spread_regret(self, times: Array, steps: Index) -> tuple[Array, Array]:
        """Twice the regret of the deviations."""
        if not self.hold:
            P1, gap, _ = self._riccati(times)
            return self._prediction_drift(P1 + gap), _square(gap, self._loss)
        drift, control, best = self._spread(times)
        return drift, _square(control - best, self.game.R)

    def spread_cost(self, times: Array, steps: Index) -> tuple[Array, Array]:
        """Twice the running cost of the deviations."""
        game, n = self.game, self.game.dimension
        drift, control, _ = self._spread(times)
        weight = _square(_coordinates(n, n, self.held)[1], game.Q_I + game.Q) + _square(control, game.R)
        return drift, np.broadcast_to(weight, drift.shape)

    def _mean(self, times: Array, steps: Index) -> tuple[Array, Array, Array, Array]:
        """The drift of the means, the mean control, its slip, and P₁."""
        game, n, S = self.game, self.game.dimension, self.game.solution.S
        error, _, one, held = _coordinates(n, n, 1, self.held)
        centre, total = self.centre[steps, :, None], game.B + game.F

        def feedback(P1: Array, gap: Array, G: Array) -> Array:
            P0 = P1 + gap
            return np.asarray(-S @ _columns(-P1, P0, P0 @ centre + G, np.zeros((n, self.held))))

        P1, gap, G = self._riccati(times)
        continuous = control = feedback(P1, gap, G)
        if self.hold:
            # The held coordinate is measured from the control that the equilibrium would get.
            control = held + feedback(*self._riccati(self.times[steps])) * one
        # The prediction moves as the mean field would under its own continuous feedback.
        planned = total @ continuous
        planned[..., :n] = 0.0
        predicted = (game.A + game.C) @ self._prediction(steps, self.held) + planned
        errors = (game.A + game.C) @ error + planned - total @ control
        return _rows(errors, predicted, 0 * one, 0 * held), control, control - continuous, P1

    def _prediction(self, steps: Index, held: int) -> Array:
        """w̄ as a map of the means."""
        _, centred, one, _ = _coordinates(self.game.dimension, self.game.dimension, 1, held)
        return np.asarray(centred + self.centre[steps, :, None] * one)

    def mean_regret(self, times: Array, steps: Index) -> tuple[Array, Array]:
        """Twice the regret of the means, which γ follows as the last coordinates."""
        game, n, S = self.game, self.game.dimension, self.game.solution.S
        if self.hold:
            drift, _, slip, P1 = self._mean(times, steps)
            weight = _square(_columns(slip, -S), game.R)
        else:
            P1 = game.solution.feedback(times)[..., :n]
            drift = self._prediction_drift(P1)
            weight = np.broadcast_to(np.kron([[0, 0], [0, 1]], self._loss), (*times.shape, 2 * n, 2 * n))
        pull = game.Q @ game.Gamma - P1 @ (game.C - game.F @ S @ P1)
        if self.hold:
            pull = pull @ np.eye(n, drift.shape[-1]) + P1 @ game.F @ slip
        costate = _columns(pull, -(game.A - game.B @ S @ P1).mT)
        return _rows(_columns(drift, np.zeros((drift.shape[-1], n))), costate), weight

    def state_cost(self, steps: Index, held: int, final: bool) -> Array:
        """Twice the cost of the mean state, running or ``final``, as a form in the means."""
        game, n = self.game, self.game.dimension
        if final:
            own, target, social, Gamma, eta = (
                game.Q_I_bar,
                game.s_bar,
                game.Q_bar,
                game.Gamma_bar,
                game.eta_bar,
            )
        else:
            own, target, social, Gamma, eta = game.Q_I, game.s, game.Q, game.Gamma, game.eta
        error, _, one, _ = _coordinates(n, n, 1, held)
        z = self._prediction(steps, held) - error
        return _square(z - np.outer(target, one), own) + _square(z - Gamma @ z - np.outer(eta, one), social)

    def mean_cost(self, times: Array, steps: Index) -> tuple[Array, Array]:
        """Twice the running cost of the means."""
        drift, control, _, _ = self._mean(times, steps)
        weight = self.state_cost(steps, self.held, final=False) + _square(control, self.game.R)
        return drift, np.broadcast_to(weight, drift.shape)
