"""The figure of profile likelihoods."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import Akima1DInterpolator
from scipy.special import chdtri

from ietdmfc.base.arrays import Array
from ietdmfc.base.output.drawing import COLOURS, label, new_figure
from ietdmfc.base.output.tables import Table, percent


def plot_profiles(curves: Mapping[str, tuple[Table, Array]], llf: float, alpha: float, kind: str) -> Figure:
    """A panel for each profile, with its interval shaded."""
    columns = 2 if len(curves) == 4 else min(len(curves), 3)
    figure, axes = new_figure(-(-len(curves) // columns), columns, width=3.4, height=2.6, sharey=True)
    cutoff = chdtri(1, alpha) / 2
    for ax, (name, (table, ends)) in zip(axes.flat, curves.items(), strict=False):
        frame = table.frame[np.isfinite(table.frame["value"])].drop_duplicates("value")
        values, heights = frame["value"].to_numpy(), frame["log_likelihood"].to_numpy() - llf
        if len(values) > 2:
            fine = np.interp(np.linspace(0, len(values) - 1, 200), np.arange(len(values)), values)
            ax.plot(fine, Akima1DInterpolator(values, heights)(fine), label="profile")
        ax.plot(values[heights.argmax()], 0, "o", color=COLOURS[0], markersize=4)
        ax.axhline(
            -cutoff, color="0.4", linestyle="--", linewidth=0.8, label=f"χ² cut-off for {percent(1 - alpha)}"
        )
        span = np.where(np.isfinite(ends), ends, values[[0, -1]])
        ax.axvspan(*span, color=COLOURS[0], alpha=0.12, linewidth=0, label=f"{kind} interval")
        ax.set(xlabel=label(name, 40), ylim=(-2 * cutoff, 0.15 * cutoff))
        ax.locator_params(axis="x", nbins=5)
    for ax in axes.flat[len(curves) :]:
        ax.remove()
    for ax in axes[:, 0]:
        ax.set_ylabel("relative log-likelihood")
    entries = axes[0, 0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=columns, frameon=False, fontsize="small")
    return figure
