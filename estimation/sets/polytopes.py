"""The geometry of a polytope Aθ ≤ b: whether it is a proper set, its centre, its corners, uniform draws."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import HalfspaceIntersection, QhullError

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import InputError, NumericalError

_EMPTY = "The polytope is empty: no θ satisfies Aθ ≤ b. Check the signs of A and b."
_FLAT = "The polytope is flat: its constraints force an equality. Give it some width in every direction."
_UNBOUNDED = "The polytope is unbounded. Add constraints that limit every parameter from both sides."


class Frame(NamedTuple):
    """The polytope as ``A u ≤ b``, with rows of unit length, in coordinates θ = ``center + axes @ u``."""

    A: Array
    b: Array
    center: Array
    axes: Array

    def moved(self, center: Array, axes: Array) -> "Frame":
        """The frame in which this one's u is ``center + axes @ (the new u)``."""
        A = self.A @ axes
        lengths = np.linalg.norm(A, axis=1)
        b = (self.b - self.A @ center) / lengths
        return Frame(A / lengths[:, None], b, self.center + self.axes @ center, self.axes @ axes)

    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest value of each coordinate of u."""
        units = np.eye(len(self.center))
        lower, upper = ([unit @ _maximise(sign * unit, self.A, self.b) for unit in units] for sign in (-1, 1))
        return np.array(lower), np.array(upper)

    def farthest(self, weights: Array) -> Array:
        """A corner θ at which ``weights @ θ`` is greatest."""
        return self.center + self.axes @ _maximise(weights @ self.axes, self.A, self.b)


def _maximise(weights: Array, A: Array, b: Array) -> Array:
    # Presolving cannot tell an empty set from an unbounded one.
    options = {"presolve": False, "primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    result = linprog(-weights / (np.abs(weights).max() or 1), A, b, bounds=(None, None), options=options)
    if result.status in (2, 3):
        raise InputError(_EMPTY if result.status == 2 else _UNBOUNDED)
    if result.status:
        raise NumericalError(f"The polytope cannot be measured: {result.message} Rescale A and b.")
    return np.asarray(result.x)


def round_frame(A: Array, b: Array) -> Frame:
    """The frame in which the polytope is roughly a ball about 0. Refuses an empty, flat or unbounded one."""
    size = A.shape[1]
    # The solver drops small coefficients, so it needs each coordinate's unit. Where the constraints cut an
    # axis suggests one, but rounding in A or b can spoil any single guess.
    with np.errstate(divide="ignore", invalid="ignore"):
        cuts = [cut[np.isfinite(cut) & (cut > 0)] for cut in np.abs(b / A.T)]
    guesses = [np.array([pick(cut) if cut.size else 1.0 for cut in cuts]) for pick in (np.min, np.median)]
    refusals = []
    for unit in [*guesses, np.ones(size)]:
        try:
            return _rounded(Frame(A, b, np.zeros(size), np.eye(size)).moved(np.zeros(size), np.diag(unit)))
        except (InputError, NumericalError) as refusal:
            refusals.append(refusal)
    raise refusals[0]


def _rounded(frame: Frame) -> Frame:
    size = len(frame.center)
    # The second pass confirms at the right scale what the first found at a guessed one.
    for _ in range(2):
        lower, upper = frame.bounds()
        if (upper - lower <= 1e-11 * np.abs(upper + lower)).any():
            raise InputError(_FLAT)
        frame = frame.moved((lower + upper) / 2, np.diag(upper - lower) / 2)
    ball = _maximise(np.eye(size + 1)[-1], np.column_stack([frame.A, np.ones(len(frame.A))]), frame.b)
    frame = frame.moved(ball[:-1], np.eye(size))
    if frame.b.min() < 1e-9:
        raise InputError(_FLAT)
    # Damped Newton steps to the analytic centre, whose Dikin ellipsoid has the polytope's shape.
    for _ in range(1000):
        basis, triangle = np.linalg.qr(frame.A / frame.b[:, None])
        axes, gradient = np.linalg.inv(triangle), basis.sum(axis=0)
        decrement = np.linalg.norm(gradient)
        frame = frame.moved(-axes @ gradient / (1 + decrement), axes)
        if decrement < 1e-9:
            break
    return frame


def draw_uniformly(frame: Frame, count: int, rng: np.random.Generator) -> Array:
    """Independent uniform points: by rejection, or if that is hopeless as the ends of long Gibbs chains."""
    A, b, size = frame.A, frame.b, len(frame.center)
    lower, upper = frame.bounds()

    def accepted() -> Array:
        points = rng.uniform(lower, upper, (20_000, size))
        return points[(points @ A.T <= b).all(axis=1)]

    batches = [accepted()]
    if len(batches[0]) >= 40:
        while sum(map(len, batches)) < count:
            batches.append(accepted())
        return frame.center + np.concatenate(batches)[:count] @ frame.axes.T
    points, slack = np.zeros((count, size)), np.tile(b[:, None], count)
    for k in np.tile(np.arange(size), 50 + 10 * size):
        rate = A[:, k, None] / np.maximum(slack, 1e-300)
        move = rng.uniform(1 / rate.min(axis=0), 1 / rate.max(axis=0))
        points[:, k] += move
        slack -= A[:, k, None] * move
    return frame.center + points @ frame.axes.T


def few_corners(frame: Frame) -> Array | None:
    """Every corner, which spares a linear programme for each question, or None if there may be too many."""
    count, size = frame.A.shape
    if size == 1:
        return np.array([frame.farthest(np.array([sign])) for sign in (-1.0, 1.0)])
    if count ** (size // 2) > 100_000:
        return None
    try:
        corners = HalfspaceIntersection(np.column_stack([frame.A, -frame.b]), np.zeros(size)).intersections
    except QhullError:
        return None
    return np.asarray(frame.center + corners @ frame.axes.T)


def shadow(frame: Frame, corners: Array | None, pair: list[int]) -> Array:
    """The corners, anticlockwise, of the polytope's shadow on a ``pair`` of coordinates."""
    unit = np.linalg.norm(frame.axes[pair], axis=1)
    view = np.eye(len(frame.center))[pair] / unit[:, None]

    def corner(direction: Array) -> Array:
        weights = direction @ view
        point = frame.farthest(weights) if corners is None else corners[(corners @ weights).argmax()]
        return np.asarray(view @ point)

    def between(start: Array, end: Array) -> list[Array]:
        outward = np.array([end[1] - start[1], start[0] - end[0]])
        middle = corner(outward)
        if outward @ (middle - start) <= 1e-8 * np.linalg.norm(outward):
            return [start]
        return between(start, middle) + between(middle, end)

    left, right = corner(np.array([-1.0, 0.0])), corner(np.array([1.0, 0.0]))
    return np.asarray(np.array(between(left, right) + between(right, left)) * unit)
