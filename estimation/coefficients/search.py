"""The highest maximum: where to start, and when to start again."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, product

import numpy as np

from ietdmfc.base.arrays import Array, Mask
from ietdmfc.base.exceptions import IetdmfcError, InputError, NotIdentifiedError
from ietdmfc.estimation.coefficients.ascent import DECADE, Summit, climb
from ietdmfc.estimation.coefficients.concentrated import Concentrated, Point
from ietdmfc.estimation.coefficients.maximum import Maximum, examine

MOST_STARTS = 10
# Log-likelihoods closer than this belong to one maximum.
SAME = 1e-3
# Residuals with a larger autocorrelation than this still hold much of the signal.
GROSS = 0.3


def _magnitudes(likelihood: Concentrated) -> Array:
    """The sizes that a coefficient may have, from the units of the readings and of time."""
    values, times = likelihood.readings.values, likelihood.times
    spreads = [np.std(column[~np.isnan(column)]) for column in values.T if not np.isnan(column).all()]
    size, steps = float(np.mean(spreads or [0.0])) or 1.0, np.diff(times)
    step = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
    periods = (2 * step, max(float(np.ptp(times)) / 5, 4 * step))
    powers = product((0, 1, 2, -1), (0, -0.5, -1, 1), periods)
    return np.unique([size**a * period**b for a, b, period in powers])


def _choices(likelihood: Concentrated, k: int | np.intp, magnitudes: Array) -> Array:
    """Places worth trying for an unknown that has no start."""
    lower, upper = likelihood.coordinates.lower[k], likelihood.coordinates.upper[k]
    if np.isfinite(lower) and np.isfinite(upper):
        shares = magnitudes[magnitudes < (upper - lower) / 10] / (upper - lower)
        return np.concatenate([np.log(shares), [-2.0, -1.0, 0.1, 1.0, 2.0]])
    if np.isfinite(lower) or np.isfinite(upper):
        return np.log(magnitudes) * (1 if np.isfinite(lower) else -1)
    return np.concatenate([magnitudes, -magnitudes])


def _starts(likelihood: Concentrated, given: Array) -> Iterator[Point]:
    """Places where the model exists: first that ``given``, then others ever further from it."""
    rng, coordinates = np.random.default_rng(0), likelihood.coordinates
    bounded, misses = coordinates.bounded, 0
    for attempt in range(1000):
        # The given starts may be in the wrong units altogether, so some later attempts do without them.
        absent = ~np.isfinite(given) | (attempt > 2 and attempt % 2 == 1)
        magnitudes = _magnitudes(likelihood) if absent.any() else np.ones(1)
        decades = rng.uniform(-1, 1, len(given)) * (attempt > 0) * min(1 + attempt / 5, 6)
        place = np.where(bounded, given + decades * DECADE, given * 10**decades)
        if misses > 5:
            place = np.where(bounded, place, place * rng.choice([-1, 1], len(given)))
        # Without bounds, zero is the start that has no units. But it may be a saddle, or have no model.
        drawn: Mask = absent & (bounded | (rng.random(len(given)) < min(attempt / 4, 0.7)))
        place[absent] = 0.0
        choices = {k: _choices(likelihood, k, magnitudes * 2 ** decades[k]) for k in np.flatnonzero(drawn)}
        for k, own in choices.items():
            place[k] = rng.choice(own)
        best = likelihood.at(coordinates.values(place))
        misses = misses + 1 if best is None else 0
        if misses > 100:
            return
        if best is None:
            continue
        for k in [*rng.permutation(list(choices)), *choices]:
            for choice in choices[k]:
                values = best.values.copy()
                values[k] = coordinates.value(k, choice)
                other = likelihood.at(values)
                best = other if other is not None and other.llf > best.llf + SAME else best
        yield best


def _off_ridge(maximum: Maximum) -> Point | None:
    """A higher point far along a ridge. A ridge may be only a plateau, as where a rate is far too fast."""
    likelihood, place, best = maximum.likelihood, maximum.summit.place, None
    coordinates, height = likelihood.coordinates, maximum.point.llf + SAME
    for ridge in maximum.ridges[len(maximum.point.theta) :].T:
        direction = ridge / coordinates.stretch(maximum.summit.point.values)
        if not direction[coordinates.bounded].any():
            continue
        for sign in (-1, 1):
            step = sign * DECADE * direction / np.abs(direction[coordinates.bounded]).max()
            for count in range(1, 25):
                other = likelihood.at(coordinates.values(place + count * step))
                if other is None or other.llf < height - 1:
                    break
                if other.llf > height:
                    best, height = other, other.llf
    return best


def _vagueness(maximum: Maximum) -> Array:
    """The standard error of each bounded unknown's place: roughly, its relative standard error."""
    point, coordinates = maximum.point, maximum.likelihood.coordinates
    errors = np.linalg.norm(maximum.root[len(point.theta) :], axis=1)
    measured = coordinates.bounded & ~maximum.at_bound[len(point.theta) :]
    return np.asarray(measured * errors / np.where(measured, coordinates.stretch(point.values), 1.0))


def _near_bounds(maximum: Maximum) -> Point | None:
    """A higher point with a vague unknown near its bound, as where a simpler model has its own maximum."""
    likelihood, summit = maximum.likelihood, maximum.summit
    values, coordinates = summit.point.values, likelihood.coordinates
    sides = np.where(values - coordinates.lower < coordinates.upper - values, -1, 1)
    for k in np.flatnonzero(_vagueness(maximum) > 0.25):
        place = summit.place.copy()
        place[k] += 2 * DECADE * sides[k]
        other = climb(likelihood, place, summit.scale, int(k), SAME)
        if other is not None and other.point.llf > maximum.point.llf + SAME:
            return other.point
    return None


def _visits_needed(maximum: Maximum) -> int:
    """How many climbs must end at a maximum before it is believed to be the highest."""
    errors, width = maximum.point.errors, maximum.likelihood.readings.values.shape[1]
    limit = 3 * np.sqrt(len(errors))
    pattern = max(abs(errors[lag:] @ errors[:-lag]) for lag in range(1, 1 + 2 * width))
    if pattern > max(limit, GROSS * (errors @ errors)):
        return MOST_STARTS
    if maximum.failure:
        return 5
    irregular = maximum.at_bound.any() or maximum.ridges.size or (_vagueness(maximum) > 0.7).any()
    misfit = pattern > limit or abs(errors @ errors - len(errors)) > limit
    return 3 if irregular or misfit else 1


def _is_at(summit: Summit, maximum: Maximum) -> bool:
    """Whether a climb came back to a maximum that is known."""
    if abs(summit.point.llf - maximum.point.llf) > SAME or maximum.failure:
        return False
    near = np.abs(summit.point.params - maximum.point.params) <= 0.2 * np.linalg.norm(maximum.root, axis=1)
    on_ridge = maximum.ridges.size or (summit.level == maximum.summit.level).all()
    return bool(on_ridge and (near | maximum.at_bound | ~maximum.identified).all())


def _rank(maximum: Maximum) -> float:
    """Of equally high ends, a maximum is better than a failure, and one that shows a ridge is best."""
    return maximum.point.llf + SAME * ((maximum.failure is None) + 0.5 * bool(maximum.ridges.size))


def _with_implied_bounds(maximum: Maximum) -> Concentrated | None:
    """The likelihood with a lower bound of 0 on each noise that has none, if a failed search ended at 0.

    Below 0 a standard deviation only repeats the model, and a variance has none.
    """
    likelihood, values = maximum.likelihood, maximum.point.values
    unknown = dict(likelihood.unknown)
    for k, (name, one) in enumerate(likelihood.unknown.items()):
        if likelihood.coordinates.bounded[k]:
            continue
        zero, above, below = (
            likelihood.at(np.where(np.arange(len(values)) == k, factor * abs(values[k]), values))
            for factor in (0, 10, -10)
        )
        if zero and above and zero.llf > maximum.point.llf - SAME and (not below or below.llf == above.llf):
            unknown[name] = replace(one, start=abs(one.start or 0) or None, lower=0, truth=None)
    return None if unknown == dict(likelihood.unknown) else replace(likelihood, unknown=unknown)


def prepared(likelihood: Concentrated) -> tuple[Concentrated, Iterator[Point]]:
    """``likelihood`` held to the number of rows that count almost everywhere, and the starts for a search."""
    coordinates = likelihood.coordinates
    given = coordinates.place(np.array([one.start for one in likelihood.unknown.values()], dtype=float))
    first = next(_starts(likelihood, given), None)
    if first is None:
        values = coordinates.values(np.where(np.isfinite(given), given, 0.1))
        try:
            likelihood.point(values)
        except IetdmfcError as error:
            where = ", ".join(
                f"{name} = {value:.4g}" for name, value in zip(likelihood.unknown, values, strict=True)
            )
            raise InputError(
                f"The model exists neither at the starts nor at 100 other values. At {where}: {error}"
            ) from error
        first = likelihood.point(values)
    # A coupling that starts at exactly zero may hide a coordinate that any other value reveals.
    beside = (
        likelihood.at(np.where(first.values == 0, 1e-2, first.values)) if (first.values == 0).any() else None
    )
    rows = min(point.evidence.rows for point in (first, beside) if point is not None)
    if rows <= len(first.values) + first.evidence.factor.rank:
        raise NotIdentifiedError(f"{rows} observation(s) are too few for {len(first.params)} parameter(s).")
    likelihood = replace(likelihood, rows=rows)
    return likelihood, _starts(likelihood, given)


def search(likelihood: Concentrated, starts: int | None = None) -> Maximum:
    """The highest maximum that is found, with the others as its ``rivals``.

    ``starts`` climbs are made. By default there is one if its end leaves no doubt, and otherwise up to
    `MOST_STARTS`, until the highest end has been reached often enough.
    """
    likelihood, points = prepared(likelihood)
    unguided = any(one.start is None for one in likelihood.unknown.values())
    found: list[Maximum] = []
    heights: list[float] = []
    for _ in range(starts or MOST_STARTS):
        if (point := next(points, None)) is None:
            break
        higher = None
        summit = climb(likelihood, likelihood.coordinates.place(point.values))
        if summit is None:
            continue
        heights.append(summit.point.llf)
        if not any(_is_at(summit, known) for known in found):
            found.append(examine(likelihood, summit))
            if (higher := _off_ridge(found[-1]) or _near_bounds(found[-1])) is not None:
                points = chain([higher], points)
        best = found[0]
        for other in found:
            best = other if _rank(other) > _rank(best) + SAME / 4 else best
        visits = sum(abs(height - best.point.llf) <= SAME for height in heights)
        needed = max(_visits_needed(best), 2 if unguided or len(heights) > 1 else 1)
        if starts is None and higher is None and visits >= needed:
            break
    if not found:
        raise InputError("The model does not exist near the unknowns' starts. Give other starts.")
    if best.failure and (bounded := _with_implied_bounds(best)):
        again = search(bounded, starts)
        if again.at_bound.any() and again.point.llf > best.point.llf - SAME:
            return again
    peaks = [one for one in found if not one.failure and one.ridges.size <= best.ridges.size]
    rivals = [one for one in peaks if one is not best and not _is_at(one.summit, best)]
    return replace(best, rivals=tuple(sorted(rivals, key=_rank, reverse=True)))
