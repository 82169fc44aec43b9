"""The coverage study."""

from dataclasses import replace

import numpy as np
import pytest
from games import paper_game
from scipy.stats import norm
from spoilt import Spoilt
from verdicts import ranked, row_of

import ietdmfc as mf
from ietdmfc.studies.framework.multiplicity import mean_departures, share_departures

PAPER = replace(mf.example("paper"), schedule=mf.Schedule(0.1, [1.0]))
FREE = replace(mf.example("ou"), error_set=None, schedule=mf.Schedule(1.0))


@pytest.fixture(scope="module")
def study():
    return mf.coverage_study(PAPER, replications=1500, levels=[0.8, 0.95], agents=[2])


def test_simulation_agrees_with_theory_in_every_cell(study):
    for name, count in (("levels", 3 * 4 * 3 * 2), ("populations", 2 * 2 * 3 * 2)):
        rows = study.tables[name].frame
        assert len(rows) == count
        assert (abs(rows.coverage - rows.exact) <= 4 * np.sqrt(rows.exact * (1 - rows.exact) / rows.n)).all()
        assert set(rows.theory) == {"agrees"}


def test_the_finding_names_what_fails_and_nothing_else(study):
    fine = {name: ["no shortfall shown"] for name in ("wald", "envelope", "profile")}
    assert ranked(study) == fine | {"credible": ["too low"]}
    assert row_of(study, "credible")[["case", "coverage"]].tolist() == ["mean_error, on the edge", 0]
    among = study.tables["populations"].frame.query("verdict == 'too low'")
    assert set(zip(among.agents, among.likelihood, strict=True)) == {(2, "limit")}


def test_a_shortfall_at_another_level_is_given_with_that_level():
    def lopsided(model, paths, belief, rng):
        wide, narrow = (Spoilt(stated=stated)(model, paths, belief, rng) for stated in (1.0, 0.5))
        wide.conf_int = lambda alpha, usual=wide.conf_int: (narrow.conf_int if alpha > 0.3 else usual)(alpha)
        return wide

    found = mf.coverage_study(FREE, replications=400, levels=[0.5, 0.95], estimators={"lopsided": lopsided})
    assert ranked(found)["lopsided"] == ["no shortfall shown"]
    assert "too low for lopsided (at 50%)" in found.finding


def test_the_truths_lie_where_they_are_said_to(study):
    truths = study.tables["truths"].frame.pivot(index="position", columns="parameter", values="truth")
    error = mf.fit(PAPER.transitions(), np.zeros(21), belief=0.0, check=False).bse[0]
    assert truths.mean_error.to_dict() == pytest.approx(
        {"inside": 10, "near the edge": 50 - error, "on the edge": 50}
    )


def test_the_factor_restores_the_coverage_on_fresh_paths(study):
    condition = mf.Condition(PAPER.transitions(finite=2), *PAPER.typical(), mean_field=True)
    batch = condition.draw(10_000, np.random.default_rng(7))
    field = mf.fit(PAPER.transitions(), batch.paths[:, 0], belief=10.0, check=False).mean_field()
    scores = abs(field.params[:, 0] - batch.truth[:, 2]) / field.bse[:, 0] / norm.ppf(0.975)
    tolerance = 4 * np.sqrt(0.95 * 0.05 / 10_000)
    assert (scores <= study.interval_factor(agents=2)).mean() == pytest.approx(0.95, abs=tolerance)
    assert (scores <= 1).mean() < 0.95 - tolerance
    rows = study.tables["interval_factors"].frame
    assert (abs(rows.simulated - rows.factor) < 4 * rows.simulated_mcse).all()


def test_the_factor_is_for_the_scenarios_population_unless_asked(study):
    assert study.interval_factor() == study.interval_factor(0.95, 100) < study.interval_factor(agents=2)
    with pytest.raises(mf.InputError, match=r"levels=\[0.9\] and agents=\[7\]"):
        study.interval_factor(0.9, 7)


def test_a_shorter_window_has_its_own_factor(study):
    short = mf.coverage_study(replace(PAPER, error_set=None), replications=10, agents=[], until=1.0)
    assert short.interval_factor() == pytest.approx(study.tables["segment_factors"].frame.factor[0])
    assert short.interval_factor() < study.interval_factor()


def test_planted_faults_are_caught_and_a_sound_estimator_is_not():
    own = {"sound": Spoilt(), "narrow": Spoilt(stated=0.8), "biased": Spoilt(shift=0.5)}
    found = mf.coverage_study(FREE, replications=3000, levels=[0.95], estimators=own)
    rows = found.summary().frame
    assert list(rows.interval[rows.verdict != "no departure shown"]) == ["narrow", "biased"]
    assert list(ranked(found).items())[-2:] == [("biased", ["too low"]), ("narrow", ["too low"])]
    with pytest.raises(mf.InputError, match="no mean field"):
        found.interval_factor()


def test_a_fault_in_the_package_itself_is_called_a_disagreement(monkeypatch):
    monkeypatch.setattr("ietdmfc.studies.coverage.study.Method", lambda *_: Spoilt(stated=0.8))
    assert "DISAGREE in 4 of 4" in mf.coverage_study(FREE, replications=1000, levels=[0.95]).finding


def test_what_is_not_identified_is_left_out_and_the_mean_field_stays():
    # With no state cost P₀ = P₁ = 0, which hides the mean error.
    game = paper_game(Gamma=0, Gamma_bar=0, Q_I=0, Q=0, Q_I_bar=0, Q_bar=0)
    found = mf.coverage_study(replace(PAPER, model=game), replications=40, levels=[0.9], agents=[])
    assert "does not identify mean_error" in found.finding
    assert set(found.summary().frame.estimand) == {"private_error", "mean_field"}
    assert "failures" not in found.tables
    assert found.interval_factor(0.9) > 0


@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        (PAPER, {"levels": [95]}, "between 0 and 1"),
        (PAPER, {"levels": []}, "empty"),
        (PAPER, {"agents": [2.5]}, "whole number"),
        (PAPER, {"until": 0.33}, "not an observation time"),
        (PAPER, {"estimators": {"wald": Spoilt()}}, "another name"),
        (PAPER, {"replications": 1}, "at least 2"),
        (FREE, {"agents": [10]}, r"needs a \[game\]"),
        (replace(PAPER, error_set=mf.Ball(1)), {}, "outside its"),
        (replace(PAPER, model=paper_game(C=0, F=0)), {}, "identifies none"),
        ("paper.toml", {}, "needs a Scenario"),
    ],
)
def test_bad_input_is_refused(scenario, options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.coverage_study(scenario, **options)


def test_many_comparisons_do_not_make_false_findings():
    rng = np.random.default_rng(0)
    shares, scores = rng.binomial(1000, 0.95, (200, 100)) / 1000, rng.standard_t(49, (200, 100))
    for alarms in (
        [share_departures(row, 1000, 0.95).any() for row in shares],
        [mean_departures(row, 1.0, 50).any() for row in scores],
    ):
        assert np.mean(alarms) <= 0.01 + 3 * np.sqrt(0.01 * 0.99 / 200)
    assert (abs(scores) > 2.68).any(axis=1).mean() > 0.5
    np.testing.assert_equal(mean_departures([-9, 0, 9, np.nan], 1.0, 50), [-1, 0, 1, np.nan])


@pytest.mark.parametrize(
    ("error_set", "theta"),
    [
        (mf.Ball(3, center=3), 0.7),
        (mf.Ball(3e8, center=3e8), 0.3),
        (mf.Polytope([[-3], [1]], [0, 10]), 0.1),
        (mf.Polytope([[-3], [1]], [0, 10]), 0.9),
    ],
)
def test_an_edge_at_zero_is_covered_like_any_other(error_set, theta):
    model = mf.LinearSDE(A=-1, K=1, D=1, T=10, theta=theta)
    scenario = mf.Scenario(model, schedule=mf.Schedule(0.5), error_set=error_set)
    rows = mf.coverage_study(scenario, replications=400, levels=[0.95]).summary().frame
    rows = rows.query("position == 'on the edge' and interval != 'credible'")
    np.testing.assert_allclose(rows.coverage, [0.975] * 3, atol=4 * np.sqrt(0.975 * 0.025 / 400))
    np.testing.assert_allclose(rows.exact, 0.975, atol=1e-3)
