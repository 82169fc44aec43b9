"""The comparison of estimators."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from spoilt import Spoilt
from verdicts import ranked, row_of

import ietdmfc as mf

FREE = replace(mf.example("ou"), error_set=None, schedule=mf.Schedule(0.5))


@pytest.fixture(scope="module")
def study():
    return mf.compare_study(mf.example("paper"), replications=1500)


def test_every_simulated_figure_is_near_its_exact_value(study):
    rows, paired = study.tables["measures"].frame, study.tables["paired"].frame
    assert len(rows) == 2 * 2 * 2 * 4
    for frame, name in ((rows, "bias"), (rows, "rmse"), (paired, "mse_difference")):
        assert (abs(frame[name] - frame[f"exact_{name}"]) <= 4 * frame[f"{name}_mcse"] + 1e-12).all()


def test_the_bound_is_the_known_standard_error(study):
    bounds = study.summary().frame.groupby(["grid", "estimand"]).cramer_rao.first()
    np.testing.assert_allclose(bounds, [0.220659, 0.108280, 0.176595, 0.099613], atol=1e-6)


def test_the_verdicts_follow_the_conditions(study):
    rows = study.tables["paired"].frame.query("estimand == 'mean_error'")
    verdicts = rows.groupby(["estimator", "position"]).verdict.agg(set)
    for name in ("mle", "bayes"):
        assert verdicts[name].to_dict() == {"inside": {"no difference shown"}, "near the edge": {"better"}}
    assert ranked(study) == {"bayes": ["better"], "mle": ["better"], "wls": ["reference"], "euler": ["worse"]}
    assert row_of(study, "mle").case.split(", ")[:2] == ["mean_error", "near the edge"]
    assert (row_of(study, "wls").biased, row_of(study, "euler").cases) == (0, 8)


def test_each_estimator_has_a_cost_and_no_factor_is_offered(study):
    assert (study.timings.frame[["wls", "mle", "bayes", "euler"]] > 0).all(axis=None)
    with pytest.raises(mf.InputError, match="is a compare study"):
        study.interval_factor()


def test_planted_faults_are_caught_and_told_apart():
    own = {"sound": Spoilt(), "narrow": Spoilt(stated=0.8), "shifted": Spoilt(shift=0.3)}
    found = mf.compare_study(FREE, replications=2000, estimators=own)
    rows = found.tables["ranking"].frame.set_index("estimator")[["verdict", "biased", "undercovers"]]
    assert rows.loc["sound"].tolist() == ["no difference shown", 0, 0]
    assert rows.loc["narrow"].tolist() == ["no difference shown", 0, 2]
    assert rows.loc["shifted"].tolist()[:2] == ["worse", 2]


def test_a_fault_in_the_package_itself_is_called_a_disagreement(monkeypatch):
    monkeypatch.setattr("ietdmfc.studies.compare.study.Method", lambda *_: Spoilt(shift=0.3))
    assert "DISAGREE in 6 of 8" in mf.compare_study(FREE, replications=1000).finding


def test_a_singular_noise_is_said_to_leave_euler_undefined():
    found = mf.compare_study(mf.example("singular"), replications=50)
    assert "Euler pseudo-likelihood is undefined" in found.finding
    assert set(found.summary().frame.estimator) == {"wls", "mle", "bayes"}


def test_an_estimator_that_fails_is_counted_and_the_report_is_still_written(tmp_path):
    def broken(model, paths, belief, rng):
        raise RuntimeError("no convergence")

    with pytest.warns(mf.DataWarning, match="no convergence"):
        found = mf.compare_study(FREE, replications=5, estimators={"broken": broken})
    assert "10 for broken" in found.finding
    assert "RuntimeError: no convergence" in found.save(tmp_path).read_text(encoding="utf-8")


@pytest.mark.parametrize("factor", [1.3, 1e9])
def test_the_size_of_a_difference_comes_from_the_replications_of_its_verdict(factor):
    def stretched(model, paths, belief, rng):
        fit = mf.Method("wls")(model, paths, belief, rng)
        params = np.where(abs(fit.params) > 1, np.nan, factor * fit.params)
        return SimpleNamespace(params=params, bse=fit.bse, conf_int=fit.conf_int)

    scenario = mf.Scenario(mf.LinearSDE(A=-1, K=1, D=1, T=1, theta=0), schedule=mf.Schedule(0.05))
    with pytest.warns(mf.DataWarning, match="not finite"):
        found = mf.compare_study(scenario, replications=300, estimators={"mine": stretched})
    assert row_of(found, "mine").verdict == "worse"
    assert row_of(found, "mine").rmse_ratio == pytest.approx(factor)


@pytest.mark.slow
def test_the_mcse_of_a_ratio_is_its_spread_over_seeds():
    own = {"shifted": Spoilt(shift=0.5)}
    rows = pd.concat(
        mf.compare_study(FREE, replications=200, seed=seed, estimators=own).tables["paired"].frame
        for seed in range(25)
    ).query("estimator == 'shifted'")
    assert rows.rmse_ratio.std() == pytest.approx(rows.rmse_ratio_mcse.mean(), rel=3 / np.sqrt(2 * 50))


def seasonal(step):
    sde = mf.LinearSDE(A=0, K=lambda t: [[1, np.sin(2 * np.pi * t)]], D=1, T=5, theta=[1, 1])
    return mf.compare_study(mf.Scenario(sde, schedule=mf.Schedule(step)), replications=50)


def test_the_coarse_grid_identifies_what_the_schedule_does():
    found = seasonal(0.05)
    assert found.results["steps"] == {"fine": 100, "coarse": 6}
    assert "identify" not in found.finding
    # Over whole periods the two regressors are orthogonal, so the information is Σ (∫ sin)² / step.
    loads = np.diff(np.cos(2 * np.pi * np.linspace(0, 5, 7))) / (2 * np.pi)
    bounds = found.summary().frame.groupby(["grid", "estimand"]).cramer_rao.first()
    assert bounds["coarse", "theta2"] == pytest.approx((loads @ loads / (5 / 6)) ** -0.5)


def test_a_schedule_that_identifies_less_than_the_fine_grid_is_named():
    found = seasonal(1).finding
    assert "The schedule's grid does not identify theta2" in found
    assert "A path does not identify" not in found


def test_the_units_of_the_state_change_no_verdict():
    def run(unit):
        sde = mf.LinearSDE(A=-2, K=2, D=0.5 * unit, T=10, theta=[1.5 * unit])
        scenario = mf.Scenario(sde, schedule=mf.Schedule(2.0), error_set=mf.Box(-10 * unit, 10 * unit))
        return mf.compare_study(scenario, replications=200)

    small, large = run(1e-6), run(1e6)
    assert small.results["steps"] == {"fine": 50, "coarse": 5}
    np.testing.assert_allclose(small.summary().frame.rmse * 1e12, large.summary().frame.rmse, rtol=1e-6)
    pd.testing.assert_series_equal(*(one.tables["paired"].frame.verdict for one in (small, large)))
