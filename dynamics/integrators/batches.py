"""Compiled arithmetic on batches of small matrices, with the shape (row, column, member).

The innermost loops run over the members, where the processor can take several at once.
"""

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.compiled import compiled

# For functions that only compiled code calls, and that allocate nothing. They compile in half the time.
inner = compiled(
    cache=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, fastmath={"contract"}
)


@inner
def add_product(total: Array, left: Array, right: Array, weight: float) -> None:
    """Add ``weight`` times ``left @ right.T`` to ``total``."""
    n, _, members = total.shape
    for i in range(n):
        for j in range(n):
            for k in range(n):
                for s in range(members):
                    total[i, j, s] += weight * left[i, k, s] * right[j, k, s]


@inner
def add(total: Array, term: Array, weight: float) -> None:
    """Add ``weight`` times ``term`` to ``total``."""
    n, _, members = total.shape
    for i in range(n):
        for j in range(n):
            for s in range(members):
                total[i, j, s] += weight * term[i, j, s]


@inner
def transpose(target: Array, source: Array) -> None:
    """Set ``target`` to ``source.T``."""
    n, _, members = target.shape
    for i in range(n):
        for j in range(n):
            for s in range(members):
                target[i, j, s] = source[j, i, s]


@inner
def halvings(size: Array, rate: float, work: Array) -> int:
    """How often one matrix with no negative entry must be halved for a spectral radius below ``rate``.

    The radius is below it exactly when elimination on ``rate`` I − ``size`` meets only positive pivots.
    Unlike a norm, that does not depend on the units of the state. A matrix that has overflowed gets 1000.
    """
    n = len(size)
    for count in range(1000):
        for i in range(n):
            for j in range(n):
                work[i, j] = (rate if i == j else 0.0) - size[i, j]
        k = 0
        while k < n and 0 < work[k, k] < np.inf:
            for i in range(k + 1, n):
                factor = work[i, k] / work[k, k]
                for j in range(k + 1, n):
                    work[i, j] -= factor * work[k, j]
            k += 1
        if k == n:
            return count
        rate *= 2
    return 1000
