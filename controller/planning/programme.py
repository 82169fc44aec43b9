"""The modification times that minimise the forecast regret of a large population, by dynamic programming.

In the limit the first modification removes the mean error. What follows costs ½ tr(V Γ) for each segment,
where V is the covariance of the estimate that starts it and Γ prices a spread of beliefs over it. For the
paper's estimator V depends on the previous modification time; with carried information, on the first. So the
state of the programme is a pair of times, and K modifications on M times take at most K M³ / 6 additions.
"""

from functools import partial

import numpy as np

from ietdmfc.base.arrays import Array, Index, Mask, correlation, symmetric
from ietdmfc.base.exceptions import InputError, NotIdentifiedError
from ietdmfc.base.limits import check_limit
from ietdmfc.controller.forecast import RunningRegret
from ietdmfc.controller.regret.forms import SampledGame
from ietdmfc.dynamics.game.population import Population
from ietdmfc.dynamics.integrators.steps import transform
from ietdmfc.estimation.likelihood.design import design_of

# Up to this many steps every time is a candidate. A finer grid is thinned, then searched near the best times.
MOST_CANDIDATES = 1000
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


def _pairs(sampled: SampledGame, places: Index, carry: bool) -> tuple[Array, Array]:
    """V[a, b] and Γ[a, b], flattened, for candidates a < b. With ``carry``, V's a is the first one made."""
    segment, n, count = sampled.segment, sampled.game.dimension, len(places)
    whitener = design_of(segment.transitions()).whitener
    on_mean, on_spread = whitener @ segment.mean_effect, whitener @ segment.spread_effect
    covs, prices = np.full((count, count, n, n), np.nan), np.zeros((count, count, n, n))
    mean_flow, spread_flow = np.tile(np.eye(n), (2, count, 1, 1))
    information, price, carried = (
        np.zeros((count, 2 * n, 2 * n)),
        np.zeros((count, n, n)),
        np.zeros((count, n, n)),
    )
    for b in range(1, count):
        # With carried information only the segment from time 0 is fitted on its own.
        fitted = 1 if carry else b
        for j in range(places[b - 1], places[b]):
            rows = np.concatenate(
                [on_mean[j] @ mean_flow[:fitted], on_spread[j] @ spread_flow[:fitted]], axis=-1
            )
            information[:fitted] += rows.mT @ rows
            price[:b] += spread_flow[:b].mT @ sampled.regret.gram[j, :n, :n] @ spread_flow[:b] / 2
            mean_flow[:fitted] = segment.mean_flow[j] @ mean_flow[:fitted]
            spread_flow[:b] = segment.belief_flow[j] @ spread_flow[:b]
            if carry:
                # The Kalman update, in the form that subtracts nothing.
                updated = np.linalg.solve(
                    np.eye(n) + carried[:b] @ on_spread[j].T @ on_spread[j], carried[:b]
                )
                carried[:b] = segment.belief_flow[j] @ symmetric(updated) @ segment.belief_flow[j].T
        prices[:b, b] = price[:b]
        target = np.concatenate([mean_flow[:fitted], spread_flow[:fitted]], axis=-1)
        covs[:fitted, b] = _estimate_cov(information[:fitted], target)
        if carry:
            carried[b] = np.nan_to_num(covs[0, b])
            covs[1 : b + 1, b] = np.where(np.isnan(covs[0, 1 : b + 1]), np.nan, carried[1 : b + 1])
    return covs.reshape(count, count, -1), prices.reshape(count, count, -1)


def _first_losses(sampled: SampledGame, error_mean: Array) -> Array:
    """The regret that the mean error causes if the first modification comes at each time."""
    errors = sampled.segment.mean_error_flow @ error_mean[:, None]
    running, losses = RunningRegret(sampled, 1), np.zeros(len(errors))
    for j in range(len(errors) - 1):
        running.step(j, errors[j])
        losses[j + 1] = running.regret(sampled.gap[j + 1] @ errors[j + 1])
    return losses


def _latest_first(opening: Array, covs: Array, prices: Array, usable: Mask, modifications: int) -> int:
    """With carried information, the last candidate that can be the first modification of the best plan.

    No later loss is negative, so its ``opening`` loss cannot exceed the whole loss of some other plan. Those
    tried here space their times geometrically.
    """
    last, bound = len(opening) - 1, np.inf
    for first in np.flatnonzero(usable[0, : last - modifications + 1]).tolist():
        rises = np.geomspace(first, last - modifications + 1, modifications + 1)[:-1]
        times = np.maximum(rises.astype(np.intp), first) + np.arange(modifications)
        ends = np.append(times[1:], last)
        bound = min(bound, opening[first] + (covs[first, times] * prices[times, ends]).sum())
    return int(np.flatnonzero(opening <= bound * (1 + 1e-9)).max(initial=0))


def _search(
    sampled: SampledGame,
    first_losses: Array,
    error_cov: Array,
    modifications: int,
    carry: bool,
    places: Index,
) -> tuple[Index, float]:
    """The best times among ``places``, which run from the first time index to the last, and their regret."""
    count, (covs, prices) = len(places), _pairs(sampled, places, carry)
    usable, covs = ~np.isnan(covs[..., 0]), np.nan_to_num(covs, copy=False)
    opening = first_losses[places] + prices[0] @ error_cov.ravel()

    # loss[k, b, a]: the least regret up to modification k at b, where a is the time that V depends on.
    loss = np.full((modifications, count, count), np.inf)
    inner = np.arange(1, count - 1)
    loss[0, inner, inner if carry else 0] = opening[inner]
    final = np.full((count, count), np.inf)
    latest = _latest_first(opening, covs, prices, usable, modifications) if carry else count
    for b in inner.tolist():
        loss[:, b, ~usable[:, b]] = np.inf
        some = slice(min(b, latest) + 1)
        onward = transform(prices[b, b + 1 :], covs[some, b].T)
        final[b, some] = loss[-1, b, some] + onward[-1]
        for k in range(min(modifications - 1, b)):
            total = onward + loss[k, b, some]
            if carry:
                np.minimum(loss[k + 1, b + 1 :, some], total, out=loss[k + 1, b + 1 :, some])
            else:
                loss[k + 1, b + 1 :, b] = total.min(axis=1)

    if not np.isfinite(final.min()):
        raise NotIdentifiedError(
            f"The grid has no room for {modifications} modification(s) that each identify the mean field. "
            "Ask for fewer or use a finer step, and check that C or F is not zero."
        )
    b, a = map(int, np.unravel_index(final.argmin(), final.shape))
    chosen = [b]
    for k in reversed(range(modifications - 1)):
        if carry:
            b = int((loss[k, :b, a] + (covs[a, :b] * prices[:b, b]).sum(axis=-1)).argmin())
        else:
            b, a = a, int((loss[k, a] + covs[:, a] @ prices[a, b]).argmin())
        chosen.append(b)
    return places[chosen[::-1]], float(final.min())


def best_times(sampled: SampledGame, population: Population, modifications: int, carry: bool) -> Index:
    """The time indices of the best ``modifications``, with or without carried information."""
    steps, n = len(sampled.times) - 1, sampled.game.dimension
    if modifications >= steps:
        raise InputError(
            f"{modifications} modifications need more than the {steps} steps of the grid. Ask for fewer."
        )
    if not modifications:
        return np.empty(0, dtype=np.intp)
    # The tables of pairs grow with n², so a large state has fewer candidates.
    most = max(min(MOST_CANDIDATES, 2 * MOST_CANDIDATES // n), 4 * modifications)
    check_limit("numbers in one array", min(steps, most) ** 2 * max(modifications, n**2), "Ask for fewer.")
    _, _, error_mean, error_cov = population.moments(n)
    search = partial(_search, sampled, _first_losses(sampled, error_mean), error_cov, modifications, carry)
    if steps <= most:
        return search(np.arange(steps + 1))[0]

    # Errors are best corrected early, so candidates crowd towards the start.
    chosen, regret = search(
        np.unique(np.round(steps * np.linspace(0, 1, most // 2 + 1) ** 1.5).astype(np.intp))
    )
    side = max(min(most // (4 * modifications), 20), 2)
    stride = max(3 * steps // (most * side), 1)
    while True:
        near, before = (chosen[:, None] + stride * np.arange(-side, side + 1)).clip(0, steps), regret
        chosen, regret = search(np.union1d(near, [0, steps]))
        if regret >= before - 1e-9 * abs(before):
            if stride == 1:
                return chosen
            stride = max(stride // side, 1)
