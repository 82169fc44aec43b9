"""Figures of intervals and of model checks."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from ietdmfc.base.exceptions import InputError
from ietdmfc.base.output.drawing import COLOURS, DASHES, MARKERS, axes_or_new, label, new_figure
from ietdmfc.base.output.tables import Table
from ietdmfc.estimation.results.checks import Checks

MOST_INTERVALS = 80
MOST_POINTS = 3000


def plot_intervals(table: Table, ax: Axes | None = None) -> Axes:
    """A forest plot of a result's table, or curves with bands if the table runs over time."""
    if "t" in table.frame:
        return _bands(table, axes_or_new(ax))
    frame, count = table.frame.iloc[:MOST_INTERVALS], len(table.frame)
    ax = axes_or_new(ax, height=1.5 + 0.22 * len(frame))
    ticks: list[str] = []
    for k, (name, rows) in enumerate(frame.groupby("parameter", sort=False)):
        places = len(ticks) + np.arange(len(rows))
        colour = COLOURS[k % len(COLOURS)]
        ax.hlines(places, rows["lower"], rows["upper"], color=colour)
        ax.plot(rows["estimate"], places, MARKERS[k % len(MARKERS)], color=colour, markersize=4)
        owners = [f", agent {label(agent, 20)}" for agent in rows["agent"]] if "agent" in rows else [""]
        for owner, estimate in zip(owners, rows["estimate"], strict=True):
            ticks.append(label(name, 40) + owner + (" (no estimate)" if np.isnan(estimate) else ""))
    ax.set_yticks(range(len(ticks)), ticks)
    shown = f" (the first {len(frame)} of {count:,})" if count > len(frame) else ""
    ax.set(ylim=(len(ticks) - 0.5, -0.5), xlabel="value", title=table.title + shown)
    return ax


def _bands(table: Table, ax: Axes) -> Axes:
    keys = [key for key in ("parameter", "agent") if key in table.frame]
    curves: list[Any] = list(table.frame.groupby(keys, sort=False))
    if len(curves) > len(COLOURS):
        raise InputError(f"{len(curves)} curves are too many for one plot. Fit fewer agents, or use table().")
    for k, (names, rows) in enumerate(curves):
        name = ", agent ".join(map(label, names))
        ax.plot(rows["t"], rows["estimate"], color=COLOURS[k], linestyle=DASHES[k % len(DASHES)], label=name)
        ax.fill_between(rows["t"], rows["lower"], rows["upper"], color=COLOURS[k], alpha=0.2, linewidth=0)
    # The first bands can be thousands of times as wide as the rest.
    later = table.frame[table.frame["t"] >= table.frame["t"].quantile(0.1)]
    low, high = later["lower"].min(), later["upper"].max()
    if low < high:
        ax.set_ylim(low - 0.2 * (high - low), high + 0.2 * (high - low))
    ax.set(xlabel="observations up to time $t$", ylabel="estimate", title=table.title)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2, fontsize="small", frameon=False)
    return ax


def plot_checks(checks: Checks) -> Figure:
    """The independent residuals in order, against normal quantiles, and their autocorrelation."""
    residuals, count = checks.residuals, len(checks.residuals)
    if count < 4:
        raise InputError("There are too few residuals to draw. Observe for longer.")
    figure, ((order, quantiles, lags),) = new_figure(1, 3, width=3.8)

    def title(text: str, test: str) -> str:
        return f"{text} (p = {checks.pvalues[test]:.2g})" if test in checks.pvalues else text

    shown = np.unique(np.linspace(0, count - 1, MOST_POINTS).astype(int))
    order.plot(shown + 1, residuals[shown], ".", markersize=3)
    for level in (-1.96, 1.96):
        order.axhline(level, color="0.4", linestyle="--", linewidth=0.8)
    order.set(
        xlabel="observation, agent by agent",
        ylabel="standardised residual",
        title=title("Size", "chi-square"),
    )

    normal = ndtri((shown + 0.5) / count)
    quantiles.plot(normal, np.sort(residuals)[shown], ".", markersize=3)
    quantiles.axline((0, 0), slope=1, color="0.4", linestyle="--", linewidth=0.8)
    quantiles.set(xlabel="normal quantile", ylabel="sorted residual", title=title("Normality", "normality"))

    steps = np.arange(1, min(20, count // 2) + 1)
    correlations = [residuals[:-lag] @ residuals[lag:] / (residuals @ residuals) for lag in steps]
    lags.axhspan(-1.96 / np.sqrt(count), 1.96 / np.sqrt(count), color="0.85", label="95% for each lag")
    lags.bar(steps, correlations, width=0.4)
    lags.locator_params(axis="x", integer=True)
    lags.set(xlabel="lag", ylabel="correlation", title=title("Autocorrelation", "autocorrelation"))
    lags.legend()
    return figure
