"""The joint likelihood of many agents' readings under a `Stack`, for a search that asks for it often."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ietdmfc.base.arrays import Array, Index, Mask
from ietdmfc.base.exceptions import InputError, NumericalError
from ietdmfc.dynamics.stack import Stack
from ietdmfc.dynamics.state_space import StateSpace
from ietdmfc.estimation.likelihood.evidence import Evidence, Functional
from ietdmfc.estimation.likelihood.factor import factorise
from ietdmfc.estimation.likelihood.grouping import Agents
from ietdmfc.estimation.likelihood.kalman.filter import MOST_MAGNIFICATION, Filter
from ietdmfc.estimation.likelihood.kalman.records import Patterns
from ietdmfc.estimation.likelihood.pooling import pool


@dataclass(frozen=True, eq=False)
class Readings:
    """Agents' readings end to end.

    Attributes
    ----------
    values : (row, reading), with NaN where one is missing
    edges : (agent + 1,)
        Agent k has the rows ``edges[k]:edges[k + 1]``.
    models : (agent,)
        The position of each agent's times among the paths of the stack.
    beliefs : (agent, belief)
    """

    values: Array
    edges: Index
    models: Index
    beliefs: Array

    @cached_property
    def shared(self) -> tuple[Patterns, Index, Index | None]:
        """The distinct patterns, each agent's pattern, and each row's place among the patterns' rows.

        The last is None if no two agents share a pattern.
        """
        observed, distinct = ~np.isnan(self.values), dict[tuple[int, bytes], int]()
        spans = zip(self.models.tolist(), pairwise(self.edges.tolist()), strict=True)
        keys = [(model, observed[first:last].tobytes()) for model, (first, last) in spans]
        which = np.array([distinct.setdefault(key, len(distinct)) for key in keys], dtype=np.intp)
        if len(distinct) == len(which):
            return Patterns(observed, self.edges, self.models), which, None
        leaders, lengths = np.unique(which, return_index=True)[1], np.diff(self.edges)
        edges = np.append(0, np.cumsum(lengths[leaders]))
        masks = np.concatenate([observed[self.edges[k] : self.edges[k + 1]] for k in leaders])
        rows = np.arange(len(observed)) + np.repeat(edges[which] - self.edges[:-1], lengths)
        return Patterns(masks, edges, self.models[leaders]), which, rows

    def barely_reveal(self, stack: Stack) -> bool:
        """Whether the earliest readings hardly tell the states apart, so that the likelihood is rough."""
        return Filter(stack, self.shared[0]).magnification() > MOST_MAGNIFICATION

    def batches(self, stack: Stack) -> list[Agents]:
        """The agents of each path of ``stack`` that has any."""
        found = []
        for path, model in enumerate(stack.split()):
            agents = np.flatnonzero(self.models == path)
            rows = self.edges[agents, None] + np.arange(len(model.times))
            found.append(Agents(model, agents, self.values[rows], self.beliefs[agents]))
        return [batch for batch in found if len(batch.positions)]


@dataclass(frozen=True, eq=False)
class Joint(Evidence):
    """The evidence of all agents as one least-squares problem, whose rows keep their order between calls.

    Attributes
    ----------
    response, variance : (row,)
        The whitened innovations at θ = 0, and their variances before whitening.
    matrix : (row, parameter)
    counted : (row of the readings, reading), or None
        The cells behind the rows. In a finite population a row mixes agents, and this is None.
    """

    stack: Stack
    response: Array
    matrix: Array
    variance: Array
    counted: Mask | None

    @property
    def model(self) -> StateSpace:
        return self.stack

    @property
    def places(self) -> tuple[Index, ...] | None:
        """The row of the readings and the reading behind each row, unless rows mix agents."""
        return None if self.counted is None else np.nonzero(self.counted)

    @property
    def rows(self) -> int:
        return len(self.variance)

    @cached_property
    def log_det(self) -> float:
        return float(np.log(self.variance).sum())

    @cached_property
    def rss(self) -> Array:
        residuals = (
            self.response - self.factor.basis @ self.statistic[0] if self.factor.rank else self.response
        )
        return np.array([residuals @ residuals])

    def mean_field(self, time: float | None) -> Functional:
        raise InputError(
            "The likelihood of a search has no mean field. Fit the model at its estimate for that."
        )


def _coupled_rows(stack: Stack, readings: Readings) -> tuple[Array, Array, Array]:
    pooled = pool(readings.batches(stack))
    response = np.concatenate([part.response().ravel() for part in pooled.parts])
    matrix = np.vstack([np.tile(part.design.matrix, (len(part.paths), 1)) for part in pooled.parts])
    variance = np.concatenate([np.tile(part.design.variance, len(part.paths)) for part in pooled.parts])
    variance[: len(pooled.average_counts)] *= pooled.average_counts
    return response, matrix, variance


def _independent_rows(stack: Stack, readings: Readings) -> tuple[Mask, Array, Array, Array]:
    patterns, which, rows = readings.shared
    whole = Filter(stack, patterns, repeated=True)
    variance = whole.gains.variance if rows is None else whole.gains.variance.take(rows, axis=0)
    counted = variance > 0
    cells = counted.ravel()
    variance = variance.ravel()[cells]
    spread = np.sqrt(variance)
    response = whole.means(which, readings.values, readings.beliefs)[0].ravel()[cells] / spread
    if not stack.parameters:
        return counted, response, np.empty((len(variance), 0)), variance
    effects = whole.effects()[0] if rows is None else whole.effects()[0].take(rows, axis=0)
    return (
        counted,
        response,
        effects.reshape(len(cells), -1).compress(cells, axis=0) / -spread[:, None],
        variance,
    )


def joint_evidence(stack: Stack, readings: Readings) -> Joint:
    """What the ``readings`` say of a θ that all agents share. It gives no warning."""
    counted = None
    with np.errstate(over="ignore", invalid="ignore"):
        if stack.population is not None and len(readings.models) > 1:
            response, matrix, variance = _coupled_rows(stack, readings)
        else:
            counted, response, matrix, variance = _independent_rows(stack, readings)
        if not math.isfinite(response @ response + matrix.sum()):
            raise NumericalError(
                "The predictions grow beyond the range of floating point. Check that the times and the rates "
                "of the model are in the same unit."
            )
    factor = factorise(matrix)
    return Joint(factor, (response @ factor.basis)[None], stack, response, matrix, variance, counted)
