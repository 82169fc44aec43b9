"""Studies of a game among finitely many agents, and of one in which Λ binds at the truth."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from verdicts import ranked

import ietdmfc as mf

SMALL = {
    "compare": {},
    "coverage": {"levels": [0.95], "agents": []},
    "consistency": {"regimes": ["noise"]},
    "normality": {},
    "calibration": {"pymc_replications": 0},
}


@pytest.fixture
def twelve(reports):
    return mf.load_scenario(reports / "twelve.toml")


@pytest.mark.parametrize("kind", SMALL)
def test_a_study_for_infinitely_many_says_so_and_warns_of_twelve(twelve, kind):
    with pytest.warns(mf.ModelWarning, match=r"mean_field2 would cover 7[67]%. Give --finite 12"):
        study = getattr(mf, f"{kind}_study")(replace(twelve, error_set=None), replications=2, **SMALL[kind])
    assert study.finding.split("\n\n")[1].startswith("This is for infinitely many agents.")


@pytest.mark.parametrize("agents", [100, 30])
def test_a_population_that_changes_little_brings_no_warning(agents):
    paper = mf.example("paper")
    scenario = replace(paper, population=replace(paper.population, agents=agents))
    with warnings.catch_warnings(action="error"):
        study = mf.consistency_study(scenario, replications=2, regimes=["noise"])
    assert "infinitely many agents" in study.finding


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_among_twelve_only_the_exact_likelihood_has_standard_errors_that_are_right(twelve):
    study = mf.normality_study(replace(twelve, error_set=None), replications=1500, finite=12)
    rows = study.summary().frame.query("part == 'unconstrained' and estimand.str.startswith('mean_field')")
    assert rows.estimator.tolist() == ["wls", "wls", "limit", "limit"]
    assert (np.abs(rows.sd - [1, 1, 1.39, 1.65]) < 4 * rows.sd_mcse).all()
    assert (ranked(study)["wls"], ranked(study)["limit"]) == (["no departure"], ["departs"])
    assert study.manifest["options"]["finite"] == 12
    tests = study.tables["tests"].frame.dropna(subset="exact")
    assert ((tests.effect - tests.exact).abs() < 4.5 * tests.mcse).all()


def test_among_twelve_the_limits_interval_covers_too_rarely(twelve):
    study = mf.coverage_study(
        replace(twelve, error_set=None), replications=2000, finite=12, **SMALL["coverage"]
    )
    rows = study.summary().frame.query(
        "interval in ('wald', 'limit') and estimand.str.startswith('mean_field')"
    )
    assert (np.abs(rows.coverage - [0.95, 0.95, 0.84, 0.76]) < 4 * rows.coverage_mcse + 0.005).all()
    assert ranked(study)["limit"] == ["too low"]


@pytest.mark.slow
def test_theory_at_the_edge_counts_the_noise_of_the_mean_field():
    paper = replace(mf.example("paper"), schedule=mf.Schedule(0.25))
    rows = mf.coverage_study(paper, replications=1000, finite=2, **SMALL["coverage"]).tables["levels"].frame
    # A finite population's mean field has no profile interval.
    rows = rows.query("interval != 'limit' and not (interval == 'profile' and estimand == 'mean_field')")
    assert set(rows.theory) == {"agrees"}


@pytest.mark.slow
def test_the_error_among_twelve_follows_its_exact_value(twelve):
    study = mf.consistency_study(twelve, replications=100, finite=12, regimes=["window", "noise", "agents"])
    curves = study.tables["curves"].frame
    assert (np.abs(curves.rmse / curves.exact - 1) < 4.5 / np.sqrt(2 * 100)).all()


@pytest.mark.filterwarnings("ignore::ietdmfc.ModelWarning")
def test_a_truth_at_which_the_set_binds_is_not_called_inside(twelve):
    study = mf.normality_study(twelve, replications=300)
    assert "inside" not in set(study.summary().frame.case)
    stated, simulated = study.tables["truths"].frame.iloc[0], study.tables["edge"].frame.iloc[0]
    assert stated.case == simulated.case == "where Λ binds"
    assert simulated.on_edge == pytest.approx(stated.on_edge, abs=4 * simulated.on_edge_mcse)
    verdicts = study.results["verdicts"]["constrained"]
    assert verdicts["inside"] == verdicts["where Λ binds"]
