"""The standard normal law between two limits, without underflow however far in the tail they lie."""

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr, ndtri, ndtri_exp

from ietdmfc.base.arrays import Array, Mask


def _mirrored(lower: Array, upper: Array) -> tuple[Mask, Array, Array]:
    """The interval, reflected where need be so that most of it is below 0, where Φ keeps its digits."""
    flip = upper > -lower
    return flip, np.where(flip, -upper, lower), np.where(flip, -lower, upper)


def mass_and_mean(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The probability of the interval times exp(d²/2), with d its distance from 0, and the mean within it."""
    flip, far, near = _mirrored(lower, upper)
    near = np.minimum(near, 9.0)
    fall = np.expm1(np.minimum((near - far) * (near + far) / 2, 0))
    scaled = np.maximum(erfcx(-near / np.sqrt(2)) - (1 + fall) * erfcx(-far / np.sqrt(2)), 0) / 2
    mean = np.clip(fall / np.sqrt(2 * np.pi) / np.maximum(scaled, 1e-290), far, near)
    return scaled * np.exp(-(np.maximum(near, 0) ** 2) / 2), np.where(flip, -mean, mean)


def draw_between(lower: Array, upper: Array, rng: np.random.Generator) -> Array:
    """One draw from each interval, by inverting the distribution function."""
    flip, far, near = _mirrored(lower, upper)
    share = 1 - rng.random(far.shape)
    draws = ndtri(share * ndtr(near) + (1 - share) * ndtr(far))
    remote = near < -30
    if remote.any():
        top, share = log_ndtr(near[remote]), share[remote]
        ratio = np.exp(np.minimum(log_ndtr(far[remote]) - top, 0))
        draws[remote] = ndtri_exp(top + np.log(share + (1 - share) * ratio))
    draws = np.clip(draws, far, near)
    return np.asarray(np.where(flip, -draws, draws))
