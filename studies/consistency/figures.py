"""The figures of a consistency study."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from ietdmfc.base.output.drawing import label, new_figure
from ietdmfc.studies.consistency.ladders import REGIMES
from ietdmfc.studies.framework.panels import legend, log_ticks, mark, only_some
from ietdmfc.studies.framework.record import Study
from ietdmfc.studies.framework.report import CaptionedFigure

MOST = 6
_STYLES: dict[str, dict[str, Any]] = {
    "simulated": mark(0) | {"markersize": 4.5},
    "exact standard error": {"color": "black", "linewidth": 1.0},
    "floor": {"color": "black", "linewidth": 1.0, "linestyle": ":"},
}


def figures(study: Study) -> dict[str, CaptionedFigure]:
    """The error of the parameters and, for a game, of the mean field."""
    curves = study.tables["curves"].frame
    measure, axis, words = "rmse", "RMSE", "Root mean square error"
    if "error_quantile" in curves:
        measure, axis, words = "error_quantile", "80% of errors within", "The 80% quantile of the error"
        curves = curves.assign(exact=np.nan, floor=np.nan)
    found = {}
    for name, key, subject in (
        ("parameters", "verdicts", "the parameters"),
        ("mean_field", "mean_field_verdicts", "the mean field at the end of the window"),
    ):
        if verdicts := study.results.get(key):
            count = len(next(iter(verdicts.values())))
            drawn = curves.assign(error=curves[measure], mcse=curves[f"{measure}_mcse"])
            caption = f"{words} of {subject}, with bars of two MCSE. Each row has one scale."
            found[name] = CaptionedFigure(_panels(drawn, verdicts, axis), caption + only_some(MOST, count))
    return found


def _panels(curves: pd.DataFrame, verdicts: dict[str, dict[str, str]], axis: str) -> Figure:
    """A row for each estimand, since each has its own units, and a column for each regime."""
    names = list(next(iter(verdicts.values())))[:MOST]
    width = max(2.7, 5.0 / len(verdicts))
    figure, axes = new_figure(
        len(names), len(verdicts), width=width, height=2.0 + 0.9 / len(names), sharey="row"
    )
    drawn: set[str] = set()
    for row, name in zip(axes, names, strict=True):
        for ax, (regime, own) in zip(row, verdicts.items(), strict=True):
            drawn |= _panel(ax, curves[(curves.regime == regime) & (curves.estimand == name)])
            ax.set_title(f"{regime}: {own[name]}", fontsize=10)
        row[0].set_ylabel(f"{axis}\n{label(name, 22)}")
        if any(ax.lines for ax in row):
            _error_axis(row[0])
    for ax, regime in zip(axes[-1], verdicts, strict=True):
        ax.set_xlabel(REGIMES[regime])
    if len(drawn) > 1:
        legend(figure, {name: style for name, style in _STYLES.items() if name in drawn})
    return figure


def _panel(ax: Axes, curve: pd.DataFrame) -> set[str]:
    """Draw one ``curve``, and return the names of the styles that it needed."""
    seen = curve[curve.error > 0]
    if not len(seen):
        ax.text(0.5, 0.5, "no design to show", ha="center", transform=ax.transAxes)
        ax.set_xticks([])
        return set()
    drawn = {"simulated"}
    # A bar may not reach zero on a logarithmic axis.
    bars = [np.minimum(2 * seen.mcse, 0.9 * seen.error), 2 * seen.mcse]
    ax.errorbar(seen["size"], seen.error, bars, **_STYLES["simulated"])
    if np.isfinite(seen.exact).any():
        ax.plot(seen["size"], seen.exact, **_STYLES["exact standard error"])
        drawn.add("exact standard error")
    if seen.floor.iloc[0] > 0:
        ax.axhline(seen.floor.iloc[0], **_STYLES["floor"])
        drawn.add("floor")
    span = seen["size"].max() / seen["size"].min()
    log_ticks(ax, seen["size"].tolist(), apart=span**0.22)
    return drawn


def _error_axis(ax: Axes) -> None:
    ax.set_yscale("log")
    ax.autoscale_view(scalex=False)
    low, high = ax.get_ylim()
    # A flat curve must look flat, so no axis spans less than a factor of ten.
    widen = math.sqrt(max(10 * low / high, 1.0))
    ax.set_ylim(low / widen, high * widen)
    ax.yaxis.set_major_locator(LogLocator(subs=(1.0, 2.0, 5.0) if high / low < 100 else (1.0,)))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.yaxis.set_minor_locator(NullLocator())
