"""What people pass from NumPy and pandas gives the numbers of a plain array, or the cause."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ietdmfc as mf

GAME = mf.example("paper").model
OU = mf.LinearSDE(A=-2, K=2, D=0.5)
TIMES = np.linspace(0, 2, 9)
MODEL = GAME.transitions(TIMES)
BELIEFS = np.array([8.0, 9.0, 11.0])
PATHS = MODEL.simulate(0, np.column_stack([np.full(3, 10), BELIEFS]), belief=BELIEFS, seed=1)
DATES = pd.date_range("2024-01-01", periods=3)


def fit(paths=PATHS, model=MODEL, **options):
    return mf.fit(model, paths, **{"belief": BELIEFS, "check": False} | options)


@pytest.mark.parametrize(
    "times", [DATES, DATES.to_numpy(), list(DATES.to_numpy()), DATES - DATES[0], DATES.tz_localize("UTC")]
)
def test_dates_are_not_taken_for_numbers(times):
    with pytest.raises(mf.InputError, match="dates or durations"):
        OU.transitions(times)


def test_times_in_single_precision_reach_the_horizon():
    model = mf.Game(A=1, B=1, D=1, R=1, T=0.3).transitions(np.float32([0, 0.1, 0.3]))
    assert model.times[-1] == 0.3
    assert model.index_of(0.1) == 1
    with pytest.raises(mf.InputError, match="not an observation time"):
        model.index_of(0.1000001)


def test_scalar_paths_need_no_state_axis():
    assert_array_equal(fit(PATHS[..., 0]).params, fit().params)
    nullable = pd.DataFrame(PATHS[..., 0]).astype("Float64")
    nullable.iloc[1, 4], gapped = pd.NA, PATHS.copy()
    gapped[1, 4] = np.nan
    assert_array_equal(fit(nullable).params, fit(gapped).params)


@pytest.mark.parametrize(
    ("paths", "message"),
    [
        (PATHS[..., 0].T, "each column is an agent"),
        (np.ones((9, 9)), "each column is an agent"),
        (pd.DataFrame({"t": TIMES, "x": PATHS[0, :, 0]}), "column 't'.*fit_observations"),
    ],
)
def test_paths_that_could_be_misread_are_refused(paths, message):
    with pytest.raises(mf.InputError, match=message):
        fit(paths)


def test_beliefs_are_matched_by_label():
    belief = pd.Series(BELIEFS, index=list("cab")).sort_index()
    for given in (belief, belief.to_frame()):
        assert_array_equal(fit(belief=given, labels=list("cab")).params, fit().params)
    assert_array_equal(fit(belief=pd.Series(BELIEFS), labels=list("cab")).params, fit().params)
    with pytest.raises(mf.InputError, match="more than once"):
        fit(labels=list("aab"))


@pytest.mark.parametrize(
    ("index", "labels"), [([3, 1, 2], [1.0, 2.0, 3.0]), ([3, 1, 2], None), ("caB", "abc")]
)
def test_beliefs_whose_labels_do_not_match_are_doubted(index, labels):
    with pytest.warns(mf.DataWarning, match="by position"):
        fit(belief=pd.Series(BELIEFS, index=list(index)), labels=labels)


@pytest.mark.filterwarnings("error")
def test_a_frame_of_paths_brings_its_labels():
    paths, belief = pd.DataFrame(PATHS[..., 0], index=list("cab")), pd.Series(BELIEFS, index=list("cab"))
    result = fit(paths, belief=belief.sort_index())
    assert_array_equal(result.params, fit().params)
    assert result.table().to_frame().agent.tolist() == list("ccaabb")
    with pytest.raises(mf.InputError, match="another order"):
        fit(paths, labels=list("abc"))
    firsts = pd.DataFrame({"agent": list("cab"), "belief": BELIEFS}, index=[0, 9, 18])
    assert_array_equal(fit(belief=firsts.belief, labels=firsts.agent).params, fit().params)


def test_values_are_matched_by_name():
    result, posterior = fit(PATHS[0], belief=8), fit(PATHS[0], belief=8, method="bayes", route="direct")
    named = {"private_error": 8.0, "mean_error": 10.0}
    for given in (named, pd.Series(named)):
        assert result.wald_test(None, given).pvalue == result.wald_test(None, [10, 8]).pvalue
        assert result.conf_region().contains(given)
        assert_array_equal(posterior.cdf(given), posterior.cdf([10, 8]))
    with pytest.raises(mf.InputError, match="wanted for mean_error"):
        result.lr_test("mean_error", named)


def test_changing_the_noise_scale_leaves_the_fit_alone():
    result = fit(estimate_noise=True)
    result.noise_scale[:] = 0.1
    assert_array_equal(result.conf_int(), fit(estimate_noise=True).conf_int())


def test_predictions_refuse_paths_that_were_reused():
    paths = np.tile(PATHS[0], (12_000, 1, 1))
    posterior = fit(paths, belief=8, method="bayes", route="direct")
    paths += 5
    with pytest.raises(mf.InputError, match="changed after"):
        posterior.predict(0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("agents", [None, 3])
def test_noise_lost_in_rounding_is_reported_without_the_checks(agents):
    def fitted(end):
        model = mf.LinearSDE(A=4, K=1, D=0.1).transitions(np.linspace(0, end, 101))
        return mf.fit(model, model.simulate(1.0, 1.0, seed=0, agents=agents), check=False)

    sound = fitted(6)
    assert (np.abs(sound.params - 1) < 4 * sound.bse).all()
    with pytest.warns(mf.ModelWarning, match="lost in their rounding"):
        fitted(10)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("size", "resolved", "beyond"), [(1, 1e-6, 1e-9), (3, 0.01, 1e-3)])
def test_a_credible_interval_beyond_the_resolved_tails_is_doubted(size, resolved, beyond):
    model = mf.LinearSDE(A=np.zeros((size, size)), K=1, D=1).transitions([0, 1])
    options = {"method": "bayes", "route": "direct", "seed": 0, "check": False}
    half_normal = mf.fit(model, np.zeros((2, size)), error_set=mf.Box(0, 100), **options)
    # The standard error of a sampled quantile at 0.995 is 0.11.
    tolerance = 0.45 if size > 2 else 1e-3
    assert_allclose(half_normal.conf_int(resolved)[:, 1], stats.halfnorm.isf(resolved / 2), atol=tolerance)
    with pytest.warns(mf.SamplerWarning, match="not resolved"):
        half_normal.conf_int(beyond)
    assert_allclose(
        mf.fit(model, np.zeros((2, size)), **options).conf_int(beyond)[:, 1], stats.norm.isf(beyond / 2)
    )


def test_weights_are_matched_by_name():
    result, weights = fit(), {"private_error": 2.0, "mean_error": 1.0}
    for given in (weights, pd.Series(weights), pd.DataFrame([weights])):
        assert_allclose(result.linear(given).params[:, 0], result.params @ [1, 2])
    with pytest.raises(mf.InputError, match="Did you mean 'mean_error'"):
        result.linear({"mean_eror": 1})


def test_an_agent_is_found_by_its_label():
    result = fit(labels=[2, 0, 1])
    assert_array_equal(result.innovations("0"), result.innovations(1))
    with pytest.raises(mf.InputError, match="label '3'"):
        result.innovations("3")


def test_a_posterior_checks_its_model_and_can_be_sent_to_a_worker():
    result = fit(method="bayes", route="direct")
    assert_allclose(pickle.loads(pickle.dumps(result)).params, fit().params)
    assert_array_equal(result.innovations(1), fit().innovations(1))
    assert result.nobs.tolist() == [8, 8, 8]
    assert len(result.plot_diagnostics().axes) == 3


@pytest.mark.parametrize("options", [{"finite": 5}, {}])
def test_an_agent_seen_once_is_reported(options):
    models = GAME.transitions_for([TIMES, [0.0]], **options)
    with pytest.warns(mf.IdentificationWarning, match="for agent 2: a fit needs at least two"):
        result = fit([PATHS[0], [0.0]], models, belief=8, method="mle" if options else "pooled")
    assert_allclose(result.params.ravel()[0], fit(PATHS[0], models[0], belief=8).params[0])


@pytest.mark.parametrize("far", [1e3, 1e15, 1e30])
def test_a_far_bound_changes_nothing(far):
    path = OU.transitions(TIMES).simulate(0, 1.5, seed=1)
    level = mf.fit(OU.transitions(TIMES), path)
    with pytest.warns(mf.IdentificationWarning):
        split = mf.fit(
            mf.LinearSDE(A=-2, K=[[2, 4]], D=0.5).transitions(TIMES), path, error_set=mf.Box(0, far)
        )
    assert_allclose(split.linear([1, 2]).params, level.params, rtol=1e-8)
    assert_allclose(split.linear([1, 2]).conf_int(interval="profile"), level.conf_int(), rtol=1e-6)
    bound = fit(PATHS[0], belief=8).params[1] + 0.05
    held = fit(PATHS[0], belief=8, error_set=mf.Box([0, bound], far))
    assert held.active.tolist() == [False, True, False, False]
    box = mf.Box([0, 0.3], far)
    assert box.contains([[0, 1], [-1e-3, 1], [1, 0.299]]).tolist() == [True, False, False]


def test_a_ray_ends_exactly_on_the_side_of_a_box():
    box, rng = mf.Box([0, 0], [1, 1]), np.random.default_rng(0)
    edges = [box.boundary(rng.uniform(size=2), rng.normal(size=2)) for _ in range(500)]
    assert box.contains(edges).all()
    assert box.active(edges).any(axis=1).all()


@pytest.mark.parametrize(
    "reaching",
    [
        lambda edge, far: mf.Polytope([[-1, 0], [0, -1], [1, 3]], [-edge, 50, far]),
        lambda edge, far: mf.Ball(far, [edge + far, 0]),
    ],
    ids=["polytope", "ball"],
)
def test_a_near_edge_is_kept_or_the_far_one_is_refused(reaching):
    free = fit(PATHS[0], belief=8)
    edge = free.params[0] - free.bse[0]
    assert_allclose(fit(PATHS[0], belief=8, error_set=reaching(edge, 1e8)).conf_int()[0, 0], edge, rtol=1e-6)
    for far in (1e14, 1e20):
        with pytest.raises(mf.NumericalError, match="wider than the standard errors"):
            fit(PATHS[0], belief=8, error_set=reaching(edge, far))
        agent = mf.Agent(mf.example("paper").model, 8, [0.2], error_set=reaching(edge, far))
        agent.observe(0.0, 0.0)
        agent.observe(0.1, 0.1)
        with pytest.raises(mf.NumericalError, match="wider than the standard errors"):
            agent.observe(0.2, 0.3)


def test_a_vast_ball_about_zero_changes_nothing():
    assert_allclose(
        fit(PATHS[0], belief=8, error_set=mf.Ball(1e20)).conf_int(), fit(PATHS[0], belief=8).conf_int()
    )


@pytest.mark.filterwarnings("ignore::ietdmfc.IdentificationWarning")
def test_a_partly_identified_posterior_is_right_or_refused():
    path = OU.transitions(TIMES).simulate(0, 1.5, seed=1)
    level, model = (
        mf.fit(OU.transitions(TIMES), path),
        mf.LinearSDE(A=-2, K=[[2, 4]], D=0.5).transitions(TIMES),
    )
    part = mf.fit(model, path, method="bayes", route="direct", error_set=mf.Box(-1e6, 1e6)).estimable()
    assert_allclose(part.bse * level.params / part.params, level.bse, rtol=1e-4)
    with pytest.raises(mf.NumericalError, match="wider than the standard errors"):
        mf.fit(model, path, method="bayes", route="direct", error_set=mf.Box(-1e20, 1e20))


@pytest.mark.filterwarnings("error")
def test_tiny_weights_scale_a_posterior():
    posterior = fit(method="bayes", route="direct", error_set=mf.Box(0, 11))
    plain, tiny = (posterior.linear(np.array([1, 2]) * unit) for unit in (1, 1e-200))
    assert_allclose(tiny.params, 1e-200 * plain.params)
    assert_allclose(tiny.conf_int(), 1e-200 * plain.conf_int())


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    fit().table().save("~/a.csv")
    assert [path.name for path in tmp_path.iterdir()] == ["home"]
