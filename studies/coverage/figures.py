"""The figures of a coverage study."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ietdmfc.base.output.drawing import COLOURS, MARKERS, label, new_figure
from ietdmfc.base.output.tables import percent
from ietdmfc.studies.coverage.populations import FINITE, LIMIT
from ietdmfc.studies.framework.result import Plate, Study

# A figure has room for so many estimands. The tables have them all.
MOST = 4


def figures(study: Study) -> dict[str, Plate]:
    """Coverage by level and position, the zip plot, and for a game coverage by population size."""
    level = study.results["level"]
    plates = {"levels": _levels(study.tables["levels"].frame)}
    if len(study.data["zip"]):
        plates["zip"] = _zip(study.data["zip"], study.summary().frame, level)
    if "populations" in study.tables:
        plates["populations"] = _populations(study.tables["populations"].frame, level)
    return plates


def _chosen(rows: pd.DataFrame) -> tuple[list[str], str]:
    """The estimands that depart most from their level, and a sentence if any is left out."""
    departure = (rows.coverage - rows.level).abs().groupby(rows.estimand, sort=False).max()
    kept = set(departure.fillna(-1).nlargest(MOST).index)
    note = f" Shown are the {MOST} of {len(departure)} estimands that depart most." * (len(departure) > MOST)
    return [name for name in departure.index if name in kept], note


def _style(k: int) -> dict[str, Any]:
    return {"color": COLOURS[k % len(COLOURS)], "marker": MARKERS[k % len(MARKERS)]}


def _series(ax: Axes, places: Any, rows: pd.DataFrame, k: int, base: Any = 0.0) -> None:
    """Simulated coverage with two MCSE either way, and theory as a line, in percentage points."""
    ax.plot(
        places, 100 * (rows.exact - base), color=_style(k)["color"], linewidth=1, marker="_", markersize=9
    )
    ax.errorbar(
        places, 100 * (rows.coverage - base), 200 * rows.coverage_mcse, ls="", markersize=4, **_style(k)
    )


def _legend(ax: Axes, names: Sequence[str]) -> None:
    handles = [Line2D([], [], linestyle="", **_style(k)) for k in range(len(names))]
    handles.append(Line2D([], [], color="0.3", linewidth=1))
    texts = [*(label(name, 24) for name in names), "exact theory"]
    ax.figure.legend(handles, texts, loc="outside upper center", ncols=min(len(texts), 5), frameon=False)


def _levels(rows: pd.DataFrame) -> Plate:
    estimands, note = _chosen(rows)
    positions, intervals, levels = (list(rows[key].unique()) for key in ("position", "interval", "level"))
    # With one position the estimands lie side by side.
    shape = (len(estimands), len(positions)) if len(positions) > 1 else (1, len(estimands))
    figure, axes = new_figure(*shape, width=max(3.3, 7 / shape[1]), height=2.6 + 0.7 * (shape[0] == 1))
    cells = [(estimand, position) for estimand in estimands for position in positions]
    for ax, (estimand, position) in zip(axes.flat, cells, strict=True):
        cell = rows[(rows.estimand == estimand) & (rows.position == position)]
        for k, interval in enumerate(intervals):
            own = cell[cell.interval == interval]
            _series(ax, np.arange(len(levels)) + 0.6 * ((k + 0.5) / len(intervals) - 0.5), own, k, own.level)
        ax.axhline(0, color="0.4", linewidth=0.8, linestyle=":")
        if (cell.coverage - cell.level).abs().max() > 0.3:
            ax.set_yscale("symlog", linthresh=10, linscale=2)
            ticks = [tick for tick in (-100, -30, -10, -5, 0, 5, 10, 30, 100) if ax.viewLim.containsy(tick)]
            ax.set_yticks(ticks, [f"{tick:g}".replace("-", "−") for tick in ticks])
        ax.set_xticks(range(len(levels)), [percent(level) for level in levels])
        ax.set_title(label(estimand, 20) + f", {position}" * (len(positions) > 1), fontsize=10)
    for ax in axes[-1]:
        ax.set_xlabel("level")
    for ax in axes[:, 0]:
        ax.set_ylabel("coverage − level (points)")
    _legend(axes[0, 0], intervals)
    caption = (
        "Coverage less the nominal level; below zero an interval covers too rarely. Marks are simulated, "
        "with bars of two MCSE, and lines are exact theory. Each panel has its own scale, which is "
        "logarithmic beyond 10 points if a departure exceeds 30."
    )
    return Plate(figure, caption + note)


def _zip(draws: pd.DataFrame, summary: pd.DataFrame, level: float) -> Plate:
    positions, intervals = list(summary.position.unique()), list(summary.interval.unique())
    estimand = draws.estimand.iloc[0]
    figure, axes = new_figure(
        len(positions),
        len(intervals),
        width=2.5,
        height=2.4 + 0.6 * (len(positions) == 1),
        sharex="row",
        sharey=True,
    )
    for row in summary[summary.estimand == estimand].itertuples():
        ax = axes[positions.index(row.position), intervals.index(row.interval)]
        own = draws[(draws.position == row.position) & (draws.interval == row.interval)]
        own = own.iloc[np.argsort((own.error / own.std_error).abs().to_numpy(), kind="stable")]
        centiles = 100 * (np.arange(len(own)) + 0.5) / max(len(own), 1)
        colours = np.where(own.covered, COLOURS[5], COLOURS[1])
        ax.hlines(centiles, own.lower, own.upper, colors=colours, linewidth=0.7)
        ax.axvline(0, color="black", linewidth=0.8)
        ax.axhline(100 * level, color="black", linewidth=0.8, linestyle="--")
        share = "no interval" if np.isnan(row.coverage) else f"{row.coverage:.1%}"
        ax.set_title(f"{label(row.interval, 16)}: {share}", fontsize=10)
        ax.locator_params(axis="x", nbins=4)
    for ax, position in zip(axes[:, 0], positions, strict=True):
        ax.set_ylabel(f"truth {position}\n" * (len(positions) > 1) + "centile of |error| / s.e.")
    figure.supxlabel(f"interval for {label(estimand, 40)}, less the truth", fontsize=10)
    handles = [Line2D([], [], color=COLOURS[k]) for k in (5, 1)]
    figure.legend(
        handles, ["holds the truth", "misses it"], loc="outside upper center", ncols=2, frameon=False
    )
    shown = draws.groupby(["position", "interval"]).size().max()
    caption = (
        f"Zip plot of the first {shown} intervals at {percent(level)}, ranked by the size of their error. "
        "An exact interval misses only above the dashed line. The titles give the coverage over all "
        "replications."
    )
    return Plate(figure, caption)


def _populations(rows: pd.DataFrame, level: float) -> Plate:
    rows = rows[rows.level == level]
    estimands, note = _chosen(rows)
    sizes = list(rows.agents.unique())
    figure, axes = new_figure(1, len(estimands), width=max(2.6, 10 / max(len(estimands), 1.5)), height=3.2)
    for ax, estimand in zip(axes[0], estimands, strict=True):
        for k, likelihood in enumerate((LIMIT, FINITE)):
            own = rows[(rows.estimand == estimand) & (rows.likelihood == likelihood)]
            _series(ax, own.agents * 1.06 ** (2 * k - 1), own, k)
        ax.set_xscale("log")
        ax.minorticks_off()
        # Sizes that are close together would print over each other.
        ticks = [size for size, after in zip(sizes, [*sizes[1:], np.inf], strict=True) if after >= 2.5 * size]
        ax.set_xticks(ticks, [f"{size:,}" for size in ticks])
        ax.set_xlabel("agents")
        ax.set_title(label(estimand, 24), fontsize=10)
    axes[0, 0].set_ylabel("coverage (%)")
    _legend(axes[0, 0], ["likelihood for N → ∞", "exact likelihood for N"])
    caption = (
        f"Coverage of the {percent(level)} Wald interval when the path comes from a population of N agents. "
        "Marks are simulated, with bars of two MCSE; lines join the exact values."
    )
    return Plate(figure, caption + note)
