"""The steps of a linear SDE on a timeline, each by the cheapest method that is exact for its coefficients."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import ROUNDING, Array, Index, as_floats, without_rounding
from ietdmfc.base.evaluators import Values
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_limit
from ietdmfc.dynamics.formulas import Formula, repeated
from ietdmfc.dynamics.integrators.collocation import separate_steps
from ietdmfc.dynamics.integrators.convolution import convolve
from ietdmfc.dynamics.integrators.steps import StepMaps, check_overflow, constant_steps, ramp_steps
from ietdmfc.dynamics.state_space import Affine, Start
from ietdmfc.dynamics.timeline import Timeline

# A function of time is sampled on at least this many pieces of each grid and of each step, so as not to step
# over a pulse. Five pieces find an hour's pulse between daily observations.
LEAST_PIECES, PIECES_A_STEP = 64, 5
# NumPy takes each distinct pair of A and D in turn. Beyond so many, loading compiled code costs less.
MOST_SYSTEMS = 500
# The length of a step may be off by this share, from the rounding of times such as 2024 + 1/12.
LENGTH_ROUNDING = 1e-9
_NO_RISE = np.empty((0, 0, 0))


@dataclass(frozen=True, eq=False)
class TimeFunction:
    """A coefficient that is a Python function of time. It is called as a `Formula` is.

    ``unit`` gives the array that the number 1 stands for.
    """

    name: str
    shape: tuple[int, ...]
    function: Callable[[float], ArrayLike]
    unit: Callable[[], Array]
    names = frozenset({"t"})

    def __call__(self, values: Values) -> Array:
        times = values["t"].ravel().tolist()
        # Each array is copied, because a function may fill and return the same one every time.
        results = [
            value if isinstance(value, float) else as_floats(self.name, value).copy()
            for value in map(self.function, times)
        ]
        shapes = [getattr(result, "shape", ()) for result in results]
        for time, shape in zip(times, shapes, strict=True):
            if shape != shapes[0]:
                raise InputError(
                    f"{self.name}({time:.12g}) has shape {shape}, not {shapes[0]}. Keep one shape."
                )
        many = np.array(results)
        if not np.isfinite(many).all():
            time = times[np.argwhere(~np.isfinite(many))[0, 0]]
            raise InputError(
                f"{self.name}({time:.12g}) is not finite. It must be finite between the observation times."
            )
        if many.ndim == 1:
            many = np.multiply.outer(many, self.unit())
        return many.reshape(values["t"].shape + self.shape)


class SDEFormulas(NamedTuple):
    """The coefficients of an SDE in their full shapes."""

    A: Formula | TimeFunction
    K: Formula | TimeFunction
    D: Formula | TimeFunction
    b: Formula | TimeFunction

    def at(self, values: Values) -> list[Array]:
        """The coefficients, each with the shape of the times among ``values`` in front."""
        return [np.broadcast_to(part(values), values["t"].shape + part.shape) for part in self]


class SDESteps:
    """An SDE on a timeline, as a function of its unknowns. What does not depend on them is done once.

    ``repeatedly`` says that it will be called many times, so that compiled code is worth loading.
    """

    def __init__(self, formulas: SDEFormulas, timeline: Timeline, *, repeatedly: bool) -> None:
        self.formulas = formulas
        self.timeline = timeline
        self.repeatedly = repeatedly
        n, count = formulas.K.shape
        check_limit("numbers in one array", len(timeline.starts) * n * (n + count))
        moving = timeline.moving
        parts = [part for part in formulas if isinstance(part, Formula)]
        self.steady = moving.isdisjoint(formulas.A.names | formulas.D.names)
        self.by_exponentials = (
            self.steady
            and len(parts) == len(formulas)
            and all(part.is_affine(moving) for part in parts if part.names & moving)
        )
        self.is_constant = all(part.names.isdisjoint({"t", *timeline.inputs}) for part in formulas)
        self.lengths = timeline.ends - timeline.starts
        self.longest = float(self.lengths.max(initial=0.0))
        self.departures = timeline.at(timeline.departures)
        self.first: list[Formula] = []
        if self.by_exponentials:
            self.arrivals = timeline.at_ends()
            self.first = [part.given(self.departures) for part in parts]
            self.last = {part.name: part.given(self.arrivals) for part in parts if part.names & moving}

    def at_starts(self, unknowns: Mapping[str, float]) -> list[Array]:
        """A, K, D and b at the start of each step. The list is empty where exponentials do not serve."""
        values = {**self.departures, **unknowns}
        return [part(values) for part in self.first]

    def __call__(
        self, unknowns: Mapping[str, float], first: list[Array]
    ) -> tuple[Array, Array, Array, Array]:
        """The flow, offset, design and covariance of each step. ``first`` is what `at_starts` gives."""
        if not len(self.timeline.starts):
            n, count = self.formulas.K.shape
            return np.empty((0, n, n)), np.empty((0, n)), np.empty((0, n, count)), np.empty((0, n, n))
        flow, offset, design, cov = self._maps(unknowns, first)
        if flow.shape[-1] > 1 and self.steady:
            drift = first[0] if first else self.formulas.A(self.departures | dict(unknowns))
            flow = _aliased(flow, drift, self.lengths, self.longest)
        return flow, offset, design, cov

    def _maps(self, unknowns: Mapping[str, float], first: list[Array]) -> tuple[Array, Array, Array, Array]:
        if not self.by_exponentials:
            quick = self._convolution(unknowns) if self.repeatedly and self.steady else None
            return _unpacked(quick or self._collocation(unknowns))
        drift, loading, noise, constant = first
        rises = {}
        for name, part in self.last.items():
            rises[name] = part({**self.arrivals, **unknowns}) - (loading if name == "K" else constant)
        if not self.repeatedly and (maps := self._series(drift, loading, noise, constant, rises)):
            return _unpacked(maps)
        timeline = self.timeline
        if drift.ndim == noise.ndim == 2:
            lengths, places = timeline.distinct_lengths
        else:
            lengths, places = self.lengths, np.arange(len(self.lengths))
        flow, offset, design, cov, finite = _compiled(drift, loading, noise, constant, rises, lengths, places)
        if not finite:
            for array in (flow, offset, design, cov):
                check_overflow(array, timeline.starts, timeline.ends)
        return flow, offset, design, cov

    def _series(
        self, drift: Array, loading: Array, noise: Array, constant: Array, rises: dict[str, Array]
    ) -> StepMaps | None:
        """The steps by NumPy alone, or None if too many of them differ in A or D."""
        starts, ends = self.timeline.starts, self.timeline.ends
        if drift.ndim == noise.ndim == loading.ndim == constant.ndim + 1 == 2:
            return constant_steps(drift, np.column_stack([loading, constant]), noise, starts, ends)
        steps = len(starts)
        forcing = _side_by_side(repeated(loading, steps, 2), repeated(constant, steps, 1))
        rise = np.zeros_like(forcing)
        rise[..., :-1] = rises.get("K", 0.0)
        rise[..., -1] = rises.get("b", 0.0)
        groups: list[Any] = [np.arange(steps)]
        if max(drift.ndim, noise.ndim) > 2:
            both = np.concatenate([repeated(drift, steps, 2), repeated(noise, steps, 2)], axis=-1)
            systems, which = np.unique(both.reshape(steps, -1), axis=0, return_inverse=True)
            if len(systems) > MOST_SYSTEMS:
                return None
            groups = [np.flatnonzero(which == system) for system in range(len(systems))]
        drifts, noises = repeated(drift, steps, 2), repeated(noise, steps, 2)
        parts = [
            ramp_steps(drifts[rows[0]], forcing[rows], rise[rows], noises[rows[0]], starts[rows], ends[rows])
            for rows in groups
        ]
        order = np.argsort(np.concatenate(groups))
        return StepMaps(*(np.concatenate(arrays)[order] for arrays in zip(*parts, strict=True)))

    def _convolution(self, unknowns: Mapping[str, float]) -> StepMaps | None:
        """The steps where only the forcing is curved, or None if they need collocation after all."""
        timeline, exponentials = self.timeline, _exponentials()
        A, K, D, b = self.formulas
        n = A.shape[0]
        values = {**self.departures, **unknowns}
        drift, lengths = A(values), self.lengths
        silent = np.zeros((1, n, 0))

        def flows(first: int, lags: Array, steps: Index) -> Array:
            drifts = (
                drift[None] if drift.ndim == 2 else np.repeat(drift[first + steps], lags.shape[1], axis=0)
            )
            change = exponentials.tabulate(drifts, silent, lags.ravel(), 2)[exponentials.CHANGE]
            change[np.diag_indices(n)] += 1
            return np.reshape(change, (n, n, *lags.shape))

        def forcing(first: int, times: Array, steps: Index) -> Array:
            within = {**timeline.within(times.T, first + steps), **unknowns}
            loading, constant = (np.broadcast_to(part(within), times.T.shape + part.shape) for part in (K, b))
            return np.ascontiguousarray(_side_by_side(loading, constant).transpose(2, 3, 1, 0))

        responses = []
        longest = self._longest_pieces()
        size = max(1, 2048 // n**2)
        for first in range(0, len(lengths), size):
            chunk = (part[first : first + size] for part in (timeline.starts, timeline.ends, longest))
            with np.errstate(over="ignore", invalid="ignore"):
                response = convolve(partial(flows, first), partial(forcing, first), *chunk)
            if response is None:
                return None
            responses.append(response)
        forced, magnitude = (np.concatenate(parts) for parts in zip(*responses, strict=True))
        table = exponentials.tabulate(_with_rows(drift), _with_rows(D(values)), lengths, 2)
        flow, cov, finite = exponentials.flows_and_covariances(table, np.arange(len(lengths)))
        return StepMaps(flow, forced, cov, magnitude) if finite else None

    def _longest_pieces(self) -> Array:
        """The longest piece of each step on which a function of time is sampled."""
        timeline = self.timeline
        spans = timeline.times[timeline.edges[1:] - 1] - timeline.times[timeline.edges[:-1]]
        windows = np.repeat(spans, np.diff(timeline.edges) - 1)
        # The margin keeps rounding from leaving a sliver for one more piece.
        return np.minimum(windows / LEAST_PIECES, self.lengths / PIECES_A_STEP) * (1 + 1e-9)

    def _collocation(self, unknowns: Mapping[str, float]) -> StepMaps:
        timeline = self.timeline

        def coefficients(times: Array, steps: Index) -> tuple[Array, Array, Array]:
            drift, loading, noise, constant = self.formulas.at({**timeline.within(times, steps), **unknowns})
            return drift, _side_by_side(loading, constant), noise

        size = self.formulas.A.shape[0]
        return separate_steps(coefficients, size, timeline.starts, timeline.ends, self._longest_pieces())


class StationaryStart:
    """The law into which an SDE settles, as a function of its coefficients. Its mean is −A⁻¹ (b + K θ)."""

    def __init__(self, formulas: SDEFormulas, timeline: Timeline) -> None:
        for part in formulas:
            causes = [name for name in timeline.inputs if name in part.names and timeline.changes(name)]
            if causes or "t" in part.names:
                raise no_stationary_law(f"{part.name} changes with {causes[0] if causes else 't'}")
        self.firsts = timeline.at(timeline.edges[:-1])
        self.parts = [part.given(self.firsts) for part in formulas if isinstance(part, Formula)]
        # The law is that after a step of infinite length. Inputs make it differ from one path to another.
        by_path = {part.name for part in formulas if part.names & timeline.inputs.keys()}
        self.endless = np.full(len(timeline.edges) - 1 if by_path else 1, np.inf)
        self.places = (
            np.arange(len(self.endless)) if by_path & {"A", "D"} else np.zeros(len(self.endless), np.intp)
        )
        self.nothing = np.empty((formulas.A.shape[0], 0))

    def at_firsts(self, unknowns: Mapping[str, float]) -> list[Array]:
        """A, K, D and b at the first row of each path."""
        values = {**self.firsts, **unknowns}
        return [part(values) for part in self.parts]

    def __call__(self, coefficients: list[Array]) -> Start:
        drift, loading, noise, constant = coefficients
        lengths = self.endless if max(drift.ndim, noise.ndim) > 2 else self.endless[:1]
        _, offset, design, cov, finite = _compiled(drift, loading, noise, constant, {}, lengths, self.places)
        if not finite:
            growth = np.linalg.eigvals(drift).real.max() + 0.0
            raise no_stationary_law(
                f"A has an eigenvalue with the real part {growth:.3g}, which never decays"
            )
        if len(self.places) == 1:
            offset, design, cov = offset[0], design[0], cov[0]
        return Start(Affine(offset, self.nothing, design), cov, self.nothing)


def _aliased(flow: Array, drift: Array, lengths: Array, longest: float) -> Array:
    """``flow`` with 0 for each entry that passes through 0 within the rounding of its step's length.

    After whole or half turns, the position of an oscillator does not depend on its speed.
    The filter would take the rounding there for a dependence, and magnify it.
    """
    # Only an oscillation that turns by a radian or more in one step can do that.
    if (drift * drift.mT).min() * longest * longest > -1:
        return flow
    size = np.abs(flow)
    # A bound on all the entries at once spares most calls of a search the products below.
    if size.min() >= np.abs(drift).sum(axis=-1).max() * size.max() * LENGTH_ROUNDING * longest:
        return flow
    return np.where(size < np.abs(drift @ flow) * (LENGTH_ROUNDING * lengths[:, None, None]), 0.0, flow)


def _compiled(
    drift: Array,
    loading: Array,
    noise: Array,
    constant: Array,
    rises: dict[str, Array],
    lengths: Array,
    places: Index,
) -> tuple[Array, Array, Array, Array, bool]:
    """The flow, offset, design and covariance of steps, and whether all are finite.

    Step s has the length ``lengths[places[s]]``. Steps may share a place only if they share A and D.
    """
    exponentials = _exponentials()
    pushed = "b" in rises or np.count_nonzero(constant)
    matrices = 5 if rises or loading.size else 3 if pushed else 2
    table = exponentials.tabulate(_with_rows(drift), _with_rows(noise), lengths, matrices)
    flow, cov, finite = exponentials.flows_and_covariances(table, places)
    if pushed:
        rise = rises["b"][..., None] if "b" in rises else _NO_RISE
        offset = exponentials.response(table, places, _with_rows(constant[..., None]), rise, 0.0)[..., 0]
        finite = finite and np.isfinite(offset).all()
    else:
        offset = np.zeros(flow.shape[:2])
    if loading.size:
        design = exponentials.response(table, places, _with_rows(loading), rises.get("K", _NO_RISE), ROUNDING)
        finite = finite and np.isfinite(design).all()
    else:
        design = np.empty((*offset.shape, 0))
    return flow, offset, design, cov, finite


@cache
def _exponentials() -> Any:
    """The module of compiled steps, which imports numba."""
    from ietdmfc.dynamics.integrators import exponentials

    return exponentials


def no_stationary_law(reason: str) -> InputError:
    """The refusal of a stationary start."""
    return InputError(
        f'The start cannot be stationary, because {reason}. Under [initial], write kind = "diffuse", or '
        'kind = "given" with a mean and a cov.'
    )


def _with_rows(matrix: Array) -> Array:
    return matrix if matrix.ndim == 3 else matrix[None]


def _side_by_side(loading: Array, constant: Array) -> Array:
    return np.concatenate([loading, constant[..., None]], axis=-1)


def _unpacked(maps: StepMaps) -> tuple[Array, Array, Array, Array]:
    design = without_rounding(maps.forced, maps.magnitude)[..., :-1]
    return maps.flow, maps.forced[..., -1], design, maps.cov
