"""The exact law of the least-squares estimate when the paths follow another model than the one fitted.

The estimate is linear in the readings, Σ W[j] y[j] plus a known term, so it stays Gaussian. Its mean
is the estimate from the path without noise, and its variance follows from one backward pass.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ietdmfc.base.arrays import Array
from ietdmfc.diagnostics.estimands import estimand_weights
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.likelihood.design import design_of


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
    actual: GaussianTransitions,
    fitted: GaussianTransitions,
    start: Array | None,
    theta: Array,
    belief: Array | None,
) -> ErrorLaw:
    """The errors in the estimands when paths of ``actual`` are fitted, without constraint, by ``fitted``.

    Either may have a sensor, an initial law or a held control. Only ``actual`` may be of a finite population.
    ``start`` fixes the first state; None draws it from the initial law of ``actual``.
    """
    design, weights, count = design_of(fitted), estimand_weights(fitted), len(theta)
    root = weights @ design.factor.inverse
    beliefs = actual.beliefs(belief, 1)
    known = np.r_[1.0, beliefs[0], theta]
    H, offset, noise = actual.full_readout()
    law = actual.full_start()
    first, first_cov = law.mean.columns() @ known, law.cov.copy()
    if start is not None:
        first[: len(start)] = start
        first_cov[: len(start)] = first_cov[:, : len(start)] = 0.0

    states = actual.drive(first[None], theta[None], beliefs, np.zeros((*actual.offset.shape, 1)))[0]
    readings = (H @ states[..., None])[..., 0] + offset
    residuals = design.response(readings[None], beliefs)[0] - design.matrix @ theta
    bias = root @ (residuals @ design.factor.basis)
    # How the errors move with the state at a time, through its own reading and all later ones.
    effect = np.zeros((len(weights), actual.size))
    if fitted.mean_field is not None and actual.mean_field is not None:
        bias[count:] += (fitted.mean_field.columns()[-1] - actual.mean_field.columns()[-1]) @ known
    if actual.mean_field_loading is not None:
        bias[count:] -= actual.mean_field_loading @ states[-1]
        effect[count:] = -actual.mean_field_loading

    on_readings = root @ design.path_weights.mT
    on_states = on_readings @ H
    variance = ((on_readings @ noise) ** 2).sum(axis=(0, 2))
    effect += on_states[-1]
    for j in reversed(range(len(actual.flow))):
        variance += ((effect @ actual.noise_root[j]) ** 2).sum(axis=1)
        effect = effect @ actual.flow[j] + on_states[j]
    variance += (effect @ first_cov * effect).sum(axis=1)

    blank = design.factor.blank(weights)
    return ErrorLaw(bias + blank, np.sqrt(variance) + blank, np.linalg.norm(root, axis=1) + blank)
