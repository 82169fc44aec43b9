"""A table of observations for each example."""

from __future__ import annotations

from typing import Any

import numpy as np

from ietdmfc.base.arrays import Seed, as_generator
from ietdmfc.scenario.scenario import example
from ietdmfc.scenario.simulation import RowPlan, draw_simulation

# The observer sees so many of the game's agents.
OBSERVED = 60


def example_data(name: str = "paper", *, seed: Seed = 0) -> Any:
    """Observations that suit `example`, the same that ``ietdmfc init --data`` writes.

    Parameters
    ----------
    name : str
        The example. ``"nile"`` is measured, and comes with statsmodels. The others are simulated.
    seed : int or Generator

    Returns
    -------
    pandas.DataFrame
        Its columns have the names that `fit_observations` looks for.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> mf.example_data("nile").head(2)
          t       x
    0  1871  1120.0
    1  1872  1160.0
    """
    scenario = example(name)
    rng = as_generator(seed)
    if name == "nile":
        from statsmodels.datasets import nile

        table = nile.load_pandas().data
        return table.astype({"year": int}).rename(columns={"year": "t", "volume": "x"})
    if name == "house":
        table = draw_simulation(scenario, rng, _heating_trial(rng)).to_frame()
        return table.drop(columns="agent").round({"x": 3})
    table = draw_simulation(scenario, rng).to_frame()
    if name == "observer":
        return table[table["agent"] <= OBSERVED].drop(columns="belief")
    return table


def _heating_trial(rng: np.random.Generator) -> RowPlan:
    """Three days of quarter hours, in which the heater is switched at random every two hours."""
    hours = np.arange(3 * 24 * 4) / 4
    outdoor = 5 - 4 * np.cos(2 * np.pi * (hours - 3) / 24) + rng.normal(0, 0.3, len(hours))
    heater = np.repeat(rng.choice([0.0, 2.0], len(hours) // 8), 8)
    return RowPlan([1], np.array([0, len(hours)]), hours, {"outdoor": outdoor.round(1), "heater": heater})
