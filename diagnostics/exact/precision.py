"""How precise the estimates from a design are, with no simulation.

The unconstrained estimate is exactly N(θ, 𝓘⁻¹) with 𝓘 = Σ_j H_jᵀ Σ_j⁻¹ H_j, whatever θ and the beliefs are.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.arrays import Array, as_positive
from ietdmfc.base.exceptions import IdentificationWarning, InputError, ModelWarning, NumericalError, warn
from ietdmfc.base.output.tables import Table, plain, printable
from ietdmfc.diagnostics.estimands import estimand_names, estimand_weights
from ietdmfc.diagnostics.exact.floor import ACCURACY, floor_errors, standard_errors
from ietdmfc.diagnostics.exact.targets import Need, needs_for
from ietdmfc.diagnostics.montecarlo.listings import counted
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.estimation.likelihood.factor import describe

# Pooling treats agents as independent, which they are only while they are few among the population.
POOLED_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class StandardErrors:
    """The standard errors of some quantities on a grid, and their limit as its step goes to zero.

    Attributes
    ----------
    parameters : tuple of str
    std_error, floor : (parameter,)
        Infinite for what is not identified.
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
        """The numbers as strict JSON, with None for what is not identified."""
        return dict(plain({key: getattr(self, key) for key in ("parameters", "std_error", "floor", "share")}))


@dataclass(frozen=True, eq=False, repr=False)
class Precision(StandardErrors):
    """What one path at ``times`` says about θ. Made by `precision`.

    Attributes
    ----------
    parameters : tuple of str
    std_error : (parameter,)
        Of the unconstrained estimate. Infinite for what is not identified.
    floor : (parameter,)
        The standard error from the whole path, which no sampling rate can beat.
    times : (time,)
    information : (parameter, parameter)
        The Fisher information.
    mean_field : StandardErrors, for a game
        The same for the estimate (44) of the mean field at the last time.
    target : float, optional
    needed : dict of Need
        For each parameter and each coordinate of the mean field, the designs that reach ``target``.
    """

    times: Array
    information: Array
    mean_field: StandardErrors | None = None
    target: float | None = None
    needed: dict[str, Need] = field(default_factory=dict)
    _notes: tuple[str, ...] = ()
    _population: int | None = None

    def summary(self) -> Table:
        """A row for each parameter, and for each coordinate of the mean field."""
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
        notes = [
            "floor is the standard error from the whole path, which no sampling rate can beat. share is "
            "the part of that information which this grid captures."
        ]
        if self.mean_field is not None:
            notes.append(f"The mean field is that at t = {self.times[-1]:g}, with no modification before.")
        steps = len(self.times) - 1
        window = f"[{self.times[0]:g}, {self.times[-1]:g}]"
        title = f"Precision of one path with {counted(steps, 'step')} on {window}"
        return Table(pd.concat(frames, ignore_index=True), title, (*notes, *self._notes))

    def plan(self) -> Table:
        """The step, the window and the number of pooled agents that would each reach ``target``."""
        if self.target is None:
            raise InputError("There is no target to plan for. Call precision with target=.")

        def cell(value: float | None, form: str) -> str:
            return "none" if value is None else format(value, form)

        rows = [
            (name, cell(need.step, ".6g"), cell(need.window, ".6g"), cell(need.agents, ","))
            for name, need in self.needed.items()
        ]
        notes = ["Each column changes one thing and keeps the rest of the design as it is."]
        notes += [f"{name}: {need.remark}" for name, need in self.needed.items() if need.remark]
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
        """Everything as strict JSON, with None for what is not identified or cannot be reached."""
        parts = [part for part in (self, self.mean_field) if part is not None]
        more = {
            "not_identified": [
                name
                for part in parts
                for name, lost in zip(part.parameters, np.isinf(part.std_error), strict=True)
                if lost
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


def floor_or_unknown(model: Game | LinearSDE, times: Array, weights: Array, errors: Array) -> Array:
    """`floor_errors` over ``times``, or NaN with a warning, so that the grid's ``errors`` are not lost."""
    try:
        floor = floor_errors(model, times, weights)
    except NumericalError as error:
        cause = str(error)
    else:
        if (floor <= errors * (1 + ACCURACY)).all():
            return np.minimum(floor, errors)
        cause = (
            "It comes out above the grid's standard error, which is impossible. Either K or D has a pulse "
            "too short to be found, or rounding has blurred one of the two. Put times at the ends of a pulse."
        )
    warn(f"The floor is not known. {cause}", ModelWarning)
    return np.full(len(weights), np.nan)


def assess(
    model: Game | LinearSDE,
    grid: GaussianTransitions,
    target: float | None = None,
    population: int | None = None,
) -> Precision:
    """The precision of ``grid``, which holds the transitions of ``model`` at some times."""
    target = None if target is None else as_positive("target", target)
    if len(grid.times) < 2:
        raise InputError("A design needs at least two times, so that a path has a step.")
    factor, count = design_of(grid).factor, len(grid.parameters)
    names, weights = estimand_names(grid), estimand_weights(grid)
    errors = standard_errors(factor, weights)
    floor = floor_or_unknown(model, grid.times, weights, errors)

    notes = []
    never, coarse = np.isinf(errors) & np.isinf(floor), np.isinf(errors) & ~np.isinf(floor)
    for lost, how in ((never, "at any sampling rate"), (coarse, "on this grid")):
        if lost.any():
            notes.append(
                f"Not identified {how}: {', '.join(printable(names[k]) for k in np.flatnonzero(lost))}."
            )
    if notes:
        if factor.rank and len(seen := factor.combinations()):
            combinations = "; ".join(describe(row, grid.parameters) for row in seen)
            notes.append(f"Identified in their place: {printable(combinations)}.")
        warn(" ".join(notes), IdentificationWarning)
    return Precision(
        parameters=grid.parameters,
        std_error=errors[:count],
        floor=floor[:count],
        times=grid.times,
        information=factor.root.T @ factor.root,
        mean_field=StandardErrors(names[count:], errors[count:], floor[count:]) if names[count:] else None,
        target=target,
        needed={}
        if target is None
        else dict(zip(names, needs_for(model, grid, weights, floor, target), strict=True)),
        _notes=tuple(notes),
        _population=population,
    )
