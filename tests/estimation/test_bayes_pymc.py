"""The posterior by PyMC: against quadrature and the direct route, and as data that users take away."""

import warnings

import numpy as np
import pytest
from posteriors import SETS, around, bayes, case, integrate, moments, unconstrained
from scipy import stats
from scipy.special import gammaln

import ietdmfc as mf
from ietdmfc.estimation.bayes import sampler
from ietdmfc.estimation.bayes.compat import import_arviz

pytestmark = [
    pytest.mark.filterwarnings("ignore::ietdmfc.base.exceptions.ErrorSetWarning"),
    pytest.mark.filterwarnings("error::ietdmfc.base.exceptions.SamplerWarning"),
]
SHORT = {"chains": 2, "draws": 40, "tune": 40}
SLOW = pytest.mark.slow


def agrees(result, mean, cov, error=0.0):
    """Within four Monte Carlo errors. That of a standard deviation allows for an exponential's kurtosis."""
    sd = np.sqrt(np.diag(cov))
    error = np.sqrt(1 / np.minimum(result.ess_bulk, result.ess_tail) + error**2)
    return bool(
        (np.abs(result.params - mean) < 4 * error * sd).all()
        and (np.abs(result.bse / sd - 1) < 4 * np.sqrt(2) * error).all()
    )


@pytest.fixture(scope="module")
def short():
    with pytest.warns(mf.SamplerWarning, match="cannot be relied on"):
        return bayes("five", SETS["box"], 2, labels=["a", "b"], **SHORT)


@pytest.mark.parametrize("kind", ["box", *(pytest.param(kind, marks=SLOW) for kind in SETS if kind != "box")])
@pytest.mark.parametrize("name", ["far", *(pytest.param(name, marks=SLOW) for name in ("five", "quiet far"))])
def test_defaults_sample_the_hard_cases(name, kind, capfd):
    result, free = bayes(name, SETS[kind]), unconstrained(name)
    assert (result.route, result.divergences) == ("pymc", 0)
    assert result.ess_bulk.min() >= 1000
    assert result.r_hat.max() < 1.01
    assert agrees(result, *moments(*integrate(SETS[kind], free.params, free.cov_params(), around(result))))
    assert not agrees(result, free.params, free.cov_params())
    assert SETS[kind].contains(result.draws(6000)).all()
    assert capfd.readouterr().out == ""


@SLOW
def test_a_gaussian_prior_in_six_dimensions_equals_the_direct_route():
    model = mf.LinearSDE(A=-np.eye(6), K=np.tri(6), D=0.1).transitions(np.linspace(0, 1, 6))
    path = model.simulate(0.0, [2, 2, 0, -3, 1, 1], seed=0)
    simplex = mf.Polytope(np.vstack([-np.eye(6), np.ones(6)]), 1)
    options = {"method": "bayes", "error_set": simplex, "prior": mf.GaussianPrior(0.5, 0.02), "seed": 0}
    result, direct = (
        mf.fit(model, path, **options),
        mf.fit(model, path, route="direct", draws=20_000, **options),
    )
    assert result.ess_bulk.min() >= 1000
    assert agrees(result, direct.params, direct.cov_params(), direct.numerical_error)
    flat = mf.fit(model, path, route="direct", **options | {"prior": None})
    assert not agrees(result, flat.params, flat.cov_params(), flat.numerical_error)


@SLOW
@pytest.mark.parametrize("name", ["five", "far"])
def test_an_unknown_noise_scale_gives_a_truncated_student_law(name):
    result, free = bayes(name, SETS["box"], estimate_noise=True), unconstrained(name)
    rows = len(case(name)[0].times) - 1
    rss = unconstrained(name, estimate_noise=True).noise_scale ** 2 * (rows - 2)
    nodes, weights = integrate(
        SETS["box"],
        free.params,
        rss * free.cov_params(),
        around(result),
        lambda square: -rows / 2 * np.log1p(square),
    )
    assert result.ess_bulk.min() >= 1000
    assert agrees(result, *moments(nodes, weights))
    # Given θ, the sum of squares over σ² is chi-square.
    away = nodes - free.params
    squares = rss + np.einsum("np,pq,nq->n", away, np.linalg.inv(free.cov_params()), away)
    mean = weights @ np.sqrt(squares / 2) * np.exp(gammaln((rows - 1) / 2) - gammaln(rows / 2))
    assert abs(result.noise_scale - mean) < 4 * np.sqrt((weights @ squares / (rows - 2) - mean**2) / 1000)
    assert result.to_arviz().posterior["noise_scale"].dims == ("chain", "draw")


@SLOW
def test_without_a_set_an_unidentified_parameter_is_left_out():
    model = mf.LinearSDE(A=-1, K=[[1, 0]], D=0.1).transitions(np.linspace(0, 1, 11))
    path = model.simulate(0.0, [1, 1], seed=0)
    with pytest.warns(mf.IdentificationWarning):
        result, free = mf.fit(model, path, method="bayes", seed=0, draws=600), mf.fit(model, path)
    assert stats.kstest(result.draws(300)[:, 0], stats.norm(free.params[0], free.bse[0]).cdf).pvalue > 1e-3
    assert np.isnan([result.params[1], result.r_hat[1]]).all()
    assert np.isnan(result.to_arviz().posterior["theta"][..., 1]).all()


@SLOW
def test_the_model_can_be_extended():
    import pymc as pm

    with (
        bayes("five", SETS["ball"], route="direct").pymc_model() as model,
        warnings.catch_warnings(action="ignore"),
    ):
        pm.Normal("survey", model["theta"][0], 0.5, observed=9.0)
        trace = pm.sample(
            800, tune=400, chains=2, cores=1, random_seed=0, progressbar=False, nuts_sampler="pymc"
        )
    expected = bayes("five", SETS["ball"], route="direct", prior=mf.GaussianPrior(9, np.diag([0.25, 1e12])))
    draws = trace.posterior["theta"].sel(parameter="mean_error")
    error = expected.bse[0] / np.sqrt(float(import_arviz().ess(trace, var_names="theta")["theta"].min()))
    assert abs(float(draws.mean()) - expected.params[0]) < 4 * error


def test_more_agents_compile_nothing_and_a_seed_repeats(short, monkeypatch):
    import pytensor.link.vm

    def compile_(*args, **options):
        raise AssertionError("The model was compiled again.")

    for linker in (pytensor.link.vm.VMLinker, pytensor.link.basic.JITLinker):
        monkeypatch.setattr(linker, "make_all", compile_, raising=False)
    monkeypatch.setattr(sampler, "build_model", compile_)
    with pytest.warns(mf.SamplerWarning):
        other, again = bayes("far", SETS["polytope"], 3, **SHORT), bayes("five", SETS["box"], 2, **SHORT)
    assert SETS["polytope"].contains(other.draws(80)).all()
    np.testing.assert_array_equal(again.draws(80), short.draws(80))


def test_divergences_are_counted_and_warned_of(monkeypatch):
    monkeypatch.setattr(sampler, "_TARGET_ACCEPT", 0.01)
    with pytest.warns(mf.SamplerWarning, match=r" [1-9]\d* divergences"):
        result = bayes("far", SETS["box"], **SHORT)
    assert result.divergences == result.to_arviz().sample_stats["diverging"].sum() > 0


def test_draws_are_named_and_survive_netcdf(short, tmp_path):
    az, file = import_arviz(), tmp_path / "draws.nc"
    short.save(file)
    for data in (short.to_arviz(), az.from_netcdf(file)):
        theta = data.posterior["theta"]
        assert theta.dims == ("chain", "draw", "agent", "parameter")
        assert float(theta.sel(agent="b", parameter="private_error").mean()) == pytest.approx(
            short.params[1, 1]
        )
        assert (data.attrs["format"], data.attrs["route"]) == (1, "pymc")
        assert not data.sample_stats["diverging"].any()
        np.testing.assert_allclose(az.ess(data, method="bulk")["theta"], short.ess_bulk)
    with pytest.raises(mf.InputError, match="exists"):
        short.save(file)
    with pytest.raises(mf.InputError, match="kept 80"):
        short.draws(81)
    bayes("five", SETS["box"], route="direct").save(tmp_path / "direct.nc")
    assert az.from_netcdf(tmp_path / "direct.nc").posterior["theta"].shape == (1, 1000, 2)


def test_figures_show_the_agent_asked_for(short):
    trace, joint, band = short.plot_trace(1), short.plot_joint(1), short.plot_predictive(1)
    draws, mle = short.draws(80)[1], mf.fit(*case("five", 2), belief=10.0, error_set=SETS["box"])
    np.testing.assert_array_equal(trace.axes[1].lines[0].get_ydata(), draws[:40, 0])
    lines = {line.get_label(): line.get_xydata() for line in joint.axes[0].lines}
    np.testing.assert_array_equal(lines["posterior draws"], draws)
    np.testing.assert_allclose(lines["MLE"][0], mle.params[1])
    away = lines["95% confidence ellipse"] - mle.unconstrained[1]
    squares = np.einsum("np,pq,nq->n", away, np.linalg.inv(mle.cov_params()[1]), away)
    np.testing.assert_allclose(squares, stats.chi2(2).ppf(0.95))
    assert np.abs(lines["error set Λ"]).max() == 12
    assert len(band.lines[0].get_xdata()) == 6
    for figure in (trace, joint, band.figure):
        figure.canvas.draw()
