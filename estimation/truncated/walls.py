"""What integrating over Λ needs to know of its edge, for flat sides and for a round surface."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ietdmfc.base.arrays import Array, without_rounding
from ietdmfc.estimation.sets.error_sets import ErrorSet, Faceted, Round

# Room that rounding has taken to zero or below is still this much.
_LEAST_ROOM = 1e-100


@dataclass(frozen=True)
class Planes:
    """Aθ ≤ b."""

    A: Array
    b: Array

    def chord(self, points: Array, direction: Array) -> tuple[Array, Array]:
        """The least and greatest s with ``points + s direction`` in Λ. Both have shape (parameter, ·, ·)."""
        magnitude = np.tensordot(np.abs(self.A), np.abs(direction), 1)
        rate = without_rounding(np.tensordot(self.A, direction, 1), magnitude, 1e-14)
        reach = self.b[:, None, None] - np.tensordot(self.A, points, 1)
        reach /= np.where(rate == 0, 1, rate)
        lower = (reach + np.where(rate < 0, 0, -np.inf)).max(axis=0)
        return lower, (reach + np.where(rate > 0, 0, np.inf)).min(axis=0)

    def share(self, point: Array, steps: Array) -> Array:
        """The share of the way from ``point`` to Λ's edge that each of ``steps`` (step, parameter) goes."""
        return np.asarray((steps @ self.A.T / (self.b - self.A @ point)).max(axis=1))

    def approach(self, points: Array, directions: Array) -> tuple[Array, Array]:
        """The gap to each wall (agent, wall), and how fast each column of ``directions`` closes it."""
        rates = without_rounding(self.A @ directions, np.abs(self.A) @ np.abs(directions), 1e-14)
        return self.b - points @ self.A.T, rates

    def escape(self, means: Array, spread: Array) -> Array:
        """A bound on the chance that N(mean, spread spreadᵀ) falls outside Λ."""
        return np.asarray(ndtr((means @ self.A.T - self.b) / np.linalg.norm(self.A @ spread, axis=1)).sum(1))

    def barrier(self, points: Array) -> tuple[Array, Array]:
        """The logarithmic barrier's gradient at ``points`` (agent, parameter), and a root of its Hessian."""
        rows = self.A / np.maximum(self.b - points @ self.A.T, _LEAST_ROOM)[..., None]
        return rows.sum(axis=1), rows


@dataclass(frozen=True)
class Sphere:
    """‖inverse (θ − center)‖ ≤ 1."""

    inverse: Array
    center: Array

    def chord(self, points: Array, direction: Array) -> tuple[Array, Array]:
        """As `Planes.chord`."""
        point = np.tensordot(self.inverse, points - self.center[:, None, None], 1)
        step = np.tensordot(self.inverse, direction, 1)
        square = (step**2).sum(axis=0)
        middle = -(point * step).sum(axis=0) / square
        half = np.sqrt(np.maximum(middle**2 + (1 - (point**2).sum(axis=0)) / square, 0))
        return middle - half, middle + half

    def share(self, point: Array, steps: Array) -> Array:
        """As `Planes.share`."""
        start, moves = self.inverse @ (point - self.center), steps @ self.inverse.T
        room = 1 - start @ start
        lean = moves @ start / room
        return np.asarray(lean + np.sqrt(lean**2 + (moves**2).sum(axis=1) / room))

    def approach(self, points: Array, directions: Array) -> tuple[Array, Array]:
        """As `Planes.approach`, for each direction's lean towards the centre and then the room, 1 − ‖·‖².

        The room is not linear in a move, so its rate is given as zero.
        """
        point, steps = (points - self.center) @ self.inverse.T, self.inverse @ directions
        leans = -(point[:, None] @ steps)[:, 0]
        room = 1 - (point**2).sum(axis=1, keepdims=True)
        return np.hstack([leans, room]), np.pad(steps.mT @ steps, ((0, 0), (0, 1), (0, 0)))

    def escape(self, means: Array, spread: Array) -> Array:
        """As `Planes.escape`, from the concentration of a Gaussian vector's length."""
        values = np.linalg.svd(self.inverse @ spread, compute_uv=False)
        room = 1 - np.linalg.norm((means - self.center) @ self.inverse.T, axis=1) - np.linalg.norm(values)
        return np.asarray(np.exp(-((np.maximum(room, 0) / values[0]) ** 2) / 2))

    def barrier(self, points: Array) -> tuple[Array, Array]:
        """As `Planes.barrier`."""
        point = (points - self.center) @ self.inverse.T
        room = np.maximum(1 - (point**2).sum(axis=1, keepdims=True), _LEAST_ROOM)
        gradient = 2 * point @ self.inverse / room
        return gradient, np.concatenate([gradient[:, None], np.sqrt(2 / room)[..., None] * self.inverse], 1)


Walls = Planes | Sphere


def walls_of(error_set: ErrorSet) -> Walls:
    """The edge of a sized set."""
    if isinstance(error_set, Faceted):
        return Planes(*error_set.halfspaces)
    if isinstance(error_set, Round):
        return Sphere(error_set.inverse, error_set.interior)
    raise TypeError(f"{type(error_set).__name__} is not a Box, a Ball, an Ellipsoid or a Polytope.")
