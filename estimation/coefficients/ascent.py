"""From one start to the nearest maximum: Fisher scoring within a trust region.

The information is that of the innovations, so it needs first derivatives alone and is never indefinite.
Steps are measured against it, which frees the search from the units of the unknowns.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ietdmfc.base.arrays import Array, Mask
from ietdmfc.estimation.coefficients.concentrated import Concentrated, Point

# The search ends when a further step promises no more log-likelihood than this.
TOLERANCE = 1e-6
MOST_STEPS = 200
# The difference that gives a derivative, as a share of the unknown's scale.
DIFFERENCE = 1e-6
# Derivatives are good to about 1e-6, so a direction this much weaker than its unknowns is not information.
FLAT = 1e-5
# One step changes no distance from a bound by more than this power of e.
LONGEST = 3.0
# With less information than this on its place, an unknown may be asleep on a plateau.
DORMANT = 1e-2
DECADE = float(np.log(10))


@dataclass(frozen=True, eq=False)
class Summit:
    """Where a climb ended.

    Attributes
    ----------
    place, scale : (unknown,)
        The search's coordinates, and a change in each that moves the model by about its noise.
    settled : bool
        Whether no step promised any more.
    level : (unknown, 2)
        Whether the likelihood stays level however far the unknown alone falls, and however far it rises.
    """

    point: Point
    place: Array
    scale: Array
    settled: bool
    level: Mask


def moved(likelihood: Concentrated, place: Array, k: int | np.intp, step: float) -> Point | None:
    """The model with one coordinate of ``place`` moved."""
    other = place.copy()
    other[k] += step
    return likelihood.at(likelihood.coordinates.values(other))


def first_scale(likelihood: Concentrated, point: Point, place: Array) -> Array:
    """The scale of each unknown. One without bounds shows its own only in how the model answers to it."""
    scale = np.ones(len(place))
    for k in np.flatnonzero(~likelihood.coordinates.bounded):
        scale[k] = abs(place[k]) or 1.0
        step = 1e-4 * scale[k]
        for _ in range(6):
            other = moved(likelihood, place, k, step)
            change = np.inf if other is None else np.linalg.norm(point.change_to(other))
            change /= point.misfit * np.sqrt(len(point.errors))
            if 1e-8 < change < 1e-2:
                scale[k] = step / change
                break
            step *= 1e4 if change <= 1e-8 else 1e-4
    return scale


def _derivatives(
    likelihood: Concentrated, point: Point, place: Array, scale: Array, free: Mask
) -> tuple[Array, Array, Array]:
    """The gradient and the information in the free places, and the size of each one's effect at a fixed θ."""
    columns, through_theta = np.zeros((free.sum(), 2 * len(point.errors))), np.zeros(free.sum())
    for j, k in enumerate(np.flatnonzero(free)):
        for sign in (1, -1):
            step = sign * max(DIFFERENCE * scale[k], 1e-12 * abs(place[k]))
            if (other := moved(likelihood, place, k, step)) is not None:
                columns[j] = point.change_to(other) / step
                if len(point.theta):
                    through_theta[j] = np.linalg.norm(
                        point.evidence.factor.root @ (other.theta - point.theta)
                    )
                    through_theta[j] /= abs(step)
                break
    information = columns @ columns.T
    return columns @ point.residuals, information, np.sqrt(information.diagonal() + through_theta**2)


def _without_ridges(gradient: Array, information: Array, effects: Array) -> tuple[Array, Array]:
    """The same quadratic, but held still along directions in which only rounding would move it."""
    effects = np.where(effects > 0, effects, 1.0)
    values, vectors = np.linalg.eigh(information / np.outer(effects, effects))
    if values[0] > FLAT**2:
        return gradient, information
    ridges = np.linalg.qr(vectors[:, values <= FLAT**2] / effects[:, None])[0]
    across = np.eye(len(gradient)) - ridges @ ridges.T
    return across @ gradient, across @ information @ across + ridges @ ridges.T


def _step(gradient: Array, curvature: Array, radius: float) -> tuple[Array, float]:
    """The best step no longer than about ``radius`` on a quadratic, and the rise that it promises."""
    values, vectors = np.linalg.eigh(curvature)
    along, values = gradient @ vectors, np.maximum(values, 1e-30)
    damping = max(0.0, float((np.abs(along) / radius - values).max()))
    for _ in range(30):
        step = along / (values + damping)
        length = np.sqrt(step @ step)
        if length <= 1.05 * radius:
            break
        damping += (length / radius - 1) * length**2 / (step @ (step / (values + damping)))
    return vectors @ step, float(step @ (along - values * step / 2))


def _ascend(likelihood: Concentrated, start: Summit, free: Mask, tolerance: float) -> tuple[Summit, Mask]:
    """Climb until no step promises more. Also says which unknowns have become dormant."""
    point, place, scale = start.point, start.place, start.scale.copy()
    bounded, radius, settled = likelihood.coordinates.bounded, 1.0, False
    dormant = np.zeros(len(place), dtype=bool)
    secants: list[tuple[Array, Array]] = []
    last: tuple[Array, Array] | None = None
    for _ in range(MOST_STEPS):
        gradient, information, effects = _derivatives(likelihood, point, place, scale, free)
        if not np.isfinite(information).all() or not np.isfinite(gradient).all():
            break
        dormant[free] = (information.diagonal() < DORMANT) & bounded[free]
        widest = np.where(bounded, 1.0, 100 * np.maximum(np.abs(place), start.scale))[free]
        noise = point.misfit * np.sqrt(len(point.errors))
        scale[free] = unit = noise / np.maximum(effects, noise / widest)
        if last is not None:
            secants = [*secants, (last[0], last[1] - gradient)][-len(unit) :]
        slope, curvature = _without_ridges(
            gradient * unit, information * np.outer(unit, unit), effects * unit
        )
        # Scoring alone is slow where the data do not follow the model. Short steps show the true curvature.
        for move, turn in secants:
            move, turn = move / unit, turn * unit
            expected = curvature @ move
            if move @ turn > 0.02 * (move @ expected) > 0:
                curvature += np.outer(turn, turn) / (move @ turn) - np.outer(expected, expected) / (
                    move @ expected
                )
        promise = _step(slope, curvature, 1.0)[1]
        if settled := promise < tolerance:
            break
        while radius > 1e-9:
            step, rise = _step(slope, curvature, radius)
            trial = place.copy()
            trial[free] += step * unit
            other = likelihood.at(likelihood.coordinates.values(trial))
            gain = -np.inf if other is None else other.height - point.height
            length = float(np.linalg.norm(step))
            if gain > 0.3 * rise:
                radius = min(max(radius, 2 * length), LONGEST)
            elif gain < 0.1 * rise:
                radius = length / 3
            if other is not None and gain > 0:
                point, place = other, trial
                break
        else:
            # Rounding in the model can hide the last of the rise.
            settled = promise < 100 * tolerance
            break
        # On the way to a bound the true curvature would only slow the approach.
        last = (step * unit, gradient) if rise < 2 and not (dormant.any() and length > 0.4) else None
        secants = secants if last else []
    return replace(start, point=point, place=place, scale=scale, settled=settled), dormant


def _explore(likelihood: Concentrated, summit: Summit, dormant: Mask, tolerance: float) -> Summit:
    """Move each dormant unknown by powers of ten. Returns the best place found, or else what is level."""
    level, best = np.zeros_like(summit.level), summit
    for k in np.flatnonzero(dormant):
        for side, sign in enumerate((-1, 1)):
            last = summit.point.height
            for decades in range(1, 25):
                other = moved(likelihood, summit.place, k, sign * decades * DECADE)
                if other is None or other.height < summit.point.height - 10 * tolerance:
                    level[k, side] = other is None and decades > 2
                    break
                if other.height > best.point.height + 10 * tolerance:
                    place = summit.place + sign * decades * DECADE * (np.arange(len(dormant)) == k)
                    best = replace(summit, point=other, place=place, settled=False)
                # A plateau may be long, but what lies before a bound only dies away.
                bound = (likelihood.coordinates.lower, likelihood.coordinates.upper)[side][k]
                level[k, side] = True
                if np.isfinite(bound) and decades > 2 and 0 < abs(other.height - last) < 1e-3 * tolerance:
                    break
                last = other.height
    return replace(summit, level=level) if best is summit else best


def climb(
    likelihood: Concentrated,
    place: Array,
    scale: Array | None = None,
    held: int | None = None,
    tolerance: float = TOLERANCE,
) -> Summit | None:
    """The maximum nearest to ``place`` over all unknowns but that ``held``. None without a model there."""
    point, free = likelihood.at(likelihood.coordinates.values(place)), np.arange(len(place)) != held
    if point is None:
        return None
    with np.errstate(all="ignore"):
        scale = first_scale(likelihood, point, place) if scale is None else scale
        summit = Summit(point, place, scale, not free.any(), np.zeros((len(place), 2), dtype=bool))
        for _ in range(5 if free.any() else 0):
            reached, dormant = _ascend(likelihood, summit, free, tolerance)
            summit = _explore(likelihood, reached, dormant, tolerance)
            if summit.point is reached.point:
                break
    return summit
