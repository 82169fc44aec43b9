"""Rows of one agent at one time: merged, refused, or kept apart as several readings."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ietdmfc.base.exceptions import InputError
from ietdmfc.readers.rows import Floats, Indices, Rows

RULES = ("first", "last", "mean")
#: Two times of one agent are the same if they differ by less than this fraction of their size and spread.
SAME_TIME = 1e-12


class Clash(NamedTuple):
    """Two rows of one group that differ in a column, and how many groups have such a pair."""

    earlier: int
    later: int
    column: int
    groups: int


def find_clash(values: Floats, starts: Indices) -> Clash | None:
    """The first disagreement within the groups of rows that begin at ``starts``. NaN agrees with anything."""
    differ = np.fmin.reduceat(values, starts) < np.fmax.reduceat(values, starts)
    if not differ.any():
        return None
    group, column = divmod(int(differ.argmax()), values.shape[1])
    present = starts[group] + np.flatnonzero(~np.isnan(values[starts[group] :, column]))
    other = (values[present, column] != values[present[0], column]).argmax()
    return Clash(int(present[0]), int(present[other]), column, int(differ.any(axis=1).sum()))


def combined(values: Floats, starts: Indices, rule: str) -> Floats:
    """The first, the last or the mean of the values present, in each column of each group of rows."""
    present = ~np.isnan(values)
    positions = np.where(present, np.arange(len(values))[:, None], np.nan)
    chosen = (np.fmax if rule == "last" else np.fmin).reduceat(positions, starts)
    found = np.take_along_axis(values, np.nan_to_num(chosen).astype(np.intp), axis=0)
    found[np.isnan(chosen)] = np.nan
    if rule == "mean":
        # As a step from the first value, so that the mean of equal values is that value to the last bit.
        steps = values - np.repeat(found, np.diff(starts, append=len(values)), axis=0)
        counts = np.add.reduceat(present, starts, dtype=np.intp)
        found += np.add.reduceat(np.where(present, steps, 0), starts) / np.maximum(counts, 1)
    return found


def starts_of_times(times: Floats, opens_path: NDArray[np.bool_]) -> Indices:
    """Where each distinct time of each agent begins among sorted rows."""
    size = np.abs(times[1:])
    rounding = np.maximum(SAME_TIME * np.minimum(size, np.ptp(times)), 2 * np.spacing(size))
    return np.flatnonzero(opens_path | np.append(True, np.diff(times) > rounding))


def _refusal(rows: Rows, order: Indices, clash: Clash, column: int, what: str, first: object) -> InputError:
    earlier, later = order[clash.earlier], order[clash.later]
    several = "" if rows.has_ids else " If the rows are of several agents, name those with --agent."
    return rows.refusal(
        later,
        column,
        f"is a second {what} of {rows.owner(later)} at t = {rows.times[later]:.12g}; {rows.place(earlier)} "
        f"has {first!r}. In all, {clash.groups:,} time(s) are repeated with different values. Give --repeats "
        f"first, last or mean, or choose rows with --where.{several}",
    )


def _merged_input(rows: Rows, order: Indices, starts: Indices, name: str, rule: str | None) -> NDArray[Any]:
    values = rows.inputs[name][order]
    is_text = values.dtype.kind == "U"
    numbers: Any = values
    if is_text:
        labels, numbers = np.unique(values, return_inverse=True)
    numbers = numbers.astype(float)[:, None]
    clash, column = find_clash(numbers, starts), rows.roles.inputs[name]
    if clash and rule is None:
        raise _refusal(rows, order, clash, column, "input", values[clash.earlier].item())
    if clash and is_text and rule == "mean":
        problem = "differs from another row of its time, and text has no mean. Give --repeats first or last."
        raise rows.refusal(order[clash.later], column, problem)
    merged = combined(numbers, starts, rule or "first")[:, 0]
    return labels[merged.astype(np.intp)] if is_text else merged


def merge_repeats(rows: Rows, order: Indices, starts: Indices, rule: str | None) -> Rows:
    """One row for each distinct time of each agent.

    ``order`` sorts ``rows``, and ``starts`` says where each time begins in that order. Without a ``rule``,
    rows that disagree are refused. Of several beliefs the last is the one held from then on.
    """
    states = rows.states[order]
    if rule is None and (clash := find_clash(states, starts)):
        column = rows.state_column(order[clash.later], clash.column)
        raise _refusal(rows, order, clash, column, "state", float(states[clash.earlier, clash.column]))
    inputs = {name: _merged_input(rows, order, starts, name, rule) for name in rows.inputs}
    how = "and agree on the state were merged" if rule is None else f"were merged by --repeats {rule}"
    rows.note(np.delete(order, starts), f"row(s) that repeat a time {how}")
    return replace(
        rows,
        codes=rows.codes[order[starts]],
        times=rows.times[order[starts]],
        states=combined(states, starts, rule or "first"),
        beliefs=combined(rows.beliefs[order], starts, "last"),
        inputs=inputs,
    )


def note_copies(rows: Rows, order: Indices, starts: Indices) -> None:
    """Point out noisy readings that equal the one before at their time: a copy would be counted twice."""
    later = np.delete(np.arange(len(order)), starts)
    own, previous = rows.states[order[later]], rows.states[order[later - 1]]
    same = ((own == previous) | (np.isnan(own) & np.isnan(previous))).all(axis=1)
    rows.note(
        order[later[same & ~np.isnan(own).all(axis=1)]],
        "row(s) that repeat both a time and its reading were counted as further readings",
        "If they are copies, give --repeats first.",
    )
