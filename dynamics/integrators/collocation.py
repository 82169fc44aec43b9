"""Steps of a linear SDE whose coefficients vary in time, all integrated together.

For a step that ends at b, Y(r) = Φ(b, b − r) solves Y' = Y M(b − r) from I, and the forced response and the
covariance are plain integrals of Y F and (Y D)(Y D)ᵀ. Radau IIA collocation solves for Y and its own weights
give the integrals. The method is L-stable, so pieces lengthen once fast modes have died, and its weights are
positive, so covariances stay semidefinite. Each step has its own piece length; all advance in one array.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ietdmfc.base.arrays import Array, Index, Mask
from ietdmfc.base.exceptions import NumericalError
from ietdmfc.dynamics.integrators.steps import StepMaps, in_chunks, reach

# Times of any shape in; M, F and D out, each with that shape in front.
Coefficients = Callable[[Array], tuple[Array, Array, Array]]
# The same, from times (..., step) and the step that each lies in.
StepCoefficients = Callable[[Array, Index], tuple[Array, Array, Array]]

# Bounds the highest Legendre coefficient on a piece. Where coefficients are smooth the error is far smaller.
TOLERANCE = 1e-10
MOST_PIECES = 200_000


class _Rule(NamedTuple):
    nodes: Array  # 0, then the Radau nodes, of which the last is 1
    matrix: Array  # the Butcher matrix, whose last row is the weights
    tail: Array  # from values at the nodes to their highest Legendre coefficient


@cache
def _radau(stages: int) -> _Rule:
    roots = np.real(legendre.legroots([0] * (stages - 1) + [-1, 1]))
    lagrange = np.linalg.inv(legendre.legvander(roots, stages - 1))
    matrix = legendre.legval(roots, legendre.legint(lagrange, lbnd=-1)).T / 2
    points = np.r_[-1, roots]
    return _Rule((points + 1) / 2, matrix, np.linalg.inv(legendre.legvander(points, stages))[-1])


def _connected(links: Mask) -> Array:
    """1 where a chain of ``links``, of any length, leads from one coordinate to another, and otherwise 0."""
    n = links.shape[-1]
    closure = links + np.eye(n)
    for _ in range((n - 1).bit_length()):
        closure = np.minimum(closure @ closure, 1.0)
    return closure


def _stage_values(rule: _Rule, drift: Array, first: Array) -> Array:
    """Y at the nodes, (node, step, n, n), from Y at the first and from M times the length of the piece."""
    stages, steps, n, _ = drift.shape
    system = np.einsum("ij,jsba->siajb", -rule.matrix, drift, order="C").reshape(
        steps, stages * n, stages * n
    )
    system += np.eye(stages * n)
    solved = np.linalg.solve(system, np.tile(first.mT, (1, stages, 1)))
    values = np.concatenate([first[None], solved.reshape(steps, stages, n, n).transpose(1, 0, 3, 2)])
    # Pivoting leaves rounding in entries that nothing feeds, where no tolerance could ever be met.
    return np.where((first != 0) @ _connected(np.asarray(drift.any(axis=0))) > 0, values, 0.0)


def _tail(rule: _Rule, values: Array) -> Array:
    return np.abs(np.tensordot(rule.tail, values, 1))


def _excess(rule: _Rule, values: Array, scale: Array, roughness: Array | None = None) -> Array:
    """The largest ratio of estimated error to tolerance in each step.

    ``roughness`` is the estimated error in M times the length of the piece, if ``values`` are Y.
    """
    size = np.abs(values).max(axis=0)
    error = _tail(rule, values)
    if roughness is not None:
        error = np.maximum(error, size @ roughness)
    ratio = error / (TOLERANCE * (scale + size) + np.finfo(float).tiny)
    return np.asarray(ratio.max(axis=tuple(range(1, ratio.ndim)), initial=0.0))


def _march(
    coefficients: StepCoefficients,
    steps: Index,
    starts: Array,
    ends: Array,
    longest: Array,
    *,
    stages: int,
    pieces: int,
) -> tuple[StepMaps, Mask]:
    """Integrate with at most ``pieces`` attempts, and say which steps are unfinished."""
    rule = _radau(stages)
    weights = rule.matrix[-1]
    lengths = ends - starts
    spacing = np.spacing(np.maximum(np.abs(starts), np.abs(ends)))
    # Sampling just inside a step keeps a jump at an observation time out of the neighbouring step.
    margin = np.minimum(4 * spacing, lengths / 4)
    done = np.zeros_like(lengths)
    trial = lengths.copy()
    live = np.arange(len(lengths))

    def sample() -> tuple[Array, Array, Array]:
        back = done[live] + rule.nodes[:, None] * trial[live]
        return coefficients(ends[live] - np.clip(back, margin[live], (lengths - margin)[live]), steps[live])

    drift, forcing, noise = sample()
    bound, share = reach(np.abs(drift).max(axis=0) * lengths[:, None, None])
    # In these units no coupling dwarfs the system's rates, so pivoting cannot mix large numbers into small.
    units = bound.sum(axis=1, keepdims=True)
    span = share * lengths[:, None, None]
    magnitude = bound @ np.abs(forcing).max(axis=0) * span
    variance_scale = ((bound @ np.abs(noise).max(axis=0)) ** 2 * span).sum(axis=-1)
    flow = np.tile(np.eye(bound.shape[-1]), (len(lengths), 1, 1))
    forced = np.zeros_like(magnitude)
    cov = np.zeros_like(flow)

    for attempt in range(pieces):
        if attempt:
            drift, forcing, noise = sample()
        h = trial[live][:, None, None]
        unit = units[live]
        values = _stage_values(rule, drift[1:] * (h * unit.mT / unit), flow[live] / unit) * unit
        pushes = values @ forcing * h
        loads = values @ noise * np.sqrt(h)
        spreads = loads @ loads.mT
        variances = variance_scale[live] + np.diagonal(cov[live] + spreads.max(axis=0), axis1=1, axis2=2)
        deviations = np.sqrt(variances)[..., None]
        # Y ignores M before the first Radau node, so a jump there shows only in M itself.
        roughness = np.maximum(_tail(rule, drift) - TOLERANCE * np.abs(drift).max(axis=0), 0) * h
        excess = np.maximum.reduce(
            [
                _excess(rule, values, bound[live], roughness),
                _excess(rule, pushes, magnitude[live] + np.abs(forced[live])),
                _excess(rule, spreads, deviations * deviations.mT),
            ]
        )
        # An overflow ends its step here and is reported by the caller.
        overflow = ~np.isfinite(excess) & ~(np.abs(flow[live]).max(axis=(1, 2)) < 1e140)
        good = ((excess <= 1) & (trial[live] <= longest[live])) | (trial[live] <= spacing[live]) | overflow
        kept = live[good]
        flow[kept] = np.where(overflow[good, None, None], np.inf, values[-1, good])
        forced[kept] += np.tensordot(weights, pushes[1:, good], 1)
        stacked = np.concatenate(loads[1:, good] * np.sqrt(weights)[:, None, None, None], axis=-1)
        cov[kept] += stacked @ stacked.mT
        last = (trial[kept] >= lengths[kept] - done[kept]) | overflow[good]
        done[kept] = np.where(last, lengths[kept], done[kept] + trial[kept])
        factor = np.clip(0.8 * (np.nan_to_num(excess, nan=np.inf) + 1e-30) ** (-1 / stages), 0.1, 5.0)
        trial[live] = np.minimum(np.minimum(trial[live] * factor, longest[live]), (lengths - done)[live])
        live = live[done[live] < lengths[live]]
        if not live.size:
            break
    return StepMaps(flow, forced, cov, magnitude), done < lengths


def varying_steps(
    coefficients: Coefficients, size: int, starts: Array, ends: Array, longest: Array | float = np.inf
) -> StepMaps:
    """The steps from ``starts`` to ``ends`` of a system with ``size`` states, in pieces up to ``longest``."""
    return separate_steps(lambda times, _: coefficients(times), size, starts, ends, longest)


def separate_steps(
    coefficients: StepCoefficients, size: int, starts: Array, ends: Array, longest: Array | float
) -> StepMaps:
    """`varying_steps` where each step has coefficients of its own, as it does under measured inputs."""
    everything = np.arange(len(starts)), starts, ends, np.broadcast_to(longest, len(starts))

    def accurate(steps: Index, starts: Array, ends: Array, longest: Array) -> StepMaps:
        maps, unfinished = _march(coefficients, steps, starts, ends, longest, stages=8, pieces=MOST_PIECES)
        if unfinished.any():
            raise NumericalError(
                f"The coefficients vary too fast, or too roughly, to integrate from t = "
                f"{starts[unfinished][0]:.12g} to t = {ends[unfinished][0]:.12g}. "
                "Give piecewise smooth functions, or split the gap with rows that have no state."
            )
        return maps

    def solve(chunk: slice) -> StepMaps:
        steps: Any = [column[chunk] for column in everything]
        lengths = ends[chunk] - starts[chunk]
        if len(lengths) < 256 or (steps[-1] < lengths).all():
            return accurate(*steps)
        # On a fine grid one cheap piece settles most steps.
        maps, unfinished = _march(coefficients, *steps, stages=4, pieces=1)
        if unfinished.any():
            for whole, part in zip(maps, accurate(*(column[unfinished] for column in steps)), strict=True):
                whole[unfinished] = part
        return maps

    return in_chunks(solve, starts, ends, int(np.clip(60_000 // size**2, 1, 2048)))
