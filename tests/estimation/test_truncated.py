"""The truncated Gaussian against scipy, rejection sampling and its own other method."""

import numpy as np
import pytest
from scipy import stats

from ietdmfc.base.exceptions import NumericalError
from ietdmfc.estimation.sets.error_sets import Ball, Box, Ellipsoid, Polytope
from ietdmfc.estimation.truncated.gaussian import Query, truncate
from ietdmfc.estimation.truncated.sweeps import slice_moves

PROBABILITIES = np.array([0.001, 0.025, 0.5, 0.975, 0.999])


def law(means, cov, error_set, count=8192):
    root = np.linalg.inv(np.linalg.cholesky(cov))
    return truncate(root, np.atleast_2d(means) @ root.T, error_set, count, seed=0)


def summarise(truncated, values=0.0, weights=None):
    weights = np.eye(truncated.means.shape[1]) if weights is None else np.array(weights, dtype=float)
    values = np.broadcast_to(values, (len(truncated.means), len(weights)))
    return truncated.summarise(Query(weights, np.empty((len(weights), 0)), PROBABILITIES, values))


def sets(size):
    rng = np.random.default_rng(size)
    spread = rng.normal(size=(size, size))
    rows = np.vstack([rng.normal(size=(size, size)), np.eye(size), -np.eye(size)])
    return [
        Box(-1, 1).sized(size),
        Ball(1.2, 0.1).sized(size),
        Ellipsoid(spread @ spread.T / size + 0.3 * np.eye(size)),
        Polytope(rows, rng.uniform(0.7, 1.5, len(rows))),
    ]


@pytest.mark.parametrize("sd", [0.05, 1, 30])
@pytest.mark.parametrize("interval", [Box([-1], [1]), Ball(1, [0]), Polytope([[2], [-1]], [2, 1])])
def test_one_parameter_equals_scipy(interval, sd):
    means = np.array([[0.0], [0.9], [1 + 3 * sd], [-1 - 25 * sd]])
    exact = stats.truncnorm((-1 - means) / sd, (1 - means) / sd, means, sd)
    summary = summarise(law(means, [[sd**2]], interval), exact.ppf(0.3))
    np.testing.assert_allclose((summary.mean - exact.mean()) / exact.std(), 0, atol=1e-5)
    np.testing.assert_allclose(summary.cov[:, 0], exact.var(), rtol=1e-4)
    np.testing.assert_allclose(exact.cdf(summary.quantiles[:, 0]) - PROBABILITIES, 0, atol=1e-6)
    np.testing.assert_allclose(summary.cdf, 0.3, atol=1e-6)


@pytest.mark.parametrize("kind", range(4))
@pytest.mark.parametrize("size", [2, 4])
def test_summaries_and_draws_equal_rejection_sampling(kind, size):
    rng, error_set = np.random.default_rng(0), sets(size)[kind]
    mean, cov = np.linspace(0.9, -0.4, size), 0.4 * (0.1 * np.eye(size) + 0.9)
    kept = rng.multivariate_normal(mean, cov, 400_000)
    kept = kept[error_set.contains(kept)]
    weights = np.vstack([np.eye(size), rng.normal(size=size)])
    truncated, values = law(mean, cov, error_set), kept @ weights.T
    summary = summarise(truncated, np.median(values, axis=0), weights)
    sd, tolerance = values.std(axis=0), 4 * np.sqrt(summary.error[0] ** 2 + 1 / len(kept))
    assert np.abs((summary.mean[0] - values.mean(axis=0)) / sd).max() < tolerance
    assert np.abs((summary.cov[0] - np.cov(values.T)) / np.outer(sd, sd)).max() < 1.5 * tolerance
    assert np.abs(summary.cdf - 0.5).max() < tolerance / 2
    below = (values[..., None] <= summary.quantiles[0]).mean(axis=0)
    # A share of a few draws is skewed. On the arcsine scale it is Gaussian, with the variance of a mean.
    assert 2 * np.abs(np.arcsin(np.sqrt(below)) - np.arcsin(np.sqrt(PROBABILITIES))).max() < tolerance
    draws = truncated.draws(1000, rng)[0]
    assert error_set.contains(draws).all()
    assert stats.ks_2samp(draws @ weights[-1], values[:, -1]).pvalue > 1e-3
    assert np.abs((weights @ mean - values.mean(axis=0)) / sd).max() > 3 * tolerance


@pytest.mark.parametrize("distance", [20, 20_000])
def test_gibbs_in_the_far_tail_equals_quadrature_and_states_its_error(distance):
    # Two independent pairs of parameters: each can be integrated by itself.
    pair = np.array([[1, -0.98], [-0.98, 1]]) / distance**2
    means, square = np.array([[2.0, 0.5], [1.0, 1.3]]), Box([-1, -1], [1, 1])
    exact = summarise(law(means, pair, square))
    joint = summarise(
        law(np.tile(means.ravel(), (40, 1)), np.kron(np.eye(2), pair), Box(-1, 1).sized(4), 2048)
    )
    sd = np.sqrt(np.diagonal(exact.cov, axis1=1, axis2=2)).ravel()
    misses = (joint.mean - exact.mean.ravel()) / sd
    assert np.abs(misses.mean(axis=0)).max() < 4 * joint.error.mean() / np.sqrt(40)
    assert 0.5 < misses.std() / joint.error.mean() < 1.2
    np.testing.assert_allclose(np.sqrt(np.diagonal(joint.cov.mean(axis=0))), sd, rtol=0.025)


@pytest.mark.parametrize(
    "ends", [(-1, 2), (-0.4, 1.9), (0.2, 1.2), (0.1, 2), (3, 3.5), (-45, -40), (30, 30.01)]
)
def test_slice_moves_reach_the_law_between_two_limits(ends):
    count, rng = 20_000, np.random.default_rng(0)
    (lower, upper), moves = np.add(ends, 5.0), np.empty(count)
    draws = np.full(count, lower if ends[0] > 0 else upper)
    for _ in range(20):
        falls, turns = rng.standard_exponential(count, np.float32), rng.random(count, np.float32)
        slice_moves(5.0 - draws, lower - draws, upper - draws, falls, turns, moves)
        draws += moves
    assert stats.kstest(draws, stats.truncnorm(*ends, loc=5).cdf).pvalue > 1e-3
    assert stats.kstest(draws, stats.uniform(lower, upper - lower).cdf).pvalue < 1e-6


def test_gibbs_far_outside_a_ball_has_the_limiting_law():
    # The depth is exponential, and each direction along the surface Gaussian with variance sd²/distance.
    size, sd = 8, 1e-3
    summary = summarise(law(3 * np.eye(size)[0], sd**2 * np.eye(size), Ball(1).sized(size)))
    assert 1 - summary.mean[0, 0] == pytest.approx(sd**2 * (1 / 2 + (size - 1) / 6), rel=4 * summary.error[0])
    np.testing.assert_allclose(np.diag(summary.cov[0])[1:], sd**2 / 3, rtol=6 * summary.error[0])


@pytest.mark.parametrize("size", [2, 3])
def test_a_direction_without_information_is_uniform(size):
    truncated = truncate(np.eye(size)[1:] * 1e4, np.zeros((1, size - 1)), Box(-1, 3).sized(size), 8192, 0)
    summary = summarise(truncated)
    assert abs(summary.mean[0, 0] - 1) < 4 * summary.error[0] * np.sqrt(4 / 3)
    np.testing.assert_allclose(
        np.diag(summary.cov[0]), [4 / 3] + [1e-8] * (size - 1), rtol=6 * summary.error[0]
    )


@pytest.mark.parametrize("size", [2, 3])
def test_units_do_not_matter(size):
    unit, mean, cov = np.geomspace(1e-12, 1e12, size), np.linspace(1.5, 0, size), 0.1 * np.eye(size) + 0.3
    box, _, ellipsoid, polytope = sets(size)
    for plain, scaled in [
        (box, Box(-unit, unit)),
        (ellipsoid, Ellipsoid(ellipsoid.shape * np.outer(unit, unit))),
        (polytope, Polytope(polytope.A / unit, polytope.b)),
    ]:
        expected = summarise(law(mean, cov, plain, 512))
        summary = summarise(law(mean * unit, cov * np.outer(unit, unit), scaled, 512))
        np.testing.assert_allclose(summary.quantiles / unit[:, None], expected.quantiles, atol=1e-5)


def test_an_agent_does_not_depend_on_its_batch():
    means, cov = 2 * np.random.default_rng(0).normal(size=(2500, 2)), [[0.02, 0.01], [0.01, 0.02]]
    whole, part = (summarise(law(rows, cov, sets(2)[3])) for rows in (means, means[-7:]))
    np.testing.assert_allclose(whole.quantiles[-7:], part.quantiles, atol=1e-9)


def test_what_rounding_cannot_resolve_is_refused():
    with pytest.raises(NumericalError, match="double precision"):
        summarise(law([2.0, 0.0], 1e-20 * np.eye(2), sets(2)[0]))
