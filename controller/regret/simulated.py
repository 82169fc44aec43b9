"""The regret and the cost of simulated populations, from their moments at the observation times.

Noise between observations is integrated out: the cost of a step is its expectation given the step's start,
and the regret is its expectation given the populations at all the observation times.
"""

from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.controller.regret.forms import Forms
from ietdmfc.controller.regret.sampled import SampledGame


class Moments(NamedTuple):
    """Populations at each time, just after any modification then, in the notation of `SampledGame`.

    Attributes
    ----------
    mean_error, prediction, reading_noise : (time, replication, coordinate)
        ē, w̄ and ε̄.
    jump : (time, replication, state)
        What a modification added to w̄.
    step_noise : (step, replication, state)
        What the noise of each step added to ē.
    scatter : (time, replication, deviation, deviation)
        The mean over agents of the outer product of (δ, y), followed by ε under a hold.
    """

    mean_error: Array
    prediction: Array
    reading_noise: Array
    jump: Array
    step_noise: Array
    scatter: Array

    @property
    def squared_error(self) -> Array:
        """The mean over agents of ‖w − z‖², (time, replication)."""
        n = self.jump.shape[-1]
        spread = np.trace(self.scatter[..., :n, :n], axis1=-2, axis2=-1)
        return np.asarray((self.mean_error**2).sum(axis=-1) + spread)

    def means(self, centre: Array) -> Array:
        """(ē, w̄ − c, 1, ε̄), where c is ``centre``."""
        one = np.ones_like(self.jump[..., :1])
        return np.concatenate(
            [self.mean_error, self.prediction - centre[:, None], one, self.reading_noise], -1
        )


def _form(matrices: Array, vectors: Array) -> Array:
    leading = vectors[..., : matrices.shape[-1]]
    return np.asarray(((leading @ matrices) * leading).sum(axis=-1))


def _of_deviations(forms: Forms, moments: Moments, agents: int) -> Array:
    size = forms.gram.shape[-1]
    expected = np.einsum("jab,jrab->jr", forms.gram, moments.scatter[:-1, :, :size, :size])
    return np.asarray(expected + (1 - 1 / agents) * forms.from_noise[:, None])


def regret_by_step(sampled: SampledGame, moments: Moments, agents: int) -> Array:
    """The mean loss against the best response to the mean field that occurred, (step, replication)."""
    game, n, bridges, noise = sampled.game, sampled.game.dimension, sampled.bridges, moments.step_noise
    gram, back, _ = sampled.mean_regret
    means = moments.means(sampled.centre)[:-1, :, : gram.shape[-1] - n]
    ends = np.concatenate([means, np.empty_like(noise)], axis=-1)
    shifts = moments.jump[:-1] @ sampled.gap[:-1].mT - noise @ bridges.back.mT
    costate = -moments.mean_error[-1] @ (game.Q_bar @ game.Gamma_bar).T
    for j in reversed(range(len(gram))):
        ends[j, :, -n:] = costate
        costate = ends[j] @ back[j].T - shifts[j]
    from_noise = ((2 * ends @ bridges.cross + noise @ bridges.square) * noise).sum(axis=-1)
    from_noise += bridges.rest[:, None] / agents
    from_deviations = _of_deviations(sampled.spread_regret, moments, agents)
    return np.asarray((_form(gram, ends) + from_noise + from_deviations) / 2)


def cost_by_step(sampled: SampledGame, moments: Moments, agents: int) -> Array:
    """The mean of the agents' costs (2), (step, replication). The last step holds the terminal cost too."""
    game, n, means = sampled.game, sampled.game.dimension, moments.means(sampled.centre)
    cost = _form(sampled.mean_cost.gram, means[:-1]) + sampled.mean_cost.from_noise[:, None] / agents
    cost += _of_deviations(sampled.spread_cost, moments, agents)
    final_scatter = moments.scatter[-1, :, n : 2 * n, n : 2 * n]
    cost[-1] += _form(sampled.final_cost, means[-1]) + (final_scatter * (game.Q_I_bar + game.Q_bar)).sum(
        (1, 2)
    )
    return np.asarray(cost / 2)
