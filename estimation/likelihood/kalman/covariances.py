"""The filter's covariances and gains, which depend on neither the readings nor θ.

No covariance is ever subtracted from another, so a very wide start or a very small noise costs no digits.
At each time, the errors of the readings and of the state are written as rows of a table.
Its columns are independent noises: the last error, the step's noise and the sensor's noise.
Gram–Schmidt on the rows gives the innovations and the new factor of the state's covariance
(Thornton's form of the UD filter). Any of the noises may be zero or singular.

What is diffuse has columns of its own. The first reading that depends on one is spent on revealing it,
and the likelihood is conditional on that reading.
"""

from collections.abc import Sized

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.compiled import compiled
from ietdmfc.estimation.likelihood.kalman import diffuse
from ietdmfc.estimation.likelihood.kalman.records import Gains, Patterns, Spread, System
from ietdmfc.estimation.likelihood.kalman.rounding import ROUNDING, net

# A reading that the others predict to this share of its step's variance has no noise of its own.
SINGULAR = 1e-12
# Terms whose variance is so many times a reading's own leave it with fewer than three digits.
SWAMPING = 1e26


@compiled
def _copy(source: Array, target: Array) -> None:
    """``target[:] = source``, which numba would take seconds to compile."""
    for row in range(source.shape[0]):
        for column in range(source.shape[1]):
            target[row, column] = source[row, column]


@compiled
def _record(
    row: int, table: Array, weights: Array, factors: Array, columns: diffuse.Columns, spread: Spread
) -> None:
    """Keep this row's entries of ``spread``, but for its weights."""
    n = spread.lower.shape[1]
    first, last = factors.shape[1] - n, factors.shape[1]
    _copy(factors[first:last, first:], spread.lower[row])
    for a in range(n):
        for column in range(spread.diffuse.shape[2]):
            spread.diffuse[row, a, column] = diffuse.certain(columns, first + a, column)
    if len(spread.back_gain):
        _copy(factors[last:], spread.back_gain[row])
        _copy(columns.loading[last:], spread.back_diffuse[row])
        for k in range(len(table) - last):
            for column in range(len(weights)):
                spread.back_noise[row, k, column] = table[last + k, column] * np.sqrt(weights[column])


@compiled
def filter_covariances(
    system: System, patterns: Patterns, gains: Gains, spread: Spread, sizes: tuple[Sized, Sized, Sized, Sized]
) -> int:
    """Fill ``gains`` and ``spread``. Return the first row with a reading that has no variance, or −1.

    The lengths of ``sizes`` count the states, the readings, the sensor's noises and the smoother's rows.
    Given as tuples they are constants of the compiled code, whose loops are then unrolled.
    """
    n, p, noises, back = len(sizes[0]), len(sizes[1]), len(sizes[2]), len(sizes[3])
    height, width = p + n + back, 2 * n + noises
    flow, H, noise, observed = system.flow, system.H, system.noise, patterns.observed
    table, weights = np.zeros((height, width)), np.ones(width)
    # factors[a, b] is how much of the finished row b was taken out of row a.
    factors, variances = np.zeros((height, p + n)), np.zeros(p + n)
    cov = np.zeros((n, n))
    columns = diffuse.new_columns(height, p, n, system.diffuse.shape[1])
    # The variance of each reading's terms, before they cancel.
    uncancelled = np.zeros(p)

    for pattern in range(len(patterns.paths)):
        path, first = patterns.paths[pattern], patterns.edges[pattern]
        unrevealed, begun = system.diffuse.shape[1], not system.wholly_diffuse
        for row in range(first, patterns.edges[pattern + 1]):
            time = system.edges[path] + row - first
            step, at_H, at_noise = time - path - 1, min(time, len(H) - 1), min(time, len(noise) - 1)

            # The state's rows: the last error carried by the flow, then the factor of the step's noise.
            for a in range(height):
                for b in range(width):
                    table[a, b] = 0.0
            if row == first:
                for a in range(n):
                    weights[a] = 0.0
                    for b in range(n):
                        cov[a, b] = system.start_cov[min(path, len(system.start_cov) - 1), a, b]
            else:
                for a in range(n):
                    weights[a] = variances[p + a]
                    for b in range(n):
                        cov[a, b] = system.cov[step, a, b]
                        total = flow[step, a, b]
                        for k in range(b + 1, n):
                            total += flow[step, a, k] * factors[p + k, p + b]
                        table[p + a, b] = total
            for b in range(n):
                pivot = cov[b, b]
                for k in range(b):
                    pivot -= table[p + b, n + k] ** 2 * weights[n + k]
                if pivot < 0.1 * ROUNDING * cov[b, b]:
                    pivot = 0.0
                weights[n + b], table[p + b, n + b] = pivot, 1.0
                for a in range(b + 1, n):
                    total = cov[a, b]
                    for k in range(b):
                        total -= table[p + a, n + k] * table[p + b, n + k] * weights[n + k]
                    table[p + a, n + b] = total / pivot if pivot > 0 else 0.0

            # The readings' rows, and the smoother's, which follow the last error itself.
            for a in range(p):
                uncancelled[a] = 0.0
                for b in range(2 * n):
                    total = magnitude = 0.0
                    for k in range(n):
                        total += H[at_H, a, k] * table[p + k, b]
                        magnitude += abs(H[at_H, a, k] * table[p + k, b])
                    table[a, b] = net(total, magnitude, ROUNDING)
                    if unrevealed:
                        uncancelled[a] += magnitude**2 * weights[b]
                for b in range(noises):
                    table[a, 2 * n + b] = noise[at_noise, a, b]
            for a in range(min(back, n)):
                table[p + n + a, a] = 1.0

            if unrevealed or back:
                # Until the first reading a diffuse state stays wholly diffuse, however stiff the flow.
                if row == first or not begun:
                    diffuse.restart(columns, system.diffuse)
                else:
                    unrevealed -= diffuse.carry(columns, flow[step])
                diffuse.read(columns, H[at_H])
                for a in range(back):
                    for b in range(back - n):
                        columns.loading[p + n + a, b] = 1.0 if a == n + b else 0.0

            for b in range(p + n):
                variances[b] = 0.0
                for a in range(height):
                    factors[a, b] = 1.0 if a == b else 0.0
                if b < p:
                    if not observed[row, b]:
                        continue
                    begun = True
                    if unrevealed and diffuse.reveal(columns, table, factors, b):
                        unrevealed -= 1
                        continue
                variance = 0.0
                for k in range(width):
                    variance += table[b, k] ** 2 * weights[k]
                variances[b] = variance
                if b < p:
                    sensor = least = 0.0
                    for k in range(2 * n, width):
                        sensor += table[b, k] ** 2
                    for k in range(n):
                        least += SINGULAR * H[at_H, b, k] ** 2 * cov[k, k]
                    if variance == 0 or (variance < least and sensor == 0 and row > first):
                        return int(row)
                    # No reading holds back a diffuse state that grows, and its rounding swamps the others.
                    if uncancelled[b] > SWAMPING * variance:
                        variances[b] = np.inf
                if variance == 0:
                    continue
                for a in range(b + 1, height):
                    total = 0.0
                    for k in range(width):
                        total += table[a, k] * (table[b, k] * weights[k])
                    factor = factors[a, b] = total / variance
                    for k in range(width):
                        table[a, k] = net(table[a, k] - factor * table[b, k], abs(table[a, k]), ROUNDING)

            for b in range(p):
                gains.variance[row, b] = variances[b]
                for a in range(p + n):
                    gains.gain[row, b, a] = factors[a, b]
            if len(spread.lower):
                _record(row, table, weights, factors, columns, spread)
                for a in range(n):
                    spread.weights[row, a] = variances[p + a]
    return -1
