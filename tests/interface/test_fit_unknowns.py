"""``ietdmfc fit`` on scenarios with unknowns."""

import json

import autoregression as ar
import numpy as np
import pandas as pd
import pytest
from command import invoke

import ietdmfc as mf
from ietdmfc.estimation.coefficients import ascent

OU = """format = 1
[sde]
A = "-kappa"
b = "kappa * mu"
D = "sigma"
[unknown]
kappa = { lower = 0, upper = 5 }
mu = {}
sigma = { start = 1, lower = 0 }
"""
TABLE = ar.draw(np.random.default_rng(0), window=60)


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*options, scenario=OU, table=TABLE):
        (tmp_path / "model.toml").write_text(scenario)
        table.to_csv("data.csv", index=False)
        return invoke("fit", "model.toml", "data.csv", *options)

    return run


def test_json_and_files(fit, tmp_path):
    data = fit(
        "--json", "--derive", "half_life=log(2)/kappa", "--out", "all.csv", "--plot", "profiles.png"
    ).json
    (one,), (estimate, llf) = data["fits"], ar.regression(TABLE)
    assert (data["parameters"], data["interval"]) == (["kappa", "mu", "sigma"], "profile")
    assert (one["converged"], one["at_bound"], one["failure"]) == (True, [], None)
    assert one["estimate"] == pytest.approx(estimate, rel=1e-5)
    assert (one["aic"], one["bic"]) == pytest.approx((6 - 2 * llf, 3 * np.log(200) - 2 * llf))
    assert set(one["derived"]) == {"parameters", "estimate", "std_error", "lower", "upper"}
    assert one["derived"]["lower"] == pytest.approx([np.log(2) / one["upper"][0]])
    assert pd.read_csv("all.csv")["parameter"].tolist() == ["kappa", "mu", "sigma", "half_life"]
    assert (tmp_path / "profiles.png").stat().st_size


def test_a_bound_is_named(fit):
    outcome = fit("--json", "--interval", "wald", scenario=OU.replace("upper = 5", "upper = 0.5"))
    (one,) = outcome.json["fits"]
    assert (one["at_bound"], one["estimate"][0], one["std_error"][0], one["upper"][0]) == (
        ["kappa"],
        0.5,
        None,
        0.5,
    )


def test_a_search_that_fails_prints_no_number(fit, monkeypatch):
    monkeypatch.setattr(ascent, "MOST_STEPS", 1)
    data = fit("--json", "--starts", 2, "--derive", "h=1/kappa", "--plot", "none.png").json
    (one,) = data["fits"]
    assert (one["converged"], one["estimate"], one["aic"], one["derived"]["upper"]) == (
        False,
        [None] * 3,
        None,
        [None],
    )
    assert "did not converge" in one["failure"]
    assert "did not converge" in data["warnings"][0]


def test_the_bootstrap_follows_its_seed(fit):
    scenario = 'format = 1\n[sde]\nA = 0\nD = "sigma"\n[unknown]\nsigma = { start = 1, lower = 0 }\n'
    options = ("--json", "--interval", "bootstrap", "--level", 0.5, "--draws", 9, "--seed", 4)
    (one,) = fit(*options, scenario=scenario).json["fits"]
    result = mf.fit_observations(mf.load_scenario("model.toml"), TABLE, check=False)
    ends = [result.conf_int(0.5, interval="bootstrap", draws=9, seed=seed)[0, 0, 1] for seed in (4, 0)]
    assert one["upper"] == pytest.approx([ends[0]], rel=1e-9)
    assert ends[0] != ends[1]


@pytest.mark.slow
def test_the_observer(cases):
    expected = json.loads((cases / "observer.expected.json").read_text())
    files = (cases / "observer.toml", cases / "observer.csv")
    data = invoke("fit", *files, *expected["options"].split(), "--json").json
    assert data["parameters"][:3] == ["mean_error", "initial_mean_field", "coupling"]
    assert data["fits"][0]["std_error"] == pytest.approx(expected["fits"][0]["std_error"], rel=0.02)
    assert (
        "mean_field"
        in invoke("fit", *files, *expected["options"].split(), "--finite", 500, "--json").json["fits"][0]
    )


KNOWN = "format = 1\n[sde]\nA = -1\nK = 1\nD = 1\n"


@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        (OU, "--interval envelope", "no envelope interval"),
        (OU, "--estimate-noise", "write the noise as one of them"),
        (OU, "--derive h=1/kapa", "Did you mean 'kappa'"),
        (OU, "--draws 99", "--interval bootstrap"),
        (OU, "--jobs 0", "jobs must be"),
        (KNOWN, "--interval bootstrap", "[unknown] table"),
        (KNOWN, "--derive h=1/theta", "[unknown] table"),
    ],
    ids=range(7),
)
def test_refusals(fit, scenario, options, message):
    outcome = fit(*options.split(), scenario=scenario)
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err
