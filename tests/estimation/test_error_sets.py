"""What each kind of set accepts, refuses and says about its own shape."""

import pickle

import numpy as np
import pytest
from scipy import stats

from ietdmfc.base.exceptions import InputError
from ietdmfc.estimation.sets.error_sets import Ball, Box, Ellipsoid, Polytope

SQUARE = [[1, 0], [-1, 0], [0, 1], [0, -1]]
TRIANGLE = Polytope([[-1, 0], [0, -1], [1, 2]], [0, 0, 2])
AREAS = [
    (Box([-1, 0], [2, 4]), 12),
    (Ball(2, [1, -1]), 4 * np.pi),
    (Ellipsoid([[4, 1], [1, 1]], [0, 3]), np.sqrt(3) * np.pi),
    (TRIANGLE, 1),
]


@pytest.mark.parametrize(
    ("kind", "arguments", "cause"),
    [
        (Box, (1, -1), "empty"),
        (Box, ([0, 1], 1), "flat"),
        (Box, (0, np.inf), "bounded"),
        (Box, ([0, 0], [1, 1, 1]), "list of 2"),
        (Box, (np.nan, 1), "finite"),
        (Box, ([], []), "list of numbers"),
        (Ball, (0,), "above zero"),
        (Ball, (np.inf,), "finite"),
        (Ellipsoid, ([[1, 1], [1, 1]],), "positive definite"),
        (Ellipsoid, (-1,), "positive definite"),
        (Ellipsoid, (np.eye(2), [0, 0, 0]), "list of 2"),
        (Polytope, (SQUARE, [1, -2, 1, 1]), "empty"),
        (Polytope, (SQUARE, [1e-12, -2e-12, 1, 1]), "empty"),
        (Polytope, (SQUARE, [1, -1, 1, 1]), "flat"),
        (Polytope, ([*SQUARE, [1, 1], [-1, -1]], [1, 1, 1, 1, 0, 0]), "flat"),
        (Polytope, (SQUARE[:3], 1), "unbounded"),
        (Polytope, ([[1, 1], [-1, -1]], 1), "unbounded"),
        (Polytope, ([*SQUARE, [0, 0]], 1), "Row 5"),
        (Polytope, ([1, -1], [1, 1]), "list of rows"),
    ],
)
def test_improper_sets_are_refused(kind, arguments, cause):
    with pytest.raises(InputError, match=cause):
        kind(*arguments)


def test_numbers_become_vectors():
    assert Box(-1, 2).sized(2) == Box([-1, -1], [2, 2])
    assert Ball(2).sized(3).to_dict() == {"kind": "ball", "radius": 2, "center": [0, 0, 0]}
    assert Ellipsoid(4, 1).sized(2) == Ellipsoid([[4, 0], [0, 4]], [1, 1])
    assert Box(-1, 2).to_dict() == {"kind": "box", "lower": -1, "upper": 2}


@pytest.mark.parametrize(("error_set", "area"), AREAS)
def test_shape(error_set, area):
    x, y = error_set.outline(0, 1).T
    assert abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 == pytest.approx(area, rel=1e-4)
    weights = np.random.default_rng(0).normal(size=(5, 2))
    values = weights @ [x, y]
    np.testing.assert_allclose(error_set.extent(weights), [values.min(axis=1), values.max(axis=1)], atol=1e-3)
    for direction in weights:
        edge = error_set.boundary(error_set.interior, direction)
        assert error_set.contains([edge, edge + 1e-8 * direction]).tolist() == [True, False]
        assert error_set.active([edge, edge - 1e-8 * direction]).sum(axis=1).tolist() == [1, 0]
    assert len(error_set.constraints(["a", "b"])) == len(error_set.active(edge))
    assert pickle.loads(pickle.dumps(error_set)) == error_set
    with pytest.raises(InputError, match="2 dimensions, but θ has 3"):
        error_set.sized(3)


def test_the_active_constraint_is_named():
    box = Box([-1, 0], [2, 4])
    assert np.array(box.constraints(["a", "b"]))[box.active([2, 0])].tolist() == ["b ≥ 0", "a ≤ 2"]


@pytest.mark.parametrize("unit", [(1, 1), (1e-12, 1), (1e12, 1e-12), (1e-15, 1e-15)])
def test_a_polytope_is_measured_in_any_units(unit):
    # Rounding leaves entries like 6e-17 in these rows.
    angles = np.arange(8) * np.pi / 4
    octagon = Polytope(np.column_stack([np.cos(angles), np.sin(angles)]) / unit, 1)
    np.testing.assert_allclose(octagon.extent(np.eye(2))[1], unit)
    cut = Polytope([*SQUARE, 1 / np.array(unit)], [unit[0], 0, unit[1], 0, 0.5])
    np.testing.assert_allclose(cut.extent(np.eye(2))[1] / unit, 0.5)


@pytest.mark.parametrize("size", [2, 12])
def test_samples_are_uniform(size):
    simplex = Polytope(np.vstack([-np.eye(size), np.ones(size)]), [0] * size + [1]).sample(1500, 1)
    radii = np.linalg.norm(Ball(1).sized(size).sample(1500, 2), axis=1)
    assert stats.kstest(simplex[:, 0], stats.beta(1, size).cdf).pvalue > 1e-3
    assert stats.kstest(simplex.sum(axis=1) ** size, "uniform").pvalue > 1e-3
    assert stats.kstest(radii**size, "uniform").pvalue > 1e-3
    assert stats.kstest(Box(-1, 3).sized(size).sample(1500, 3)[:, 1], stats.uniform(-1, 4).cdf).pvalue > 1e-3
    assert stats.kstest(radii, "uniform").pvalue < 1e-3
