"""Precision and its floor behind a sensor, from an initial law, with inputs, and under a held control."""

from dataclasses import replace

import numpy as np
import pytest
from command import invoke
from dense_law import readings_law
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import ietdmfc as mf
from ietdmfc.diagnostics.exact.mismatch import error_law

TIMES = np.linspace(0, 2, 11)


@pytest.mark.parametrize(
    ("noise", "expected"),
    [(0, [0.176595, 0.099613]), (0.02, [0.190014, 0.104739]), (0.1, [0.265012, 0.142048])],
)
def test_the_papers_example_behind_a_sensor_keeps_its_floor(noise, expected):
    found = mf.precision(replace(mf.example("paper"), sensor=mf.Sensor(noise=noise)))
    assert_allclose(found.std_error, expected, atol=6e-7)
    assert_allclose(found.floor, [0.176485, 0.099596], atol=6e-7)


@pytest.mark.parametrize(
    ("noise", "expected"),
    [(0, [0.171603, 0.099543]), (0.02, [0.185151, 0.104768]), (0.1, [0.262651, 0.143719])],
)
def test_a_held_control_has_no_floor(noise, expected):
    paper = mf.example("paper")
    found = mf.precision(replace(paper, sensor=mf.Sensor(noise=noise), schedule=mf.Schedule(0.02, hold=True)))
    assert_allclose(found.std_error, expected, atol=6e-7)
    assert np.isnan(found.floor).all()
    assert "There is no floor" in str(found)


def test_a_held_control_follows_the_step_that_is_asked_for_or_found(cases):
    held = mf.load_scenario(cases / "held.toml")
    step = mf.precision(held, target=0.25).needed["mean_error"].step
    errors = [
        invoke("precision", cases / "held.toml", "--step", h, "--json").json["std_error"][0]
        for h in (step, 2 / (round(2 / step) - 1))
    ]
    assert errors[0] <= 0.25 < (errors[1] or np.inf)
    direct = mf.precision(replace(held, schedule=mf.Schedule(step, hold=True)))
    assert errors[0] == pytest.approx(direct.std_error[0])


@pytest.mark.parametrize(
    ("initial", "more"), [(mf.Initial("stationary"), 2 / 0.7), (mf.Initial("given", 1, 2), 0)]
)
def test_a_stationary_start_adds_to_the_floor_and_a_given_one_does_not(initial, more):
    scenario = mf.Scenario(mf.LinearSDE(A=-0.7, K=1, D=0.5), sensor=mf.Sensor(noise=0.2), initial=initial)
    found, model = mf.precision(scenario, TIMES), scenario.transitions(TIMES)
    assert_allclose(found.floor, 0.5 / np.sqrt(2 + more), rtol=1e-9)
    (mean, cov), (origin, _) = readings_law(model, [1]), readings_law(model, [0])
    assert_allclose(found.information, (mean - origin) @ np.linalg.solve(cov, mean - origin), rtol=1e-9)


@pytest.mark.parametrize(
    ("kind", "squares"), [("constant", 1 + 2 * 4 / 4), ("linear", 7 / 3 + 2 * 4 / 3 / 4)]
)
def test_the_floor_integrates_inputs(kind, squares):
    scenario = mf.Scenario(
        mf.LinearSDE(A=-1, K="dose", D="1 + (ward == 'b')"),
        sensor=mf.Sensor(noise=0.1),
        inputs={"dose": kind, "ward": "constant"},
    )
    found = mf.precision(scenario, [0, 1, 1, 3], inputs={"dose": [1, 2, 2, 0], "ward": [*"aabb"]}, target=10)
    assert_allclose(found.floor, squares**-0.5, rtol=1e-8)
    assert (found.needed["theta"].step, found.needed["theta"].window) == (None, 1)


@pytest.mark.parametrize("H", [[[1, 0]], [[1, 0], [-2, 0]]])
def test_positions_alone_give_the_speed_in_the_limit(H):
    track = mf.LinearSDE(A=[[0, 1], [0, -1]], K=[[0], [1]], D=[[0], [0.5]])
    found = mf.precision(mf.Scenario(track, sensor=mf.Sensor(H=H, noise=0.1)), TIMES)
    assert_allclose(found.floor, 0.5 / np.sqrt(2), rtol=1e-5)


@pytest.mark.parametrize("inputs", [None, {"u": np.cos(2 * TIMES)}])
def test_the_floor_of_a_hidden_state_is_that_of_the_kalman_bucy_filter(inputs):
    # dy = x dt + 0.3 dV is seen; dx = (−x + u θ) dt + 0.5 dW is hidden.
    def rates(t, values):
        variance, effect, _ = values
        push = 1 if inputs is None else np.interp(t, TIMES, inputs["u"])
        gain = variance / 0.09
        return [0.25 - 2 * variance - gain * variance, push - effect - gain * effect, effect**2 / 0.09]

    information = solve_ivp(rates, (0, 2), [0.4, 0, 0], rtol=1e-10, atol=1e-12).y[2, -1]
    scenario = mf.Scenario(
        mf.LinearSDE(A=[[0, 1], [0, -1]], K=[[0], [1 if inputs is None else "u"]], D=np.diag([0.3, 0.5])),
        sensor=mf.Sensor(H=[[1, 0]], noise=0.1),
        initial=mf.Initial("given", 0, 0.4),
        inputs=inputs and {"u": "linear"},
    )
    found = mf.precision(scenario, TIMES, inputs=inputs)
    assert_allclose(found.floor, information**-0.5, rtol=1e-5)
    assert found.floor < found.std_error


def test_behind_a_sensor_a_floor_can_be_zero_or_infinite():
    # A kink in a smooth position is seen exactly. The third state is never read.
    model = mf.LinearSDE(
        A=[[0, 1, 0], [0, -1, 0], [0, 0, -1]], K=[["u", 0], [0, 0], [0, 1]], D=np.diag([0, 1, 1])
    )
    scenario = mf.Scenario(model, sensor=mf.Sensor(H=[[1, 0, 0]], noise=0.1), inputs={"u": "constant"})
    with pytest.warns(mf.IdentificationWarning, match="at any sampling rate: theta2"):
        found = mf.precision(scenario, TIMES, inputs={"u": TIMES > 1})
    assert found.floor.tolist() == [0, np.inf]


def test_a_floor_that_cannot_be_had_is_said_to_be_unknown():
    scenario = mf.Scenario(
        mf.LinearSDE(A=[[0, 1], [0, 0]], K=[[0], [1]], D=0), sensor=mf.Sensor(H=[[1, 0]], noise=0.1)
    )
    with pytest.warns(mf.ModelWarning, match="floor is not known.*no noise of the state"):
        found = mf.precision(scenario, TIMES)
    parabola = np.column_stack([TIMES**0, TIMES, TIMES**2 / 2]) / 0.1
    assert_allclose(found.std_error**2, np.linalg.inv(parabola.T @ parabola)[2, 2])


def test_a_window_and_a_step_behind_a_sensor_just_reach_their_target():
    scenario = mf.Scenario(mf.LinearSDE(A=-1, K=1, D=0.5), sensor=mf.Sensor(noise=0.5))
    need = mf.precision(scenario, TIMES, target=0.45).needed["theta"]

    def error(end, steps):
        return mf.precision(scenario, np.linspace(0, end, steps + 1)).std_error[0]

    longer, finer = round(need.window / 0.2), round(2 / need.step)
    assert error(need.window, longer) <= 0.45 < error(need.window - 0.2, longer - 1)
    assert error(2, finer) <= 0.45 < error(2, finer - 1)


@pytest.mark.parametrize("start", [None, np.array([2.0])])
def test_the_errors_of_a_fit_that_ignores_the_sensor(start):
    sde = mf.LinearSDE(A=-0.7, K=1, D=0.5)
    scenario = mf.Scenario(sde, sensor=mf.Sensor(offset=0.3, noise=0.2), initial=mf.Initial("stationary"))
    actual, fitted = scenario.transitions(TIMES), sde.transitions(TIMES)
    fixed = actual if start is None else replace(actual, start=None)
    mean, cov = readings_law(fixed, [1.5], first=start)
    weights = mf.fit(fitted, np.eye(len(TIMES))[..., None], check=False).params[:, 0]
    law = error_law(actual, fitted, start, np.array([1.5]), None)
    assert_allclose([*law.bias, *law.spread], [weights @ mean - 1.5, np.sqrt(weights @ cov @ weights)])
    right = error_law(actual, actual, None, np.array([1.5]), None)
    assert_allclose([*right.bias, *right.spread], [0, *right.stated], atol=1e-12)
