"""Regret and cost against direct simulation, closed forms, and other grids."""

import warnings

import numpy as np
import pytest
from closed_loop import direct_costs, matrix, mean_and_mcse, paper
from direct_integration import Paper, integrate
from games import random_game
from scipy.integrate import quad_vec

import ietdmfc as mf

# Euler's method with 400 pieces is this far from its limit.
EULER = 0.005


@pytest.fixture(scope="module")
def direct():
    scenario = matrix(400, step=0.1)
    return scenario, *direct_costs(scenario, 12, 40, np.random.default_rng(0))


def distance(values, value, mcse):
    """How far the mean of ``values`` is from ``value``, where 1 is what chance and Euler's method allow."""
    mean, error = mean_and_mcse(values)
    return abs(mean - value) / (4 * np.hypot(error, mcse) + EULER * abs(value))


def test_regret_is_the_difference_of_two_simulated_costs(direct):
    scenario, actual, best = direct
    run = mf.run(scenario, replications=50)
    assert distance(actual - best, run.regret, run.regret_mcse) < 1
    assert distance(actual - best, run.forecast.regret, 0) < 1
    assert distance(actual - best, 1.15 * run.regret, run.regret_mcse) > 1


def test_cost_is_the_simulated_cost(direct):
    scenario, actual, _ = direct
    run = mf.run(scenario, replications=50)
    assert distance(actual, run.cost, run.cost_mcse) < 1
    assert distance(actual, 1.15 * run.cost, run.cost_mcse) > 1


@pytest.mark.slow
def test_the_cost_of_noise_among_two_agents_is_the_simulated_cost_on_a_grid_of_one_step():
    game = random_game(6, 2, 2, C=-4, D=[[1, 0.5], [0, 2]])

    def scenario(agents):
        return mf.Scenario(game, mf.Population(agents=agents), mf.Schedule(1))

    actual, _ = direct_costs(scenario(2), 2000, 150, np.random.default_rng(1))
    run, crowd = mf.run(scenario(2), replications=20_000), mf.run(scenario(1000), replications=20)
    assert distance(actual, run.cost, run.cost_mcse) < 1
    assert distance(actual, crowd.cost, crowd.cost_mcse) > 1


@pytest.mark.parametrize(
    "changes", [{}, pytest.param({"A": [[-70, 30], [1, -1]]}, marks=pytest.mark.slow)], ids=["mild", "stiff"]
)
def test_regret_and_cost_without_noise_are_the_integrals_on_any_grid(changes):
    g, population = random_game(1, 2, 1, D=0, **changes), matrix(3).population
    runs = [mf.run(mf.Scenario(g, population, mf.Schedule(h)), replications=1) for h in (1, 0.3, 0.02)]
    exact, states, beliefs = Paper(g), runs[0].trace.paths[:, 0].T, runs[0].trace.predictions[:, 0].T
    own, S = exact.plans(0.0, beliefs)[1], exact.S

    def mean(columns):
        return columns.mean(axis=1, keepdims=True)

    def control(t, x):
        return -S @ (exact.P1(t) @ x + own(t))

    def equation_1(t, x):
        u = control(t, x)
        return g.A @ x + g.B @ u + g.C @ mean(x) + g.F @ mean(u)

    def equation_5(t, value):
        P1, z = exact.P1(t), mean(paths(t))
        coupling = (P1 @ g.C - g.Q @ g.Gamma) @ z + P1 @ g.F @ mean(control(t, z))
        return -((g.A.T - P1 @ g.B @ S) @ value + coupling - exact.nu)

    def square(v, weight):
        return (v * (weight @ v)).sum(axis=0).mean() / 2

    def state_cost(x, Q_I, s, Q, Gamma, eta):
        return square(x - s[:, None], Q_I) + square(x - Gamma @ mean(x) - eta[:, None], Q)

    def rates(t):
        cost = state_cost(paths(t), g.Q_I, g.s, g.Q, g.Gamma, g.eta) + square(control(t, paths(t)), g.R)
        return np.array([square(S @ (own(t) - best(t)), g.R), cost])

    paths = integrate(equation_1, 0, 1, states)
    best = integrate(equation_5, 1, 0, -exact.final - g.Q_bar @ g.Gamma_bar @ mean(paths(1)))
    regret, cost = quad_vec(rates, 0, 1, epsrel=1e-7)[0]
    cost += state_cost(paths(1), g.Q_I_bar, g.s_bar, g.Q_bar, g.Gamma_bar, g.eta_bar)
    for run in runs:
        assert (run.regret, run.cost) == pytest.approx((regret, cost), rel=1e-5)


@pytest.mark.parametrize(("rate", "step"), [(1, 1), (1, 0.05), (60, 1), (60, 0.25)])
def test_the_cost_of_a_regulator_is_its_value_function(rate, step):
    """With P = κ tanh κ(T − t), the value from x = 0 is ½ D² ∫ P dt = ½ D² log cosh κT."""
    game = mf.Game(A=0, B=1, R=1, Q_I=rate**2, D=0.5, T=1)
    run = mf.run(mf.Scenario(game, mf.Population(agents=5), mf.Schedule(step)), replications=4000)
    wanted = 0.125 * np.log(np.cosh(rate))
    assert abs(run.cost - wanted) <= 4 * run.cost_mcse + 1e-5 * wanted < 0.03 * wanted
    assert run.regret == 0


@pytest.mark.parametrize("agents", [1, 2])
def test_the_regret_of_a_few_agents_who_never_modify_is_the_same_on_any_grid(agents):
    singular = random_game(1, 2, 1, A=[[0, 1], [0, 0]], D=[[0], [1]])
    for game in (paper(D=1).model, paper(D=1, T=0.01, modify_at=()).model, singular):
        people = mf.Population(agents=agents, error_mean=0.1, error_cov=0.01)
        scenarios = [mf.Scenario(game, people, mf.Schedule(game.T * h)) for h in (1, 0.3, 0.01)]
        regrets = [mf.forecast(scenario).regret for scenario in scenarios]
        assert regrets == pytest.approx([regrets[-1]] * 3, rel=1e-5)
        run = mf.run(scenarios[1], replications=4000)
        assert abs(run.regret - regrets[-1]) < 4 * run.regret_mcse


def regret_of_one_agent(scenario, pieces):
    """The expected regret of an agent who is the whole population, and starts at 0 with the right belief.

    All is affine in the noise. Column 0 has none, and each other column one kick in the middle of a piece.
    """
    g, exact, n = scenario.model, Paper(scenario.model), scenario.model.dimension
    times = np.linspace(0, g.T, pieces * (len(scenario.times) - 1) + 1)
    h, S, width = times[1], exact.S, g.D.shape[1]
    x = np.zeros((len(times), n, 1 + width * (len(times) - 1)))
    first, belief, plan, middles = 0, x[0], exact.plans(0.0, x[0])[1], []
    for j, t in enumerate(times[:-1] + h / 2):
        if j in pieces * scenario.schedule.indices(g.T):
            seen = x[first : j + 1 : pieces].transpose(2, 0, 1)
            fit = mf.fit(g.transitions(times[first : j + 1 : pieces]), seen, belief=belief.T, check=False)
            first, belief = j, fit.mean_field().params.T
            plan = exact.plans(times[j], belief)[1]
        P1, own, kick = exact.P1(t), plan(t), np.zeros_like(x[0])
        kick[:, 1 + width * j : 1 + width * (j + 1)] = np.sqrt(h) * g.D
        drift, push = g.A + g.C - (g.B + g.F) @ S @ P1, -(g.B + g.F) @ S @ own
        z = np.linalg.solve(np.eye(n) - h / 2 * drift, x[j] + (h * push + kick) / 2)
        x[j + 1] = 2 * z - x[j]
        pull = (P1 @ g.C - g.Q @ g.Gamma) @ z - P1 @ g.F @ S @ (P1 @ z + own) - exact.nu
        middles.append(((g.A - g.B @ S @ P1).T, pull, own))
    best, regret = -exact.final - g.Q_bar @ g.Gamma_bar @ x[-1], 0.0
    for drift, pull, own in reversed(middles):
        middle = np.linalg.solve(np.eye(n) - h / 2 * drift, best + h / 2 * pull)
        best, miss = 2 * middle - best, S @ (own - middle)
        miss[:, 1:] -= miss[:, :1]
        regret += h * (miss * (g.R @ miss)).sum() / 2
    return regret


@pytest.mark.filterwarnings("ignore:This schedule is forecast to do worse")
@pytest.mark.parametrize("modify_at", [(), (0.5,), (0.75,)])
def test_the_regret_of_noise_on_a_coarse_grid_is_that_of_direct_integration(modify_at):
    for game in (paper(T=1, D=1, modify_at=()).model, random_game(6, 2, 2, C=[[-6, 3], [1, -5]])):
        scenario = mf.Scenario(game, mf.Population(agents=1), mf.Schedule(0.25, modify_at))
        # The midpoint rule errs by the square of a piece, which two sizes remove.
        wanted = (4 * regret_of_one_agent(scenario, 60) - regret_of_one_agent(scenario, 30)) / 3
        run = mf.run(scenario, replications=40_000)
        assert run.forecast.regret == pytest.approx(wanted, rel=2e-5)
        assert abs(run.regret - wanted) < 4 * run.regret_mcse


def test_the_cost_does_not_depend_on_the_origin():
    def costs(origin):
        game = mf.Game(A=0, B=1, F=0.5, D=0.1, R=1, T=2, Q_I=0.5, s=origin, Q=1, Gamma=1)
        people = mf.Population(agents=10, state_mean=origin, error_mean=0.1)
        scenario = mf.Scenario(game, people, mf.Schedule(0.1, [1]))
        return mf.run(scenario, replications=3).segments.frame.cost.to_numpy()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mf.ScheduleWarning)
        for origin in (5e6, 1e8):
            assert costs(origin) == pytest.approx(costs(0), rel=1e-4)


def test_segments_add_up_and_the_first_holds_the_mean_error():
    run = mf.run(paper(), replications=20)
    segments = run.segments.frame
    assert (list(segments.start), list(segments.end)) == ([0, 0.1, 1], [0.1, 1, 2])
    assert (segments.regret.sum(), segments.cost.sum()) == pytest.approx((run.regret, run.cost))
    assert segments.regret.is_monotonic_decreasing
    assert segments.regret.min() > 0


def test_complete_information_follows_the_equilibrium_with_a_regret_of_order_one_over_n():
    runs = [mf.run(paper(agents), complete_information=True, replications=100) for agents in (10, 1000)]
    assert runs[0].forecast.regret == pytest.approx(100 * runs[1].forecast.regret)
    for run in runs:
        assert abs(run.regret - run.forecast.regret) < 4 * run.regret_mcse
    np.testing.assert_allclose(runs[1].mean_field, runs[1].equilibrium, atol=4 * 0.1 / np.sqrt(100 * 1000))


def test_the_monte_carlo_error_is_the_spread_over_seeds():
    scenario = paper(20, T=0.2, step=0.05, modify_at=[0.1], D=0.02)
    runs = [mf.run(scenario, replications=30, seed=seed) for seed in range(30)]
    rows = [run.modifications.frame.iloc[0] for run in runs]
    for pairs in ([(run.regret, run.regret_mcse) for run in runs], [(r.state_rmse, r.mcse) for r in rows]):
        values, errors = np.transpose(pairs)
        assert values.std(ddof=1) == pytest.approx(errors.mean(), rel=3.5 / np.sqrt(2 * 29))
