"""The parts of a scenario, checked against each other, and the sizes and names that follow from them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property, partial
from typing import Any

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import IetdmfcError, InputError, located
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.game.population import Population
from ietdmfc.dynamics.initial import Initial
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.dynamics.sde_steps import no_stationary_law
from ietdmfc.dynamics.sensor import Sensor, SensorFormulas
from ietdmfc.dynamics.state_space import numbered
from ietdmfc.dynamics.unknown import Unknown
from ietdmfc.estimation.sets.error_sets import ErrorSet
from ietdmfc.scenario.declarations import (
    as_inputs,
    as_unknowns,
    check_expressions,
    check_population,
    text_inputs_of,
    with_values,
)
from ietdmfc.scenario.functions import (
    ModelFunction,
    is_placeholder,
    placeholder,
    specimen,
)
from ietdmfc.scenario.holding import check_hold
from ietdmfc.scenario.schedule import Schedule

_OPTIONAL = {
    "population": Population,
    "schedule": Schedule,
    "error_set": ErrorSet,
    "sensor": Sensor,
    "initial": Initial,
}


@dataclass(frozen=True, eq=False)
class ScenarioParts:
    """The fields of `Scenario`, which describes them."""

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
        check_expressions(self.written_parts, self.inputs, self.unknown)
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
        if self.hold:
            with located("[schedule]"):
                check_hold(self.model, self.require_schedule(), self.sensor_formulas)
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
    def written_parts(self) -> dict[str, Any]:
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
    def hold(self) -> bool:
        """Whether a game's agents hold their controls between the schedule's times."""
        return self.schedule is not None and self.schedule.hold

    @property
    def text_inputs(self) -> tuple[str, ...]:
        """The inputs that expressions compare with text."""
        return tuple(sorted(text_inputs_of(self.written_parts)))

    @property
    def times(self) -> Array:
        """The schedule's observation times over [0, T]."""
        if self.model.T is None:
            raise InputError("This needs the horizon, and the scenario has none. Add T under [sde].")
        return self.require_schedule().times(self.model.T)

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


def _lacks(purpose: str, table: str, keys: str) -> InputError:
    return InputError(
        f"{purpose} needs the table [{table}] in the scenario. Add it, with keys such as {keys}."
    )
