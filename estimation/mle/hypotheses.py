"""Tests of linear hypotheses about θ, and joint confidence regions."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, chdtri, fdtrc, fdtri

from ietdmfc.base.arrays import Array, Mask, as_finite
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_count
from ietdmfc.estimation.likelihood.factor import factorise
from ietdmfc.estimation.mle.maximiser import Maximiser
from ietdmfc.estimation.results.weights import by_name


@dataclass(frozen=True, eq=False)
class HypothesisTest:
    """A ``statistic`` on the chi-square scale with ``df`` degrees of freedom, and its ``pvalue``, by agent.

    With an estimated noise scale the p-value comes from the F distribution.
    """

    statistic: Array
    pvalue: Array
    df: int

    def __repr__(self) -> str:
        statistic, pvalue = (
            np.array2string(np.asarray(x), precision=4) for x in (self.statistic, self.pvalue)
        )
        return f"<Test on {self.df} degree(s) of freedom: statistic {statistic}, p-value {pvalue}>"


@dataclass(frozen=True, eq=False)
class Region:
    """The joint confidence region (v − center)ᵀ cov⁻¹ (v − center) ≤ radius², for each agent.

    It is centred on the unconstrained estimate, so its coverage is exact, as is that of its part within Λ.
    """

    parameters: tuple[str, ...]
    center: Array
    cov: Array
    radius: Array
    # A square root of cov. It keeps the thin directions of a long region, which cov itself rounds away.
    _root: Array = field(repr=False)

    def contains(self, values: ArrayLike) -> Mask:
        """Whether ``values`` (..., parameter) lie in the region. An agent with no estimate has no region."""
        point = as_finite("values", by_name(values, self.parameters))
        if point.ndim and point.shape[-1] != len(self.parameters):
            raise InputError(
                f"values must end in an axis of {len(self.parameters)}; got shape {point.shape}."
            )
        try:
            gap = point - self.center
        except ValueError:
            raise InputError(
                f"values must be one point or one for each agent, {self.center.shape}; got {point.shape}."
            ) from None
        # A path without any noise, fitted with an unknown noise scale, has a single point as its region.
        scale = np.linalg.norm(self._root, axis=-1, keepdims=True)
        flat, scale = scale[..., 0] == 0, np.where(scale == 0, 1.0, scale)
        unitless = self._root / scale + flat[..., None] * np.eye(flat.shape[-1])
        distance = (np.linalg.solve(unitless, gap[..., None] / scale) ** 2).sum(axis=(-2, -1))
        inside: Mask = (distance <= self.radius**2) & ~(flat & (gap != 0)).any(axis=-1)
        return inside

    def outline(self, first: int = 0, second: int = 1, points: int = 200) -> Array:
        """The edge of the region's shadow on two of its coordinates, (..., point, 2)."""
        if first == second or not {first, second} <= set(range(len(self.parameters))):
            raise InputError(
                f"An outline needs two different positions among {', '.join(self.parameters)}, counted from "
                f"0; got {first} and {second}."
            )
        pair, angles = [first, second], np.linspace(0, 2 * np.pi, check_count("points", points, 3))
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        root = np.linalg.qr(self._root[..., pair, :].mT, mode="r") * np.asarray(self.radius)[..., None, None]
        return np.asarray(self.center[..., None, pair] + circle @ root)


def check_independent(weights: Array) -> None:
    """Refuse rows of which one follows from the others."""
    lengths = np.abs(weights).max(axis=0)
    if factorise((weights / np.where(lengths > 0, lengths, 1.0)).T).rank < len(weights):
        raise InputError("The rows of weights are linearly dependent. Leave out those that the others imply.")


def region_radius(maximiser: Maximiser, count: int, alpha: float) -> Array:
    """The radius, for each agent, of a region for ``count`` quantities."""
    squared = (
        count * fdtri(count, maximiser.df, 1 - alpha) if maximiser.estimate_noise else chdtri(count, alpha)
    )
    return np.full(len(maximiser.scale), np.sqrt(squared))


def region_root(maximiser: Maximiser, weights: Array) -> Array:
    """A square root (agent, k, k) of the covariance of ``weights`` θ. NaN unless all of that is estimable."""
    factor, root = maximiser.evidence.factor, np.full((len(weights), len(weights)), np.nan)
    if factor.estimable(weights).all():
        root = np.linalg.qr((weights @ factor.inverse).T)[1].T
    return np.asarray(np.multiply.outer(maximiser.scale, root))


def ratio_test(maximiser: Maximiser, weights: Array, value: Array, *, wald: bool) -> Array:
    """The statistic and the p-value, (agent, 2), for ``weights`` θ = ``value``. NaN if untestable."""
    evidence, count = maximiser.evidence, len(weights)
    if not evidence.factor.estimable(weights).all():
        return np.full((len(evidence.statistic), 2), np.nan)
    if wald:
        maximiser = Maximiser(evidence, None, maximiser.estimate_noise)
    loss = np.maximum(maximiser.restricted_deviance(weights, value) - maximiser.deviance, 0.0)
    if not maximiser.estimate_noise:
        return np.column_stack([loss, chdtrc(count, loss)])
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(loss > 0, loss / (evidence.rss + maximiser.deviance), 0.0)
    statistic = maximiser.df * share if wald else evidence.rows * np.log1p(share)
    return np.column_stack([statistic, fdtrc(count, maximiser.df, maximiser.df * share / count)])
