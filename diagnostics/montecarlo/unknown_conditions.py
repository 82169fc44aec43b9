"""Conditions in which the estimators must find a scenario's unknown coefficients too."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import IetdmfcError, InputError
from ietdmfc.diagnostics.montecarlo.conditions import Batch, Condition
from ietdmfc.diagnostics.montecarlo.resolution import check_resolution
from ietdmfc.diagnostics.parallel.identities import identity
from ietdmfc.estimation.coefficients.unknown_transitions import UnknownTransitions
from ietdmfc.scenario.scenario import Scenario


def unknown_transitions(scenario: Scenario, times: Array, finite: int | None) -> UnknownTransitions:
    """What an estimator is told of ``scenario``: all but its truths."""
    unknown = {name: replace(one, truth=None) for name, one in scenario.unknown.items()}
    family = scenario.family([times], finite=finite)
    return UnknownTransitions(family, unknown, times, (*scenario.parameters, *unknown), scenario.readings)


@identity("UnknownCondition", "model", "start", "theta", "belief", "pooled", "scenario", "values")
@dataclass(frozen=True, eq=False, kw_only=True)
class UnknownCondition(Condition):
    """A condition whose estimands are θ and then the unknowns of ``scenario``.

    Attributes
    ----------
    values : (unknown,), or a function ``(count, rng) -> (count, unknown)``
        The true values, at which ``model`` was made, or how to draw them afresh for each replication.
    """

    has_unknowns: ClassVar[bool] = True

    scenario: Scenario
    values: Array | Callable[[int, np.random.Generator], Array]

    @property
    def parameters(self) -> tuple[str, ...]:
        return (*super().parameters, *self.scenario.unknown)

    @cached_property
    def given(self) -> UnknownTransitions:
        population = self.model.population
        return unknown_transitions(self.scenario, self.model.times, population and population.agents)

    def _draw_at(self, values: Array, rng: np.random.Generator) -> Batch:
        """One replication at drawn ``values``, at which the model may not exist, or may explode."""
        try:
            condition = Condition(self.given.family(values).split()[0], self.start, self.theta, self.belief)
            check_resolution(condition)
        except IetdmfcError as error:
            drawn = ", ".join(
                f"{name} = {x:.3g}" for name, x in zip(self.scenario.unknown, values, strict=True)
            )
            raise InputError(
                f"No path can be simulated at {drawn}, which the priors drew. Narrow or bound them. {error}"
            ) from None
        return condition.draw(1, rng)

    def draw(self, count: int, rng: np.random.Generator) -> Batch:
        if not callable(self.values):
            batch = super().draw(count, rng)
            return batch._replace(truth=np.hstack([batch.truth, np.tile(self.values, (count, 1))]))
        values = self.values(count, rng)
        paths, beliefs, thetas = zip(*(self._draw_at(row, rng) for row in values), strict=True)
        belief = None if self.belief is None else np.concatenate(beliefs)
        return Batch(np.concatenate(paths), belief, np.hstack([np.concatenate(thetas), values]))
