"""A game as seen by someone who has the agents' paths, but not their beliefs.

At the earliest time of the data, an agent's belief is the mean field plus the mean error plus δ, and δ is
drawn from N(0, ``error_cov``). It never changes, so it is one more part of the state that nobody reads.
"""

from dataclasses import replace

import numpy as np

from ietdmfc.base.arrays import Array, Index
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.stack import Stack
from ietdmfc.dynamics.state_space import Affine, Coupling, Start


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
        private_cov = _bordered(population.private_cov, np.zeros((n, n)))
        population = Coupling(population.agents, private_cov, _bordered(private, error_cov))
    first = _lengthened(old.mean.offset[..., None], n)[..., 0]
    mean = Affine(first, np.empty((size + n, 0)), np.zeros((size + n, 2 * n)))
    loading = pooled.mean_field_loading
    readout = pooled.readout
    return replace(
        pooled,
        flow=flow,
        offset=_lengthened(push.offset[..., None], n)[..., 0],
        belief_gain=_lengthened(push.belief_gain, n),
        design=_lengthened(push.design, n),
        cov=_bordered(pooled.cov, np.zeros((n, n))),
        readout=readout and readout._replace(H=_lengthened(readout.H.mT, n).mT),
        start=Start(mean, _bordered(old.cov, share * error_cov), _lengthened(old.diffuse, n)),
        mean_field=mean_field,
        mean_field_loading=None if loading is None else _lengthened(loading.T, n).T,
        population=population,
    )


def _lengthened(matrices: Array, rows: int) -> Array:
    """``matrices`` with so many ``rows`` of zeros below."""
    return np.concatenate([matrices, np.zeros((*matrices.shape[:-2], rows, matrices.shape[-1]))], axis=-2)


def _bordered(matrices: Array, corner: Array) -> Array:
    """Block-diagonal matrices, with ``corner`` as the second block of each."""
    size = matrices.shape[-1]
    whole = np.zeros((*matrices.shape[:-2], size + len(corner), size + len(corner)))
    whole[..., :size, :size] = matrices
    whole[..., size:, size:] = corner
    return whole
