"""The figure of estimated states."""

from collections.abc import Mapping
from itertools import islice

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ietdmfc.base.output.drawing import COLOURS, label, new_figure
from ietdmfc.estimation.states.path import StatePath, gaps

MOST_AGENTS, MOST_PANELS = 4, 8


def _draw(ax: Axes, path: StatePath, coordinate: int, colour: str, name: str | None) -> None:
    """One agent's band, path and readings. ``name`` labels the path, if several agents are drawn."""
    order = np.argsort(path.times, kind="stable")
    # The intervals at the two ends of a gap say nothing of the wider ones within it, so it stays blank.
    for rows in np.split(order, gaps(path.times[order]) + 1):
        times, (mean, _, lower, upper) = path.times[rows], path.values[:, rows, coordinate]
        if np.ptp(times):
            band = None if name else "interval"
            ax.fill_between(times, lower, upper, color=colour, alpha=0.22, linewidth=0, label=band)
            ax.plot(times, mean, color=colour, linewidth=1.3, label=name or "estimate")
        else:
            arms = [mean - lower, upper - mean]
            ax.errorbar(times, mean, arms, color=colour, marker="s", markersize=3, label=name or "estimate")
    for reading in np.flatnonzero(np.equal(path.measured, coordinate)):
        values, shade = path.readings[:, reading], colour if name else "0.15"
        ax.plot(path.reading_times, values, ".", color=shade, markersize=3, label=None if name else "reading")


def plot_states(names: tuple[str, ...], paths: Mapping[str, StatePath], title: str) -> Figure:
    """A panel for each state, and one for each reading that is not of one state."""
    shown = dict(islice(paths.items(), MOST_AGENTS))
    first = next(iter(shown.values()))
    mixed = [k for k, coordinate in enumerate(first.measured) if coordinate >= len(names)]
    panels = [*names, *("reading" if len(first.measured) == 1 else f"reading {k + 1}" for k in mixed)]
    if len(paths) > MOST_AGENTS:
        title += f" (the first {MOST_AGENTS} of {len(paths):,} agents)"
    if len(panels) > MOST_PANELS:
        title += f" (the first {MOST_PANELS} of {len(panels)} panels)"
    figure, axes = new_figure(
        min(len(panels), MOST_PANELS), 1, width=7.5, height=2.3 + (len(panels) == 1), sharex=True
    )
    for coordinate, (ax, panel) in enumerate(zip(axes[:, 0], panels, strict=False)):
        drawn = {agent: path for agent, path in shown.items() if coordinate < path.values.shape[-1]}
        for colour, (agent, path) in zip(COLOURS, drawn.items(), strict=False):
            _draw(ax, path, coordinate, colour, f"agent {label(agent, 20)}" if len(shown) > 1 else None)
        if all(np.isnan(path.values[..., coordinate]).all() for path in drawn.values()):
            ax.text(0.5, 0.5, "not identified by the readings", ha="center", transform=ax.transAxes)
        ax.set_ylabel(label(panel, 24))
    axes[0, 0].set_title(title, fontsize="medium")
    axes[-1, 0].set_xlabel("time")
    entries = {
        text: handle
        for ax in axes[:, 0]
        for handle, text in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(), list(entries), loc="outside lower center", ncols=MOST_AGENTS, frameon=False
    )
    return figure
