"""The compact set Λ in which the errors θ are known to lie: a box, a ball, an ellipsoid or a polytope."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import (
    Array,
    Mask,
    Seed,
    as_covariance,
    as_finite,
    as_floats,
    as_generator,
    as_positive,
    as_vector,
    leading_size,
    read_only,
    square_root,
)
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_count, check_limit
from ietdmfc.estimation.sets import polytopes
from ietdmfc.estimation.sets.projection import onto_polytope, onto_unit_ball

# A point this near the edge, as a share of the terms that place it there, is on the edge.
_ROUNDING = 1e-12


class ErrorSet(ABC):
    """A bounded convex set Λ with an interior.

    A bare number among its arguments stands for a vector of any length, which `sized` fixes.
    Until then a set given only by numbers is an interval.
    """

    _kind: ClassVar[str]
    _keys: ClassVar[tuple[str, ...]]

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._keys}

    def _store(self, **values: ArrayLike) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, read_only(value))

    def to_dict(self) -> dict[str, Any]:
        """The ``[error_set]`` table of a scenario."""
        return {"kind": self._kind} | {k: np.asarray(v).tolist() for k, v in self._arguments().items()}

    def __repr__(self) -> str:
        arguments = (f"{name}={value}" for name, value in self.to_dict().items() if name != "kind")
        return f"{type(self).__name__}({', '.join(arguments)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ErrorSet) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self._kind, len(self.interior)))

    def sized(self, dimension: int) -> Self:
        """The set in ``dimension`` parameters. A set of another dimension is refused."""
        check_count("parameters", dimension)
        if not any(np.ndim(value) for value in self._arguments().values()):
            return self._spread(dimension)
        if len(self.interior) != dimension:
            raise InputError(
                f"The error set is a {self._kind} in {len(self.interior)} dimensions, but θ has {dimension} "
                "parameters. Give one entry for each; a game has two for each coordinate of its state."
            )
        return self

    def _spread(self, dimension: int) -> Self:
        return self

    def _points(self, theta: ArrayLike) -> Array:
        points = np.atleast_1d(as_floats("theta", theta))
        if points.shape[-1] != len(self.interior):
            raise InputError(
                f"theta has {points.shape[-1]} parameters, but the error set has {len(self.interior)}. "
                "A set given by bare numbers gets its dimension from sized(dimension)."
            )
        return points

    def contains(self, theta: ArrayLike) -> Mask:
        """Whether each ``theta`` (..., parameter) lies in Λ, up to rounding."""
        excess, rounding = self._excess(self._points(theta))
        return np.asarray((excess <= rounding).all(axis=-1))

    def active(self, theta: ArrayLike) -> Mask:
        """Which constraints hold with equality at each ``theta``, with shape (..., constraint)."""
        excess, rounding = self._excess(self._points(theta))
        return np.abs(excess) <= rounding

    def extent(self, weights: ArrayLike) -> tuple[Array, Array]:
        """The least and the greatest value over Λ of each row of ``weights @ θ``."""
        rows = np.atleast_2d(self._points(weights))
        return -self._support(-rows), self._support(rows)

    def sample(self, count: int, rng: Seed) -> Array:
        """``count`` independent points, uniform on Λ, with shape (count, parameter)."""
        check_limit("numbers in one array", check_count("count", count, 0) * len(self.interior))
        return self._sample(count, as_generator(rng))

    @property
    @abstractmethod
    def interior(self) -> Array:
        """A central point."""

    @abstractmethod
    def project(self, estimates: Array, root: Array) -> Array:
        """argmin over Λ of ‖root (θ − estimate)‖ for ``estimates`` (agent, parameter) and a regular root."""

    @abstractmethod
    def constraints(self, parameters: Sequence[str]) -> tuple[str, ...]:
        """The name of each constraint, in the order of `active`."""

    @abstractmethod
    def boundary(self, start: Array, direction: Array) -> Array:
        """The point at which the ray from ``start``, which is in Λ, leaves Λ."""

    @abstractmethod
    def outline(self, i: int, j: int) -> Array:
        """The edge of Λ's shadow on coordinates ``i`` and ``j``, as a closed line with shape (point, 2)."""

    @abstractmethod
    def _excess(self, theta: Array) -> tuple[Array, Array]:
        """By how much each constraint is broken, and how much of that rounding could explain."""

    @abstractmethod
    def _support(self, weights: Array) -> Array: ...

    @abstractmethod
    def _sample(self, count: int, rng: np.random.Generator) -> Array: ...


class Faceted(ErrorSet):
    """A set with flat sides."""

    @property
    @abstractmethod
    def halfspaces(self) -> tuple[Array, Array]:
        """A and b such that the set is Aθ ≤ b."""

    def _excess(self, theta: Array) -> tuple[Array, Array]:
        A, b = self.halfspaces
        depth = b - A @ self.interior
        return theta @ A.T - b, _ROUNDING * (np.abs(theta) @ np.abs(A).T + np.abs(b) + 1e-3 * depth)

    def project(self, estimates: Array, root: Array) -> Array:
        return onto_polytope(self._points(estimates), root, *self.halfspaces, self.interior)

    def boundary(self, start: Array, direction: Array) -> Array:
        A, b = self.halfspaces
        rate, slack = A @ direction, np.maximum(b - A @ start, 0)
        reach = slack[rate > 0] / rate[rate > 0]
        return np.asarray(start + (reach.min() if reach.size else 0.0) * direction)


class Round(ErrorSet):
    """The image of the unit ball under u ↦ center + axes u."""

    center: Array

    @property
    @abstractmethod
    def axes(self) -> Array:
        """A square root of the shape."""

    @property
    def interior(self) -> Array:
        return np.broadcast_to(self.center, len(self.axes))

    @cached_property
    def inverse(self) -> Array:
        """The inverse of `axes`."""
        unit = np.linalg.norm(self.axes, axis=1)
        return np.asarray(np.linalg.inv(self.axes / unit[:, None]) / unit)

    def _excess(self, theta: Array) -> tuple[Array, Array]:
        length = np.linalg.norm((theta - self.center) @ self.inverse.T, axis=-1, keepdims=True)
        gross = np.abs(self.inverse) @ (np.abs(self.center) + np.abs(self.axes).sum(axis=1))
        return length - 1, np.asarray(_ROUNDING * np.linalg.norm(gross))

    def _support(self, weights: Array) -> Array:
        return np.asarray(weights @ self.interior + np.linalg.norm(weights @ self.axes, axis=1))

    def _sample(self, count: int, rng: np.random.Generator) -> Array:
        # A uniform point on the sphere two dimensions up casts a uniform shadow on the ball.
        points = rng.standard_normal((count, len(self.axes) + 2))
        return np.asarray(self.center + points[:, 2:] / np.linalg.norm(points, axis=1)[:, None] @ self.axes.T)

    def project(self, estimates: Array, root: Array) -> Array:
        nearest = np.array(self._points(estimates))
        points = (nearest - self.center) @ self.inverse.T
        outside = np.flatnonzero(np.einsum("ap,ap->a", points, points) > 1)
        nearest[outside] = self.center + onto_unit_ball(points[outside], root @ self.axes) @ self.axes.T
        return nearest

    def constraints(self, parameters: Sequence[str]) -> tuple[str, ...]:
        return (f"surface of the {self._kind}",)

    def boundary(self, start: Array, direction: Array) -> Array:
        point, step = self.inverse @ (start - self.center), self.inverse @ direction
        lean, square = float(point @ step), float(step @ step)
        reach = (np.sqrt(lean**2 + square * max(1 - float(point @ point), 0)) - lean) / (square or 1)
        return np.asarray(start + reach * direction)

    def outline(self, i: int, j: int) -> Array:
        angles = np.linspace(0, 2 * np.pi, 361)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        return np.asarray(self.interior[[i, j]] + circle @ np.linalg.qr(self.axes[[i, j]].T, mode="r"))


def _vector(name: str, value: ArrayLike) -> Array:
    array = as_floats(name, value)
    if np.isinf(array).any():
        raise InputError(f"{name} is infinite, but an error set must be bounded. Give a generous bound.")
    if array.ndim > 1 or not array.size:
        raise InputError(f"{name} must be one number or a list of numbers; got shape {array.shape}.")
    check_limit("parameters", array.size)
    return as_finite(name, array)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Box(Faceted):
    """lower ≤ θ ≤ upper."""

    _kind, _keys = "box", ("lower", "upper")
    lower: Array
    upper: Array

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        low, high = _vector("lower", lower), _vector("upper", upper)
        if low.ndim or high.ndim:
            size = leading_size([("lower", low), ("upper", high)])
            low, high = as_vector("lower", low, size), as_vector("upper", high, size)
        if (low >= high).any():
            raise InputError(
                f"The box is {'empty' if (low > high).any() else 'flat'}: lower must be below upper for "
                f"every parameter; got lower = {low.tolist()} and upper = {high.tolist()}."
            )
        self._store(lower=low, upper=high)

    def _spread(self, dimension: int) -> Self:
        return type(self)(np.full(dimension, self.lower), self.upper)

    @property
    def interior(self) -> Array:
        return np.atleast_1d(self.lower / 2 + self.upper / 2)

    @property
    def halfspaces(self) -> tuple[Array, Array]:
        identity = np.eye(self.lower.size)
        return np.vstack([-identity, identity]), np.hstack([-self.lower, self.upper])

    def _excess(self, theta: Array) -> tuple[Array, Array]:
        # Projection lands exactly on a side, so a far bound opposite need not blur where that side is.
        ends = self.halfspaces[1]
        return np.concatenate([-theta, theta], -1) - ends, _ROUNDING * np.abs(ends)

    def boundary(self, start: Array, direction: Array) -> Array:
        point = super().boundary(start, direction)
        for side in (self.lower, self.upper):
            point = np.where(np.abs(point - side) <= 1e-15 * (np.abs(start) + np.abs(side)), side, point)
        return point

    def project(self, estimates: Array, root: Array) -> Array:
        # The clip only removes rounding.
        return np.clip(super().project(estimates, root), self.lower, self.upper)

    def constraints(self, parameters: Sequence[str]) -> tuple[str, ...]:
        sides = (("≥", self.lower.ravel()), ("≤", self.upper.ravel()))
        return tuple(
            f"{name} {sign} {ends[k]:g}" for sign, ends in sides for k, name in enumerate(parameters)
        )

    def outline(self, i: int, j: int) -> Array:
        ends = np.array([self.lower, self.upper])
        return np.column_stack([ends[[0, 1, 1, 0, 0], i], ends[[0, 0, 1, 1, 0], j]])

    def _support(self, weights: Array) -> Array:
        return np.asarray(np.maximum(weights * self.lower, weights * self.upper).sum(axis=1))

    def _sample(self, count: int, rng: np.random.Generator) -> Array:
        return rng.uniform(self.lower, self.upper, (count, self.lower.size))


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Polytope(Faceted):
    """Aθ ≤ b, with one row of A for each constraint. It must be bounded and have an interior."""

    _kind, _keys = "polytope", ("A", "b")
    A: Array
    b: Array
    _frame: polytopes.Frame

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        rows = as_finite("A", A)
        if rows.ndim != 2 or not rows.size:
            raise InputError(f"A must be a list of rows, one for each constraint; got shape {rows.shape}.")
        check_limit("parameters", rows.shape[1])
        if not rows.any(axis=1).all():
            raise InputError(
                f"Row {rows.any(axis=1).argmin() + 1} of A is zero and limits nothing. Remove it."
            )
        self._store(A=rows, b=as_vector("b", b, len(rows)))
        object.__setattr__(self, "_frame", polytopes.round_frame(self.A, self.b))

    @cached_property
    def _corners(self) -> Array | None:
        return polytopes.few_corners(self._frame)

    @property
    def interior(self) -> Array:
        return self._frame.center.copy()

    @property
    def halfspaces(self) -> tuple[Array, Array]:
        return self.A, self.b

    def constraints(self, parameters: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"row {k + 1} of Aθ ≤ b" for k in range(len(self.b)))

    def outline(self, i: int, j: int) -> Array:
        corners = polytopes.shadow(self._frame, self._corners, [i, j])
        return np.vstack([corners, corners[:1]])

    def _support(self, weights: Array) -> Array:
        if self._corners is not None:
            return np.asarray((weights @ self._corners.T).max(axis=1))
        return np.array([row @ self._frame.farthest(row) for row in weights])

    def _sample(self, count: int, rng: np.random.Generator) -> Array:
        return polytopes.draw_uniformly(self._frame, count, rng)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Ball(Round):
    """‖θ − center‖ ≤ radius."""

    _kind, _keys = "ball", ("radius", "center")
    radius: float
    center: Array

    def __init__(self, radius: float, center: ArrayLike = 0.0) -> None:
        object.__setattr__(self, "radius", as_positive("radius", radius))
        self._store(center=_vector("center", center))

    def _spread(self, dimension: int) -> Self:
        return type(self)(self.radius, np.full(dimension, self.center))

    @property
    def axes(self) -> Array:
        return self.radius * np.eye(self.center.size)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Ellipsoid(Round):
    """(θ − center)ᵀ shape⁻¹ (θ − center) ≤ 1, so the eigenvalues of ``shape`` are the squared half-axes."""

    _kind, _keys = "ellipsoid", ("shape", "center")
    shape: Array
    center: Array

    def __init__(self, shape: ArrayLike, center: ArrayLike = 0.0) -> None:
        form, middle = as_finite("shape", shape), _vector("center", center)
        size = leading_size([("shape", form), ("center", middle)])
        check_limit("parameters", size)
        matrix = as_covariance("shape", form, size, definite=True)
        if form.ndim or middle.ndim:
            form, middle = matrix, as_vector("center", middle, size)
        self._store(shape=form, center=middle)

    def _spread(self, dimension: int) -> Self:
        return type(self)(self.shape, np.full(dimension, self.center))

    @cached_property
    def axes(self) -> Array:
        return square_root(np.atleast_2d(self.shape))
