"""Pooling among finitely many agents, against the joint law of the whole population."""

import numpy as np
import pytest
from dense_states import DenseModel, least_squares
from direct_integration import Paper
from games import paper_game, random_game, simulate_population
from joint_gaussian import margin
from numpy.testing import assert_allclose

import ietdmfc as mf
from ietdmfc.dynamics.stack import Stack
from ietdmfc.dynamics.state_space import Readout
from ietdmfc.estimation.likelihood.coupled import averages_model
from ietdmfc.estimation.likelihood.joint import Readings, joint_evidence

TIMES = np.array([0, 0.1, 0.3, 0.4, 0.7])


@pytest.mark.parametrize("gaps", [False, True])
def test_the_pooled_likelihood_is_that_of_the_whole_population(gaps):
    game, rng, (seen, agents) = random_game(1, 2, 1), np.random.default_rng(0), (4, 5)
    states, beliefs = rng.normal(size=(2, agents, 2))
    paths = simulate_population(game.segment(TIMES), states[None], beliefs[None], rng)[0, :seen]
    if gaps:
        paths[0, 2] = paths[2, 3, 0] = np.nan
    cells = ~np.isnan(paths[:, 1:].swapaxes(0, 1)).ravel()

    def law(shared):
        """The agent that is not seen makes up the mean error and the mean field."""
        x, w = states.copy(), beliefs.copy()
        x[-1] = agents * shared[2:] - x[:-1].sum(axis=0)
        w[-1] = agents * (shared[2:] + shared[:2]) - w[:-1].sum(axis=0)
        mean, cov = Paper(game).population_law(TIMES, x, w)
        own = cov[1:, :seen, :, 1:, :seen].reshape(len(cells), -1)[cells][:, cells]
        cross = cov[2].mean(axis=0)[:, 1:, :seen].reshape(2, -1)[:, cells]
        return (
            mean[1:, :seen].ravel()[cells],
            own,
            mean[2].mean(axis=0),
            cross,
            cov[2, :, :, 2].mean(axis=(0, 2)),
        )

    mean, cov, field, cross, field_cov = law(np.zeros(4))
    units = [law(unit) for unit in np.eye(4)]
    design, on_field = (
        np.array([one[0] - mean for one in units]).T,
        np.array([one[2] - field for one in units]).T,
    )
    response = paths[:, 1:].swapaxes(0, 1).ravel()[cells] - mean
    estimate, spread, llf = least_squares(response, design, cov)

    model = game.transitions(TIMES, finite=agents)
    fit = mf.fit(model, paths, belief=beliefs[:seen], method="pooled", check=False)
    assert_allclose((fit.params - estimate) / fit.bse, 0, atol=1e-6)
    assert_allclose(fit.cov_params(), spread, rtol=1e-5)
    assert fit.llf == pytest.approx(llf, abs=1e-6)

    gain = cross @ np.linalg.inv(cov)
    weights, found = on_field - gain @ design, fit.mean_field(TIMES[2])
    assert_allclose(found.params, field + gain @ response + weights @ estimate, atol=1e-6)
    assert_allclose(found.cov_params(), field_cov - gain @ cross.T + weights @ spread @ weights.T, rtol=1e-5)

    readings = Readings(paths.reshape(-1, 2), 5 * np.arange(seen + 1), np.zeros(seen, int), beliefs[:seen])
    joint = joint_evidence(Stack.of([model.pooled()]), readings)
    assert -(joint.rows * np.log(2 * np.pi) + joint.log_det + joint.rss[0]) / 2 == pytest.approx(
        llf, abs=1e-6
    )


def test_behind_a_sensor_averages_and_contrasts_equal_the_agents_side_by_side():
    readout = Readout(np.ones((5, 1, 1)), np.full((5, 1), 0.3), np.full((5, 1, 1), 0.05))
    model, beliefs = paper_game().transitions(TIMES, finite=6).observed(readout), np.arange(4.0)
    paths = model.simulate(0, np.column_stack([np.ones(4), beliefs]), belief=beliefs, seed=1)
    paths[3, 2] = np.nan
    dense = DenseModel(averages_model(model.pooled(), [1] * 4), beliefs)
    estimate, cov, llf = dense.estimate(np.hstack(paths))
    fit = mf.fit(model, paths, belief=beliefs, method="pooled", check=False)
    assert_allclose([*fit.params, *fit.bse, fit.llf], [*estimate, *np.sqrt(np.diag(cov)), llf], rtol=1e-7)
    states = fit.states()
    wanted = np.array(dense.predict(np.hstack(paths)))[..., ::2]
    assert_allclose([np.hstack(states.mean), np.hstack(states.std_error)], wanted, atol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A pooled interval")
def test_the_pooled_mean_field_keeps_its_level_when_all_agents_are_pooled():
    scenario, rng, replications = mf.example("paper"), np.random.default_rng(0), 2000
    game, times = scenario.model, scenario.times
    states, beliefs = scenario.population.draw(1, replications, rng)
    populations = simulate_population(game.segment(times), states, beliefs, rng)
    rates = []
    for model in (game.transitions(times, finite=100), game.transitions(times)):
        covered = 0
        for paths, belief in zip(populations, beliefs, strict=True):
            ((lower, upper),) = (
                mf.fit(model, paths, belief=belief, method="pooled", check=False).mean_field().conf_int()
            )
            covered += lower <= paths[:, -1].mean() <= upper
        rates.append(covered / replications)
    assert abs(rates[0] - 0.95) < margin(0.95, replications) < 0.95 - rates[1]
