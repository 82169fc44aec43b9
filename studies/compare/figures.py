"""The figures of a comparison of estimators."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, NullLocator

from ietdmfc.base.output.drawing import label, new_figure
from ietdmfc.studies.framework.panels import legend, mark, only_some
from ietdmfc.studies.framework.record import Study
from ietdmfc.studies.framework.report import CaptionedFigure

MOST = 4
_THEORY = {"color": "black", "marker": "|", "markersize": 9, "linestyle": ""}


def figures(study: Study) -> dict[str, CaptionedFigure]:
    """The error against the Cramér–Rao bound, the paired differences and the bias."""
    rows = study.tables["measures"].frame
    names = list(rows.estimator.unique())
    note = " Marks are simulated, with bars of two MCSE." + only_some(MOST, rows.estimand.nunique())
    if "error_quantile" in rows:
        return _with_unknowns(rows, study.tables["paired"].frame, names, note)
    keys = ["position", "grid", "estimand", "estimator"]
    paired = study.tables["paired"].frame.merge(rows[[*keys, "cramer_rao"]], on=keys)
    rmse = _panels(_scaled(rows, "rmse", rows.cramer_rao), names, "RMSE / Cramér–Rao bound", 1.0)
    differences = _scaled(paired, "mse_difference", paired.cramer_rao**2 / 100)
    difference = _panels(differences, names, "MSE less that of wls (% of bound²)", 0.0, linear=100.0)
    bias = _panels(_scaled(rows, "bias", rows.cramer_rao), names, "bias / Cramér–Rao bound", 0.0)
    return {
        "rmse": CaptionedFigure(
            rmse,
            "Root mean square error, as a multiple of the Cramér–Rao bound for that grid; further left is "
            f"better. No unbiased estimator goes below 1.{note}",
        ),
        "paired": CaptionedFigure(
            difference,
            "Paired difference in mean square error from wls on the same paths. Left of zero is better than "
            f"wls. A wide axis is linear up to 100 and logarithmic beyond.{note}",
        ),
        "bias": CaptionedFigure(
            bias,
            "Bias, in units of the Cramér–Rao bound. A wide axis is linear up to 1 and logarithmic "
            f"beyond.{note}",
        ),
    }


def _with_unknowns(
    rows: pd.DataFrame, paired: pd.DataFrame, names: list[str], note: str
) -> dict[str, CaptionedFigure]:
    """The error beside that of mle, the median bias and the coverage."""
    # The error of mle is a unit in which all estimands can share a scale.
    unit = rows.groupby(["grid", "estimand"]).error_quantile.transform("first")
    ratios = _panels(_scaled(paired, "error_ratio"), names, "error / error of mle", 1.0)
    bias = _panels(_scaled(rows, "median_bias", unit), names, "median bias / error of mle", 0.0)
    coverage = _panels(_scaled(rows, "coverage"), names, "coverage of the 95% interval", 0.95)
    error = "The error is the size that 80% of errors stay within."
    return {
        "paired": CaptionedFigure(ratios, f"Left of 1 is more accurate than mle. {error}{note}"),
        "bias": CaptionedFigure(bias, f"The median of estimate − truth. {error}{note}"),
        "coverage": CaptionedFigure(coverage, f"A fit that failed counts as a miss.{note}"),
    }


def _scaled(rows: pd.DataFrame, measure: str, unit: Any = 1.0) -> pd.DataFrame:
    """``rows`` with ``measure`` in this ``unit``, as the columns value, mcse and exact."""
    exact = rows.get(f"exact_{measure}", np.nan)
    return rows.assign(value=rows[measure] / unit, mcse=rows[f"{measure}_mcse"] / unit, exact=exact / unit)


def _panels(rows: pd.DataFrame, names: list[str], axis: str, reference: float, linear: float = 1.0) -> Figure:
    """A panel for each estimand, all on one scale, with a band for each condition and a row for each name."""
    estimands = list(rows.estimand.unique())[:MOST]
    rows = rows[rows.estimand.isin(estimands)]
    cells = list(dict.fromkeys(zip(rows.position, rows.grid, strict=True)))
    shown = [name for name in names if rows.value[rows.estimator == name].notna().any()]
    lines = [(cell, name) for cell in cells for name in shown]
    width = max(2.6, 9.5 / max(len(estimands), 1.3))
    height = 1.5 + 0.21 * len(lines)
    figure, axes = new_figure(1, len(estimands), width=width, height=height, sharex=True, sharey=True)
    for ax, estimand in zip(axes[0], estimands, strict=True):
        for row in rows[(rows.estimand == estimand) & rows.estimator.isin(shown)].itertuples():
            place = lines.index(((row.position, row.grid), row.estimator))
            ax.errorbar(row.value, place, xerr=2 * row.mcse, markersize=5, **mark(names.index(row.estimator)))
            ax.plot(row.exact, place, zorder=3, **_THEORY)
        ax.axvline(reference, color="0.4", linewidth=0.8, linestyle=":")
        ax.set_title(label(estimand, 24), fontsize=10)
        ax.grid(False, axis="y")
        for k in range(1, len(cells)):
            ax.axhline(k * len(shown) - 0.5, color="0.7", linewidth=0.8)

    _scale(axes[0, 0], rows.value.dropna(), reference, linear)
    axes[0, 0].set_yticks(range(len(lines)), [label(name, 20) for _, name in lines], fontsize=9)
    axes[0, 0].set_ylim(max(len(lines), 1) - 0.5, -0.5)
    placed = rows.position.nunique() > 1
    conditions = axes[0, -1].secondary_yaxis("right")
    conditions.set_ticks(
        (np.arange(len(cells)) + 0.5) * len(shown) - 0.5,
        [f"{position}\n{grid} grid" if placed else f"{grid} grid" for position, grid in cells],
    )
    conditions.tick_params(length=0)
    conditions.spines["right"].set_visible(False)
    figure.supxlabel(axis, fontsize=10)
    if rows.exact.notna().any():
        legend(figure, {"exact theory": _THEORY})
    return figure


def _scale(ax: Axes, values: pd.Series, reference: float, linear: float) -> None:
    """One bad estimator must not squeeze all the others into a point."""
    largest = values.abs().max()
    if reference and largest > 4:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3) if largest < 300 else (1,)))
    elif not reference and largest > 4 * linear:
        ax.set_xscale("symlog", linthresh=linear, linscale=2)
        powers = np.arange(np.ceil(np.log10(largest / linear)) + 1)
        far = linear * 10 ** powers[:: 1 + len(powers) // 4]
        ax.xaxis.set_major_locator(FixedLocator(sorted([0, *far, *-far])))
    else:
        ax.locator_params(axis="x", nbins=4)
        return
    ax.autoscale_view(scaley=False)
    ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}".replace("e+0", "e").replace("-", "−")))
