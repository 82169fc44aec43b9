"""For candidate times a < b: how precise an estimate at b is, and what a spread costs until b."""

import numpy as np

from ietdmfc.base.arrays import Array, Index, correlation, symmetric
from ietdmfc.controller.regret.sampled import SampledGame
from ietdmfc.dynamics.game.motion import Motion
from ietdmfc.estimation.likelihood.design import CompleteDesign, design_of

# Information is the square of a design, so its rank shows at the square root of the precision.
SEEN = 1e-13


def _estimate_cov(information: Array, target: Array) -> Array:
    """The covariance of the least-squares estimate of ``target`` θ, or NaN where that is not estimable."""
    unitless, scale = correlation(information)
    values, vectors = np.linalg.eigh(unitless)
    loads = target / np.where(scale > 0, scale, 1.0)[..., None, :] @ vectors
    seen = (values > SEEN)[..., None, :]
    lost = (np.abs(loads * ~seen).max(axis=-1) > 1e-6 * np.abs(loads).max(axis=-1)).any(axis=-1)
    cov = loads * seen / np.maximum(values, SEEN)[..., None, :] @ loads.mT
    return np.where(lost[:, None, None], np.nan, cov)


def _updated(cov: Array, information: Array) -> Array:
    """The Kalman update of ``cov``, in the form that subtracts nothing."""
    return symmetric(np.asarray(np.linalg.solve(np.eye(cov.shape[-1]) + cov @ information, cov)))


def spread_prices(sampled: SampledGame, places: Index) -> Array:
    """Γ[a, b], where beliefs with the covariance V at a cause the regret tr(V Γ) until b, with no hold."""
    n, count, flows = sampled.game.dimension, len(places), sampled.motion.segment.belief_flow
    gram = sampled.spread_regret.gram
    prices, flow = np.zeros((count, count, n, n)), np.tile(np.eye(n), (count, 1, 1))
    for b in range(1, count):
        prices[:b, b] = prices[:b, b - 1]
        for j in range(places[b - 1], places[b]):
            prices[:b, b] += flow[:b].mT @ gram[j] @ flow[:b] / 2
            flow[:b] = flows[j] @ flow[:b]
    return prices


def _of_exact_states(motion: Motion, places: Index, carry: bool) -> Array:
    """`estimate_covs` where steps are independent, so that all the starts advance together."""
    segment, n, count = motion.segment, motion.dimension, len(places)
    whitener = CompleteDesign.of(motion.transitions()).whitener
    on_mean, on_spread = whitener @ segment.mean_effect, whitener @ segment.spread_effect
    covs = np.full((count, count, n, n), np.nan)
    mean_flow, spread_flow = np.tile(np.eye(n), (2, count, 1, 1))
    information, carried = np.zeros((count, 2 * n, 2 * n)), np.zeros((count, n, n))
    for b in range(1, count):
        # With carried information only the segment from time 0 is fitted on its own.
        fitted = slice(1 if carry else b)
        for j in range(places[b - 1], places[b]):
            rows = np.concatenate([on_mean[j] @ mean_flow[fitted], on_spread[j] @ spread_flow[fitted]], -1)
            information[fitted] += rows.mT @ rows
            flow = segment.belief_flow[j]
            mean_flow[fitted] = segment.mean_flow[j] @ mean_flow[fitted]
            spread_flow[fitted] = flow @ spread_flow[fitted]
            if carry:
                carried[:b] = flow @ _updated(carried[:b], on_spread[j].T @ on_spread[j]) @ flow.T
        target = np.concatenate([mean_flow[fitted], spread_flow[fitted]], axis=-1)
        covs[fitted, b] = _estimate_cov(information[fitted], target)
        if carry:
            carried[b] = np.nan_to_num(covs[0, b])
            covs[1 : b + 1, b] = np.where(np.isnan(covs[0, 1 : b + 1]), np.nan, carried[1 : b + 1])
    return covs


def _of_readings(motion: Motion, places: Index, carry: bool) -> Array:
    """`estimate_covs` from the design of each start in turn.

    With ``carry`` it ignores what is lost by starting the filter anew at later modifications.
    """
    n, count = motion.dimension, len(places)
    covs = np.full((count, count, n, n), np.nan)
    for a, first in enumerate(places[:-1].tolist()):
        if carry and a and np.isnan(covs[0, a]).any():
            continue
        model, later = motion.window(first, int(places[-1])).transitions(), places[a + 1 :] - first
        assert model.mean_field is not None
        design, targets = design_of(model), model.mean_field.design[later]
        ends = np.cumsum(design.counted.sum(axis=1))[later]
        information = np.cumsum([rows.T @ rows for rows in np.split(design.matrix, ends)[:-1]], axis=0)
        if carry and a:
            private = targets[..., n:]
            covs[a, a] = covs[0, a]
            covs[a, a + 1 :] = private @ _updated(covs[0, a], information[:, n:, n:]) @ private.mT
        else:
            covs[a, a + 1 :] = _estimate_cov(information, targets)
    return covs


def estimate_covs(motion: Motion, places: Index, carry: bool) -> Array:
    """V[a, b], the covariance of an estimate at b, or NaN where there is none.

    The segment starts at a. With ``carry``, a is instead the first modification that was made.
    """
    return (_of_exact_states if motion.is_ideal else _of_readings)(motion, places, carry)
