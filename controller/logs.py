"""The log of one run of the closed loop, in the long table that the fits read."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ietdmfc.base.arrays import Array, Index, Seed
from ietdmfc.base.limits import check_limit
from ietdmfc.controller.operations import run
from ietdmfc.dynamics.state_space import numbered
from ietdmfc.scenario.scenario import Scenario


@dataclass(frozen=True, eq=False)
class RunLog:
    """What every agent of one population read and believed.

    Attributes
    ----------
    times : (time,)
    edges : (segment + 1,)
        The time indices of the start, of each modification that was made, and of the horizon.
    readings : (agent, time, reading)
    beliefs : (agent, segment, state)
    theta : (agent, segment, parameter)
        The true errors. Like the beliefs, they are dated at the start of their segment.
    """

    times: Array
    edges: Index
    readings: Array
    beliefs: Array
    theta: Array

    def to_frame(self) -> Any:
        """One row for each agent and time. The row of a modification has the new belief."""
        import pandas as pd

        agents, count, width = self.readings.shape
        segments = np.searchsorted(self.edges[1:-1], np.arange(count), side="right")
        beliefs = self.beliefs[:, segments].reshape(agents * count, -1)
        columns = {"agent": np.repeat(np.arange(1, agents + 1), count), "t": np.tile(self.times, agents)}
        columns.update(zip(numbered("x", width), self.readings.reshape(-1, width).T, strict=True))
        columns.update(zip(numbered("belief", beliefs.shape[1]), beliefs.T, strict=True))
        return pd.DataFrame(columns)


def draw_log(scenario: Scenario, seed: Seed) -> RunLog:
    """The log of ``run(scenario, replications=1, seed=seed)``."""
    scenario.require_game("A closed loop")
    agents = scenario.require_population("A closed loop").agents
    rows, remedy = (
        agents * len(scenario.times),
        "Lower agents under [population], or raise step under [schedule].",
    )
    check_limit("rows", rows, remedy)
    check_limit("numbers in one array", rows * (2 * scenario.dimension + scenario.readings + 2), remedy)
    result = run(scenario, replications=1, keep=agents, seed=seed)
    edges = np.searchsorted(result.times, [0.0, *result.forecast.modify_at, result.times[-1]])
    beliefs = result.trace.predictions[:, edges[:-1]]
    errors = beliefs - result.trace.mean_field[edges[:-1]]
    theta = np.concatenate([np.broadcast_to(errors.mean(axis=0), errors.shape), errors], axis=-1)
    return RunLog(result.times, edges, result.trace.readings, beliefs, theta)
