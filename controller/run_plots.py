"""Figures of a closed-loop run."""

from typing import Protocol

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.output.drawing import COLOURS, axes_or_new, new_figure
from ietdmfc.controller.forecast import Forecast
from ietdmfc.controller.loop import Trace


class Traced(Protocol):
    """What the figures need of a `Run`."""

    @property
    def trace(self) -> Trace:
        """The kept agents of the first replication."""

    @property
    def forecast(self) -> Forecast:
        """Has the observation times, and those of the modifications."""


def _fan(run: Traced, curves: Array, name: str, coordinate: int, ax: Axes | None) -> Axes:
    """Agents' ``curves`` (agent, time, state) behind the mean field, with the modifications marked."""
    n = run.trace.mean_field.shape[1]
    if not 0 <= coordinate < n:
        raise InputError(f"coordinate must lie between 0 and {n - 1}; got {coordinate}.")
    ax, which = axes_or_new(ax), f" {coordinate + 1}" if n > 1 else ""
    ax.plot(run.forecast.times, curves[..., coordinate].T, color=COLOURS[5], linewidth=0.5, alpha=0.5)
    ax.plot([], [], color=COLOURS[5], linewidth=1, label=name)
    ax.plot(
        run.forecast.times,
        run.trace.mean_field[:, coordinate],
        color=COLOURS[1],
        linewidth=2,
        label="actual mean field",
    )
    ax.plot(
        run.forecast.times, run.trace.equilibrium[:, coordinate], "k--", linewidth=1.3, label="equilibrium"
    )
    for k, time in enumerate(run.forecast.modify_at):
        ax.axvline(time, color="0.4", linestyle=":", linewidth=1, label=None if k else "modification")
    ax.set(xlabel="time $t$", ylabel=f"state{which}", xlim=run.forecast.times[[0, -1]])
    ax.legend(fontsize="small")
    return ax


def plot_paths(run: Traced, coordinate: int = 0, ax: Axes | None = None) -> Axes:
    """The kept agents' states."""
    return _fan(run, run.trace.paths, "agents' states", coordinate, ax)


def plot_predictions(run: Traced, coordinate: int = 0, ax: Axes | None = None) -> Axes:
    """The mean field that each kept agent expects."""
    return _fan(run, run.trace.predictions, "agents' predictions", coordinate, ax)


def plot_coordinates(run: Traced) -> Figure:
    """`plot_paths` for every coordinate of the state."""
    n = run.trace.mean_field.shape[1]
    figure, axes = new_figure(-(-n // 2), min(n, 2), width=5.2, height=3.6)
    for coordinate, ax in enumerate(axes.flat):
        plot_paths(run, coordinate, ax) if coordinate < n else ax.remove()
    return figure
