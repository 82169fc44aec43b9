"""Missing cells and the hidden mean field of a finite population."""

import numpy as np
import pytest
from games import paper_game, random_game, simulate_population
from joint_gaussian import covered, dense, margin
from numpy.testing import assert_allclose

from ietdmfc.base.exceptions import InputError
from ietdmfc.dynamics.game.population import Population
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.estimation.fitting import fit
from ietdmfc.estimation.sets.error_sets import Box

TIMES = np.linspace(0, 1, 15) ** 1.2
GAME = random_game(5, 3, 2)
BELIEF = np.array([1.0, -1.0, 0.5])
GAPS = {
    "none": [],
    "one cell": [np.s_[4, 1]],
    "runs of cells": [np.s_[3:7, 0], np.s_[5:9, 2]],
    "blank rows": [np.s_[3:5], np.s_[-1]],
    "first row in part": [np.s_[0, :2]],
    "first row": [np.s_[0]],
    "first rows, then in part": [np.s_[:2], np.s_[2, 1:], np.s_[3, :2]],
    "a coordinate never seen": [np.s_[:, 1]],
    "scattered": [np.random.default_rng(0).random((15, 3)) < 0.3],
}


@pytest.mark.filterwarnings("ignore:The parameters are nearly collinear")
@pytest.mark.parametrize("finite", [None, 3])
@pytest.mark.parametrize("gaps", GAPS)
def test_the_filter_equals_the_joint_gaussian(gaps, finite):
    model = GAME.transitions(TIMES, finite=finite)
    path = model.simulate([0.5, 1, -1], np.arange(6), belief=BELIEF, seed=1).copy()
    for cells in GAPS[gaps]:
        path[cells] = np.nan
    result, law = fit(model, path, belief=BELIEF, check=False), dense(model, path, BELIEF)
    estimate, cov = law.least_squares()
    assert_allclose((result.params - estimate) / result.bse, 0, atol=1e-6)
    assert_allclose(result.bse, np.sqrt(np.diag(cov)), rtol=1e-4)
    assert_allclose(result.llf, law.llf(estimate), atol=1e-6)
    assert result.nobs == len(law.response) == np.isfinite(result.innovations()).sum()
    if finite:
        # The best linear unbiased prediction of the mean field, by kriging.
        gain = np.linalg.solve(law.cov, law.cross.T).T
        offset, belief_gain, weights = (part[-1] for part in model.mean_field)
        weights = weights + law.hidden_design - gain @ law.design
        field = offset + belief_gain @ BELIEF + law.hidden + gain @ law.response + weights @ estimate
        spread = weights @ cov @ weights.T + law.hidden_cov - gain @ law.cross.T
        ours = result.mean_field()
        assert_allclose((ours.params - field) / ours.bse, 0, atol=1e-6)
        assert_allclose(ours.cov_params(), spread, rtol=1e-4)


@pytest.mark.parametrize("finite", [None, 4])
def test_a_blank_row_equals_no_row(finite):
    model, kept = GAME.transitions(TIMES, finite=finite), np.delete(np.arange(15), [1, 6, 7, 14])
    path = model.simulate(0, 1, belief=BELIEF, seed=2)
    blanked = np.full_like(path, np.nan)
    blanked[kept] = path[kept]
    ours = fit(model, blanked, belief=BELIEF)
    without = fit(GAME.transitions(TIMES[kept], finite=finite), path[kept], belief=BELIEF)
    assert_allclose((ours.params - without.params) / ours.bse, 0, atol=1e-7)
    assert_allclose(ours.cov_params(), without.cov_params(), rtol=1e-6)
    assert_allclose(ours.llf, without.llf, rtol=1e-8)


def test_a_blank_first_row_still_dates_the_belief():
    game = paper_game()
    path = game.transitions(TIMES).simulate(0, [10, 12], belief=12, seed=3).copy()
    path[0] = np.nan
    blanked = fit(game.transitions(TIMES), path, belief=12)
    later = fit(game.transitions(TIMES[1:]), path[1:], belief=game.equilibrium(TIMES[:2], 12)[-1])
    assert_allclose(blanked.mean_field().conf_int(), later.mean_field().conf_int(), rtol=1e-8)
    assert_allclose(blanked.llf, later.llf, rtol=1e-8)
    assert (np.abs(blanked.params - later.params) > 1e-3).all()


def test_a_position_alone_identifies_the_force_on_a_particle():
    model = LinearSDE(A=[[0, 1], [0, -0.5]], K=[[0], [1]], D=[[0], [1]]).transitions(10 * TIMES)
    path = model.simulate([0, 3], 2, seed=4).copy()
    path[:, 1] = np.nan
    estimate, cov = dense(model, path).least_squares()
    result = fit(model, path)
    assert_allclose([result.params, result.bse**2], [estimate, cov[0]], rtol=1e-7)


@pytest.mark.parametrize("gap", [None, (1, 0)])
def test_a_singular_step_is_refused_with_its_times(gap):
    path = np.ones((4, 2))
    if gap:
        path[gap] = np.nan
    with pytest.raises(InputError, match=r"step from t = \d to t = \d is singular"):
        fit(LinearSDE(A=0, K=1, D=[[1], [2]]).transitions([0, 1, 2, 3]), path)


@pytest.mark.parametrize("agents", [2, 5, 10, 100])
def test_finite_population_intervals_cover_on_the_particle_system(agents):
    game, times, count = paper_game(), np.linspace(0, 2, 11), 8000
    rng = np.random.default_rng(agents)
    states, beliefs = Population(agents=agents, state_cov=0.1, error_mean=10, error_cov=2).draw(1, count, rng)
    paths = simulate_population(game.segment(times), states, beliefs, rng)
    truth = np.hstack([beliefs.mean(axis=1), beliefs[:, 0]]) - states.mean(axis=1)

    def coverage(finite):
        result = fit(game.transitions(times, finite=finite), paths[:, 0], belief=beliefs[:, 0], check=False)
        field = covered(result.mean_field().conf_int(), paths[:, :, -1].mean(axis=1))
        return np.append(covered(result.conf_int(), truth), field)

    assert_allclose(coverage(agents), 0.95, atol=margin(0.95, count))
    if agents <= 5:
        assert (np.abs(coverage(None) - 0.95)[1:] > margin(0.95, count)).all()


def test_the_finite_fit_tends_to_the_limit_at_the_rate_one_over_n():
    path = GAME.transitions(TIMES).simulate(0, 1, belief=BELIEF, seed=5)

    def numbers(finite):
        result = fit(GAME.transitions(TIMES, finite=finite), path, belief=BELIEF)
        return np.hstack([result.conf_int().ravel(), result.mean_field().conf_int().ravel(), result.llf])

    gaps = [np.abs(numbers(agents) - numbers(None)).max() for agents in (10**3, 10**4, 10**5)]
    assert_allclose(np.diff(np.log10(gaps)), -1, atol=0.01)


def test_the_mean_field_of_a_finite_population_refuses_what_it_cannot_do():
    model = paper_game().transitions(TIMES, finite=5)
    result = fit(model, model.simulate(0, 1, belief=1, seed=6), belief=1, error_set=Box(-5, 5))
    with pytest.raises(InputError, match="no profile interval"):
        result.mean_field().conf_int(interval="profile")
