"""A model together with all that it is measured, simulated and studied under."""

from __future__ import annotations

import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, as_vector
from ietdmfc.base.exceptions import IetdmfcError, InputError, located
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.game.population import Population
from ietdmfc.dynamics.initial import Initial, covariance_formula
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.dynamics.sde_steps import no_stationary_law
from ietdmfc.dynamics.sensor import Sensor, SensorFormulas
from ietdmfc.dynamics.state_space import numbered
from ietdmfc.dynamics.timeline import as_timeline
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.dynamics.unknown import Unknown
from ietdmfc.estimation.sets.error_sets import ErrorSet
from ietdmfc.scenario.catalogue import example_text
from ietdmfc.scenario.declarations import (
    as_inputs,
    as_unknowns,
    as_values,
    check_all_used,
    check_expressions,
    check_population,
    text_inputs_of,
    with_values,
)
from ietdmfc.scenario.family import Family
from ietdmfc.scenario.file_form import parts_from, tables_of
from ietdmfc.scenario.functions import (
    ModelFunction,
    arguments_of,
    is_placeholder,
    placeholder,
    specimen,
    with_arguments,
)
from ietdmfc.scenario.schedule import Schedule

_OPTIONAL = {
    "population": Population,
    "schedule": Schedule,
    "error_set": ErrorSet,
    "sensor": Sensor,
    "initial": Initial,
}


@dataclass(frozen=True, eq=False)
class Scenario:
    """What a scenario file holds. The parts are checked against each other when it is made.

    Parameters
    ----------
    model : Game or LinearSDE, or a function that returns one
        A function is called with the unknowns that it names, as keywords. It is kept as ``function``.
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

    model: Game | LinearSDE
    population: Population | None = None
    schedule: Schedule | None = None
    error_set: ErrorSet | None = None
    _: KW_ONLY
    sensor: Sensor | None = None
    initial: Initial | None = None
    inputs: Mapping[str, str] = field(default_factory=dict)
    unknown: Mapping[str, Unknown] = field(default_factory=dict)
    function: ModelFunction | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        store = partial(object.__setattr__, self)
        with located("[inputs]"):
            store("inputs", as_inputs(self.inputs or {}))
        with located("[unknown]"):
            store("unknown", as_unknowns(self.unknown or {}))
        if callable(self.model):
            store("function", self.model)
            store("model", placeholder(self._specimen))
        if not isinstance(self.model, Game | LinearSDE):
            raise InputError(f"model must be a Game or a LinearSDE; got {type(self.model).__name__}.")
        if not is_placeholder(self.model):
            store("function", None)
        for name, kind in _OPTIONAL.items():
            if not isinstance(part := getattr(self, name), kind | None):
                raise InputError(
                    f"{name} must be None or of type {kind.__name__}; got {type(part).__name__}."
                )
        check_expressions(self._parts, self.inputs, self.unknown)
        if self.population is not None:
            with located("[population]"):
                store("population", with_values("population", self.population, {}))
                check_population(self.population, self.dimension)
        if self.schedule is not None and self.model.T is not None:
            with located("[schedule]"):
                self.schedule.indices(self.model.T)
        if self.error_set is not None:
            with located("[error_set]"):
                if not self.parameters:
                    raise InputError(
                        "it bounds θ, and there is no K. Bound unknowns under [unknown] instead."
                    )
                store("error_set", self.error_set.sized(len(self.parameters)))
        if self.sensor is not None:
            with located("[sensor]"):
                self.sensor.formulas(self.dimension)
        if self.initial is not None:
            with located("[initial]"):
                self._check_initial(self.initial)
        if self.unknown and (both := sorted(self.unknown.keys() & self.parameters)):
            raise InputError(f"[unknown]: {both[0]!r} also names an entry of θ. Rename one of them.")

    def _check_initial(self, initial: Initial) -> None:
        initial.formulas(self.dimension)
        model = self._specimen
        if initial.kind != "stationary":
            return
        if isinstance(model, Game):
            raise no_stationary_law("a game's feedback changes with time")
        for part in model.formulas(0.0):
            if "t" in part.names:
                raise no_stationary_law(f"{part.name} changes with t")

    @cached_property
    def _specimen(self) -> Game | LinearSDE:
        """The model as it was written, or one that its function returns."""
        return self.model if self.function is None else specimen(self.function, self.unknown)

    @property
    def _parts(self) -> dict[str, Any]:
        """The parts that may hold expressions, by the names of their tables."""
        model = self._specimen
        parts = {name: getattr(self, name) for name in ("population", "sensor", "initial")}
        parts = {"game" if isinstance(model, Game) else "sde": model} | parts
        return {table: part for table, part in parts.items() if part is not None}

    @cached_property
    def _labels(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        if isinstance(self.model, Game):
            n = self.model.dimension
            return numbered("mean_error", n) + numbered("private_error", n), numbered("x", n)
        try:
            return self.model.labels(self.model.formulas(0.0))
        except IetdmfcError:
            raise
        except (ArithmeticError, LookupError, ValueError) as error:
            raise InputError(
                f"A scenario reads the sizes of its coefficients at t = 0, where one raised {error!r}. "
                "Let it return any value of the right shape there, or fit sde.transitions(times) directly."
            ) from error

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the entries of θ. In a fit, the unknowns follow them."""
        return self._labels[0]

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the coordinates of the state."""
        return self._labels[1]

    @property
    def dimension(self) -> int:
        """The number of coordinates of the state."""
        return len(self.states)

    @cached_property
    def sensor_formulas(self) -> SensorFormulas | None:
        """The sensor ready to evaluate, or None if the whole state is read without error."""
        formulas = None if self.sensor is None else self.sensor.formulas(self.dimension)
        return None if formulas is None or formulas.is_perfect else formulas

    @property
    def readings(self) -> int:
        """The number of readings at each time, which is the number of columns of a path."""
        return self.dimension if self.sensor_formulas is None else self.sensor_formulas.H.shape[0]

    @property
    def noisy(self) -> bool:
        """Whether the sensor may have noise, so that two readings at one time can differ."""
        return self.sensor_formulas is not None and not self.sensor_formulas.noise.is_zero

    @property
    def text_inputs(self) -> tuple[str, ...]:
        """The inputs that expressions compare with text."""
        return tuple(sorted(text_inputs_of(self._parts)))

    @property
    def times(self) -> Array:
        """The schedule's observation times over [0, T]."""
        if self.model.T is None:
            raise InputError("This needs the horizon, and the scenario has none. Add T under [sde].")
        return self.require_schedule().times(self.model.T)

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
        for table, part in self._parts.items():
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
        return replace(self.family(grids, inputs, finite=finite), repeatedly=False)().split()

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
        return Family(
            model=self.model,
            timeline=timeline.with_inputs(inputs, self.inputs, self.text_inputs),
            unknowns=tuple(self.unknown),
            function=self.function,
            arguments=() if self.function is None else tuple(arguments_of(self.function, self.unknown)),
            sensor=self.sensor_formulas,
            initial=initial.formulas(self.dimension),
            stationary=initial.kind == "stationary",
            finite=finite,
            pooled=pooled,
            error_cov=error_cov,
            repeatedly=True,
        )

    def require_game(self, purpose: str = "This") -> Game:
        """The game, or an error which says that ``purpose`` needs one."""
        if not isinstance(self.model, Game):
            raise InputError(
                f"{purpose} needs a [game], and the scenario holds an [sde]. See `ietdmfc init`."
            )
        return self.model

    def require_population(self, purpose: str = "This") -> Population:
        """The population, or an error which says that ``purpose`` needs one."""
        if self.population is None:
            raise _lacks(purpose, "population", "agents = 100, error_mean = 1 and error_cov = 1")
        return self.population

    def require_schedule(self, purpose: str = "This") -> Schedule:
        """The schedule, or an error which says that ``purpose`` needs one."""
        if self.schedule is None:
            raise _lacks(purpose, "schedule", f"step = {(self.model.T or 1) / 100:g}")
        return self.schedule

    def require_error_set(self, purpose: str = "This") -> ErrorSet:
        """The error set, or an error which says that ``purpose`` needs one."""
        if self.error_set is None:
            raise _lacks(purpose, "error_set", 'kind = "ball" and radius = 50')
        return self.error_set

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
        check_all_used(scenario._parts, scenario.unknown)
        return scenario


def _lacks(purpose: str, table: str, keys: str) -> InputError:
    return InputError(
        f"{purpose} needs the table [{table}] in the scenario. Add it, with keys such as {keys}."
    )


def example(name: str = "paper") -> Scenario:
    """A ready-made scenario, the same that ``ietdmfc init`` writes.

    Parameters
    ----------
    name : {"paper", "swarm", "loads", "ou", "singular"}
        The paper does not give the noise of its example; D = 0.1 is our assumption.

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
