"""The compact set Λ in which the errors θ are known to lie: a box, a ball, an ellipsoid or a polytope."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import (
    Array,
    as_covariance,
    as_finite,
    as_floats,
    as_positive,
    as_vector,
    leading_size,
    square_root,
)
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_limit
from ietdmfc.estimation.sets import polytopes
from ietdmfc.estimation.sets.convex import ROUNDING, ErrorSet, Faceted, Round

__all__ = ["Ball", "Box", "Ellipsoid", "ErrorSet", "Faceted", "Polytope", "Round"]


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
    """The error set lower ≤ θ ≤ upper.

    Parameters
    ----------
    lower, upper : float or (parameter,)
        One number stands for every parameter.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> mf.Box(-20, [20, 5]).contains([[10, 4], [10, 12]]).tolist()
    [True, False]
    """

    kind, argument_names = "box", ("lower", "upper")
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
        self.store(lower=low, upper=high)

    def spread_over(self, dimension: int) -> Self:
        return type(self)(np.full(dimension, self.lower), self.upper)

    @property
    def interior(self) -> Array:
        return np.atleast_1d(self.lower / 2 + self.upper / 2)

    @property
    def halfspaces(self) -> tuple[Array, Array]:
        identity = np.eye(self.lower.size)
        return np.vstack([-identity, identity]), np.hstack([-self.lower, self.upper])

    def excess(self, theta: Array) -> tuple[Array, Array]:
        # Projection lands exactly on a side, so a far bound opposite need not blur where that side is.
        ends = self.halfspaces[1]
        return np.concatenate([-theta, theta], -1) - ends, ROUNDING * np.abs(ends)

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

    def support(self, weights: Array) -> Array:
        return np.asarray(np.maximum(weights * self.lower, weights * self.upper).sum(axis=1))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return rng.uniform(self.lower, self.upper, (count, self.lower.size))


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Polytope(Faceted):
    """The error set Aθ ≤ b. It must be bounded and have an interior.

    Parameters
    ----------
    A : (constraint, parameter)
    b : (constraint,)

    Examples
    --------
    >>> import ietdmfc as mf
    >>> triangle = mf.Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    >>> triangle.contains([[0.2, 0.7], [0.6, 0.7]]).tolist()
    [True, False]
    """

    kind, argument_names = "polytope", ("A", "b")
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
        self.store(A=rows, b=as_vector("b", b, len(rows)))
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

    def support(self, weights: Array) -> Array:
        if self._corners is not None:
            return np.asarray((weights @ self._corners.T).max(axis=1))
        return np.array([row @ self._frame.farthest(row) for row in weights])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return polytopes.draw_uniformly(self._frame, count, rng)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Ball(Round):
    """The error set ‖θ − center‖ ≤ radius.

    Parameters
    ----------
    radius : float
    center : float or (parameter,)

    Examples
    --------
    >>> import ietdmfc as mf
    >>> mf.Ball(5, center=[0, 0]).contains([[3, 4], [4, 4]]).tolist()
    [True, False]
    """

    kind, argument_names = "ball", ("radius", "center")
    radius: float
    center: Array

    def __init__(self, radius: float, center: ArrayLike = 0.0) -> None:
        object.__setattr__(self, "radius", as_positive("radius", radius))
        self.store(center=_vector("center", center))

    def spread_over(self, dimension: int) -> Self:
        return type(self)(self.radius, np.full(dimension, self.center))

    @property
    def axes(self) -> Array:
        return self.radius * np.eye(self.center.size)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Ellipsoid(Round):
    """The error set (θ − center)ᵀ shape⁻¹ (θ − center) ≤ 1.

    Parameters
    ----------
    shape : float or (parameter, parameter)
        Its eigenvalues are the squared half-axes.
    center : float or (parameter,)

    Examples
    --------
    >>> import ietdmfc as mf
    >>> mf.Ellipsoid([[9, 0], [0, 1]]).contains([[2, 0], [0, 2]]).tolist()
    [True, False]
    """

    kind, argument_names = "ellipsoid", ("shape", "center")
    shape: Array
    center: Array

    def __init__(self, shape: ArrayLike, center: ArrayLike = 0.0) -> None:
        form, middle = as_finite("shape", shape), _vector("center", center)
        size = leading_size([("shape", form), ("center", middle)])
        check_limit("parameters", size)
        matrix = as_covariance("shape", form, size, definite=True)
        if form.ndim or middle.ndim:
            form, middle = matrix, as_vector("center", middle, size)
        self.store(shape=form, center=middle)

    def spread_over(self, dimension: int) -> Self:
        return type(self)(self.shape, np.full(dimension, self.center))

    @cached_property
    def axes(self) -> Array:
        return square_root(np.atleast_2d(self.shape))
