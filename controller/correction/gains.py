"""Corrections that are linear in the path, and their exact effect on a population's errors.

An agent's error w − z is the mean error ē plus its own spread δ. When all N agents apply one linear rule, ē
and δ evolve separately, and the variance of ē is of order 1/N.
"""

from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, symmetric
from ietdmfc.dynamics.game.segment import Segment
from ietdmfc.estimation.likelihood.design import Design


class ErrorCovariance(NamedTuple):
    """The covariances of ē and of δ after an unbiased correction, when both have mean zero."""

    mean: Array
    spread: Array

    @property
    def total(self) -> Array:
        """The covariance of one agent's error."""
        return self.mean + self.spread

    @property
    def prior(self) -> Array:
        """The covariance of θ = (ē, ē + δ)."""
        return np.block([[self.mean, self.mean], [self.mean, self.total]])


def statistic_gain(segment: Segment, design: Design, knowledge: ErrorCovariance | None) -> Array:
    """From the score of a path to the correction of the belief at its end, (state, rank).

    Without ``knowledge`` this is least squares. With it, it is the posterior mean under that prior.
    """
    correction, factor = segment.mean_field.design[-1], design.factor
    if knowledge is None:
        return np.asarray(correction @ factor.inverse)
    seen = factor.root @ knowledge.prior
    return np.asarray(correction @ np.linalg.solve(seen @ factor.root.T + np.eye(factor.rank), seen).T)


def step_gains(design: Design, gain: Array) -> Array:
    """The same rule as Σ gains[j] r[j], where r[j] is what step j adds to x − w beyond its own flow."""
    basis = design.factor.basis.reshape(*design.whitener.shape[:2], design.factor.rank)
    return np.asarray(gain @ basis.mT @ design.whitener)


def spread_after(segment: Segment, gains: Array, before: Array | None, share: float) -> Array:
    """The covariance of δ after the correction, where ``share`` is 1/N. None: the rule forgets the old δ."""
    after = (1 - share) * (gains @ segment.cov @ gains.mT).sum(axis=0)
    if before is not None:
        flow = segment.mean_field.belief_gain
        kept = flow[-1] + (gains @ segment.spread_effect @ flow[:-1]).sum(axis=0)
        after = after + kept @ before @ kept.T
    return symmetric(after)


def covariance_after(
    segment: Segment,
    gains: Array,
    before: ErrorCovariance | None,
    share: float,
    mean_cov: Array | None = None,
) -> ErrorCovariance:
    """What agents know after the correction. ``share`` is 1/N, and ``mean_cov`` the segment's, if at hand."""
    spread = spread_after(segment, gains, None if before is None else before.spread, share)
    if not share:
        return ErrorCovariance(np.zeros_like(spread), spread)
    # The mean of r[j] is own_flow ē[j] − ē[j+1]. Going backward, effect[j] is that of ē[j] on the new ē.
    effect = np.concatenate([gains @ segment.own_flow, np.eye(len(spread))[None]])
    effect[1:] -= gains
    # effect[j] += effect[j + 1] @ mean_flow[j], by doubling, since a waiting gate asks at every observation.
    flows, span = segment.mean_flow, 1
    while len(flows):
        effect[:-span] += effect[span:] @ flows
        flows, span = flows[span:] @ flows[:-span], 2 * span
    noise = segment.mean_cov if mean_cov is None else mean_cov
    mean = share * (effect[1:] @ noise @ effect[1:].mT).sum(axis=0)
    if before is not None:
        mean = mean + effect[0] @ before.mean @ effect[0].T
    return ErrorCovariance(symmetric(mean), spread)
