"""Rows in any order become one path for each agent: sorted, without repeats, and with gaps counted."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ietdmfc.base.exceptions import InputError
from ietdmfc.readers.columns import Roles, dates_beside
from ietdmfc.readers.sources import Table

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

#: How far outside [0, T], as a fraction of T, a time may be by rounding. Single precision stays within it.
END_TOLERANCE = 1e-7
#: Two times of one agent are the same if they differ by less than this fraction of their size and spread.
SAME_TIME = 1e-12
#: What loggers and archives write for a missing value, with either sign.
CODES = (99, 99.9, 99.99, 999, 999.9, 999.99, 6999, 7999, 9999, 9999.9, 9999.99, 32767, 32768, 99999, 999999)


@dataclass(frozen=True)
class Rows:
    """Parsed rows in the order of the table. A wide table's columns lie end to end.

    Attributes
    ----------
    codes : ndarray, (row,)
        Indices into ``agents``.
    times : ndarray, (row,)
    states : ndarray, (row, state)
    beliefs : ndarray, (row, state), or (row, 0) if there are none
    """

    table: Table
    roles: Roles
    wide: bool
    agents: tuple[str, ...]
    codes: Indices
    times: Floats
    states: Floats
    beliefs: Floats

    def place(self, row: int | np.intp) -> str:
        """Where ``row`` is in the table."""
        return self.table.cells.place(int(row) % len(self.table))

    def refusal(self, row: int | np.intp, column: int, problem: str) -> InputError:
        """An error at the cell of ``row`` in the table's ``column``."""
        return self.table.refusal(int(row) % len(self.table), column, problem)

    def owner(self, row: int | np.intp) -> str:
        """What messages call the agent of ``row``."""
        named = self.wide or self.roles.agent is not None
        return f"agent {self.agents[self.codes[row]]!r}" if named else "the path"

    def count(self, which: Indices, message: str) -> None:
        """Note how many rows ``message`` applies to, and where the first is."""
        if which.size:
            self.table.note(f"{which.size:,} {message}, the first at {self.place(which.min())}.")


def _within_horizon(rows: Rows, horizon: float) -> Floats:
    slack = END_TOLERANCE * horizon
    outside = (rows.times < -slack) | (rows.times > horizon + slack)
    if outside.any():
        row = outside.argmax()
        raise rows.refusal(
            row,
            rows.roles.time[0],
            f"is t = {rows.times[row]:.12g}, outside the game's [0, {horizon:.12g}]. Correct the time or "
            "the scenario's T, or give --origin.",
        )
    return np.clip(rows.times, 0, horizon)


def _sorted(rows: Rows, times: Floats) -> Indices:
    """The rows that have a time, by agent and then by time."""
    timeless = np.isnan(times)
    if timeless.any():
        stated = timeless & ~np.isnan(rows.states).all(axis=1)
        # An agent that has no other row would vanish with this one.
        alone = np.bincount(rows.codes[~timeless], minlength=len(rows.agents))[rows.codes] == 0
        if (stated | alone).any():
            raise rows.refusal(
                (stated | alone).argmax(), rows.roles.time[0], "is no time. Fill it in, or delete the row."
            )
        rows.count(np.flatnonzero(timeless), "row(s) with neither time nor state were left out")
    order = np.flatnonzero(~timeless)
    if (np.diff(rows.codes) < 0).any():
        order = order[np.argsort(rows.codes[order], kind="stable")]
    codes, times = rows.codes[order], times[order]
    backward = (codes[1:] == codes[:-1]) & (times[1:] < times[:-1])
    if not backward.any():
        return order
    if (times[1:] > times[:-1]).any():
        found = f"time runs backward at {rows.place(order[backward.argmax() + 1])}. The rows were sorted"
        if (dates := dates_beside(rows.table, rows.roles.used)) is not None:
            rows.table.note(f"{found} with no regard to the dates in {rows.table.title(dates)} (see --time).")
        if rows.roles.agent is None and not rows.wide:
            rows.table.note(f"{found} and read as one path; if they are several, give --agent.")
    return order[np.lexsort((times, codes))]


def _agreed(values: Floats, starts: Indices) -> tuple[Floats, tuple[int, int, int] | None]:
    """The one value in each column of each group of rows, and two rows and a column that differ, if any."""
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    differ = low < high
    if not differ.any():
        return low, None
    group, column = divmod(int(differ.argmax()), values.shape[1])
    tail = values[starts[group] :, column]
    first = int((~np.isnan(tail)).argmax())
    second = int(((tail != tail[first]) & ~np.isnan(tail)).argmax())
    return low, (int(starts[group]) + first, int(starts[group]) + second, column)


def _beliefs(rows: Rows, order: Indices, starts: Indices) -> Floats | None:
    if not rows.roles.belief:
        return None
    beliefs, clash = _agreed(rows.beliefs[order], starts)
    if clash:
        first, second, column = order[clash[0]], order[clash[1]], clash[2]
        raise rows.refusal(
            second,
            rows.roles.belief[column],
            f"changes the belief of {rows.owner(first)} from {float(rows.beliefs[first, column])!r} at "
            f"{rows.place(first)}. Give only the belief at the agent's first time, in one row or in all.",
        )
    if np.isnan(beliefs).any():
        agent, column = divmod(int(np.isnan(beliefs).argmax()), beliefs.shape[1])
        row = order[starts[agent]]
        raise rows.refusal(
            row,
            rows.roles.belief[column],
            f"leaves {rows.owner(row)} with no belief. Write it in the agent's first row, or give one "
            "belief for all agents with --belief.",
        )
    return beliefs


def _merged(rows: Rows, order: Indices, times: Floats, first: NDArray[np.bool_]) -> tuple[Indices, Floats]:
    """Positions in ``order`` of the distinct times of each agent, and the state at each."""
    size = np.abs(times[1:])
    rounding = np.maximum(SAME_TIME * np.minimum(size, np.ptp(times)), 2 * np.spacing(size))
    fresh = first.copy()
    fresh[1:] |= np.diff(times) > rounding
    kept = np.flatnonzero(fresh)
    if kept.size == order.size:
        return kept, rows.states[order]
    states, clash = _agreed(rows.states[order], kept)
    if clash:
        earlier, later, column = order[clash[0]], order[clash[1]], clash[2]
        several = "" if rows.wide or rows.roles.agent is not None else ", or name the agents with --agent"
        raise rows.refusal(
            later,
            rows.roles.state[rows.codes[later] if rows.wide else column],
            f"is a second state of {rows.owner(later)} at t = {rows.times[later]:.12g}; "
            f"{rows.place(earlier)} has {float(rows.states[earlier, column])!r}. Keep one of them{several}.",
        )
    rows.count(order[~fresh], "row(s) that repeat a time and agree on the state were merged")
    return kept, states


def _note_codes(rows: Rows) -> None:
    """Point out a state that is a well-known code and lies far from all others. It may still be data."""
    for values in rows.states.T:
        for extreme in {np.fmin.reduce(values), np.fmax.reduce(values)}:
            if abs(extreme) in CODES:
                rest = values[np.isfinite(values) & (values != extreme)]
                if rest.size > 1 and np.abs(rest - extreme).min() > np.ptp(rest):
                    rows.count(
                        np.flatnonzero(values == extreme),
                        f"state(s) of {extreme:g} were read as numbers (write NA if they are missing)",
                    )


def collect_paths(rows: Rows, horizon: float | None) -> tuple[Indices, Floats, Floats, Floats | None]:
    """The ``starts``, ``times``, ``states`` and ``beliefs`` of `Observations`."""
    times = rows.times if horizon is None else _within_horizon(rows, horizon)
    order = _sorted(rows, times)
    times = times[order]
    first = np.diff(rows.codes[order], prepend=-1) != 0
    kept, states = _merged(rows, order, times, first)
    beliefs = _beliefs(rows, order, np.flatnonzero(first))
    order, times, first = order[kept], times[kept], first[kept]
    gaps = np.isnan(states).sum(axis=1)
    blank = gaps == states.shape[1]
    if blank.all():
        raise InputError(f"{rows.table.source}: no row has a state. Name the right columns with --state.")
    dropped = blank & ~first
    _note_codes(rows)
    rows.count(order[dropped], "row(s) with no state were left out")
    rows.count(order[blank & first], "first row(s) with no state fix only the time at which an agent starts")
    rows.count(order[(gaps > 0) & ~blank], "row(s) lack some coordinates of the state")
    if dropped.any():
        times, states, first = times[~dropped], states[~dropped], first[~dropped]
    return np.append(np.flatnonzero(first), len(times)), times, np.ascontiguousarray(states), beliefs
