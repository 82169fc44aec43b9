"""Random models, and the second opinion on the filter: all states and readings as one Gaussian."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, null_space

from ietdmfc.dynamics.state_space import Affine, Readout, Start
from ietdmfc.dynamics.transitions import GaussianTransitions


def random_model(rng, n, p, count=7, parameters=2, start="diffuse", noises=None, sensor_noises=None):
    """A model with one belief, whose step and sensor have so many independent noises."""
    steps = count - 1
    root = rng.normal(size=(steps, n, n if noises is None else noises))
    noise = rng.normal(size=(count, p, p if sensor_noises is None else sensor_noises))
    mean = Affine(rng.normal(size=n), rng.normal(size=(n, 1)), rng.normal(size=(n, parameters)))
    spread = rng.normal(size=(n, n))
    return GaussianTransitions(
        np.arange(float(count)),
        np.eye(n) + 0.4 * rng.normal(size=(steps, n, n)),
        rng.normal(size=(steps, n)),
        rng.normal(size=(steps, n, 1)),
        rng.normal(size=(steps, n, parameters)),
        root @ root.mT,
        tuple("abcd"[:parameters]),
        readout=Readout(rng.normal(size=(count, p, n)), rng.normal(size=(count, p)), noise),
        start=None if start == "diffuse" else Start(mean, spread @ spread.T, np.empty((n, 0))),
    )


@dataclass
class Linear:
    """known + on_theta θ + on_diffuse δ + on_noise ε, for ε ~ N(0, cov)."""

    known: np.ndarray
    on_theta: np.ndarray
    on_diffuse: np.ndarray
    on_noise: np.ndarray


class DenseModel:
    def __init__(self, model, belief=()):
        (mean, start_cov, diffuse), readout = model.full_start(), model.full_readout()
        count, n, k, q = len(model.times), model.size, len(model.parameters), diffuse.shape[1]
        r, belief = readout.noise.shape[-1], np.atleast_1d(belief)
        self.cov = block_diag(start_cov, *model.cov, np.eye(count * r))
        self.cuts, first = [1, 1 + k, 1 + k + q], 1 + k + q
        states = np.zeros((count, n, first + len(self.cov)))
        states[0, :, :first] = np.column_stack(
            [mean.offset + mean.belief_gain @ belief, mean.design, diffuse]
        )
        for j in range(count):
            if j:
                states[j] = model.flow[j - 1] @ states[j - 1]
                states[j, :, 0] += model.offset[j - 1] + model.belief_gain[j - 1] @ belief
                states[j, :, 1 : 1 + k] += model.design[j - 1]
            states[j, :, first + j * n : first + (j + 1) * n] += np.eye(n)
        readings = readout.H @ states
        readings[..., 0] += readout.offset
        for j in range(count):
            readings[j, :, first + count * n + j * r :][:, :r] = readout.noise[j]
        self.states, self.readings = states, readings

    def split(self, rows):
        known, *rest = np.split(rows, self.cuts, axis=-1)
        return Linear(known[..., 0], *rest)

    def regression(self, path):
        """response ~ N(design θ, cov), given the earliest readings that reveal what is diffuse."""
        seen = ~np.isnan(path)
        rows = self.readings[seen]
        rows[:, 0] -= path[seen]
        loading, revealing = self.split(rows).on_diffuse, []
        for row in range(len(rows) if loading.size else 0):
            if np.linalg.matrix_rank(loading[[*revealing, row]], tol=1e-9) > len(revealing):
                revealing.append(row)
        if revealing:
            rows = np.delete(
                rows - loading @ np.linalg.pinv(loading[revealing]) @ rows[revealing], revealing, 0
            )
        law = self.split(rows)
        return -law.known, law.on_theta, law.on_noise @ self.cov @ law.on_noise.T

    def estimate(self, path):
        """The estimate of θ, its covariance and the log-likelihood there."""
        return least_squares(*self.regression(path))

    def predict(self, path):
        """The mean and standard error of every state, under flat priors on θ and δ. NaN if unidentified."""
        seen = ~np.isnan(path)
        y, x = self.split(self.readings[seen]), self.split(self.states.reshape(-1, self.states.shape[-1]))
        free_y, free_x = (np.hstack([law.on_theta, law.on_diffuse]) for law in (y, x))
        # The best linear unbiased predictor solves Lagrange's equations, which need no invertible covariance.
        system = np.block([[y.on_noise @ self.cov @ y.on_noise.T, free_y], [free_y.T, 0 * free_y.T @ free_y]])
        right = np.vstack([y.on_noise @ self.cov @ x.on_noise.T, free_x.T])
        weights = np.linalg.lstsq(system, right, rcond=1e-13)[0][: len(free_y)].T
        error = x.on_noise - weights @ y.on_noise
        unseen = null_space(free_y, rcond=1e-9) if free_y.size else np.eye(free_y.shape[1])
        blank = np.where(np.abs(free_x @ unseen).sum(axis=1) > 1e-7, np.nan, 0.0)
        mean = x.known + weights @ (path[seen] - y.known) + blank
        spread = np.sqrt(np.abs(((error @ self.cov) * error).sum(axis=1))) + blank
        return mean.reshape(self.states.shape[:2]), spread.reshape(self.states.shape[:2])


def least_squares(response, design, cov):
    lower = np.linalg.cholesky(cov)
    response, design = np.linalg.solve(lower, response), np.linalg.solve(lower, design)
    estimate = np.linalg.lstsq(design, response)[0]
    squares = ((response - design @ estimate) ** 2).sum()
    llf = -(len(response) * np.log(2 * np.pi) + squares) / 2 - np.log(np.diagonal(lower)).sum()
    return estimate, np.linalg.inv(design.T @ design), llf
