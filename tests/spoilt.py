"""Estimators with a known fault, for the studies to find."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy.stats import norm

from ietdmfc.estimation.estimators import Method


@dataclass(frozen=True)
class Spoilt:
    """Least squares, moved by ``shift`` standard errors and stating ``stated`` times its standard error."""

    shift: float = 0.0
    stated: float = 1.0

    def __call__(self, model, paths, belief, rng):
        fit = Method("wls")(model, paths, belief, rng)
        params, bse = fit.params + self.shift * fit.bse, self.stated * fit.bse
        return SimpleNamespace(
            params=params,
            bse=bse,
            cov_params=lambda: self.stated**2 * fit.cov_params(),
            conf_int=lambda alpha: (
                params[..., None] + bse[..., None] * norm.isf(alpha / 2) * np.array([-1, 1])
            ),
        )
