"""Exact theory at one flat side of Λ, against closed forms and against the real estimators."""

import numpy as np
import pytest
from games import paper_game
from scipy.stats import norm

from ietdmfc.diagnostics.estimands import estimand_weights
from ietdmfc.diagnostics.exact.one_wall import ACCURACY, Wall, nearest_wall, wall_coverage, wall_errors
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.estimation.estimators import Method
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.estimation.sets.error_sets import Ball, Box, Polytope

LEVELS = np.array([0.5, 0.8, 0.95, 0.99])
MODEL = paper_game().transitions(np.linspace(0, 2, 6))
THETA = np.array([10.0, 10.0])


def wall_of(error_set):
    return nearest_wall(error_set, design_of(MODEL).factor, THETA, estimand_weights(MODEL))


def test_closed_forms_with_the_truth_on_the_wall():
    wall = Wall(0.0, np.array([1.0, 0.0]))
    for interval, across in (
        ("wald", (1 + LEVELS) / 2),
        ("profile", (1 + LEVELS) / 2),
        ("credible", 0 * LEVELS),
    ):
        expected = np.column_stack([across, LEVELS])
        np.testing.assert_allclose(wall_coverage(wall, interval, LEVELS), expected, atol=ACCURACY)
    np.testing.assert_allclose(wall_errors(wall, "mle"), [[-norm.pdf(0), 0], [np.sqrt(0.5), 1]], atol=1e-8)
    # On the edge of a half-line, the posterior mean has exactly the risk of the free estimate.
    np.testing.assert_allclose(wall_errors(wall, "bayes")[1], 1, atol=1e-7)


@pytest.mark.parametrize("interval", ["wald", "envelope", "profile", "credible"])
def test_a_distant_wall_changes_nothing(interval):
    found = wall_coverage(Wall(6.9, np.array([-0.9, 0.3, 1.0])), interval, LEVELS)
    np.testing.assert_allclose(found, np.tile(LEVELS, (3, 1)).T, atol=ACCURACY)


def test_theory_is_withheld_at_corners_and_curved_sides():
    assert wall_of(Box(-50, 10.1).sized(2)) is None
    assert wall_of(Ball(14.3).sized(2)) is None
    assert np.isinf(wall_of(Ball(50).sized(2)).distance)
    assert wall_of(Box(-50, [10, 50])).distance == 0


@pytest.mark.parametrize("interval", ["wald", "envelope", "profile", "credible"])
def test_the_real_intervals_cover_as_theory_says_at_a_slanting_side(interval):
    slanting, count = Polytope([[1, -3], [-1, 0], [0, 1]], [-19.9, 50, 50]), 4000
    paths = MODEL.simulate(0.0, THETA, belief=10.0, agents=count, seed=2)
    method = Method("bayes", slanting) if interval == "credible" else Method("mle", slanting, interval)
    ends = method(MODEL, paths, np.full((count, 1), 10.0), np.random.default_rng(0)).conf_int(0.4)
    covered = ((ends[..., 0] <= THETA) & (ends[..., 1] >= THETA)).mean(axis=0)
    exact, tolerance = wall_coverage(wall_of(slanting), interval, [0.6])[0, :2], 4 * np.sqrt(0.25 / count)
    np.testing.assert_allclose(covered, exact, atol=tolerance)
    if interval in ("wald", "envelope"):
        assert (covered - 0.6 > tolerance).any()


@pytest.mark.parametrize(("theta", "side"), [(0.0, -1), (6.0, 1)])
def test_a_ball_in_one_dimension_has_two_flat_sides(theta, side):
    factor = design_of(LinearSDE(A=0, K=1, D=1).transitions([0, 10])).factor
    wall = nearest_wall(Ball(3, center=3), factor, np.array([theta]), np.eye(1))
    assert (wall.distance, *wall.correlation) == pytest.approx((0, side))
