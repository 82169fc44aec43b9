"""The joint Gaussian law of all of a path's readings, written out in full."""

import numpy as np
from scipy.linalg import block_diag


def readings_law(model, theta, belief=(), first=None):
    """The mean and covariance of the readings, end to end. ``first`` fixes the model's own first state."""
    known, n, start = np.r_[1.0, belief, theta], model.size, model.full_start()
    H, offset, noise = model.full_readout()
    means = [start.mean.columns() @ known]
    if first is not None:
        means[0][: len(first)] = first
    loadings = [np.eye(n, n * len(H))]
    for j, (flow, push) in enumerate(zip(model.flow, model.push.columns() @ known, strict=True)):
        means.append(flow @ means[-1] + push)
        loadings.append(flow @ loadings[-1] + np.eye(n, n * len(H), n * (j + 1)))
    read = block_diag(*H) @ np.vstack(loadings)
    cov = read @ block_diag(start.cov, *model.cov) @ read.T + block_diag(*(noise @ noise.mT))
    return block_diag(*H) @ np.concatenate(means) + offset.ravel(), cov


def gaussian_information(law, values):
    """The Fisher information of the Gaussian ``law(values) -> (mean, cov)``, by its textbook formula."""
    precision = np.linalg.inv(law(values)[1])
    slopes = [
        [(up - down) / 2e-5 for up, down in zip(law(values + step), law(values - step), strict=True)]
        for step in 1e-5 * np.eye(len(values))
    ]
    return np.array(
        [
            [a @ precision @ b + np.trace(precision @ A @ precision @ B) / 2 for b, B in slopes]
            for a, A in slopes
        ]
    )
