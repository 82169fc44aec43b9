"""The paper's equations integrated as they are printed: the second opinion on every closed form.

Nothing here uses the package but a game's coefficients. Numbers in brackets are the paper's equations.
"""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp


def integrate(rate, start, end, value):
    """The solution of y' = rate(t, y) from y(start) = value, of any shape, as a function of time."""
    value = np.asarray(value, dtype=float)
    solution = solve_ivp(
        lambda t, y: rate(t, y.reshape(value.shape)).ravel(),
        (start, end),
        value.ravel(),
        method="DOP853",
        rtol=1e-11,
        atol=1e-13,
        dense_output=True,
    )
    assert solution.success
    return lambda t: solution.sol(t).reshape(value.shape)


def step_law(drift, forcing, noise, start, end):
    """Flow, forced response and covariance of dy = (drift y + forcing u) dt + noise dW over one step."""
    n, width = forcing(start).shape

    def rate(t, y):
        M, D, cov = drift(t), noise(t), y[:, n + width :]
        return np.hstack([M @ y[:, :n], M @ y[:, n : n + width] + forcing(t), M @ cov + cov @ M.T + D @ D.T])

    return np.split(integrate(rate, start, end, np.eye(n, 2 * n + width))(end), [n, n + width], axis=1)


def joint_law(start, flows, pushes, covs):
    """The mean (time, state) and covariance (time, state, time, state) of y → flow y + push + N(0, cov)."""
    count, n = len(flows) + 1, len(start)
    means, cov = [np.asarray(start, dtype=float)], np.zeros((count, n, count, n))
    for j, flow in enumerate(flows):
        means.append(flow @ means[j] + pushes[j])
        for i in range(j + 1):
            cov[j + 1, :, i] = flow @ cov[j, :, i]
            cov[i, :, j + 1] = cov[j + 1, :, i].T
        cov[j + 1, :, j + 1] = flow @ cov[j, :, j] @ flow.T + covs[j]
    return np.array(means), cov


class Paper:
    """One game. Vectors are columns, so that an array (state, agent) holds many agents."""

    def __init__(self, game):
        g = self.game = game
        S = self.S = np.linalg.inv(g.R) @ g.B.T
        self.nu = (g.Q_I @ g.s + g.Q @ g.eta)[:, None]
        self.final = (g.Q_I_bar @ g.s_bar + g.Q_bar @ g.eta_bar)[:, None]

        def equation_4(t, P):
            return -(P @ g.A + g.A.T @ P + g.Q_I + g.Q - P @ g.B @ S @ P)

        def equation_7(t, P):
            return -(P @ (g.A + g.C) + g.A.T @ P + g.Q_I + g.Q - g.Q @ g.Gamma - P @ (g.B + g.F) @ S @ P)

        def equation_8(t, G):
            return -(g.A.T - self.P0(t) @ (g.B + g.F) @ S) @ G + self.nu

        self.P1 = integrate(equation_4, g.T, 0, g.Q_I_bar + g.Q_bar)
        self.P0 = integrate(equation_7, g.T, 0, g.Q_I_bar + g.Q_bar - g.Q_bar @ g.Gamma_bar)
        self.G = integrate(equation_8, g.T, 0, -self.final)

    def plans(self, first, beliefs):
        """The predictions z (11) and the terms g (5) that follow ``beliefs`` (state, agent) at ``first``."""
        g, S = self.game, self.S

        def mean_control(t, z):
            return -S @ (self.P0(t) @ z + self.G(t))

        z = integrate(lambda t, z: (g.A + g.C) @ z + (g.B + g.F) @ mean_control(t, z), first, g.T, beliefs)

        def equation_5(t, value):
            P1, here = self.P1(t), z(t)
            coupling = (P1 @ g.C - g.Q @ g.Gamma) @ here + P1 @ g.F @ mean_control(t, here)
            return -((g.A.T - P1 @ g.B @ S) @ value + coupling - self.nu)

        return z, integrate(equation_5, g.T, first, -self.final - g.Q_bar @ g.Gamma_bar @ z(g.T))

    def actual(self, first, start, mean_error):
        """The actual mean field (12) and the mean of g, as columns."""
        g, total = self.game, (self.game.B + self.game.F) @ self.S
        _, mean_g = self.plans(first, (start + mean_error)[:, None])

        def equation_12(t, z):
            return (g.A + g.C - total @ self.P1(t)) @ z - total @ mean_g(t)

        return integrate(equation_12, first, g.T, start[:, None]), mean_g

    def private_drift(self, first, belief, theta):
        """The part of the drift (20) that does not multiply the agent's state, as a column."""
        g, S = self.game, self.S
        mean_error, private_error = np.split(theta, 2)
        actual, mean_g = self.actual(first, belief - private_error, mean_error)
        _, own_g = self.plans(first, belief[:, None])
        return lambda t: -g.B @ S @ own_g(t) + (g.C - g.F @ S @ self.P1(t)) @ actual(t) - g.F @ S @ mean_g(t)

    def private_steps(self, times, belief, theta):
        """The flows, pushes and covariances of (20) between ``times``."""
        g, forcing = self.game, self.private_drift(times[0], belief, theta)

        def drift(t):
            return g.A - g.B @ self.S @ self.P1(t)

        return _steps(drift, forcing, g.D, times)

    def population_law(self, times, states, beliefs):
        """The joint law of all agents under (1): axes (time, agent, state), twice for the covariance."""
        g, S, (agents, n) = self.game, self.S, states.shape
        each, average = np.eye(agents), np.full((agents, agents), 1 / agents)
        controls = np.kron(each, g.B) + np.kron(average, g.F)
        free = np.kron(each, g.A) + np.kron(average, g.C)
        _, own_g = self.plans(times[0], beliefs.T)
        steps = _steps(
            lambda t: free - controls @ np.kron(each, S @ self.P1(t)),
            lambda t: -controls @ (S @ own_g(t)).T.reshape(-1, 1),
            np.kron(each, g.D),
            times,
        )
        mean, cov = joint_law(states.ravel(), *steps)
        shape = (len(times), agents, n)
        return mean.reshape(shape), cov.reshape(shape * 2)

    def euler(self, times, states, beliefs, replications, pieces, rng):
        """Paths (replication, time, agent, state) of (1), by Euler's method on ``pieces`` a step."""
        g, (_, own_g) = self.game, self.plans(times[0], beliefs.T)
        x = np.tile(states.T[:, :, None], replications)
        paths = [x]

        def apply(matrix, array):
            return np.tensordot(matrix, array, 1)

        for start, end in pairwise(times):
            h = (end - start) / pieces
            for t in start + h * np.arange(pieces):
                u = -apply(self.S, apply(self.P1(t), x) + own_g(t)[..., None])
                shared = apply(g.C, x.mean(axis=1)) + apply(g.F, u.mean(axis=1))
                noise = apply(g.D, rng.standard_normal((g.D.shape[1], *x.shape[1:])))
                x = x + h * (apply(g.A, x) + apply(g.B, u) + shared[:, None]) + np.sqrt(h) * noise
            paths.append(x)
        return np.array(paths).transpose(3, 0, 2, 1)


def _steps(drift, forcing, noise, times):
    laws = [step_law(drift, forcing, lambda t: noise, *step) for step in pairwise(times)]
    flows, pushes, covs = map(np.array, zip(*laws, strict=True))
    return flows, pushes[..., 0], covs
