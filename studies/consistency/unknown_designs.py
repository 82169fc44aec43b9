"""The designs of a consistency study with unknowns, and what the expected information says of them."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ietdmfc.base.arrays import Array, Mask
from ietdmfc.base.exceptions import InputError, NumericalError
from ietdmfc.diagnostics.exact.sampling import Sampling
from ietdmfc.diagnostics.exact.targets import errors_or_infinity, is_constant
from ietdmfc.diagnostics.montecarlo.conditions import Condition
from ietdmfc.diagnostics.montecarlo.resolution import check_resolution
from ietdmfc.diagnostics.verdicts.rates import FLAT, TAIL
from ietdmfc.studies.consistency.ladders import BASE_STEPS, most_steps, quarterings
from ietdmfc.studies.framework.experiment import Experiment
from ietdmfc.studies.framework.workload import affordable, fit_seconds

NO_NOISE = "Less noise is not studied, since with unknowns the noise may itself be one."
_MOST_POOLED = 64
# Theory looks for a floor at steps so many times shorter than any that is simulated.
_AHEAD = 64

#: Regime → size → condition.
Designs = dict[str, dict[float, Condition]]


def _errors(experiment: Experiment, sampling: Sampling) -> Array:
    """The expected standard errors of θ and the unknowns."""
    count = len(experiment.parameters)
    return errors_or_infinity(sampling, count)[:count]


def _short_grid(experiment: Experiment) -> Array:
    """At most `BASE_STEPS` of the schedule's steps, thinned as far as makes them say most.

    A step much longer than the model's time constants hides them, and so does a window that is much shorter.
    """
    scenario = experiment.scenario
    times = scenario.times
    widest = math.ceil((len(times) - 1) / BASE_STEPS)
    if scenario.hold or widest == 1:
        # Under a hold, another step would be another controller.
        return times
    grids = [
        times[:: math.ceil(widest / 4**k)][: BASE_STEPS + 1] for k in range(widest.bit_length() // 2 + 2)
    ]
    errors = [np.nan_to_num(_errors(experiment, Sampling(scenario, grid))) for grid in grids]
    return grids[int(np.log(errors).sum(axis=1).round(6).argmin())]


def _sampled_window(experiment: Experiment, fewest: int, most: int) -> float:
    """The window that is sampled in ``fewest`` to ``most`` steps: the scenario's, or a part of a long one.

    Steps much longer than the schedule's can hide the model, and an error then falls only towards its floor.
    """
    scenario = experiment.scenario
    window = float(scenario.times[-1])
    while not scenario.hold and window / fewest > 4 * scenario.times[1]:
        sampling = Sampling(scenario, np.array([0.0, window]))
        coarse, fine = (_errors(experiment, sampling.evenly(count)) for count in (fewest, most))
        falling = fine < (most / fewest) ** (FLAT / 2) * coarse
        if not (falling & has_floor(experiment)).any():
            break
        window /= 4
    return window


def designs_of(experiment: Experiment, regimes: Sequence[str]) -> Designs:
    """The four designs of each regime that the rate is fitted to, as far as they can be simulated."""
    times, short = experiment.scenario.times, _short_grid(experiment)
    counts = quarterings(most_steps(len(experiment.model.states)), TAIL)
    if is_constant(experiment.truth.model):
        windows = [short[1] * np.arange(count + 1) for count in counts]
    else:
        windows = [times[: math.ceil((len(times) - 1) / 2**k) + 1] for k in reversed(range(TAIL))]
    sampled = _sampled_window(experiment, counts[0], counts[-1]) if "frequency" in regimes else 0.0
    sizes: dict[str, Sequence[Any]] = {
        "frequency": [np.linspace(0, sampled, count + 1) for count in counts],
        "window": windows,
        "agents": quarterings(min(experiment.finite or _MOST_POOLED, _MOST_POOLED), TAIL),
    }

    def design(regime: str, size: Any) -> tuple[float, Condition]:
        if regime == "window":
            return size[-1], experiment.condition(experiment.transitions(size))
        if regime == "agents":
            return size, experiment.condition(experiment.transitions(short), pooled=size)
        return len(size) - 1, experiment.condition(experiment.transitions(size))

    found: Designs = {regime: {} for regime in regimes if regime in sizes}
    if not found:
        raise InputError(f"{NO_NOISE} Choose from frequency, window and agents.")
    for regime, own in found.items():
        for size in sizes[regime]:
            try:
                value, condition = design(regime, size)
                check_resolution(condition)
            except (InputError, NumericalError):
                # The base grid has passed, so the cause is overflow, or noise that is lost to rounding.
                continue
            own[float(value)] = condition
        if not own:
            raise NumericalError(
                f"Under {regime}, the paths grow so large that their noise is lost to rounding. Shorten T or "
                "the step, or leave that regime out."
            )
    return found


def default_replications(experiment: Experiment, designs: Designs) -> int:
    """As many as a few minutes allow."""
    conditions = [condition for own in designs.values() for condition in own.values()]
    return affordable(sum(fit_seconds(experiment, one.agents * len(one.model.times)) for one in conditions))


@lru_cache(maxsize=1)
def has_floor(experiment: Experiment) -> Mask:
    """For which parameters the expected standard error stops falling as sampling gets more frequent.

    A short window shows this at steps far shorter than a simulation can afford.
    """
    steps = most_steps(len(experiment.model.states))
    window = Sampling(experiment.scenario, np.array([0.0, experiment.scenario.times[-1] / _AHEAD]))
    coarse, fine = (_errors(experiment, window.evenly(count)) for count in (steps // 4, steps))
    return np.asarray(np.isfinite(coarse + fine) & (fine > 4**FLAT * coarse))
