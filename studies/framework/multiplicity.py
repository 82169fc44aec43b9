"""Verdicts that allow for how many figures were looked at."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import binom, t

from ietdmfc.base.arrays import Array

#: The chance of one false finding or more within a family of comparisons.
FAMILY_ERROR = 0.01
#: With fewer replications, a Monte Carlo standard error is itself too uncertain to judge a rate by.
FEWEST_FOR_RATE = 30
UNTESTED = "untested"
CORRECTION = "Bonferroni's correction keeps the chance of any false verdict in a family within 1%."


def _directions(above: Array, below: Array) -> Array:
    """+1, −1 or 0 for each test, from its two one-sided p-values. NaN where there is no test."""
    values = 2 * np.minimum(above, below)
    tested = ~np.isnan(values)
    rejected = values * tested.sum() <= FAMILY_ERROR
    return np.where(tested, rejected * np.where(above < below, 1.0, -1.0), np.nan)


def share_departures(shares: ArrayLike, sizes: ArrayLike, expected: ArrayLike, slack: float = 0.0) -> Array:
    """Which ``shares`` lie above (+1) or below (−1) ``expected`` ± ``slack``, by exact binomial tests."""
    trials, target = np.asarray(sizes, dtype=float), np.asarray(expected, dtype=float)
    hits = np.round(np.asarray(shares, dtype=float) * trials)
    above = binom.sf(hits - 1, trials, np.minimum(target + slack, 1))
    return _directions(above, binom.cdf(hits, trials, np.maximum(target - slack, 0)))


def mean_departures(
    means: ArrayLike, mcse: ArrayLike, sizes: ArrayLike, negligible: ArrayLike = 0.0
) -> Array:
    """Which ``means`` lie above (+1) or below (−1) zero, by t tests. ``negligible`` is their rounding."""
    values = np.asarray(means, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = values / np.asarray(mcse, dtype=float)
    statistics = np.where(np.abs(values) <= np.asarray(negligible), 0.0, statistics)
    freedom = np.asarray(sizes, dtype=float) - 1
    return _directions(t.sf(statistics, freedom), t.cdf(statistics, freedom))


def in_words(departures: Array, below: str, neither: str, above: str) -> list[str]:
    """A verdict for each of ``departures``."""
    return [UNTESTED if np.isnan(sign) else (below, neither, above)[int(sign) + 1] for sign in departures]
