"""One IET-DMFC agent (Algorithm 4), for use in any simulator."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import (
    TIME_ROUNDING,
    Array,
    Seed,
    as_finite,
    as_generator,
    as_number,
    as_times,
    as_vector,
)
from ietdmfc.base.exceptions import IdentificationWarning, InputError, warn
from ietdmfc.controller.correction.gains import ErrorCovariance
from ietdmfc.controller.correction.gate import Gate
from ietdmfc.controller.correction.strategy import Strategy
from ietdmfc.controller.correction.updates import MODIFIED, Update, check_intervals
from ietdmfc.controller.regret.cells import prediction_curve
from ietdmfc.dynamics.game.model import Game
from ietdmfc.estimation.estimators import Estimator
from ietdmfc.estimation.fitting import sized
from ietdmfc.estimation.sets.error_sets import ErrorSet


@dataclass(frozen=True, eq=False)
class Modification:
    """One attempt to modify the strategy.

    Attributes
    ----------
    t, scheduled : float
        When it was tried, and when it was due.
    outcome : {"modified", "unidentified", "imprecise"}
        Unless it is ``"modified"``, the agent kept its belief and its observations.
    estimate : (state,)
        What the agent takes the mean field to be from then on.
    lower, upper : (state,) or None
        The interval for the mean field, if a modification was made.
    flagged : bool
        Whether the gate found that the segment's innovations reject the model.
    """

    t: float
    scheduled: float
    outcome: str
    estimate: Array
    lower: Array | None = None
    upper: Array | None = None
    flagged: bool = False


class Agent:
    """An agent that sees only its own state, and corrects its belief about the mean field from it.

    Call `observe` at each observation time, the first included, and `control` whenever a control is needed.
    The agent assumes that all others modify when it does.

    Parameters
    ----------
    game : Game
    belief : (state,)
        What the agent takes the mean field to be at its first observation.
    modify_at : sequence of float
        The agent modifies its strategy at its first observation at or after each of these times.
    estimator : {"mle", "wls", "bayes", "carry"} or Estimator
        ``"mle"`` is the paper's. ``"carry"`` uses what earlier segments taught, and assumes that all do so.
    error_set : ErrorSet, optional
        Λ, for ``"mle"`` and ``"bayes"``.
    gate : Gate, optional
    agents : int, optional
        The size of the population, for exact standard errors and intervals. Without it they are those for
        N → ∞, which on a long segment can be far too narrow at any N.
    level : float
        The level of the intervals in `history`.
    seed : int or Generator, optional
        For an estimator that draws random numbers.

    Attributes
    ----------
    history : list of Modification
    """

    def __init__(
        self,
        game: Game,
        belief: ArrayLike,
        modify_at: ArrayLike = (),
        *,
        estimator: str | Estimator = "mle",
        error_set: ErrorSet | None = None,
        gate: Gate | None = None,
        agents: int | None = None,
        level: float = 0.95,
        seed: Seed = None,
    ) -> None:
        if not isinstance(game, Game):
            raise InputError(f"game must be a Game, such as a scenario's model; got {type(game).__name__}.")
        self._game, self._rng = game, as_generator(seed)
        self._belief = as_vector("belief", belief, game.dimension)
        error_set = sized(error_set, ("",) * 2 * game.dimension)
        self._strategy = Strategy(game, estimator, error_set, gate, agents, level)
        self._due: list[float] = np.unique(as_finite("modify_at", modify_at)).tolist()
        for time in self._due:
            if not TIME_ROUNDING < time / game.T < 1 - TIME_ROUNDING:
                raise InputError(
                    f"modify_at holds {time:.12g}. Choose times strictly between 0 and T = {game.T:.12g}."
                )
        self._times: list[float] = []
        self._states: list[Array] = []
        self._knowledge: ErrorCovariance | None = None
        self.history: list[Modification] = []

    def _time(self, time: float) -> float:
        return float(as_times([as_number("time", time)], self._game.T)[0])

    def observe(self, time: float, state: ArrayLike) -> Modification | None:
        """Record the agent's own ``state``. If a modification is due, try it and return what happened."""
        time, state = self._time(time), as_vector("state", state, self._game.dimension)
        if self._times and time <= self._times[-1]:
            raise InputError(
                f"Observations must advance, but t = {time:.12g} follows {self._times[-1]:.12g}."
            )
        slack = TIME_ROUNDING * self._game.T
        if not (self._times and self._due and self._due[0] - slack <= time < self._game.T - slack):
            self._times.append(time)
            self._states.append(state)
            return None

        # Nothing is recorded until the estimator has returned, so an error leaves the agent as it was.
        times, states = [*self._times, time], [*self._states, state]
        update = Update(self._strategy, self._game.segment(times), self._knowledge)
        if update.outcome == MODIFIED:
            check_intervals([update])
            estimate, lower, upper, flagged = update.correct(
                np.array([states]), self._belief[None], self._rng
            )
            event = Modification(
                time, self._due[0], MODIFIED, estimate[0], lower[0], upper[0], bool(flagged[0])
            )
            self._belief, self._knowledge = estimate[0].copy(), update.after
            times, states = [time], [state]
        else:
            event = Modification(time, self._due[0], update.outcome, update.predict(self._belief[None])[0])
        self._times, self._states = times, states
        self.history.append(event)
        if update.outcome == MODIFIED or not self._strategy.patient:
            self._due = [due for due in self._due if due - slack > time]
            if update.outcome != MODIFIED:
                warn(unidentified_message([time]), IdentificationWarning)
        return event

    def prediction(self, time: float) -> Array:
        """The mean field that the agent expects at ``time`` (32), from its last modification on."""
        time = self._time(time)
        if not self._times:
            raise InputError("The agent's belief has no date yet. Call observe() with its first state.")
        start = self._times[0]
        if time < start - TIME_ROUNDING * self._game.T:
            raise InputError(f"The agent's current strategy starts at t = {start:.12g}; got t = {time:.12g}.")
        if time <= start:
            return self._belief.copy()
        return np.asarray(prediction_curve(self._game, start)(time) @ np.append(self._belief, 1.0))

    def control(self, time: float, state: ArrayLike) -> Array:
        """The feedback (33) for the agent's ``state`` at ``time``, shape (control,). Nothing is recorded."""
        state = as_vector("state", state, self._game.dimension)
        return self._game.control(time, state, self.prediction(time))


def unidentified_message(times: list[float]) -> str:
    """The warning for modifications that could not be made."""
    shown = ", ".join(f"{time:g}" for time in times[:5]) + (", …" if len(times) > 5 else "")
    return (
        f"At t = {shown} the observations do not identify the mean field, so the belief is kept. "
        "Leave more steps before a modification, and check that C or F is not zero."
    )
