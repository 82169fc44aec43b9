"""Observations drawn from a scenario, in the long table that the fits read."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ietdmfc.base.arrays import Array, Seed, as_generator
from ietdmfc.base.limits import check_limit
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.game.population import Population, simulate_population
from ietdmfc.dynamics.state_space import numbered
from ietdmfc.scenario.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Simulation:
    """The paths of one population, and the θ of each agent.

    Attributes
    ----------
    times : (time,)
    paths : (agent, time, state)
    beliefs : (agent, state), or None for an SDE
    theta : (agent, parameter)
    """

    times: Array
    paths: Array
    beliefs: Array | None
    theta: Array

    def to_frame(self) -> Any:
        """One row for each agent and time. Agents are numbered from 1."""
        import pandas as pd

        agents, count, n = self.paths.shape
        columns = {"agent": np.repeat(np.arange(1, agents + 1), count), "t": np.tile(self.times, agents)}
        columns.update(zip(numbered("x", n), self.paths.reshape(-1, n).T, strict=True))
        if self.beliefs is not None:
            columns.update(zip(numbered("belief", n), np.repeat(self.beliefs, count, axis=0).T, strict=True))
        return pd.DataFrame(columns)


def draw_simulation(scenario: Scenario, seed: Seed) -> Simulation:
    """`simulate`, as arrays and with the truth."""
    model, n, times = scenario.model, scenario.dimension, scenario.times
    # This refuses a game that has no population, and an SDE that has no theta.
    theta = scenario.typical()[1]
    population, rng = scenario.population or Population(agents=1), as_generator(seed)
    rows = population.agents * len(times)
    remedy = "Lower agents under [population], or raise step under [schedule]."
    check_limit("rows", rows, remedy)
    check_limit("numbers in one array", rows * (2 * n + 2), remedy)
    states, beliefs = population.draw(n, 1, rng)
    if not isinstance(model, Game):
        paths = model.transitions(times).simulate(states[0], theta, agents=population.agents, seed=rng)
        return Simulation(times, paths, None, np.broadcast_to(theta, (population.agents, len(theta))))
    paths = simulate_population(model.segment(times), states, beliefs, rng)[0]
    errors = beliefs[0] - states[0].mean(axis=0)
    mean_error = np.broadcast_to(errors.mean(axis=0), errors.shape)
    return Simulation(times, paths, beliefs[0], np.hstack([mean_error, errors]))


def simulate(scenario: Scenario, *, seed: Seed = None) -> Any:
    """Draw observations exactly, on the schedule's grid over [0, T].

    A game gives the coupled system of all the population's agents, none of which modifies its strategy. An
    agent's true private error is its belief less the mean of all first states, and the true mean error is
    the mean of those. An SDE gives independent paths at the scenario's ``theta``: one from 0, or one for
    each agent of the population.

    Returns
    -------
    pandas.DataFrame
        The columns ``agent``, ``t``, ``x`` (or ``x1``, …) and, for a game, ``belief`` (or ``belief1``, …).
    """
    return draw_simulation(scenario, seed).to_frame()
