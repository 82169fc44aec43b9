"""The regret that the noise of the mean field causes between two observations.

Over a step the noise adds η ~ N(0, Σ/N) to the mean error ē. Given η, the expected path of ē has the extra
drift D Dᵀ Φᵀ p, where p = Σ⁻¹ η and Φ is the flow of ē to the end of the step. That path is priced like any
other, as a quadratic form. What is left of the noise is a Gaussian bridge, independent of all that is
observed and so of every strategy, and it adds a constant. The notation is that of `systems`.
"""

from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, correlation
from ietdmfc.base.limits import check_limit
from ietdmfc.controller.regret.cells import backward_cells, cut
from ietdmfc.controller.regret.systems import System
from ietdmfc.dynamics.game.model import Game

# With cells of this many time scales, and this many cells at least, Runge–Kutta is exact to about 1e-6.
CELL, FEWEST = 0.05, 64
# Noise does not reach a direction with less than this share of the variance.
UNREACHED = 1e-12


class Bridges(NamedTuple):
    """What the noise adds to twice the regret of each step: 2 (means, γ)ᵀ cross η + ηᵀ square η + rest / N.

    Attributes
    ----------
    cross : (step, size, state)
        With the means at the start of the step and γ at its end.
    square : (step, state, state)
    rest : (step,)
        From the bridges of this step and of all later ones, which γ foresees.
    back : (step, state, state)
        From η to γ at the start.
    """

    cross: Array
    square: Array
    rest: Array
    back: Array


class _Remainder(NamedTuple):
    """The part of each step after the time t. Here v is the means at t, γ at the end of the step, and p."""

    flow: Array  # Φ
    back: Array  # from v to γ at t
    gram: Array  # twice the regret, as a form in v
    cov: Array  # N times the covariance that the noise after t gives γ at t
    loss: Array  # N times twice the expected regret from that noise alone

    def moved(self, length: Array, rate: "_Remainder") -> "_Remainder":
        return _Remainder(*(value + length * slope for value, slope in zip(self, rate, strict=True)))


def _rate(noise: Array, drift: Array, weight: Array, now: _Remainder) -> _Remainder:
    """How fast the remainder grows as t moves back, where the system has this ``drift`` and ``weight``."""
    n = len(noise)
    means, costate = slice(-n), slice(-n, None)
    size = drift.shape[-1] - n
    moving = np.zeros((len(drift), size, size + 2 * n))
    moving[..., :size] = drift[:, means, means]
    moving[:, :n, -n:] = noise @ now.flow.mT
    decay, own = -drift[:, costate, costate], now.back[..., :n]

    back = decay @ now.back + now.back[..., :size] @ moving
    back[..., :size] -= drift[:, costate, means]
    # Half of the rate of the form. The other half is its transpose.
    half = now.gram[..., :size] @ moving + now.back.mT @ (weight[:, costate, costate] @ now.back / 2)
    half[:, :size] += weight[:, means, costate] @ now.back
    half[:, :size, :size] += weight[:, means, means] / 2
    cov = decay @ now.cov
    loss = weight[:, costate, costate] * now.cov + noise * now.gram[:, :n, :n]
    return _Remainder(
        flow=now.flow @ drift[:, :n, :n],
        back=back,
        gram=half + half.mT,
        cov=cov + cov.mT + own @ noise @ own.mT,
        loss=loss.sum(axis=(1, 2), keepdims=True),
    )


def _sweep(game: Game, times: Array, system: System) -> _Remainder:
    """Integrate all steps together, each from its end to its start."""
    n, steps, noise = game.dimension, len(times) - 1, game.D @ game.D.T
    size = system(times[:1], np.arange(1))[0].shape[-1] + n
    check_limit("numbers in one array", 10 * steps * size**2)
    edges, counts = cut(game, times, min(CELL, np.ptp(game.solution.ticks(times)) / FEWEST))
    final = (
        np.eye(n),
        np.eye(n, size, size - 2 * n),
        np.zeros((size, size)),
        np.zeros((n, n)),
        np.zeros((1, 1)),
    )
    whole = _Remainder(*(np.tile(part, (steps, 1, 1)) for part in final))
    for _, live, start, end in backward_cells(edges, counts, size):
        length, now = (end - start)[:, None, None], _Remainder(*(part[live] for part in whole))
        early, middle, late = zip(*system(np.linspace(start, end, 3), live), strict=True)
        first = _rate(noise, late[0], late[1], now)
        second = _rate(noise, middle[0], middle[1], now.moved(length / 2, first))
        third = _rate(noise, middle[0], middle[1], now.moved(length / 2, second))
        fourth = _rate(noise, early[0], early[1], now.moved(length, third))
        for part, a, b, c, d in zip(whole, first, second, third, fourth, strict=True):
            part[live] += (a + 2 * b + 2 * c + d) * length / 6
    return whole


def bridges(game: Game, times: Array, system: System, mean_cov: Array) -> Bridges:
    """The forms of the mean regret's ``system`` on ``times``, which run to the horizon."""
    n, (_, back, gram, cov, loss) = game.dimension, _sweep(game, times, system)
    costate, p = slice(-2 * n, -n), slice(-n, None)
    unitless, scale = correlation(mean_cov)
    scale = np.where(scale > 0, scale, np.inf)
    inverse = np.linalg.pinv(unitless, UNREACHED, hermitian=True) / scale[:, None] / scale[..., None]

    # A bridge accounts for what the whole noise does, less what η explains.
    unexplained = cov - back[..., p] @ inverse @ back[..., p].mT
    later = np.zeros_like(cov)
    for j in range(len(cov) - 1, 0, -1):
        later[j - 1] = unexplained[j] + back[j, :, costate] @ later[j] @ back[j, :, costate].T
    rest = loss[:, 0, 0] + (gram[:, costate, costate] * later - gram[:, p, p] * inverse).sum(axis=(1, 2))
    return Bridges(gram[:, :-n, p] @ inverse, inverse @ gram[:, p, p] @ inverse, rest, back[..., p] @ inverse)
