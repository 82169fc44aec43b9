"""The compiled loops of Gibbs sampling from a truncated Gaussian.

An agent's chains move along fixed directions, each as long as one conditional standard deviation. Each move
is a step of slice sampling (Neal, 2003), which rejects nothing. So the chains advance together, many in one
instruction.
"""

from math import inf, sqrt

import numpy as np
from numpy.typing import NDArray

from ietdmfc.base.arrays import Array
from ietdmfc.base.compiled import compiled

Randoms = NDArray[np.float32]
# A fall of exactly 0 at the mean would leave no slice.
_LEAST_FALL = 1e-12


@compiled(inline="always")
def slice_moves(
    means: Array, lower: Array, upper: Array, falls: Randoms, turns: Randoms, moves: Array
) -> None:
    """Fill ``moves`` with steps from 0 that leave N(mean, 1) between ``lower`` and ``upper`` as it is.

    The slice is where the log density is less than an exponential ``fall`` below its value at 0. A point is
    uniform in its slice, and stays so if it is carried round it as round a circle. Carrying it between a
    quarter and three quarters of the way, by a uniform ``turn``, mixes faster than a new draw would.
    """
    for c in range(len(moves)):
        mean = means[c]
        twice = max(2.0 * falls[c], _LEAST_FALL)
        far = abs(mean) + sqrt(mean * mean + twice)
        # As a quotient the nearer end keeps its digits, however far the mean is.
        near = twice / far
        low = max(lower[c], -near if mean > 0 else -far)
        high = min(upper[c], far if mean > 0 else near)
        move = (high - low) * (0.25 + 0.5 * turns[c])
        moves[c] = move if move <= high else move - (high - low)


@compiled(inline="always")
def _chord_of_planes(rates: Array, gaps: Array, lower: Array, upper: Array) -> None:
    """How far each chain may move, when wall m is ``gaps[m]`` away and nears at ``rates[m]``."""
    lower[:] = -inf
    upper[:] = inf
    for m in range(len(rates)):
        inverse = 1 / rates[m]
        if rates[m] > 0:
            for c in range(len(upper)):
                upper[c] = min(upper[c], max(gaps[m, c], 0.0) * inverse)
        elif rates[m] < 0:
            for c in range(len(lower)):
                lower[c] = max(lower[c], max(gaps[m, c], 0.0) * inverse)


@compiled(inline="always")
def _chord_of_sphere(square: float, lean: Array, room: Array, lower: Array, upper: Array) -> None:
    """The moves s that keep room + 2 lean s − square s² positive."""
    inverse = 1 / square
    for c in range(len(lower)):
        half = sqrt(lean[c] * lean[c] + square * max(room[c], 0.0))
        lower[c] = (lean[c] - half) * inverse
        upper[c] = (lean[c] + half) * inverse


@compiled
def run_sweeps(states: Array, rates: Array, is_round: bool, falls: Randoms, turns: Randoms) -> None:
    """Advance ``states`` (agent, entry, chain) by a move for each step of ``falls`` (agent, step, chain).

    A chain's state holds all that is linear in its position, and falls by ``rates[agent, k]`` with each unit
    move along direction k. Its entries are the offset from the start, then for each direction the move to
    the untruncated conditional mean, and then the walls: the gap to each plane, or for a sphere each
    direction's lean and last the room that is left.
    """
    size, chains = rates.shape[1], states.shape[2]
    lower, upper, moves = np.empty(chains), np.empty(chains), np.empty(chains)
    for agent in range(len(states)):
        state = states[agent]
        walls, room = state[2 * size :], state[-1]
        for step in range(falls.shape[1]):
            k = step % size
            rate = rates[agent, k]
            if is_round:
                _chord_of_sphere(rate[2 * size + k], walls[k], room, lower, upper)
            else:
                _chord_of_planes(rate[2 * size :], walls, lower, upper)
            slice_moves(state[size + k], lower, upper, falls[agent, step], turns[agent, step], moves)
            if is_round:
                square = rate[2 * size + k]
                for c in range(chains):
                    room[c] += moves[c] * (2 * walls[k, c] - square * moves[c])
            for row in range(len(state)):
                drop = rate[row]
                for c in range(chains):
                    state[row, c] -= drop * moves[c]
