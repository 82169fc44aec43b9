"""The exact N-agent simulator and the finite-N law, against the N coupled equations (1) themselves."""

import numpy as np
import pytest
from direct_integration import Paper, joint_law
from games import paper_game, random_game, simulate_population
from numpy.testing import assert_allclose
from scipy import stats

from ietdmfc.base.exceptions import InputError, LimitError
from ietdmfc.dynamics.game import population
from ietdmfc.dynamics.game.motion import Motion
from ietdmfc.dynamics.game.population import Population, Snapshot, release

TIMES = np.array([0.2, 0.3, 0.65, 1.0])


@pytest.fixture(scope="module")
def game():
    # Strongly coupled, so that the noise of the mean field matters.
    return random_game(4, 2, 1, C=[[-2.5, 1.0], [0.5, -2.0]], D=[[0.3, 0.0, 0.1], [0.1, 0.2, -0.2]])


@pytest.fixture(scope="module")
def paper(game):
    return Paper(game)


def crowd(agents, n=2):
    rng = np.random.default_rng(agents)
    return rng.standard_normal((agents, n)), 1 + rng.standard_normal((agents, n))


def simulate(game, times, states, beliefs, replications, rng):
    """Paths (replication, time, agent, state)."""
    many = (np.tile(array, (replications, 1, 1)) for array in (states, beliefs))
    return simulate_population(game.segment(times), *many, rng).transpose(0, 2, 1, 3)


class Impulses:
    """Stands in for a generator: replication k gets a 1 as its k-th normal, and the last gets only zeros.

    The simulator is linear in its normals, so the responses give its law with no sampling error.
    """

    def __init__(self, replications):
        self.identity, self.used = np.eye(replications), 0

    def standard_normal(self, shape):
        count = np.prod(shape) // len(self.identity)
        rows = self.identity[self.used : self.used + count]
        self.used += count
        assert self.used < len(self.identity)
        return np.moveaxis(rows.reshape(*shape[:2], *shape[3:], -1), -1, 2).copy()


@pytest.mark.parametrize(("agents", "width"), [(1, 512), (2, 512), (5, 512), (5, 2), (7, 3), (4, 1)])
def test_the_simulator_has_the_exact_joint_law_whatever_the_blocks(game, paper, monkeypatch, agents, width):
    monkeypatch.setattr(population, "BLOCK", 1)
    monkeypatch.setattr(population, "LEAST_WIDTH", width)
    states, beliefs = crowd(agents)
    replications = 3 * 2 * (agents + 1) + 1
    paths = simulate(game, TIMES, states, beliefs, replications, Impulses(replications))
    mean, cov = paper.population_law(TIMES, states, beliefs)
    responses = paths[:-1] - paths[-1]
    assert_allclose(paths[-1], mean, atol=1e-8)
    assert_allclose(np.tensordot(responses, responses, (0, 0)), cov, atol=1e-9)


def largest_gap(first, second):
    """The largest difference between the means and covariances of two samples, over its critical value."""

    def moments(sample):
        sample = sample[:, 1:].reshape(len(sample), -1)
        centred, (i, j) = sample - sample.mean(axis=0), np.triu_indices(sample.shape[1])
        terms = np.hstack([sample, centred[:, i] * centred[:, j]])
        return terms.mean(axis=0), terms.var(axis=0) / len(terms)

    (one, one_variance), (other, other_variance) = moments(first), moments(second)
    return np.max(np.abs(one - other) / np.sqrt(one_variance + other_variance)) / stats.norm.isf(
        5e-4 / len(one)
    )


def test_the_simulator_agrees_with_a_fine_euler_simulation(game, paper):
    rng = np.random.default_rng(0)
    states, beliefs = crowd(3)
    euler = paper.euler(TIMES, states, beliefs, 3000, 600, rng)
    assert largest_gap(simulate(game, TIMES, states, beliefs, 3000, rng), euler) < 1

    # Independent agents in the limit model lack the noise that they share through the mean field.
    errors = beliefs - states.mean(axis=0)
    limit = [
        game.transitions(TIMES).simulate(
            x, np.r_[errors.mean(axis=0), error], belief=w, agents=3000, seed=rng
        )
        for x, w, error in zip(states, beliefs, errors, strict=True)
    ]
    assert largest_gap(np.stack(limit, axis=2), euler) > 1


def test_agents_in_several_blocks_average_to_the_mean_field():
    rng = np.random.default_rng(1)
    segment = paper_game().segment(np.linspace(0, 2, 101))
    states, beliefs = Population(agents=2500, state_cov=0.1, error_mean=10, error_cov=2).draw(1, 2, rng)
    particles = release(Motion(segment), Snapshot(states, beliefs, states[..., :0]), rng)
    blocks = [particles.complete(block)[0] for block in particles.blocks(rng)]
    paths = np.concatenate(blocks, axis=1)
    assert len(blocks) == 3
    assert_allclose(paths[:, :, 0], states, atol=1e-12)
    assert_allclose(paths.mean(axis=1), particles.mean_field, atol=1e-11)


def test_a_segment_of_one_time_returns_the_states(game):
    states, beliefs = crowd(3)
    assert_allclose(simulate(game, [0.5], states, beliefs, 1, np.random.default_rng(0))[0, 0], states)


@pytest.mark.parametrize("agents", [1, 2, 6])
def test_finite_transitions_give_the_joint_law_of_an_agent_and_the_mean_field(game, paper, agents):
    states, beliefs = crowd(agents)
    errors = beliefs - states.mean(axis=0)
    theta = np.r_[errors.mean(axis=0), errors[0]]
    model = game.transitions(TIMES, finite=agents)
    pushes = model.offset + model.belief_gain @ beliefs[0] + model.design @ theta
    mean, cov = joint_law(np.r_[states[0], 0, 0], model.flow, pushes, model.cov)
    offset, gain, design = model.mean_field
    mean[:, 2:] += offset + gain @ beliefs[0] + design @ theta

    all_mean, all_cov = paper.population_law(TIMES, states, beliefs)
    weights = np.array([np.eye(agents)[0], np.full(agents, 1 / agents)])
    assert (model.dimension, model.size) == (2, 4)
    assert_allclose(mean.reshape(4, 2, 2), weights @ all_mean, atol=1e-8)
    expected = np.einsum("pa,qb,saitbj->spitqj", weights, weights, all_cov)
    assert_allclose(cov.reshape(expected.shape), expected, atol=1e-9)


def test_a_population_is_drawn_with_its_moments():
    cov = np.array([[2.0, -1.0], [-1.0, 0.5]])  # singular
    drawn = Population(agents=4000, state_mean=[1, -2], state_cov=0.25, error_mean=3, error_cov=cov)
    states, beliefs = (array[1] for array in drawn.draw(2, 2, np.random.default_rng(2)))
    errors = beliefs - states.mean(axis=0)
    assert_allclose(states.mean(axis=0), [1, -2], atol=4 * np.sqrt(0.25 / 4000))
    assert_allclose(states.var(axis=0), 0.25, rtol=4 * np.sqrt(2 / 4000))
    assert_allclose(errors.mean(axis=0), 3, atol=4 * np.sqrt(2 / 4000))
    assert_allclose(np.cov(errors.T), cov, rtol=4 * np.sqrt(2 / 4000))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"agents": 0}, "at least 1"),
        ({"agents": 2.5}, "whole number"),
        ({"agents": True}, "whole number"),
        ({"state_cov": -1}, "positive semidefinite"),
        ({"error_cov": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"error_cov": [[1e-20, 2], [2, 1e20]]}, "positive semidefinite"),
        ({"error_cov": [[0, 1e-9], [1e-9, 1]]}, "positive semidefinite"),
        ({"error_mean": [1, 2, 3]}, "list of 2"),
    ],
)
def test_an_impossible_population_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        Population(**{"agents": 3} | fields).moments(2)


def test_sizes_are_checked_before_allocating():
    rng = np.random.default_rng(0)
    with pytest.raises(LimitError):
        Population(agents=10**8).draw(1, 10**6, rng)
    states = np.broadcast_to(0.0, (1, 10**8, 1))
    with pytest.raises(LimitError):
        simulate_population(paper_game().segment(np.linspace(0, 2, 11)), states, states, rng)
