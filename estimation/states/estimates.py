"""The estimated paths of the state, as arrays, a table and a plot."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ietdmfc.base.exceptions import InputError
from ietdmfc.base.output.grid import INTERVAL
from ietdmfc.base.output.tables import Table, percent, plain
from ietdmfc.estimation.likelihood.samples import Sample
from ietdmfc.estimation.states.path import FIELDS, StatePath

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class States:
    """Each agent's state at some times, with intervals. Made by a fit's ``states`` method.

    `mean`, `std_error`, `lower` and `upper` have the shape (time, state), after any ``agent`` axis.
    If the agents differ in their times, they and `times` are lists with an array for each agent.
    A state that the readings do not identify is NaN.

    Attributes
    ----------
    names : tuple of str
        The names of the coordinates of the state.
    filtered : bool
        Whether each state rests on the readings so far, rather than on all of them.
    level : float
    """

    names: tuple[str, ...]
    paths: Mapping[str, StatePath]
    batch: bool
    filtered: bool
    level: float

    @property
    def agents(self) -> tuple[str, ...]:
        """The agents' labels."""
        return tuple(self.paths)

    @property
    def _shared_times(self) -> bool:
        first, *others = self.paths.values()
        return all(np.array_equal(first.times, other.times) for other in others)

    @property
    def times(self) -> Any:
        """The times of the states."""
        times = [path.times for path in self.paths.values()]
        return times[0] if self._shared_times else times

    def _field(self, name: str) -> Any:
        arrays = [path.values[FIELDS.index(name), :, : len(self.names)] for path in self.paths.values()]
        if not self.batch:
            return arrays[0]
        return np.stack(arrays) if self._shared_times else arrays

    @property
    def mean(self) -> Any:
        """The estimates of the state."""
        return self._field("mean")

    @property
    def std_error(self) -> Any:
        """The standard deviations of their errors."""
        return self._field("std_error")

    @property
    def lower(self) -> Any:
        """The lower ends of the intervals."""
        return self._field("lower")

    @property
    def upper(self) -> Any:
        """The upper ends of the intervals."""
        return self._field("upper")

    @property
    def title(self) -> str:
        """What the numbers are."""
        given = "the readings so far" if self.filtered else "all readings"
        return f"States given {given}, with {percent(self.level)} intervals"

    def table(self) -> Table:
        """One row for each agent, time and state.

        Returns
        -------
        Table
        """
        import pandas as pd

        n, paths = len(self.names), self.paths.values()
        values = np.concatenate([path.values[..., :n] for path in paths], axis=1).reshape(len(FIELDS), -1)
        agents = np.repeat(np.array(self.agents, dtype=object), [n * len(path.times) for path in paths])
        times = np.concatenate([path.times for path in paths])
        columns: dict[str, Any] = {"agent": agents} if self.batch else {}
        columns |= {
            "t": np.repeat(times, n),
            "state": np.tile(np.array(self.names, dtype=object), len(times)),
        }
        columns |= zip(("estimate", *FIELDS[1:]), values, strict=True)
        notes = ["n/a: the readings do not identify this."] if np.isnan(values).any() else []
        return Table(
            pd.DataFrame(columns), self.title, notes, labels={INTERVAL: f"{percent(self.level)} interval"}
        )

    def to_dict(self) -> dict[str, Any]:
        """Everything as strict JSON, with None for what is not identified.

        Returns
        -------
        dict
        """
        paths = [
            {
                "agent": agent,
                "t": path.times,
                **dict(zip(FIELDS, path.values[..., : len(self.names)], strict=True)),
            }
            for agent, path in self.paths.items()
        ]
        return dict(
            plain({"states": self.names, "level": self.level, "filtered": self.filtered, "paths": paths})
        )

    def plot(self, agent: int | str | None = None) -> Figure:
        """Draw the readings, the path and its band, with a panel for each state.

        A gap in the times stays blank. To draw through it, ask ``states`` for times within it.

        Parameters
        ----------
        agent : str or int, optional
            One agent's label, or its position from 0. By default the first four agents are drawn.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ietdmfc.estimation.states.state_plots import plot_states

        if agent is None:
            return plot_states(self.names, self.paths, self.title)
        label = self.agents[agent] if isinstance(agent, int) and 0 <= agent < len(self.paths) else agent
        if label not in self.paths:
            raise InputError(
                f"There is no agent {agent!r}. Give a label, such as {self.agents[0]!r}, or a position."
            )
        return plot_states(self.names, {str(label): self.paths[str(label)]}, self.title)

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()


def joined_states(found: Mapping[int, States], sample: Sample[Any], pooled: bool) -> States:
    """The states that were ``found`` for each position of ``sample``, under the agents' own labels.

    An agent for whom none were found gets NaN.
    """
    first = next(iter(found.values()))
    if pooled:
        labels = sample.members or first.paths
        return replace(first, paths=dict(zip(labels, first.paths.values(), strict=True)))
    like = first.paths["1"]
    blank = like._replace(
        values=like.values * np.nan, reading_times=like.times[:0], readings=like.readings[:0]
    )
    paths = {label: found[k].paths["1"] if k in found else blank for k, label in enumerate(sample.labels)}
    return replace(first, paths=paths, batch=not sample.single)
