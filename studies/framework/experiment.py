"""What a study simulates: a scenario's typical agent, among infinitely many or among a given number."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.arrays import TIME_ROUNDING, Array, Mask
from ietdmfc.base.exceptions import InputError, ModelWarning, NotIdentifiedError, ScheduleWarning, warn
from ietdmfc.base.limits import check_count
from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.estimands import estimand_names, estimand_weights
from ietdmfc.diagnostics.exact.information import expected_information
from ietdmfc.diagnostics.exact.mismatch import ErrorLaw, error_law
from ietdmfc.diagnostics.montecarlo.conditions import Condition
from ietdmfc.diagnostics.montecarlo.euler import OtherModel
from ietdmfc.diagnostics.montecarlo.listings import counted
from ietdmfc.diagnostics.montecarlo.unknown_conditions import UnknownCondition, unknown_transitions
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.coefficients.unknown_transitions import UnknownTransitions
from ietdmfc.estimation.estimators import Estimator
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.scenario.schedule import Schedule
from ietdmfc.studies.framework.ranking import joined

#: The name of least squares on the likelihood for N → ∞, in a study of a finite population.
LIMIT = "limit"
# A population changes the answer if it moves the coverage of a 95% interval by more than this.
# That is Bradley's (1978) liberal criterion: it misses half as often as it should, or half as often again.
_NOTICEABLE = 0.025
# That coverage hardly depends on the step, and the time to compute it does.
_THINNED = 200


@dataclass(frozen=True, eq=False)
class Experiment:
    """A ``scenario``, and for a game the number of agents in it: ``finite``, or infinitely many."""

    scenario: Scenario
    finite: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.scenario, Scenario):
            raise InputError(
                f"A study needs a Scenario; got {self.scenario!r:.80}. See load_scenario and example."
            )
        if self.scenario.inputs:
            raise InputError(
                "A study makes its own grids, and has no data from which to take "
                f"{joined(self.scenario.inputs)}. Write each input as an expression of t, or run monte_carlo "
                "on scenario.transitions(times, inputs=...)."
            )
        if not self.parameters:
            raise InputError("The scenario has nothing to estimate. Add K under [sde], or an [unknown].")
        if self.finite is not None:
            self.scenario.require_game("A finite population")
            object.__setattr__(self, "finite", check_count("agents", self.finite))

    @property
    def is_game(self) -> bool:
        """Whether the model has a mean field and a population."""
        return isinstance(self.scenario.model, Game)

    @property
    def has_unknowns(self) -> bool:
        """Whether coefficients are estimated too."""
        return bool(self.scenario.unknown)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of θ, and then of the unknowns."""
        return (*self.scenario.parameters, *self.scenario.unknown)

    @cached_property
    def truth(self) -> Scenario:
        """The scenario with each unknown at its true value."""
        return self.scenario.at_truth("A study")

    @cached_property
    def bounds(self) -> Array:
        """The least and the greatest value of each parameter, (parameter, 2)."""
        error_set, count = self.scenario.error_set, len(self.scenario.parameters)
        thetas = np.tile([-np.inf, np.inf], (count, 1))
        if error_set is not None:
            thetas = np.column_stack(error_set.extent(np.eye(count)))
        return np.vstack([thetas, *(one.bounds for one in self.scenario.unknown.values())])

    @property
    def options(self) -> dict[str, Any]:
        """What the manifest must hold besides the scenario."""
        return {} if self.finite is None else {"finite": self.finite}

    @cached_property
    def model(self) -> GaussianTransitions:
        """The law of a path on the schedule's grid."""
        return self.transitions(self.scenario.times)

    def transitions(self, times: Array) -> GaussianTransitions:
        """The law of a path at ``times``, with the true values of any unknowns."""
        scenario = _sampled_at(self.truth, times)
        with warnings.catch_warnings():
            if scenario is not self.truth:
                # A hold that is too long for the loop is then the study's choice, and not the user's.
                warnings.simplefilter("ignore", ScheduleWarning)
            return scenario.transitions(times, self.finite)

    def even_grid(self, steps: int) -> GaussianTransitions:
        """The law of a path on so many equal steps over the schedule's window."""
        return self.transitions(np.linspace(0, self.scenario.times[-1], steps + 1))

    def condition(self, model: GaussianTransitions, theta: Array | None = None, **options: Any) -> Condition:
        """The typical agent under ``model``, with the scenario's truth or else with ``theta``."""
        if not self.has_unknowns:
            return Condition(model, *self._agent(theta), **options)
        scenario = _sampled_at(self.scenario, model.times)
        values = np.array([one.truth for one in scenario.unknown.values()])
        return UnknownCondition(model, *self._agent(theta), scenario=scenario, values=values, **options)

    def unknown_transitions(self, times: Array) -> UnknownTransitions:
        """The model at ``times`` as an estimator is given it, if there are unknowns."""
        return unknown_transitions(_sampled_at(self.scenario, times), times, self.finite)

    def expected_errors(self, model: GaussianTransitions) -> Array:
        """The standard errors of θ and the unknowns from the expected information, on ``model``'s grid."""
        family = self.unknown_transitions(model.times).family
        unknown = list(self.scenario.unknown.values())
        information = expected_information(
            lambda values: family(values).split()[0], unknown, self._agent(None)
        )
        return information.std_error[: len(self.parameters)]

    def unidentified(self) -> str:
        """With unknowns, a condition of the finding if the schedule's path leaves any parameter open."""
        lost = np.array(self.parameters)[np.isinf(self.expected_errors(self.model))]
        if not len(lost):
            return ""
        return f"At the truth, one path does not identify {joined(lost)}, which can make its fit fail."

    def truths(self) -> Table:
        """The true value of each parameter, beside where the search for an unknown starts."""
        rows: list[tuple[str, Any, Any]] = [
            (name, value, None)
            for name, value in zip(self.truth.parameters, self._agent(None)[1], strict=True)
        ]
        rows += [(name, one.truth, one.start) for name, one in self.scenario.unknown.items()]
        frame = pd.DataFrame(rows, columns=["parameter", "truth", "search_starts_at"])
        return Table(frame.astype({"search_starts_at": float}), "The true parameters")

    def _agent(self, theta: Array | None) -> tuple[Array, Array, Array | None]:
        """The typical agent's first state, θ and belief."""
        start, truth, belief = self.truth.typical()
        if theta is None:
            return start, truth, belief
        private_error = theta[len(start) :]
        return start, theta, None if belief is None else start + private_error

    def limit_estimator(self, *models: GaussianTransitions) -> dict[str, Estimator]:
        """Among finitely many agents, the estimator that takes them for infinitely many, on these grids."""
        if self.finite is None:
            return {}
        return {
            LIMIT: OtherModel(tuple(Experiment(self.scenario).transitions(model.times) for model in models))
        }

    def error_law(
        self, actual: GaussianTransitions, fitted: GaussianTransitions, theta: Array | None = None
    ) -> ErrorLaw | None:
        """The exact errors of least squares on ``fitted``, unless that is of a finite population."""
        if fitted.population is not None:
            return None
        start, theta, belief = self._agent(theta)
        return error_law(actual, fitted, start if actual.full_start().diffuse.size else None, theta, belief)

    def population(self, times: Array | None = None) -> str:
        """The population that a finding is for. Warns if the scenario's own would give another answer.

        That is judged at ``times``, by default the schedule's.
        """
        if not self.is_game:
            return ""
        if self.finite is not None:
            return f"This is for {counted(self.finite, 'agent')}, with the exact likelihood for that number."
        said = "This is for infinitely many agents."
        if self.scenario.population is None:
            return said
        agents = self.scenario.population.agents
        times = self.scenario.times if times is None else times
        thinned = np.unique(np.linspace(0, len(times) - 1, _THINNED + 1).astype(int))
        coverage = self.limit_law(agents, times[thinned]).coverage(0.95)
        departure = np.nan_to_num(np.abs(coverage - 0.95))
        if departure.max() <= _NOTICEABLE:
            return said
        worst = int(departure.argmax())
        share = f"{coverage[worst]:.0%}" if coverage[worst] >= 0.01 else "under 1%"
        said += f" Among the scenario's {agents:,}, the 95% interval for {estimand_names(self.model)[worst]}"
        said += f" would cover {share}."
        remedy = f"Give --finite {agents} (finite={agents} in Python)."
        warn(f"{said.replace('This is', 'The study is')} {remedy}", ModelWarning)
        return said

    def limit_law(self, agents: int, times: Array) -> ErrorLaw:
        """The exact errors of the likelihood for infinitely many, on paths from among so many ``agents``."""
        law = self.error_law(self.truth.transitions(times, agents), self.truth.transitions(times))
        assert law is not None
        return law


def _sampled_at(scenario: Scenario, times: Array) -> Scenario:
    """``scenario``, in which a control is held for a step of ``times`` if those divide the window evenly."""
    if not scenario.hold or np.array_equal(times, scenario.times):
        return scenario
    even = np.linspace(0, scenario.times[-1], len(times))
    if not np.allclose(times, even, rtol=TIME_ROUNDING, atol=0):
        return scenario
    return replace(scenario, schedule=Schedule(float(even[1]), hold=True))


def estimable(model: GaussianTransitions, *, mean_field: bool) -> Mask:
    """Which estimands a path identifies: the parameters, then a game's mean field if it is wanted."""
    weights = estimand_weights(model)[: None if mean_field else len(model.parameters)]
    known = design_of(model).factor.estimable(weights)
    if not known.any():
        raise NotIdentifiedError(
            f"A path on {len(model.times) - 1} steps identifies none of {', '.join(model.parameters)}, so "
            "there is nothing to study. `ietdmfc precision` says what the observations can tell."
        )
    return known


def left_out(model: GaussianTransitions, known: Mask) -> str:
    """A condition of the finding, if `estimable` leaves anything out."""
    names = [estimand_names(model)[k] for k in np.flatnonzero(~known)]
    return f"A path does not identify {joined(names)}, which the study leaves out." if names else ""
