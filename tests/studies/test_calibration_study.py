"""The calibration study, end to end."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from command import invoke
from games import paper_game
from pandas.testing import assert_frame_equal
from verdicts import ranked

from ietdmfc.base.exceptions import DataWarning, InputError, LimitError, NotIdentifiedError
from ietdmfc.diagnostics.verdicts.ranks import WithoutTheSet, noisier
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.dynamics.unknown import Unknown
from ietdmfc.estimation.estimators import Method
from ietdmfc.estimation.sets.error_sets import Ball, Box
from ietdmfc.scenario.scenario import Scenario, example
from ietdmfc.scenario.schedule import Schedule
from ietdmfc.studies.calibration.study import calibration_study
from ietdmfc.studies.kinds import load_study

PAPER = example("paper")
BAYES = Method("bayes", PAPER.error_set)
WALK = Scenario(
    LinearSDE(A=0, D="sigma", T=1),
    schedule=Schedule(0.025),
    unknown={"sigma": Unknown(lower=0, prior="LogNormal(0, 1)")},
)


def bold(model, paths, belief, rng):
    """Believes that the noise is 20% smaller than it is."""
    return BAYES(noisier(model, 0.8), paths, belief, rng)


def with_draws(result, draws):
    return SimpleNamespace(params=result.params, bse=result.bse, conf_int=result.conf_int, draws=draws)


def biased(model, paths, belief, rng):
    right = BAYES(model, paths, belief, rng)
    return with_draws(right, lambda count, rng: right.draws(count, rng) + 0.3 * right.bse[:, None])


def clipped(model, paths, belief, rng):
    """Clips the Gaussian to Λ, where it should cut it off."""
    free = WithoutTheSet()(model, paths, belief, rng)
    return with_draws(free, lambda count, rng: np.clip(free.draws(count, rng), -50, 50))


def narrow(model, paths, belief, rng):
    """Has the right draws, but gives 80% intervals for 95% ones."""
    right = BAYES(model, paths, belief, rng)
    return SimpleNamespace(
        params=right.params, bse=right.bse, conf_int=lambda _: right.conf_int(0.2), draws=right.draws
    )


@pytest.fixture(scope="module")
def study():
    faults = {"bold": bold, "biased": biased, "clipped": clipped, "narrow": narrow}
    return calibration_study(PAPER, replications=1500, pymc_replications=0, estimators=faults)


def test_the_direct_route_passes_and_planted_faults_are_caught(study):
    biting = dict(study.results["verdicts"]["biting"])
    assert biting.pop("direct") == study.results["verdicts"]["as given"]["direct"] == "no departure"
    assert list(biting.values()) == ["departs"] * 6
    verdicts = ranked(study)
    assert next(iter(verdicts.items())) == ("direct", ["no departure"])
    assert verdicts == {"direct": ["no departure"]} | {
        name: ["departs"] for name in ("bold", "biased", "clipped", "narrow")
    }


def test_a_fault_at_the_edge_shows_only_where_the_set_bites(study):
    given = study.results["verdicts"]["as given"]
    assert given["clipped"] == given["control: no error set"] == "no departure"
    outside = study.tables["designs"].frame.set_index("design").outside
    assert outside["as given"] < 0.01
    assert outside["biting"] == pytest.approx(0.5, abs=0.02)


def test_the_parameters_alone_would_pass_both_controls(study):
    tests = study.tables["tests"].frame
    caught = tests[tests.rejected & tests.posterior.str.startswith("control")]
    assert set(zip(caught.posterior, caught.quantity, strict=True)) == {
        ("control: no error set", "gauge"),
        ("control: no data", "misfit"),
    }


def test_gibbs_sampling_in_a_ball_is_calibrated():
    model = LinearSDE(A=[[-1, 1, 0], [0, -1, 1], [0, 0, -1]], K=np.tri(3), D=1, T=1)
    scenario = Scenario(model, schedule=Schedule(0.5), error_set=Ball(40))
    found = calibration_study(scenario, replications=300, pymc_replications=0)
    assert list(found.results["verdicts"]["biting"].values()) == ["no departure", "departs", "departs"]


def test_without_an_error_set_a_box_stands_in_whatever_the_units():
    def run(unit):
        model = LinearSDE(A=-2, K=2 / unit, D=0.5, T=2, theta=[1.5 * unit], parameters=["gauge"])
        return calibration_study(
            Scenario(model, schedule=Schedule(0.25)), replications=200, pymc_replications=0
        )

    one, other = run(1), run(1e9)
    assert "no error set, so a box" in one.finding
    assert one.tables["tests"].frame.quantity.nunique() == 3
    assert_frame_equal(one.tables["tests"].frame, other.tables["tests"].frame)


def test_what_a_path_does_not_identify_is_named_and_left_out():
    hidden = Game(A=0.3, B=1, R=1, D=0.1, T=1, C=0.7, Q=0.4, Gamma=1.75, Q_I_bar=1)
    scenario = replace(PAPER, model=hidden, schedule=Schedule(0.1))
    found = calibration_study(scenario, replications=500, pymc_replications=0)
    assert list(found.results["verdicts"]["biting"].values()) == ["no departure", "departs", "departs"]
    assert "does not identify mean_error" in found.finding
    assert "failures" not in found.tables


def test_a_result_without_draws_is_untested_and_a_tiny_run_admits_its_weakness():
    with pytest.warns(DataWarning, match=r"needs draws\(count, rng\)"):
        found = calibration_study(
            PAPER, replications=2, pymc_replications=0, estimators={"mle": Method("mle")}
        )
    assert found.results["verdicts"]["biting"]["mle"] == "untested"
    assert "too small to vouch" in found.finding


@pytest.mark.slow
def test_with_unknowns_the_joint_posterior_passes_and_a_wrong_prior_is_caught():
    def hopeful(model, paths, belief, rng):
        unknown = {"sigma": Unknown(lower=0, prior="LogNormal(-1, 0.1)")}
        return Method("bayes")(replace(model, unknown=unknown), paths, belief, rng)

    found = calibration_study(WALK, replications=15, estimators={"hopeful": hopeful})
    assert found.results["verdicts"] == {
        "as given": {"direct": "no departure", "control: no data": "departs", "hopeful": "departs"}
    }
    assert "truth" not in found.manifest["scenario"]["unknown"]["sigma"]


@pytest.mark.slow
def test_with_unknowns_theta_is_ranked_too():
    drifting = replace(WALK, model=LinearSDE(A=0, K=1, D="sigma", T=1, theta=0), error_set=Box(-1, 1))
    tests = calibration_study(drifting, replications=2).tables["tests"].frame
    assert list(tests.quantity.unique()) == ["theta", "sigma", "misfit"]
    assert set(tests.n) == {2}


def test_the_command_runs_pymc_and_writes_a_study_that_loads(tmp_path):
    assert invoke("init", "ou", "--out", tmp_path / "ou.toml").code == 0
    result = invoke(
        "study",
        "calibration",
        tmp_path / "ou.toml",
        "--out",
        tmp_path / "out",
        "--replications",
        200,
        "--json",
    )
    assert result.code == 0
    assert result.json["verdicts"]["biting"]["pymc"] == "no departure"
    assert not result.json["warnings"]
    loaded = load_study(tmp_path / "out")
    assert loaded.tables["sampler"].frame.runs.item() == 20
    assert set(loaded.figures()) == {path.stem for path in (tmp_path / "out" / "figures").glob("*.png")}
    again = loaded.rerun(pymc_replications=0).summary().frame
    assert again.gap[0] == loaded.summary().frame.gap[0]


@pytest.mark.parametrize(
    ("scenario", "options", "error", "message"),
    [
        (PAPER, {"pymc_replications": -1}, InputError, "pymc_replications must be a whole number"),
        (PAPER, {"replications": 10**6}, LimitError, "at most 200,000"),
        (PAPER, {"estimators": {"pymc": bold}}, InputError, "another name"),
        (replace(PAPER, model=paper_game(C=0, F=0)), {}, NotIdentifiedError, "nothing to study"),
        (Scenario(LinearSDE(A=0, K=1, D=1, T=1), schedule=Schedule(0.5)), {}, InputError, "Add theta"),
        ("paper.toml", {}, InputError, "needs a Scenario"),
    ],
)
def test_refusals(scenario, options, error, message):
    with pytest.raises(error, match=message):
        calibration_study(scenario, **options)
