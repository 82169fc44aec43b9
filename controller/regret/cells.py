"""Cutting time into cells over which a game changes little, for quadrature and interpolation."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from ietdmfc.base.arrays import Array, Index
from ietdmfc.base.limits import check_limit
from ietdmfc.dynamics.game.model import Game

# About so many numbers fit in the processor's cache.
CACHED = 30_000


def cut(game: Game, times: Array, length: float, least: int = 1) -> tuple[Array, Index]:
    """Edges that cut each step into cells of at most ``length`` time scales, and each step's count."""
    solution = game.solution
    ticks = solution.ticks(times)
    check_limit("steps", np.ptp(ticks) / length, "The game is too stiff to control: lower its largest rates.")
    counts = np.maximum(np.ceil(np.diff(ticks) / length), least).astype(np.intp)
    firsts = np.r_[0, np.cumsum(counts)]
    cuts = np.interp(
        np.interp(np.arange(firsts[-1] + 1), firsts, ticks), solution.clock, solution.panels.edges
    )
    cuts[firsts] = times
    return cuts, counts


def backward_cells(edges: Array, counts: Index, size: int) -> Iterator[tuple[int, Index, Array, Array]]:
    """The cells that `cut` made, from the last of each step to its first, many steps at a time.

    Yields how many cells of these steps came before, the steps, and the starts and ends of their cells.
    They are so few that matrices of this ``size`` for all of them stay in the processor's cache.
    """
    ends, width = np.cumsum(counts), max(CACHED // size**2, 1)
    for done in range(counts.max()):
        live = np.flatnonzero(counts > done)
        for first in range(0, len(live), width):
            steps = live[first : first + width]
            yield done, steps, edges[ends[steps] - done - 1], edges[ends[steps] - done]


@lru_cache(maxsize=32)
def prediction_curve(game: Game, start: float) -> CubicHermiteSpline:
    """The matrix that takes (belief at ``start``, 1) to the prediction (11), as a function of time.

    A simulator asks for controls far too often to integrate for each. The spline is exact to about 1e-9.
    """
    n, times = game.dimension, np.unique(cut(game, np.array([start, game.T]), 0.025)[0])
    offset, flow, _ = game.segment(times).mean_field
    values, drifts = np.concatenate([flow, offset[..., None]], axis=-1), game.solution.drifts(times)
    slopes = drifts[..., 3 * n : 4 * n] @ values
    slopes[..., -1] += drifts[..., -1]
    return CubicHermiteSpline(times, values, slopes)
