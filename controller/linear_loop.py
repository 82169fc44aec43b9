"""The means and covariances of the closed loop under a linear estimator, and the regret that they imply.

The notation is that of `Motion` and of `SampledGame`. A random vector is a matrix whose first column is its
mean and whose other columns are a root of its covariance.
"""

import numpy as np

from ietdmfc.base.arrays import Array, square_root
from ietdmfc.controller.correction.gains import Influence
from ietdmfc.controller.regret.sampled import SampledGame
from ietdmfc.dynamics.game.population import Population


class MeanPart:
    """The means over the agents as time passes, and the regret that they have caused so far.

    γ depends on the future, so twice the regret is kept as ``constant`` + 2 ``linear`` · γ + γᵀ ``square`` γ
    in the present γ. ``share`` is 1/N.
    """

    def __init__(self, sampled: SampledGame, population: Population, share: float) -> None:
        n, k = sampled.game.dimension, sampled.motion.noises
        state_mean, state_cov, error_mean, error_cov = population.moments(n)
        self.sampled, self.share = sampled, share
        columns = 1 + 4 * n + k if share else 1
        self.error, self.prediction, self.linear, self.new_error = np.zeros((4, n, columns))
        self.reading_noise = np.zeros((k, columns))
        self.error[:, 0], self.prediction[:, 0] = error_mean, state_mean
        if share:
            self.error[:, 1 : n + 1] = square_root(share * error_cov)
            self.prediction[:, n + 1 : 2 * n + 1] = square_root(share * state_cov)
            self.reading_noise[:, 4 * n + 1 :] = np.sqrt(share) * np.eye(k)
        self.prediction += self.error
        self.constant, self.square = 0.0, np.zeros((n, n))

    def regret(self, costate: Array) -> float:
        """The regret so far, if γ is now ``costate``."""
        return float(self.constant + (costate * (2 * self.linear + self.square @ costate)).sum()) / 2

    def _shift(self, amount: Array) -> None:
        """Write the old γ as the new one plus ``amount``."""
        self.constant = 2 * self.regret(amount)
        self.linear = self.linear + self.square @ amount

    def _price_noise(self, j: int, noise: Array) -> Array:
        """Count the ``noise`` of step ``j``, a root, before the step. Returns its columns of ``linear``."""
        n, (cross, square, rest, back) = len(noise), (part[j] for part in self.sampled.bridges)
        shift = back @ noise
        self.constant += float((shift * (self.square @ shift) + noise * (square @ noise)).sum())
        self.constant += float(self.share * rest)
        return np.asarray(
            self.sampled.mean_regret.back[j, :, -n:].T @ self.square @ shift + cross[-n:] @ noise
        )

    def _price_step(self, j: int) -> None:
        n, (gram, back, _) = len(self.error), (part[j] for part in self.sampled.mean_regret)
        means = self.error
        if len(gram) > 2 * n:
            one = np.eye(1, means.shape[1])
            centred = self.prediction - self.sampled.centre[j, :, None] * one
            means = np.vstack([means, centred, one, self.reading_noise])
        self._shift(back[:, :-n] @ means)
        self.constant += float((means * (gram[:-n, :-n] @ means)).sum())
        self.linear = back[:, -n:].T @ self.linear + gram[-n:, :-n] @ means
        self.square = back[:, -n:].T @ self.square @ back[:, -n:] + gram[-n:, -n:]

    def begin(self, kept: Array, rule: Influence | None) -> None:
        """Start a segment whose correction has ``kept`` so much of ē. The limit needs no ``rule``."""
        self.new_error = kept @ self.error
        if rule is not None:
            self.new_error += rule.on_readings[0] @ self.reading_noise

    def step(self, j: int, rule: Influence | None = None, first: int = 0) -> None:
        """Pass the step ``j``, in a segment that began at the time index ``first``."""
        motion, scale = self.sampled.motion, np.sqrt(self.share)
        n, k = motion.dimension, motion.noises
        if self.share:
            noise = scale * motion.mean_root[j]
            owed = self._price_noise(j, noise)
        self._price_step(j)
        self.error = motion.mean_flow[j] @ self.error
        if motion.held is not None:
            self.error += motion.lag[j, :, :n] @ self.prediction + motion.mean.kick[j] @ self.reading_noise
            self.error[:, 0] += motion.lag[j, :, n]
        self.prediction = motion.segment.belief_flow[j] @ self.prediction
        self.prediction[:, 0] += motion.segment.belief_push[j]
        if not self.share:
            return

        added = np.zeros((4 * n + k, n + k))
        added[:n, :n], added[2 * n : 3 * n, :n], added[4 * n :, n:] = noise, owed, scale * np.eye(k)
        if rule is not None:
            added[3 * n : 4 * n, :n] = rule.on_steps[j - first] @ noise
            added[3 * n : 4 * n, n:] = scale * rule.on_readings[j - first + 1]
        old = np.vstack([self.error, self.prediction, self.linear, self.new_error, 0 * self.reading_noise])
        # The factorisation keeps the number of columns from growing.
        old[:, 1:] = np.asarray(np.linalg.qr(np.hstack([old[:, 1:], added]).T, mode="r")).T
        self.error, self.prediction, self.linear, self.new_error = old[: 4 * n].reshape(4, n, -1)
        self.reading_noise = old[4 * n :]

    def correct(self, j: int) -> None:
        """Make the modification at the time index ``j``."""
        jump = self.new_error - self.error
        self._shift(-self.sampled.gap[j] @ jump)
        self.error, self.prediction = self.new_error, self.prediction + jump


class SpreadPart:
    """The covariance of the deviations (δ, y, ε) and of the next δ, and the regret that they have caused."""

    def __init__(self, sampled: SampledGame, population: Population, share: float) -> None:
        n, k = sampled.game.dimension, sampled.motion.noises
        _, state_cov, _, error_cov = population.moments(n)
        self.sampled, self.scale, self.regret = sampled, 1 - share, 0.0
        self.spread, self.state = slice(n), slice(n, 2 * n)
        self.noise, self.new = slice(2 * n, 2 * n + k), slice(2 * n + k, None)
        self.cov = np.zeros((3 * n + k, 3 * n + k))
        for part, cov in ((self.spread, error_cov), (self.state, state_cov), (self.noise, np.eye(k))):
            self.cov[part, part] = self.scale * cov

    @property
    def variance(self) -> float:
        """The expected ‖δ‖²."""
        return float(self.cov[self.spread, self.spread].trace())

    def _replace(self, part: slice, rows: Array) -> None:
        """Replace the coordinates ``part`` by ``rows`` times all the coordinates."""
        self.cov[part] = rows @ self.cov
        self.cov[:, part] = self.cov @ rows.T

    def begin(self, rule: Influence) -> None:
        """Start a segment that a correction by ``rule`` will end."""
        rows = np.zeros((len(rule.kept), len(self.cov)))
        rows[:, self.spread], rows[:, self.noise] = rule.kept, rule.on_readings[0]
        self._replace(self.new, rows)

    def step(self, j: int, rule: Influence | None = None, first: int = 0) -> None:
        """Pass the step ``j``, in a segment that began at the time index ``first``."""
        motion, (gram, _, from_noise) = self.sampled.motion, self.sampled.spread_regret
        n, k, size = motion.dimension, motion.noises, gram.shape[-1]
        self.regret += float((gram[j] * self.cov[:size, :size]).sum() + self.scale * from_noise[j]) / 2
        rows = np.zeros((2 * n + k, len(self.cov)))
        rows[self.spread, self.spread] = motion.segment.belief_flow[j]
        rows[self.state, self.spread] = motion.spread_gain[j]
        rows[self.state, self.state] = motion.own.flow[j]
        rows[self.state, self.noise] = motion.own.kick[j]
        self._replace(slice(2 * n + k), rows)

        root, added = motion.own_root[j], np.zeros((len(self.cov), n + k))
        added[self.state, :n], added[self.noise, n:] = root, np.eye(k)
        if rule is not None:
            added[self.new, :n] = rule.on_steps[j - first] @ root
            added[self.new, n:] = rule.on_readings[j - first + 1]
        self.cov += self.scale * added @ added.T

    def correct(self) -> None:
        """Make the modification."""
        self._replace(self.spread, np.eye(len(self.cov))[self.new])
