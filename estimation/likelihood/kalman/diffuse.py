"""The directions of the state of which nothing is known yet, and the readings that reveal them.

Each direction is a column of loadings, with a row for each reading and then one for each state.
Rounding must not pass for a dependence. Yet it outgrows a column that decays faster than the rest of the
state. So each column carries a `doubt`: an error somewhat larger than rounding, which the same flows move.
It is complex, so that it does not pass through zero as the state oscillates.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ietdmfc.base.arrays import Array
from ietdmfc.base.compiled import compiled
from ietdmfc.estimation.likelihood.kalman.rounding import DIFFUSE_ROUNDING, ROUNDING, net

# To miss a true dependence would make the likelihood wrong, while a false one costs only a reading.
# So no doubt may exceed this share of the largest terms that its loading has had.
MOST_DOUBT = 1e-7
# Below this, numbers begin to lose their digits.
UNDERFLOW = 1e-290
GOLDEN_ANGLE = 2.399963229728653


class Columns(NamedTuple):
    """The diffuse columns.

    Attributes
    ----------
    loading : (reading + state + any, column)
        Further rows are the smoother's.
    doubt : (reading + state, column)
    peak : (state, column)
    phase : (reading + state,)
        The direction of the error that each row adds to `doubt`.
    """

    loading: Array
    doubt: NDArray[Any]
    peak: Array
    phase: NDArray[Any]


@compiled
def new_columns(height: int, readings: int, states: int, count: int) -> Columns:
    """Room for ``count`` columns."""
    phase = np.empty(readings + states, np.complex128)
    for row in range(len(phase)):
        phase[row] = complex(np.cos(GOLDEN_ANGLE * row), np.sin(GOLDEN_ANGLE * row))
    doubt = np.zeros((len(phase), count), np.complex128)
    return Columns(np.zeros((height, count)), doubt, np.zeros((states, count)), phase)


@compiled
def restart(columns: Columns, start: Array) -> None:
    """Give the state the exact loadings ``start``."""
    first = len(columns.doubt) - len(start)
    for a in range(len(start)):
        for column in range(start.shape[1]):
            columns.loading[first + a, column] = start[a, column]
            columns.doubt[first + a, column] = 0.0
            columns.peak[a, column] = abs(start[a, column])


@compiled
def _limit_doubt(columns: Columns, column: int) -> None:
    """Shrink a column's doubt as a whole, until it is within `MOST_DOUBT`."""
    first, share = len(columns.doubt) - len(columns.peak), 1.0
    for a in range(len(columns.peak)):
        most, doubt = MOST_DOUBT * columns.peak[a, column], abs(columns.doubt[first + a, column])
        if share * doubt > most:
            share = most / doubt
    for row in range(len(columns.doubt)):
        columns.doubt[row, column] *= share


@compiled
def carry(columns: Columns, flow: Array) -> int:
    """Move the state's rows by ``flow``. Clear the columns that have decayed to rounding, and count them."""
    loading, doubt, peak, phase = columns
    n = len(flow)
    first, forgotten = len(doubt) - n, 0
    old, old_doubt = np.empty(n), np.empty(n, np.complex128)
    for column in range(loading.shape[1]):
        alive = False
        for a in range(n):
            old[a], old_doubt[a] = loading[first + a, column], doubt[first + a, column]
            alive = alive or old[a] != 0
        if not alive:
            continue
        for a in range(n):
            total, magnitude, error = 0.0, 0.0, 0j
            for k in range(n):
                total += flow[a, k] * old[k]
                magnitude += abs(flow[a, k] * old[k])
                error += flow[a, k] * old_doubt[k]
            total = net(total, magnitude, DIFFUSE_ROUNDING)
            # A flow is worked out as I plus a change, so it has the rounding of I however small it is.
            magnitude += abs(old[a])
            error += (ROUNDING * magnitude + UNDERFLOW) * phase[first + a]
            loading[first + a, column], doubt[first + a, column] = total, error if total else 0j
            peak[a, column] = max(peak[a, column], magnitude)
        _limit_doubt(columns, column)
        alive = False
        for row in range(first, first + n):
            alive = alive or abs(loading[row, column]) > abs(doubt[row, column])
        if not alive:
            forgotten += 1
            for row in range(first, first + n):
                loading[row, column] = doubt[row, column] = 0.0
    return forgotten


@compiled
def read(columns: Columns, H: Array) -> None:
    """Fill the readings' rows from the state's."""
    loading, doubt, _, phase = columns
    p, n = H.shape
    for row in range(p):
        for column in range(loading.shape[1]):
            total, magnitude, error = 0.0, 0.0, 0j
            for k in range(n):
                total += H[row, k] * loading[p + k, column]
                magnitude += abs(H[row, k] * loading[p + k, column])
                error += H[row, k] * doubt[p + k, column]
            loading[row, column] = net(total, magnitude, DIFFUSE_ROUNDING)
            doubt[row, column] = error + ROUNDING * magnitude * phase[row]


@compiled(inline="always")
def certain(columns: Columns, row: int, column: int) -> float:
    """A loading, or 0 if it is within its doubt."""
    loading = float(columns.loading[row, column])
    return 0.0 if abs(loading) <= abs(columns.doubt[row, column]) else loading


@compiled
def _pivot(columns: Columns, reading: int) -> int:
    """The column on which a reading depends most, or −1 if it depends on none."""
    loading, last = columns.loading, len(columns.doubt)
    pivot, best = -1, 0.0
    for column in range(loading.shape[1]):
        length = 0.0
        for row in range(last - len(columns.peak), last):
            length = max(length, abs(loading[row, column]))
        if length > 0 and abs(certain(columns, reading, column)) > best * length:
            pivot, best = column, abs(loading[reading, column]) / length
    return pivot


@compiled
def reveal(columns: Columns, table: Array, factors: Array, reading: int) -> bool:
    """Spend a reading on one column, if it depends on any: take it out of the later rows of ``table``."""
    loading, doubt, peak, phase = columns
    pivot, first = _pivot(columns, reading), len(doubt) - len(peak)
    if pivot < 0:
        return False
    for row in range(reading + 1, len(table)):
        factor = factors[row, reading] = loading[row, pivot] / loading[reading, pivot]
        for column in range(table.shape[1]):
            old = table[row, column]
            table[row, column] = net(old - factor * table[reading, column], abs(old), ROUNDING)
        # The factor has a doubt of its own.
        slip = doubt[row, pivot] - factor * doubt[reading, pivot] if row < len(doubt) else 0j
        for column in range(loading.shape[1]):
            old, taken = loading[row, column], factor * loading[reading, column]
            loading[row, column] = net(old - taken, abs(old), DIFFUSE_ROUNDING)
            if row < len(doubt):
                error = doubt[row, column] - factor * doubt[reading, column]
                error -= slip * (loading[reading, column] / loading[reading, pivot])
                error += ROUNDING * abs(taken) * phase[row]
                doubt[row, column] = error if loading[row, column] else 0j
            if first <= row < len(doubt):
                peak[row - first, column] = max(peak[row - first, column], abs(taken))
    for column in range(loading.shape[1]):
        _limit_doubt(columns, column)
    return True
