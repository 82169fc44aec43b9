"""What every error set Λ can do, and the geometry of those with flat sides and of the round ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import (
    Array,
    Mask,
    Seed,
    as_floats,
    as_generator,
    read_only,
)
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_count, check_limit
from ietdmfc.estimation.sets.projection import onto_polytope, onto_unit_ball

# A point this near the edge, as a share of the terms that place it there, is on the edge.
ROUNDING = 1e-12


class ErrorSet(ABC):
    """A bounded convex set Λ with an interior.

    A bare number among its arguments stands for a vector of any length, which `sized` fixes.
    Until then a set given only by numbers is an interval.
    """

    kind: ClassVar[str]
    argument_names: ClassVar[tuple[str, ...]]

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.argument_names}

    def store(self, **values: ArrayLike) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, read_only(value))

    def to_dict(self) -> dict[str, Any]:
        """The ``[error_set]`` table of a scenario."""
        return {"kind": self.kind} | {k: np.asarray(v).tolist() for k, v in self._arguments().items()}

    def __repr__(self) -> str:
        arguments = (f"{name}={value}" for name, value in self.to_dict().items() if name != "kind")
        return f"{type(self).__name__}({', '.join(arguments)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ErrorSet) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.kind, len(self.interior)))

    def sized(self, dimension: int) -> Self:
        """The set in a given number of parameters. A set of another dimension is refused.

        Parameters
        ----------
        dimension : int
            The length of θ.

        Returns
        -------
        ErrorSet
        """
        check_count("parameters", dimension)
        if not any(np.ndim(value) for value in self._arguments().values()):
            return self.spread_over(dimension)
        if len(self.interior) != dimension:
            raise InputError(
                f"The error set is a {self.kind} in {len(self.interior)} dimensions, but θ has {dimension} "
                "parameters. Give one entry for each; a game has two for each coordinate of its state."
            )
        return self

    def spread_over(self, dimension: int) -> Self:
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
        """Whether points lie in Λ, up to rounding.

        Parameters
        ----------
        theta : (..., parameter)

        Returns
        -------
        (...) of bool
        """
        excess, rounding = self.excess(self._points(theta))
        return np.asarray((excess <= rounding).all(axis=-1))

    def active(self, theta: ArrayLike) -> Mask:
        """Which constraints hold with equality at each ``theta``, with shape (..., constraint)."""
        excess, rounding = self.excess(self._points(theta))
        return np.abs(excess) <= rounding

    def extent(self, weights: ArrayLike) -> tuple[Array, Array]:
        """The range of ``weights @ θ`` over Λ.

        Parameters
        ----------
        weights : (row, parameter)

        Returns
        -------
        least, greatest : (row,)
        """
        rows = np.atleast_2d(self._points(weights))
        return -self.support(-rows), self.support(rows)

    def sample(self, count: int, rng: Seed) -> Array:
        """Independent points, uniform on Λ.

        Parameters
        ----------
        count : int
        rng : int or numpy.random.Generator

        Returns
        -------
        (count, parameter)
        """
        check_limit("numbers in one array", check_count("count", count, 0) * len(self.interior))
        return self.draw(count, as_generator(rng))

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
    def excess(self, theta: Array) -> tuple[Array, Array]:
        """By how much each constraint is broken, and how much of that rounding could explain."""

    @abstractmethod
    def support(self, weights: Array) -> Array: ...

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Array: ...


class Faceted(ErrorSet):
    """A set with flat sides."""

    @property
    @abstractmethod
    def halfspaces(self) -> tuple[Array, Array]:
        """A and b such that the set is Aθ ≤ b."""

    def excess(self, theta: Array) -> tuple[Array, Array]:
        A, b = self.halfspaces
        depth = b - A @ self.interior
        return theta @ A.T - b, ROUNDING * (np.abs(theta) @ np.abs(A).T + np.abs(b) + 1e-3 * depth)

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

    def excess(self, theta: Array) -> tuple[Array, Array]:
        length = np.linalg.norm((theta - self.center) @ self.inverse.T, axis=-1, keepdims=True)
        magnitude = np.abs(self.inverse) @ (np.abs(self.center) + np.abs(self.axes).sum(axis=1))
        return length - 1, np.asarray(ROUNDING * np.linalg.norm(magnitude))

    def support(self, weights: Array) -> Array:
        return np.asarray(weights @ self.interior + np.linalg.norm(weights @ self.axes, axis=1))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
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
        return (f"surface of the {self.kind}",)

    def boundary(self, start: Array, direction: Array) -> Array:
        point, step = self.inverse @ (start - self.center), self.inverse @ direction
        lean, square = float(point @ step), float(step @ step)
        reach = (np.sqrt(lean**2 + square * max(1 - float(point @ point), 0)) - lean) / (square or 1)
        return np.asarray(start + reach * direction)

    def outline(self, i: int, j: int) -> Array:
        angles = np.linspace(0, 2 * np.pi, 361)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        return np.asarray(self.interior[[i, j]] + circle @ np.linalg.qr(self.axes[[i, j]].T, mode="r"))
