"""What the observations cannot identify is never given a number."""

import warnings

import numpy as np
import pytest
from games import paper_game, random_game
from joint_gaussian import covered, dense, margin
from numpy.testing import assert_allclose

from ietdmfc.base.exceptions import IdentificationWarning, LimitError, NotIdentifiedError, NumericalError
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.estimation.fitting import fit
from ietdmfc.estimation.sets.error_sets import Ball, Box, Polytope

TIMES = np.linspace(0, 1, 11)
SETS = [None, Box(-20, 20), Ball(30), Polytope([[1, 1], [-1, 0], [0, -1]], [40, 5, 5])]
# P₀ and P₁ solve one equation when the state has no cost, or when the coupling terms cancel.
NO_COSTS = dict.fromkeys(("Q_I", "Q", "Q_I_bar", "Q_bar"), 0)
EQUAL_RICCATI = {
    "no costs": paper_game(**NO_COSTS),
    # P₁ = 1 throughout, and P₁ C = Q Γ.
    "cancelling terms": paper_game(A=0, B=1, C=0.3, F=0, Q_I=0, Q=1, Gamma=0.3, Q_I_bar=1, Q_bar=0),
}


@pytest.mark.parametrize("error_set", SETS)
@pytest.mark.parametrize("method", ["mle", "pooled", "bayes"])
def test_coupling_through_the_cost_alone_is_refused(method, error_set):
    model = paper_game(C=0, F=0).transitions(TIMES)
    with pytest.raises(NotIdentifiedError, match="C = F = 0"):
        fit(model, model.simulate(0, 1, belief=1, seed=0), belief=1, method=method, error_set=error_set)


def test_too_few_observations_are_refused():
    sde = LinearSDE(A=-1, K=1, D=1)
    with pytest.raises(NotIdentifiedError, match="at least two observations"):
        fit(sde.transitions([0]), [1])
    with pytest.raises(NotIdentifiedError, match="left over to estimate the noise"):
        fit(sde.transitions([0, 1]), [1, 2], estimate_noise=True)


@pytest.mark.parametrize("error_set", SETS)
@pytest.mark.parametrize("finite", [None, 5])
@pytest.mark.parametrize("name", EQUAL_RICCATI)
def test_equal_riccati_solutions_hide_the_mean_error_but_not_the_mean_field(name, finite, error_set):
    game = EQUAL_RICCATI[name]
    assert_allclose(*game.riccati(TIMES)[:2], atol=1e-10)
    model = game.transitions(TIMES, finite=finite)
    path = model.simulate(0, [10, 12], belief=12, seed=1)
    with pytest.warns(IdentificationWarning, match="do not identify mean_error,"):
        result = fit(model, path, belief=12, error_set=error_set)
    design, response = dense(model, path, 12).whitened()
    private = design[:, 1]
    assert result.identified.tolist() == [False, True]
    assert_allclose(result.params, [np.nan, private @ response / (private @ private)], rtol=1e-8)
    assert_allclose(result.bse, [np.nan, 1 / np.linalg.norm(private)], rtol=1e-8)
    for interval in ("envelope", "wald", "profile"):
        wald = result.params[:, None] + 1.959963985 * np.outer(result.bse, [-1, 1])
        assert_allclose(result.conf_int(interval=interval), wald, rtol=1e-6)
    field = result.mean_field()
    assert abs(field.params - game.actual_mean_field(TIMES, 0, 10)[-1]) < 5 * field.bse
    assert np.isnan(result.cov_params()[0]).all()
    assert "n/a" in str(result.summary())
    for ask in (result.wald_test, result.conf_region, result.statsmodels, lambda: result.linear([1, 1e-9])):
        with pytest.raises(NotIdentifiedError):
            ask()


@pytest.mark.filterwarnings("ignore:The observations do not identify")
def test_the_mean_field_of_a_partly_identified_game_covers():
    game, count = random_game(2, 2, 2, **NO_COSTS), 10_000
    model, theta = game.transitions(TIMES), np.array([3, -3, 1, 2])
    result = fit(model, model.simulate(0, theta, belief=theta[2:], agents=count, seed=2), belief=theta[2:])
    assert result.identified[0].tolist() == [False, False, True, True]
    field = game.actual_mean_field(TIMES, 0, theta[:2])[-1]
    assert_allclose(covered(result.mean_field().conf_int(), field), 0.95, atol=margin(0.95, count))


@pytest.mark.parametrize("error_set", SETS)
def test_one_step_gives_one_combination(error_set):
    model = paper_game().transitions([0, 1])
    path = model.simulate(0, [10, 12], belief=12, seed=3)
    with pytest.warns(IdentificationWarning, match="mean_error, private_error.*Only in combination"):
        result = fit(model, path, belief=12, error_set=error_set)
    assert np.isnan(result.params).all()
    assert np.isnan(result.conf_int()).all()
    (design,), (response,) = dense(model, path, 12).whitened()
    part = result.estimable()
    assert part.parameters[0].startswith("mean_error ")
    assert_allclose([part.params[0], part.bse[0]], [response / design[0], 1 / abs(design[0])], rtol=1e-8)
    assert f"Estimable: {part.parameters[0]}" in str(result.summary())
    assert not result.active.any()
    with pytest.raises(NotIdentifiedError, match="mean_field"):
        result.mean_field()


@pytest.mark.filterwarnings("ignore::ietdmfc.base.exceptions.IetdmfcWarning")
@pytest.mark.parametrize("unit", [1, 1e12, 1e-12])
@pytest.mark.parametrize(("error_set", "most"), [(Box, 3), (Ball, np.sqrt(5))])
def test_an_estimable_combination_is_confined_by_the_error_set(error_set, most, unit):
    # Only a + 2 b is seen, and c has no effect.
    model = LinearSDE(A=0, K=[[1, 2, 0]], D=1, parameters=["a", "b", "c"]).transitions([0, 1])
    confined = Box([-1, -1, -unit], [1, 1, unit]) if error_set is Box else Ball(1)
    result = fit(model, np.array([[0, 1], [0, 2.2], [0, 4], [0, -9]])[..., None], error_set=confined)
    part = result.estimable()
    assert part.parameters == ("a + 2 b",)
    assert_allclose(part.params[:, 0], [1, 2.2, most, -most], rtol=1e-7)
    assert result.active.any(axis=1).tolist() == [False, False, True, True]
    lowest = 4 - np.hypot(4 - most, 1.959963985)
    assert_allclose(part.conf_int(interval="profile")[2, 0], [lowest, most], rtol=1e-6)
    assert_allclose(result.lr_test([1, 2, 0], 1).statistic[2], 9 - (4 - most) ** 2, rtol=1e-6)
    assert np.isinf(result.lr_test([1, 2, 0], 3.1).statistic).all()


def test_a_gap_in_one_agent_is_named_and_spares_the_others():
    model = paper_game().transitions(TIMES)
    paths = model.simulate(0, 1, belief=1, agents=3, seed=4).copy()
    paths[1, 2:] = np.nan
    with pytest.warns(IdentificationWarning, match="private_error for agent 2"):
        result = fit(model, paths, belief=1)
    assert result.identified.all(axis=1).tolist() == [True, False, True]
    with pytest.warns(IdentificationWarning, match="left as NaN"):
        assert np.isnan(result.wald_test().pvalue).tolist() == [False, True, False]
    assert np.isfinite(result.estimable().params[1]).tolist() == [False, False, True]


def test_a_list_of_every_agents_own_combination_is_refused():
    models = paper_game().transitions_for([[0, end] for end in np.linspace(0.1, 2, 150)])
    with pytest.warns(IdentificationWarning, match="and 145 more"):
        result = fit(models, np.ones((150, 2)), belief=1)
    with pytest.raises(LimitError, match="its own combination"):
        result.estimable()


def nearly_collinear(gap):
    return LinearSDE(A=0, K=[[1, 1], [1, 1 + gap]], D=1).transitions([0, 1])


@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-8])
def test_near_collinearity_warns_and_keeps_its_digits(gap):
    with pytest.warns(IdentificationWarning, match="nearly collinear"):
        result = fit(nearly_collinear(gap), [[0, 0], [1, 2]])
    assert_allclose(result.params, [1 - 1 / gap, 1 / gap], rtol=1e-6)
    assert_allclose(result.bse[1], np.sqrt(2) / gap, rtol=1e-6)
    assert_allclose(result.linear([1, 1]).bse, 1, rtol=1e-6)
    # In the coordinates of the two observations the region is a disc of radius 1.7308 √2 about (1, 2).
    points = np.array([[2.7, 3.7], [2.76, 3.76], [2.7, 0.3], [2.76, 0.24]])
    inside = result.conf_region().contains(np.linalg.solve([[1, 1], [1, 1 + gap]], points.T).T)
    assert inside.tolist() == [True, False, True, False]
    if gap < 1e-5:
        with pytest.raises(NumericalError, match="statsmodels would lose"):
            result.statsmodels()


def test_a_difference_below_the_accuracy_of_the_design_is_not_information():
    with pytest.warns(IdentificationWarning, match="do not identify theta1, theta2"):
        assert np.isnan(fit(nearly_collinear(1e-10), [[0, 0], [1, 2]]).params).all()


def test_the_short_first_segment_of_the_paper_does_not_warn():
    model = paper_game().transitions(np.linspace(0, 0.1, 6))
    with warnings.catch_warnings(action="error"):
        cov = fit(model, model.simulate(0, 10, belief=10, seed=5), belief=10).cov_params()
    assert cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]) == pytest.approx(-0.98, abs=0.005)


@pytest.mark.parametrize(
    ("A", "K", "inert"),
    [
        ([[-1, 0.3, 0.1], [0.2, -2, 0], [0.2, 0, -2]], [[1, 0], [0, 1], [0, -3]], 1),  # two effects cancel
        ([[-0.7, 1], [0, 0]], [[1, 0], [0, 1]], 0),  # the unseen start absorbs the first
    ],
)
@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_rounding_behind_an_unseen_coordinate_is_no_information(A, K, inert, unit):
    times, loading = np.linspace(0, 5, 51), np.array(K) * [1, unit]
    model = LinearSDE(A=A, K=loading, D=0.3).transitions(times)
    path = model.simulate(1.0, [1, 2], seed=3).copy()
    path[:, 1:] = np.nan
    with pytest.warns(IdentificationWarning):
        both = fit(model, path)
    alone = fit(LinearSDE(A=A, K=loading[:, [1 - inert]], D=0.3).transitions(times), path)
    assert np.isnan(both.params[inert])
    assert np.isnan(both.running().params[:, inert]).all()
    assert_allclose(both.conf_int()[1 - inert], alone.conf_int()[0], rtol=1e-9)
    assert both.llf == pytest.approx(alone.llf)


def test_rounding_that_the_filter_hands_on_is_no_information():
    # θ acts as a shift of the first coordinate, which is never seen. The third only shares its noise.
    A, rng = [[0, 0.8, 0], [-0.5, -0.7, -0.4], [0, 0, 0]], np.random.default_rng(0)
    for seed in range(20):
        sde = LinearSDE(A=A, K=[[0], [1], [0]], D=np.eye(3) + 0.3 * rng.normal(size=(3, 3)))
        model = sde.transitions(np.linspace(0, 3, 13))
        path = model.simulate(1.0, 1.0, seed=seed).copy()
        path[rng.random(path.shape) < 0.3] = path[:, 0] = np.nan
        with pytest.raises(NotIdentifiedError):
            fit(model, path)
