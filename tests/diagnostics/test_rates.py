from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from ietdmfc.diagnostics.verdicts.rates import ErrorCurve, fit_rate, judge

SIZE = 4.0 ** np.arange(6)
ROOT = SIZE**-0.5


def simulated(rng, spread, bias=0.0, floor=0.0, exact=None, replications=200, **more):
    errors = bias + spread * rng.standard_normal((replications, len(SIZE)))
    rmse = np.sqrt((errors**2).mean(axis=0))
    square_mcse, bias_mcse = np.std([errors**2, errors], axis=1, ddof=1) / np.sqrt(replications)
    mcse = square_mcse / (2 * rmse)
    return ErrorCurve(
        SIZE, rmse, mcse, errors.mean(axis=0), bias_mcse, spread if exact is None else exact, floor, **more
    )


def verdicts(count=300, **curve):
    rng = np.random.default_rng(0)
    return Counter(judge(simulated(rng, **curve)).verdict for _ in range(count))


def test_the_rate_is_the_regression_slope():
    rmse = np.array([3.0, 2.0, 0.7, 0.5, 0.1, 0.09])
    assert fit_rate(SIZE, rmse, rmse / 10).value == pytest.approx(
        stats.linregress(np.log(SIZE), np.log(rmse)).slope
    )


@pytest.mark.parametrize(("shrink", "right"), [(1.0, True), (0.8, False)])
def test_the_interval_covers_the_rate_unless_its_errors_are_too_small(shrink, right):
    rng, count = np.random.default_rng(1), 1500
    curves = (simulated(rng, ROOT) for _ in range(count))
    rates = [fit_rate(SIZE, curve.error, shrink * curve.error_mcse) for curve in curves]
    coverage = np.mean([rate.lower < -0.5 < rate.upper for rate in rates])
    assert (abs(coverage - 0.95) < 4 * np.sqrt(0.95 * 0.05 / count)) == right


def test_clear_cases_always_get_their_verdict():
    assert set(verdicts(spread=ROOT)) == {"consistent"}
    assert set(verdicts(spread=np.sqrt(1 + SIZE**-2), floor=1.0)) == {"plateau"}


@pytest.mark.parametrize("floor", [0.0, None])
def test_the_rate_of_a_diffusion_behind_a_sensor_is_consistent(floor):
    found = verdicts(200, spread=SIZE**-0.25, floor=floor)
    # The one-sided test at 2.5% for a bend in the curve may withhold the verdict.
    assert found["consistent"] >= 0.975 * 200
    assert "plateau" not in found


def test_half_that_rate_gets_no_verdict():
    assert set(verdicts(50, spread=SIZE**-0.11, replications=1000)) == {"inconclusive"}


@pytest.mark.parametrize("knee", [64, 128])
def test_with_no_theory_a_slow_approach_to_a_floor_is_not_consistent(knee):
    spread = np.sqrt(1 + knee / SIZE)
    assert "consistent" not in verdicts(100, spread=spread, floor=None, replications=1000)


@pytest.mark.parametrize("bias", [0.6, 1, 3, 10, 100])
def test_a_lasting_bias_is_never_consistent(bias):
    """Biases are in units of the last standard error. The smaller ones hardly bend the curve."""
    found = verdicts(100, spread=ROOT, bias=bias * ROOT[-1])
    assert "consistent" not in found
    assert bias < 10 or set(found) == {"plateau"}


def test_a_bias_that_falls_with_the_error_is_consistent():
    assert set(verdicts(100, spread=ROOT, bias=2 * ROOT)) == {"consistent"}


def test_an_error_that_stops_at_the_last_design_is_not_consistent():
    assert "consistent" not in verdicts(
        100, spread=np.maximum(1 / SIZE, 1 / SIZE[-2]), exact=1 / SIZE, replications=1000
    )


def test_theory_gives_no_verdict_of_its_own():
    assert set(verdicts(20, spread=np.ones(6), exact=ROOT)) == {"plateau"}


@pytest.mark.parametrize(
    ("curve", "reason"),
    [
        ({"spread": ROOT, "floor": 1e-6}, "floor is above 0"),
        ({"spread": ROOT, "floor": np.nan}, "floor is not known"),
        ({"spread": np.ones(6)}, "the floor is 0"),
        ({"spread": np.ones(6), "floor": np.nan}, "floor is not known"),
        ({"spread": ROOT, "floor": ROOT[-1], "bounded": True}, "no limit"),
        ({"spread": ROOT, "failed": 1}, "failed"),
        ({"spread": ROOT, "floor": np.inf}, "not identified"),
    ],
)
def test_a_verdict_is_withheld_with_its_reason(curve, reason):
    judgement = judge(simulated(np.random.default_rng(2), **curve))
    assert judgement.verdict == "inconclusive"
    assert reason in judgement.reason


def test_an_estimator_with_no_error_has_no_rate():
    judgement = judge(replace(simulated(np.random.default_rng(3), ROOT), error=np.zeros(6)))
    assert judgement.verdict == "inconclusive"
    assert np.isnan(judgement.rate.value)


@pytest.mark.parametrize(
    ("curve", "where"),
    [
        ({"spread": SIZE**0.5}, ""),
        ({"spread": SIZE**0.5, "bounded": True}, ""),
        ({"spread": np.array([1, 1, 1, 0.3, 0.3, 1])}, " between the last two designs"),
        ({"spread": ROOT, "bias": SIZE / 1000}, ""),
    ],
)
def test_an_error_that_grows_is_not_a_plateau(curve, where):
    judgement = judge(simulated(np.random.default_rng(4), floor=1e-3, **curve))
    assert judgement[:2] == ("inconclusive", "the error grows" + where)
