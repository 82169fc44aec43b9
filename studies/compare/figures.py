"""The figures of a comparison of estimators."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, NullLocator

from ietdmfc.base.output.drawing import COLOURS, MARKERS, label, new_figure
from ietdmfc.studies.framework.result import Plate, Study

# A figure has room for so many parameters. The tables have them all.
MOST = 4
_MARKS = "Marks are simulated, with bars of two MCSE; black strokes are exact theory."

#: From a table's rows: the simulated value, its MCSE and the exact value.
Measure = Callable[[pd.DataFrame], tuple[Any, Any, Any]]


def figures(study: Study) -> dict[str, Plate]:
    """The error against the Cramér–Rao bound, the paired differences and the bias."""
    rows = study.tables["measures"].frame
    names = list(rows.estimator.unique())
    keys = ["position", "grid", "estimand", "estimator"]
    paired = study.tables["paired"].frame.merge(rows[[*keys, "cramer_rao"]], on=keys)
    count = rows.estimand.nunique()
    note = f" {_MARKS}" + f" Shown are the first {MOST} of {count} parameters." * (count > MOST)

    def scaled(column: str, power: int = 1, unit: float = 1.0) -> Measure:
        def measure(own: pd.DataFrame) -> tuple[Any, Any, Any]:
            scale = unit / own.cramer_rao**power
            return own[column] * scale, own[f"{column}_mcse"] * scale, own[f"exact_{column}"] * scale

        return measure

    return {
        "rmse": Plate(
            _panels(rows, names, scaled("rmse"), "RMSE / Cramér–Rao bound", 1.0),
            "Root mean square error, as a multiple of the Cramér–Rao bound for that grid; further left is "
            "better. "
            "No unbiased estimator goes below 1." + note,
        ),
        "paired": Plate(
            _panels(
                paired, names, scaled("mse_difference", 2, 100), "MSE less that of wls (% of bound²)", 0.0
            ),
            "Paired difference in mean square error from wls on the same paths. Left of zero is better "
            "than wls. "
            "A wide axis is linear up to 100 and logarithmic beyond." + note,
        ),
        "bias": Plate(
            _panels(rows, names, scaled("bias"), "bias / Cramér–Rao bound", 0.0),
            "Bias, in units of the Cramér–Rao bound. A wide axis is linear up to 1 and logarithmic beyond."
            + note,
        ),
    }


def _panels(rows: pd.DataFrame, names: list[str], measure: Measure, axis: str, reference: float) -> Figure:
    estimands = list(rows.estimand.unique())[:MOST]
    cells = list(dict.fromkeys(zip(rows.position, rows.grid, strict=True)))
    shown = [name for name in names if name in set(rows.estimator)]
    height = 1.4 + len(cells) * (0.15 + 0.13 * len(shown))
    width = max(2.6, 9.5 / max(len(estimands), 1.3))
    figure, axes = new_figure(1, len(estimands), width=width, height=height, sharey=True)
    handles = []
    for slot, name in enumerate(shown):
        k = names.index(name)
        style: dict[str, Any] = {
            "color": COLOURS[k % 6],
            "marker": MARKERS[k % len(MARKERS)],
            "linestyle": "",
        }
        handles.append(Line2D([], [], **style))
        places = np.arange(len(cells)) + 0.8 * ((slot + 0.5) / len(shown) - 0.5)
        for ax, estimand in zip(axes[0], estimands, strict=True):
            value, mcse, exact = measure(rows[(rows.estimand == estimand) & (rows.estimator == name)])
            ax.errorbar(value, places, xerr=2 * mcse, markersize=5, **style)
            ax.plot(exact, places, "|", color="black", markersize=9, zorder=3)
    for ax, estimand in zip(axes[0], estimands, strict=True):
        ax.axvline(reference, color="0.4", linewidth=0.8, linestyle=":")
        _scale(ax, reference, 100.0 if "%" in axis else 1.0)
        ax.set_title(label(estimand, 24), fontsize=10)
        ax.grid(False, axis="y")
        for k in range(1, len(cells)):
            ax.axhline(k - 0.5, color="0.8", linewidth=0.8)
    placed = rows.position.nunique() > 1
    axes[0, 0].set_yticks(range(len(cells)), [f"{at}\n" * placed + f"{grid} grid" for at, grid in cells])
    axes[0, 0].set_ylim(len(cells) - 0.5, -0.5)
    figure.supxlabel(axis, fontsize=10)
    handles.append(Line2D([], [], color="black", marker="|", markersize=9, linestyle=""))
    texts = [*(label(name, 24) for name in shown), "exact theory"]
    figure.legend(handles, texts, loc="outside upper center", ncols=min(len(texts), 6), frameon=False)
    return figure


def _scale(ax: Axes, reference: float, linear: float) -> None:
    """One bad estimator must not squeeze all the others into a point."""
    low, high = ax.dataLim.intervalx
    if reference and high > 4:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 300 else (1,)))
    elif not reference and max(-low, high) > 4 * linear:
        ax.set_xscale("symlog", linthresh=linear, linscale=2)
        powers = np.arange(np.ceil(np.log10(max(-low, high) / linear)) + 1)
        far = linear * 10 ** powers[:: 1 + len(powers) // 4]
        ax.xaxis.set_major_locator(FixedLocator(sorted([0, -linear / 2, *far, *-far])))
    else:
        ax.locator_params(axis="x", nbins=5)
        return
    ax.autoscale_view()
    ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}".replace("e+0", "e").replace("-", "−")))
