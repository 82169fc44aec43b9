"""The filter's gains applied to readings, to a column of the design, and backward."""

from collections.abc import Sized

import numpy as np

from ietdmfc.base.arrays import Array, Index
from ietdmfc.base.compiled import compiled
from ietdmfc.estimation.likelihood.kalman.records import Gains, Patterns, System
from ietdmfc.estimation.likelihood.kalman.rounding import net

# An entry of the design this much smaller than the terms that made it is rounding.
ENTRY_ROUNDING = 1e-11
# A column with no entry above this share of its terms has no effect on the readings.
COLUMN_ROUNDING = 1e-9


@compiled
def filter_means(
    system: System,
    patterns: Patterns,
    gains: Gains,
    which: Index,
    values: Array,
    beliefs: Array,
    column: int,
    innovations: Array,
    states: Array,
    sizes: tuple[Sized, Sized],
) -> None:
    """Fill ``innovations`` (row, reading), and ``states`` (row, state) unless it is empty.

    The agents lie end to end, and ``which`` gives the pattern of each.
    With ``column`` −1 these are the results for the readings ``values`` at θ = 0.
    Otherwise they are what one unit of that parameter adds to them.
    """
    n, p = len(sizes[0]), len(sizes[1])
    flow, H, gain, offset = system.flow, system.H, gains.gain, system.reading_offset
    width, out = beliefs.shape[1], 0
    state, predicted, errors = np.zeros(n), np.zeros(n), np.zeros(p)
    # How large the terms were before they cancelled.
    state_terms, error_terms = np.zeros(n), np.zeros(p)

    for agent in range(len(which)):
        path, first = patterns.paths[which[agent]], patterns.edges[which[agent]]
        start = min(path, len(system.start_mean) - 1)
        own, largest, acts = out, 0.0, False
        for row in range(first, patterns.edges[which[agent] + 1]):
            time = system.edges[path] + row - first
            step, at_H = time - path - 1, min(time, len(H) - 1)
            for a in range(n):
                if row == first:
                    total = system.start_mean[start, a, 0 if column < 0 else 1 + width + column]
                    for k in range(width if column < 0 else 0):
                        total += system.start_mean[start, a, 1 + k] * beliefs[agent, k]
                    terms = abs(total)
                else:
                    total = system.offset[step, a] if column < 0 else system.design[step, a, column]
                    for k in range(width if column < 0 else 0):
                        total += system.belief_gain[step, a, k] * beliefs[agent, k]
                    terms = abs(total)
                    for k in range(n):
                        total += flow[step, a, k] * state[k]
                        terms += abs(flow[step, a, k] * state[k])
                predicted[a], state_terms[a] = total, terms
            for a in range(n):
                state[a] = predicted[a]

            for b in range(p):
                errors[b] = error_terms[b] = innovations[out, b] = 0.0
                if not patterns.observed[row, b]:
                    continue
                error = values[out, b] - offset[min(time, len(offset) - 1), b] if column < 0 else 0.0
                terms = 0.0
                for k in range(n):
                    error -= H[at_H, b, k] * predicted[k]
                    terms += abs(H[at_H, b, k]) * state_terms[k]
                for k in range(b):
                    error -= gain[row, k, b] * errors[k]
                    terms += abs(gain[row, k, b]) * error_terms[k]
                errors[b], error_terms[b] = error, terms
                for a in range(n):
                    state[a] += gain[row, b, p + a] * error
                if column >= 0 and gains.variance[row, b] > 0:
                    # The filter hands the rounding of one row on to later ones, in any coordinate.
                    spread = np.sqrt(gains.variance[row, b])
                    largest = max(largest, terms / spread)
                    terms = max(terms, 1e-3 * largest * spread)
                    acts = acts or not abs(error) <= COLUMN_ROUNDING * terms
                    # States have used the entry as it is, and the smoother may multiply it by a huge gain.
                    if abs(error) < ENTRY_ROUNDING * terms and not len(states):
                        error = 0.0
                innovations[out, b] = error
            if len(states):
                for a in range(n):
                    states[out, a] = state[a] if column < 0 else net(state[a], state_terms[a], ENTRY_ROUNDING)
            out += 1

        if column >= 0 and not acts:
            for k in range(out - own):
                for b in range(p):
                    if gains.variance[first + k, b] > 0:
                        innovations[own + k, b] = 0.0


@compiled
def reading_weights(system: System, patterns: Patterns, gains: Gains, pattern: int, weights: Array) -> None:
    """Turn ``weights`` (k, time, reading) on one pattern's innovations into weights on its readings."""
    n, p, H, gain = system.flow.shape[1], weights.shape[2], system.H, gains.gain
    path, first = patterns.paths[pattern], patterns.edges[pattern]
    on_state, on_prediction = np.zeros(n), np.zeros(n)
    for own in weights:
        on_state.fill(0.0)
        for j in range(len(own) - 1, -1, -1):
            time = system.edges[path] + j
            for b in range(p - 1, -1, -1):
                for a in range(n):
                    own[j, b] += gain[first + j, b, p + a] * on_state[a]
                for a in range(b + 1, p):
                    own[j, b] -= gain[first + j, b, a] * own[j, a]
            for a in range(n):
                on_prediction[a] = on_state[a]
                for b in range(p):
                    on_prediction[a] -= H[min(time, len(H) - 1), b, a] * own[j, b]
            for a in range(n if j else 0):
                on_state[a] = 0.0
                for k in range(n):
                    on_state[a] += system.flow[time - path - 1, k, a] * on_prediction[k]
