"""Observed paths from a user's table, checked and sorted."""

from collections import Counter
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ietdmfc.base.arrays import as_positive
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_count, check_limit
from ietdmfc.readers.columns import USUAL_NAMES, Columns, Roles, assign_roles, listed
from ietdmfc.readers.decoding import Source
from ietdmfc.readers.numerals import MISSING
from ietdmfc.readers.paths import Rows, collect_paths
from ietdmfc.readers.sources import Column, Table, read_table
from ietdmfc.readers.timestamps import holds_timestamps, read_timestamps


@dataclass(frozen=True, eq=False)
class Observations:
    """The paths of one or more agents, end to end: by agent in order of first appearance, then by time.

    Attributes
    ----------
    agents : tuple of str
        The ids as they were typed. A table with no agent column has the one agent ``"1"``.
    starts : ndarray, (agent + 1,)
        Agent ``i`` has the rows ``starts[i]:starts[i + 1]``, and at least one.
    times : ndarray, (row,)
        Strictly increasing within an agent.
    states : ndarray, (row, state)
        NaN where a coordinate is missing. Only an agent's first row can lack them all.
    beliefs : ndarray, (agent, state), or None
        Each agent's belief about the mean field at its first time, if the table has one.
    source : str
        What messages call the table.
    notes : tuple of str
        What was left out, merged or assumed.
    """

    agents: tuple[str, ...]
    starts: NDArray[np.intp]
    times: NDArray[np.float64]
    states: NDArray[np.float64]
    beliefs: NDArray[np.float64] | None
    source: str
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        rows, n = self.states.shape
        return (
            f"<Observations: {len(self.agents):,} agent(s), {rows:,} rows, {n} state(s), from {self.source}>"
        )


def _agents(table: Table, column: int | None) -> tuple[NDArray[np.intp], tuple[str, ...]]:
    if column is None:
        return np.zeros(len(table), dtype=np.intp), ("1",)
    codes, agents = table.labels(column)
    if "" in agents:
        row = int((codes == agents.index("")).argmax())
        raise table.refusal(
            row,
            column,
            "names no agent. Write the agent's id in every row; delete the line if it holds units.",
        )
    folded = list(map(str.casefold, agents))
    if folded[-1] in ("total", "totals", "sum", "mean", "average") and (codes == len(agents) - 1).sum() == 1:
        raise table.refusal(int(codes.argmax()), column, "is a row of totals, not an agent. Delete the line.")
    if len(set(folded)) < len(folded):
        twin = Counter(folded).most_common(1)[0][0]
        first, second, *_ = (agent for agent in agents if agent.casefold() == twin)
        table.note(f"{first!r} and {second!r} differ only in letter case, and were read as two agents.")
    for word in sorted(MISSING.intersection(folded)):
        table.note(f"{agents[folded.index(word)]!r} was read as an agent's id, not as a missing one.")
    return codes, agents


def _numeric_origin(origin: object, table: Table) -> float:
    try:
        value = float(str(origin))
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise InputError(f"--origin must be a number, as the times in {table.source} are; got {origin!r}.")
    return value


def _rows(
    table: Table, roles: Roles, wide: bool, time_unit: str | None, origin: object, day_first: bool | None
) -> Rows:
    codes, agents = _agents(table, roles.agent)
    if holds_timestamps(table, roles.time[0], time_unit):
        times = read_timestamps(table, roles.time, codes, time_unit, origin, day_first)
        values = table.numbers([*roles.state, *roles.belief])
    else:
        values = table.numbers([roles.time[0], *roles.state, *roles.belief])
        if len(roles.time) > 1 or time_unit is not None:
            raise table.refusal(
                0,
                roles.time[0],
                "is a number, and numbers must already be in the model's unit of time. "
                "--time-unit and a second --time column are for dates and Unix times; leave them out.",
            )
        times, values = values[:, 0], values[:, 1:]
        if origin is not None:
            times = times - _numeric_origin(origin, table)
    states, beliefs = values[:, : len(roles.state)], values[:, len(roles.state) :]
    for column in np.flatnonzero(np.isnan(states).all(axis=0)):
        if not wide:
            raise InputError(
                f"{table.source}: the state column {table.title(roles.state[column])} has no values. "
                "Fill it, or name another with --state."
            )
    if wide:
        agents = tuple(table.names[column] or str(column + 1) for column in roles.state)
        twin, count = Counter(agents).most_common(1)[0]
        if count > 1:
            raise InputError(
                f"{table.source}: {count} columns are called {twin!r}. Give each agent its own id."
            )
        table.check_encoding(agents)
        first = np.append(times[0], states[0])
        if not any(table.names) and len(first) > max(len(table), 5) and (np.diff(first) > 0).all():
            table.note("the first row increases as times do. If each row is an agent, transpose the table.")
        check_limit("rows", states.size)
        codes = np.repeat(np.arange(len(agents)), len(table))
        times, beliefs = np.tile(times, len(agents)), np.tile(beliefs, (len(agents), 1))
        states = states.T.reshape(-1, 1)
    return Rows(table, roles, wide, agents, codes, times, states, beliefs)


def read_observations(
    source: Source | Any,
    *,
    dimension: int | None = None,
    horizon: float | None = None,
    time: Columns | None = None,
    state: Columns | None = None,
    agent: Column | None = None,
    belief: Columns | None = None,
    wide: bool = False,
    time_unit: str | None = None,
    origin: str | float | date | None = None,
    day_first: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> Observations:
    """Read observed paths from a table with one row for each agent and time.

    Parameters
    ----------
    source : path, "-" or DataFrame
        Delimited text or an xlsx workbook; ``"-"`` is standard input.
    dimension : int, optional
        The model's state dimension, which the table must match.
    horizon : float, optional
        A game's T. A time outside [0, T] is refused, unless it is within rounding of an end and moves there.
    time, state, agent, belief : str, int or a sequence of them, optional
        Columns, by name or 1-based position; several may be one comma-separated string. The defaults are
        ``t``; ``x`` or ``x1``, …; ``agent``; and ``belief`` or ``belief1``, …. ``belief=()`` reads no belief.
        ``time`` may be a column of dates and one of times of day.
    wide : bool
        The table has one column for each agent: those in ``state``, or else all but the time.
    time_unit : {"milliseconds", "seconds", "minutes", "hours", "days", "weeks", "months", "years"}, optional
        The model's unit of time. Needed when the times are dates.
    origin : str, number or datetime, optional
        The time that is t = 0. For dates it defaults to the earliest in the table.
    day_first : bool, optional
        Whether 01/02/2024 is in February. Needed when no date in the column tells.
    delimiter, decimal, encoding, header, sheet : optional
        As for :func:`ietdmfc.readers.sources.read_table`; found from the file by default.

    Raises
    ------
    InputError
        If the table is wrong or ambiguous. The message gives the line, the value and the remedy.

    Warns
    -----
    DataWarning
        For each of the result's ``notes``.
    """
    if dimension is not None:
        dimension = check_count("state dimensions", dimension)
    if horizon is not None:
        horizon = as_positive("horizon", horizon)
    named = [name for option in (time, state, agent, belief) for name in listed(option)]
    table = read_table(
        source,
        expected=[*USUAL_NAMES, *(name for name in named if isinstance(name, str) and not name.isdecimal())],
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        header=header,
        sheet=sheet,
    )
    roles = assign_roles(
        table, dimension=dimension, time=time, state=state, agent=agent, belief=belief, wide=wide
    )
    rows = _rows(table, roles, wide, time_unit, origin, day_first)
    starts, times, states, beliefs = collect_paths(rows, horizon)
    return Observations(rows.agents, starts, times, states, beliefs, table.source, tuple(table.notes))
