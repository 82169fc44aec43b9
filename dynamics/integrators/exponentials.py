"""Steps of dy = (M y + F) dt + D dW in compiled code, for searches that need them thousands of times.

M and D are constant within a step, and F is linear. The method is that of `constant_steps`: a Taylor series
over a short piece, then doubling. Steps are worked on in batches, with the step as the last axis, so that the
processor's vector instructions serve a state of any size.

Coefficients come with a leading axis that is either 1, for all steps, or the number of steps.
"""

import numpy as np

from ietdmfc.base.arrays import Array, Index
from ietdmfc.base.compiled import compiled
from ietdmfc.dynamics.integrators.batches import add, add_product, halvings, inner, transpose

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


@inner
def _series(terms: Array, drift: Array, noise: Array, pieces: Array, work: Array) -> None:
    """Fill the zeros ``terms`` (term, matrix, n, n, step) with the Taylor terms over ``pieces``."""
    n, _, count = work.shape
    forced = terms.shape[1] > INTEGRAL
    for s in range(count):
        own_drift = min(s, len(drift) - 1)
        own_noise = min(s, len(noise) - 1)
        for i in range(n):
            if forced:
                terms[0, INTEGRAL, i, i, s] = pieces[s]
                terms[0, RAMP, i, i, s] = pieces[s] / 2
            for j in range(n):
                terms[0, CHANGE, i, j, s] = drift[own_drift, i, j] * pieces[s]
                for k in range(noise.shape[2]):
                    terms[0, COV, i, j, s] += noise[own_noise, i, k] * noise[own_noise, j, k] * pieces[s]
    scaled = terms[0, CHANGE]
    transpose(work, scaled)
    for k in range(1, len(terms)):
        add_product(terms[k, CHANGE], terms[k - 1, CHANGE], work, 1 / (k + 1))
        add_product(terms[k, COV], scaled, terms[k - 1, COV], 1 / (k + 1))
        add_product(terms[k, COV], terms[k - 1, COV], scaled, 1 / (k + 1))
        if forced:
            add_product(terms[k, INTEGRAL], terms[k - 1, INTEGRAL], work, 1 / (k + 1))
            add(terms[k, RAMP], terms[k, INTEGRAL], 1 / (k + 2))


@inner
def _polynomials(maps: Array, terms: Array, shares: Array) -> None:
    """The maps over ``shares`` of the one piece whose Taylor ``terms`` are given, by Horner's rule."""
    _, n, _, count = maps.shape
    for which in range(min(len(maps), MAGNITUDE)):
        for i in range(n):
            for j in range(n):
                largest = 0.0
                last = -1
                for k in range(len(terms)):
                    size = abs(terms[k, which, i, j, 0])
                    largest = max(largest, size)
                    if not size <= 1e-17 * largest:
                        last = k
                for k in range(last - last % 4, -1, -4):
                    a, b = terms[k, which, i, j, 0], terms[k + 1, which, i, j, 0]
                    c, d = terms[k + 2, which, i, j, 0], terms[k + 3, which, i, j, 0]
                    for s in range(count):
                        x = shares[s]
                        maps[which, i, j, s] = ((((maps[which, i, j, s] + d) * x + c) * x + b) * x + a) * x


@inner
def _double(maps: Array, work: Array, spare: Array) -> None:
    """Turn the maps of steps into those of steps twice as long."""
    change = maps[CHANGE]
    if len(maps) > RAMP:
        transpose(work, maps[RAMP])
        add_product(maps[RAMP], change, work, 0.5)
        add(maps[RAMP], maps[INTEGRAL], 0.5)
        for i in range(len(work)):
            for j in range(len(work)):
                for s in range(work.shape[2]):
                    maps[MAGNITUDE, i, j, s] = max(maps[MAGNITUDE, i, j, s], abs(maps[INTEGRAL, i, j, s]))
    if len(maps) > INTEGRAL:
        transpose(work, maps[INTEGRAL])
        transpose(spare, work)
        add(maps[INTEGRAL], spare, 1.0)
        add_product(maps[INTEGRAL], change, work, 1.0)
    # The covariance gains flow cov flowᵀ, of which `work` is the first two factors.
    transpose(work, maps[COV])
    add_product(work, change, maps[COV], 1.0)
    add(maps[COV], work, 1.0)
    add_product(maps[COV], work, change, 1.0)
    transpose(work, change)
    transpose(spare, work)
    add(change, spare, 1.0)
    add_product(change, spare, work, 1.0)


@inner
def _doublings(drift: Array, lengths: Array, work: Array) -> int:
    """How often all these steps must be halved to give pieces."""
    n = drift.shape[1]
    for i in range(n):
        for j in range(n):
            size = 0.0
            for s in range(len(lengths)):
                size = max(size, abs(drift[min(s, len(drift) - 1), i, j]) * lengths[s])
            work[0, i, j] = size
    return halvings(work[0], PIECE, work[1])


@compiled
def tabulate(drift: Array, noise: Array, lengths: Array, matrices: int) -> Array:
    """The first so many ``matrices`` (2, 3 or 5) of each step, with the shape (matrix, n, n, step).

    A step of infinite length is doubled until its flow has died. If that never does, it is all NaN.
    """
    n = drift.shape[1]
    shared = len(drift) == 1 and len(noise) == 1
    endless = lengths[0] == np.inf
    # A few batches fit the fastest cache.
    batch = 1 if endless else min(len(lengths), max(4, min(120, 1000 // (n * n))))
    table = np.empty((matrices, n, n, len(lengths)))
    maps = np.empty((matrices, n, n, batch))
    work = np.empty((2, n, n, batch))
    scratch = np.empty((2, n, n))
    pieces = np.empty(batch)
    # The extra 2n terms carry noise down a chain of integrators, whose rate is zero.
    # Horner's rule takes the terms four at a time.
    terms = np.empty((16 + 4 * (n // 2), 2 if matrices == 2 else 4, n, n, 1 if shared else batch))
    series_work = np.empty((n, n, terms.shape[4]))
    unit = 0.0
    for first in range(0, len(lengths), batch):
        count = min(batch, len(lengths) - first)
        own_drift = drift[min(first, len(drift) - 1) :]
        own_noise = noise[min(first, len(noise) - 1) :]
        longest = 0.0
        for s in range(batch):
            pieces[s] = lengths[first + s] if s < count else 0.0
            longest = max(longest, pieces[s])
        if endless:
            pieces[0] = _time_scale(own_drift[0])
        maps.fill(0.0)
        if shared and not endless:
            if first == 0:
                unit = _unit(own_drift, lengths, series_work[0, 0], scratch)
                terms.fill(0.0)
                _series(terms, own_drift, own_noise, np.full(1, unit), series_work)
            doublings = 0
            scale = 1 / unit
            while longest * scale > 1 + 1e-9:
                scale /= 2
                doublings += 1
            for s in range(batch):
                pieces[s] *= scale
            _polynomials(maps, terms, pieces)
        else:
            doublings = _doublings(own_drift, pieces, scratch)
            for s in range(batch):
                pieces[s] *= 0.5 ** float(doublings)
            terms.fill(0.0)
            _series(terms, own_drift, own_noise, pieces, series_work)
            for k in range(len(terms) - 1, -1, -1):
                for which in range(min(matrices, MAGNITUDE)):
                    add(maps[which], terms[k, which], 1.0)
        if endless:
            # Each doubling squares what is left of a flow that has decayed.
            doublings = 3
            for _ in range(MOST_DOUBLINGS):
                _double(maps, work[0], work[1])
                if _has_decayed(maps[CHANGE], scratch):
                    break
            else:
                maps.fill(np.nan)
        for _ in range(doublings):
            _double(maps, work[0], work[1])
        for which in range(matrices):
            for i in range(n):
                for j in range(n):
                    target = table[which, i, j, first:]
                    for s in range(count):
                        target[s] = maps[which, i, j, s]
    return table


@inner
def _unit(drift: Array, lengths: Array, longest: Array, scratch: Array) -> float:
    """The longest piece for one M, and no longer than the longest step."""
    longest[0] = 0.0
    for s in range(len(lengths)):
        longest[0] = max(longest[0], lengths[s])
    longest[0] = longest[0] or 1.0
    return max(float(longest[0]) * 0.5 ** float(_doublings(drift, longest, scratch)), 1e-300)


@inner
def _time_scale(drift: Array) -> float:
    """The inverse of the mean rate of decay, or 0 if there is no decay on average."""
    decay = 0.0
    for i in range(len(drift)):
        decay -= drift[i, i]
    return len(drift) / decay if decay > 1e-300 else 0.0


@inner
def _has_decayed(change: Array, scratch: Array) -> bool:
    """Whether the first flow of a batch is small, whatever the units."""
    for i in range(len(change)):
        for j in range(len(change)):
            scratch[0, i, j] = abs(change[i, j, 0] + (1.0 if i == j else 0.0))
    return halvings(scratch[0], 1e-3, scratch[1]) == 0


@compiled
def flows_and_covariances(table: Array, places: Index) -> tuple[Array, Array, bool]:
    """Those of the steps at ``places`` in the table, each (step, n, n), and whether all are finite."""
    n = table.shape[1]
    flow = np.empty((len(places), n, n))
    cov = np.empty((len(places), n, n))
    faults = 0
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
                    change = changes[np.uintp(stretch[s])]
                    covariance = covariances[np.uintp(stretch[s])]
                    flows[s, i, j] = identity + change
                    covs[s, i, j] = covariance
                    faults += not abs(change) + abs(covariance) < np.inf
    return flow, cov, faults == 0


@compiled
def response(table: Array, places: Index, forcing: Array, rise: Array, tolerance: float) -> Array:
    """The response (step, n, column) to a ``forcing`` that gains ``rise`` over each step.

    ``rise`` has no rows if the forcing is constant. A response within ``tolerance`` of its magnitude is 0.
    """
    _, n, columns = forcing.shape
    forced = np.empty((len(places), n, columns))
    for s in range(len(places)):
        place = np.uintp(places[s])
        row = s if len(forcing) > 1 else 0
        for i in range(n):
            for column in range(columns):
                total = magnitude = 0.0
                for j in range(n):
                    integral = table[INTEGRAL, i, j, place]
                    total += integral * forcing[row, j, column]
                    if len(rise):
                        total += table[RAMP, i, j, place] * rise[s, j, column]
                    if tolerance:
                        magnitude += max(table[MAGNITUDE, i, j, place], abs(integral)) * abs(
                            forcing[row, j, column]
                        )
                forced[s, i, column] = 0.0 if abs(total) <= tolerance * magnitude < np.inf else total
    return forced
