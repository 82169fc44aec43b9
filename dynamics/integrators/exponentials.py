"""Steps of dy = (M y + F) dt + D dW in compiled code, for searches that need them thousands of times.

M and D are constant within a step, and F is linear. The method is that of `constant_steps`: a Taylor series
over a short piece, then doubling. Steps are worked on in batches, with the step as the last axis, so that the
processor's vector instructions serve a state of any size.
"""

import numpy as np

from ietdmfc.base.arrays import Array, Index
from ietdmfc.base.compiled import compiled
from ietdmfc.dynamics.integrators.batches import add_product, batch_size, copy_into, halvings, is_slower

# The matrices of a step of length h, in the order in which they are stored.
CHANGE = 0  # exp(M h) − I, which keeps the digits of slow modes beside fast ones
COV = 1
INTEGRAL = 2  # the response to a constant forcing
RAMP = 3  # the response to a forcing that rises from 0 to 1
MAGNITUDE = 4  # the largest size that INTEGRAL has had on the way

# A piece is at most this share of the shortest time scale.
PIECE = 0.25
# A mode that has not died after so many doublings of a piece cannot be told from one that never does.
MOST_DOUBLINGS = 48


@compiled
def _series(drift: Array, noise: Array, pieces: Array, first: int, count: int) -> Array:
    """The Taylor terms (term, matrix, n, n, step) over ``pieces``, for the coefficients from ``first`` on."""
    n = drift.shape[1]
    # The extra 2n terms carry noise down a chain of integrators, whose rate is zero.
    terms = np.zeros((15 + 2 * n, 4, n, n, count))
    for s in range(count):
        M = drift[min(first + s, len(drift) - 1)]
        D = noise[min(first + s, len(noise) - 1)]
        for i in range(n):
            terms[0, INTEGRAL, i, i, s] = pieces[s]
            terms[0, RAMP, i, i, s] = pieces[s] / 2
            for j in range(n):
                terms[0, CHANGE, i, j, s] = M[i, j] * pieces[s]
                for k in range(D.shape[1]):
                    terms[0, COV, i, j, s] += D[i, k] * D[j, k] * pieces[s]
    for k in range(1, len(terms)):
        term = terms[k]
        before = terms[k - 1]
        add_product(term[CHANGE], terms[0, CHANGE], before[CHANGE], 1 / (k + 1), False, count)
        add_product(term[COV], terms[0, CHANGE], before[COV], 1 / (k + 1), False, count)
        add_product(term[COV], before[COV], terms[0, CHANGE], 1 / (k + 1), True, count)
        for i in range(n):
            for j in range(n):
                for s in range(count):
                    term[INTEGRAL, i, j, s] = before[CHANGE, i, j, s] * pieces[s] / (k + 1)
                    term[RAMP, i, j, s] = term[INTEGRAL, i, j, s] / (k + 2)
    return terms


@compiled(fastmath={"contract"})
def _polynomials(terms: Array, shares: Array, maps: Array, count: int) -> None:
    """The maps over ``shares`` of the one piece whose Taylor ``terms`` are given, by Horner's rule."""
    n = maps.shape[1]
    for which in range(min(len(maps), 4)):
        for i in range(n):
            for j in range(n):
                largest = 0.0
                last = -1
                for k in range(len(terms)):
                    size = abs(terms[k, which, i, j, 0])
                    largest = max(largest, size)
                    if not size <= 1e-17 * largest:
                        last = k
                for s in range(count):
                    maps[which, i, j, s] = 0.0
                for k in range(last, -1, -1):
                    term = terms[k, which, i, j, 0]
                    for s in range(count):
                        maps[which, i, j, s] = (maps[which, i, j, s] + term) * shares[s]


@compiled
def _sum(terms: Array, maps: Array, count: int) -> None:
    """The maps over the pieces whose Taylor ``terms`` are given."""
    n = maps.shape[1]
    for which in range(min(len(maps), 4)):
        copy_into(maps[which], terms[-1, which], 1.0, count)
        for k in range(len(terms) - 2, -1, -1):
            for i in range(n):
                for j in range(n):
                    for s in range(count):
                        maps[which, i, j, s] += terms[k, which, i, j, s]


@compiled
def _double(maps: Array, work: Array, count: int) -> None:
    """Turn the maps of steps into those of steps twice as long."""
    n = maps.shape[1]
    change = maps[CHANGE]
    if len(maps) > RAMP:
        copy_into(work, maps[RAMP], 1.0, count)
        add_product(maps[RAMP], change, work, 0.5, False, count)
        for i in range(n):
            for j in range(n):
                for s in range(count):
                    integral = maps[INTEGRAL, i, j, s]
                    maps[RAMP, i, j, s] += integral / 2
                    maps[MAGNITUDE, i, j, s] = max(maps[MAGNITUDE, i, j, s], abs(integral))
    if len(maps) > INTEGRAL:
        copy_into(work, maps[INTEGRAL], 1.0, count)
        copy_into(maps[INTEGRAL], work, 2.0, count)
        add_product(maps[INTEGRAL], change, work, 1.0, False, count)
    copy_into(work, maps[COV], 1.0, count)
    add_product(work, change, maps[COV], 1.0, False, count)
    for i in range(n):
        for j in range(n):
            for s in range(count):
                maps[COV, i, j, s] += work[i, j, s]
    add_product(maps[COV], work, change, 1.0, True, count)
    copy_into(work, change, 1.0, count)
    copy_into(change, work, 2.0, count)
    add_product(change, work, work, 1.0, False, count)


@compiled
def _rates(drift: Array, lengths: Array, first: int, count: int) -> Array:
    """The largest size of each entry of M h over some steps."""
    n = drift.shape[1]
    size = np.zeros((n, n))
    for s in range(first, first + count):
        row = min(s, len(drift) - 1)
        for i in range(n):
            for j in range(n):
                size[i, j] = max(size[i, j], abs(drift[row, i, j]) * lengths[s])
    return size


@compiled
def _table(drift: Array, noise: Array, lengths: Array, matrices: int) -> Array:
    """The first so many ``matrices`` of each step, with the shape (matrix, n, n, step)."""
    n = drift.shape[1]
    batch = batch_size(n)
    table = np.empty((matrices, n, n, len(lengths)))
    maps = np.zeros((matrices, n, n, batch))
    work = np.empty((n, n, batch))
    pieces = np.zeros(batch)
    shared = len(drift) == 1 and len(noise) == 1
    for length in lengths:
        pieces[0] = max(pieces[0], length)
    unit = (pieces[0] or 1.0) * 0.5 ** halvings(_rates(drift, pieces, 0, 1), PIECE)
    pieces[0] = unit
    terms = _series(drift, noise, pieces, 0, 1)
    for first in range(0, len(lengths), batch):
        count = min(batch, len(lengths) - first)
        if shared:
            longest = unit
            for s in range(count):
                longest = max(longest, lengths[first + s])
            doublings = int(np.ceil(np.log2(longest) - np.log2(unit) - 1e-9))
        else:
            doublings = halvings(_rates(drift, lengths, first, count), PIECE)
        scale = 0.5**doublings / unit if shared else 0.5**doublings
        for s in range(count):
            pieces[s] = lengths[first + s] * scale
        if shared:
            _polynomials(terms, pieces, maps, count)
        else:
            _sum(_series(drift, noise, pieces, first, count), maps, count)
        if matrices > MAGNITUDE:
            copy_into(maps[MAGNITUDE], maps[CHANGE], 0.0, count)
        for _ in range(doublings):
            _double(maps, work, count)
        for which in range(matrices):
            for i in range(n):
                for j in range(n):
                    target = table[which, i, j, first:]
                    for s in range(count):
                        target[s] = maps[which, i, j, s]
    return table


@compiled
def _response(table: Array, places: Index, forcing: Array, rise: Array, tolerance: float) -> Array:
    """The response (step, n, column) to a forcing, less what is within ``tolerance`` of its magnitude."""
    _, n, columns = forcing.shape
    forced = np.zeros((len(places), n, columns))
    if len(table) <= INTEGRAL:
        return forced
    magnitude = np.empty(len(places))
    # A forcing with one row serves every step.
    stride = 1 if len(forcing) > 1 else 0
    for column in range(columns):
        for i in range(n):
            magnitude[:] = 0.0
            for j in range(n):
                for s, place in enumerate(places):
                    forced[s, i, column] += table[INTEGRAL, i, j, place] * forcing[s * stride, j, column]
                for s in range(len(rise)):
                    forced[s, i, column] += table[RAMP, i, j, places[s]] * rise[s, j, column]
                for s in range(len(places) if tolerance else 0):
                    size = max(table[MAGNITUDE, i, j, places[s]], abs(table[INTEGRAL, i, j, places[s]]))
                    magnitude[s] += size * abs(forcing[s * stride, j, column])
            for s in range(len(places) if tolerance else 0):
                if abs(forced[s, i, column]) <= tolerance * magnitude[s] < np.inf:
                    forced[s, i, column] = 0.0
    return forced


@compiled
def _all_finite(array: Array) -> bool:
    faults = 0
    for value in array:
        faults += not abs(value) < np.inf
    return faults == 0


@compiled
def exact_steps(
    drift: Array,
    noise: Array,
    constant: Array,
    constant_rise: Array,
    loading: Array,
    loading_rise: Array,
    lengths: Array,
    places: Index,
) -> tuple[Array, Array, Array, Array, bool]:
    """The steps of dx = (``drift`` x + ``constant`` + ``loading`` θ) dt + ``noise`` dW.

    Each coefficient has three axes, of which the first is 1 or the number of steps.
    The rises are what the forcings gain over each step, and have no rows if they are constant.
    Step s has the length ``lengths[places[s]]``, where steps may share a place only if they share M and D.

    Returns the flow, the offset (as a column), the design, the covariance, and whether all are finite.
    """
    n = drift.shape[1]
    matrices = 2
    for value in constant.ravel():
        if value != 0:
            matrices = 3
    if loading.size or len(constant_rise):
        matrices = 5
    table = _table(drift, noise, lengths, matrices)
    flow = np.empty((len(places), n, n))
    cov = np.empty((len(places), n, n))
    # In stretches, so that what is written stays in the cache until it is whole.
    for first in range(0, len(places), 512):
        stretch = places[first : first + 512]
        flows = flow[first:]
        covs = cov[first:]
        for i in range(n):
            for j in range(n):
                identity = 1.0 if i == j else 0.0
                changes = table[CHANGE, i, j]
                covariances = table[COV, min(i, j), max(i, j)]
                for s in range(len(stretch)):
                    place = np.uintp(stretch[s])
                    flows[s, i, j] = identity + changes[place]
                    covs[s, i, j] = covariances[place]
    offset = _response(table, places, constant, constant_rise, 0.0)
    design = _response(table, places, loading, loading_rise, 1e-11)
    finite = _all_finite(table.ravel()) and _all_finite(offset.ravel()) and _all_finite(design.ravel())
    return flow, offset, design, cov, finite


@compiled
def settled(drift: Array, noise: Array) -> tuple[Array, Array, int]:
    """−M⁻¹ and the stationary covariance of each system, as the limits of a step that doubles for ever.

    The last result is the first system that does not settle, or −1 if all do.
    """
    n = drift.shape[1]
    systems = max(len(drift), len(noise))
    integral = np.empty((systems, n, n))
    cov = np.empty((systems, n, n))
    maps = np.empty((3, n, n, 1))
    work = np.empty((n, n, 1))
    flow = np.empty((n, n))
    pieces = np.empty(1)
    for system in range(systems):
        M = drift[min(system, len(drift) - 1) :]
        decay = 0.0
        for i in range(n):
            decay -= M[0, i, i]
        if not decay > 1e-300:
            return integral, cov, system
        pieces[0] = n / decay
        pieces[0] *= 0.5 ** halvings(_rates(M, pieces, 0, 1), PIECE)
        _sum(_series(drift, noise, pieces, system, 1), maps, 1)
        decayed = False
        for _ in range(MOST_DOUBLINGS):
            _double(maps, work, 1)
            for i in range(n):
                for j in range(n):
                    flow[i, j] = abs(maps[CHANGE, i, j, 0] + (i == j))
            decayed = is_slower(flow, 1e-3)
            if decayed:
                break
        # Each doubling squares what is left of the flow.
        for _ in range(4):
            _double(maps, work, 1)
        if not (decayed and _all_finite(maps.ravel())):
            return integral, cov, system
        for i in range(n):
            for j in range(n):
                integral[system, i, j] = maps[INTEGRAL, i, j, 0]
                cov[system, i, j] = maps[COV, min(i, j), max(i, j), 0]
    return integral, cov, -1
