"""The prior on θ, and its product with the likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from ietdmfc.base.arrays import (
    Array,
    as_covariance,
    as_finite,
    as_vector,
    leading_size,
    read_only,
    square_root,
)
from ietdmfc.estimation.sets.error_sets import ErrorSet
from ietdmfc.estimation.truncated.gaussian import Gaussian, truncate


@dataclass(frozen=True, eq=False, init=False)
class GaussianPrior:
    """θ ~ N(mean, cov), confined to the error set if there is one.

    Parameters
    ----------
    mean : float or (parameter,)
        A number stands for that mean in every parameter.
    cov : float or (parameter, parameter)
        A number is a variance, and stands for that multiple of I.

    Examples
    --------
    The path alone gives 2 with a variance of 0.25, so this prior draws it halfway to 0.

    >>> import ietdmfc as mf
    >>> model = mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1, 4])
    >>> prior = mf.GaussianPrior(0, 0.25)
    >>> mf.fit(model, [0.0, 1.5, 8.0], method="bayes", route="direct", prior=prior).params.round(2)
    array([1.])
    """

    mean: Array
    cov: Array

    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
        object.__setattr__(self, "mean", read_only(as_finite("the prior's mean", mean)))
        object.__setattr__(self, "cov", read_only(as_finite("the prior's cov", cov)))
        self.whitened(leading_size([("mean", mean), ("cov", cov)]))

    def whitened(self, size: int) -> tuple[Array, Array]:
        """The prior as ``size`` observations of unit variance: their design and their values."""
        mean = as_vector("the prior's mean", self.mean, size)
        spread = square_root(as_covariance("the prior's cov", self.cov, size, definite=True))
        root = solve_triangular(spread, np.eye(size), lower=True)
        return root, root @ mean


def _listed(values: Array) -> str:
    texts = [f"{value:.4g}" for value in np.ravel(values)]
    return texts[0] if len(set(texts)) == 1 else f"({', '.join(texts)})"


def describe_prior(prior: GaussianPrior | None, error_set: ErrorSet | None) -> str:
    """The prior on θ in words, for a caption."""
    if prior is None:
        return "a flat prior" if error_set is None else "a uniform prior on the error set"
    cov = np.atleast_2d(prior.cov)
    variances = np.diagonal(cov) if prior.cov.ndim == 2 else prior.cov
    kind = "correlated Gaussian" if prior.cov.ndim == 2 and np.triu(cov, 1).any() else "Gaussian"
    words = f"a {kind} prior with mean {_listed(prior.mean)} and SD {_listed(np.sqrt(variances))}"
    return words if error_set is None else f"{words}, confined to the error set"


@dataclass(frozen=True, eq=False)
class Prior:
    """The density ∝ exp(−½‖statistic − root θ‖²) on ``error_set``. A flat prior has no rows."""

    root: Array
    statistic: Array
    error_set: ErrorSet | None

    @classmethod
    def of(cls, gaussian: GaussianPrior | None, error_set: ErrorSet | None, size: int) -> Prior:
        """The prior for ``size`` parameters."""
        rows = (np.empty((0, size)), np.empty(0)) if gaussian is None else gaussian.whitened(size)
        return cls(*rows, error_set)

    def update(self, root: Array, statistic: Array, count: int, seed: int) -> Gaussian:
        """The posterior after the likelihood exp(−½‖statistic − root θ‖²), for each row of ``statistic``."""
        own = np.broadcast_to(self.statistic, (len(statistic), len(self.statistic)))
        both = np.hstack([statistic, own])
        return truncate(np.vstack([root, self.root]), both, self.error_set, count, seed)
