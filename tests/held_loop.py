"""Scenarios with a sensor or a hold, and a separate fine simulation of their closed loop."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from direct_integration import Paper

import ietdmfc as mf

# Three readings of two states, with correlated errors.
TALL = mf.Sensor(
    H=[[1, 0.3], [-0.2, 0.8], [0.5, 0.5]],
    offset=[1, -2, 0.5],
    noise=[[0.05, 0, 0], [0.02, 0.04, 0], [0, -0.03, 0.06]],
)
POSITION = mf.Sensor(H=[[1, 0.2]], noise=0.002)


def device(scenario, sensor=None, hold=True):
    """``scenario`` behind a ``sensor``, for which a number is its noise."""
    sensor = mf.Sensor(noise=sensor) if isinstance(sensor, float | int) else sensor
    return replace(scenario, schedule=replace(scenario.schedule, hold=hold), sensor=sensor)


class Fine(NamedTuple):
    """Arrays whose last axis has the mean first, and then the effect of each standard normal number."""

    readings: np.ndarray  # (time, agent, reading, column)
    mean_field: np.ndarray  # (time, state, column)
    errors: np.ndarray  # (modification, agent, state, column)
    regret: float
    cost: float


def _responses(values):
    return np.concatenate([values[..., :1], values[..., 1:] - values[..., :1]], axis=-1)


def _expected_square(values, weight):
    """Half the mean over agents of the expected square of ``values`` (agent, k, column)."""
    values = _responses(values)
    return (values * (weight @ values)).sum() / len(values) / 2


def fine_loop(scenario, pieces, states=None, beliefs=None):
    """The closed loop under least squares, by the midpoint rule on (1) and (5) with ``pieces`` in a step.

    All is affine in the random numbers. So one run has none, and each other run sets one of them to 1.
    Only the estimate at a modification comes from the package, through `mf.fit`.
    """
    g, N, grid, exact = scenario.model, scenario.population.agents, scenario.times, Paper(scenario.model)
    n, S, sensor = g.dimension, exact.S, scenario.sensor or mf.Sensor()
    H, offset, V = (np.asarray(part.numbers) for part in sensor.formulas(n))
    times = np.linspace(0, g.T, pieces * (len(grid) - 1) + 1)
    h, width = times[1], g.D.shape[1]
    columns = 1 + N * (2 * n + len(grid) * V.shape[1] + (len(times) - 1) * width)
    numbers = iter(np.eye(columns)[1:])

    def normal(root):
        return root @ np.array([[next(numbers) for _ in root.T] for _ in range(N)])

    if states is None:
        state_mean, state_cov, error_mean, error_cov = scenario.population.moments(n)
        x = state_mean[:, None] + normal(np.linalg.cholesky(state_cov))
        belief = x.mean(axis=0) + error_mean[:, None] + normal(np.linalg.cholesky(error_cov))
    else:
        x, belief = (np.repeat(part[..., None], columns, axis=-1) for part in (states, beliefs))

    def own_g(t):
        """g is affine in the belief, so it is solved for the belief 0 and for each unit vector."""
        terms = plan(t)
        return terms[:, :1] + (terms[:, 1:] - terms[:, :1]) @ belief

    first, plan = 0, exact.plans(0.0, np.eye(n, n + 1, 1))[1]
    readings, mean_field, errors, middles = [], [], [], []
    for j, t in enumerate(times):
        if j % pieces == 0:
            readings.append(H @ x + offset[:, None] + normal(V))
            mean_field.append(x.mean(axis=0))
            if j // pieces in scenario.schedule.indices(g.T):
                seen = np.transpose(readings[first:], (1, 3, 0, 2)).reshape(N * columns, -1, len(H))
                model = scenario.transitions(grid[first : j // pieces + 1])
                fit = mf.fit(model, seen, belief=belief.mT.reshape(-1, n), check=False)
                belief = fit.mean_field().params.reshape(N, columns, n).mT
                first, plan = j // pieces, exact.plans(t, np.eye(n, n + 1, 1))[1]
                errors.append(belief - mean_field[-1])
            held = -S @ (exact.P1(t) @ np.linalg.pinv(H) @ (readings[-1] - offset[:, None]) + own_g(t))
        if j == len(times) - 1:
            break
        P1, kick = exact.P1(t + h / 2), np.sqrt(h) * normal(g.D)
        gain, push = (0 * S @ P1, held) if scenario.hold else (-S @ P1, -S @ own_g(t + h / 2))
        ahead = x + (h * (g.B @ push + g.F @ push.mean(axis=0)) + kick) / 2
        z = np.linalg.solve(np.eye(n) - h / 2 * (g.A + g.C + (g.B + g.F) @ gain), ahead.mean(axis=0))
        middle = z + np.linalg.solve(np.eye(n) - h / 2 * (g.A + g.B @ gain), ahead - ahead.mean(axis=0))
        x = 2 * middle - x
        middles.append((P1, middle, gain @ middle + push))

    def state_cost(x, Q_I, s, Q, Gamma, eta):
        social = x - Gamma @ x.mean(axis=0) - eta[:, None]
        return _expected_square(x - s[:, None], Q_I) + _expected_square(social, Q)

    best, regret = -exact.final - g.Q_bar @ g.Gamma_bar @ x.mean(axis=0), 0.0
    cost = state_cost(x, g.Q_I_bar, g.s_bar, g.Q_bar, g.Gamma_bar, g.eta_bar)
    for P1, x, u in reversed(middles):
        pull = (P1 @ g.C - g.Q @ g.Gamma) @ x.mean(axis=0) + P1 @ g.F @ u.mean(axis=0) - exact.nu
        middle = np.linalg.solve(np.eye(n) - h / 2 * (g.A - g.B @ S @ P1).T, best + h / 2 * pull)
        best = 2 * middle - best
        regret += h * _expected_square(u + S @ (P1 @ x + middle), g.R)
        cost += h * (state_cost(x, g.Q_I, g.s, g.Q, g.Gamma, g.eta) + _expected_square(u, g.R))
    return Fine(*(_responses(np.array(part)) for part in (readings, mean_field, errors or [x])), regret, cost)
