"""Coordinates in which the unknowns have no bounds."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from ietdmfc.base.arrays import Array, Mask
from ietdmfc.dynamics.unknown import Unknown


@dataclass(frozen=True, eq=False)
class Coordinates:
    """An unknown's place: the logarithm of its distance from one bound, or its logit between two.

    A place rises with the value. A change of units only shifts it. Without bounds the place is the value.
    """

    lower: Array
    upper: Array

    @classmethod
    def of(cls, unknowns: Iterable[Unknown]) -> Coordinates:
        """The coordinates of these unknowns."""
        return cls(*np.array([one.bounds for one in unknowns]).T)

    @cached_property
    def bounded(self) -> Mask:
        """Which unknowns have a bound."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def place(self, values: Array) -> Array:
        """The places of ``values``, infinite at a bound."""
        with np.errstate(all="ignore"):
            above = np.where(np.isfinite(self.lower), np.log(values - self.lower), 0.0)
            below = np.where(np.isfinite(self.upper), np.log(self.upper - values), 0.0)
        return np.where(self.bounded, above - below, values)

    def values(self, place: Array) -> Array:
        """The values at ``place``."""
        values = place.copy()
        for k in np.flatnonzero(self.bounded):
            values[k] = self.value(k, place[k])
        return values

    def value(self, k: int | np.intp, place: float) -> float:
        """The value of unknown ``k`` at ``place``."""
        lower, upper = self.lower[k], self.upper[k]
        if not self.bounded[k]:
            return place
        if upper == np.inf:
            return float(lower + np.exp(min(place, 700.0)))
        if lower == -np.inf:
            return float(upper - np.exp(min(-place, 700.0)))
        # Measured from the nearer bound, the distance keeps its digits.
        distance = (upper - lower) * expit(-abs(place))
        return float(lower + distance if place < 0 else upper - distance)

    def stretch(self, values: Array) -> Array:
        """The derivative of each value with respect to its place."""
        with np.errstate(divide="ignore"):
            return np.where(self.bounded, 1 / (1 / (values - self.lower) + 1 / (self.upper - values)), 1.0)
