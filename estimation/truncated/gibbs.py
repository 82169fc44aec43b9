"""A truncated Gaussian in three or more parameters, by Gibbs sampling for many agents at once.

Each agent's chains move along axes in which its own law, walls included, is roughly round, so that neither
correlation nor a far tail slows them.
"""

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.estimation.sets.error_sets import ErrorSet
from ietdmfc.estimation.truncated.line import draw_between
from ietdmfc.estimation.truncated.walls import Walls, walls_of

CHAINS = 32
# Chains that mix slowly are run again, keeping one sweep in so many.
_THINNINGS = (1, 4, 16)


def _frames(error_set: ErrorSet, root: Array, modes: Array, residuals: Array) -> tuple[Array, Array]:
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


def _run(
    walls: Walls,
    images: Array,
    residuals: Array,
    centers: Array,
    axes: Array,
    sweeps: int,
    thinning: int,
    rng: np.random.Generator,
) -> Array:
    """Draws (agent, sweep, chain, parameter). ``images`` is root @ axes; ``residuals`` are at the centres."""
    agents, size = centers.shape
    lengths = np.linalg.norm(images, axis=1, keepdims=True)
    images, directions = images / lengths, (axes / lengths).transpose(2, 1, 0)[..., None].copy()
    overlaps = (images.mT @ images).transpose(2, 1, 0)[..., None].copy()
    # pulls[k] is the distance along direction k to the mean of the untruncated conditional law.
    pulls = np.repeat((residuals[:, None] @ images)[:, 0].T[..., None], CHAINS, axis=2)
    points = np.repeat(centers.T[..., None], CHAINS, axis=2)
    draws = np.empty((agents, sweeps, CHAINS, size))
    for sweep in range(-12 - size, sweeps):
        for k in list(range(size)) * thinning:
            lower, upper = walls.chord(points, directions[k])
            # Rounding can leave a point just outside, where it must still be free to stay.
            lower, upper = np.minimum(lower, 0), np.maximum(upper, 0)
            move = pulls[k] + draw_between(lower - pulls[k], upper - pulls[k], rng)
            move = np.clip(move, lower, upper)
            points += directions[k] * move
            pulls -= overlaps[k] * move
        if sweep >= 0:
            draws[:, sweep] = points.transpose(1, 2, 0)
    return draws


def sample(
    error_set: ErrorSet, root: Array, modes: Array, residuals: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """At least ``count`` draws from the density exp(−½‖residual − root (θ − mode)‖²) on Λ.

    Returns
    -------
    draws : (agent, sweep, chain, parameter)
    error : (agent,)
        The greatest Monte Carlo error of a parameter's mean, in posterior standard deviations.
    """
    centers, axes = _frames(error_set, root, modes, residuals)
    residuals = residuals - (centers - modes) @ root.T
    sweeps = max(-(-count // CHAINS), 4)
    draws, error = np.empty((len(modes), sweeps, CHAINS, len(root))), np.empty(len(modes))
    slow = np.arange(len(modes))
    for thinning in _THINNINGS:
        frame = root @ axes[slow], residuals[slow], centers[slow], axes[slow]
        draws[slow] = fresh = _run(walls_of(error_set), *frame, sweeps, thinning, rng)
        fresh -= centers[slow, None, None]
        means = fresh.mean(axis=1)
        variance = np.einsum("ascp,ascp->ap", fresh, fresh) / (sweeps * CHAINS) - means.mean(axis=1) ** 2
        error[slow] = np.sqrt(means.var(axis=1, ddof=1) / CHAINS / np.maximum(variance, 1e-300)).max(axis=1)
        slow = slow[error[slow] ** 2 * CHAINS > min(5 / sweeps, 0.5)]
        if not slow.size:
            break
    return draws, error
