"""The figures of the demo: the paper's three, and the comparison of strategies."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ietdmfc.base.output.drawing import COLOURS, DASHES, new_figure
from ietdmfc.controller.run_plots import plot_paths, plot_predictions
from ietdmfc.controller.runs import Run
from ietdmfc.studies.demo.reproduction import ASSUMPTION, Demo

SHOWN_ESTIMATES = 30


def _finished(figure: Figure, titles: list[str]) -> Figure:
    for letter, ax, title in zip("abcd", figure.axes, titles, strict=False):
        ax.set_title(f"({letter}) {title}", loc="left", fontsize="medium")
    figure.supxlabel(ASSUMPTION, fontsize="small", color="0.35")
    return figure


def _when(result: Run) -> str:
    return "$t$ = " + " and ".join(f"{time:g}" for time in result.forecast.modify_at)


def _mean_fields(demo: Demo, names: list[str], ax: Axes, *, averaged: bool) -> None:
    for k, name in enumerate(names):
        result, colour = demo.runs[name], "black" if name == "complete information" else COLOURS[k - 1]
        mean_field = result.mean_field if averaged else result.trace.mean_field
        ax.plot(result.times, mean_field[:, 0], color=colour, linestyle=DASHES[k], label=name)
    ax.set(xlabel="time $t$", ylabel="mean field", xlim=result.times[[0, -1]])
    ax.legend(fontsize="small")


def trajectories(demo: Demo) -> Figure:
    """The paper's first simulation figure: agents' states under three kinds of information."""
    figure, axes = new_figure(2, 2, width=4.8, sharey=True)
    names = ["complete information", "no modification", "paper, once"]
    for name, ax in zip(names, axes.flat, strict=False):
        plot_paths(demo.runs[name], ax=ax)
    _mean_fields(demo, names, axes[1, 1], averaged=False)
    for ax in axes[:, 1]:
        ax.tick_params(labelleft=True)
    modified = f"Erroneous information, modified at {_when(demo.runs[names[2]])}"
    return _finished(figure, ["Complete information", "Erroneous information", modified, "Mean fields"])


def estimates(demo: Demo) -> Figure:
    """The second: estimates of the initial errors as the window lengthens, here with 95% bands."""
    figure, ((mean, private),) = new_figure(1, 2, width=4.8, height=3.7)
    running = demo.fit.running()
    times, bands = demo.runs["no modification"].times[1:], running.conf_int()
    for parameter, ax in enumerate([mean, private]):
        for agent, truth in enumerate(demo.truth[:, parameter]):
            colour = COLOURS[agent]
            curve = running.params[agent, :, parameter]
            ax.plot(times, curve, color=colour, linestyle=DASHES[agent], label=f"agent {agent + 1}")
            ax.fill_between(times, *bands[agent, :, parameter].T, color=colour, alpha=0.18, linewidth=0)
            ax.axhline(truth, color="black", linewidth=0.7)
        ax.plot([], [], color="black", linewidth=0.7, label="truth")
        low, high = demo.truth[:, parameter].min(), demo.truth[:, parameter].max()
        ax.set(xlabel="observations up to time $t$", ylabel="estimate, with 95% band")
        ax.set(xlim=(0, times[-1]), ylim=(low - 3, high + 3))
        ax.legend(fontsize="small", ncols=2, loc="lower right")
    return _finished(figure, ["Mean error", "Private errors"])


def _state_estimates(result: Run, ax: Axes) -> None:
    trace, agents = result.trace, np.arange(1, SHOWN_ESTIMATES + 1)
    for k, time in enumerate(result.forecast.modify_at):
        index = int(np.searchsorted(result.times, time))
        estimate, colour = trace.predictions[:SHOWN_ESTIMATES, index, 0], COLOURS[k]
        lower, upper = trace.lower[:SHOWN_ESTIMATES, k, 0], trace.upper[:SHOWN_ESTIMATES, k, 0]
        ax.vlines(agents + 0.3 * k, lower, upper, color=colour, linewidth=0.8 + k)
        ax.plot(agents + 0.3 * k, estimate, "os"[k], color=colour, markersize=3, label=f"at $t$ = {time:g}")
        ax.axhline(trace.mean_field[index, 0], color=colour, linestyle="--", linewidth=0.8)
    ax.plot([], [], "k--", linewidth=0.8, label="actual")
    ax.set(xlabel="agent", ylabel="mean field, with 95% interval", ymargin=0.2)
    ax.autoscale_view()
    ax.legend(fontsize="small", ncols=3, loc="upper center")


def predictions(demo: Demo) -> Figure:
    """The third: the mean field that agents expect, and their estimates of it."""
    figure, axes = new_figure(2, 2, width=4.8)
    never, once, twice = (demo.runs[name] for name in ("no modification", "paper, once", "paper, twice"))
    for result, ax in zip([never, once, twice], axes.flat, strict=False):
        plot_predictions(result, ax=ax).set_ylabel("mean field")
    _state_estimates(twice, axes[1, 1])
    titles = [f"Modified at {_when(result)}" for result in (once, twice)]
    return _finished(figure, ["No modification", *titles, "Estimates of the mean field in (c)"])


def comparison(demo: Demo) -> Figure:
    """The mean field and the regret under each strategy."""
    figure, ((fields, regrets),) = new_figure(1, 2, width=5.0, height=3.7)
    shown = ["complete information", "no modification", "paper, twice", "carried, planned"]
    _mean_fields(demo, shown, fields, averaged=True)
    fields.set_ylim(top=1.45 * fields.get_ylim()[1])
    fields.legend(fontsize="small", loc="upper right")
    frame = demo.comparison().frame
    names = [
        name if at == "never" else f"{name}\n({at})" for name, at in frame[["strategy", "modify_at"]].values
    ]
    bars = regrets.barh(names, frame["regret"], color=COLOURS[5], height=0.6, label="simulated")
    regrets.plot(frame["forecast"], names, "k|", markersize=14, label="forecast")
    regrets.bar_label(bars, fmt="%.1f", padding=5, fontsize="small")
    regrets.tick_params(axis="y", labelsize="small")
    regrets.set(xlabel="regret", xlim=(0, 1.15 * frame["regret"].max()), ylim=(len(names) - 0.5, -0.5))
    regrets.legend(fontsize="small", loc="lower right")
    return _finished(figure, ["Mean fields, averaged over populations", "Regret, by modification times"])


FIGURES: dict[str, Callable[[Demo], Figure]] = {
    "fig_1_trajectories": trajectories,
    "fig_2_estimates": estimates,
    "fig_3_predictions": predictions,
    "comparison": comparison,
}
