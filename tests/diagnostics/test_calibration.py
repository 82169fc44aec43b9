"""The parts of simulation-based calibration."""

import numpy as np
import pytest
from games import paper_game
from numpy.testing import assert_allclose

from ietdmfc.diagnostics.verdicts.ranks import (
    biting_noise,
    gauge,
    noisier,
    rank_ecdf,
    ranks_among,
    share_outside,
)
from ietdmfc.estimation.estimators import Method
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.estimation.sets.error_sets import Ball, Box, Ellipsoid, Polytope

SETS = [
    Box([-1, -30], [4, 2]),
    Ball(3, [1, -1]),
    Ellipsoid([[4, 1], [1, 2]], [0.5, 0]),
    Polytope([[1, 1], [-1, 0], [0, -1]], [3, 1, 2]),
]
BOTH = np.array([True, True])


@pytest.mark.parametrize(("spread", "right"), [(1.0, True), (0.8, False)])
def test_ranks_are_uniform_only_among_draws_of_the_same_law(spread, right):
    rng = np.random.default_rng(0)
    ranks = ranks_among(rng.standard_normal((2000, 1)), spread * rng.standard_normal((2000, 19, 1)), rng)
    curve = rank_ecdf(ranks[:, 0], 19, 1e-3)
    assert (curve.p_value > 1e-3) == right
    assert ((curve.lower <= curve.excess) & (curve.excess <= curve.upper)).all() == right


def test_ties_fall_at_random():
    rng = np.random.default_rng(1)
    ranks = ranks_among(rng.integers(2, size=(2000, 1)), rng.integers(2, size=(2000, 9, 1)), rng)
    assert rank_ecdf(ranks[:, 0], 9, 1e-3).p_value > 1e-3


@pytest.mark.parametrize("error_set", SETS, ids=repr)
def test_the_gauge_is_the_share_of_the_way_to_the_edge(error_set):
    centre = error_set.interior
    edge = np.array([error_set.boundary(centre, way) for way in np.random.default_rng(2).normal(size=(9, 2))])
    for share in (0, 0.4, 1, 3):
        assert_allclose(gauge(error_set, BOTH, centre + share * (edge - centre)), share, atol=1e-9)


@pytest.mark.parametrize("error_set", SETS, ids=repr)
def test_half_of_the_real_estimates_fall_outside_in_the_biting_design(error_set):
    rng, times = np.random.default_rng(3), np.linspace(0, 2, 6)
    model = paper_game().transitions(times)
    noise = biting_noise(share_outside(error_set, design_of(model).factor))
    loud = paper_game(D=0.1 * noise).transitions(times)
    assert_allclose(noisier(model, noise).cov, loud.cov, rtol=1e-9)
    paths = loud.simulate(0, error_set.sample(4000, rng), belief=0, seed=rng)
    inside = error_set.contains(Method("wls")(loud, paths, np.zeros((4000, 1)), rng).params)
    # Three standard errors of two samples of 4,000, and the rounding of the factor to two digits.
    assert inside.mean() == pytest.approx(0.5, abs=3 * np.sqrt(0.5 / 4000) + 0.02)
