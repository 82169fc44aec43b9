"""Measures of an estimator that need no moments, and that leave no replication out.

An estimate of an unknown coefficient may have no variance, or not even a mean. A fit that failed counts as an
infinite error, and an interval that is missing as a miss.
"""

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.diagnostics.montecarlo.measures import Draws, Measure, proportion, quantile

#: The error is measured by this quantile of its size. It is nearly as precise as an RMSE where that exists,
#: and it stays finite while fewer than a fifth of the fits fail.
ERROR_QUANTILE = 0.8
_RESAMPLES = 200


def _sizes(errors: Array) -> Array:
    return np.where(np.isnan(errors), np.inf, np.abs(errors))


def quantile_measures(draws: Draws, k: int, level: int = 0) -> dict[str, Measure]:
    """``median_bias``, ``error_quantile``, ``coverage`` and ``median_width`` of estimand ``k``.

    ``level`` is the position of the intervals' level. A measure is NaN if no replication gave what it needs.
    """
    errors = draws.error[:, k]
    widths = draws.upper[:, k, level] - draws.lower[:, k, level]
    widths = widths[~np.isnan(widths)]
    trials = np.array(len(errors) if len(widths) else 0)
    return {
        "median_bias": quantile(errors[~np.isnan(errors)], 0.5),
        "error_quantile": quantile(_sizes(errors), ERROR_QUANTILE),
        "coverage": proportion(draws.covered[:, k, level].sum(), trials),
        "median_width": quantile(widths, 0.5),
    }


def error_correlation(errors: Array) -> Array:
    """The correlation of the error quantiles of several estimators, from ``errors`` (estimator, replication).

    It is that of whether each error is within its quantile.
    """
    sizes = _sizes(errors)
    within = sizes <= np.quantile(sizes, ERROR_QUANTILE, axis=1, keepdims=True, method="lower")
    centred = within - within.mean(axis=1, keepdims=True)
    # One replication of each stands for the disagreements that a sample is too small to hold.
    cov = centred @ centred.T + 0.5 * np.eye(len(errors))
    spread = np.sqrt(np.diagonal(cov))
    return np.asarray(cov / np.outer(spread, spread))


def error_ratio(errors: Array, reference: Array) -> Measure:
    """The error quantile of ``errors`` (replication,) over that of ``reference`` on the same paths.

    Its standard error is from resampling the replications in pairs.
    """
    sizes = np.array([_sizes(errors), _sizes(reference)])
    # The resamples are fixed, so that the figure follows from the replications alone.
    resamples = np.random.default_rng(0).integers(len(errors), size=(_RESAMPLES, len(errors)))
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = np.divide(*np.quantile(sizes, ERROR_QUANTILE, axis=-1))
        spread = np.divide(*np.quantile(sizes[:, resamples], ERROR_QUANTILE, axis=-1)).std(ddof=1)
    return Measure(*(np.where(np.isfinite(part), part, np.nan) for part in (ratio, spread)))
