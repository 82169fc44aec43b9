"""A game's Riccati solutions, and the linear systems that they drive.

With S = R⁻¹Bᵀ, three flows describe everything that happens within a segment:

    an agent's own state       M_x = A − B S P₁
    a predicted mean field     M₀ = M_x + L₀ − B S (P₀ − P₁),   L₀ = C − F S P₀
    the mean error             M₁ = M_x + L₁,                   L₁ = C − F S P₁
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, symmetric
from ietdmfc.base.exceptions import NumericalError, RiccatiEscapeError
from ietdmfc.dynamics.integrators.riccati import Curve, Escape, Panels, Riccati, solve_riccati


class GameCoefficients(NamedTuple):
    """A game's coefficients, checked and with their full shapes."""

    A: Array
    C: Array
    Gamma: Array
    Gamma_bar: Array
    Q_I: Array
    Q: Array
    Q_I_bar: Array
    Q_bar: Array
    B: Array
    F: Array
    D: Array
    R: Array
    s: Array
    eta: Array
    s_bar: Array
    eta_bar: Array


@dataclass(frozen=True, eq=False)
class Solution:
    """P₁, P₀, 𝒢 and the matrices made of them, at the points of ``panels``: axes (point, panel, ...)."""

    panels: Panels
    S: Array
    P1: Array
    P0: Array
    G: Array
    M_x: Array
    M0: Array
    M1: Array
    L0: Array
    L1: Array
    gap: Array  # P₀ − P₁
    push: Array  # −(B + F) S 𝒢, the constant in the drift of a predicted mean field
    coupling: Array  # the size of L₀ and L₁ before their terms cancel

    @cached_property
    def feedback(self) -> Curve:
        """[P₁, P₀, 𝒢] side by side, as a function of time."""
        return self.panels.curve(np.concatenate([self.P1, self.P0, self.G], axis=-1))

    @cached_property
    def drifts(self) -> Curve:
        """[M_x, −L₀, −L₁, M₀, M₁, push] side by side, as a function of time."""
        parts = [self.M_x, -self.L0, -self.L1, self.M0, self.M1, self.push]
        return self.panels.curve(np.concatenate(parts, axis=-1))

    @cached_property
    def clock(self) -> Array:
        """How many of the game's time scales have passed at each edge of the panels."""
        flows = np.abs([self.M_x, self.M0, self.M1]).max(axis=(0, 1))
        # A panel is short where the Riccati solutions bend, so each counts as a time scale too.
        scales = np.abs(np.linalg.eigvals(flows)).max(axis=-1) * np.diff(self.panels.edges) + 1
        return np.append(0.0, np.cumsum(scales))

    def ticks(self, times: Array) -> Array:
        """The `clock` at ``times``."""
        return np.asarray(np.interp(times, self.panels.edges, self.clock))

    def coupling_at(self, times: Array) -> Array:
        """The size of `coupling` near each time."""
        panel = np.searchsorted(self.panels.edges[1:-1], times, side="right")
        return np.asarray(self.coupling.min(axis=0)[panel])


def _failure(escape: Escape, equation: Riccati, horizon: float) -> NumericalError:
    """Why the solution cannot be continued: it has a pole, or it has outgrown double precision."""
    n, span = len(escape.value) // 2, horizon - escape.time
    sizes = np.abs(escape.value).max(axis=1)
    # Towards a pole, the steps shrink to nothing long before the solution is anywhere near this large.
    if sizes.max() > 1e250:
        which = "P₁ (4)" if sizes[:n].max() >= sizes[n:].max() / 2 else "P₀ (7)"
        return NumericalError(
            f"The Riccati solution {which} is finite, but overflows double precision at "
            f"t = {escape.time:.4g}. It grows exponentially with the time left, as when no control reaches "
            f"an unstable state that has a cost. Choose T below {0.99 * span:.4g}, or let B reach it."
        )
    rates = np.abs(np.diagonal(escape.value @ equation.quadratic))
    which = "P₁ (4)" if rates[:n].max() >= rates[n:].max() else "P₀ (7)"
    return RiccatiEscapeError(
        f"The Riccati solution {which} escapes to infinity at t = {escape.time:.7g}, so the game has no "
        f"feedback equilibrium on [0, {horizon:g}]. Choose T below {span:.7g}, or weaken the "
        "coupling (Gamma, C, F) or the negative costs.",
        escape.time,
    )


def _block_diagonal(*blocks: Array) -> Array:
    """As scipy's ``block_diag``, whose checks would be a third of the cost of a trial game."""
    rows, columns = zip(*(block.shape for block in blocks), strict=True)
    whole = np.zeros((sum(rows), sum(columns)))
    row = column = 0
    for block in blocks:
        whole[row : row + block.shape[0], column : column + block.shape[1]] = block
        row += block.shape[0]
        column += block.shape[1]
    return whole


def solve_game(
    g: GameCoefficients, horizon: float, solver: Callable[[Riccati, Array, float], Panels] = solve_riccati
) -> Solution:
    """Solve (4), (7) and (8) together. 𝒢 is one more column of P₀, which multiplies a constant state."""
    n = len(g.A)
    S = np.asarray(np.linalg.solve(g.R, g.B.T), dtype=np.float64)
    own = g.B @ S
    total = (g.B + g.F) @ S
    running = np.column_stack([g.Q_I + g.Q - g.Q @ g.Gamma, -g.Q_I @ g.s - g.Q @ g.eta])
    final = np.column_stack(
        [g.Q_I_bar + g.Q_bar - g.Q_bar @ g.Gamma_bar, -g.Q_I_bar @ g.s_bar - g.Q_bar @ g.eta_bar]
    )
    equation = Riccati(
        right=_block_diagonal(g.A, g.A + g.C, np.zeros((1, 1))),
        left=_block_diagonal(g.A.T, g.A.T),
        source=_block_diagonal(g.Q_I + g.Q, running),
        quadratic=_block_diagonal(own, np.vstack([total, np.zeros(n)])),
    )
    try:
        panels = solver(equation, _block_diagonal(g.Q_I_bar + g.Q_bar, final), horizon)
    except Escape as escape:
        raise _failure(escape, equation, horizon) from None

    P1 = symmetric(panels.values[..., :n, :n])
    P0 = panels.values[..., n:, n:-1]
    G = panels.values[..., n:, -1:]
    both = np.abs(P0) + np.abs(P1)
    coupling = np.abs(g.C) + np.abs(g.F @ S) @ both

    def net(value: Array, magnitude: Array) -> Array:
        """Zero an entry on the panels where it is nothing but rounding."""
        return np.where(np.abs(value).max(axis=0) <= 1e-13 * magnitude.max(axis=0), 0.0, value)

    return Solution(
        panels=panels,
        S=S,
        P1=P1,
        P0=P0,
        G=G,
        M_x=g.A - own @ P1,
        M0=g.A + g.C - total @ P0,
        M1=g.A + g.C - total @ P1,
        L0=net(g.C - g.F @ S @ P0, coupling),
        L1=net(g.C - g.F @ S @ P1, coupling),
        gap=net(P0 - P1, both),
        push=-total @ G,
        coupling=coupling,
    )
