"""One agent's estimated path, beside the readings that it rests on."""

from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, Index

FIELDS = ("mean", "std_error", "lower", "upper")
# A gap is longer than so many usual steps, and wide enough to see: more than this share of all the times.
_GAP_STEPS, _GAP_SHARE = 3, 0.02


class StatePath(NamedTuple):
    """The coordinates are the states, then the noiseless value of each reading that is not of one state.

    Attributes
    ----------
    times : (time,)
    values : (4, time, coordinate)
        The `FIELDS`.
    reading_times : (row,)
    readings : (row, reading)
    measured : list of int
        The coordinate that each reading measures.
    """

    times: Array
    values: Array
    reading_times: Array
    readings: Array
    measured: list[int]


def _usual_step(times: Array) -> float:
    steps = np.diff(np.unique(times))
    return float(np.quantile(steps, 0.5, method="lower")) if steps.size else 0.0


def gaps(times: Array) -> Index:
    """The positions in the sorted ``times`` at which a gap begins."""
    longest = max(_GAP_STEPS * _usual_step(times), _GAP_SHARE * np.ptp(times))
    return np.flatnonzero(np.diff(times) > longest)


def without_gaps(times: Array) -> Array:
    """The sorted ``times``, with enough more to draw a curve through each gap."""
    starts, usual = gaps(times), _usual_step(times)
    if not starts.size:
        return times
    # Whole steps keep to the grid of a held control.
    step = usual * max(1, _GAP_SHARE * np.ptp(times) / 4 // usual)
    added = [np.arange(times[k] + step, times[k + 1] - step / 2, step) for k in starts]
    return np.unique(np.concatenate([times, *added]))
