"""Figures of a posterior: the chains, two parameters with Λ, and the predictive paths."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ietdmfc.base.arrays import Array, square_root
from ietdmfc.base.output.drawing import COLOURS, DASHES, axes_or_new, label, new_figure
from ietdmfc.base.output.tables import percent
from ietdmfc.dynamics.state_space import numbered
from ietdmfc.estimation.mle.hypotheses import region_radius
from ietdmfc.estimation.mle.maximiser import Maximiser
from ietdmfc.estimation.sets.error_sets import ErrorSet, Round


def plot_trace(names: Sequence[str], values: Array, diverging: Array, convergence: Array) -> Figure:
    """For each quantity of ``values`` (chain, draw, quantity), every chain's histogram and its trace."""
    figure, axes = new_figure(len(names), 2, height=2.2)
    diverged = np.nonzero(diverging)
    series = zip(map(label, names), np.moveaxis(values, -1, 0), convergence.T, strict=True)
    for (density, trace), (name, draws, measures) in zip(axes, series, strict=True):
        edges = np.linspace(draws.min(), draws.max(), 41)
        for k, chain in enumerate(draws):
            colour, dashes = COLOURS[k % len(COLOURS)], DASHES[k % len(DASHES)]
            density.hist(
                chain, edges, density=True, histtype="step", color=colour, ls=dashes, label=f"chain {k}"
            )
            trace.plot(chain, color=colour, linewidth=0.4, alpha=0.6)
        trace.plot(diverged[1], draws[diverged], "x", color="black", label="divergence")
        density.set(xlabel=name, ylabel="density")
        density.locator_params(axis="x", nbins=5)
        trace.set(xlabel="draw", ylabel=name)
        trace.set_title(
            "R-hat {:.3f}, ESS {:,.0f} (bulk), {:,.0f} (tail)".format(*measures), fontsize="medium"
        )
    handles = axes[0, 0].get_legend_handles_labels()[0][:8]
    handles += axes[0, 1].get_legend_handles_labels()[0] if diverged[0].size else []
    figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False)
    return figure


def _outline(error_set: ErrorSet, pair: list[int], draws: Array) -> Array:
    """Λ's outline. A curved one gets more points beside ``draws``, which may lie within one usual step."""
    if not isinstance(error_set, Round):
        return error_set.outline(*pair)
    center, axes = error_set.interior[pair], np.linalg.qr(error_set.axes[pair].T).R
    points = np.array([1, 1j]) @ np.linalg.solve(axes.T, (draws - center).T)
    reach = min(3 * np.abs(np.angle(points / points[0])).max(), np.pi)
    angles = np.angle(points[0]) + np.union1d(
        np.linspace(-np.pi, np.pi, 361), np.linspace(-reach, reach, 361)
    )
    return np.asarray(center + np.column_stack([np.cos(angles), np.sin(angles)]) @ axes)


def plot_joint(
    theta: Array, maximiser: Maximiser, agent: int, pair: list[int], parameters: tuple[str, ...], alpha: float
) -> Figure:
    """Two panels, the whole of Λ and a close view of the draws ``theta`` (draw, parameter)."""
    evidence, draws = maximiser.evidence, theta[:, pair]
    free, best = evidence.estimate[agent, pair], maximiser.theta[agent, pair]
    spread = maximiser.scale[agent] * square_root(evidence.factor.cov[np.ix_(pair, pair)])
    angles = np.linspace(0, 2 * np.pi, 361)
    circle = region_radius(maximiser, 2, alpha)[agent] * np.array([np.cos(angles), np.sin(angles)])
    ellipse = free + (spread @ circle).T
    figure, ((whole, close),) = new_figure(1, 2, width=4.6, height=4.4)
    projected = len(parameters) > 2
    if projected:
        figure.suptitle(f"A projection onto 2 of the {len(parameters)} parameters", fontsize="medium")
    for ax, title in ((whole, "Overview"), (close, "Close view of the posterior")):
        if maximiser.error_set is not None:
            outline = _outline(maximiser.error_set, pair, draws)
            ax.fill(*outline.T, facecolor="0.5", alpha=0.12)
            ax.plot(
                *outline.T, color="0.35", linewidth=1, label="projection of Λ" if projected else "error set Λ"
            )
        ax.plot(*draws.T, ".", color=COLOURS[0], markersize=3, alpha=0.4, label="posterior draws")
        ax.plot(*ellipse.T, "--", color=COLOURS[1], label=f"{percent(1 - alpha)} confidence ellipse")
        if maximiser.active[agent].any():
            ax.plot(*free, "+", color=COLOURS[1], markersize=8, label="unconstrained estimate")
        ax.plot(*best, "D", color="black", markersize=5, markeredgecolor="white", label="MLE")
        ax.set(xlabel=label(parameters[pair[0]], 40), ylabel=label(parameters[pair[1]], 40), title=title)
        ax.locator_params(nbins=5)
    shown = np.vstack([draws, best])
    margin = 0.15 * np.ptp(shown, axis=0)
    xlim, ylim = np.array([shown.min(axis=0) - margin, shown.max(axis=0) + margin]).T
    close.set(xlim=xlim, ylim=ylim)
    figure.legend(*whole.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def plot_predictive(times: Array, path: Array, replicas: Array, ax: Axes | None = None) -> Axes:
    """The observed ``path`` (time, state) in the band of ``replicas`` (draw, time, state)."""
    ax, mean = axes_or_new(ax), replicas.mean(axis=0)
    lower, upper = np.quantile(replicas - mean, [0.025, 0.975], axis=0)
    for k, name in enumerate(numbered("x", path.shape[1])):
        colour = COLOURS[k % len(COLOURS)]
        ax.fill_between(times, lower[:, k], upper[:, k], color=colour, alpha=0.2, linewidth=0)
        ax.plot(
            times,
            (path - mean)[:, k],
            ".",
            color=colour,
            ls=DASHES[k % len(DASHES)],
            ms=3,
            label=f"observed {name}",
        )
    ax.set(
        xlabel="time $t$",
        ylabel="state − predictive mean",
        title="95% posterior predictive band at each time",
    )
    ax.legend()
    return ax
