"""What ``ietdmfc fit`` says of a result, as tables and as JSON."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import IdentificationWarning, ModelWarning, NotIdentifiedError, warn
from ietdmfc.base.output.tables import DISPLAYED_ROWS, Table, plain, text_column
from ietdmfc.estimation.bayes.credible import Sampled
from ietdmfc.estimation.bayes.posterior import Posterior
from ietdmfc.estimation.bayes.unknowns.coefficient_posterior import CoefficientPosterior
from ietdmfc.estimation.coefficients.coefficient_fit import CoefficientFit
from ietdmfc.estimation.fitted_model import FittedModel
from ietdmfc.estimation.mle.fit import Fit
from ietdmfc.estimation.results.checks import Checks
from ietdmfc.estimation.results.result import MANY_AGENTS, Result
from ietdmfc.readers.observations import Observations

Columns = dict[str, list[Any]]

#: The estimates beside those of the parameters, by their JSON keys.
TITLES = {
    "derived": "Derived quantities",
    "estimable": "What the observations do identify",
    "mean_field": "The mean field at the last observation",
}


def _by_agent(result: Result, **arrays: Any) -> Columns:
    """Each of ``arrays`` as a list with an entry for each agent, also for a result that has no agent axis."""
    return {
        key: plain(np.asarray(array)[None] if result.sample.single else array)
        for key, array in arrays.items()
    }


def _records(columns: Columns) -> list[dict[str, Any]]:
    """``columns`` row by row."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _named(result: Result, names: tuple[str, ...], mask: Any) -> list[list[str]]:
    """For each agent, the ``names`` at which ``mask`` (..., name) is true."""
    rows = mask.reshape(len(result.sample.labels), len(names)).tolist()
    return [[name for name, on in zip(names, row, strict=True) if on] for row in rows]


@dataclass(frozen=True, eq=False)
class Estimates:
    """A result, with the options that choose its intervals."""

    result: Result
    options: dict[str, Any]

    def columns(self) -> Columns:
        """The estimates, standard errors and ends, each with an entry for each agent."""
        result, ends = self.result, self.result.conf_int(**self.options)
        return _by_agent(
            result, estimate=result.params, std_error=result.bse, lower=ends[..., 0], upper=ends[..., 1]
        )


@dataclass(frozen=True, eq=False)
class FitReport:
    """A result together with what a reader needs beside it. Made by `report_of`.

    Attributes
    ----------
    options : dict
        The arguments of the result's ``conf_int``.
    noisy : bool
        Whether the factor on the noise was estimated.
    further : dict
        More estimates, by the keys of `TITLES`.
    last_times : (agent,)
        The times of the mean field.
    """

    result: FittedModel
    level: float
    options: dict[str, Any]
    noisy: bool
    checks: Checks
    further: dict[str, Estimates]
    last_times: Array

    def _numbers(self) -> dict[str, Any]:
        """One number for each agent, by name."""
        result = self.result
        numbers = {"observations": result.nobs, "log_likelihood": result.llf}
        if isinstance(result, CoefficientFit):
            numbers |= {"aic": result.aic, "bic": result.bic, "converged": result.converged}
        if isinstance(result, Fit | Posterior) and self.noisy:
            numbers["noise_scale"] = result.noise_scale
        return numbers

    def to_dict(self) -> dict[str, Any]:
        """The command's JSON object."""
        result, labels = self.result, self.result.sample.labels
        data: dict[str, Any] = {"format": 1, "parameters": result.parameters, "level": self.level}
        data |= {"method": result.method, "interval": self.options.get("interval", "credible")}
        columns: Columns = {"agent": list(labels), **Estimates(result, self.options).columns()}
        columns |= _by_agent(result, cov=result.cov_params(), **self._numbers())
        if isinstance(result, Fit | CoefficientFit):
            columns["active"] = _named(result, result.constraints, result.active)
        if isinstance(result, CoefficientFit):
            columns["at_bound"] = _named(result, result.parameters, result.at_bound)
        if isinstance(result, Sampled):
            data["route"] = result.route
            sampler = ("r_hat", "ess_bulk", "ess_tail", "divergences")
            columns |= _by_agent(result, **{key: getattr(result, key) for key in sampler})
        for key, part in self.further.items():
            head: Columns = {"parameters": [part.result.parameters] * len(labels)}
            if key == "mean_field":
                head = {"t": self.last_times.tolist()}
            columns[key] = _records(head | part.columns())
        columns["failure"] = [result.sample.failed.get(position) for position in range(len(labels))]
        checks = {"rejected": self.checks.rejected, "p_values": self.checks.pvalues}
        return data | {"fits": _records(columns), "checks": checks}

    def estimates(self) -> Table:
        """The table of intervals, any derived ones among them, with the notes that qualify it."""
        table = self.result.summary(**self.options)
        if derived := self.further.get("derived"):
            frame = pd.concat([table.frame, derived.result.table(**self.options).frame], ignore_index=True)
            if "agent" in frame:
                frame = frame.sort_values(
                    "agent", key=lambda agents: pd.factorize(agents)[0], kind="stable", ignore_index=True
                )
            table = replace(table, frame=frame)
        if len(self.result.sample.labels) == 1 and self.result.parameters:
            table = table.format(columns=[name for name in table.frame if name != "agent"])
        return replace(table, notes=(*table.notes, self.checks.verdict)) if self.checks.rejected else table

    def figure(self) -> Any:
        """The intervals, or for one fit with unknowns its profile likelihoods."""
        result = self.result
        if isinstance(result, CoefficientFit) and len(result.sample.labels) == 1 and result.identified.any():
            return result.plot_profiles(**self.options)
        return result.plot_intervals(**self.options).figure

    def _further_table(self, key: str, many: bool) -> Table:
        part = self.further[key]
        if many:
            return replace(part.result.overview(), title=TITLES[key], notes=())
        table = part.result.table(**part.options)
        if key == "mean_field":
            times = np.repeat(self.last_times, len(part.result.parameters))
            table.frame.insert(table.frame.columns.get_loc("parameter"), "t", times)
        # The table above has named the prior.
        return replace(table, title=TITLES[key] if self.result.bayesian else f"{TITLES[key]}. {table.title}")

    def _agents_table(self) -> Table:
        result = self.result
        agents = pd.DataFrame({"agent": text_column(result.sample.labels), **self._numbers()})
        if isinstance(result, Fit | CoefficientFit) and result.active.any():
            agents["active constraints"] = list(
                map(", ".join, _named(result, result.constraints, result.active))
            )
        return Table(agents, "Agents")

    def checks_text(self) -> str:
        """The table of the model checks, or why there is none."""
        return str(self.checks.table()) if self.checks.pvalues else self.checks.verdict

    def texts(self) -> list[str]:
        """Everything, for a terminal. Many agents are summarised."""
        result, count = self.result, len(self.result.sample.labels)
        many = count > MANY_AGENTS and bool(result.parameters)
        tables = [result.overview() if many else result.summary(**self.options)]
        tables += [self._further_table(key, many) for key in self.further]
        if count > 1 and not many and result.parameters:
            tables.append(self._agents_table())
        # A model with nothing to estimate has a row for each agent, however many there are.
        texts = list(map(str if result.parameters else repr, tables))
        if many:
            texts.append(
                f"--out FILE.csv writes the estimates and intervals of all {count:,} agents, and --json "
                "prints everything."
            )
        if len(result.sample.failed) < count:
            texts.append(self.checks_text())
        return texts


def _mean_field(result: FittedModel, options: dict[str, Any]) -> Estimates | None:
    model = result.state_space
    if model.mean_field is None or len(result.sample.failed) == len(result.sample.labels):
        return None
    # Without the size of the population, a pooled interval for the mean field would be too narrow.
    if result.pooled and not model.population:
        return None
    if isinstance(result, CoefficientFit):
        options = {"alpha": options["alpha"]}
    elif isinstance(result, Fit) and model.population:
        confined = result.sample.groups[0][1].error_set is not None
        if confined and options["interval"] == "profile":
            options = options | {"interval": "envelope"}
            warn(
                "The mean field of a finite population has no profile interval, so its envelope interval is "
                "given. The errors have profile intervals.",
                ModelWarning,
            )
    try:
        return Estimates(result.mean_field(), options)
    except NotIdentifiedError:
        warn("The observations do not identify the mean field. Observe for longer.", IdentificationWarning)
        return None


def report_of(
    result: FittedModel,
    observations: Observations,
    level: float,
    intervals: dict[str, Any],
    derive: list[str],
    noisy: bool,
) -> FitReport:
    """Check the model over all agents, and estimate what follows from ``result``. Both may warn.

    ``intervals`` are arguments of the result's ``conf_int``. Without them it gives its default kind.
    """
    options: dict[str, Any] = {"alpha": 1 - level}
    if not result.bayesian:
        options |= {"interval": "envelope" if isinstance(result, Fit) else "profile", **intervals}
    further = {}
    if isinstance(result, CoefficientFit | CoefficientPosterior) and derive:
        further["derived"] = Estimates(result.derive(*derive), options)
    if isinstance(result, Fit | Posterior):
        combinations = sum(len(group.evidence.factor.combinations()) for _, group in result.sample.groups)
        # Combinations are listed for every agent, so they are shown only while few agents differ in them.
        if 0 < combinations <= DISPLAYED_ROWS:
            further["estimable"] = Estimates(result.estimable(), options)
    if mean_field := _mean_field(result, options):
        further["mean_field"] = mean_field
    last_times = observations.times[observations.starts[1:] - 1]
    if result.sample.single:
        last_times = last_times.max(keepdims=True)
    return FitReport(result, level, options, noisy, result.check(), further, last_times)
