"""The times of many paths end to end, with the inputs that were measured at them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, Index, as_floats, as_times
from ietdmfc.base.exceptions import InputError


@dataclass(frozen=True, eq=False)
class Timeline:
    """Path k has the rows ``edges[k]:edges[k + 1]``. A step leads from a row to the next of its path.

    Attributes
    ----------
    times : (row,)
    edges : (path + 1,)
    inputs : dict of (row,) arrays
        Numbers or text.
    linear : frozenset of str
        The inputs that run in a straight line to the next row. The others stay constant until then.
    """

    times: Array
    edges: Index
    inputs: Mapping[str, Any] = field(default_factory=dict)
    linear: frozenset[str] = frozenset()

    @property
    def grids(self) -> list[Array]:
        """The times of each path."""
        return [self.times[first:last] for first, last in pairwise(self.edges.tolist())]

    @cached_property
    def departures(self) -> Index:
        """The row at which each step starts."""
        return np.delete(np.arange(len(self.times)), self.edges[1:] - 1)

    @cached_property
    def starts(self) -> Array:
        """The time at which each step starts."""
        return self.times[self.departures]

    @cached_property
    def ends(self) -> Array:
        """The time at which each step ends."""
        return self.times[self.departures + 1]

    @cached_property
    def distinct_lengths(self) -> tuple[Array, Index]:
        """Lengths of steps that need working out, and the place of each step's length among them."""
        lengths = self.ends - self.starts
        distinct, places = np.unique(lengths, return_inverse=True)
        # Looking steps up in a table that outgrows the processor's cache costs more than it saves.
        if len(distinct) > max(20_000, len(lengths) // 8):
            return lengths, np.arange(len(lengths))
        return distinct, places

    @property
    def moving(self) -> frozenset[str]:
        """The names whose values change within a step."""
        return self.linear | {"t"}

    def at(self, rows: Index | slice) -> dict[str, Any]:
        """The time and the inputs at some rows."""
        return {"t": self.times[rows]} | {name: column[rows] for name, column in self.inputs.items()}

    def at_ends(self) -> dict[str, Any]:
        """The time and the inputs just before each step ends."""
        after = self.at(self.departures + 1)
        return self.at(self.departures) | {name: after[name] for name in self.moving}

    def within(self, times: Array, steps: Index) -> dict[str, Any]:
        """The time and the inputs at ``times`` (..., step), which lie within ``steps``."""
        rows = self.departures[steps]
        values = {name: np.broadcast_to(value, times.shape) for name, value in self.at(rows).items()}
        if self.linear:
            lengths = self.ends[steps] - self.starts[steps]
            share = (times - self.starts[steps]) / np.where(lengths > 0, lengths, 1.0)
            for name in self.linear:
                values[name] = values[name] + share * (self.inputs[name][rows + 1] - self.inputs[name][rows])
        return values | {"t": times}

    def refined(self, path: int, times: Array) -> "Timeline":
        """One path at sorted ``times`` that include its own. After its last row, inputs keep their values."""
        rows = slice(*self.edges[path : path + 2])
        own = self.times[rows]
        if self.inputs and not (times[0] == own[0] and np.isin(own, times).all()):
            raise InputError("A model with inputs needs all the times of its own rows. Keep those.")
        # Rows that share a time keep their order, and any other time takes the last row before it.
        repeat = np.arange(len(times)) - np.searchsorted(times, times)
        before = np.minimum(np.searchsorted(own, times) + repeat, np.searchsorted(own, times, "right") - 1)
        after = np.minimum(before + 1, len(own) - 1)
        gaps = own[after] - own[before]
        share = (times - own[before]) / np.where(gaps > 0, gaps, np.inf)
        inputs = {name: column[rows][before] for name, column in self.inputs.items()}
        for name in self.linear:
            inputs[name] = inputs[name] + share * (self.inputs[name][rows][after] - inputs[name])
        return Timeline(times, np.array([0, len(times)]), inputs, self.linear)

    def changes(self, name: str) -> bool:
        """Whether an input takes more than one value within some path."""
        column = self.inputs[name]
        return bool((column[self.departures] != column[self.departures + 1]).any())

    def with_inputs(self, table: Any, kinds: Mapping[str, str], text: Iterable[str] = ()) -> "Timeline":
        """These times with the columns of ``table`` that ``kinds`` names. Those in ``text`` hold text."""
        if table is not None and not hasattr(table, "keys"):
            raise InputError(f"inputs must map each name to its values; got {type(table).__name__}.")
        if not kinds and table is not None and len(table.keys()):
            raise InputError("Inputs were given, but the scenario declares none. List them under [inputs].")
        columns = {}
        for name in kinds:
            if table is None or name not in table:
                raise InputError(
                    f"The model needs the input {name!r} at each time. Take the times and inputs from a "
                    "table (simulate has --like DATA), or in Python give inputs={name: values}."
                )
            columns[name] = self._column(name, table[name], name in text)
        linear = frozenset(name for name, kind in kinds.items() if kind == "linear")
        return Timeline(self.times, self.edges, columns, linear)

    def _column(self, name: str, values: Any, is_text: bool) -> Any:
        column: Any = (
            np.asarray(values, dtype=object) if is_text else as_floats(f"The input {name!r}", values)
        )
        if column.ndim and column.shape != self.times.shape:
            raise InputError(
                f"The input {name!r} must be one value, or one for each of the {len(self.times)} times; "
                f"got shape {column.shape}."
            )
        column = np.broadcast_to(column, self.times.shape)
        valid = np.array([isinstance(cell, str) for cell in column]) if is_text else np.isfinite(column)
        if not valid.all():
            row = int(valid.argmin())
            wanted = "text, since it is compared with text" if is_text else "a finite number"
            raise InputError(
                f"The input {name!r} is {column[row]} at t = {self.times[row]:.12g}. It must be {wanted}."
            )
        return column.astype(str if is_text else np.float64)


def as_timeline(grids: Iterable[Any], horizon: float | None = None, *, repeats: bool = False) -> Timeline:
    """``grids`` as increasing times, within [0, ``horizon``] if there is one. ``repeats`` allows ties."""
    arrays = [as_floats("times", grid) for grid in grids]
    if not arrays:
        raise InputError("No times were given. Give a list of times for at least one agent.")
    edges = np.cumsum([0, *(array.size for array in arrays)])
    # One test of all the times saves a test of each path, unless there is something to mend or to report.
    if len(arrays) > 1 and all(array.ndim == 1 and array.size for array in arrays):
        timeline = Timeline(np.concatenate(arrays), edges)
        inside = horizon is None or 0 <= timeline.times.min() <= timeline.times.max() <= horizon
        if inside and np.isfinite(timeline.times).all() and (timeline.ends > timeline.starts).all():
            timeline.times.flags.writeable = False
            return timeline
    times = np.concatenate([as_times(array, horizon, repeats=repeats) for array in arrays])
    times.flags.writeable = False
    return Timeline(times, edges)


class Designs(NamedTuple):
    """The distinct ``grids`` of some paths, their ``inputs`` end to end, and ``which`` each path has."""

    grids: list[Array]
    inputs: dict[str, Any]
    which: Index


def distinct_designs(times: Array, edges: Index, inputs: Mapping[str, Any]) -> Designs:
    """Find the paths that have the same times and inputs, and so one law."""
    codes = [
        column if column.dtype.kind == "f" else np.unique(column, return_inverse=True)[1]
        for column in inputs.values()
    ]
    table = np.column_stack([times, *codes])
    paths, count = len(edges) - 1, int(edges[1])
    if (np.diff(edges) == count).all() and (table.reshape(paths, count, -1) == table[:count]).all():
        kept, which = [slice(count)], np.zeros(paths, dtype=np.intp)
    else:
        spans = [slice(*ends) for ends in pairwise(edges.tolist())]
        seen: dict[bytes, int] = {}
        which = np.array([seen.setdefault(table[span].tobytes(), len(seen)) for span in spans])
        kept = [spans[path] for path in np.unique(which, return_index=True)[1]]
    columns = {name: np.concatenate([column[span] for span in kept]) for name, column in inputs.items()}
    return Designs([times[span] for span in kept], columns, which)
