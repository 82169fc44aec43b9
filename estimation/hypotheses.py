"""Tests of linear hypotheses about θ, and joint confidence regions."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, chdtri, fdtrc, fdtri

from ietdmfc.dynamics.arrays import Array, Mask, as_finite, correlation, square_root
from ietdmfc.dynamics.errors import InputError
from ietdmfc.estimation.factor import factorise
from ietdmfc.estimation.maximiser import Maximiser


@dataclass(frozen=True, eq=False)
class HypothesisTest:
    """A ``statistic`` on the chi-square scale with ``df`` degrees of freedom, and its ``pvalue``, by agent.

    With an estimated noise scale the p-value comes from the F distribution.
    """

    statistic: Array
    pvalue: Array
    df: int


@dataclass(frozen=True, eq=False)
class Region:
    """The joint confidence region (v − center)ᵀ cov⁻¹ (v − center) ≤ radius², for each agent.

    It is centred on the unconstrained estimate, so its coverage is exact, as is that of its part within Λ.
    """

    parameters: tuple[str, ...]
    center: Array
    cov: Array
    radius: Array

    def contains(self, values: ArrayLike) -> Mask:
        """Whether ``values`` (..., parameter) lie in the region. An agent with no estimate has no region."""
        point = as_finite("values", values)
        if point.ndim and point.shape[-1] != len(self.parameters):
            raise InputError(
                f"values must end in an axis of {len(self.parameters)}; got shape {point.shape}."
            )
        unitless, scale = correlation(self.cov)
        gap = (point - self.center) / scale
        return np.asarray((gap * np.linalg.solve(unitless, gap[..., None])[..., 0]).sum(-1) <= self.radius**2)

    def outline(self, first: int = 0, second: int = 1, points: int = 200) -> Array:
        """The edge of the region's shadow on two of its coordinates, (..., point, 2)."""
        pair, angles = [first, second], np.linspace(0, 2 * np.pi, points)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        root = square_root(self.cov[..., pair, :][..., pair]) * np.asarray(self.radius)[..., None, None]
        return np.asarray(self.center[..., None, pair] + circle @ root.mT)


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


def ratio_test(maximiser: Maximiser, weights: Array, value: Array, *, wald: bool) -> Array:
    """The statistic and the p-value, (agent, 2), for ``weights`` θ = ``value``. NaN if that is not testable."""
    evidence, count = maximiser.evidence, len(weights)
    if not evidence.factor.estimable(weights).all():
        return np.full((len(evidence.score), 2), np.nan)
    if wald:
        maximiser = Maximiser(evidence, None, maximiser.estimate_noise)
    loss = np.maximum(maximiser.restricted_deviance(weights, value) - maximiser.deviance, 0.0)
    if not maximiser.estimate_noise:
        return np.column_stack([loss, chdtrc(count, loss)])
    share = loss / (evidence.rss + maximiser.deviance)
    statistic = maximiser.df * share if wald else evidence.rows * np.log1p(share)
    return np.column_stack([statistic, fdtrc(count, maximiser.df, maximiser.df * share / count)])
