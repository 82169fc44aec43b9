"""A model with unknowns on one grid of times, as `fit` and the estimators of a study take it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, as_floats
from ietdmfc.base.exceptions import (
    ConvergenceWarning,
    InputError,
)
from ietdmfc.dynamics.stack import Stack
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.dynamics.unknown import Unknown
from ietdmfc.estimation.coefficients.coefficient_fit import CoefficientFit
from ietdmfc.estimation.coefficients.concentrated import Concentrated, Family
from ietdmfc.estimation.coefficients.estimating import fit_unknowns
from ietdmfc.estimation.likelihood.joint import Readings
from ietdmfc.estimation.likelihood.samples import Gathered, gather
from ietdmfc.estimation.sets.error_sets import ErrorSet


def gathered(
    times: Array,
    dimension: int,
    beliefs: int,
    paths: Any,
    belief: ArrayLike | None,
    labels: Sequence[object] | None,
) -> Gathered:
    """``paths``, ``belief`` and ``labels``, checked and matched as for a known model of these sizes."""
    shapes = ((dimension,), (), (beliefs,), (0,), (dimension,))
    flow, offset, gain, design, cov = (np.zeros((len(times) - 1, dimension, *shape)) for shape in shapes)
    return gather(GaussianTransitions(times, flow, offset, gain, design, cov, ()), paths, belief, labels)


def _pooled(family: Family, values: Array) -> Stack:
    return family(values).pooled()


@dataclass(frozen=True, eq=False)
class UnknownTransitions:
    """The transitions of one path as a ``family`` in some unknowns, which `fit` and `Method` take as a model.

    ``parameters`` are θ and then the unknowns, and ``dimension`` is the number of columns of a path.
    """

    family: Family
    unknown: Mapping[str, Unknown]
    times: Array
    parameters: tuple[str, ...]
    dimension: int

    def fit(
        self,
        paths: Any,
        belief: ArrayLike | None,
        method: str,
        error_set: ErrorSet | None,
        labels: Any = None,
    ) -> CoefficientFit:
        """The fit of ``paths`` on these times, with no warning."""
        if method not in ("mle", "wls", "pooled"):
            raise InputError(f'For method="{method}" with unknowns, give the scenario to fit_observations.')
        likelihoods, names, single = self.likelihoods(paths, belief, method, error_set, labels)
        return fit_unknowns(likelihoods, method, names, single=single)

    def likelihoods(
        self,
        paths: Any,
        belief: ArrayLike | None,
        method: str,
        error_set: ErrorSet | None,
        labels: Any = None,
    ) -> tuple[list[Concentrated], Sequence[str] | None, bool]:
        """The likelihoods that ``method`` works on, the agents' labels, and whether ``paths`` is one path."""
        pooled = method.startswith("pooled")
        count = len(self.parameters) - len(self.unknown)
        width = 0 if belief is None else np.atleast_2d(as_floats("belief", belief)).shape[-1]
        given = gathered(self.times, self.dimension, width, paths, belief, labels)
        _, _, array, beliefs = given.batches[0]
        # Λ bounds the errors of one agent with a belief, which are not the parameters that agents share.
        unconfined = error_set is None or method == "wls" or (pooled and width)
        error_set = None if error_set is None or unconfined else error_set.sized(count)
        family = partial(_pooled, self.family) if pooled else self.family
        likelihoods = []
        for agents in [slice(None)] if pooled else [slice(k, k + 1) for k in range(len(array))]:
            own = array[agents]
            edges, models = np.arange(len(own) + 1) * len(self.times), np.zeros(len(own), dtype=np.intp)
            readings = Readings(np.array(own.reshape(-1, self.dimension)), edges, models, beliefs[agents])
            likelihoods.append(Concentrated(family, readings, self.times, self.unknown, error_set))
        return likelihoods, given.names, not given.shape


@dataclass(frozen=True, eq=False)
class QuietFit:
    """A fit for loops. Its intervals are of one chosen kind, and it never warns."""

    result: CoefficientFit
    interval: str
    seed: int

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.result, name)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The intervals at the level 1 − ``alpha``, (..., parameter, 2)."""
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return self.result.conf_int(alpha, interval=self.interval, seed=self.seed)
