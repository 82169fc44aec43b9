"""The maps of a game's steps, each by the cheapest rule that keeps its digits."""

from collections.abc import Iterator
from functools import reduce
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from ietdmfc.base.arrays import Array, Index, definiteness
from ietdmfc.base.limits import check_limit
from ietdmfc.dynamics.game.short_steps import RULES, GameSteps, Rule, is_direct, short_steps
from ietdmfc.dynamics.game.solution import Solution
from ietdmfc.dynamics.integrators.collocation import varying_steps

# A step of more time scales than this is stiff, and the adaptive integrator takes it in fewer pieces.
MOST_PIECES = 16
# A table has a row of polynomials of this degree for each cell of so many time scales.
DEGREE, CELL = 12, 0.3


def any_steps(solution: Solution, noise: Array, starts: Array, ends: Array) -> GameSteps:
    """Steps of any length, from one integration of the joint system in (x − w, w − w̄, w̄ − z).

    ``mean_cov`` would need an integration of its own, and is left as NaN.
    """
    n = len(noise)
    own, spread, mean = (slice(k * n, (k + 1) * n) for k in range(3))
    loading = np.vstack([noise, np.zeros_like(noise), np.zeros_like(noise)])

    def coefficients(times: Array) -> tuple[Array, Array, Array]:
        blocks = solution.drifts(times)
        drift, forcing = np.zeros((*times.shape, 3 * n, 3 * n)), np.zeros((*times.shape, 3 * n, 1))
        drift[..., own, :] = blocks[..., : 3 * n]
        drift[..., spread, spread] = blocks[..., 3 * n : 4 * n]
        drift[..., mean, mean] = blocks[..., 4 * n : 5 * n]
        # w − w̄ and w have one flow, so forcing the first gives the constant of the second.
        forcing[..., spread, :] = blocks[..., 5 * n :]
        return drift, forcing, np.broadcast_to(loading, times.shape + loading.shape)

    flow, forced, cov, _ = varying_steps(coefficients, 3 * n, starts, ends)
    return GameSteps(
        own_flow=flow[:, own, own],
        spread_effect=flow[:, own, spread],
        mean_effect=flow[:, own, mean],
        belief_flow=flow[:, spread, spread],
        belief_push=forced[:, spread],
        mean_flow=flow[:, mean, mean],
        cov=cov[:, own, own],
        mean_cov=np.full((len(starts), n, n), np.nan),
    )


def _in_pieces(
    solution: Solution, noise: Array, starts: Array, ends: Array, rule: Rule, pieces: int
) -> GameSteps:
    """`short_steps` on so many pieces of each step, which hold equally many of the game's time scales."""
    ticks = np.linspace(solution.ticks(starts), solution.ticks(ends), pieces + 1)[1:-1]
    cuts = [starts, *np.interp(ticks, solution.clock, solution.panels.edges), ends]
    return reduce(GameSteps.then, (short_steps(solution, noise, *span, rule) for span in pairwise(cuts)))


def _from_table(
    solution: Solution, noise: Array, starts: Array, ends: Array
) -> Iterator[tuple[Index, GameSteps]]:
    """Some of very many steps, each as the way from its start to a fixed time nearby, and on to its end.

    Both ways are smooth functions of one time, so a few integrations give them as polynomials.
    """
    cuts = np.interp(np.arange(0, solution.clock[-1] + 2 * CELL, CELL), solution.clock, solution.panels.edges)
    cells = np.minimum(np.searchsorted(cuts, starts, side="right") - 1, len(cuts) - 3)
    # The two ways nearly cancel, which would cost a very short step its digits.
    fitting = (ends <= cuts[cells + 2]) & (ends - starts > 1e-3 * (cuts[cells + 2] - cuts[cells]))
    used, points = np.unique(cells[fitting]), chebyshev.chebpts1(DEGREE + 1)
    middles, halves = (cuts[used + 2] + cuts[used]) / 2, (cuts[used + 2] - cuts[used]) / 2
    nodes, anchors = (middles[:, None] + np.outer(halves, points)).ravel(), np.repeat(middles, len(points))
    inward = short_steps(solution, noise, nodes, anchors, RULES[1])
    outward = short_steps(solution, noise, anchors, nodes, RULES[1])
    direct = is_direct(outward, noise, nodes - anchors, RULES[1])[DEGREE :: len(points)]
    to_series = np.linalg.inv(chebyshev.chebvander(points, DEGREE))

    def read(table: GameSteps, k: int, times: Array) -> GameSteps:
        weights = to_series.T @ chebyshev.chebvander((times - middles[k]) / halves[k], DEGREE).T
        rows = slice(k * len(points), (k + 1) * len(points))
        # With the steps side by side in memory, products of tiny matrices run at full speed.
        return GameSteps(*(np.moveaxis(np.tensordot(part[rows], weights, (0, 0)), -1, 0) for part in table))

    for k in np.flatnonzero(direct).tolist():
        which = np.flatnonzero(fitting & (cells == used[k]))
        yield which, read(inward, k, starts[which]).then(read(outward, k, ends[which]))


def game_steps(solution: Solution, noise: Array, starts: Array, ends: Array, *, quick: bool) -> GameSteps:
    """The steps from ``starts`` to ``ends``.

    ``quick`` adds the rules of high order and the table.
    These agree with the adaptive integrator to at least ten digits.
    They are not always used, because a checkpoint knows a condition by every bit of its transitions.
    """
    n = len(noise)
    check_limit("numbers in one array", len(starts) * 18 * n**2)
    maps = GameSteps(
        *(np.empty((len(starts), n, 1 if name == "belief_push" else n)) for name in GameSteps._fields)
    )
    done = np.zeros(len(starts), dtype=bool)

    def fill(which: Index, steps: GameSteps) -> None:
        for whole, part in zip(maps, steps, strict=True):
            whole[which] = part

    scales, direct = solution.ticks(ends) - solution.ticks(starts), definiteness(noise @ noise.T)
    if quick and direct > RULES[0].least_direct and len(starts) > 200 * solution.clock[-1] / CELL:
        for which, steps in _from_table(solution, noise, starts, ends):
            fill(which, steps)
            done[which] = True
    rules: tuple[Rule, ...] = RULES if quick else RULES[:1]
    if quick and len(starts) * n**2 < 1000:
        # With so little work, a second rule would cost more in overhead than it saves.
        rules = next(
            (rules[k:] for k, rule in enumerate(rules) if (scales <= rule.longest).all()), rules[-1:]
        )
    for rule in (rule for rule in rules if direct > rule.least_direct):
        pieces = np.maximum(np.ceil(scales / rule.longest), 1).astype(np.intp)
        fitting = ~done & (pieces <= (MOST_PIECES if rule is RULES[-1] else 1))
        for count in np.unique(pieces[fitting]).tolist():
            chosen = np.flatnonzero(fitting & (pieces == count))
            size = max(4096 // n**2, 16 if n < 32 else 1)
            for which in np.split(chosen, range(size, len(chosen), size)):
                steps = _in_pieces(solution, noise, starts[which], ends[which], rule, count)
                done[which] = is_direct(steps, noise, ends[which] - starts[which], rule)
                fill(which, steps)
    if not done.all():
        fill(np.flatnonzero(~done), any_steps(solution, noise, starts[~done], ends[~done]))
    if not quick:
        maps.mean_cov.fill(np.nan)
    return maps
