"""Estimators for testing Monte Carlo runs: plain least squares, and the same with faults planted in it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri


@dataclass
class Estimate:
    params: np.ndarray
    cov: np.ndarray

    @property
    def bse(self):
        return np.broadcast_to(np.sqrt(np.diag(self.cov)), self.params.shape)

    def cov_params(self):
        return self.cov

    def conf_int(self, alpha=0.05):
        half = -ndtri(alpha / 2) * self.bse
        return np.stack([self.params - half, self.params + half], axis=-1)


@dataclass(frozen=True)
class LeastSquares:
    """The normal equations for a scalar state, with ``bias`` added and standard errors times ``scale``."""

    bias: float = 0.0
    scale: float = 1.0

    def __call__(self, model, paths, belief, rng):
        x, design = paths[..., 0], model.design[:, 0]
        residuals = x[:, 1:] - model.flow[:, 0, 0] * x[:, :-1] - model.offset[:, 0]
        if belief is not None:
            residuals -= belief @ model.belief_gain[:, 0].T
        weighted = design / model.cov[:, 0]
        cov = np.linalg.inv(design.T @ weighted)
        return Estimate(residuals @ weighted @ cov + self.bias, cov * self.scale**2)
