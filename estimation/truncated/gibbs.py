"""A truncated Gaussian in three or more parameters, by Gibbs sampling for many agents at once.

Each agent's chains move along axes in which its own law, walls included, is roughly round, so that neither
correlation nor a far tail slows them.
"""

import numpy as np
from numpy.typing import NDArray

from ietdmfc.base.arrays import Array, Index
from ietdmfc.estimation.sets.error_sets import ErrorSet
from ietdmfc.estimation.truncated.walls import Sphere, Walls, walls_of

CHAINS = 32
# Sweeps that are discarded, beside one for each parameter.
_WARM_UP = 12
# Chains that mix slowly are run again, keeping one sweep in so many.
_THINNINGS = (4, 16)


def frames(error_set: ErrorSet, root: Array, modes: Array, residuals: Array) -> tuple[Array, Array]:
    """The minimum of −log density plus Λ's logarithmic barrier, and a root of the inverse Hessian there.

    Against a wall, where the law is exponential, these are its mean and standard deviation.
    """
    walls, inward = walls_of(error_set), error_set.interior - modes
    image = inward @ root.T
    steepness = np.abs((image * residuals).sum(axis=1)) + np.linalg.norm(image, axis=1)
    offsets = inward / (2 + steepness)[:, None]
    axes = np.empty((len(modes), *root.shape))
    moving = np.arange(len(modes))
    for _ in range(500):
        gradient, rows = walls.barrier(modes[moving] + offsets[moving])
        gradient += (offsets[moving] @ root.T - residuals[moving]) @ root
        stacked = np.concatenate([rows, np.broadcast_to(root, (len(rows), *root.shape))], axis=1)
        axes[moving] = np.linalg.inv(np.linalg.qr(stacked, mode="r"))
        step = (gradient[:, None] @ axes[moving]).mT
        decrement = np.linalg.norm(step, axis=1)
        offsets[moving] -= (axes[moving] @ step)[..., 0] / (1 + decrement)
        moving = moving[decrement[:, 0] > 0.1]
        if not moving.size:
            break
    return modes + offsets, axes


def _linear_state(
    walls: Walls, root: Array, residuals: Array, centers: Array, axes: Array
) -> tuple[Array, Array]:
    """The start and the rates of `run_sweeps`, for chains from ``centers``, where ``residuals`` are taken."""
    images = root @ axes
    lengths = np.linalg.norm(images, axis=1, keepdims=True)
    images, directions = images / lengths, axes / lengths
    pulls = (residuals[:, None] @ images)[:, 0]
    gaps, closing = walls.approach(centers, directions)
    start = np.concatenate([np.zeros_like(centers), pulls, gaps], axis=1)
    rates = np.concatenate([-directions, images.mT @ images, closing], axis=1)
    return start, np.ascontiguousarray(rates.mT)


def _error_of_means(offsets: Array) -> Array:
    """From how far the chains' means differ, the greatest error of a mean in standard deviations."""
    means = np.full(offsets.shape[2], 1 / offsets.shape[2]) @ offsets
    series = offsets.reshape(*offsets.shape[:2], -1)
    variance = np.vecdot(series, series) / series.shape[-1] - means.mean(axis=-1) ** 2
    return np.asarray(np.sqrt(means.var(axis=-1, ddof=1) / CHAINS / np.maximum(variance, 1e-300)).max(axis=1))


def _falls_and_turns(shape: tuple[int, int], rng: np.random.Generator) -> tuple[NDArray[np.float32], ...]:
    """An exponential and a uniform number for each move of each chain.

    Random bits are most of a move's cost, so the two share 32 of them. A turn gets only eight, since any law
    of turns leaves the density as it is.
    """
    bits = rng.integers(2**64, size=(*shape, CHAINS // 2), dtype=np.uint64).view(np.uint32)
    turns = (bits.astype(np.uint8) + np.float32(0.5)) * np.float32(2**-8)
    shares = ((bits >> 8).view(np.int32) + 1).astype(np.float32) * np.float32(2**-24)
    return -np.log(shares), turns


def sample(
    error_set: ErrorSet, root: Array, modes: Array, residuals: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """At least ``count`` draws from the density exp(−½‖residual − root (θ − mode)‖²) on Λ.

    Returns
    -------
    draws : (agent, parameter, sweep, chain)
    error : (agent,)
        The greatest Monte Carlo error of a parameter's mean, in posterior standard deviations.
    """
    from ietdmfc.estimation.truncated.sweeps import run_sweeps

    walls, size = walls_of(error_set), len(root)
    centers, axes = frames(error_set, root, modes, residuals)
    start, rates = _linear_state(walls, root, residuals - (centers - modes) @ root.T, centers, axes)
    sweeps = max(-(-count // CHAINS), 4)

    def run(agents: Index, thinning: int) -> tuple[Array, Array]:
        offsets = np.empty((len(agents), size, sweeps, CHAINS))
        states, own = np.repeat(start[agents, :, None], CHAINS, axis=2), rates[agents]
        for sweep in range(-(_WARM_UP + size), sweeps):
            falls, turns = _falls_and_turns((len(agents), size * thinning), rng)
            run_sweeps(states, own, isinstance(walls, Sphere), falls, turns)
            if sweep >= 0:
                offsets[:, :, sweep] = states[:, :size]
        return offsets, _error_of_means(offsets)

    slow = np.arange(len(modes))
    offsets, error = run(slow, 1)
    for thinning in _THINNINGS:
        slow = slow[error[slow] ** 2 * CHAINS > min(5 / sweeps, 0.5)]
        if slow.size:
            offsets[slow], error[slow] = run(slow, thinning)
    offsets += centers[..., None, None]
    # The moves can make a mean better than independent draws would, but not a quantile.
    return offsets, np.maximum(error, (sweeps * CHAINS) ** -0.5)
