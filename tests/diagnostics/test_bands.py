"""The bands hold their simultaneous level, and agree with their tests."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from ietdmfc.diagnostics.verdicts.bands import ecdf_band, ecdf_p_value, order_band, order_p_value, orders

SAMPLES = 20_000


def holds_level(outside, alpha):
    return stats.binomtest(int(outside.sum()), len(outside), alpha).pvalue > 1e-3


def uniform_orders(size, rng):
    """The `orders` of many uniform samples, from the gamma law of the gaps between them."""
    sums = np.cumsum(
        rng.gamma(np.diff(np.r_[0, orders(size), size + 1]), size=(SAMPLES, len(orders(size)) + 1)), 1
    )
    return sums[:, :-1] / sums[:, -1:]


@pytest.mark.parametrize(("size", "alpha"), [(2, 0.05), (30, 0.2), (1000, 0.05), (200_000, 0.01)])
def test_the_band_of_order_statistics_has_its_level(size, alpha):
    values = uniform_orders(size, np.random.default_rng(size))
    lower, upper = order_band(size, alpha)
    outside = ((values < lower) | (values > upper)).any(axis=1)
    assert holds_level(outside, alpha)
    assert (orders(size)[0], orders(size)[-1]) == (1, size)
    for row in [*np.flatnonzero(outside)[:5], *np.flatnonzero(~outside)[:5]]:
        assert (order_p_value(values[row], size) <= alpha) == outside[row]

    # A band that has the level at each point alone is left far too often.
    lower, upper = stats.beta.interval(1 - alpha, orders(size), size + 1 - orders(size))
    assert not holds_level(((values < lower) | (values > upper)).any(axis=1), alpha)


@pytest.mark.parametrize(("size", "bins"), [(1000, 20), (5000, 100)])
def test_the_band_of_an_ecdf_has_its_level(size, bins):
    counts = np.random.default_rng(bins).multinomial(size, np.full(bins, 1 / bins), SAMPLES).cumsum(1)[:, :-1]
    least, most = ecdf_band(size, bins, 0.05)
    outside = ((counts < least) | (counts > most)).any(axis=1)
    assert holds_level(outside, 0.05)
    for row in [*np.flatnonzero(outside)[:10], *np.flatnonzero(~outside)[:10]]:
        assert (ecdf_p_value(counts[row], size) <= 0.05) == outside[row]

    least, most = stats.binom.interval(0.95, size, np.arange(1, bins) / bins)
    assert not holds_level(((counts < least) | (counts > most)).any(axis=1), 0.05)


def test_p_values_against_every_possible_sample():
    size, bins = 7, 4
    ranks = np.array(list(product(range(bins), repeat=size)))
    counts, ways = np.unique(
        (ranks[..., None] <= np.arange(bins - 1)).sum(axis=1), axis=0, return_counts=True
    )
    law = stats.binom(size, np.arange(1, bins) / bins)
    extremity = np.minimum(law.cdf(counts), law.sf(counts - 1)).min(axis=1)
    exact = np.array([ways[extremity <= value * (1 + 1e-12)].sum() for value in extremity]) / len(ranks)
    np.testing.assert_allclose([ecdf_p_value(row, size) for row in counts], exact, rtol=1e-9)
    least, most = ecdf_band(size, bins, 0.1)
    np.testing.assert_array_equal(((counts < least) | (counts > most)).any(axis=1), exact <= 0.1)


def test_the_level_of_two_values_by_hand():
    (a, b), (c, d) = order_band(2, 1e-4)
    # Twice the area of the part of [a, c] × [b, d] that lies above the diagonal.
    assert 1 - 2 * ((c - a) * (d - b) - (c - b) ** 2 / 2) == pytest.approx(1e-4, rel=1e-4)


def test_a_sample_far_outside_has_a_tiny_p_value():
    assert order_p_value(np.full(len(orders(500)), 0.5), 500) < 1e-100
    assert ecdf_p_value(np.zeros(19), 500) < 1e-100
