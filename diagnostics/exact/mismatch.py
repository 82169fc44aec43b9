"""The exact law of the least-squares estimate when the paths follow another model than the one fitted.

The estimate is linear in the path, Σ W[j] (x[j+1] − flow[j] x[j] − known[j]), so it stays Gaussian. Its mean
is the estimate from the path without noise, and its variance follows from one backward pass.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ietdmfc.base.arrays import Array
from ietdmfc.diagnostics.estimands import estimand_weights
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.likelihood.factor import factorise


class ErrorLaw(NamedTuple):
    """Errors that are N(``bias``, ``spread``²), of estimates that state the standard error ``stated``.

    Each has shape (estimand,), and is NaN for what the fitted model does not identify.
    """

    bias: Array
    spread: Array
    stated: Array

    @property
    def rmse(self) -> Array:
        """The root mean square error."""
        return np.asarray(np.hypot(self.bias, self.spread))

    def coverage(self, level: float) -> Array:
        """How often the Wald interval at ``level`` holds the truth."""
        margin = ndtri((1 + level) / 2) * self.stated
        return np.asarray(
            ndtr((margin - self.bias) / self.spread) - ndtr((-margin - self.bias) / self.spread)
        )


def error_law(
    actual: GaussianTransitions, fitted: GaussianTransitions, start: Array, theta: Array, belief: Array | None
) -> ErrorLaw:
    """The errors in the estimands when paths of ``actual`` are fitted, without constraint, by ``fitted``.

    ``actual`` may have the further coordinates of a finite population; ``fitted`` has none.
    """
    steps, n, count = fitted.design.shape
    whitener = np.linalg.inv(fitted.noise_root)
    factor = factorise((whitener @ fitted.design).reshape(-1, count))
    weights = estimand_weights(fitted)
    root = weights @ factor.inverse
    gains = root @ factor.basis.reshape(steps, n, factor.rank).mT @ whitener

    beliefs = actual.beliefs(belief, 1)
    path = actual.drive(start[None], theta[None], beliefs, np.zeros((*actual.offset.shape, 1)))[0, :, :n]
    expected = (fitted.flow @ path[:-1, :, None])[..., 0] + fitted.offset
    expected += fitted.belief_gain @ beliefs[0] + fitted.design @ theta
    bias = np.einsum("jen,jn->e", gains, path[1:] - expected)

    # `later` is the effect of the state through later steps. It vanishes where the two models agree.
    later = np.zeros((len(weights), actual.flow.shape[-1]))
    if actual.mean_field_loading is not None:
        later[count:] = -actual.mean_field_loading
    variance = np.zeros(len(weights))
    for j in reversed(range(steps)):
        effect = later.copy()
        effect[:, :n] += gains[j]
        variance += ((effect @ actual.noise_root[j]) ** 2).sum(axis=1)
        gap = actual.flow[j, :n].copy()
        gap[:, :n] -= fitted.flow[j]
        later = later @ actual.flow[j] + gains[j] @ gap

    blank = np.where(factor.estimable(weights), 0.0, np.nan)
    return ErrorLaw(bias + blank, np.sqrt(variance) + blank, np.linalg.norm(root, axis=1) + blank)
