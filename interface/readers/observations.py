"""Observed paths from a user's table, checked and sorted."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ietdmfc.base.arrays import as_positive
from ietdmfc.base.exceptions import InputError, check_choice
from ietdmfc.base.limits import check_count
from ietdmfc.readers.columns import USUAL_NAMES, Columns, Shape, assign_roles, listed
from ietdmfc.readers.decoding import Source
from ietdmfc.readers.paths import collect_paths
from ietdmfc.readers.repeats import RULES
from ietdmfc.readers.rows import read_rows
from ietdmfc.readers.source_table import Column
from ietdmfc.readers.sources import read_table
from ietdmfc.readers.timestamps import TimeOptions


@dataclass(frozen=True, eq=False)
class Observations:
    """The paths of one or more agents, end to end: by agent in order of first appearance, then by time.

    `read_observations` makes one, and `fit_observations` takes it.

    Attributes
    ----------
    agents : tuple of str
        The ids as they were typed. A table with no agent column has the one agent ``"1"``.
    starts : ndarray, (agent + 1,)
        Agent ``i`` has the rows ``starts[i]:starts[i + 1]``, and at least one.
    times : ndarray, (row,)
        Increasing within an agent. Only noisy readings can share a time.
    states : ndarray, (row, state)
        The states, or a sensor's readings of them. NaN where a coordinate is missing. A row lacks them all
        only if it is an agent's first, or if it gives inputs or a changing belief.
    beliefs : ndarray, (agent, state), or None
        Each agent's belief about the mean field at its first time, if the table has one.
    source : str
        What messages call the table.
    notes : tuple of str
        What was left out, merged or assumed.
    inputs : dict of ndarray, (row,)
        Each input by name: floats, or text. None is missing.
    row_beliefs : ndarray, (row, state), or None
        With ``belief_changes``, the belief that each row gives, and NaN where it gives none.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> import pandas as pd
    >>> table = pd.DataFrame({"agent": ["a", "b", "a"], "t": [0, 0, 2], "x": [1.0, 5.0, 1.5]})
    >>> observations = mf.read_observations(table)
    >>> observations
    <Observations: 2 agent(s), 3 rows, 1 state(s), from the DataFrame>
    >>> rows = slice(*observations.starts[:2])
    >>> observations.agents[0], observations.times[rows].tolist(), observations.states[rows].tolist()
    ('a', [0.0, 2.0], [[1.0], [1.5]])
    """

    agents: tuple[str, ...]
    starts: NDArray[np.intp]
    times: NDArray[np.float64]
    states: NDArray[np.float64]
    beliefs: NDArray[np.float64] | None
    source: str
    notes: tuple[str, ...]
    inputs: dict[str, NDArray[Any]] = field(default_factory=dict)
    row_beliefs: NDArray[np.float64] | None = None

    def __repr__(self) -> str:
        rows, n = self.states.shape
        return (
            f"<Observations: {len(self.agents):,} agent(s), {rows:,} rows, {n} state(s), from {self.source}>"
        )


def read_observations(
    source: Source | Any,
    *,
    time: Columns | None = None,
    state: Columns | None = None,
    agent: Column | None = None,
    belief: Columns | None = None,
    wide: bool = False,
    times_across: bool = False,
    where: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    repeats: str | None = None,
    time_unit: str | None = None,
    origin: str | float | date | None = None,
    day_first: bool | None = None,
    date_format: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    dimension: int | None = None,
    horizon: float | None = None,
    inputs: Sequence[str] = (),
    text_inputs: Sequence[str] = (),
    noisy: bool = False,
    belief_changes: bool = False,
    belief_dimension: int | None = None,
) -> Observations:
    """Read observed paths from a table.

    The usual table has one row for each agent and time, and the columns ``agent``, ``t`` and ``x``. The
    options up to ``sheet`` describe another. Those from ``dimension`` on describe the model, and
    `fit_observations` takes them from the scenario.

    Parameters
    ----------
    source : path, "-" or DataFrame
        Delimited text, an xlsx workbook, a Stata file or a Parquet file. It may be compressed with gzip,
        bzip2, xz or zip. ``"-"`` is standard input.
    time, state, agent, belief : str, int or a sequence of them, optional
        Columns, by name or by position from 1. Several may be one comma-separated string. The defaults are
        ``t``; ``x`` or ``x1``, …; ``agent``; and ``belief`` or ``belief1``, …. ``belief=()`` reads no belief.
        ``time`` may be a column of dates and one of times of day, or any columns that ``date_format`` reads.
    wide : bool
        The table has one column for each agent: those in ``state``, or else all but the time.
    times_across : bool
        The table has one row for each agent, and its header names the times.
    where : str, optional
        An expression of the columns, such as ``"EVID == 0"``. Only rows for which it holds are read.
    missing : str, number or a sequence of them, optional
        Codes for a missing value, such as ``-99.99`` or ``"BLQ"``, besides a blank and ``NA``.
    repeats : {"first", "last", "mean"}, optional
        What to keep of an agent's rows at one time. By default they must agree, unless ``noisy``.
    time_unit : str, optional
        The model's unit of time, needed when the times are dates: ``"milliseconds"``, ``"seconds"``,
        ``"minutes"``, ``"hours"``, ``"days"``, ``"weeks"``, ``"months"``, ``"years"`` (of 365.25 days)
        or ``"calendar-months"``.
    origin : str, number or datetime, optional
        The time that is t = 0. For dates it defaults to the earliest in the table.
    day_first : bool, optional
        Whether 01/02/2024 is in February. Needed when no date in the column tells.
    date_format : str, optional
        The form of the dates, as for `datetime.datetime.strptime`. Several columns are joined by spaces.
    delimiter : {"comma", "semicolon", "tab", "space", "bar"} or the character, optional
    decimal : {"point", "comma"} or the character, optional
    encoding : str, optional
        Such as ``"cp1251"``. By default UTF-8, UTF-16 and UTF-32 are recognised, and else Windows-1252.
    header : int, optional
        The line that holds the column names, or 0 if none does. By default it is found.
    sheet : str or int, optional
        A workbook's sheet, by title or by position from 1. Needed if several are in use.
    dimension : int, optional
        How many state columns the model has. With 0, only the agents, times and inputs are read.
    horizon : float, optional
        A game's T. A time outside [0, T] is refused, unless it is within rounding of an end and moves there.
    inputs, text_inputs : sequence of str
        Columns that the model uses as numbers, and as text. A name in both is text. Every row must give
        them all, and a row with no state is kept for them.
    noisy : bool
        The states are read with error, so that two rows at one time are two readings.
    belief_changes : bool
        The agents modify their beliefs within the table. The result then has ``row_beliefs``.
    belief_dimension : int, optional
        The number of coordinates of a belief, where a sensor gives another number of readings.

    Returns
    -------
    Observations

    Raises
    ------
    InputError
        If the table is wrong or ambiguous. The message gives the line, the value and the remedy.

    Warns
    -----
    DataWarning
        For each of the result's ``notes``.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> import pandas as pd
    >>> log = pd.DataFrame({"hour": [0, 1, 2], "air": [18.0, -999, 19.5], "heater": [1, 0, 1]})
    >>> mf.read_observations(log.drop(1), time="hour", state="air").states.tolist()
    [[18.0], [19.5]]

    What is left out or assumed draws a warning, and is kept in ``notes``:

    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore"):
    ...     found = mf.read_observations(log, time="hour", state="air", missing=-999, inputs=["heater"])
    >>> found.states.ravel().tolist(), found.inputs["heater"].tolist()
    ([18.0, nan, 19.5], [1.0, 0.0, 1.0])
    >>> print(*found.notes)
    the DataFrame: 1 row(s) with no reading count for their inputs alone, the first at row 2 (index 1).
    """
    if dimension is not None:
        dimension = check_count("state dimensions", dimension, least=0)
    if horizon is not None:
        horizon = as_positive("horizon", horizon)
    if repeats is not None:
        check_choice("--repeats", repeats, RULES)
    shape = _shape(wide, times_across, time)
    time_options = TimeOptions(time_unit, origin, day_first, date_format)
    text_names = list(map(str, listed(text_inputs)))
    input_names = list(dict.fromkeys([*map(str, listed(inputs)), *text_names]))

    named = [name for option in (time, state, agent, belief, input_names) for name in listed(option)]
    table = read_table(
        source,
        named=named,
        usual=USUAL_NAMES,
        times_across=times_across,
        missing=missing,
        where=where,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        header=header,
        sheet=sheet,
    )
    roles = assign_roles(
        table,
        dimension=dimension,
        belief_dimension=belief_dimension,
        time=time,
        state=state,
        agent=agent,
        belief=belief,
        inputs=input_names,
        shape=shape,
    )
    rows = read_rows(table, roles, time_options, text_names, with_states=dimension != 0)
    paths = collect_paths(rows, horizon=horizon, repeats=repeats, noisy=noisy, belief_changes=belief_changes)
    return Observations(agents=rows.agents, source=table.source, notes=tuple(table.notes), **paths._asdict())


def _shape(wide: bool, times_across: bool, time: Columns | None) -> Shape:
    if wide and times_across:
        raise InputError(
            "--wide has a column for each agent, and --times-across one for each time. Keep one."
        )
    if times_across and time is not None:
        raise InputError("With --times-across the header holds the times. Leave out --time.")
    if times_across:
        return "across"
    return "wide" if wide else "long"


_KEYWORDS = list(inspect.signature(read_observations).parameters)
#: The keywords of `read_observations` that describe the table, as opposed to the model.
READING_OPTIONS = tuple(_KEYWORDS[_KEYWORDS.index("time") : _KEYWORDS.index("dimension")])
