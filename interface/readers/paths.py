"""Rows in any order become one path for each agent: sorted, checked, and with their gaps counted."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ietdmfc.base.exceptions import InputError
from ietdmfc.readers.columns import dates_beside
from ietdmfc.readers.repeats import combined, find_clash, merge_repeats, note_copies, starts_of_times
from ietdmfc.readers.rows import Floats, Indices, Rows

#: How far outside [0, T], as a fraction of T, a time may be by rounding. Single precision stays within it.
END_TOLERANCE = 1e-7
#: What loggers and archives write for a missing value, with either sign.
CODES = (99, 99.9, 99.99, 999, 999.9, 999.99, 6999, 7999, 9999, 9999.9, 9999.99, 32767, 32768, 99999, 999999)


class SortedPaths(NamedTuple):
    """The arrays of `Observations`, which describes them."""

    starts: Indices
    times: Floats
    states: Floats
    beliefs: Floats | None
    inputs: dict[str, NDArray[Any]]
    row_beliefs: Floats | None


def _within_horizon(rows: Rows, horizon: float) -> Rows:
    slack = END_TOLERANCE * horizon
    outside = (rows.times < -slack) | (rows.times > horizon + slack)
    if outside.any():
        row = outside.argmax()
        raise rows.time_refusal(
            row,
            f"is t = {rows.times[row]:.12g}, outside the game's [0, {horizon:.12g}]. Correct the time or "
            "the scenario's T, or give --origin, or choose rows with --where.",
        )
    return replace(rows, times=np.clip(rows.times, 0, horizon))


def _absent(values: NDArray[Any]) -> NDArray[np.bool_]:
    return np.asarray(values == "" if values.dtype.kind == "U" else np.isnan(values))


def _timed(rows: Rows) -> Indices:
    """The rows that have a time. The others must hold nothing that would be lost with them."""
    timeless = np.isnan(rows.times)
    if timeless.any():
        needed = ~np.isnan(rows.states).all(axis=1)
        for values in rows.inputs.values():
            needed |= ~_absent(values)
        # An agent that has no other row would vanish with this one.
        needed |= np.bincount(rows.codes[~timeless], minlength=len(rows.agents))[rows.codes] == 0
        if (timeless & needed).any():
            problem = "is no time. Fill it in, or leave the row out with --where."
            raise rows.time_refusal((timeless & needed).argmax(), problem)
        rows.note(np.flatnonzero(timeless), "row(s) with neither time nor state were left out")
    return np.flatnonzero(~timeless)


def _sorted(rows: Rows) -> Indices:
    """The rows that have a time, by agent and then by time. Rows at one time keep the order of the file."""
    order = _timed(rows)
    if (np.diff(rows.codes) < 0).any():
        order = order[np.argsort(rows.codes[order], kind="stable")]
    codes, times = rows.codes[order], rows.times[order]
    backward = (codes[1:] == codes[:-1]) & (times[1:] < times[:-1])
    if not backward.any():
        return order
    if (times[1:] > times[:-1]).any() and rows.roles.time:
        found = f"time runs backward at {rows.place(order[backward.argmax() + 1])}. The rows were sorted"
        if (dates := dates_beside(rows.table, rows.roles.used)) is not None:
            rows.table.note(f"{found} with no regard to the dates in {rows.table.title(dates)} (see --time).")
        if not rows.has_ids:
            rows.table.note(f"{found} and read as one path; if they are several, give --agent.")
    return order[np.lexsort((times, codes))]


def _check_inputs(rows: Rows, order: Indices) -> None:
    for name, values in rows.inputs.items():
        lacking = order[_absent(values[order])]
        if lacking.size:
            raise rows.refusal(
                lacking.min(),
                rows.roles.inputs[name],
                f"gives no value for the input {name!r}, which the model needs in every row. "
                f"{lacking.size:,} row(s) lack it. Fill them in, or leave them out with --where.",
            )


def _constant_beliefs(rows: Rows, order: Indices, starts: Indices) -> Floats:
    """Each agent's one belief, which any of its rows may give."""
    beliefs = rows.beliefs[order]
    if clash := find_clash(beliefs, starts):
        earlier, held = order[clash.earlier], float(beliefs[clash.earlier, clash.column])
        raise rows.refusal(
            order[clash.later],
            rows.roles.belief[clash.column],
            f"changes the belief of {rows.owner(earlier)} from {held!r} at {rows.place(earlier)}. Give only "
            "the belief at the agent's first time, in one row or in all. If the agent modified its strategy, "
            "give --segments.",
        )
    return combined(beliefs, starts, "first")


def _check_beliefs(rows: Rows, beliefs: Floats, first_rows: Indices) -> None:
    if np.isnan(beliefs).any():
        agent, column = divmod(int(np.isnan(beliefs).argmax()), beliefs.shape[1])
        raise rows.refusal(
            first_rows[agent],
            rows.roles.belief[column],
            f"leaves {rows.owner(first_rows[agent])} with no belief. Write it in the agent's first row, or "
            "give one belief for all agents with --belief.",
        )


def _note_codes(rows: Rows) -> None:
    """Point out a value that is a well-known code and lies far from all others. It may still be data."""
    columns = [("state(s)", values) for values in rows.states.T]
    columns += [(f"value(s) in {name!r}", values) for name, values in rows.inputs.items()]
    for what, values in columns:
        if values.dtype.kind != "f":
            continue
        for extreme in {np.fmin.reduce(values), np.fmax.reduce(values)}:
            if float(f"{abs(extreme):.7g}") not in CODES:
                continue
            rest = values[np.isfinite(values) & (values != extreme)]
            if rest.size > 1 and np.abs(rest - extreme).min() > np.ptp(rest):
                rows.note(
                    np.flatnonzero(values == extreme),
                    f"{what} of {extreme:g} were read as numbers",
                    f"If they are missing, give --missing {extreme:g}.",
                )


def _rows_that_count(rows: Rows, found: Rows, order: Indices, belief_changes: bool) -> NDArray[np.bool_]:
    """Which of the sorted rows ``found`` are kept. ``order`` gives the place of each in ``rows``."""
    size = found.states.shape[1]
    if not size:
        return np.ones(len(order), dtype=bool)
    gaps = np.isnan(found.states).sum(axis=1)
    blank = gaps == size
    if blank.all():
        raise InputError(f"{rows.table.source}: no row has a state. Name the right columns with --state.")
    _note_codes(rows)
    opens_path = np.diff(found.codes, prepend=-1) != 0
    kept = ~blank | opens_path
    if belief_changes:
        kept |= ~np.isnan(found.beliefs).all(axis=1)
    if found.inputs:
        kept[:] = True
        rows.note(order[blank], "row(s) with no reading count for their inputs alone")
    else:
        rows.note(order[~kept], "row(s) with no state were left out")
        rows.note(
            order[blank & opens_path], "first row(s) with no state fix only the time at which an agent starts"
        )
    rows.note(order[(gaps > 0) & ~blank], "row(s) lack some coordinates of the state")
    return np.asarray(kept)


def _taken(rows: Rows, which: NDArray[Any]) -> Rows:
    return replace(
        rows,
        codes=rows.codes[which],
        times=rows.times[which],
        states=rows.states[which],
        beliefs=rows.beliefs[which],
        inputs={name: values[which] for name, values in rows.inputs.items()},
    )


def collect_paths(
    rows: Rows, *, horizon: float | None, repeats: str | None, noisy: bool, belief_changes: bool
) -> SortedPaths:
    """Sort ``rows`` into paths. The options are those of `read_observations`."""
    if horizon is not None:
        rows = _within_horizon(rows, horizon)
    order = _sorted(rows)
    _check_inputs(rows, order)
    opens_path = np.diff(rows.codes[order], prepend=-1) != 0
    path_starts = np.flatnonzero(opens_path)
    time_starts = starts_of_times(rows.times[order], opens_path)

    if time_starts.size == order.size:
        found, places = _taken(rows, order), order
    elif noisy and repeats is None:
        note_copies(rows, order, time_starts)
        # Times that differ by rounding alone become equal.
        times = np.repeat(rows.times[order[time_starts]], np.diff(time_starts, append=len(order)))
        found, places = replace(_taken(rows, order), times=times), order
    else:
        found, places = merge_repeats(rows, order, time_starts, repeats), order[time_starts]

    beliefs = None
    if rows.roles.belief:
        if belief_changes:
            beliefs = found.beliefs[np.diff(found.codes, prepend=-1) != 0]
        else:
            beliefs = _constant_beliefs(rows, order, path_starts)
        _check_beliefs(rows, beliefs, order[path_starts])
    kept = _rows_that_count(rows, found, places, belief_changes)
    if not kept.all():
        found = _taken(found, kept)
    return SortedPaths(
        starts=np.flatnonzero(np.diff(found.codes, prepend=-1, append=-1)),
        times=found.times,
        states=np.ascontiguousarray(found.states),
        beliefs=beliefs,
        inputs=found.inputs,
        row_beliefs=found.beliefs if belief_changes and beliefs is not None else None,
    )
