"""The precision of the estimate as a segment grows, at a fixed cost for each step.

An agent behind a shut gate asks at every observation whether it may modify. Refitting its segment each time
would cost the square of the wait. So a filter follows the standard errors forward, and the segment is fitted
only once they are small enough.

The unknown first state joins θ as a regressor. It also gets a Gaussian term, which changes nothing where it
is free anyway, and lets the filter start from a proper covariance.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag

from ietdmfc.base.arrays import Array, symmetric
from ietdmfc.controller.correction.gains import ErrorCovariance, PartCovariance, kept_parts, theta_gain
from ietdmfc.controller.correction.gate import admits
from ietdmfc.controller.correction.strategy import IMPRECISE, UNIDENTIFIED, Strategy
from ietdmfc.dynamics.game.motion import Motion, Recursion
from ietdmfc.estimation.likelihood.factor import factorise

# A standard error this close to the gate's demand is left to the fit, whose rounding is another.
MARGIN = 1e-6
# What is left of a regressor, once the first state has explained all it can, is rounding below this share.
EXPLAINED = 1e-9


class _Noise:
    """The covariance of what the noise of one `Recursion` has done.

    The coordinates are the error that was carried in, the chain's state, the latest reading's noise, the
    filter's state and the rotated responses.
    """

    def __init__(self, n: int, k: int, scale: float, sign: float, carried: PartCovariance | None) -> None:
        self.scale, self.sign = scale, sign
        parts = np.split(np.eye(6 * n + 2 * k), np.cumsum([n, n, k, n + k]))
        self.carried, self.state, self.noise, self.filtered, self.responses = parts
        self.cov = scale * self.noise.T @ self.noise
        if carried is not None:
            shared = self.carried.T @ (carried.cov @ self.carried + 2 * carried.with_reading @ self.noise)
            self.cov += symmetric(shared)

    def read(self, readout: Array, gain: Array, rotation: Array) -> None:
        """Take in a reading. ``rotation`` takes the old responses and the innovation to the new responses."""
        innovation = readout @ (np.vstack([self.sign * self.state, self.noise]) - self.filtered)
        filtered = self.filtered + gain @ innovation
        responses = rotation @ np.vstack([self.responses, innovation])
        change = np.vstack([self.carried, self.state, self.noise, filtered, responses])
        self.cov = change @ self.cov @ change.T

    def move(self, chain: Recursion, j: int, filter_flow: Array) -> None:
        """Pass the step ``j`` of ``chain``."""
        state = chain.flow[j] @ self.state + chain.kick[j] @ self.noise
        change = np.vstack([self.carried, state, 0 * self.noise, filter_flow @ self.filtered, self.responses])
        added = self.state.T @ chain.cov[j] @ self.state + self.noise.T @ self.noise
        self.cov = change @ self.cov @ change.T + self.scale * added

    def variance(self, kept: Array, gain: Array) -> Array:
        """The variances of this part of the new error, for a rule with this ``gain`` on the responses."""
        error = kept @ self.carried + gain @ self.responses
        if self.sign < 0:
            error = error + self.state
        return np.asarray(((error @ self.cov) * error).sum(axis=1))


class Wait:
    """A segment that grows from the first time of ``motion``, for agents that brought ``before`` into it."""

    def __init__(self, strategy: Strategy, motion: Motion, before: ErrorCovariance | None) -> None:
        n, k, share = motion.dimension, motion.noises, strategy.share
        self._strategy, self._before, self._start = strategy, before, float(motion.times[0])
        self._spread = _Noise(n, k, 1 - share, 1.0, before and before.spread)
        self._mean = _Noise(n, k, share, -1.0, before and before.mean)
        variances = np.diagonal(motion.own.cov[0])
        self._cov = np.diag(np.r_[np.where(variances > 0, variances, 1.0), np.ones(k)])
        # How the first state and θ act on the filter's error, and the triangle of their regression.
        self._effects = block_diag(np.eye(n), np.zeros((k, 2 * n)))
        self._triangle = np.zeros((3 * n, 3 * n))
        # From θ to the errors at the first time of the next piece.
        self._dating = np.eye(2 * n)
        self._read(motion, 0)

    def _read(self, motion: Motion, j: int) -> None:
        readout = np.hstack([motion.readout.H[j], motion.readout.noise[j]])
        whitener = np.linalg.inv(np.linalg.cholesky(readout @ self._cov @ readout.T))
        gain = self._cov @ readout.T @ whitener.T @ whitener
        size = len(self._triangle)
        basis, triangle = np.linalg.qr(np.vstack([self._triangle, whitener @ readout @ self._effects]))
        rotation = np.hstack([basis[:size].T, basis[size:].T @ whitener])
        left = np.eye(len(gain)) - gain @ readout
        self._triangle, self._effects, self._cov = triangle, left @ self._effects, left @ self._cov @ left.T
        for noise in (self._spread, self._mean):
            noise.read(readout, gain, rotation)

    def _move(self, motion: Motion, j: int, design: Array) -> None:
        n = motion.dimension
        flow, added = np.zeros_like(self._cov), np.eye(len(self._cov))
        flow[:n] = np.hstack([motion.own.flow[j], motion.own.kick[j]])
        added[:n, :n] = motion.own.cov[j]
        self._cov = flow @ self._cov @ flow.T + added
        self._effects = flow @ self._effects
        self._effects[:n, n:] += design
        self._spread.move(motion.own, j, flow)
        self._mean.move(motion.mean if self._strategy.share else motion.own, j, flow)

    def std_errors(self, correction: Array) -> tuple[Array, Array] | None:
        """The standard errors of ``correction`` θ for N → ∞ and exactly, or None if it is not identified."""
        first, rest = np.hsplit(self._triangle, [len(correction)])
        explained = factorise(first).basis
        left = rest - explained @ (explained.T @ rest)
        left *= np.linalg.norm(left, axis=0) > EXPLAINED * np.linalg.norm(rest, axis=0)
        factor = factorise(left)
        if self._before is None and not factor.estimable(correction).all():
            return None
        gain = correction @ theta_gain(factor, self._before)
        kept_mean, kept_spread = kept_parts(gain @ factor.root - correction)
        on_responses = gain @ factor.basis.T
        variance = self._mean.variance(kept_mean, on_responses) + self._spread.variance(
            kept_spread, on_responses
        )
        return np.linalg.norm(gain, axis=1), np.sqrt(np.maximum(variance, 0.0))

    def _obstacle(self, time: float, correction: Array) -> str | None:
        errors, strategy = self.std_errors(correction), self._strategy
        if errors is None:
            return UNIDENTIFIED
        limit, exact = errors
        stated = strategy.calibration.factor(self._start, time) * (exact if strategy.states_exact else limit)
        assert strategy.gate is not None
        return None if admits(strategy.gate, stated * (1 - MARGIN)) else IMPRECISE

    def extend(self, motion: Motion) -> Iterator[str | None]:
        """Add the steps of ``motion``, which starts where the segment ends so far.

        After each step, yields why no modification can be made there, or None if one may be.
        """
        model, n = motion.transitions(), motion.dimension
        assert model.mean_field is not None
        designs, corrections = model.design[:, :n] @ self._dating, model.mean_field.design @ self._dating
        mean_error, private_error = np.vsplit(self._dating, 2)
        spread = motion.segment.mean_field.belief_gain[-1] @ (private_error - mean_error)
        self._dating = np.vstack([-corrections[-1] - spread, -corrections[-1]])
        for j, design in enumerate(designs):
            self._move(motion, j, design)
            self._read(motion, j + 1)
            yield self._obstacle(float(motion.times[j + 1]), corrections[j + 1])
