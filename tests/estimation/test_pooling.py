"""One estimate from many agents."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from games import paper_game, random_game, simulate_population
from joint_gaussian import covered, dense, least_squares, margin
from numpy.testing import assert_allclose

from ietdmfc.base.exceptions import InputError, ModelWarning
from ietdmfc.dynamics.game.population import Population
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.estimation.estimators import Method
from ietdmfc.estimation.fitting import fit
from ietdmfc.estimation.sets.error_sets import Box

TIMES = np.linspace(0, 2, 11)


@pytest.mark.filterwarnings("ignore:Nothing is pooled for agent 4")
def test_agents_with_different_grids_and_starts_equal_a_stacked_regression():
    game, rng = random_game(3, 2, 1), np.random.default_rng(0)
    grids = [np.linspace(0.3, 1, 8), np.linspace(0.1, 0.6, 6), np.array([0.5, 0.9]), np.array([0.7])]
    models = game.transitions_for(grids)
    models.append(models[0])
    beliefs = rng.standard_normal((5, 2))

    def own_errors(shared, start, belief):
        """The errors at ``start``, from the game's own forward solutions."""
        span = np.unique([0.1, start])
        actual = game.actual_mean_field(span, shared[2:], shared[:2])[-1]
        return np.hstack([game.equilibrium(span, shared[2:] + shared[:2])[-1] - actual, belief - actual])

    paths, designs, responses, laws = [], [], [], []
    for model, belief in zip(models, beliefs, strict=True):
        offset = own_errors(np.zeros(4), model.times[0], belief)
        slope = np.column_stack([own_errors(unit, model.times[0], belief) - offset for unit in np.eye(4)])
        paths.append(model.simulate(0, offset + slope @ [1, -2, 0.5, 3], belief=belief, seed=rng).copy())
        if len(paths) == 2:
            paths[-1][2, 0] = np.nan
        if len(model.times) > 1:
            laws.append((dense(model, paths[-1], belief), offset, slope))
            design, response = laws[-1][0].whitened()
            designs.append(design @ slope)
            responses.append(response - design @ offset)
    estimate, cov = least_squares(np.vstack(designs), np.hstack(responses))

    result = fit(models, paths, belief=beliefs, method="pooled", check=False)
    assert result.parameters == ("mean_error1", "mean_error2", "initial_mean_field1", "initial_mean_field2")
    assert_allclose(result.params, estimate, rtol=1e-6)
    assert_allclose(result.cov_params(), cov, rtol=1e-6)
    assert_allclose(result.llf, sum(law.llf(offset + slope @ estimate) for law, offset, slope in laws))
    for time in (0.5, 1.0):
        field = game.actual_mean_field([0.1, time], estimate[2:], estimate[:2])[-1]
        with pytest.warns(ModelWarning, match="noise of its own"):
            assert_allclose(result.mean_field(time).params, field, rtol=1e-6)
    with pytest.warns(ModelWarning, match="noise of its own"):
        assert_allclose(result.mean_field().params, field, rtol=1e-6)
    noisy = fit(models, paths, belief=beliefs, method="pooled", estimate_noise=True, check=False)
    assert_allclose(noisy.conf_int(), sm.OLS(np.hstack(responses), np.vstack(designs)).fit().conf_int(), 1e-6)


def test_on_one_grid_the_covariance_is_that_of_one_agent_over_their_number():
    model, beliefs = paper_game().transitions(TIMES), np.arange(7.0)
    paths = model.simulate(0, np.column_stack([np.full(7, 10), beliefs - 2]), belief=beliefs, seed=1)
    each, pooled = fit(model, paths, belief=beliefs), fit(model, paths, belief=beliefs, method="pooled")
    assert_allclose(pooled.cov_params(), each.cov_params()[0] * [[1, -1], [-1, 1]] / 7)
    assert_allclose(pooled.params, [each.params[:, 0].mean(), (beliefs - each.params[:, 1]).mean()])


def test_agents_that_identify_nothing_alone_do_so_together():
    models = paper_game().transitions_for([[0, 1], [0, 2], [1, 2]])
    result = fit(models, [[0, 1], [0, 2], [1, 2]], belief=1, method="pooled", check=False)
    assert result.identified.all()


def test_the_error_set_confines_the_common_parameter_of_an_sde():
    model = LinearSDE(A=-1, K=1, D=1).transitions(TIMES)
    paths = model.simulate(0, 2, agents=9, seed=2)
    free = fit(model, paths, method="pooled")
    edge = free.params[0] - free.bse[0]
    assert_allclose(fit(model, paths, method="pooled", error_set=Box(0, edge)).params, edge)


def test_intervals_cover_for_a_small_share_of_the_population_and_not_for_all_of_it():
    game, rng, count = paper_game(), np.random.default_rng(3), 1500
    states, beliefs = Population(agents=100, error_mean=10, error_cov=2).draw(1, count, rng)
    paths = simulate_population(game.segment(TIMES), states, beliefs, rng)
    truth = np.hstack([(beliefs - states).mean(axis=1), states.mean(axis=1)])
    model, pooled = game.transitions(TIMES), Method("pooled")

    def coverage(size):
        fits = [pooled(model, paths[k, :size], beliefs[k, :size], rng) for k in range(count)]
        return covered(np.array([result.conf_int() for result in fits]), truth)

    assert_allclose(coverage(5), 0.95, atol=margin(0.95, count))
    assert np.abs(coverage(100) - 0.95).max() > margin(0.95, count)


def test_a_large_share_of_the_population_draws_a_warning():
    model = paper_game().transitions(TIMES)
    paths = model.simulate(0, 1, belief=1, agents=20, seed=4)
    with pytest.warns(ModelWarning, match="20 pooled agents are 40% of a population of 50"):
        fit(model, paths, belief=1, method="pooled", population=50)
    sde = LinearSDE(A=-1, K=1, D=1).transitions(TIMES)
    with warnings.catch_warnings(action="error"):
        fit(model, paths, belief=1, method="pooled", population=200)
        fit(sde, sde.simulate(0, 1, agents=20, seed=5), method="pooled", population=20)


def test_what_cannot_be_pooled_is_refused():
    game, paths = paper_game(), [TIMES, TIMES[2:]]
    with pytest.raises(InputError, match="transitions_for"):
        fit([game.transitions(TIMES), game.transitions(TIMES[2:])], paths, belief=1, method="pooled")
    with pytest.raises(InputError, match="3 agents cannot be among 2"):
        fit(game.transitions(TIMES, finite=2), np.tile(TIMES, (3, 1)), belief=1, method="pooled")
    with pytest.raises(InputError, match="pooled fit has no running estimate"):
        fit(game.transitions(TIMES), TIMES, belief=1, method="pooled", check=False).running()
