"""Summaries that take replications a block at a time, in memory that does not keep pace with their number."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, Index, Mask


class Average(NamedTuple):
    """The count, the mean and the sum of squared deviations of some values, entry by entry.

    Blocks are centred on their own means and then merged (Chan, Golub and LeVeque), so a large mean costs
    the variance no digits.
    """

    size: Array
    centre: Array
    squares: Array

    @classmethod
    def of(cls, values: ArrayLike, valid: Mask | None = None) -> "Average":
        """The summary over the last axis of ``values``, or of those that ``valid`` marks."""
        # The order of a sum depends on the layout, and a worker may send its arrays in another.
        array = np.ascontiguousarray(values, dtype=np.float64)
        if valid is None or valid.all():
            size = np.full(array.shape[:-1], float(array.shape[-1]))
            centre = array.sum(axis=-1) / np.maximum(size, 1)
            deviations = array - centre[..., None]
        else:
            valid = np.ascontiguousarray(np.broadcast_to(valid, array.shape))
            size = valid.sum(axis=-1, dtype=np.float64)
            centre = np.where(valid, array, 0.0).sum(axis=-1) / np.maximum(size, 1)
            deviations = np.where(valid, array - centre[..., None], 0.0)
        squares = np.square(deviations, out=deviations).sum(axis=-1)
        return cls(np.asarray(size), np.asarray(centre), np.asarray(squares))

    def merge(self, other: "Average") -> "Average":
        """The summary of both sets of values."""
        size = self.size + other.size
        gap = other.centre - self.centre
        shift = gap * (other.size / np.maximum(size, 1))
        squares = self.squares + other.squares + gap * (shift * self.size)
        return Average(np.asarray(size), np.asarray(self.centre + shift), np.asarray(squares))

    @property
    def mean(self) -> Array:
        """The mean, NaN of no values."""
        return np.where(self.size > 0, self.centre, np.nan)

    @property
    def variance(self) -> Array:
        """The sample variance, with divisor n − 1; NaN of fewer than two values."""
        variance = self.squares / np.maximum(self.size - 1, 1)
        # Equal values differ from their computed mean by its rounding, which is no variation.
        constant = np.sqrt(variance) <= 8 * np.finfo(float).eps * np.abs(self.centre)
        return np.where(self.size > 1, np.where(constant, 0.0, variance), np.nan)

    @property
    def mcse(self) -> Array:
        """The Monte Carlo standard error of the mean."""
        return np.asarray(np.sqrt(self.variance / np.maximum(self.size, 1)))


# The final mean is looked for within this many standard errors of the running one.
_REACH = 10.0
_SETTLED = 1000
_ROOM = 20_000


class Straddle(NamedTuple):
    """How many intervals contain a point that is known only at the end: the mean of all the errors.

    That number is a step function of the point, which rises at each lower end and falls after each upper one.
    Only the steps near the running mean can matter, and there are O(√n) of them, so the count is exact
    without a second pass.

    Attributes
    ----------
    low, high : (estimand,)
        The window in which the function is known.
    base : (level, estimand)
        The sum of the steps below the window.
    cells, places, steps : (step,)
        Of each step inside it: the flat index into ``base``, where it lies, and its signed height.
    room : ()
        How many steps are held before the window narrows.
    """

    low: Array
    high: Array
    base: Array
    cells: Index
    places: Array
    steps: Array
    room: Array

    @classmethod
    def empty(cls, levels: int, estimands: int) -> "Straddle":
        """No intervals yet, and a window that is the whole line."""
        edge, nothing = np.full(estimands, np.inf), np.empty(0)
        base = np.zeros((levels, estimands))
        return cls(-edge, edge, base, np.empty(0, np.intp), nothing, nothing, np.array(float(_ROOM)))

    def add(self, lower: Array, upper: Array, errors: Average) -> "Straddle":
        """Add intervals (level, estimand, replication), NaN where there is none.

        ``errors`` summarises the errors so far, those of these replications included.
        """
        low, high = self.low[:, None], self.high[:, None]
        base = self.base.copy()
        parts = [(self.cells, self.places, self.steps)]
        for ends, sign in ((lower, 1.0), (upper, -1.0)):
            below = ends < low
            base += sign * below.sum(axis=-1)
            inside = np.flatnonzero((ends <= high) & ~below)
            places = ends.reshape(-1)[inside]
            # An interval is closed, so it still holds its upper end.
            places = places if sign > 0 else np.nextafter(places, np.inf)
            parts.append((inside // ends.shape[-1], places, np.full(len(inside), sign)))
        cells, places, steps = map(np.concatenate, zip(*parts, strict=True))
        grown = self._replace(base=base, cells=cells, places=places, steps=steps)
        return grown._narrowed(errors) if len(cells) > self.room else grown

    def _narrowed(self, errors: Average) -> "Straddle":
        reach = np.where(errors.size < _SETTLED, np.inf, _REACH * errors.mcse + 1e-9 * np.abs(errors.centre))
        low, high = np.fmax(self.low, errors.centre - reach), np.fmin(self.high, errors.centre + reach)
        estimand = self.cells % len(low)
        below = self.places < low[estimand]
        inside = np.flatnonzero(~below & (self.places <= high[estimand]))
        inside = inside[np.lexsort((self.places[inside], self.cells[inside]))]
        cells, places = self.cells[inside], self.places[inside]
        # Ends that pile up on one value, as on a face of the error set, become one step.
        new = np.ones(len(inside), dtype=bool)
        new[1:] = (cells[1:] != cells[:-1]) | (places[1:] != places[:-1])
        steps = np.bincount(np.cumsum(new) - 1, self.steps[inside]).astype(np.float64)
        room = np.array(float(max(_ROOM, 2 * len(steps))))
        return Straddle(low, high, self._sum(below), cells[new], places[new], steps, room)

    def _sum(self, which: Mask) -> Array:
        total = np.bincount(self.cells[which], self.steps[which], minlength=self.base.size)
        return np.asarray(self.base + total.reshape(self.base.shape))

    def containing(self, point: Array) -> Array:
        """How many intervals (level, estimand) contain ``point`` (estimand,); NaN outside the window."""
        counts = self._sum(self.places <= point[self.cells % len(point)])
        return np.where((self.low <= point) & (point <= self.high), counts, np.nan)
