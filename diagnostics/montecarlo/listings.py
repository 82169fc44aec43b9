"""Measures laid out as tables, and counts in words."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.montecarlo.measures import Measure

MCSE_NOTE = "MCSE is the Monte Carlo standard error: how far a figure moves from seed to seed."


def measure_cells(
    measures: Mapping[str, Measure], index: Any, names: Iterable[str] | None = None
) -> dict[str, float]:
    """The columns ``name`` and ``name_mcse`` of one row, from entry ``index`` of each measure."""
    return {
        name + suffix: float(part[index])
        for name in (measures if names is None else names)
        for suffix, part in zip(("", "_mcse"), measures[name], strict=True)
    }


def counted(number: int, noun: str) -> str:
    """``1 agent`` or ``1,000 agents``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(
    rows: Sequence[Mapping[str, Any]],
    title: str,
    notes: Sequence[str] = (),
    columns: Sequence[str] | None = None,
) -> Table:
    """A table of ``rows``. ``columns`` gives the header of a table that may have none."""
    # Workers import this module with the engine, and have no use for pandas.
    import pandas as pd

    return Table(pd.DataFrame(list(rows), columns=columns), title, tuple(notes))
