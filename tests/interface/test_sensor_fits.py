"""Tables fitted behind a sensor, with inputs and with no beliefs, against reference values."""

import json
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ietdmfc as mf

pytestmark = pytest.mark.filterwarnings("ignore::ietdmfc.base.exceptions.DataWarning")


def expected(cases, name):
    return json.loads((cases / f"{name}.expected.json").read_text())["fits"]


def test_a_game_behind_a_sensor(cases):
    found = mf.fit_observations(mf.load_scenario(cases / "sensor.toml"), cases / "sensor.csv")
    for k, wanted in enumerate(expected(cases, "sensor")):
        assert (np.abs(found.params[k] - wanted["estimate"]) < 1e-6 * found.bse[k]).all()
        assert_allclose(found.bse[k], wanted["std_error"], rtol=1e-6)
        assert found.llf[k] == pytest.approx(wanted["log_likelihood"], abs=1e-6)


@pytest.fixture(scope="module")
def house(cases):
    scenario = mf.load_scenario(cases / "house.toml").at(expected(cases, "house")[0]["estimate"])
    return scenario, pd.read_csv(cases / "house.csv")


def test_a_house_with_inputs_at_the_reference_estimate(cases, house):
    found = mf.fit_observations(*house, method="pooled")
    assert found.llf == pytest.approx(expected(cases, "house")[0]["log_likelihood"], abs=1e-6)


def test_an_observer_at_the_reference_estimate(cases):
    wanted = expected(cases, "observer")[0]
    scenario = mf.load_scenario(cases / "observer.toml").at(wanted["estimate"][2:])
    found = mf.fit_observations(scenario, cases / "observer.csv", method="pooled", belief="unknown")
    assert found.parameters == ("mean_error", "initial_mean_field")
    assert_allclose(found.params, wanted["estimate"][:2], rtol=1e-5)
    assert found.llf == pytest.approx(wanted["log_likelihood"], abs=1e-6)
    with pytest.raises(mf.InputError, match="--method pooled"):
        mf.fit_observations(scenario, cases / "observer.csv", belief="unknown")


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("nile", {"time": "year", "state": "flow"}),
        ("furseal", {"time": "Time", "state": "x,y"}),
        ("blackmore", {"agent": "subject", "time": "age", "state": "log_exercise"}),
        ("anomauth", {"agent": "id", "time": "time", "state": "anomia,auth"}),
    ],
)
def test_public_data_at_the_reference_estimate(shared, name, columns):
    wanted = json.loads((shared / f"outside/{name}.published.json").read_text())["ours"]
    scenario = mf.load_scenario(shared / f"outside/{name}.toml").at(wanted["estimate"])
    found = mf.fit_observations(
        scenario, shared / f"outside/{name}.csv", method="pooled", check=False, **columns
    )
    assert found.llf == pytest.approx(wanted["log_likelihood"], abs=1e-4)


def test_states_between_rows_follow_the_inputs_and_stop_with_them(house):
    scenario, table = house
    table = table.head(30)
    before, after = table.iloc[10], table.iloc[11]
    middle = (before + after) / 2
    middle["x"], middle["heater"] = np.nan, before["heater"]
    fuller = pd.concat([table, middle.to_frame().T])
    found, wanted = (mf.fit_observations(scenario, rows).states([middle["t"]]) for rows in (table, fuller))
    assert_allclose(found.paths["1"].values, wanted.paths["1"].values, rtol=1e-9)
    with pytest.raises(mf.InputError, match="Add rows that give the inputs"):
        mf.fit_observations(scenario, table).states([99])


def test_more_times_keep_the_inputs_of_rows_that_share_a_time():
    sde = mf.LinearSDE(A=0, b="v", D=1)
    scenario = mf.Scenario(sde, sensor=mf.Sensor(offset="v", noise=1), inputs={"v": "linear"})
    model = scenario.transitions([0, 1, 1, 2], inputs={"v": [0, 2, 10, 20]})
    finer = model.at_times(np.array([0, 0.5, 1, 1, 1.5, 2]))
    assert finer.readout.offset.ravel().tolist() == [0, 1, 2, 10, 15, 20]


def test_agents_with_the_same_times_and_other_inputs_have_other_laws():
    scenario = mf.Scenario(mf.LinearSDE(A=0, K="1 + (kind == 'fast')", D=1), inputs={"kind": "constant"})
    kinds = np.repeat(["slow", "fast", "slow"], 2)
    table = pd.DataFrame({"agent": np.repeat([1, 2, 3], 2), "t": [0, 1] * 3, "x": [0, 6] * 3, "kind": kinds})
    assert_allclose(mf.fit_observations(scenario, table).params.ravel(), [6, 3, 6])
    with pytest.warns(mf.DataWarning, match="'fast', which no row holds.*'Fast'"):
        mf.fit_observations(scenario, table.replace("fast", "Fast"))
    with pytest.raises(mf.InputError, match=r"text_inputs=\['kind'\]"):
        mf.fit_observations(scenario, mf.read_observations(table))


@pytest.mark.parametrize("sensor", [None, mf.Sensor(noise=0.001)])
@pytest.mark.parametrize(
    ("agents", "finite", "warns"), [(3, None, True), (3, 3, False), (10**6, None, False)]
)
def test_python_warns_of_a_population_too_small_for_the_limit(sensor, agents, finite, warns):
    few = replace(mf.example("paper"), population=mf.Population(agents=1, error_mean=10), sensor=sensor)
    scenario = replace(few, population=mf.Population(agents=agents))
    with warnings.catch_warnings(record=True, action="always") as caught:
        mf.fit_observations(scenario, mf.simulate(few, seed=0), finite=finite, check=False)
    assert any("too narrow" in str(one.message) for one in caught) == warns


def test_complete_noiseless_fits_never_import_numba():
    script = """
import sys
import pandas as pd
import ietdmfc as mf
game = mf.example("paper")
mf.fit_observations(game, mf.simulate(game, seed=0))
sde = mf.LinearSDE(A="-1 - u", K="v", D=1)
driven = mf.Scenario(sde, sensor=mf.Sensor(noise=0), inputs={"u": "constant", "v": "linear"})
mf.fit_observations(driven, pd.DataFrame({"t": [0, 1, 2], "x": [0, 1, 1], "u": [0, 1, 0], "v": [1, 2, 3]}))
sys.exit("numba" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def log_likelihood_at(fit, theta):
    gap = theta - fit.params
    return fit.llf - gap @ np.linalg.solve(fit.cov_params(), gap) / 2


@pytest.mark.filterwarnings("ignore::ietdmfc.IetdmfcWarning")
@pytest.mark.parametrize(("finite", "hold"), [(None, False), (3, False), (3, True)])
def test_an_observers_likelihood_is_the_average_over_beliefs(finite, hold):
    spread, theta = 0.05, np.array([10.2, 0.1])
    scenario = replace(
        mf.example("paper"),
        population=mf.Population(agents=3, error_mean=10, error_cov=spread),
        schedule=mf.Schedule(0.25, hold=hold),
        sensor=mf.Sensor(noise=0.03),
    )
    table = mf.simulate(scenario, seed=0).query("agent < 3")
    options = {"method": "pooled", "finite": finite, "check": False}

    def known(deviations):
        return log_likelihood_at(
            mf.fit_observations(scenario, table, belief=theta.sum() + deviations[:, None], **options), theta
        )

    # The log-likelihood is quadratic in the two beliefs, so differences give its Gaussian integral exactly.
    units = np.eye(2)
    centre, up, down = (
        known(np.zeros(2)),
        *(np.array([known(sign * unit) for unit in units]) for sign in (1, -1)),
    )
    mixed = up.sum() - centre - known(np.ones(2))
    slope, curvature = (up - down) / 2, np.diag(2 * centre - up - down) + mixed * (1 - units)
    cov = spread * (units - (1 / finite if finite else 0))
    wanted = centre + slope @ np.linalg.solve(curvature + np.linalg.inv(cov), slope) / 2
    wanted -= np.linalg.slogdet(units + cov @ curvature)[1] / 2
    found = mf.fit_observations(scenario, table, belief="unknown", **options)
    assert log_likelihood_at(found, theta) == pytest.approx(wanted, abs=1e-5)
