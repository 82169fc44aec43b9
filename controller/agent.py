"""One IET-DMFC agent (Algorithm 4), for use in any simulator or device."""

from __future__ import annotations

from dataclasses import dataclass, field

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
from ietdmfc.base.exceptions import InputError, ModelWarning, warn
from ietdmfc.controller.advice import warn_of_intervals, warn_of_unidentified
from ietdmfc.controller.correction.gains import ErrorCovariance
from ietdmfc.controller.correction.gate import Gate
from ietdmfc.controller.correction.strategy import MODIFIED, Strategy
from ietdmfc.controller.correction.updates import Update
from ietdmfc.controller.correction.waiting import Wait
from ietdmfc.controller.hold_bias import warn_of_hold
from ietdmfc.controller.regret.cells import prediction_curve
from ietdmfc.dynamics.game.held_steps import check_game, state_reader
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.game.motion import Motion, motion_of
from ietdmfc.dynamics.integrators.steps import unroll
from ietdmfc.dynamics.sensor import Sensor
from ietdmfc.dynamics.state_space import Readout
from ietdmfc.estimation.estimators import Estimator
from ietdmfc.estimation.fitting import sized
from ietdmfc.estimation.sets.error_sets import ErrorSet
from ietdmfc.scenario.holding import readout_at
from ietdmfc.scenario.scenario import Scenario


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


@dataclass(eq=False)
class _Record:
    """What an agent has gathered since its last modification.

    Attributes
    ----------
    departures : list of (control,)
        For each step, the control that was applied less the one that the agent gave.
    calls : dict
        The times at which it was asked for a control, each with the state that was given.
        Under a hold they go back to the latest observation only, and have the control.
    wait : Wait, optional
        The precision so far, if a modification is waiting at the gate.
    """

    times: list[float] = field(default_factory=list)
    readings: list[Array] = field(default_factory=list)
    departures: list[Array] = field(default_factory=list)
    calls: dict[float, Array] = field(default_factory=dict)
    wait: Wait | None = None


class Agent:
    """An agent that sees only its own state, and corrects its belief about the mean field from it.

    Call `observe` at each observation time, the first included, and `control` whenever a control is needed.
    The agent assumes that all others follow the same rules, and observe and modify when it does.

    Parameters
    ----------
    game : Game
    belief : (state,)
        What the agent takes the mean field to be at its first observation.
    modify_at : sequence of float
        The agent modifies its strategy at its first observation at or after each of these times.
    hold : bool
        Whether the agent computes its control at each observation, from its reading, and holds it until the
        next, as a digital controller does. Otherwise it assumes continuous feedback, as in the paper.
    sensor : Sensor, optional
        What `observe` is given. By default it is the state, without error.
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

    Examples
    --------
    >>> import ietdmfc as mf
    >>> agent = mf.Agent(mf.example("paper").model, belief=10, modify_at=[0.2], hold=True, agents=100)
    >>> for time, state in [(0, 0.0), (0.1, 1.8), (0.2, 3.3)]:
    ...     event = agent.observe(time, state)
    ...     control = agent.control(time)
    >>> event.outcome, control.shape
    ('modified', (1,))
    """

    def __init__(
        self,
        game: Game,
        belief: ArrayLike,
        modify_at: ArrayLike = (),
        *,
        hold: bool = False,
        sensor: Sensor | None = None,
        estimator: str | Estimator = "mle",
        error_set: ErrorSet | None = None,
        gate: Gate | None = None,
        agents: int | None = None,
        level: float = 0.95,
        seed: Seed = None,
    ) -> None:
        check_game(game)
        if not isinstance(hold, bool | np.bool_):
            raise InputError(f"hold must be True or False; got {hold!r:.80}.")
        self._game, self._hold, self._rng = game, bool(hold), as_generator(seed)
        self._belief = as_vector("belief", belief, game.dimension)
        scenario = Scenario(game, sensor=sensor)
        self._sensor, self._columns = scenario.sensor_formulas, scenario.readings
        self._strategy = Strategy(
            game, estimator, sized(error_set, ("",) * 2 * game.dimension), gate, agents, level
        )
        self._strategy.calibration.check_device(self._sensor, self._hold)
        self._due: list[float] = np.unique(as_finite("modify_at", modify_at)).tolist()
        for time in self._due:
            if not TIME_ROUNDING < time / game.T < 1 - TIME_ROUNDING:
                raise InputError(
                    f"modify_at holds {time:.12g}. Choose times strictly between 0 and T = {game.T:.12g}."
                )
        if hold and (readout := self._readout([0.0])) is not None:
            state_reader(readout.H)
        self._record, self._held = _Record(), np.zeros(len(game.R))
        self._before: ErrorCovariance | None = None
        self.history: list[Modification] = []

    def _time(self, time: float) -> float:
        return float(as_times([as_number("time", time)], self._game.T)[0])

    def _readout(self, times: list[float]) -> Readout | None:
        return readout_at(self._sensor, np.array(times))

    def _motion(self, times: list[float]) -> Motion:
        return motion_of(self._game, np.array(times), self._readout(times), self._hold)

    def _departure(self, time: float, applied: ArrayLike | None) -> Array:
        """The control that was applied until ``time``, less the one that the agent gave."""
        record = self._record
        if applied is None:
            if self._hold and record.calls and min(record.calls) >= time - TIME_ROUNDING * self._game.T:
                warn(
                    "A control was asked for before the observation at its time, so it was the old one. "
                    "Call observe first and control after it, or give observe the control that was applied.",
                    ModelWarning,
                )
            return np.zeros_like(self._held)
        if not self._hold:
            raise InputError(
                "applied is the control that was held since the last observation. Give hold=True."
            )
        if not record.times:
            raise InputError("No control was applied before the first observation. Leave applied out of it.")
        return as_vector("applied", applied, len(self._held)) - self._held

    def observe(
        self, time: float, state: ArrayLike, *, applied: ArrayLike | None = None
    ) -> Modification | None:
        """Record an observation. If a modification is due, try it.

        Parameters
        ----------
        time : float
        state : (state,) or (reading,)
            The agent's own state, or what its sensor reads of it.
        applied : (control,), optional
            Under a hold, the control that really acted since the last observation, as after saturation.
            The agent still assumes that the mean control of all agents is that of the feedback law.

        Returns
        -------
        Modification or None
            What happened, if a modification was due.
        """
        record, slack = self._record, TIME_ROUNDING * self._game.T
        time, reading = self._time(time), as_vector("state", state, self._columns)
        if record.times and time <= record.times[-1]:
            raise InputError(
                f"Observations must advance, but t = {time:.12g} follows {record.times[-1]:.12g}."
            )
        departure = self._departure(time, applied)
        state_read = self._state_of(time, reading) if self._hold else None
        due = bool(record.times and self._due and self._due[0] - slack <= time < self._game.T - slack)
        record.times.append(time)
        record.readings.append(reading)
        record.departures.append(departure)
        try:
            event = self._try(time) if due else None
        except BaseException:
            # An error leaves the agent as it was.
            del record.times[-1], record.readings[-1], record.departures[-1]
            record.wait = None
            raise
        if state_read is not None:
            self._held = self._game.control(time, state_read, self.prediction(time))
            self._record.calls.clear()
        if event is not None:
            self.history.append(event)
            if event.outcome == MODIFIED or not self._strategy.patient:
                self._due = [due for due in self._due if due - slack > time]
                if event.outcome != MODIFIED:
                    warn_of_unidentified([time])
        return event

    def _state_of(self, time: float, reading: Array) -> Array:
        """The least-squares state of one reading."""
        readout = self._readout([time])
        return reading if readout is None else state_reader(readout.H[0]) @ (reading - readout.offset[0])

    def _try(self, time: float) -> Modification:
        """Modify at the latest observation, if that is possible."""
        record = self._record
        outcome = None if record.wait is None else next(record.wait.extend(self._motion(record.times[-2:])))
        if outcome is None:
            update = Update(self._strategy, self._motion(record.times), self._before)
            if (outcome := update.outcome) == MODIFIED:
                return self._modify(update)
            if record.wait is None and self._strategy.patient:
                record.wait = Wait(self._strategy, update.motion, self._before)
                list(record.wait.extend(update.motion))
        return Modification(time, self._due[0], outcome, self.prediction(time))

    def _modify(self, update: Update) -> Modification:
        record, motion, readings = self._record, update.motion, np.array(self._record.readings)
        warn_of_intervals([update])
        motion.warn_if_unstable()
        if motion.held is not None:
            # The loop is linear, so taking out what the departures did leaves readings of the feedback law.
            moved = np.zeros((len(readings), motion.dimension, 1))
            moved[1:] = motion.held.plant.own_input @ np.array(record.departures)[1:, :, None]
            readings -= (motion.readout.H @ unroll(motion.own.flow, moved))[..., 0]
        elif record.calls:
            warn_of_hold(update, record.calls, record.calls[min(record.calls)], readings, self._belief)
        estimate, lower, upper, flagged = (
            part[0] for part in update.correct(readings[None], self._belief[None], self._rng)
        )
        self._belief, self._before = estimate.copy(), update.after
        self._record = _Record(record.times[-1:], record.readings[-1:], record.departures[-1:])
        return Modification(record.times[-1], self._due[0], MODIFIED, estimate, lower, upper, bool(flagged))

    def _started(self, time: float, start: float) -> None:
        if time < start - TIME_ROUNDING * self._game.T:
            raise InputError(f"The agent's current strategy starts at t = {start:.12g}; got t = {time:.12g}.")

    def prediction(self, time: float) -> Array:
        """The mean field that the agent expects (32), from its last modification on.

        Parameters
        ----------
        time : float

        Returns
        -------
        (state,)
        """
        time = self._time(time)
        if not self._record.times:
            raise InputError("The agent's belief has no date yet. Call observe() with its first state.")
        start = self._record.times[0]
        self._started(time, start)
        if time <= start:
            return self._belief.copy()
        return np.asarray(prediction_curve(self._game, start)(time) @ np.append(self._belief, 1.0))

    def control(self, time: float, state: ArrayLike | None = None) -> Array:
        """The feedback (33). Under a hold it is the control from the latest observation.

        Parameters
        ----------
        time : float
        state : (state,)
            The agent's true state, on which continuous feedback acts. Under a hold it is not used.

        Returns
        -------
        (control,)
        """
        record, prediction, time = self._record, self.prediction(time), self._time(time)
        if self._hold:
            self._started(time, record.times[-1])
            record.calls[time] = self._held
            return self._held.copy()
        if state is None:
            raise InputError("Continuous feedback acts on the present state. Give state, or give hold=True.")
        record.calls[time] = state = as_vector("state", state, self._game.dimension)
        return self._game.control(time, state, prediction)
