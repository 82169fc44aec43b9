"""The evidence as observations accrue (Algorithm 3), by updating one factorisation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.likelihood.evidence import Evidence, Functional, Likelihood
from ietdmfc.estimation.likelihood.factor import factorise


@dataclass(frozen=True, eq=False)
class Prefix(Evidence):
    """The evidence of the first ``count`` rows of ``whole``, which end at the time index ``last``."""

    whole: Likelihood
    last: int
    count: int
    squares: Array

    @property
    def model(self) -> GaussianTransitions:
        return self.whole.model

    @property
    def rows(self) -> int:
        return self.count

    @property
    def log_det(self) -> float:
        return float(np.log(self.whole.design.variance[: self.count]).sum())

    @property
    def rss(self) -> Array:
        return self.squares

    def mean_field(self, time: float | None) -> Functional:
        return self.whole.mean_field_at(self.last)


def prefixes(whole: Likelihood, lasts: list[int]) -> Iterator[Prefix]:
    """The evidence up to each of the increasing time indices ``lasts``."""
    matrix, response = whole.design.matrix, whole.response()
    triangle, rotated, squares, done = matrix[:0], response[:, :0], np.zeros(len(response)), 0
    for last, count in zip(
        lasts, np.searchsorted(whole.design.places[0], lasts, side="right").tolist(), strict=True
    ):
        # The triangle keeps every direction, however weak so far: later rows may make it count.
        basis, triangle = np.linalg.qr(np.vstack([triangle, matrix[done:count]]))
        stacked, done = np.hstack([rotated, response[:, done:count]]), count
        rotated = stacked @ basis
        squares = squares + ((stacked - rotated @ basis.T) ** 2).sum(axis=-1)
        factor = factorise(triangle)
        statistic = rotated @ factor.basis
        unexplained = ((rotated - statistic @ factor.basis.T) ** 2).sum(axis=-1)
        yield Prefix(factor, statistic, whole, last, count, squares + unexplained)
