"""The figures of a coverage study."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ietdmfc.base.output.drawing import COLOURS, label, new_figure
from ietdmfc.base.output.tables import percent
from ietdmfc.studies.coverage.populations import FINITE
from ietdmfc.studies.framework.experiment import LIMIT
from ietdmfc.studies.framework.panels import legend, log_ticks, mark, only_some
from ietdmfc.studies.framework.record import Study
from ietdmfc.studies.framework.report import CaptionedFigure

MOST = 4
_HOLDS, _MISSES = COLOURS[5], COLOURS[1]
_CUT: dict[str, Any] = {"color": "black", "marker": "|", "markersize": 3, "linestyle": ""}
_MARKS = "Marks are simulated, with bars of two MCSE."


def figures(study: Study) -> dict[str, CaptionedFigure]:
    """Coverage by level and position, the zip plot, and for a game coverage by population size."""
    level = study.results["level"]
    found = {"levels": _levels(study.tables["levels"].frame)}
    if len(study.data["zip"]):
        found["zip"] = _zip(study.data["zip"], study.summary().frame, level)
    if "populations" in study.tables:
        found["populations"] = _populations(study.tables["populations"].frame, level)
    return found


def _chosen(rows: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The rows of the estimands that depart most from their level, and a sentence if any is left out."""
    departure = (rows.coverage - rows.level).abs().groupby(rows.estimand, sort=False).max()
    kept = departure.fillna(-1).nlargest(MOST).index
    return rows[rows.estimand.isin(kept)], only_some(MOST, len(departure), "the least well covered")


def _series(ax: Axes, places: Any, rows: pd.DataFrame, k: int, base: Any = 0.0) -> None:
    """Simulated coverage with two MCSE either way, and theory as a line, in percentage points."""
    ax.plot(places, 100 * (rows.exact - base), color=mark(k)["color"], linewidth=1, marker="_", markersize=9)
    ax.errorbar(places, 100 * (rows.coverage - base), 200 * rows.coverage_mcse, markersize=4, **mark(k))


def _legend(figure: Figure, names: Sequence[str], rows: pd.DataFrame) -> None:
    silent = set(rows.get("interval", ())) - set(rows.dropna(subset="coverage").get("interval", ()))
    styles = {name: mark(k) for k, name in enumerate(names) if name not in silent}
    if rows.exact.notna().any():
        styles["exact theory"] = {"color": "0.3", "linewidth": 1}
    legend(figure, styles)


def _levels(rows: pd.DataFrame) -> CaptionedFigure:
    rows, note = _chosen(rows)
    estimands, positions, intervals, levels = (
        list(rows[key].unique()) for key in ("estimand", "position", "interval", "level")
    )
    placed = len(positions) > 1
    # With one position the estimands lie side by side.
    shape = (len(estimands), len(positions)) if placed else (1, len(estimands))
    height = 3.3 if shape[0] == 1 else 2.6
    figure, axes = new_figure(*shape, width=max(3.3, 7 / shape[1]), height=height, sharey=True)
    for ax, (estimand, position) in zip(axes.flat, product(estimands, positions), strict=True):
        cell = rows[(rows.estimand == estimand) & (rows.position == position)]
        for k, interval in enumerate(intervals):
            own = cell[cell.interval == interval]
            shift = 0.6 * ((k + 0.5) / len(intervals) - 0.5)
            _series(ax, np.array([*map(levels.index, own.level)]) + shift, own, k, own.level)
        ax.axhline(0, color="0.4", linewidth=0.8, linestyle=":")
        ax.set_xlim(-0.5, len(levels) - 0.5)
        ax.set_xticks(range(len(levels)), [percent(level) for level in levels])
        ax.set_title(f"{label(estimand, 20)}, {position}" if placed else label(estimand, 20), fontsize=10)
    caption = f"Coverage less the nominal level; below zero an interval covers too rarely. {_MARKS}"
    if (rows.coverage - rows.level).abs().max() > 0.3:
        first = axes[0, 0]
        first.set_yscale("symlog", linthresh=10, linscale=2)
        first.autoscale_view(scalex=False)
        ticks = [tick for tick in (-100, -30, -10, -5, 0, 5, 10, 30, 100) if first.viewLim.containsy(tick)]
        first.set_yticks(ticks, [f"{tick:g}".replace("-", "−") for tick in ticks])
        caption += " The scale is logarithmic beyond 10 points."
    for ax in axes[-1]:
        ax.set_xlabel("level")
    for ax in axes[:, 0]:
        ax.set_ylabel("coverage − level (points)")
    _legend(figure, intervals, rows)
    return CaptionedFigure(figure, caption + note)


def _zip(draws: pd.DataFrame, summary: pd.DataFrame, level: float) -> CaptionedFigure:
    positions, intervals = list(summary.position.unique()), list(summary.interval.unique())
    estimand = draws.estimand.iloc[0]
    height = 3.0 if len(positions) == 1 else 2.4
    width = max(2.5, 6 / len(intervals))
    figure, axes = new_figure(
        len(positions), len(intervals), width=width, height=height, sharex=True, sharey=True
    )
    # A study stored by version 0.1 does not say which ends are cut.
    draws = draws.assign(**{name: draws.get(name, False) for name in ("cut_below", "cut_above")})
    # An interval may have no end, and one far end must not squeeze all the others.
    ends = draws[["lower", "upper"]].to_numpy(float)
    finite = ends[np.isfinite(ends)]
    reach = min(np.abs(finite).max(), 3 * np.quantile(np.abs(finite), 0.9)) if finite.size else 1.0
    draws = draws.assign(lower=draws.lower.clip(-reach, reach), upper=draws.upper.clip(-reach, reach))
    for row in summary[summary.estimand == estimand].itertuples():
        ax = axes[positions.index(row.position), intervals.index(row.interval)]
        _zip_panel(ax, draws[(draws.position == row.position) & (draws.interval == row.interval)], level)
        share = "no interval" if np.isnan(row.coverage) else f"{row.coverage:.1%}"
        ax.set_title(f"{label(row.interval, 16)}: {share}", fontsize=10)
    for ax, position in zip(axes[:, 0], positions, strict=True):
        axis = "centile of |error| / s.e."
        ax.set_ylabel(f"truth {position}\n{axis}" if len(positions) > 1 else axis)
    figure.supxlabel(f"interval for {label(estimand, 40)}, less the truth", fontsize=10)
    entries: dict[str, tuple[Any, dict[str, Any]]] = {
        "holds the truth": (draws.covered, {"color": _HOLDS}),
        "misses it": (~draws.covered, {"color": _MISSES}),
        "end cut by a bound": (draws.cut_below | draws.cut_above, _CUT | {"markersize": 8}),
    }
    legend(figure, {name: style for name, (rows, style) in entries.items() if rows.any()})
    shown = draws.groupby(["position", "interval"]).size().max()
    caption = (
        f"Zip plot of the first {shown} intervals at {percent(level)}, ranked by the size of their error. "
        "An exact interval misses only above the dashed line. The titles give the coverage over all "
        "replications."
    )
    if (np.abs(ends) > reach).any():
        caption += " The longest intervals go on beyond what is drawn."
    return CaptionedFigure(figure, caption)


def _zip_panel(ax: Axes, draws: pd.DataFrame, level: float) -> None:
    draws = draws.iloc[np.argsort((draws.error / draws.std_error).abs().to_numpy(), kind="stable")]
    centiles = 100 * (np.arange(len(draws)) + 0.5) / max(len(draws), 1)
    ax.hlines(
        centiles,
        draws.lower,
        draws.upper,
        colors=np.where(draws.covered, _HOLDS, _MISSES).tolist(),
        linewidth=0.7,
    )
    for end, cut in ((draws.lower, draws.cut_below), (draws.upper, draws.cut_above)):
        ax.plot(end[cut], centiles[cut], **_CUT)
    ax.axvline(0, color="0.3", linewidth=0.6)
    ax.axhline(100 * level, color="0.3", linewidth=0.8, linestyle="--")
    ax.locator_params(axis="x", nbins=4)


def _populations(rows: pd.DataFrame, level: float) -> CaptionedFigure:
    rows, note = _chosen(rows[rows.level == level])
    estimands = list(rows.estimand.unique())
    width = max(2.6, 10 / max(len(estimands), 1.5))
    figure, axes = new_figure(1, len(estimands), width=width, height=3.2, sharey=True)
    for ax, estimand in zip(axes[0], estimands, strict=True):
        for k, likelihood in enumerate((LIMIT, FINITE)):
            own = rows[(rows.estimand == estimand) & (rows.likelihood == likelihood)]
            _series(ax, own.agents * 1.06 ** (2 * k - 1), own, k)
        log_ticks(ax, rows.agents.tolist(), apart=2.5)
        ax.set_xlabel("agents")
        ax.set_title(label(estimand, 24), fontsize=10)
    axes[0, 0].set_ylabel("coverage (%)")
    _legend(figure, ["likelihood for N → ∞", "exact likelihood for N"], rows)
    caption = f"Coverage of the {percent(level)} Wald interval when the path comes from among N agents."
    return CaptionedFigure(figure, f"{caption} {_MARKS}{note}")
