"""Which columns of a table hold the time, the state, the agent and the belief."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_limit
from ietdmfc.readers.layout import fold
from ietdmfc.readers.numerals import is_missing, is_timestamp
from ietdmfc.readers.sources import Column, Table

#: One column, several, or several in one comma-separated string.
Columns = Column | Sequence[Column]

_TIMES = ("t", "time", "timestamp", "datetime", "date")
USUAL_NAMES = (*_TIMES, "agent", "x", "x1", "belief", "belief1")

_LIKE_A_TIME = re.compile(rf"{'|'.join(_TIMES)}|(second|minute|hour|day|week|month|year)s?")
_LIKE_AN_INDEX = re.compile(r"Unnamed: 0(\.\d+)*|\.\.\.\d|index|level_0")
_LIKE_AN_ID = re.compile(
    r".*(id|agent|subject|individual|animal|player)s?|agent.*|path|track|trial|run|rep(licat(e|ion))?|name|group"
)


@dataclass(frozen=True)
class Roles:
    """Indices of the columns in each role. In a wide table ``state`` has one column for each agent."""

    time: list[int]
    state: list[int]
    agent: int | None
    belief: list[int]

    @property
    def used(self) -> list[int]:
        """Every column that has a role."""
        return [*self.time, *self.state, *self.belief, *([] if self.agent is None else [self.agent])]


def listed(columns: Columns | None) -> list[Column]:
    """The separate names or positions in ``columns``."""
    if isinstance(columns, str):
        return [name.strip() for name in columns.split(",") if name.strip()]
    if isinstance(columns, Iterable):
        return list(columns)
    return [] if columns is None else [columns]


def _find(table: Table, columns: Columns | None, flag: str) -> list[int]:
    if isinstance(columns, str) and "," in columns and (whole := table.named(columns)) is not None:
        return [whole]
    return [table.find(column, flag) for column in listed(columns)]


def _strides(table: Table, column: int) -> set[int]:
    """The differences between successive cells, if ``column`` holds three or more whole numbers."""
    cells = table.sample(column)
    whole = len(cells) > 2 and all(map(str.isdecimal, cells))
    return {int(later) - int(earlier) for earlier, later in pairwise(cells)} if whole else set()


def _indices(table: Table) -> int:
    """How many columns of row numbers come first. R and pandas add one each time they save a table."""
    for column, name in enumerate(table.names):
        unnamed = not column and not name and any(table.names)
        from_r = re.fullmatch(r"X(\.\d)?", name) and _strides(table, column) == {1}
        if not (unnamed or from_r or _LIKE_AN_INDEX.fullmatch(name)):
            return column
    return len(table.names)


def dates_beside(table: Table, used: Iterable[int | None]) -> int | None:
    """A column with no role that holds several different dates, and no times of day."""
    unused = sorted(set(range(len(table.names))) - set(used))
    for column, top in zip(unused, table.cells.texts(unused, 20).T if unused else [], strict=True):
        cells = [cell for cell in map(str.strip, top) if not is_missing(cell)]
        dated = cells and all(
            is_timestamp(cell) and ":" not in cell.removesuffix("00:00:00") for cell in cells
        )
        if (dated or fold(table.names[column]) in ("date", "day")) and len(table.labels(column)[1]) > 1:
            return column
    return None


def _spare(table: Table, taken: Iterable[int | None]) -> list[int]:
    """Columns with no role yet, other than an index and the empty one that a trailing delimiter makes."""
    return [
        column
        for column in sorted(set(range(_indices(table), len(table.names))) - set(taken))
        if table.names[column] or not all(map(is_missing, table.sample(column, len(table))))
    ]


def _family(table: Table, stem: str, flag: str, dimension: int | None, spare: list[int]) -> list[int]:
    """The column ``stem``, or else the columns ``stem1``, ``stem2``, … in that order."""
    matches = (
        (re.fullmatch(rf"{stem}\[?([0-9]+)\]?", fold(table.names[column])), column) for column in spare
    )
    numbered = sorted((int(match[1]), column) for match, column in matches if match)
    single = [column for column in [table.named(stem)] if column is not None and column in spare]
    family = [column for _, column in numbered]
    if single and (not family or (dimension == 1 and len(family) > 1)):
        return single
    if [number for number, _ in numbered] != list(range(1, len(family) + 1)) or (
        single and (dimension != len(family) or dimension == 1)
    ):
        raise InputError(
            f"{table.source}: expected one column {stem!r}, or {stem}1, {stem}2, … with no gap; found "
            f"{', '.join(map(table.title, single + family))}. Name the right ones, in order, with {flag}."
        )
    return family


def _time(table: Table, spare: list[int]) -> list[int]:
    for name in _TIMES:
        column = table.named(name)
        if column is not None and column in spare:
            day = table.named("date") if name in _TIMES[:2] else None
            if day is not None and any(re.match(r"\d+:", cell) for cell in table.sample(column)):
                return [day, column]
            # A capital T is as often a temperature.
            rival = _LIKE_A_TIME if name == "t" and table.names[column][0] == "T" else re.compile("t|time")
            others = [
                other for other in spare if other != column and rival.fullmatch(fold(table.names[other]))
            ]
            if others and table.names[column] != "t":
                raise InputError(
                    f"{table.source}: the time may be in {table.title(column)} or {table.title(others[0])}. "
                    "Choose with --time."
                )
            return [column]
    raise InputError(f"{table.source} has no column 't'. Name the time with --time. {table.listing()}")


def _state(table: Table, dimension: int | None, spare: list[int]) -> list[int]:
    state = _family(table, "x", "--state", dimension, spare)
    if len(state) == 1 and dimension is None and any(fold(table.names[column]) == "y" for column in spare):
        table.note("the state is 'x' alone. If 'y' belongs to it, give --state x,y.")
    counted = len(state) == 1 and table.names[state[0]] == "X" and state[0] == _indices(table)
    if counted and len(spare) > 1 and min(_strides(table, state[0]), default=0) > 0:
        table.note("the state 'X' rises like the row numbers that R saves. If it is those, give --state.")
    if not state and len(spare) == (dimension or 1) and (len(spare) == 1 or not any(table.names)):
        state = spare
        table.note(f"the state was taken from column {', '.join(map(table.title, state))} (see --state).")
    if not state:
        wanted = "'x'" if dimension in (None, 1) else f"'x1' to 'x{dimension}'"
        raise InputError(
            f"{table.source} has no column {wanted}. Name the state with --state. {table.listing()}"
        )
    return state


def _check(table: Table, roles: Roles, dimension: int | None, wide: bool) -> None:
    column, count = Counter(roles.used).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"{table.source}: column {table.title(column)} is given twice. Give each of --time, --state, "
            "--agent and --belief-columns its own."
        )
    if len(roles.time) > 2:
        raise InputError("--time takes one column, or a column of dates and one of times of day.")
    if wide and (roles.agent is not None or dimension not in (None, 1)):
        raise InputError(
            f"{table.source}: --wide reads one column for each agent, so it needs a one-dimensional state "
            "and no agent column. Leave it out for a table with one row for each agent and time."
        )
    size = 1 if wide else len(roles.state)
    check_limit("state dimensions", size, "If each column is an agent, give --wide.")
    for what, flag, columns, found in (
        ("state", "--state", roles.state, size),
        ("belief", "--belief-columns", roles.belief, len(roles.belief)),
    ):
        if found and found != (dimension or size):
            raise InputError(
                f"{table.source}: the {what} needs {dimension or size} column(s), but has {found}: "
                f"{', '.join(map(table.title, columns))}. Name the right ones with {flag}"
                + (", or give --wide if each is an agent." if what == "state" and dimension == 1 else ".")
            )
    if roles.agent is None and not wide:
        # Paths that never share a time would otherwise merge into one without a trace.
        for column in sorted(set(range(len(table.names))) - set(roles.used)):
            if _LIKE_AN_ID.fullmatch(fold(table.names[column])) and 1 < len(table.labels(column)[1]) < len(
                table
            ):
                table.note(
                    f"all rows were read as one path. If column {table.title(column)} tells agents apart, "
                    "give it as --agent."
                )
                break


def assign_roles(
    table: Table,
    *,
    dimension: int | None,
    time: Columns | None,
    state: Columns | None,
    agent: Column | None,
    belief: Columns | None,
    wide: bool,
) -> Roles:
    """The columns that the user named, and the usual ones for the roles that are left."""
    times, states = _find(table, time, "--time"), _find(table, state, "--state")
    beliefs = _find(table, belief, "--belief-columns")
    owner = None if agent is None else table.find(agent, "--agent")
    spare = _spare(table, [*times, *states, *beliefs, owner])
    if agent is None and table.named("agent") in spare:
        owner = table.named("agent")
    settled = wide or len(spare) == 1 + (0 if states else dimension or 1)
    if not times and not any(table.names) and spare[:1] == [0] and settled:
        times = [0]
        table.note("there is no header, and the time was taken from column 1 (see --time).")
    times = times or _time(table, spare)
    if belief is None:
        beliefs = _family(table, "belief", "--belief-columns", dimension, spare)
    taken = {*times, *beliefs, owner}
    spare = [column for column in spare if column not in taken]
    if wide and not (states or spare):
        raise InputError(f"{table.source} has no column besides the time. {table.listing()}")
    states = states or (spare if wide else _state(table, dimension, spare))
    roles = Roles(times, states, owner, beliefs)
    _check(table, roles, dimension, wide)
    return roles
