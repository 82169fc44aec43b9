"""The posterior with unknowns against quadrature of likelihoods that are written out by hand."""

import numpy as np
import pandas as pd
import pytest
from command import invoke
from numpy.testing import assert_allclose
from scipy import special, stats

import ietdmfc as mf
from ietdmfc.estimation.bayes.compat import import_arviz, import_pymc

STEP = 0.25
TIMES = STEP * np.arange(25)
PATH = mf.LinearSDE(A=-1, K=1, D=0.5).transitions(TIMES).simulate(1.0, [0.0], seed=1)[:, 0]
TABLE = pd.DataFrame({"t": TIMES, "x": PATH})


def middles(lower, upper, count=300):
    return lower + (upper - lower) * (np.arange(count) + 0.5) / count


def rate_and_noise():
    """An Ornstein–Uhlenbeck process, with the rate below an upper bound and a uniform prior on the noise."""
    unknown = {"a": mf.Unknown(upper=0, prior="Normal(0, 2)"), "sigma": mf.Unknown(lower=0.1, upper=2)}
    a, sigma = np.meshgrid(middles(-8, 0), middles(0.1, 2))
    spread = sigma * np.sqrt(np.expm1(2 * a * STEP) / (2 * a))
    density = stats.norm.logpdf(PATH[1:, None, None], PATH[:-1, None, None] * np.exp(a * STEP), spread).sum(0)
    return mf.Scenario(mf.LinearSDE(A="a", D="sigma"), unknown=unknown), {}, (a, sigma), density - a**2 / 8


def drift_and_noise(error_set, lower, upper, prior=None):
    """A Brownian motion whose drift is θ."""
    unknown = {"sigma": mf.Unknown(prior="LogNormal(0, 1)")}
    drift, sigma = np.meshgrid(middles(lower, upper), middles(0.1, 2))
    density = stats.norm.logpdf(np.diff(PATH)[:, None, None], drift * STEP, sigma * STEP**0.5).sum(axis=0)
    density += stats.lognorm.logpdf(sigma, 1)
    if prior is not None:
        density += stats.norm.logpdf(drift, prior.mean, prior.cov**0.5)
    scenario = mf.Scenario(mf.LinearSDE(A=0, K=1, D="sigma"), error_set=error_set, unknown=unknown)
    return scenario, {"prior": prior}, (drift, sigma), density


MODELS = {
    "rate": rate_and_noise,
    "free drift": lambda: drift_and_noise(None, -2, 2),
    "drift against a wall": lambda: drift_and_noise(mf.Box(0.1, 3), 0.1, 3),
    "drift in a ball": lambda: drift_and_noise(mf.Ball(0.3), -0.3, 0.3, mf.GaussianPrior(0.3, 0.04)),
}


def moments(grids, density):
    weights = np.exp(density - density.max()).ravel()
    values = np.column_stack([grid.ravel() for grid in grids])
    return np.average(values, axis=0, weights=weights), np.cov(values.T, aweights=weights, ddof=0)


def pooled(scenario, table=TABLE, **options):
    return mf.fit_observations(
        scenario, table, **{"method": "pooled-bayes", "route": "direct", "seed": 0} | options
    )


@pytest.mark.filterwarnings("error::ietdmfc.SamplerWarning")
@pytest.mark.parametrize(
    ("name", "route"),
    [
        *((name, "direct") for name in ("rate", "free drift", "drift in a ball")),
        *(pytest.param(name, "pymc", marks=pytest.mark.slow) for name in ("rate", "drift against a wall")),
    ],
)
def test_moments_equal_quadrature(name, route):
    scenario, options, grids, density = MODELS[name]()
    posterior = pooled(scenario, route=route, **options, **({"draws": 1000} if route == "direct" else {}))
    mean, cov = moments(grids, density)
    sd, error = np.sqrt(np.diag(cov)), posterior.numerical_error
    assert np.abs((posterior.params - mean) / sd).max() < 4 * error
    assert np.abs((posterior.cov_params() - cov) / np.outer(sd, sd)).max() < 8 * error
    if route == "pymc":
        assert posterior.divergences == 0
        assert posterior.ess_bulk.min() >= 1000
    # Leaving out the derivative of the noise's logarithm would show.
    assert abs(moments(grids, density - np.log(grids[1]))[0][1] - mean[1]) / sd[1] > 3 * error


@pytest.mark.slow
@pytest.mark.parametrize(
    "error_set", [mf.Ball(0.5), mf.Polytope([[1, 1], [-1, 0], [0, -1]], [0.4, 0.1, 0.3])]
)
def test_two_parameters_in_a_set_equal_rejection_sampling_and_have_their_gradient(error_set):
    rng, spread = np.random.default_rng(0), np.array([[1, 0], [0.8, 0.6]])
    path = mf.LinearSDE(A=0, K=np.eye(2), D=spread).transitions(TIMES[:9]).simulate([0, 0], [0.6, 0], seed=2)
    sde = mf.LinearSDE(A=0, K=np.eye(2), D=[["s", 0], ["0.8 * s", "0.6 * s"]])
    scenario = mf.Scenario(sde, error_set=error_set, unknown={"s": mf.Unknown(lower=0.3, upper=3)})
    posterior = pooled(
        scenario, pd.DataFrame({"t": TIMES[:9], "x1": path[:, 0], "x2": path[:, 1]}), draws=1200
    )

    theta, s = error_set.sized(2).sample(100_000, rng), rng.uniform(0.3, 3, 100_000)
    shocks = (np.diff(path, axis=0)[:, None] - STEP * theta) @ np.linalg.inv(spread).T
    mean, cov = moments((*theta.T, s), -(shocks**2).sum(axis=(0, 2)) / (2 * STEP * s**2) - 16 * np.log(s))
    assert np.abs((posterior.params - mean) / np.sqrt(np.diag(cov))).max() < 4 * posterior.numerical_error
    assert error_set.sized(2).contains(posterior.draws()[:, :2]).all()

    target, inputs = posterior.sample.groups[0][1].target, np.array([0.9, 0.7, -0.4])
    ends = [
        [
            target.outputs(target.conditional(point[:1]), point[None, 1:])[0]
            for point in inputs + step * np.eye(3)
        ]
        for step in (1e-5, -1e-5)
    ]
    jacobian = target.jacobian(inputs[:1], inputs[1:], target.conditional(inputs[:1]))
    assert_allclose(jacobian.T, np.subtract(*ends) / 2e-5, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_a_forecast_and_a_derived_quantity_mix_over_the_posterior():
    scenario, _, (drift, sigma), density = MODELS["drift against a wall"]()
    posterior, weights = pooled(scenario, draws=800), np.exp(density) / np.exp(density).sum()
    states = posterior.states([TIMES[-1] + 9])
    below = [
        (weights * stats.norm.cdf(end.item(), PATH[-1] + 9 * drift, 3 * sigma)).sum()
        for end in (states.lower, states.upper)
    ]
    assert below == pytest.approx([0.025, 0.975], abs=0.012)
    variance = posterior.derive(variance="sigma^2")
    assert_allclose(variance.conf_int()[0], posterior.conf_int()[1] ** 2, rtol=1e-3)
    assert_allclose(posterior.cdf(posterior.conf_int(0.4)[:, 0]), 0.2, atol=0.01)
    with pytest.raises(mf.InputError, match="not a finite number"):
        posterior.derive("log(theta - 0.2)")


@pytest.mark.slow
def test_agents_alone_each_have_their_own_and_one_without_readings_is_named():
    scenario = MODELS["free drift"]()[0]
    table = pd.concat(
        [TABLE.assign(agent="a"), TABLE[:1].assign(agent="b"), TABLE.assign(agent="c", x=3 * PATH)]
    )
    with pytest.warns(mf.IdentificationWarning, match="No posterior for agent b"):
        posterior = pooled(scenario, table, method="bayes", draws=600)
    assert np.isnan(posterior.params[1]).all()
    assert posterior.params[2, 1] / posterior.params[0, 1] == pytest.approx(3, rel=0.1)
    assert "sigma ∼ LogNormal(0, 1), and for theta a flat prior" in posterior.table().title


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*heavy tails")
def test_a_second_mode_and_an_unidentified_pair_are_reported():
    either_sign = mf.Scenario(
        mf.LinearSDE(A=0, D="sigma"), unknown={"sigma": mf.Unknown(prior="Normal(0, 1)")}
    )
    with pytest.warns(mf.SamplerWarning, match="more than one mode"):
        pooled(either_sign, draws=600)
    factors = dict.fromkeys("ab", mf.Unknown(prior="LogNormal(0, 1)"))
    with pytest.warns(mf.IdentificationWarning, match="do not identify a, b.*rests on the priors"):
        pooled(mf.Scenario(mf.LinearSDE(A=0, D="a * b"), unknown=factors), draws=700)


def filtered_loglike(a, b, sigma, noise):
    """The likelihood of dx = (a x + b) dt + sigma dW behind a noisy sensor, given the first reading."""
    flow, added = np.exp(a * STEP), sigma**2 * np.expm1(2 * a * STEP) / (2 * a)
    mean, variance, total = PATH[0], noise**2, 0.0
    for reading in PATH[1:]:
        mean, variance = flow * mean + b * np.expm1(a * STEP) / a, flow**2 * variance + added
        whole = variance + noise**2
        total = total + stats.norm.logpdf(reading, mean, np.sqrt(whole))
        mean, variance = mean + variance / whole * (reading - mean), variance * noise**2 / whole
    return total


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:PyTensor could not link", "ignore:Numba will use object mode")
def test_pymc_has_the_density_and_the_gradient_under_every_kind_of_bound():
    unknown = {
        "a": mf.Unknown(upper=0, prior="StudentT(4, -1, 2)"),
        "b": mf.Unknown(prior="Normal(0, 1)"),
        "sigma": mf.Unknown(prior="Gamma(2, 3)"),
        "noise": mf.Unknown(lower=0.1, upper=0.5),
    }
    sde, sensor = mf.LinearSDE(A="a", b="b", D="sigma"), mf.Sensor(noise="noise")
    model = pooled(mf.Scenario(sde, sensor=sensor, unknown=unknown)).pymc_model()

    def density(free):
        a, b, sigma, share = -np.exp(free[0]), free[1], np.exp(free[2]), special.expit(free[3])
        prior = stats.t.logpdf(a, 4, -1, 2) - stats.t.logcdf(0, 4, -1, 2)
        prior += stats.norm.logpdf(b) + stats.gamma.logpdf(sigma, 2, scale=1 / 3)
        jacobian = -a * sigma * share * (1 - share)
        return filtered_loglike(a, b, sigma, 0.1 + 0.4 * share) + prior + np.log(jacobian)

    free = np.array([0.3, -0.4, -0.5, -1.0])
    point = {value.name: number for value, number in zip(model.value_vars, free, strict=True)}
    gradient = [(density(free + step) - density(free - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert model.compile_logp()(point) == pytest.approx(density(free), abs=1e-9)
    assert_allclose(model.compile_dlogp()(point), gradient, atol=1e-3)


def test_two_noises_that_trade_off_get_as_many_draws_as_they_need():
    unknown = {"sigma": mf.Unknown(prior="HalfCauchy(1)"), "noise": mf.Unknown(prior="HalfNormal(1)")}
    posterior = pooled(
        mf.Scenario(mf.LinearSDE(A=-1, D="sigma"), sensor=mf.Sensor(noise="noise"), unknown=unknown)
    )
    sigma, noise = np.meshgrid(middles(0, 2), middles(0, 1))
    density = filtered_loglike(-1, 0, sigma, noise) - np.log1p(sigma**2) - noise**2 / 2
    mean, cov = moments((sigma, noise), density)
    assert posterior.numerical_error < 800**-0.5
    assert np.abs((posterior.params - mean) / np.sqrt(np.diag(cov))).max() < 4 * posterior.numerical_error


def returning_to_a_level(rate):
    """dx = kappa (θ − x) dt + dW / 2. With θ integrated out, the likelihood grows as 1/kappa near zero."""
    return mf.Scenario(mf.LinearSDE(A="-kappa", K="kappa", D=0.5), unknown={"kappa": rate})


@pytest.mark.parametrize(
    "rate",
    [mf.Unknown(prior="HalfNormal(2)"), mf.Unknown(lower=0, upper=5), mf.Unknown(prior="Normal(1, 2)")],
)
def test_a_posterior_with_endless_mass_is_refused(rate):
    with pytest.raises(mf.NotIdentifiedError, match=r"As kappa nears 0.*gives no posterior"):
        pooled(returning_to_a_level(rate))


def test_a_rate_kept_from_zero_equals_quadrature_and_heavy_tails_are_named():
    posterior = pooled(returning_to_a_level(mf.Unknown(lower=0.2, upper=5)), draws=1000)
    level, kappa = np.meshgrid(middles(-5, 5), middles(0.2, 5))
    means = level + (PATH[:-1, None, None] - level) * np.exp(-kappa * STEP)
    spread = 0.5 * np.sqrt(-np.expm1(-2 * kappa * STEP) / (2 * kappa))
    mean, cov = moments((level, kappa), stats.norm.logpdf(PATH[1:, None, None], means, spread).sum(axis=0))
    assert np.abs((posterior.params - mean) / np.sqrt(np.diag(cov))).max() < 4 * posterior.numerical_error
    with pytest.warns(mf.SamplerWarning, match="posterior of inverse has such heavy tails"):
        posterior.derive(inverse="1 / theta", half_life="log(2) / kappa")


def test_with_known_coefficients_the_pooled_posterior_is_the_truncated_pooled_estimate():
    model, paths = mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1, 4]), [[0, 1.5, 8], [0, 0.5, 4]]
    posterior = mf.fit(model, paths, method="pooled-bayes", error_set=mf.Box(0, 1.6), route="direct")
    exact = stats.truncnorm(-1.5 * 8**0.5, 0.1 * 8**0.5, 1.5, 8**-0.5)
    assert (posterior.params.item(), posterior.bse.item()) == pytest.approx(
        (exact.mean(), exact.std()), rel=1e-4
    )
    assert "agreement" in posterior.check().pvalues
    with pytest.raises(mf.InputError, match="no predictive paths"):
        posterior.predictive_check()


def test_the_command_gives_the_numbers_of_python(tmp_path):
    text = '[sde]\nA = 0\nK = 1\nD = "sigma"\n[unknown]\nsigma = { prior = "LogNormal(0, 1)" }\n'
    (tmp_path / "s.toml").write_text("format = 1\n" + text)
    TABLE.to_csv(tmp_path / "d.csv", index=False)
    options = ["--method", "pooled-bayes", "--route", "direct", "--draws", 600, "--derive", "v=sigma^2"]
    found = invoke("fit", tmp_path / "s.toml", tmp_path / "d.csv", *options, "--json").json
    posterior = pooled(MODELS["free drift"]()[0], draws=600)
    assert (found["method"], found["parameters"]) == ("pooled-bayes", ["theta", "sigma"])
    assert_allclose(found["fits"][0]["estimate"], posterior.params, rtol=1e-5)
    assert_allclose(found["fits"][0]["derived"]["estimate"], posterior.derive("sigma^2").params, rtol=1e-5)


@pytest.mark.slow
def test_the_model_can_be_extended_and_the_draws_have_names(tmp_path):
    pm = import_pymc()
    scenario, _, grids, density = MODELS["drift against a wall"]()
    posterior = pooled(scenario)
    posterior.save(tmp_path / "draws.nc")
    stored = import_arviz().from_netcdf(tmp_path / "draws.nc").posterior
    assert [float(stored[name].mean()) for name in ("theta", "sigma")] == pytest.approx(posterior.params)

    with posterior.pymc_model() as model:
        pm.Normal("survey", model["theta"] + model["sigma"], 0.1, observed=1.3)
        data = pm.sample(300, tune=300, chains=2, cores=1, random_seed=0, progressbar=False).posterior
    mean, cov = moments(grids, density + stats.norm.logpdf(1.3, grids[0] + grids[1], 0.1))
    found = [float(data[name].mean()) for name in ("theta", "sigma")]
    assert np.abs((found - mean) / np.sqrt(np.diag(cov))).max() < 0.3
    assert np.abs((posterior.params - mean) / np.sqrt(np.diag(cov))).max() > 1
