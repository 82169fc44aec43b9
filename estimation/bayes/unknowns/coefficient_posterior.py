"""The result of a Bayesian fit with unknown coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, as_probability
from ietdmfc.base.exceptions import IetdmfcError, InputError
from ietdmfc.dynamics.state_space import StateSpace
from ietdmfc.estimation.bayes.unknowns.joint_draws import DrawnPosterior, JointDraws
from ietdmfc.estimation.bayes.unknowns.mixtures import mean_field_draws, mixed_states
from ietdmfc.estimation.coefficients.coefficient_fit import CoefficientFit, definitions_of
from ietdmfc.estimation.coefficients.estimating import fit_of_maxima
from ietdmfc.estimation.fitted_model import FittedModel
from ietdmfc.estimation.results.checks import FALSE_ALARM, Checks
from ietdmfc.estimation.states.estimates import States, joined_states


@dataclass(frozen=True, eq=False, repr=False)
class CoefficientPosterior(DrawnPosterior, FittedModel):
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
        For the direct route, those in all: by default 2,048, or more until they are worth 800.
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
    (array([1.9]), array([4.]))
    """

    method: str

    @property
    def state_space(self) -> StateSpace:
        draws = self.sample.groups[0][1]
        return draws.target.likelihood.family(draws.rows[0, len(draws.target.theta_names) :])

    def _of(self, names: tuple[str, ...], sample: Any) -> DrawnPosterior:
        return DrawnPosterior(sample, names, self.route, self.prior_in_words)

    @cached_property
    def mle(self) -> CoefficientFit | None:
        """The maximum likelihood fit within the priors' bounds, which the checks rest on."""
        found: list[Any] = ["it has too few readings."] * len(self.sample.labels)
        for (position,), draws in self.sample.groups:
            found[position] = draws.maximum or found[position]
        if all(isinstance(one, str) for one in found):
            return None
        labels = self.sample.members if self.pooled else self.sample.names
        return fit_of_maxima(found, "pooled" if self.pooled else "mle", labels, single=self.sample.single)

    @property
    def nobs(self) -> Any:
        return self.by_agent(lambda draws: draws.target.likelihood.rows)

    @cached_property
    def llf(self) -> Any:
        """The log-likelihood at the posterior mean, or NaN if the model does not exist there."""

        def at_mean(draws: JointDraws) -> float:
            theta, values = np.split(draws.rows.mean(axis=0), [len(draws.target.theta_names)])
            try:
                return draws.target.likelihood.loglike(theta, values)
            except IetdmfcError:
                return np.nan

        return self.by_agent(at_mean)

    def limits(self) -> Array:
        target = self.sample.groups[0][1].target
        bounds = target.likelihood.bounds(len(target.theta_names))
        # A bound at which the prior fades out cuts nothing.
        for ends, prior in zip(bounds[len(target.theta_names) :], target.priors.values(), strict=True):
            with np.errstate(all="ignore"):
                ends[:] = np.where(prior.law.pdf(ends) > 0, ends, [-np.inf, np.inf])
        return np.broadcast_to(bounds, (*self.sample.shape, *bounds.shape))

    def derive(self, *definitions: str | Mapping[str, str], **named: str) -> DrawnPosterior:
        """The posterior of functions of the parameters, such as a half-life.

        Parameters
        ----------
        *definitions : str or dict
            ``"NAME=EXPRESSION"``, a bare expression, or a dict of expressions by name.
        **named : str
            More expressions by name.

        Returns
        -------
        DrawnPosterior
            With ``params``, ``bse``, ``conf_int``, ``draws``, ``table`` and the plots, like this posterior.
        """
        functions = definitions_of([*definitions, named], self.parameters)

        def derived(draws: JointDraws) -> JointDraws:
            columns = dict(zip(self.parameters, np.moveaxis(draws.values, -1, 0), strict=True))
            values = np.stack([function.expression(columns) for function in functions.values()], axis=-1)
            for name, share in zip(functions, 1 - np.isfinite(values).mean(axis=(0, 1)), strict=True):
                if share:
                    raise InputError(
                        f"{name} is not a finite number in {100 * share:.2g}% of the draws, so it has no "
                        "posterior. Bound the parameters to where it is defined."
                    )
            return replace(draws, values=values)

        result = self._of(tuple(functions), self.sample.map(derived))
        result.warn_of_heavy_tails()
        return result

    def mean_field(self, time: float | None = None) -> DrawnPosterior:
        """The posterior of a game's actual mean field, from 1,000 of the draws.

        Parameters
        ----------
        time : float, optional
            An observation time. By default each agent's last.

        Returns
        -------
        DrawnPosterior
        """
        if not (names := self.state_space.mean_field_names):
            raise InputError("Only a game has a mean field. For a function of the parameters, use derive().")
        return self._of(names, self.sample.map(lambda draws: mean_field_draws(draws, self.pooled, time)))

    def states(
        self, times: ArrayLike | None = None, *, filtered: bool = False, alpha: float = 0.05
    ) -> States:
        alpha, sample = as_probability("alpha", alpha), self.sample
        found = {k: mixed_states(draws, self.pooled, times, filtered, alpha) for (k,), draws in sample.groups}
        return joined_states(found, sample, self.pooled)

    def run_checks(self, alpha: float = FALSE_ALARM) -> Checks:
        return Checks({}, {}, np.empty(0), (), alpha) if self.mle is None else self.mle.run_checks(alpha)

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

    def health(self) -> tuple[str, bool]:
        """PyMC's worst diagnostics in words, and whether they are good enough."""
        return self._health(np.stack([draws.convergence for _, draws in self.sample.groups]))

    def notes(self) -> list[str]:
        pooled = "All agents pooled; " if len(self.sample.members or ()) > 1 else ""
        notes = [f"{pooled}{int(self.nobs.sum()):,} observations.", *super().notes()]
        return [*notes, self.health()[0] + "."] if self.route == "pymc" else notes
