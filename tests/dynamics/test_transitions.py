"""Exact simulation of single paths, and what a model accepts."""

import numpy as np
import pytest
from direct_integration import Paper, joint_law
from games import paper_game, random_game
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from ietdmfc.base.exceptions import InputError, LimitError, NumericalError
from ietdmfc.dynamics.sde import LinearSDE

TIMES = [0.1, 0.15, 0.6, 1.0]


@pytest.mark.parametrize(("n", "finite"), [(1, None), (3, None), (2, 3)])
def test_driven_paths_have_the_exact_joint_law(n, finite):
    game = random_game(7, n, 2)
    states, beliefs = np.random.default_rng(n).standard_normal((2, 3, n))
    errors = beliefs - states.mean(axis=0)
    theta = np.r_[errors.mean(axis=0), errors[0]]
    if finite:
        mean, cov = Paper(game).population_law(TIMES, states, beliefs)
        mean, cov = mean[:, 0], cov[:, 0, :, :, 0]
    else:
        mean, cov = joint_law(states[0], *Paper(game).private_steps(TIMES, beliefs[0], theta))

    # Paths are linear in the shocks, so the response to each shock alone gives the covariance exactly.
    model = game.transitions(TIMES, finite=finite)
    count = model.offset.size + 1
    shocks = np.eye(count - 1, count).reshape(*model.offset.shape, count)
    paths = model.drive(*(np.tile(row, (count, 1)) for row in (states[0], theta, beliefs[0])), shocks)
    paths = paths[..., : model.dimension]
    assert_allclose(paths[-1], mean, atol=1e-8)
    assert_allclose(np.tensordot(paths - paths[-1], paths - paths[-1], (0, 0)), cov, atol=1e-10)


@pytest.mark.parametrize(("noise", "right"), [(0.1, True), (0.11, False)])
def test_simulated_paths_follow_the_papers_equation(noise, right):
    paths = paper_game(D=noise).transitions(TIMES).simulate(0.3, [10, 8], belief=8.5, agents=4000, seed=0)
    steps = Paper(paper_game()).private_steps(TIMES, np.array([8.5]), np.array([10.0, 8.0]))
    mean, cov = joint_law([0.3], *steps)
    errors = (paths - mean)[:, 1:, 0]
    distances = np.sum(errors * np.linalg.solve(cov[1:, 0, 1:, 0], errors.T).T, axis=1)
    assert (stats.kstest(distances, stats.chi2(3).cdf).pvalue > 1e-3) == right


def test_each_agent_has_its_own_start_errors_and_belief():
    model = random_game(0, 2, 1, D=0).transitions(TIMES)
    start, theta, belief = np.split(np.random.default_rng(0).standard_normal((3, 8)), [2, 6], axis=1)
    together = model.simulate(start, theta, belief=belief)
    for k in range(3):
        assert_allclose(together[k], model.simulate(start[k], theta[k], belief=belief[k]), strict=True)


def test_a_direction_without_noise_stays_without():
    model = LinearSDE(A=-1, K=1, D=[[1], [2]]).transitions(TIMES)
    paths = model.simulate(0, 0, agents=50, seed=0)
    assert paths[:, -1, 0].std() > 0.3
    assert_allclose(paths[..., 1], 2 * paths[..., 0], atol=1e-7)


def test_shapes_and_seeds():
    model = LinearSDE(A=-1, K=1, D=1).transitions(TIMES)
    assert model.simulate(0, 1).shape == (4, 1)
    assert model.simulate(0, 1, agents=1).shape == (1, 4, 1)
    assert model.simulate([0, 1, 2], 1).shape == (3, 4, 1)
    assert_array_equal(model.simulate(0, 1, seed=3), model.simulate(0, 1, seed=np.random.default_rng(3)))
    assert not np.array_equal(model.simulate(0, 1, seed=3), model.simulate(0, 1, seed=4))
    assert model.pooled() is model


@pytest.mark.parametrize("finite", [None, 3])
def test_a_path_of_one_time_is_its_start(finite):
    assert paper_game().transitions([1], finite=finite).simulate(2, 0, belief=0).tolist() == [[2]]


def test_times_are_found_up_to_rounding():
    model = paper_game().transitions(0.1 * np.arange(5))
    assert [model.index_of(time) for time in (0, 0.3, None)] == [0, 3, 4]
    with pytest.raises(InputError, match=r"nearest is 0\.3"):
        model.index_of(0.31)
    with pytest.raises(InputError, match="time must hold real numbers"):
        model.index_of("last")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"belief": None}, "Give belief"),
        ({"belief": [1, 2], "agents": 3}, "belief is given for 2 agents, but there are 3"),
        ({"start": [1, 2], "belief": [1, 2, 3]}, "start is given for 2 agents"),
        ({"start": []}, "start is empty"),
        ({"start": np.nan}, "start holds nan"),
        ({"theta": [1, 2, 3]}, r"theta must have shape \(2,\)"),
        ({"agents": 0}, "at least 1"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"seed": 0.5}, "seed must be a whole number"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        paper_game().transitions(TIMES).simulate(**{"start": 0, "theta": 0, "belief": 0} | changes)


def test_an_sde_refuses_a_belief():
    with pytest.raises(InputError, match="an SDE has none"):
        LinearSDE(A=0, K=1, D=1).transitions(TIMES).simulate(0, 0, belief=1)


def test_too_many_paths_are_refused():
    with pytest.raises(LimitError):
        LinearSDE(A=0, K=1, D=1).transitions(np.arange(100)).simulate(0, 0, agents=10**8)


def test_a_path_that_overflows_is_refused():
    with pytest.raises(NumericalError, match="beyond the range of floating point"):
        LinearSDE(A=1, K=1, D=1).transitions(np.arange(1000)).simulate(1, 0, seed=0)


def test_a_model_cannot_be_changed():
    with pytest.raises(ValueError, match="read-only"):
        paper_game().transitions(TIMES).design[0] = 0
