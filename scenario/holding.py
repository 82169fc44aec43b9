"""The transitions of a game under a hold, at times that must lie on its schedule's grid."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_count
from ietdmfc.dynamics.game.held_steps import state_reader
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.game.motion import held_paths, motion_of
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.dynamics.sensor import SensorFormulas
from ietdmfc.dynamics.stack import Stack
from ietdmfc.dynamics.state_space import Readout
from ietdmfc.dynamics.timeline import Timeline
from ietdmfc.scenario.schedule import Schedule


def readout_at(
    sensor: SensorFormulas | None, times: Array, unknowns: Mapping[str, float] | None = None
) -> Readout | None:
    """A game's ``sensor`` at ``times``. None stands for one that reads the state without error."""
    return sensor and sensor.readout({"t": times, **(unknowns or {})}, len(times))


def check_hold(model: Game | LinearSDE, schedule: Schedule, sensor: SensorFormulas | None) -> None:
    """Refuse a hold that has no control to hold, or no state to compute it from."""
    if not isinstance(model, Game):
        raise InputError("hold = true holds a game's controls, and an [sde] has none. Leave it out.")
    if sensor is not None and sensor.H.names <= {"t"}:
        state_reader(sensor.H({"t": schedule.times(model.T)}))


def warn_of_long_hold(game: Game, schedule: Schedule) -> None:
    """Warn if holding the controls on ``schedule`` makes the loop unstable."""
    motion_of(game, schedule.times(game.T), hold=True).warn_if_unstable()


def held_stack(
    game: Game,
    schedule: Schedule,
    timeline: Timeline,
    sensor: SensorFormulas | None,
    unknowns: Mapping[str, float],
    finite: int | None,
) -> Stack:
    """The transitions of all the paths of ``timeline``, for agents that hold on ``schedule``."""
    places = schedule.places(timeline.times, game.T)
    repeated = np.flatnonzero(places[timeline.departures] == places[timeline.departures + 1])
    if repeated.size:
        raise InputError(
            f"There are two readings at t = {timeline.starts[repeated[0]]:.12g}, but under a hold an agent "
            "takes one, and computes its control from it. Keep that one (see --repeats)."
        )
    first = places.min()
    times = schedule.times(game.T)[first : places.max() + 1]
    motion = motion_of(game, times, readout_at(sensor, times, unknowns), hold=True)
    agents = None if finite is None else check_count("agents", finite)
    models = held_paths(motion, np.split(places - first, timeline.edges[1:-1]), agents)
    return replace(Stack.of(models), times=timeline.times)
