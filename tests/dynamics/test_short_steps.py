"""The rule for short steps against the adaptive integrator, which the other tests hold to the paper."""

from dataclasses import replace

import numpy as np
import pytest
from games import paper_game, random_game

from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.game.segment import _any_steps
from ietdmfc.dynamics.game.short_steps import SHORT, is_short, short_steps


@pytest.mark.parametrize(
    "game", [paper_game(), paper_game(Q_I_bar=1e5), random_game(1, 3, 2), random_game(2, 5, 2)]
)
def test_the_longest_short_steps_keep_twelve_digits(game):
    solution = game.solution
    times = np.interp(np.arange(0, solution.clock[-1], 0.999 * SHORT), solution.clock, solution.panels.edges)
    arguments = (solution, game.D, times[:-1], times[1:])
    maps, trusted = short_steps(*arguments)
    assert is_short(*arguments).all()
    assert trusted.all()
    for ours, theirs in zip(maps, _any_steps(*arguments), strict=True):
        # Near a huge terminal cost, the rounding of the times themselves shows.
        rounding = 10 * np.spacing(game.T) / np.diff(times)
        size = np.abs(theirs).max(axis=(1, 2))
        assert (np.abs(ours - theirs).max(axis=(1, 2)) <= (1e-12 + rounding) * size).all()


@pytest.mark.parametrize("direct", [0.0, 1e-30])
def test_noise_that_comes_down_a_chain_keeps_its_digits(direct):
    n, step = 5, 1e-3
    game = Game(A=np.eye(n, k=1), B=np.eye(n)[:, -1:], R=1, D=np.diag([direct] * (n - 1) + [1.0]), T=1)
    variance = game.transitions([0, step]).cov[0, 0, 0]
    assert variance == pytest.approx(step**9 / (9 * 24**2), rel=1e-9, abs=0)
    assert replace(game, D=1).transitions([0, step]).cov[0, 0, 0] == pytest.approx(step, rel=1e-6)
