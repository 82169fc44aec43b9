"""The normality study, end to end."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from command import invoke
from games import paper_game
from pandas.testing import assert_frame_equal
from verdicts import ranked, row_of

from ietdmfc.base.exceptions import DataWarning, InputError, LimitError, NotIdentifiedError, NumericalError
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.estimation.estimators import Method
from ietdmfc.scenario.scenario import Scenario, example
from ietdmfc.scenario.schedule import Schedule
from ietdmfc.studies.kinds import load_study
from ietdmfc.studies.normality.study import normality_study


def spoilt(bias=0.0, factor=1.0):
    def estimator(model, paths, belief, rng):
        right = Method("wls")(model, paths, belief, rng)
        params, cov = right.params + bias * right.bse, right.cov_params() * factor**2
        return SimpleNamespace(
            params=params, bse=factor * right.bse, conf_int=right.conf_int, cov_params=lambda: cov
        )

    return estimator


@pytest.fixture(scope="module")
def study():
    faults = {"copy": spoilt(), "biased": spoilt(bias=0.15), "bold": spoilt(factor=0.8)}
    return normality_study(example("paper"), replications=5000, estimators=faults)


def test_the_free_estimate_is_normal_and_planted_faults_are_caught(study):
    verdicts = study.results["verdicts"]["unconstrained"]["100 steps"]
    assert set(verdicts["wls"]) == {"mean_error", "private_error", "mean_field", "Mahalanobis distance"}
    assert set(verdicts["wls"].values()) == set(verdicts["copy"].values()) == {"no departure"}
    assert verdicts["biased"]["mean_error"] == "departs"
    assert set(verdicts["bold"].values()) == {"departs"}
    assert [ranked(study)[name] for name in ("wls", "biased", "bold")] == [
        ["no departure"],
        ["departs"],
        ["departs"],
    ]
    bold = row_of(study, "bold")
    assert bold.sd == pytest.approx(1.25, abs=4 * bold.sd_mcse)


def test_normality_fails_at_the_edge_and_with_few_heavy_tailed_steps(study):
    verdicts = study.results["verdicts"]
    edge = {case: found["mle"]["mean_error"] for case, found in verdicts["constrained"].items()}
    assert edge == {"inside": "no departure", "near the edge": "departs", "on the edge": "departs"}
    assert verdicts["heavy tails"]["2 steps"]["wls"]["mean_field"] == "departs"
    assert set(verdicts["heavy tails"]["128 steps"]["wls"].values()) == {"no departure"}


def test_every_simulated_measure_is_near_its_exact_value(study):
    tests = study.tables["tests"].frame.dropna(subset="exact")
    assert len(tests) == 8 * 3 * 4
    assert ((tests.effect - tests.exact).abs() < 4.5 * tests.mcse).all()
    edge = study.tables["edge"].frame
    assert edge.exact_on_edge.tolist() == pytest.approx([0, 0.158655, 0.5], abs=1e-6)
    assert ((edge.on_edge - edge.exact_on_edge).abs() <= 4 * edge.on_edge_mcse).all()


def test_a_plot_leaves_its_band_exactly_when_the_test_rejects(study):
    points, tests = study.data["qq"], study.tables["tests"].frame
    outside = (points.observed < points.lower) | (points.observed > points.upper)
    left = outside.groupby([points.part, points.case, points.estimator, points.estimand], sort=False).any()
    assert left.tolist() == tests.rejected[tests.test == "band"].tolist()
    assert 0 < left.sum() < len(left)


def test_an_estimator_with_a_correlation_of_its_own_is_normal_unless_only_its_margins_are():
    scenario = example("paper")
    few = scenario.transitions(scenario.times[::50])

    def sparse(model, paths, belief, rng):
        return Method("wls")(few, paths[:, ::50], belief, rng)

    def crossed(model, paths, belief, rng):
        # Two scores of one size and independent signs: each is N(0, 1), and the pair lies on a cross.
        right = Method("wls")(model, paths, belief, rng)
        scores = rng.standard_normal((len(paths), 1)) * rng.choice([-1, 1], (len(paths), 2))
        params = scenario.typical()[1] + scores * right.bse
        return SimpleNamespace(params=params, bse=right.bse, conf_int=right.conf_int)

    found = normality_study(scenario, replications=2000, estimators={"sparse": sparse, "crossed": crossed})
    verdicts = found.results["verdicts"]["unconstrained"]["100 steps"]
    assert verdicts["sparse"] == dict.fromkeys(verdicts["wls"], "no departure")
    row = found.tables["distances"].frame.set_index("estimator").loc["sparse"]
    assert row.mean_ratio == pytest.approx(1, abs=4 * row.mean_ratio_mcse)
    assert row_of(found, "crossed")[["verdict", "cases", "case"]].tolist() == [
        "departs",
        1,
        "Mahalanobis distance",
    ]


def test_distances_leave_out_what_only_finer_grids_than_the_schedule_identify():
    seasonal = LinearSDE(A=0, K=lambda t: [[1, np.sin(2 * np.pi * t)]], D=1, T=10, theta=[1, 1])
    found = normality_study(Scenario(seasonal, schedule=Schedule(1)), replications=1000)
    rows = found.tables["distances"].frame.query("part == 'heavy tails'")
    assert len(rows) == 4
    assert ((rows.mean_ratio - 1).abs() < 4 * rows.mean_ratio_mcse).all()


def level(D=0.5, unit=1.0):
    return Scenario(LinearSDE(A=-2, K=2 / unit, D=D, T=2, theta=[1.5 * unit]), schedule=Schedule(0.25))


def test_without_an_error_set_a_box_stands_in_whatever_the_units():
    one, other = (normality_study(level(unit=unit), replications=600) for unit in (1, 1e-9))
    assert "no error set, so a box" in one.finding
    assert one.results["verdicts"]["constrained"]["on the edge"]["mle"]["theta"] == "departs"
    assert_frame_equal(one.summary().frame, other.summary().frame, atol=1e-6)


def test_what_a_path_does_not_identify_is_named_and_left_out():
    hidden = Game(A=0.3, B=1, R=1, D=0.1, T=1, C=0.7, Q=0.4, Gamma=1.75, Q_I_bar=1)
    found = normality_study(replace(example("paper"), model=hidden, schedule=Schedule(0.1)), replications=100)
    assert set(found.summary().frame.estimand) == {"private_error", "mean_field"}
    assert "does not identify mean_error" in found.finding
    assert "So few replications" in found.finding
    assert "failures" not in found.tables


def test_an_estimator_that_always_fails_is_untested():
    def broken(model, paths, belief, rng):
        raise ArithmeticError("no root")

    with pytest.warns(DataWarning, match="no root"):
        found = normality_study(level(), replications=4, estimators={"broken": broken})
    assert found.results["verdicts"]["unconstrained"]["8 steps"]["broken"]["theta"] == "untested"
    assert ranked(found)["broken"] == ["untested"]


def test_the_command_writes_a_study_that_loads_and_runs_again(tmp_path):
    assert invoke("init", "ou", "--out", tmp_path / "ou.toml").code == 0
    result = invoke(
        "study", "normality", tmp_path / "ou.toml", "--out", tmp_path / "out", "--replications", 2, "--json"
    )
    assert result.code == 0
    loaded = load_study(tmp_path / "out")
    assert result.json["verdicts"] == loaded.results["verdicts"]
    assert set(loaded.figures()) == {path.stem for path in (tmp_path / "out" / "figures").glob("*.png")}
    assert_frame_equal(loaded.rerun().tables["tests"].frame, loaded.tables["tests"].frame)
    assert not np.allclose(loaded.rerun(seed=1).summary().frame.sd, loaded.summary().frame.sd)


@pytest.mark.parametrize(
    ("scenario", "options", "error", "message"),
    [
        (level(), {"tails": 8}, InputError, "tails must be above 8"),
        (level(), {"replications": 1}, InputError, "at least 2"),
        (level(), {"replications": 10**6}, LimitError, "at most 200,000"),
        (level(), {"estimators": {"wls": spoilt()}}, InputError, "another name"),
        (level(D=1e-13), {"replications": 2}, NumericalError, "lost in the rounding"),
        (
            replace(example("paper"), model=paper_game(A=-30)),
            {"replications": 2},
            NumericalError,
            "true value",
        ),
        (replace(example("paper"), model=paper_game(C=0, F=0)), {}, NotIdentifiedError, "nothing to study"),
        ("paper.toml", {}, InputError, "needs a Scenario"),
    ],
)
def test_refusals(scenario, options, error, message):
    with pytest.raises(error, match=message):
        normality_study(scenario, **options)
