"""The rule for short steps against the adaptive integrator, which the other tests hold to the paper."""

from dataclasses import replace

import numpy as np
import pytest
from games import paper_game, random_game

from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.game.segment import integrate_segment
from ietdmfc.dynamics.game.short_steps import RULES, is_direct, short_steps
from ietdmfc.dynamics.game.step_maps import any_steps, game_steps
from ietdmfc.dynamics.timeline import as_timeline

GAMES = [paper_game(), paper_game(Q_I_bar=1e5), random_game(1, 3, 2), random_game(2, 5, 2)]


def grid(game, scales):
    solution = game.solution
    return np.interp(np.arange(0, solution.clock[-1], 0.999 * scales), solution.clock, solution.panels.edges)


def assert_twelve_digits(maps, game, times):
    exact = any_steps(game.solution, game.D, times[:-1], times[1:])._replace(
        mean_cov=game.segment(times).mean_cov
    )
    for ours, theirs in zip(maps, exact, strict=True):
        # Near a huge terminal cost, the rounding of the times themselves shows.
        rounding = 10 * np.spacing(game.T) / np.diff(times)
        size = np.abs(theirs).max(axis=(1, 2))
        assert (np.abs(ours - theirs).max(axis=(1, 2)) <= (1e-12 + rounding) * size).all()


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("game", GAMES)
def test_the_longest_short_steps_keep_twelve_digits(game, rule):
    times = grid(game, rule.longest)
    maps = short_steps(game.solution, game.D, times[:-1], times[1:], rule)
    assert is_direct(maps, game.D, np.diff(times), rule).all()
    assert_twelve_digits(maps, game, times)


@pytest.mark.parametrize("game", GAMES)
def test_steps_cut_into_pieces_keep_them_too(game):
    times = grid(game, 2.5)
    assert_twelve_digits(game_steps(game.solution, game.D, times[:-1], times[1:], quick=True), game, times)


@pytest.mark.parametrize("game", GAMES[:3])
def test_the_table_for_very_many_steps_keeps_ten_digits(game):
    rng, clock = np.random.default_rng(0), game.solution.clock
    ticks = rng.uniform(0, clock[-1] - 0.5, int(700 * clock[-1]))
    spans = [ticks, ticks + 0.5 * 10 ** rng.uniform(-3.5, 0, len(ticks))]
    starts, ends = np.interp(spans, clock, game.solution.panels.edges)
    maps = game_steps(game.solution, game.D, starts, ends, quick=True)
    some = slice(None, None, len(ticks) // 200)
    for ours, theirs in zip(
        maps, short_steps(game.solution, game.D, starts[some], ends[some], RULES[-1]), strict=True
    ):
        rounding = 10 * np.spacing(game.T) / (ends - starts)[some]
        error, size = (np.abs(part).max(axis=(1, 2)) for part in (ours[some] - theirs, theirs))
        assert (error <= (1e-10 + rounding) * size).all()


@pytest.mark.parametrize("finite", [None, 7])
@pytest.mark.parametrize("few", [0, 100], ids=["quick", "plain"])
def test_many_paths_at_once_equal_each_alone(finite, few, monkeypatch):
    monkeypatch.setattr("ietdmfc.dynamics.game.model._FEW_PATHS", few)
    game, rng = random_game(3, 2, 1), np.random.default_rng(0)
    grids = [np.sort(rng.uniform(0, game.T, count)) for count in (5, 1, 40, 6, 2, 7)]
    for together, times in zip(game.transitions_for(grids, finite=finite), grids, strict=True):
        alone = game.transitions(times, finite=finite)
        for name in ("flow", "offset", "belief_gain", "design", "cov"):
            np.testing.assert_allclose(getattr(together, name), getattr(alone, name), rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(together.mean_field.columns(), alone.mean_field.columns(), atol=1e-11)


def test_a_few_paths_keep_the_bits_that_a_checkpoint_knows():
    game, grids = random_game(3, 2, 1), [np.linspace(0, 1, 6), np.linspace(0, 1, 11)]
    plain = integrate_segment(game.solution, game.D, as_timeline(grids), quick=False).stack(None).split()
    for found, wanted in zip(game.transitions_for(grids), plain, strict=True):
        assert np.array_equal(found.design, wanted.design)


@pytest.mark.parametrize("direct", [0.0, 1e-30])
def test_noise_that_comes_down_a_chain_keeps_its_digits(direct):
    n, step = 5, 1e-3
    game = Game(A=np.eye(n, k=1), B=np.eye(n)[:, -1:], R=1, D=np.diag([direct] * (n - 1) + [1.0]), T=1)
    variance = game.transitions([0, step]).cov[0, 0, 0]
    assert variance == pytest.approx(step**9 / (9 * 24**2), rel=1e-9, abs=0)
    assert replace(game, D=1).transitions([0, step]).cov[0, 0, 0] == pytest.approx(step, rel=1e-6)
