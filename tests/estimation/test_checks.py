"""The model checks catch wrong models, and leave right ones alone."""

import warnings

import numpy as np
import pytest
from games import paper_game, random_game
from joint_gaussian import dense, margin
from numpy.testing import assert_allclose
from scipy.stats import chi2, f
from statsmodels.stats.diagnostic import acorr_ljungbox

from ietdmfc.base.exceptions import ModelWarning
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.estimation.fitting import fit, gather_evidence, maximise
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.estimation.likelihood.samples import gather
from ietdmfc.estimation.results.checks import independent_residuals

TIMES = np.linspace(0, 2, 101)
MODEL = paper_game().transitions(TIMES)


def reverting(times, rate=1.0, noise=1.0):
    return LinearSDE(A=-rate, K=1, D=noise).transitions(times)


def findings(model, paths, belief=None, **options):
    with pytest.warns(ModelWarning, match="reject the model") as caught:
        fit(model, paths, belief=belief, **options)
    return str(caught[0].message)


@pytest.mark.parametrize("factor", [0.6, 1.5])
def test_a_wrong_noise_is_caught_and_cured_by_estimating_it(factor):
    path = paper_game(D=0.1 * factor).transitions(TIMES).simulate(0, 10, belief=10, seed=0)
    message = findings(MODEL, path, 10)
    assert "check D" in message
    assert "check A" not in message
    assert not fit(MODEL, path, belief=10, estimate_noise=True).check().rejected
    assert "check D" in findings(reverting(TIMES), reverting(TIMES, noise=factor).simulate(0, 1, seed=1))


@pytest.mark.parametrize("estimate_noise", [False, True])
def test_a_wrong_drift_is_caught_in_a_game(estimate_noise):
    path = paper_game(A=0).transitions(TIMES).simulate(3, 10, belief=10, seed=2)
    assert "check A" in findings(MODEL, path, 10, estimate_noise=estimate_noise)


@pytest.mark.parametrize("estimate_noise", [False, True])
@pytest.mark.parametrize("rate", [1 / 3, 3])
def test_a_wrong_drift_is_caught_in_a_finely_sampled_stationary_sde(rate, estimate_noise):
    times = np.linspace(0, 100, 10_001)
    path = reverting(times, rate).simulate(0, 0, seed=3)
    assert "wander" in findings(reverting(times), path, estimate_noise=estimate_noise)


def test_outliers_and_measurement_noise_are_caught():
    rng = np.random.default_rng(4)
    shocks = rng.standard_t(3, (100, 1, 5))
    heavy = MODEL.drive(np.zeros((5, 1)), np.ones((5, 2)), np.ones((5, 1)), shocks)
    assert "not Gaussian" in findings(MODEL, heavy, 1, estimate_noise=True)
    blurred = MODEL.simulate(0, 1, belief=1, agents=5, seed=rng) + 0.02 * rng.standard_normal((5, 101, 1))
    assert "measurement noise" in findings(MODEL, blurred, 1, estimate_noise=True)


def test_one_bad_agent_among_many_is_named():
    paths = MODEL.simulate(0, 1, belief=1, agents=1000, seed=5).copy()
    paths[77] = paper_game(D=0.2).transitions(TIMES).simulate(0, 1, belief=1, seed=6)
    assert "agent x77 fits" in findings(MODEL, paths, 1, labels=[f"x{k}" for k in range(1000)])


def test_a_large_batch_is_checked_on_a_subset_and_whole_on_request():
    paths = MODEL.simulate(0, 1, belief=1, agents=5000, seed=7).copy()
    assert "check D" in findings(paper_game(D=0.11).transitions(TIMES), paths, 1)
    paths[1] = paper_game(D=0.2).transitions(TIMES).simulate(0, 1, belief=1, seed=8)
    with warnings.catch_warnings(action="error"):
        result = fit(MODEL, paths, belief=1)
    with pytest.warns(ModelWarning, match="agent 2 fits"):
        assert result.check().rejected


@pytest.mark.parametrize("estimate_noise", [False, True])
def test_pooled_agents_that_disagree_are_caught(estimate_noise):
    model = reverting(10 * TIMES)
    paths = model.simulate(0, np.linspace(-1, 1, 10)[:, None], seed=9)
    assert "disagree" in findings(model, paths, method="pooled", estimate_noise=estimate_noise)


def test_the_statistics_are_the_textbook_ones():
    paths = MODEL.simulate(0, 1, belief=1, agents=3, seed=10)
    designs, responses = zip(*(dense(MODEL, path, 1).whitened() for path in paths), strict=True)
    own = np.linalg.lstsq(designs[0], np.transpose(responses))[1]
    joint = np.linalg.lstsq(np.vstack(designs), np.hstack(responses))[1][0]
    checks = fit(MODEL, paths[0], belief=1).check()
    assert_allclose(checks.statistics["chi-square"], own[0])
    assert_allclose(checks.pvalues["chi-square"], 2 * min(chi2.sf(own[0], 98), chi2.cdf(own[0], 98)))
    # The mean of these residuals is known to be zero, where statsmodels subtracts that of the sample.
    box = acorr_ljungbox(checks.residuals, [3])["lb_stat"].item()
    assert_allclose(checks.statistics["autocorrelation"], box, atol=0.1)
    assert checks.table().frame["test"].tolist() == ["chi-square", "trend", "autocorrelation", "normality"]
    chow = f.sf((joint - own.sum()) / 4 / (own.sum() / 294), 4, 294)
    assert_allclose(fit(MODEL, paths, belief=1, method="pooled").check().pvalues["agreement"], chow)


def test_the_residuals_that_are_tested_are_exactly_independent():
    # The residuals are linear in the shocks, so unit shocks give their covariance with no sampling error.
    model = random_game(3, 2, 1).transitions(np.linspace(0, 1, 7))
    paths = model.drive(np.zeros((12, 2)), np.ones((12, 4)), np.ones((12, 2)), np.eye(12).reshape(6, 2, 12))
    ((_, likelihood),) = gather(model, paths, 1).sample().groups
    residuals = independent_residuals(likelihood, slice(None))[0]
    assert_allclose(residuals.T @ residuals, np.eye(8), atol=1e-9)
    assert_allclose(
        np.trace(likelihood.residuals().T @ likelihood.residuals()), 12 - design_of(model).factor.rank
    )


def test_a_saturated_fit_says_that_it_cannot_be_checked():
    checks = fit(reverting([0, 1]), [0, 1]).check()
    assert not checks.rejected
    assert "too few observations" in checks.verdict


def alarms(model, truth, agents, method="mle", estimate_noise=False, count=500):
    """The share of ``count`` data sets from ``truth`` in which the checks at 10% reject ``model``."""
    batches = truth.simulate(0, 1, belief=1, agents=count * agents, seed=11).reshape(count, agents, -1, 1)
    samples = (gather_evidence(model, paths, 1, method, None)[0] for paths in batches)
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        return np.mean([maximise(one, method, None, estimate_noise).check(0.1).rejected for one in samples])


@pytest.mark.parametrize("estimate_noise", [False, True])
@pytest.mark.parametrize(
    ("steps", "agents", "method"), [(100, 1, "mle"), (4, 300, "mle"), (10, 20, "pooled")], ids=str
)
def test_a_right_model_is_rejected_at_most_at_the_stated_rate(steps, agents, method, estimate_noise):
    model = paper_game().transitions(np.linspace(0, 2, steps + 1))
    assert 0 < alarms(model, model, agents, method, estimate_noise) < 0.1 + margin(0.1, 500)


def test_a_slightly_wrong_model_is_rejected_more_often():
    assert alarms(MODEL, paper_game(D=0.115).transitions(TIMES), 1, count=200) > 0.1 + margin(0.1, 200)
