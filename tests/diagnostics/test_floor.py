import json
import tomllib

import numpy as np
import pytest
from direct_integration import Paper
from games import paper_game, random_game
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec

from ietdmfc.base.exceptions import NumericalError
from ietdmfc.diagnostics.exact.floor import floor_errors
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.sde import LinearSDE


def floor(model, start=0.0, end=1.0):
    return floor_errors(model, np.array([start, end]), np.eye(len(model.transitions([start]).parameters)))


def on_grid(model, steps, start=0.0, end=1.0):
    """Standard errors from the normal equations, which share no code with the floor."""
    law = model.transitions(np.linspace(start, end, steps + 1))
    information = (law.design.mT @ np.linalg.solve(law.cov, law.design)).sum(axis=0)
    return np.sqrt(np.diag(np.linalg.inv(information)))


@pytest.mark.parametrize("case", ["paper", "plane"])
def test_reference_cases(cases, case):
    game = Game(**tomllib.loads((cases / f"{case}.toml").read_text())["game"])
    expected = json.loads((cases / f"{case}.expected.json").read_text())["floor"]
    assert_allclose(floor(game, end=game.T), expected, rtol=1e-8)


def test_game_against_the_papers_equations_on_a_later_window():
    game, start, end = random_game(3, 2, 1), 0.2, 0.9
    paper = Paper(game)
    base, *drifts = (paper.private_drift(start, np.zeros(2), theta) for theta in np.eye(5, 4, -1))

    def density(t):
        whitened = np.linalg.solve(game.D, np.hstack([drift(t) - base(t) for drift in drifts]))
        return whitened.T @ whitened

    information = quad_vec(density, start, end, epsrel=1e-10)[0]
    assert_allclose(floor(game, start, end), np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-6)


@pytest.mark.parametrize("rate", [1.0, 1e3, 1e6])
def test_stiff_game_against_its_closed_form(rate):
    # With no costs P = 0, so 𝒦 = [0, −C exp((A + C) t)] and the mean error leaves no trace.
    game = Game(A=-rate, C=-rate, B=1, R=1, D=0.3, T=1)
    information = rate / 4 * -np.expm1(-4 * rate) / 0.3**2
    assert_allclose(floor(game), [np.inf, information**-0.5], rtol=1e-7)


def test_uncoupled_game_identifies_nothing():
    assert np.isinf(floor(paper_game(C=0, F=0), end=2.0)).all()


def test_the_mean_field_can_be_identified_when_theta_is_not():
    game = paper_game(F=0, Gamma=0, Gamma_bar=0, Q=0, Q_I=0, Q_bar=0, Q_I_bar=0)
    weights = np.vstack([np.eye(2), game.error_maps([0, 2]).correction[-1]])
    assert_allclose(
        floor_errors(game, np.array([0, 2.0]), weights), [np.inf, 0.1 / 2**0.5, 0.1 / 2**0.5], rtol=1e-9
    )


@pytest.mark.parametrize("A", [0.0, -1e7, 3.0])
def test_constant_sde_whatever_its_drift(A):
    assert_allclose(floor(LinearSDE(A=A, K=2.0, D=0.5), 1.0, 10.0), [0.5 / 2 / 3], rtol=1e-12)


@pytest.mark.parametrize(
    ("K", "D", "information"),
    [
        (lambda t: np.exp(-1e5 * t), 1.0, 0.5e-5),
        (lambda t: np.sin(200 * t), 1.0, 0.5 - np.sin(400) / 800),
        (lambda t: float(0.3001 < t < 0.31), 2.0, 0.0099 / 4),
        (1.0, lambda t: 1.0 if t < 1 / 3 else 0.1, 1 / 3 + 200 / 3),
        (1.0, lambda t: 1e-4 + t, 1e4 - 1 / 1.0001),
        (1.0, lambda t: t**0.1, 1.25),
    ],
)
def test_varying_sde_against_closed_forms(K, D, information):
    assert_allclose(floor(LinearSDE(A=-1.0, K=K, D=D)), [information**-0.5], rtol=1e-8)


def test_a_window_far_from_time_zero():
    sde = LinearSDE(A=0.0, K=lambda t: [[1.0, t - 1e6]], D=1.0)
    assert_allclose(floor(sde, 1e6, 1e6 + 1), [2, 12**0.5], rtol=1e-7)


def test_nearly_collinear_parameters_keep_their_digits():
    sde = LinearSDE(A=0.0, K=lambda t: [[1.0, 1.0 + 1e-7 * t]], D=1.0)
    assert_allclose(floor(sde)[1], 12**0.5 * 1e7, rtol=1e-6)


def test_singular_example():
    assert_allclose(floor(LinearSDE(A=[[0, 1], [0, 0]], D=[[0], [1]], K=1.0)), [0, 1], rtol=1e-12, atol=0)


def test_what_is_known_exactly_changes_the_floor_of_the_others():
    # θ₁ − θ₂ is exact and θ₁ + θ₂ has error 1. Ignoring the exact row would leave both unidentified.
    sde = LinearSDE(A=[[0, 1], [0, 0]], D=[[0], [1]], K=[[1, -1], [1, 1]])
    assert_allclose(
        floor_errors(sde, np.array([0, 1.0]), np.array([[1.0, 0], [0, 1], [1, -1]])), [0.5, 0.5, 0], atol=0
    )
    assert_allclose(on_grid(sde, 2000), [0.5, 0.5], rtol=1e-5)


def test_noise_that_turns_is_the_limit_of_fine_grids():
    def noise(t):
        return [[np.cos(t)], [np.sin(t)]]

    sde = LinearSDE(A=0.0, D=noise, K=lambda t: np.hstack([noise(t), [[1], [0]]]))
    assert_allclose(floor(sde), [1, 0], rtol=1e-9, atol=0)
    assert_allclose(on_grid(sde, 500), [1, 0], atol=3e-3)


def test_a_quiet_spell_makes_theta_exact():
    assert floor(LinearSDE(A=0.0, K=1.0, D=lambda t: float(t > 0.1))) == 0


def test_noise_that_vanishes_at_an_instant():
    sde = LinearSDE(A=0.0, K=lambda t: [[1, 0], [0, 1]], D=lambda t: [[t, 0], [0, 2]])
    assert_allclose(floor(sde), [0, 2], rtol=1e-9, atol=0)


def test_information_that_diverges_too_slowly_to_tell_is_refused():
    with pytest.raises(NumericalError, match="six digits"):
        floor(LinearSDE(A=0.0, K=1.0, D=np.sqrt))


def test_game_with_singular_noise_is_the_limit_of_fine_grids():
    # Only the velocity is noisy or coupled, so nothing is exact, and yet DDᵀ has no inverse.
    game = random_game(
        1, 2, 1, A=[[0, 1], [-1, 0]], B=[[0], [1]], F=[[0], [0.4]], C=[[0, 0], [-2, 1]], D=[[0], [0.1]]
    )
    assert_allclose(floor(game), on_grid(game, 400), rtol=1e-3)
    coupled = random_game(1, 2, 1, A=[[0, 1], [-1, 0]], D=[[0], [0.1]])
    assert (floor(coupled) == 0).all()
    assert (on_grid(coupled, 400) < on_grid(coupled, 100) / 3).all()


@pytest.mark.parametrize("seed", range(8))
def test_singular_sde_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, D, K = rng.standard_normal((4, 4)), rng.standard_normal((4, 2)), rng.standard_normal((4, 3))
    K[:, 2] = D @ [1.0, 2.0] + (seed % 2) * K[:, 1]
    sde = LinearSDE(A=A, K=K, D=D)
    expected = [0, (seed % 2) / 5**0.5, 1 / 5**0.5]
    state, theta = 10 ** rng.uniform(-9, 9, (4, 1)), 10 ** rng.uniform(-9, 9, 3)
    rescaled = LinearSDE(A=state * A / state.T, K=state * K / theta, D=state * D)
    assert_allclose(floor(sde), expected, rtol=1e-9, atol=0)
    assert_allclose(floor(rescaled) / theta, expected, rtol=1e-9, atol=0)


def test_game_in_any_units():
    game, unit = random_game(5, 2, 2), np.array([1e-6, 1e5])
    changes = {name: unit[:, None] * getattr(game, name) for name in "BFD"}
    changes |= {name: unit[:, None] * getattr(game, name) / unit for name in ("A", "C", "Gamma", "Gamma_bar")}
    changes |= {name: getattr(game, name) / np.outer(unit, unit) for name in ("Q", "Q_I", "Q_bar", "Q_I_bar")}
    assert_allclose(floor(Game(R=game.R, T=1, **changes)), floor(game) * np.tile(unit, 2), rtol=1e-7)


def test_exact_directions_that_fade_into_rounding_are_refused():
    # One noiseless coordinate sees twenty exponentials, so all are exact, but most far below rounding.
    sde = LinearSDE(
        A=0.0, K=lambda t: [np.exp(t * np.arange(20) / 5), np.cos(np.arange(20) * 3 * t)], D=[[0], [1]]
    )
    with pytest.raises(NumericalError, match="cannot tell how many"):
        floor(sde)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_a_long_grid_loses_nothing_to_its_batches(monkeypatch, unit):
    # θ₁ − θ₂ is exact throughout and θ₃ during one short pulse; the noise vanishes at an instant for θ₅.
    def loading(t):
        rows = [[1, -1, 0.503 <= t < 0.504, 0, 0], [1, 1, 1, t, 0], [0, 0, 0, 0, 1]]
        return np.multiply(rows, [unit, 1, 1 / unit, 1, 1])

    monkeypatch.setattr("ietdmfc.diagnostics.exact.floor._BATCH", 5000)
    sde = LinearSDE(A=0.0, K=loading, D=lambda t: [[0, 0], [1, 0], [0, t]])
    found = floor_errors(sde, np.linspace(0, 1, 101), np.diag([unit, 1, 1 / unit, 1, 1]))
    assert_allclose(found, [1, 1, 0, 12**0.5, 0], rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    "changes",
    [{}, {"D": np.diag([0.0, 1, 1])}, {"C": np.diag([0.0, 0, 1]), "F": 0}, {"A": -20 * np.eye(3), "C": 3}],
)
def test_a_large_games_route_to_the_flows_gives_the_same_floor(changes, monkeypatch):
    game = random_game(1, 3, 3, **changes)
    usual = floor_errors(game, np.array([0.2, 1.0]), np.eye(6))
    monkeypatch.setattr("ietdmfc.diagnostics.exact.loadings.FEW_STATES", 0)
    assert_allclose(floor_errors(game, np.array([0.2, 1.0]), np.eye(6)), usual, rtol=1e-7)
