"""The figures of a control study."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ietdmfc.base.output.drawing import COLOURS, MARKERS, new_figure
from ietdmfc.diagnostics.montecarlo.listings import counted
from ietdmfc.studies.control.strategies import COMPLETE, NEGLIGIBLE, PAPER, STRATEGIES
from ietdmfc.studies.framework.panels import legend, log_ticks
from ietdmfc.studies.framework.record import Study
from ietdmfc.studies.framework.report import CaptionedFigure

_COLOURS = dict(zip(STRATEGIES, (COLOURS[k] for k in (6, 7, 1, 4, 0, 2)), strict=True))
_MARKS = "Marks are simulated, with bars of two MCSE, and lines are the forecast"
_BOUND = ", which is left out for a strategy whose error set makes it wrong."


def figures(study: Study) -> dict[str, CaptionedFigure]:
    """The comparison, the regret over noise and size, the errors in time, and the averaging over agents."""
    regret = study.tables["regret"].frame
    wrong = set(regret.strategy[~regret.exact & (regret.theory != "agrees")])

    def without_wrong(rows: pd.DataFrame) -> pd.DataFrame:
        forecasts = [name for name in rows if name.endswith("forecast")]
        return rows.assign(**{name: rows[name].mask(rows.strategy.isin(wrong)) for name in forecasts})

    summary = without_wrong(study.summary().frame)
    if PAPER in wrong:
        summary["difference_forecast"] = np.nan
    found = {
        "comparison": _comparison(summary),
        "conditions": _conditions(without_wrong(regret), study.results["noise_agents"]),
        "errors": _errors(without_wrong(study.data["curves"])),
    }
    if "rates" in study.tables:
        found["averaging"] = _averaging(without_wrong(study.tables["errors"].frame))
    return found


def _style(strategy: str) -> dict[str, Any]:
    # Strategies often coincide, so the marks are open and shrink from each to the next.
    k = STRATEGIES.index(strategy)
    marks = {"marker": MARKERS[k], "markersize": (5, 5, 10, 6, 5, 6)[k], "markerfacecolor": "none"}
    return {"color": _COLOURS[strategy], "linestyle": "", **marks}


def _series(ax: Axes, strategy: str, x: Any, simulated: Any, mcse: Any, forecast: Any) -> None:
    ax.plot(x, forecast, color=_COLOURS[strategy], linewidth=1, marker="_" if len(x) == 1 else "")
    ax.errorbar(x, simulated, 2 * mcse, elinewidth=1, **_style(strategy))


def _legend(figure: Figure, strategies: Iterable[str], forecasts: pd.Series) -> None:
    styles = {name: _style(name) for name in strategies}
    if forecasts.notna().any():
        styles["forecast"] = {"color": "0.3", "linewidth": 1}
    legend(figure, styles)


def _log_y(ax: Axes, values: pd.Series) -> None:
    if len(values) and values.min() > 0 and values.max() > 20 * values.min():
        ax.set_yscale("log")


def _label_bar(ax: Axes, place: int, value: float, whisker: float, slight: float) -> None:
    """Write ``value`` at the end of its bar's whisker."""
    side = -1 if value < -slight else 1
    text = "≈ 0" if 0 < abs(value) <= slight else f"{value:.3g}".replace("-", "−")
    align = "left" if side > 0 else "right"
    end = (value + side * whisker, place)
    ax.annotate(text, end, (4 * side, 0), textcoords="offset points", ha=align, va="center", fontsize=9)


def _comparison(rows: pd.DataFrame) -> CaptionedFigure:
    figure, axes = new_figure(1, 2, width=4.6, height=3.3, sharey=True)
    places, colours = np.arange(len(rows)), [_COLOURS[name] for name in rows.strategy]
    columns = (("regret", "mcse", "forecast"), ("difference", "difference_mcse", "difference_forecast"))
    for ax, (value, mcse, forecast) in zip(axes[0], columns, strict=True):
        ax.barh(places, rows[value], 0.5, xerr=2 * rows[mcse], color=colours, alpha=0.75)
        # Below its bar, where it cannot come between the bar and its label.
        ax.plot(rows[forecast], places + 0.38, "k^", markersize=5, label="forecast")
        ax.axvline(0, color="0.3", linewidth=0.8)
        for place, row in enumerate(rows.to_dict("records")):
            _label_bar(ax, place, row[value], 2 * row[mcse], NEGLIGIBLE * row["regret"])
        low, high = ax.get_xlim()
        room = 0.2 * (high - low)
        ax.set_xlim(low - room if low < 0 else low, high + room)
    axes[0, 0].set_yticks(places, list(rows.strategy))
    axes[0, 0].invert_yaxis()
    axes[0, 0].set_xlabel("regret")
    axes[0, 1].set_xlabel("regret less that of the paper's method")
    if rows.forecast.notna().any():
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", frameon=False)
    caption = (
        "The regret of each strategy in the scenario, and its paired difference from the paper's method. "
        f"Bars are simulated, with whiskers of two MCSE, and triangles are the forecast{_BOUND}"
    )
    return CaptionedFigure(figure, caption)


def _conditions(rows: pd.DataFrame, agents: int) -> CaptionedFigure:
    rows = rows[rows.strategy != COMPLETE]
    figure, axes = new_figure(1, 2, width=4.6, height=3.7, sharey=True)
    panels = (
        (rows[rows.agents == agents], "noise", "factor on D", counted(agents, "agent")),
        (rows[rows.noise == 1], "agents", "agents", "the scenario's D"),
    )
    for ax, (panel, key, name, title) in zip(axes[0], panels, strict=True):
        for strategy, own in panel.groupby("strategy", sort=False):
            _series(ax, strategy, own[key], own.regret, own.mcse, own.forecast)
        log_ticks(ax, panel[key].tolist())
        ax.set_xlabel(name)
        ax.set_title(title, fontsize=10)
    _log_y(axes[0, 0], rows.regret)
    axes[0, 0].set_ylabel("regret")
    _legend(figure, rows.strategy, rows.forecast)
    return CaptionedFigure(figure, f"The regret over noise and over population size. {_MARKS}{_BOUND}")


def _errors(curves: pd.DataFrame) -> CaptionedFigure:
    figure, axes = new_figure(width=9.2, height=4.0)
    ax, curves = axes[0, 0], curves[curves.strategy != COMPLETE]
    for strategy, own in curves.groupby("strategy", sort=False):
        some = own.iloc[:: max(len(own) // 20, 1)]
        ax.plot(own.t, own.forecast, color=_COLOURS[strategy], linewidth=1, drawstyle="steps-post")
        ax.errorbar(some.t, some.rmse, 2 * some.mcse, elinewidth=1, **_style(strategy))
    _log_y(ax, curves.rmse)
    ax.set(xlabel="time $t$", ylabel="RMSE of an agent's prediction")
    _legend(figure, curves.strategy, curves.forecast)
    caption = "The distance from an agent's prediction to the mean field, just after each observation."
    return CaptionedFigure(figure, f"{caption} {_MARKS}{_BOUND}")


def _averaging(rows: pd.DataFrame) -> CaptionedFigure:
    rows = rows[(rows.noise == 1) & (rows.modification == 1)]
    figure, axes = new_figure(1, 2, width=4.6, height=3.7, sharey=True)
    for strategy, own in rows.groupby("strategy", sort=False):
        _series(axes[0, 0], strategy, own.agents, own.state_rmse, own.state_mcse, own.state_forecast)
        _series(axes[0, 1], strategy, own.agents, own.mean_error, own.mean_mcse, own.mean_forecast)
    guide = rows[rows.strategy == (PAPER if (rows.strategy == PAPER).any() else rows.strategy.iloc[0])]
    slope = 0.6 * guide.mean_error.iloc[0] * np.sqrt(guide.agents.iloc[0] / guide.agents)
    axes[0, 1].legend(handles=axes[0, 1].plot(guide.agents, slope, "k:", label="slope −1/2"), frameon=False)
    for ax, title in zip(axes[0], ("one agent's estimate", "the mean of all agents' estimates"), strict=True):
        log_ticks(ax, rows.agents.tolist())
        ax.set_xlabel("agents")
        ax.set_title(title, fontsize=10)
    axes[0, 0].set(yscale="log", ylabel="RMSE after the first modification")
    _legend(figure, rows.strategy, rows.mean_forecast)
    caption = "The error of one agent's estimate of the mean field, and of the population's mean estimate."
    return CaptionedFigure(figure, f"{caption} {_MARKS}{_BOUND}")
