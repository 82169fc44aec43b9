"""Whether errors, divided by their reported standard errors, are N(0, 1); and their exact law when not."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.integrate import quad
from scipy.linalg import solve_triangular
from scipy.special import ndtr

from ietdmfc.base.arrays import Array
from ietdmfc.diagnostics.verdicts.bands import order_band, order_p_value, orders
from ietdmfc.estimation.likelihood.factor import Factor, factorise, spanning_columns

#: The measures of shape, and their values for N(0, 1).
NORMAL = {"mean": 0.0, "sd": 1.0, "skewness": 0.0, "excess_kurtosis": 0.0}
#: With fewer values the tests of skewness and kurtosis, which are approximate, reject too often.
LEAST_FOR_SHAPE = 500


class Effect(NamedTuple):
    """An effect size, its Monte Carlo standard error, and the p-value of its test. NaN where undefined."""

    effect: float = np.nan
    mcse: float = np.nan
    p_value: float = np.nan


class QQ(NamedTuple):
    """Order statistics against the quantiles ``expected`` at ``probability``, with a simultaneous band."""

    probability: Array
    expected: Array
    observed: Array
    lower: Array
    upper: Array


def qq(sample: Array, law: Any, alpha: float) -> QQ:
    """The QQ plot of ``sample``. One from SciPy's ``law`` leaves the band with chance ``alpha``."""
    size, k = len(sample), orders(len(sample))
    # Medians, because the mean of an extreme order statistic is off the centre of its band.
    probability = stats.beta.median(k, size + 1 - k)
    lower, upper = law.ppf(order_band(size, alpha))
    return QQ(probability, law.ppf(probability), np.sort(sample)[k - 1], lower, upper)


def band_check(sample: Array, law: Any) -> Effect:
    """The exact test behind the band of `qq`. The effect is the largest gap between the two distributions."""
    size, uniform = len(sample), law.cdf(np.sort(sample))
    gap = np.abs(uniform - (np.arange(size) + 0.5) / size).max() + 0.5 / size
    return Effect(float(gap), np.nan, order_p_value(uniform[orders(size) - 1], size))


def _both_tails(law: Any, value: float) -> float:
    return float(min(2 * law.cdf(value), 2 * law.sf(value), 1.0))


def normal_checks(errors: Array) -> dict[str, Effect]:
    """The band's test and one for each measure in `NORMAL`, of at least two ``errors`` against N(0, 1).

    The MCSEs come from each measure's influence function, so they do not assume normality.
    """
    size, mean, sd = len(errors), float(errors.mean()), float(errors.std(ddof=1))
    found = {
        "band": band_check(errors, stats.norm),
        "mean": Effect(mean, sd / size**0.5, _both_tails(stats.norm, mean * size**0.5)),
        "sd": Effect(sd, np.nan, _both_tails(stats.chi2(size - 1), (size - 1) * sd**2)),
        "skewness": Effect(),
        "excess_kurtosis": Effect(),
    }
    if size < 4 or sd <= 1e-9 * abs(mean):
        return found

    def mcse(influence: Array) -> float:
        return float(influence.std(ddof=1) / size**0.5)

    z = (errors - mean) / errors.std()
    third, fourth, tested = float(np.mean(z**3)), float(np.mean(z**4)), size >= LEAST_FOR_SHAPE
    return found | {
        "sd": found["sd"]._replace(mcse=mcse(sd * z**2 / 2)),
        "skewness": Effect(
            float(stats.skew(z, bias=False)),
            mcse(z**3 - 3 * z - 1.5 * third * z**2),
            float(stats.skewtest(z).pvalue) if tested else np.nan,
        ),
        "excess_kurtosis": Effect(
            float(stats.kurtosis(z, bias=False)),
            mcse(z**4 - 4 * third * z - 2 * fourth * z**2),
            float(stats.kurtosistest(z).pvalue) if tested else np.nan,
        ),
    }


def mahalanobis(errors: Array, spread: Array) -> Array:
    """Squared distances of ``errors`` (replication, k) under the correlation of ``spread spreadᵀ``.

    Working from the root keeps the digits that an inverse of a nearly singular correlation would lose.
    """
    triangle = np.linalg.qr((spread / np.linalg.norm(spread, axis=1, keepdims=True)).T, mode="r")
    return np.asarray((solve_triangular(triangle, errors.T, trans="T") ** 2).sum(axis=0))


def recursive_distances(errors: Array) -> tuple[Array, int]:
    """Squared distances of ``errors`` (replication, k) under a correlation learnt from earlier replications.

    The first error counts as it is. Each further one gives its recursive residual on those before it, which
    is studentised and taken from Student's t to N(0, 1). For standard normal errors of any correlation, the
    distances are then independent and exactly chi-square. The degrees of freedom are returned too: k, less
    the errors that the others determine. If that is above 1, as many replications are spent on the start.
    """
    factor = factorise(errors)
    rest = errors[:, spanning_columns(factor.directions[: max(factor.rank, 1)])]
    distances, freedom = rest[:, 0] ** 2, rest.shape[1]

    def over(top: Array, bottom: Array) -> Array:
        # An estimate that is exactly right, as on the edge of Λ, can leave a sum of squares at zero.
        return np.asarray(top / np.where(bottom > 0, bottom, 1.0))

    for _ in range(freedom - 1):
        lead, rest = rest[:, :1], rest[:, 1:]
        sums = np.cumsum(lead**2, axis=0)
        slopes = over(np.cumsum(lead * rest, axis=0), sums)
        rest = (rest[1:] - lead[1:] * slopes[:-1]) * np.sqrt(over(sums[:-1], sums[1:]))
        squares, earlier = rest[:, 0] ** 2, np.arange(1, len(rest))
        beyond = stats.f.sf(over(squares[1:], np.cumsum(squares)[:-1] / earlier), 1, earlier)
        distances = distances[len(distances) - len(beyond) :] + stats.norm.isf(beyond / 2 + 1e-300) ** 2
    return distances, freedom


def distance_checks(distances: Array, freedom: int) -> dict[str, Effect]:
    """Squared distances against chi-square: the band, the mean over ``freedom``, the share beyond 95%."""
    size, law = len(distances), stats.chi2(freedom)
    ratio, beyond = distances / freedom, int((distances > law.ppf(0.95)).sum())
    total = _both_tails(stats.chi2(size * freedom), float(distances.sum()))
    share, counted = beyond / size, float(stats.binomtest(beyond, size, 0.05).pvalue)
    return {
        "band": band_check(distances, law),
        "mean_ratio": Effect(float(ratio.mean()), float(ratio.std(ddof=1) / size**0.5), total),
        "beyond_95": Effect(share, (share * (1 - share) / size) ** 0.5, counted),
    }


def kurtosis_under_tails(factor: Factor, weights: Array, tails: float) -> Array:
    """The exact excess kurtosis of the free estimate of each ``weights @ θ``, under t innovations.

    The error is Σ aᵢ εᵢ over the independent innovations, so it is 6/(``tails`` − 4) · Σ aᵢ⁴ / (Σ aᵢ²)².
    """
    loads = weights @ factor.inverse
    loads = loads / np.linalg.norm(loads, axis=1, keepdims=True) @ factor.basis.T
    return np.asarray(6 / (tails - 4) * (loads**4).sum(axis=1))


def shape_at_wall(distance: float, correlation: float) -> dict[str, float]:
    """The measures of `NORMAL` for ρ min(s, δ) + √(1 − ρ²) ξ: the maximiser's error near one flat side."""
    if np.isinf(distance):
        return dict(NORMAL)

    def moment(power: int, centre: float) -> float:
        inside = quad(lambda s: (s - centre) ** power * np.exp(-s * s / 2), -12, distance)[0]
        return float(inside / np.sqrt(2 * np.pi) + (distance - centre) ** power * ndtr(-distance))

    mean = moment(1, 0.0)
    second, third, fourth = (moment(power, mean) for power in (2, 3, 4))
    sd = (correlation**2 * second + 1 - correlation**2) ** 0.5
    # The Gaussian part adds nothing to the third and fourth cumulants.
    ratio = correlation / sd
    values = correlation * mean, sd, ratio**3 * third, ratio**4 * (fourth - 3 * second**2)
    return dict(zip(NORMAL, values, strict=True))


def quantiles_at_wall(distance: float, correlation: float, probability: Array) -> Array:
    """The quantiles of the error of `shape_at_wall`, to about 0.01: enough to draw."""
    edges, errors = np.linspace(-6, 6, 1201), np.linspace(-6, 6, 1201)
    centres = correlation * np.minimum((edges[1:] + edges[:-1]) / 2, distance)
    blur = max((1 - correlation**2) ** 0.5, 1e-6)
    cdf = ndtr((errors[:, None] - centres) / blur) @ np.diff(ndtr(edges))
    return np.asarray(np.interp(probability, cdf, errors))
