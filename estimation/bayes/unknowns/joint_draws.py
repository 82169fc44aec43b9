"""The posterior of any quantities, summarised from their draws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ietdmfc.base.arrays import Array, Mask, Seed
from ietdmfc.base.exceptions import SamplerWarning, warn
from ietdmfc.base.limits import check_count
from ietdmfc.estimation.bayes import compat
from ietdmfc.estimation.bayes.credible import ChainTrace, Sampled
from ietdmfc.estimation.bayes.sampler import spaced_draws
from ietdmfc.estimation.bayes.unknowns.laplace import Approximation
from ietdmfc.estimation.bayes.unknowns.target import Target, variable_name
from ietdmfc.estimation.coefficients.cautions import whose
from ietdmfc.estimation.coefficients.maximum import Maximum
from ietdmfc.estimation.likelihood.samples import Sample
from ietdmfc.estimation.truncated.gaussian import TAIL_DRAWS, spaced

# A standard deviation whose own Monte Carlo error is this share of it rests on a few extreme draws.
_SHAKY = 0.08
# Tails with less kurtosis than this are not to blame, however few the draws.
_HEAVY = 20.0


@dataclass(frozen=True, eq=False)
class JointDraws:
    """The posterior of one agent, or of all that are pooled.

    Attributes
    ----------
    values : (chain, draw, quantity)
    statistics : (chain, draw, statistic)
        The sampler's. The direct route has none.
    effective_size : float
        On the direct route, the number of independent draws that these are worth.
    mode : Approximation
    rivals : (mode, parameter)
        Other modes with a share of the mass, which the draws may miss.
    maximum : Maximum or None
        The maximum of the likelihood within the priors' bounds, if there were enough readings to look for it.
    """

    values: Array
    statistics: Array
    effective_size: float
    target: Target
    mode: Approximation
    rivals: Array
    maximum: Maximum | None

    @property
    def rows(self) -> Array:
        """All chains end to end, (draw, quantity)."""
        return self.values.reshape(-1, self.values.shape[-1])

    def thinned(self, count: int) -> Array:
        """Evenly spaced draws of each chain, about ``count`` in all."""
        chains, length = self.values.shape[:2]
        return self.values[:, spaced(length, min(-(-count // chains), length))]

    @cached_property
    def convergence(self) -> Array:
        """R-hat, bulk ESS and tail ESS, (3, quantity)."""
        return np.asarray(compat.convergence(self.values[None])[0])


@dataclass(frozen=True, eq=False, repr=False)
class DrawnPosterior(Sampled):
    """The posterior of some functions of θ and the unknowns."""

    sample: Sample[JointDraws]
    parameters: tuple[str, ...]
    route: str
    prior_in_words: str

    limit_name = "bound"

    def by_agent(self, function: Callable[[JointDraws], Any]) -> Any:
        """``function`` of each agent's draws, on the leading axes."""
        return self.sample.gather(lambda draws: np.asarray(function(draws))[None])

    @cached_property
    def params(self) -> Array:
        """The posterior means, (..., parameter)."""
        return np.asarray(self.by_agent(lambda draws: draws.rows.mean(axis=0)))

    def cov_params(self) -> Array:
        return np.asarray(self.by_agent(lambda draws: np.atleast_2d(np.cov(draws.rows.T))))

    def _fewest(self) -> int:
        return min(len(draws.rows) for _, draws in self.sample.groups)

    def _least_alpha(self) -> float:
        return TAIL_DRAWS / self._fewest()

    def _ends(self, alpha: float) -> Array:
        tails = [alpha / 2, 1 - alpha / 2]
        return np.asarray(
            self.by_agent(lambda draws: np.quantile(draws.rows, tails, axis=0, method="weibull").T)
        )

    def _cdf(self, values: Array) -> Array:
        found = np.full(values.shape, np.nan)
        for (position,), draws in self.sample.groups:
            found[position] = (draws.rows <= values[position]).mean(axis=0)
        return np.where(np.isnan(values), np.nan, found).reshape(*self.sample.shape, -1)

    def draws(self, count: int = 1000, seed: Seed = None) -> Array:
        count = check_count("count", count)
        return np.asarray(self.by_agent(lambda draws: draws.rows[spaced_draws(len(draws.rows), count)]))

    @property
    def numerical_error(self) -> Any:
        if self.route == "pymc":
            return self.ess_bulk.min(axis=-1) ** -0.5
        return self.by_agent(lambda draws: min(draws.effective_size, len(draws.rows)) ** -0.5)

    def warn_of_heavy_tails(self) -> None:
        """Name the quantities whose mean and standard deviation may not exist at all."""

        def is_shaky(draws: JointDraws) -> Mask:
            with np.errstate(all="ignore"):
                centred = draws.rows - draws.rows.mean(axis=0)
                squares = (centred / np.abs(centred).max(axis=0)) ** 2
                kurtosis = (squares**2).mean(axis=0) / squares.mean(axis=0) ** 2
            return np.asarray(kurtosis > max(4 * len(squares) * _SHAKY**2, _HEAVY))

        shaky = self.by_agent(is_shaky).reshape(-1, len(self.parameters))
        if shaky.any():
            names = ", ".join(np.array(self.parameters)[shaky.any(axis=0)])
            agents = whose(self.sample, np.flatnonzero(shaky.any(axis=1)).tolist())
            warn(
                f"The posterior of {names}{agents} has such heavy tails that its mean and standard deviation "
                "rest on a few draws, and may not exist. Report its interval, or narrow the priors.",
                SamplerWarning,
            )

    def _convergence(self) -> Array:
        return np.asarray(self.by_agent(lambda draws: draws.convergence))

    def _divergences(self) -> Any:
        return self.by_agent(lambda draws: np.count_nonzero(draws.statistics[..., 0]))

    def _trace(self, agent: int | str | None) -> ChainTrace:
        draws = self.sample.find(agent, "trace")[0]
        return ChainTrace(list(self.parameters), draws.values, draws.statistics[..., 0], draws.convergence)

    def _datasets(self) -> dict[str, Any]:
        length = min(draws.values.shape[1] for _, draws in self.sample.groups)
        values = self.by_agent(lambda draws: draws.values[:, :length])
        variables = dict(zip(map(variable_name, self.parameters), np.moveaxis(values, -1, 0), strict=True))
        statistics = None
        if self.route == "pymc":
            statistics = self.by_agent(lambda draws: draws.statistics[:, :length])
        agents = None if self.sample.single else self.sample.labels
        return compat.datasets(variables, statistics, agents, self.route)
