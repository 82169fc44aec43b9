"""The modification times that minimise the forecast regret of a large population, by dynamic programming.

In the limit the first modification removes the mean error. What follows costs ½ tr(V Γ) for each segment,
where V is the covariance of the estimate that starts it and Γ prices a spread of beliefs over it. For the
paper's estimator V depends on the previous modification time; with carried information, on the first. So the
state of the programme is a pair of times, and K modifications on M times take at most K M³ / 6 additions.

Under a hold, and for carried information behind a sensor, the regret is not quite such a sum. The programme
then gives the start of a local search on the exact forecast.
"""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from ietdmfc.base.arrays import Array, Index, Mask
from ietdmfc.base.exceptions import InputError, NotIdentifiedError
from ietdmfc.base.limits import check_limit
from ietdmfc.controller.correction.attempts import attempt_modifications
from ietdmfc.controller.correction.strategy import Strategy
from ietdmfc.controller.forecast import expect
from ietdmfc.controller.linear_loop import MeanPart
from ietdmfc.controller.planning.descent import Indices, descend
from ietdmfc.controller.planning.pairs import estimate_covs, spread_prices
from ietdmfc.controller.regret.sampled import SampledGame
from ietdmfc.dynamics.game.motion import Motion
from ietdmfc.dynamics.game.population import Population
from ietdmfc.dynamics.integrators.steps import transform

# Up to this many steps every time is a candidate. A finer grid is thinned, then searched near the best times.
MOST_CANDIDATES = 1000
# Behind a sensor or under a hold, each candidate needs a filter of its own.
MOST_FILTERED = 200


def _first_losses(sampled: SampledGame, population: Population) -> Array:
    """The regret that the mean error causes if the first modification comes at each time."""
    mean, losses = MeanPart(sampled, population, 0.0), np.zeros(len(sampled.times))
    for j in range(len(losses) - 1):
        mean.step(j)
        losses[j + 1] = mean.regret(sampled.gap[j + 1] @ mean.error)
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
    motion: Motion,
    first_losses: Array,
    error_cov: Array,
    modifications: int,
    carry: bool,
    places: Index,
) -> tuple[Index, float]:
    """The best times among ``places``, which run from the first time index to the last, and their regret."""
    count = len(places)
    covs = estimate_covs(motion, places, carry).reshape(count, count, -1)
    prices = spread_prices(sampled, places).reshape(count, count, -1)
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


def _programme(sampled: SampledGame, population: Population, modifications: int, carry: bool) -> Index:
    """The best indices, with the precision of the real estimates and the prices of continuous feedback."""
    steps, n = len(sampled.times) - 1, sampled.game.dimension
    if modifications >= steps:
        raise InputError(
            f"{modifications} modifications need more than the {steps} steps of the grid. Ask for fewer."
        )
    if not modifications:
        return np.empty(0, dtype=np.intp)
    # The tables of pairs grow with n², so a large state has fewer candidates.
    most = MOST_CANDIDATES if sampled.motion.is_ideal else MOST_FILTERED
    most = max(min(most, 2 * MOST_CANDIDATES // n), 4 * modifications)
    check_limit("numbers in one array", min(steps, most) ** 2 * max(modifications, n**2), "Ask for fewer.")
    priced, error_cov = sampled.without_hold(), population.moments(n).error_cov
    losses = _first_losses(priced, population)
    search = partial(_search, priced, sampled.motion, losses, error_cov, modifications, carry)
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


def best_times(sampled: SampledGame, population: Population, modifications: int, carry: bool) -> Index:
    """The time indices of the best ``modifications``, with or without carried information."""
    chosen, motion = _programme(sampled, population, modifications, carry), sampled.motion
    if motion.held is None and not (carry and motion.sensor is not None):
        return chosen
    strategy = Strategy(sampled.game, "carry" if carry else "wls")

    @cache
    def regret(indices: Indices) -> float:
        attempts = attempt_modifications(strategy, sampled, np.array(indices, dtype=np.intp))
        if any(attempt.update is None for attempt in attempts):
            return np.inf
        return expect(sampled, population, attempts, None).regret

    def judge(schedules: Sequence[Indices]) -> Indices:
        return min(schedules, key=regret)

    return np.array(descend(tuple(chosen.tolist()), len(sampled.times) - 1, judge), dtype=np.intp)
