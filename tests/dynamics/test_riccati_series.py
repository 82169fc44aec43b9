"""The Riccati solver that searches use, against the general one and a closed form."""

import numpy as np
import pytest
from games import paper_game, random_game
from numpy.testing import assert_allclose

import ietdmfc as mf
from ietdmfc.dynamics.game.model import COEFFICIENTS
from ietdmfc.dynamics.game.solution import GameCoefficients, solve_game
from ietdmfc.dynamics.integrators import riccati_series


def quickly(game):
    coefficients = GameCoefficients(*(getattr(game, name) for name in COEFFICIENTS))
    return solve_game(coefficients, game.T, riccati_series.solve_riccati_quickly)


@pytest.mark.parametrize(
    "make",
    [
        paper_game,
        lambda: random_game(0, 3, 2),
        lambda: random_game(1, 2, 1),
        lambda: mf.example("swarm").model,
        lambda: mf.example("loads").model,
        lambda: mf.Game(A=-2, C=2, B=1, R=1, D=1, Q=9, Gamma=1, T=1),
        lambda: mf.Game(A=1e-9, B=1e-3, R=1e-9, D=1, Q_I=1e-21, s=1e6, T=2e9),
    ],
)
def test_the_series_alone_gives_the_general_solution(make, monkeypatch):
    game = make()
    monkeypatch.delattr(riccati_series, "solve_riccati")
    times = np.linspace(0, game.T, 301)
    wanted = game.solution.feedback(times)
    scale = np.abs(wanted).max(axis=0) + 1e-300
    assert_allclose(quickly(game).feedback(times) / scale, wanted / scale, rtol=0, atol=1e-11)


@pytest.mark.parametrize("rate", [0.1, 3, 100, 1e6])
def test_flocking_at_any_stiffness(rate):
    game = mf.Game(A=0, B=1, R=1, D=1, Q=rate**2, Gamma=1, T=2)
    left = np.geomspace(1e-7, 2, 200)
    found = quickly(game).feedback(2 - left)[:, 0]
    assert_allclose(found[:, 0], rate * np.tanh(rate * (2 - (2 - left))), rtol=0, atol=1e-9 * rate)
    assert not found[:, 1].any()
