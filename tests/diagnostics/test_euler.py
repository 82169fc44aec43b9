"""The Euler baseline, and the exact law of an estimate from a model that is not the true one."""

import numpy as np
import pytest
from games import euler_transitions, paper_game, random_game, simulate_population

from ietdmfc.base.exceptions import InputError
from ietdmfc.diagnostics.exact.mismatch import error_law
from ietdmfc.diagnostics.montecarlo.euler import OtherModel
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.estimation.estimators import Method

VARYING = LinearSDE(A=lambda t: -1 - t, K=lambda t: [[1.0, t]], D=lambda t: 0.5 + t, b=np.sin)


@pytest.mark.parametrize("model", [random_game(3, 2, 1), VARYING], ids=["game", "sde"])
@pytest.mark.parametrize("part", ["flow", "offset", "design", "cov", "belief_gain"])
def test_a_step_is_wrong_by_the_square_of_its_length(model, part):
    def gap(steps):
        times = np.linspace(0, 1, steps + 1)
        difference = getattr(euler_transitions(model, times), part) - getattr(model.transitions(times), part)
        return np.abs(difference).max(initial=0.0)

    # A wrong coefficient would leave an error of the first order, which only halves.
    assert gap(100) == pytest.approx(4 * gap(200), rel=0.05)


def test_the_estimate_is_the_textbook_one():
    sde, times = LinearSDE(A=-2, K=2, D=0.5), np.linspace(0, 5, 21)
    exact = sde.transitions(times)
    paths = exact.simulate(0.0, 1.5, agents=3, seed=1)
    fit = OtherModel((euler_transitions(sde, times),))(exact, paths, None, None)
    by_hand = (np.diff(paths, axis=1) / 0.25 + 2 * paths[:, :-1]).mean(axis=1) / 2
    np.testing.assert_allclose(fit.params, by_hand)
    np.testing.assert_allclose(fit.bse, 0.5 / (2 * np.sqrt(5)))
    with pytest.raises(InputError, match="no model with the times"):
        OtherModel(())(exact, paths, None, None)


def test_a_singular_noise_leaves_it_undefined():
    with pytest.raises(InputError, match=r"undefined.*singular"):
        euler_transitions(LinearSDE(A=[[0, 1], [0, 0]], K=1, D=[[0], [1]]), [0, 0.5, 1])


def test_the_law_equals_that_found_by_sending_each_shock_through_the_estimator():
    game, times = random_game(5, 2, 2), np.linspace(0, 1, 7)
    actual, fitted = game.transitions(times), euler_transitions(game, times)
    start, theta, belief = np.array([0.3, -1]), np.array([1, 2, -1, 0.5]), np.array([2, 1.0])
    shocks = np.eye(13)[1:].reshape(6, 2, 13)
    rows = [np.tile(row, (13, 1)) for row in (start, theta, belief)]
    fit = Method("wls")(fitted, actual.drive(*rows, shocks)[..., : actual.dimension], rows[2], None)
    law = error_law(actual, fitted, start, theta, belief)
    np.testing.assert_allclose(law.bias[:4], fit.params[0] - theta)
    np.testing.assert_allclose(law.spread[:4], np.linalg.norm(fit.params[1:] - fit.params[0], axis=0))
    np.testing.assert_allclose(law.stated, np.concatenate([fit.bse[0], fit.mean_field().bse[0]]))


def test_the_law_in_a_finite_population_is_that_of_simulated_particles():
    game, times, count = paper_game(), np.linspace(0, 2, 11), 20_000
    states, beliefs = np.zeros((count, 3, 1)), np.full((count, 3, 1), 10.0)
    paths = simulate_population(game.segment(times), states, beliefs, np.random.default_rng(0))
    limit = game.transitions(times)
    fit = Method("wls")(limit, paths[:, 0], beliefs[:, 0], None)
    errors = np.column_stack([fit.params - 10, fit.mean_field().params - paths[:, :, -1].mean(axis=1)])
    law = error_law(game.transitions(times, finite=3), limit, np.zeros(1), np.full(2, 10.0), np.full(1, 10.0))
    tolerance = 4 / np.sqrt(2 * count)
    np.testing.assert_allclose(errors.std(axis=0), law.spread, rtol=tolerance)
    assert (np.abs(errors.std(axis=0) / law.stated - 1) > tolerance).all()
