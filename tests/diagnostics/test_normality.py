"""Tests of normality with their effect sizes, and the exact laws that are drawn beside them."""

import numpy as np
import pytest
from games import random_game
from numpy.testing import assert_allclose
from scipy import stats

from ietdmfc.diagnostics.verdicts.normality import (
    NORMAL,
    band_check,
    distance_checks,
    kurtosis_under_tails,
    mahalanobis,
    normal_checks,
    qq,
    quantiles_at_wall,
    recursive_distances,
    shape_at_wall,
)
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.estimation.estimators import Method
from ietdmfc.estimation.likelihood.design import design_of


def rejected(checks):
    return {name for name, check in checks.items() if check.p_value < 1e-3}


@pytest.mark.parametrize(
    ("spoil", "expected"),
    [
        (lambda z: z, set()),
        (lambda z: z + 0.1, {"band", "mean"}),
        (lambda z: z / 0.8, {"band", "sd"}),
        (lambda z: z + 0.05 * (z**2 - 1), {"band", "skewness"}),
        (lambda z: np.sqrt(3) * (2 * stats.norm.cdf(z) - 1), {"band", "excess_kurtosis"}),
    ],
    ids=["none", "bias", "small errors", "skew", "flat"],
)
def test_each_fault_is_caught_by_its_own_test(spoil, expected):
    scores = spoil(np.random.default_rng(0).standard_normal(5000))
    assert rejected(normal_checks(scores)) == expected
    plot = qq(scores, stats.norm, 1e-3)
    assert ((plot.observed < plot.lower) | (plot.observed > plot.upper)).any() == bool(expected)


def test_p_values_are_uniform_for_normal_scores():
    rng = np.random.default_rng(1)
    p_values = [
        [check.p_value for check in normal_checks(rng.standard_normal(500)).values()] for _ in range(150)
    ]
    assert stats.kstest(p_values, "uniform").pvalue.min() > 1e-3


def test_the_mcse_is_right_for_a_law_that_is_not_normal():
    rng, repeats = np.random.default_rng(2), 200
    runs = [normal_checks(10 + rng.beta(2, 5, 2000)) for _ in range(repeats)]
    for name in NORMAL:
        effects, errors, _ = np.array([run[name] for run in runs]).T
        assert effects.std() == pytest.approx(errors.mean(), rel=3.5 / np.sqrt(2 * repeats))


def test_the_bands_effect_is_kolmogorovs_distance():
    sample = np.random.default_rng(3).standard_normal(300)
    assert band_check(sample, stats.norm).effect == pytest.approx(stats.kstest(sample, "norm").statistic)


@pytest.mark.parametrize("scores", [[0.3, -1.0], [2.0] * 600], ids=["two", "constant"])
def test_a_shape_that_cannot_be_measured_is_not_tested(scores):
    checks = normal_checks(np.array(scores))
    assert np.isnan(checks["skewness"]).all()
    assert bool(rejected(checks)) == (len(scores) > 2)


def test_distances_are_chi_square_only_under_the_right_correlation():
    rng = np.random.default_rng(4)
    spread = np.array([[1, 0, 0], [1, 1e-9, 1e-9], [0.5, 1, -2]]) * [[1e-8], [1], [1e8]]
    shocks = rng.standard_normal((3000, 3))
    scores = shocks @ spread.T / np.linalg.norm(spread, axis=1)
    assert_allclose(mahalanobis(scores, spread), (shocks**2).sum(axis=1), rtol=1e-4)
    assert not rejected(distance_checks(mahalanobis(scores, spread), 3))
    assert rejected(distance_checks(mahalanobis(scores, np.eye(3)), 3)) == {"band", "beyond_95"}
    assert "mean_ratio" in rejected(distance_checks(mahalanobis(scores / 0.8, spread), 3))


def test_recursive_distances_are_independent_and_chi_square_even_in_the_first_replications():
    rng, repeats = np.random.default_rng(6), 1500
    spread = np.array([[1, 0, 0], [1, 1e-7, 0], [0.5, 1, -2]])
    spread /= np.linalg.norm(spread, axis=1, keepdims=True)
    found = np.array([recursive_distances(rng.standard_normal((6, 3)) @ spread.T)[0] for _ in range(repeats)])
    assert found.shape == (repeats, 3)
    assert stats.kstest(found, stats.chi2(3).cdf).pvalue.min() > 1e-3
    assert_allclose(np.corrcoef(found.T), np.eye(3), atol=4 / repeats**0.5)


def test_recursive_distances_of_degenerate_scores():
    first, second = np.random.default_rng(7).standard_normal((2, 1000))
    distances, freedom = recursive_distances(np.column_stack([first, -first]))
    assert freedom == 1
    assert_allclose(distances, first**2)
    censored = np.column_stack([np.r_[0, 0, first.clip(0)], np.r_[0, 0, second]])
    for scores in (censored, 0 * censored, 1e50 * censored):
        distances, freedom = recursive_distances(scores)
        assert np.isfinite(distances).all()
        assert rejected(distance_checks(distances, freedom))
    assert [len(recursive_distances(np.eye(3)[:size])[0]) for size in range(4)] == [0, 1, 0, 0]


def test_the_kurtosis_of_a_mean_of_equal_terms():
    factor = design_of(LinearSDE(A=0, K=1, D=2).transitions(np.arange(9))).factor
    assert kurtosis_under_tails(factor, np.eye(1), 10) == pytest.approx(1 / 8)


def test_the_kurtosis_follows_from_the_real_estimators_response_to_each_innovation():
    model = random_game(1, 2, 2).transitions([0, 0.1, 0.5, 0.6, 1])
    zero, shocks = np.zeros((8, 2)), np.eye(8).reshape(4, 2, 8)
    loads = Method("wls")(model, model.drive(zero, np.zeros((8, 4)), zero, shocks), zero, None).params
    expected = stats.t(12).stats("k") * (loads**4).sum(axis=0) / (loads**2).sum(axis=0) ** 2
    assert_allclose(kurtosis_under_tails(design_of(model).factor, np.eye(4), 12), expected, rtol=1e-6)


@pytest.mark.parametrize(("distance", "correlation"), [(0, 1), (1, -1), (0.3, 0.8), (np.inf, 0)])
def test_the_law_at_a_wall_against_simulation(distance, correlation):
    towards, across = np.random.default_rng(5).standard_normal((2, 100_000))
    errors = correlation * np.minimum(towards, distance) + np.sqrt(1 - correlation**2) * across
    checks = normal_checks(errors)
    for name, exact in shape_at_wall(distance, correlation).items():
        assert checks[name].effect == pytest.approx(exact, abs=4 * checks[name].mcse)
    shares = np.array([0.05, 0.3, 0.6, 0.95])
    assert_allclose(quantiles_at_wall(distance, correlation, shares), np.quantile(errors, shares), atol=0.04)


def test_the_censored_normal_by_hand():
    shape = shape_at_wall(0, 1)
    assert (shape["mean"], shape["sd"] ** 2) == pytest.approx((-((2 * np.pi) ** -0.5), 0.5 - 0.5 / np.pi))
