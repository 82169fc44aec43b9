"""One estimate from the paths of many agents, of the parameters that they share.

In a game these are the mean error and the true initial mean field, since an agent's private error is its
known belief less that mean field. Among infinitely many, the agents are independent.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ietdmfc.base.arrays import Array, Index, as_number
from ietdmfc.base.exceptions import InputError
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.likelihood.coupled import averages_model, contrasts, deviations_model
from ietdmfc.estimation.likelihood.evidence import Evidence, Functional, Likelihood
from ietdmfc.estimation.likelihood.factor import factorise
from ietdmfc.estimation.likelihood.grouping import Agents, by_pattern, likelihoods_of

_SHARED: WeakKeyDictionary[GaussianTransitions, GaussianTransitions] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Pooled(Evidence):
    """The joint evidence of ``members``, as that of one agent.

    Attributes
    ----------
    members : tuple of Agents
        The agents, in groups with one model and one pattern of missing cells.
    parts : tuple of Likelihood
        Independent pieces of their likelihood: the groups themselves, or in a finite population
        the groups' averages and then the contrasts within each group.
    """

    members: tuple[Agents, ...]
    parts: tuple[Likelihood, ...]

    @property
    def model(self) -> GaussianTransitions:
        return self.members[0].model

    @property
    def rows(self) -> int:
        return sum(part.rows * len(part.statistic) for part in self.parts)

    @cached_property
    def average_counts(self) -> Array:
        """In a finite population, the number of agents behind each row of the averages."""
        counts = np.array([len(group.paths) for group in self.members], dtype=float)
        return np.asarray(counts[self.parts[0].design.places[1] // self.model.dimension])

    @property
    def log_det(self) -> float:
        # With the contrasts, it is √m times an average that completes an orthonormal change of variables.
        jacobian = np.log(self.average_counts).sum() if self.model.population else 0.0
        return float(sum(part.log_det * len(part.statistic) for part in self.parts) + jacobian)

    @cached_property
    def rss(self) -> Array:
        return np.array([sum((part.rss + part.deviance(self.estimate)).sum() for part in self.parts)])

    def mean_field(self, time: float | None) -> Functional:
        time = max(part.model.times[-1] for part in self.parts) if time is None else as_number("time", time)
        nearest = min(self.parts, key=lambda part: np.abs(part.model.times - time).min())
        # In the shared parameters the mean field does not depend on whose belief is used.
        weights, offset, extra = nearest.mean_field(time)
        return Functional(weights, offset[:1], extra)


def in_shared_parameters(batches: Sequence[Agents]) -> list[Agents]:
    """Give each batch its model in the parameters that all share, which all must date alike."""
    if len({batch.model.common.origin for batch in batches if batch.model.common}) > 1:
        raise InputError(
            "These agents start at different times, so their errors are dated differently. "
            "Build their models together, with game.transitions_for(list_of_times)."
        )
    for batch in batches:
        if batch.model.common is not None and batch.model not in _SHARED:
            _SHARED[batch.model] = batch.model.pooled()
    return [batch._replace(model=_SHARED.get(batch.model, batch.model)) for batch in batches]


def _on_one_grid(batches: Sequence[Agents]) -> Agents:
    """All agents at all of their times, with missing cells where one was not read."""
    if len(batches) == 1:
        return batches[0]
    if len({batch.model.times[0] for batch in batches}) > 1:
        raise InputError(
            "Agents of a finite population can be pooled only if they start at the same time. "
            "Leave out the late starters, or leave out the population size."
        )
    # A time comes as often as any one agent was read at it.
    places = np.concatenate([np.column_stack([batch.model.times, batch.repeats]) for batch in batches])
    times = np.unique(places, axis=0)[:, 0]
    whole = [batch.model for batch in batches if len(batch.model.times) == len(times)]
    spread = [batch.paths_at(times) for batch in batches]
    return Agents(
        whole[0] if whole else batches[0].model.at_times(times),
        np.concatenate([batch.positions for batch in batches]),
        np.concatenate(spread),
        np.concatenate([batch.beliefs for batch in batches]),
    )


def averages_of(members: Sequence[Agents]) -> Agents:
    """The averages of groups of one finite population, side by side, as one agent."""
    model = averages_model(members[0].model, [len(group.paths) for group in members])
    paths = np.concatenate([group.paths.mean(axis=0) for group in members], axis=-1)
    beliefs = np.concatenate([group.beliefs.mean(axis=0) for group in members])
    return Agents(model, np.zeros(1, dtype=np.intp), paths[None], beliefs[None])


def _coupled_parts(batches: Sequence[Agents]) -> tuple[list[Agents], list[tuple[Index, Likelihood]]]:
    everyone = _on_one_grid(batches)
    population = everyone.model.population
    assert population is not None
    if len(everyone.paths) > population.agents:
        raise InputError(
            f"{len(everyone.paths):,} agents cannot be among {population.agents:,}. "
            "Give the size of the whole population."
        )
    members, deviations = by_pattern(everyone), deviations_model(everyone.model)
    within = [
        Agents(deviations, group.positions[1:], contrasts(group.paths), contrasts(group.beliefs))
        for group in members
        if len(group.paths) > 1
    ]
    return members, likelihoods_of([averages_of(members)]) + (likelihoods_of(within) if within else [])


def pool(batches: Sequence[Agents]) -> Pooled:
    """Join all agents. The m agents of one design count as their mean, with m times the information."""
    if len({batch.model.population and batch.model.population.agents for batch in batches}) > 1:
        raise InputError("These models differ in the size of the population. Give them all the same finite=.")
    if batches[0].model.population:
        members, groups = _coupled_parts(batches)
    else:
        groups = likelihoods_of(batches)
        members = [Agents(part.model, positions, part.paths, part.beliefs) for positions, part in groups]
    parts = tuple(part for _, part in groups)
    factor = factorise(np.vstack([np.sqrt(len(part.statistic)) * part.factor.root for part in parts]))
    sums = np.concatenate([part.statistic.sum(axis=0) / np.sqrt(len(part.statistic)) for part in parts])
    return Pooled(factor, (sums @ factor.basis)[None], tuple(members), parts)
