"""The posterior's mode and its curvature there, by which both routes standardise it."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.estimation.bayes.unknowns.target import Target

_MOST_STEPS = 40
# Differences span this many standard deviations: enough to see the shape of the bulk, not that of rounding.
_SPAN = 0.3
_LENGTHS = np.array([4.0, 2.0, 1.0, 0.4, 0.1, 0.01])


class Approximation(NamedTuple):
    """The law N(center, axes axesᵀ) for a target's points. ``height`` is the log density at the mode."""

    center: Array
    axes: Array
    height: float

    @property
    def log_mass(self) -> float:
        """The logarithm of the posterior's mass about this mode, up to a constant."""
        return self.height + float(np.linalg.slogdet(self.axes)[1])

    def fitted_to(self, points: Array, weights: Array, trust: float) -> "Approximation":
        """Moved towards the moments of weighted ``points``, by the share ``trust`` of the way."""
        standard = np.linalg.solve(self.axes, (points - self.center).T).T
        mean = weights @ standard
        cov = trust * ((standard - mean).T * weights) @ (standard - mean) + (1 - trust) * np.eye(len(mean))
        return self._replace(
            center=self.center + trust * self.axes @ mean, axes=self.axes @ np.linalg.cholesky(cov)
        )


def _first_scales(target: Target, point: Array, height: float, scales: Array) -> Array:
    """For each coordinate, a step over which the log density bends by about 1, starting from ``scales``."""
    for _ in range(20):
        moves = np.diag(scales)
        up, down = target.evaluate(point + np.vstack([moves, -moves]))[0].reshape(2, -1)
        bend = np.abs(2 * height - up - down)
        if (bend < 10).all():
            break
        scales = np.where(bend < 10, scales, scales / np.sqrt(np.minimum(bend, 1e3)))
    return scales


def _derivatives(target: Target, point: Array, height: float, axes: Array) -> tuple[Array, Array] | None:
    """The gradient and the curvature along ``axes``, or None if they reach where there is no model."""
    size, moves = len(point), _SPAN * axes.T
    pairs = np.array(list(combinations(range(size), 2)), dtype=np.intp).reshape(-1, 2).T
    moves = np.vstack([moves, moves[pairs[0]] + moves[pairs[1]]])
    up, down = target.evaluate(point + np.vstack([moves, -moves]))[0].reshape(2, -1)
    if not np.isfinite(up + down).all():
        return None
    bends = (2 * height - up - down) / _SPAN**2
    curvature = np.diag(bends[:size])
    cross = (bends[size:] - bends[pairs].sum(axis=0)) / 2
    curvature[pairs[0], pairs[1]] = curvature[pairs[1], pairs[0]] = cross
    return (up - down)[:size] / (2 * _SPAN), curvature


def approximate(target: Target, point: Array, scales: Array) -> Approximation:
    """Climb from ``point`` by Newton's method. ``scales`` bound the standard deviations from above."""
    height = float(target.evaluate(point[None])[0][0])
    axes, retreats = np.diag(_first_scales(target, point, height, scales)), 0
    for _ in range(_MOST_STEPS):
        found = _derivatives(target, point, height, axes)
        if found is None:
            # The mode may lie at the edge of where the model exists. The routes then refine the axes.
            if (retreats := retreats + 1) > 4:
                break
            axes = axes / 3
            continue
        values, vectors = np.linalg.eigh(found[1])
        # The axes grow at most threefold a step, so that a plateau does not throw them far.
        turn = vectors / np.sqrt(np.maximum(np.abs(values), 0.1))
        axes, gradient = axes @ turn, found[0] @ turn
        trials = point + np.outer(_LENGTHS, axes @ gradient)
        heights = target.evaluate(trials)[0]
        rise = heights.max() - height
        if rise > 0:
            point, height = trials[heights.argmax()], float(heights.max())
        if rise < 0.02 and values.min() > 0.3 and values.max() < 3:
            break
    return Approximation(point, axes, height)
