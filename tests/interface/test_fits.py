from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ietdmfc.base.exceptions import InputError
from ietdmfc.dynamics.game.population import Population
from ietdmfc.estimation.fitting import fit
from ietdmfc.fits import fit_observations
from ietdmfc.readers.observations import read_observations
from ietdmfc.scenario.scenario import Scenario, example
from ietdmfc.simulations import simulate

pytestmark = pytest.mark.filterwarnings("ignore::ietdmfc.base.exceptions.DataWarning", "ignore:.*too narrow")


@pytest.fixture(scope="module")
def paper():
    scenario = replace(example("paper"), population=Population(agents=4, error_mean=10, error_cov=2))
    return scenario, simulate(scenario, seed=0)


@pytest.mark.parametrize("finite", [None, 4])
def test_agents_that_start_stop_and_skip_are_fitted_as_if_alone(paper, finite):
    scenario, frame = paper
    early = frame["agent"].isin([1, 4]) & (frame["t"] <= 1.5)
    frame = frame[
        early | ((frame["agent"] == 2) & (frame["t"] >= 0.5)) | (frame.index % 3 == 0) & (frame["agent"] == 3)
    ]
    found = fit_observations(scenario, frame, finite=finite)
    assert [len(positions) for positions, _ in found.sample.groups] == [2, 1, 1]
    for k, (_, rows) in enumerate(frame.groupby("agent")):
        model = scenario.transitions(rows["t"], finite)
        alone = fit(model, rows["x"], belief=rows["belief"].iloc[0], error_set=scenario.error_set)
        assert_allclose([found.params[k], found.bse[k]], [alone.params, alone.bse], 1e-7)


def test_a_blank_first_row_fixes_the_time_of_the_belief(paper):
    scenario, frame = paper
    frame = frame[frame["agent"] == 1].copy()
    whole, dropped = (fit_observations(scenario, rows, check=False) for rows in (frame, frame.iloc[5:]))
    frame.loc[:4, "x"] = np.nan
    blank = fit_observations(scenario, frame)
    assert (np.abs(blank.params - whole.params) < 4 * np.sqrt(blank.bse**2 - whole.bse**2)).all()
    assert not np.allclose(blank.params, dropped.params, 1e-2)
    assert blank.nobs == dropped.nobs == 95


def test_a_missing_coordinate_is_integrated_out():
    scenario = Scenario.from_dict({"format": 1, "sde": {"A": 0, "K": 1, "D": [[1, 0], [0, 1]]}})
    frame = pd.DataFrame({"t": [0, 1, 2, 4], "x1": [0, None, 5, 8], "x2": [0, 3, 1, None]})
    found = fit_observations(scenario, frame)
    assert_allclose([found.params[0], found.bse[0] ** 2], [[2, 0.5], [1 / 4, 1 / 2]])


@given(state=st.integers(-6, 6), time=st.integers(-6, 6))
def test_a_change_of_units_changes_nothing(paper, state, time):
    scenario, frame = paper
    metre, second, data = 10.0**state, 10.0**time, scenario.to_dict()
    powers = {
        "A": (0, -1),
        "C": (0, -1),
        "B": (1, -1),
        "F": (1, -1),
        "D": (1, -0.5),
        "T": (0, 1),
        "R": (0, -1),
    }
    powers |= {"Q": (-2, -1), "Q_I": (-2, -1), "Q_bar": (-2, 0), "Q_I_bar": (-2, 0)}
    for key, (length, duration) in (powers | dict.fromkeys(["s", "eta", "s_bar", "eta_bar"], (1, 0))).items():
        data["game"][key] = np.multiply(data["game"][key], metre**length * second**duration)
    box = {"kind": "box", "lower": -50 * metre, "upper": 50 * metre}
    scaled = Scenario.from_dict({"format": 1, "game": data["game"], "error_set": box})
    found = fit_observations(scaled, frame * [1, second, metre, metre])
    expected = fit_observations(scenario, frame)
    assert_allclose(found.conf_int() / metre, expected.conf_int(), 1e-7)
    assert_allclose(found.mean_field().params / metre, expected.mean_field().params, 1e-7)


def test_a_misspelt_reading_option_is_named_before_the_table_is_read():
    with pytest.raises(InputError, match=r"no option 'timeunit'\. Did you mean 'time_unit'"):
        fit_observations(example("ou"), pd.DataFrame({"t": ["2024-01-01"], "x": [0]}), timeunit="days")


def test_refusals(paper):
    scenario, frame = paper
    for arguments, options, message in [
        ((scenario.model, frame), {}, r"Scenario\(model\)"),
        ((example("singular"), read_observations(frame)), {}, "1 state column.*the model has 2"),
        ((scenario, read_observations(frame.assign(t=2 * frame["t"]))), {}, "outside the game's horizon"),
        ((example("ou"), frame), {"belief": 1}, "an SDE has none"),
        ((example("ou"), frame.iloc[1:]), {"finite": 3}, r"needs a \[game\]"),
    ]:
        with pytest.raises(InputError, match=message):
            fit_observations(*arguments, **options)
