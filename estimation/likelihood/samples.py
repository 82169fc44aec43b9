"""Users' paths, checked and labelled, and where each agent's result belongs."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ietdmfc.base.arrays import Array, Index, as_floats
from ietdmfc.base.exceptions import DataWarning, InputError, warn
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.likelihood.evidence import Likelihood
from ietdmfc.estimation.likelihood.grouping import Agents, likelihoods_of

Group = TypeVar("Group", covariant=True)
Other = TypeVar("Other")


@dataclass(frozen=True, eq=False)
class Sample(Generic[Group]):
    """Groups of agents, and where each agent's result belongs.

    Attributes
    ----------
    groups : tuple of (positions, group)
    shape : tuple of int
        The leading axes of every result: none for one path, else ``agent``, then ``time`` if there are times.
    names : sequence of str, or None
        The agents' labels, if they were given.
    failed : dict
        Why the agent at each position has no estimate. Such an agent is in no group.
    members : sequence of str, or None
        The labels of the agents in a pooled sample, if they were given.
    set_aside : tuple of (positions, group)
        The groups of the failed agents, as they were when `without` took them out.
    """

    groups: tuple[tuple[Index, Group], ...]
    shape: tuple[int, ...]
    parameters: tuple[str, ...]
    names: Sequence[str] | None = None
    failed: dict[int, str] = field(default_factory=dict)
    times: Array | None = None
    members: Sequence[str] | None = None
    set_aside: tuple[tuple[Index, Any], ...] = ()

    @property
    def single(self) -> bool:
        """Whether results have no ``agent`` axis."""
        time_axes = 0 if self.times is None else 1
        return len(self.shape) == time_axes

    @cached_property
    def labels(self) -> Sequence[str]:
        """The agents' labels: those given, or else 1, 2, …"""
        count = 1 if self.single else self.shape[0]
        return tuple(map(str, range(1, count + 1))) if self.names is None else self.names

    def label(self, position: int) -> str:
        """One agent's label, without spelling out those of a large batch."""
        return str(position + 1) if self.names is None else self.names[position]

    def find(self, agent: int | str | None, what: str) -> tuple[Group, int]:
        """The group of the agent with this position or label, and its place in that group."""
        if agent is None and len(self.labels) > 1:
            raise InputError(f"Say whose {what} you want: give the agent's label, or its position from 0.")
        if isinstance(agent, str) and agent not in self.labels:
            raise InputError(f"No agent has the label {agent!r}. The first is {self.label(0)!r}.")
        position = self.labels.index(agent) if isinstance(agent, str) else agent or 0
        if position in self.failed:
            raise InputError(f"There is no fitted agent at position {position}: {self.failed[position]}")
        for positions, group in self.groups:
            for k in np.flatnonzero(positions == position).tolist():
                return group, k
        raise InputError(f"There is no fitted agent at position {agent}. Positions are counted from 0.")

    def map(self, function: Callable[[Group], Other]) -> "Sample[Other]":
        """The same agents, with ``function`` applied to each group."""
        groups = tuple((positions, function(group)) for positions, group in self.groups)
        return replace(cast("Sample[Other]", self), groups=groups)

    def gather(self, function: Callable[[Group], NDArray[Any]]) -> NDArray[Any]:
        """Put the arrays that ``function`` gives, each with a leading agent axis, in the agents' order.

        An agent in no group gets NaN, or False or 0 if the array cannot hold that.
        """
        size, parts = prod(self.shape), [function(group) for _, group in self.groups]
        whole = parts[0]
        if len(whole) < size:
            whole = np.full((size, *whole.shape[1:]), np.nan if whole.dtype.kind == "f" else 0, whole.dtype)
            for (positions, _), part in zip(self.groups, parts, strict=True):
                whole[positions] = part
        gathered: NDArray[Any] = whole.reshape(self.shape + whole.shape[1:])[()]
        return gathered

    def without(self, reason: Callable[[Group], str | None]) -> "Sample[Group]":
        """Move the groups for which ``reason`` gives one to `failed`."""
        kept, failed, aside = [], dict(self.failed), list(self.set_aside)
        for positions, group in self.groups:
            if why := reason(group):
                failed.update(dict.fromkeys(positions.tolist(), why))
                aside.append((positions, group))
            else:
                kept.append((positions, group))
        return replace(self, groups=tuple(kept), failed=dict(sorted(failed.items())), set_aside=tuple(aside))


def as_paths(model: GaussianTransitions, paths: ArrayLike) -> tuple[Array, bool]:
    """``paths`` with shape (agent, time, state), and whether they came without an agent axis."""
    if not isinstance(model, GaussianTransitions):
        raise InputError(
            f"model must come from a transitions(times) method; got {type(model).__name__}. "
            "For a scenario and a table, use fit_observations."
        )
    for column in getattr(paths, "columns", ()):
        if str(column).casefold() in ("t", "time", "agent"):
            raise InputError(
                f"paths must hold the state alone, but has the column {column!r}. Select the state's "
                "columns, or give the whole table to fit_observations."
            )
    array, wanted = as_floats("paths", paths), (len(model.times), model.dimension)
    shaped = array[:, None] if array.ndim == 1 else array
    scalars = array.ndim == 2 and wanted[1] == 1 and array.shape != wanted
    # A square array could as well have its times down the rows.
    if scalars and len(array) != wanted[0]:
        shaped = array[..., None]
    if shaped.ndim not in (2, 3) or shaped.shape[-2:] != wanted or not shaped.size:
        hint = " If each column is an agent, give paths.T[..., None]; if each row is, paths[..., None]."
        raise InputError(
            f"paths must have shape (time, state) = {wanted} or (agent, {wanted[0]}, {wanted[1]}), to match "
            f"the model; got {array.shape}.{hint * (scalars and wanted[0] in array.shape)}"
        )
    return shaped.reshape(-1, *wanted), shaped.ndim == 2


def _names(labels: Sequence[object] | None, count: int) -> tuple[str, ...] | None:
    if labels is None:
        return None
    if not isinstance(labels, Iterable):
        raise InputError(f"labels must be a list with a name for each agent; got {labels!r:.80}.")
    names = tuple(map(str, labels))
    if len(names) != count:
        raise InputError(f"labels has {len(names)} entries for {count} agents. Give one each.")
    if len(set(names)) < count:
        twin = Counter(names).most_common(1)[0][0]
        raise InputError(f"labels holds {twin!r} more than once. Give each agent its own.")
    return names


def _index(table: Any) -> list[str] | None:
    """The row labels of a Series or a DataFrame, unless it has only the positions that pandas gives it."""
    labels = list(map(str, table.index)) if hasattr(table, "iloc") else []
    return None if labels == list(map(str, range(len(labels)))) else labels


def _in_order(belief: Any, labels: Any, names: tuple[str, ...] | None, count: int) -> Any:
    """``belief`` in the agents' order, if it is a Series or a DataFrame that is indexed by their labels."""
    if not hasattr(belief, "iloc") or len(belief) != count or count == 1:
        return belief
    if names is None and belief.index.is_monotonic_increasing:
        return belief
    rows = {str(label): row for row, label in enumerate(belief.index)}
    if names is not None and rows.keys() == set(names):
        return belief.iloc[[rows[name] for name in names]]
    if names is None:
        # Tables will call the agents 1, 2, …, so those numbers in another order look like labels.
        numbers = list(map(str, range(1, count + 1)))
        doubtful = list(rows) != numbers and rows.keys() == set(numbers)
    else:
        doubtful = _index(belief) not in (None, _index(labels))
    if doubtful:
        warn(
            f"belief was matched to the paths by position, since its index ({', '.join(list(rows)[:3])}, …) "
            "was not given as their labels. Give labels= in the order of the paths, or belief.to_numpy().",
            DataWarning,
        )
    return belief


def _labels(paths: Any, labels: Any, count: int) -> tuple[str, ...] | None:
    """The agents' labels: those given, or those of a DataFrame with a row for each agent."""
    names, own = _names(labels, count), _index(paths) if count > 1 else None
    if names is None and own is not None and len(set(own)) == count:
        return tuple(own)
    if names is not None and own is not None and set(own) == set(names) and tuple(own) != names:
        raise InputError("labels has the index of paths in another order. Leave it out, or give paths.index.")
    return names


def likelihoods(
    model: GaussianTransitions, paths: Array, beliefs: Array
) -> Iterator[tuple[Index, Likelihood]]:
    """Group checked ``paths`` (agent, time, state) by which of their cells are missing."""
    return iter(likelihoods_of([Agents(model, np.arange(len(paths)), paths, beliefs)]))


class Gathered(NamedTuple):
    """Users' paths, checked and sorted by model. ``shape`` and ``names`` are those of a `Sample`."""

    batches: list[Agents]
    shape: tuple[int, ...]
    names: tuple[str, ...] | None

    def sample(self) -> Sample[Likelihood]:
        """Each agent's own likelihood."""
        groups = tuple(likelihoods_of(self.batches))
        return Sample(groups, self.shape, self.batches[0].model.parameters, self.names)


def gather(
    model: GaussianTransitions | Sequence[GaussianTransitions],
    paths: Any,
    belief: ArrayLike | None,
    labels: Sequence[object] | None = None,
) -> Gathered:
    """Check one model with an array of paths, or a model and a path for each agent."""
    batches: list[tuple[GaussianTransitions, Index, Array]] = []
    if isinstance(model, list | tuple):
        if not model or not hasattr(paths, "__len__") or len(paths) != len(model):
            raise InputError(
                f"With a list of {len(model)} models, paths must be a list of as many, one each."
            )
        members: dict[GaussianTransitions, list[tuple[int, Array]]] = {}
        for position, (own, path) in enumerate(zip(model, paths, strict=True)):
            array, single = as_paths(own, path)
            if not single or own.parameters != model[0].parameters or own.dimension != model[0].dimension:
                raise InputError(
                    f"Entry {position} must be one path, with the parameters and state of entry 0."
                )
            members.setdefault(own, []).append((position, array))
        for own, pairs in members.items():
            batches.append(
                (own, np.array([pair[0] for pair in pairs]), np.concatenate([pair[1] for pair in pairs]))
            )
        shape: tuple[int, ...] = (len(model),)
    else:
        array, single = as_paths(model, paths)  # type: ignore[arg-type]
        batches.append((model, np.arange(len(array)), array))  # type: ignore[arg-type]
        shape = () if single else (len(array),)

    names, first = _labels(paths, labels, prod(shape)), batches[0][0]
    if getattr(belief, "ndim", 0) == 2 or first.dimension == 1:
        belief = _in_order(belief, labels, names, prod(shape))
    beliefs = first.beliefs(belief, prod(shape))
    agents = [
        Agents(own, positions, array, beliefs[positions] if len(batches) > 1 else beliefs)
        for own, positions, array in batches
    ]
    return Gathered(agents, shape, names)
