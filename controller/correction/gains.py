"""Corrections that are linear in the readings, and their exact effect on a population's errors.

An agent's error w − z is the mean error ē plus its own spread δ. When all N agents apply one linear rule, ē
and δ evolve separately, and the variance of ē is of order 1/N. The notation is that of `Motion`.
"""

from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, symmetric
from ietdmfc.dynamics.game.motion import Motion, Recursion
from ietdmfc.estimation.likelihood.factor import Factor


class PartCovariance(NamedTuple):
    """The covariance of ē or of δ, and its covariance ``with_reading``, the noise of the latest reading.

    That reading ends one segment and starts the next, so it enters the estimates of both.
    """

    cov: Array
    with_reading: Array


class ErrorCovariance(NamedTuple):
    """The covariances of ē and of δ after an unbiased correction, when both have mean zero."""

    mean: PartCovariance
    spread: PartCovariance

    @property
    def total(self) -> Array:
        """The covariance of one agent's error."""
        return self.mean.cov + self.spread.cov

    @property
    def prior(self) -> Array:
        """The covariance of θ = (ē, ē + δ)."""
        mean = self.mean.cov
        return np.block([[mean, mean], [mean, self.total]])


class Influence(NamedTuple):
    """The new ē or δ, as a sum over the old one, the noise of each step and the noise of each reading.

    Attributes
    ----------
    kept : (state, state)
    on_steps : (step, state, state)
    on_readings : (time, state, noise)
    """

    kept: Array
    on_steps: Array
    on_readings: Array

    def covariance(self, step_cov: Array, scale: float, before: PartCovariance | None) -> PartCovariance:
        """The new covariance, if all noises have ``scale`` times their variance."""
        cov = scale * (self.on_steps @ step_cov @ self.on_steps.mT).sum(axis=0)
        cov += scale * (self.on_readings @ self.on_readings.mT).sum(axis=0)
        if before is not None:
            cov += self.kept @ (before.cov @ self.kept.T + 2 * before.with_reading @ self.on_readings[0].T)
        return PartCovariance(symmetric(cov), scale * self.on_readings[-1])


def theta_gain(factor: Factor, before: ErrorCovariance | None) -> Array:
    """From the statistic of a path to the estimate of θ, (parameter, rank).

    Without ``before`` this is least squares. With it, it is the posterior mean under that prior.
    """
    if before is None:
        return factor.inverse
    seen = factor.root @ before.prior
    return np.asarray(np.linalg.solve(seen @ factor.root.T + np.eye(factor.rank), seen)).T


def kept_parts(bias: Array) -> tuple[Array, Array]:
    """What a rule keeps of the old ē and of the old δ, if its error is ``bias`` θ plus noise."""
    on_mean_error, on_private_error = np.hsplit(bias, 2)
    return on_mean_error + on_private_error, on_private_error


def _influence(chain: Recursion, kept: Array, on_states: Array, on_readings: Array) -> Influence:
    """Trace a weighted sum of the chain's states and of the readings' noises back to the noises alone."""
    # effect[j] = on_states[j] + effect[j + 1] @ flow[j], by doubling, which needs no loop over the steps.
    effect, flows, span = on_states.copy(), chain.flow, 1
    while len(flows):
        effect[:-span] += effect[span:] @ flows
        flows, span = flows[span:] @ flows[:-span], 2 * span
    on_readings[:-1] += effect[1:] @ chain.kick
    return Influence(kept, effect[1:], on_readings)


def spread_influence(motion: Motion, weights: Array, kept: Array) -> Influence:
    """That on δ of the rule with these ``weights`` (time, state, reading) on an agent's readings."""
    H, _, noise = motion.readout
    return _influence(motion.own, kept, weights @ H, weights @ noise)


def mean_influence(motion: Motion, weights: Array, kept: Array) -> Influence:
    """That on ē of the same rule. Noise that raises ē lowers the mean field, and so all the readings."""
    H, _, noise = motion.readout
    on_states = -weights @ H
    on_states[-1] += np.eye(motion.dimension)
    return _influence(motion.mean, kept, on_states, weights @ noise)
