"""The second opinion on every fit: one dense Gaussian for a whole path, with no filter and no whitening."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal, norm


@dataclass
class Dense:
    """response ~ N(design θ, cov). The last hidden state is N(hidden + hidden_design θ, hidden_cov), and has
    the covariance ``cross`` with the response."""

    response: np.ndarray
    design: np.ndarray
    cov: np.ndarray
    hidden: np.ndarray
    hidden_design: np.ndarray
    hidden_cov: np.ndarray
    cross: np.ndarray

    def whitened(self):
        lower = np.linalg.cholesky(self.cov)
        return np.linalg.solve(lower, self.design), np.linalg.solve(lower, self.response)

    def least_squares(self):
        return least_squares(*self.whitened())

    def llf(self, theta, scale=1.0):
        return multivariate_normal(self.design @ theta, self.cov * scale**2).logpdf(self.response)


def least_squares(design, response):
    """The estimate and its covariance, for errors of unit variance."""
    return np.linalg.lstsq(design, response)[0], np.linalg.inv(design.T @ design)


def dense(model, path, belief=()):
    """The law of the cells of ``path`` (time, state) that are not NaN, given its first row.

    What the first row lacks is a free constant. It is eliminated with the first cells that determine it.
    """
    (steps, size), n, count = model.offset.shape, model.dimension, len(model.parameters)
    path = np.reshape(path, (steps + 1, n))
    free = np.eye(size, n)[:, np.isnan(path[0])]
    # Columns: the constant, θ, the free constants, and the noise of every step.
    start = np.eye(size, n) @ np.nan_to_num(path[0])
    states = [np.column_stack([start, np.zeros((size, count)), free, np.zeros((size, steps * size))])]
    noises = 1 + count + free.shape[1]
    for j in range(steps):
        state = model.flow[j] @ states[-1]
        state[:, 0] += model.offset[j] + model.belief_gain[j] @ np.atleast_1d(belief)
        state[:, 1 : 1 + count] += model.design[j]
        state[:, noises + j * size : noises + (j + 1) * size] += np.eye(size)
        states.append(state)
    seen = ~np.isnan(path[1:])
    rows, last = np.array(states)[1:, :n][seen], states[-1][n:]
    rows[:, 0] -= path[1:][seen]
    for column in range(1 + count, noises):
        for pivot in np.flatnonzero(np.abs(rows[:, column]) > 1e-12)[:1]:
            rows = np.delete(rows - np.outer(rows[:, column] / rows[pivot, column], rows[pivot]), pivot, 0)
    noise = block_diag(*model.cov)
    own, unseen = rows[:, noises:], last[:, noises:]
    return Dense(
        *(-rows[:, 0], rows[:, 1 : 1 + count], own @ noise @ own.T),
        *(last[:, 0], last[:, 1 : 1 + count], unseen @ noise @ unseen.T, unseen @ noise @ own.T),
    )


def covered(intervals, truth):
    """The share of agents whose interval holds the truth, for each parameter."""
    return ((intervals[..., 0] <= truth) & (truth <= intervals[..., 1])).mean(axis=0)


def margin(rate, count):
    """The Monte Carlo error of a share that is exceeded, on one side, once in ten thousand seeds."""
    return norm.isf(1e-4) * np.sqrt(rate * (1 - rate) / count)
