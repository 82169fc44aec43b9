"""The figures of a consistency study."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from ietdmfc.base.output.drawing import COLOURS, MARKERS, label, new_figure
from ietdmfc.studies.consistency.ladders import REGIMES
from ietdmfc.studies.framework.result import Plate, Study

# A figure has room for so many estimands. The tables have them all.
MOST = 8
_MARKS = (
    "Marks are simulated, with bars of two Monte Carlo standard errors. Solid lines are the exact standard "
    "error of the unconstrained estimate, and dotted lines its floor where that is above zero."
)


def figures(study: Study) -> dict[str, Plate]:
    """The error of the parameters and, for a game, of the mean field, with a panel for each regime."""
    plates = {}
    for name, key, subject in (
        ("parameters", "verdicts", "the parameters"),
        ("mean_field", "mean_field_verdicts", "the mean field at the end of the window"),
    ):
        if verdicts := study.results.get(key):
            count = len(next(iter(verdicts.values())))
            note = f" Shown are the first {MOST} of {count}." * (count > MOST)
            figure = _panels(study.tables["curves"].frame, verdicts)
            plates[name] = Plate(figure, f"Root mean square error of {subject}. {_MARKS}{note}")
    return plates


def _panels(curves: pd.DataFrame, verdicts: dict[str, dict[str, str]]) -> Figure:
    names = list(next(iter(verdicts.values())))[:MOST]
    columns = min(len(verdicts), 2)
    rows = math.ceil(len(verdicts) / columns)
    figure, axes = new_figure(rows, columns, width=4.4 if columns > 1 else 6.0, height=3.3 + 0.4 / rows)
    for ax in axes.flat[len(verdicts) :]:
        ax.remove()
    for ax, (regime, own) in zip(axes.flat, verdicts.items(), strict=False):
        _panel(ax, curves[curves.regime == regime], names)
        kinds = sorted(set(own.values()))
        tally = ", ".join(f"{list(own.values()).count(kind)} {kind}" for kind in kinds)
        ax.set_title(f"{regime.capitalize()}: {kinds[0] if len(kinds) == 1 else tally}", fontsize=11)
        ax.set(xlabel=REGIMES[regime], ylabel="RMSE")
    keys = [
        Line2D([], [], color=COLOURS[k], marker=MARKERS[k], linestyle="", label=label(name, 18))
        for k, name in enumerate(names)
    ]
    keys.append(Line2D([], [], color="0.3", label="exact"))
    keys.append(Line2D([], [], color="0.3", linestyle=":", label="floor"))
    figure.legend(
        handles=keys, loc="outside lower center", ncols=min(len(keys), 2 * columns + 1), frameon=False
    )
    return figure


def _panel(ax: Axes, curves: pd.DataFrame, names: list[str]) -> None:
    curves = curves[np.isfinite(curves.exact.to_numpy(float)) & curves.estimand.isin(names)]
    if not len(curves):
        ax.text(0.5, 0.5, "no design to show", ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return
    for k, name in enumerate(names):
        own = curves[curves.estimand == name]
        seen = own[own.rmse > 0]
        ax.plot(own["size"], own.exact, color=COLOURS[k], linewidth=1.2)
        # A bar may not reach zero on a logarithmic axis.
        bars = [np.minimum(2 * seen.rmse_mcse, 0.9 * seen.rmse), 2 * seen.rmse_mcse]
        ax.errorbar(seen["size"], seen.rmse, bars, fmt=MARKERS[k], color=COLOURS[k], markersize=4.5)
        if len(own) and own.floor.iloc[0] > 0:
            ax.axhline(own.floor.iloc[0], color=COLOURS[k], linestyle=":", linewidth=1.2)
    ax.set(xscale="log", yscale="log")
    sizes = curves["size"].unique()
    ax.set_xticks(sizes, [f"{size:.0f}" if size >= 1000 and size < 1e6 else f"{size:.3g}" for size in sizes])
    low, high = ax.get_ylim()
    # A flat curve must look flat, so no axis spans less than a factor of ten.
    widen = math.sqrt(max(10 * low / high, 1.0))
    ax.set_ylim(low / widen, high * widen)
    ax.yaxis.set_major_locator(LogLocator(subs=(1.0, 2.0, 5.0) if high / low < 100 else (1.0,)))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_minor_locator(NullLocator())
