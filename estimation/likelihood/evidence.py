"""The Gaussian likelihood (24) of agents that share one design, reduced to its sufficient statistics."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import InputError, NotIdentifiedError, NumericalError
from ietdmfc.dynamics.state_space import StateSpace
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.likelihood.design import Design, filter_of
from ietdmfc.estimation.likelihood.factor import Factor
from ietdmfc.estimation.likelihood.kalman.filter import StateLaw

# Residuals are formed for about this many numbers at a time.
CHUNK = 200_000
# statsmodels inverts XᵀX, which squares the condition index.
STATSMODELS_CONDITION = 1e6


class Functional(NamedTuple):
    """The quantities ``offset`` (agent, k) + ``weights`` (k, parameter) θ + N(0, ``extra``)."""

    weights: Array
    offset: Array
    extra: Array | None = None

    def always(self, evidence: "Evidence") -> "Functional":
        """These same quantities, whatever the evidence. Unlike a lambda, this lets a result be pickled."""
        return self


@dataclass(frozen=True, eq=False)
class Evidence(ABC):
    """−2 log L(θ) = rows log 2π + log_det + rss + ‖statistic − factor.root θ‖², for each agent.

    Attributes
    ----------
    statistic : (agent, rank)
    """

    factor: Factor
    statistic: Array

    if TYPE_CHECKING:

        @property
        def model(self) -> StateSpace:
            """The model, or one of them, which names the parameters and the other estimands."""

    @property
    @abstractmethod
    def rows(self) -> int:
        """The number of scalar observations that each agent's likelihood counts."""

    @property
    @abstractmethod
    def log_det(self) -> float:
        """The sum of the logarithms of their variances."""

    @property
    @abstractmethod
    def rss(self) -> Array:
        """Each agent's least sum of squared whitened residuals."""

    @abstractmethod
    def mean_field(self, time: float | None) -> Functional:
        """The actual mean field (44) at an observation time, by default the last."""

    @cached_property
    def estimate(self) -> Array:
        """An unconstrained maximiser, (agent, parameter). Only its estimable functions mean anything."""
        return np.asarray((self.factor.inverse @ self.statistic.T).T)

    def deviance(self, theta: Array) -> Array:
        """Twice the log-likelihood that ``theta`` (agent, parameter) loses against the maximum."""
        return np.asarray(((self.statistic.T - self.factor.root @ theta.T) ** 2).sum(axis=0))


@dataclass(frozen=True, eq=False)
class Likelihood(Evidence):
    """The evidence of ``paths`` (agent, time, state) with ``beliefs`` (agent, belief)."""

    model: GaussianTransitions
    design: Design
    paths: Array
    beliefs: Array

    @property
    def rows(self) -> int:
        return len(self.design.variance)

    @property
    def log_det(self) -> float:
        return float(np.log(self.design.variance).sum())

    def response(self, which: slice = slice(None)) -> Array:
        """The whitened responses (agent, row) of some of the agents."""
        response = self.design.response(self.paths[which], self.beliefs[which])
        # Large arrays are not copied, so a caller may have reused this one since.
        drift = np.abs(response @ self.factor.basis - self.statistic[which]).max(axis=-1, initial=0.0)
        if not (drift <= 1e-3 + 1e-7 * np.linalg.norm(response, axis=-1)).all():
            raise InputError(
                "The paths were changed after they were fitted, or their noise is lost in their rounding. "
                "Fit a copy of the array, and check D."
            )
        return response

    def residuals(self, which: slice = slice(None)) -> Array:
        """The whitened residuals (agent, row) at the unconstrained estimate."""
        return self.response(which) - self.statistic[which] @ self.factor.basis.T

    def innovations(self, theta: Array) -> Array:
        """The standardised innovations (agent, row): independent N(0, 1) if ``theta`` is the truth."""
        return self.response() - theta @ self.design.matrix.T

    def chunks(self) -> Iterator[slice]:
        """The agents, a few at a time."""
        width = max(1, CHUNK // self.paths[0].size)
        return (slice(first, first + width) for first in range(0, len(self.paths), width))

    @cached_property
    def rss(self) -> Array:
        return np.concatenate([(self.residuals(which) ** 2).sum(axis=-1) for which in self.chunks()])

    def state_law(self, *, smoothed: bool) -> StateLaw:
        """The whole state at each time, given θ and all the readings or those so far."""
        self.response()  # Refuses paths that have changed since the fit.
        return filter_of([self.model], [self.design.observed]).states(
            self.paths, self.beliefs, smoothed=smoothed
        )

    @cached_property
    def _filtered(self) -> StateLaw:
        return self.state_law(smoothed=False)

    def mean_field(self, time: float | None) -> Functional:
        index = self.model.index_of(time)
        return self.mean_field_at(index, smoothed=index < len(self.model.times) - 1)

    def mean_field_at(self, index: int, *, smoothed: bool = False) -> Functional:
        """The actual mean field at a time index, given θ and the path so far, or all of it."""
        if self.model.mean_field is None:
            raise InputError("Only a game has a mean field. For a function of an SDE's θ, use linear().")
        offset, belief_gain, weights = (part[index] for part in self.model.mean_field)
        offset, loading = offset + self.beliefs @ belief_gain.T, self.model.mean_field_loading
        if loading is None:
            return Functional(weights, offset)
        law = self.state_law(smoothed=True) if smoothed else self._filtered
        root = loading @ law.root[index]
        return Functional(
            weights + loading @ law.weights[index], offset + law.offset[:, index] @ loading.T, root @ root.T
        )


def weighted_least_squares(
    design: Design, response: Array, parameters: tuple[str, ...], estimate_noise: bool = False
) -> Any:
    """statsmodels' fit of one whitened ``response`` (row,), on decorrelated rows with known variances."""
    from statsmodels.regression.linear_model import WLS

    if design.factor.rank < len(parameters):
        raise NotIdentifiedError(
            "Some parameters are not identified, and statsmodels would give them numbers all the same. "
            "Use linear() for what is estimable."
        )
    if design.factor.condition > STATSMODELS_CONDITION:
        raise NumericalError(
            "The parameters are so nearly collinear that statsmodels would lose the digits of their "
            "covariance. Use this fit's own params and cov_params(), which keep them."
        )
    spread = np.sqrt(design.variance)
    regression = WLS(response * spread, design.matrix * spread[:, None], 1 / design.variance, hasconst=False)
    regression.data.xnames = list(parameters)
    # Left alone, statsmodels would judge the rank again, in a way that depends on the units.
    regression.df_model, regression.df_resid = len(parameters), len(response) - len(parameters)
    kind = "nonrobust" if estimate_noise else "fixed scale"
    result = regression.fit(method="qr", cov_type=kind, use_t=estimate_noise)
    if not estimate_noise:
        # Before 0.15 statsmodels fixes the scale of the covariance alone, not that of the residuals.
        result._results.scale = 1.0
    return result
