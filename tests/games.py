"""Games for tests."""

import numpy as np

from ietdmfc.diagnostics.montecarlo.euler import as_euler
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.game.motion import Motion
from ietdmfc.dynamics.game.population import draw_readings


def paper_game(**changes):
    """The example of the paper's section 5. The paper does not give D; 0.1 is our assumption."""
    coefficients = {
        "A": 1, "B": 0.5, "C": -1, "F": 0.5, "D": 0.1, "R": 1, "T": 2,
        "Q_I": 0.5, "Q": 0.1, "Gamma": 1, "s": 1, "eta": 0.1,
        "Q_I_bar": 0.5, "Q_bar": 0.1, "Gamma_bar": 1, "s_bar": 1, "eta_bar": 0.1,
    }  # fmt: skip
    return Game(**coefficients | changes)


def random_game(seed, n, m, **changes):
    """A game on [0, 1] with ``n`` states and ``m`` controls, in which no two coefficients commute."""
    rng = np.random.default_rng(seed)

    def matrix(columns, size):
        return size * rng.standard_normal((n, columns)) / np.sqrt(n)

    def cost(size):
        root = rng.standard_normal((size, size))
        return root @ root.T / size + 0.2 * np.eye(size)

    # F and Gamma are kept small, so that P₀ does not escape.
    coefficients = {
        "A": matrix(n, 0.7), "B": matrix(m, 0.8), "C": matrix(n, 0.8), "F": matrix(m, 0.2),
        "D": 0.2 * np.eye(n) + matrix(n, 0.05), "R": cost(m) + 0.5 * np.eye(m), "T": 1.0,
        "Q_I": cost(n), "Q": cost(n) / 2, "Gamma": matrix(n, 0.4),
        "Q_I_bar": cost(n), "Q_bar": cost(n) / 2, "Gamma_bar": matrix(n, 0.4),
    }  # fmt: skip
    vectors = {name: rng.standard_normal(n) for name in ("s", "eta", "s_bar", "eta_bar")}
    return Game(**coefficients | vectors | changes)


def simulate_population(segment, states, beliefs, rng):
    """Every agent's path under continuous feedback, (replication, agent, time, state)."""
    return draw_readings(Motion(segment), states, beliefs, rng)[0]


def euler_transitions(model, times):
    return as_euler(model, model.transitions(times))
