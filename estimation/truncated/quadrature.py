"""A truncated Gaussian in one or two parameters, by adaptive quadrature for many agents at once.

In whitened coordinates (t, s) about the mode, with t along the quantity of interest, s integrates in closed
form across Λ. What is left is a log-concave density in t, which is interpolated on Chebyshev panels.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from ietdmfc.base.arrays import Array, Index
from ietdmfc.estimation.sets.error_sets import ErrorSet, Faceted
from ietdmfc.estimation.truncated.line import draw_between, mass_and_mean
from ietdmfc.estimation.truncated.walls import walls_of

#: The error of a moment, in standard deviations, when each panel meets the tolerance below.
ERROR = 1e-5
_TOLERANCE = 2e-7
# The density is followed until its logarithm has fallen by this much from the mode.
_FALL = 20.0
_MOST_HALVINGS = 30
# Each corner of Λ is a kink, worth starting a panel at unless they are so many that each is slight.
_MOST_CORNERS = 16
_NODES = chebyshev.chebpts2(17)
_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_INTEGRAL = chebyshev.chebint(_SERIES, lbnd=-1)
_WEIGHTS = _INTEGRAL.sum(axis=0)


@dataclass(frozen=True)
class _Plane:
    """θ = mode + t along + s across, in which the Gaussian is N((pull_t, pull_s), I)."""

    error_set: ErrorSet
    modes: Array
    along: Array
    across: Array
    pull_t: Array
    pull_s: Array

    def section(self, agents: Index, t: Array) -> tuple[Array, Array, Array]:
        """The limits of s − pull_s at ``t`` (agent, ·), and the greatest log density between them."""
        pull_t, pull_s = self.pull_t[agents, None], self.pull_s[agents, None]
        if len(self.along) == 1:
            lower, upper = np.full(t.shape, -40.0), np.full(t.shape, 40.0)
        else:
            points = self.modes[agents].T[..., None] + self.along[:, None, None] * t
            lower, upper = walls_of(self.error_set).chord(points, self.across[:, None, None])
            upper = np.maximum(lower, upper)
        best = np.clip(pull_s, lower, upper)
        return lower - pull_s, upper - pull_s, t * (pull_t - t / 2) + best * (pull_s - best / 2)

    def trim(self, ends: Array) -> Array:
        """``ends`` (agent, 2), one on each side of the mode, moved in to where the density is negligible."""
        ends = np.clip(ends, -np.sqrt(2 * _FALL), np.sqrt(2 * _FALL))
        for ratio in np.exp2(-np.exp2(np.arange(4.0, -3, -1))):
            nearer = ends * ratio
            ends = np.where(self.section(np.arange(len(ends)), nearer)[2] < -_FALL, nearer, ends)
        return ends


@dataclass(frozen=True)
class Marginal:
    """The law of one linear function of θ for each agent, as panels in order of agent and then of t."""

    plane: _Plane
    origin: Array
    unit: float
    owner: Index
    middle: Array
    half: Array
    density: Array
    mean_s: Array

    def _total(self, values: Array) -> Array:
        return np.asarray(np.bincount(self.owner, values @ _WEIGHTS * self.half, len(self.origin)), float)

    @cached_property
    def _mass(self) -> Array:
        return self._total(self.density)

    def moments(self) -> tuple[Array, Array, Array]:
        """The mean, the variance, and the covariance with θ (agent, parameter)."""
        t = self.middle[:, None] + self.half[:, None] * _NODES
        mean = self._total(self.density * t) / self._mass
        mean_s = self._total(self.density * self.mean_s) / self._mass
        t -= mean[self.owner, None]
        variance = self._total(self.density * t**2) / self._mass
        cross = self._total(self.density * t * (self.mean_s - mean_s[self.owner, None])) / self._mass
        with_theta = np.outer(variance, self.plane.along) + np.outer(cross, self.plane.across)
        return self.origin + self.unit * mean, self.unit**2 * variance, self.unit * with_theta

    @cached_property
    def _cumulative(self) -> tuple[Array, Array, Array]:
        """Each panel's probability, the probability before it, and the series of its own integral."""
        series = _INTEGRAL @ (self.density * (self.half / self._mass[self.owner])[:, None]).T
        share = series.sum(axis=0)
        return share, np.cumsum(share) - share - self.owner, series

    def cdf(self, values: Array) -> Array:
        """The probability of being at most ``values`` (agent,)."""
        x = (((values - self.origin) / self.unit)[self.owner] - self.middle) / self.half
        below = chebyshev.chebval(np.clip(x, -1, 1), self._cumulative[2], tensor=False)
        return np.clip(np.bincount(self.owner, below, len(values)), 0, 1)

    def _invert(self, probabilities: Array) -> Array:
        share, before, series = self._cumulative
        agents = np.arange(len(self.origin))[:, None]
        first, last = np.searchsorted(self.owner, agents), np.searchsorted(self.owner, agents, "right") - 1
        panel = np.clip(np.searchsorted(before + self.owner, agents + probabilities) - 1, first, last)
        # The values at the nodes bracket each root, and Newton's method closes in on it.
        series, slope = series[:, panel], chebyshev.chebder(series)[:, panel]
        series[0] -= np.clip(probabilities - before[panel], 0, share[panel])
        table = np.tensordot(chebyshev.chebvander(_NODES, len(_NODES)), series, 1)
        node = np.clip((table < 0).sum(axis=0), 1, len(_NODES) - 1)
        left, right = _NODES[node - 1], _NODES[node]
        low, high = (np.take_along_axis(table, k[None], 0)[0] for k in (node - 1, node))
        x = left + (right - left) * np.clip(-low / np.maximum(high - low, 1e-30), 0, 1)
        for _ in range(4):
            density = np.maximum(chebyshev.chebval(x, slope, tensor=False), 1e-30)
            x = np.clip(x - chebyshev.chebval(x, series, tensor=False) / density, left, right)
        return np.asarray(self.middle[panel] + self.half[panel] * x)

    def quantiles(self, probabilities: Array) -> Array:
        """The quantiles, with shape (agent, probability)."""
        return self.origin[:, None] + self.unit * self._invert(probabilities)

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Independent draws of θ, with shape (agent, draw, parameter)."""
        plane, t = self.plane, self._invert(rng.random((len(self.origin), count)))
        s = plane.pull_s[:, None] + draw_between(*plane.section(np.arange(len(t)), t)[:2], rng)
        return plane.modes[:, None] + t[..., None] * plane.along + s[..., None] * plane.across


def marginal(
    error_set: ErrorSet, root: Array, modes: Array, residuals: Array, noise: Array, weights: Array
) -> Marginal:
    """The law of ``weights @ θ`` under the density exp(−½‖residual − root (θ − mode)‖²) on Λ.

    ``noise`` (agent,) is the rounding error of that density, below which refining would never end.
    """
    whitened = np.linalg.solve(root.T, weights)
    unit = float(np.linalg.norm(whitened))
    across = np.zeros(1)
    if len(weights) == 2:
        across = np.array([-weights[1], weights[0]])
        across /= np.linalg.norm(root @ across)
    along = np.asarray(np.linalg.solve(root, whitened / unit), float)
    plane = _Plane(error_set, modes, along, across, residuals @ whitened / unit, residuals @ (root @ across))
    origin = modes @ weights
    ends = (np.concatenate(error_set.extent(weights)) - origin[:, None]) / unit
    ends = plane.trim(np.column_stack([np.minimum(ends[:, 0], 0), np.maximum(ends[:, 1], 0)]))
    cuts = [ends, ends.mean(axis=1)]
    if len(weights) == 2 and isinstance(error_set, Faceted) and len(error_set.halfspaces[1]) <= _MOST_CORNERS:
        corners = (error_set.outline(0, 1) @ weights - origin[:, None]) / unit
        cuts.append(np.clip(corners, ends[:, :1], ends[:, 1:]))
    edges = np.sort(np.column_stack(cuts), axis=1)
    owner, place = np.nonzero(np.diff(edges) > 1e-12 * np.diff(ends))
    half = (edges[owner, place + 1] - edges[owner, place]) / 2
    return Marginal(plane, origin, unit, *_refine(plane, owner, edges[owner, place] + half, half, noise))


def _refine(
    plane: _Plane, owner: Index, middle: Array, half: Array, noise: Array
) -> tuple[Index, Array, Array, Array, Array]:
    """Halve panels until the last terms of their series are negligible."""
    kept, settled = [], np.zeros(len(noise))
    for halvings in range(_MOST_HALVINGS + 1):
        lower, upper, height = plane.section(owner, middle[:, None] + half[:, None] * _NODES)
        mass, mean = mass_and_mean(lower, upper)
        density = mass * np.exp(np.minimum(height, _FALL))
        areas = density @ _WEIGHTS * half
        allowed = (_TOLERANCE + noise) * (settled + np.bincount(owner, areas, len(noise)))
        rough = np.abs(density @ _SERIES[-3:].T).sum(axis=1) * half > allowed[owner]
        rough &= halvings < _MOST_HALVINGS
        kept.append(
            [part[~rough] for part in (owner, middle, half, density, mean + plane.pull_s[owner, None])]
        )
        if not rough.any():
            break
        settled += np.bincount(owner[~rough], areas[~rough], len(noise))
        owner, half = np.repeat(owner[rough], 2), np.repeat(half[rough] / 2, 2)
        middle = np.repeat(middle[rough], 2) + half * np.tile([-1, 1], rough.sum())
    owner, middle, half, density, mean = (np.concatenate(parts) for parts in zip(*kept, strict=True))
    order = np.lexsort([middle, owner])
    return owner[order], middle[order], half[order], density[order], mean[order]
