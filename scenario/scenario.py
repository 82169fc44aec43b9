"""A model together with all that it is measured, simulated and studied under."""

from __future__ import annotations

import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, as_vector
from ietdmfc.base.exceptions import InputError, located
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.game.population import Population
from ietdmfc.dynamics.initial import Initial, covariance_formula
from ietdmfc.dynamics.timeline import as_timeline
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.scenario.catalogue import example_text
from ietdmfc.scenario.declarations import (
    as_values,
    check_all_used,
    names_used,
    with_values,
)
from ietdmfc.scenario.family import Family
from ietdmfc.scenario.file_form import parts_from, tables_of
from ietdmfc.scenario.functions import (
    arguments_of,
    with_arguments,
)
from ietdmfc.scenario.parts import ScenarioParts


@dataclass(frozen=True, eq=False)
class Scenario(ScenarioParts):
    """What a scenario file holds. The parts are checked against each other when it is made.

    Parameters
    ----------
    model : Game or LinearSDE, or a function that returns one
        A function is called with the unknowns that it names, as keywords.
    population : Population, optional
        Needed to simulate or control a game.
    schedule : Schedule, optional
        Needed wherever the observation times do not come from data.
    error_set : ErrorSet, optional
        Λ, the set that θ is known to lie in. Stored with the dimension of θ.
    sensor : Sensor, optional
        By default the whole state is read without error.
    initial : Initial, optional
        The law of the state at each agent's first row. By default nothing is known of it.
    inputs : dict, optional
        The columns of the data that expressions use, each ``"constant"`` or ``"linear"`` until the next row.
    unknown : dict of Unknown, optional
        The numbers that expressions use by name, and that a fit estimates.
    function : callable, optional
        Leave it out. It holds a function given as ``model``, so that ``dataclasses.replace`` keeps that.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> scenario = mf.Scenario(
    ...     mf.LinearSDE(A="-rate", b="heater", D=0.5),
    ...     sensor=mf.Sensor(noise=0.1),
    ...     inputs={"heater": "constant"},
    ...     unknown={"rate": mf.Unknown(start=1, lower=0)},
    ... )
    >>> scenario.at({"rate": 0}).transitions([0, 1, 3], inputs={"heater": [5, 2, 0]}).offset.tolist()
    [[5.0], [4.0]]
    """

    def at(self, values: Mapping[str, float] | ArrayLike) -> Scenario:
        """This scenario with numbers in place of unknowns.

        Parameters
        ----------
        values : dict, or (unknown,)
            A dict may leave some unknowns out, and those stay unknown.

        Returns
        -------
        Scenario
        """
        numbers = as_values(values, self.unknown)
        rest = {name: one for name, one in self.unknown.items() if name not in numbers}
        changed = {}
        for table, part in self.written_parts.items():
            if table not in ("game", "sde"):
                with located(f"[{table}]"):
                    changed[table] = with_values(table, part, numbers)
        model: Any = self.model
        if self.function is not None:
            model = with_arguments(self.function, self.unknown, numbers)
        return replace(
            self, model=model if callable(model) else model.with_values(numbers), unknown=rest, **changed
        )

    def at_truth(self, purpose: str = "This") -> Scenario:
        """This scenario with each unknown at its ``truth``.

        Parameters
        ----------
        purpose : str
            What the error names as needing the truth, if an unknown has none.

        Returns
        -------
        Scenario
        """
        truths = {name: one.truth for name, one in self.unknown.items() if one.truth is not None}
        if lacking := [name for name in self.unknown if name not in truths]:
            raise InputError(
                f"{purpose} needs the true value of {', '.join(map(repr, lacking))}. "
                f"Add it under [unknown], as in {lacking[0]} = {{ truth = 1 }}."
            )
        return self.at(truths) if truths else self

    def transitions(
        self, times: ArrayLike | None = None, finite: int | None = None, *, inputs: Any = None
    ) -> GaussianTransitions:
        """The exact law of one path and of its readings, with no modification on the way.

        Parameters
        ----------
        times : (time,), optional
            By default the schedule's.
        finite : int, optional
            The law is then that of one among so many agents of a game.
        inputs : dict or DataFrame, optional
            The value of each input at each time.

        Returns
        -------
        GaussianTransitions
        """
        return self.transitions_for([self.times if times is None else times], finite, inputs=inputs)[0]

    def transitions_for(
        self, grids: Iterable[ArrayLike], finite: int | None = None, *, inputs: Any = None
    ) -> list[GaussianTransitions]:
        """`transitions` for agents that each have their own times, integrated together.

        Parameters
        ----------
        grids : sequence of (time,)
        finite : int, optional
        inputs : dict or DataFrame, optional
            The value of each input at all the times, one grid after another.

        Returns
        -------
        list of GaussianTransitions
        """
        if self.unknown:
            raise InputError(
                f"The scenario has the unknowns {', '.join(self.unknown)}, so it is not yet one law. "
                "Estimate them with fit_observations, or give them numbers with scenario.at(values) or "
                "scenario.at_truth()."
            )
        return self.family(grids, inputs, finite=finite).transitions()

    def family(
        self,
        grids: Iterable[ArrayLike],
        inputs: Any = None,
        *,
        finite: int | None = None,
        pooled: bool = False,
        observer: bool = False,
    ) -> Family:
        """The transitions on ``grids`` as a fast function of the unknowns, for a search.

        Parameters
        ----------
        grids, inputs, finite
            As for `transitions_for`.
        pooled : bool
            Whether θ is to be the parameters that all agents share.
        observer : bool
            Whether a game's beliefs are unrecorded, and drawn with the covariance ``error_cov``. This pools.

        Returns
        -------
        Family
        """
        if finite is not None:
            self.require_game("A finite population")
        error_cov = None
        if observer:
            self.require_game("An unknown belief")
            spread = self.require_population("An unknown belief").error_cov
            error_cov = covariance_formula("error_cov", spread, self.dimension)
        timeline = as_timeline(
            grids, self.model.T if isinstance(self.model, Game) else None, repeats=self.noisy
        )
        initial = self.initial or Initial()
        model = {table: part for table, part in self.written_parts.items() if table == "sde"}
        return Family(
            model=self.model,
            timeline=timeline.with_inputs(inputs, self.inputs, self.text_inputs),
            unknowns=tuple(self.unknown),
            driving_inputs=tuple(name for name in self.inputs if name in names_used(model)),
            function=self.function,
            arguments=() if self.function is None else tuple(arguments_of(self.function, self.unknown)),
            sensor=self.sensor_formulas,
            initial=initial.formulas(self.dimension),
            stationary=initial.kind == "stationary",
            finite=finite,
            pooled=pooled,
            error_cov=error_cov,
            repeatedly=True,
            held_on=self.schedule if self.hold else None,
        )

    def typical(self) -> tuple[Array, Array, Array | None]:
        """The agent that studies simulate, with any unknowns at their ``truth``.

        Returns
        -------
        start : (state,)
            The population's ``state_mean``, or 0 for an SDE that has no population.
        theta : (parameter,)
            In a game, both errors are the mean error. An SDE has the scenario's ``theta``.
        belief : (state,), or None for an SDE
        """
        if self.unknown:
            return self.at_truth("Simulation").typical()
        if isinstance(self.model, Game):
            start, _, error, _ = self.require_population("Simulating a game").moments(self.dimension)
            return start, np.concatenate([error, error]), start + error
        if self.model.theta is None and self.parameters:
            raise InputError("Simulating an SDE needs the true parameters. Add theta under [sde].")
        theta = 0.0 if self.model.theta is None else self.model.theta
        start = (self.population or Population(agents=1)).moments(self.dimension).state_mean
        return start, as_vector("theta", theta, len(self.parameters)), None

    def to_dict(self) -> dict[str, Any]:
        """The tables of the scenario's file.

        Returns
        -------
        dict
            Plain numbers, lists and text. A Python function appears as its name, which cannot be read back.
        """
        return tables_of({name: getattr(self, name) for name in self.__dataclass_fields__})

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Scenario:
        """The scenario with these tables.

        Parameters
        ----------
        data : dict
            Laid out as a scenario file is.

        Returns
        -------
        Scenario
        """
        scenario = cls(**parts_from(data))
        check_all_used(scenario.written_parts, scenario.unknown)
        return scenario


def example(name: str = "paper") -> Scenario:
    """A ready-made scenario, the same that ``ietdmfc init`` writes.

    Parameters
    ----------
    name : {"paper", "swarm", "loads", "ou", "singular", "nile", "house", "observer"}
        The paper does not give the noise of its example; D = 0.1 is our assumption.
        The last three have unknown coefficients. `example_data` gives observations for each.

    Returns
    -------
    Scenario

    Examples
    --------
    >>> import ietdmfc as mf
    >>> mf.example("ou").parameters
    ('level',)
    """
    return Scenario.from_dict(tomllib.loads(example_text(name)))
