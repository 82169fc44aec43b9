"""The forecast and the simulation against reference figures for the paper's example, and each other."""

from dataclasses import replace

import numpy as np
import pytest
from closed_loop import matrix, mean_and_mcse, paper

import ietdmfc as mf
from ietdmfc.controller.correction.attempts import attempt_modifications
from ietdmfc.controller.correction.strategy import Strategy
from ietdmfc.controller.loop import closed_loop
from ietdmfc.controller.operations import sample_game

pytestmark = pytest.mark.filterwarnings("ignore::ietdmfc.base.exceptions.ScheduleWarning")

OFTEN = [k / 10 for k in range(1, 20)]
# Times, estimator, state RMSE by time, regret and z(2), for N → ∞ and unconstrained estimates.
REFERENCE = [
    ([], "mle", {}, 34.976, 3.044452),
    ([0.1, 1.0], "mle", {0.1: 1.3889, 1.0: 0.0918}, 24.944, 1.333139),
    ([0.1, 1.0], "carry", {0.1: 1.3889, 1.0: 0.0463}, 24.943, 1.333139),
    (OFTEN, "mle", {1.0: 1.6895, 1.9: 1.5057}, 27.230, 1.333139),
    (OFTEN, "carry", {1.0: 0.0463, 1.9: 0.0267}, 23.530, 1.333139),
    ([0.06, 0.2], "carry", {0.06: 2.9728, 0.2: 0.1640}, 19.775, 1.126752),
]


@pytest.mark.parametrize(("times", "estimator", "rmse", "regret", "end"), REFERENCE)
def test_the_reference_figures_by_forecast_and_by_simulation(times, estimator, rmse, regret, end):
    scenario, places = paper(25_000, modify_at=times), [times.index(time) for time in rmse]
    forecast = mf.forecast(scenario, estimator=estimator, limit=True)
    # The references are rounded to four decimals, which is more than 0.1% of the smallest.
    assert forecast.state_rmse[places] == pytest.approx(list(rmse.values()), rel=1e-3, abs=5e-5)
    assert forecast.regret == pytest.approx(regret, rel=1e-4)
    assert forecast.mean_field[-1, 0] == pytest.approx(end, abs=1e-6)
    run = mf.run(scenario, estimator=estimator, replications=2)
    assert run.modifications.frame.state_rmse.to_numpy()[places] == pytest.approx([*rmse.values()], rel=0.03)
    assert (run.regret, run.mean_field[-1, 0]) == pytest.approx((regret, end), rel=0.03)
    assert run.equilibrium[-1, 0] == pytest.approx(0.768843, abs=0.01)


def test_the_example_with_its_error_set_and_50000_agents():
    example = mf.example("paper")
    run = mf.run(replace(example, population=replace(example.population, agents=50_000)), replications=2)
    assert list(run.modifications.frame.state_rmse) == pytest.approx([1.3889, 0.0918], rel=0.02)
    assert run.mean_field[-1, 0] == pytest.approx(1.3331, abs=0.01)


def test_frequent_modifications_are_fifty_times_as_precise_with_carried_information():
    runs = [mf.run(paper(5000, modify_at=OFTEN), estimator=name, replications=2) for name in ("mle", "carry")]
    forgetting, carrying = (run.modifications.frame.state_rmse.iloc[-1] for run in runs)
    assert forgetting > 50 * carrying


def test_two_planned_modifications_lose_a_fifth_less_than_the_papers_two():
    scenario = paper(1000)
    plan = mf.plan(scenario, 2, estimator="carry", limit=True)
    assert plan.regret < 0.8 * mf.forecast(scenario, limit=True).regret
    planned = mf.run(scenario, estimator="carry", modify_at=plan.modify_at, replications=100)
    assert planned.regret < 0.8 * mf.run(scenario, replications=100).regret


def outcomes(scenario, estimator, told, replications):
    """Each replication's outcomes, when the agents believe that there are ``told`` of them."""
    sampled, population = sample_game(scenario)
    strategy = Strategy(sampled.game, estimator, agents=told)
    attempts = attempt_modifications(strategy, sampled, scenario.schedule.indices(sampled.game.T))
    return closed_loop(sampled, population, attempts, replications, np.random.SeedSequence(0))[0]


@pytest.mark.parametrize("estimator", ["wls", "carry"])
@pytest.mark.parametrize("agents", [1, 3])
def test_the_forecast_is_exact_for_a_few_agents_in_a_matrix_game(estimator, agents):
    scenario = matrix(agents, n=3, noise=0.3, step=0.1, modify_at=(0.3, 0.6, 0.8))
    found = outcomes(scenario, estimator, agents, 10_000)

    def worst(forecast):
        pairs = [
            (found.regret.sum(axis=1), forecast.regret),
            (found.squared_error, forecast.prediction_rmse**2),
            ((found.mean_error**2).sum(axis=-1), forecast.mean_error_rmse**2),
            (found.mean_field, forecast.mean_field),
        ]
        scores = [(mean_and_mcse(values), wanted) for values, wanted in pairs]
        return max(np.abs((mean - wanted) / mcse).max() for (mean, mcse), wanted in scores)

    assert worst(mf.forecast(scenario, estimator=estimator)) < 4
    assert worst(mf.forecast(scenario, estimator=estimator, limit=True)) > 10


@pytest.mark.parametrize("scenario", [paper(modify_at=OFTEN), matrix(100, n=3, modify_at=(0.3, 0.35, 0.9))])
def test_carried_intervals_cover_among_100_agents(scenario):
    coverage = mf.run(scenario, estimator="carry", replications=200).modifications.frame.coverage
    assert coverage.between(0.93, 0.97).all()


def test_carried_intervals_need_the_number_of_agents():
    # The first estimates are so noisy that even their mean is off, which agents who assume the limit ignore.
    told, untold = (
        outcomes(paper(), "carry", agents, 300).covered.mean(axis=(0, 2)) for agents in (100, None)
    )
    assert np.abs(told - 0.95).max() < 0.02
    assert untold.min() < 0.93


def test_the_forecast_says_when_it_is_only_that_of_least_squares():
    bounded = paper(error_set=mf.Box(-9, 9))
    exact = {name: mf.forecast(bounded, estimator=name).exact for name in ("mle", "bayes", "wls", "carry")}
    assert exact == {"mle": False, "bayes": False, "wls": True, "carry": True}
    assert mf.forecast(paper()).exact
    run = mf.run(bounded, replications=50)
    assert "no error set" in repr(run)
    assert abs(run.regret - run.forecast.regret) > 4 * run.regret_mcse
