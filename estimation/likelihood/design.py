"""A path as a least-squares problem: response = matrix θ + independent N(0, 1) errors."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np

from ietdmfc.base.arrays import Array, Index, Mask, correlation
from ietdmfc.dynamics.integrators.steps import transform
from ietdmfc.dynamics.stack import Stack
from ietdmfc.dynamics.state_space import Start, numbered, widened
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.likelihood.factor import Factor, factorise
from ietdmfc.estimation.likelihood.kalman.filter import Filter, singular_step
from ietdmfc.estimation.likelihood.kalman.records import Patterns

# A coordinate that the others predict to this share of its variance has no noise of its own.
SINGULAR = 1e-12


@dataclass(frozen=True, eq=False)
class Design(ABC):
    """What agents with the same times and the same missing cells share. A row is one reading that counts.

    Attributes
    ----------
    observed, counted : (time, reading)
        The cells that were read, and those of them that the likelihood is not conditional on.
    variance : (row,)
        The variance of each row before it is whitened.
    matrix : (row, parameter)
        The whitened design.
    """

    observed: Mask
    counted: Mask
    variance: Array
    matrix: Array

    @cached_property
    def places(self) -> tuple[Index, ...]:
        """The time index and the reading of each row."""
        return np.nonzero(self.counted)

    @cached_property
    def factor(self) -> Factor:
        """The factorisation of `matrix`."""
        return factorise(self.matrix)

    @abstractmethod
    def response(self, paths: Array, beliefs: Array) -> Array:
        """The whitened responses (agent, row) of ``paths`` (agent, time, reading)."""

    @property
    @abstractmethod
    def weights(self) -> tuple[Array, Array]:
        """The statistic's weights on the readings (time, reading, rank), and on (1, belief)."""

    @property
    def path_weights(self) -> Array:
        """The statistic's weights on the readings, (time, reading, rank)."""
        return self.weights[0]

    def statistic(self, paths: Array, beliefs: Array) -> Array:
        """The responses in the basis of the factor, (agent, rank), for paths with no missing cell."""
        on_path, on_known = self.weights
        # With agents along the rows' length, the small terms run at full speed.
        statistic = on_path.reshape(self.observed.size, -1).T @ paths.reshape(len(paths), -1).T
        statistic += on_known[0, :, None]
        if beliefs.shape[1]:
            statistic += transform(on_known[1:].T, beliefs.T)
        return np.asarray(statistic.T)


@dataclass(frozen=True, eq=False)
class CompleteDesign(Design):
    """The design of a state that is read whole and without error. Its steps are independent: no filter runs.

    Attributes
    ----------
    flow : (step, state, state)
    known : (step, state, 1 + belief)
        The step's offset and belief gain, side by side.
    whitener : (step, state, state)
        From each step's prediction error to independent N(0, 1) entries.
    """

    flow: Array
    known: Array
    whitener: Array

    @classmethod
    def of(cls, model: GaussianTransitions) -> "CompleteDesign":
        """The design of a model that is `fully_observed`."""
        unitless, scale = correlation(model.cov)
        try:
            lower = np.linalg.cholesky(unitless)
            pivots = np.diagonal(lower, axis1=1, axis2=2)
            if (pivots**2 < SINGULAR).any():
                raise np.linalg.LinAlgError
        except np.linalg.LinAlgError:
            step = np.linalg.eigvalsh(unitless)[:, 0].argmin()
            raise singular_step(*model.times[step : step + 2]) from None
        spread = pivots * scale
        whitener = spread[..., None] * np.linalg.inv(lower) / scale[:, None, :] / spread[..., None]
        observed = np.ones((len(model.times), model.size), dtype=bool)
        counted = observed.copy()
        counted[0] = False
        matrix = transform(whitener, model.design).reshape(spread.size, len(model.parameters))
        known = np.concatenate([model.offset[..., None], model.belief_gain], axis=-1)
        return cls(observed, counted, spread.ravel() ** 2, matrix, model.flow, known, whitener)

    def response(self, paths: Array, beliefs: Array) -> Array:
        values, pushes = paths.transpose(1, 2, 0), self.known[..., :1]
        if beliefs.shape[1]:
            pushes = pushes + transform(self.known[..., 1:], beliefs.T)
        errors = values[1:] - transform(self.flow, values[:-1]) - pushes
        return transform(self.whitener, errors).reshape(len(self.variance), len(paths)).T

    @cached_property
    def weights(self) -> tuple[Array, Array]:
        steps, n, _ = self.flow.shape
        on_errors = self.whitener.mT @ self.factor.basis.reshape(steps, n, self.factor.rank)
        on_path = np.zeros((steps + 1, n, self.factor.rank))
        on_path[1:] = on_errors
        on_path[:-1] -= self.flow.mT @ on_errors
        return on_path, -np.tensordot(self.known, on_errors, ((0, 1), (0, 1)))


@dataclass(frozen=True, eq=False)
class FilteredDesign(Design):
    """The design of the ``pattern``-th pattern of a ``filter``."""

    filter: Filter
    pattern: int

    def response(self, paths: Array, beliefs: Array) -> Array:
        which = np.full(len(paths), self.pattern)
        innovations, _ = self.filter.means(which, paths.reshape(-1, paths.shape[-1]), beliefs)
        return innovations.reshape(paths.shape)[:, self.counted] / np.sqrt(self.variance)

    @cached_property
    def weights(self) -> tuple[Array, Array]:
        basis, width = self.factor.basis, self.filter.stack.belief_gain.shape[-1]
        on_innovations = np.zeros((self.factor.rank, *self.counted.shape))
        on_innovations[:, self.counted] = basis.T / np.sqrt(self.variance)
        on_path = self.filter.on_readings(self.pattern, on_innovations)
        # The responses to no readings at all, with no belief and then with each unit belief.
        known = (
            self.response(np.zeros((1 + width, *self.counted.shape)), np.eye(1 + width, width, -1)) @ basis
        )
        known[1:] -= known[0]
        return on_path.transpose(1, 2, 0), known


def with_start_as_parameters(model: GaussianTransitions) -> GaussianTransitions:
    """``model`` with the diffuse part of its start as further parameters, which all the readings estimate."""
    mean, cov, diffuse = model.full_start()
    # Noise added to what is diffuse changes nothing, and gives a variance to readings that have no error.
    within = diffuse @ diffuse.T
    start = Start(
        mean._replace(design=np.hstack([mean.design, diffuse])),
        cov + within @ model.cov.mean(axis=0) @ within,
        diffuse[:, :0],
    )
    further = diffuse.shape[1]
    names = model.parameters + numbered("start", further)
    return replace(model, design=widened(model.design, further, -1), parameters=names, start=start)


def filter_of(models: Sequence[GaussianTransitions], masks: Sequence[Mask]) -> Filter:
    """One filter for each of ``models`` with its mask (time, reading) of the cells that were read."""
    distinct = {model: k for k, model in enumerate(dict.fromkeys(models))}
    edges, paths = np.cumsum([0, *map(len, masks)]), np.array([distinct[model] for model in models])
    return Filter(Stack.of(list(distinct)), Patterns(np.concatenate(masks), edges, paths))


def filtered_designs(whole: Filter) -> list[FilteredDesign]:
    """The design of each pattern of a filter."""
    observed, edges, _ = whole.patterns
    counted = whole.gains.variance > 0
    variance = whole.gains.variance[counted]
    matrix = -whole.effects()[0][counted] / np.sqrt(variance)[:, None]
    rows = np.append(0, np.cumsum(counted.sum(axis=1)))[edges]
    spans = zip(pairwise(edges.tolist()), pairwise(rows.tolist()), strict=True)
    return [
        FilteredDesign(observed[a:b], counted[a:b], variance[c:d], matrix[c:d], whole, pattern)
        for pattern, ((a, b), (c, d)) in enumerate(spans)
    ]


# A design holds no reference to its model, so an entry lives no longer than the model does.
_NOTHING_MISSING: WeakKeyDictionary[GaussianTransitions, Design] = WeakKeyDictionary()


def design_of(model: GaussianTransitions, observed: Mask | None = None) -> Design:
    """The design for paths read where ``observed`` (time, reading) is true, by default everywhere."""
    if observed is not None:
        return filtered_designs(filter_of([model], [observed]))[0]
    if model not in _NOTHING_MISSING:
        everywhere = np.ones((len(model.times), model.dimension), dtype=bool)
        _NOTHING_MISSING[model] = (
            CompleteDesign.of(model) if model.fully_observed else design_of(model, everywhere)
        )
    return _NOTHING_MISSING[model]
