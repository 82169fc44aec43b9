"""Compiled arithmetic on batches of small matrices, with the shape (row, column, member).

The innermost loops run over the first ``count`` members, where the processor can take several at once.
"""

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.compiled import compiled


@compiled
def batch_size(n: int) -> int:
    """How many n × n matrices to take together, so that a few batches fit the fastest cache."""
    return max(4, min(120, 1000 // n**2))


@compiled(fastmath={"contract"})
def add_product(total: Array, left: Array, right: Array, weight: float, transposed: bool, count: int) -> None:
    """Add ``weight`` times ``left @ right``, or ``left @ right.T``, to ``total``."""
    for i in range(total.shape[0]):
        for j in range(total.shape[1]):
            for k in range(left.shape[1]):
                row, column = (j, k) if transposed else (k, j)
                for s in range(count):
                    total[i, j, s] += weight * left[i, k, s] * right[row, column, s]


@compiled
def copy_into(target: Array, source: Array, weight: float, count: int) -> None:
    """Set ``target`` to ``weight`` times ``source``."""
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            for s in range(count):
                target[i, j, s] = weight * source[i, j, s]


@compiled
def is_slower(size: Array, rate: float) -> bool:
    """Whether the spectral radius of one matrix with no negative entry is below ``rate``.

    It is so exactly when elimination on ``rate`` I − ``size`` meets only positive pivots.
    Unlike a norm, that does not depend on the units of the state.
    """
    n = len(size)
    rest = np.empty((n, n))
    for i in range(n):
        for j in range(n):
            rest[i, j] = (rate if i == j else 0.0) - size[i, j]
    for k in range(n):
        if not rest[k, k] > 0:
            return False
        for i in range(k + 1, n):
            factor = rest[i, k] / rest[k, k]
            for j in range(k + 1, n):
                rest[i, j] -= factor * rest[k, j]
    return True


@compiled
def halvings(size: Array, rate: float) -> int:
    """How often ``size`` must be halved for `is_slower` to hold. One that has overflowed gets 1000."""
    count = 0
    while count < 1000 and not is_slower(size, rate):
        rate *= 2
        count += 1
    return count
