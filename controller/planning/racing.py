"""Choosing the modification times by simulation, for any estimator.

All schedules run on common random numbers. They race in heats of growing length, and the slower ones drop
out after each. The winner was chosen for its luck too, so its regret is measured again on fresh numbers.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import ceil
from typing import Any

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.controller.correction.attempts import Attempt, attempt_modifications
from ietdmfc.controller.correction.strategy import Strategy
from ietdmfc.controller.forecast import Forecast
from ietdmfc.controller.loop import batch_size, closed_loop
from ietdmfc.controller.planning.descent import Indices
from ietdmfc.controller.regret.sampled import SampledGame
from ietdmfc.diagnostics.parallel.accumulators import Average
from ietdmfc.diagnostics.parallel.blocks import replicate
from ietdmfc.dynamics.game.population import Population

# The share of the replications in each heat. After each, one schedule in SURVIVORS goes on.
HEATS = (1 / 8, 1 / 8, 1 / 4, 1 / 2)
SURVIVORS = 3
# The winner is measured on this many times the replications of the search.
FINAL = 4
# By default a schedule is tried on about so many agents, and on a tenth of them if an estimate is costly.
AGENTS = 32_000


def default_replications(strategy: Strategy, agents: int) -> int:
    """How many populations a schedule is tried on, if it stays in the race."""
    costly = strategy.estimator == "bayes" or callable(strategy.estimator)
    return min(max(AGENTS // (10 if costly else 1) // agents, 16), 2000)


@dataclass(frozen=True, eq=False)
class ScheduleTrial:
    """What populations do under one schedule."""

    sampled: SampledGame
    population: Population
    attempts: list[Attempt]

    def __call__(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        seed = np.random.SeedSequence(rng.integers(2**63, size=2).tolist())
        outcomes, _ = closed_loop(self.sampled, self.population, self.attempts, count, seed)
        return {
            "regret": outcomes.regret.sum(axis=1),
            "mean_field": outcomes.mean_field,
            "squared_error": outcomes.squared_error,
            "squared_mean_error": (outcomes.mean_error**2).sum(axis=-1),
        }


@dataclass(eq=False)
class Race:
    """Compares schedules by simulation. ``workers`` holds ``jobs`` and ``scheduler``."""

    sampled: SampledGame
    population: Population
    strategy: Strategy
    replications: int
    seed: int
    workers: dict[str, Any]
    progress: bool = False
    _leader: Indices | None = None
    _regrets: dict[Indices, list[float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Integrated here once, the forms travel to the workers with each trial.
        sampled = self.sampled
        _ = (
            sampled.bridges,
            sampled.mean_regret,
            sampled.spread_regret,
            sampled.mean_cost,
            sampled.spread_cost,
        )

    def _trial(self, indices: Indices) -> ScheduleTrial:
        attempts = attempt_modifications(self.strategy, self.sampled, np.array(indices, dtype=np.intp))
        return ScheduleTrial(self.sampled, self.population, attempts)

    def _run(self, trials: dict[str, ScheduleTrial], heat: int, count: int) -> dict[str, dict[str, Average]]:
        block = min(batch_size(self.sampled, self.population.agents), ceil(self.replications * HEATS[0]))
        seed = self.seed * (len(HEATS) + 1) + heat
        return replicate(trials, replications=count, block=block, seed=seed, common=True, **self.workers)

    def _complete(self, schedules: Sequence[Indices], heat: int) -> None:
        """Run the ``heat`` for those schedules that have not run it. One that cannot be followed loses."""
        trials = {}
        for indices in schedules:
            regrets = self._regrets.setdefault(indices, [])
            if len(regrets) == heat:
                trial = self._trial(indices)
                if any(attempt.update is None for attempt in trial.attempts):
                    regrets += [np.inf] * len(HEATS)
                else:
                    trials[indices] = trial
        if trials:
            named = {str(indices): trial for indices, trial in trials.items()}
            averages = self._run(named, heat, ceil(self.replications * HEATS[heat]))
            for indices in trials:
                self._regrets[indices].append(HEATS[heat] * float(averages[str(indices)]["regret"].mean))

    def best(self, schedules: Sequence[Indices]) -> Indices:
        """The winner among ``schedules``. The first is the holder, and runs every heat."""
        holder, *rivals = dict.fromkeys(schedules)
        for heat in range(len(HEATS)):
            self._complete([holder, *rivals], heat)
            so_far = {indices: sum(self._regrets[indices][: heat + 1]) for indices in (holder, *rivals)}
            rivals = sorted(rivals, key=so_far.__getitem__)[: ceil(len(rivals) / SURVIVORS)]
        winner = min([holder, *rivals], key=so_far.__getitem__)
        if self.progress and winner != self._leader:
            times = ", ".join(f"{time:g}" for time in self.sampled.times[list(winner)])
            print(f"Best of {len(self._regrets)} schedules so far: {times}.", file=sys.stderr, flush=True)
        self._leader = winner
        return winner

    def measure(self, indices: Indices) -> Forecast:
        """What this schedule does on random numbers that no heat has seen."""
        found = self._run({"final": self._trial(indices)}, len(HEATS), FINAL * self.replications)["final"]
        rmse, made = np.sqrt(found["squared_error"].mean), list(indices)
        return Forecast(
            modify_at=tuple(self.sampled.times[made].tolist()),
            state_rmse=rmse[made],
            regret=float(found["regret"].mean),
            times=self.sampled.times,
            mean_field=found["mean_field"].mean,
            prediction_rmse=rmse,
            mean_error_rmse=np.sqrt(found["squared_mean_error"].mean),
            agents=self.population.agents,
            exact=False,
            regret_mcse=float(found["regret"].mcse),
        )
