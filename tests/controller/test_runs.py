"""Runs: games that hide the errors, harmful schedules, users' estimators, units, seeds and refusals."""

import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from closed_loop import matrix, paper

import ietdmfc as mf
from ietdmfc.controller.run_plots import plot_coordinates, plot_predictions

ESTIMATORS = ["mle", "wls", "bayes", "carry"]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_without_coupling_in_the_dynamics_every_belief_is_kept(estimator):
    scenario = paper(10, C=0, F=0, step=0.1, modify_at=(0.5, 1), error_set=mf.Box(-50, 50))
    with pytest.warns(mf.IdentificationWarning, match="t = 0.5, 1 the observations do not identify"):
        run = mf.run(scenario, estimator=estimator, replications=3)
    assert list(run.modifications.frame.outcome) == ["unidentified", "unidentified"]
    assert run.regret == mf.run(scenario, modify_at=[], replications=3).regret > 0
    with pytest.raises(mf.NotIdentifiedError, match="C or F"):
        mf.plan(scenario, 1, estimator=estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_equal_riccati_solutions_hide_the_mean_error_but_not_the_mean_field(estimator):
    # P₁ stays at 0.7, and P₁ C = Q Γ makes P₀ equal to it.
    game = mf.Game(A=0, B=1, R=1, C=0.21, Q=0.49, Gamma=0.3, Q_I_bar=0.7, D=0.02, T=2)
    scenario = replace(paper(200, step=0.1, error_set=mf.Box(-50, 50)), model=game)
    with warnings.catch_warnings():
        warnings.simplefilter("error", mf.IetdmfcWarning)
        run = mf.run(scenario, estimator=estimator, replications=10)
        assert len(mf.plan(scenario, 2, estimator=estimator).modify_at) == 2
    rows = run.modifications.frame
    assert (np.abs(rows.state_rmse - rows.forecast) < 5 * rows.mcse).all()
    assert rows.state_rmse.max() < 0.05 * run.forecast.prediction_rmse[0]
    assert run.regret == run.forecast.regret == 0


def test_a_harmful_schedule_is_warned_of_and_is_harmful():
    scenario = paper(D=0.4)
    with pytest.warns(mf.ScheduleWarning, match="worse than never modifying"):
        harmful = mf.run(scenario, replications=10)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        times = mf.plan(scenario, 2, estimator="carry").modify_at
        planned = mf.run(scenario, estimator="carry", modify_at=times, replications=10)
        never = mf.run(scenario, modify_at=[], replications=10)
    assert planned.regret < never.regret < harmful.regret


def test_a_plan_that_does_harm_is_not_answered_by_advice_to_plan():
    with pytest.warns(mf.ScheduleWarning, match="make fewer modifications"):
        mf.plan(paper(D=4, step=0.2, modify_at=()), 4)


def test_a_users_estimator_runs_on_its_own_copy_of_the_paths():
    def careless(model, paths, belief, rng):
        params = mf.Method("wls")(model, paths, belief, rng).params
        paths[:], belief[:] = 0, 0
        return SimpleNamespace(params=params)

    scenario = matrix(20)
    own, method, plain = (
        mf.run(scenario, estimator=e, replications=3) for e in (careless, mf.Method(), "wls")
    )
    assert (own.regret, method.regret) == pytest.approx((plain.regret, plain.regret), rel=1e-9)
    assert own.modifications.frame.coverage.isna().all()
    assert method.modifications.frame.coverage.equals(plain.modifications.frame.coverage)
    assert not own.forecast.exact


def test_a_random_estimator_draws_from_the_seed_and_leaves_the_noise_alone():
    def jittery(model, paths, belief, rng):
        params = mf.Method("wls")(model, paths, belief, rng).params
        return SimpleNamespace(params=params + 1e-7 * rng.standard_normal(params.shape))

    first, again, plain = (mf.run(paper(), estimator=e, replications=2) for e in (jittery, jittery, "wls"))
    assert first.regret == again.regret != plain.regret
    assert first.regret == pytest.approx(plain.regret, rel=1e-6)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (lambda *_: None, "params must hold real numbers"),
        (lambda *_: SimpleNamespace(params=np.zeros(2)), r"must have shape \(10, 2\)"),
        (mf.Method("pooled"), "one row for each agent"),
    ],
)
def test_an_estimator_that_returns_the_wrong_thing_is_refused(estimator, message):
    with pytest.raises(mf.InputError, match=message):
        mf.run(paper(10), estimator=estimator, replications=1)


def test_one_seed_gives_every_schedule_the_same_noise():
    # With no coupling of any kind a belief changes nothing, so only the noise could differ.
    scenario = replace(paper(), model=mf.Game(A=-1, B=1, C=1, R=1, D=0.1, T=2))
    never, often = (mf.run(scenario, modify_at=t, replications=2, seed=4) for t in ([], [0.1, 0.5, 1.5]))
    np.testing.assert_allclose(never.trace.paths, often.trace.paths, atol=1e-9)
    assert not np.allclose(never.trace.paths, mf.run(scenario, replications=2, seed=5).trace.paths)


def in_units(scenario, state, time):
    """The same scenario with each coordinate multiplied by ``state`` and times by ``time``."""
    g, people, U, V = scenario.model, scenario.population, np.diag(state), np.diag(1 / state)
    game = mf.Game(
        **{name: U @ getattr(g, name) @ V / time for name in "AC"},
        **{name: U @ getattr(g, name) / time for name in "BF"},
        **{name: U @ getattr(g, name) @ V for name in ("Gamma", "Gamma_bar")},
        **{name: V @ getattr(g, name) @ V / time for name in ("Q", "Q_I")},
        **{name: V @ getattr(g, name) @ V for name in ("Q_bar", "Q_I_bar")},
        **{name: U @ getattr(g, name) for name in ("s", "eta", "s_bar", "eta_bar")},
        D=U @ g.D / np.sqrt(time),
        R=g.R / time,
        T=g.T * time,
    )
    population = replace(
        people,
        **{name: U @ getattr(people, name) for name in ("state_mean", "error_mean")},
        **{name: U @ getattr(people, name) @ U for name in ("state_cov", "error_cov")},
    )
    schedule = mf.Schedule(time * scenario.schedule.step, [time * t for t in scenario.schedule.modify_at])
    return mf.Scenario(game, population, schedule, mf.Box(-4 * np.tile(state, 2), 4 * np.tile(state, 2)))


@pytest.mark.filterwarnings("ignore::ietdmfc.base.exceptions.IetdmfcWarning")
@pytest.mark.parametrize("estimator", ["mle", "carry"])
@pytest.mark.parametrize(("state", "time"), [((1e-6, 1e6), 1e6), ((1e6, 1e-6), 1e-6), ((1e-6, 1e-6), 1.0)])
def test_nothing_depends_on_the_units(state, time, estimator):
    def results(state, time):
        scenario = in_units(matrix(6, modify_at=(0.05, 0.3, 0.35, 0.7)), np.array(state), time)
        run, plan = (
            mf.run(scenario, estimator=estimator, replications=2),
            mf.plan(scenario, 3, estimator=estimator),
        )
        gated = mf.forecast(scenario, estimator=estimator, gate=mf.Gate(std_error=0.3 * np.array(state)))
        agent = mf.Agent(scenario.model, np.array(state))
        agent.observe(0, 0)
        return [
            [run.regret, run.cost, run.forecast.regret, plan.regret],
            run.trace.predictions / state,
            run.trace.upper / state,
            np.array(plan.modify_at + gated.modify_at) / time,
            agent.control(0.41 * time, state),
        ]

    for found, wanted in zip(results(state, time), results((1.0, 1.0), 1.0), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-7)


def test_a_run_shows_itself():
    run = mf.run(matrix(7, n=3), replications=1, keep=4)
    assert run.trace.paths.shape == (4, 21, 3)
    assert np.isnan(run.regret_mcse)
    assert "nan" not in repr(run).lower()
    assert f"Regret {run.regret:.4g};" in run._repr_html_()
    assert f"{run.forecast.regret:.6g}" in run.forecast._repr_html_()
    np.testing.assert_array_equal(run.plot(2).lines[3].get_ydata(), run.trace.paths[3, :, 2])
    np.testing.assert_array_equal(plot_predictions(run).lines[0].get_ydata(), run.trace.predictions[0, :, 0])
    assert len(plot_coordinates(run).axes) == 3
    with pytest.raises(mf.InputError, match="coordinate"):
        run.plot(3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenario": "paper.toml"}, "needs a Scenario"),
        ({"scenario": mf.example("ou")}, "game"),
        ({"scenario": replace(paper(), population=None)}, "population"),
        ({"scenario": replace(paper(), schedule=None)}, "schedule"),
        ({"scenario": paper(D=0)}, "singular"),
        ({"modify_at": [0.03]}, "not on the grid"),
        ({"modify_at": [np.nan]}, "finite"),
        ({"modify_at": [1], "complete_information": True}, "nobody modifies"),
        ({"estimator": "pooled"}, "Unknown estimator"),
        ({"replications": 0}, "at least 1"),
        ({"replications": 10**9}, "above the limit"),
        ({"keep": -1}, "at least 0"),
        ({"seed": -1}, "seed"),
        ({"level": 1}, "level"),
    ],
)
def test_a_bad_run_is_refused(options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.run(**{"scenario": paper()} | options)
