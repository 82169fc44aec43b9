"""Regret and cost over each step, as quadratic forms in a few moments of the population.

Write z for the mean field, w̄ for the mean prediction, ē = w̄ − z, and for one agent y = x − z and δ = w − w̄.
Let g* solve (5) along the mean field that occurs. Then g − g* = (P₀ − P₁) δ + γ, where

    γ' = −M_xᵀ γ − (P₁ L₁ − Q Γ) ē,      γ(T) = −Q̄ Γ̄ ē(T),

and γ jumps by P₀ − P₁ times any jump of w̄. The regret is ½ ∫ ‖S (g − g*)‖²_R dt, averaged over agents.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, Index
from ietdmfc.base.limits import check_limit
from ietdmfc.controller.regret.bridges import Bridges, bridges
from ietdmfc.controller.regret.cells import cut
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.game.segment import Segment

# With cells of this many time scales, Simpson's rule is exact to about 1e-6.
CELL = 0.1

# Times (point, step) and the indices of their steps in; M and W of v' = M v and ∫ vᵀ W v dt out.
System = Callable[[Array, Index], tuple[Array, Array]]


class Forms(NamedTuple):
    """For each step, with v made of the forward coordinates at its start and the backward ones at its end.

    Attributes
    ----------
    gram : (step, size, size)
        ∫ vᵀ W v dt as a form in v.
    back : (step, backward, size)
        From v to the backward coordinates at the start.
    exposure : (step, size, size)
        The integral over the step of the form for what is left of it, which prices noise within the step
        if no coordinate is backward.
    """

    gram: Array
    back: Array
    exposure: Array


def _runge_kutta(first: Array, middle: Array, last: Array) -> Array:
    """The flow over a piece, from the drift times its length at three points."""
    identity = np.eye(first.shape[-1])
    second = middle @ (identity + first / 2)
    third = middle @ (identity + second / 2)
    return identity + (first + 2 * second + 2 * third + last @ (identity + third)) / 6


def _integrate(game: Game, times: Array, system: System, backward: int) -> Forms:
    """Sweep all steps together, each from its last cell to its first."""
    edges, counts = cut(game, times, CELL)
    size = system(times[None, :1], np.arange(1))[0].shape[-1]
    forward, ends = size - backward, np.cumsum(counts)
    check_limit("numbers in one array", 10 * len(counts) * size**2)
    gram, exposure = np.zeros((2, len(counts), size, size))
    back = np.tile(np.eye(size)[forward:], (len(counts), 1, 1))
    for done in range(counts.max()):
        live = np.flatnonzero(counts > done)
        start, end = edges[ends[live] - done - 1], edges[ends[live] - done]
        length = (end - start)[:, None, None]
        drift, weight = system(np.linspace(start, end, 5), live)
        half = _runge_kutta(*(drift[:3] * length / 2))
        flow = _runge_kutta(*(drift[2:] * length / 2)) @ half
        cell = (weight[0] + 4 * half.mT @ weight[2] @ half + flow.mT @ weight[4] @ flow) * length / 6

        advance, at_start = np.tile(np.eye(size), (2, len(live), 1, 1))
        advance[:, :forward] = flow[:, :forward]
        # Only the backward coordinates are solved for. Undoing a fast forward decay would magnify rounding.
        needed, later = back[live] @ advance, gram[live]
        needed[..., :forward] -= flow[:, forward:, :forward]
        at_start[:, forward:] = np.linalg.solve(flow[:, forward:, forward:], needed)
        whole = at_start.mT @ cell @ at_start + advance.mT @ later @ advance
        # The trapezoid rule, corrected by the slopes at its two ends.
        bend = weight[4] + 2 * later @ drift[4] - weight[0] - 2 * whole @ drift[0]
        exposure[live] += (whole + later) * length / 2 + (bend + bend.mT) * length**2 / 24
        gram[live], back[live] = whole, at_start[:, forward:]
    return Forms(gram, back, exposure)


@dataclass(frozen=True, eq=False)
class SampledGame:
    """A game on its whole grid of observation times, with the forms that price a population's path.

    ``start`` is about where the mean field starts. It changes no result but by rounding.
    """

    game: Game
    times: Array
    start: Array

    @cached_property
    def segment(self) -> Segment:
        """The step maps of the whole grid."""
        return self.game.segment(self.times)

    @cached_property
    def gap(self) -> Array:
        """P₀ − P₁ at each time."""
        P1, P0, _ = self.game.riccati(self.times)
        return P0 - P1

    @cached_property
    def regret(self) -> Forms:
        """Twice the regret, in (δ, ē) at the start of a step and γ at its end."""
        game, n = self.game, self.game.dimension
        spread, mean, costate = np.eye(3 * n).reshape(3, n, -1)
        # If P₀ = P₁ no belief enters a control, and the regret is zero rather than a residue of rounding.
        S = game.solution.S * game.solution.gap.any()

        def system(times: Array, steps: Index) -> tuple[Array, Array]:
            P1, P0, _ = game.riccati(times)
            M_x, _, minus_L1, M0, M1 = np.split(game.solution.drifts(times)[..., :-1], 5, axis=-1)
            pull = (P1 @ minus_L1 + game.Q @ game.Gamma) @ mean - M_x.mT @ costate
            miss = S @ ((P0 - P1) @ spread + costate)
            return np.concatenate([M0 @ spread, M1 @ mean, pull], axis=-2), miss.mT @ game.R @ miss

        return _integrate(game, self.times, system, backward=n)

    @cached_property
    def bridges(self) -> Bridges:
        """What the noise of a finite population's mean field adds to `regret` within each step."""
        return bridges(self.game, self.segment)

    @cached_property
    def centre(self) -> Array:
        """The equilibrium c at each time. Measured from 0 instead, a distant w̄ would drown the cost."""
        return self.segment.predict(self.start)

    def _coordinates(self, indices: Index) -> tuple[Array, Array, Array, Array, Array]:
        """y, δ, ē, w̄ and 1 as maps of (y, δ, ē, w̄ − c, 1), with c held at the time ``indices``."""
        n = self.game.dimension
        y, spread, mean, centred = np.eye(4 * n, 4 * n + 1).reshape(4, n, -1)
        one = np.eye(4 * n + 1)[-1:]
        return y, spread, mean, centred + self.centre[indices, :, None] @ one, one

    def _state_weight(
        self, indices: Index, own: Array, target: Array, social: Array, Gamma: Array, eta: Array
    ) -> Array:
        y, _, mean, prediction, one = self._coordinates(indices)
        z = prediction - mean
        first, second = y + z - np.outer(target, one), y + z - Gamma @ z - np.outer(eta, one)
        return np.asarray(first.mT @ own @ first + second.mT @ social @ second)

    @cached_property
    def final_cost(self) -> Array:
        """Twice the terminal cost, as one form (1, size, size) in (y, δ, ē, w̄ − c, 1)."""
        game, last = self.game, np.array([-1])
        return self._state_weight(last, game.Q_I_bar, game.s_bar, game.Q_bar, game.Gamma_bar, game.eta_bar)

    @cached_property
    def cost(self) -> Forms:
        """Twice the running cost (2), in (y, δ, ē, w̄ − c, 1) at the start of a step."""
        game, S = self.game, self.game.solution.S

        def system(times: Array, steps: Index) -> tuple[Array, Array]:
            y, spread, mean, prediction, one = self._coordinates(steps)
            running = self._state_weight(steps, game.Q_I, game.s, game.Q, game.Gamma, game.eta)
            P1, P0, G = game.riccati(times)
            blocks = game.solution.drifts(times)
            M_x, _, _, M0, M1 = np.split(blocks[..., :-1], 5, axis=-1)
            rows = [
                M_x @ y - game.B @ S @ (P0 - P1) @ spread,
                M0 @ spread,
                M1 @ mean,
                M0 @ prediction + blocks[..., -1:] @ one,
                np.zeros((*times.shape, *one.shape)),
            ]
            control = S @ (P1 @ (y - mean) + P0 @ prediction + (P0 - P1) @ spread + G[..., None] @ one)
            return np.concatenate(rows, axis=-2), running + control.mT @ game.R @ control

        return _integrate(game, self.times, system, backward=0)
