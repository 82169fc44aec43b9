"""The precision of a scenario's design."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, as_positive
from ietdmfc.base.exceptions import IdentificationWarning, InputError, ModelWarning, NumericalError, warn
from ietdmfc.base.output.tables import printable
from ietdmfc.diagnostics.estimands import estimand_weights
from ietdmfc.diagnostics.exact.floor import ACCURACY, floor_errors
from ietdmfc.diagnostics.exact.partial_floor import AGREEMENT, independent_readings, partial_floor
from ietdmfc.diagnostics.exact.precision import Precision, StandardErrors
from ietdmfc.diagnostics.exact.sampling import Sampling
from ietdmfc.diagnostics.exact.targets import needs_for
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.estimation.likelihood.factor import describe
from ietdmfc.scenario.scenario import Scenario


def precision(
    scenario: Scenario | Game | LinearSDE,
    times: ArrayLike | None = None,
    *,
    target: float | None = None,
    inputs: Any = None,
) -> Precision:
    """The standard errors from one path at ``times``, and the floor that no sampling rate can beat.

    With known coefficients they are exact for the unconstrained estimate. With unknowns they come from the
    expected information of θ and the unknowns together, at their true values, and hold for long paths.
    A game has infinitely many agents, and none modifies its strategy between the times.

    Parameters
    ----------
    scenario : Scenario, Game or LinearSDE
    times : (time,), optional
        By default the schedule's, over [0, T].
    target : float, optional
        A wanted standard error, in the unit of each estimand. The result then has the step, the window and
        the number of pooled agents that reach it.
    inputs : dict or DataFrame, optional
        The value of each of the scenario's inputs at each time.

    Returns
    -------
    Precision

    Warns
    -----
    IdentificationWarning
        If something is not identified. Its standard error is infinite.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> design = mf.precision(mf.example("paper"), [0, 1, 2])
    >>> design.std_error.round(3).tolist(), design.floor.round(3).tolist()
    ([0.454, 0.194], [0.176, 0.1])
    """
    scenario = _checked(scenario, times)
    target = None if target is None else as_positive("target", target)
    timeline = scenario.family([scenario.times if times is None else times], inputs).timeline
    if timeline.times[0] == timeline.times[-1]:
        raise InputError("A design needs at least two times, so that a path has a step.")
    sampling = Sampling(scenario, timeline.times, timeline.inputs)
    information, errors = sampling.information
    floor = floor_or_unknown(sampling, errors)

    parameters = scenario.parameters + tuple(scenario.unknown)
    fields, count = sampling.transitions.mean_field_names, len(parameters)
    notes = _identification_notes(sampling, parameters + fields, errors, floor)
    if notes:
        warn(" ".join(notes), IdentificationWarning)
    needs = (
        () if target is None else zip(parameters + fields, needs_for(sampling, floor, target), strict=True)
    )
    population = scenario.population if isinstance(scenario.model, Game) else None
    return Precision(
        parameters=parameters,
        std_error=errors[:count],
        floor=floor[:count],
        times=sampling.times,
        information=information,
        mean_field=StandardErrors(fields, errors[count:], floor[count:]) if fields else None,
        target=target,
        needed=dict(needs),
        _notes=(*_conditions(sampling), *notes),
        _population=population.agents if population else None,
    )


def _checked(scenario: object, times: ArrayLike | None) -> Scenario:
    if isinstance(scenario, Game | LinearSDE):
        if times is None:
            raise InputError("A model has no schedule. Give times, or give a Scenario that has a schedule.")
        scenario = Scenario(scenario)
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"precision needs a Scenario, a Game or a LinearSDE; got {type(scenario).__name__}. "
            "Read a file with load_scenario."
        )
    if not scenario.parameters and not scenario.unknown:
        raise InputError("The model has nothing to estimate, and so no precision. Add K, or an [unknown].")
    scenario.at_truth("precision")
    return scenario


def floor_or_unknown(sampling: Sampling, errors: Array) -> Array:
    """The floor of each estimand, which must not be above the ``errors`` of any grid on the same window.

    It is NaN with unknowns or a held control, and NaN with a warning where it cannot be computed.
    """
    if sampling.scenario.unknown or sampling.scenario.hold:
        return np.full(len(errors), np.nan)
    model = sampling.transitions
    weights = estimand_weights(model)
    try:
        if model.readout is None or (independent_readings(model.readout.H).sum(axis=1) == model.size).all():
            # Fast sampling averages a sensor's noise away, and leaves the whole path.
            floor = floor_errors(
                sampling.scenario.model, sampling.times, weights, sampling.timeline, model.start
            )
            slack = ACCURACY
        else:
            floor, slack = partial_floor(sampling, weights), AGREEMENT
    except NumericalError as error:
        cause = str(error)
    else:
        if (floor <= errors * (1 + slack)).all():
            return np.minimum(floor, errors)
        cause = (
            "It comes out above the grid's standard error, which is impossible. Either K or D has a pulse "
            "too short to be found, or rounding has blurred one of the two. Put times at the ends of a pulse."
        )
    warn(f"The floor is not known. {cause}", ModelWarning)
    return np.full(len(errors), np.nan)


def _conditions(sampling: Sampling) -> list[str]:
    """What the numbers assume, and why there is no floor if there is none."""
    notes = []
    if sampling.scenario.unknown:
        notes.append(
            "These come from the expected information at the true values. They hold for long paths; a study "
            "shows how far a short one departs from them."
        )
    if sampling.scenario.hold:
        notes.append("There is no floor: a control is held for one step, so another step is another system.")
    elif sampling.scenario.unknown:
        notes.append(
            "No floor is given with unknowns. A noise level has none; for the others, compare finer steps."
        )
    return notes


def _identification_notes(
    sampling: Sampling, names: tuple[str, ...], errors: Array, floor: Array
) -> list[str]:
    notes = []
    for which, how in ((np.isinf(floor), "at any sampling rate"), (~np.isinf(floor), "on this grid")):
        if lost := [printable(names[k]) for k in np.flatnonzero(np.isinf(errors) & which)]:
            notes.append(f"Not identified {how}: {', '.join(lost)}.")
    if notes and not sampling.scenario.unknown:
        factor = design_of(sampling.transitions).factor
        if factor.rank and len(seen := factor.combinations()):
            combinations = "; ".join(describe(row, sampling.transitions.parameters) for row in seen)
            notes.append(f"Identified in their place: {printable(combinations)}.")
    return notes
