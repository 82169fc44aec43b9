"""What ``ietdmfc fit`` says of a posterior with unknowns, as tables and as JSON."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.arrays import Array
from ietdmfc.base.output.tables import Table
from ietdmfc.cli.fit_report import Estimates, by_agent, records
from ietdmfc.estimation.bayes.unknowns.coefficient_posterior import CoefficientPosterior
from ietdmfc.estimation.results.checks import Checks
from ietdmfc.estimation.results.result import MANY_AGENTS
from ietdmfc.readers.observations import Observations


@dataclass(frozen=True, eq=False)
class PosteriorReport:
    """Like `FitReport`. Made by `review_posterior`."""

    result: CoefficientPosterior
    level: float
    options: dict[str, Any]
    checks: Checks
    derived: Estimates | None
    mean_field: Estimates | None
    last_times: Array

    def to_dict(self) -> dict[str, Any]:
        """The command's JSON object."""
        result, labels = self.result, self.result.sample.labels
        columns = {"agent": list(labels), **Estimates(result, self.options).columns()}
        columns |= by_agent(
            result, cov=result.cov_params(), observations=result.nobs, log_likelihood=result.llf
        )
        sampler = ("r_hat", "ess_bulk", "ess_tail", "divergences")
        columns |= by_agent(result, **{key: getattr(result, key) for key in sampler})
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
            "interval": "credible",
            "route": result.route,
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
        """The intervals, drawn."""
        return self.result.plot_intervals(**self.options).figure

    def texts(self) -> list[str]:
        """Everything, for a terminal. Many agents are summarised."""
        many = len(self.result.sample.labels) > MANY_AGENTS
        texts = [str(self.result.overview() if many else self.result.summary(**self.options))]
        for title, part in (("Derived quantities", self.derived), ("The last mean field", self.mean_field)):
            if part is not None:
                texts.append(str(replace(part.table(title), title=title)))
        if many:
            texts.append("--out FILE.csv writes every agent's intervals, and --json prints everything.")
        return [*texts, str(self.checks.table()) if self.checks.pvalues else self.checks.verdict]


def review_posterior(
    result: CoefficientPosterior, observations: Observations, level: float, derive: list[str], finite: bool
) -> PosteriorReport:
    """Check the model, and find the posterior of what follows from ``result``."""
    options = {"alpha": 1 - level}
    derived = Estimates(result.derive(*derive), options) if derive else None
    mean_field = None
    # Without the population's size, a pooled interval for the mean field would be too narrow.
    if result.mean_field_names and (finite or result.method == "bayes"):
        mean_field = Estimates(result.mean_field(), options)
    last_times = observations.times[observations.starts[1:] - 1]
    if result.sample.single:
        last_times = np.max(last_times, keepdims=True)
    return PosteriorReport(result, level, options, result.check(), derived, mean_field, last_times)
