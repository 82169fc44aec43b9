"""How a population moves and is read, in one form for continuous feedback, a sensor and a hold.

Write z for the mean field, w̄ for the mean prediction and ε̄ for the mean of the readings' standard noise.
An agent's deviations from them are y, δ and ε, and the mean error is ē = w̄ − z. Over one step,

    δ → belief_flow δ                   y → own.flow y + own.kick ε + spread_gain δ + noise
    w̄ → belief_flow w̄ + belief_push     ē → mean.flow ē + mean.kick ε̄ + lag (w̄, 1) + noise

The two lines are independent. Under continuous feedback the kicks and the lag are zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, Index, square_root
from ietdmfc.base.exceptions import ScheduleWarning, warn
from ietdmfc.dynamics.game.held_steps import HeldSteps, held_steps
from ietdmfc.dynamics.game.held_transitions import held_transitions, mean_flows, pooled_errors, thinned
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.game.segment import Segment
from ietdmfc.dynamics.state_space import Readout
from ietdmfc.dynamics.transitions import GaussianTransitions

# A hold is called unstable if its growing steps magnify an error this much more than continuous feedback.
UNSTABLE = 2.0


class Recursion(NamedTuple):
    """v → flow v + kick ε + N(0, cov) at each step, where ε is the noise of the reading at its start."""

    flow: Array
    kick: Array
    cov: Array

    def take(self, steps: slice) -> Recursion:
        """Some of the steps."""
        return Recursion(*(part[steps] for part in self))


@dataclass(frozen=True, eq=False)
class Motion:
    """A game on a grid of times, with no agent changing its belief in between.

    Attributes
    ----------
    segment : Segment
        The steps under continuous feedback. Predictions follow them under a hold too.
    sensor : Readout, optional
    held : HeldSteps, optional
    source : (Motion, slice), optional
        The motion that this is a window of, and its steps there.
    """

    segment: Segment
    sensor: Readout | None = None
    held: HeldSteps | None = None
    source: tuple[Motion, slice] | None = None

    @property
    def times(self) -> Array:
        """The times of the readings."""
        return self.segment.times

    @property
    def dimension(self) -> int:
        """The number of coordinates of the state."""
        return int(self.segment.belief_flow.shape[-1])

    @property
    def noises(self) -> int:
        """The number of coordinates of ε."""
        return 0 if self.sensor is None else int(self.sensor.noise.shape[-1])

    @property
    def is_ideal(self) -> bool:
        """Whether agents read their states exactly and feed them back continuously, as in the paper."""
        return self.sensor is None and self.held is None

    @cached_property
    def readout(self) -> Readout:
        """The sensor, written out if there is none."""
        if self.sensor is not None:
            return self.sensor
        count, n = len(self.times), self.dimension
        return Readout(
            np.broadcast_to(np.eye(n), (count, n, n)), np.zeros((count, n)), np.empty((count, n, 0))
        )

    def window(self, first: int, last: int) -> Motion:
        """The part from time index ``first`` to time index ``last``."""
        steps = slice(first, last)
        sensor = self.sensor and Readout(*(part[first : last + 1] for part in self.sensor))
        return Motion(
            self.segment.window(first, last), sensor, self.held and self.held.take(steps), (self, steps)
        )

    def _no_kick(self) -> Array:
        return np.zeros((*self.segment.belief_push.shape, self.noises))

    @cached_property
    def own(self) -> Recursion:
        """The recursion of y. Among N agents its noises are scaled by √(1 − 1/N)."""
        if self.held is None:
            return Recursion(self.segment.own_flow, self._no_kick(), self.segment.cov)
        plant, feedback = self.held
        return Recursion(self.held.own_flow, plant.own_input @ feedback.on_noise, plant.cov)

    @cached_property
    def mean_flow(self) -> Array:
        """The flow of ē, which is at hand without the work of its covariance."""
        return self.segment.mean_flow if self.held is None else self.held.mean_flow

    @cached_property
    def mean(self) -> Recursion:
        """The recursion of ē. Among N agents its noises are scaled by √(1/N)."""
        if self.source is not None:
            whole, steps = self.source
            return whole.mean.take(steps)
        if self.held is None:
            return Recursion(self.mean_flow, self._no_kick(), self.segment.mean_cov)
        plant, feedback = self.held
        return Recursion(self.mean_flow, -plant.mean_input @ feedback.on_noise, plant.mean_cov)

    @cached_property
    def own_root(self) -> Array:
        """Square roots of the covariances of `own`."""
        return square_root(self.own.cov)

    @cached_property
    def mean_root(self) -> Array:
        """Square roots of the covariances of `mean`."""
        return square_root(self.mean.cov)

    @cached_property
    def spread_gain(self) -> Array:
        """From δ at the start of each step to y at its end."""
        if self.held is None:
            return np.asarray(self.segment.belief_flow - self.segment.own_flow + self.segment.spread_effect)
        return np.asarray(self.held.plant.own_input @ self.held.feedback.on_prediction)

    @cached_property
    def lag(self) -> Array:
        """From (w̄, 1) at the start of each step to what the hold adds to ē, (step, state, state + 1)."""
        segment = self.segment
        predicted = np.concatenate([segment.belief_flow, segment.belief_push[..., None]], axis=-1)
        if self.held is None:
            return np.zeros_like(predicted)
        plant, feedback = self.held
        control = np.concatenate([feedback.on_prediction, feedback.constant[..., None]], axis=-1)
        reached = plant.mean_input @ control
        reached[..., :-1] += self.mean_flow
        return np.asarray(predicted - reached)

    def transitions(self, agents: int | None = None) -> GaussianTransitions:
        """One agent's readings among ``agents``, or among infinitely many."""
        if self.held is not None:
            return held_transitions(self.segment, self.held, self.sensor, agents)
        model = self.segment.transitions(agents)
        return model if self.sensor is None else model.observed(self.sensor)

    def equilibrium(self, start: Array) -> Array:
        """The mean field (time, state) of infinitely many agents who all rightly believe it at ``start``."""
        if self.held is None:
            return self.segment.predict(start)
        return np.asarray(mean_flows(self.segment, self.held)[:, -len(start) :] @ np.r_[1.0, start, start])

    def warn_if_unstable(self) -> None:
        """Warn if the hold makes errors grow where continuous feedback would not."""
        if self.held is None:
            return
        loops = {
            "an agent's own state": (self.held.own_flow, self.segment.own_flow),
            "the mean field": (self.held.mean_flow, self.segment.mean_flow),
        }
        for name, flows in loops.items():
            held, continuous = np.abs(np.linalg.eigvals(flows)).max(axis=-1)
            growing = held > 1
            excess = np.log(held[growing] / np.maximum(continuous[growing], np.finfo(float).tiny))
            if excess.sum() > np.log(UNSTABLE):
                worst = int(held.argmax())
                start, end = self.times[worst : worst + 2]
                warn(
                    f"The hold is so long that the loop of {name} is unstable: the step from t = {start:g} "
                    f"to {end:g} multiplies a deviation by {held[worst]:.3g}, where continuous feedback "
                    f"gives {continuous[worst]:.3g}. Shorten the step.",
                    ScheduleWarning,
                )
                return


def motion_of(game: Game, times: Array, sensor: Readout | None = None, hold: bool = False) -> Motion:
    """The motion of ``game`` at ``times``, behind a ``sensor`` that is given for those times."""
    if sensor is not None and not sensor.noise.any():
        sensor = sensor._replace(noise=sensor.noise[..., :0])
    segment = game.segment(times)
    return Motion(segment, sensor, held_steps(game, segment.times, sensor) if hold else None)


def held_paths(motion: Motion, grids: Sequence[Index], agents: int | None) -> list[GaussianTransitions]:
    """The transitions of agents that were each recorded at some of the time indices of a held ``motion``.

    An agent renews its control at every time, recorded or not. Pooled parameters are dated at the first.
    """
    assert motion.held is not None
    leads, origin = mean_flows(motion.segment, motion.held), float(motion.times[0])

    @cache
    def spanning(first: int, last: int) -> GaussianTransitions:
        model = motion.window(first, last).transitions(agents)
        return replace(model, common=pooled_errors(leads[first], origin)) if first else model

    return [thinned(spanning(int(grid[0]), int(grid[-1])), grid - grid[0]) for grid in grids]
