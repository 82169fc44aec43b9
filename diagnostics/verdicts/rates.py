"""How fast a simulated error falls as a design grows, and whether it is on its way to zero.

The rate is the slope r in error ∝ size^r. No finite simulation proves a limit, so a verdict needs evidence
either way, and is otherwise "inconclusive".
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import stats

from ietdmfc.base.arrays import Array

Verdict = Literal["consistent", "plateau", "inconclusive"]

# The rate is fitted to this many of the largest designs, since the smallest say nothing of a limit.
TAIL = 4
FEWEST_DESIGNS = 3
# The slowest rate that a regular problem has: that of a diffusion coefficient behind a noisy sensor.
SLOWEST = -0.25
# An error falls if its rate is below FALLING, and has stopped if its rate is above FLAT. The rates SLOWEST
# and 0 then each lie several Monte Carlo standard errors inside their own range.
FALLING = SLOWEST / 2
FLAT = -0.1
# The reasons given for an error that rises, since no verdict stands for that.
GROWS = ("the error grows", "the error grows between the last two designs")
NOT_IDENTIFIED = "not identified"
# A bias counts at this many Monte Carlo standard errors. A study looks at dozens, so two would not do.
BIAS_SIGMAS = 4.5


class Rate(NamedTuple):
    """A fitted slope with its 95% interval."""

    value: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class ErrorCurve:
    """The error of one estimand over designs of increasing ``size``.

    Attributes
    ----------
    size, bias, bias_mcse : (design,)
    error, error_mcse : (design,)
        The RMSE, or where tails may be heavy a quantile of the absolute error.
    exact : (design,)
        The standard error of the unconstrained maximum likelihood estimate.
    floor : float or None
        The limit of ``exact``: infinity if the estimand is not identified, and NaN if it should be known but
        could not be computed. None if theory does not say, and the simulation must decide alone.
    bounded : bool
        Whether the last design is the largest that exists, so that there is no limit to take.
    failed : int
        The number of replications that gave no estimate, over all designs.
    correlation : (design, design), optional
        That of the Monte Carlo errors of ``error``, if the designs share their paths.
    """

    size: Array
    error: Array
    error_mcse: Array
    bias: Array
    bias_mcse: Array
    exact: Array
    floor: float | None
    bounded: bool = False
    failed: int = 0
    correlation: Array | None = None

    def rate(self, designs: int) -> "Rate":
        """The slope over so many of the largest designs."""
        last = slice(-designs, None)
        correlation = None if self.correlation is None else self.correlation[last, last]
        return fit_rate(self.size[last], self.error[last], self.error_mcse[last], correlation)


class Judgement(NamedTuple):
    """A verdict, the grounds for it, and the rates of the simulated and of the exact error."""

    verdict: Verdict
    reason: str
    rate: Rate
    exact_rate: float


def fit_rate(size: Array, error: Array, mcse: Array, correlation: Array | None = None) -> Rate:
    """The least-squares slope of log ``error`` on log ``size``, with its Monte Carlo interval.

    The points have equal weights: their relative errors are alike, and estimated weights would add a bias.
    Where the curve bends, the slope is the average over these sizes. NaN if an error is zero or missing.
    """
    if len(size) < 2 or not (np.isfinite(error + mcse) & (error > 0)).all():
        return Rate(np.nan, np.nan, np.nan)
    centred = np.log(size) - np.log(size).mean()
    contrast = centred / (centred @ centred)
    slope = float(contrast @ np.log(error))
    parts = contrast * mcse / error
    variance = parts @ (parts if correlation is None else correlation @ parts)
    margin = float(stats.norm.ppf(0.975) * np.sqrt(max(variance, 0.0)))
    return Rate(slope, slope - margin, slope + margin)


def judge(curve: ErrorCurve) -> Judgement:
    """The verdict on ``curve``.

    "consistent" and "plateau" come from the simulated errors alone. The exact theory can only withhold a
    verdict, where it shows that the simulated designs stop short of the limit.
    """
    rate, exact = curve.rate(TAIL), curve.exact[-TAIL:]
    exact_rate = fit_rate(curve.size[-TAIL:], exact, np.zeros_like(exact)).value
    # Rounding keeps a flat curve from showing a slope such as −2e-17.
    return Judgement(*_decide(curve, rate, exact_rate), rate, round(exact_rate, 10) + 0.0)


def _decide(curve: ErrorCurve, rate: Rate, exact_rate: float) -> tuple[Verdict, str]:
    if curve.floor == np.inf or np.isinf(curve.exact[-1:]).any():
        return "inconclusive", NOT_IDENTIFIED
    if curve.failed:
        # The replications that fail may be the very ones with large errors.
        return "inconclusive", f"{curve.failed:,} replications failed"
    if len(curve.size) < FEWEST_DESIGNS:
        return "inconclusive", "too few designs"
    if np.isnan(rate.value):
        return "inconclusive", "no rate can be fitted"
    last = curve.rate(2)
    biased = abs(curve.bias[-1]) > BIAS_SIGMAS * curve.bias_mcse[-1]

    # The slope between the last two designs is the noisier one, so it must be steeper to count.
    if rate.lower > -FLAT or last.lower > -SLOWEST:
        return "inconclusive", GROWS[0 if rate.lower > -FLAT else 1]
    if rate.value > -FLAT:
        return "inconclusive", "neither clearly growing nor flat"
    if rate.lower > FLAT or (biased and last.lower > FLAT):
        if not (curve.floor is None or curve.floor > 0 or exact_rate < SLOWEST):
            return "inconclusive", "flat, but the floor is " + ("0" if curve.floor == 0 else "not known")
        return "plateau", "a bias remains" if biased else "the error has stopped falling"
    if curve.bounded:
        return "inconclusive", "no larger design exists, so there is no limit"
    if not (rate.upper < FALLING and _keeps_falling(curve, rate, last)):
        return "inconclusive", "neither clearly falling nor flat"
    if biased and not _bias_falls(curve, max(rate.value / 2, SLOWEST)):
        return "inconclusive", "a bias is not seen to fall"
    if curve.floor is not None and curve.floor != 0:
        return "inconclusive", "falling, but the floor is " + ("above 0" if curve.floor > 0 else "not known")
    return "consistent", "the error keeps falling"


def _keeps_falling(curve: ErrorCurve, rate: Rate, last: Rate) -> bool:
    """Whether the ``last`` step keeps up a good part of the fall, which may be the approach to a floor."""
    if curve.floor is None and last.lower > max(rate.value, SLOWEST):
        # The curve bends, to a slope that no consistent estimate has, and no theory rules out a floor.
        return False
    return bool(last.value < np.clip(rate.value / 2, (SLOWEST + FLAT) / 2, FALLING))


def _bias_falls(curve: ErrorCurve, rate: float) -> bool:
    """Whether the last bias is clearly below what ``rate`` would leave of the one before."""
    shrink = (curve.size[-1] / curve.size[-2]) ** rate
    gap = shrink * abs(curve.bias[-2]) - abs(curve.bias[-1])
    return bool(gap > 2 * np.hypot(shrink * curve.bias_mcse[-2], curve.bias_mcse[-1]))
