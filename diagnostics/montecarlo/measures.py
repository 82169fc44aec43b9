"""Performance measures of an estimator, each with its Monte Carlo standard error.

The definitions are those of Morris, White and Crowther (2019), "Using simulation studies to evaluate
statistical methods". They are applied to the errors, estimate − truth, so the truth may vary by replication.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, Mask
from ietdmfc.diagnostics.parallel.accumulators import Average, Straddle

#: The measures that depend on the level of the interval.
INTERVAL_MEASURES = ("coverage", "bias_eliminated_coverage", "width", "power")
MEASURES = ("bias", "empirical_se", "model_se", "relative_error_se", "mse", "rmse", *INTERVAL_MEASURES)

# A truth on the edge of the error set and an interval that ends there are one number, rounded in two ways.
# They may differ by the first share of the truth, and near 0 by the second share of the interval's own scale.
_ROUNDING, _NEGLIGIBLE = 1e-14, 1e-8


class Measure(NamedTuple):
    """A figure estimated by simulation, and its Monte Carlo standard error. NaN where it is not defined."""

    value: Array
    mcse: Array


@dataclass(frozen=True, eq=False)
class Draws:
    """What one estimator gave, replication by replication. NaN marks a failure.

    Attributes
    ----------
    truth, estimate, std_error : (replication, estimand)
    lower, upper : (replication, estimand, level)
    statistics : dict of (replication, ...)
        The extra statistics that the run was asked to keep.
    """

    truth: Array
    estimate: Array
    std_error: Array
    lower: Array
    upper: Array
    statistics: Mapping[str, Array] = field(default_factory=dict)

    @property
    def error(self) -> Array:
        """Estimate − truth, (replication, estimand)."""
        return self.estimate - self.truth

    @property
    def standardised(self) -> Array:
        """The error over its stated standard error, (replication, estimand)."""
        # A standard error of zero gives a value that no normal law does, which is what a test should see.
        return self.error / np.maximum(self.std_error, 1e-50 * np.abs(self.error) + 1e-300)

    @property
    def valid(self) -> Mask:
        """Which estimates succeeded, (replication, estimand)."""
        return ~np.isnan(self.estimate)

    @property
    def covered(self) -> Mask:
        """Which intervals contain the truth, (replication, estimand, level). A failure contains nothing."""
        return self._contain(self.truth[..., None])[0]

    def _contain(self, *points: Array | float) -> list[Mask]:
        """For each point, which intervals contain it up to rounding."""
        # Either scale alone can be huge, as the width is where one end stands for infinity.
        scale = np.fmin(self.upper - self.lower, self.std_error[..., None])
        slack = _NEGLIGIBLE * np.where(np.isfinite(scale), scale, 0.0)
        lower, upper = self.lower - slack, self.upper + slack
        return [(lower <= x + _ROUNDING * np.abs(x)) & (x - _ROUNDING * np.abs(x) <= upper) for x in points]


def proportion(hits: Array, size: Array) -> Measure:
    """The share p of ``hits`` among ``size`` trials, with the standard error √(p (1 − p) / n)."""
    trials = np.where(size > 0, size, np.nan)
    share = hits / trials
    return Measure(share, np.where(size > 1, np.sqrt(share * (1 - share) / trials), np.nan))


def quantile(values: Array, level: float) -> Measure:
    """A quantile, and its standard error from the order statistics two binomial deviations away.

    NaN if ``values`` (replication,) are too few to have those, or if one of them is infinite.
    """
    reach = 2 * np.sqrt(level * (1 - level) / max(len(values), 1))
    if not len(values) or not reach < min(level, 1 - level):
        return Measure(np.array(np.nan), np.array(np.nan))
    with np.errstate(invalid="ignore"):
        low, middle, high = np.quantile(values, [level - reach, level, level + reach])
        return _finite({"quantile": Measure(middle, (high - low) / 4)})["quantile"]


def root_mean(squares: Average) -> Measure:
    """The square root of a mean, with its standard error by the delta method."""
    root = np.sqrt(squares.mean)
    return Measure(root, squares.mcse / np.where(root > 0, 2 * root, 1.0))


def paired_ratio(own: Measure, reference: Measure, difference_mcse: Array) -> Measure:
    """The ratio of two means over the same replications, with its standard error by the delta method.

    Their covariance follows from the standard error of their difference.
    """
    ratio = _ratio(own.value, reference.value)
    variance = ratio * difference_mcse**2 + (ratio - 1) * (ratio * reference.mcse**2 - own.mcse**2)
    return Measure(ratio, _ratio(np.sqrt(np.maximum(variance, 0.0)), reference.value))


def _ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom > 0, bottom, np.nan)


def _finite(measures: dict[str, Measure]) -> dict[str, Measure]:
    """Estimates so wild that their squares overflow leave a measure undefined, not infinite."""
    return {
        name: Measure(*(np.where(np.isfinite(part), part, np.nan) for part in measure))
        for name, measure in measures.items()
    }


class BlockTotals(NamedTuple):
    """One block's part of `Totals`. ``ends`` are its intervals less the truth, lower then upper."""

    averages: tuple[Average, ...]
    covered: Array
    rejected: Array
    ends: Array

    @classmethod
    def of(cls, draws: Draws) -> "BlockTotals":
        """Reduce ``draws`` as far as can be done without knowing the other blocks."""
        valid, lower, upper = draws.valid.T, draws.lower.T, draws.upper.T
        with np.errstate(over="ignore", invalid="ignore"):
            error = draws.error.T
            values = (error, error**2, draws.std_error.T**2, upper - lower)
            covered, accepted = draws._contain(draws.truth[..., None], 0.0)
            return cls(
                tuple(Average.of(one, valid) for one in values),
                covered.T.sum(axis=-1),
                (valid & ~accepted.T).sum(axis=-1),
                np.array([lower, upper]) - draws.truth.T,
            )


class Totals(NamedTuple):
    """All that the measures of one estimator need to know of the replications so far."""

    error: Average
    squared_error: Average
    variance: Average
    width: Average
    covered: Array
    rejected: Array
    straddle: Straddle

    @classmethod
    def empty(cls, levels: int, estimands: int) -> "Totals":
        """The totals of no replications."""
        none, widths = Average.of(np.empty((estimands, 0))), Average.of(np.empty((levels, estimands, 0)))
        return cls(none, none, none, widths, widths.size, widths.size, Straddle.empty(levels, estimands))

    def add(self, draws: Draws) -> "Totals":
        """The totals with one more block of replications."""
        return self.merge(BlockTotals.of(draws))

    def merge(self, block: BlockTotals) -> "Totals":
        """`add`, for a block that is already reduced."""
        with np.errstate(over="ignore", invalid="ignore"):
            error, squared_error, variance, width = map(Average.merge, self[:4], block.averages)
            straddle = self.straddle.add(block.ends[0], block.ends[1], error)
        counts = self.covered + block.covered, self.rejected + block.rejected
        return Totals(error, squared_error, variance, width, *counts, straddle)

    def measures(self) -> dict[str, Measure]:
        """Every measure, with shape (estimand,), or (level, estimand) if it concerns the intervals."""
        size = self.error.size
        with np.errstate(over="ignore", invalid="ignore"):
            spread, stated = np.sqrt(self.error.variance), root_mean(self.variance)
            # The relative variance of a standard deviation, if the estimates are normal.
            wobble = _ratio(np.array(0.5), size - 1)
            ratio = _ratio(stated.value, spread)
            ratio_mcse = np.sqrt(_ratio(stated.mcse, spread) ** 2 + ratio**2 * wobble)
            found = {
                "bias": Measure(self.error.mean, self.error.mcse),
                "empirical_se": Measure(spread, spread * np.sqrt(wobble)),
                "model_se": stated,
                "relative_error_se": Measure(100 * (ratio - 1), 100 * ratio_mcse),
                "mse": Measure(self.squared_error.mean, self.squared_error.mcse),
                "rmse": root_mean(self.squared_error),
                "coverage": proportion(self.covered, size),
                "bias_eliminated_coverage": proportion(self.straddle.containing(self.error.mean), size),
                "width": Measure(self.width.mean, self.width.mcse),
                "power": proportion(self.rejected, size),
            }
        return _finite(found)


class Pairing(NamedTuple):
    """Two estimators on the replications in which both succeeded."""

    first: Average
    second: Average
    difference: Average
    squared_difference: Average

    @classmethod
    def empty(cls, estimands: int) -> "Pairing":
        """The pairing of no replications."""
        return cls(*[Average.of(np.empty((estimands, 0)))] * 4)

    def add(self, first: Array, second: Array) -> "Pairing":
        """The pairing with one more block of errors, each (replication, estimand) and NaN for a failure."""
        with np.errstate(over="ignore", invalid="ignore"):
            gap = (first - second).T
            valid = ~np.isnan(gap)
            values = (first.T, second.T, gap, gap * (first + second).T)
            return Pairing(
                *(old.merge(Average.of(new, valid)) for old, new in zip(self, values, strict=True))
            )

    def reversed(self) -> "Pairing":
        """The same pairing with the estimators exchanged."""
        gaps = (gap._replace(centre=-gap.centre) for gap in (self.difference, self.squared_difference))
        return Pairing(self.second, self.first, *gaps)

    def measures(self) -> dict[str, Measure]:
        """The first estimator against the second, each measure with shape (estimand,)."""
        own, other, apart = self.first.variance, self.second.variance, self.difference.variance
        with np.errstate(over="ignore", invalid="ignore"):
            gain = _ratio(other, own)
            correlation = _ratio(own + other - apart, 2 * np.sqrt(own) * np.sqrt(other))
            unshared = np.where(apart == 0, 0.0, np.maximum(1 - correlation**2, 0))
            gain_mcse = 2 * gain * np.sqrt(_ratio(unshared, self.difference.size - 1))
            found = {
                "bias_difference": Measure(self.difference.mean, self.difference.mcse),
                "mse_difference": Measure(self.squared_difference.mean, self.squared_difference.mcse),
                "relative_precision": Measure(100 * (gain - 1), 100 * gain_mcse),
            }
        return _finite(found)
