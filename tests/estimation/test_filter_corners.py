"""Stiff, degenerate and partly unseen systems from a diffuse start, against a filter in 600 digits."""

import many_digits
import numpy as np
import pandas as pd
import pytest
from dense_states import least_squares
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import ietdmfc as mf
from ietdmfc.dynamics.stack import Stack
from ietdmfc.estimation.likelihood.joint import Readings

CART, PUSH, ONLY_FIRST = [[0, 1], [0, -0.5]], [[0], [1]], [[1, 0]]
# Only a mean of the two rooms is read. Their difference is never seen, and decays far faster than that mean.
ROOMS = {"A": [[-1.1, 1], [3, -3.1]], "K": [[1], [1]], "D": np.eye(2), "H": [[0.75, 0.25]]}
CASES = {
    "an unseen difference": ROOMS | {"times": np.arange(80) / 16},
    "a stiff state": {"A": [[-1000, 1000], [0.1, -0.2]], "D": np.eye(2)},
    "a stiff state that is read late": {
        "A": [[-5, 1], [0, -0.2]],
        "D": np.eye(2),
        "H": np.eye(2),
        "noise": [0.1, 0.1],
        "gap": np.s_[:3, 0],
    },
    "blank first rows": {"gap": np.s_[:4]},
    "a tiny noise on short steps": {"noise": [1e-9], "times": np.arange(12) / 1024},
    "no noise in the sensor": {"noise": [0], "times": np.arange(12) / 1024},
    "no noise in the state": {"A": [[-5, 1], [1, -0.5]], "D": [[0], [0]]},
    "two readings at each time": {"times": np.repeat(np.arange(6.0), 2)},
    "a long gap": {"A": [[0, 1], [0, 0]], "times": np.r_[np.arange(8) / 8, 10**4 + np.arange(8) / 8]},
    "growth across a gap": {"A": [[0.3, 1], [0, -0.2]], "times": np.arange(40.0), "gap": np.s_[10:30]},
}


def drawn(A=CART, K=PUSH, D=PUSH, H=ONLY_FIRST, noise=(0.1,), times=range(12), gap=np.s_[:0]):
    """The scenario, its times, a path, and the reference's answer."""
    A, K, D, H, noise, times = (np.array(part, dtype=float) for part in (A, K, D, H, noise, times))
    scenario = mf.Scenario(mf.LinearSDE(A=A, K=K, D=D), sensor=mf.Sensor(H=H, noise=np.diag(noise)))
    path = scenario.transitions(times).simulate([1, 2], 1, seed=1).copy()
    path[gap] = np.nan
    return scenario, times, path, many_digits.solve(A, K, D, H, noise, times, path)


@pytest.mark.parametrize("case", CASES)
def test_the_fit_and_the_states_equal_those_in_many_digits(case):
    scenario, times, path, answer = drawn(**CASES[case])
    fit = mf.fit(scenario.transitions(times), path, check=False)
    theta, error = answer.filtered[:, -1, -1]
    assert fit.nobs == answer.counted.sum()
    assert_allclose([fit.params[0] - theta, fit.bse[0] - error], 0, atol=1e-6 * error)
    assert fit.llf == pytest.approx(answer.llf + (theta / error) ** 2 / 2, abs=1e-5)
    for filtered, wanted in ((True, answer.filtered[..., :2]), (False, answer.smoothed[..., :2])):
        states = fit.states(filtered=filtered)
        found = np.array([states.mean, states.std_error])
        assert np.array_equal(np.isnan(found), np.isnan(wanted))
        # After the long gap the position is 5e7, of which twelve digits are 1e-3 standard errors.
        slack = 1e-5 * (wanted[1] + 1e-9) + 1e-12 * np.abs(wanted)
        assert not (np.abs(found - wanted) > slack).any()


def test_an_unseen_start_is_forgotten_once_it_has_decayed_to_rounding():
    scenario, times, path, answer = drawn(**ROOMS, times=np.arange(40) / 2)
    fit = mf.fit(scenario.transitions(times), path, check=False)
    assert_allclose([fit.params[0], fit.bse[0]], answer.filtered[:, -1, -1], rtol=1e-7)
    wide = mf.Scenario(scenario.model, sensor=scenario.sensor, initial=mf.Initial("given", mean=0, cov=1e10))
    wanted = mf.fit(wide.transitions(times), path, check=False).states()
    for filtered in (True, False):
        with pytest.warns(mf.IdentificationWarning, match="take it as forgotten"):
            states = fit.states(filtered=filtered)
    # The difference decays at the rate 4.1.
    assert np.isnan(states.mean[times < 5]).all()
    late = times > 10
    assert_allclose(states.mean[late], wanted.mean[late], atol=1e-6)
    assert_allclose(states.std_error[late], wanted.std_error[late], rtol=1e-6)


def seasons(frequencies, times, noise, initial=None):
    """A level that wanders and drifts by θ, under fixed harmonics: its fit, and a regression's.

    The regression's coefficients are θ and then the first state.
    """
    A = block_diag(0, *([[0, w], [-w, 0]] for w in frequencies))
    level, sensor = np.eye(len(A), 1), mf.Sensor(H=[[1, *[1, 0] * len(frequencies)]], noise=noise)
    sde = mf.LinearSDE(A=A, K=level, D=0.02 * level)
    model = mf.Scenario(sde, sensor=sensor, initial=initial).transitions(times)
    path, lags = model.simulate(np.ones(len(A)), 0.01, seed=0)[:, 0], times - times[0]
    design = np.column_stack([lags, lags**0, *(f(w * lags) for w in frequencies for f in (np.cos, np.sin))])
    design = design[:, np.abs(design).max(axis=0) > 1e-6]
    # The constant absorbs the 1, which keeps the covariance regular where the sensor has no noise.
    cov = noise**2 * np.eye(len(lags)) + 0.02**2 * (1 + np.minimum.outer(lags, lags))
    estimate, spread, _ = least_squares(path, design, cov)
    spread[1, 1] -= 0.02**2
    return mf.fit(model, path, check=False), estimate, np.sqrt(np.diag(spread))


YEAR = 2 * np.pi / 365
SEASONS = {
    "months, whose sixth harmonic has no sine": (2 * np.pi * np.arange(1, 7), 2000 + np.arange(120) / 12),
    "a day that is at first read only at noon": ([2 * np.pi], np.r_[np.arange(30), 30 + 0.3 * np.arange(99)]),
    "a year that is at first read hourly": (
        YEAR * np.arange(1, 4),
        np.r_[np.arange(99) / 24, np.arange(5, 600, 3)],
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [0.1, 0])
@pytest.mark.parametrize("case", SEASONS)
def test_seasons_that_the_first_readings_hardly_tell_apart_equal_a_regression(case, noise):
    frequencies, times = SEASONS[case]
    fit, estimate, error = seasons(frequencies, times, noise)
    states, seen = fit.states(), len(estimate) - 1
    assert fit.nobs == len(times) - seen
    assert np.isnan(states.mean[:, seen:]).all()
    assert_allclose((np.r_[fit.params, states.mean[0, :seen]] - estimate) / error, 0, atol=1e-3)
    assert_allclose(np.r_[fit.bse, states.std_error[0, :seen]], error, rtol=1e-4)


@pytest.mark.filterwarnings("error")
def test_an_estimate_that_a_diffuse_start_spoils_draws_a_warning_whose_remedy_works():
    frequencies, times = YEAR * np.arange(1, 7), np.r_[np.arange(99) / 1440, np.arange(5, 600, 3)]
    with pytest.warns(mf.ModelWarning, match="hardly tell the states apart") as caught:
        fit, estimate, error = seasons(frequencies, times, 0.1)
    assert f"about {abs(fit.params[0] - estimate[0]) / error[0]:.1g} standard" in str(caught[0].message)
    fit, estimate, error = seasons(frequencies, times, 0.1, mf.Initial("given", mean=0, cov=1e8))
    assert fit.params[0] == pytest.approx(estimate[0], abs=1e-6 * error[0])


@pytest.mark.filterwarnings("ignore::ietdmfc.SamplerWarning")
def test_a_posterior_with_unknowns_names_the_start_that_makes_its_likelihood_rough():
    A = block_diag(0, *([[0, w], [-w, 0]] for w in YEAR * np.arange(1, 5)))
    scenario = mf.Scenario(
        mf.LinearSDE(A=A, D=0.02 * np.eye(9, 1)),
        sensor=mf.Sensor(H=[[1, *[1, 0] * 4]], noise="error"),
        unknown={"error": mf.Unknown(start=0.2, lower=0, upper=1)},
    )
    times = np.r_[np.arange(60) / 1440, np.arange(5, 600, 15)]
    path = scenario.at({"error": 0.1}).transitions(times).simulate(np.ones(9), [], seed=0)
    table = pd.DataFrame({"t": times, "x": path[:, 0]})
    with pytest.warns(mf.SamplerWarning, match="hardly tell the states apart"):
        mf.fit_observations(scenario, table, method="bayes", route="direct", draws=50, seed=0)


@pytest.mark.parametrize(("step", "barely"), [(1 / 24, True), (30, False)])
def test_readings_that_barely_reveal_the_start_are_told_from_others(step, barely):
    fit, _, _ = seasons(YEAR * np.arange(1, 4), np.r_[step * np.arange(20), 600 + 9 * np.arange(50)], 0.1)
    evidence = fit.sample.groups[0][1].evidence
    readings = Readings(evidence.paths[0], np.array([0, 70]), np.zeros(1, int), np.empty((1, 0)))
    assert readings.barely_reveal(Stack.of([evidence.model])) == barely
