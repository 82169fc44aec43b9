"""Scenarios for the controller's tests, and a direct simulation of its costs."""

from dataclasses import replace
from functools import cache

import numpy as np
from direct_integration import Paper
from games import random_game

import ietdmfc as mf


def paper(agents=100, *, error_set=None, step=0.02, modify_at=(0.1, 1.0), **changes):
    """The paper's example, by default with no error set. D = 0.1 is our assumption."""
    example = mf.example("paper")
    game = replace(example.model, **changes) if changes else example.model
    population = replace(example.population, agents=agents)
    return mf.Scenario(game, population, mf.Schedule(step, modify_at), error_set)


@cache
def _game(seed, n, m, noise):
    game = random_game(seed, n, m)
    return replace(game, D=noise * game.D)


def matrix(agents, *, seed=6, n=2, m=2, noise=0.05, step=0.05, modify_at=(0.3, 0.6), error_set=None):
    """A random game on [0, 1], with correlated initial states and errors."""
    cov = 0.5 * np.eye(n) + 0.2
    population = mf.Population(
        agents=agents,
        state_mean=np.linspace(1, -0.5, n),
        state_cov=0.2 * cov,
        error_mean=np.linspace(3, -2, n),
        error_cov=cov,
    )
    return mf.Scenario(_game(seed, n, m, noise), population, mf.Schedule(step, modify_at), error_set)


def mean_and_mcse(values):
    return np.mean(values, axis=0), np.std(values, axis=0, ddof=1) / np.sqrt(len(values))


def _costs(game, h, x, u, z):
    """Each replication's mean of (2), from arrays (time, replication, agent, ...)."""

    def square(v, weight):
        return ((v @ weight) * v).sum(axis=-1).mean(axis=-1)

    g = game
    running = square(x - g.s, g.Q_I) + square(u, g.R) + square(x - z @ g.Gamma.T - g.eta, g.Q)
    final = square(x[-1] - g.s_bar, g.Q_I_bar) + square(x[-1] - z[-1] @ g.Gamma_bar.T - g.eta_bar, g.Q_bar)
    return (np.trapezoid(running, dx=h, axis=0) + final) / 2


def direct_costs(scenario, replications, pieces, rng):
    """The cost of Algorithm 4, and that of the best response on the same noise, by Euler's method on (1).

    Only the estimate at a modification comes from the package, through `mf.fit`.
    """
    g, people, grid = scenario.model, scenario.population, scenario.times
    n, exact, shape = g.dimension, Paper(g), (replications, people.agents)
    times = np.linspace(0, g.T, pieces * (len(grid) - 1) + 1)
    h, P1, S = times[1], [exact.P1(t) for t in times], exact.S
    noise = np.sqrt(h) * rng.standard_normal((len(times), *shape, g.D.shape[1])) @ g.D.T
    state_mean, state_cov, error_mean, error_cov = people.moments(n)
    x, u = np.empty((len(times) + 1, *shape, n)), np.empty((len(times), *shape, len(S)))
    x[0] = rng.multivariate_normal(state_mean, state_cov, shape)
    belief = x[0].mean(axis=1, keepdims=True) + rng.multivariate_normal(error_mean, error_cov, shape)

    # g is affine in the belief, so it is solved for the belief 0 and for each unit vector.
    first, plan = 0, exact.plans(0.0, np.eye(n, n + 1, 1))[1]
    due = set(pieces * scenario.schedule.indices(g.T))
    for j, t in enumerate(times):
        if j in due:
            seen = x[first : j + 1 : pieces].reshape(-1, np.prod(shape), n).swapaxes(0, 1)
            model = g.transitions(times[first : j + 1 : pieces])
            fit = mf.fit(model, seen, belief=belief.reshape(-1, n), check=False)
            belief = fit.mean_field().params.reshape(belief.shape)
            first, plan = j, exact.plans(t, np.eye(n, n + 1, 1))[1]
        terms = plan(t)
        u[j] = -(x[j] @ P1[j].T + terms[:, 0] + belief @ (terms[:, 1:] - terms[:, :1]).T) @ S.T
        shared = x[j].mean(axis=1, keepdims=True) @ g.C.T + u[j].mean(axis=1, keepdims=True) @ g.F.T
        x[j + 1] = x[j] + h * (x[j] @ g.A.T + u[j] @ g.B.T + shared) + noise[j]
    z, mean_control = x[:-1].mean(axis=2, keepdims=True), u.mean(axis=2, keepdims=True)
    actual = _costs(g, h, x[:-1], u, z)

    shared, best = z @ g.C.T + mean_control @ g.F.T, np.empty_like(z)
    best[-1] = -exact.final.T - z[-1] @ (g.Q_bar @ g.Gamma_bar).T
    for j in range(len(times) - 1, 0, -1):
        drift = best[j] @ (g.A - g.B @ S @ P1[j]) + shared[j] @ P1[j].T - z[j] @ (g.Q @ g.Gamma).T
        best[j - 1] = best[j] + h * (drift - exact.nu.T)
    for j in range(len(times)):
        u[j] = -(x[j] @ P1[j].T + best[j]) @ S.T
        x[j + 1] = x[j] + h * (x[j] @ g.A.T + u[j] @ g.B.T + shared[j]) + noise[j]
    return actual, _costs(g, h, x[:-1], u, z)
