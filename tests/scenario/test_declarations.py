"""Sensors, initial laws, inputs and unknowns as they are written in a file and in Python."""

import json
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ietdmfc as mf
from ietdmfc.scenario.catalogue import example_text

pytestmark = pytest.mark.filterwarnings("error")

TANK = """format = 1
[sde]
states = ["depth", "leak"]
A = [["-rate", -1], [0, 0]]
b = ["pump * (mode == 'on')", 0]
K = [["sin(t)"], [0]]
D = "sigma"
T = "2 * pi"
theta = 1
[inputs]
pump = "linear"
mode = "constant"
[sensor]
H = [[1, 0]]
noise = "sigma / 10"
[initial]
kind = "given"
mean = ["pump", 0]
cov = "2^2"
[unknown]
rate = { start = 1, lower = 0, upper = inf, truth = 2, prior = "HalfNormal(1)" }
sigma = {}
"""
GAME = example_text("observer")


def loaded(text):
    return mf.Scenario.from_dict(tomllib.loads(text))


@pytest.mark.parametrize("values", [{}, {"rate": -3}, {"rate": 1e-7, "sigma": 0.1}])
def test_a_round_trip_keeps_the_law(values):
    whole = loaded(TANK)
    scenario = whole.at(values)
    again = mf.Scenario.from_dict(json.loads(json.dumps(scenario.to_dict(), allow_nan=False)))
    assert again.to_dict() == scenario.to_dict()
    assert (again.states, again.readings, again.text_inputs) == (("depth", "leak"), 1, ("mode",))
    rest = dict.fromkeys(again.unknown, 0.5)
    inputs = {"pump": [1, 2], "mode": ["on", "off"]}
    found, wanted = (
        one.transitions([0, 1], inputs=inputs) for one in (again.at(rest), whole.at(values | rest))
    )
    for name in ("flow", "offset", "design", "cov"):
        np.testing.assert_array_equal(getattr(found, name), getattr(wanted, name))


def test_a_value_takes_the_place_of_its_name_and_of_nothing_else():
    text = "e^2 * t + 1e2 + `e` + e2 + (g == 'e')"
    unknown = {"e": {}, "e2": {}}
    scenario = mf.Scenario(mf.LinearSDE(A=0, D=1, b=text), inputs={"g": "constant"}, unknown=unknown)
    model = scenario.at({"e": -2}).at([5]).transitions([0, 1], inputs={"g": "e"})
    assert model.offset.item() == pytest.approx(2 + 100 - 2 + 5 + 1)


def test_the_defaults_change_nothing():
    plain = mf.example("swarm")
    spelt = replace(plain, sensor=mf.Sensor(np.eye(4), 0, 0), initial=mf.Initial("diffuse"))
    assert spelt.transitions([0, 1]).fully_observed
    assert mf.simulate(spelt, seed=0).equals(mf.simulate(plain, seed=0))
    assert list(plain.to_dict()) == ["format", "game", "population", "schedule", "error_set"]


def test_a_scenario_with_unknowns_says_how_to_get_a_law():
    scenario = loaded(GAME)
    with pytest.raises(mf.InputError, match=r"coupling, weight.*fit_observations.*at\(values\)"):
        scenario.transitions()
    with pytest.raises(mf.InputError, match=r"'coupling'.*no value"):
        scenario.model.riccati(0)
    with pytest.raises(mf.InputError, match="Did you mean 'sigma'"):
        scenario.at({"sgima": 1})
    with pytest.raises(mf.InputError, match="one value for each"):
        scenario.at([1, 2])
    np.testing.assert_array_equal(
        scenario.at_truth().transitions([0, 1]).cov, mf.example().transitions([0, 1]).cov
    )


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (None, "needs the input 'pump'"),
        ([1, 2], "must map each name"),
        ({"pump": [1, 2, 3], "mode": "on"}, "each of the 2 times"),
        ({"pump": [1, np.nan], "mode": "on"}, "'pump' is nan at t = 1"),
        ({"pump": 1, "mode": ["on", None]}, "'mode' is None at t = 1"),
        ({"pump": 1, "mode": 1}, "must be text"),
    ],
)
def test_bad_inputs_are_refused(inputs, message):
    with pytest.raises(mf.InputError, match=message):
        loaded(TANK).at([1, 1]).transitions([0, 1], inputs=inputs)


REFUSALS = [
    (TANK, '"-rate"', '"-rtae"', r"\[sde\]: A: .*'rtae' is not known. Did you mean 'rate'"),
    (TANK, '"-rate"', '"-rate +"', r"\[sde\]: in A = .*missing at the end"),
    (TANK, '"-rate"', "-1", r"no expression uses 'rate'"),
    (TANK, '"-rate"', "\"__import__('os')\"", "not a function"),
    (TANK, '"2 * pi"', '"rate"', "T serves simulation"),
    (TANK, 'K = [["sin(t)"], [0]]', "", "there is no K"),
    (TANK, '"depth", "leak"', '"depth"', "states must list 2 different names"),
    (TANK, 'pump = "linear"', 'pump = "liner"', r"\[inputs\]: pump: .*Did you mean 'linear'"),
    (TANK, 'pump = "linear"', "pump = [1]", r"\[inputs\]: pump: .*constant, linear"),
    (TANK, 'mode = "constant"', 'mode = "linear"', "holds text, so it cannot be"),
    (TANK, '"sigma / 10"', '"mode"', "a number here, and text elsewhere"),
    (TANK, '"sigma / 10"', "\"t == 'a'\"", "'t' is"),
    (TANK, "H = [[1, 0]]", "H = [1, 0]", r"\[sensor\]: H must have a row.*\[\[1, 0\]\]"),
    (TANK, '"sigma / 10"', "[[1], [2]]", r"\[sensor\]: noise must be a matrix of shape \(1, any\)"),
    (TANK, "[sensor]", "", r"H: .*constant, linear"),
    (TANK, 'cov = "2^2"', "", "needs both mean and cov"),
    (TANK, 'cov = "2^2"', "cov = -1", r"\[initial\]: cov must be symmetric and positive"),
    (TANK, 'kind = "given"', "", 'Write kind = "given"'),
    (TANK, 'given"\nmean = ["pump", 0]\ncov = "2^2"', 'stationary"', "because K changes with t"),
    (TANK, "sigma = {}", "sigma = 1", r"Write sigma = \{ start = 1 \}"),
    (TANK, "sigma = {}", "sigma = { strat = 1 }", r"unknown.sigma.*Did you mean 'start'"),
    (TANK, "sigma = {}", "sigma = { lower = 1, upper = 1 }", "sigma: lower = 1 is not below"),
    (TANK, "start = 1", "start = -1", r"rate: start = -1 is outside the bounds \[0, inf\]"),
    (TANK, "sigma = {}", "sigma = {}\nt = {}", "'t' cannot name an unknown"),
    (TANK, "sigma = {}", "sigma = {}\npump = {}", "both an input and an unknown"),
    (TANK, "sigma = {}", "sigma = {}\ntheta = {}", "also names an entry of θ"),
    (GAME, '"coupling"', '"coupling * t"', r"\[game\]: C: .*only unknowns"),
    (GAME, '"spread^2"', '"spread * t"', r"\[population\]: error_cov: .*only unknowns"),
    (GAME, '"spread^2"', '["spread", 1]', r"\[population\]: error_cov must be a matrix"),
    (GAME, "step = 0.1", 'step = "sigma"', r"\[schedule\].*not a number"),
    (GAME, "[schedule]", '[inputs]\nu = "linear"\n[schedule]', "a game has none"),
    (GAME, "[schedule]", '[initial]\nkind = "stationary"\n[schedule]', "feedback changes with time"),
]


@pytest.mark.parametrize(("text", "old", "new", "message"), REFUSALS, ids=[case[3][:30] for case in REFUSALS])
def test_refusals_name_the_place_and_the_remedy(text, old, new, message):
    assert old in text
    with pytest.raises(mf.InputError, match=message):
        loaded(text.replace(old, new, 1))


LEAVES = st.sampled_from(
    [0, 1, -1, 1e300, True, "", "t", "rate", "sigma", "1/0", "given", "mode", {}, {"a": 1}]
)


@settings(max_examples=200)
@given(value=st.recursive(LEAVES, lambda inner: st.lists(inner, max_size=2), max_leaves=5), data=st.data())
def test_any_value_gives_a_scenario_or_a_refusal(value, data):
    tables = tomllib.loads(TANK)
    table = tables[data.draw(st.sampled_from(["sde", "inputs", "sensor", "initial", "unknown"]))]
    table[data.draw(st.sampled_from(sorted(table)))] = value
    try:
        scenario = mf.Scenario.from_dict(tables)
    except mf.InputError as error:
        outcome = str(error)
    else:
        outcome = mf.Scenario.from_dict(scenario.to_dict()).to_dict() == scenario.to_dict()
    assert outcome is True or "[" in outcome
