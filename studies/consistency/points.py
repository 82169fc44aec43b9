"""An estimator reduced to its point estimates, which are all that a consistency study measures."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ietdmfc.base.arrays import Array, as_floats
from ietdmfc.base.exceptions import InputError
from ietdmfc.diagnostics.estimands import estimand_weights, mean_field_from
from ietdmfc.diagnostics.parallel.identities import identity
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.estimators import Estimator
from ietdmfc.estimation.likelihood.design import design_of


@dataclass(frozen=True)
class Points:
    """Estimates of the parameters and of the mean field, in the form that the engine reads."""

    params: Array
    field: Array

    @property
    def bse(self) -> Array:
        return np.zeros_like(self.params)

    def conf_int(self, alpha: float = 0.05) -> Array:
        return np.stack([self.params, self.params], axis=-1)

    def mean_field(self, time: float) -> Points:
        return Points(self.field, self.field)


@identity("_PointEstimator", "estimator", "averaged")
@dataclass(frozen=True)
class PointEstimator:
    """``estimator`` reduced to its estimates of θ and of the mean field, averaged over agents if asked."""

    estimator: Estimator
    averaged: bool

    def __call__(
        self, model: GaussianTransitions, paths: Array, belief: Array | None, rng: np.random.Generator
    ) -> Points:
        # The beliefs are needed again, and a user's estimator may work on them in place.
        result: Any = self.estimator(model, paths, None if belief is None else belief.copy(), rng)
        params = np.atleast_2d(as_floats("params", result.params))
        count = len(model.parameters)
        shape = (1 if getattr(self.estimator, "name", "") == "pooled" else len(paths), count)
        if params.shape != shape:
            raise InputError(f"The estimator gave params of shape {params.shape}; expected {shape}.")
        field = params[:, :0]
        if model.mean_field is not None and belief is not None:
            if hasattr(result, "mean_field"):
                field = np.atleast_2d(result.mean_field(float(model.times[-1])).params)
            else:
                field = mean_field_from(params, model, belief)
            if self.averaged:
                # Agents share the initial mean field, which is each one's belief less its private error.
                mean_error, private_error = np.hsplit(params, 2)
                params = np.hstack([mean_error, belief - private_error])
        # What is not identified has no estimate, and that is no failure of the estimator.
        known = design_of(model).factor.estimable(estimand_weights(model))
        both = np.where(known, np.hstack([params, field]), 0)
        if self.averaged:
            both = both.mean(axis=0, keepdims=True)
        return Points(both[:, :count], both[:, count:])
