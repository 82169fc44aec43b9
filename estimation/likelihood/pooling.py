"""One estimate from the paths of many agents, of the parameters that they share.

In a game these are the mean error and the true initial mean field, since an agent's private error is its
known belief less that mean field. The agents are taken as independent, as they are while few of many.
"""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ietdmfc.base.arrays import Array, as_number
from ietdmfc.base.exceptions import InputError
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.likelihood.evidence import Evidence, Functional, Likelihood
from ietdmfc.estimation.likelihood.factor import factorise
from ietdmfc.estimation.likelihood.samples import Sample

_SHARED: WeakKeyDictionary[GaussianTransitions, GaussianTransitions] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Pooled(Evidence):
    """The joint evidence of ``parts``, as that of one agent."""

    parts: tuple[Likelihood, ...]

    @property
    def rows(self) -> int:
        return sum(part.rows * len(part.statistic) for part in self.parts)

    @property
    def log_det(self) -> float:
        return sum(part.log_det * len(part.statistic) for part in self.parts)

    @cached_property
    def rss(self) -> Array:
        return np.array([sum((part.rss + part.deviance(self.estimate)).sum() for part in self.parts)])

    def mean_field(self, time: float | None) -> Functional:
        time = max(part.model.times[-1] for part in self.parts) if time is None else as_number("time", time)
        nearest = min(self.parts, key=lambda part: np.abs(part.model.times - time).min())
        # In the shared parameters the mean field does not depend on whose belief is used.
        weights, offset, _ = nearest.mean_field(time)
        return Functional(weights, offset[:1])


class Sharing:
    """Turns each agent's model into one in the shared parameters, and checks that all date them alike."""

    def __init__(self) -> None:
        self.origins: set[float] = set()

    def __call__(self, model: GaussianTransitions) -> GaussianTransitions:
        if model.population:
            raise InputError(
                "The finite-population likelihood is that of one agent, and cannot be pooled: all agents "
                "feel the same noise of the mean field. Leave out either the pooling or the population size."
            )
        if model.common is None:
            return model
        self.origins.add(model.common.origin)
        if len(self.origins) > 1:
            raise InputError(
                "These agents start at different times, so their errors are dated differently. "
                "Build their models together, with game.transitions_for(list_of_times)."
            )
        if model not in _SHARED:
            _SHARED[model] = model.pooled()
        return _SHARED[model]


def pool(sample: Sample[Likelihood]) -> Sample[Pooled]:
    """Join all agents. The m agents of one design count as their mean, with m times the information."""
    parts = tuple(part for _, part in sample.groups)
    factor = factorise(np.vstack([np.sqrt(len(part.statistic)) * part.factor.root for part in parts]))
    sums = np.concatenate([part.statistic.sum(axis=0) / np.sqrt(len(part.statistic)) for part in parts])
    joint = Pooled(factor, (sums @ factor.basis)[None], parts)
    return Sample(((np.arange(1), joint),), (), sample.parameters, ("pooled",))
