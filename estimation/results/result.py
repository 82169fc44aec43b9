"""What every estimator's result offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.output.grid import INTERVAL
from ietdmfc.base.output.tables import Table, percent, text_column
from ietdmfc.estimation.likelihood.samples import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: With more agents than this, a result displays its `overview` instead of every row.
MANY_AGENTS = 20


def spread_of(params: Array, bse: Array) -> dict[str, Any]:
    """Columns that say how the estimates (agent, parameter) spread, without the agents that have none."""
    import pandas as pd

    estimates = pd.DataFrame(params)
    return {
        "agents": estimates.count(),
        "least": estimates.min(),
        "median": estimates.median(),
        "greatest": estimates.max(),
        "mean": estimates.mean(),
        "sd": estimates.std(),
        "median_se": pd.DataFrame(bse).median(),
    }


class Result(ABC):
    """Estimates with their uncertainty, under statsmodels' names. A batch has a leading ``agent`` axis.

    What the data do not identify is NaN. A subclass gives ``sample``, ``parameters``, `params`, `cov_params`
    and `conf_int`, and may add `caption`, `notes` and `limits`.
    """

    sample: Sample[Any]
    parameters: tuple[str, ...]
    #: What a figure calls the `limits`.
    limit_name = "edge of the error set Λ"
    #: Whether the numbers describe a posterior.
    bayesian = False

    @property
    @abstractmethod
    def params(self) -> Array:
        """The estimates, (..., parameter)."""

    @abstractmethod
    def cov_params(self) -> Array:
        """The covariance of `params`.

        Returns
        -------
        (..., parameter, parameter)
        """

    @abstractmethod
    def conf_int(self, alpha: float = 0.05) -> Array:
        """Intervals at the level 1 − ``alpha``, (..., parameter, 2)."""

    @cached_property
    def bse(self) -> Array:
        """The standard errors, (..., parameter)."""
        return np.sqrt(np.diagonal(self.cov_params(), axis1=-2, axis2=-1))

    @property
    def failures(self) -> dict[str, str]:
        """For each agent that has no estimate, the reason."""
        return {self.sample.label(position): why for position, why in self.sample.failed.items()}

    def caption(self, alpha: float = 0.05, **options: Any) -> str:
        """What the numbers of `table` are, and which interval it gives."""
        return f"Estimates with {percent(1 - alpha)} intervals"

    def notes(self) -> list[str]:
        """What a reader of `summary` must know beside the numbers."""
        return []

    def limits(self) -> Array:
        """The least and the greatest value that each quantity may take, (..., parameter, 2)."""
        return np.broadcast_to([-np.inf, np.inf], (*self.params.shape, 2))

    def cuts(self, rows: Any) -> Array:
        """For the ``rows`` of `table`, the `limits` that cut their intervals and otherwise NaN, (row, 2)."""
        limits, ends = self.limits().reshape(-1, 2), rows[["lower", "upper"]].to_numpy()
        # A credible interval stops a tenth of its width short of a wall that trims the posterior's tail.
        near = np.nan_to_num((0.1 if self.bayesian else 1e-6) * np.diff(ends), posinf=0.0)
        with np.errstate(invalid="ignore"):
            return np.where((limits - ends) * [-1, 1] <= near, limits, np.nan)

    def table(self, alpha: float = 0.05, **options: Any) -> Table:
        """One row for each agent and parameter, with its interval.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 − ``alpha``.
        **options
            As for `conf_int`.

        Returns
        -------
        Table
            Its `Table.format` sets digits, labels, the caption and the columns.

        Examples
        --------
        >>> import ietdmfc as mf
        >>> model = mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1, 4])
        >>> mf.fit(model, [0.0, 1.5, 8.0]).table()
        Maximum likelihood estimates with 95% Wald confidence intervals
        Parameter  Estimate (SE)  95% interval
        ---------  -------------  ------------
        theta        2.00 (0.50)  [1.02, 2.98]
        """
        import pandas as pd

        intervals, sample = self.conf_int(alpha, **options), self.sample
        levels: dict[str, Any] = {} if sample.single else {"agent": text_column(sample.labels)}
        if sample.times is not None:
            levels["t"] = np.asarray(sample.times, float)
        levels["parameter"] = text_column(self.parameters)
        positions = np.indices([len(level) for level in levels.values()]).reshape(len(levels), -1)
        columns = {name: level[at] for (name, level), at in zip(levels.items(), positions, strict=True)}
        columns["estimate"] = self.params.ravel()
        columns["std_error"] = self.bse.ravel()
        columns["lower"] = intervals[..., 0].ravel()
        columns["upper"] = intervals[..., 1].ravel()
        labels = {INTERVAL: f"{percent(1 - alpha)} interval"}
        if self.bayesian:
            labels |= {"estimate": "Mean", "std_error": "SD"}
        return Table(pd.DataFrame(columns), self.caption(alpha, **options), labels=labels)

    def _all_notes(self) -> tuple[str, ...]:
        failures = [f"No estimate for agent {label}: {why}" for label, why in self.failures.items()]
        if len(failures) > 10:
            failures[10:] = [f"{len(failures) - 10:,} more agents have no estimate."]
        return (*self.notes(), *failures)

    def summary(self, alpha: float = 0.05, **options: Any) -> Table:
        """`table`, with notes on the method and on anything that qualifies the numbers.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 − ``alpha``.
        **options
            As for `conf_int`.

        Returns
        -------
        Table

        Examples
        --------
        >>> import ietdmfc as mf
        >>> model = mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1, 4])
        >>> mf.fit(model, [0.0, 1.5, 8.0], error_set=mf.Box(0, 1.8)).summary().notes[-1]
        'Active constraint: theta ≤ 1.8.'
        """
        return replace(self.table(alpha, **options), notes=self._all_notes())

    def overview(self) -> Table:
        """One row for each parameter of a batch: how the agents' estimates spread."""
        import pandas as pd

        columns = {"parameter": text_column(self.parameters), **spread_of(self.params, self.bse)}
        title = f"The {'posterior means' if self.bayesian else 'estimates'} of {len(self.params):,} agents"
        labels = {"median_se": "Median posterior SD"} if self.bayesian else {}
        return Table(
            pd.DataFrame(columns), f"{title}, each from its own path", self._all_notes(), labels=labels
        )

    def plot_intervals(
        self,
        alpha: float = 0.05,
        *,
        ax: Axes | None = None,
        labels: Mapping[str, str] | None = None,
        **options: Any,
    ) -> Axes:
        """Draw `table` as a forest plot, or as curves with bands if the estimates run over time.

        Each parameter has a panel with its own scale. The edge of Λ is marked where it cuts an interval.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 − ``alpha``.
        ax : Axes, optional
            Draw all parameters in these axes instead, on one scale.
        labels : dict, optional
            What to show for the name of a parameter or of an agent, as in `Table.format`.
        **options
            As for `conf_int`.

        Returns
        -------
        Axes
            The first panel. Its ``figure`` holds them all.

        Examples
        --------
        >>> import ietdmfc as mf
        >>> model = mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1, 4])
        >>> mf.fit(model, [0.0, 1.5, 8.0]).plot_intervals(labels={"theta": "drift"}).get_xlabel()
        'drift'
        """
        from ietdmfc.estimation.results.forest import plot_intervals

        if not self.parameters:
            raise InputError("The model has no parameter to draw. `ietdmfc predict --plot` draws its states.")
        table = self.table(alpha, **options).format(labels=labels)
        return plot_intervals(table, self.cuts(table.frame), self.limit_name, ax)

    def _displayed(self) -> Table:
        if self.sample.times is not None or not self.parameters or len(self.sample.labels) <= MANY_AGENTS:
            return self.summary()
        table = self.overview()
        return replace(table, notes=(*table.notes, "summary() has a row and an interval for each agent."))

    def __repr__(self) -> str:
        return repr(self._displayed())

    def _repr_html_(self) -> str:
        return self._displayed()._repr_html_()
