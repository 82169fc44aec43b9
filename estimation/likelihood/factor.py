"""One factorisation of a whitened design, and what it can and cannot identify, whatever the units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr

from ietdmfc.base.arrays import Array, Index, Mask

# A design that was integrated is accurate to about this share of its strongest direction.
_ACCURACY = 1e-11
#: Cancellation can raise its errors up to here. A direction that is any stronger is information.
RANK_TOLERANCE = 1e-9
# Between the two, an error shows as a cliff after the last real direction. The directions of a design that
# is merely ill-conditioned, such as a polynomial, weaken step by step.
_CLIFF = 1e-3
ESTIMABLE_TOLERANCE = 1e-7
# The usual alarm is a condition index of 30. The two errors of a short segment pass that, yet are of use.
COLLINEAR = 1000.0


@dataclass(frozen=True, eq=False)
class Factor:
    """X / scale = basis diag(values) directions[:rank], for a design X whose rows have unit variance.

    Attributes
    ----------
    basis : (row, rank), with orthonormal columns
    values : (rank,)
    directions : (parameter, parameter), orthogonal
    norms : (parameter,)
        The length of each column of X. Dividing by it removes the units of the parameters.
    dropped : int
        How many directions were left out because they cannot be told from rounding. Those that are missing
        for want of rows, or because a parameter has no effect, do not count.
    """

    basis: Array
    values: Array
    directions: Array
    norms: Array
    dropped: int = 0

    @property
    def rank(self) -> int:
        """How many independent combinations of the parameters are identified."""
        return len(self.values)

    @property
    def condition(self) -> float:
        """The condition index of the identified part."""
        return float(self.values[0] / self.values[-1]) if self.rank else 1.0

    @cached_property
    def scale(self) -> Array:
        """``norms``, with 1 for a parameter that does not act on the data."""
        return np.where(self.norms > 0, self.norms, 1.0)

    @cached_property
    def root(self) -> Array:
        """(rank, parameter), with rootᵀ root the Fisher information."""
        return self.values[:, None] * self.directions[: self.rank] * self.norms

    @cached_property
    def inverse(self) -> Array:
        """(parameter, rank), with root inverse = I."""
        return (self.directions[: self.rank] / self.scale).T / self.values

    @cached_property
    def cov(self) -> Array:
        """A generalised inverse of the information. Only for `estimable` weights a is a cov aᵀ a variance."""
        return self.inverse @ self.inverse.T

    @cached_property
    def identified(self) -> Mask:
        """Which parameters are estimable on their own."""
        return self.estimable(np.eye(len(self.norms)))

    def estimable(self, weights: Array) -> Mask:
        """For each row a of ``weights`` (k, parameter), whether the data say anything of a θ."""
        if self.rank == len(self.norms):
            return np.ones(weights.shape[:-1], dtype=bool)
        unitless = weights / self.scale
        unseen = np.linalg.norm(unitless @ self.directions[self.rank :].T, axis=-1)
        inert = (weights[..., self.norms == 0] != 0).any(axis=-1)
        return np.asarray((unseen <= ESTIMABLE_TOLERANCE * np.linalg.norm(unitless, axis=-1)) & ~inert)

    def blank(self, weights: Array) -> Array:
        """NaN for each row of ``weights`` that is not estimable, else 0: a term to add to results."""
        return np.where(self.estimable(weights), 0.0, np.nan)

    def combinations(self) -> Array:
        """Weights (k, parameter) that, with the identified parameters, span all that is estimable."""
        seen = self.directions[: self.rank]
        pivots = spanning_columns(seen)
        echelon = np.linalg.solve(seen[:, pivots], seen)
        echelon[np.abs(echelon) < RANK_TOLERANCE] = 0.0
        return np.asarray(echelon * self.norms / self.norms[pivots, None])[~self.identified[pivots]]


def spanning_columns(rows: Array) -> Index:
    """The positions of columns that form a well-conditioned square part of the orthonormal ``rows``."""
    # Of equally good columns the first is taken. Left to rounding, the choice would change with the units.
    preference = np.linspace(1, 0.999, rows.shape[1])
    return np.sort(qr(rows * preference, mode="r", pivoting=True)[1][: len(rows)]).astype(np.intp)


def _rank(strengths: Array) -> int:
    """How many of the falling singular values ``strengths``, of which the first is 1, are information."""
    rank = int((strengths > RANK_TOLERANCE).sum())
    while rank < len(strengths) and strengths[rank] > max(_ACCURACY, _CLIFF * strengths[rank - 1]):
        rank += 1
    return rank


def factorise(design: Array) -> Factor:
    """Factorise a whitened ``design`` of shape (row, parameter)."""
    rows, count = design.shape
    norms = np.hypot.reduce(design, axis=0, initial=0.0)
    if not norms.any():
        return Factor(np.empty((rows, 0)), np.empty(0), np.eye(count), norms)
    acting = norms > 0
    orthogonal, triangle = np.linalg.qr(design[:, acting] / norms[acting])
    left, values, right = np.linalg.svd(triangle)
    # A parameter with no effect has no scale either, so it must not share a direction with any other.
    directions = np.vstack([right @ np.eye(count)[acting], np.eye(count)[~acting]])
    rank = _rank(values / values[0])
    return Factor(orthogonal @ left[:, :rank], values[:rank], directions, norms, len(values) - rank)


def describe(weights: Array, parameters: tuple[str, ...]) -> str:
    """A linear combination in words, such as ``a - 2 b``."""
    terms = [
        ("- " if weight < 0 else "+ ") + ("" if f"{abs(weight):.6g}" == "1" else f"{abs(weight):.6g} ") + name
        for weight, name in zip(weights, parameters, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ") or "0"
