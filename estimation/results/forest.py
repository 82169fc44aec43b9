"""Figures of intervals: a forest plot, or curves with bands. Each parameter has a scale of its own."""

import textwrap
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.output.drawing import COLOURS, DASHES, MARKERS, label, new_panels
from ietdmfc.base.output.notation import Label
from ietdmfc.base.output.tables import Table

MOST_AGENTS, MOST_PANELS = 40, 24
_LINE_INCHES = 0.17


def plot_intervals(table: Table, cuts: Array, limit_name: str, ax: Axes | None = None) -> Axes:
    """Draw a result's table. ``cuts`` (row, 2) holds the limits that cut each row's interval, or NaN."""
    frame = table.frame.assign(least=cuts[:, 0], most=cuts[:, 1])
    title = [table.title]
    for key, most in (("agent", MOST_AGENTS), ("parameter", MOST_PANELS)):
        names = frame[key].unique() if key in frame else ()
        if len(names) > most:
            frame = frame[frame[key].isin(names[:most])]
            title.append(f"(the first {most} of {len(names):,} {key}s)")
    draw = _bands if "t" in frame else _forest
    panels = draw(table, frame, limit_name, ax)

    entries: dict[str, Any] = {}
    for panel in panels:
        handles, texts = panel.get_legend_handles_labels()
        entries |= dict(zip(texts, handles, strict=True))
    if limit_name in entries:
        entries[limit_name] = entries.pop(limit_name)  # The limits come after the fits.
    figure: Any = panels[0].figure
    if ax is None:
        heading = _wrapped(" ".join(title), figure.get_figwidth())
        figure.suptitle(heading, fontsize="medium")
        figure.set_figheight(figure.get_figheight() + _LINE_INCHES * heading.count("\n"))
        if entries:
            figure.legend(entries.values(), entries, loc="outside lower center", ncols=4, frameon=False)
    else:
        ax.set_title(_wrapped(" ".join(title), ax.bbox.width / figure.dpi), fontsize="medium")
        if entries:
            ax.legend(entries.values(), entries, fontsize="small")
    return panels[0]


def _wrapped(title: str, inches: float) -> str:
    return textwrap.fill(label(title, 600), max(int(12 * inches), 20))


def _name(table: Table, text: str, most: int = 40) -> str:
    return label(Label(table.labels[text]) if table.labels and text in table.labels else text, most)


def _forest(table: Table, frame: Any, limit_name: str, ax: Axes | None) -> list[Axes]:
    """A panel for each parameter and a line in it for each agent. Several fits share that line."""
    parameters = list(frame["parameter"].unique())
    agents = list(frame["agent"].unique()) if "agent" in frame else []
    fits = list(frame[table.across].unique()) if table.across else [None]
    lines = max(len(agents), 1)
    owners = [f"agent {_name(table, agent, 20)}" for agent in agents] if lines > 1 else []
    if ax is None:
        # One interval needs width, and many need height.
        rows = len(parameters) if lines == 1 and len(parameters) <= 6 else ceil(len(parameters) / 4)
        columns = ceil(len(parameters) / rows)
        height = 0.6 + lines * (0.06 + 0.14 * len(fits)) + 0.9 / rows
        panels = new_panels(len(parameters), columns, width=max(6.4 / columns, 2.8), height=height)
        for k, (panel, name) in enumerate(zip(panels, parameters, strict=True)):
            panel.set_yticks(range(len(owners)), owners if k % columns == 0 else [""] * len(owners))
            panel.set(ylim=(lines - 0.5, -0.5), xlabel=_name(table, name))
            panel.locator_params(axis="x", nbins=6 if columns == 1 else 4)
    else:
        panels = [ax] * len(parameters)
        names = [_name(table, name) for name in parameters]
        ticks = [f"{name}, {owner}" for name in names for owner in owners] or names
        ax.set_yticks(range(len(ticks)), ticks)
        ax.set(ylim=(len(ticks) - 0.5, -0.5), xlabel="value")

    line_of = {agent: line for line, agent in enumerate(agents)}
    for k, (panel, parameter) in enumerate(zip(panels, parameters, strict=True)):
        for j, fit in enumerate(fits):
            own = frame[frame["parameter"] == parameter]
            own = own if fit is None else own[own[table.across] == fit]
            places = own["agent"].map(line_of).to_numpy(float) if agents else np.zeros(len(own))
            places = places + 0.8 * ((j + 0.5) / len(fits) - 0.5) + (0 if ax is None else k * lines)
            _draw_intervals(panel, own, places, j, None if fit is None else _name(table, fit))
            _mark_limits(panel, own, places, limit_name)
    return panels


def _draw_intervals(ax: Axes, rows: Any, places: Array, style: int, name: str | None) -> None:
    colour, marker = COLOURS[style % len(COLOURS)], MARKERS[style % len(MARKERS)]
    estimates, ends = rows["estimate"].to_numpy(), rows[["lower", "upper"]].to_numpy()
    # An end at infinity is drawn as an arrow, as far out as the other end or as a few standard errors.
    spans = np.column_stack([np.abs(ends - estimates[:, None]), 3 * rows["std_error"]])
    reach = np.where(np.isfinite(spans), spans, 0.0).max(axis=1, initial=0.0)
    drawn = np.where(np.isinf(ends), estimates[:, None] + np.outer(reach, [-1.5, 1.5]), ends)
    ax.hlines(places, *drawn.T, color=colour)
    ax.plot(estimates, places, marker, color=colour, markersize=4, label=name)
    for side, arrow in enumerate("<>"):
        if (endless := np.isinf(ends[:, side])).any():
            ax.plot(drawn[endless, side], places[endless], arrow, color=colour, markersize=5)
    for place in places[np.isnan(estimates)]:
        where = ax.get_yaxis_transform()
        ax.text(0.02, place, "no estimate", transform=where, va="center", color=colour, fontsize="small")


def _mark_limits(ax: Axes, rows: Any, places: Array, name: str) -> None:
    cuts = np.concatenate([rows["least"], rows["most"]])
    if not np.isnan(cuts).all():
        ax.plot(cuts, np.tile(places, 2), "|", color="black", ms=9, mew=1.8, label=name)


def _bands(table: Table, frame: Any, limit_name: str, ax: Axes | None) -> list[Axes]:
    """A panel for each parameter and a curve in it for each agent."""
    parameters = list(frame["parameter"].unique())
    keys = [key for key in ("parameter", "agent") if key in frame]
    curves = list(frame.groupby(keys, sort=False))
    together = len(curves) if ax is not None else len(curves) // len(parameters)
    if together > len(COLOURS):
        raise InputError(f"{together} curves are too many for one plot. Fit fewer agents, or use table().")
    columns = 1 if len(parameters) <= 2 else 2
    panels = [ax] if ax is not None else new_panels(len(parameters), columns, width=6.4 - columns, height=2.8)

    for k, ((parameter, *agent), rows) in enumerate(curves):
        panel, style = panels[k // together], k % together
        names = [_name(table, parameter)] if ax is not None else []
        names += [f"agent {_name(table, one, 20)}" for one in agent]
        colour, dashes = COLOURS[style], DASHES[style % len(DASHES)]
        panel.plot(rows["t"], rows["estimate"], color=colour, linestyle=dashes, label=", ".join(names))
        panel.fill_between(rows["t"], rows["lower"], rows["upper"], color=colour, alpha=0.2, linewidth=0)
        for cuts in (rows["least"], rows["most"]):
            if cuts.notna().any():
                panel.plot(rows["t"], cuts, color="black", marker="_", linewidth=1.5, label=limit_name)
    for panel, parameter in zip(panels, parameters, strict=False):
        own = frame if ax is not None else frame[frame["parameter"] == parameter]
        # The first bands can be thousands of times as wide as the rest.
        later = own[own["t"] >= own["t"].quantile(0.1)]
        low, high = later["lower"].min(), later["upper"].max()
        if low < high:
            panel.set_ylim(low - 0.2 * (high - low), high + 0.2 * (high - low))
        panel.set_xlabel("observations up to time $t$")
        panel.set_ylabel("estimate" if ax is not None else _name(table, parameter))
    return panels
