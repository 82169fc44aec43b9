"""The closed forms against direct integration of the paper's own equations."""

import pickle

import numpy as np
import pytest
from direct_integration import Paper, integrate
from games import paper_game, random_game
from numpy.testing import assert_allclose, assert_array_equal

from ietdmfc.base.exceptions import InputError, LimitError, ModelWarning
from ietdmfc.dynamics.game.model import Game

CLOSE = {"rtol": 1e-7, "atol": 1e-8}


@pytest.fixture(
    scope="module",
    params=[(0, 1, 1, 0.0), (1, 2, 1, 0.37), (2, 3, 2, 0.0), (3, 3, 2, 0.81), (5, 2, 4, 0.1), (6, 5, 3, 0.5)],
    ids=str,
)
def case(request):
    """A game, its second opinion, uneven times from the segment's start, a mean field there, and θ."""
    seed, n, m, first = request.param
    game, rng = random_game(seed, n, m), np.random.default_rng(seed)
    times = first + (1 - first) * np.array([0, 0.01, 0.3, 0.35, 1])
    return game, Paper(game), times, rng.standard_normal(n), 2 * rng.standard_normal(2 * n)


def along(function, times):
    return np.array([function(t) for t in times])


def test_riccati_solutions(case):
    game, paper, times, *_ = case
    P1, P0, G = game.riccati(times)
    assert_allclose(P1, along(paper.P1, times), **CLOSE)
    assert_allclose(P0, along(paper.P0, times), **CLOSE)
    assert_allclose(G, along(paper.G, times)[..., 0], **CLOSE)


def test_the_equilibrium_solves_the_forward_backward_system(case):
    g, paper, times, start, _ = case
    z = g.equilibrium(times, start)
    _, P0, G = g.riccati(times[0])
    system = np.block([[g.A + g.C, -(g.B + g.F) @ paper.S], [g.Q @ g.Gamma - g.Q_I - g.Q, -g.A.T]])
    # Equation (6), with +ν where the paper prints −ν.
    source = np.r_[0 * start, paper.nu[:, 0]]
    shot = integrate(lambda t, y: system @ y + source, times[0], g.T, np.r_[start, P0 @ start + G])
    path, costate = np.split(along(shot, times), 2, axis=1)
    assert_allclose(z, path, **CLOSE)
    assert_allclose(
        costate[-1], (g.Q_I_bar + g.Q_bar - g.Q_bar @ g.Gamma_bar) @ z[-1] - paper.final[:, 0], **CLOSE
    )


def test_prediction_and_feedback_law(case):
    game, paper, times, belief, theta = case
    z, g = paper.plans(times[0], belief[:, None])
    prediction, states = game.equilibrium(times, belief), theta.reshape(2, -1)
    assert_allclose(prediction, along(z, times)[..., 0], **CLOSE)
    for t, expected in zip(times, prediction, strict=True):
        controls = (-paper.S @ (paper.P1(t) @ states.T + g(t))).T
        assert_allclose(game.control(t, states, expected), controls, **CLOSE, strict=True)
        assert_allclose(game.control(t, states[0], expected), controls[0], **CLOSE, strict=True)


def test_actual_mean_field(case):
    game, paper, times, start, theta = case
    mean_error = theta[: game.dimension]
    actual, _ = paper.actual(times[0], start, mean_error)
    assert_allclose(game.actual_mean_field(times, start, mean_error), along(actual, times)[..., 0], **CLOSE)


def test_error_maps(case):
    game, paper, times, start, theta = case
    mean_error, private_error = np.split(theta, 2)
    belief, maps = start + private_error, game.error_maps(times)
    z, g = (along(part, times) for part in paper.plans(times[0], np.column_stack([start, belief])))
    actual = along(paper.actual(times[0], start, mean_error)[0], times)[..., 0]
    wrong, right = (
        along(paper.private_drift(times[0], belief, e), times)[..., 0] for e in (theta, 0 * theta)
    )
    assert_allclose(maps.prediction @ private_error, z[..., 1] - z[..., 0], **CLOSE)
    assert_allclose(maps.feedback @ private_error, g[..., 1] - g[..., 0], **CLOSE)
    assert_allclose(maps.mean_field @ mean_error, actual - z[..., 0], **CLOSE)
    assert_allclose(maps.correction @ theta, actual - z[..., 1], **CLOSE)
    assert_allclose(maps.drift @ theta, wrong - right, **CLOSE)


def test_transitions(case):
    game, paper, times, belief, theta = case
    model = game.transitions(times)
    flows, pushes, covs = paper.private_steps(times, belief, theta)
    assert_allclose(model.flow, flows, **CLOSE)
    assert_allclose(model.offset + model.belief_gain @ belief + model.design @ theta, pushes, **CLOSE)
    assert_allclose(model.cov, covs, rtol=1e-7, atol=1e-11)


def test_pooled_parameters_are_dated_at_the_earliest_time(case):
    game, paper, times, start, theta = case
    mean_error, private_error = np.split(theta, 2)
    shared = np.r_[mean_error, start]
    z, _ = paper.plans(times[0], (start + private_error)[:, None])
    actual = along(paper.actual(times[0], start, mean_error)[0], times)[..., 0]
    _, pushes, _ = paper.private_steps(times, start + private_error, theta)
    firsts = [2, 0, 3, 2]
    for first, model in zip(firsts, game.transitions_for([times[k:] for k in firsts]), strict=True):
        belief, pooled = z(times[first])[:, 0], model.pooled()
        assert model.common.origin == times[0]
        assert pooled.pooled() is pooled
        assert_allclose(
            pooled.offset + pooled.belief_gain @ belief + pooled.design @ shared, pushes[first:], **CLOSE
        )
        offset, gain, design = pooled.mean_field
        assert_allclose(offset + gain @ belief + design @ shared, actual[first:], **CLOSE)


def test_a_window_is_the_segment_that_starts_there(case):
    game, _, times, *_ = case
    window, fresh = game.segment(times).window(1, 3).transitions(4), game.transitions(times[1:4], finite=4)
    for name in ("times", "flow", "offset", "belief_gain", "design", "cov"):
        assert_allclose(getattr(window, name), getattr(fresh, name), rtol=1e-10, atol=1e-13)


def information(model):
    return (model.design.mT @ np.linalg.solve(model.cov, model.design)).sum(axis=0)


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        (2, [0.454409, 0.194170]),
        (10, [0.187500, 0.101444]),
        (100, [0.176595, 0.099613]),
        (1000, [0.176486, 0.099596]),
    ],
)
def test_standard_errors_of_the_papers_example(steps, expected):
    model = paper_game().transitions(np.linspace(0, 2, steps + 1))
    assert_allclose(np.sqrt(np.diag(np.linalg.inv(information(model)))), expected, atol=1e-6)


def test_mean_fields_of_the_papers_example():
    assert paper_game().equilibrium([0, 2], 0)[-1] == pytest.approx(0.768843, abs=1e-6)
    assert paper_game().actual_mean_field([0, 2], 0, 10)[-1] == pytest.approx(3.044452, abs=1e-6)


def test_what_a_path_cannot_see_has_a_design_of_exactly_zero():
    times = np.linspace(0, 1, 300)
    assert not random_game(1, 2, 2, C=0, F=0).transitions(times).design.any()
    # Here P₀ = P₁, which hides the mean error, although the two solve different equations.
    hidden = Game(A=0.3, B=1, R=1, D=1, T=1, C=0.7, Q=0.4, Gamma=1.75, Q_I_bar=1, s=1)
    P1, P0, _ = hidden.riccati(times)
    assert_allclose(P0, P1, rtol=1e-12)
    model = hidden.transitions(times)
    assert not model.design[..., 0].any()
    assert not model.mean_field.design[..., 0].any()
    assert model.design[..., 1].all()


def test_a_stiff_game_on_a_long_horizon():
    # P₁ = κ and P₀ = κ/2 throughout, so each flow is an exponential with a rate of order κ.
    k = 1e4
    game = Game(A=0, B=1, F=0, C=-k, D=1, R=1, Q=k**2, Gamma=0.25, Q_bar=k, Gamma_bar=0.5, T=1e3)
    assert_allclose(game.riccati([0, 999])[1], k / 2, rtol=1e-12)
    h = np.array([1e-12, 1e-4, 1e-3, 900])
    times = np.r_[0, np.cumsum(h)]
    model = game.transitions(times)
    assert_allclose(model.flow[:, 0, 0], np.exp(-k * h), rtol=1e-8, atol=1e-13)
    assert_allclose(model.cov[:, 0, 0], -np.expm1(-2 * k * h) / (2 * k), rtol=1e-9)
    private = -2 * np.exp(-1.5 * k * times[:-1] - k * h) * np.expm1(-0.5 * k * h)
    assert_allclose(model.design[:3, 0, 1], private[:3], rtol=1e-7)


def test_only_the_symmetric_part_of_a_cost_counts():
    skew = np.array([[0, 3], [-3, 0]])
    game = random_game(0, 2, 2)
    twisted = random_game(0, 2, 2, Q=game.Q + skew, R=game.R - skew, Q_bar=game.Q_bar + skew)
    for one, other in zip(game.riccati(0.2), twisted.riccati(0.2), strict=True):
        assert_allclose(one, other, rtol=1e-11)


def test_a_game_keeps_its_own_copy_and_can_be_sent_to_a_worker():
    A = np.eye(2)
    game = paper_game(A=A)
    A[0, 0] = 5
    assert_array_equal(game.A, np.eye(2))
    with pytest.raises(ValueError, match="read-only"):
        game.A[0, 0] = 5
    assert_array_equal(
        pickle.loads(pickle.dumps(game)).transitions([0, 1]).design, game.transitions([0, 1]).design
    )
    assert game.transitions([0, 1]).parameters == (
        "mean_error1",
        "mean_error2",
        "private_error1",
        "private_error2",
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"R": 0}, "R must be positive definite"),
        ({"R": [[1, 1], [1, 1]], "B": [[1, 1]], "F": 0}, "R must be positive definite"),
        ({"T": 0}, "T must be one number above zero"),
        ({"T": [1, 2]}, "T must be one number"),
        ({"A": np.nan}, "A holds nan"),
        ({"A": 10**400}, "A must hold real numbers"),
        ({"C": 1j}, "C must hold real numbers"),
        ({"Q": None}, "Q must hold real numbers"),
        ({"A": [[1, 2], [3]]}, "rows of equal length"),
        ({"A": [[1, 2]]}, r"A must be a matrix of shape \(1, 1\)"),
        ({"A": np.eye(2), "D": [1, 2]}, "D must be a matrix"),
        ({"A": np.eye(2), "s": [1, 2, 3]}, "s must be one number or a list of 2"),
        ({"A": np.eye(2), "B": [[0], [1]]}, "F must be .* needs a square shape"),
        ({"A": np.eye(65)}, "65 state dimensions is above the limit"),
    ],
)
def test_bad_coefficients_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        paper_game(**changes)


def test_a_name_in_place_of_a_cost_is_refused_until_it_has_a_value():
    with pytest.raises(InputError, match="'much', with no value"):
        paper_game(Q="much").transitions([0, 1])


def test_a_cost_that_rewards_deviation_warns_at_the_callers_line():
    with pytest.warns(ModelWarning, match="Q_I is not positive semidefinite") as caught:
        Game(A=0, B=1, D=1, R=1, T=1, Q_I=-0.1)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda g: g.transitions([0, 2.1]), "outside the game's horizon"),
        (lambda g: g.riccati(-0.1), "outside the game's horizon"),
        (lambda g: g.riccati([[0, 1], [2, 3]]), "outside the game's horizon"),
        (lambda g: g.transitions([0, 1, 1]), "1 is followed by 1"),
        (lambda g: g.transitions([]), "at least one time"),
        (lambda g: g.transitions([[0, 1]]), "at least one time"),
        (lambda g: g.transitions([0, np.inf]), "finite"),
        (lambda g: g.transitions([0, 1], finite=0), "at least 1"),
        (lambda g: g.transitions_for([]), "No times were given"),
        (lambda g: g.control([0, 1], 0, 0), "time must be one number"),
        (lambda g: g.control(0, [1, 2], [1, 2, 3]), "2 agents but prediction for 3"),
        (lambda g: g.control(0, [[1, 2]], 0), "state must have shape"),
        (lambda g: g.equilibrium([0, 1], [1, 2]), "start must be one number or a list of 1"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(paper_game())


def test_a_time_that_rounding_puts_past_the_horizon_is_the_horizon():
    assert paper_game(T=0.3).transitions([0, 0.1 * 3]).times[-1] == 0.3


def test_too_many_steps_are_refused_before_they_are_integrated():
    with pytest.raises(LimitError, match="numbers in one array"):
        random_game(0, 6, 1).transitions(np.linspace(0, 1, 1_000_000))
