"""The textbook filter and smoother in 600 digits, where what is diffuse simply has a huge variance."""

from decimal import Decimal, localcontext
from typing import NamedTuple

import numpy as np

WIDE, UNKNOWN = Decimal("1e200"), Decimal("1e100")
exact = np.vectorize(lambda number: Decimal(str(number)), otypes=[object])


class Answer(NamedTuple):
    """The means and standard errors (2, time, state) of the states and then θ, NaN where unidentified.

    ``counted`` (time, reading) marks the readings that the likelihood counts, and ``llf`` is it at θ = 0.
    """

    filtered: np.ndarray
    smoothed: np.ndarray
    counted: np.ndarray
    llf: float


def _step(drift, noise, length):
    """The flow and covariance of a step, by a Taylor series over a tiny piece and then doubling."""
    doublings = 60
    piece = length / 2**doublings
    flow = term = exact(np.eye(len(drift)))
    cov = spread = noise @ noise.T * piece
    for k in range(1, 30):
        term = drift @ term * piece / k
        spread = (drift @ spread + spread @ drift.T) * piece / (k + 1)
        flow, cov = flow + term, cov + spread
    for _ in range(doublings):
        flow, cov = flow @ flow, cov + flow @ cov @ flow.T
    return flow, cov


def _moments(mean, cov):
    variances = np.diagonal(cov)
    blank = np.where(variances > UNKNOWN, np.nan, 0.0)
    return mean.astype(float) + blank, np.sqrt(np.abs(variances).astype(float)) + blank


def _forward(steps, H, noise, path, cov):
    """Each row's mean, covariance and updates. The readings' errors are independent."""
    mean, rows = exact(np.zeros(len(cov))), []
    for row, readings in enumerate(path):
        if row:
            flow, step_cov = steps[row - 1]
            mean, cov = flow @ mean, flow @ cov @ flow.T + step_cov
        updates = []
        for k in np.flatnonzero(~np.isnan(readings)):
            error = Decimal(readings[k]) - H[k] @ mean
            variance = H[k] @ cov @ H[k] + noise[k] ** 2
            gain = cov @ H[k] / variance
            mean, cov = mean + gain * error, cov - np.outer(gain, gain) * variance
            updates.append((k, error, variance, gain))
        rows.append((mean, cov, updates))
    return rows


def _backward(steps, H, rows):
    """Durbin and Koopman's smoother."""
    size = H.shape[1]
    score, information, found = exact(np.zeros(size)), exact(np.zeros((size, size))), []
    for row in range(len(rows) - 1, -1, -1):
        mean, cov, updates = rows[row]
        found.append(_moments(mean + cov @ score, cov - cov @ information @ cov))
        for k, error, variance, gain in reversed(updates):
            kept = exact(np.eye(size)) - np.outer(gain, H[k])
            score = H[k] * error / variance + kept.T @ score
            information = np.outer(H[k], H[k]) / variance + kept.T @ information @ kept
        if row:
            flow = steps[row - 1][0]
            score, information = flow.T @ score, flow.T @ information @ flow
    return found[::-1]


def solve(A, K, D, H, noise, times, path):
    """For dx = (A x + K θ) dt + D dW from a diffuse start. Each number is the decimal that it prints as."""
    n, count = np.shape(K)
    with localcontext(prec=600):
        drift = exact(np.pad(np.hstack([A, K]), [(0, count), (0, 0)]))
        D, H = exact(np.pad(D, [(0, count), (0, 0)])), exact(np.pad(H, [(0, 0), (0, count)]))
        lengths = np.diff(exact(times))
        maps = {length: _step(drift, D, length) for length in set(lengths)}
        steps, noise = [maps[length] for length in lengths], exact(noise)
        rows = _forward(steps, H, noise, path, np.diag([WIDE] * (n + count)))
        filtered, smoothed = [_moments(mean, cov) for mean, cov, _ in rows], _backward(steps, H, rows)
        counted, llf = np.zeros(path.shape, dtype=bool), 0.0
        at_zero = _forward(steps, H, noise, path, np.diag([WIDE] * n + [0] * count))
        for row, (_, _, updates) in enumerate(at_zero):
            for k, error, variance, _ in updates:
                if variance < UNKNOWN:
                    counted[row, k] = True
                    llf -= (np.log(2 * np.pi * float(variance)) + float(error**2 / variance)) / 2
    return Answer(np.stack(filtered, axis=1), np.stack(smoothed, axis=1), counted, llf)
