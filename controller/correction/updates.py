"""The update of a belief at the end of a segment, with its standard errors and intervals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ietdmfc.base.arrays import Array, Mask, as_floats
from ietdmfc.base.exceptions import InputError, ModelWarning, NumericalError, warn
from ietdmfc.controller.correction.gains import ErrorCovariance, covariance_after, statistic_gain, step_gains
from ietdmfc.controller.correction.gate import admits, flags
from ietdmfc.controller.correction.strategy import Strategy
from ietdmfc.diagnostics.estimands import combined
from ietdmfc.dynamics.game.segment import Segment
from ietdmfc.dynamics.integrators.steps import transform
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.estimators import Method
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.estimation.likelihood.samples import likelihoods
from ietdmfc.estimation.mle.maximiser import check_resolved

MODIFIED, UNIDENTIFIED, IMPRECISE = "modified", "unidentified", "imprecise"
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
    """A modification at the end of ``segment``, by agents that brought ``before`` into it.

    All but `correct` is known before any data are seen, and so is the same for every agent.
    ``mean_cov`` is the segment's, from a caller that updates the same steps again and again.
    """

    strategy: Strategy
    segment: Segment
    before: ErrorCovariance | None
    mean_cov: Array | None = None

    @cached_property
    def model(self) -> GaussianTransitions:
        """The law of a path over the segment."""
        return self.segment.transitions()

    @cached_property
    def gain(self) -> Array:
        """From a path's score to the correction of the belief."""
        return statistic_gain(self.segment, design_of(self.model), self.before)

    @cached_property
    def step_gains(self) -> Array:
        """From each step's innovation to the correction of the belief."""
        return step_gains(design_of(self.model), self.gain)

    @cached_property
    def _errors(self) -> ErrorCovariance:
        """The exact covariances of the linear estimate's error."""
        return covariance_after(
            self.segment, self.step_gains, self.before, self.strategy.share, self.mean_cov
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
        idle = np.zeros_like(self.step_gains)
        noise = covariance_after(self.segment, idle, None, self.strategy.share, self.mean_cov).mean
        return np.sqrt(np.diagonal(noise)) / self.factor

    @property
    def _correction(self) -> Array:
        """J (44), from θ to the mean field less the prediction at the end."""
        return np.asarray(self.segment.mean_field.design[-1])

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time of the segment."""
        return float(self.segment.times[0]), float(self.segment.times[-1])

    @cached_property
    def factor(self) -> float:
        """The calibration of standard errors and intervals."""
        return self.strategy.calibration.factor(*self.span)

    @cached_property
    def std_error(self) -> Array:
        """The stated standard errors of the linear estimate of the mean field: exact, or else calibrated."""
        if self.strategy.share and not self.strategy.calibrated:
            return self._exact_error
        return self.factor * self._model_error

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
        if len(self.segment.times) == 1:
            return UNIDENTIFIED
        if self.before is None and not design_of(self.model).factor.estimable(self._correction).all():
            return UNIDENTIFIED
        gate = self.strategy.gate
        if gate is None:
            return MODIFIED
        # The spread of the estimates is quick to find, and is enough to rule out most of a wait.
        spread = self.factor * np.sqrt(1 - self.strategy.share) * self._model_error
        return MODIFIED if admits(gate, spread) and admits(gate, self.std_error) else IMPRECISE

    def predict(self, beliefs: Array) -> Array:
        """The predictions (agent, state) at the end, from the beliefs at the start."""
        offset, flow, _ = self.segment.mean_field
        return np.asarray(transform(flow[-1], beliefs.T) + offset[-1, :, None]).T

    def correct(self, paths: Array, beliefs: Array, rng: np.random.Generator) -> Correction:
        """Estimate the mean field (44) from each agent's own path (agent, time, state) and belief."""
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
        design, error_set, correction = design_of(self.model), self.strategy.error_set, self._correction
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
        estimator, correction = self.strategy.estimator, self._correction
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
                f"The estimator gave no finite mean field for some agent at t = {self.segment.times[-1]:g}, "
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


def check_intervals(updates: list[Update]) -> None:
    """Warn if the intervals of these modifications rest on a borrowed factor, or are clearly too narrow."""
    for update in updates:
        update.strategy.calibration.check(*update.span)
    worst = min(updates, key=lambda update: update.error_ratio, default=None)
    if worst is None or worst.error_ratio >= TOO_SMALL:
        return
    strategy, (start, end) = worst.strategy, worst.span
    coverage = 2 * ndtr(worst.error_ratio * ndtri((1 + strategy.level) / 2)) - 1
    remedy = (
        "An estimator that is a function gets the likelihood for N → ∞. Name a built-in estimator, or give "
        "the gate a calibration that is large enough."
        if callable(strategy.estimator)
        else "Leave the calibration out, and the exact standard error is used."
    )
    warn(
        f"On the segment from t = {start:g} to {end:g} the standard error of the mean field is too small for "
        f"N = {strategy.agents}: it is {worst.error_ratio:.2g} of the exact one of the linear estimate, "
        f"whose {100 * strategy.level:g}% interval would then cover about {coverage:.0%}. {remedy}",
        ModelWarning,
    )
