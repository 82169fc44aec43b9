"""What double precision resolves is kept, and what it does not is never dropped in silence."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ietdmfc as mf

pytestmark = pytest.mark.filterwarnings("ignore:The parameters are nearly collinear")


def regression(design, response):
    """A path whose k-th step is row k of ``design`` times θ, plus noise."""
    models = [mf.LinearSDE(A=0, K=row[None], D=1).transitions([0, 1]) for row in design]
    paths = [[0, value] for value in response]
    return mf.fit(models, paths, method="pooled", estimate_noise=True, check=False)


def polynomial(degree):
    """Powers far from zero, noisy values, and their least squares in a well-conditioned basis."""
    x = np.linspace(-9, -3, 60)
    basis = np.polynomial.chebyshev.chebvander((x + 6) / 3, degree)
    response = basis.sum(axis=1) + 0.01 * np.random.default_rng(0).standard_normal(len(x))
    return np.vander(x, degree + 1, increasing=True), response, np.linalg.lstsq(basis, response)


def test_filip_has_its_certified_values(shared):
    certified = json.loads((shared / "outside" / "filip.json").read_text())
    response, x = np.array(certified["rows"], float).T
    result = regression(np.vander(x, 11, increasing=True), response)
    assert_allclose(result.params, np.array(certified["estimate"], float), rtol=1e-6)
    assert_allclose(result.bse, np.array(certified["se"], float), rtol=1e-6)
    assert result.noise_scale == pytest.approx(float(certified["sigma"]), rel=1e-7)
    assert result.llf == pytest.approx(356.90, abs=0.005)


def test_a_polynomial_with_a_condition_index_above_a_billion_keeps_every_term():
    design, response, (coefficients, squares, *_) = polynomial(10)
    assert np.linalg.cond(design / np.linalg.norm(design, axis=0)) > 2e9
    result = regression(design, response)
    assert result.params[-1] == pytest.approx(coefficients[-1] * 2**9 / 3**10, rel=1e-5)
    assert result.noise_scale == pytest.approx(np.sqrt(squares[0] / 49), rel=1e-4)


def test_a_term_that_repeats_the_others_is_still_no_information():
    design, response, _ = polynomial(10)
    with pytest.warns(mf.IdentificationWarning, match="do not identify"):
        result = regression(np.column_stack([design, design[:, 3] / 3 + design[:, 7] / 7]), response)
    assert result.noise_scale == pytest.approx(regression(design, response).noise_scale, rel=1e-4)
    assert np.isnan(result.params[[3, 7, 11]]).all()


def test_a_dropped_direction_is_said_to_affect_the_noise_and_the_likelihood():
    design, response, (_, squares, *_) = polynomial(14)
    with pytest.warns(mf.IdentificationWarning, match="the noise scale, the log-likelihood and the checks"):
        result = regression(design, response)
    assert result.noise_scale > 10 * np.sqrt(squares[0] / 45)
    assert any("those of a smaller model" in note for note in result.summary().notes)


def test_effects_that_only_the_integration_tells_apart_are_one():
    model = mf.LinearSDE(A=0, K=lambda t: [[1, 1 + np.cos(14 * np.pi * t)]], D=1).transitions(np.arange(30))
    with pytest.warns(mf.IdentificationWarning, match="do not identify theta1, theta2"):
        mf.fit(model, model.simulate(0, [1, 1], seed=0))


@pytest.mark.parametrize("estimate_noise", [False, True])
def test_the_statsmodels_result_has_the_promised_scale(estimate_noise):
    model = mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1, 3, 4, 8])
    result = mf.fit(model, [0, 3, 2, 6, 7.5], estimate_noise=estimate_noise, check=False)
    theirs = result.statsmodels()
    assert theirs.scale == pytest.approx(result.noise_scale**2)
    assert_allclose(theirs.resid_pearson, result.innovations()[:, 0])
    assert_allclose(theirs.bse, result.bse)
    assert_allclose(theirs.get_prediction([[1.0]], weights=1).var_resid, result.noise_scale**2)
