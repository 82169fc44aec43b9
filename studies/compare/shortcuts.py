"""The simpler models that people fit in place of the true one, as baselines for the exact likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import InputError
from ietdmfc.diagnostics.montecarlo.euler import EulerFamily, as_euler
from ietdmfc.diagnostics.parallel.identities import identity
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.coefficients.unknown_transitions import UnknownTransitions
from ietdmfc.estimation.estimators import Method
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.scenario.declarations import names_used
from ietdmfc.scenario.functions import arguments_of
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.framework.experiment import LIMIT, Experiment

EULER, NOISELESS, CONTINUOUS = "euler", "no sensor noise", "no hold"


@identity("Shortcut", "experiment", "euler")
@dataclass(frozen=True, eq=False)
class Shortcut:
    """The model of ``experiment``, with Euler's steps if ``euler``.

    Attributes
    ----------
    meaning : str
        A sentence for the study's method.
    undefined : str
        A condition of the finding, if the paths have no density under this model.
    """

    experiment: Experiment
    meaning: str = field(compare=False)
    undefined: str = field(default="", compare=False)
    euler: bool = False

    def transitions(self, times: Array) -> GaussianTransitions:
        """The model at ``times``, with the true values of any unknowns."""
        exact = self.experiment.transitions(times)
        return as_euler(self.experiment.truth.model, exact) if self.euler else exact

    def __call__(self, model: Any, paths: Array, belief: Array | None, rng: np.random.Generator) -> Any:
        """As an estimator with unknowns, the maximum of this model's likelihood."""
        key = model.times.tobytes()
        if key not in self._families:
            self._families[key] = self.with_unknowns(model.times)
        return Method("mle", self.experiment.scenario.error_set, "wald")(
            self._families[key], paths, belief, rng
        )

    @cached_property
    def _families(self) -> dict[bytes, UnknownTransitions | GaussianTransitions]:
        return {}

    def with_unknowns(self, times: Array) -> UnknownTransitions | GaussianTransitions:
        """The model at ``times``, as a function of its unknowns."""
        if not self.experiment.has_unknowns:
            # The one unknown was the sensor's noise.
            return self.transitions(times)
        exact = self.experiment.unknown_transitions(times)
        if not self.euler:
            return exact
        return replace(exact, family=EulerFamily(self.experiment.scenario, exact.family))

    def on_grids(self, models: Mapping[str, GaussianTransitions]) -> dict[str, GaussianTransitions]:
        """The model on the grid of each of ``models``, or on none if it gives paths no density."""
        try:
            found = {grid: self.transitions(model.times) for grid, model in models.items()}
            for model in found.values():
                design_of(model)
        except InputError:
            return {}
        return found


def shortcuts_of(experiment: Experiment) -> dict[str, Shortcut]:
    """Those that apply to ``experiment``, by name."""
    scenario = experiment.scenario
    continuous = replace(scenario, schedule=replace(scenario.require_schedule(), hold=False))
    found = {
        EULER: Shortcut(
            Experiment(continuous),
            "euler freezes the coefficients at the start of each step. In a game it keeps the agent's exact "
            "prediction and error maps, for infinitely many agents and continuous feedback.",
            "The Euler pseudo-likelihood is undefined here, since D Dᵀ is singular, and is left out.",
            euler=True,
        )
    }
    if scenario.noisy and (noiseless := _without_sensor_noise(scenario)) is not None:
        found[NOISELESS] = Shortcut(
            Experiment(noiseless, experiment.finite),
            f"{NOISELESS} takes the readings to be exact.",
            "Readings without noise would have no density here, so no fit ignores that noise.",
        )
    if scenario.hold:
        meaning = f"{CONTINUOUS} takes the feedback to be continuous. On each grid it is held for one step."
        found[CONTINUOUS] = Shortcut(Experiment(continuous, experiment.finite), meaning)
    if experiment.finite is not None:
        found[LIMIT] = Shortcut(Experiment(scenario), f"{LIMIT} takes the agents to be infinitely many.")
    return found


def _without_sensor_noise(scenario: Scenario) -> Scenario | None:
    """``scenario`` without that noise and the unknowns that only it holds, or None if nothing is left."""
    assert scenario.sensor is not None
    noiseless = replace(scenario, sensor=replace(scenario.sensor, noise=0.0))
    idle = names_used(scenario.written_parts) - names_used(noiseless.written_parts)
    if scenario.function is not None:
        idle -= set(arguments_of(scenario.function, scenario.unknown))
    unknown = {name: one for name, one in scenario.unknown.items() if name not in idle}
    return replace(noiseless, unknown=unknown) if unknown or scenario.parameters else None
