"""The integral of a quadratic form along a linear system, over each step of a grid."""

from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.limits import check_limit
from ietdmfc.controller.regret.cells import backward_cells, cut
from ietdmfc.controller.regret.systems import System
from ietdmfc.dynamics.game.model import Game

# With cells of this many time scales, Simpson's rule is exact to about 1e-6.
CELL = 0.1


class Forms(NamedTuple):
    """For each step, with v made of the forward coordinates at its start and the backward ones at its end.

    Attributes
    ----------
    gram : (step, size, size)
        ∫ vᵀ W v dt as a form in v.
    back : (step, backward, size)
        From v to the backward coordinates at the start.
    from_noise : (step,)
        What the noise D dW within the step adds to the expected integral.
    """

    gram: Array
    back: Array
    from_noise: Array


def _runge_kutta(first: Array, middle: Array, last: Array) -> Array:
    """The flow over a piece, from the drift times its length at three points."""
    identity = np.eye(first.shape[-1])
    second = middle @ (identity + first / 2)
    third = middle @ (identity + second / 2)
    return identity + (first + 2 * second + 2 * third + last @ (identity + third)) / 6


def integrate_forms(
    game: Game, times: Array, system: System, backward: int, noisy: slice | None, least: int
) -> Forms:
    """Sweep all steps together, each from its last cell to its first.

    The last ``backward`` coordinates are known at the end of a step. If there are none, the noise may drive
    the ``noisy`` ones. A step has ``least`` cells or more.
    """
    edges, counts = cut(game, times, CELL, least)
    size = system(times[None, :1], np.arange(1))[0].shape[-1]
    forward = size - backward
    check_limit("numbers in one array", 10 * len(counts) * size**2)
    gram, from_noise = np.zeros((len(counts), size, size)), np.zeros(len(counts))
    back = np.tile(np.eye(size)[forward:], (len(counts), 1, 1))
    for done, live, start, end in backward_cells(edges, counts, size):
        length = (end - start)[:, None, None]
        drift, weight = system(np.linspace(start, end, 5), live)
        half = _runge_kutta(*(drift[:3] * length / 2))
        flow = _runge_kutta(*(drift[2:] * length / 2)) @ half
        whole = (weight[0] + 4 * half.mT @ weight[2] @ half + flow.mT @ weight[4] @ flow) * length / 6

        onward, later = flow, gram[live]
        if backward:
            onward, at_start = np.tile(np.eye(size), (2, len(live), 1, 1))
            onward[:, :forward] = flow[:, :forward]
            # Only the backward coordinates are solved for. Undoing a fast decay would magnify rounding.
            needed = back[live] @ onward
            needed[..., :forward] -= flow[:, forward:, :forward]
            at_start[:, forward:] = np.linalg.solve(flow[:, forward:, forward:], needed)
            whole, back[live] = at_start.mT @ whole @ at_start, at_start[:, forward:]
        if done:
            whole += onward.mT @ later @ onward
        gram[live] = whole
        if noisy is not None:
            # Noise is priced by the form for what is left of the step: the trapezoid rule, with its slopes.
            slopes = later[:, noisy] @ drift[4][..., noisy] - whole[:, noisy] @ drift[0][..., noisy]
            bend = (weight[4] - weight[0])[:, noisy, noisy] + 2 * slopes
            exposure = (whole + later)[:, noisy, noisy] * length / 2 + bend * length**2 / 12
            from_noise[live] += (exposure * (game.D @ game.D.T)).sum(axis=(1, 2))
    return Forms(gram, back, from_noise)
