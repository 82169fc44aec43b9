"""A game on its whole grid of observation times, with the forms that price a population's path.

A form acts on as many leading coordinates as it has, of the deviations (δ, y, ε) or of the means
(ē, w̄ − c, 1, ε̄) at the start of a step. The notation is that of `Motion` and of `systems`.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.controller.regret.bridges import Bridges, bridges
from ietdmfc.controller.regret.forms import Forms, integrate_forms
from ietdmfc.controller.regret.systems import System, Systems
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.game.motion import Motion

# The slip of a held control starts each step at zero, so its integral needs cells within even a short step.
HELD_CELLS = 4


@dataclass(frozen=True, eq=False)
class SampledGame:
    """A ``game`` with its ``motion`` over [0, T].

    ``start`` is about where the mean field starts. It changes no result but by rounding.
    """

    game: Game
    motion: Motion
    start: Array
    _rest: dict[int, Motion] = field(default_factory=dict, init=False, repr=False)

    @property
    def times(self) -> Array:
        """The observation times."""
        return self.motion.times

    def rest(self, first: int) -> Motion:
        """The motion from the time index ``first`` to the horizon, kept for the next batch of populations."""
        if first not in self._rest:
            self._rest.clear()
            self._rest[first] = self.motion.window(first, len(self.times) - 1)
        return self._rest[first]

    def without_hold(self) -> "SampledGame":
        """The same game and sensor under continuous feedback."""
        if self.motion.held is None:
            return self
        return SampledGame(self.game, Motion(self.motion.segment, self.motion.sensor), self.start)

    @cached_property
    def gap(self) -> Array:
        """P₀ − P₁ at each time."""
        P1, P0, _ = self.game.riccati(self.times)
        return P0 - P1

    @cached_property
    def centre(self) -> Array:
        """The equilibrium c at each time."""
        return self.motion.segment.predict(self.start)

    @cached_property
    def _systems(self) -> Systems:
        return Systems(self.game, self.times, self.centre, hold=self.motion.held is not None)

    def _substitution(self, means: bool, backward: int) -> Array | None:
        """From coordinates with the reading's noise to the same with the held control in its place."""
        if self.motion.held is None:
            return None
        on_state, on_noise, on_prediction, constant = self.motion.held.feedback
        parts = [on_prediction, on_state, on_noise]
        if means:
            parts = [-on_state, on_state + on_prediction, np.zeros_like(constant)[..., None], on_noise]
        control = np.concatenate(parts, axis=-1)
        steps, m, size = control.shape
        kept = size - self.motion.noises
        change = np.zeros((steps, kept + m + backward, size + backward))
        change[:, :kept, :kept] = np.eye(kept)
        change[:, kept : kept + m, :size] = control
        change[:, kept + m :, size:] = np.eye(backward)
        return change

    def _forms(self, system: System, *, means: bool, backward: int = 0, noisy: slice | None = None) -> Forms:
        least = 1 if self.motion.held is None else HELD_CELLS
        forms = integrate_forms(self.game, self.times, system, backward, noisy, least)
        change = self._substitution(means, backward)
        if change is None:
            return forms
        return Forms(change.mT @ forms.gram @ change, forms.back @ change, forms.from_noise)

    @cached_property
    def spread_regret(self) -> Forms:
        """Twice the regret of the deviations."""
        n = self.game.dimension
        noisy = None if self.motion.held is None else slice(n, 2 * n)
        return self._forms(self._systems.spread_regret, means=False, noisy=noisy)

    @cached_property
    def mean_regret(self) -> Forms:
        """Twice the regret of the means, followed by γ at the end of the step."""
        return self._forms(self._systems.mean_regret, means=True, backward=self.game.dimension)

    @cached_property
    def bridges(self) -> Bridges:
        """What the noise of a finite population's mean field adds to `mean_regret` within each step."""
        found = bridges(self.game, self.times, self._systems.mean_regret, self.motion.mean.cov)
        change = self._substitution(means=True, backward=self.game.dimension)
        return found if change is None else found._replace(cross=change.mT @ found.cross)

    @cached_property
    def spread_cost(self) -> Forms:
        """Twice the running cost (2) of the deviations."""
        n = self.game.dimension
        return self._forms(self._systems.spread_cost, means=False, noisy=slice(n, 2 * n))

    @cached_property
    def mean_cost(self) -> Forms:
        """Twice the running cost of the means."""
        return self._forms(self._systems.mean_cost, means=True, noisy=slice(self.game.dimension))

    @cached_property
    def final_cost(self) -> Array:
        """Twice the terminal cost of the means."""
        return np.asarray(self._systems.state_cost(np.array([-1]), 0, final=True)[0])
