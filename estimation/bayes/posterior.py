"""The posterior of θ confined to Λ, by PyMC or by the direct route."""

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
from ietdmfc.base.output.files import StrPath
from ietdmfc.base.output.tables import Table
from ietdmfc.estimation.bayes import compat, predictive
from ietdmfc.estimation.bayes.priors import Prior
from ietdmfc.estimation.bayes.pymc_model import build_model, model_data
from ietdmfc.estimation.bayes.sampler import Chains, health_of
from ietdmfc.estimation.bayes.summaries import Group, LinearPosterior
from ietdmfc.estimation.likelihood.pooling import Pooled
from ietdmfc.estimation.likelihood.samples import Sample
from ietdmfc.estimation.mle.fit import Fit, maximise
from ietdmfc.estimation.mle.linear import Linear
from ietdmfc.estimation.results.checks import FALSE_ALARM, Checks
from ietdmfc.estimation.results.result import Weights, as_weights
from ietdmfc.estimation.states.estimates import States
from ietdmfc.estimation.states.intervals import estimate_states

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(LinearPosterior):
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
    """

    _estimate_noise: bool
    _seed: int

    @property
    def pooled(self) -> bool:
        """Whether this is the one posterior of all agents together."""
        return isinstance(self.sample.groups[0][1].evidence, Pooled)

    def _agent_with_path(self, agent: int | str | None) -> tuple[Group, int]:
        if self.pooled:
            raise InputError('A pooled posterior has no predictive paths. Fit with method="bayes" for those.')
        return self.sample.find(agent, "predictions")

    @cached_property
    def mle(self) -> Fit:
        evidence = self.sample.map(lambda group: group.evidence)
        return maximise(evidence, "pooled" if self.pooled else "mle", self.error_set, self._estimate_noise)

    def _of(self, like: Linear) -> LinearPosterior:
        return LinearPosterior(
            self.sample, like.parameters, like.functional, self.route, self.error_set, self.prior
        )

    def linear(
        self, weights: Weights, offset: ArrayLike = 0.0, names: Sequence[str] | None = None
    ) -> LinearPosterior:
        """The posterior of ``offset + weights @ θ``."""
        return self._of(self.mle.linear(weights, offset, names))

    def estimable(self) -> LinearPosterior:
        """The posterior of all that the observations identify, as `Fit.estimable` lists it."""
        return self._of(self.mle.estimable())

    def mean_field(self, time: float | None = None) -> LinearPosterior:
        """The posterior of the actual mean field (44) at an observation time, by default the last."""
        return self._of(self.mle.mean_field(time))

    def states(
        self, times: ArrayLike | None = None, *, filtered: bool = False, alpha: float = 0.05
    ) -> States:
        """The state behind the readings, with intervals that count the uncertainty of θ.

        Parameters
        ----------
        times : (time,), optional
            By default each agent's own. Others interpolate between the readings, or forecast after them.
        filtered : bool
            Use only the readings up to each time, for θ too. The error set and any prior are then not used.
        alpha : float
            The intervals have the level 1 − ``alpha``.

        Returns
        -------
        States
            With ``times``, ``mean``, ``std_error``, ``lower``, ``upper``, ``table()`` and ``plot()``.

        Examples
        --------
        >>> import ietdmfc as mf
        >>> model = mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1, 4])
        >>> mf.fit(model, [0.0, 1.5, 8.0], method="bayes", route="direct").states([5]).mean.round(2)
        array([[10.]])
        """
        if filtered:
            return self.mle.states(times, filtered=True, alpha=alpha)
        estimates = partial(LinearPosterior, route=self.route, error_set=self.error_set, prior=self.prior)
        return estimate_states(self.sample, None, estimates, times, False, alpha)

    @property
    def nobs(self) -> Any:
        """The number of scalar observations that the likelihood counts."""
        return self.mle.nobs

    def innovations(self, agent: int | str | None = None) -> Array:
        """One agent's standardised innovations at the maximum likelihood estimate, (step, state)."""
        return self.mle.innovations(agent)

    def plot_diagnostics(self) -> "Figure":
        """Draw the residuals that `check` tests."""
        return self.mle.plot_diagnostics()

    def check(self, alpha: float = FALSE_ALARM) -> Checks:
        """Test the model against the least-squares residuals, as `Fit.check` does."""
        return self.mle.check(alpha)

    def draws(self, count: int = 1000, seed: Seed = None) -> Array:
        """Draws of θ, (..., draw, parameter): evenly spaced ones from PyMC's chains, or else new ones."""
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

    def _convergence(self, measure: int) -> Array:
        size = len(self.parameters)
        if self.route != "pymc":
            return np.full((*self.sample.shape, size), np.nan)
        return self.sample.gather(
            lambda group: _chains_of(group).convergence[:, measure, :size] + _blank(group)
        )

    @cached_property
    def _chains(self) -> Sample[Chains]:
        return self.sample.map(_chains_of)

    @property
    def r_hat(self) -> Array:
        """The rank-normalised split R-hat, (..., parameter). NaN on the direct route."""
        return self._convergence(0)

    @property
    def ess_bulk(self) -> Array:
        """The effective sample size for the centre, (..., parameter). NaN on the direct route."""
        return self._convergence(1)

    @property
    def ess_tail(self) -> Array:
        """The effective sample size for the 5% tails, (..., parameter). NaN on the direct route."""
        return self._convergence(2)

    @property
    def divergences(self) -> Any:
        """Each agent's number of divergent transitions after warm-up. The direct route has none."""
        if self.route != "pymc":
            return np.zeros(self.sample.shape, int)[()]
        return self._chains.gather(lambda chains: np.count_nonzero(chains.statistics[..., 0], axis=(1, 2)))

    def health(self) -> tuple[str, bool]:
        """The sampler's worst diagnostics in words, and whether they are good enough."""
        measures = np.concatenate([chains.convergence for _, chains in self._chains.groups])
        return health_of(measures, int(np.sum(self.divergences)))

    def pymc_model(self, agent: int | str | None = None) -> Any:
        """A new ``pymc.Model`` of one agent's posterior, yours to extend and to sample.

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

    def to_arviz(self) -> Any:
        """The draws as ArviZ data: ``theta`` (chain, draw, [agent,] parameter), and the sampler's statistics.

        The direct route gives one chain of 1,000 draws.
        """
        return compat.arviz_data(self._datasets())

    def save(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write `to_arviz` as netCDF, for ``arviz.from_netcdf``."""
        compat.save_netcdf(self._datasets(), path, overwrite=overwrite)

    def predict(self, agent: int | str | None = None, count: int = 200, seed: Seed = None) -> Array:
        """Posterior predictive paths (draw, time, state) from one agent's first state, with its belief."""
        group, k = self._agent_with_path(agent)
        return predictive.replicate(group, k, check_count("count", count), as_generator(seed))

    def predictive_check(self, seed: Seed = None) -> Table:
        """For each agent, the share of posterior predictive paths that look more extreme than its own."""
        self._agent_with_path(int(self.sample.groups[0][0][0]))
        return predictive.check(self.sample, as_generator(seed))

    def plot_predictive(self, agent: int | str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw one agent's path against the band of its posterior predictive paths."""
        from ietdmfc.estimation.bayes.posterior_plots import plot_predictive

        group, k = self._agent_with_path(agent)
        replicas = predictive.replicate(group, k, None, as_generator(self._seed))
        return plot_predictive(group.evidence.model.times, group.evidence.paths[k], replicas, ax)

    def plot_trace(self, agent: int | str | None = None) -> "Figure":
        """Draw each of PyMC's chains for one agent: its histogram and its course."""
        from ietdmfc.estimation.bayes.posterior_plots import plot_trace

        group, k = self.sample.find(agent, "trace")
        chains = _chains_of(group)
        seen = zip(self.parameters, group.evidence.factor.identified, strict=True)
        names = [name if identified else f"{name} (not identified)" for name, identified in seen]
        values = chains.theta[k]
        if chains.estimate_noise:
            names, values = [*names, "noise_scale"], np.dstack([values, chains.scale[k]])
        return plot_trace(names, values, chains.statistics[k, ..., 0], chains.convergence[k])

    def plot_joint(
        self, agent: int | str | None = None, pair: Sequence[str] | None = None, alpha: float = 0.05
    ) -> "Figure":
        """Draw Λ, draws, the MLE and its confidence ellipse for a ``pair``, by default the first two."""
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
            noises = self.sample.groups[0][1].evidence.model.noise_names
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
    if not isinstance(group.law, Chains):
        raise InputError('The direct route keeps no chains. Fit with route="pymc" for that.')
    return group.law
