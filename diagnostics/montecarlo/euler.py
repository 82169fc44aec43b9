"""The Euler pseudo-likelihood: the usual shortcut, kept as a baseline for the exact likelihood.

It freezes the coefficients at the start of each step, so that for a step of length h

    x[j+1] | x[j] ~ N(x[j] + h (A x[j] + b + K θ), h D Dᵀ)

Its bias is of order h, and no number of paths removes it.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ietdmfc.base.arrays import Array, definiteness
from ietdmfc.base.exceptions import IetdmfcWarning, InputError
from ietdmfc.diagnostics.parallel.identities import identity
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.dynamics.sde_steps import SDEFormulas
from ietdmfc.dynamics.stack import Stack
from ietdmfc.dynamics.state_space import Affine
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.estimators import Method
from ietdmfc.scenario.scenario import Scenario


def euler_steps(times: Array, drift: Array, push: Affine, noise: Array) -> dict[str, Any]:
    """The fields of the transitions that one Euler step gives, from coefficients with a leading time axis."""
    lengths = np.diff(times)[:, None, None]
    return {
        "flow": np.eye(drift.shape[-1]) + lengths * drift[:-1],
        "offset": lengths[..., 0] * push.offset[:-1],
        "belief_gain": lengths * push.belief_gain[:-1],
        "design": lengths * push.design[:-1],
        "cov": lengths * (noise @ noise.mT)[:-1],
    }


def _game_steps(game: Game, exact: GaussianTransitions) -> dict[str, Any]:
    assert exact.mean_field is not None
    n, times = game.dimension, exact.times
    blocks = game.plain_solution.drifts(times)
    drift = blocks[..., :n]
    # An agent at its own prediction moves as the prediction does, with M₀.
    on_prediction = blocks[..., 3 * n : 4 * n] - drift
    constant = blocks[..., -1] + (on_prediction @ exact.mean_field.offset[..., None])[..., 0]
    push = Affine(constant, on_prediction @ exact.mean_field.belief_gain, game.error_maps(times).drift)
    return euler_steps(times, drift, push, np.broadcast_to(game.D, (len(times), *game.D.shape)))


def as_euler(model: Game | LinearSDE, exact: GaussianTransitions) -> GaussianTransitions:
    """The ``exact`` transitions of ``model`` with Euler's steps. Its sensor and its initial law stay.

    In a game, the agent's prediction and the error maps stay exact: only the agent's own path is discretised.

    Raises
    ------
    InputError
        If D Dᵀ is singular and the whole state is read. An Euler step then has no density, though an exact
        step may have one.
    """
    if isinstance(model, Game):
        steps = _game_steps(model, exact)
    else:
        A, K, D, b = model.at(exact.times)
        steps = euler_steps(exact.times, A, Affine(b, A[..., :0], K), D)
    if exact.readout is None and (definiteness(steps["cov"]) < 1e-13).any():
        raise InputError(
            "The Euler pseudo-likelihood is undefined here: D Dᵀ is singular, so an Euler step puts no noise "
            "in some direction and has no density. Use the exact likelihood."
        )
    return replace(exact, **steps)


@dataclass(frozen=True, eq=False)
class EulerFamily:
    """The ``exact`` family of one path of ``scenario`` in its unknowns, with Euler's steps."""

    scenario: Scenario
    exact: Callable[[Array], Stack]

    @cached_property
    def _formulas(self) -> SDEFormulas | None:
        """An SDE's expressions, which are far quicker to evaluate than a new model is to build."""
        model = self.scenario.model
        return (
            model.formulas(0.0) if isinstance(model, LinearSDE) and self.scenario.function is None else None
        )

    def __call__(self, values: Array) -> Stack:
        stack = self.exact(values)
        if self._formulas is None:
            with warnings.catch_warnings(action="ignore", category=IetdmfcWarning):
                return Stack.of([as_euler(self.scenario.at(values).model, stack.split()[0])])
        named = dict(zip(self.scenario.unknown, values.tolist(), strict=True))
        A, K, D, b = self._formulas.at({"t": stack.times, **named})
        return replace(stack, **euler_steps(stack.times, A, Affine(b, A[..., :0], K), D))


@identity("Euler", "models")
@dataclass(frozen=True, eq=False)
class OtherModel:
    """An estimator that fits, without constraint, the one of ``models`` that has the times of the paths."""

    models: tuple[GaussianTransitions, ...]

    def __call__(
        self, model: GaussianTransitions, paths: Array, belief: Array | None, rng: np.random.Generator
    ) -> Any:
        for approximate in self.models:
            if np.array_equal(approximate.times, model.times):
                return Method("wls")(approximate, paths, belief, rng)
        raise InputError("This estimator holds no model with the times of the paths. Add one on these times.")
