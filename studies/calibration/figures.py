"""The figures of a calibration study."""

import pandas as pd
from matplotlib.figure import Figure

from ietdmfc.base.output.drawing import COLOURS, label, new_figure
from ietdmfc.studies.calibration.findings import BITING, CONTROLS, GIVEN
from ietdmfc.studies.framework.result import Plate, Study

# A figure has room for so many parameters, beside the misfit and the gauge. The tables have them all.
MOST = 2
_READING = (
    "Each curve is the ECDF of the truth's ranks less the uniform one. The grey band is simultaneous, and "
    "crosses mark points outside it."
)


def figures(study: Study) -> dict[str, Plate]:
    """The ranks of each posterior in the two designs, and those of the controls."""
    points, tests = study.data["ranks"], study.tables["tests"].frame
    names = list(tests.quantity.unique())
    real = tests[~tests.posterior.isin(CONTROLS) & tests.quantity.isin(names[:-2])]
    worst = real.groupby("quantity", sort=False).p_value.min().sort_values(kind="stable").index[:MOST]
    points = points[points.quantity.isin([*worst, *names[-2:]])]
    count = len(names) - 2
    note = f" Of {count} parameters, the {MOST} with the smallest p-values are shown." * (count > MOST)
    control = points.posterior.isin(CONTROLS)
    chosen = {
        "ranks": (~control & (points.design == BITING), "The posteriors where Λ bites."),
        "ranks_as_given": (~control & (points.design == GIVEN), "The posteriors on the scenario as given."),
        "controls": (
            control,
            "Two posteriors that are wrong on purpose, to show what each design can detect.",
        ),
    }
    return {
        name: Plate(_panels(points[rows]), f"{caption} {_READING}{note}")
        for name, (rows, caption) in chosen.items()
        if rows.any()
    }


def _panels(points: pd.DataFrame) -> Figure:
    """A row of panels for each posterior and design, and a column for each quantity."""
    groups, names = list(points.groupby(["posterior", "design"], sort=False)), list(points.quantity.unique())
    figure, axes = new_figure(len(groups), len(names), width=2.7, height=2.4, sharex=True)
    for row, ((posterior, design), own) in zip(axes, groups, strict=True):
        for ax, name in zip(row, names, strict=True):
            curve = own[own.quantity == name]
            outside = curve[(curve.excess < curve.lower) | (curve.excess > curve.upper)]
            # Every ECDF starts and ends on the uniform one.
            x = [0, *curve.position, 1]
            ax.fill_between(x, [0, *curve.lower, 0], [0, *curve.upper, 0], color="0.85", linewidth=0)
            ax.plot(x, [0, *curve.excess, 0], color=COLOURS[0], linewidth=1.2)
            ax.plot(outside.position, outside.excess, "x", color=COLOURS[1], markersize=3)
            ax.set_title(f"{label(name, 26)}\n{label(posterior, 22)}, {design}", fontsize=9)
        row[0].set_ylabel("ECDF − uniform")
    for ax in axes[-1]:
        ax.set_xlabel("fractional rank")
    return figure
