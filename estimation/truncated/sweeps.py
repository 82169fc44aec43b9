"""The compiled loops of Gibbs sampling from a truncated Gaussian.

An agent's chains move along fixed directions, each as long as one conditional standard deviation. They
advance together, so that all but the random numbers is done for many chains in one instruction.
"""

from math import exp, inf, sqrt

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.compiled import compiled

# On a longer interval about the mean, Gaussian proposals are accepted more often than uniform ones.
_WIDE = 2.5
# Likewise for exponential proposals, where the log density falls by more than this across the interval.
_STEEP = 1.2


@compiled(inline="always")
def draw_normals(means: Array, lower: Array, upper: Array, rng: np.random.Generator, out: Array) -> None:
    """Fill ``out`` with draws from N(mean, 1) between ``lower`` and ``upper``, by rejection (Robert, 1995).

    A draw in a tail is measured from the nearer end, so it keeps its digits however far the mean is.
    Each loop repeats only while a comparison is true, so a NaN ends it.
    """
    for k in range(len(out)):
        mean, low, high = means[k], lower[k], upper[k]
        width = high - low
        distance = max(low - mean, mean - high, 0.0)
        if distance == 0 and width > _WIDE:
            draw = mean + rng.standard_normal()
            while draw < low or draw > high:
                draw = mean + rng.standard_normal()
        elif width * (distance + width / 2) > _STEEP and distance > 0:
            rate = (distance + sqrt(distance**2 + 4)) / 2
            while True:
                depth = rng.standard_exponential() / rate
                # The best rate exceeds the distance by its own inverse.
                fall, chance = (depth - 1 / rate) ** 2 / 2, rng.random()
                if not (depth > width or (chance > 1 - fall and chance > exp(-fall))):
                    break
            draw = low + depth if mean < low else high - depth
        else:
            peak = min(max(mean, low), high)
            while True:
                draw = low + width * rng.random()
                fall, chance = (draw - peak) * ((draw + peak) / 2 - mean), rng.random()
                if not (chance > 1 - fall and chance > exp(-fall)):
                    break
        out[k] = draw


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
def run_sweeps(
    start: Array,
    rates: Array,
    is_round: bool,
    warm_up: int,
    thinning: int,
    rng: np.random.Generator,
    draws: Array,
) -> None:
    """Fill ``draws`` (agent, parameter, sweep, chain) with offsets from the start.

    A chain's state holds all that is linear in its position, and falls by ``rates[agent, k]`` with each unit
    move along direction k. It begins at ``start[agent]``. Its entries are the offset itself, then for each
    direction the move to the untruncated conditional mean, and then the walls: the gap to each plane, or
    for a sphere each direction's lean and last the room that is left.
    """
    agents, size, sweeps, chains = draws.shape
    state = np.empty((start.shape[1], chains))
    lower, upper, moves = np.empty(chains), np.empty(chains), np.empty(chains)
    walls, room = state[2 * size :], state[-1]
    for agent in range(agents):
        for row in range(len(state)):
            state[row] = start[agent, row]
        for sweep in range(-warm_up, sweeps):
            for step in range(size * thinning):
                k = step % size
                rate = rates[agent, k]
                if is_round:
                    _chord_of_sphere(rate[2 * size + k], walls[k], room, lower, upper)
                else:
                    _chord_of_planes(rate[2 * size :], walls, lower, upper)
                draw_normals(state[size + k], lower, upper, rng, moves)
                if is_round:
                    square = rate[2 * size + k]
                    for c in range(chains):
                        room[c] += moves[c] * (2 * walls[k, c] - square * moves[c])
                for row in range(len(state)):
                    fall = rate[row]
                    for c in range(chains):
                        state[row, c] -= fall * moves[c]
            if sweep >= 0:
                for k in range(size):
                    for c in range(chains):
                        draws[agent, k, sweep, c] = state[k, c]
