"""Nothing depends on the units of time, of the cost, or of any coordinate of the state or the control."""

import numpy as np
import pytest
from games import random_game
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ietdmfc.base.exceptions import RiccatiEscapeError
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.sde import LinearSDE

TIMES = np.array([0.1, 0.1001, 0.3, 1.0])
CLOSE = {"rtol": 1e-8, "atol": 1e-11}

factor = st.floats(-6, 6).map(lambda power: 10.0**power)


def factors(count):
    return st.lists(factor, min_size=count, max_size=count).map(np.array)


def converted(g, x, u, t, cost):
    """The game ``g`` once every state is multiplied by ``x``, every control by ``u``, and so on."""
    similar, quadratic, gain = np.outer(x, 1 / x), cost / np.outer(x, x), np.outer(x, 1 / u) / t
    scales = {"A C": similar / t, "Gamma Gamma_bar": similar, "B F": gain, "s eta s_bar eta_bar": x, "T": t}
    scales |= {"Q_I Q": quadratic / t, "Q_I_bar Q_bar": quadratic}
    scales |= {"R": cost / np.outer(u, u) / t, "D": x[:, None] / np.sqrt(t)}
    return Game(
        **{name: getattr(g, name) * scale for names, scale in scales.items() for name in names.split()}
    )


def assert_same_law(model, reference, x, theta):
    assert_allclose(model.flow / np.outer(x, 1 / x), reference.flow, **CLOSE)
    assert_allclose(model.offset / x, reference.offset, **CLOSE)
    assert_allclose(model.design / np.outer(x, 1 / theta), reference.design, **CLOSE)
    assert_allclose(model.cov / np.outer(x, x), reference.cov, rtol=1e-8, atol=1e-13)
    assert_allclose(model.noise_root / x[:, None], reference.noise_root, rtol=1e-6, atol=1e-9)


@given(st.integers(0, 5), factors(3), factors(2), factor, factor, st.sampled_from([None, 4]))
@example(2, np.array([1e-6, 1, 1e6]), np.array([1e6, 1e-6]), 1e-6, 1e6, None)
@example(3, np.array([1e6, 1e-6, 1e6]), np.array([1e-6, 1e6]), 1e6, 1e-6, 4)
def test_games(seed, x, u, t, cost, finite):
    game = random_game(seed, 3, 2)
    other = converted(game, x, u, t, cost)
    model, reference = other.transitions(TIMES * t, finite=finite), game.transitions(TIMES, finite=finite)
    assert_same_law(model, reference, np.tile(x, 2 if finite else 1), np.tile(x, 2))
    assert_allclose(model.belief_gain[:, :3] / np.outer(x, 1 / x), reference.belief_gain[:, :3], **CLOSE)
    assert_allclose(other.control(0.3 * t, x, -x) / u, game.control(0.3, [1, 1, 1], [-1, -1, -1]), **CLOSE)


@given(st.integers(0, 5), factors(3), factors(2), factor, st.booleans())
@example(0, np.array([1e-6, 1, 1e6]), np.array([1e6, 1e-6]), 1e-6, False)
@example(1, np.array([1e6, 1e-6, 1]), np.array([1e6, 1e-6]), 1e6, True)
def test_sdes(seed, x, theta, t, varying):
    rng = np.random.default_rng(seed)
    A, K, D, b = (rng.standard_normal(shape) for shape in [(3, 3), (3, 2), (3, 2), 3])

    def transitions(x, theta, t):
        drift = A * np.outer(x, 1 / x) / t
        return LinearSDE(
            A=(lambda time: drift * np.cos(4 * time / t)) if varying else drift,
            K=K * np.outer(x, 1 / theta) / t,
            D=D * x[:, None] / np.sqrt(t),
            b=b * x / t,
        ).transitions(TIMES[1:] * t)

    assert_same_law(transitions(x, theta, t), transitions(np.ones(3), np.ones(2), 1.0), x, theta)


@pytest.mark.parametrize("t", [1e-6, 1e6])
@pytest.mark.parametrize("x", [1e-6, 1e6])
def test_the_escape_time(x, t):
    with pytest.raises(RiccatiEscapeError) as caught:
        Game(A=0, B=x / t, R=1 / t, D=1, Q=1 / x**2 / t, Gamma=2, T=2 * t)
    assert caught.value.time / t == pytest.approx(2 - np.pi / 2, abs=1e-9)


@given(factors(2), factors(1), factor)
def test_a_hidden_mean_error_stays_exactly_hidden(x, u, t):
    # With P₁ = I and C = Q Γ, (7) is solved by P₀ = I as well.
    A, B, C = np.array([[-1, 0.3], [0.2, -0.7]]), np.array([[0.4], [1]]), np.array([[0.3, -0.2], [0.1, 0.5]])
    Q = B @ B.T - A - A.T
    game = Game(A=A, B=B, C=C, R=1, D=1, Q=Q, Gamma=np.linalg.solve(Q, C), Q_I_bar=1, T=1)
    design = converted(game, x, u, t, 1.0).transitions(TIMES * t).design
    assert not design[..., :2].any()
    assert design[..., 2:].all()
