"""A scenario observed at given times, and the same with finer, shorter or longer grids."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.diagnostics.estimands import estimand_weights
from ietdmfc.diagnostics.exact.floor import standard_errors
from ietdmfc.diagnostics.exact.information import Information, expected_information
from ietdmfc.diagnostics.exact.loadings import FEW_STATES
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.timeline import Timeline
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.scenario.family import Family
from ietdmfc.scenario.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Sampling:
    """One path of ``scenario``, read at ``times``, with the values that its ``inputs`` have there."""

    scenario: Scenario
    times: Array
    inputs: Mapping[str, Any] | None = None

    @cached_property
    def _family(self) -> Family:
        family = self.scenario.family([self.times], self.inputs)
        # The route that a search takes is far faster for a large game.
        large = isinstance(self.scenario.model, Game) and self.scenario.dimension > FEW_STATES
        return replace(family, repeatedly=large)

    @property
    def timeline(self) -> Timeline:
        """The times and the inputs, checked."""
        return self._family.timeline

    @cached_property
    def transitions(self) -> GaussianTransitions:
        """The law of the path, with any unknowns at their ``truth``."""
        return self._at(np.array([one.truth for one in self.scenario.unknown.values()]))

    def _at(self, values: Array) -> GaussianTransitions:
        return self._family(values).split()[0]

    @cached_property
    def information(self) -> Information:
        """What the path says of θ and of the unknowns."""
        if self.scenario.unknown:
            return expected_information(
                self._at, list(self.scenario.unknown.values()), self.scenario.typical()
            )
        factor = design_of(self.transitions).factor
        errors = standard_errors(factor, estimand_weights(self.transitions))
        return Information(factor.root.T @ factor.root, errors)

    def first(self, steps: int) -> "Sampling":
        """The first ``steps`` steps alone."""
        inputs = {name: column[: steps + 1] for name, column in self.timeline.inputs.items()}
        return Sampling(self.scenario, self.times[: steps + 1], inputs)

    def evenly(self, steps: int) -> "Sampling":
        """The same window in equal steps, for a scenario without inputs. A held control follows the step."""
        scenario, times = self.scenario, np.linspace(self.times[0], self.times[-1], steps + 1)
        if scenario.hold:
            schedule = replace(scenario.require_schedule(), step=np.ptp(times) / steps, modify_at=())
            scenario = replace(scenario, schedule=schedule)
        return Sampling(scenario, times)

    def divided(self, parts: int) -> "Sampling":
        """Each step that takes any time in so many equal ``parts``, with the inputs running as they did."""
        timeline = self.timeline
        steps = np.repeat(np.flatnonzero(timeline.ends > timeline.starts), parts)
        shares = np.resize(np.arange(parts) / parts, len(steps))
        times = timeline.starts[steps] + shares * (timeline.ends - timeline.starts)[steps]
        within, last = timeline.within(times, steps), timeline.at(slice(-1, None))
        values = {name: np.concatenate([within[name], last[name]]) for name in last}
        return Sampling(self.scenario, values.pop("t"), values)
