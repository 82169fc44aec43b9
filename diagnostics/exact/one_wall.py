"""Exact bias, error and coverage when at most one flat side of Λ is within reach of the estimate.

Measure everything in standard errors. Let s be the free estimate's error towards the wall, which stands at
δ from the truth, and t = ρ s + √(1 − ρ²) ξ its error in the estimand, with s and ξ independent N(0, 1).
The constrained maximiser replaces s by min(s, δ), and the posterior mean by s − φ(δ − s) / Φ(δ − s).
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import quad
from scipy.special import log_ndtr, ndtr, ndtri, owens_t

from ietdmfc.base.arrays import Array
from ietdmfc.estimation.likelihood.factor import Factor
from ietdmfc.estimation.sets.error_sets import ErrorSet, Faceted, Round

# A side this many standard errors from the truth changes no figure in its first four decimals.
REACH = 7.0
#: A bound on the error of the lattice rule for a coverage.
ACCURACY = 3e-4
_PARALLEL = 1e-6


class Wall(NamedTuple):
    """δ, infinite if no side is within reach, and ρ for each estimand."""

    distance: float
    correlation: Array


def nearest_wall(error_set: ErrorSet | None, factor: Factor, theta: Array, weights: Array) -> Wall | None:
    """The wall that the estimates of ``weights @ theta`` feel, or None if the theory here does not apply."""
    none = Wall(np.inf, np.zeros(len(weights)))
    if error_set is None:
        return none
    if factor.rank < len(theta):
        return None
    if isinstance(error_set, Faceted):
        normals, bounds = error_set.halfspaces
    elif len(theta) == 1:
        lower, upper = error_set.extent(np.ones((1, 1)))
        normals, bounds = np.array([[-1.0], [1.0]]), np.concatenate([-lower, upper])
    else:
        assert isinstance(error_set, Round)
        offset = np.linalg.norm(np.linalg.solve(error_set.axes, theta - error_set.interior))
        spread = np.linalg.norm(np.linalg.solve(error_set.axes, factor.inverse), 2)
        return none if offset + REACH * spread <= 1 else None
    towards, along = normals @ factor.inverse, weights @ factor.inverse
    lengths = np.linalg.norm(towards, axis=1)
    distances, active = (bounds - normals @ theta) / lengths, error_set.active(theta)
    if isinstance(error_set, Round):
        # Its one constraint stands for both ends of the interval.
        active = active & (distances == distances.min())
    distances = np.where(active, 0.0, distances)
    near = np.flatnonzero(distances < REACH)
    if len(near) != 1:
        return None if len(near) else none
    correlation = along @ towards[near[0]] / (lengths[near[0]] * np.linalg.norm(along, axis=1))
    return Wall(float(distances[near[0]]), np.clip(correlation, -1, 1))


def wall_errors(wall: Wall, method: str) -> tuple[Array, Array]:
    """The bias and the root mean square error of ``"mle"`` or ``"bayes"``, in standard errors."""
    distance, correlation = wall
    if np.isinf(distance):
        return np.zeros_like(correlation), np.ones_like(correlation)

    def moved(s: float) -> float:
        if method == "mle":
            return min(s, distance)
        return s - float(np.exp(-((distance - s) ** 2) / 2 - log_ndtr(distance - s)) / np.sqrt(2 * np.pi))

    first, second = (
        quad(lambda s, k: moved(s) ** k * np.exp(-s * s / 2), -12, 12, (power,), points=[distance])[0]
        / np.sqrt(2 * np.pi)
        for power in (1, 2)
    )
    return correlation * first, np.sqrt(1 + correlation**2 * (second - 1))


@cache
def _lattice() -> tuple[Array, Array]:
    """Two independent standard normals on a Fibonacci lattice, the best even rule in two dimensions."""
    size, stride = 196_418, 121_393
    index = np.arange(size)
    return ndtri((index + 0.5) / size), ndtri((index * stride % size + 0.5) / size)


def _both_below(h: Array, k: Array, rho: float, rest: float) -> Array:
    """The bivariate normal distribution function, by Owen's formula."""
    with np.errstate(divide="ignore"):
        wedges = owens_t(h, (k - rho * h) / (h * rest)) + owens_t(k, (h - rho * k) / (k * rest))
    return np.asarray((ndtr(h) + ndtr(k)) / 2 - wedges - 0.5 * (h * k < 0))


def _needed(interval: str, distance: float, rho: float) -> Array:
    """At each point of the lattice, the least normal quantile at which the interval holds the truth."""
    s, xi = _lattice()
    rest = float(np.sqrt(1 - rho**2))
    parallel = rest < _PARALLEL
    free, beyond = rho * s + rest * xi, np.maximum(s - distance, 0)
    held = free - rho * beyond
    if interval == "wald":
        return np.abs(held)
    if interval == "envelope":
        return np.asarray(np.maximum(np.minimum(free, held), -np.maximum(free, held)))
    if interval == "profile":
        blocked = 0.0 if parallel else np.maximum(rest * s - rho * xi - distance / rest, 0)
        return np.asarray(np.sqrt(np.maximum(free**2 + blocked**2 - beyond**2, 0)))
    # The posterior's mass on one side of the truth. An equal-tailed interval does not care which.
    mass = ndtr(-s) if parallel else _both_below(-free, distance - s, rho, rest)
    return np.asarray(np.abs(ndtri(np.clip(mass / ndtr(distance - s), 0, 1))))


def wall_coverage(wall: Wall, interval: str, levels: Sequence[float]) -> Array:
    """The coverage (level, estimand) of the "wald", "envelope", "profile" or "credible" interval."""
    shares = np.asarray(levels, dtype=float)[:, None]
    if np.isinf(wall.distance):
        return np.asarray(shares + np.zeros_like(wall.correlation))
    quantiles = ndtri((1 + shares) / 2)
    columns = [(_needed(interval, wall.distance, rho) <= quantiles).mean(axis=1) for rho in wall.correlation]
    return np.column_stack(columns)
