"""Observations simulated from a scenario, on its schedule or on the rows of a user's table."""

from __future__ import annotations

from typing import Any

import numpy as np

from ietdmfc.base.arrays import Seed
from ietdmfc.base.exceptions import InputError, check_choice
from ietdmfc.controller.logs import draw_log
from ietdmfc.fits import inputs_for, read_for, require_scenario
from ietdmfc.readers.observations import READING_OPTIONS, Observations
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.scenario.simulation import RowPlan, draw_simulation


def rows_like(scenario: Scenario, like: Any, reading: dict[str, Any]) -> RowPlan | None:
    """The agents, times and inputs of the table ``like``, if there is one."""
    for name in reading:
        check_choice("option", name, ("seed", "like", "closed_loop", *READING_OPTIONS))
        if like is None or isinstance(like, Observations):
            raise InputError(f"The option {name} says how to read a table. Give the table with --like DATA.")
    if like is None:
        return None
    if not isinstance(like, Observations):
        like = read_for(scenario, like, True, dimension=0, **reading)
    return RowPlan(np.array(like.agents), like.starts, like.times, inputs_for(scenario, like))


def check_closed_loop(closed_loop: bool, like: Any) -> None:
    """Refuse a closed loop on a table's rows."""
    if closed_loop and like is not None:
        raise InputError("A closed loop runs on the scenario's schedule. Leave out --like or --closed-loop.")


def simulate(
    scenario: Scenario, *, seed: Seed = None, like: Any = None, closed_loop: bool = False, **reading: Any
) -> Any:
    """Draw observations exactly, with θ at the scenario's ``theta`` and each unknown at its ``truth``.

    A game gives the coupled system of all the population's agents, none of which modifies its strategy.
    An agent's true private error is its belief less the mean of all first states.
    The true mean error is the mean of those.

    An SDE gives independent paths: one for each agent of the population, or else one.

    First states follow a stationary or given initial law. With a diffuse one they follow the population's
    ``state_mean`` and ``state_cov``, and are 0 if there is no population.

    Parameters
    ----------
    scenario : Scenario
    seed : int or Generator, optional
    like : Observations, DataFrame, path or "-", optional
        A table whose agents, times and inputs are used in place of the schedule. Every row gets a reading.
    closed_loop : bool
        A game's agents modify on its schedule, as in one replication of `run` with this seed.
        The ``belief`` of a row is then that from the latest modification, the row's own time included.
    **reading
        How to read ``like``, as for `read_observations`: ``time``, ``agent``, ``time_unit`` and the rest.

    Returns
    -------
    pandas.DataFrame
        The columns ``agent``, ``t`` and ``x`` (or ``x1``, …), which hold the readings if there is a sensor.
        Then a game's ``belief`` (or ``belief1``, …), or an SDE's inputs.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> import pandas as pd
    >>> mf.simulate(mf.example("ou"), seed=0).shape
    (101, 3)
    >>> tank = mf.Scenario(mf.LinearSDE(A=0, b="inflow", D=0), inputs={"inflow": "constant"})
    >>> mf.simulate(tank, like=pd.DataFrame({"t": [0, 1, 3], "inflow": [5, 2, 0]}))["x"].tolist()
    [0.0, 5.0, 9.0]
    """
    require_scenario(scenario)
    check_closed_loop(closed_loop, like)
    rows = rows_like(scenario, like, reading)
    return (draw_log(scenario, seed) if closed_loop else draw_simulation(scenario, seed, rows)).to_frame()
