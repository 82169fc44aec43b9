"""The figure of the model checks."""

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from ietdmfc.base.exceptions import InputError
from ietdmfc.base.output.drawing import new_figure
from ietdmfc.estimation.results.checks import Checks

MOST_POINTS = 3000


def plot_checks(checks: Checks) -> Figure:
    """The independent residuals in order, against normal quantiles, and their autocorrelation."""
    residuals, count = checks.residuals, len(checks.residuals)
    if count < 4:
        raise InputError("There are too few residuals to draw. Observe for longer.")
    figure, ((order, quantiles, lags),) = new_figure(1, 3, width=3.8)

    def title(text: str, test: str) -> str:
        return f"{text} (p = {checks.pvalues[test]:.2g})" if test in checks.pvalues else text

    shown = np.unique(np.linspace(0, count - 1, MOST_POINTS).astype(int))
    order.plot(shown + 1, residuals[shown], ".", markersize=3)
    for level in (-1.96, 1.96):
        order.axhline(level, color="0.4", linestyle="--", linewidth=0.8)
    order.set(
        xlabel="observation, agent by agent",
        ylabel="standardised residual",
        title=title("Size", "chi-square"),
    )

    normal = ndtri((shown + 0.5) / count)
    quantiles.plot(normal, np.sort(residuals)[shown], ".", markersize=3)
    quantiles.axline((0, 0), slope=1, color="0.4", linestyle="--", linewidth=0.8)
    quantiles.set(xlabel="normal quantile", ylabel="sorted residual", title=title("Normality", "normality"))

    steps = np.arange(1, min(20, count // 2) + 1)
    correlations = [residuals[:-lag] @ residuals[lag:] / (residuals @ residuals) for lag in steps]
    lags.axhspan(-1.96 / np.sqrt(count), 1.96 / np.sqrt(count), color="0.85", label="95% for each lag")
    lags.bar(steps, correlations, width=0.4)
    lags.locator_params(axis="x", integer=True)
    lags.set(xlabel="lag", ylabel="correlation", title=title("Autocorrelation", "autocorrelation"))
    lags.legend()
    return figure
