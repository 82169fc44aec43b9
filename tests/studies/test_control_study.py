"""The control study: its numbers, its findings, and that neither depends on how it was run."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from closed_loop import paper
from verdicts import ranked, row_of

import ietdmfc as mf
from ietdmfc.studies.control.findings import rates
from ietdmfc.studies.control.strategies import ControlTrial

SCENARIO = paper(20, T=1, step=0.05, modify_at=(0.15, 0.5), error_set=mf.Box(-200, 200))
SMALL = {"replications": 60, "noise": [], "agents": [5]}


@pytest.fixture(scope="module")
def study():
    return mf.control_study(SCENARIO, replications=150, noise=[8], agents=[5, 80])


def same(first, second):
    tables = [{name: table.to_csv() for name, table in one.tables.items()} for one in (first, second)]
    return tables[0] == tables[1] and first.data["curves"].equals(second.data["curves"])


def test_each_regret_stands_beside_the_forecast_that_users_get(study):
    rows = study.summary().frame.set_index("strategy")
    names = ["complete information", "no modification", "paper", "Bayesian", "carried", "planned"]
    assert list(rows.index) == names
    plan = mf.plan(SCENARIO, 2, estimator="carry")
    forecasts = [
        mf.run(SCENARIO, complete_information=True, replications=1).forecast,
        mf.forecast(SCENARIO, modify_at=[]),
        *(mf.forecast(SCENARIO, estimator=name) for name in ("mle", "bayes", "carry")),
        plan,
    ]
    assert list(rows.forecast) == pytest.approx([one.regret for one in forecasts])
    assert tuple(map(float, rows.modify_at["planned"].split())) == plan.modify_at
    every = study.tables["regret"].frame
    assert set(zip(every.noise, every.agents, strict=True)) == {(1, 5), (1, 20), (1, 80), (8, 20)}
    assert (np.abs(every.regret - every.forecast) < 4 * every.mcse).all()
    assert list(every.theory[every.exact]) == ["agrees"] * 16


def test_errors_agree_with_their_forecasts(study):
    rows, curves = study.tables["errors"].frame, study.data["curves"]
    assert len(rows) == 4 * 4 * 2
    assert (np.abs(rows.state_rmse - rows.state_forecast) < 4 * rows.state_mcse).all()
    assert (np.abs(rows.mean_error - rows.mean_forecast) < 4 * rows.mean_mcse).all()
    assert (np.abs(curves.rmse - curves.forecast) <= 4 * curves.mcse + 1e-12).all()


def test_common_random_numbers_make_differences_far_more_precise_than_regrets(study):
    rows = study.summary().frame.set_index("strategy")
    assert rows.difference_mcse["carried"] < rows.mcse["carried"] / 10
    assert list(rows.difference) == pytest.approx(list(rows.regret - rows.regret["paper"]), abs=1e-9)
    assert (np.abs(rows.difference - rows.difference_forecast) <= 4 * rows.difference_mcse + 1e-6).all()
    assert list(rows.verdict[["no modification", "Bayesian", "planned"]]) == [
        "worse",
        "no difference",
        "better",
    ]
    assert row_of(study, "planned").regret_ratio == pytest.approx(
        rows.regret["planned"] / rows.regret["paper"]
    )
    assert list(ranked(study))[:2] == ["complete information", "planned"]
    assert "worse than never modifying at D × 8 with 20 agents." in study.finding


def test_the_mcse_of_a_percentage_is_that_of_the_jackknife(monkeypatch):
    blocks, simulate = [], ControlTrial.__call__
    monkeypatch.setattr(
        ControlTrial, "__call__", lambda *given: blocks.append(simulate(*given)) or blocks[-1]
    )
    found = mf.control_study(SCENARIO, replications=200, noise=[], agents=[])
    regrets = np.concatenate([block["regret"] for block in blocks])
    others = pd.DataFrame(regrets.sum(axis=0) - regrets, columns=found.summary().frame.strategy)
    jackknife = (100 * others.planned / others.paper).std(ddof=0) * (len(regrets) - 1) ** 0.5
    assert 100 * row_of(found, "planned").regret_ratio_mcse == pytest.approx(jackknife, rel=0.02)


def test_the_mean_error_falls_as_the_root_of_the_population(study):
    for row in study.results["rates"]:
        assert abs(row["rate"] + 0.5) < row["upper"] - row["lower"] < 0.15
        assert row["forecast"] == pytest.approx(-0.5, abs=1e-6)


def test_an_error_set_that_leaves_the_truth_out_stops_the_averaging():
    biased = mf.control_study(replace(SCENARIO, error_set=mf.Box(-6, 6)), **SMALL)
    rates = biased.tables["rates"].frame.set_index("strategy")
    assert rates.lower["paper"] > -0.4 > rates.lower["carried"]
    assert rates.verdict["paper"] == "excludes −1/2"
    assert set(biased.tables["regret"].frame.query("theory != 'agrees'").strategy) == {"paper", "Bayesian"}
    assert "DISAGREE" not in biased.finding


def test_the_verdict_on_a_rate_agrees_with_the_interval_beside_it():
    # Its interval for the rate, −0.45 to −0.14, has −1/2 within two half-widths and yet outside.
    errors = pd.DataFrame({"agents": [4, 30], "mean_error": [1.0, 0.555], "mean_mcse": [0.11, 0.065]})
    errors = errors.assign(noise=1, modification=1, strategy="paper", mean_forecast=errors.agents**-0.5)
    row = rates(errors, 30).iloc[0]
    assert (row.lower, row.upper) == pytest.approx((-0.45, -0.14), abs=0.01)
    assert row.verdict == "excludes −1/2"
    assert rates(errors.assign(mean_mcse=2 * errors.mean_mcse), 30).verdict[0] == "includes −1/2"


def test_a_choice_of_strategies_and_of_the_size_changes_no_regret(study):
    some = mf.control_study(SCENARIO, replications=150, finite=5, strategies=["carried"], noise=[], agents=[])
    whole = study.tables["regret"].frame.query("agents == 5 and strategy in ('paper', 'carried')")
    assert list(some.summary().frame.regret) == pytest.approx(list(whole.regret))
    assert same(some, some.rerun())


def test_a_few_replications_give_no_verdict_on_a_rate():
    study = mf.control_study(paper(1, T=1, step=0.25, modify_at=[0.5]), replications=3, noise=[], agents=[4])
    assert {row["verdict"] for row in study.results["rates"]} == {"untested"}
    assert "−1/2" not in study.finding


@pytest.mark.slow
def test_a_forecast_that_the_error_set_makes_wrong_is_not_drawn(reports):
    twelve = mf.load_scenario(reports / "twelve.toml")
    study = mf.control_study(twelve, replications=30, strategies=["carried"], noise=[], agents=[])
    regrets, differences = (
        next(line for line in ax.lines if line.get_label() == "forecast").get_xdata()
        for ax in study.figures()["comparison"].figure.axes
    )
    assert np.isnan(regrets).tolist() == [True, False]
    assert np.isnan(differences).all()


def test_workers_and_an_interruption_change_no_number(tmp_path, monkeypatch):
    alone = mf.control_study(SCENARIO, **SMALL)
    assert same(alone, mf.control_study(SCENARIO, jobs=2, **SMALL))
    assert not same(alone, mf.control_study(SCENARIO, seed=1, **SMALL))
    calls, simulate = [], ControlTrial.__call__

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return simulate(*arguments)

    monkeypatch.setattr(ControlTrial, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        mf.control_study(SCENARIO, checkpoint=tmp_path, **SMALL)
    assert same(alone, mf.control_study(SCENARIO, checkpoint=tmp_path, **SMALL))
    assert len(calls) == 5
    assert same(alone, alone.rerun())


def test_a_scenario_with_no_times_and_no_error_set_gets_planned_times_and_no_bayesian():
    scenario = paper(5, T=1, step=0.05, modify_at=())
    study = mf.control_study(scenario, **SMALL)
    rows = study.summary().frame.set_index("strategy")
    assert "Bayesian" not in rows.index
    assert tuple(map(float, rows.modify_at["paper"].split())) == mf.plan(scenario, 2).modify_at
    assert "the scenario names none" in study.method
    assert list(study.figures()) == ["comparison", "conditions", "errors"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"C": 0, "F": 0}, "No agent's path identifies the mean field"),
        ({"Q": 0, "Q_I": 0, "Q_bar": 0, "Q_I_bar": 0}, "every strategy has a regret of zero"),
    ],
)
def test_a_game_with_nothing_to_gain_is_said_to_be_one(changes, words):
    study = mf.control_study(paper(10, step=0.2, modify_at=[1], **changes), **SMALL)
    assert words in study.finding
    assert set(study.summary().frame.verdict[1:]) == {"no difference", ""}
    assert "conditions" in study.figures()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenario": mf.example("ou")}, "game"),
        ({"scenario": None}, "needs a Scenario"),
        ({"strategies": ["caried"]}, "Did you mean 'carried'"),
        ({"noise": [0]}, "above zero"),
        ({"agents": [2.5]}, "whole number"),
        ({"replications": 1}, "at least 2"),
        ({"seed": -1}, "seed"),
    ],
)
def test_a_bad_study_is_refused(options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.control_study(**{"scenario": SCENARIO} | options)
