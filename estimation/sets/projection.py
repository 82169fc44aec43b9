"""Exact projections in a metric: argmin ‖root (θ − estimate)‖ over a ball or a polytope, in batches."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.optimize import nnls

from ietdmfc.base.arrays import Array, Mask
from ietdmfc.base.exceptions import NumericalError

# A solved face is tried on this many waiting points before it is tried on them all.
_PROBE = 64


def onto_unit_ball(points: Array, root: Array) -> Array:
    """Project ``points`` (agent, parameter), all outside the unit ball, onto it.

    Along the metric's axes the answer is u = s² v / (s² + λ), where λ solves the secular equation ‖u‖ = 1.
    """
    _, values, axes = np.linalg.svd(root)
    weight = np.maximum(values / values[0], 1e-100)[:, None] ** 2
    pull = weight * (axes @ points.T)
    # 1/‖u‖ is concave in λ, so from below Newton's method rises to the root and never passes it.
    multiplier = np.maximum((np.abs(pull) - weight).max(axis=0), 0)
    for _ in range(200):
        divisor = weight + multiplier
        nearest = pull / divisor
        length = np.sqrt((nearest**2).sum(axis=0))
        if (length < 1 + 1e-13).all():
            return np.asarray((nearest / length).T @ axes)
        multiplier += np.maximum(length - 1, 0) * length**2 / (nearest**2 / divisor).sum(axis=0)
    raise NumericalError("The projection onto the error set did not converge. Check the scale of the set.")


class _Face(NamedTuple):
    """The least-squares solution when the constraints ``held`` are equalities, as a map of the estimate."""

    held: list[int]
    corner: Array
    along: Array
    gain: Array
    stiffness: Array

    def solve(self, A: Array, b: Array, estimates: Array) -> tuple[Array, Array]:
        """The solutions (parameter, agent) and their Lagrange multipliers (held, agent)."""
        nearest = self.corner + self.along @ (self.gain @ (estimates - self.corner))
        excess = A[self.held] @ estimates - b[self.held]
        return nearest, self.stiffness.T @ (self.stiffness @ excess)

    def check(self, A: Array, b: Array, estimates: Array) -> tuple[Array, Mask]:
        """The solutions, and which of them meet the Karush–Kuhn–Tucker conditions."""
        nearest, multipliers = self.solve(A, b, estimates)
        loose = np.setdiff1d(np.arange(len(A)), self.held, assume_unique=True)
        limit = b[loose] + 1e-13 * np.abs(b[loose])
        feasible = (A[loose] @ nearest <= limit).all(axis=0)
        return nearest, np.asarray(feasible & (multipliers >= 0).all(axis=0))


def _face(A: Array, b: Array, root: Array, held: list[int]) -> _Face:
    # Eliminating variables keeps the solution on the face however ill-conditioned the metric is.
    size, count = len(root), len(held)
    order = qr(A[held], mode="r", pivoting=True, check_finite=False)[1] if held else np.arange(size)
    lift = np.zeros((size, count))
    lift[order[:count]] = np.linalg.inv(A[held][:, order[:count]])
    free = np.eye(size)[:, order[count:]]
    along = free - lift @ (A[held] @ free)
    basis, triangle = np.linalg.qr(root @ along, mode="complete")
    rest = size - count
    gain = np.linalg.solve(triangle[:rest], basis[:, :rest].T @ root)
    return _Face(held, lift @ b[held], along, gain, basis[:, rest:].T @ root @ lift)


def _least_distance(whitened: Array, excess: Array) -> list[int]:
    """The active constraints by Lawson and Hanson's reduction to non-negative least squares."""
    lengths = np.linalg.norm(whitened, axis=1)
    distance = excess / lengths
    system = np.vstack([-whitened.T / lengths, distance / max(distance.max(), 1e-300)])
    return [int(k) for k in np.flatnonzero(nnls(system, np.eye(len(system))[-1])[0])]


def _descend(A: Array, b: Array, root: Array, estimate: Array, point: Array) -> _Face:
    """The primal active-set method from a ``point`` inside: slow, but it never inverts the metric."""
    held: list[int] = []
    seen = set()
    for _ in range(100 * sum(A.shape)):
        face = _face(A, b, root, held)
        target, multipliers = face.solve(A, b, estimate)
        rate, slack = (A @ (target - point))[:, 0], np.maximum(b - A @ point, 0)[:, 0]
        independent = (np.abs(A @ face.along) > 1e-12 * (np.abs(A) @ np.abs(face.along))).any(axis=1)
        blocking = np.setdiff1d(np.flatnonzero(independent & (rate > slack)), held)
        if blocking.size:
            first = int(blocking[np.argmin(slack[blocking] / rate[blocking])])
            point = point + slack[first] / rate[first] * (target - point)
            held = [*held, first]
            continue
        # Coming back to a face means that only rounding makes its multiplier negative.
        if (multipliers >= 0).all() or frozenset(held) in seen:
            return face
        seen.add(frozenset(held))
        point, released = target, held[int(multipliers.argmin())]
        held = [k for k in held if k != released]
    raise NumericalError("The projection onto the error set did not converge. Remove repeated constraints.")


def onto_polytope(estimates: Array, root: Array, A: Array, b: Array, interior: Array) -> Array:
    """Project ``estimates`` (agent, parameter) onto Aθ ≤ b, which holds ``interior``.

    One point is solved at a time, and its active constraints are then tried on every point still waiting.
    """
    nearest = np.array(estimates.T, order="C")
    waiting = np.flatnonzero((A @ nearest > b[:, None]).any(axis=0))
    # Powers of two remove the units without rounding anything.
    unit = np.exp2(-np.round(np.log2(np.linalg.norm(root, axis=0))))
    weight = np.exp2(-np.round(np.log2(np.abs(A * unit).max(axis=1))))[:, None]
    A, b, root = A * unit * weight, b[:, None] * weight, root * unit
    whitened = np.linalg.solve(root.T, A.T).T
    points = nearest.take(waiting, axis=1) / unit[:, None]
    while waiting.size:
        first, face = points[:, :1], None
        with suppress(RuntimeError, np.linalg.LinAlgError):
            held = _least_distance(whitened, (A @ first - b)[:, 0])
            face = _face(A, b, root, held) if len(held) <= len(root) else None
        if face is None or not face.check(A, b, first)[1][0]:
            face = _descend(A, b, root, first, (interior / unit)[:, None])
        solved, done = face.check(A, b, points[:, :_PROBE])
        done[0] = True
        if done.sum() > 1 and waiting.size > _PROBE:
            solved, done = face.check(A, b, points)
            done[0] = True
        hits = np.flatnonzero(done)
        nearest[:, waiting[hits]] = solved.take(hits, axis=1) * unit[:, None]
        if hits.size == 1:
            waiting, points = waiting[1:], points[:, 1:]
        else:
            kept = np.concatenate([np.flatnonzero(~done), np.arange(done.size, waiting.size)])
            waiting, points = waiting[kept], points.take(kept, axis=1)
    return nearest.T
