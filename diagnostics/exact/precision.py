"""What `precision` returns: the standard errors of a design, found with no simulation."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.output.tables import Table, plain
from ietdmfc.diagnostics.exact.targets import Need

# Pooling treats agents as independent, which they are only while they are few among the population.
POOLED_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class StandardErrors:
    """The standard errors of some quantities on a grid, and their limit as its step goes to zero.

    Attributes
    ----------
    parameters : tuple of str
    std_error, floor : (parameter,)
        Infinite for what is not identified. The floor is NaN where there is none.
    """

    parameters: tuple[str, ...]
    std_error: Array
    floor: Array

    @property
    def share(self) -> Array:
        """(floor / std_error)²: the share of the whole path's information that the grid captures."""
        known = np.isfinite(self.floor) & (self.std_error > 0)
        ratio = np.divide(self.floor, self.std_error, out=np.full(len(known), np.nan), where=known)
        return np.asarray(ratio**2)

    def to_dict(self) -> dict[str, Any]:
        """The names and the numbers.

        Returns
        -------
        dict
            Strict JSON, with None for what is not identified or has no floor.
        """
        return dict(plain({key: getattr(self, key) for key in ("parameters", "std_error", "floor", "share")}))


@dataclass(frozen=True, eq=False, repr=False)
class Precision(StandardErrors):
    """What one path at ``times`` says about θ. Made by `precision`.

    Attributes
    ----------
    parameters : tuple of str
        θ, then any unknowns.
    std_error : (parameter,)
        Of the unconstrained estimate. Infinite for what is not identified.
    floor : (parameter,)
        The standard error from the whole path, which no sampling rate can beat.
        NaN with unknowns, and under a held control.
    times : (time,)
    information : (parameter, parameter)
        The Fisher information.
    mean_field : StandardErrors, for a game
        The same for the estimate (44) of the mean field at the last time.
    target : float, optional
    needed : dict of Need
        For each parameter and each coordinate of the mean field, the designs that reach ``target``.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> design = mf.precision(mf.LinearSDE(A=0, K=1, D=1), [0, 1, 2, 3, 4], target=0.25)
    >>> design.std_error.tolist(), design.needed["theta"].window
    ([0.5], 16.0)
    """

    times: Array
    information: Array
    mean_field: StandardErrors | None = None
    target: float | None = None
    needed: dict[str, Need] = field(default_factory=dict)
    _notes: tuple[str, ...] = ()
    _population: int | None = None

    def summary(self) -> Table:
        """The standard errors beside their floors.

        Returns
        -------
        Table
            A row for each parameter, and for each coordinate of the mean field.
        """
        frames = [
            pd.DataFrame(
                {
                    "estimand": part.parameters,
                    "std_error": part.std_error,
                    "floor": part.floor,
                    "share": part.share,
                }
            )
            for part in (self, self.mean_field)
            if part is not None
        ]
        notes, has_floor = [], not np.isnan(self.floor).all()
        if has_floor:
            notes.append(
                "The floor is the standard error from the whole path, which no sampling rate can beat. The "
                "share is the part of that information which this grid captures."
            )
        if self.mean_field is not None:
            notes.append(f"The mean field is that at t = {self.times[-1]:g}, with no modification before.")
        steps = len(self.times) - 1
        window = f"[{self.times[0]:g}, {self.times[-1]:g}]"
        title = f"Precision of one path with {steps:,} {'step' if steps == 1 else 'steps'} on {window}"
        shown = None if has_floor else ["estimand", "std_error"]
        return Table(pd.concat(frames, ignore_index=True), title, (*notes, *self._notes), columns=shown)

    def plan(self) -> Table:
        """The step, the window and the number of pooled agents that would each reach ``target``.

        Returns
        -------
        Table
            A row for each estimand. Its notes say why a way is closed.
        """
        if self.target is None:
            raise InputError("There is no target to plan for. Call precision with target=.")

        def cell(value: float | None, form: str) -> str:
            return "none" if value is None else format(value, form)

        rows = [
            (name, cell(need.step, ".6g"), cell(need.window, ".6g"), cell(need.agents, ","))
            for name, need in self.needed.items()
        ]
        notes = ["Each column changes one thing and keeps the rest of the design as it is."]
        for remark in dict.fromkeys(need.remark for need in self.needed.values() if need.remark):
            names = [name for name, need in self.needed.items() if need.remark == remark]
            notes.append(f"{', '.join(names)}: {remark}")
        most = max((need.agents or 1 for need in self.needed.values()), default=1)
        if self._population is not None and most > max(1, POOLED_SHARE * self._population):
            beyond = "more than" if most > self._population else "not few among"
            notes.append(
                f"Pooled agents are counted as in an infinite population, and {most:,} are {beyond} the "
                f"scenario's {self._population:,}."
            )
        frame = pd.DataFrame(rows, columns=["estimand", "step", "window", "agents"])
        return Table(frame, f"Needed for a standard error of {self.target:g}", notes)

    def to_dict(self) -> dict[str, Any]:
        """Everything, as ``ietdmfc precision --json`` prints it.

        Returns
        -------
        dict
            Strict JSON, with None for what is not identified, has no floor or cannot be reached.
        """
        parts = [part for part in (self, self.mean_field) if part is not None]
        more = {
            "not_identified": [
                part.parameters[k] for part in parts for k in np.flatnonzero(np.isinf(part.std_error))
            ],
            "information": self.information,
            "steps": len(self.times) - 1,
            "window": self.times[[0, -1]],
            "mean_field": None if self.mean_field is None else self.mean_field.to_dict(),
            "target": self.target,
            "needed": {name: need._asdict() for name, need in self.needed.items()},
        }
        return super().to_dict() | dict(plain(more))

    def _tables(self) -> list[Table]:
        return [self.summary()] if self.target is None else [self.summary(), self.plan()]

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self._tables()))

    def _repr_html_(self) -> str:
        return "".join(table.to_html() for table in self._tables())
