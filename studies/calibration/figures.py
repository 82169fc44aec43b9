"""The figures of a calibration study."""

import pandas as pd
from matplotlib.figure import Figure

from ietdmfc.base.output.drawing import COLOURS, label, new_figure
from ietdmfc.studies.calibration.findings import BITING, CONTROLS, GIVEN
from ietdmfc.studies.framework.panels import only_some
from ietdmfc.studies.framework.record import Study
from ietdmfc.studies.framework.report import CaptionedFigure

MOST = 3
_READING = (
    "Each curve is the ECDF of the truth's ranks less the uniform one. The grey band is simultaneous, and "
    "crosses mark points outside it."
)


def figures(study: Study) -> dict[str, CaptionedFigure]:
    """The ranks of each posterior in the two designs, and those of the controls."""
    points, tests = study.data["ranks"], study.tables["tests"].frame
    names = list(tests.quantity.unique())
    # The parameters come first, and only they have intervals.
    count = tests.dropna(subset="coverage").quantity.nunique()
    real = tests[~tests.posterior.isin(CONTROLS) & tests.quantity.isin(names[:count])]
    worst = real.groupby("quantity", sort=False).p_value.min().sort_values(kind="stable").index[:MOST]
    points = points[points.quantity.isin([*worst, *names[count:]])]
    note = only_some(MOST, count, "the least uniform")
    control = points.posterior.isin(CONTROLS)
    chosen = {
        "ranks": (~control & (points.design == BITING), "The posteriors where Λ bites."),
        "ranks_as_given": (~control & (points.design == GIVEN), "The posteriors on the scenario as given."),
        "controls": (
            control,
            "Posteriors that are wrong on purpose, to show what each design can detect.",
        ),
    }
    return {
        name: CaptionedFigure(_panels(points[rows]), f"{caption} {_READING}{note}")
        for name, (rows, caption) in chosen.items()
        if rows.any()
    }


def _panels(points: pd.DataFrame) -> Figure:
    """A row of panels for each posterior and design, and a column for each quantity."""
    groups, names = list(points.groupby(["posterior", "design"], sort=False)), list(points.quantity.unique())
    figure, axes = new_figure(len(groups), len(names), width=2.7, height=2.4, sharex=True, sharey=True)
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
