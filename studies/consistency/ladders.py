"""The sequences of ever larger designs along which a consistency study follows the error."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, Mask
from ietdmfc.base.exceptions import InputError, NotIdentifiedError, NumericalError
from ietdmfc.diagnostics.estimands import estimand_weights
from ietdmfc.diagnostics.exact.assessment import floor_or_unknown
from ietdmfc.diagnostics.exact.floor import standard_errors
from ietdmfc.diagnostics.exact.sampling import Sampling
from ietdmfc.diagnostics.exact.targets import is_constant
from ietdmfc.diagnostics.montecarlo.conditions import Condition
from ietdmfc.diagnostics.montecarlo.resolution import RESOLUTION, check_resolution
from ietdmfc.diagnostics.verdicts.rates import FLAT, TAIL
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.scenario.scenario import Scenario

# Each regime, with what its size counts.
REGIMES = {
    "frequency": "steps over the horizon",
    "window": "length of the window",
    "noise": "divisor of the noise D",
    "agents": "agents pooled",
}

# The regimes that hold the grid fixed thin the schedule to this many steps, which changes no rate.
BASE_STEPS = 256
_DESIGNS = 6


class Rung(NamedTuple):
    """One design.

    Attributes
    ----------
    exact : (estimand,)
        The standard errors of the unconstrained estimate.
    resolved : (estimand,)
        Whether that error stands clear of the rounding of the estimand itself.
    """

    size: float
    condition: Condition
    exact: Array
    resolved: Mask


@dataclass(frozen=True, eq=False)
class Ladder:
    """The designs of one regime, by increasing size.

    Attributes
    ----------
    floor : (estimand,)
        The limit of the exact error, or its value at the horizon if the ladder is ``bounded`` by that.
    dropped : int
        How many designs were left out because double precision cannot simulate or fit them.
    """

    rungs: list[Rung]
    floor: Array
    bounded: bool = False
    dropped: int = 0


def base_model(scenario: Scenario) -> GaussianTransitions:
    """The transitions on the schedule's grid, thinned to at most `BASE_STEPS` steps."""
    times = scenario.times
    return scenario.transitions(np.r_[times[: -1 : math.ceil((len(times) - 1) / BASE_STEPS)], times[-1]])


def ladder_for(regime: str, scenario: Scenario, base: GaussianTransitions) -> Ladder:
    """The designs of ``regime``, for the scenario's typical agent."""
    if not design_of(base).factor.rank:
        raise NotIdentifiedError(
            "The parameters have no effect on the path, so no estimate is consistent in any regime. In a "
            "game this happens when C = F = 0; in an SDE, when K = 0."
        )
    weights = estimand_weights(base)
    powers = [4**k for k in range(_DESIGNS)]
    if regime == "frequency":
        return _frequency(scenario, base)
    if regime == "window":
        return _window(scenario, base)
    if regime == "noise":
        found = [_rung(scenario, k, replace(base, cov=base.cov / k**2)) for k in powers]
    else:
        counts = powers if base.offset.size <= 128 else powers[:-1]
        found = [_rung(scenario, count, base, pooled=count) for count in counts]
    return _ladder(found, np.where(np.isinf(standard_errors(design_of(base).factor, weights)), np.inf, 0.0))


def _frequency(scenario: Scenario, base: GaussianTransitions) -> Ladder:
    n, horizon = scenario.dimension, scenario.times[-1]

    def rung(steps: int) -> Rung | None:
        return _rung(scenario, steps, np.linspace(0, horizon, steps + 1))

    def floor_below(found: list[Rung | None]) -> Array:
        """The floor, which must see whatever the finest design does."""
        rungs, weights = [one for one in found if one], estimand_weights(base)
        times = rungs[-1].condition.model.times if rungs else base.times
        least = np.min([np.full(len(weights), np.inf), *(one.exact for one in rungs)], axis=0)
        return floor_or_unknown(Sampling(scenario, times), least)

    top = _most_steps(n)
    found = [rung(top >> 2 * k) for k in reversed(range(_DESIGNS)) if top >> 2 * k]
    floor = floor_below(found)
    # A stiff system nears its floor only once the step is shorter than its time scale. Go on while that is
    # affordable and the designs that the rate is fitted to are still far above the floor.
    flat, limited = (4.0 ** (TAIL - 1)) ** (-FLAT / 4), (floor > 0) & np.isfinite(floor)
    while 4 * top * n**2 <= 2**16 and (first := found[-TAIL]) and (first.exact > flat * floor)[limited].any():
        top *= 4
        found.append(rung(top))
    if top > _most_steps(n):
        floor = floor_below(found)
    return _ladder(found, floor)


def _most_steps(dimension: int) -> int:
    return 4096 if dimension <= 4 else 1024 if dimension <= 12 else 256


def _window(scenario: Scenario, base: GaussianTransitions) -> Ladder:
    if is_constant(scenario.model):
        step, top = float(scenario.times[1]), _most_steps(base.dimension)
        counts = [top >> 2 * k for k in reversed(range(_DESIGNS)) if top >> 2 * k]
        found = [_rung(scenario, count * step, np.linspace(0, count * step, count + 1)) for count in counts]
        one = design_of(scenario.transitions([0, step])).factor
        return _ladder(found, np.where(one.identified, 0.0, np.inf))
    # A game ends at T, and nothing is known of a function of time beyond it.
    counts = sorted({math.ceil((len(base.times) - 1) / 2**k) for k in range(_DESIGNS)})
    found = [_rung(scenario, base.times[count], base.times[: count + 1]) for count in counts]
    return _ladder(found, standard_errors(design_of(base).factor, estimand_weights(base)), bounded=True)


def _rung(
    scenario: Scenario, size: float, grid: GaussianTransitions | Array, pooled: int | None = None
) -> Rung | None:
    """The design on ``grid``, or None if an unstable or distant path would lose its noise to rounding."""
    start, theta, belief = scenario.typical()
    try:
        model = grid if isinstance(grid, GaussianTransitions) else scenario.transitions(grid)
        condition = Condition(model, start, theta, belief, pooled=pooled, mean_field=belief is not None)
        design = design_of(condition.model)
        check_resolution(condition)
    except (InputError, NumericalError):
        # The base grid has passed, so the cause is overflow, or a covariance or noise lost to rounding.
        return None
    exact = standard_errors(design.factor, estimand_weights(model)) / math.sqrt(pooled or 1)
    sizes = np.abs(theta)
    if model.mean_field is not None and belief is not None:
        offset, gain, weights = (np.abs(part[-1]) for part in model.mean_field)
        sizes = np.r_[sizes, offset + gain @ np.abs(belief) + weights @ sizes]
    return Rung(float(size), condition, exact, np.spacing(sizes) < 100 * RESOLUTION * exact)


def _ladder(found: Iterable[Rung | None], floor: Array, bounded: bool = False) -> Ladder:
    found = list(found)
    rungs = [rung for rung in found if rung is not None]
    dropped = len(found) - len(rungs)
    # The smallest designs may have too few observations to identify what the largest does.
    rungs = [rung for rung in rungs if (np.isinf(rung.exact) <= np.isinf(rungs[-1].exact)).all()]
    return Ladder(rungs, floor, bounded, dropped)
