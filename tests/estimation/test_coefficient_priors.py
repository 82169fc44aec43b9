"""A prior's text means what PyMC means by it, and is never executed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import ietdmfc as mf
from ietdmfc.estimation.bayes.unknowns.distributions import TWINS, parse_prior, priors_of

TEXTS = [
    "Beta(2, 3)",
    "Cauchy(1, 2)",
    "ChiSquared(3)",
    "Exponential(2)",
    "Gamma(2, 3)",
    "Gumbel(1, 2)",
    "HalfCauchy(2)",
    "HalfNormal(2)",
    "HalfStudentT(3, 2)",
    "InverseGamma(3, 2)",
    "Laplace(1, 2)",
    "Logistic(1, 2)",
    "LogNormal(1, 2)",
    "Normal(1, 2)",
    "Pareto(3, 0.2)",
    "StudentT(3, 1, 2)",
    "TruncatedNormal(1, 2, -1, 4)",
    "Uniform(-1, 2)",
    "Weibull(2, 3)",
]


def test_numbers_may_be_named_or_worked_out():
    assert parse_prior("LogNormal(log(100), sigma=1/2)").quantile(0.5) == pytest.approx(100)
    for name in ("Beta", "Gamma", "InverseGamma"):
        law = parse_prior(f"{name}(mu=0.3, sigma=0.1)").law
        assert (law.mean(), law.std()) == pytest.approx((0.3, 0.1))


@pytest.mark.parametrize(("lower", "upper"), [(-1, 2), (9, np.inf)])
def test_draws_follow_the_prior_between_its_bounds(lower, upper):
    draws = parse_prior("Normal(0, 1)", lower, upper).draw(2000, np.random.default_rng(0))
    assert stats.kstest(draws, stats.truncnorm(lower, upper).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Lognormel(0, 1)", "Did you mean 'LogNormal'"),
        ("Normal(0, -1)", "no distribution"),
        ("Exponential(0)", "no distribution"),
        ("Gamma(2)", r"Write Gamma\(alpha, beta\)"),
        ("Normal(sigma=1, 0)", "those with names last"),
        ("Normal(0, len('ab'))", "len"),
        ("HalfFlat()", "improper"),
        ("Uniform(-2, -1)", "no mass between"),
        ("1.5", "name of a distribution"),
    ],
)
def test_a_wrong_prior_is_refused_with_its_unknown(text, words):
    with pytest.raises(mf.InputError, match=f"(?s)prior of rate.*{words}"):
        priors_of({"rate": mf.Unknown(lower=0, prior=text)})


def test_an_unknown_without_a_proper_prior_gets_a_suggestion_that_works():
    assert str(priors_of({"share": mf.Unknown(lower=0, upper=2)})["share"]) == "Uniform(0, 2)"
    with pytest.raises(mf.InputError, match="needs a proper prior") as caught:
        priors_of({"rate": mf.Unknown(start=50, lower=0), "level": mf.Unknown(start=-3)})
    suggested = str(caught.value).split('"')[1::2]
    assert [parse_prior(text).quantile(0.5) for text in suggested] == pytest.approx([50, -3], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0.25, 0.9)])
def test_each_twin_has_the_density_that_pymc_gives_the_same_text(bounds):
    import pytensor

    from ietdmfc.estimation.bayes.unknowns.graph import pm, prior_variable

    assert {text.partition("(")[0] for text in TEXTS} == set(TWINS)
    points = np.array([0.3, 0.5, 0.8])
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        for text in TEXTS:
            prior, (name, numbers) = parse_prior(text, *bounds), text[:-1].split("(")
            law, arguments = getattr(pm, name), [float(word) for word in numbers.split(",")]
            plain = law.dist(**dict(zip(TWINS[name].__code__.co_varnames, arguments, strict=True)))
            with pm.Model():
                ours = pm.logp(prior_variable("x", prior, None), points).eval()
            mass = integrate.quad(prior.law.pdf, prior.lower, prior.upper)[0]
            assert_allclose(ours, prior.law.logpdf(points) - np.log(mass), atol=1e-6, err_msg=text)
            assert np.ptp(ours - pm.logp(plain, points).eval()) < 1e-6, text
