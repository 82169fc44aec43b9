"""A scenario on given times, as a function from the values of its unknowns to transitions."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, as_times
from ietdmfc.base.exceptions import IetdmfcWarning, InputError
from ietdmfc.dynamics.formulas import Formula
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.game.observer import without_beliefs
from ietdmfc.dynamics.game.trial_games import TrialGames
from ietdmfc.dynamics.initial import InitialFormulas, checked_covariance
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.dynamics.sde_steps import SDESteps, StationaryStart
from ietdmfc.dynamics.sensor import SensorFormulas
from ietdmfc.dynamics.stack import Stack
from ietdmfc.dynamics.state_space import Readout, Start
from ietdmfc.dynamics.timeline import Timeline
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.scenario.functions import ModelFunction, model_at
from ietdmfc.scenario.holding import held_stack, warn_of_long_hold
from ietdmfc.scenario.schedule import Schedule


@dataclass(frozen=True, eq=False, kw_only=True)
class Family:
    """Call it with the values of the unknowns, in their order, for the `Stack` of all the paths.

    It never warns. Where the model does not exist it raises an `IetdmfcError`.
    Get one from `Scenario.family`.

    Attributes
    ----------
    unknowns : tuple of str
    driving_inputs : tuple of str
        The inputs that act on the state, and not on its readings alone.
    function, arguments
        Where the model is a Python function: that function, and the unknowns that it takes.
    sensor, initial
        None for a perfect sensor, and for a start that is not given.
    error_cov : Formula, optional
        The spread of a game's beliefs, if nobody recorded them.
    repeatedly : bool
        Whether there will be so many calls that compiled code is worth loading.
    held_on : Schedule, optional
        The schedule on which a game's agents hold their controls, if they do.
    """

    model: Game | LinearSDE
    timeline: Timeline
    unknowns: tuple[str, ...]
    driving_inputs: tuple[str, ...]
    function: ModelFunction | None
    arguments: tuple[str, ...]
    sensor: SensorFormulas | None
    initial: InitialFormulas | None
    stationary: bool
    finite: int | None
    pooled: bool
    error_cov: Formula | None
    repeatedly: bool
    held_on: Schedule | None = None

    def __call__(self, values: ArrayLike = ()) -> Stack:
        numbers = np.asarray(values, dtype=np.float64)
        if numbers.shape != (len(self.unknowns),):
            raise InputError(f"Give one value for each of the unknowns {self.unknowns}; got {values!r:.60}.")
        named = dict(zip(self.unknowns, numbers, strict=True))
        if self.function is None and isinstance(self.model, LinearSDE):
            return self._sde_stack(self._sde_parts, named)
        if self.function is None:
            return self._game_stack(self._trial_games(named), named)
        # A trial point may have a negative cost, which is no news to the user.
        with warnings.catch_warnings(action="ignore", category=IetdmfcWarning):
            model = model_at(
                self.function, {name: float(named[name]) for name in self.arguments}
            ).with_values(named)
        if isinstance(model, LinearSDE):
            return self._sde_stack(self._prepared(model), named)
        return self._game_stack(model, named)

    @cached_property
    def _trial_games(self) -> TrialGames:
        assert isinstance(self.model, Game)
        return TrialGames(self.model)

    def transitions(self, values: ArrayLike = ()) -> list[GaussianTransitions]:
        """The transitions of each path at ``values``. Each can give the same model at more times."""
        if self.held_on is not None and not self.unknowns:
            assert isinstance(self.model, Game)
            warn_of_long_hold(self.model, self.held_on)
        once = replace(self, repeatedly=False)
        return [
            model.made_by(partial(once._at_times, values, path))
            for path, model in enumerate(once(values).split())
        ]

    def _at_times(self, values: ArrayLike, path: int, times: Array) -> GaussianTransitions:
        horizon = self.model.T if isinstance(self.model, Game) else None
        times = as_times(times, horizon, repeats=True)
        last = self.timeline.times[self.timeline.edges[path + 1] - 1]
        if times[-1] > last and self.driving_inputs:
            raise InputError(
                f"The state at t = {times[-1]:.12g} depends on the input {self.driving_inputs[0]!r}, "
                f"which is known only until t = {last:.12g}. Add rows that give the inputs and no reading."
            )
        timeline = self.timeline.refined(path, times)
        if isinstance(self.model, Game):
            # A path of one row at the earliest time keeps the date of the shared parameters.
            timeline = Timeline(
                np.append(times, self.timeline.times.min()), np.append(timeline.edges, len(times) + 1)
            )
        return replace(self, timeline=timeline).transitions(values)[0]

    def _prepared(self, sde: LinearSDE) -> tuple[SDESteps, StationaryStart | None, Any]:
        formulas = sde.formulas(float(self.timeline.times[0]))
        steps = SDESteps(formulas, self.timeline, repeatedly=self.repeatedly)
        stationary = StationaryStart(formulas, self.timeline) if self.stationary else None
        return steps, stationary, sde.labels(formulas)

    @cached_property
    def _sde_parts(self) -> tuple[SDESteps, StationaryStart | None, Any]:
        assert isinstance(self.model, LinearSDE)
        return self._prepared(self.model)

    def _sde_stack(
        self, parts: tuple[SDESteps, StationaryStart | None, Any], named: dict[str, float]
    ) -> Stack:
        steps, stationary, (parameters, states) = parts
        coefficients = steps.at_starts(named)
        flow, offset, design, cov = steps(named, coefficients)
        if stationary is None:
            start = self._given_start(named, 0, len(parameters))
        else:
            start = stationary(coefficients if steps.is_constant else stationary.at_firsts(named))
        return Stack(
            times=self.timeline.times,
            flow=flow,
            offset=offset,
            belief_gain=np.empty((*offset.shape, 0)),
            design=design,
            cov=cov,
            parameters=parameters,
            states=states,
            readout=self._readout(named),
            start=start,
            edges=self.timeline.edges,
        )

    # Whatever overflows is refused, by the transitions or by the filter.
    @np.errstate(all="ignore")
    def _game_stack(self, game: Game, named: dict[str, float]) -> Stack:
        n = game.dimension
        if self.held_on is None:
            stack = game.stack(self.timeline, self.finite, repeatedly=self.repeatedly)
            stack = stack.observed(self._readout(named))
        else:
            stack = held_stack(game, self.held_on, self.timeline, self.sensor, named, self.finite)
        stack = stack.observed(start=self._given_start(named, n, 2 * n))
        if self.error_cov is not None:
            return without_beliefs(game, stack.pooled(), checked_covariance(self.error_cov, named))
        return stack.pooled() if self.pooled else stack

    @cached_property
    def _sensor_at_rows(self) -> tuple[SensorFormulas, dict[str, Any]]:
        assert self.sensor is not None
        rows = self.timeline.at(slice(None))
        return self.sensor.on_rows(rows, len(self.timeline.times)), rows

    def _readout(self, named: Mapping[str, float]) -> Readout | None:
        if self.sensor is None:
            return None
        sensor, rows = self._sensor_at_rows
        return sensor.readout({**rows, **named}, len(self.timeline.times))

    @cached_property
    def _first_rows(self) -> dict[str, Array]:
        return self.timeline.at(self.timeline.edges[:-1])

    def _given_start(self, named: Mapping[str, float], beliefs: int, parameters: int) -> Start | None:
        if self.initial is None:
            return None
        return self.initial.start({**self._first_rows, **named}, beliefs, parameters)
