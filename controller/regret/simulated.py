"""The regret and the cost of simulated populations, from their moments at the observation times.

Noise between observations is integrated out: the cost of a step is its expectation given the step's start,
and the regret is its expectation given the populations at all the observation times.
"""

from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.controller.regret.forms import SampledGame


class Moments(NamedTuple):
    """Populations at each time, just after any modification then. The axes start with (time, replication).

    Attributes
    ----------
    mean_error, prediction : (time, replication, state)
        ē and w̄.
    jump : (time, replication, state)
        What a modification added to w̄.
    scatter : (time, replication, 2 state, 2 state)
        The mean over agents of (y, δ)(y, δ)ᵀ.
    """

    mean_error: Array
    prediction: Array
    jump: Array
    scatter: Array

    @property
    def spread(self) -> Array:
        """The covariance of δ over agents."""
        n = self.jump.shape[-1]
        return self.scatter[..., n:, n:]

    @property
    def squared_error(self) -> Array:
        """The mean over agents of ‖w − z‖², (time, replication)."""
        return np.asarray((self.mean_error**2).sum(axis=-1) + np.trace(self.spread, axis1=-2, axis2=-1))


def _form(matrices: Array, vectors: Array) -> Array:
    return np.asarray(((vectors @ matrices) * vectors).sum(axis=-1))


def regret_by_step(sampled: SampledGame, moments: Moments, agents: int) -> Array:
    """The mean loss against the best response to the mean field that occurred, (step, replication)."""
    game, n, (gram, back, _) = sampled.game, sampled.game.dimension, sampled.regret
    ends = np.concatenate([moments.mean_error[:-1], moments.mean_error[:-1]], axis=-1)
    costate = -moments.mean_error[-1] @ (game.Q_bar @ game.Gamma_bar).T
    bridges, errors = sampled.bridges, moments.mean_error
    noise = errors[1:] - moments.jump[1:] - errors[:-1] @ sampled.segment.mean_flow.mT
    shifts = moments.jump[:-1] @ sampled.gap[:-1].mT - noise @ bridges.back.mT
    for j in reversed(range(len(gram))):
        ends[j, :, n:] = costate
        costate = ends[j] @ back[j, :, n:].T - shifts[j]
    from_spread = np.einsum("jab,jrab->jr", gram[:, :n, :n], moments.spread[:-1])
    from_noise = ((2 * ends @ bridges.cross + noise @ bridges.square) * noise).sum(axis=-1)
    from_noise += bridges.rest[:, None] / agents
    return np.asarray((_form(gram[:, n:, n:], ends) + from_spread + from_noise) / 2)


def cost_by_step(sampled: SampledGame, moments: Moments, agents: int) -> Array:
    """The mean of the agents' costs (2), (step, replication). The last step holds the terminal cost too."""
    n, noise = sampled.game.dimension, sampled.game.D @ sampled.game.D.T
    gram, exposure = np.concatenate([sampled.cost.gram, sampled.final_cost]), sampled.cost.exposure
    centred = moments.prediction - sampled.centre[:, None]
    means = np.concatenate([moments.mean_error, centred, np.ones_like(moments.jump[..., :1])], -1)
    cost = _form(gram[:, 2 * n :, 2 * n :], means)
    cost += np.einsum("jab,jrab->jr", gram[:, : 2 * n, : 2 * n], moments.scatter)
    exposed = (1 - 1 / agents) * exposure[:, :n, :n] + exposure[:, 2 * n : 3 * n, 2 * n : 3 * n] / agents
    cost[:-1] += (exposed * noise).sum(axis=(1, 2))[:, None]
    cost[-2] += cost[-1]
    return cost[:-1] / 2
