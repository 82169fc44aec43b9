"""The Kalman filter for a state that is seen in part: its gains, which do not depend on the data.

The likelihood is conditional on the first observation. A coordinate that this lacks has an exactly diffuse
law, and the first later observation that reveals it is conditioned on as well.
"""

from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, Mask, correlation, without_rounding
from ietdmfc.base.exceptions import InputError
from ietdmfc.dynamics.transitions import GaussianTransitions

# A coordinate that the others predict to this share of its variance has no noise of its own.
SINGULAR = 1e-12


class Gains(NamedTuple):
    """For the error v of each step's prediction: ``decorrelate`` v has independent entries with ``variance``.

    Attributes
    ----------
    decorrelate : (step, state, state)
    variance : (step, state)
        Zero for a coordinate that is missing or conditioned on.
    updates : dict
        For each time at which the state stays uncertain, the gain that v is added to the prediction with.
    hidden_cov : (time, hidden, hidden)
        The covariance of the hidden coordinates, given θ and the observations up to each time.
    """

    decorrelate: Array
    variance: Array
    updates: dict[int, Array]
    hidden_cov: Array


def _singular(model: GaussianTransitions, step: int) -> InputError:
    return InputError(
        f"The covariance of the step from t = {model.times[step]:.12g} to t = {model.times[step + 1]:.12g} "
        "is singular: some combination of the state gets no noise, directly or through A, so a path has no "
        "likelihood. Give D a noise in every direction, or drop the coordinate that has none."
    )


def _complete_steps(model: GaussianTransitions, steps: Mask) -> tuple[Array, Array]:
    """Decorrelation and variances of the steps whose two ends are known whole, all at once."""
    unitless, scale = correlation(model.cov[steps])
    try:
        lower = np.linalg.cholesky(unitless)
        pivots = np.diagonal(lower, axis1=1, axis2=2)
        if (pivots**2 < SINGULAR).any():
            raise np.linalg.LinAlgError
    except np.linalg.LinAlgError:
        raise _singular(model, np.flatnonzero(steps)[np.linalg.eigvalsh(unitless)[:, 0].argmin()]) from None
    return (pivots * scale)[..., None] * np.linalg.inv(lower) / scale[:, None, :], (pivots * scale) ** 2


def filter_gains(model: GaussianTransitions, observed: Mask) -> Gains:
    """The gains for paths that are known where ``observed`` (time, state) is true."""
    steps, size = model.offset.shape
    n = model.dimension
    known = np.asarray(observed.all(axis=1)) & model.fully_observed
    complete = known[:-1] & known[1:]
    gains = Gains(
        np.zeros((steps, n, n)), np.zeros((steps, n)), {}, np.zeros((steps + 1, size - n, size - n))
    )
    if complete.any():
        gains.decorrelate[complete], gains.variance[complete] = _complete_steps(model, complete)

    first = int(observed.any(axis=1).argmax())
    cov, diffuse = np.zeros((size, size)), np.eye(size, n)[:, ~observed[0]]
    for step in np.flatnonzero(~complete).tolist():
        flow = model.flow[step]
        if known[step]:
            cov, diffuse = np.zeros_like(cov), diffuse[:, :0]
        cov = flow @ cov @ flow.T + model.cov[step]
        if step < first:
            diffuse = np.eye(size, n)
        elif diffuse.size:
            diffuse = without_rounding(flow @ diffuse, np.abs(flow) @ np.abs(diffuse))
        before, gain = np.diagonal(cov).copy(), np.zeros((size, n))
        for seen in np.flatnonzero(observed[step + 1]).tolist():
            row = np.eye(n)[seen] - gain[seen]
            if diffuse[seen].any():
                weight, diffuse = _reveal(diffuse, seen, np.sqrt(before))
            elif cov[seen, seen] > SINGULAR * before[seen]:
                weight = cov[:, seen] / cov[seen, seen]
                gains.decorrelate[step, seen], gains.variance[step, seen] = row, cov[seen, seen]
            else:
                raise _singular(model, step)
            # Joseph's form, which holds for either kind of weight.
            cov = cov - np.outer(weight, cov[seen])
            cov = cov - np.outer(cov[:, seen], weight)
            gain += np.outer(weight, row)
        gains.hidden_cov[step + 1] = cov[n:, n:]
        if not known[step + 1]:
            gains.updates[step + 1] = gain
    return gains


def _reveal(diffuse: Array, seen: int, scale: Array) -> tuple[Array, Array]:
    """Spend an observation of coordinate ``seen`` on one diffuse direction: its gain, and the rest."""
    lengths = np.abs(diffuse / np.where(scale > 0, scale, np.inf)[:, None]).max(axis=0)
    pivot = int(np.argmax(np.abs(diffuse[seen]) / np.where(lengths > 0, lengths, 1.0)))
    weight = diffuse[:, pivot] / diffuse[seen, pivot]
    rest = without_rounding(diffuse - np.outer(weight, diffuse[seen]), np.abs(diffuse))
    return weight, np.delete(rest, pivot, axis=1)
