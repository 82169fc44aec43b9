"""Projections against scipy's solvers, exact rational arithmetic and the optimality conditions."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

from ietdmfc.estimation.sets.error_sets import Ball, Box, Ellipsoid, Polytope


def metric(rng, size, condition):
    left, right = (np.linalg.qr(rng.normal(size=(size, size)))[0] for _ in range(2))
    return left * np.geomspace(1, 1 / condition, size) @ right


def sets(rng, size):
    spread = rng.normal(size=(size, size))
    rows = np.vstack([rng.normal(size=(2 * size, size)), np.eye(size), -np.eye(size)])
    return [
        Box(-rng.uniform(0.5, 2, size), rng.uniform(0.5, 2, size)),
        Ball(1.5, rng.normal(size=size) / 4),
        Ellipsoid(spread @ spread.T + 0.1 * np.eye(size), 0.1),
        Polytope(rows, rng.uniform(0.5, 2, len(rows))),
    ]


@pytest.mark.parametrize("size", [1, 2, 5, 20])
def test_box_equals_bounded_least_squares_and_clipping_does_not(size):
    rng = np.random.default_rng(size)
    box, root, estimates = sets(rng, size)[0], metric(rng, size, 30), 3 * rng.normal(size=(200, size))
    bounds = (box.lower, box.upper)
    expected = np.array(
        [lsq_linear(root, root @ e, bounds, "bvls", 1e-14, max_iter=999).x for e in estimates]
    )
    np.testing.assert_allclose(box.project(estimates, root), expected, atol=1e-9)
    assert size == 1 or np.abs(np.clip(estimates, *bounds) - expected).max() > 0.5


@pytest.mark.parametrize("kind", range(4))
@pytest.mark.parametrize("size", [2, 6])
def test_no_point_of_the_set_is_nearer(kind, size):
    rng = np.random.default_rng(size)
    error_set, root, estimates = sets(rng, size)[kind], metric(rng, size, 50), 3 * rng.normal(size=(40, size))
    nearest = error_set.project(estimates, root)
    assert error_set.contains(nearest).all()
    # A convex function is least where its gradient's own minimum over the set is attained.
    gradient = (nearest - estimates) @ root.T @ root
    np.testing.assert_allclose(error_set.extent(gradient)[0], (gradient * nearest).sum(axis=1), atol=1e-10)
    inside = error_set.contains(estimates)
    np.testing.assert_array_equal(nearest[inside], estimates[inside])
    np.testing.assert_array_equal(error_set.active(nearest).any(axis=1), ~inside)


def test_ellipsoid_equals_a_general_solver():
    rng = np.random.default_rng(0)
    ellipsoid, root, estimate = sets(rng, 3)[2], metric(rng, 3, 5), np.array([4.0, -3.0, 5.0])
    inverse = np.linalg.inv(ellipsoid.shape)
    inside = {"type": "ineq", "fun": lambda x: 1 - (x - 0.1) @ inverse @ (x - 0.1)}
    found = minimize(
        lambda x: np.sum((root @ (x - estimate)) ** 2), np.zeros(3), constraints=inside, tol=1e-13
    )
    np.testing.assert_allclose(ellipsoid.project(estimate[None], root)[0], found.x, atol=1e-5)


def exactly_on_the_square(estimate, root):
    """The best point of the four sides of [-1, 1]², in rational arithmetic."""
    exact = np.vectorize(Fraction)
    root, estimate = exact(root), exact(estimate)
    information, candidates = root.T @ root, []
    for held, end in product((0, 1), (-1, 1)):
        free = 1 - held
        best = estimate[free] - information[free, held] / information[free, free] * (end - estimate[held])
        candidates.append(np.roll(np.array([end, min(max(best, -1), 1)], dtype=object), held))
    return min(candidates, key=lambda x: (x - estimate) @ information @ (x - estimate)).astype(float)


@pytest.mark.parametrize("condition", [1e4, 1e8, 1e11])
def test_a_nearly_singular_metric_loses_no_accuracy(condition):
    rng = np.random.default_rng(1)
    root, square = metric(rng, 2, condition), Box([-1, -1], [1, 1])
    estimates = np.vstack([3 * rng.normal(size=(60, 2)), 1e3 * rng.normal(size=(20, 2))])
    estimates = estimates[~square.contains(estimates)]
    expected = [exactly_on_the_square(estimate, root) for estimate in estimates]
    for error_set in (square, Polytope(*square.halfspaces)):
        np.testing.assert_allclose(error_set.project(estimates, root), expected, atol=1e-9)


def test_units_do_not_matter():
    rng = np.random.default_rng(2)
    unit, root, estimates = np.array([1e-9, 1.0, 1e9]), metric(rng, 3, 20), 3 * rng.normal(size=(100, 3))
    box, _, ellipsoid, polytope = sets(rng, 3)
    for plain, scaled in [
        (box, Box(box.lower * unit, box.upper * unit)),
        (ellipsoid, Ellipsoid(ellipsoid.shape * np.outer(unit, unit), ellipsoid.center * unit)),
        (polytope, Polytope(polytope.A / unit, polytope.b)),
    ]:
        expected, nearest = plain.project(estimates, root), scaled.project(estimates * unit, root / unit)
        np.testing.assert_allclose(nearest / unit, expected, atol=1e-10)
        np.testing.assert_array_equal(scaled.active(nearest), plain.active(expected))


def test_repeated_constraints_and_a_corner_where_many_meet():
    sides = [[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1]]
    pyramid = Polytope([*sides, *sides, [0, 0, 1], [0, 0, -1]], [1] * 9 + [0])
    rng = np.random.default_rng(3)
    estimates = rng.normal(size=(200, 3)) + np.array([0, 0, 9])
    np.testing.assert_allclose(pyramid.project(estimates, np.eye(3)) - [0, 0, 1], 0, atol=1e-12)
    root = metric(rng, 3, 1e6)
    expected = Polytope([*sides, [0, 0, -1]], [1, 1, 1, 1, 0]).project(estimates, root)
    np.testing.assert_allclose(pyramid.project(estimates, root), expected, atol=1e-8)


@pytest.mark.parametrize("kind", range(4))
def test_missing_estimates_stay_missing_and_none_is_allowed(kind):
    error_set = sets(np.random.default_rng(4), 2)[kind]
    nearest = error_set.project(np.array([[np.nan, np.nan], [9.0, 9.0]]), np.eye(2))
    assert np.isnan(nearest[0]).all()
    assert error_set.contains(nearest).tolist() == [False, True]
    assert error_set.project(np.empty((0, 2)), np.eye(2)).shape == (0, 2)
