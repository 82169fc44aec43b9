"""What ``ietdmfc fit`` says of a fit with unknowns, as tables and as JSON."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.arrays import Array
from ietdmfc.base.output.tables import Table, text_column
from ietdmfc.cli.fit_report import Estimates, by_agent, records
from ietdmfc.estimation.coefficients.coefficient_fit import CoefficientFit
from ietdmfc.estimation.results.checks import Checks
from ietdmfc.estimation.results.result import MANY_AGENTS
from ietdmfc.readers.observations import Observations


@dataclass(frozen=True, eq=False)
class CoefficientReport:
    """Like `FitReport`. Made by `review_coefficients`."""

    result: CoefficientFit
    level: float
    options: dict[str, Any]
    checks: Checks
    derived: Estimates | None
    mean_field: Estimates | None
    last_times: Array

    def _agents(self) -> dict[str, Any]:
        result = self.result
        numbers = {"observations": result.nobs, "log_likelihood": result.llf}
        return numbers | {"aic": result.aic, "bic": result.bic, "converged": result.converged}

    def to_dict(self) -> dict[str, Any]:
        """The command's JSON object."""
        result, labels = self.result, self.result.sample.labels

        def named(names: tuple[str, ...], mask: Any) -> list[list[str]]:
            return [np.array(names)[row].tolist() for row in mask.reshape(len(labels), len(names))]

        columns = {"agent": list(labels), **Estimates(result, self.options).columns()}
        columns |= by_agent(result, cov=result.cov_params(), **self._agents())
        columns["active"] = named(result.constraints, result.active)
        columns["at_bound"] = named(result.parameters, result.at_bound)
        if self.derived is not None:
            names = [self.derived.result.parameters] * len(labels)
            columns["derived"] = records({"parameters": names, **self.derived.columns()})
        if self.mean_field is not None:
            columns["mean_field"] = records({"t": self.last_times.tolist(), **self.mean_field.columns()})
        columns["failure"] = [result.sample.failed.get(position) for position in range(len(labels))]
        return {
            "format": 1,
            "parameters": result.parameters,
            "level": self.level,
            "method": result.method,
            "interval": self.options["interval"],
            "fits": records(columns),
            "checks": {"rejected": self.checks.rejected, "p_values": self.checks.pvalues},
        }

    def estimates(self) -> Table:
        """The table of intervals, the derived ones among them, with the notes that qualify it."""
        table = self.result.summary(**self.options)
        if self.derived is not None:
            frames = [table.frame, self.derived.result.table(**self.options).frame]
            table = replace(table, frame=pd.concat(frames, ignore_index=True))
        return replace(table, notes=(*table.notes, self.checks.verdict)) if self.checks.rejected else table

    def figure(self) -> Any:
        """The profile likelihoods of one fit, or the intervals of several."""
        if len(self.result.sample.labels) == 1 and self.result.identified.any():
            return self.result.plot_profiles(**self.options)
        return self.result.plot_intervals(**self.options).figure

    def texts(self) -> list[str]:
        """Everything, for a terminal. Many agents are summarised."""
        labels = self.result.sample.labels
        many = len(labels) > MANY_AGENTS
        tables = [self.result.overview() if many else self.result.summary(**self.options)]
        if self.derived is not None:
            tables.append(self.derived.table("Derived quantities"))
        if self.mean_field is not None:
            tables.append(self.mean_field.table("The mean field at the last observation"))
        if 1 < len(labels) <= MANY_AGENTS:
            tables.append(Table(pd.DataFrame({"agent": text_column(labels), **self._agents()}), "Agents"))
        texts = list(map(str, tables))
        if many:
            texts.append(
                f"--out FILE.csv writes the intervals of all {len(labels):,} agents, and --json everything."
            )
        if self.result.converged.any():
            texts.append(str(self.checks.table()) if self.checks.pvalues else self.checks.verdict)
        return texts


def review_coefficients(
    result: CoefficientFit,
    observations: Observations,
    level: float,
    options: dict[str, Any],
    derive: list[str],
) -> CoefficientReport:
    """Check the model, and estimate what follows from ``result``. ``options`` choose the intervals."""
    options = {"alpha": 1 - level, **options}
    derived = Estimates(result.derive(*derive), options) if derive else None
    stack, mean_field = result.sample.groups[0][1].point.evidence.stack, None
    last_times = observations.times[observations.starts[1:] - 1]
    # Without the population's size, a pooled interval for the mean field would be too narrow.
    if (
        stack.mean_field is not None
        and result.converged.any()
        and (result.method != "pooled" or stack.population)
    ):
        mean_field = Estimates(result.mean_field(), {"alpha": 1 - level})
    if result.sample.single:
        last_times = last_times.max(keepdims=True)
    return CoefficientReport(result, level, options, result.check(), derived, mean_field, last_times)
