"""The backward pass, from the state given the readings so far to the state given all of them.

It runs on the filter's own independent errors (ξ, δ), which each step only shrinks.
No flow and no covariance is inverted, so constant and noiseless states need no special care.
"""

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.compiled import compiled
from ietdmfc.estimation.likelihood.kalman.records import Spread
from ietdmfc.estimation.likelihood.kalman.rounding import DIFFUSE_ROUNDING, ROUNDING, net


@compiled
def smooth_means(spread: Spread, innovations: Array, states: Array) -> None:
    """Turn the filtered ``states`` (agent, time, state) of one pattern into smoothed ones."""
    n, p, size = states.shape[2], innovations.shape[2], spread.back_gain.shape[1]
    error, earlier = np.zeros(size), np.zeros(size)
    for agent in range(len(states)):
        error.fill(0.0)
        for row in range(states.shape[1] - 1, -1, -1):
            for a in range(n):
                total, magnitude = states[agent, row, a], 0.0
                for k in range(size):
                    loading = spread.lower[row, a, k] if k < n else spread.diffuse[row, a, k - n]
                    total += loading * error[k]
                    magnitude += abs(loading * error[k])
                states[agent, row, a] = net(total, magnitude, ROUNDING)
            for a in range(size):
                earlier[a] = 0.0
                for k in range(p):
                    earlier[a] += spread.back_gain[row, a, k] * innovations[agent, row, k]
                for k in range(size):
                    loading = spread.back_gain[row, a, p + k] if k < n else spread.back_diffuse[row, a, k - n]
                    earlier[a] += loading * error[k]
            error, earlier = earlier, error


@compiled
def _product(left: Array, right: Array, other: Array, out: Array, tolerance: float) -> None:
    """``out = [left, right] @ other``, without the entries that are only rounding."""
    for a in range(len(left)):
        for b in range(other.shape[1]):
            total = magnitude = 0.0
            for k in range(len(other)):
                term = other[k, b] * (left[a, k] if k < left.shape[1] else right[a, k - left.shape[1]])
                total += term
                magnitude += abs(term)
            out[a, b] = net(total, magnitude, tolerance)


@compiled
def _compress(wide: Array, root: Array) -> None:
    """A square ``root`` with root rootᵀ = wide wideᵀ, by Gram–Schmidt on the rows of ``wide``."""
    root.fill(0.0)
    for b in range(len(wide)):
        squares = 0.0
        for k in range(wide.shape[1]):
            squares += wide[b, k] ** 2
        if squares == 0:
            continue
        root[b, b] = np.sqrt(squares)
        for a in range(b + 1, len(wide)):
            total = 0.0
            for k in range(wide.shape[1]):
                total += wide[a, k] * wide[b, k]
            root[a, b] = total / root[b, b]
            for k in range(wide.shape[1]):
                wide[a, k] -= total / squares * wide[b, k]


@compiled
def smooth_spread(spread: Spread, roots: Array, diffuse: Array) -> None:
    """Fill the smoothed error's ``roots`` (time, state, any), and its loadings on what stays ``diffuse``."""
    n, size, noises = spread.lower.shape[1], spread.back_noise.shape[1], spread.back_noise.shape[2]
    p = spread.back_gain.shape[2] - n
    root, wide = np.zeros((size, size)), np.zeros((size, size + noises))
    unknown, earlier = np.zeros((size, size - n)), np.zeros((size, size - n))
    for a in range(n):
        root[a, a] = np.sqrt(spread.weights[-1, a])
    for a in range(size - n):
        unknown[n + a, a] = 1.0
    for row in range(len(roots) - 1, -1, -1):
        # With every argument a slice, one compiled version of `_product` serves all four calls.
        lower, own = spread.lower[row, :, ::1], spread.diffuse[row, :, ::1]
        gain, carried = spread.back_gain[row, :, p::1], spread.back_diffuse[row, :, ::1]
        _product(lower, own, root, roots[row], 0.0)
        _product(lower, own, unknown, diffuse[row], DIFFUSE_ROUNDING)
        _product(gain, carried, root, wide, 0.0)
        _product(gain, carried, unknown, earlier, DIFFUSE_ROUNDING)
        unknown, earlier = earlier, unknown
        for a in range(size):
            for k in range(noises):
                wide[a, size + k] = spread.back_noise[row, a, k]
        _compress(wide, root)
