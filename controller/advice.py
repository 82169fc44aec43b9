"""The warnings of the controller: modifications not made, intervals too narrow, and harmful schedules."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import IdentificationWarning, ModelWarning, ScheduleWarning, warn
from ietdmfc.base.output.rounding import simulated
from ietdmfc.controller.correction.attempts import Attempt
from ietdmfc.controller.correction.strategy import IMPRECISE, UNIDENTIFIED
from ietdmfc.controller.correction.updates import TOO_SMALL, Update
from ietdmfc.controller.forecast import Forecast

# How often chance alone makes a simulation seem to contradict a right figure.
FALSE_ALARM = 0.001
# Regrets that differ by less than this share are equal up to rounding.
ROUNDING = 1e-9
_CAUSE = "An early modification acts on noisy estimates, and a late one can add to the loss."


def chance_margin(mcse: Array | float, replications: int) -> Array:
    """How far a mean over ``replications`` may lie from its expectation by chance. For one, this is NaN."""
    return np.asarray(-stdtrit(replications - 1, FALSE_ALARM / 2) * mcse)


def warn_of_unidentified(times: Sequence[float]) -> None:
    """Warn of modifications that the observations did not allow."""
    shown = ", ".join(f"{time:g}" for time in times[:5]) + (", …" if len(times) > 5 else "")
    warn(
        f"At t = {shown} the observations do not identify the mean field, so the belief is kept. "
        "Leave more steps before a modification, and check that C or F is not zero.",
        IdentificationWarning,
    )


def warn_of_refusals(attempts: Sequence[Attempt], times: Array) -> None:
    """Warn of the modifications that are not made."""
    if unidentified := [float(times[one.due]) for one in attempts if one.outcome == UNIDENTIFIED]:
        warn_of_unidentified(unidentified)
    if imprecise := [float(times[one.due]) for one in attempts if one.outcome == IMPRECISE]:
        warn(
            f"From t = {imprecise[0]:g} on, the estimate is never as precise as the gate demands, so "
            "the belief is kept. Raise the gate's std_error.",
            ScheduleWarning,
        )


def _implied_coverage(update: Update) -> float:
    return float(2 * ndtr(update.error_ratio * ndtri((1 + update.strategy.level) / 2)) - 1)


def warn_of_intervals(updates: Sequence[Update], proven: Array | None = None) -> None:
    """Warn if the intervals of these modifications rest on a borrowed factor, or are clearly too narrow.

    ``proven`` is, for each, a coverage that a simulation has shown every coordinate to reach.
    """
    for update in updates:
        update.strategy.calibration.check(*update.span)
    narrow = [
        update
        for k, update in enumerate(updates)
        if update.error_ratio < TOO_SMALL
        and not (proven is not None and proven[k] > _implied_coverage(update))
    ]
    if not narrow:
        return
    worst = min(narrow, key=lambda update: update.error_ratio)
    strategy, (start, end) = worst.strategy, worst.span
    remedy = (
        "An estimator that is a function gets the likelihood for N → ∞. Name a built-in estimator, or give "
        "the gate a calibration that is large enough."
        if callable(strategy.estimator)
        else "Leave the calibration out, and the exact standard error is used."
    )
    warn(
        f"On the segment from t = {start:g} to {end:g} the standard error of the mean field is too small for "
        f"N = {strategy.agents}: it is {worst.error_ratio:.2g} of the exact one of the linear estimate, "
        f"whose {100 * strategy.level:g}% interval would then cover about {_implied_coverage(worst):.0%}. "
        f"{remedy}",
        ModelWarning,
    )


def warn_of_forecast_harm(expected: Forecast, never: float, remedy: str) -> None:
    """Warn if the forecast regret is above that of ``never`` modifying."""
    if expected.regret <= never * (1 + ROUNDING):
        return
    digits = next(
        (count for count in range(4, 17) if f"{expected.regret:.{count}g}" != f"{never:.{count}g}"), 17
    )
    figures = f"regret {expected.regret:.{digits}g} against {never:.{digits}g}"
    if expected.exact:
        message = f"This schedule is forecast to do worse than never modifying: {figures}. {_CAUSE} {remedy}"
    else:
        message = (
            f"This schedule is forecast to do worse than never modifying ({figures}), but the forecast is "
            "not exact: it is that of least squares with no error set. Where the set binds, the schedule "
            "may do far better. Check it with run, or choose the times with plan --simulate (simulate=True)."
        )
    warn(message, ScheduleWarning)


def warn_of_simulated_harm(regret: float, mcse: float, never: float, remedy: str) -> None:
    """Warn that a simulated ``regret`` is above that of ``never`` modifying."""
    warn(
        f"This schedule did worse than never modifying: regret {simulated(regret, mcse)} against "
        f"{never:.4g}. {_CAUSE} {remedy}",
        ScheduleWarning,
    )
