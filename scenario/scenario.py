"""A model together with the population, the schedule and the error set that it is studied under."""

import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, as_vector
from ietdmfc.base.exceptions import IetdmfcError, InputError
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.game.population import Population
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.sets.error_sets import Ball, Box, Ellipsoid, ErrorSet, Polytope
from ietdmfc.scenario.catalogue import example_text
from ietdmfc.scenario.keys import FORMAT, checked_tables, keys_of
from ietdmfc.scenario.schedule import Schedule

_ERROR_SETS: dict[str, Any] = {"box": Box, "ball": Ball, "ellipsoid": Ellipsoid, "polytope": Polytope}


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put ``place`` in front of the message of any of our errors, which keeps its type."""
    try:
        yield
    except IetdmfcError as error:
        message = str(error)
        error.args = (f"{place}{', ' if message.startswith('[') else ': '}{message}", *error.args[1:])
        raise


@dataclass(frozen=True, eq=False)
class Scenario:
    """What a scenario file holds. The parts are checked against each other when it is made.

    Parameters
    ----------
    model : Game or LinearSDE
    population : Population, optional
        Needed to simulate or control a game.
    schedule : Schedule, optional
        Needed wherever the observation times do not come from data.
    error_set : ErrorSet, optional
        Λ, the set that θ is known to lie in. Stored with the dimension of θ.
    """

    model: Game | LinearSDE
    population: Population | None = None
    schedule: Schedule | None = None
    error_set: ErrorSet | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, Game | LinearSDE):
            raise InputError(f"model must be a Game or a LinearSDE; got {type(self.model).__name__}.")
        for name, kind in (("population", Population), ("schedule", Schedule), ("error_set", ErrorSet)):
            if not isinstance(part := getattr(self, name), kind | None):
                raise InputError(
                    f"{name} must be None or of type {kind.__name__}; got {type(part).__name__}."
                )
        if self.population is not None:
            with located("[population]"):
                self.population.moments(self.dimension)
        if self.schedule is not None and self.model.T is not None:
            with located("[schedule]"):
                self.schedule.indices(self.model.T)
        if self.error_set is not None:
            with located("[error_set]"):
                object.__setattr__(self, "error_set", self.error_set.sized(len(self.parameters)))

    @cached_property
    def _outline(self) -> GaussianTransitions:
        """The model with no steps, which has the names and the sizes."""
        try:
            return self.model.transitions([0.0])
        except IetdmfcError:
            raise
        except (ArithmeticError, LookupError, ValueError) as error:
            raise InputError(
                f"A scenario reads the sizes of its coefficients at t = 0, where one raised {error!r}. "
                "Let it return any value of the right shape there, or fit sde.transitions(times) directly."
            ) from error

    @property
    def dimension(self) -> int:
        """The number of coordinates of the state."""
        return self._outline.dimension

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the entries of θ."""
        return self._outline.parameters

    @property
    def times(self) -> Array:
        """The schedule's observation times over [0, T]."""
        if self.model.T is None:
            raise InputError("This needs the horizon, and the scenario has none. Add T under [sde].")
        return self.require_schedule().times(self.model.T)

    def transitions(self, times: ArrayLike | None = None, finite: int | None = None) -> GaussianTransitions:
        """The exact law of a path at ``times``, by default the schedule's, with no modification between.

        With ``finite``, the law is that of one among so many agents of a game.
        """
        times = self.times if times is None else times
        if finite is None:
            return self.model.transitions(times)
        return self.require_game("A finite population").transitions(times, finite=finite)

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
        """The first state, θ and the belief of the agent that studies simulate.

        In a game it starts at the population's mean and has the mean error. An SDE has the scenario's
        ``theta`` and no belief, and starts at ``state_mean``, or at 0 if there is no population.
        """
        if isinstance(self.model, Game):
            start, _, error, _ = self.require_population("Simulating a game").moments(self.dimension)
            return start, np.concatenate([error, error]), start + error
        if self.model.theta is None:
            raise InputError("Simulating an SDE needs the true parameters. Add theta under [sde].")
        start = (self.population or Population(agents=1)).moments(self.dimension).state_mean
        return start, as_vector("theta", self.model.theta, len(self.parameters)), None

    def to_dict(self) -> dict[str, Any]:
        """The tables of the scenario's file, as plain numbers and lists.

        A coefficient that is a function of time appears as its name, which `from_dict` cannot read back.
        """
        parts = {
            "game" if isinstance(self.model, Game) else "sde": self.model,
            "population": self.population,
            "schedule": self.schedule,
        }
        data: dict[str, Any] = {"format": FORMAT}
        for name, part in parts.items():
            if part is not None:
                values = {key: getattr(part, key) for key in keys_of(name)}
                data[name] = {key: _written(value) for key, value in values.items() if value is not None}
        if self.error_set is not None:
            data["error_set"] = self.error_set.to_dict()
        return data

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Scenario":
        """The scenario with these tables, laid out as in its file."""
        makers: dict[str, Any] = {
            "game": Game,
            "sde": LinearSDE,
            "population": Population,
            "schedule": Schedule,
            "error_set": lambda kind, **keys: _ERROR_SETS[kind](**keys),
        }
        parts = {}
        for name, table in checked_tables(data).items():
            with located(f"[{name}]"):
                parts["model" if name in ("game", "sde") else name] = makers[name](**table)
        return cls(**parts)


def _lacks(purpose: str, table: str, keys: str) -> InputError:
    return InputError(
        f"{purpose} needs the table [{table}] in the scenario. Add it, with keys such as {keys}."
    )


def _written(value: Any) -> Any:
    if callable(value):
        name = getattr(value, "__name__", type(value).__name__)
        return f"function {getattr(value, '__qualname__', name)}"
    return np.asarray(value).tolist()


def example(name: str = "paper") -> Scenario:
    """A ready-made scenario, the same that ``ietdmfc init`` writes.

    Parameters
    ----------
    name : {"paper", "swarm", "loads", "ou", "singular"}
        The paper does not give the noise of its example; D = 0.1 is our assumption.
    """
    return Scenario.from_dict(tomllib.loads(example_text(name)))
