"""The sequences of ever larger designs along which a consistency study follows the error."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, Mask
from ietdmfc.base.exceptions import InputError, NotIdentifiedError, NumericalError
from ietdmfc.diagnostics.estimands import estimand_errors, estimand_names
from ietdmfc.diagnostics.exact.assessment import floor_or_unknown
from ietdmfc.diagnostics.exact.sampling import Sampling
from ietdmfc.diagnostics.exact.targets import is_constant
from ietdmfc.diagnostics.montecarlo.conditions import Condition
from ietdmfc.diagnostics.montecarlo.resolution import RESOLUTION, check_resolution
from ietdmfc.diagnostics.verdicts.ranks import noisier
from ietdmfc.diagnostics.verdicts.rates import FLAT, TAIL
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.studies.framework.experiment import Experiment

# Each regime, with what its size counts.
REGIMES = {
    "frequency": "steps over the horizon",
    "window": "length of the window",
    "noise": "divisor of the noise",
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
        The limit of the exact error, or its value at the last design if the ladder is ``bounded``.
    limit : (estimand,)
        The floor, or where that is not known a value that is above zero only if the floor is.
    bounded : bool
        Whether the horizon or the population allows no larger design.
    dropped : int
        How many designs were left out because double precision cannot simulate or fit them.
    """

    rungs: list[Rung]
    floor: Array
    limit: Array
    bounded: bool = False
    dropped: int = 0


def base_model(experiment: Experiment) -> GaussianTransitions:
    """The transitions on the schedule's grid, thinned to at most `BASE_STEPS` steps."""
    times = experiment.scenario.times
    if experiment.scenario.hold:
        # Fewer steps would be another controller.
        return experiment.model
    stride = math.ceil((len(times) - 1) / BASE_STEPS)
    return experiment.transitions(np.r_[times[:-1:stride], times[-1]])


def ladder_for(regime: str, experiment: Experiment, base: GaussianTransitions) -> Ladder:
    """The designs of ``regime``, for the scenario's typical agent."""
    if not design_of(base).factor.rank:
        raise NotIdentifiedError(
            "The parameters have no effect on the path, so no estimate is consistent in any regime. In a "
            "game this happens when C = F = 0; in an SDE, when K = 0."
        )
    return {"frequency": _frequency, "window": _window, "noise": _noise, "agents": _agents}[regime](
        experiment, base
    )


def _vanishing(model: GaussianTransitions) -> Array:
    """The floor of a regime in which the error of all that ``model`` identifies goes to zero."""
    return np.where(np.isinf(estimand_errors(model).total), np.inf, 0.0)


def _noise(experiment: Experiment, base: GaussianTransitions) -> Ladder:
    found = [_rung(experiment, 4**k, partial(noisier, base, 4.0**-k)) for k in range(_DESIGNS)]
    return _ladder(found, _vanishing(base))


def _agents(experiment: Experiment, base: GaussianTransitions) -> Ladder:
    counts = [4**k for k in range(_DESIGNS if base.offset.size <= 128 else _DESIGNS - 1)]
    if experiment.finite is None:
        return _ladder([_rung(experiment, count, lambda: base, count) for count in counts], _vanishing(base))
    most = min(experiment.finite, counts[-1])
    counts = sorted({math.ceil(most / 2**k) for k in range(_DESIGNS)})
    found = [_rung(experiment, count, lambda: base, count) for count in counts]
    return _ladder(found, found[-1].exact if found[-1] else _vanishing(base), bounded=True)


def _frequency(experiment: Experiment, base: GaussianTransitions) -> Ladder:
    size = len(base.states)
    # A hold or a finite population moves the floor of the plain model, but takes none away.
    plain = not experiment.scenario.hold and experiment.finite is None
    continuous = replace(
        experiment.scenario, schedule=replace(experiment.scenario.require_schedule(), hold=False)
    )

    def rung(steps: int) -> Rung | None:
        return _rung(experiment, steps, partial(experiment.even_grid, steps))

    def floor_below(found: list[Rung | None]) -> Array:
        """The floor of the plain model, which must see whatever the finest design does."""
        rungs = [one for one in found if one]
        times = rungs[-1].condition.model.times if rungs else base.times
        least = np.full(len(estimand_names(base)), np.inf)
        if plain:
            least = np.min([least, *(one.exact for one in rungs)], axis=0)
        return floor_or_unknown(Sampling(continuous, times), least)

    top = most_steps(size)
    found = [rung(steps) for steps in quarterings(top)]
    floor = floor_below(found)
    if not plain:
        return replace(_ladder(found, floor), floor=np.where(np.isinf(floor), np.inf, np.nan))

    # A stiff system nears its floor only once the step is shorter than its time scale. Go on while that is
    # affordable and the designs that the rate is fitted to are still far above the floor.
    flat = (4.0 ** (TAIL - 1)) ** (-FLAT / 4)
    limited = (floor > 0) & np.isfinite(floor)
    while 4 * top * size**2 <= 2**16:
        first = found[-TAIL]
        if first is None or not (first.exact > flat * floor)[limited].any():
            break
        top *= 4
        found.append(rung(top))
    if top > most_steps(size):
        floor = floor_below(found)
    return _ladder(found, floor)


def most_steps(states: int) -> int:
    """The steps of the largest design."""
    if states <= 4:
        return 4096
    return 1024 if states <= 12 else 256


def quarterings(top: int, count: int = _DESIGNS) -> list[int]:
    """``count`` sizes up to ``top``, each a quarter of the next, as far as they are at least 1."""
    return [top // 4**k for k in reversed(range(count)) if top >= 4**k]


def _window(experiment: Experiment, base: GaussianTransitions) -> Ladder:
    def rung(times: Array) -> Rung | None:
        return _rung(experiment, times[-1], partial(experiment.transitions, times))

    if is_constant(experiment.truth.model):
        step = float(experiment.scenario.times[1])
        counts = quarterings(most_steps(len(base.states)))
        found = [rung(np.linspace(0, count * step, count + 1)) for count in counts]
        # Through a sensor, it takes as many steps as there are states to see all that can be seen.
        few = 1 if base.fully_observed else base.size + len(base.parameters)
        return _ladder(found, _vanishing(experiment.transitions(np.linspace(0, few * step, few + 1))))
    # A game ends at T, and nothing is known of a function of time beyond it.
    counts = sorted({math.ceil((len(base.times) - 1) / 2**k) for k in range(_DESIGNS)})
    found = [rung(base.times[: count + 1]) for count in counts]
    return _ladder(found, estimand_errors(base).total, bounded=True)


def _rung(
    experiment: Experiment, size: float, build: Callable[[], GaussianTransitions], pooled: int | None = None
) -> Rung | None:
    """The design that ``build`` gives, or None if an unstable or distant path would lose its noise."""
    try:
        model = build()
        condition = experiment.condition(model, pooled=pooled, mean_field=experiment.is_game)
        exact = estimand_errors(condition.model, pooled or 1).total
        check_resolution(condition)
    except (InputError, NumericalError):
        # The base grid has passed, so the cause is overflow, or a covariance or noise lost to rounding.
        return None
    _, theta, belief = experiment.scenario.typical()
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
    return Ladder(rungs, floor, floor, bounded, dropped)
