"""The posterior of any quantities, summarised from their draws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, Seed, as_probability
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_count
from ietdmfc.base.output.tables import percent
from ietdmfc.estimation.bayes.compat import convergence
from ietdmfc.estimation.bayes.summaries import values_by_agent, warn_of_tails
from ietdmfc.estimation.bayes.unknowns.laplace import Approximation
from ietdmfc.estimation.bayes.unknowns.target import Target
from ietdmfc.estimation.coefficients.maximum import Maximum
from ietdmfc.estimation.likelihood.samples import Sample
from ietdmfc.estimation.results.result import Result
from ietdmfc.estimation.truncated.gaussian import TAIL_DRAWS, spaced

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Draws:
    """The posterior of one agent, or of all that are pooled.

    Attributes
    ----------
    values : (chain, draw, quantity)
    statistics : (chain, draw, statistic), or None on the direct route
    effective_size : float
        On the direct route, the number of independent draws that these are worth.
    mode : Approximation
    rivals : (mode, parameter)
        Other modes with a share of the mass, which the draws may miss.
    maximum : Maximum or None
        The maximum of the likelihood within the priors' bounds, if there were enough readings to look for it.
    """

    values: Array
    statistics: Array | None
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
        if self.statistics is None:
            return np.full((3, self.values.shape[-1]), np.nan)
        return np.asarray(convergence(self.values[None])[0])


@dataclass(frozen=True, eq=False, repr=False)
class Drawn(Result):
    """The posterior of some functions of θ and the unknowns.

    Attributes
    ----------
    route : {"pymc", "direct"}
    prior_in_words : str
    """

    sample: Sample[Draws]
    parameters: tuple[str, ...]
    route: str
    prior_in_words: str

    bayesian = True
    limit_name = "bound"

    def by_agent(self, function: Callable[[Draws], Any]) -> Any:
        """``function`` of each agent's draws, on the leading axes."""
        return self.sample.gather(lambda draws: np.asarray(function(draws))[None])

    @cached_property
    def params(self) -> Array:
        """The posterior means, (..., parameter)."""
        return np.asarray(self.by_agent(lambda draws: draws.rows.mean(axis=0)))

    def cov_params(self) -> Array:
        """The posterior covariance.

        Returns
        -------
        (..., parameter, parameter)
        """
        return np.asarray(self.by_agent(lambda draws: np.atleast_2d(np.cov(draws.rows.T))))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Equal-tailed credible intervals.

        Parameters
        ----------
        alpha : float
            Each interval has the probability 1 − ``alpha``.

        Returns
        -------
        (..., parameter, 2)
        """
        tails = np.array([0, 1]) + np.array([0.5, -0.5]) * as_probability("alpha", alpha)
        warn_of_tails(alpha, TAIL_DRAWS / min(len(draws.rows) for _, draws in self.sample.groups))
        return np.asarray(
            self.by_agent(lambda draws: np.quantile(draws.rows, tails, axis=0, method="weibull").T)
        )

    def cdf(self, values: ArrayLike) -> Array:
        """The probability that each parameter is at most its value.

        Parameters
        ----------
        values : (..., parameter), or a dict by name

        Returns
        -------
        (..., parameter)
        """
        rows = values_by_agent(values, self.sample.shape, self.parameters)
        found = np.full(rows.shape, np.nan)
        for (position,), draws in self.sample.groups:
            found[position] = (draws.rows <= rows[position]).mean(axis=0)
        return np.where(np.isnan(rows), np.nan, found).reshape(*self.sample.shape, -1)

    def draws(self, count: int = 1000, seed: Seed = None) -> Array:
        """Draws that are as far apart in the chains as they can be.

        Parameters
        ----------
        count : int
        seed : int or Generator, optional
            Not used, since the draws exist already. `Posterior.draws` takes one too.

        Returns
        -------
        (..., draw, parameter)
        """
        kept = min(len(draws.rows) for _, draws in self.sample.groups)
        if check_count("count", count) > kept:
            raise InputError(
                f"{count:,} draws were asked for, but the sampler kept {kept:,}. "
                "Ask for fewer, or fit again with a larger draws=."
            )
        return np.asarray(self.by_agent(lambda draws: draws.rows[spaced(len(draws.rows), count)]))

    @property
    def r_hat(self) -> Array:
        """The rank-normalised split R-hat, (..., parameter). NaN on the direct route."""
        return np.asarray(self.by_agent(lambda draws: draws.convergence[0]))

    @property
    def ess_bulk(self) -> Array:
        """The effective sample size for the centre, (..., parameter). NaN on the direct route."""
        return np.asarray(self.by_agent(lambda draws: draws.convergence[1]))

    @property
    def ess_tail(self) -> Array:
        """The effective sample size for the 5% tails, (..., parameter). NaN on the direct route."""
        return np.asarray(self.by_agent(lambda draws: draws.convergence[2]))

    @property
    def divergences(self) -> Any:
        """Each agent's number of divergent transitions after warm-up. The direct route has none."""
        if self.route != "pymc":
            return np.zeros(self.sample.shape, int)[()]
        return self.by_agent(lambda draws: np.count_nonzero(chain_statistics(draws)[..., 0]))

    @property
    def numerical_error(self) -> Any:
        """Each agent's Monte Carlo error in the means, in posterior standard deviations."""
        if self.route == "pymc":
            return self.ess_bulk.min(axis=-1) ** -0.5
        return self.by_agent(lambda draws: min(draws.effective_size, len(draws.rows)) ** -0.5)

    def plot_trace(self, agent: int | str | None = None) -> Figure:
        """Draw each of PyMC's chains: its histogram, and its draws in order.

        Parameters
        ----------
        agent : int or str, optional
            In a batch, the agent's label, or its position from 0.

        Returns
        -------
        Figure
        """
        from ietdmfc.estimation.bayes.posterior_plots import plot_trace

        draws = self.sample.find(agent, "trace")[0]
        return plot_trace(self.parameters, draws.values, chain_statistics(draws)[..., 0], draws.convergence)

    def caption(self, alpha: float = 0.05, **options: Any) -> str:
        level = percent(1 - alpha)
        return f"Posterior means with equal-tailed {level} credible intervals, under {self.prior_in_words}"

    def notes(self) -> list[str]:
        error = np.nanmax(np.reshape(self.numerical_error, prod(self.sample.shape)))
        return [f"By the {self.route} route. The means' numerical error is {error:.2g} standard deviations."]


def chain_statistics(draws: Draws) -> Array:
    """The sampler's statistics, which only PyMC has."""
    if draws.statistics is None:
        raise InputError('The direct route keeps no chains. Fit with route="pymc" for that.')
    return draws.statistics
