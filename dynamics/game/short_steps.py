"""A game's steps that are short against its time scales, by Gauss collocation with no linear solve.

A game's coefficients are smooth and their rates are known, so the error needs no estimate.
Over a short step each sweep of Picard's iteration gains one order.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ietdmfc.base.arrays import Array, Mask
from ietdmfc.dynamics.game.solution import Solution
from ietdmfc.dynamics.integrators.steps import transform


class Rule(NamedTuple):
    """Collocation that keeps about twelve digits on a step of at most ``longest`` time scales.

    Noise that reaches a direction only through the drift grows as a high power of the step, which a rule
    may miss. So the correlation of D Dᵀ needs eigenvalues above ``least_direct``, and no variance may
    exceed ``most_growth`` times what D adds directly.
    """

    longest: float
    nodes: int
    sweeps: int
    least_direct: float
    most_growth: float


RULES = (Rule(0.03, 3, 6, 1e-3, 2.0), Rule(0.4, 6, 14, 1e-5, 1e2), Rule(1.0, 8, 19, 1e-6, 1e3))


class GameSteps(NamedTuple):
    """The maps of each step, as `Segment` describes them. ``belief_push`` is a column."""

    own_flow: Array
    spread_effect: Array
    mean_effect: Array
    belief_flow: Array
    belief_push: Array
    mean_flow: Array
    cov: Array
    mean_cov: Array

    def then(self, later: "GameSteps") -> "GameSteps":
        """These steps, each followed by one of ``later``."""
        own, belief, mean = later.own_flow, later.belief_flow, later.mean_flow
        return GameSteps(
            _times(own, self.own_flow),
            _times(own, self.spread_effect) + _times(later.spread_effect, self.belief_flow),
            _times(own, self.mean_effect) + _times(later.mean_effect, self.mean_flow),
            _times(belief, self.belief_flow),
            _times(belief, self.belief_push) + later.belief_push,
            _times(mean, self.mean_flow),
            _times(own, _times(own, self.cov).mT) + later.cov,
            _times(mean, _times(mean, self.mean_cov).mT) + later.mean_cov,
        )


def _times(left: Array, right: Array) -> Array:
    """``left @ right``. For tiny matrices einsum is the faster."""
    return np.asarray(np.einsum("sab,sbc->sac", left, right) if left.shape[-1] <= 4 else left @ right)


@cache
def _gauss(nodes: int) -> tuple[Array, Array, Array]:
    """The nodes on [−1, 1], and the Butcher matrix and the weights for a step of length 1."""
    roots, weights = legendre.leggauss(nodes)
    lagrange = np.linalg.inv(legendre.legvander(roots, nodes - 1))
    return roots, legendre.legval(roots, legendre.legint(lagrange, lbnd=-1)).T / 2, weights / 2


def _combined(weights: Array, values: Array) -> Array:
    """``np.tensordot(weights, values, 1)``, without an overhead that exceeds the work on a few steps."""
    sums = np.dot(weights.reshape(-1, len(values)), values.reshape(len(values), -1))
    return np.asarray(sums.reshape(weights.shape[:-1] + values.shape[1:]))


def _settled(old: GameSteps, new: GameSteps) -> bool:
    """Whether a sweep has left every entry at the last node as it was, to twelve digits."""
    return all((np.abs(a[-1] - b[-1]) <= 1e-12 * np.abs(b[-1])).all() for a, b in zip(old, new, strict=True))


def short_steps(solution: Solution, noise: Array, starts: Array, ends: Array, rule: Rule) -> GameSteps:
    """The maps of the steps. A step that ends before it starts undoes the one that runs forward."""
    n = len(noise)
    roots, butcher, weights = _gauss(rule.nodes)
    lengths = (ends - starts)[:, None, None]
    blocks = solution.drifts(starts + np.outer(roots + 1, ends - starts) / 2) * lengths
    M_x, minus_L0, minus_L1, M0, M1, push = map(
        np.ascontiguousarray, np.split(blocks, n * np.arange(1, 6), -1)
    )
    added = noise @ noise.T * lengths
    identity = np.eye(n)
    zero = np.zeros((n, n))
    first = GameSteps(identity, zero, zero, identity, zero[:, :1], identity, zero, zero)

    def spreading(drift: Array, cov: Array) -> Array:
        half = transform(drift, cov)
        return np.asarray(half + half.mT + added)

    def integrate(matrix: Array, at: GameSteps) -> GameSteps:
        slopes = (
            transform(M_x, at.own_flow),
            transform(M_x, at.spread_effect) + transform(minus_L0, at.belief_flow),
            transform(M_x, at.mean_effect) + transform(minus_L1, at.mean_flow),
            transform(M0, at.belief_flow),
            transform(M0, at.belief_push) + push,
            transform(M1, at.mean_flow),
            spreading(M_x, at.cov),
            spreading(M1, at.mean_cov),
        )
        pairs = zip(first, slopes, strict=True)
        return GameSteps(*(start + _combined(matrix, slope) for start, slope in pairs))

    nodes = first
    for sweep in range(rule.sweeps):
        old, nodes = nodes, integrate(butcher, nodes)
        # The rates are bounds, which a dense system stays far below.
        if sweep >= RULES[0].sweeps and _settled(old, nodes):
            break
    return integrate(weights, nodes)


def is_direct(maps: GameSteps, noise: Array, lengths: Array, rule: Rule) -> Mask:
    """For which steps the noise is direct enough for ``rule`` to be trusted."""
    most = rule.most_growth * (np.diagonal(noise @ noise.T) * lengths[:, None])
    return np.asarray((np.diagonal(maps.cov, axis1=1, axis2=2) <= most).all(axis=1))
