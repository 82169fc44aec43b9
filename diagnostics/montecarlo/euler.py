"""The Euler pseudo-likelihood: the usual shortcut, kept as a baseline for the exact likelihood.

It freezes the coefficients at the start of each step, so that for a step of length h

    x[j+1] | x[j] ~ N(x[j] + h (A x[j] + b + K θ), h D Dᵀ)

Its bias is of order h, and no number of paths removes it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, definiteness
from ietdmfc.base.exceptions import InputError
from ietdmfc.diagnostics.parallel.identities import identity
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.estimators import Method


def euler_transitions(model: Game | LinearSDE, times: ArrayLike) -> GaussianTransitions:
    """The Euler approximation to ``model.transitions(times)``.

    In a game, the agent's prediction and the error maps stay exact: only the agent's own path is discretised.

    Raises
    ------
    InputError
        If D Dᵀ is singular. An Euler step then has no density, though an exact step may have one.
    """
    exact = model.transitions(times)
    n = exact.dimension
    if isinstance(model, Game):
        assert exact.mean_field is not None
        blocks = model.solution.drifts(exact.times)
        drift, push = blocks[..., :n], blocks[..., -1]
        # An agent at its own prediction moves as the prediction does, with M₀.
        on_prediction = blocks[..., 3 * n : 4 * n] - drift
        constant = push + (on_prediction @ exact.mean_field.offset[..., None])[..., 0]
        on_belief = on_prediction @ exact.mean_field.belief_gain
        loading, noise = (
            model.error_maps(exact.times).drift,
            np.broadcast_to(model.D, (len(drift), *model.D.shape)),
        )
    else:
        drift, loading, noise, constant = model.at(exact.times)
        on_belief = drift[..., :0]
    rate = (noise @ noise.mT)[:-1]
    if (definiteness(rate) < 1e-13).any():
        raise InputError(
            "The Euler pseudo-likelihood is undefined here: D Dᵀ is singular, so an Euler step puts no noise "
            "in some direction and has no density. Use the exact likelihood."
        )
    lengths = np.diff(exact.times)[:, None, None]
    return replace(
        exact,
        flow=np.eye(n) + lengths * drift[:-1],
        offset=lengths[..., 0] * constant[:-1],
        belief_gain=lengths * on_belief[:-1],
        design=lengths * loading[:-1],
        cov=lengths * rate,
    )


@identity("Euler", "models")
@dataclass(frozen=True, eq=False)
class Euler:
    """An estimator that fits, without constraint, the one of ``models`` that has the times of the paths."""

    models: tuple[GaussianTransitions, ...]

    def __call__(
        self, model: GaussianTransitions, paths: Array, belief: Array | None, rng: np.random.Generator
    ) -> Any:
        for approximate in self.models:
            if np.array_equal(approximate.times, model.times):
                return Method("wls")(approximate, paths, belief, rng)
        raise InputError("This Euler estimator was built for other times. Add euler_transitions on these.")
