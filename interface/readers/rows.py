"""A table of any shape as rows of one agent at one time, in the order of the file."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_limit
from ietdmfc.readers.columns import Roles
from ietdmfc.readers.formats.column_names import holds_times, times_in
from ietdmfc.readers.formats.frames import FrameCells
from ietdmfc.readers.formats.numerals import MISSING
from ietdmfc.readers.source_table import SourceTable
from ietdmfc.readers.timestamps import TimeOptions, holds_timestamps, read_timestamps, since_origin

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

# A treatment may well be called "none".
_NO_LABEL = MISSING - {"none", "null", "missing"}


@dataclass(frozen=True)
class Rows:
    """Parsed rows in the order of the table. Columns that are agents or times lie end to end.

    Attributes
    ----------
    agents : tuple of str
    codes : ndarray, (row,)
        Indices into ``agents``.
    times : ndarray, (row,)
    states : ndarray, (row, state)
    beliefs : ndarray, (row, state), or (row, 0) if there are none
    inputs : dict of ndarray, (row,)
        Floats with NaN, or text with a blank, where a value is missing.
    """

    table: SourceTable
    roles: Roles
    agents: tuple[str, ...]
    codes: Indices
    times: Floats
    states: Floats
    beliefs: Floats
    inputs: dict[str, NDArray[Any]]

    @property
    def has_ids(self) -> bool:
        """Whether the table tells agents apart."""
        return self.roles.shape != "long" or self.roles.agent is not None

    def place(self, row: int | np.intp) -> str:
        """Where ``row`` is in the table."""
        return self.table.cells.place(int(row) % len(self.table))

    def state_column(self, row: int | np.intp, coordinate: int) -> int:
        """The table's column that holds a coordinate of the state in ``row``."""
        return self.roles.state[coordinate if self.roles.shape == "long" else row // len(self.table)]

    def refusal(self, row: int | np.intp, column: int, problem: str) -> InputError:
        """An error at the cell of ``row`` in the table's ``column``."""
        return self.table.refusal(int(row) % len(self.table), column, problem)

    def time_refusal(self, row: int | np.intp, problem: str) -> InputError:
        """An error at the cell that holds the time of ``row``."""
        if self.roles.time:
            return self.refusal(row, self.roles.time[0], problem)
        title = self.table.title(self.state_column(row, 0))
        return InputError(f"{self.table.source}: the header's {title} {problem}")

    def owner(self, row: int | np.intp) -> str:
        """What messages call the agent of ``row``."""
        return f"agent {self.agents[self.codes[row]]!r}" if self.has_ids else "the path"

    def note(self, which: Indices, message: str, remedy: str = "") -> None:
        """Note how many rows ``message`` applies to, and where the first is."""
        if which.size:
            self.table.note(
                f"{which.size:,} {message}, the first at {self.place(which.min())}. {remedy}".strip()
            )


def _agents(table: SourceTable, column: int) -> tuple[Indices, tuple[str, ...]]:
    codes, agents = table.labels(column)
    if "" in agents:
        row = int((codes == agents.index("")).argmax())
        name = table.names[column] or str(column + 1)
        name = name if name.isidentifier() else f"`{name}`"
        raise table.refusal(
            row,
            column,
            f"names no agent. Write the agent's id in every row, or leave such rows out with "
            f"--where \"{name} != ''\".",
        )
    folded = list(map(str.casefold, agents))
    last_has_one_row = (codes == len(agents) - 1).sum() == 1
    if last_has_one_row and folded[-1] in ("total", "totals", "sum", "mean", "average"):
        problem = "is a row of totals, not an agent. Delete the line, or leave it out with --where."
        raise table.refusal(int(codes.argmax()), column, problem)
    if len(set(folded)) < len(folded):
        twin = Counter(folded).most_common(1)[0][0]
        first, second, *_ = (agent for agent in agents if agent.casefold() == twin)
        table.note(f"{first!r} and {second!r} differ only in letter case, and were read as two agents.")
    for word in sorted(MISSING.intersection(folded)):
        table.note(f"{agents[folded.index(word)]!r} was read as an agent's id, not as a missing one.")
    return codes, agents


def _agents_in_rows(table: SourceTable, roles: Roles) -> tuple[Indices, tuple[str, ...]]:
    """Each row's agent. With times across and no ``--agent``, each row is one, named by its first cell."""
    if roles.agent is not None:
        return _agents(table, roles.agent)
    if roles.shape != "across":
        return np.zeros(len(table), dtype=np.intp), ("1",)
    if 0 not in roles.state and 0 not in roles.belief:
        labels = table.labels(0)[1]
        if len(labels) == len(table) and "" not in labels:
            table.note(f"the agents' ids were taken from column {table.title(0)} (see --agent).")
            return _agents(table, 0)
    table.note("each row was read as an agent, numbered from 1 (see --agent).")
    return np.arange(len(table)), tuple(str(row + 1) for row in range(len(table)))


def _agents_in_header(table: SourceTable, columns: list[int]) -> tuple[str, ...]:
    agents = tuple(table.names[column] or str(column + 1) for column in columns)
    twin, count = Counter(agents).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"{table.source}: {count} columns are called {twin!r}. Give each agent its own id, or choose "
            "the columns by position with --state."
        )
    table.check_encoding(agents)
    width = len(table.names)
    headless_and_flat = not any(table.names) and width > max(len(table), 5)
    if headless_and_flat and holds_times(table.cells.texts(range(width), 1)[0].tolist()):
        table.note(
            "the first row increases as times do. If each row is an agent, give --times-across in place of "
            "--wide, or transpose the table."
        )
    return agents


class _HeaderCells(FrameCells):
    """The times in a header, as the one column of a table."""

    def place(self, row: int) -> str:
        """Where ``row`` is, for a message."""
        return "the header"


def _times_in_header(table: SourceTable, columns: list[int], options: TimeOptions) -> Floats:
    names = [table.names[column] for column in columns]
    frame = pd.DataFrame(list(times_in(names).values()), dtype=object)
    header = replace(table, names=("time",), cells=_HeaderCells(frame, frame), uncalculated={})
    if holds_timestamps(header, [0], options):
        return read_timestamps(header, [0], np.zeros(len(header), dtype=np.intp), options)
    times = header.numbers([0], times=[0])[:, 0]
    if frame.iloc[0, 0] != names[0]:
        table.note(f"the column {names[0]!r} was read as the time {times[0]:g}, and the others likewise.")
    return since_origin(header, [0], times, options)


def _text_input(table: SourceTable, column: int) -> NDArray[np.str_]:
    words = table.words(column)
    absent = [word for word in np.unique(words) if word.lower() in _NO_LABEL | table.missing.words]
    return np.where(np.isin(words, absent), "", words)


def read_rows(
    table: SourceTable, roles: Roles, options: TimeOptions, text_inputs: Collection[str], with_states: bool
) -> Rows:
    """Parse the columns that have a role, and lay them out with one row for each agent and time."""
    codes, agents = _agents_in_rows(table, roles)
    inputs: dict[str, Any] = {
        name: _text_input(table, column) if name in text_inputs else table.truths(column)
        for name, column in roles.inputs.items()
    }
    dated = bool(roles.time) and holds_timestamps(table, roles.time, options)
    times = read_timestamps(table, roles.time, codes, options) if dated else None

    # All numbers are read in one pass, so that any of them can settle the decimal mark.
    groups = (
        [] if dated else roles.time[:1],
        roles.state if with_states else [],
        roles.belief,
        [roles.inputs[name] for name in inputs if inputs[name] is None],
    )
    values = table.numbers([column for group in groups for column in group], times=roles.time)
    clock, states, beliefs, measured = np.split(values, np.cumsum(list(map(len, groups)))[:-1], axis=1)
    inputs.update(zip([name for name in inputs if inputs[name] is None], measured.T, strict=True))
    if roles.shape == "across":
        times = _times_in_header(table, roles.state, options)
    elif times is None:
        times = since_origin(table, roles.time, clock[:, 0], options)

    rows = Rows(table, roles, agents, codes, times, states, beliefs, inputs)
    if roles.shape != "long":
        return _stacked(rows)
    for coordinate in np.flatnonzero(np.isnan(states).all(axis=0)):
        raise InputError(
            f"{table.source}: the state column {table.title(roles.state[coordinate])} has no values. "
            "Fill it, or name another with --state."
        )
    return rows


def _stacked(rows: Rows) -> Rows:
    """Lay the columns of a table that has one for each agent, or for each time, end to end."""
    height, count = len(rows.table), len(rows.roles.state)
    check_limit("rows", height * count)
    if rows.roles.shape == "wide":
        agents = _agents_in_header(rows.table, rows.roles.state)
        codes = np.repeat(np.arange(count), height)
        times = np.tile(rows.times, count)
    else:
        agents = rows.agents
        codes = np.tile(rows.codes, count)
        times = np.repeat(rows.times, height)
    return replace(
        rows,
        agents=agents,
        codes=codes,
        times=times,
        states=rows.states.T.reshape(height * count, min(rows.states.shape[1], 1)),
        beliefs=np.tile(rows.beliefs, (count, 1)),
        inputs={name: np.tile(values, count) for name, values in rows.inputs.items()},
    )
