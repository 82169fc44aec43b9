"""Filtered and smoothed states, against a dense joint Gaussian and in simulation."""

from dataclasses import replace

import numpy as np
import pytest
from dense_states import DenseModel, random_model
from hypothesis import given, settings
from hypothesis import strategies as st
from joint_gaussian import margin
from numpy.testing import assert_allclose
from scipy import stats

import ietdmfc as mf
from ietdmfc.dynamics.state_space import Coupling
from ietdmfc.estimation.likelihood.coupled import averages_model


def drawn(seed, n=2, p=1, start="diffuse", noises=None, agents=None):
    rng = np.random.default_rng(seed)
    model = random_model(rng, n, p, count=10, start=start, noises=noises)
    paths = model.simulate(rng.normal(size=n), [1, -1], belief=0.5, agents=agents, seed=rng)
    paths[(rng.random(paths.shape) < 0.3) & (np.arange(10) < 4)[:, None]] = np.nan
    return model, paths


def assert_same(states, mean, error):
    found = np.array([states[0], states[1]])
    assert np.array_equal(np.isnan(found[0]), np.isnan(mean))
    assert_allclose(np.nan_to_num((found - [mean, error]) / (error + 1e-3)), 0, atol=2e-5)


@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.integers(1, 3),
    st.integers(1, 2),
    st.sampled_from(["diffuse", "given"]),
    st.sampled_from([None, 1, 0]),
)
def test_states_equal_the_dense_ones(seed, n, p, start, noises):
    model, path = drawn(seed, n, p, start, noises)
    fit, dense = mf.fit(model, path, belief=0.5, check=False), DenseModel(model, 0.5)
    smoothed, filtered = fit.states(), fit.states(filtered=True)
    assert_same((smoothed.mean, smoothed.std_error), *dense.predict(path))
    for last in (3, 6, 9):
        so_far = np.where(np.arange(10)[:, None] <= last, path, np.nan)
        if not np.isnan(so_far).all():
            assert_same(
                (filtered.mean[last], filtered.std_error[last]), *np.array(dense.predict(so_far))[:, last]
            )


@pytest.mark.parametrize("seed", range(6))
def test_the_start_by_regression_gives_the_dense_states_too(seed, monkeypatch):
    monkeypatch.setattr("ietdmfc.estimation.states.laws.MOST_MAGNIFICATION", 0)
    model, paths = drawn(seed, n=3, p=1 + seed % 2, noises=[None, 1, 0][seed % 3], agents=2)
    paths[1] = paths[0] + 1
    states = mf.fit(model, paths, belief=0.5, check=False).states()
    for k, path in enumerate(paths):
        assert_same((states.mean[k], states.std_error[k]), *DenseModel(model, 0.5).predict(path))


def test_pooled_states_use_the_other_agents_for_theta():
    model, paths = drawn(3, start="given", agents=3)
    # Agents that share none of their noise, side by side as one model.
    dense = DenseModel(
        averages_model(replace(model, population=Coupling(3, model.cov)), [1, 1, 1]), [0.5] * 3
    )
    fit = mf.fit(model, paths, belief=0.5, method="pooled", labels="abc", check=False)
    smoothed, filtered = fit.states(), fit.states(filtered=True)
    assert smoothed.agents == ("a", "b", "c")
    assert_same((np.hstack(smoothed.mean), np.hstack(smoothed.std_error)), *dense.predict(np.hstack(paths)))
    paths[1, 5:] = np.nan
    wanted = np.array(dense.predict(np.hstack(paths)))[:, 4, 2:4]
    assert_same((filtered.mean[1, 4], filtered.std_error[1, 4]), *wanted)


@pytest.mark.parametrize("estimate_noise", [False, True])
def test_intervals_keep_their_level_and_would_not_without_theta(estimate_noise):
    rng, agents = np.random.default_rng(5), 20_000
    model = random_model(rng, 2, 1, count=9, start="given")
    truth, paths = model.draw(None, np.tile([1, -1], (agents, 1)), np.full((agents, 1), 0.5), rng)
    fit = mf.fit(model, paths, belief=0.5, estimate_noise=estimate_noise, check=False)
    states = fit.states()
    covered = ((states.lower <= truth) & (truth <= states.upper)).mean(axis=0)
    assert np.abs(covered - 0.95).max() < margin(0.95, agents)
    given_theta = np.linalg.norm(fit.sample.groups[0][1].evidence.state_law(smoothed=True).root, axis=-1)
    assert (np.abs(states.mean - truth) < 1.96 * given_theta).mean() < 0.95 - margin(0.95, agents)


def test_a_flat_posterior_gives_the_same_states():
    model, path = drawn(1)
    exact = mf.fit(model, path, belief=0.5, check=False).states()
    states = mf.fit(model, path, belief=0.5, method="bayes", route="direct", check=False).states()
    assert_allclose([states.mean, states.lower], [exact.mean, exact.lower], atol=1e-5)


def test_credible_states_under_a_binding_set_are_those_of_the_mixture():
    # The drift is N(2, 1) cut to [2.5, 9]. At the time 4 + h the state is 8 + h θ + N(0, 4 h).
    model, ahead = mf.LinearSDE(A=0, K=1, D=2).transitions([0, 1, 4]), np.geomspace(0.01, 1, 30)
    options = {"method": "bayes", "route": "direct", "error_set": mf.Box(2.5, 9), "seed": 0}
    states = mf.fit(model, [0.0, 1.0, 8.0], check=False, **options).states(4 + ahead)
    drift = stats.truncnorm(0.5, 7, loc=2)
    means, spread = 8 + np.outer(drift.ppf(np.arange(0.5, 4000) / 4000), ahead), 2 * np.sqrt(ahead)
    below = [stats.norm.cdf(end[:, 0], means, spread).mean(axis=0) for end in (states.lower, states.upper)]
    # Drawing the state's own noise would give each share a standard error of 0.0035.
    assert_allclose(np.transpose(below) - [0.025, 0.975], 0, atol=0.002)
    assert_allclose(states.std_error[:, 0], np.hypot(ahead * drift.std(), spread), rtol=0.01)


def test_an_agent_without_an_estimate_has_no_states():
    model, paths = drawn(2, agents=2)
    paths[1, 1:] = np.nan
    with pytest.warns(mf.IdentificationWarning):
        states = mf.fit(model, paths, belief=0.5, check=False).states()
    assert np.isnan(states.mean).all(axis=(1, 2)).tolist() == [False, True]
    assert states.to_dict()["paths"][1]["mean"][0] == [None, None]
    assert len(states.table().to_frame()) == 2 * 10 * 2


def test_times_between_and_after_the_readings_follow_the_brownian_bridge():
    model = mf.LinearSDE(A=0, K=1, D=2).transitions([0, 1, 4])
    states = mf.fit(model, [0.0, 1.0, 8.0], check=False).states([6, 2.5, 1])
    # The drift is 2 ± 1. It cancels within the bridge, and counts in full in the forecast.
    assert_allclose(states.mean[:, 0], [12, 4.5, 1])
    assert_allclose(states.std_error[:, 0] ** 2, [4 * 2 + 2**2, 4 * 1.5 * 1.5 / 3, 0], atol=1e-12)
    with pytest.raises(mf.InputError, match="before the first row"):
        mf.fit(model, [0.0, 1.0, 8.0], check=False).states([-1])


def test_predictive_paths_behind_a_sensor_have_the_spread_of_the_readings():
    # A constant that is read with noise: a new reading differs from the mean of nine by σ √(1 + 1/9).
    scenario = mf.Scenario(mf.LinearSDE(A=0, K=1e-9, D=0), sensor=mf.Sensor(noise=3))
    model, path, count = scenario.transitions(np.arange(9.0)), np.cos(np.arange(9.0)), 4000
    options = {"method": "bayes", "route": "direct", "prior": mf.GaussianPrior(0, 1), "check": False}
    replicas = mf.fit(model, path, **options).predict(count=count, seed=0)
    assert_allclose(replicas.std(axis=0), 3 * np.sqrt(10 / 9), rtol=4 / np.sqrt(2 * count))
    assert_allclose(replicas.mean(axis=0), path.mean(), atol=4 * 3.2 / np.sqrt(count))


def test_a_forecast_whose_variance_overflows_is_refused():
    fit = mf.fit(mf.LinearSDE(A=1, K=1, D=1).transitions([0, 1, 2]), [0.0, 2.0, 3.0], check=False)
    assert np.isfinite(fit.states([1, 200]).std_error).all()
    with pytest.raises(mf.NumericalError, match="by t = 400"):
        fit.states([1, 200, 400])


def test_an_agent_without_an_estimate_keeps_the_states_that_it_read():
    model = mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1, 2])
    with pytest.warns(mf.IdentificationWarning):
        fit = mf.fit(model, [[0, 1, 3], [np.nan, 5, np.nan]], check=False)
    assert_allclose(fit.states().mean[1, :, 0], [np.nan, 5, np.nan])
