"""The Riccati solver against published and hand-solved cases."""

import json
import pickle
import tomllib

import numpy as np
import pytest
from games import random_game
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_continuous_are
from scipy.optimize import brentq

from ietdmfc.base.exceptions import ModelWarning, NumericalError, RiccatiEscapeError
from ietdmfc.dynamics.game.model import Game


@pytest.mark.parametrize("name", ["paper", "plane"])
def test_reference_cases(cases, name):
    game = Game(**tomllib.loads((cases / f"{name}.toml").read_text())["game"])
    expected = json.loads((cases / f"{name}.expected.json").read_text())
    for value, key in zip(game.riccati(0), ("P1_at_0", "P0_at_0", "G_at_0"), strict=True):
        assert_allclose(value, expected[key], rtol=1e-9)


@pytest.mark.parametrize(("kappa", "T"), [(1e-3, 1), (0.7, 2), (30, 5), (1e5, 100)])
def test_flocking(kappa, T):
    times = T * (1 - np.r_[0, np.geomspace(1e-7, 1, 50)])
    P1, P0, G = Game(A=0, B=1, R=1, D=1, Q=kappa**2, Gamma=1, T=T).riccati(times)
    assert_allclose(P1[:, 0, 0], kappa * np.tanh(kappa * (T - times)), rtol=1e-8, atol=1e-13 * P1.max())
    assert not P0.any()
    assert not G.any()


def test_systemic_risk():
    P1, P0, _ = Game(A=-2, C=2, B=1, R=1, D=1, Q=9, Gamma=1, T=1).riccati(0)
    assert P1[0, 0] == pytest.approx(1.6040266132, abs=1e-10)
    assert P0[0, 0] == 0


# Some of the examples have an indefinite Q.
@pytest.mark.filterwarnings("ignore::ietdmfc.base.exceptions.ModelWarning")
@pytest.mark.parametrize("T", [1, 100])
def test_carex_solutions_stay_put(shared, T):
    errors = {}
    for case in json.loads((shared / "outside" / "carex.json").read_text())["cases"]:
        X = np.array(case["X"])
        game = Game(A=case["A"], B=case["B"], R=case["R"], Q_I=case["Q"], Q_I_bar=X, D=1, T=T)
        scale = np.sqrt(np.abs(np.outer(np.diag(X), np.diag(X))))
        solutions = np.array(game.riccati(np.linspace(0, T, 41))[:2])
        errors[case["id"], case["eps"]] = np.abs((solutions - X) / scale).max()
    assert errors
    assert not {case: error for case, error in errors.items() if not error < 1e-10}


@pytest.mark.parametrize("seed", range(3))
def test_a_long_horizon_reaches_the_algebraic_solution(seed):
    g = random_game(seed, 4, 2, T=500, C=0, F=0, Gamma=0, Gamma_bar=0)
    assert_allclose(g.riccati(0)[0], solve_continuous_are(g.A, g.B, g.Q_I + g.Q, g.R), rtol=1e-9)


def test_a_large_game_is_the_small_games_that_it_is_made_of():
    small, times = random_game(0, 3, 2, T=1), np.linspace(0, 1, 12).reshape(3, 4)
    copies, turn = np.eye(11), np.linalg.qr(np.random.default_rng(0).normal(size=(33, 33)))[0]
    inputs = {name: turn @ np.kron(copies, getattr(small, name)) for name in "BFD"}
    squares = ("A", "C", "Q_I", "Q", "Gamma", "Q_I_bar", "Q_bar", "Gamma_bar")
    squares = {name: turn @ np.kron(copies, getattr(small, name)) @ turn.T for name in squares}
    vectors = {name: turn @ np.tile(getattr(small, name), 11) for name in ("s", "eta", "s_bar", "eta_bar")}
    large = Game(R=np.kron(copies, small.R), T=1, **inputs, **squares, **vectors)
    *matrices, G = small.riccati(times)
    wanted = [*(turn @ np.kron(copies, P) @ turn.T for P in matrices), np.tile(G, 11) @ turn.T]
    for found, value in zip(pickle.loads(pickle.dumps(large)).riccati(times), wanted, strict=True):
        assert_allclose(found, value, rtol=0, atol=1e-11 * np.abs(value).max())


def test_the_shortcuts_of_a_large_game_leave_the_bits_that_a_checkpoint_knows(monkeypatch):
    times, plain = np.linspace(0, 1, 4), random_game(0, 9, 2, T=1)
    monkeypatch.setattr("ietdmfc.dynamics.integrators.riccati.LARGE", 2)
    large = random_game(0, 9, 2, T=1)
    assert not np.array_equal(large.riccati(times)[0], plain.riccati(times)[0])
    found, wanted = large.transitions(times), plain.transitions(times)
    assert np.array_equal(found.design, wanted.design)
    assert np.array_equal(large.error_maps(times).prediction, wanted.mean_field.belief_gain)


def test_a_huge_terminal_cost_is_not_an_escape():
    times = np.r_[1 - np.geomspace(1e-6, 1, 20)]
    P1 = Game(A=0, B=1, R=1, D=1, Q_I_bar=1e9, T=1).riccati(times)[0]
    assert_allclose(P1[:, 0, 0], 1 / (1e-9 + (1 - times)), rtol=1e-8)


def test_a_terminal_cost_beyond_double_precision_is_refused():
    with pytest.raises(NumericalError, match="too fast") as caught:
        Game(A=0, B=1, R=1, D=1, Q_I_bar=1e20, T=1)
    assert not isinstance(caught.value, RiccatiEscapeError)


@pytest.mark.parametrize(
    ("change", "named"), [({"T": 400}, "P₁"), ({"T": 354.5}, "P₁"), ({"T": 400, "A": 0.1, "C": 2.5}, "P₀")]
)
def test_an_overflow_is_not_called_an_escape(change, named):
    with pytest.raises(NumericalError, match=f"{named} .* is finite, but overflows") as caught:
        Game(**{"A": 1, "B": 0, "R": 1, "D": 1, "Q_I": 1} | change)
    assert not isinstance(caught.value, RiccatiEscapeError)


def test_just_short_of_an_overflow():
    P1 = Game(A=1, B=0, R=1, D=1, Q_I=1, T=350).riccati(0)[0]
    assert P1[0, 0] == pytest.approx(np.expm1(700) / 2, rel=1e-11)


# After π/2 + π the solution is finite again, and at 2π it is back where it began.
@pytest.mark.parametrize("T", [np.pi / 2 + 1e-6, 2, 2 * np.pi, 1000])
@pytest.mark.parametrize("n", [1, 2])
def test_an_escape_gives_its_time(T, n):
    with pytest.raises(RiccatiEscapeError, match=r"P₀ \(7\) escapes.*T below 1\.570796") as caught:
        Game(A=np.zeros((n, n)), B=1, R=1, D=1, Q=1, Gamma=2, T=T)
    assert caught.value.time == pytest.approx(T - np.pi / 2, abs=1e-9)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.time, str(copy)) == (caught.value.time, str(caught.value))


def test_just_short_of_an_escape():
    T = np.pi / 2 - 1e-6
    assert Game(A=0, B=1, R=1, D=1, Q=1, Gamma=2, T=T).riccati(0)[1][0, 0] == pytest.approx(
        -np.tan(T), rel=1e-7
    )


def test_an_escape_of_the_private_equation_is_named():
    with pytest.warns(ModelWarning), pytest.raises(RiccatiEscapeError, match=r"P₁ \(4\)") as caught:
        Game(A=0, B=1, R=1, D=1, Q=-4, Gamma=1, T=1)
    assert caught.value.time == pytest.approx(1 - np.pi / 4, abs=1e-9)


def test_a_matrix_escape_is_where_the_linear_system_turns_singular():
    Gamma = np.array([[6.0, 1.0], [-0.5, 3.0]])
    g = random_game(2, 2, 2, Gamma=Gamma, Q=1, T=0.01)
    total = (g.B + g.F) @ np.linalg.solve(g.R, g.B.T)
    system = np.block([[g.A + g.C, -total], [g.Q @ Gamma - g.Q_I - g.Q, -g.A.T]])
    final = np.vstack([np.eye(2), g.Q_I_bar + g.Q_bar - g.Q_bar @ g.Gamma_bar])

    def determinant(span):
        return np.linalg.det((expm(-span * system) @ final)[:2])

    beyond = next(span for span in np.arange(0, 10, 0.05) if determinant(span) < 0)
    with pytest.raises(RiccatiEscapeError) as caught:
        random_game(2, 2, 2, Gamma=Gamma, Q=1, T=10)
    assert 10 - caught.value.time == pytest.approx(brentq(determinant, beyond - 0.05, beyond), abs=1e-9)
