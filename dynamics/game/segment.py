"""A game on a grid of times, with no agent changing its belief in between."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ietdmfc.base.arrays import Array, Index, square_root, without_rounding
from ietdmfc.base.limits import check_limit
from ietdmfc.dynamics.game.short_steps import GameSteps, is_short, short_steps
from ietdmfc.dynamics.game.solution import Solution
from ietdmfc.dynamics.integrators.collocation import varying_steps
from ietdmfc.dynamics.integrators.steps import accumulate
from ietdmfc.dynamics.state_space import Affine, Common, Coupling, numbered
from ietdmfc.dynamics.transitions import GaussianTransitions, join_steps

_PER_STEP = (
    "own_flow",
    "belief_flow",
    "belief_push",
    "mean_flow",
    "spread_effect",
    "mean_effect",
    "cov",
    "magnitude",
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

    def _take(self, times: Array, steps: slice) -> "Segment":
        return replace(self, times=times, **{name: getattr(self, name)[steps] for name in _PER_STEP})

    def window(self, first: int, last: int) -> "Segment":
        """The part from time index ``first`` to time index ``last``."""
        return self._take(self.times[first : last + 1], slice(first, last))

    @cached_property
    def mean_cov(self) -> Array:
        """N times the covariance of the noise that one step adds to the mean field of N agents."""
        n = len(self.noise)
        if len(self.times) == 1:
            return self.cov

        def coefficients(times: Array) -> tuple[Array, Array, Array]:
            drift = self.solution.drifts(times)[..., 4 * n : 5 * n]
            return drift, drift[..., :0], np.broadcast_to(self.noise, times.shape + self.noise.shape)

        return varying_steps(coefficients, n, self.times[:-1], self.times[1:]).cov

    @cached_property
    def noise_roots(self) -> tuple[Array, Array]:
        """Square roots of ``cov`` and of `mean_cov`."""
        return square_root(self.cov), square_root(self.mean_cov)

    @cached_property
    def mean_field(self) -> Affine:
        """The actual mean field at each time (44): the prediction, plus [Φ₁ − Φ_z, −Φ₁] times the errors."""
        steps, n = self.belief_push.shape
        affine = np.zeros((steps, n + 1, n + 1))
        affine[:, :n, :n], affine[:, :n, n], affine[:, n, n] = self.belief_flow, self.belief_push, 1.0
        with np.errstate(over="ignore", invalid="ignore"):
            total = accumulate(affine)
            flow = total[:, :n, :n]
            shift = without_rounding(flow - self.mean_error_flow, np.abs(flow))
        return Affine(total[:, :n, n], flow, np.concatenate([shift, -flow], axis=-1))

    @cached_property
    def mean_error_flow(self) -> Array:
        """Φ_z (19) from the first time to each time."""
        return accumulate(self.mean_flow)

    def predict(self, beliefs: Array) -> Array:
        """The predictions (..., time, state) that start from ``beliefs`` (..., state)."""
        offset, flow, _ = self.mean_field
        return np.asarray(offset + np.tensordot(beliefs, flow, (-1, -1)))

    def transitions(self, agents: int | None = None, lead: "Segment | None" = None) -> GaussianTransitions:
        """One agent's path among ``agents``, or among infinitely many.

        ``lead`` runs from the date of the pooled parameters to the first time of this segment.
        """
        n = len(self.noise)
        offset, flow, _ = self.mean_field
        private = self.spread_effect @ flow[:-1]
        mean = self.mean_effect @ self.mean_error_flow[:-1] - private
        limit = GaussianTransitions(
            times=self.times,
            flow=self.own_flow,
            offset=offset[1:] - (self.own_flow @ offset[:-1, :, None])[..., 0],
            belief_gain=flow[1:] - self.own_flow @ flow[:-1],
            design=without_rounding(
                np.concatenate([mean, private], -1), np.tile(self.magnitude @ np.abs(flow[:-1]), 2)
            ),
            cov=self.cov,
            parameters=numbered("mean_error", n) + numbered("private_error", n),
            mean_field=self.mean_field,
            common=_common(self, 0) if lead is None else _common(lead, -1),
        )
        return limit if agents is None else self._among(limit, agents)

    def _among(self, limit: GaussianTransitions, agents: int) -> GaussianTransitions:
        """Add the noise of the empirical mean field as further coordinates of the state."""
        n = len(self.noise)
        zero, shared = np.zeros_like(self.cov), self.mean_cov / agents

        def padded(array: Array) -> Array:
            return np.concatenate([array, np.zeros_like(array)], axis=1)

        return replace(
            limit,
            flow=np.block([[self.own_flow, -self.mean_effect], [zero, self.mean_flow]]),
            offset=padded(limit.offset),
            belief_gain=padded(limit.belief_gain),
            design=padded(limit.design),
            cov=np.block([[self.cov * (1 - 1 / agents) + shared, shared], [shared, shared]]),
            mean_field_loading=np.eye(n, 2 * n, n),
            population=Coupling(agents, np.block([[self.cov, zero], [zero, zero]])),
        )


def _common(lead: Segment, index: int) -> Common:
    """The errors at time ``index`` of ``lead``, from the mean error and the mean field at its start."""
    n = len(lead.noise)
    offset, flow, design = (part[index] for part in lead.mean_field)
    zero = np.zeros((n, n))
    theta = Affine(
        np.concatenate([np.zeros(n), -offset]),
        np.vstack([zero, np.eye(n)]),
        np.block([[lead.mean_error_flow[index], zero], [-design[:, :n], -flow]]),
    )
    return Common(numbered("mean_error", n) + numbered("initial_mean_field", n), float(lead.times[0]), theta)


def _any_steps(solution: Solution, noise: Array, starts: Array, ends: Array) -> GameSteps:
    """Steps of any length, from one integration of the joint system in (x − w, w − w̄, w̄ − z)."""
    n = len(noise)
    own, spread, mean = (slice(k * n, (k + 1) * n) for k in range(3))
    loading = np.vstack([noise, np.zeros_like(noise), np.zeros_like(noise)])

    def coefficients(times: Array) -> tuple[Array, Array, Array]:
        blocks = solution.drifts(times)
        drift, forcing = np.zeros((*times.shape, 3 * n, 3 * n)), np.zeros((*times.shape, 3 * n, 1))
        drift[..., own, :] = blocks[..., : 3 * n]
        drift[..., spread, spread] = blocks[..., 3 * n : 4 * n]
        drift[..., mean, mean] = blocks[..., 4 * n : 5 * n]
        # w − w̄ and w have one flow, so forcing the first gives the constant of the second.
        forcing[..., spread, :] = blocks[..., 5 * n :]
        return drift, forcing, np.broadcast_to(loading, times.shape + loading.shape)

    flow, forced, cov, _ = varying_steps(coefficients, 3 * n, starts, ends)
    return GameSteps(
        own_flow=flow[:, own, own],
        spread_effect=flow[:, own, spread],
        mean_effect=flow[:, own, mean],
        belief_flow=flow[:, spread, spread],
        belief_push=forced[:, spread],
        mean_flow=flow[:, mean, mean],
        cov=cov[:, own, own],
    )


def integrate_segments(solution: Solution, noise: Array, grids: list[Array]) -> list[Segment]:
    """The segments on ``grids``, whose steps are integrated together."""
    n = len(noise)
    starts, ends, parts = join_steps(grids)
    check_limit("numbers in one array", len(starts) * 18 * n**2)
    maps = {name: np.empty((len(starts), n, 1 if name == "belief_push" else n)) for name in GameSteps._fields}

    def fill(which: Index, steps: GameSteps) -> None:
        for whole, part in zip(maps.values(), steps, strict=True):
            whole[which] = part

    done = is_short(solution, noise, starts, ends)
    short, size = np.flatnonzero(done), max(4096 // n**2, 16)
    for which in (short[first : first + size] for first in range(0, len(short), size)):
        steps, done[which] = short_steps(solution, noise, starts[which], ends[which])
        fill(which, steps)
    if not done.all():
        fill(np.flatnonzero(~done), _any_steps(solution, noise, starts[~done], ends[~done]))

    lengths = (ends - starts)[:, None, None]
    rates = np.abs(np.diagonal(solution.drifts(starts)[..., :n], axis1=1, axis2=2))[..., None]
    magnitude = solution.coupling_at(starts) * lengths / (1 + rates * lengths)
    maps["belief_push"] = maps["belief_push"][..., 0]
    whole = Segment(solution, noise, starts, magnitude=magnitude, **maps)
    return [whole._take(grid, part) for grid, part in zip(grids, parts, strict=True)]
