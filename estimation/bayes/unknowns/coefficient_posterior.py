"""The result of a Bayesian fit with unknown coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, as_probability
from ietdmfc.base.exceptions import IetdmfcError, InputError, ModelWarning, warn
from ietdmfc.base.output.files import StrPath
from ietdmfc.estimation.bayes import compat
from ietdmfc.estimation.bayes.sampler import health_of
from ietdmfc.estimation.bayes.unknowns.drawn import Drawn, Draws, chain_statistics
from ietdmfc.estimation.bayes.unknowns.mixtures import mean_field_draws, mixed_states
from ietdmfc.estimation.bayes.unknowns.target import variable_name
from ietdmfc.estimation.coefficients.coefficient_fit import CoefficientFit, definitions_of
from ietdmfc.estimation.coefficients.estimating import fit_of_maxima
from ietdmfc.estimation.results.checks import FALSE_ALARM, Checks
from ietdmfc.estimation.states.estimates import States

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class CoefficientPosterior(Drawn):
    """The joint posterior of θ and a scenario's unknowns. Made by `fit_observations` with these options.

    ``method="bayes"`` gives each agent its own, along a leading ``agent`` axis. ``"pooled-bayes"`` gives one
    for all. Each unknown needs a ``prior``, or two bounds for a uniform one.

    Parameters
    ----------
    route : {"pymc", "direct"}
        PyMC's No-U-Turn sampler (the default), or importance sampling, which is quicker for a few unknowns.
    prior : GaussianPrior, optional
        For θ. By default its prior is flat. Either is confined to the error set.
    draws : int, optional
        For PyMC, those kept from each chain: by default enough for a bulk ESS of 1,000.
        For the direct route, those in all (2,048).
    chains, tune : int
        PyMC's number of chains (4), and of warm-up steps in each (100).
    seed : int or Generator, optional

    Attributes
    ----------
    parameters : tuple of str
        θ, then the unknowns.
    method : {"bayes", "pooled-bayes"}

    Examples
    --------
    >>> import ietdmfc as mf
    >>> import pandas as pd
    >>> sigma = mf.Unknown(prior="LogNormal(0, 1)")
    >>> scenario = mf.Scenario(mf.LinearSDE(A=0, D="sigma"), unknown={"sigma": sigma})
    >>> table = pd.DataFrame({"t": range(9), "x": [0, 2, 3, 1, 0, -3, -2, -4, -3]})
    >>> posterior = mf.fit_observations(scenario, table, method="pooled-bayes", route="direct", seed=0)
    >>> posterior.params.round(1), posterior.derive(variance="sigma^2").params.round()
    (array([1.8]), array([4.]))
    """

    method: str

    @property
    def _pooled(self) -> bool:
        return self.method == "pooled-bayes"

    def _of(self, names: tuple[str, ...], sample: Any) -> Drawn:
        return Drawn(sample, names, self.route, self.prior_in_words)

    @cached_property
    def mle(self) -> CoefficientFit | None:
        """The maximum likelihood fit within the priors' bounds, which the checks rest on."""
        found: list[Any] = ["it has too few readings."] * len(self.sample.labels)
        for (position,), draws in self.sample.groups:
            found[position] = draws.maximum or found[position]
        if all(isinstance(one, str) for one in found):
            return None
        labels = self.sample.members if self._pooled else self.sample.names
        return fit_of_maxima(found, "pooled" if self._pooled else "mle", labels, single=self.sample.single)

    @property
    def nobs(self) -> Any:
        """The number of scalar observations that the likelihood counts."""
        return self.by_agent(lambda draws: draws.target.likelihood.rows)

    @cached_property
    def llf(self) -> Any:
        """The log-likelihood at the posterior mean, or NaN if the model does not exist there."""

        def at_mean(draws: Draws) -> float:
            theta, values = np.split(draws.rows.mean(axis=0), [len(draws.target.theta_names)])
            try:
                return draws.target.likelihood.loglike(theta, values)
            except IetdmfcError:
                return np.nan

        return self.by_agent(at_mean)

    def limits(self) -> Array:
        target = self.sample.groups[0][1].target
        count, error_set = len(target.theta_names), target.theta_prior.error_set
        theta = np.tile([-np.inf, np.inf], (count, 1))
        if error_set is not None:
            theta = np.column_stack(error_set.extent(np.eye(count)))
        bounds = np.vstack([theta, [(prior.lower, prior.upper) for prior in target.priors.values()]])
        return np.broadcast_to(bounds, (*self.sample.shape, *bounds.shape))

    def derive(self, *definitions: str | Mapping[str, str], **named: str) -> Drawn:
        """The posterior of functions of the parameters, such as a half-life.

        Parameters
        ----------
        *definitions : str or dict
            ``"NAME=EXPRESSION"``, a bare expression, or a dict of expressions by name.
        **named : str
            More expressions by name.

        Returns
        -------
        Drawn
            With ``params``, ``bse``, ``conf_int``, ``draws``, ``table`` and the plots, like this posterior.
        """
        functions = definitions_of([*definitions, named], self.parameters)

        def derived(draws: Draws) -> Draws:
            columns = dict(zip(self.parameters, np.moveaxis(draws.values, -1, 0), strict=True))
            values = np.stack([function.expression(columns) for function in functions.values()], axis=-1)
            for name, share in zip(functions, 1 - np.isfinite(values).mean(axis=(0, 1)), strict=True):
                if share:
                    raise InputError(
                        f"{name} is not a finite number in {100 * share:.2g}% of the draws, so it has no "
                        "posterior. Bound the parameters to where it is defined."
                    )
            return replace(draws, values=values)

        return self._of(tuple(functions), self.sample.map(derived))

    @property
    def mean_field_names(self) -> tuple[str, ...]:
        """The coordinates of the mean field. Only a game has any."""
        draws = self.sample.groups[0][1]
        values = draws.rows[0, len(draws.target.theta_names) :]
        return tuple(draws.target.likelihood.family(values).mean_field_names)

    def mean_field(self, time: float | None = None) -> Drawn:
        """The posterior of a game's actual mean field, from 1,000 of the draws.

        Parameters
        ----------
        time : float, optional
            An observation time. By default each agent's last.

        Returns
        -------
        Drawn
        """
        if not (names := self.mean_field_names):
            raise InputError("Only a game has a mean field. For a function of the parameters, use derive().")
        return self._of(names, self.sample.map(lambda draws: mean_field_draws(draws, self._pooled, time)))

    def states(
        self, times: ArrayLike | None = None, *, filtered: bool = False, alpha: float = 0.05
    ) -> States:
        """The state behind the readings, with credible intervals that count all the parameters' uncertainty.

        Parameters
        ----------
        times : (time,), optional
            By default each agent's own. Others interpolate between the readings, or forecast after them.
        filtered : bool
            Use only the readings up to each time, for θ too, and then without its prior or the error set.
            The unknowns keep their posterior from all readings.
        alpha : float
            The intervals have the probability 1 − ``alpha``.

        Returns
        -------
        States
        """
        alpha, sample = as_probability("alpha", alpha), self.sample
        found = {
            k: mixed_states(draws, self._pooled, times, filtered, alpha) for (k,), draws in sample.groups
        }
        first = next(iter(found.values()))
        if self._pooled:
            return replace(
                first, paths=dict(zip(sample.members or first.paths, first.paths.values(), strict=True))
            )
        like = first.paths["1"]
        blank = like._replace(
            values=like.values * np.nan, reading_times=like.times[:0], readings=like.readings[:0]
        )
        paths = {label: found[k].paths["1"] if k in found else blank for k, label in enumerate(sample.labels)}
        return replace(first, paths=paths, batch=not sample.single)

    def check(self, alpha: float = FALSE_ALARM) -> Checks:
        """Test the model against its residuals at the maximum of the likelihood, and warn if they reject it.

        Parameters
        ----------
        alpha : float
            The false-alarm rate of all tests together.

        Returns
        -------
        Checks
        """
        alpha = as_probability("alpha", alpha)
        checks = Checks({}, {}, np.empty(0), (), alpha) if self.mle is None else self.mle.run_checks(alpha)
        if checks.rejected:
            warn(checks.verdict, ModelWarning)
        return checks

    def plot_diagnostics(self) -> Figure:
        """Draw the residuals that `check` tests.

        Returns
        -------
        Figure
        """
        if self.mle is None:
            raise InputError("There are too few residuals to draw. Observe for longer.")
        return self.mle.plot_diagnostics()

    def pymc_model(self, agent: int | str | None = None) -> Any:
        """A new PyMC model of this posterior, yours to extend and to sample.

        Parameters
        ----------
        agent : int or str, optional
            In a batch, the agent's label, or its position from 0.

        Returns
        -------
        pymc.Model
            ``model[name]`` is each parameter. An unknown is a random variable with its prior.
        """
        from ietdmfc.estimation.bayes.unknowns.graph import Evaluator, build_model

        draws = self.sample.find(agent, "model")[0]
        return build_model(Evaluator(draws.target), draws.mode.center)

    def _datasets(self) -> dict[str, Any]:
        length = min(draws.values.shape[1] for _, draws in self.sample.groups)
        values = self.by_agent(lambda draws: draws.values[:, :length])
        variables = dict(zip(map(variable_name, self.parameters), np.moveaxis(values, -1, 0), strict=True))
        statistics = None
        if self.route == "pymc":
            statistics = self.by_agent(lambda draws: chain_statistics(draws)[:, :length])
        return compat.datasets(
            variables, statistics, None if self.sample.single else self.sample.labels, self.route
        )

    def to_arviz(self) -> Any:
        """The draws as ArviZ data, with a variable (chain, draw, [agent]) for each parameter.

        Returns
        -------
        arviz.InferenceData, or xarray.DataTree under ArviZ 1
            The chains of a batch are cut to the length of the shortest.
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

    def health(self) -> tuple[str, bool]:
        """PyMC's worst diagnostics in words, and whether they are good enough."""
        measures = np.stack([draws.convergence for _, draws in self.sample.groups])
        return health_of(measures, int(np.sum(self.divergences)))

    def notes(self) -> list[str]:
        pooled = "All agents pooled; " if len(self.sample.members or ()) > 1 else ""
        notes = [f"{pooled}{int(self.nobs.sum()):,} observations.", *super().notes()]
        return [*notes, self.health()[0] + "."] if self.route == "pymc" else notes
