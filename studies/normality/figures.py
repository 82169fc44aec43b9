"""The figures of a normality study."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ietdmfc.base.output.drawing import COLOURS, MARKERS, label, new_figure
from ietdmfc.studies.framework.panels import legend, log_ticks, mark, only_some
from ietdmfc.studies.framework.record import Study
from ietdmfc.studies.framework.report import CaptionedFigure
from ietdmfc.studies.normality.findings import EDGE, FREE, HEAVY, JOINT, WINDOW

MOST = 4
_MOST_ROWS = 6
_BAND = "The grey band is simultaneous, and crosses mark order statistics outside it."
_AXES = ("N(0, 1) quantile", "error / standard error")


def figures(study: Study) -> dict[str, CaptionedFigure]:
    """QQ plots for each part, the Mahalanobis distances, and the kurtosis under heavy tails."""
    points = study.data["qq"]
    single, joint = points[points.estimand != JOINT], points[points.estimand == JOINT]
    summary = study.summary().frame
    count = summary.estimand.nunique()
    note = only_some(MOST, count, "the least normal")

    def part(name: str) -> pd.DataFrame:
        rows = single[single.part == name]
        gaps = (rows.observed - rows.expected).abs().groupby(rows.estimand, sort=False).mean()
        return rows[rows.estimand.isin(gaps.nlargest(MOST).index)]

    if "windows" in study.tables:
        return _with_unknowns(study.tables["windows"].frame, part(WINDOW) if len(single) else single, note)
    heavy = part(HEAVY)
    curve = " A solid black curve is the exact law." if part(EDGE).exact.notna().any() else ""
    found = {
        "unconstrained": CaptionedFigure(
            _grid(part(FREE), "estimator", _AXES),
            f"Standardised errors against N(0, 1), with Gaussian innovations. {_BAND}{note}",
        ),
        "constrained": CaptionedFigure(
            _grid(part(EDGE), "case", _AXES),
            "The maximiser over Λ, by the position of the truth. A flat stretch is estimates that lie on the "
            f"edge.{curve} {_BAND}{note}",
        ),
        "heavy_tails": CaptionedFigure(
            _grid(heavy, "case", (_AXES[0], "simulated − normal quantile"), detrended=True),
            "The unconstrained estimate under heavy-tailed innovations, by the number of steps. The diagonal "
            f"is subtracted, so that normal errors lie along zero. {_BAND}{note}",
        ),
        "kurtosis": CaptionedFigure(
            _kurtosis(study.tables["tails"].frame, list(heavy.estimand.unique())),
            "Excess kurtosis under heavy-tailed innovations. Marks are simulated, with bars of two MCSE; a "
            f"black line joins the exact values, where theory has them.{note}",
        ),
    }
    if len(joint):
        found["mahalanobis"] = CaptionedFigure(
            _distances(joint), f"Squared Mahalanobis distances of the parameters against chi-square. {_BAND}"
        )
    return found


def _with_unknowns(windows: pd.DataFrame, points: pd.DataFrame, note: str) -> dict[str, CaptionedFigure]:
    """How the bias and the skewness fade, and the QQ plots of each window."""
    caption = "The estimates by the length of the window, with bars of two MCSE. Each has its own units."
    found = {
        "fading": CaptionedFigure(
            _fading(windows), caption + only_some(_MOST_ROWS, windows.estimand.nunique())
        )
    }
    if len(points):
        groups = points.case.str.removeprefix("a ") + ", " + points.estimator
        figure = _grid(points.assign(group=groups), "group", _AXES)
        found["windows"] = CaptionedFigure(figure, f"Standardised errors against N(0, 1). {_BAND}{note}")
    return found


def _fading(windows: pd.DataFrame) -> Figure:
    estimands = list(windows.estimand.unique())[:_MOST_ROWS]
    estimators = list(windows.estimator.unique())
    measures = {"median_bias": "median bias", "bias": "mean bias", "skewness": "skewness"}
    figure, axes = new_figure(len(estimands), len(measures), width=3.1, height=2.3, sharex=True)
    for row, estimand in zip(axes, estimands, strict=True):
        for ax, (measure, words) in zip(row, measures.items(), strict=True):
            ax.axhline(0, color="0.4", linewidth=0.8, linestyle="--")
            for k, name in enumerate(estimators):
                own = windows[(windows.estimand == estimand) & (windows.estimator == name)]
                style = mark(k) | {"linestyle": "-", "linewidth": 1, "markersize": 4}
                ax.errorbar(own.window, own[measure], 2 * own[f"{measure}_mcse"], **style)
            ax.set_title(f"{label(estimand, 20)}: {words}", fontsize=10)
    log_ticks(axes[0, 0], windows.window.tolist())
    for ax in axes[-1]:
        ax.set_xlabel("length of the window")
    if len(estimators) > 1:
        legend(figure, {name: mark(k) for k, name in enumerate(estimators)})
    return figure


def _qq(ax: Axes, rows: pd.DataFrame, *, detrended: bool = False) -> None:
    x = rows.expected
    base = x if detrended else 0.0
    outside = (rows.observed < rows.lower) | (rows.observed > rows.upper)
    ax.fill_between(x, rows.lower - base, rows.upper - base, color="0.85", linewidth=0)
    ax.plot(x, x - base, color="0.4", linewidth=0.8, linestyle="--")
    for chosen, marker, colour, size in ((~outside, "o", COLOURS[0], 2.5), (outside, "x", COLOURS[1], 4)):
        ax.plot(x[chosen], (rows.observed - base)[chosen], marker, color=colour, markersize=size)
    ax.plot(x, rows.exact.astype(float) - base, color="black", linewidth=0.9)


def _grid(points: pd.DataFrame, by: str, labels: tuple[str, str], *, detrended: bool = False) -> Figure:
    """A row of panels for each value of ``by``, and a column for each estimand; one estimand, one row."""
    groups, names = list(points[by].unique()), list(points.estimand.unique())
    shape = (len(groups), len(names)) if len(names) > 1 else (1, len(groups))
    figure, axes = new_figure(*shape, width=3.0, height=2.6, sharex=True, sharey=True)
    for ax, (group, name) in zip(
        axes.flat, [(group, name) for group in groups for name in names], strict=True
    ):
        _qq(ax, points[(points[by] == group) & (points.estimand == name)], detrended=detrended)
        ax.set_title(f"{label(name, 28)}\n{label(group, 28)}", fontsize=10)
    _name_axes(axes, *labels)
    return figure


def _name_axes(axes: np.ndarray, across: str, up: str) -> None:
    for ax in axes[-1]:
        ax.set_xlabel(across)
    for ax in axes[:, 0]:
        ax.set_ylabel(up)


def _distances(points: pd.DataFrame) -> Figure:
    groups = list(points.groupby(["part", "case", "estimator"], sort=False))
    figure, axes = new_figure(
        -(-len(groups) // 4), min(len(groups), 4), width=2.7, height=2.7, sharex=True, sharey=True
    )
    for ax, ((part, case, estimator), rows) in zip(axes.flat, groups, strict=False):
        _qq(ax, rows)
        ax.set_title(f"{label(estimator, 24) if part == FREE else part}\n{case}", fontsize=10)
        ax.set_xlabel("chi-square quantile")
    for ax in axes.flat[len(groups) :]:
        ax.set_visible(False)
    _name_axes(axes, "chi-square quantile", "squared distance")
    return figure


def _kurtosis(table: pd.DataFrame, names: list[str]) -> Figure:
    figure, axes = new_figure(1, len(names), width=3.0 if len(names) > 1 else 4.4, height=3.0, sharey=True)
    for ax, name in zip(axes.flat, names, strict=True):
        rows = table[table.estimand == name]
        x = np.arange(len(rows))
        simulated = rows[["excess_kurtosis", "excess_kurtosis_mcse"]].astype(float)
        ax.axhline(0, color="0.4", linewidth=0.8, linestyle="--")
        ax.plot(x, rows.exact_excess_kurtosis, color="black", linewidth=0.9, marker="_", markersize=12)
        ax.errorbar(x, simulated.iloc[:, 0], 2 * simulated.iloc[:, 1], fmt=MARKERS[0], markersize=4)
        ax.set_xticks(x, [case.split()[0] for case in rows.case])
        ax.set_title(label(name, 28), fontsize=10)
    _name_axes(axes, "steps in the window", "excess kurtosis")
    return figure
