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
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.estimation.likelihood.factor import factorise

# Where coefficients vary, each grid that is tried must be integrated, so the search stops at this many steps.
MOST_STEPS = 2**14
# More steps can give a larger error, as where a coefficient jumps, so every count up to this one is tried.
_EVERY_COUNT = 100
# An error that equals the target but for rounding has reached it.
_SLACK = 1 + 1e-10

# A number of steps in, the standard errors (estimand,) out.
_Errors = Callable[[int], Array]


class Need(NamedTuple):
    """Three ways to reach a standard error, each with the rest of the design as it is. None where none does.

    Attributes
    ----------
    step : float
        The longest equal step over the same window, if up to 100 steps will do. Otherwise one that is
        enough, and within 1% of the longest if the error keeps falling as the steps grow in number.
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


def needs_for(
    model: Game | LinearSDE, grid: GaussianTransitions, weights: Array, floor: Array, target: float
) -> list[Need]:
    """For each row of ``weights`` (θ, then the mean field), how ``grid`` must change to reach ``target``."""
    steps, span = len(grid.times) - 1, float(np.ptp(grid.times))
    errors, by_steps = standard_errors(design_of(grid).factor, weights), _refined(model, grid.times, weights)
    most = LIMITS["steps"] if is_constant(model) else min(MOST_STEPS, 2**20 // grid.dimension**2)
    doubled = (steps << k for k in range(max(most // steps, 1).bit_length()))
    finer = sorted({*range(1, min(_EVERY_COUNT, most) + 1), *doubled})
    if is_constant(model):
        counts = [_repeats(error, target, steps) for error in by_steps(steps)]
        windows, limit = [None if count is None else count * span / steps for count in counts], "at this step"
    else:
        times = _extended(grid.times, model.T)
        windows = _shortest_windows(model.transitions(times), target)
        limit = f"up to t = {times[-1]:g}"

    needs = []
    for k, window in enumerate(windows):
        remarks = []
        hopeless = floor[k] > target * _SLACK
        count = None if hopeless else _least(by_steps, k, target, finer, 0.0 if is_constant(model) else 0.01)
        if hopeless and np.isinf(floor[k]):
            remarks.append("No step is enough, since the path does not identify it.")
        elif hopeless:
            remarks.append(f"No step is enough, since the floor is {floor[k]:.6g}.")
        elif count is None:
            remarks.append(f"It would take more than {finer[-1]:,} steps, where the search ends.")
        if window is None:
            remarks.append(f"No window {limit} is enough.")
        if (agents := _repeats(errors[k], target)) is None:
            remarks.append("No number of agents is enough on this grid.")
        needs.append(Need(None if count is None else span / count, window, agents, " ".join(remarks)))
    return needs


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


def _refined(model: Game | LinearSDE, times: Array, weights: Array) -> _Errors:
    """The standard errors from equal steps over the window of ``times``."""

    @cache
    def errors(steps: int) -> Array:
        if is_constant(model):
            grid, copies = np.array([0.0, np.ptp(times) / steps]), steps
        else:
            grid, copies = np.linspace(times[0], times[-1], steps + 1), 1
        try:
            return standard_errors(design_of(model.transitions(grid)).factor, weights) / math.sqrt(copies)
        except (InputError, NumericalError):
            # A step so long that an unstable system overflows, or its covariance rounds to a singular one,
            # is a step at which no fit can be made.
            return np.full(len(weights), np.inf)

    return errors


def _extended(times: Array, horizon: float | None) -> Array:
    """``times``, continued at their mean step to ``horizon``."""
    step = np.ptp(times) / (len(times) - 1)
    if horizon is None or horizon - times[-1] <= TIME_ROUNDING * horizon:
        return times
    more = (horizon - times[-1]) / step * (1 - TIME_ROUNDING)
    check_limit("steps", more, "A target is sought up to T at the same step, so use a longer step.")
    return np.concatenate([times, times[-1] + step * np.arange(1, math.ceil(more)), [horizon]])


def _shortest_windows(grid: GaussianTransitions, target: float) -> list[float | None]:
    design, steps, own = design_of(grid), len(grid.times) - 1, np.eye(len(grid.parameters))

    @cache
    def errors(count: int) -> Array:
        weights = own if grid.mean_field is None else np.vstack([own, grid.mean_field.design[count]])
        return standard_errors(factorise(design.matrix[: count * grid.dimension]), weights)

    # The mean field moves with the end of the window, so its error can fall and rise again. Hence the scan.
    tried = (
        np.unique(np.rint(np.r_[np.geomspace(1, steps, 64), np.linspace(1, steps, 128)])).astype(int).tolist()
    )
    counts = [_least(errors, k, target, tried, 0.0) for k in range(len(errors(steps)))]
    return [None if count is None else float(grid.times[count] - grid.times[0]) for count in counts]
