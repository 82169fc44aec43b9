"""Which columns of a table hold the time, the state, the agent, the belief and the inputs."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_limit
from ietdmfc.readers.formats.column_names import fold, times_in
from ietdmfc.readers.formats.numerals import is_missing, is_timestamp
from ietdmfc.readers.source_table import Column, SourceTable

#: One column, several, or several in one comma-separated string.
Columns = Column | Sequence[Column]
#: A table has a row for each agent and time, a column for each agent, or a column for each time.
Shape = Literal["long", "wide", "across"]

_TIMES = ("t", "time", "timestamp", "datetime", "date")
USUAL_NAMES = (*_TIMES, "agent", "x", "x1", "belief", "belief1")

_LIKE_A_TIME = re.compile(rf"{'|'.join(_TIMES)}|(second|minute|hour|day|week|month|year)s?")
_LIKE_AN_INDEX = re.compile(r"Unnamed: 0(\.\d+)*|\.\.\.\d|index|level_0")
_LIKE_AN_ID = re.compile(
    r".*(id|agent|subject|individual|animal|player)s?|agent.*|path|track|trial|run|rep(licat(e|ion))?|name|group"
)


@dataclass(frozen=True)
class Roles:
    """Indices of the columns in each role.

    Attributes
    ----------
    time : list of int
        Empty if the times are in the header.
    state : list of int
        One for each coordinate; in a wide table one for each agent, and with times across one for each time.
    agent : int or None
    belief : list of int
    inputs : dict
        By the name that the model gives each.
    shape : {"long", "wide", "across"}
    """

    time: list[int]
    state: list[int]
    agent: int | None
    belief: list[int]
    inputs: dict[str, int]
    shape: Shape

    @property
    def exclusive(self) -> list[int]:
        """The columns whose role excludes another. An input may also be the agent's id, say."""
        return [*self.time, *self.state, *self.belief, *([] if self.agent is None else [self.agent])]

    @property
    def used(self) -> list[int]:
        """Every column that has a role."""
        return [*self.exclusive, *self.inputs.values()]


def listed(columns: Columns | None) -> list[Column]:
    """The separate names or positions in ``columns``."""
    if isinstance(columns, str):
        return [name.strip() for name in columns.split(",") if name.strip()]
    if isinstance(columns, Iterable):
        return list(columns)
    return [] if columns is None else [columns]


def find_columns(table: SourceTable, columns: Columns | None, flag: str) -> list[int]:
    """The indices of the ``columns`` given to ``flag``. A name that holds a comma is not split at it."""
    if isinstance(columns, str) and "," in columns and (whole := table.named(columns)) is not None:
        return [whole]
    return [table.find(column, flag) for column in listed(columns)]


def _strides(table: SourceTable, column: int) -> set[int]:
    """The differences between successive cells, if ``column`` holds three or more whole numbers."""
    cells = table.sample(column)
    if len(cells) < 3 or not all(map(str.isdecimal, cells)):
        return set()
    return {int(later) - int(earlier) for earlier, later in pairwise(cells)}


def _index_columns(table: SourceTable) -> int:
    """How many columns of row numbers come first. R and pandas add one each time they save a table."""
    for column, name in enumerate(table.names):
        unnamed = column == 0 and not name and any(table.names)
        from_r = re.fullmatch(r"X(\.\d)?", name) and _strides(table, column) == {1}
        if not (unnamed or from_r or _LIKE_AN_INDEX.fullmatch(name)):
            return column
    return len(table.names)


def _is_bare_date(cell: str) -> bool:
    return is_timestamp(cell) and ":" not in cell.removesuffix("00:00:00")


def dates_beside(table: SourceTable, used: Iterable[int | None]) -> int | None:
    """A column with no role that holds several different dates, and no times of day."""
    unused = sorted(set(range(len(table.names))) - set(used))
    for column, top in zip(unused, table.cells.texts(unused, 20).T if unused else [], strict=True):
        cells = [cell for cell in map(str.strip, top) if not is_missing(cell)]
        holds_dates = bool(cells) and all(map(_is_bare_date, cells))
        named_as_dates = fold(table.names[column]) in ("date", "day")
        if (holds_dates or named_as_dates) and len(table.labels(column)[1]) > 1:
            return column
    return None


def _spare(table: SourceTable, taken: Iterable[int | None]) -> list[int]:
    """Columns with no role yet, other than an index and the empty one that a trailing delimiter makes."""
    return [
        column
        for column in sorted(set(range(_index_columns(table), len(table.names))) - set(taken))
        if table.names[column] or not all(map(is_missing, table.sample(column, len(table))))
    ]


def _family(table: SourceTable, stem: str, flag: str, dimension: int | None, spare: list[int]) -> list[int]:
    """The column ``stem``, or else the columns ``stem1``, ``stem2``, … in that order."""
    numbered = sorted(
        (int(match[1]), column)
        for column in spare
        if (match := re.fullmatch(rf"{stem}\[?([0-9]+)\]?", fold(table.names[column])))
    )
    family = [column for _, column in numbered]
    single = [column for column in [table.named(stem)] if column is not None and column in spare]
    if single and (not family or (dimension == 1 and len(family) > 1)):
        return single
    has_gap = [number for number, _ in numbered] != list(range(1, len(family) + 1))
    family_alone_fits = dimension == len(family) and dimension != 1
    if has_gap or (single and not family_alone_fits):
        raise InputError(
            f"{table.source}: expected one column {stem!r}, or {stem}1, {stem}2, … with no gap; found "
            f"{', '.join(map(table.title, single + family))}. Name the right ones, in order, with {flag}."
        )
    return family


def _time(table: SourceTable, spare: list[int]) -> list[int]:
    """The column with the most usual name for a time, after that of the dates if it holds times of day."""
    for name in _TIMES:
        column = table.named(name)
        if column is None or column not in spare:
            continue
        dates = table.named("date") if name in ("t", "time") else None
        if dates is not None and any(re.match(r"\d+:", cell) for cell in table.sample(column)):
            return [dates, column]
        if table.names[column] != "t":
            _refuse_rival_time(table, column, spare)
        return [column]
    raise InputError(f"{table.source} has no column 't'. Name the time with --time. {table.listing()}")


def _refuse_rival_time(table: SourceTable, column: int, spare: list[int]) -> None:
    # A capital T is as often a temperature, so that any name of a time rivals it.
    is_capital_t = table.names[column][0] == "T" and fold(table.names[column]) == "t"
    rival = _LIKE_A_TIME if is_capital_t else re.compile("t|time")
    for other in spare:
        if other != column and rival.fullmatch(fold(table.names[other])):
            raise InputError(
                f"{table.source}: the time may be in {table.title(column)} or {table.title(other)}. "
                "Choose with --time."
            )


def _state(table: SourceTable, dimension: int | None, spare: list[int]) -> list[int]:
    """The columns with the usual names for a state, or else the only ones that are left."""
    state = _family(table, "x", "--state", dimension, spare)
    if len(state) == 1 and dimension is None and any(fold(table.names[column]) == "y" for column in spare):
        table.note("the state is 'x' alone. If 'y' belongs to it, give --state x,y.")
    first_is_x = state == [_index_columns(table)] and table.names[state[0]] == "X"
    if first_is_x and len(spare) > 1 and min(_strides(table, state[0]), default=0) > 0:
        table.note("the state 'X' rises like the row numbers that R saves. If it is those, give --state.")
    # Several named columns could be meant in any order.
    order_is_plain = len(spare) == 1 or not any(table.names)
    if not state and len(spare) == (dimension or 1) and order_is_plain:
        state = spare
        table.note(f"the state was taken from column {', '.join(map(table.title, state))} (see --state).")
    if not state:
        wanted = "'x'" if dimension in (None, 1) else f"'x1' to 'x{dimension}'"
        raise InputError(
            f"{table.source} has no column {wanted}. Name the state with --state. {table.listing()}"
        )
    return state


def _check_sizes(
    table: SourceTable, roles: Roles, dimension: int | None, belief_dimension: int | None
) -> None:
    column, count = Counter(roles.exclusive).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"{table.source}: column {table.title(column)} is given twice. Give each of --time, --state, "
            "--agent and --belief-columns its own."
        )
    for column in set(roles.state) & set(roles.inputs.values()):
        raise InputError(
            f"{table.source}: column {table.title(column)} is both a state and an input. Check --state."
        )
    one_dimensional = dimension in (None, 0, 1)
    if roles.shape == "wide" and (roles.agent is not None or not one_dimensional):
        raise InputError(
            f"{table.source}: --wide reads one column for each agent, so it needs a one-dimensional state "
            "and no agent column. Leave it out for a table with one row for each agent and time."
        )
    if roles.shape == "across" and not one_dimensional:
        raise InputError(
            f"{table.source}: --times-across reads one number for each agent and time, but the model's "
            f"state has {dimension}. Save the table with one row for each agent and time."
        )
    size = len(roles.state) if roles.shape == "long" else 1
    check_limit("state dimensions", size, "If each column is an agent, give --wide.")
    for what, flag, columns, found, needed in (
        ("state", "--state", roles.state, size, dimension or size),
        (
            "belief",
            "--belief-columns",
            roles.belief,
            len(roles.belief),
            belief_dimension or dimension or size,
        ),
    ):
        if found and found != needed:
            raise InputError(
                f"{table.source}: the {what} needs {needed} column(s), but has {found}: "
                f"{', '.join(map(table.title, columns))}. Name the right ones with {flag}"
                + (", or give --wide if each is an agent." if what == "state" and dimension == 1 else ".")
            )


def _note_unused_ids(table: SourceTable, roles: Roles) -> None:
    """Paths that never share a time would otherwise merge into one without a trace."""
    for column in sorted(set(range(len(table.names))) - set(roles.used)):
        named_like_an_id = _LIKE_AN_ID.fullmatch(fold(table.names[column]))
        if named_like_an_id and 1 < len(table.labels(column)[1]) < len(table):
            table.note(
                f"all rows were read as one path. If column {table.title(column)} tells agents apart, "
                "give it as --agent."
            )
            return


def _columns_of_times(table: SourceTable, spare: list[int]) -> list[int]:
    """The ``spare`` columns whose names are times."""
    names = [name if column in spare else "" for column, name in enumerate(table.names)]
    found = list(times_in(names))
    if len(found) < 2:
        raise InputError(
            f"{table.source}: --times-across needs a header that names two or more times, as in "
            "id,2001,2002. If there is one, give its line with --header."
        )
    # A time that is spelt unlike the others would lose its column without a trace.
    for column in sorted(set(spare) - set(found)):
        if found[0] < column < found[-1] or any(map(str.isdigit, table.names[column])):
            table.note(f"column {table.title(column)} is not named like the other times, and was left out.")
    return found


def assign_roles(
    table: SourceTable,
    *,
    dimension: int | None,
    belief_dimension: int | None = None,
    time: Columns | None,
    state: Columns | None,
    agent: Column | None,
    belief: Columns | None,
    inputs: Iterable[str],
    shape: Shape,
) -> Roles:
    """The columns that the user named, and the usual ones for the roles that are left.

    With ``dimension`` 0 there is no belief, and no state unless its columns are the agents or the times.
    """
    times = find_columns(table, time, "--time")
    states = find_columns(table, state, "--state")
    beliefs = find_columns(table, belief, "--belief-columns")
    measured = {name: table.find(name, "[inputs]") for name in inputs}
    owner = None if agent is None else table.find(agent, "--agent")
    spare = _spare(table, [*times, *states, *beliefs, owner])
    if agent is None and table.named("agent") in spare:
        owner = table.named("agent")
    if not times and shape != "across":
        others = 0 if states else dimension or 1
        no_other_choice = shape == "wide" or len(spare) == 1 + others or len(table.names) == 1
        if not any(table.names) and spare[:1] == [0] and no_other_choice:
            times = [0]
            table.note("there is no header, and the time was taken from column 1 (see --time).")
        else:
            times = _time(table, spare)
    if belief is None:
        # A wide table's beliefs must be known for what they are, even if they are not wanted.
        beliefs = _family(table, "belief", "--belief-columns", belief_dimension or dimension, spare)
    taken = {*times, *beliefs, owner, *measured.values()}
    spare = [column for column in spare if column not in taken]
    if shape == "wide":
        states = states or spare
        if not states:
            raise InputError(f"{table.source} has no column besides the time. {table.listing()}")
    elif shape == "across":
        states = _columns_of_times(table, states or spare)
    elif dimension == 0:
        states = []
    else:
        states = states or _state(table, dimension, spare)
    roles = Roles(times, states, owner, [] if dimension == 0 else beliefs, measured, shape)
    _check_sizes(table, roles, dimension, belief_dimension)
    if owner is None and shape == "long":
        _note_unused_ids(table, roles)
    return roles
