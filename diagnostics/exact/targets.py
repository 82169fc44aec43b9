"""The step, the window and the number of pooled agents that reach a wanted standard error."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import TIME_ROUNDING, Array
from ietdmfc.base.exceptions import InputError, NumericalError
from ietdmfc.base.limits import LIMITS, check_limit
from ietdmfc.diagnostics.exact.floor import standard_errors
from ietdmfc.diagnostics.exact.sampling import Sampling
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.estimation.likelihood.factor import factorise

# Where coefficients vary, each grid that is tried must be integrated, so the search stops at this many steps.
MOST_STEPS = 2**14
# More steps can give a larger error, as where a coefficient jumps, so every count up to this one is tried.
_EVERY_COUNT = 100
# An error that equals the target but for rounding has reached it.
_SLACK = 1 + 1e-10
# An error has levelled off if four times as many steps leave this share of it.
_LEVEL = 0.95

# A number of steps in, the standard errors (estimand,) out.
_Errors = Callable[[int], Array]


class Need(NamedTuple):
    """Three ways to reach a standard error, each with the rest of the design as it is. None where none does.

    Attributes
    ----------
    step : float
        The longest equal step over the same window, if up to 100 steps will do and nothing is unknown.
        Otherwise one that is enough, and within 1% of the longest if more steps keep lowering the error.
    window : float
        The shortest length of time from the same start, at the same step. The error of a game's mean field
        can fall and rise again, and a dip shorter than 1% of the time up to T may be missed.
    agents : int
        The fewest independent paths to pool.
    remark : str
        Why a way is closed.
    """

    step: float | None
    window: float | None
    agents: int | None
    remark: str


def is_constant(model: Game | LinearSDE) -> bool:
    """Whether all steps of one length carry the same information, so that the window has no end."""
    return isinstance(model, LinearSDE) and not model.varies


def _has_equal_steps(sampling: Sampling) -> bool:
    """Whether a path's information is that of one step, times the number of steps."""
    return is_constant(sampling.scenario.model) and _is_plain(sampling)


def _is_plain(sampling: Sampling) -> bool:
    """Whether each step has rows of its own in one least-squares problem, so that many grids are cheap."""
    return sampling.transitions.fully_observed and not sampling.scenario.unknown


def needs_for(sampling: Sampling, floor: Array, target: float) -> list[Need]:
    """For each estimand, how ``sampling`` must change to reach ``target``."""
    span, by_steps = float(np.ptp(sampling.times)), _refined(sampling)
    tried = _step_counts(sampling)
    slack = 0.0 if _has_equal_steps(sampling) else 0.01
    windows, limit = _windows(sampling, by_steps, target)
    needs = []
    for k, window in enumerate(windows):
        remarks, count = [], None
        if np.isinf(floor[k]):
            remarks.append("No step is enough, since the path does not identify it.")
        elif floor[k] > target * _SLACK:
            remarks.append(f"No step is enough, since the floor is {floor[k]:.6g}.")
        elif sampling.scenario.inputs:
            remarks.append("No other step is tried, since the inputs come with their times.")
        elif (count := _least(by_steps, k, target, tried, slack)) is None:
            remarks.append(_beyond_the_search(by_steps, k, tried[-1], floor[k]))
        if window is None:
            remarks.append(f"No window {limit} is enough.")
        if (agents := _repeats(sampling.information.std_error[k], target)) is None:
            remarks.append("No number of agents is enough on this grid.")
        needs.append(Need(None if count is None else span / count, window, agents, " ".join(remarks)))
    return needs


def _beyond_the_search(errors: _Errors, estimand: int, most: int, floor: float) -> str:
    """Why no count up to ``most`` is enough. Where the floor is not known, there may yet be one."""
    last = errors(most)[estimand]
    if np.isnan(floor) and np.isfinite(last) and last > _LEVEL * errors(max(most // 4, 1))[estimand]:
        return f"No step seems enough: the error has levelled off at {last:.3g} by {most:,} steps."
    return f"It would take more than {most:,} steps, where the search ends."


def _most_steps(sampling: Sampling) -> int:
    if _has_equal_steps(sampling):
        return LIMITS["steps"]
    return min(MOST_STEPS, 2**20 // sampling.scenario.dimension**2)


def _doublings(steps: int, most: int) -> list[int]:
    return [steps << k for k in range(max(most // steps, 1).bit_length())]


def _step_counts(sampling: Sampling) -> list[int]:
    """The numbers of steps to try on the same window, in increasing order."""
    most = _most_steps(sampling)
    few = min(_EVERY_COUNT, most)
    small = _doublings(1, few) if sampling.scenario.unknown else range(1, few + 1)
    return sorted({*small, *_doublings(len(sampling.times) - 1, most)})


def _repeats(error: float, target: float, count: int = 1) -> int | None:
    """How many independent copies reach ``target``, if ``count`` of them give ``error``."""
    ratio = float(error) / (target * _SLACK)
    needed = count * ratio * ratio
    return max(math.ceil(needed), 1) if math.isfinite(needed) else None


def _least(errors: _Errors, estimand: int, target: float, tried: Sequence[int], slack: float) -> int | None:
    """The first of the increasing counts ``tried`` that reaches ``target``, narrowed down by bisection."""

    def enough(count: int) -> bool:
        return bool(errors(count)[estimand] <= target * _SLACK)

    low = 0
    for high in tried:
        if enough(high):
            while high - low > max(1, slack * low):
                middle = (low + high) // 2
                low, high = (low, middle) if enough(middle) else (middle, high)
            return high
        low = high
    return None


def errors_or_infinity(sampling: Sampling, estimands: int) -> Array:
    """The standard errors of ``sampling``, all infinite if no fit can be made on it."""
    try:
        return sampling.information.std_error
    except (InputError, NumericalError):
        # A step so long that an unstable system overflows, or its covariance rounds to a singular one,
        # is a step at which no fit can be made.
        return np.full(estimands, np.inf)


def _refined(sampling: Sampling) -> _Errors:
    """The standard errors from equal steps over the same window."""
    estimands = len(sampling.information.std_error)

    @cache
    def errors(steps: int) -> Array:
        if not _has_equal_steps(sampling):
            return errors_or_infinity(sampling.evenly(steps), estimands)
        one_step = Sampling(sampling.scenario, np.array([0.0, np.ptp(sampling.times) / steps]))
        return errors_or_infinity(one_step, estimands) / math.sqrt(steps)

    return errors


def _windows(sampling: Sampling, by_steps: _Errors, target: float) -> tuple[list[float | None], str]:
    """The shortest window for each estimand, and in words how far the search went."""
    scenario, times = sampling.scenario, sampling.times
    steps, span = len(times) - 1, float(np.ptp(times))
    if _has_equal_steps(sampling):
        counts = [_repeats(error, target, steps) for error in by_steps(steps)]
        return [None if count is None else count * span / steps for count in counts], "at this step"
    if not scenario.inputs:
        horizon = scenario.model.T
        if is_constant(scenario.at_truth().model):
            # Nothing happens to such a model at T, so the window may pass it.
            horizon = times[0] + span / steps * max(_most_steps(sampling), steps)
        sampling = Sampling(scenario, _extended(times, horizon))
    return _shortest_windows(sampling, target), f"up to t = {sampling.times[-1]:g}"


def _extended(times: Array, horizon: float | None) -> Array:
    """``times``, continued at their mean step to ``horizon``."""
    step = np.ptp(times) / (len(times) - 1)
    if horizon is None or horizon - times[-1] <= TIME_ROUNDING * horizon:
        return times
    more = (horizon - times[-1]) / step * (1 - TIME_ROUNDING)
    check_limit("steps", more, "A target is sought up to T at the same step, so use a longer step.")
    return np.concatenate([times, times[-1] + step * np.arange(1, math.ceil(more)), [horizon]])


def _shortest_windows(sampling: Sampling, target: float) -> list[float | None]:
    model, times, steps = sampling.transitions, sampling.times, len(sampling.times) - 1
    count = len(model.parameters) + len(sampling.scenario.unknown)
    estimands = count + len(model.mean_field_names)

    @cache
    def errors(first: int) -> Array:
        if not _is_plain(sampling):
            return errors_or_infinity(sampling.first(first), estimands)
        weights = np.eye(count)
        if model.mean_field is not None:
            weights = np.vstack([weights, model.mean_field.design[first]])
        return standard_errors(factorise(design_of(model).matrix[: first * model.dimension]), weights)

    # A parameter's error only falls as the window grows. The mean field moves with the end of the window, so
    # its error can fall and rise again, and needs a scan.
    doubling = sorted({*_doublings(1, steps), steps})
    scan = np.unique(np.rint(np.r_[np.geomspace(1, steps, 64), np.linspace(1, steps, 128)]).astype(int))
    found = [
        _least(errors, k, target, doubling if k < count else scan.tolist(), 0.0) for k in range(estimands)
    ]
    return [None if first is None else float(times[first] - times[0]) for first in found]
