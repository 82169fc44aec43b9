"""The precision of a scenario's design."""

from numpy.typing import ArrayLike

from ietdmfc.base.exceptions import InputError
from ietdmfc.diagnostics.exact.precision import Precision, assess
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.scenario.scenario import Scenario


def precision(
    scenario: Scenario | Game | LinearSDE, times: ArrayLike | None = None, *, target: float | None = None
) -> Precision:
    """The exact standard errors from one path at ``times``, and the floor that no sampling rate can beat.

    They are those of the unconstrained estimate, with the noise D known. A game has infinitely many agents,
    and none modifies its strategy between the times.

    Parameters
    ----------
    scenario : Scenario, Game or LinearSDE
    times : (time,), optional
        By default the schedule's, over [0, T].
    target : float, optional
        A wanted standard error, in the unit of each estimand. The result then has the step, the window and
        the number of pooled agents that reach it.

    Warns
    -----
    IdentificationWarning
        If something is not identified. Its standard error is infinite.
    """
    if isinstance(scenario, Game | LinearSDE):
        if times is None:
            raise InputError("A model has no schedule. Give times, or give a Scenario that has a schedule.")
        scenario = Scenario(scenario)
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"precision needs a Scenario, a Game or a LinearSDE; got {type(scenario).__name__}. "
            "Read a file with load_scenario."
        )
    population = scenario.population if isinstance(scenario.model, Game) else None
    return assess(
        scenario.model, scenario.transitions(times), target, population.agents if population else None
    )
