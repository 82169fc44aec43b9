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
from ietdmfc.estimation.coefficients.concentrated import Point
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


def simulated_roots(profile: Profile, section: Section, block: tuple[Sequence[int], int]) -> Array:
    """The signed roots of a ``block`` (seed, count) of readings drawn at ``section``. NaN if a fit fails."""
    (seed, count), truth, roots = block, section.summit, []
    likelihood = profile.maximum.likelihood
    for readings in redrawn(likelihood.readings, truth.point, count, np.random.default_rng(seed)):
        own = replace(likelihood, readings=readings)
        null = profile.restricted(own, section.value, section.slack, truth, truth.place, TOLERANCE)
        free = null and climb(own, null.place, null.scale, None, TOLERANCE)
        if null is None or free is None:
            roots.append(np.nan)
            continue
        size = np.sqrt(2 * max(free.point.llf - null.point.height, 0.0))
        roots.append(np.copysign(size, profile.quantity(free.point.params) - section.value))
    return np.array(roots)


def bootstrap_end(
    profile: Profile, side: int, alpha: float, critical: float, draws: int, seed: int, mapper: Mapper
) -> tuple[float, Section | None]:
    """Like `Profile.end`, for the value at which the root equals its own simulated critical value.

    Every hypothesis is simulated from the same random numbers, so that the critical value moves smoothly.
    """
    blocks = [((seed, first), min(BLOCK, draws - first)) for first in range(0, draws, BLOCK)]
    end, section = profile.end(side, critical)
    for _ in range(8):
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
        before, critical = critical, max(simulated, 0.05)
        was, (end, section) = end, profile.end(side, critical)
        if abs(critical - before) < SETTLED or end == was:
            break
    return end, section
