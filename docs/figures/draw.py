"""Draw the manual's figures into this folder. Run ``make figures``."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import ietdmfc as mf

PAPER = mf.example("paper")


def belief() -> Figure:
    """Some agents' predictions beside the mean field, in one run of the paper's example."""
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    schedules = {"No modification": [], "Modifications at 0.1 and 1": [0.1, 1.0]}
    for ax, (title, modify_at) in zip(panels, schedules.items(), strict=True):
        run = mf.run(PAPER, modify_at=modify_at, seed=1)
        lines = ax.plot(run.times, run.trace.predictions[:20, :, 0].T, color="C0", alpha=0.4, linewidth=0.8)
        lines[0].set_label("what 20 agents predict")
        ax.plot(run.times, run.trace.mean_field[:, 0], color="C1", linewidth=2.5, label="what happens")
        ax.set(title=title, xlabel="time")
    panels[0].set_ylabel("mean field")
    panels[1].legend()
    return figure


def edge() -> Figure:
    """The three intervals for one parameter in Λ = [0, 10], as its free estimate crosses the edge at 0."""
    # On one unit step of dx = θ dt + dW, the free estimate is the path's rise and its standard error is 1.
    model = mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1])
    free = np.linspace(-2.5, 3.5, 241)
    paths = np.column_stack([np.zeros_like(free), free])[..., None]
    fit = mf.fit(model, paths, error_set=mf.Box(0, 10), check=False)

    figure, panels = plt.subplots(1, 3, figsize=(9, 3.2), sharey=True, layout="constrained")
    for ax, interval in zip(panels, ["envelope", "profile", "wald"], strict=True):
        lower, upper = fit.conf_int(interval=interval)[:, 0].T
        ax.axhspan(-3, 0, color="0.9", label="outside Λ")
        ax.fill_between(free, lower, upper, alpha=0.3, label="95% interval")
        ax.plot(free, fit.params[:, 0], label="estimate")
        ax.set(title=interval, xlabel="unconstrained estimate", xlim=free[[0, -1]], ylim=(-3, 6))
    panels[0].set_ylabel("θ")
    panels[0].legend(loc="upper left")
    return figure


def floor() -> Figure:
    """The standard errors of the paper's example, as its path is read more often."""
    steps = 2 ** np.arange(1, 11)
    designs = [mf.precision(PAPER.model, np.linspace(0, PAPER.model.T, count + 1)) for count in steps]

    figure, panels = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
    for k, (ax, name) in enumerate(zip(panels, designs[0].parameters, strict=True)):
        ax.plot(steps, [design.std_error[k] for design in designs], "o-", label="standard error")
        ax.axhline(designs[0].floor[k], color="black", linestyle="--", label="floor")
        ax.set(title=name.replace("_", " "), xlabel="number of steps on [0, 2]", xscale="log")
    panels[0].set_ylim(bottom=0)
    panels[0].set_ylabel("standard error")
    panels[0].legend()
    return figure


def smoothed() -> Figure:
    """The first example of states.md."""
    sde = mf.LinearSDE(A=[[0, 1], [-1, -0.3]], K=[[0], [1]], D=[[0], [0.5]], states=["position", "velocity"])
    model = mf.Scenario(sde, sensor=mf.Sensor(H=[[1, 0]], noise=0.2)).transitions(np.linspace(0, 20, 41))
    fit = mf.fit(model, model.simulate(start=[0, 0], theta=1, seed=1))
    return fit.states(np.linspace(0, 24, 241)).plot()


def profile() -> Figure:
    """The first example of unknowns.md."""
    return mf.fit_observations(mf.example("nile"), mf.example_data("nile"), method="pooled").plot_profiles()


def draw_all(folder: Path) -> None:
    plt.rc("axes.spines", top=False, right=False)
    for draw in (belief, edge, floor, smoothed, profile):
        figure = draw()
        figure.savefig(folder / f"{draw.__name__}.png", dpi=110)
        plt.close(figure)
    with tempfile.TemporaryDirectory() as output:
        subprocess.run([sys.executable, "-m", "ietdmfc", "demo", "--out", output], check=True)
        shutil.copy(Path(output) / "comparison.png", folder)


if __name__ == "__main__":
    draw_all(Path(__file__).parent)
