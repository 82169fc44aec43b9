"""The maximiser of the likelihood over Λ (30), and intervals and tests around it, for one group of agents."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from ietdmfc.base.arrays import Array, Mask
from ietdmfc.base.exceptions import NumericalError
from ietdmfc.estimation.likelihood.evidence import Evidence
from ietdmfc.estimation.likelihood.factor import Factor
from ietdmfc.estimation.sets.error_sets import Box, ErrorSet

# Crossing all of Λ in a direction that the data do not see costs this many standard errors.
RIDGE = 1e-5
# A hypothesis is imposed as an observation this many times as precise as the data.
STIFFNESS = 1e6
# A point this many standard errors from zero still resolves a billionth of one.
FAR = 1e6
# Over a set this many standard errors wide, rounding starts to show in the results.
WIDEST = 1e11
TOO_WIDE = (
    "The error set is so much wider than the standard errors that double precision cannot hold both. "
    "Bring its far bounds in to values that θ could really take, or leave the set out."
)


def check_resolved(error_set: ErrorSet, factor: Factor, estimates: Array) -> None:
    """Refuse a set whose edge is blurred far more than the ``estimates`` (agent, parameter) are.

    A box holds each side exactly. Other sets are measured from their middle, and share its rounding.
    """
    middle = np.abs(error_set.interior) @ factor.norms
    if isinstance(error_set, Box) or middle <= WIDEST:
        return
    if (middle > 1e4 * (np.abs(estimates) @ factor.norms)).any():
        raise NumericalError(TOO_WIDE)


def _anchor(error_set: ErrorSet, factor: Factor) -> Array:
    """The middle of Λ, or a point inside it nearer to zero if rounding at the middle would drown the data."""
    middle = error_set.interior
    if np.abs(middle) @ factor.norms <= FAR:
        return middle
    near = error_set.project(np.zeros((1, len(middle))), np.diag(factor.scale))[0]
    return np.asarray(near + (middle - near) * (FAR / max(np.abs(middle - near) @ factor.norms, FAR)))


@dataclass(frozen=True, eq=False)
class Maximiser:
    """The estimate of each agent in ``evidence``, over ``error_set`` if there is one."""

    evidence: Evidence
    error_set: ErrorSet | None
    estimate_noise: bool

    @property
    def df(self) -> int:
        """The residual degrees of freedom."""
        return self.evidence.rows - self.evidence.factor.rank

    @cached_property
    def scale(self) -> Array:
        """Each agent's factor on D: 1, or else its estimate with the degrees-of-freedom correction."""
        if self.estimate_noise:
            return np.sqrt(self.evidence.rss / self.df)
        return np.ones(len(self.evidence.statistic))

    def quantile(self, alpha: float) -> float:
        """The number of standard errors on each side of an interval."""
        return -float(stdtrit(self.df, alpha / 2) if self.estimate_noise else ndtri(alpha / 2))

    @cached_property
    def _metric(self) -> tuple[Array, Array]:
        """Centres and an invertible root, such that the estimate is the point of Λ nearest to the centre.

        A faint pull towards the middle of Λ picks one of the many maximisers of a partly identified model.
        All of them agree on what is estimable.
        """
        factor, centres = self.evidence.factor, self.evidence.estimate
        unseen = factor.directions[factor.rank :]
        if self.error_set is None or not len(unseen):
            return centres, factor.root
        across = unseen * factor.scale
        lower, upper = self.error_set.extent(across)
        centres = centres + (_anchor(self.error_set, factor) - centres) @ across.T @ (unseen / factor.scale)
        return centres, np.vstack([factor.root, across * (RIDGE / (upper - lower))[:, None]])

    @cached_property
    def theta(self) -> Array:
        """The maximiser, (agent, parameter): the free estimate projected in the information metric."""
        if self.error_set is None:
            return self.evidence.estimate
        check_resolved(self.error_set, self.evidence.factor, self.evidence.estimate)
        return self.error_set.project(*self._metric)

    @cached_property
    def deviance(self) -> Array:
        """Twice the log-likelihood that confinement to Λ costs each agent."""
        if self.error_set is None:
            return np.zeros(len(self.theta))
        return self.evidence.deviance(self.theta)

    @property
    def active(self) -> Mask:
        """Which constraints hold each agent's estimate back, (agent, constraint)."""
        if self.error_set is None:
            return np.zeros((len(self.theta), 0), dtype=bool)
        return np.asarray(self.error_set.active(self.theta) & (self.deviance > RIDGE**2)[:, None])

    @property
    def llf(self) -> Array:
        """The log-likelihood at the maximiser, and at the maximising noise scale if that is unknown."""
        rows, squares = self.evidence.rows, self.evidence.rss + self.deviance
        with np.errstate(divide="ignore"):
            misfit = rows * (1 + np.log(squares / rows)) if self.estimate_noise else squares
        return np.asarray(-(rows * np.log(2 * np.pi) + self.evidence.log_det + misfit) / 2)

    def profile_end(self, weights: Array, alpha: float) -> Array:
        """For each agent, the largest ``weights`` · θ over the part of Λ that the likelihood ratio accepts.

        Tilting the likelihood by λ ``weights`` moves its maximiser along the profile. Bisection finds the λ
        at which the ratio reaches its critical value, and the dual bound there is exact to second order in λ.
        """
        assert self.error_set is not None
        (centres, root), cov = self._metric, self.evidence.factor.cov
        error = np.sqrt(weights @ cov @ weights)
        most = float(self.error_set.extent(weights[None])[1][0])
        if not error:
            return np.zeros(len(centres))
        # As in the likelihood-ratio test, an unknown noise scale is that which the maximiser over Λ leaves.
        scale = np.sqrt((self.evidence.rss + self.deviance) / self.df) if self.estimate_noise else self.scale
        reach = np.maximum(self.quantile(alpha) * scale, 1e-12)
        # The ratio grows no faster than λ², so λ is at least the reach.
        low, high, tilt = reach.copy(), reach * 1e7, reach.copy()
        ends, live = np.full(len(centres), most), np.arange(len(centres))
        for _ in range(24):
            theta = self.error_set.project(centres[live] + np.outer(tilt[live], cov @ weights / error), root)
            move = (theta - self.theta[live]) @ self.evidence.factor.root.T
            away = self.theta[live] @ self.evidence.factor.root.T - self.evidence.statistic[live]
            slack = reach[live] ** 2 - (move * (move + 2 * away)).sum(axis=-1)
            ends[live] = np.minimum(ends[live], theta @ weights + error * slack / (2 * tilt[live]))
            low[live] = np.where(slack > 0, tilt[live], low[live])
            high[live] = np.where(slack > 0, high[live], tilt[live])
            at_edge = (slack > 0) & (theta @ weights >= most - 1e-9 * error * reach[live])
            live = live[(np.abs(slack) > 1e-6 * reach[live] ** 2) & ~at_edge]
            if not live.size:
                break
            tilt = np.sqrt(low * high)
        return ends

    def restricted_deviance(self, weights: Array, value: Array) -> Array:
        """The least deviance over the θ in Λ with ``weights`` θ = ``value`` (independent, estimable)."""
        inverse = self.evidence.factor.inverse
        basis, triangle = np.linalg.qr((weights @ inverse).T)
        standard = np.linalg.solve(triangle.T, weights)
        distance = np.linalg.solve(triangle.T, (self.evidence.estimate @ weights.T - value).T).T
        free = (distance**2).sum(axis=-1)
        if self.error_set is None:
            return np.asarray(free)
        centres, root = self._metric
        centres = centres - distance @ (inverse @ basis).T
        # In these coordinates the hypothesis fixes the first rows and leaves the others as they were.
        rest = np.linalg.qr(basis, mode="complete")[0][:, len(weights) :].T @ root[: len(basis)]
        stiff = np.vstack([STIFFNESS * standard, rest, root[len(basis) :]])
        move = self.error_set.project(centres, stiff) - centres
        off = np.linalg.norm(move @ standard.T, axis=-1)
        # The hypothesis gives way by its multiplier over the stiffness squared. What that saves is put back.
        saved = 2 * (STIFFNESS * off) ** 2
        return np.where(off > 1e-5, np.inf, free + ((move @ rest.T) ** 2).sum(axis=-1) + saved)
