"""The expected information of unknown coefficients, against closed forms and a dense joint Gaussian."""

from dataclasses import replace

import numpy as np
import pytest
from command import invoke
from dense_law import gaussian_information, readings_law
from games import paper_game
from numpy.testing import assert_allclose

import ietdmfc as mf


def unknowns(**truths):
    return {name: mf.Unknown(truth=truth) for name, truth in truths.items()}


def reverting(level=3.0, unit=1.0, **more):
    model = mf.LinearSDE(A="-rate", b="rate * level", D="sigma")
    population = mf.Population(agents=1, state_mean=level * unit)
    return mf.Scenario(
        model, population, unknown=unknowns(rate=0.7, level=level * unit, sigma=0.4 * unit), **more
    )


@pytest.mark.parametrize(("level", "unit"), [(3.0, 1.0), (3.0, 1e-9), (1e6, 1.0), (0.0, 1.0)])
def test_an_autoregression_in_closed_form(level, unit):
    steps, h, rate, sigma = 200, 0.25, 0.7, 0.4 * unit
    decay = np.exp(-rate * h)
    variance = sigma**2 * (1 - decay**2) / (2 * rate)
    spread = sigma**2 * (1 - decay ** (2 * np.arange(steps))) / (2 * rate)
    of_log_variance = np.array([2 * h * decay**2 / (1 - decay**2) - 1 / rate, 0, 2 / sigma])
    expected = steps * np.outer(of_log_variance, of_log_variance) / 2
    expected += np.diag([(h * decay) ** 2 * spread.sum(), steps * (1 - decay) ** 2, 0]) / variance
    found = mf.precision(reverting(level, unit), h * np.arange(steps + 1))
    assert found.parameters == ("rate", "level", "sigma")
    assert_allclose(found.std_error, np.sqrt(np.diagonal(np.linalg.inv(expected))), rtol=1e-5)
    assert np.isnan(found.floor).all()
    assert "No floor" in str(found)


@pytest.mark.parametrize("initial", [mf.Initial("stationary"), mf.Initial("given", mean=["a", 1], cov="s^2")])
def test_every_kind_of_unknown_with_theta_against_a_dense_gaussian(initial, monkeypatch):
    monkeypatch.setattr("ietdmfc.diagnostics.exact.information._BATCH", 2000)
    scenario = mf.Scenario(
        mf.LinearSDE(
            A=[["-a", 1], [-0.5, "-1 - a"]], K=[[1], ["a"]], b=["g * u", 0], D=[["s"], [0.3]], theta=2
        ),
        sensor=mf.Sensor(H=[[1, 0], ["g", 1]], offset=["d", 0], noise=[["v", 0], ["v * s", 0.2]]),
        initial=initial,
        inputs={"u": "linear"},
        unknown=unknowns(a=0.6, s=0.5, g=0.8, d=-1.0, v=0.3),
    )
    times = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 15))
    inputs = {"u": 0.5 if initial.kind == "stationary" else np.sin(times)}

    def law(values):
        return readings_law(scenario.at(values[1:]).transitions(times, inputs=inputs), values[:1])

    expected = gaussian_information(law, np.array([2, 0.6, 0.5, 0.8, -1, 0.3]))
    found = mf.precision(scenario, times, inputs=inputs)
    assert_allclose(found.information, expected, rtol=1e-5, atol=1e-6)
    assert_allclose(found.std_error, np.sqrt(np.diagonal(np.linalg.inv(expected))), rtol=1e-5)


def test_a_game_and_its_mean_field_count_the_unknowns():
    game, times = paper_game(C="coupling", D="sigma"), np.linspace(0, 2, 11)
    scenario = mf.Scenario(
        game,
        mf.Population(agents=100, state_mean=1, error_mean=10),
        sensor=mf.Sensor(noise=0.05),
        initial=mf.Initial("given", mean=1, cov=0.1),
        unknown=unknowns(coupling=-1, sigma=0.1),
    )
    truth = np.array([10, 10, -1, 0.1])

    def mean_field(values):
        return scenario.at(values[2:]).transitions(times).mean_field.columns()[-1, 0] @ [1, 11, *values[:2]]

    cov = np.linalg.inv(
        gaussian_information(lambda x: readings_law(scenario.at(x[2:]).transitions(times), x[:2], 11), truth)
    )
    gradient = (
        np.array([mean_field(truth + step) - mean_field(truth - step) for step in 1e-5 * np.eye(4)]) / 2e-5
    )
    found = mf.precision(scenario, times)
    assert_allclose(found.std_error, np.sqrt(np.diagonal(cov)), rtol=1e-4)
    assert_allclose(found.mean_field.std_error, np.sqrt(gradient @ cov @ gradient), rtol=1e-4)


def test_a_noise_level_behind_a_sensor_from_a_diffuse_start():
    # The increments are a moving average, whose covariance has known eigenvalues.
    steps, sensor = 10_000, mf.Sensor(noise="error")
    scenario = mf.Scenario(mf.LinearSDE(A=0, D="sigma"), sensor=sensor, unknown=unknowns(sigma=1, error=0.1))
    waves = 2 * (1 - np.cos(np.pi * np.arange(1, steps + 1) / (steps + 1)))
    slopes = np.array([2 / steps + 0 * waves, 0.2 * waves]) / (1 / steps + 0.01 * waves)
    found = mf.precision(scenario, np.linspace(0, 1, steps + 1))
    assert_allclose(found.information, slopes @ slopes.T / 2, rtol=1e-6)
    assert found.std_error[0] == pytest.approx(0.0453, abs=5e-5)


def test_the_frequency_of_a_long_wave():
    sensor, times = mf.Sensor(offset="sin(w * t)", noise=1), np.arange(20_000.0)
    scenario = mf.Scenario(
        mf.LinearSDE(A=0, D=0),
        sensor=sensor,
        initial=mf.Initial("given", mean=0, cov=0),
        unknown=unknowns(w=2),
    )
    expected = 1 / np.linalg.norm(times * np.cos(2 * times))
    assert_allclose(mf.precision(scenario, times).std_error, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("noise", "gain", "lost"), [("a * b", 1, "a, b"), ("a * b", "1 / b", "b"), ("a * b / b", 1, "b")]
)
def test_what_only_acts_together_or_cancels_is_not_identified(noise, gain, lost):
    scenario = mf.Scenario(
        mf.LinearSDE(A="-rate", D=noise),
        sensor=mf.Sensor(H=gain, noise=0.1),
        unknown=unknowns(rate=1, a=0.7, b=1.3),
    )
    with pytest.warns(mf.IdentificationWarning, match=f"on this grid: {lost}.$"):
        found = mf.precision(scenario, np.arange(50.0))
    effective = 0.7 * 1.3 if lost == "a, b" else 0.7
    reduced = mf.Scenario(
        mf.LinearSDE(A="-rate", D="a"), sensor=mf.Sensor(noise=0.1), unknown=unknowns(rate=1, a=effective)
    )
    assert found.std_error[0] == pytest.approx(mf.precision(reduced, np.arange(50.0)).std_error[0], rel=1e-5)


def test_a_truth_on_its_bound_is_approached_from_inside():
    def error(**bound):
        scenario = reverting(sensor=mf.Sensor(noise=0.1))
        unknown = {**scenario.unknown, "rate": mf.Unknown(truth=0.7, **bound)}
        return mf.precision(replace(scenario, unknown=unknown), np.arange(30.0)).std_error

    assert_allclose([error(lower=0.7), error(upper=0.7)], [error(), error()], rtol=1e-6)


@pytest.mark.slow
def test_a_target_for_unknowns_is_met_by_its_window_and_only_sigma_by_a_step(monkeypatch):
    monkeypatch.setattr("ietdmfc.diagnostics.exact.targets.MOST_STEPS", 512)
    needed = mf.precision(reverting(), np.arange(21.0), target=0.1).needed
    window = int(needed["rate"].window)
    enough, shorter = (
        mf.precision(reverting(), np.arange(end + 1.0)).std_error[0] for end in (window, window - 1)
    )
    assert enough <= 0.1 < shorter
    assert needed["rate"].step is None
    assert needed["sigma"].step is not None


def test_the_command_plans_an_experiment_on_a_tables_inputs(cases):
    house = cases / "house.toml"
    assert "--like" in invoke("precision", house).err
    found = invoke("precision", house, "--like", cases / "house.csv", "--json").json
    assert found["parameters"] == list(mf.load_scenario(house).unknown)
    assert all(error > 0 for error in found["std_error"])
    assert found["floor"] == [None] * 6


def test_a_missing_truth_is_asked_for():
    with pytest.raises(mf.InputError, match="precision needs the true value of 'a'"):
        mf.precision(mf.Scenario(mf.LinearSDE(A="a", D=1), unknown={"a": mf.Unknown()}), [0, 1])
