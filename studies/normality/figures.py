"""The figures of a normality study."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ietdmfc.base.output.drawing import COLOURS, MARKERS, label, new_figure
from ietdmfc.studies.framework.result import Plate, Study
from ietdmfc.studies.normality.findings import EDGE, FREE, HEAVY, JOINT

# A figure has room for so many estimands. The tables have them all.
MOST = 4
_BAND = "The grey band is simultaneous, and crosses mark order statistics outside it."
_SCORES = ("N(0, 1) quantile", "error / standard error")


def figures(study: Study) -> dict[str, Plate]:
    """QQ plots for each part, the Mahalanobis distances, and the kurtosis under heavy tails."""
    points = study.data["qq"]
    single, joint = points[points.estimand != JOINT], points[points.estimand == JOINT]
    summary = study.summary().frame
    count = summary.estimand.nunique()
    note = f" Shown are the {MOST} of {count} estimands that are furthest from normal." * (count > MOST)

    def part(name: str) -> pd.DataFrame:
        rows = single[single.part == name]
        gaps = (rows.observed - rows.expected).abs().groupby(rows.estimand, sort=False).mean()
        return rows[rows.estimand.isin(gaps.nlargest(MOST).index)]

    heavy = part(HEAVY)
    plates = {
        "unconstrained": Plate(
            _grid(part(FREE), "estimator", _SCORES),
            f"Standardised errors against N(0, 1), with Gaussian innovations. {_BAND}{note}",
        ),
        "constrained": Plate(
            _grid(part(EDGE), "case", _SCORES),
            "The maximiser over Λ, by the position of the truth. A flat stretch is estimates that lie on the "
            f"edge. A solid black curve is the exact law, where one flat side is within reach. {_BAND}{note}",
        ),
        "heavy_tails": Plate(
            _grid(heavy, "case", (_SCORES[0], "simulated − normal quantile"), detrended=True),
            "The unconstrained estimate under heavy-tailed innovations, by the number of steps. The diagonal "
            f"is subtracted, so that normal errors lie along zero. {_BAND}{note}",
        ),
        "kurtosis": Plate(
            _kurtosis(study.tables["tails"].frame, list(heavy.estimand.unique())),
            "Excess kurtosis under heavy-tailed innovations. Marks are simulated, with bars of two MCSE; the "
            f"black line joins the exact values.{note}",
        ),
    }
    if len(joint):
        plates["mahalanobis"] = Plate(
            _distances(joint), f"Squared Mahalanobis distances of the parameters against chi-square. {_BAND}"
        )
    return plates


def _qq(ax: Axes, rows: pd.DataFrame, *, detrended: bool = False) -> None:
    x, base = rows.expected, rows.expected * detrended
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
    figure, axes = new_figure(*shape, width=3.0, height=2.6, sharex=True, sharey=detrended)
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
    figure, axes = new_figure(-(-len(groups) // 4), min(len(groups), 4), width=2.7, height=2.7)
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
        x, simulated = np.arange(len(rows)), rows[["excess_kurtosis", "excess_kurtosis_mcse"]].astype(float)
        ax.axhline(0, color="0.4", linewidth=0.8, linestyle="--")
        ax.plot(x, rows.exact_excess_kurtosis, color="black", linewidth=0.9, marker="_", markersize=12)
        ax.errorbar(x, simulated.iloc[:, 0], 2 * simulated.iloc[:, 1], fmt=MARKERS[0], markersize=4)
        ax.set_xticks(x, [case.split()[0] for case in rows.case])
        ax.set_title(label(name, 28), fontsize=10)
    _name_axes(axes, "steps in the window", "excess kurtosis")
    return figure
