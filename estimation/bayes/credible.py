"""What every posterior offers: credible intervals, and where it keeps draws, those and their diagnostics."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, Seed, as_floats, as_probability
from ietdmfc.base.exceptions import InputError, SamplerWarning, warn
from ietdmfc.base.output.files import StrPath
from ietdmfc.base.output.tables import Table, percent
from ietdmfc.estimation.bayes import compat
from ietdmfc.estimation.results.result import Result
from ietdmfc.estimation.results.weights import by_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The error of a mean from 400 independent draws, in posterior standard deviations.
POOR = 0.05
WORST_R_HAT, _LEAST_ESS = 1.01, 400


class Credible(Result):
    """The posterior of some quantities. `params` are their means, and `bse` their standard deviations.

    Attributes
    ----------
    route : {"pymc", "direct"}
        What computed it.
    prior_in_words : str
    """

    route: str
    prior_in_words: str
    bayesian = True

    @property
    @abstractmethod
    def numerical_error(self) -> Any:
        """Each agent's Monte Carlo or quadrature error in the means, in posterior standard deviations."""

    @abstractmethod
    def _least_alpha(self) -> float:
        """The smallest alpha whose intervals are resolved."""

    @abstractmethod
    def _ends(self, alpha: float) -> Array:
        """`conf_int` for a checked ``alpha``."""

    @abstractmethod
    def _cdf(self, values: Array) -> Array:
        """`cdf` for checked ``values`` (agent, parameter)."""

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
        alpha, least = as_probability("alpha", alpha), self._least_alpha()
        if alpha < least * (1 - 1e-9):
            warn(
                f"Tails as small as alpha = {alpha:.2g} are not resolved, so the intervals may be too short. "
                f"Keep alpha at {least:.2g} or above. If the posterior is sampled, more draws= lower that.",
                SamplerWarning,
            )
        return self._ends(alpha)

    def cdf(self, values: ArrayLike) -> Array:
        """The posterior probability that each parameter is at most its value.

        Parameters
        ----------
        values : (..., parameter), or a dict by name

        Returns
        -------
        (..., parameter)
        """
        array = as_floats("values", by_name(values, self.parameters))
        shape = (*self.sample.shape, len(self.parameters))
        try:
            array = np.broadcast_to(array, shape)
        except ValueError:
            raise InputError(f"values must have shape {shape} or {shape[-1:]}; got {array.shape}.") from None
        return self._cdf(array.reshape(prod(self.sample.shape), -1))

    def caption(self, alpha: float = 0.05, **options: Any) -> str:
        level = percent(1 - alpha)
        return f"Posterior means with equal-tailed {level} credible intervals, under {self.prior_in_words}"

    def overview(self) -> Table:
        table = super().overview()
        return replace(table, title=f"{table.title}, under {self.prior_in_words}")

    def notes(self) -> list[str]:
        how = "PyMC's No-U-Turn sampler" if self.route == "pymc" else "the direct route"
        error = np.nanmax(self.numerical_error)
        return [f"By {how}. The means' numerical error is {error:.2g} standard deviations."]


class ChainTrace(NamedTuple):
    """One agent's chains.

    Attributes
    ----------
    names : list of str
    values : (chain, draw, quantity)
    diverging : (chain, draw)
    convergence : (3, quantity)
        R-hat, bulk ESS and tail ESS.
    """

    names: list[str]
    values: Array
    diverging: Array
    convergence: Array


class Sampled(Credible):
    """A posterior that gives draws. The private methods about chains are asked only on PyMC's route."""

    @abstractmethod
    def draws(self, count: int = 1000, seed: Seed = None) -> Array:
        """Draws from the posterior. Where the fit kept some, these are as far apart as they can be.

        Parameters
        ----------
        count : int
        seed : int or Generator, optional
            For new draws, which the direct route makes when the model has no unknowns.

        Returns
        -------
        (..., draw, parameter)
        """

    @abstractmethod
    def _convergence(self) -> Array:
        """R-hat, bulk ESS and tail ESS, (..., 3, parameter)."""

    @abstractmethod
    def _divergences(self) -> Any:
        """`divergences`."""

    @abstractmethod
    def _trace(self, agent: int | str | None) -> ChainTrace:
        """One agent's chains."""

    @abstractmethod
    def _datasets(self) -> dict[str, Any]:
        """ArviZ's groups, as xarray Datasets."""

    def _measure(self, row: int) -> Array:
        if self.route != "pymc":
            return np.full((*self.sample.shape, len(self.parameters)), np.nan)
        return self._convergence()[..., row, :]

    @property
    def r_hat(self) -> Array:
        """The rank-normalised split R-hat, (..., parameter). NaN on the direct route."""
        return self._measure(0)

    @property
    def ess_bulk(self) -> Array:
        """The effective sample size for the centre, (..., parameter). NaN on the direct route."""
        return self._measure(1)

    @property
    def ess_tail(self) -> Array:
        """The effective sample size for the 5% tails, (..., parameter). NaN on the direct route."""
        return self._measure(2)

    @property
    def divergences(self) -> Any:
        """Each agent's number of divergent transitions after warm-up. The direct route has none."""
        return self._divergences() if self.route == "pymc" else np.zeros(self.sample.shape, int)[()]

    def _health(self, measures: Array) -> tuple[str, bool]:
        """The worst of the ``measures`` (agent, 3, quantity) in words, and whether they are good enough."""
        r_hat, bulk, tail = measures[:, 0].max(), measures[:, 1].min(), measures[:, 2].min()
        divergences = int(np.sum(self.divergences))
        sizes = f"ESS at least {bulk:,.0f} (bulk) and {tail:,.0f} (tail)"
        good = r_hat <= WORST_R_HAT and bulk >= _LEAST_ESS and tail >= _LEAST_ESS and not divergences
        return f"R-hat at most {r_hat:.3f}, {sizes}, {divergences} divergences", bool(good)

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

        if self.route != "pymc":
            raise InputError('The direct route keeps no chains. Fit with route="pymc" for that.')
        return plot_trace(*self._trace(agent))

    def to_arviz(self) -> Any:
        """The draws and the sampler's statistics, as ArviZ data.

        With known coefficients the variable is ``theta`` (chain, draw, [agent,] parameter).
        With unknowns each parameter is a variable (chain, draw, [agent]) of its own.

        Returns
        -------
        arviz.InferenceData, or xarray.DataTree under ArviZ 1
            The direct route gives one chain. The chains of a batch are cut to the length of the shortest.
        """
        return compat.arviz_data(self._datasets())

    def save(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write `to_arviz` as netCDF, for ``arviz.from_netcdf``.

        Parameters
        ----------
        path : str or Path
        overwrite : bool
            Replace a file that exists.
        """
        compat.save_netcdf(self._datasets(), path, overwrite=overwrite)
