"""Estimates, intervals, regions and tests under an error set."""

import warnings

import numpy as np
import pytest
from games import paper_game, random_game
from joint_gaussian import covered, dense, margin
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear, minimize
from scipy.stats import chi2

from ietdmfc.base.exceptions import ErrorSetWarning
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.estimation.fitting import fit
from ietdmfc.estimation.sets.error_sets import Ball, Box, Ellipsoid, Polytope

GAME = paper_game()
SHORT = GAME.transitions(np.linspace(0, 0.1, 6))
SHAPE, SIDES, LIMITS = (
    np.array([[9.0, 3], [3, 4]]),
    np.array([[1.0, 2], [-1, 0], [1, -2]]),
    np.array([3.0, 2, 4]),
)
# Each set, the same as inequalities g(θ) ≥ 0 for a generic optimiser, and a point on its edge.
SETS = {
    "box": (Box(-2, [1, 3]), lambda theta: np.hstack([theta + 2, [1, 3] - theta]), [1, 3]),
    "ball": (Ball(2.5), lambda theta: 2.5**2 - theta @ theta, [2.5, 0]),
    "ellipsoid": (Ellipsoid(SHAPE), lambda theta: 1 - theta @ np.linalg.solve(SHAPE, theta), [3, 1]),
    "polytope": (Polytope(SIDES, LIMITS), lambda theta: LIMITS - SIDES @ theta, [-2, 2.5]),
}
MIDDLING = GAME.transitions(np.linspace(0, 0.4, 6))


def optimum(objective, start, *constraints):
    kinds = [{"type": kind, "fun": function} for kind, function in constraints]
    return minimize(objective, start, method="SLSQP", constraints=kinds, tol=1e-12, options={"maxiter": 500})


def test_the_estimate_over_a_box_is_bounded_least_squares_and_not_the_clipped_estimate():
    model = random_game(3, 2, 1).transitions(np.linspace(0, 0.5, 9))
    lower, upper = np.array([-1, -2, -1, -0.5]), np.array([1, 1, 0.5, 2])
    paths = model.simulate(0, [0.9, -1.9, 0.4, 0], belief=0, agents=30, seed=0)
    result = fit(model, paths, belief=0, error_set=Box(lower, upper))
    for k, path in enumerate(paths):
        theirs = lsq_linear(*dense(model, path, [0, 0]).whitened(), (lower, upper), method="bvls", tol=1e-14)
        assert_allclose(result.params[k], theirs.x, atol=1e-8)
        assert result.active[k].tolist() == [*(theirs.active_mask < 0), *(theirs.active_mask > 0)]
    assert result.active.any(axis=1).mean() > 0.5
    assert np.abs(np.clip(result.unconstrained, lower, upper) - result.params).max() > 0.1
    assert "Active constraint: mean_error1 ≤ 1" in str(result.summary())


@pytest.mark.parametrize("estimate_noise", [False, True])
@pytest.mark.parametrize("kind", SETS)
def test_profile_intervals_and_ratio_tests_agree_with_a_generic_optimiser(kind, estimate_noise):
    error_set, inside, edge = SETS[kind]
    paths = MIDDLING.simulate(0, edge, belief=0, agents=4, seed=1)
    result = fit(MIDDLING, paths, belief=0, error_set=error_set, estimate_noise=estimate_noise, check=False)
    weights, value = np.array([[1, 0], [0, 1], [1, -1.5]]), 0.3
    intervals = result.linear(weights).conf_int(0.1, interval="profile")
    test = result.lr_test(weights[2], value)
    assert result.active.any()
    for k, path in enumerate(paths):
        design, response = dense(MIDDLING, path, 0).whitened()

        def squares(theta, design=design, response=response):
            return ((response - design @ theta) ** 2).sum()

        best = optimum(squares, [0, 0], ("ineq", inside))
        assert_allclose(result.params[k], best.x, atol=1e-5)
        # 5.5383 is the 90% point of F(1, 3).
        most = best.fun * (1 + 5.538319456 / 3) if estimate_noise else best.fun + chi2.isf(0.1, 1)
        accepted = ("ineq", inside), ("ineq", lambda theta, most=most, f=squares: most - f(theta))
        for row, (lower, upper) in zip(weights, intervals[k], strict=True):
            assert lower == pytest.approx(optimum(row.dot, best.x, *accepted).fun, abs=1e-5)
            assert upper == pytest.approx(-optimum((-row).dot, best.x, *accepted).fun, abs=1e-5)
        null = optimum(squares, [0, 0], ("ineq", inside), ("eq", lambda theta: weights[2] @ theta - value))
        statistic = 5 * np.log(null.fun / best.fun) if estimate_noise else null.fun - best.fun
        assert test.statistic[k] == pytest.approx(statistic, rel=1e-5, abs=1e-6)


def test_a_point_hypothesis_is_tested_inside_on_the_edge_and_outside():
    path = MIDDLING.simulate(0, [1, 3], belief=0, seed=2)
    result, law = fit(MIDDLING, path, belief=0, error_set=SETS["box"][0]), dense(MIDDLING, path, 0)
    for point in ([0.5, 2.5], [1, 3]):
        statistic = 2 * (result.llf - law.llf(np.array(point)))
        test = result.lr_test(value=point)
        assert_allclose([test.statistic, test.pvalue], [statistic, chi2.sf(statistic, 2)], atol=1e-7)
    assert result.lr_test(value=[1.001, 3]).pvalue == 0


def test_in_a_wide_set_the_three_intervals_are_one():
    path = SHORT.simulate(0, 10, belief=10, seed=3)
    result = fit(SHORT, path, belief=10, error_set=Ball(1000))
    for interval in ("envelope", "wald", "profile"):
        assert_allclose(result.conf_int(interval=interval), fit(SHORT, path, belief=10).conf_int(), rtol=1e-8)


@pytest.mark.parametrize("share", [0, 0.9, 1], ids=["inside", "near the edge", "on the edge"])
@pytest.mark.parametrize("kind", SETS)
def test_the_default_interval_stays_in_the_set_and_covers(kind, share):
    (error_set, _, edge), count = SETS[kind], 10_000
    theta = share * np.array(edge, dtype=float)
    least, most = error_set.sized(2).extent(np.eye(2))
    for model, estimate_noise in [(SHORT, False), (MIDDLING, False), (MIDDLING, True)]:
        paths = model.simulate(0, theta, belief=theta[1], agents=count, seed=4)
        options = {"error_set": error_set, "estimate_noise": estimate_noise, "check": False}
        with warnings.catch_warnings(action="ignore", category=ErrorSetWarning):
            result = fit(model, paths, belief=theta[1], **options)
        lower, upper = result.conf_int().transpose(2, 0, 1)
        assert ((least <= lower) & (lower <= upper) & (upper <= most)).all()
        assert ((lower <= result.params + 1e-12) & (result.params - 1e-12 <= upper)).all()
        field = GAME.actual_mean_field(model.times, 0, theta[0])[-1]
        # A truth on the edge and the end of an interval there may differ by rounding.
        for part, truth in [(result, theta), (result.mean_field(), field)]:
            assert (
                covered(part.conf_int() + np.array([-1e-9, 1e-9]), truth) > 0.95 - margin(0.95, count)
            ).all()


def test_a_wald_interval_about_the_constrained_estimate_does_not_cover_on_the_edge():
    model, count = LinearSDE(A=0, K=np.eye(12), D=1).transitions([0, 1]), 300
    # Towards the tip of a cone in many dimensions, the projection is pushed far along the axis.
    sides = np.hstack([-np.ones((22, 1)) / 3, np.vstack([np.eye(11), -np.eye(11)])])
    cone = Polytope(np.vstack([sides, np.eye(12)[:1]]), [0] * 22 + [50])
    result = fit(model, model.simulate(0, 0, agents=count, seed=5), error_set=cone, check=False)
    assert covered(result.conf_int(interval="wald"), 0)[0] < 0.95 - margin(0.95, count)
    assert (covered(result.conf_int() + np.array([-1e-9, 1e-9]), 0) > 0.95 - margin(0.95, count)).all()
    assert (result.conf_int(interval="wald")[:, 0, 0] < -0.1).any()


@pytest.mark.parametrize("estimate_noise", [False, True])
def test_regions_cover_and_tests_hold_their_size(estimate_noise):
    count, theta = 20_000, np.array([2.0, 0.0])
    result = fit(
        MIDDLING,
        MIDDLING.simulate(0, theta, belief=0, agents=count, seed=6),
        belief=0,
        error_set=Box(-50, 50),
        estimate_noise=estimate_noise,
        check=False,
    )
    size = pytest.approx(0.05, abs=margin(0.05, count))
    assert 1 - result.conf_region().contains(theta).mean() == size
    assert 1 - result.conf_region(weights="mean_error").contains([2]).mean() == size
    for test in (result.wald_test, result.lr_test):
        assert (test("private_error").pvalue < 0.05).mean() == size
        assert (test(value=theta).pvalue < 0.05).mean() == size
        assert (test("mean_error").pvalue < 0.05).mean() != size
    # Two separate intervals are no joint region.
    separate = (np.abs(result.params - theta) < 1.96 * result.bse).all(axis=1)
    assert 1 - separate.mean() != size


@pytest.mark.parametrize("estimate_noise", [False, True])
def test_the_wald_test_is_that_of_statsmodels(estimate_noise):
    path = MIDDLING.simulate(0, [1, 0.3], belief=0, seed=7)
    result = fit(MIDDLING, path, belief=0, estimate_noise=estimate_noise)
    ours = result.wald_test([[1, 1], [0, 2]], [1, 0])
    theirs = result.statsmodels().wald_test(([[1, 1], [0, 2]], [1, 0]), use_f=estimate_noise, scalar=True)
    assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic * (1 + estimate_noise), theirs.pvalue])
    assert ours.df == 2


def test_the_outline_of_a_region_is_where_the_wald_test_starts_to_reject():
    result = fit(SHORT, SHORT.simulate(0, 10, belief=10, seed=8), belief=10)
    outline = result.conf_region(0.1).outline(points=7)
    assert_allclose([result.wald_test(value=point).pvalue for point in outline], 0.1)


@pytest.mark.parametrize("estimate_noise", [False, True])
def test_data_that_contradict_the_set_warn_and_a_truth_in_its_corner_does_not(estimate_noise):
    model, options = GAME.transitions(np.linspace(0, 2, 41)), {"belief": 0, "estimate_noise": estimate_noise}
    paths = model.simulate(0, 1, belief=0, agents=2000, seed=9).copy()
    with warnings.catch_warnings(action="error"):
        fit(model, paths, error_set=Box(-1, 1), check=False, **options)
    paths[17] = model.simulate(0, 3, belief=0, seed=10)
    with pytest.warns(ErrorSetWarning, match="contradict the error set for agent 18:"):
        fit(model, paths, error_set=Box(-1, 1), check=False, **options)


def test_a_ratio_test_keeps_its_digits_when_the_data_lie_far_outside_the_set():
    model = LinearSDE(A=0, K=np.eye(2), D=1).transitions([0, 1])
    with pytest.warns(ErrorSetWarning):
        result = fit(model, [[0, 0], [1e4, 0]], error_set=Polytope([[1, 1], [-1, 0], [0, -1]], 1))
    # The estimate is the corner (2, −1), and under the hypothesis it slides along the side θ₁ + θ₂ = 1.
    slide = 1e-4
    statistic = (1e4 - 2 + slide) ** 2 + (1 - slide) ** 2 - (1e4 - 2) ** 2 - 1
    assert result.lr_test("theta2", slide - 1).statistic == pytest.approx(statistic, abs=2e-5)
