"""The posterior of θ confined to Λ, by PyMC or by the direct route."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, Seed, as_generator, as_probability
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_count, check_limit
from ietdmfc.base.output.tables import Table
from ietdmfc.dynamics.state_space import StateSpace
from ietdmfc.estimation.bayes import compat, predictive
from ietdmfc.estimation.bayes.credible import ChainTrace, Sampled
from ietdmfc.estimation.bayes.priors import Prior
from ietdmfc.estimation.bayes.pymc_model import build_model, model_data
from ietdmfc.estimation.bayes.sampler import Chains
from ietdmfc.estimation.bayes.summaries import Group, LinearPosterior
from ietdmfc.estimation.fitted_model import FittedModel
from ietdmfc.estimation.likelihood.samples import Sample
from ietdmfc.estimation.mle.fit import Fit, maximise
from ietdmfc.estimation.mle.linear import Linear
from ietdmfc.estimation.results.checks import FALSE_ALARM, Checks
from ietdmfc.estimation.results.weights import Weights, as_weights
from ietdmfc.estimation.states.estimates import States
from ietdmfc.estimation.states.intervals import estimate_states

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(LinearPosterior, Sampled, FittedModel):
    """The posterior of θ for one agent or a batch. Made by ``fit(..., method="bayes")``, with these options.

    Parameters
    ----------
    route : {"pymc", "direct"}
        PyMC's sampler (the default), or the far faster direct computation of the same truncated Gaussian.
        Only PyMC takes ``estimate_noise``, under a prior that is flat in the logarithm of the factor on D.
    prior : GaussianPrior, optional
        By default the prior is flat. Either is confined to the error set.
    draws : int
        For PyMC, the draws kept from each chain (1,500). For the direct route, the draws behind each summary
        (2,048), which matter only with three or more parameters.
    chains, tune : int
        PyMC's number of chains (4), and of warm-up steps in each (500).
    seed : int or Generator, optional

    Examples
    --------
    >>> import ietdmfc as mf
    >>> model = mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1, 4])
    >>> posterior = mf.fit(model, [0.0, 1.5, 8.0], method="bayes", route="direct", error_set=mf.Box(0, 2))
    >>> posterior.params.round(2), posterior.conf_int().round(2)
    (array([1.6]), array([[0.88, 1.98]]))
    """

    method: str
    _estimate_noise: bool
    _seed: int

    @property
    def state_space(self) -> StateSpace:
        return self.sample.groups[0][1].evidence.model

    def _agent_with_path(self, agent: int | str | None) -> tuple[Group, int]:
        if self.pooled:
            raise InputError('A pooled posterior has no predictive paths. Fit with method="bayes" for those.')
        return self.sample.find(agent, "predictions")

    @cached_property
    def mle(self) -> Fit:
        """The maximum likelihood fit, which the checks rest on."""
        evidence = self.sample.map(lambda group: group.evidence)
        return maximise(evidence, "pooled" if self.pooled else "mle", self.error_set, self._estimate_noise)

    def _of(self, like: Linear) -> LinearPosterior:
        return LinearPosterior(
            self.sample, like.parameters, like.functional, self.route, self.error_set, self.prior
        )

    def linear(
        self, weights: Weights, offset: ArrayLike = 0.0, names: Sequence[str] | None = None
    ) -> LinearPosterior:
        """The posterior of ``offset + weights @ θ``.

        Parameters
        ----------
        weights : str, list of str, dict, (parameter,) or (k, parameter)
            Names of parameters, weights by name, or a row of weights for each quantity.
        offset : float or (k,)
        names : list of str, optional
            What tables call the quantities. By default their formulas.

        Returns
        -------
        LinearPosterior
            With ``params``, ``bse``, ``conf_int``, ``table`` and ``plot_intervals``, like this posterior.
        """
        return self._of(self.mle.linear(weights, offset, names))

    def estimable(self) -> LinearPosterior:
        """The posterior of all that the observations identify, as `Fit.estimable` lists it.

        Returns
        -------
        LinearPosterior
            With ``params``, ``bse``, ``conf_int``, ``table`` and ``plot_intervals``, like this posterior.
        """
        return self._of(self.mle.estimable())

    def mean_field(self, time: float | None = None) -> LinearPosterior:
        """The posterior of a game's actual mean field (44).

        Parameters
        ----------
        time : float, optional
            An observation time. By default each agent's last.

        Returns
        -------
        LinearPosterior
            With ``params``, ``bse``, ``conf_int``, ``table`` and ``plot_intervals``, like this posterior.
        """
        return self._of(self.mle.mean_field(time))

    def states(
        self, times: ArrayLike | None = None, *, filtered: bool = False, alpha: float = 0.05
    ) -> States:
        if filtered:
            return self.mle.states(times, filtered=True, alpha=alpha)
        estimates = partial(LinearPosterior, route=self.route, error_set=self.error_set, prior=self.prior)
        return estimate_states(self.sample, None, estimates, times, False, alpha)

    @property
    def nobs(self) -> Any:
        return self.mle.nobs

    def innovations(self, agent: int | str | None = None) -> Array:
        """One agent's standardised innovations at the maximum likelihood estimate.

        Parameters
        ----------
        agent : int or str, optional
            In a batch, the agent's label, or its position from 0.

        Returns
        -------
        (step, state)
            NaN where no reading counts.
        """
        return self.mle.innovations(agent)

    def run_checks(self, alpha: float = FALSE_ALARM) -> Checks:
        return self.mle.run_checks(alpha)

    def draws(self, count: int = 1000, seed: Seed = None) -> Array:
        check_limit("numbers in one array", check_count("count", count) * prod(self.sample.shape))
        rng = as_generator(seed)
        return self.sample.gather(lambda group: group.law.draws(count, rng) + _blank(group))

    @property
    def noise_scale(self) -> Array:
        """The posterior mean of the factor on D: 1, unless it was estimated."""
        return self.sample.gather(_mean_scale)

    @property
    def llf(self) -> Array:
        """The log-likelihood (24) at the posterior mean."""

        def at_mean(part: Any) -> Array:
            evidence, scale = part.group.evidence, _mean_scale(part.group)
            misfit = (evidence.rss + evidence.deviance(part.summary.mean)) / scale**2
            return np.asarray(-(evidence.rows * np.log(2 * np.pi * scale**2) + evidence.log_det + misfit) / 2)

        return self.parts.gather(at_mean)

    @cached_property
    def _chains(self) -> Sample[Chains]:
        return self.sample.map(_chains_of)

    def _convergence(self) -> Array:
        size = len(self.parameters)
        return self.sample.gather(lambda group: _chains_of(group).convergence[..., :size] + _blank(group))

    def _divergences(self) -> Any:
        return self._chains.gather(lambda chains: np.count_nonzero(chains.statistics[..., 0], axis=(1, 2)))

    def health(self) -> tuple[str, bool]:
        """PyMC's worst diagnostics in words, and whether they are good enough."""
        return self._health(np.concatenate([chains.convergence for _, chains in self._chains.groups]))

    def pymc_model(self, agent: int | str | None = None) -> Any:
        """A new PyMC model of one agent's posterior, yours to extend and to sample.

        Parameters
        ----------
        agent : int or str, optional
            In a batch, the agent's label, or its position from 0.

        Returns
        -------
        pymc.Model
            ``model["theta"]`` is θ, and ``model["noise_scale"]`` the factor on D if that is unknown.
        """
        group, k = self.sample.find(agent, "model")
        compat.import_arviz()
        prior = Prior.of(self.prior, self.error_set, len(self.parameters))
        return build_model(model_data(group.evidence, k, prior, self._estimate_noise), self.parameters)

    def _datasets(self) -> dict[str, Any]:
        statistics = None
        if self.route == "pymc":
            values = {"theta": self.sample.gather(lambda group: _chains_of(group).theta + _blank(group))}
            if self._estimate_noise:
                values["noise_scale"] = self._chains.gather(lambda chains: chains.scale)
            statistics = self._chains.gather(lambda chains: chains.statistics)
        else:
            values = {"theta": self.draws(seed=self._seed)[..., None, :, :]}
        agents = None if self.sample.single else self.sample.labels
        return compat.datasets(values, statistics, agents, self.route, self.parameters)

    def predict(self, agent: int | str | None = None, count: int = 200, seed: Seed = None) -> Array:
        """Posterior predictive paths from one agent's first state, with its belief.

        Parameters
        ----------
        agent : int or str, optional
            In a batch, the agent's label, or its position from 0.
        count : int
            The number of paths.
        seed : int or Generator, optional

        Returns
        -------
        (draw, time, state)
        """
        group, k = self._agent_with_path(agent)
        return predictive.replicate(group, k, check_count("count", count), as_generator(seed))

    def predictive_check(self, seed: Seed = None) -> Table:
        """For each agent, the share of posterior predictive paths that look more extreme than its own.

        Parameters
        ----------
        seed : int or Generator, optional

        Returns
        -------
        Table
            With the columns ``size``, ``autocorrelation`` and ``outlier``.
        """
        self._agent_with_path(int(self.sample.groups[0][0][0]))
        return predictive.check(self.sample, as_generator(seed))

    def plot_predictive(self, agent: int | str | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw one agent's path against the band of its posterior predictive paths.

        Parameters
        ----------
        agent : int or str, optional
            In a batch, the agent's label, or its position from 0.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from ietdmfc.estimation.bayes.posterior_plots import plot_predictive

        group, k = self._agent_with_path(agent)
        replicas = predictive.replicate(group, k, None, as_generator(self._seed))
        return plot_predictive(group.evidence.model.times, group.evidence.paths[k], replicas, ax)

    def _trace(self, agent: int | str | None) -> ChainTrace:
        group, k = self.sample.find(agent, "trace")
        chains = _chains_of(group)
        seen = zip(self.parameters, group.evidence.factor.identified, strict=True)
        names = [name if identified else f"{name} (not identified)" for name, identified in seen]
        values = chains.theta[k]
        if chains.estimate_noise:
            names, values = [*names, "noise_scale"], np.dstack([values, chains.scale[k]])
        return ChainTrace(names, values, chains.statistics[k, ..., 0], chains.convergence[k])

    def plot_joint(
        self, agent: int | str | None = None, pair: Sequence[str] | None = None, alpha: float = 0.05
    ) -> Figure:
        """Draw two parameters: Λ, draws, the maximum likelihood estimate and its confidence ellipse.

        Parameters
        ----------
        agent : int or str, optional
            In a batch, the agent's label, or its position from 0.
        pair : list of two names, optional
            By default the first two parameters.
        alpha : float
            The ellipse has the level 1 − ``alpha``.

        Returns
        -------
        Figure
        """
        from ietdmfc.estimation.bayes.posterior_plots import plot_joint

        group, k = self.sample.find(agent, "plot")
        rows = as_weights(self.parameters[:2] if pair is None else pair, self.parameters)
        columns = rows.argmax(axis=1).tolist()
        if (
            len(columns) != 2
            or columns[0] == columns[1]
            or not group.evidence.factor.identified[columns].all()
        ):
            raise InputError("A joint plot needs two different parameters that the observations identify.")
        theta = predictive.draws_of(group, k, None, as_generator(self._seed))[0]
        maximiser = self.mle.sample.find(agent, "plot")[0]
        return plot_joint(theta, maximiser, k, columns, self.parameters, as_probability("alpha", alpha))

    def notes(self) -> list[str]:
        notes = super().notes()
        if self._estimate_noise:
            mean = f" Its posterior mean is {self.noise_scale:.4g}." if self.sample.single else ""
            noises = self.state_space.noise_names
            notes.append(
                f"The factor on {noises} is unknown, with a prior that is flat in its logarithm.{mean}"
            )
        return [*notes, self.health()[0] + "."] if self.route == "pymc" else notes


def _blank(group: Group) -> Array:
    return group.evidence.factor.blank(np.eye(len(group.evidence.factor.norms)))


def _mean_scale(group: Group) -> Array:
    return (
        group.law.scale.mean(axis=(1, 2)) if isinstance(group.law, Chains) else np.ones(len(group.positions))
    )


def _chains_of(group: Group) -> Chains:
    assert isinstance(group.law, Chains)
    return group.law
