"""The estimate, its covariance and its likelihood, against statsmodels and a dense Gaussian."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import statsmodels.api as sm
from games import paper_game, random_game
from joint_gaussian import covered, dense, margin
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar

from ietdmfc.base.exceptions import IdentificationWarning, InputError, LimitError, ModelWarning
from ietdmfc.base.limits import LIMITS
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.estimation.estimators import Method
from ietdmfc.estimation.fitting import fit
from ietdmfc.estimation.sets.error_sets import Box

TIMES = np.linspace(0, 1, 16) ** 1.3
GAME = random_game(3, 2, 1)
MODEL = GAME.transitions(TIMES)
THETA = np.array([1.0, -2.0, 0.5, 1.5])
BELIEFS = np.random.default_rng(0).standard_normal((6, 2))
PATHS = MODEL.simulate([0.3, -0.2], THETA, belief=BELIEFS, seed=1)


def test_a_drifting_brownian_motion_solved_by_hand():
    result = fit(LinearSDE(A=0, K=1, D=3).transitions([0, 1, 4]), [1, 0, 9])
    assert_allclose([result.params[0], result.bse[0]], [8 / 4, 3 / 2])
    assert_allclose(result.conf_int(), [[2 - 1.5 * 1.959963985, 2 + 1.5 * 1.959963985]])
    assert_allclose(result.llf, -np.log(2 * np.pi) - np.log(9 * 27) / 2 - (9 / 9 + 9 / 27) / 2)
    assert_allclose(result.innovations(), [[-3 / 3], [3 / np.sqrt(27)]])
    assert result.nobs == 2


def test_a_batch_equals_statsmodels_on_each_path():
    batch = fit(MODEL, PATHS, belief=BELIEFS)
    for k, (path, belief) in enumerate(zip(PATHS, BELIEFS, strict=True)):
        law, single = dense(MODEL, path, belief), fit(MODEL, path, belief=belief)
        theirs = sm.GLS(law.response, law.design, law.cov).fit(cov_type="fixed scale", use_t=False)
        for ours in (single, single.statsmodels(), batch.statsmodels(k)):
            assert_allclose(ours.params, batch.params[k], rtol=1e-8)
            assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), rtol=1e-7)
        assert_allclose(batch.cov_params()[k], theirs.cov_params(), rtol=1e-7)
        assert_allclose(batch.conf_int(0.1)[k], theirs.conf_int(0.1), rtol=1e-7)


@pytest.mark.parametrize("error_set", [None, Box(-2.5, 1.6)])
def test_the_log_likelihood_is_the_joint_gaussian_density(error_set):
    result = fit(MODEL, PATHS, belief=BELIEFS, error_set=error_set)
    densities = [dense(MODEL, PATHS[k], BELIEFS[k]).llf(result.params[k]) for k in range(len(PATHS))]
    assert_allclose(result.llf, densities, rtol=1e-9)


def test_an_estimated_noise_scale_gives_the_t_intervals_of_statsmodels():
    model = random_game(3, 2, 1, D=5 * GAME.D).transitions(TIMES)
    result = fit(model, PATHS, belief=BELIEFS, estimate_noise=True)
    law = dense(model, PATHS[2], BELIEFS[2])
    theirs = sm.GLS(law.response, law.design, law.cov).fit()
    assert_allclose(result.noise_scale[2], np.sqrt(theirs.scale), rtol=1e-8)
    assert_allclose(result.conf_int()[2], theirs.conf_int(), rtol=1e-7)
    assert_allclose(result.statsmodels(2).conf_int(), theirs.conf_int(), rtol=1e-7)
    best = minimize_scalar(lambda scale: -law.llf(result.params[2], scale), bounds=(0.01, 2))
    assert_allclose(result.llf[2], -best.fun, rtol=1e-7)


def test_t_intervals_cover_on_five_steps_where_normal_ones_do_not():
    times, count = np.linspace(0, 2, 6), 20_000
    paths = paper_game(D=0.3).transitions(times).simulate(0, 10, belief=10, agents=count, seed=2)
    result = fit(paper_game().transitions(times), paths, belief=10, estimate_noise=True)
    assert_allclose(covered(result.conf_int(), 10), 0.95, atol=margin(0.95, count))
    normal = result.params[..., None] + 1.96 * result.bse[..., None] * [-1, 1]
    assert (covered(normal, 10) < 0.95 - margin(0.95, count)).all()


def test_a_path_without_noise_warns_that_its_intervals_have_no_width():
    paths = np.stack([np.sin(40 * TIMES), 0 * TIMES, 3 * TIMES])[..., None]
    with pytest.warns(ModelWarning, match="without any residual for agents 2, 3"):
        result = fit(LinearSDE(A=0, K=1, D=1).transitions(TIMES), paths, estimate_noise=True, check=False)
    assert result.conf_region().contains(0).tolist() == [True, True, False]
    assert_allclose(result.wald_test().pvalue[1:], [1, 0], atol=1e-100)


def test_agents_with_their_own_times_keep_their_order():
    rng = np.random.default_rng(3)
    first, second, third = GAME.transitions_for([np.sort(rng.uniform(0, 1, size)) for size in (9, 14, 7)])
    models = [first, second, first, third, second]
    paths = [model.simulate(0, THETA, belief=BELIEFS[k], seed=rng) for k, model in enumerate(models)]
    paths[4][3, 1] = np.nan
    result = fit(models, paths, belief=BELIEFS[:5], labels="abcde")
    for k, model in enumerate(models):
        law = dense(model, paths[k], BELIEFS[k])
        estimate, cov = law.least_squares()
        assert_allclose(result.params[k], estimate, rtol=1e-6)
        assert_allclose(result.cov_params()[k], cov, rtol=1e-6)
        assert_allclose(result.llf[k], law.llf(estimate), rtol=1e-8)
    assert result.table().frame["agent"].tolist() == [label for label in "abcde" for _ in range(4)]


def test_an_agent_with_too_little_data_does_not_stop_the_rest():
    paths = PATHS.copy()
    paths[0], paths[3, 1:] = np.nan, np.nan
    with pytest.warns(IdentificationWarning, match="No estimate for agents a, d: .* two observations"):
        result = fit(MODEL, paths, belief=BELIEFS, labels="abcdef")
    assert list(result.failures) == ["a", "d"]
    assert "No estimate for agent d" in str(result.summary())
    for values in (result.params, result.conf_int(), result.llf, result.wald_test().pvalue):
        assert np.isnan(values[[0, 3]]).all()
        assert np.isfinite(values[[1, 2, 4, 5]]).all()
    assert not result.conf_region().contains(THETA)[[0, 3]].any()
    assert_allclose(result.params[4], fit(MODEL, PATHS[4], belief=BELIEFS[4]).params, rtol=1e-8)


def test_a_linear_function_and_the_mean_field():
    result, weights = fit(MODEL, PATHS[0], belief=BELIEFS[0]), np.array([1, 0, -2, 0])
    estimate, cov = dense(MODEL, PATHS[0], BELIEFS[0]).least_squares()
    gap = result.linear(weights, offset=3)
    assert gap.parameters == ("mean_error1 - 2 private_error1",)
    assert_allclose([gap.params[0], gap.bse[0] ** 2], [3 + weights @ estimate, weights @ cov @ weights])
    assert_allclose(result.linear("private_error").params, estimate[2:])
    # The mean field of the game in which the estimated errors are the true ones.
    fields = GAME.actual_mean_field(TIMES, BELIEFS[0] - estimate[2:], estimate[:2])
    assert_allclose(result.mean_field().params, fields[-1], rtol=1e-7)
    assert_allclose(result.mean_field(TIMES[4]).params, fields[4], rtol=1e-7)


@pytest.mark.parametrize("name", ["mle", "wls", "pooled"])
def test_a_method_gives_the_numbers_of_fit(name):
    box, beliefs = Box(-2.5, 1.6), np.zeros((6, 2))
    paths = MODEL.simulate(0, THETA, belief=beliefs, seed=4)
    ours = Method(name, box, "profile")(MODEL, paths, beliefs, np.random.default_rng(0))
    result = fit(MODEL, paths, belief=beliefs, method=name, error_set=box)
    assert_array_equal(ours.params, result.params)
    assert_array_equal(ours.conf_int(0.1), result.conf_int(0.1, interval="profile"))
    assert_array_equal(ours.mean_field().bse, result.mean_field().bse)
    assert (result.error_set is None) == (name != "mle")


def test_a_result_can_be_pickled():
    result = fit(MODEL, PATHS, belief=BELIEFS)
    for part in (result, result.mean_field(), result.linear("mean_error"), result.estimable()):
        assert_array_equal(pickle.loads(pickle.dumps(part)).conf_int(), part.conf_int())


def test_reusing_the_array_of_paths_never_changes_a_result_silently():
    small = PATHS.copy()
    result = fit(MODEL, small, belief=BELIEFS, check=False)
    small[:] = 0
    assert_array_equal(result.llf, fit(MODEL, PATHS, belief=BELIEFS).llf)
    large = MODEL.simulate(0, THETA, belief=0, agents=4000, seed=5)
    result = fit(MODEL, large, belief=0, check=False)
    large[-1] = 0
    with pytest.raises(InputError, match="changed after they were fitted"):
        _ = result.llf


def test_an_estimator_in_a_loop_loads_neither_statsmodels_nor_matplotlib():
    code = (
        "import sys, numpy, ietdmfc as mf; model = mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1]);"
        "mf.Method()(model, numpy.ones((3, 2, 1)), None, None).conf_int();"
        "sys.exit(len({'statsmodels', 'matplotlib', 'pymc'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def with_cell(value):
    paths = PATHS.copy()
    paths[2, 5, 1] = value
    return paths


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": GAME}, "transitions"),
        ({"paths": PATHS[:, 1:]}, r"\(16, 2\).*got \(6, 15, 2\)"),
        ({"paths": PATHS[:0]}, "must have shape"),
        ({"paths": "data.csv"}, "real numbers"),
        ({"paths": with_cell(np.inf)}, "holds inf at t = 0.2397"),
        ({"paths": with_cell(1e200)}, "below 1e150"),
        ({"belief": None}, "needs each agent's belief"),
        ({"belief": BELIEFS[:2]}, "2 agents, but there are 6"),
        ({"belief": np.nan}, "finite"),
        ({"labels": "abc"}, "3 entries for 6 agents"),
        ({"method": "pool"}, "Did you mean 'pooled'"),
        ({"beliefs": 0}, "Did you mean 'belief'"),
        ({"error_set": (-1, 1)}, "must be a Box"),
        ({"error_set": Box([0, 0], 1)}, "2 dimensions, but θ has 4"),
        ({"model": [MODEL] * 2}, "list of as many"),
        ({"model": [MODEL, paper_game().transitions(TIMES)], "paths": [PATHS[0], TIMES]}, "Entry 1"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        fit(**{"model": MODEL, "paths": PATHS, "belief": BELIEFS} | changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: result.conf_int(95), "between 0 and 1"),
        (lambda result: result.conf_int(interval="profil"), "Did you mean 'profile'"),
        (lambda result: result.linear("privat_error1"), "Did you mean 'private_error1'"),
        (lambda result: result.linear([1, 2]), "one column for each"),
        (lambda result: result.linear("mean_error", names=["a"]), "list of 2"),
        (lambda result: result.mean_field(0.5), "not an observation time"),
        (lambda result: result.wald_test([[1, 0, 1, 0], [2, 0, 2, 0]]), "linearly dependent"),
        (lambda result: result.innovations(), "Say whose"),
        (lambda result: result.statsmodels(6), "no fitted agent at position 6"),
        (lambda result: result.conf_region().contains([1, 2]), "axis of 4"),
        (lambda result: result.conf_region().contains(np.ones((3, 4))), "one for each agent"),
        (lambda result: result.conf_region().outline(0, 4), "two different positions"),
    ],
)
def test_bad_questions_to_a_result_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(fit(MODEL, PATHS, belief=BELIEFS))


def test_an_sde_has_neither_belief_nor_mean_field():
    model = LinearSDE(A=0, K=1, D=1).transitions([0, 1, 2])
    with pytest.raises(InputError, match="an SDE has none"):
        fit(model, [0, 1, 3], belief=1)
    with pytest.raises(InputError, match="Only a game has a mean field"):
        fit(model, [0, 1, 3]).mean_field()


def test_a_running_estimate_too_large_for_memory_is_refused(monkeypatch):
    result = fit(MODEL, PATHS, belief=BELIEFS)
    monkeypatch.setitem(LIMITS, "numbers in one array", 100)
    with pytest.raises(LimitError, match="fewer times"):
        result.running()
