from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

from ietdmfc.diagnostics.montecarlo.measures import Draws, Pairing, Totals
from ietdmfc.diagnostics.parallel.accumulators import Average, Straddle


def draws_of(estimate, se, truth=0.0, multiples=(1.96,)):
    half = se[..., None] * np.array(multiples)
    centre = estimate[..., None]
    return Draws(np.broadcast_to(truth, estimate.shape), estimate, se, centre - half, centre + half)


def streamed(draws, block):
    scores = Totals.empty(draws.lower.shape[2], draws.lower.shape[1])
    arrays = (draws.truth, draws.estimate, draws.std_error, draws.lower, draws.upper)
    for first in range(0, len(draws.truth), block):
        scores = scores.add(Draws(*(array[first : first + block] for array in arrays)))
    return scores


def test_a_large_mean_costs_the_variance_no_digits():
    values = 1e9 + np.random.default_rng(0).standard_normal(3000)
    total = Average.of(np.empty(0))
    for part in np.array_split(values, 37):
        total = total.merge(Average.of(part))
    exact = [Fraction(value) for value in values]
    mean = sum(exact) / len(exact)
    variance = float(sum((value - mean) ** 2 for value in exact) / (len(exact) - 1))
    assert total.variance == pytest.approx(variance, rel=1e-7)
    assert np.mean(values**2) - np.mean(values) ** 2 != pytest.approx(variance, rel=0.1)


def test_streamed_measures_are_those_of_the_whole_table():
    rng = np.random.default_rng(1)
    estimate, se = rng.normal(0.8, 1, (5000, 2)), rng.uniform(0.5, 1.5, (5000, 2))
    lost = rng.random((5000, 2)) < [0.0, 0.3]
    lost[:700, 1] = True
    estimate[lost] = se[lost] = np.nan
    found = streamed(draws_of(estimate, se, 0.5, (1.0, 2.0)), 333).measures()
    for k in range(2):
        b, s = estimate[~lost[:, k], k], se[~lost[:, k], k]
        expected = {"bias": b - 0.5, "mse": (b - 0.5) ** 2}
        for name, values in expected.items():
            assert [part[k] for part in found[name]] == pytest.approx([values.mean(), stats.sem(values)])
        assert found["empirical_se"].value[k] == pytest.approx(b.std(ddof=1))
        assert found["model_se"].value[k] == pytest.approx(np.sqrt(np.mean(s**2)))
        for row, z in enumerate((1.0, 2.0)):
            assert found["coverage"].value[row, k] == np.mean(abs(b - 0.5) <= z * s)
            assert found["bias_eliminated_coverage"].value[row, k] == np.mean(abs(b - b.mean()) <= z * s)
            assert found["power"].value[row, k] == np.mean(abs(b) > z * s)
            assert found["width"].value[row, k] == pytest.approx(2 * z * s.mean())


def test_each_monte_carlo_error_is_the_spread_of_its_measure_over_repeated_studies():
    rng, shape = np.random.default_rng(2), (500, 2000)  # Each estimand stands for one study.
    estimate, se = rng.normal(0.4, 1, shape), np.sqrt(rng.chisquare(8, shape) / 8)
    rival = 0.6 * estimate + rng.standard_normal(shape)
    found = streamed(draws_of(estimate, se), 500).measures()
    found |= Pairing.empty(shape[1]).add(estimate, rival).measures()
    for name, (value, mcse) in found.items():
        ratio = np.sqrt(np.mean(mcse**2)) / value.std(ddof=1)
        assert abs(ratio - 1) < 4 / np.sqrt(2 * shape[1]), name


@pytest.mark.parametrize("law", ["normal", "skewed", "piled"])
def test_bias_eliminated_coverage_is_exact_in_little_memory(law):
    rng, shape = np.random.default_rng(3), (400_000, 2)
    estimate = rng.exponential(size=shape) if law == "skewed" else rng.normal(0.3, 1, shape)
    draws = draws_of(estimate, np.ones(shape), multiples=(0.5, 1.96))
    if law == "piled":
        np.clip(draws.upper, None, 0.3, out=draws.upper)
        np.clip(draws.lower, None, 0.3, out=draws.lower)
    scores = streamed(draws, 4000)
    mean = estimate.mean(axis=0)[:, None]
    expected = ((draws.lower <= mean) & (mean <= draws.upper)).mean(axis=0).T
    np.testing.assert_array_equal(scores.measures()["bias_eliminated_coverage"].value, expected)
    assert len(scores.straddle.places) < 0.02 * 2 * draws.lower.size


def test_bias_eliminated_coverage_is_undefined_rather_than_wrong_when_the_mean_jumps():
    estimate = np.random.default_rng(4).standard_normal((60_000, 1))
    estimate[-1] = 1e5
    found = streamed(draws_of(estimate, np.ones_like(estimate)), 2000).measures()
    assert np.isnan(found["bias_eliminated_coverage"].value).all()
    assert np.isfinite(found["coverage"].value).all()


def test_an_interval_holds_both_its_ends():
    straddle = Straddle.empty(1, 1).add(np.array([[[0.0]]]), np.array([[[1.0]]]), Average.of([[0.5]]))
    assert [straddle.containing(np.array([x])).item() for x in (-1e-300, 0, 1, 1 + 1e-15)] == [0, 1, 1, 0]


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_measures_do_not_depend_on_units(unit):
    rng = np.random.default_rng(5)
    estimate, se = rng.normal(1, 1, (300, 1)), rng.uniform(1, 2, (300, 1))
    plain, scaled = (streamed(draws_of(estimate * u, se * u, u), 100).measures() for u in (1, unit))
    powers = {"bias": 1, "empirical_se": 1, "model_se": 1, "rmse": 1, "width": 1, "mse": 2}
    for name in plain:
        np.testing.assert_allclose(
            np.array(scaled[name]) / unit ** powers.get(name, 0), plain[name], rtol=1e-10
        )


@pytest.mark.parametrize("values", [[np.nan], [1.0], [1e200, -1e200]])
def test_what_is_not_defined_is_nan(values):
    estimate = np.array(values)[:, None]
    found = streamed(draws_of(estimate, np.abs(estimate)), 5).measures()
    assert np.isnan(found["empirical_se"].value).all()
    assert np.isnan(found["rmse"].mcse).all()


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize(
    ("lower", "upper", "se", "holds"),
    [
        (1e-16, 1, 0.5, True),
        (-1, -1e-16, 0.5, True),
        (1e-5, 1, 0.5, False),
        (0.5, 1e15, 0.5, False),
        (0.5, 1, 1e15, False),
    ],
)
def test_an_end_misses_a_truth_of_zero_only_by_more_than_rounding(lower, upper, se, holds, unit):
    truth, estimate, se, *ends = unit * np.array([0, upper, se, lower, upper]).reshape(5, 1, 1)
    found = streamed(Draws(truth, estimate, se, *(end[..., None] for end in ends)), 1).measures()
    assert (found["coverage"].value.item(), found["power"].value.item()) == (holds, not holds)
