"""The bootstrap by test inversion, against the same test in closed form."""

from dataclasses import replace

import autoregression as ar
import numpy as np
import pytest
from autoregression import POSITIVE, quiet_fit
from scipy.stats import binom, chi2

import ietdmfc as mf
from ietdmfc.estimation.coefficients.bootstrap import redrawn, simulated_roots
from ietdmfc.estimation.coefficients.profiles import Entry, Profile

pytestmark = pytest.mark.filterwarnings("ignore:The window is short")

# With the drift b = κμ as θ, the model also exists at κ = 0.
DRIFT = ar.scenario(b=0, K=1, unknown={"mu": None})


def section_at(result, kappa):
    """The profile of κ, and its section at any value."""
    profile = Profile(result.maxima[0], Entry(result.parameters.index("kappa")))
    return profile, profile.section(profile.steps_to(kappa))


def accepted(table, seed, draws=39):
    """Whether the 95% bootstrap test, and the profile's, accept the true κ = 1.

    The value is accepted as soon as enough simulated roots lie on both sides of the observed one.
    """
    result = quiet_fit(DRIFT, table, starts=1)
    profile, section = section_at(result, 1.0)
    observed, roots = np.copysign(section.root, profile.estimate - 1), np.empty(0)
    while len(roots) < draws:
        roots = np.append(roots, simulated_roots(profile, section, ((seed, len(roots)), 1)))
        if min((roots >= observed).sum(), (roots <= observed).sum()) >= (draws + 1) / 40:
            return True, section.root < 1.96
    return False, section.root < 1.96


@pytest.mark.parametrize("scenario", [DRIFT, ar.scenario()], ids=["drift", "mean"])
@pytest.mark.parametrize("kappa", [1e-4, 2.0])
def test_simulated_roots_are_those_of_the_autoregression(kappa, scenario):
    profile, section = section_at(quiet_fit(scenario, ar.draw(np.random.default_rng(0), 5)), kappa)
    drawn = redrawn(profile.maximum.likelihood.readings, section.summit.point, 10, np.random.default_rng([7]))
    expected = ar.signed_roots(np.array([one.values[:, 0] for one in drawn]), np.exp(-kappa / 40))
    np.testing.assert_allclose(simulated_roots(profile, section, ([7], 10)), expected, atol=0.03)


def test_redrawn_readings_follow_the_model_behind_a_sensor():
    table = ar.draw(np.random.default_rng(0), 5, 40)
    table.loc[[0, 7], "x"] = np.nan
    scenario = replace(DRIFT, sensor=mf.Sensor(noise=0.3))
    with pytest.warns(mf.DataWarning):
        maximum = quiet_fit(scenario, table).maxima[0]
    likelihood, point = maximum.likelihood, maximum.point
    squares = []
    for readings in redrawn(likelihood.readings, point, 300, np.random.default_rng(1)):
        evidence = replace(likelihood, readings=readings).evidence(point.values)
        squares.append((evidence.response - evidence.matrix @ point.theta) ** 2)
    assert 0.001 < chi2.cdf(np.sum(squares), np.size(squares)) < 0.999


@pytest.mark.slow
def test_the_noise_of_a_random_walk_gets_its_exact_interval():
    table = ar.draw(np.random.default_rng(0), 1, 4)
    result = quiet_fit(mf.Scenario(mf.LinearSDE(A=0, D="sigma"), unknown={"sigma": POSITIVE}), table)
    ends = result.conf_int(0.2, interval="bootstrap", draws=99)[0]
    # Each end is an order statistic, so the chance beyond it has a standard deviation of 0.03.
    np.testing.assert_allclose(chi2.sf(4 * (result.params[0] / ends) ** 2, 4), [0.1, 0.9], atol=0.09)
    np.testing.assert_allclose(
        result.derive("sigma^2").conf_int(0.2, interval="bootstrap", draws=99)[0], ends**2
    )


@pytest.mark.slow
@pytest.mark.parametrize("window", [10, 30])
def test_the_ends_for_a_rate_are_where_the_exact_test_rejects(window):
    table, rng = ar.draw(np.random.default_rng(5), window, 100), np.random.default_rng(0)
    kappa = quiet_fit(ar.scenario(), table).derive("kappa")
    ends = kappa.conf_int(0.2, interval="bootstrap", draws=199)[0]
    assert (ends < kappa.conf_int(0.2)[0]).all()
    x, chances = table["x"].to_numpy(), []
    for slope in np.exp(-window / 100 * ends):
        shocks, paths = x[1:] - slope * x[:-1], [np.full(20_000, x[0])]
        for _ in shocks:
            paths.append(slope * paths[-1] + rng.normal(shocks.mean(), shocks.std(), 20_000))
        chances.append(np.mean(ar.signed_roots(np.transpose(paths), slope) > ar.signed_roots(x, slope)))
    expected = [pytest.approx(chance, abs=3 * np.sqrt(0.09 / 200)) for chance in (0.1, 0.9)]
    assert chances[1] == expected[1]
    if window == 10:
        # The exact test accepts even a rate of 0, so the interval reaches the bound.
        assert ends[0] == 0
        assert chances[0] > 0.1
    else:
        assert chances[0] == expected[0]


@pytest.mark.slow
def test_workers_do_not_change_the_ends():
    table = ar.draw(np.random.default_rng(5), 30, 100)
    derived = [quiet_fit(DRIFT, table, jobs=jobs).derive("kappa") for jobs in (1, 2)]
    np.testing.assert_allclose(*(one.conf_int(0.2, interval="bootstrap", draws=39) for one in derived))


@pytest.mark.slow
def test_it_covers_a_rate_on_a_short_window_where_the_profile_does_not():
    rng = np.random.default_rng(0)
    bootstrap, profile = np.sum([accepted(ar.draw(rng, 2), seed) for seed in range(120)], axis=0)
    assert profile < binom.ppf(0.005, 120, 0.95) <= bootstrap
