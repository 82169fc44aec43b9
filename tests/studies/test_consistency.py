from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from command import invoke
from games import paper_game
from numpy.testing import assert_allclose
from verdicts import ranked

import ietdmfc as mf

GAME = replace(mf.example("paper"), schedule=mf.Schedule(0.25))


def sde(**changes):
    return mf.Scenario(
        mf.LinearSDE(**{"A": -1.0, "K": 1.0, "D": 1.0, "T": 1, "theta": 1.0} | changes),
        schedule=mf.Schedule(0.25),
    )


def altered(change):
    def estimator(model, paths, belief, rng):
        return SimpleNamespace(params=change(mf.Method("wls")(model, paths, belief, rng).params, rng))

    return estimator


def kinds(study, regime):
    rows = study.summary().frame
    return set(rows.verdict[rows.regime == regime])


def follows_theory(study):
    curves = study.tables["curves"].frame
    # The MCSE that theory gives, so that a wild estimator cannot widen its own tolerance.
    mcse = curves.exact / np.sqrt(2 * study.manifest["replications"])
    return bool((abs(curves.rmse - curves.exact) < 4.5 * mcse).all())


@pytest.fixture(scope="module")
def paper():
    return mf.consistency_study(mf.example("paper"), replications=200, seed=11)


def test_the_papers_example(paper):
    expected = {
        "frequency": "plateau",
        "window": "inconclusive",
        "noise": "consistent",
        "agents": "consistent",
    }
    for regime, verdict in expected.items():
        assert paper.results["verdicts"][regime] == {"mean_error": verdict, "private_error": verdict}
        assert paper.results["mean_field_verdicts"][regime] == {"mean_field": verdict}
    assert list(ranked(paper)) == [
        "less noise",
        "more pooled agents",
        "more frequent sampling",
        "a longer window",
    ]


def test_simulation_follows_theory(paper):
    assert follows_theory(paper)
    rows = paper.summary().frame.set_index("regime")
    assert_allclose(rows.exact_rate[["frequency", "noise", "agents"]], np.repeat([0, -1, -0.5], 3), atol=1e-3)
    assert_allclose(rows.floor["frequency"][:2], [0.176485, 0.099596], atol=6e-7)


def test_a_noisier_estimator_does_not_follow_theory():
    noisy = altered(lambda params, rng: params + rng.standard_normal(params.shape))
    study = mf.consistency_study(sde(), replications=200, regimes="agents", estimator=noisy)
    assert not follows_theory(study)
    assert kinds(study, "agents") == {"consistent"}


def test_the_singular_example_from_the_command_line(tmp_path):
    invoke("init", "singular", "--out", tmp_path / "s.toml")
    found = invoke(
        "study",
        "consistency",
        tmp_path / "s.toml",
        "--out",
        tmp_path / "out",
        "--replications",
        200,
        "--json",
    ).json
    assert found["verdicts"].pop("frequency") == {"slip": "consistent", "force": "plateau"}
    assert found["verdicts"] == {
        regime: {"slip": "consistent", "force": "consistent"} for regime in ("window", "noise", "agents")
    }
    loaded = mf.load_study(tmp_path / "out")
    assert follows_theory(loaded)
    assert "more frequent sampling (for slip)" in (tmp_path / "out" / "report.html").read_text()
    again = loaded.rerun(regimes=["noise"]).tables["curves"].frame
    assert again.rmse.tolist() == loaded.tables["curves"].frame.query("regime == 'noise'").rmse.tolist()


def test_a_biased_estimator_is_consistent_nowhere():
    biased = altered(lambda params, rng: params + np.array([0.05, -0.05]))
    study = mf.consistency_study(GAME, replications=100, regimes=["noise", "agents"], estimator=biased)
    assert kinds(study, "noise") == kinds(study, "agents") == {"plateau"}
    last = study.tables["curves"].frame.groupby(["regime", "estimand"], sort=False).last().loc["agents"]
    assert (abs(last.bias[:2] - [0.05, -0.05]) < 4.5 * last.bias_mcse[:2]).all()
    with pytest.raises(mf.InputError, match="estimator"):
        study.rerun()


def test_averaging_the_agents_own_estimates_is_the_pooled_fit():
    pooled, averaged = (
        mf.consistency_study(GAME, replications=5, regimes="agents", estimator=estimator)
        .tables["curves"]
        .frame
        for estimator in (None, altered(lambda params, rng: params))
    )
    assert_allclose(averaged[["rmse", "bias"]], pooled[["rmse", "bias"]], rtol=1e-6)


def test_a_small_error_set_changes_nothing():
    free, boxed = (
        mf.consistency_study(replace(sde(), error_set=box), replications=40, regimes="noise").summary().frame
        for box in (None, mf.Box(0.999, 1.001))
    )
    assert free.equals(boxed)


@pytest.mark.parametrize(("rate", "verdict"), [(100.0, "plateau"), (1e8, "inconclusive")])
def test_a_stiff_system_is_not_mistaken_for_a_consistent_one(rate, verdict):
    study = mf.consistency_study(sde(A=-rate), replications=200 if rate < 1e3 else 30, regimes="frequency")
    assert kinds(study, "frequency") == {verdict}


def test_a_fading_signal_gives_a_plateau_in_the_window():
    study = mf.consistency_study(sde(K=lambda t: np.exp(-t), T=30), regimes="window")
    assert kinds(study, "window") == {"plateau"}


def test_paths_that_outgrow_floating_point_do_not_fake_a_plateau():
    assert kinds(mf.consistency_study(sde(A=1.0), replications=400, regimes="window"), "window") == {
        "consistent"
    }
    with pytest.raises(mf.NumericalError, match="lost to rounding"):
        mf.consistency_study(sde(A=8.0, T=10), regimes="noise")


@pytest.mark.filterwarnings("error")
def test_an_unidentified_parameter_is_named_and_the_rest_judged():
    scenario = replace(GAME, model=paper_game(F=0, Q=0, Q_I=0, Q_bar=0, Q_I_bar=0))
    study = mf.consistency_study(scenario, replications=50, regimes="noise")
    assert study.results["verdicts"]["noise"] == {"mean_error": "inconclusive", "private_error": "consistent"}
    assert study.summary().frame.reason[0] == "not identified"
    assert study.tables["curves"].frame.query("estimand == 'mean_error'").rmse.isna().all()
    assert set(study.figures()) == {"parameters", "mean_field"}


def test_an_estimator_that_hides_its_large_errors_gets_no_verdict():
    hiding = altered(lambda params, rng: np.where(params > 2, np.nan, params))
    with pytest.warns(mf.DataWarning, match="failed"):
        study = mf.consistency_study(sde(), replications=50, regimes="noise", estimator=hiding)
    assert kinds(study, "noise") == {"inconclusive"}
    assert study.tables["failures"].frame.failed.sum() == study.tables["curves"].frame.failed.sum() > 0


def test_too_few_replications_give_no_verdict():
    assert kinds(mf.consistency_study(sde(), replications=3, regimes="noise"), "noise") == {"inconclusive"}


def test_units_change_no_rate():
    def rates(time, theta):
        model = mf.LinearSDE(A=-1 / time, K=1 / time / theta, D=time**-0.5, T=time, theta=theta)
        scenario = mf.Scenario(model, schedule=mf.Schedule(time / 4))
        return (
            mf.consistency_study(scenario, replications=10, regimes=["window", "noise"]).summary().frame.rate
        )

    assert_allclose(rates(3600.0, 1e-9), rates(1.0, 1.0), rtol=1e-6)


def test_figures_show_the_numbers_of_the_table(paper):
    ax = paper.figures()["mean_field"].figure.axes[0]
    rows = paper.tables["curves"].frame.query("regime == 'frequency' and estimand == 'mean_field'")
    drawn = [list(line.get_ydata()) for line in ax.lines]
    assert all(
        wanted in drawn for wanted in (rows.rmse.tolist(), rows.exact.tolist(), rows.floor.tolist()[:2])
    )
    assert ax.get_title() == "frequency: plateau"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"regimes": ["frequncy"]}, "Did you mean 'frequency'"),
        ({"regimes": []}, "empty"),
        ({"estimator": "mle"}, "on its own"),
        ({"estimator": mf.Method("pooled")}, "on its own"),
        ({"replications": 1}, "at least 2"),
        ({"scenario": sde(theta=None)}, "theta"),
        ({"scenario": sde(K=0.0)}, "no effect"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(mf.InputError, match=message):
        mf.consistency_study(**{"scenario": sde()} | arguments)


def test_an_error_below_rounding_is_not_called_a_plateau():
    # The mean field forgets its start so fast that its exact error at T is far below its last digit.
    study = mf.consistency_study(replace(GAME, model=paper_game(A=-30)), replications=50, regimes="noise")
    assert study.results["verdicts"]["noise"]["private_error"] == "consistent"
    assert study.summary().frame.reason[2] == "its error is lost to rounding"
    assert set(study.figures()) == {"parameters", "mean_field"}


def test_an_error_that_grows_is_said_to():
    scenario = sde()

    def last_step(model, paths, belief, rng):
        return mf.Method("wls")(scenario.transitions(model.times[-2:]), paths[:, -2:], belief, rng)

    study = mf.consistency_study(scenario, replications=100, regimes="frequency", estimator=last_step)
    assert study.results["verdicts"] == {"frequency": {"theta": "inconclusive"}}
    assert study.summary().frame.rate[0] == pytest.approx(0.5, abs=0.1)
    assert ranked(study) == {"more frequent sampling": ["grows"]}


def test_the_floor_sees_a_pulse_that_only_the_finer_designs_see():
    pulse = sde(A=0.0, K=lambda t: 1.0 + (0.503 <= t < 0.504))
    floor = mf.consistency_study(pulse, replications=2, regimes="frequency").summary().frame.floor
    assert_allclose(floor, (0.999 + 0.001 * 2**2) ** -0.5, rtol=1e-8)
