"""The closed loop behind a sensor and under a hold: forecasts, simulations, intervals and plans."""

from itertools import combinations

import numpy as np
import pytest
from closed_loop import matrix, mean_and_mcse, paper
from held_loop import POSITION, TALL, device, fine_loop

import ietdmfc as mf
from ietdmfc.controller.correction.attempts import attempt_modifications
from ietdmfc.controller.correction.strategy import Strategy
from ietdmfc.controller.loop import closed_loop
from ietdmfc.controller.operations import sample_game

pytestmark = pytest.mark.filterwarnings("ignore::ietdmfc.base.exceptions.ScheduleWarning")

DEVICES = {
    "hold": (None, True),
    "hold and sensor": (TALL, True),
    "sensor": (TALL, False),
    "hidden state": (POSITION, False),
}


def outcomes_of(scenario, estimator, replications):
    sampled, population = sample_game(scenario)
    strategy = Strategy(sampled.game, estimator, scenario.error_set, agents=population.agents)
    attempts = attempt_modifications(strategy, sampled, scenario.schedule.indices(sampled.game.T))
    return closed_loop(sampled, population, attempts, replications, np.random.SeedSequence(0))[0]


def extrapolated(values):
    """The limit of three values whose pieces halve. The errors of the first and the second order cancel."""
    return (8 * values[2] - 6 * values[1] + values[0]) / 3


@pytest.mark.parametrize(
    ("name", "modify_at"),
    [
        ("hold and sensor", (0.4, 0.8)),
        pytest.param("hold and sensor", (), marks=pytest.mark.slow),
        pytest.param("hold", (0.4, 0.8), marks=pytest.mark.slow),
        pytest.param("sensor", (0.4, 0.8), marks=pytest.mark.slow),
    ],
)
def test_the_forecast_is_that_of_a_separate_fine_simulation(name, modify_at):
    scenario = device(matrix(2, noise=1.0, step=0.2, modify_at=modify_at), *DEVICES[name])
    runs = [fine_loop(scenario, pieces) for pieces in (4, 8, 16)]

    def wanted(measure):
        return extrapolated([measure(run) for run in runs])

    forecast = mf.forecast(scenario)
    assert forecast.regret == pytest.approx(wanted(lambda one: one.regret), rel=2e-4)
    assert forecast.mean_field == pytest.approx(wanted(lambda one: one.mean_field[..., 0]), abs=1e-5)
    if modify_at:
        squares = wanted(lambda one: (one.errors**2).sum(axis=(1, 2, 3)) / 2)
        assert forecast.state_rmse**2 == pytest.approx(squares, rel=1e-4)
    found = outcomes_of(scenario, "wls", 20_000)
    for values, truth in ((found.regret, forecast.regret), (found.cost, wanted(lambda one: one.cost))):
        mean, mcse = mean_and_mcse(values.sum(axis=1))
        assert abs(mean - truth) < 4 * mcse


@pytest.mark.parametrize("agents", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_the_regret_of_noise_alone_is_that_of_the_fine_simulation(agents):
    game = mf.Game(A=0.5, B=1, C=-2, F=0.5, D=1, R=1, T=1, Q_I=1, Q=2, Gamma=0.5, Q_bar=1, Gamma_bar=0.5)
    scenario = device(mf.Scenario(game, mf.Population(agents=agents), mf.Schedule(0.5)), 0.3)
    still = np.zeros((agents, 1))
    wanted = extrapolated([fine_loop(scenario, pieces, still, still).regret for pieces in (20, 40, 80)])
    assert mf.forecast(scenario).regret == pytest.approx(wanted, rel=1e-5)
    mean, mcse = mean_and_mcse(outcomes_of(scenario, "wls", 40_000).regret.sum(axis=1))
    assert abs(mean - wanted) < 4 * mcse


@pytest.mark.parametrize("name", DEVICES)
def test_carried_information_is_forecast_exactly_and_covers_among_three_agents(name):
    scenario = device(matrix(3, step=0.05, modify_at=(0.5, 0.55, 0.6, 0.8)), *DEVICES[name])
    found, forecast = outcomes_of(scenario, "carry", 4000), mf.forecast(scenario, estimator="carry")
    pairs = [
        (found.regret.sum(axis=1), forecast.regret),
        (found.squared_error, forecast.prediction_rmse**2),
        ((found.mean_error**2).sum(axis=-1), forecast.mean_error_rmse**2),
        (found.mean_field, forecast.mean_field),
        (found.covered, 0.95),
    ]
    for values, wanted in pairs:
        mean, mcse = mean_and_mcse(values)
        assert (np.abs(mean - wanted) < 4 * mcse).all()
    # The agents' own standard errors are the forecast's, which propagates the covariances another way.
    assert np.linalg.norm(found.width[0], axis=1) / (2 * 1.959964) == pytest.approx(forecast.state_rmse)


@pytest.mark.parametrize(
    ("noise", "times", "rmse", "regret", "end"),
    [
        (0, [], [], 37.5, 3.049),
        (0, [0.1, 1.0], [1.357, 0.0900], 27.1, 1.356),
        (0.02, [0.1, 1.0], [2.39, 0.0942], 31.3, 1.357),
    ],
)
def test_the_reference_figures(noise, times, rmse, regret, end):
    scenario, wanted = device(paper(25_000, modify_at=times), noise), [*rmse, regret, end]
    forecast, run = mf.forecast(scenario, limit=True), mf.run(scenario, replications=2)
    assert [*forecast.state_rmse, forecast.regret, *forecast.mean_field[-1]] == pytest.approx(
        wanted, rel=0.005
    )
    found = [*run.modifications.frame.state_rmse, run.regret, *run.mean_field[-1]]
    assert found == pytest.approx(wanted, rel=0.02)


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("step", [0.02, 0.1])
@pytest.mark.parametrize("estimator", ["mle", "carry"])
@pytest.mark.parametrize(
    ("agents", "replications"),
    [
        (10, 1000),
        pytest.param(100, 300, marks=pytest.mark.slow),
        pytest.param(10_000, 20, marks=pytest.mark.slow),
    ],
)
def test_the_agents_intervals_cover(agents, replications, estimator, step, noise):
    scenario = device(paper(agents, step=step, modify_at=(0.4, 1.0, 1.8), error_set=mf.Box(-50, 50)), noise)
    mean, mcse = mean_and_mcse(outcomes_of(scenario, estimator, replications).covered)
    assert (np.abs(mean - 0.95) < 4 * mcse).all()
    assert mcse.max() < 0.007


def test_the_held_regret_tends_to_the_continuous_one():
    def regret(step, hold):
        return mf.forecast(device(paper(10, step=step, modify_at=(0.2, 1.0)), hold=hold), limit=True).regret

    coarse, fine = (regret(step, True) - regret(step, False) for step in (0.02, 0.002))
    assert coarse / fine == pytest.approx(10, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["wls", "carry"])
@pytest.mark.parametrize(("noise", "hold"), [(0, True), (0.05, True), (0.05, False)])
def test_the_plan_is_the_best_of_all_schedules(noise, hold, estimator):
    scenario = device(paper(step=0.2, modify_at=()), noise, hold)
    least = 1 if estimator == "carry" else 2
    schedules = [pair for pair in combinations(scenario.times[2:-1], 2) if pair[1] - pair[0] > least * 0.19]
    regrets = [
        mf.forecast(scenario, estimator=estimator, modify_at=pair, limit=True).regret for pair in schedules
    ]
    assert mf.plan(scenario, 2, estimator=estimator, limit=True).regret == pytest.approx(min(regrets))


@pytest.mark.parametrize("hold", [False, True])
def test_a_run_is_drawn_beside_its_own_replications_equilibrium(hold):
    scenario = device(paper(3, step=0.1, modify_at=(), D=1e-9), hold=hold)
    run = mf.run(scenario, complete_information=True, replications=5)
    lines = {line.get_label(): line.get_ydata() for line in run.plot().lines}
    np.testing.assert_allclose(lines["equilibrium"], lines["actual mean field"], atol=1e-7)
    np.testing.assert_allclose(run.equilibrium, run.mean_field, atol=1e-7)
    assert abs(run.equilibrium[0, 0] - lines["equilibrium"][0]) > 0.01


def test_the_width_is_that_of_the_agents_intervals():
    run = mf.run(paper(30, error_set=mf.Box(-13, 13)), replications=1)
    widths = (run.trace.upper - run.trace.lower).mean(axis=(0, 2))
    assert run.modifications.frame.width.to_numpy() == pytest.approx(widths)
