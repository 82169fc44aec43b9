"""A game's steps that are short against its time scales, by Gauss collocation with no linear solve.

A game's coefficients are smooth and their rates are known, so the error needs no estimate. The rule is of
order 6, and over a step of at most `SHORT` time scales each sweep of Picard's iteration gains one order.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ietdmfc.base.arrays import Array, Mask, definiteness
from ietdmfc.dynamics.game.solution import Solution
from ietdmfc.dynamics.integrators.steps import transform

SHORT = 0.03
_SWEEPS = 6

_ROOTS, _WEIGHTS = legendre.leggauss(3)
_BUTCHER = (
    legendre.legval(_ROOTS, legendre.legint(np.linalg.inv(legendre.legvander(_ROOTS, 2)), lbnd=-1)).T / 2
)


class GameSteps(NamedTuple):
    """The maps of each step, as `Segment` describes them. ``belief_push`` is a column."""

    own_flow: Array
    spread_effect: Array
    mean_effect: Array
    belief_flow: Array
    belief_push: Array
    mean_flow: Array
    cov: Array


def is_short(solution: Solution, noise: Array, starts: Array, ends: Array) -> Mask:
    """Which steps `short_steps` may be tried on."""
    # Noise that reaches a direction only through the drift grows as a high power of the step.
    direct = definiteness(noise @ noise.T) > 1e-3
    return np.asarray(direct & (solution.ticks(ends) - solution.ticks(starts) <= SHORT))


def short_steps(solution: Solution, noise: Array, starts: Array, ends: Array) -> tuple[GameSteps, Mask]:
    """The maps of the steps, and for which of them the noise is direct enough for the rule to be trusted."""
    n = len(noise)
    lengths = (ends - starts)[:, None, None]
    blocks = solution.drifts(starts + np.outer(_ROOTS + 1, ends - starts) / 2) * lengths
    M_x, minus_L0, minus_L1, M0, M1, push = map(
        np.ascontiguousarray, np.split(blocks, n * np.arange(1, 6), -1)
    )
    added = noise @ noise.T * lengths
    identity = np.eye(n)
    zero = np.zeros((n, n))
    first = GameSteps(identity, zero, zero, identity, zero[:, :1], identity, zero)

    def integrate(rule: Array, at: GameSteps) -> GameSteps:
        spreading = transform(M_x, at.cov)
        slopes = (
            transform(M_x, at.own_flow),
            transform(M_x, at.spread_effect) + transform(minus_L0, at.belief_flow),
            transform(M_x, at.mean_effect) + transform(minus_L1, at.mean_flow),
            transform(M0, at.belief_flow),
            transform(M0, at.belief_push) + push,
            transform(M1, at.mean_flow),
            spreading + spreading.mT + added,
        )
        return GameSteps(
            *(start + np.tensordot(rule, slope, 1) for start, slope in zip(first, slopes, strict=True))
        )

    nodes = first
    for _ in range(_SWEEPS):
        nodes = integrate(_BUTCHER, nodes)
    maps = integrate(_WEIGHTS / 2, nodes)
    return maps, np.asarray((np.diagonal(maps.cov - 2 * added, axis1=1, axis2=2) <= 0).all(axis=1))
