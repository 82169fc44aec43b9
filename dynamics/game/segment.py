"""A game on a grid of times, with no agent changing its belief in between."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ietdmfc.base.arrays import Array, Index, without_rounding
from ietdmfc.dynamics.game.solution import Solution
from ietdmfc.dynamics.game.step_maps import game_steps
from ietdmfc.dynamics.integrators.collocation import varying_steps
from ietdmfc.dynamics.integrators.steps import accumulate
from ietdmfc.dynamics.stack import Stack
from ietdmfc.dynamics.state_space import Affine, Common, Coupling, numbered, widened
from ietdmfc.dynamics.timeline import Timeline
from ietdmfc.dynamics.transitions import GaussianTransitions

_PER_STEP = (
    "own_flow",
    "belief_flow",
    "belief_push",
    "mean_flow",
    "spread_effect",
    "mean_effect",
    "cov",
    "magnitude",
    "known_mean_cov",
)


@dataclass(frozen=True, eq=False)
class Segment:
    """The maps of each step, for an agent with state x and prediction w.

    Let z be the actual mean field and w̄ the mean prediction. Over one step,

        w       →  belief_flow w + belief_push
        w̄ − z   →  mean_flow (w̄ − z)
        x − w   →  own_flow (x − w) + spread_effect (w − w̄) + mean_effect (w̄ − z) + N(0, cov)
    """

    solution: Solution
    noise: Array
    times: Array
    own_flow: Array
    belief_flow: Array
    belief_push: Array
    mean_flow: Array
    spread_effect: Array
    mean_effect: Array
    cov: Array
    magnitude: Array  # the size of the two effects before their terms cancel
    known_mean_cov: Array  # `mean_cov` where it came at no extra cost, and otherwise NaN
    several: Timeline | None = None  # the paths, if `times` holds more than one

    def window(self, first: int, last: int) -> "Segment":
        """The part of one path from time index ``first`` to time index ``last``."""
        steps = {name: getattr(self, name)[first:last] for name in _PER_STEP}
        return replace(self, times=self.times[first : last + 1], **steps)

    @property
    def _ends_of_steps(self) -> tuple[Index | slice, Index | slice]:
        """The positions among `times` where the steps start, and where they end."""
        if self.several is None:
            return slice(None, -1), slice(1, None)
        return self.several.departures, self.several.departures + 1

    def _accumulated(self, flows: Array) -> Array:
        """The flow from each path's first time to each of its times."""
        if self.several is None:
            return accumulate(flows)
        firsts, counts = self.several.edges[:-1], np.diff(self.several.edges)
        total, padded = (
            np.empty((len(self.times), *flows.shape[1:])),
            np.vstack([flows, [np.eye(flows.shape[1])]]),
        )
        # Paths of about one length are multiplied out together, the shorter ones padded with I.
        sizes = np.frexp(counts)[1]
        for paths in (np.flatnonzero(sizes == size) for size in np.unique(sizes)):
            places = np.arange(counts[paths].max())[:, None]
            rows, within = firsts[paths] + places, places < counts[paths]
            total[rows[within]] = accumulate(padded[np.where(within, rows - paths - 1, -1)[1:]])[within]
        return total

    @cached_property
    def mean_cov(self) -> Array:
        """N times the covariance of the noise that one step adds to the mean field of N agents."""
        n = len(self.noise)
        starts, ends = (self.times[which] for which in self._ends_of_steps)
        cov, wanting = self.known_mean_cov.copy(), np.isnan(self.known_mean_cov[:, 0, 0])

        def coefficients(times: Array) -> tuple[Array, Array, Array]:
            drift = self.solution.drifts(times)[..., 4 * n : 5 * n]
            return drift, drift[..., :0], np.broadcast_to(self.noise, times.shape + self.noise.shape)

        if wanting.any():
            cov[wanting] = varying_steps(coefficients, n, starts[wanting], ends[wanting]).cov
        return cov

    @cached_property
    def mean_field(self) -> Affine:
        """The actual mean field at each time (44): the prediction, plus [Φ₁ − Φ_z, −Φ₁] times the errors."""
        steps, n = self.belief_push.shape
        affine = np.zeros((steps, n + 1, n + 1))
        affine[:, :n, :n], affine[:, :n, n], affine[:, n, n] = self.belief_flow, self.belief_push, 1.0
        with np.errstate(over="ignore", invalid="ignore"):
            total = self._accumulated(affine)
            flow = total[:, :n, :n]
            shift = without_rounding(flow - self.mean_error_flow, np.abs(flow))
        return Affine(total[:, :n, n], flow, np.concatenate([shift, -flow], axis=-1))

    @cached_property
    def mean_error_flow(self) -> Array:
        """Φ_z (19) from the first time to each time."""
        return self._accumulated(self.mean_flow)

    def predict(self, beliefs: Array) -> Array:
        """The predictions (..., time, state) that start from ``beliefs`` (..., state)."""
        offset, flow, _ = self.mean_field
        return np.asarray(offset + np.tensordot(beliefs, flow, (-1, -1)))

    def transitions(self, agents: int | None = None) -> GaussianTransitions:
        """One agent's path among ``agents``, or among infinitely many."""
        return self.stack(agents).split()[0]

    def _pooled_parameters(self) -> Common:
        """Each path's errors at its first time, from those at the earliest time of all."""
        firsts = self.times[:1] if self.several is None else self.times[self.several.edges[:-1]]
        if not np.ptp(firsts):
            return _common(self, 0)
        distinct, places = np.unique(firsts, return_inverse=True)
        lead = Timeline(distinct, np.array([0, len(distinct)]))
        return _common(integrate_segment(self.solution, self.noise, lead, quick=True), places)

    def stack(self, agents: int | None = None) -> Stack:
        """The transitions of all paths, each that of one among ``agents``, or among infinitely many."""
        n, (before, after) = len(self.noise), self._ends_of_steps
        offset, flow, _ = self.mean_field
        private = self.spread_effect @ flow[before]
        mean = self.mean_effect @ self.mean_error_flow[before] - private
        magnitude = np.tile(self.magnitude @ np.abs(flow[before]), 2)
        limit = Stack(
            times=self.times,
            flow=self.own_flow,
            offset=offset[after] - (self.own_flow @ offset[before, :, None])[..., 0],
            belief_gain=flow[after] - self.own_flow @ flow[before],
            design=without_rounding(np.concatenate([mean, private], -1), magnitude),
            cov=self.cov,
            parameters=numbered("mean_error", n) + numbered("private_error", n),
            mean_field=self.mean_field,
            common=self._pooled_parameters(),
            edges=np.array([0, len(self.times)]) if self.several is None else self.several.edges,
        )
        return limit if agents is None else self._among(limit, agents)

    def _among(self, limit: Stack, agents: int) -> Stack:
        """Add the noise of the empirical mean field as further coordinates of the state."""
        n = len(self.noise)
        zero, shared = np.zeros_like(self.cov), self.mean_cov / agents
        return replace(
            limit,
            flow=np.block([[self.own_flow, -self.mean_effect], [zero, self.mean_flow]]),
            offset=widened(limit.offset, n, -1),
            belief_gain=widened(limit.belief_gain, n, -2),
            design=widened(limit.design, n, -2),
            cov=np.block([[self.cov * (1 - 1 / agents) + shared, shared], [shared, shared]]),
            mean_field_loading=np.eye(n, 2 * n, n),
            population=Coupling(agents, widened(self.cov, n, -2, -1)),
        )


def _common(lead: Segment, rows: Index | int) -> Common:
    """The errors at some ``rows`` of ``lead``, from the mean error and the mean field at its start."""
    n = len(lead.noise)
    offset, flow, design = (part[rows] for part in lead.mean_field)
    theta = Affine(
        np.concatenate([np.zeros_like(offset), -offset], axis=-1),
        np.vstack([np.zeros((n, n)), np.eye(n)]),
        np.block([[lead.mean_error_flow[rows], np.zeros_like(flow)], [-design[..., :n], -flow]]),
    )
    return Common(numbered("mean_error", n) + numbered("initial_mean_field", n), float(lead.times[0]), theta)


def integrate_segment(solution: Solution, noise: Array, timeline: Timeline, *, quick: bool) -> Segment:
    """The game on the paths of ``timeline``. `game_steps` explains ``quick``."""
    n, starts, ends = len(noise), timeline.starts, timeline.ends
    maps = game_steps(solution, noise, starts, ends, quick=quick)._asdict()
    maps["belief_push"] = maps["belief_push"][..., 0]
    maps["known_mean_cov"] = maps.pop("mean_cov")
    lengths = (ends - starts)[:, None, None]
    rates = np.abs(np.diagonal(solution.drifts(starts)[..., :n], axis1=1, axis2=2))[..., None]
    magnitude = solution.coupling_at(starts) * lengths / (1 + rates * lengths)
    several = timeline if len(timeline.edges) > 2 else None
    return Segment(solution, noise, timeline.times, magnitude=magnitude, several=several, **maps)
