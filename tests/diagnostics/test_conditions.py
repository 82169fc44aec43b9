import numpy as np
import pytest
from games import simulate_population
from scipy import stats

import ietdmfc as mf

GAME = mf.example("paper").model
TIMES = np.linspace(0, 2, 5)
MODEL = GAME.transitions(TIMES)
WALK = mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1])


def largest_z(first, second):
    """The largest z score between the means and the second moments of two samples (replication, k)."""
    centre = second.mean(axis=0)

    def features(sample):
        x = sample - centre
        return np.hstack([x, (x[:, :, None] * x[:, None]).reshape(len(x), -1)])

    return np.abs(stats.ttest_ind(features(first), features(second), equal_var=False).statistic).max()


def test_paths_of_a_plane_have_the_law_of_the_model():
    game = mf.Game(A=[[0, 1], [-1, 0.2]], B=1, C=-0.5, F=0.3, D=[[0.3, 0], [0.2, 0.1]], R=1, Q=1, Q_I=1, T=2)
    model, start, theta, belief = game.transitions(TIMES[:3]), [1, 2], [1, -2, 3, 0.5], [0.5, -1]
    batch = mf.Condition(model, start, theta, belief).draw(20_000, np.random.default_rng(0))
    expected = model.simulate(start, theta, belief=belief, agents=20_000, seed=1)
    assert (batch.paths[:, 0, 0] == start).all()
    assert largest_z(batch.paths[:, 0, 1:].reshape(20_000, -1), expected[:, 1:].reshape(20_000, -1)) < 4


@pytest.mark.parametrize(("finite", "agrees"), [(3, True), (4, False)])
def test_a_finite_condition_is_one_agent_of_the_particle_system(finite, agrees):
    states, beliefs, count = np.array([0.3, -1.0, 1.3]), np.array([9.0, 12.0, 7.5]), 40_000
    theta = [beliefs.mean() - states.mean(), beliefs[0] - states.mean()]
    tiled = (np.tile(values[:, None], (count, 1, 1)) for values in (states, beliefs))
    particles = simulate_population(GAME.segment(TIMES), *tiled, np.random.default_rng(0))[..., 0]
    expected = np.column_stack([particles[:, 0, 1:], particles[:, :, -1].mean(axis=1)])

    condition = mf.Condition(GAME.transitions(TIMES, finite=finite), 0.3, theta, 9.0, mean_field=True)
    batch = condition.draw(count, np.random.default_rng(1))
    found = np.column_stack([batch.paths[:, 0, 1:, 0], batch.truth[:, 2]])
    assert (largest_z(found, expected) < 4) == agrees


def test_the_true_mean_field_and_the_pooled_truth():
    condition = mf.Condition(MODEL, 0.3, [10, 7], 8.0, pooled=4, mean_field=True)
    batch = condition.draw(3, np.random.default_rng(0))
    assert condition.estimands == ("mean_error", "initial_mean_field", "mean_field")
    assert batch.paths.shape == (3, 4, 5, 1)
    np.testing.assert_allclose(batch.truth, [[10, 1, GAME.actual_mean_field(TIMES, 1, 10)[-1, 0]]] * 3)


def test_heavy_tails_are_student_with_unit_variance():
    moves = mf.Condition(WALK, 0, 2, tails=5).draw(30_000, np.random.default_rng(0)).paths[:, 0, 1, 0] - 2
    assert stats.kstest(moves, stats.t(5, scale=np.sqrt(3 / 5)).cdf).pvalue > 0.001
    assert stats.kstest(moves, stats.t(5).cdf).pvalue < 1e-6
    assert stats.kstest(moves, stats.norm.cdf).pvalue < 1e-6


def test_a_drawn_theta_drives_all_the_agents_of_its_own_replication():
    condition = mf.Condition(WALK, 0, mf.Box(-1e6, 1e6).sized(1).sample, pooled=3)
    batch = condition.draw(200, np.random.default_rng(0))
    assert batch.truth.std() > 1e5
    assert np.abs(batch.paths[:, :, 1, 0] - batch.truth).max() < 5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": GAME}, "transitions method"),
        ({"model": GAME.transitions([0.0])}, "at least two times"),
        ({"theta": [1, 2, 3]}, "list of 2"),
        ({"theta": lambda count, rng: np.zeros(count)}, "must return the shape"),
        ({"belief": None}, "needs each agent's belief"),
        ({"tails": 2}, "above 2"),
        ({"pooled": 0}, "whole number"),
        ({"pooled": 10**8, "model": GAME.transitions(np.linspace(0, 2, 9))}, "above the limit"),
        ({"pooled": 6, "model": GAME.transitions(TIMES, finite=5)}, "more than the 5 agents"),
        ({"fitted": GAME.transitions(TIMES[:3])}, "3 times"),
        ({"model": WALK, "theta": 1, "belief": None, "mean_field": True}, "no mean field"),
    ],
)
def test_a_bad_condition_is_refused(changes, message):
    arguments = {"model": MODEL, "start": 0, "theta": 10, "belief": 10} | changes
    with pytest.raises(mf.InputError, match=message):
        mf.Condition(**arguments).draw(2, np.random.default_rng(0))


def run_wls(condition):
    return mf.monte_carlo({"it": condition}, {"wls": mf.Method("wls")}, replications=2000, seed=0)


def unstable(horizon):
    return mf.LinearSDE(A=4, K=1, D=1).transitions(np.linspace(0, horizon, 101))


@pytest.mark.parametrize(
    "condition",
    [
        mf.Condition(unstable(10), 0, 1),
        mf.Condition(unstable(10), 0, 0),
        mf.Condition(WALK, 1e17, 1),
        mf.Condition(WALK, 0, mf.Box(-1e17, 1e17).sample),
    ],
)
def test_paths_that_lose_their_noise_to_rounding_are_refused(condition):
    with pytest.raises(mf.NumericalError, match=r"lost in the rounding.*Shorten T"):
        run_wls(condition)


def test_large_paths_that_keep_their_noise_are_simulated():
    coverage = run_wls(mf.Condition(unstable(6), 0, 1)).measures("it", "wls")["coverage"]
    assert abs(coverage.value - 0.95) < 4 * coverage.mcse


def test_paths_without_a_likelihood_can_still_be_fitted_by_another_model():
    silent, noisy = (mf.LinearSDE(A=0, K=1, D=np.diag([1, d])).transitions([0, 1]) for d in (0, 1))
    rmse = run_wls(mf.Condition(silent, 0, 1, fitted=noisy)).measures("it", "wls")["rmse"]
    np.testing.assert_allclose(rmse.value, [1, 0], atol=4 * rmse.mcse[0])


@pytest.mark.parametrize("kind", ["coverage", "compare", "normality", "calibration"])
def test_no_study_mistakes_rounding_for_a_finding(kind):
    scenario = mf.Scenario(mf.LinearSDE(A=4, K=1, D=1, T=10, theta=1), schedule=mf.Schedule(0.1))
    options = {"pymc_replications": 0} if kind == "calibration" else {}
    with pytest.raises(mf.NumericalError, match="noise of the paths is lost"):
        getattr(mf, f"{kind}_study")(scenario, replications=50, **options)
