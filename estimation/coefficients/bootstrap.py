"""Intervals by inverting a test whose critical values are simulated.

At a hypothesised value, with everything else at its best there, new readings are drawn and fitted.
Their signed roots of the likelihood ratio take the place of the normal law. Simulating at the estimate alone
would not do, since the law of the root changes with the value of a rate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import InputError, NumericalError
from ietdmfc.dynamics.stack import Stack
from ietdmfc.estimation.coefficients.ascent import climb
from ietdmfc.estimation.coefficients.concentrated import Concentrated, Point
from ietdmfc.estimation.coefficients.profiles import Profile, Section
from ietdmfc.estimation.likelihood.joint import Readings
from ietdmfc.estimation.likelihood.kalman.filter import Filter
from ietdmfc.estimation.likelihood.kalman.records import Patterns

#: Calls a function with each of some arguments, here or on workers, and lists the results in order.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]

DRAWS = 399
BLOCK = 20
TOLERANCE = 1e-3
# An end is settled once its critical value moves by less than this, a third of its Monte Carlo error.
SETTLED = 0.04


def in_turn(function: Callable[[Any], Any], arguments: Sequence[Any]) -> list[Any]:
    """The `Mapper` that needs no workers."""
    return [function(argument) for argument in arguments]


def redrawn(readings: Readings, point: Point, count: int, rng: np.random.Generator) -> Iterator[Readings]:
    """New readings from the model at ``point``, with the same cells missing.

    A diffuse start has no law to draw from, so each agent starts where its own readings place it.
    """
    stack = point.evidence.stack
    if stack.population is not None and len(readings.models) > 1:
        raise InputError(
            "The bootstrap cannot yet draw pooled agents of a finite population. "
            "Use profile intervals, or leave out the population size."
        )
    values = np.empty((count, *readings.values.shape))
    for model, agents, paths, beliefs in readings.batches(stack):
        starts = None
        if model.full_start().diffuse.size:
            starts = (
                paths[:, 0].copy()
                if model.readout is None
                else np.full((len(paths), len(model.states)), np.nan)
            )
            for k in np.flatnonzero(np.isnan(starts).any(axis=1)):
                pattern = Patterns(~np.isnan(paths[k]), np.array([0, len(model.times)]), np.zeros(1, np.intp))
                law = Filter(Stack.of([model]), pattern).states(paths[[k]], beliefs[[k]], smoothed=True)
                starts[k] = (law.offset[0, 0] + law.weights[0] @ point.theta)[: len(model.states)]
            starts = np.tile(starts, (count, 1))
        thetas = np.tile(point.theta, (count * len(agents), 1))
        drawn = model.draw(starts, thetas, np.tile(beliefs, (count, 1)), rng)[1]
        values[:, readings.edges[agents, None] + np.arange(len(model.times))] = drawn.reshape(
            count, *paths.shape
        )
    values[:, np.isnan(readings.values)] = np.nan
    return (replace(readings, values=own) for own in values)


def _signed_root(profile: Profile, section: Section, likelihood: Concentrated) -> float:
    """The signed root of the likelihood ratio for the value of ``section``, or NaN if a fit fails."""
    truth, observed = section.summit, profile.maximum.summit
    # The truth may lie far out on a ridge, as at a rate near 0, and no climb finds its way back from there.
    afar = climb(likelihood, observed.place, observed.scale, None, TOLERANCE)
    null = profile.restricted(
        likelihood, section.value, section.slack, truth, (afar or truth).place, TOLERANCE
    )
    if null is None:
        return np.nan
    nearby = climb(likelihood, null.place, null.scale, None, TOLERANCE)
    best = max((one.point for one in (afar, nearby, null) if one), key=lambda point: point.llf)
    size = np.sqrt(2 * (best.llf - null.point.height))
    return float(np.copysign(size, profile.quantity(best.params) - section.value))


def simulated_roots(profile: Profile, section: Section, block: tuple[Sequence[int], int]) -> Array:
    """The signed roots of a ``block`` (seed, count) of readings that are drawn at ``section``."""
    (seed, count), likelihood = block, profile.maximum.likelihood
    drawn = redrawn(likelihood.readings, section.summit.point, count, np.random.default_rng(seed))
    with np.errstate(all="ignore"):
        return np.array([_signed_root(profile, section, replace(likelihood, readings=one)) for one in drawn])


def bootstrap_end(
    profile: Profile, side: int, alpha: float, critical: float, draws: int, seed: int, mapper: Mapper
) -> tuple[float, Section | None]:
    """Like `Profile.end`, for the value at which the root equals its own simulated critical value.

    Every hypothesis is simulated from the same random numbers, so that the critical value moves smoothly.
    """
    blocks = [((seed, first), min(BLOCK, draws - first)) for first in range(0, draws, BLOCK)]
    end, section = profile.end(side, critical)
    for attempt in range(8):
        if section is None:
            break
        bare = replace(profile, sections=[])
        roots = np.concatenate(mapper(partial(simulated_roots, bare, section), blocks))
        if np.isnan(roots).mean() > alpha / 10:
            raise NumericalError(
                "Readings that are drawn from the fitted model cannot be fitted, so there is no bootstrap "
                "interval. Use profile intervals."
            )
        # The value is too low if the estimate lies unusually far above it.
        simulated = float(np.nanquantile(-side * roots, 1 - alpha / 2, method="weibull"))
        # The estimate stays inside. If the rounds keep swinging, the later ones only widen the interval.
        before, critical = critical, max(simulated, 0.05 if attempt < 5 else critical)
        was, (end, section) = end, profile.end(side, critical)
        if abs(critical - before) < SETTLED or end == was:
            break
    return end, section
