"""The one protocol that estimators follow in studies and in the controller, and the built-in ones."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import check_choice
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.fitting import METHODS, gather_evidence, maximise, usable
from ietdmfc.estimation.mle.fit import Fit
from ietdmfc.estimation.mle.linear import INTERVALS, Linear
from ietdmfc.estimation.sets.error_sets import ErrorSet


class Estimate(Protocol):
    """What an estimator returns. The results of `fit` are such objects."""

    @property
    def params(self) -> Array:
        """The estimates, (agent, parameter)."""

    @property
    def bse(self) -> Array:
        """Their standard errors, (agent, parameter)."""

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Their intervals, (agent, parameter, 2)."""


class Estimator(Protocol):
    """A function from a batch of paths (agent, time, state) and beliefs (agent, state) to an `Estimate`.

    ``belief`` is None for an SDE. Any randomness must come from ``rng``.
    """

    def __call__(
        self, model: GaussianTransitions, paths: Array, belief: Array | None, rng: np.random.Generator
    ) -> Estimate: ...


@dataclass(frozen=True, eq=False)
class _WithInterval:
    """A result whose intervals are of one chosen kind, and that gives NaN without a warning."""

    result: Linear
    interval: str

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.result.parameters

    @property
    def params(self) -> Array:
        return self.result.params

    @property
    def bse(self) -> Array:
        return self.result.bse

    def cov_params(self) -> Array:
        return self.result.cov_params()

    def conf_int(self, alpha: float = 0.05) -> Array:
        return self.result.conf_int(alpha, interval=self.interval)

    def mean_field(self, time: float | None = None) -> "_WithInterval":
        assert isinstance(self.result, Fit)
        return _WithInterval(self.result._mean_field(self.result.sample, time), self.interval)


@dataclass(frozen=True)
class Method:
    """One of the methods of `fit` as an `Estimator`, for loops: it runs no checks of the model or of Λ.

    Its result also has ``cov_params()`` and ``mean_field(time)``.

    Parameters
    ----------
    name : {"mle", "wls", "bayes", "pooled"}
        ``"bayes"`` takes the direct route, with a flat prior.
    error_set : ErrorSet, optional
    interval : {"envelope", "wald", "profile"}
        The kind of confidence interval. ``"bayes"`` always gives a credible interval.
    """

    name: str = "mle"
    error_set: ErrorSet | None = None
    interval: str = "envelope"

    def __post_init__(self) -> None:
        check_choice("method", self.name, METHODS)
        check_choice("interval", self.interval, INTERVALS)

    def __call__(
        self, model: GaussianTransitions, paths: Array, belief: Array | None, rng: np.random.Generator
    ) -> Any:
        sample, error_set = gather_evidence(model, paths, belief, self.name, self.error_set)
        sample = usable(sample, estimate_noise=False)
        if self.name != "bayes":
            return _WithInterval(maximise(sample, self.name, error_set, False), self.interval)
        from ietdmfc.estimation.bayes.posterior import posterior

        return posterior(sample, error_set, route="direct", seed=rng)
