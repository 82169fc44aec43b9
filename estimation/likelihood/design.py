"""A path as a least-squares problem: response = matrix θ + independent N(0, 1) errors."""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ietdmfc.base.arrays import Array, Index, Mask, without_rounding
from ietdmfc.dynamics.integrators.steps import transform
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.likelihood.factor import RANK_TOLERANCE, Factor, factorise
from ietdmfc.estimation.likelihood.kalman import Gains, filter_gains


@dataclass(frozen=True, eq=False)
class Design:
    """What agents with the same times and the same missing cells share. A row is one coordinate of one step.

    Attributes
    ----------
    flow : (step, state, state)
    known : (step, state, 1 + belief)
        The step's offset and belief gain, side by side.
    unknown : (step, state, parameter)
    observed : (time, state)
    """

    flow: Array
    known: Array
    unknown: Array
    observed: Mask
    gains: Gains

    @cached_property
    def places(self) -> tuple[Index, ...]:
        """The step and the coordinate of each row."""
        return np.nonzero(self.gains.variance)

    @cached_property
    def variance(self) -> Array:
        """The variance of each row before it is whitened."""
        return np.asarray(self.gains.variance[self.places])

    @cached_property
    def whitener(self) -> Array:
        """From each step's prediction error to independent N(0, 1) entries, (step, state, state)."""
        variance = self.gains.variance
        return self.gains.decorrelate / np.sqrt(np.where(variance > 0, variance, 1.0))[..., None]

    def _filter(self, values: Array, pushes: Array) -> tuple[Array, Array]:
        """Whitened rows (row, column) and filtered states, from ``values`` (time, state, column)."""
        n, states = values.shape[1], values
        if not self.observed.all():
            values = np.where(self.observed[..., None], values, 0.0)
        if n < self.flow.shape[-1] or self.gains.updates or values is not states:
            states = np.zeros((len(values), self.flow.shape[-1], values.shape[-1]))
            states[:, :n] = values
        for time, gain in self.gains.updates.items():
            predicted = transform(self.flow[time - 1], states[time - 1]) + pushes[time - 1]
            states[time] = predicted + transform(gain, values[time] - predicted[:n])
        errors = values[1:] - transform(self.flow[:, :n], states[:-1]) - pushes[:, :n]
        return transform(self.whitener, errors)[self.places], states

    def _filter_paths(self, paths: Array, beliefs: Array) -> tuple[Array, Array]:
        pushes = self.known[..., :1]
        if beliefs.shape[1]:
            pushes = pushes + transform(self.known[..., 1:], beliefs.T)
        return self._filter(paths.transpose(1, 2, 0), pushes)

    @cached_property
    def _filtered_unknown(self) -> tuple[Array, Array]:
        return self._filter(np.zeros((*self.observed.shape, self.unknown.shape[-1])), self.unknown)

    @cached_property
    def matrix(self) -> Array:
        """The whitened design, (row, parameter)."""
        rows, states = self._filtered_unknown
        if not self.gains.updates:
            return -rows
        # A parameter's effects through the coordinates that are not seen may cancel, and leave only rounding.
        n = self.observed.shape[1]
        terms = transform(np.abs(self.flow[:, :n]), np.abs(states[:-1])) + np.abs(self.unknown[:, :n])
        magnitude = transform(np.abs(self.whitener), terms)[self.places]
        # The filter hands the rounding of one row on to later ones, in any coordinate.
        magnitude = np.maximum(magnitude, 1e-3 * np.maximum.accumulate(magnitude))
        acting = without_rounding(rows, magnitude, RANK_TOLERANCE).any(axis=0)
        return -without_rounding(rows, magnitude) * acting

    @cached_property
    def factor(self) -> Factor:
        """The factorisation of `matrix`."""
        return factorise(self.matrix)

    def response(self, paths: Array, beliefs: Array) -> Array:
        """The whitened responses (agent, row) of ``paths`` (agent, time, state)."""
        return self._filter_paths(paths, beliefs)[0].T

    def hidden(self, paths: Array, beliefs: Array) -> tuple[Array, Array, Array]:
        """The hidden coordinates at each time, given the path so far, are N(offset + weights θ, cov).

        Returns weights (time, hidden, parameter), offset (time, agent, hidden) and cov.
        """
        n = paths.shape[-1]
        offset = self._filter_paths(paths, beliefs)[1][:, n:].mT
        return self._filtered_unknown[1][:, n:], offset, self.gains.hidden_cov

    @cached_property
    def _statistic_weights(self) -> tuple[Array, Array]:
        """With nothing missing or hidden, the statistic is weights times the raw path, less a known part."""
        steps, n, _ = self.flow.shape
        rank = self.factor.rank
        on_errors = self.whitener.mT @ self.factor.basis.reshape(steps, n, rank)
        on_path = np.zeros((steps + 1, n, rank))
        on_path[1:] = on_errors
        on_path[:-1] -= self.flow.mT @ on_errors
        return on_path.reshape(self.observed.size, rank), np.tensordot(
            self.known, on_errors, ((0, 1), (0, 1))
        )

    def statistic(self, paths: Array, beliefs: Array) -> Array:
        """The responses in the basis of the factor, (agent, rank): all that the paths say about θ."""
        if self.gains.updates or not self.observed.all() or not len(self.flow):
            return self.response(paths, beliefs) @ self.factor.basis
        on_path, on_known = self._statistic_weights
        # With agents along the rows' length, the small terms run at full speed.
        statistic = on_path.T @ paths.reshape(len(paths), -1).T - on_known[0, :, None]
        if beliefs.shape[1]:
            statistic -= transform(on_known[1:].T, beliefs.T)
        return np.asarray(statistic.T)


# A design holds no reference to its model, so an entry lives no longer than the model does.
_COMPLETE: WeakKeyDictionary[GaussianTransitions, Design] = WeakKeyDictionary()


def design_of(model: GaussianTransitions, observed: Mask | None = None) -> Design:
    """The design for paths that are known where ``observed`` (time, state) is true, by default everywhere."""
    if observed is None:
        if model not in _COMPLETE:
            _COMPLETE[model] = design_of(model, np.ones((len(model.times), model.dimension), dtype=bool))
        return _COMPLETE[model]
    known = np.concatenate([model.offset[..., None], model.belief_gain], axis=-1)
    return Design(model.flow, known, model.design, observed, filter_gains(model, observed))
