"""The update of a belief at the end of a segment, with its standard errors and intervals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ietdmfc.base.arrays import Array, Mask, as_floats
from ietdmfc.base.exceptions import InputError, NumericalError
from ietdmfc.controller.correction.gains import (
    ErrorCovariance,
    Influence,
    PartCovariance,
    kept_parts,
    mean_influence,
    spread_influence,
    theta_gain,
)
from ietdmfc.controller.correction.gate import admits, flags
from ietdmfc.controller.correction.strategy import IMPRECISE, MODIFIED, UNIDENTIFIED, Strategy
from ietdmfc.diagnostics.estimands import combined
from ietdmfc.dynamics.game.motion import Motion
from ietdmfc.dynamics.integrators.steps import transform
from ietdmfc.dynamics.state_space import Affine
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.estimators import Method
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.estimation.likelihood.samples import likelihoods
from ietdmfc.estimation.mle.maximiser import check_resolved

# The noise of the mean field takes it this many standard deviations beyond what Λ allows once in 1e9 times.
BEYOND = 6.0
# A standard error below this share of the exact one is warned of: a 95% interval then covers 92% at most.
TOO_SMALL = 0.9


class Correction(NamedTuple):
    """Each agent's estimate of the mean field and its interval, (agent, state), and the gate's flag."""

    estimate: Array
    lower: Array
    upper: Array
    flagged: Mask


@dataclass(frozen=True, eq=False)
class Update:
    """A modification at the end of ``motion``, by agents that brought ``before`` into it.

    All but `correct` is known before any data are seen, and so is the same for every agent.
    """

    strategy: Strategy
    motion: Motion
    before: ErrorCovariance | None

    @cached_property
    def model(self) -> GaussianTransitions:
        """The law of an agent's readings over the segment."""
        return self.motion.transitions()

    @cached_property
    def _at_end(self) -> Affine:
        """The mean field at the last time (44)."""
        assert self.model.mean_field is not None
        return Affine(*(part[-1] for part in self.model.mean_field))

    @property
    def correction(self) -> Array:
        """J (44), from θ to what it adds to the mean field at the end."""
        return self._at_end.design

    @cached_property
    def theta_gain(self) -> Array:
        """From a path's statistic to the linear estimate of θ."""
        return theta_gain(design_of(self.model).factor, self.before)

    @cached_property
    def gain(self) -> Array:
        """From a path's statistic to the linear correction of the belief."""
        return np.asarray(self.correction @ self.theta_gain)

    @cached_property
    def _weights(self) -> Array:
        """From each reading to the linear correction of the belief, (time, state, reading)."""
        return np.asarray(self.gain @ design_of(self.model).path_weights.mT)

    @cached_property
    def _kept(self) -> tuple[Array, Array]:
        """What the linear correction keeps of the old ē and δ. Least squares keeps nothing."""
        bias = self.gain @ design_of(self.model).factor.root - self.correction
        return kept_parts(np.zeros_like(bias) if self.before is None else bias)

    @property
    def kept_mean(self) -> Array:
        """What the linear correction keeps of the old mean error."""
        return self._kept[0]

    @cached_property
    def on_mean(self) -> Influence:
        """What makes up the mean error after the linear correction."""
        return mean_influence(self.motion, self._weights, self.kept_mean)

    @cached_property
    def on_spread(self) -> Influence:
        """What makes up the spread of beliefs after the linear correction."""
        return spread_influence(self.motion, self._weights, self._kept[1])

    @cached_property
    def _errors(self) -> ErrorCovariance:
        """The exact covariances of the linear estimate's error."""
        motion, share, before = self.motion, self.strategy.share, self.before
        spread = self.on_spread.covariance(motion.own.cov, 1 - share, before and before.spread)
        if not share:
            return ErrorCovariance(PartCovariance(*map(np.zeros_like, spread)), spread)
        return ErrorCovariance(
            self.on_mean.covariance(motion.mean.cov, share, before and before.mean), spread
        )

    @property
    def after(self) -> ErrorCovariance | None:
        """What agents carry into the next segment. The paper's agents carry nothing."""
        return self._errors if self.strategy.estimator == "carry" else None

    @property
    def _exact_error(self) -> Array:
        """The standard errors of the linear estimate, among as many agents as are known to be there."""
        return np.sqrt(np.diagonal(self._errors.total))

    @property
    def _model_error(self) -> Array:
        """The standard errors that its model states: that for N → ∞, unless information is carried."""
        return np.linalg.norm(self.gain, axis=1) if self.after is None else self._exact_error

    @cached_property
    def _wander(self) -> Array:
        """The standard deviation of the noise that the mean field itself gathers, which Λ does not bound.

        It is divided by the calibration, which multiplies the finished intervals.
        """
        motion, share = self.motion, self.strategy.share
        if not share:
            return np.zeros(motion.dimension)
        uncorrected = mean_influence(motion, np.zeros_like(self._weights), self.kept_mean)
        return np.sqrt(np.diagonal(uncorrected.covariance(motion.mean.cov, share, None).cov)) / self.factor

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time of the segment."""
        return float(self.motion.times[0]), float(self.motion.times[-1])

    @cached_property
    def factor(self) -> float:
        """The calibration of standard errors and intervals."""
        return self.strategy.calibration.factor(*self.span)

    @cached_property
    def std_error(self) -> Array:
        """The stated standard errors of the linear estimate of the mean field: exact, or else calibrated."""
        return self.factor * (self._exact_error if self.strategy.states_exact else self._model_error)

    @property
    def error_ratio(self) -> float:
        """The least ratio of a standard error that the intervals rest on to the exact one, if N is known."""
        strategy = self.strategy
        if strategy.agents is None or not (strategy.calibrated or callable(strategy.estimator)):
            return 1.0
        stated, exact = self.factor * self._model_error, self._exact_error
        return float(np.min(stated[exact > 0] / exact[exact > 0], initial=1.0))

    @cached_property
    def outcome(self) -> str:
        """Whether the modification is made, or why not."""
        if len(self.motion.times) == 1:
            return UNIDENTIFIED
        if self.before is None and not design_of(self.model).factor.estimable(self.correction).all():
            return UNIDENTIFIED
        gate = self.strategy.gate
        return MODIFIED if gate is None or admits(gate, self.std_error) else IMPRECISE

    def predict(self, beliefs: Array) -> Array:
        """The mean field (agent, state) at the end, if each agent's belief at the start was right."""
        offset, flow, _ = self._at_end
        return np.asarray(transform(flow, beliefs.T) + offset[:, None]).T

    def correct(self, paths: Array, beliefs: Array, rng: np.random.Generator) -> Correction:
        """Estimate the mean field (44) from each agent's readings (agent, time, reading) and belief."""
        strategy, flagged = self.strategy, np.zeros(len(paths), dtype=bool)
        if strategy.gate is not None:
            flagged = flags(strategy.gate, next(likelihoods(self.model, paths, beliefs))[1])
        if strategy.linear:
            change = transform(self.gain, design_of(self.model).statistic(paths, beliefs).T).T
            estimate = self.predict(beliefs) + change
            ends = estimate + self._margins[:, None]
        elif strategy.estimator == "mle":
            estimate, ends = self._by_projection(paths, beliefs, rng)
        else:
            estimate, ends = self._by_estimator(paths, beliefs, rng)
            if strategy.estimator == "bayes" and strategy.share:
                ends = estimate + self._among_agents(ends - estimate)
        if self.factor != 1:
            ends = estimate + self.factor * (ends - estimate)
        return Correction(estimate, ends[0], ends[1], flagged)

    @cached_property
    def _margins(self) -> Array:
        """From the linear estimate to the two ends of its interval, before calibration."""
        return np.outer([-1, 1], ndtri((1 + self.strategy.level) / 2) * self.std_error / self.factor)

    def _by_projection(self, paths: Array, beliefs: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The maximiser over Λ (43) and its envelope interval, if possible without the cost of a `Fit`."""
        design, error_set, correction = design_of(self.model), self.strategy.error_set, self.correction
        assert error_set is not None
        theta, prediction = design.factor.inverse @ design.statistic(paths, beliefs).T, self.predict(beliefs)
        if design.factor.identified.all():
            check_resolved(error_set, design.factor, theta.T)
            confined = correction @ error_set.project(theta.T, design.factor.root).T
        else:
            confined = (self._by_estimator(paths, beliefs, rng)[0] - prediction).T
        free = correction @ theta
        ends = np.array([np.minimum(free, confined), np.maximum(free, confined)]) + self._margins[..., None]
        least, most = error_set.extent(correction)
        least, most = least - BEYOND * self._wander, most + BEYOND * self._wander
        return prediction + confined.T, prediction + ends.clip(least[:, None], most[:, None]).mT

    def _among_agents(self, margins: Array) -> Array:
        """The margins (end, agent, state) of a credible interval for N → ∞, adapted to N agents.

        The squared margin goes from that of least squares, where Λ takes none of the variance away, to that
        of the mean field's own noise, where Λ takes it all. Both ends are exact, and between is a line.
        """
        quantile, limit = ndtri((1 + self.strategy.level) / 2), self._model_error**2
        variance = (margins / quantile) ** 2
        left = np.divide(variance, limit, out=np.ones_like(variance), where=variance < limit)
        variance += left * ((self.std_error / self.factor) ** 2 - limit) + (1 - left) * self._wander**2
        return np.asarray(np.array([-1, 1])[:, None, None] * quantile * np.sqrt(variance))

    def _by_estimator(self, paths: Array, beliefs: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        estimator, correction = self.strategy.estimator, self.correction
        result: Any
        if callable(estimator):
            # The arrays are the population's own, and a user's function may write into what it is given.
            result = estimator(self.model, paths.copy(), beliefs.copy(), rng)
        else:
            result = Method(estimator, self.strategy.error_set)(self.model, paths, beliefs, rng)
        if hasattr(result, "mean_field"):
            found = result.mean_field()
            estimate = _returned("mean field", found.params, beliefs.shape)
            ends = _returned("intervals", found.conf_int(1 - self.strategy.level), (*beliefs.shape, 2))
        else:
            theta = _returned("params", getattr(result, "params", None), (len(paths), correction.shape[1]))
            estimate = self.predict(beliefs) + combined(theta, correction)
            ends = np.full((*beliefs.shape, 2), np.nan)
        if not np.isfinite(estimate).all():
            raise NumericalError(
                f"The estimator gave no finite mean field for some agent at t = {self.motion.times[-1]:g}, "
                "although the observations identify it. Mend the estimator."
            )
        return estimate, np.moveaxis(ends, -1, 0)


def _returned(what: str, value: object, shape: tuple[int, ...]) -> Array:
    array = as_floats(f"The estimator's {what}", value)
    if array.shape != shape:
        raise InputError(
            f"The estimator's {what} must have shape {shape}, with one row for each agent; got {array.shape}."
        )
    return array
