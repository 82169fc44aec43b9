"""Observations drawn from a scenario, in the long table that the fits read."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, Index, Seed, as_generator, as_times
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_limit
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.game.motion import motion_of
from ietdmfc.dynamics.game.population import Population, draw_readings
from ietdmfc.dynamics.state_space import numbered
from ietdmfc.dynamics.timeline import distinct_designs
from ietdmfc.scenario.holding import readout_at
from ietdmfc.scenario.scenario import Scenario


class RowPlan(NamedTuple):
    """The rows of a table, without its readings. Agent k has the rows ``edges[k]:edges[k + 1]``."""

    agents: Any
    edges: Index
    times: Array
    inputs: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Simulation:
    """The readings of one population, and the θ of each agent.

    Attributes
    ----------
    rows : RowPlan
    readings : (row, reading)
    beliefs : (agent, state), or None for an SDE
    theta : (agent, parameter)
        In a game, both are dated at the agent's first row.
    """

    rows: RowPlan
    readings: Array
    beliefs: Array | None
    theta: Array

    def to_frame(self) -> Any:
        """One row for each agent and time."""
        import pandas as pd

        lengths = np.diff(self.rows.edges)
        columns = {"agent": np.repeat(self.rows.agents, lengths), "t": self.rows.times}
        columns.update(zip(numbered("x", self.readings.shape[1]), self.readings.T, strict=True))
        if self.beliefs is not None:
            beliefs = np.repeat(self.beliefs, lengths, axis=0)
            columns.update(zip(numbered("belief", beliefs.shape[1]), beliefs.T, strict=True))
        for name, values in self.rows.inputs.items():
            if name in columns and not np.array_equal(columns[name], values):
                raise InputError(f"The input {name!r} has the name of a simulated column. Rename the input.")
            columns[name] = values
        return pd.DataFrame(columns)


def draw_simulation(scenario: Scenario, seed: Seed, rows: RowPlan | None = None) -> Simulation:
    """`simulate`, as arrays and with the truth. ``rows`` are by default the schedule's, for every agent."""
    scenario = scenario.at_truth("Simulation")
    if rows is None:
        rows = _scheduled(scenario)
    # This refuses a game that has no population, and an SDE that has no theta.
    theta = scenario.typical()[1]
    rng = as_generator(seed)
    if isinstance(scenario.model, Game):
        return _game(scenario, rows, rng)
    return _sde(scenario, rows, theta, rng)


def _scheduled(scenario: Scenario) -> RowPlan:
    if scenario.inputs:
        raise InputError(
            f"Simulation needs the inputs {', '.join(scenario.inputs)} at each time. "
            "Give a table of times and inputs with --like DATA (like= in Python)."
        )
    try:
        times = scenario.times
    except InputError as error:
        error.args = (f"{error} Or take the times from a table, with --like DATA.",)
        raise
    agents = 1 if scenario.population is None else scenario.population.agents
    _check_size(
        scenario, agents * len(times), "Lower agents under [population], or raise step under [schedule]."
    )
    return RowPlan(np.arange(1, agents + 1), len(times) * np.arange(agents + 1), np.tile(times, agents), {})


def _check_size(scenario: Scenario, rows: int, remedy: str) -> None:
    check_limit("rows", rows, remedy)
    check_limit("numbers in one array", rows * (scenario.dimension + scenario.readings + 2), remedy)


def _has_initial_law(scenario: Scenario) -> bool:
    return scenario.initial is not None and scenario.initial.kind != "diffuse"


def _sde(scenario: Scenario, rows: RowPlan, theta: Array, rng: np.random.Generator) -> Simulation:
    """Independent paths, drawn together where they have the same times and inputs."""
    agents = len(rows.agents)
    firsts = None
    if not _has_initial_law(scenario):
        population = replace(scenario.population or Population(agents=1), agents=agents)
        firsts = population.draw(scenario.dimension, 1, rng)[0][0]
    thetas = np.broadcast_to(theta, (agents, len(theta)))
    designs = distinct_designs(rows.times, rows.edges, rows.inputs)
    models = scenario.transitions_for(designs.grids, inputs=designs.inputs)
    groups = np.split(np.argsort(designs.which, kind="stable"), np.cumsum(np.bincount(designs.which))[:-1])
    readings = np.empty((len(rows.times), scenario.readings))
    for model, group in zip(models, groups, strict=True):
        starts = None if firsts is None else firsts[group]
        places = rows.edges[group, None] + np.arange(len(model.times))
        readings[places] = model.draw(starts, thetas[group], np.empty((len(group), 0)), rng)[1]
    return Simulation(rows, readings, None, thetas)


def _game(scenario: Scenario, rows: RowPlan, rng: np.random.Generator) -> Simulation:
    """The whole coupled population from time 0, of which the first agents are read at their own times."""
    game = scenario.require_game()
    population = _population(scenario, rows)
    seen = len(rows.agents)
    if scenario.hold:
        times = scenario.times
        places = scenario.require_schedule().places(rows.times, game.T)
    else:
        times = as_times(np.union1d(0.0, rows.times), game.T)
        places = np.searchsorted(times, np.clip(rows.times, 0, game.T))
    _check_size(
        scenario, population.agents * len(times), "Lower agents under [population], or use fewer times."
    )
    states, beliefs = population.draw(game.dimension, 1, rng)
    # Under a hold the readings steer, so the sensor is part of the loop. Otherwise it only looks on.
    steering = readout_at(scenario.sensor_formulas, times) if scenario.hold else None
    motion = motion_of(game, times, steering, scenario.hold)
    motion.warn_if_unstable()
    paths, mean_fields = (part[0] for part in draw_readings(motion, states, beliefs, rng))

    readings = paths[np.repeat(np.arange(seen), np.diff(rows.edges)), places]
    if scenario.sensor_formulas is not None and not scenario.hold:
        H, offset, noise = scenario.sensor_formulas.readout({"t": rows.times}, len(rows.times))
        errors = rng.standard_normal((len(noise), noise.shape[-1], 1))
        readings = (H @ readings[..., None] + noise @ errors)[..., 0] + offset

    # By an agent's first row, its belief has moved on as its prediction does.
    firsts = places[rows.edges[:-1]]
    shift, flow, _ = (part[firsts] for part in motion.segment.mean_field)
    own = shift + (flow @ beliefs[0, :seen, :, None])[..., 0]
    mean_belief = shift + flow @ beliefs[0].mean(axis=0)
    mean_field = mean_fields[firsts]
    return Simulation(rows, readings, own, np.hstack([mean_belief - mean_field, own - mean_field]))


def _population(scenario: Scenario, rows: RowPlan) -> Population:
    """The game's population, whose first states follow ``[initial]`` if that gives a law."""
    population = scenario.require_population()
    if len(rows.agents) > population.agents:
        raise InputError(
            f"The table has {len(rows.agents):,} agents, and the game only {population.agents:,}. "
            "Raise agents under [population]."
        )
    law = None if scenario.initial is None else scenario.initial.formulas(scenario.dimension)
    if law is None:
        return population
    if rows.times[rows.edges[:-1]].any():
        raise InputError(
            "A game is simulated from t = 0, and [initial] is the law at each agent's first row. "
            "Give each agent a row at t = 0, or delete [initial]."
        )
    return replace(population, state_mean=law.mean.numbers, state_cov=law.cov.numbers)
