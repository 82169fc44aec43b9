"""What ``ietdmfc fit`` says of a result, as tables and as JSON."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import IdentificationWarning, ModelWarning, NotIdentifiedError, warn
from ietdmfc.base.output.tables import DISPLAYED_ROWS, Table, plain, text_column
from ietdmfc.estimation.likelihood.evidence import Likelihood
from ietdmfc.estimation.mle.fit import Fit
from ietdmfc.estimation.results.checks import Checks
from ietdmfc.estimation.results.result import MANY_AGENTS, Result
from ietdmfc.readers.observations import Observations

if TYPE_CHECKING:
    from ietdmfc.estimation.bayes.posterior import Posterior

Columns = dict[str, list[Any]]


def by_agent(result: Result, **arrays: Any) -> Columns:
    """Each of ``arrays`` as a list with an entry for each agent, also for a result that has no agent axis."""
    return {
        key: plain(np.asarray(array)[None] if result.sample.single else array)
        for key, array in arrays.items()
    }


def records(columns: Columns) -> list[dict[str, Any]]:
    """``columns`` row by row."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


@dataclass(frozen=True, eq=False)
class Estimates:
    """A result, with the options that choose its intervals."""

    result: Result
    options: dict[str, Any]

    def columns(self) -> Columns:
        """The estimates, standard errors and ends, each with an entry for each agent."""
        result, ends = self.result, self.result.conf_int(**self.options)
        return by_agent(
            result, estimate=result.params, std_error=result.bse, lower=ends[..., 0], upper=ends[..., 1]
        )

    def table(self, title: str) -> Table:
        """The result's table under ``title``, or an overview of many agents."""
        if len(self.result.sample.labels) > MANY_AGENTS:
            return replace(self.result.overview(), title=title, notes=())
        table = self.result.table(**self.options)
        return replace(table, title=f"{title}. {table.title}")


@dataclass(frozen=True, eq=False)
class FitReport:
    """A result together with what a reader needs beside it. Made by `review`.

    Attributes
    ----------
    maximum : Fit
        The maximum likelihood fit, which the checks rest on: the result itself unless that is a posterior.
    options : dict
        The arguments of the result's ``conf_int``.
    last_times : (agent,)
        The times of ``mean_field``.
    """

    result: "Fit | Posterior"
    maximum: Fit
    level: float
    options: dict[str, Any]
    noisy: bool
    checks: Checks
    mean_field: Estimates | None
    estimable: Estimates | None
    last_times: Array

    def _active(self) -> list[list[str]]:
        names = self.maximum.constraints
        rows = self.maximum.active.reshape(len(self.last_times), len(names)).tolist()
        return [[name for name, on in zip(names, row, strict=True) if on] for row in rows]

    def _agents(self) -> dict[str, Any]:
        """One number for each agent, by name."""
        numbers = {"observations": self.maximum.nobs, "log_likelihood": self.result.llf}
        return numbers | {"noise_scale": self.result.noise_scale} if self.noisy else numbers

    def to_dict(self) -> dict[str, Any]:
        """The command's JSON object."""
        result, labels = self.result, self.result.sample.labels
        columns: Columns = {"agent": list(labels), **Estimates(result, self.options).columns()}
        columns |= by_agent(result, cov=result.cov_params(), **self._agents())
        data: dict[str, Any] = {"format": 1, "parameters": result.parameters, "level": self.level}
        if isinstance(result, Fit):
            data |= {"method": result.method, "interval": self.options["interval"]}
            columns["active"] = self._active()
        else:
            data |= {
                "method": "pooled-bayes" if result.pooled else "bayes",
                "interval": "credible",
                "route": result.route,
            }
            sampler = ("r_hat", "ess_bulk", "ess_tail", "divergences")
            columns |= by_agent(result, **{key: getattr(result, key) for key in sampler})
        if self.mean_field is not None:
            columns["mean_field"] = records({"t": self.last_times.tolist(), **self.mean_field.columns()})
        if self.estimable is not None:
            names = [self.estimable.result.parameters] * len(labels)
            columns["estimable"] = records({"parameters": names, **self.estimable.columns()})
        columns["failure"] = [result.sample.failed.get(position) for position in range(len(labels))]
        checks = {"rejected": self.checks.rejected, "p_values": self.checks.pvalues}
        return data | {"fits": records(columns), "checks": checks}

    def estimates(self) -> Table:
        """The table of intervals, with the notes that qualify it."""
        table = self.result.summary(**self.options)
        return replace(table, notes=(*table.notes, self.checks.verdict)) if self.checks.rejected else table

    def figure(self) -> Any:
        """The intervals, drawn."""
        return self.result.plot_intervals(**self.options).figure

    def texts(self) -> list[str]:
        """Everything, for a terminal. Many agents are summarised."""
        count = len(self.last_times)
        many = count > MANY_AGENTS and bool(self.result.parameters)
        tables = [self.result.overview() if many else self.result.summary(**self.options)]
        if self.estimable is not None:
            tables.append(self.estimable.table("What the observations do identify"))
        if self.mean_field is not None:
            table = self.mean_field.table("The mean field at the last observation")
            if not many:
                times = np.repeat(self.last_times, len(self.mean_field.result.parameters))
                table.frame.insert(table.frame.columns.get_loc("parameter"), "t", times)
            tables.append(table)
        if not self.result.sample.single and not many and self.result.parameters:
            agents = pd.DataFrame({"agent": text_column(self.result.sample.labels), **self._agents()})
            if isinstance(self.result, Fit) and self.result.active.any():
                agents["active constraints"] = list(map(", ".join, self._active()))
            tables.append(Table(agents, "Agents"))
        # A model with nothing to estimate has a row for each agent, however many there are.
        texts = list(map(str if self.result.parameters else repr, tables))
        if many:
            texts.append(
                f"--out FILE.csv writes the estimates and intervals of all {count:,} agents, and --json "
                "prints everything."
            )
        return [*texts, str(self.checks.table()) if self.checks.pvalues else self.checks.verdict]


def review(
    result: "Fit | Posterior", observations: Observations, level: float, interval: str, noisy: bool
) -> FitReport:
    """Check the model over all agents, and estimate what follows from ``result``. Both may warn."""
    options: dict[str, Any] = {"alpha": 1 - level}
    if isinstance(result, Fit):
        maximum, options["interval"] = result, interval
    else:
        maximum = result.mle
    last_times = observations.times[observations.starts[1:] - 1]
    if result.sample.single:
        last_times = last_times.max(keepdims=True)
    evidence = maximum.sample.groups[0][1].evidence

    mean_field = estimable = None
    # Without the size of the population, a pooled interval for the mean field would be too narrow.
    if evidence.model.mean_field is not None and (
        isinstance(evidence, Likelihood) or evidence.model.population
    ):
        own, confined = options, maximum.sample.groups[0][1].error_set is not None
        if evidence.model.population and confined and options.get("interval") == "profile":
            own = options | {"interval": "envelope"}
            warn(
                "The mean field of a finite population has no profile interval, so its envelope interval is "
                "given. The errors have profile intervals.",
                ModelWarning,
            )
        try:
            mean_field = Estimates(result.mean_field(), own)
        except NotIdentifiedError:
            warn(
                "The observations do not identify the mean field. Observe for longer.", IdentificationWarning
            )
    factors = [maximiser.evidence.factor for _, maximiser in maximum.sample.groups]
    # Combinations are listed for every agent, so they are shown only while few agents differ in them.
    if 0 < sum(len(factor.combinations()) for factor in factors) <= DISPLAYED_ROWS:
        estimable = Estimates(result.estimable(), options)
    return FitReport(
        result, maximum, level, options, noisy, maximum.check(), mean_field, estimable, last_times
    )
