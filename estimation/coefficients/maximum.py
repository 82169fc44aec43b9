"""What a summit is worth: whether it is a maximum, what it identifies, and how precisely.

The covariance is the inverse of the observed information of θ and the unknowns together. It is assembled
from that of the concentrated likelihood, that of θ at fixed unknowns, and how θ moves with them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from ietdmfc.base.arrays import Array, Mask
from ietdmfc.base.exceptions import IetdmfcError, NumericalError
from ietdmfc.estimation.coefficients.ascent import DECADE, FLAT, TOLERANCE, Summit, moved
from ietdmfc.estimation.coefficients.concentrated import Concentrated, Point, Quantity, slopes

# At a maximum, Newton's step promises less log-likelihood than this: it is 0.014 standard errors long.
LEFT = 1e-4
# A gradient with a larger share than this along a ridge is not identified.
ALONG_RIDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Maximum:
    """The end of a search. Arrays run over all parameters: θ, then the unknowns.

    Attributes
    ----------
    point : Point
        The estimate. Unlike that of ``summit``, it lies exactly on a bound if the model exists there.
    failure : str or None
        Why this is no maximum.
    at_bound : (parameter,)
    root : (parameter, any)
        A square root of the covariance, with the unknowns at a bound held there.
    ridges : (parameter, any)
        Directions in which the likelihood is level, beyond those of θ alone.
    effects : (parameter,)
        How strongly each parameter acts on the readings. Multiplying by it removes their units.
    mean_slopes : (row, any)
        How the standardised innovations change with the unknowns, in independent directions.
    rivals : tuple of Maximum
        Other maxima that the search found.
    """

    likelihood: Concentrated
    summit: Summit
    point: Point
    failure: str | None
    at_bound: Mask
    root: Array
    ridges: Array
    effects: Array
    mean_slopes: Array
    rivals: tuple[Maximum, ...] = ()

    @cached_property
    def params(self) -> Array:
        """The estimate, also of what is not identified."""
        coordinates, count = self.likelihood.coordinates, len(self.point.theta)
        bounds = np.where(self.summit.level[:, 0], coordinates.lower, coordinates.upper)
        return np.concatenate([self.point.theta, np.where(self.at_bound[count:], bounds, self.point.values)])

    @property
    def is_rough(self) -> bool:
        """Whether a diffuse start that the readings barely reveal made the likelihood rough at the summit."""
        return self.likelihood.readings.barely_reveal(self.summit.point.evidence.stack)

    @cached_property
    def identified(self) -> Mask:
        """Which parameters the readings identify on their own."""
        return self.estimable(np.eye(len(self.effects)))

    def estimable(self, gradients: Array) -> Mask:
        """Whether the readings identify the quantities with these ``gradients`` (k, parameter)."""
        if self.failure:
            return np.zeros(len(gradients), dtype=bool)
        along = np.linalg.norm(gradients @ self.ridges, axis=-1)
        known = along <= ALONG_RIDGE * np.linalg.norm(gradients / self.effects, axis=-1)
        if count := len(self.point.theta):
            known &= self.point.evidence.factor.estimable(gradients[:, :count])
        return np.asarray(known)

    @cached_property
    def inward(self) -> Array:
        """For each unknown at a bound, a move away from it that the likelihood notices. Zero for the rest."""
        count, moves = len(self.point.theta), np.zeros(len(self.effects))
        for k in np.flatnonzero(self.at_bound[count:]):
            for decades in range(30):
                step = decades * DECADE * (1 if self.summit.level[k, 0] else -1)
                other = moved(self.likelihood, self.summit.place, k, step)
                if decades and (other is None or other.llf < self.point.llf - 2):
                    break
                moves[count + k] = _existing(other).values[k] - self.params[count + k]
        return moves

    def gradient(self, quantity: Quantity) -> Array:
        """The derivatives of ``quantity`` at the estimate. Those in an unknown at a bound look inward."""
        params, count = self.point.params, len(self.point.theta)
        steps = 1e-4 / self.effects + 1e-9 * np.abs(params)
        coordinates = self.likelihood.coordinates
        room = np.where(coordinates.bounded, 1e-5 * coordinates.stretch(self.point.values), np.inf)
        steps[count:] = np.minimum(steps[count:], room)
        steps = np.where(self.at_bound, self.inward / 2, steps)
        with np.errstate(all="ignore"):
            if np.isinf(quantity(params)):
                params = params + self.inward / 2
            gradient = slopes(quantity, params, np.where(self.at_bound, 0.0, steps))
            for k in np.flatnonzero(self.at_bound):
                move = steps[k] * (np.arange(len(params)) == k)
                gradient[k] = (quantity(params + 2 * move) - quantity(params + move)) / steps[k]
        return gradient

    @cached_property
    def freedom(self) -> int:
        """The number of independent parameters that were fitted."""
        return int(self.point.evidence.factor.rank + len(self.point.values) - self.ridges.shape[1])


def _existing(point: Point | None) -> Point:
    if point is None:
        raise NumericalError("the likelihood is highest at the very edge of where the model exists")
    return point


def _first_derivatives(
    likelihood: Concentrated, point: Point, summit: Summit, inside: Mask
) -> tuple[Array, Array]:
    """How the rows (unknown, 2 row) and θ (unknown, parameter) change with each place that is ``inside``."""
    place = np.where(inside, summit.place, likelihood.coordinates.place(point.values))
    rows, theta = np.zeros((len(place), 2 * len(point.errors))), np.zeros((len(place), len(point.theta)))
    for k in np.flatnonzero(inside):
        step = 1e-4 * summit.scale[k]
        up, down = (_existing(moved(likelihood, place, k, sign * step)) for sign in (1, -1))
        rows[k] = (point.change_to(up) - point.change_to(down)) / (2 * step)
        theta[k] = (up.theta - down.theta) / (2 * step)
    return rows, theta


def _curvature(likelihood: Concentrated, point: Point, axes: Array, rows: Array, reach: Array) -> Array:
    """The observed information along ``axes`` (k, unknown), whose first derivatives are ``rows``.

    Only the part that is linear in the second derivatives of the rows is taken by differences.
    Differences of the likelihood itself would mistake a bend in a narrow ridge for information.
    """
    errors = point.errors
    means, spreads = rows[:, : len(errors)], rows[:, len(errors) :] * errors
    cross = 2**0.5 * means @ spreads.T
    steps = np.minimum(0.05, 0.02 / np.abs(axes / reach).max(axis=1, initial=0.0))
    moves = axes * steps[:, None]

    def bend(move: Array) -> float:
        ends = (_existing(likelihood.at(point.values + sign * move)) for sign in (1, -1))
        return -float(sum(point.change_to(end) @ point.residuals for end in ends))

    second = np.diag([bend(move) for move in moves])
    for i, j in combinations(range(len(moves)), 2):
        second[i, j] = second[j, i] = (bend(moves[i] + moves[j]) - second[i, i] - second[j, j]) / 2
    return np.asarray(
        means @ means.T + spreads @ spreads.T - cross - cross.T + second / np.outer(steps, steps)
    )


def _on_bounds(likelihood: Concentrated, summit: Summit, at_bound: Mask) -> Point:
    """The summit's point, moved onto its bounds if the model exists there and is the same."""
    if not at_bound.any():
        return summit.point
    coordinates, point = likelihood.coordinates, summit.point
    nearer = likelihood.at(
        coordinates.values(summit.place + at_bound * np.where(summit.level[:, 0], -1, 1) * DECADE)
    )
    if nearer is not None and len(point.theta):
        factor = point.evidence.factor
        if (np.abs(nearer.theta - point.theta) > np.sqrt(factor.cov.diagonal()))[factor.identified].any():
            names = ", ".join(np.array(list(likelihood.unknown))[at_bound])
            raise NumericalError(f"θ grows without limit as {names} nears its bound")
    bounds = np.where(summit.level[:, 0], coordinates.lower, coordinates.upper)
    there = likelihood.at(np.where(at_bound, bounds, point.values))
    return there if there is not None and abs(there.llf - point.llf) < LEFT else point


def _jumps(likelihood: Concentrated, summit: Summit, k: int | np.intp) -> bool:
    """Whether unknown ``k`` does nothing nearby, but something further off on both sides, as in ``t > c``."""

    def changes(step: float) -> float:
        other = moved(likelihood, summit.place, k, step * summit.scale[k])
        return 0.0 if other is None else abs(other.llf - summit.point.llf)

    sides = np.array([[changes(sign * 10.0**power) for power in range(-6, 3)] for sign in (1, -1)])
    return bool((sides.max(axis=1) > LEFT).all() and not ((sides > 0) & (sides < 1e-7)).any())


def examine(likelihood: Concentrated, summit: Summit) -> Maximum:
    """Judge where a climb ended."""
    size = len(summit.point.params)
    nothing = np.empty((size, 0))
    failed = Maximum(
        likelihood, summit, summit.point, None, np.zeros(size, bool), nothing, nothing, np.ones(size), nothing
    )
    coordinates, (falling, rising) = likelihood.coordinates, summit.level.T
    at_bound = (falling != rising) & np.isfinite(np.where(falling, coordinates.lower, coordinates.upper))
    if (endless := (falling != rising) & ~at_bound).any():
        names = ", ".join(np.array(list(likelihood.unknown))[endless])
        return replace(failed, failure=f"the likelihood keeps rising as {names} grows without limit")
    if not summit.settled:
        return replace(failed, failure="the likelihood was still rising where the search gave up")
    try:
        with np.errstate(all="ignore"):
            return _measure(likelihood, summit, at_bound, falling & rising)
    except IetdmfcError as error:
        return replace(failed, failure=str(error))


def _measure(likelihood: Concentrated, summit: Summit, at_bound: Mask, idle: Mask) -> Maximum:
    point = _on_bounds(likelihood, summit, at_bound)
    # As for known coefficients, standard errors say how precise the data are, whatever Λ.
    free = likelihood if likelihood.error_set is None else replace(likelihood, error_set=None)
    centre = point if free is likelihood else _existing(free.at(point.values))
    confined, factor, count = centre.llf > point.llf + TOLERANCE, point.evidence.factor, len(point.theta)

    rows, theta = _first_derivatives(free, centre, summit, ~at_bound & ~idle)
    effects = np.sqrt((rows**2).sum(axis=1) + ((theta @ factor.root.T) ** 2).sum(axis=1))
    acting = effects * summit.scale > 1e-7
    for k in np.flatnonzero(~acting & ~at_bound & ~idle):
        if _jumps(likelihood, summit, k):
            name = list(likelihood.unknown)[k]
            raise NumericalError(
                f"the likelihood changes with {name} only in jumps, which no search can follow. "
                f"Fix {name} at each of its candidates, and compare those fits"
            )
    effects = np.where(acting, effects, 1 / summit.scale)
    stretch = np.where(at_bound, 1.0, likelihood.coordinates.stretch(point.values))
    unitless = (rows * (acting / effects)[:, None])[~at_bound]
    strengths, directions = np.linalg.eigh(unitless @ unitless.T)
    axes = directions.T @ np.diag(1 / effects)[~at_bound]
    seen = strengths > FLAT**2
    ridges, axes = axes[~seen], axes[seen] / np.sqrt(strengths[seen])[:, None]

    curvature = _curvature(free, centre, axes * stretch, axes @ rows, summit.scale * stretch)
    if np.linalg.eigvalsh(curvature).min(initial=1.0) < 1e-4:
        if not confined:
            raise NumericalError("the search stopped on a saddle or a slope, and not at a maximum")
        # Far from its own maximum, the likelihood without Λ has only its expected information to offer.
        curvature = np.eye(len(axes))
    # The observed information alone would not do: on a bent ridge that leads to infinity it can be large.
    score = axes @ (rows @ centre.residuals)
    axes = np.linalg.solve(np.linalg.cholesky(curvature), axes)
    if not confined:
        gradient = axes @ (rows @ centre.residuals)
        if max(gradient @ gradient, score @ score * curvature.max(initial=0.0) / 10) / 2 > LEFT:
            raise NumericalError("the likelihood still rises along a narrow ridge")
        coordinates = likelihood.coordinates
        values = np.clip(point.values + gradient @ axes * stretch, coordinates.lower, coordinates.upper)
        polished = likelihood.at(values)
        point = polished if polished is not None and polished.llf > point.llf else point

    def joint(moves: Array) -> Array:
        return np.hstack([moves @ theta, moves * stretch]).T

    root = np.hstack([np.vstack([factor.inverse, np.zeros((len(stretch), factor.rank))]), joint(axes)])
    effects = np.concatenate([factor.scale, effects / stretch])
    ridges = np.linalg.qr(joint(ridges) * effects[:, None])[0] / effects[:, None]
    at_bound = np.concatenate([np.zeros(count, dtype=bool), at_bound])
    return Maximum(
        likelihood,
        summit,
        point,
        None,
        at_bound,
        root,
        ridges,
        effects,
        (axes @ rows)[:, : len(point.errors)].T,
    )
