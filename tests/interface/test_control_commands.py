"""The commands run, plan and study control."""

from unittest.mock import patch

import numpy as np
import pytest
from command import invoke

import ietdmfc as mf
from ietdmfc.scenario.catalogue import example_text


@pytest.fixture
def scenario(tmp_path):
    def write(*changes):
        text = example_text("paper")
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "game.toml").write_text(text, encoding="utf-8")
        return tmp_path / "game.toml"

    return write


def test_run_prints_what_the_library_gives(scenario):
    path = scenario()
    found = invoke("run", path, "--estimator", "carry", "--replications", 20, "--seed", 3, "--json").json
    run = mf.run(mf.load_scenario(path), estimator="carry", replications=20, seed=3)
    assert [row["t"] for row in found["modifications"]] == [0.1, 1.0]
    assert [row["state_rmse"] for row in found["modifications"]] == list(run.modifications.frame.state_rmse)
    assert (found["regret"], found["regret_mcse"], found["cost"]) == (run.regret, run.regret_mcse, run.cost)
    assert sum(row["regret"] for row in found["segments"]) == pytest.approx(run.regret)
    assert found["forecast"] == {"regret": run.forecast.regret, "exact": True, "agrees": True}
    for key, wanted in (("t", run.times), ("actual", run.mean_field), ("equilibrium", run.equilibrium)):
        np.testing.assert_array_equal(found["mean_field"][key], wanted)
    assert found["warnings"] == []


def test_run_follows_a_plan_and_checks_its_forecast(scenario):
    path = scenario()
    plan = invoke("plan", path, "--modifications", 2, "--estimator", "carry", "--json").json
    run = invoke("run", path, "--plan", 2, "--estimator", "carry", "--replications", 20, "--json").json
    assert [row["t"] for row in run["modifications"]] == plan["modify_at"]
    assert run["forecast"]["regret"] == plan["regret"] < 0.8 * invoke("plan", path, "--json").json["regret"]
    assert run["forecast"]["agrees"]


def test_run_says_when_the_error_set_spoils_the_forecast(scenario):
    path = scenario(("lower = -50", "lower = -5"), ("upper = 50", "upper = 5"))
    outcome = invoke("run", path, "--replications", 30)
    assert "differs from the forecast" in outcome.out
    assert "error set may bind" in outcome.out
    assert "agrees with the forecast" in invoke("run", path, "--replications", 30, "--estimator", "wls").out


def test_one_replication_has_no_monte_carlo_error(scenario):
    found = invoke("run", scenario(), "--modify-at", "none", "--replications", 1, "--json").json
    assert (found["modifications"], found["regret_mcse"], found["forecast"]["agrees"]) == ([], None, None)


def test_plan_prints_the_forecast_for_the_limit(scenario):
    out = invoke("plan", scenario(), "--limit").out
    assert all(text in out for text in ("infinitely many", "1.389", "24.94", "Without modification: 34.97"))


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ([("D = 0.1\n", "D = 1\n")], "worse than never modifying"),
        ([("C = -1", "C = 0"), ("F = 0.5", "F = 0")], "do not identify the mean field"),
    ],
)
def test_warnings_reach_the_terminal_and_the_json(scenario, changes, warning):
    outcome = invoke("run", scenario(*changes), "--replications", 2, "--json")
    assert warning in outcome.err
    assert warning in outcome.json["warnings"][0]


def test_a_gate_and_a_stored_calibration(scenario, tmp_path):
    path = scenario(("agents = 100", "agents = 2"), ("step = 0.02", "step = 0.05"))
    with patch.object(mf.Study, "figures", dict):
        study = mf.coverage_study(mf.load_scenario(path), replications=5, levels=[0.95], agents=[2])
        study.save(tmp_path / "coverage")
    plain, calibrated, gated = (
        invoke("run", path, *options, "--json").json["modifications"]
        for options in ([], ["--calibration", tmp_path / "coverage"], ["--gate", 0.5])
    )
    # The study's factors lead to the exact intervals by another road, and are not counted on top of them.
    assert [row["coverage"] for row in calibrated] == [row["coverage"] for row in plain]
    other = invoke("run", path, "--calibration", tmp_path / "coverage", "--modify-at", 0.5)
    assert "no factor for the segment" in other.err
    assert gated[0]["t"] > gated[0]["scheduled"] == 0.1


def test_a_plot_is_not_replaced_unasked(scenario, tmp_path):
    command = ("run", scenario(), "--complete-information", "--replications", 1, "--plot", tmp_path / "a.png")
    (tmp_path / "a.png").write_text("mine")
    assert invoke(*command).code == 2
    assert (tmp_path / "a.png").read_text() == "mine"
    assert invoke(*command, "--force").code == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_study_control_writes_its_report(scenario, tmp_path):
    path, out = scenario(("step = 0.02", "step = 0.05"), ("T = 2 ", "T = 1.2 ")), tmp_path / "study"
    found = invoke("study", "control", path, "--out", out, "--replications", 2, "--json").json
    study = mf.load_study(out)
    assert [row["regret"] for row in found["summary"]] == list(study.summary().frame.regret)
    assert found["rates"] == study.results["rates"]
    assert (out / "summary.csv").read_text().startswith("strategy,modify_at,regret,mcse,forecast")
    assert (out / "report.html").read_text(encoding="utf-8").count("data:image/png") == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("run", "--estimator", "cary"), "Did you mean 'carry'"),
        (("run", "--modify-at", "soon"), "--modify-at takes times"),
        (("run", "--modify-at", "0.03"), "not on the grid"),
        (("run", "--modify-at", "1", "--plan", 2), "Give one"),
        (("run", "--replications", 0), "replications"),
        (("run", "--gate", 0), "above zero"),
        (("run", "--calibration", "no such folder"), "no such folder"),
        (("run", "--plot", "paths.gif"), "suffix"),
        (("plan", "--modifications", 100), "Ask for fewer"),
        (("plan", "--modifications", 60), "no room"),
    ],
)
def test_bad_input_exits_2_with_its_cause(scenario, arguments, message):
    outcome = invoke(arguments[0], scenario(), *arguments[1:], "--json")
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err
