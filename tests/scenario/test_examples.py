"""The examples with unknown coefficients, run by the commands in their own comments."""

import re

import numpy as np
import pandas as pd
import pytest
from command import invoke

import ietdmfc as mf
from ietdmfc.scenario.catalogue import example_text


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fitted(name):
    first, second = (
        line.split() for line in re.findall(r"^# +ietdmfc (.*)", example_text(name), re.MULTILINE)
    )
    assert invoke(*first).code == 0
    found = invoke(*second, "--interval", "wald", "--json").json
    assert (found["warnings"], found["fits"][0]["converged"]) == ([], True)
    return found["fits"][0]


def test_the_nile_gives_the_figures_of_durbin_and_koopman():
    found = fitted("nile")
    np.testing.assert_allclose(found["estimate"], [1469.1, 15099], rtol=1e-3)
    assert found["log_likelihood"] == pytest.approx(-632.5456, abs=1e-4)


@pytest.mark.parametrize(("name", "theta"), [("house", []), ("observer", [10, 1])])
def test_simulated_examples_recover_their_truth(name, theta):
    found = fitted(name)
    truth = theta + [one.truth for one in mf.example(name).unknown.values()]
    assert np.abs(np.subtract(found["estimate"], truth) / found["std_error"]).max() < 3.5
    assert (np.divide(found["std_error"], np.abs(truth)) < 0.25).all()


def test_init_writes_the_data_of_any_example_and_loses_no_file(tmp_path):
    outcome = invoke("init", "ou", "--data", "a.csv", "--seed", 2)
    assert (outcome.out, outcome.err) == (example_text("ou"), "Wrote a.csv.\n")
    np.testing.assert_allclose(pd.read_csv("a.csv"), mf.simulate(mf.example("ou"), seed=2), rtol=1e-12)
    for options in (["--data", "a.csv"], ["--data", "b.xlsx"]):
        assert invoke("init", "ou", "--out", "a.toml", *options).code == 2
    assert invoke("init", "ou", "--out", "b.csv", "--data", "./b.csv").code == 2
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]
