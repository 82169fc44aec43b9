"""The strategies that the control study compares, and their trials on common random numbers."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import NotIdentifiedError, check_choice
from ietdmfc.controller.correction.attempts import Attempt, attempt_modifications
from ietdmfc.controller.correction.strategy import Strategy
from ietdmfc.controller.forecast import Forecast, expect
from ietdmfc.controller.loop import closed_loop
from ietdmfc.controller.operations import sample_game
from ietdmfc.controller.planning.programme import best_times
from ietdmfc.controller.regret.sampled import SampledGame
from ietdmfc.diagnostics.parallel.identities import identity
from ietdmfc.dynamics.game.population import Population
from ietdmfc.scenario.scenario import Scenario

COMPLETE, NEVER, PAPER = "complete information", "no modification", "paper"
BAYES, CARRIED, PLANNED = "Bayesian", "carried", "planned"
STRATEGIES = (COMPLETE, NEVER, PAPER, BAYES, CARRIED, PLANNED)
# A scenario that names no times is studied with as many modifications as the paper makes.
MODIFICATIONS = 2
# Regrets that differ by less than this share are equal up to the quadrature and the estimators' tolerances.
NEGLIGIBLE = 1e-6


class Policy(NamedTuple):
    """One strategy under one condition."""

    population: Population
    attempts: list[Attempt]

    def forecast(self, sampled: SampledGame) -> Forecast:
        """What it is expected to do."""
        return expect(sampled, self.population, self.attempts, self.population.agents)


def _planned(sampled: SampledGame, population: Population, count: int, carry: bool) -> list[int]:
    """The best time indices, or none if the grid has no ``count`` times that identify the mean field."""
    try:
        return [*map(int, best_times(sampled, population, min(count, len(sampled.times) - 2), carry))]
    except NotIdentifiedError:
        return []


@lru_cache(maxsize=16)
def _scaled(scenario: str, noise: float) -> tuple[Scenario, SampledGame]:
    loaded = Scenario.from_dict(json.loads(scenario))
    game = loaded.require_game()
    loaded = replace(loaded, model=replace(game, D=noise * game.D))
    return loaded, sample_game(loaded)[0]


@lru_cache(maxsize=16)
def _policies(trial: "ControlTrial") -> dict[str, Policy]:
    scenario, sampled = _scaled(trial.scenario, trial.noise)
    population = replace(scenario.require_population(), agents=trial.agents)

    def policy(estimator: str, indices: tuple[int, ...]) -> Policy:
        strategy = Strategy(sampled.game, estimator, scenario.error_set, agents=trial.agents)
        return Policy(population, attempt_modifications(strategy, sampled, np.array(indices, dtype=np.intp)))

    found = {
        COMPLETE: Policy(replace(population, error_mean=0.0, error_cov=0.0), []),
        NEVER: Policy(population, []),
        PAPER: policy("mle", trial.scheduled),
    }
    if scenario.error_set is not None:
        found[BAYES] = policy("bayes", trial.scheduled)
    found |= {CARRIED: policy("carry", trial.scheduled), PLANNED: policy("carry", trial.planned)}
    return {name: one for name, one in found.items() if name in (trial.strategies or STRATEGIES)}


@identity("Trial", "scenario", "noise", "agents", "scheduled", "planned")
@dataclass(frozen=True)
class ControlTrial:
    """Every strategy among ``agents``, with D multiplied by ``noise``.

    It holds only text and numbers, so each worker builds the same arrays from it in the same way.

    Attributes
    ----------
    scenario : str
        As JSON.
    scheduled, planned : tuple of int
        The time indices of the modifications.
    strategies : tuple of str
        Those that are run. Empty for all.
    """

    scenario: str
    noise: float
    agents: int
    scheduled: tuple[int, ...]
    planned: tuple[int, ...]
    strategies: tuple[str, ...] = ()

    @property
    def sampled(self) -> SampledGame:
        """The game at this noise, on its grid."""
        return _scaled(self.scenario, self.noise)[1]

    @property
    def policies(self) -> dict[str, Policy]:
        """The strategies, by name."""
        return _policies(self)

    def __call__(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """What ``count`` populations do under each strategy. The axes start with (replication, strategy)."""
        seed = np.random.SeedSequence(rng.integers(2**63, size=2).tolist())
        outcomes = [
            closed_loop(self.sampled, one.population, one.attempts, count, seed)[0]
            for one in self.policies.values()
        ]
        regret = np.stack([one.regret.sum(axis=1) for one in outcomes], axis=1)
        return {
            "regret": regret,
            "difference": regret - regret[:, [list(self.policies).index(PAPER)]],
            "squared_error": np.stack([one.squared_error for one in outcomes], axis=1),
            "squared_mean_error": np.stack([(one.mean_error**2).sum(axis=-1) for one in outcomes], axis=1),
        }


def chosen(scenario: Scenario, strategies: Sequence[str] | None) -> list[str]:
    """The ``strategies`` in their usual order, with the paper's method as the reference. Empty for all."""
    if strategies is None:
        return []
    given = [strategies] if isinstance(strategies, str) else list(strategies)
    for name in given:
        check_choice("strategy", name, STRATEGIES)
    if BAYES in given:
        scenario.require_error_set("The Bayesian strategy")
    return [name for name in STRATEGIES if name in (*given, PAPER)]


def trials_of(
    scenario: Scenario, conditions: list[tuple[float, int]], strategies: Sequence[str]
) -> list[ControlTrial]:
    """A trial for each noise factor and size. The plan is made anew for each noise."""
    text, population = json.dumps(scenario.to_dict()), scenario.require_population()
    sampled = _scaled(text, 1.0)[1]
    scheduled = scenario.require_schedule().indices(sampled.game.T).tolist()
    scheduled = scheduled or _planned(sampled, population, MODIFICATIONS, carry=False)
    plans = {
        noise: _planned(_scaled(text, noise)[1], population, len(scheduled), carry=True)
        for noise in {noise for noise, _ in conditions}
    }
    return [
        ControlTrial(text, noise, size, tuple(scheduled), tuple(plans[noise]), tuple(strategies))
        for noise, size in conditions
    ]
