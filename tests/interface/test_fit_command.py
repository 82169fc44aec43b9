"""The numbers and the files that ``ietdmfc fit`` gives."""

import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from command import invoke
from numpy.testing import assert_allclose
from scipy.stats import norm, truncnorm

from ietdmfc.scenario.catalogue import EXAMPLES, example_text

# dx = θ dt + 2 dW: the estimate is the slope from end to end, with the standard error 2 / √(time span).
DRIFT = "format = 1\n[sde]\nA = 0\nK = 1\nD = 2\n"
BOX = '[error_set]\nkind = "box"\nlower = -1\nupper = 1\n'
PATH = "t,x\n0,1\n1,2.5\n3,3\n4,7\n"
FIVE = example_text("paper").replace("agents = 100", "agents = 5")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def fit(scenario, data, *options):
    Path("s.toml").write_text(scenario, encoding="utf-8")
    Path("d.csv").write_text(data, encoding="utf-8")
    return invoke("fit", "s.toml", "d.csv", *options)


def simulated(scenario):
    return invoke("simulate", "-", stdin=scenario.encode()).out


def column(result, key):
    return np.array([one[key] for one in result["fits"]], dtype=float)


@pytest.mark.parametrize("case", ["paper", "plane", "tbill"])
def test_reference_cases(cases, case):
    stem = cases / case
    expected = json.loads(stem.with_suffix(".expected.json").read_text())
    found = invoke("fit", f"{stem}.toml", f"{stem}.csv", "--json", *expected.get("options", "").split()).json
    errors = column(expected, "std_error")
    for key in expected["fits"][0].keys() - {"agent"}:
        unit = errors if key in ("estimate", "lower", "upper", "std_error") else 1
        assert_allclose((column(found, key) - column(expected, key)) / unit, 0, atol=1e-6, err_msg=key)
    assert [one["agent"] for one in found["fits"]] == [one.get("agent", "1") for one in expected["fits"]]


def test_a_real_track_fits_with_no_editing(shared):
    track = shared / "outside" / "SnowPetrelExample.csv"
    Path("s.toml").write_text("format = 1\n[sde]\nA = [[0, 0], [0, 0]]\nK = 1\nD = 1\n")
    columns = ["--agent", "BIRDID", "--time", "TIME", "--state", "LON,LAT", "--time-unit", "days"]
    found = invoke("fit", "s.toml", track, *columns, "--estimate-noise", "--json").json
    ends = pd.read_csv(track).iloc[[0, -1]]
    days = pd.to_datetime(ends["TIME"], format="%d/%m/%Y %H:%M:%S").diff().iloc[1].total_seconds() / 86400
    assert_allclose(column(found, "estimate")[0], ends[["LON", "LAT"]].diff().iloc[1] / days, 1e-9)


def test_a_hand_solved_case():
    found = fit(DRIFT, PATH, "--level", "0.8", "--json").json
    (one,) = found["fits"]
    assert (found["parameters"], found["warnings"], one["failure"]) == (["theta"], [], None)
    assert_allclose([one["estimate"], one["std_error"], one["cov"][0]], [[1.5], [1], [1]])
    assert_allclose(one["lower"] + one["upper"], norm.interval(0.8, 1.5))
    steps = np.array([1, 2, 1])
    assert_allclose(one["log_likelihood"], norm.logpdf([1.5, 0.5, 4], 1.5 * steps, 2 * steps**0.5).sum())
    assert "80% Wald confidence intervals" in fit(DRIFT, PATH, "--level", "0.8").out


def test_the_error_set_binds_mle_and_not_wls():
    bound, free, wald = (
        fit(DRIFT + BOX, PATH, "--json", *options).json["fits"][0]
        for options in ([], ["--method", "wls"], ["--interval", "wald"])
    )
    assert (bound["estimate"], bound["upper"], len(bound["active"]), free["active"]) == ([1], [1], 1, [])
    assert_allclose(free["estimate"] + wald["upper"], [1.5, 1 + norm.ppf(0.975)])
    assert bound["active"][0] in fit(DRIFT + BOX, PATH).out


def test_the_posterior_with_a_flat_and_a_gaussian_prior():
    direct = ["--method", "bayes", "--route", "direct", "--json"]
    flat = fit(DRIFT + BOX, PATH, *direct).json
    law = truncnorm(-2.5, -0.5, 1.5)
    found = [column(flat, key).item() for key in ("estimate", "std_error", "lower", "upper")]
    assert_allclose(found, [law.mean(), law.std(), *law.interval(0.95)], 1e-6)
    assert flat["route"] == "direct"
    informed = fit(DRIFT, PATH, *direct, "--prior-mean", "4", "--prior-sd", "0.5").json
    assert_allclose([column(informed, key).item() for key in ("estimate", "std_error")], [3.5, 0.2**0.5])


def test_pymc_reports_its_diagnostics_and_saves_its_draws():
    import xarray as xr

    found = fit(DRIFT + BOX, PATH, "--method", "bayes", "--draws", 600, "--out", "a.nc", "--json").json
    (one,) = found["fits"]
    law = truncnorm(-2.5, -0.5, 1.5)
    assert abs(one["estimate"][0] - law.mean()) < 4 * law.std() / one["ess_bulk"][0] ** 0.5
    assert (found["route"], one["divergences"], one["r_hat"][0] < 1.02) == ("pymc", 0, True)
    with xr.open_dataset("a.nc", group="posterior", engine="h5netcdf") as draws:
        assert draws.sizes["draw"] == 600
        assert_allclose(draws["theta"].mean(), one["estimate"][0])


def test_pooling_agents_with_their_own_times():
    found = fit(DRIFT, "agent,t,x\na,0,0\na,4,6\nb,1,0\nb,2,1\nb,13,2\n", "--method", "pooled", "--json").json
    assert_allclose([column(found, "estimate"), column(found, "std_error")], [[[0.5]], [[0.5]]])


def test_pooling_much_of_a_population_warns():
    found = fit(FIVE, simulated(FIVE), "--method", "pooled", "--json").json
    assert found["parameters"] == ["mean_error", "initial_mean_field"]
    assert "mean_field" not in found["fits"][0]
    assert any("100% of a population" in warning for warning in found["warnings"])


@pytest.mark.parametrize("name", [name for name in EXAMPLES if "[unknown]" not in example_text(name)])
def test_a_fit_recovers_the_truth_that_simulate_tells(name):
    invoke("init", name, "--out", "s.toml")
    truth = invoke("simulate", "s.toml", "--seed", 1, "--out", "d.csv", "--json").json
    found = invoke("fit", "s.toml", "d.csv", "--json").json
    assert [one["agent"] for one in found["fits"]] == [one["agent"] for one in truth["truth"]]
    scores = (column(found, "estimate") - [one["theta"] for one in truth["truth"]]) / column(
        found, "std_error"
    )
    assert np.abs(scores).max() < norm.isf(1e-4 / scores.size)
    assert (found["parameters"], found["warnings"]) == (truth["parameters"], [])


@pytest.mark.parametrize("options", [[], ["--finite", "5"], ["--finite", "5", "--interval", "profile"]])
def test_the_mean_field_is_that_of_the_simulated_population(options):
    data = simulated(FIVE if options else example_text("paper"))
    found = fit(FIVE, data, "--json", *options).json
    assert any("envelope interval is given" in text for text in found["warnings"]) == ("profile" in options)
    actual = pd.read_csv("d.csv").query("t == 2")["x"].mean()
    for field in (one["mean_field"] for one in found["fits"]):
        assert field["t"] == 2
        assert field["lower"] < field["estimate"] < field["upper"]
        assert abs(field["estimate"][0] - actual) < 4.5 * field["std_error"][0] < 0.3


@pytest.mark.parametrize(("horizon", "narrow"), [(2, False), (6, True)])
def test_an_interval_too_narrow_for_the_population_is_warned_of(horizon, narrow):
    scenario = re.sub(r"(?m)^T = \S+", f"T = {horizon}", example_text("paper"))
    data = simulated(scenario)
    limit, finite = (fit(scenario, data, "--json", *options).json for options in ([], ["--finite", 100]))
    stated, exact = (found["fits"][0]["mean_field"]["std_error"][0] for found in (limit, finite))
    assert (stated < 0.9 * exact) == narrow
    assert ["--finite 100" in text for text in limit["warnings"]] == [True] * narrow
    assert finite["warnings"] == []


def test_a_large_finite_population_is_the_limit():
    data = simulated(FIVE)
    limit, large, small = (
        column(fit(FIVE, data, "--json", *options).json, "std_error")
        for options in ([], ["--finite", 10**7], ["--finite", 5])
    )
    assert_allclose(large, limit, 1e-5)
    assert not np.allclose(small, limit, 1e-2)


def test_a_belief_on_the_command_line_stands_for_the_column():
    lines = simulated(FIVE).splitlines()[:102]
    belief = lines[1].split(",")[-1]
    without = "\n".join(line.rsplit(",", 1)[0] for line in lines)
    expected = fit(FIVE, "\n".join(lines), "--json").json
    assert fit(FIVE, without, "--belief", belief, "--json").json == expected
    assert fit(FIVE, "\n".join(lines), "--belief", 0, "--json").json["fits"] != expected["fits"]


def test_a_wrong_model_draws_a_warning():
    outcome = fit(FIVE.replace("D = 0.1", "D = 0.05"), simulated(FIVE), "--json", "--out", "a.md")
    assert outcome.json["checks"]["rejected"]
    assert any("reject the model" in warning for warning in outcome.json["warnings"])
    assert outcome.err.count("reject the model") == Path("a.md").read_text().count("reject the model") == 1


@pytest.mark.parametrize("options", [[], ["--estimate-noise"], ["--method", "bayes", "--route", "direct"]])
def test_an_agent_with_too_little_data_does_not_stop_the_rest(options):
    data = simulated(FIVE)
    alone = fit(FIVE, data, "--json", *options).json["fits"]
    data = data.replace("\n", "\nlate,1.5,3,2\n", 1)
    late, *rest = fit(FIVE, data, "--json", *options).json["fits"]
    assert (late["estimate"], late["mean_field"]["estimate"]) == ([None, None], [None])
    assert "two observations" in late["failure"]
    assert_allclose([one["estimate"] for one in rest], [one["estimate"] for one in alone], 1e-9)
    assert "No estimate for agent late" in fit(FIVE, data, *options).out


def test_what_is_identified_is_reported_and_the_rest_is_null():
    scenario = DRIFT.replace("K = 1", "K = [[1, 1]]")
    (one,) = fit(scenario, PATH, "--json").json["fits"]
    assert one["estimate"] == one["lower"] == [None, None]
    assert_allclose(one["estimable"]["estimate"], [1.5])
    assert one["estimable"]["parameters"][0] in fit(scenario, PATH).out


def test_a_terminal_summarises_many_agents_and_a_file_has_all():
    shown = fit(FIVE, simulated(example_text("paper")), "--out", "a.csv").out
    assert len(shown.splitlines()) < 35
    assert "The estimates of 100 agents" in shown
    assert "--out FILE.csv" in shown
    assert len(pd.read_csv("a.csv")) == 200


def test_every_form_of_output():
    expected = fit(DRIFT, PATH, "--json").json
    for suffix in (".md", ".tex", ".html", ".txt", ".csv", ".json"):
        assert fit(DRIFT, PATH, "--out", f"new/a{suffix}").code == 0
        upper = "3.45996" if suffix in (".csv", ".json") else "3.5]"
        assert upper in Path(f"new/a{suffix}").read_text(encoding="utf-8")
    assert json.loads(Path("new/a.json").read_text())["fits"] == expected["fits"]
    assert fit(DRIFT, PATH, "--plot", "a.png", "--json").json["files"] == ["a.png"]
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_users_text_stays_text():
    name = "=<b>$_{\x1b[2J[red]"
    data = f"agent,t,x\n{name},0,0\n{name},1,1\n"
    assert fit(DRIFT, data, "--json", "--out", "a.csv", "--plot", "a.svg").json["fits"][0]["agent"] == name
    shown = fit(DRIFT, data, "--out", "a.html").out
    assert r"=<b>$_{\x1b[2J[red]" in shown
    assert "<b>" not in Path("a.html").read_text()
    assert "\n'=<b>" in Path("a.csv").read_text()


def test_neither_inputs_nor_results_are_replaced():
    fit(DRIFT, PATH)
    os.link("d.csv", "link.csv")
    for name in ("d.csv", "./d.csv", "link.csv", "s.toml"):
        outcome = fit(DRIFT, PATH, "--out", name, "--force")
        assert (outcome.code, "is an input" in outcome.err, Path("d.csv").read_text()) == (2, True, PATH)
    assert invoke("simulate", "s.toml", "--out", "s.toml", "--force").code == 2
    Path("a.csv").write_text("mine")
    assert fit(DRIFT, PATH, "--out", "a.csv", "--plot", "a.png").code == 2
    assert (Path("a.csv").read_text(), Path("a.png").exists()) == ("mine", False)
    assert fit(DRIFT, PATH, "--out", "a.csv", "--force").code == 0


GAME = "agent,t,x,belief\na,0,0,1\na,1,1,1\na,2,2,1\n"
REFUSALS = [
    (FIVE, GAME + "a,1,5,1\n", "", "d.csv, line 5, column 'x': '5' is a second state"),
    (FIVE, GAME + "a,2.5,5,1\n", "", "d.csv, line 5, column 't': '2.5' is t = 2.5, outside"),
    (FIVE, GAME + "a,1.5,high,1\n", "", "d.csv, line 5, column 'x': 'high' is not a finite number"),
    (FIVE, GAME + "a,1.5,inf,1\n", "", "d.csv, line 5, column 'x': 'inf' is not a finite number"),
    (FIVE, GAME + "a,1.5,5,2\n", "", "d.csv, line 5, column 'belief': '2' changes the belief"),
    (FIVE, GAME + "b,1.5,5,\n", "", "leaves agent 'b' with no belief"),
    (FIVE, "t,x\n0,0\n1,1\n", "", "d.csv has no column 'belief'"),
    (FIVE, "", "", "d.csv is empty"),
    (FIVE, "t,x\n", "", "d.csv has no rows"),
    (FIVE, "t,x1,x2\n0,0,0\n", "", "d.csv: the state needs 1 column"),
    (FIVE.replace("\nR = 1", "\nR = -1"), GAME, "", "s.toml, [game]: R must be positive definite"),
    (FIVE.replace("D = 0.1", "D = 0"), GAME, "", "singular"),
    (FIVE.replace("[0.1, 1.0]", "[0.11]"), GAME, "", "s.toml, [schedule]: modify_at holds 0.11"),
    (FIVE.replace("Gamma =", "Gama ="), GAME, "", "Did you mean 'Gamma'?"),
    (FIVE.replace("C = -1\nF = 0.5", ""), GAME, "", "C = F = 0"),
    (FIVE, GAME, "--belief 1,5", "--belief must be one number or a list of 1"),
    (FIVE, GAME, "--belief nan", "'nan' is not a number"),
    (FIVE, GAME, "--belief 1 --belief-columns x", "Keep one"),
    (FIVE, GAME + "b,0,0,1\nb,1,1,1\n", "--method pooled --finite 1", "cannot be among 1"),
    (DRIFT, "t,x\n0,1\n", "", "at least two observations"),
    (DRIFT, "t,x\n01/02/2024,1\n02/02/2024,2\n", "", "--time-unit"),
    (DRIFT, "t,x\n01/02/2024,1\n02/02/2024,2\n", "--time-unit days", "--day-first or --month-first"),
    (DRIFT, PATH, "--belief 1", "--belief needs a [game]"),
    (DRIFT, PATH, "--finite 5", "--finite needs a [game]"),
    (DRIFT, PATH, "--level 95", "give 0.95"),
    (DRIFT, PATH, "--method bays", "Did you mean 'bayes'?"),
    (DRIFT, PATH, "--interval walt", "Did you mean 'wald'?"),
    (DRIFT, PATH, "--state y", "has no column 'y' (--state)"),
    (DRIFT, PATH, "--prior-sd 1", "--prior-sd belongs to --method bayes"),
    (DRIFT, PATH, "--method bayes --prior-mean 1", "needs --prior-sd"),
    (DRIFT, PATH, "--method bayes --prior-sd -1", "above zero"),
    (DRIFT, PATH, "--method bayes --interval wald", "Leave out --interval"),
    (DRIFT, PATH, "--out a.nc", "Add --method bayes"),
    (DRIFT, PATH, "--out a.xlsx", ".csv, .md"),
    (DRIFT, PATH, "--plot a.gif", ".png, .pdf"),
]


@pytest.mark.parametrize(("scenario", "data", "options", "message"), REFUSALS, ids=[r[3] for r in REFUSALS])
def test_refusals(scenario, data, options, message):
    outcome = fit(scenario, data, "--json", *options.split())
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err
    assert sorted(os.listdir()) == ["d.csv", "s.toml"]
