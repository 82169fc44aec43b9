"""A game as seen by someone who has the agents' paths, but not their beliefs.

At the earliest time of the data, an agent's belief is the mean field plus the mean error plus δ, and δ is
drawn from N(0, ``error_cov``). It never changes, so it is one more part of the state that nobody reads.
"""

from dataclasses import replace

import numpy as np

from ietdmfc.base.arrays import Array, Index
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.stack import Stack
from ietdmfc.dynamics.state_space import Affine, Coupling, Start, widened


def without_beliefs(game: Game, pooled: Stack, error_cov: Array) -> Stack:
    """The ``pooled`` paths of ``game``, in the same parameters, with each belief drawn and not recorded."""
    assert pooled.mean_field is not None
    n, size = game.dimension, pooled.size
    lengths = np.diff(pooled.edges)
    # An agent that is first seen later has carried its belief forward as its prediction.
    firsts, which = np.unique(pooled.times[pooled.edges[:-1]], return_inverse=True)
    if len(firsts) > 1:
        shift, carried, _ = game.segment(firsts).mean_field
    else:
        shift, carried = np.zeros((1, n)), np.eye(n)[None]

    def substituted(function: Affine, paths: Index | int) -> tuple[Affine, Array]:
        """``function`` with no belief in it, and how it depends on δ."""
        gain = function.belief_gain @ carried[paths]
        offset = function.offset + (function.belief_gain @ shift[paths][..., None])[..., 0]
        return Affine(offset, gain[..., :0], function.design + np.concatenate([gain, gain], axis=-1)), gain

    together = len(firsts) == 1
    push, gain = substituted(pooled.push, 0 if together else np.repeat(which, lengths - 1))
    # In the shared parameters the mean field does not depend on any one agent's belief.
    mean_field, _ = substituted(pooled.mean_field, 0 if together else np.repeat(which, lengths))

    flow = _bordered(pooled.flow, np.eye(n))
    flow[:, :size, size:] = gain
    old = pooled.full_start()
    population = pooled.population
    share = 1.0
    if population is not None:
        # The mean error is that of these very agents, so their δ sum to zero.
        share = 1 - 1 / population.agents
        private = old.cov if population.private_start_cov is None else population.private_start_cov
        private_cov = widened(population.private_cov, n, -2, -1)
        population = Coupling(population.agents, private_cov, _bordered(private, error_cov))
    first = widened(old.mean.offset, n, -1)
    mean = Affine(first, np.empty((size + n, 0)), np.zeros((size + n, 2 * n)))
    loading = pooled.mean_field_loading
    readout = pooled.readout
    return replace(
        pooled,
        flow=flow,
        offset=widened(push.offset, n, -1),
        belief_gain=widened(push.belief_gain, n, -2),
        design=widened(push.design, n, -2),
        cov=widened(pooled.cov, n, -2, -1),
        readout=readout and readout._replace(H=widened(readout.H, n, -1)),
        start=Start(mean, _bordered(old.cov, share * error_cov), widened(old.diffuse, n, -2)),
        mean_field=mean_field,
        mean_field_loading=None if loading is None else widened(loading, n, -1),
        population=population,
    )


def _bordered(matrices: Array, corner: Array) -> Array:
    """Block-diagonal matrices, with ``corner`` as the second block of each."""
    size = matrices.shape[-1]
    whole = widened(matrices, len(corner), -2, -1)
    whole[..., size:, size:] = corner
    return whole
