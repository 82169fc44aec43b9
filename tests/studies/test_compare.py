"""The comparison of estimators."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from spoilt import Spoilt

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
        assert re.search(
            f"{name} is more accurate than wls [a-z ]*with the truth near the edge:", study.finding
        )
    assert set.union(*verdicts["euler"]) == {"worse"}
    assert "wls is biased" not in study.finding


def test_each_estimator_has_a_cost_and_no_factor_is_offered(study):
    assert "cost of each estimator" in study.finding
    assert (study.timings.frame[["wls", "mle", "bayes", "euler"]] > 0).all(axis=None)
    with pytest.raises(mf.InputError, match="is a compare study"):
        study.interval_factor()


def test_planted_faults_are_caught_and_told_apart():
    own = {"sound": Spoilt(), "narrow": Spoilt(stated=0.8), "shifted": Spoilt(shift=0.3)}
    found = mf.compare_study(FREE, replications=2000, estimators=own).finding
    assert "shifted is less accurate than wls on both grids" in found
    assert "shifted is biased on both grids" in found
    assert "The 95% interval of narrow covers too rarely on both grids" in found
    assert "narrow is biased" not in found
    assert "No difference in accuracy from wls shows for mle, bayes, sound and narrow." in found
    assert found.count("sound") == 1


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


@pytest.mark.parametrize(("factor", "size"), [(1.3, "30% higher"), (1e9, "1,000,000,000.0 times as large")])
def test_the_size_of_a_difference_comes_from_the_replications_of_its_verdict(factor, size):
    def stretched(model, paths, belief, rng):
        fit = mf.Method("wls")(model, paths, belief, rng)
        params = np.where(abs(fit.params) > 1, np.nan, factor * fit.params)
        return SimpleNamespace(params=params, bse=fit.bse, conf_int=fit.conf_int)

    scenario = mf.Scenario(mf.LinearSDE(A=-1, K=1, D=1, T=1, theta=0), schedule=mf.Schedule(0.05))
    with pytest.warns(mf.DataWarning, match="not finite"):
        found = mf.compare_study(scenario, replications=300, estimators={"mine": stretched}).finding
    assert f"mine is less accurate than wls on both grids: RMSE up to {size} where both succeeded." in found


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
    assert "The fine grid identifies theta2 but the coarse one, which is the schedule's, does not" in found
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
