"""The Kalman filter for any number of paths and of patterns of missing cells, in one call.

Its gains depend on neither the readings nor θ. Filtering the readings and each column of the design alike
therefore leaves a weighted least-squares problem in θ.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, Index
from ietdmfc.base.exceptions import InputError, NumericalError
from ietdmfc.dynamics.integrators.steps import fastest_rate
from ietdmfc.dynamics.stack import Stack
from ietdmfc.estimation.likelihood.kalman.records import Gains, Patterns, Spread, System

# Loops that are compiled for their own sizes run several times faster, and take seconds to compile.
# That pays where small systems are filtered over and over.
UNROLLED_STATES, UNROLLED_ROWS = 4, 1000
# Undoing one step may magnify its rounding so many times, and all of them a state by e to this power.
MOST_LOSS, MOST_GROWTH = 1e11, 200.0
# Beyond this `Filter.magnification`, the first innovations have lost half their digits.
MOST_MAGNIFICATION = 1e7


class StateLaw(NamedTuple):
    """At each time the state is ``offset + weights θ + root ε + diffuse δ``, given the readings and θ.

    ε is standard normal, and nothing is known of δ.

    Attributes
    ----------
    offset : (agent, time, state)
    weights : (time, state, parameter)
    root, diffuse : (time, state, any)
    """

    offset: Array
    weights: Array
    root: Array
    diffuse: Array


def _plain(array: Any, dtype: type = np.float64) -> Any:
    """A contiguous, read-only view. numba would compile again for each other kind of array."""
    plain: Any = np.ascontiguousarray(array, dtype)
    if plain.flags.writeable:
        plain = plain.view()
        plain.setflags(False)
    return plain


@cache
def _sizes(counts: tuple[int, ...], unrolled: bool) -> Any:
    """Sequences with these lengths. A tuple's length is part of its type, and an array's is not."""
    return tuple((0,) * count if unrolled else np.empty(count) for count in counts)


def _spread(n: int, p: int, noises: int, unknown: int, rows: int = 0, smoothed: bool = False) -> Spread:
    """Room for the filter's error at ``rows`` times, and perhaps for the smoother's links between them."""
    back = (rows, n + unknown) if smoothed else (0, 0)
    return Spread(
        *(np.empty((rows, *shape)) for shape in ((n, n), (n,), (n, unknown))),
        *(np.empty((*back, width)) for width in (p + n, unknown, 2 * n + noises)),
    )


_NO_SPREAD = _spread(0, 0, 0, 0)


def _keeps_diffuse_span(stack: Stack) -> bool:
    """Whether the flows change the diffuse columns only in coordinates that are themselves diffuse."""
    if stack.start is None:
        return True
    columns = stack.start.diffuse
    others = ~columns[:, np.count_nonzero(columns, axis=0) == 1].any(axis=1)
    return bool((stack.flow[:, others] @ columns == columns[others]).all())


def _system(stack: Stack, starts_unread: bool) -> System:
    start, n = stack.full_start(), stack.size
    if stack.readout is None:
        own = len(stack.states)
        readout = [np.eye(own, n)[None], np.zeros((1, own)), np.empty((1, own, 0))]
    else:
        readout = [part[:1] if part.strides[0] == 0 else part for part in stack.readout]
    offset, belief_gain, design = start.mean
    width = belief_gain.shape[-1]
    by_path = offset.ndim > 1 or belief_gain.ndim > 2 or design.ndim > 2
    mean = np.empty((stack.paths if by_path else 1, n, 1 + width + design.shape[-1]))
    mean[..., 0], mean[..., 1 : 1 + width], mean[..., 1 + width :] = offset, belief_gain, design
    steps = (stack.flow, stack.cov, stack.offset, stack.belief_gain, stack.design)
    arrays = (*steps, *readout, mean, start.cov.reshape(-1, n, n), start.diffuse)
    wholly_diffuse = starts_unread and _keeps_diffuse_span(stack)
    return System._make([_plain(stack.edges, np.intp), *map(_plain, arrays), wholly_diffuse])


@dataclass(frozen=True, eq=False)
class Filter:
    """The filter for ``patterns`` of the paths of ``stack``. A search sets ``repeated``."""

    stack: Stack
    patterns: Patterns
    repeated: bool = False

    def __post_init__(self) -> None:
        observed, edges, paths = self.patterns
        patterns = Patterns(_plain(observed, np.bool_), _plain(edges, np.intp), _plain(paths, np.intp))
        object.__setattr__(self, "patterns", patterns)

    @cached_property
    def system(self) -> System:
        """The stack as the compiled loops take it."""
        observed, edges, _ = self.patterns
        return _system(self.stack, not observed[edges[:-1]].any(axis=1).all())

    def _sizes(self, *counts: int) -> Any:
        unrolled = self.repeated and len(self.patterns.observed) >= UNROLLED_ROWS
        return _sizes(counts, unrolled and max(counts) <= UNROLLED_STATES)

    def _covariances(self, spread: Spread = _NO_SPREAD) -> Gains:
        from ietdmfc.estimation.likelihood.kalman.covariances import filter_covariances

        (rows, p), n = self.patterns.observed.shape, self.stack.size
        gains = Gains(np.empty((rows, p, p + n)), np.empty((rows, p)))
        sizes = self._sizes(n, p, self.system.noise.shape[-1], spread.back_gain.shape[1])
        singular = filter_covariances(self.system, self.patterns, gains, spread, sizes)
        if singular >= 0:
            raise self._singular(singular)
        if not math.isfinite(gains.variance.max(initial=0.0)):
            time = self._time(int(np.isfinite(gains.variance).all(axis=1).argmin()))
            raise NumericalError(
                f"The variance of a reading grows beyond the range of floating point by t = "
                f"{self.stack.times[time]:.12g}. Check that the times and the rates are in the same unit, "
                "and drop any growing state that the readings never see."
            )
        return gains

    def _time(self, rows: Any) -> Any:
        """The positions among the stack's times of one or more rows of the patterns."""
        pattern = np.searchsorted(self.patterns.edges, rows, side="right") - 1
        return self.stack.edges[self.patterns.paths[pattern]] + rows - self.patterns.edges[pattern]

    def _singular(self, row: int) -> InputError:
        time = self._time(row)
        if self.stack.readout is None and time not in self.stack.edges:
            return singular_step(*self.stack.times[time - 1 : time + 1])
        return InputError(
            f"A reading at t = {self.stack.times[time]:.12g} has no variance: the model and the readings "
            "before it fix it exactly, so a path has no likelihood. Give the sensor some noise, give D or "
            "the initial law a noise in that direction, or take a diffuse start."
        )

    @cached_property
    def gains(self) -> Gains:
        """The gains and the variances of all patterns."""
        return self._covariances()

    def magnification(self) -> float:
        """How far the readings that reveal a diffuse start magnify rounding, whatever the units.

        A revealing reading moves the states by terms whose effects on it sum to 1. This is their size.
        """
        (gain, variance), H = self.gains, self.system.H
        rows, readings = np.nonzero(self.patterns.observed & (variance == 0))
        times = np.minimum(self._time(rows), len(H) - 1)
        terms = H[times, readings] * gain[rows, readings, H.shape[1] :]
        return float(np.abs(terms).sum(axis=-1).max(initial=1.0))

    def means(
        self, which: Index, values: Array, beliefs: Array, column: int = -1, *, gains: Gains | None = None
    ) -> tuple[Array, Array]:
        """The innovations and states of `filter_means`. States are kept only for ``gains`` that are given."""
        from ietdmfc.estimation.likelihood.kalman.means import filter_means

        n, p = self.stack.size, values.shape[1]
        innovations, states = np.empty(values.shape), np.empty((0 if gains is None else len(values), n))
        given = (_plain(which, np.intp), _plain(values), _plain(beliefs), column)
        filter_means(
            self.system, self.patterns, gains or self.gains, *given, innovations, states, self._sizes(n, p)
        )
        return innovations, states

    def effects(self, gains: Gains | None = None) -> tuple[Array, Array]:
        """What one unit of each parameter adds to the innovations and to the states, on a last axis."""
        count, (rows, p) = len(self.stack.parameters), self.patterns.observed.shape
        innovations = np.empty((count, rows, p))
        states = np.empty((count, 0 if gains is None else rows, self.stack.size))
        which, no_beliefs = (
            np.arange(len(self.patterns.paths)),
            np.empty((0, self.stack.belief_gain.shape[-1])),
        )
        for k in range(count):
            innovations[k], states[k] = self.means(which, innovations[k], no_beliefs, k, gains=gains)
        return innovations.transpose(1, 2, 0), states.transpose(1, 2, 0)

    def on_readings(self, pattern: int, weights: Array) -> Array:
        """From ``weights`` (k, time, reading) on a pattern's innovations, the same sums' on its readings."""
        from ietdmfc.estimation.likelihood.kalman.means import reading_weights

        weights = np.array(weights, order="C")
        reading_weights(self.system, self.patterns, self.gains, pattern, weights)
        return weights

    def states(self, paths: Array, beliefs: Array, *, smoothed: bool) -> StateLaw:
        """The law of the state for ``paths`` (agent, time, reading), which have the filter's one pattern."""
        agents, rows, p = paths.shape
        noises, unknown = self.system.noise.shape[-1], self.system.diffuse.shape[-1]
        spread = _spread(self.stack.size, p, noises, unknown, rows, smoothed)
        gains = self._covariances(spread)
        # `gains` would come out the same.
        vars(self).setdefault("gains", gains)
        innovations, offset = self.means(
            np.zeros(agents, np.intp), paths.reshape(-1, p), beliefs, gains=gains
        )
        offset = offset.reshape(agents, rows, -1)
        effects, weights = (part.transpose(2, 0, 1) for part in self.effects(gains))
        if not smoothed:
            root = spread.lower * np.sqrt(spread.weights)[:, None]
            return StateLaw(offset, weights.transpose(1, 2, 0), root, spread.diffuse)

        from ietdmfc.estimation.likelihood.kalman.smoother import smooth_means, smooth_spread

        lost = self._link_unread_start(spread)
        smooth_means(spread, innovations.reshape(paths.shape), offset)
        smooth_means(spread, effects, weights)
        root = np.empty((rows, self.stack.size, spread.back_gain.shape[1]))
        diffuse = np.empty_like(spread.diffuse)
        smooth_spread(spread, root, diffuse)
        diffuse[:lost] = spread.diffuse[:lost]
        return StateLaw(offset, weights.transpose(1, 2, 0), root, diffuse)

    def _link_unread_start(self, spread: Spread) -> int:
        """Link the times before the first reading, at each of which the diffuse columns were taken anew.

        Return how many lie so far back that the flow since then cannot be undone.
        """
        system, n = self.system, self.stack.size
        if not system.wholly_diffuse or not system.diffuse.size:
            return 0
        count = int(self.patterns.observed.any(axis=1).argmax())
        flows = np.linalg.pinv(system.diffuse) @ system.flow[:count] @ system.diffuse
        identity, growth = np.eye(flows.shape[-1]), 0.0
        for row in range(count, 0, -1):
            flow = flows[row - 1]
            if not np.linalg.slogdet(flow).sign:
                return row
            inverse = np.linalg.inv(flow)
            # A flow has the rounding of I, however small it is.
            loss = fastest_rate(np.abs(inverse) @ (np.abs(flow) + identity))
            growth += math.log(fastest_rate(inverse))
            if loss > MOST_LOSS or growth > MOST_GROWTH:
                return row
            for link in (spread.back_gain, spread.back_diffuse, spread.back_noise):
                link[row, n:] = inverse @ link[row, n:]
        return 0


def singular_step(start: float, end: float) -> InputError:
    """The refusal of a step in which some direction of a state that is read without error gets no noise."""
    return InputError(
        f"The covariance of the step from t = {start:.12g} to t = {end:.12g} is singular: some combination "
        "of the state gets no noise, directly or through A, so a path has no likelihood. Give D a noise in "
        "every direction, drop the coordinate that has none, or add a [sensor] with noise."
    )
