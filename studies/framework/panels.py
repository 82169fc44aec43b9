"""What the figures of all studies share."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ietdmfc.base.output.drawing import COLOURS, MARKERS, label

# Black and grey, which end the palette, are kept for theory.
_SERIES_COLOURS = COLOURS[:6]


def mark(series: int) -> dict[str, Any]:
    """The colour and marker of the series with this number."""
    colour = _SERIES_COLOURS[series % len(_SERIES_COLOURS)]
    return {"color": colour, "marker": MARKERS[series % len(MARKERS)], "linestyle": ""}


def legend(figure: Figure, styles: Mapping[str, Mapping[str, Any]]) -> None:
    """One legend above the panels, from the style of each thing that was drawn."""
    handles = [Line2D([], [], **style) for style in styles.values()]
    names = [label(name, 28) for name in styles]
    # About an inch and a half for each entry.
    columns = min(len(names), max(int(figure.get_figwidth() / 1.5), 2))
    figure.legend(handles, names, loc="outside upper center", ncols=columns, frameon=False)


def log_ticks(ax: Axes, values: Sequence[float], apart: float = 1.8) -> None:
    """A logarithmic x axis with ticks at ``values``, but for those that would print over the next."""
    ticks: list[float] = []
    for value in sorted(set(values), reverse=True):
        if not ticks or ticks[-1] >= apart * value:
            ticks.append(value)
    ax.set_xscale("log")
    ax.set_xticks(ticks, [f"{tick:,.0f}" if 1000 <= tick < 1e6 else f"{tick:.3g}" for tick in ticks])
    ax.set_xticks([], minor=True)


def only_some(shown: int, count: int, which: str = "the first") -> str:
    """The end of a caption, if a figure has no room for all ``count`` estimands. The tables have them all."""
    return f" Of {count} estimands, {which} {shown} are shown." if count > shown else ""
