"""Several fits side by side, in one table and one forest plot."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ietdmfc.base.exceptions import InputError, check_choice
from ietdmfc.base.output.grid import INTERVAL
from ietdmfc.base.output.tables import Table, percent
from ietdmfc.estimation.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class SideBySide:
    """Results by name, each with the options of its intervals. Made by `side_by_side`."""

    fits: Mapping[str, Result]
    options: Mapping[str, Mapping[str, Any]]

    def table(self, alpha: float = 0.05) -> Table:
        """A row for each agent and parameter, with each fit's estimate and interval.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 − ``alpha``.

        Returns
        -------
        Table
            Its DataFrame and its CSV hold the fits one under another, named in the column ``fit``.
        """
        import pandas as pd

        batch = any(len(result.sample.labels) > 1 for result in self.fits.values())
        frames, captions = [], []
        for name, result in self.fits.items():
            table = result.table(alpha, **self.options[name])
            if batch and result.sample.single:
                table.frame.insert(0, "agent", result.sample.label(0))
            # Fits of one agent each share their rows, whatever they call that agent.
            frame = table.frame if batch else table.frame.drop(columns="agent", errors="ignore")
            frame.insert(0, "fit", name)
            frames.append(frame)
            captions.append(f"{name}: {table.title[0].lower()}{table.title[1:]}.")
        labels = {INTERVAL: f"{percent(1 - alpha)} interval"}
        posteriors = any(result.bayesian for result in self.fits.values())
        notes = ["For a posterior, SE is its standard deviation."] if posteriors else []
        return Table(
            pd.concat(frames, ignore_index=True), " ".join(captions), notes, labels=labels, across="fit"
        )

    def plot_intervals(
        self, alpha: float = 0.05, *, ax: Axes | None = None, labels: Mapping[str, str] | None = None
    ) -> Axes:
        """Draw `table` as a forest plot, with a colour for each fit and a panel for each parameter.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 − ``alpha``.
        ax : Axes, optional
            Draw all parameters in these axes instead, on one scale.
        labels : dict, optional
            What to show for the name of a parameter, an agent or a fit, as in `Table.format`.

        Returns
        -------
        Axes
            The first panel. Its ``figure`` holds them all.
        """
        from ietdmfc.estimation.results.forest import plot_intervals

        table = self.table(alpha).format(labels=labels)
        cuts = [result.cuts(table.frame[table.frame["fit"] == name]) for name, result in self.fits.items()]
        return plot_intervals(table, np.concatenate(cuts), next(iter(self.fits.values())).limit_name, ax)

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()


def side_by_side(fits: Mapping[str, Result], *, interval: Mapping[str, str] | None = None) -> SideBySide:
    """Set several fits side by side, such as maximum likelihood and Bayes, or two models.

    Rows are matched by the names of agents and of parameters. A fit that lacks one leaves a blank.

    Parameters
    ----------
    fits : dict
        Fits, posteriors, or what their ``linear`` and ``mean_field`` return, by the names to show.
    interval : dict, optional
        By those names, the kind of interval for a fit that should not have its default.

    Returns
    -------
    SideBySide
        It has ``table(alpha)`` and ``plot_intervals(alpha)``.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> model = mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1, 4])
    >>> free = mf.fit(model, [0.0, 1.5, 8.0])
    >>> bounded = mf.fit(model, [0.0, 1.5, 8.0], error_set=mf.Box(0, 1.8))
    >>> mf.side_by_side({"Free": free, "Bounded": bounded}).table().format(caption="Drift")
    Drift
               ----------- Free ----------  --------- Bounded ---------
    Parameter  Estimate (SE)  95% interval  Estimate (SE)  95% interval
    ---------  -------------  ------------  -------------  ------------
    theta        2.00 (0.50)  [1.02, 2.98]    1.80 (0.50)  [0.82, 1.80]
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError('fits must be a dict of results by name, such as {"MLE": fit, "Bayes": posterior}.')
    for name, result in fits.items():
        if not isinstance(result, Result):
            raise InputError(f"{name!r} must be the result of a fit; got {type(result).__name__}.")
        if result.sample.times is not None:
            raise InputError(f"{name!r} is a running estimate. Draw it with its own plot_intervals().")
    if interval is not None and not isinstance(interval, Mapping):
        raise InputError('interval must be a dict by the names of the fits, such as {"MLE": "profile"}.')
    named = {str(name): result for name, result in fits.items()}
    options: dict[str, dict[str, Any]] = {name: {} for name in named}
    for name, kind in (interval or {}).items():
        check_choice("fit in interval,", str(name), named)
        if named[str(name)].bayesian:
            raise InputError(
                f"{name!r} is a posterior, which has its credible interval. Leave it out of interval."
            )
        options[str(name)]["interval"] = kind
    return SideBySide(named, options)
