"""The paper's simulation section, reproduced on its example."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.arrays import Array
from ietdmfc.base.output.tables import Table
from ietdmfc.controller.operations import plan, run
from ietdmfc.controller.runs import Run
from ietdmfc.estimation.fitting import fit
from ietdmfc.estimation.mle.fit import Fit
from ietdmfc.scenario.scenario import example

ASSUMPTION = "The paper does not give the noise of its example; D = 0.1 is our assumption."
SHOWN_AGENTS = 3


@dataclass(frozen=True, eq=False)
class Demo:
    """The runs behind the demo's figures and tables, all on the same random numbers.

    Attributes
    ----------
    runs : dict
        By name: complete information, no modification, one modification, the paper's two, and our variants.
    fit : Fit
        The first few agents of the run with no modification, from their whole paths.
    truth : (agent, parameter)
        Those agents' true errors.
    """

    runs: dict[str, Run]
    fit: Fit
    truth: Array

    def intervals(self) -> Table:
        """The agents' estimates of their initial errors, beside the truth."""
        frame = self.fit.table().frame.assign(truth=self.truth.ravel())
        return Table(frame, "Initial errors from each agent's own path, with 95% intervals", [ASSUMPTION])

    def comparison(self) -> Table:
        """The regret of each strategy, simulated and forecast."""
        rows = [
            {
                "strategy": name,
                "modify_at": ", ".join(f"{time:g}" for time in result.forecast.modify_at) or "never",
                "regret": result.regret,
                "mcse": result.regret_mcse,
                "forecast": result.forecast.regret,
                "final_mean_field": result.mean_field[-1, 0],
            }
            for name, result in self.runs.items()
        ]
        first = next(iter(self.runs.values()))
        method = f"Means over {first.replications} populations of {first.forecast.agents} agents."
        meaning = "Regret is an agent's loss against the best response to the actual mean field."
        return Table(pd.DataFrame(rows), "Strategies compared", [f"{meaning} {method}"])


def demo(seed: int = 0) -> Demo:
    """Simulate the paper's example under each strategy."""
    scenario = example("paper")
    scheduled = scenario.require_schedule().modify_at
    settings: dict[str, dict[str, Any]] = {
        "complete information": {"complete_information": True},
        "no modification": {"modify_at": []},
        "paper, once": {"modify_at": scheduled[:1]},
        "paper, twice": {},
        "paper, planned": {"modify_at": plan(scenario, len(scheduled)).modify_at},
        "carried": {"estimator": "carry"},
        "carried, planned": {
            "estimator": "carry",
            "modify_at": plan(scenario, len(scheduled), estimator="carry").modify_at,
        },
    }
    runs = {name: run(scenario, seed=seed, **options) for name, options in settings.items()}

    trace = runs["no modification"].trace
    errors = trace.predictions[:, 0] - trace.mean_field[0]
    truth = np.hstack([np.broadcast_to(errors.mean(axis=0), errors.shape), errors])[:SHOWN_AGENTS]
    paths, beliefs = trace.paths[:SHOWN_AGENTS], trace.predictions[:SHOWN_AGENTS, 0]
    return Demo(runs, fit(scenario.transitions(), paths, belief=beliefs, error_set=scenario.error_set), truth)
