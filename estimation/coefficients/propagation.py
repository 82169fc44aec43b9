"""States and the mean field, with the uncertainty of the unknowns added by the delta method.

A fit with known coefficients already counts that of θ and the noise. What remains is how its estimates
move with the unknowns.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from ietdmfc.base.arrays import Array, as_probability
from ietdmfc.base.output.tables import percent
from ietdmfc.estimation.coefficients.concentrated import Concentrated
from ietdmfc.estimation.coefficients.maximum import Maximum
from ietdmfc.estimation.likelihood.pooling import pool
from ietdmfc.estimation.likelihood.samples import Gathered, Sample
from ietdmfc.estimation.mle.fit import Fit, maximise
from ietdmfc.estimation.results.result import Result
from ietdmfc.estimation.states.estimates import States


def fit_at(likelihood: Concentrated, values: Array, pooled: bool, confined: bool = True) -> Fit:
    """The fit of θ alone, with the unknowns taken as known to be ``values``."""
    batches = likelihood.readings.batches(likelihood.family(values))
    models, which = likelihood.models(values), likelihood.readings.models
    batches = [batch._replace(model=models[which[batch.positions[0]]]) for batch in batches]
    sample: Sample[Any]
    if pooled:
        joint = pool(batches)
        sample = Sample(((np.arange(1), joint),), (), joint.model.parameters, ("pooled",))
    else:
        sample = Gathered(batches, (), None).sample()
    return maximise(sample, "pooled" if pooled else "mle", likelihood.error_set if confined else None, False)


def loadings(maximum: Maximum, pooled: bool, estimate: Callable[[Fit], tuple[Array, Array]]) -> Array:
    """A root (k, any) of the covariance that the unknowns add to the k means of an ``estimate``.

    ``estimate`` gives means and standard errors. One that changes along a ridge is not identified: NaN.
    """
    values, count = maximum.point.values, len(maximum.point.theta)
    scale = maximum.summit.scale * maximum.likelihood.coordinates.stretch(maximum.summit.point.values)

    def at(values: Array) -> Array:
        return np.array(estimate(fit_at(maximum.likelihood, values, pooled, confined=False)))

    centre = at(values)
    columns = [np.zeros(centre.shape[1])]
    for move in maximum.root[count:].T:
        if move.any():
            step = min(1e-3, 1e-4 / np.abs(move / scale).max())
            columns.append((at(values + step * move) - centre)[0] / step)
    for move in maximum.ridges[count:].T:
        step = 1e-4 / np.abs(move / scale).max()
        change = np.abs(at(values + step * move) - at(values - step * move)).max(axis=0)
        columns[0][change > 1e-6 * centre[1] + 1e-10 * np.abs(centre[0])] = np.nan
    return np.array(columns).T


def widened_states(
    maximum: Maximum, pooled: bool, times: ArrayLike | None, filtered: bool, alpha: float
) -> States:
    """The states of the agents behind one maximum, labelled 1, 2, …"""

    def flat(states: States) -> tuple[Array, Array]:
        values = np.concatenate([path.values.reshape(4, -1) for path in states.paths.values()], axis=1)
        return values[0], values[1]

    states = fit_at(maximum.likelihood, maximum.point.values, pooled).states(
        times, filtered=filtered, alpha=alpha
    )
    root = loadings(maximum, pooled, lambda fit: flat(fit.states(times, filtered=filtered)))
    added, paths, quantile = np.linalg.norm(root, axis=1), {}, -ndtri(alpha / 2)
    for label, path in states.paths.items():
        mean, error, lower, upper = path.values
        own, added = added[: mean.size].reshape(mean.shape), added[mean.size :]
        below, above = np.hypot(mean - lower, quantile * own), np.hypot(upper - mean, quantile * own)
        paths[label] = path._replace(
            values=np.stack([mean + 0 * own, np.hypot(error, own), mean - below, mean + above])
        )
    return replace(states, paths=paths)


def mean_field_moments(maximum: Maximum, pooled: bool, time: float | None) -> Array:
    """The estimate of the mean field as a first row, and its covariance below."""

    def estimate(fit: Fit) -> tuple[Array, Array]:
        own = fit.mean_field_of(fit.sample, time)
        return own.params, own.bse

    fit = fit_at(maximum.likelihood, maximum.point.values, pooled)
    known, root = fit.mean_field_of(fit.sample, time), loadings(maximum, pooled, estimate)
    return np.vstack([known.params + 0 * root[:, 0], known.cov_params() + root @ root.T])


@dataclass(frozen=True, eq=False, repr=False)
class MeanField(Result):
    """A game's mean field from a fit with unknowns. ``moments`` holds the estimate above its covariance."""

    sample: Sample[Maximum]
    parameters: tuple[str, ...]
    moments: Array

    @property
    def params(self) -> Array:
        """The estimates, (..., coordinate)."""
        return self.moments[..., 0, :]

    def cov_params(self) -> Array:
        """The covariance of their errors, (..., coordinate, coordinate)."""
        return self.moments[..., 1:, :]

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Wald intervals at the level 1 − ``alpha``, (..., coordinate, 2)."""
        margins = ndtri(as_probability("alpha", alpha) / 2) * np.array([1, -1])
        return np.asarray(self.params[..., None] + self.bse[..., None] * margins)

    def caption(self, alpha: float = 0.05, **options: Any) -> str:
        """What the numbers of `table` are, and which interval it gives."""
        return f"Maximum likelihood estimates with {percent(1 - alpha)} Wald confidence intervals"
