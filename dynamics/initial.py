"""The law of the state at a path's first time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, as_covariance, as_matrix, as_vector, correlation
from ietdmfc.base.evaluators import Values
from ietdmfc.base.exceptions import InputError, check_choice
from ietdmfc.dynamics.formulas import Formula, Written, as_formula, as_written
from ietdmfc.dynamics.state_space import Affine, Start

KINDS = ("diffuse", "stationary", "given")


class InitialFormulas(NamedTuple):
    """A given law's mean and covariance in their full shapes."""

    mean: Formula
    cov: Formula

    def start(self, values: Values, beliefs: int, parameters: int) -> Start:
        """The law, where ``values`` hold the time and the inputs at each path's first row."""
        size = self.mean.shape[0]
        cov = checked_covariance(self.cov, values)
        mean = Affine(self.mean(values), np.zeros((size, beliefs)), np.zeros((size, parameters)))
        return Start(mean, cov, np.empty((size, 0)))


def checked_covariance(formula: Formula, values: Values) -> Array:
    """The covariance, or those of all paths, refused unless symmetric and positive semidefinite."""
    cov = formula(values)
    if not formula.names:
        return cov
    variances = cov.diagonal(0, -2, -1)
    if np.count_nonzero(cov) == np.count_nonzero(variances > 0):
        return cov
    unitless = correlation(cov)[0]
    # Well inside the cone of covariances, one factorisation for all paths settles it.
    if np.abs(unitless - unitless.mT).max() < 1e-12 and np.linalg.eigvalsh(unitless).min() > 0:
        return cov
    size = formula.shape[0]
    for one in np.unique(cov.reshape(-1, size, size), axis=0):
        as_covariance(formula.name, one, size)
    return (cov + cov.mT) / 2


def covariance_formula(name: str, value: Written, size: int) -> Formula:
    """The formula of a covariance, which is checked now if it has no names."""
    formula = as_formula(name, value, partial(as_matrix, rows=size, columns=size))
    return formula if formula.names else as_formula(name, as_covariance(name, formula.numbers, size))


@dataclass(frozen=True, eq=False)
class Initial:
    """The law of the state at each agent's first row.

    Parameters
    ----------
    kind : {"diffuse", "stationary", "given"}
        ``"diffuse"`` knows nothing, so the likelihood is given the earliest readings that reveal the state.
        ``"stationary"`` is the law into which a stable SDE with constant coefficients settles.
        ``"given"`` is N(``mean``, ``cov``).
    mean : (state,), for ``"given"``
    cov : (state, state), for ``"given"``
        It may be singular, and 0 is a known state.
        Entries of both may be expressions, in which ``t`` and the inputs are those of the first row.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> scenario = mf.Scenario(mf.LinearSDE(A=0, D=1), initial=mf.Initial("given", mean=5, cov=4))
    >>> scenario.transitions([0, 1]).start.cov.tolist()
    [[4.0]]
    """

    kind: str = "diffuse"
    mean: Written | None = None
    cov: Written | None = None

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, KINDS)
        for name in InitialFormulas._fields:
            value = getattr(self, name)
            if self.kind == "given" and value is None:
                raise InputError(f'kind = "given" needs both mean and cov. Add {name}.')
            if self.kind != "given" and value is not None:
                raise InputError(f'A {self.kind} start has no {name}. Write kind = "given", or leave it out.')
            if value is not None:
                object.__setattr__(self, name, as_written(name, value))

    def formulas(self, size: int) -> InitialFormulas | None:
        """A given law, checked for a state with ``size`` coordinates. The other kinds have none."""
        if self.mean is None or self.cov is None:
            return None
        mean = as_formula("mean", self.mean, partial(as_vector, size=size))
        return InitialFormulas(mean, covariance_formula("cov", self.cov, size))
