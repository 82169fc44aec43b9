"""The response of steps to a curved forcing, ∫ Φ(r) F(end − r) dr, where the flow Φ is known at any lag r.

With the flow known there is no equation left to solve.
So adaptive Clenshaw–Curtis quadrature does the work of collocation in a small part of its time.
All the panels of all the steps advance in one array.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from ietdmfc.base.arrays import Array, Index

# These nodes lie as densely as those of five pieces of collocation, so they find the same pulses.
DEGREE, PIECES = 40, 5
TOLERANCE = 1e-12
# A panel that fails is cut into so many. After the last round, a jump has been found to rounding.
CUTS, ROUNDS = 4, 22

_NODES = (chebyshev.chebpts2(DEGREE + 1) + 1) / 2
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, DEGREE))
_WEIGHTS = chebyshev.chebval(1.0, chebyshev.chebint(_TO_SERIES, lbnd=-1)) / 2
_RULES = np.vstack([_WEIGHTS, _TO_SERIES[-2:]]).T


def convolve(
    flows: Callable[[Array, Index], Array],
    forcing: Callable[[Array, Index], Array],
    starts: Array,
    ends: Array,
    longest: Array,
) -> tuple[Array, Array] | None:
    """The response (step, state, column), and its size if nothing cancelled. None if it is too hard.

    Parameters
    ----------
    flows : (lags (panel, node), steps (panel,)) -> (state, state, panel, node)
    forcing : (times (panel, node), steps (panel,)) -> (state, column, panel, node)
    longest : (step,)
        The longest piece that collocation would take.
    """
    lengths = ends - starts
    counts = np.ceil(lengths / np.where(longest > 0, PIECES * longest, 1.0)).astype(np.intp).clip(1)
    steps = np.repeat(np.arange(len(lengths)), counts)
    widths = (lengths / counts)[steps]
    nearest = (np.arange(len(steps)) - np.repeat(np.cumsum(counts) - counts, counts)) * widths
    # Sampling just inside a step keeps a jump at an observation time out of the neighbouring step.
    margin = np.minimum(4 * np.spacing(np.maximum(np.abs(starts), np.abs(ends))), lengths / 4)
    most = 16 * len(steps) + 1000
    forced = magnitude = np.zeros(())
    for _ in range(ROUNDS):
        lags = nearest[:, None] + widths[:, None] * _NODES
        times = np.clip(
            ends[steps, None] - lags, (starts + margin)[steps, None], (ends - margin)[steps, None]
        )
        flow, push = flows(lags, steps), forcing(times, steps)
        sums = np.einsum("ijpq,jcpq->icpq", flow, push) @ _RULES * widths[:, None]
        sizes = np.einsum("ijpq,jcpq->icpq", np.abs(flow), np.abs(push)) @ _WEIGHTS * widths
        scale = magnitude + _by_step(sizes, steps, len(lengths))
        good = (np.abs(sums[..., 1:]).max(axis=-1) <= TOLERANCE * scale[..., steps]).all(axis=(0, 1))
        forced = forced + _by_step(sums[..., 0] * good, steps, len(lengths))
        magnitude = magnitude + _by_step(sizes * good, steps, len(lengths))
        if not np.isfinite(scale).all() or CUTS * np.count_nonzero(~good) > most:
            return None
        if good.all():
            return np.moveaxis(forced, -1, 0), np.moveaxis(magnitude, -1, 0)
        nearest = (nearest[~good, None] + widths[~good, None] * np.arange(CUTS) / CUTS).ravel()
        widths = np.repeat(widths[~good] / CUTS, CUTS)
        steps = np.repeat(steps[~good], CUTS)
    return None


def _by_step(values: Array, steps: Index, count: int) -> Array:
    """The sums of ``values`` (..., panel) over the panels of each step."""
    sums = [np.bincount(steps, row, count) for row in values.reshape(-1, len(steps))]
    return np.reshape(sums, (*values.shape[:-1], count))
