"""Exact simultaneous bands for independent uniform values: for their ECDF and for their order statistics.

Every point of a band has the same two-sided level, the largest at which the whole sample stays inside with
the wanted probability. That probability follows from a recursion over the number of values below each point,
so nothing is simulated. A sample leaves its band exactly when its p-value is below the band's ``alpha``.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.signal import convolve
from scipy.special import betainc, betaincinv, gammaln, ndtr, ndtri, xlogy
from scipy.stats import binom

from ietdmfc.base.arrays import Array, Index, read_only

# Below this local level the sum over the points is as good a p-value, and rounding would spoil the recursion.
_TINY = 1e-9
_POINTS = 81


def _poisson(counts: Index | int, mean: float) -> Array:
    return np.asarray(np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1)))


def _escape(size: int, points: Array, least: Array, most: Array) -> float:
    """The chance that the number of values up to some point is not between its ``least`` and its ``most``.

    The counts are those of a Poisson process, whose increments are independent, given a total of ``size``.
    """
    points, least, most = np.append(points, 1.0), np.append(least, size), np.append(most, size)
    # No count lies this far from its mean, which keeps the arrays short.
    reach = 10 * np.sqrt(size * points * (1 - points)) + 30
    least = np.maximum.accumulate(np.maximum(least, size * points - reach)).astype(int)
    most = np.minimum.accumulate(np.minimum(most, size * points + reach)[::-1])[::-1].astype(int)
    if (least > most).any():
        return 1.0
    mass, low, high = np.ones(1), 0, 0
    for gap, bottom, top in zip(np.diff(points, prepend=0.0), least.tolist(), most.tolist(), strict=True):
        shortest = max(bottom - high, 0)
        mass = convolve(mass, _poisson(np.arange(shortest, top - low + 1), size * gap))
        mass, low, high = mass[bottom - low - shortest :][: top - bottom + 1], bottom, top
    return float(np.clip(1 - mass[0] / _poisson(size, size), 0, 1))


def _local_level(escape: Callable[[float], float], alpha: float, points: int) -> float:
    """The largest local level at which ``escape`` is at most ``alpha``. Bonferroni's is a safe start."""
    safe, unsafe = alpha / points, 1.0
    for _ in range(20):
        middle = float(np.sqrt(safe * unsafe))
        safe, unsafe = (middle, unsafe) if escape(middle) <= alpha else (safe, middle)
    return safe


def _p_value(escape: Callable[[float], float], below: Array, above: Array) -> float:
    """From the two tail probabilities at each point."""
    local = 2 * float(np.minimum(below, above).min())
    if local < _TINY:
        return local * len(below)
    # A hair more, so that the sample's own counts are among those that escape.
    local *= 1 + 1e-9
    return escape(local) if local < 1 else 1.0


def _count_limits(size: int, bins: int, local: float) -> tuple[Array, Array, Array]:
    points = np.arange(1, bins) / bins
    least = binom.ppf(local / 2, size, points)
    return points, least, size - least[::-1]


@lru_cache(maxsize=32)
def ecdf_band(size: int, bins: int, alpha: float) -> tuple[Array, Array]:
    """The least and the greatest number of ``size`` uniform ranks in the first 1, …, ``bins`` − 1 bins."""
    local = _local_level(lambda level: _escape(size, *_count_limits(size, bins, level)), alpha, bins - 1)
    _, least, most = _count_limits(size, bins, local)
    return read_only(least), read_only(most)


def ecdf_p_value(counts: Array, size: int) -> float:
    """The chance that uniform ranks stray as far as those with the cumulative ``counts`` (bins − 1,)."""
    bins = len(counts) + 1
    points = np.arange(1, bins) / bins
    tails = binom.cdf(counts, size, points), binom.sf(counts - 1, size, points)
    return _p_value(lambda level: _escape(size, *_count_limits(size, bins, level)), *tails)


def orders(size: int) -> Index:
    """Which order statistics, counted from 1, a QQ plot shows: end to end, evenly in normal quantiles."""
    if size <= _POINTS:
        return np.arange(1, size + 1)
    quantiles = ndtri(1 / (size + 1)) * np.linspace(1, -1, _POINTS)
    return np.unique(np.rint(ndtr(quantiles) * (size + 1)).astype(np.intp))


def _order_limits(size: int, local: float) -> tuple[Array, Array]:
    k = orders(size)
    return betaincinv(k, size + 1 - k, local / 2), 1 - betaincinv(size + 1 - k, k, local / 2)


def _order_escape(size: int, local: float) -> float:
    # The k-th value is above a point if fewer than k values are below it, and below it if at least k are.
    k, points = orders(size), np.concatenate(_order_limits(size, local))
    least, most = np.concatenate([0 * k, k], dtype=float), np.concatenate([k - 1.0, np.full(len(k), size)])
    order = np.argsort(points, kind="stable")
    return _escape(size, points[order], least[order], most[order])


@lru_cache(maxsize=32)
def order_band(size: int, alpha: float) -> tuple[Array, Array]:
    """The lower and upper limits of the `orders` of ``size`` uniform values."""
    local = _local_level(lambda level: _order_escape(size, level), alpha, len(orders(size)))
    lower, upper = _order_limits(size, local)
    return read_only(lower), read_only(upper)


def order_p_value(values: Array, size: int) -> float:
    """The chance that uniform values stray as far as those whose `orders` are ``values``."""
    k = orders(size)
    tails = betainc(k, size + 1 - k, values), betainc(size + 1 - k, k, 1 - values)
    return _p_value(lambda level: _order_escape(size, level), *tails)
