"""The one protocol that estimators follow in studies and in the controller, and the built-in ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import check_choice
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.bayes.routes import posterior
from ietdmfc.estimation.bayes.unknowns.joint_routes import posterior_of_paths
from ietdmfc.estimation.coefficients.unknown_transitions import QuietFit, UnknownTransitions
from ietdmfc.estimation.fitting import METHODS, gather_evidence, usable
from ietdmfc.estimation.mle.fit import Fit, maximise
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

    Examples
    --------
    Any function with these four arguments will do. This one also estimates the size of the noise.

    >>> import ietdmfc as mf
    >>> def with_free_noise(model, paths, belief, rng):
    ...     return mf.fit(model, paths, belief=belief, estimate_noise=True, check=False)
    >>> model = mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1, 2, 4])
    >>> with_free_noise(model, [[0.0, 1.5, 4.2, 8.0]], None, None).params.round(2)
    array([[2.]])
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

    def mean_field(self, time: float | None = None) -> _WithInterval:
        assert isinstance(self.result, Fit)
        return _WithInterval(self.result.mean_field_of(self.result.sample, time), self.interval)


@dataclass(frozen=True)
class Method:
    """One of the methods of `fit` as an `Estimator`, for loops: it runs no checks of the model or of Λ.

    Its result also has ``cov_params()`` and ``mean_field(time)``.

    Parameters
    ----------
    name : {"mle", "wls", "bayes", "pooled", "pooled-bayes"}
        A posterior takes the direct route, with a flat prior on θ.
    error_set : ErrorSet, optional
        The set Λ that θ is known to lie in.
    interval : {"envelope", "wald", "profile"}
        The kind of confidence interval. ``"bayes"`` always gives a credible interval.
        With unknown coefficients the default is ``"profile"``, and there is also ``"bootstrap"``.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> import numpy as np
    >>> model = mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1, 2, 4])
    >>> paths = np.array([0.0, 1.5, 4.2, 8.0]).reshape(1, 4, 1)
    >>> estimator = mf.Method("mle", error_set=mf.Box(0, 1.8))
    >>> estimator(model, paths, None, np.random.default_rng(0)).params
    array([[1.8]])
    """

    name: str = "mle"
    error_set: ErrorSet | None = None
    interval: str = "envelope"

    def __post_init__(self) -> None:
        check_choice("method", self.name, METHODS)
        check_choice("interval", self.interval, (*INTERVALS, "bootstrap"))

    def __call__(
        self,
        model: GaussianTransitions | UnknownTransitions,
        paths: Array,
        belief: Array | None,
        rng: np.random.Generator,
    ) -> Any:
        bayesian = self.name.endswith("bayes")
        if isinstance(model, UnknownTransitions) and bayesian:
            return posterior_of_paths(
                model, paths, belief, self.name, self.error_set, route="direct", seed=rng
            )
        if isinstance(model, UnknownTransitions):
            interval = "profile" if self.interval == "envelope" else self.interval
            seed = int(rng.integers(2**32)) if interval == "bootstrap" else 0
            return QuietFit(model.fit(paths, belief, self.name, self.error_set), interval, seed)
        sample, error_set = gather_evidence(model, paths, belief, self.name, self.error_set)
        sample = usable(sample, estimate_noise=False)
        if not bayesian:
            return _WithInterval(maximise(sample, self.name, error_set, False), self.interval)
        return posterior(sample, error_set, route="direct", seed=rng)
