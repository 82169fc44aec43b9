"""How normal the estimates are: without constraint, at the edge of Λ, and under heavy tails."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ietdmfc.base.arrays import Array, Mask, as_positive
from ietdmfc.base.exceptions import InputError, NumericalError
from ietdmfc.base.output.files import StrPath
from ietdmfc.diagnostics.estimands import estimand_weights
from ietdmfc.diagnostics.exact.one_wall import Wall
from ietdmfc.diagnostics.montecarlo.conditions import Condition
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo, monte_carlo
from ietdmfc.diagnostics.montecarlo.listings import counted
from ietdmfc.diagnostics.verdicts.normality import (
    NORMAL,
    Check,
    distance_checks,
    kurtosis_under_tails,
    mahalanobis,
    normal_checks,
    qq,
    quantiles_at_wall,
    recursive_distances,
    shape_at_wall,
)
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.estimators import Estimator, Method
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.estimation.sets.error_sets import ErrorSet
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.framework.manifest import make_manifest
from ietdmfc.studies.framework.multiplicity import FAMILY_ERROR
from ietdmfc.studies.framework.placements import (
    condition_at,
    estimable,
    failures_table,
    only_estimable,
    placements,
    truths_table,
    unidentified,
    unscored,
    with_own,
)
from ietdmfc.studies.framework.result import Study
from ietdmfc.studies.framework.resuming import checkpoint_file
from ietdmfc.studies.framework.shapes import check_kept, with_error_set
from ietdmfc.studies.normality import findings as words
from ietdmfc.studies.normality.findings import EDGE, FREE, HEAVY, JOINT, KEYS

# Below this share of its truth, a standard error would measure the rounding of estimate − truth.
_RESOLUTION = 1e-11


class _Series(NamedTuple):
    """One estimand's standardised errors, or squared distances with ``freedom``, and what theory says."""

    key: tuple[str, str, str, str]
    values: Array
    exact: Mapping[str, float]
    freedom: int = 0
    wall: tuple[float, float] | None = None


def normality_study(
    scenario: Scenario,
    *,
    replications: int | None = None,
    seed: int = 0,
    tails: float = 10.0,
    estimators: Mapping[str, Estimator] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> Study:
    """Test whether (estimate − truth) / standard error is N(0, 1), for θ and for a game's mean field.

    The three parts are the unconstrained estimate, the maximiser over Λ with the truth inside, near and on
    the edge, and the unconstrained estimate under heavy-tailed innovations on ever finer grids. If the
    scenario has no error set, a box of 10 standard errors around its truth stands in.

    Parameters
    ----------
    replications : int, optional
        For each case: 20,000 by default, and at most 200,000.
    tails : float
        The degrees of freedom of the Student's t innovations. Above 8, so that a kurtosis has an MCSE.
    estimators : dict of ``(model, paths, belief, rng) -> result``, optional
        Further estimators, as in `monte_carlo`, tested on the paths of the first part.
    jobs, scheduler, progress
        As in `monte_carlo`.
    checkpoint : path, optional
        A folder in which progress is kept. The same call resumes from it.
    """
    replications, tails = 20_000 if replications is None else replications, as_positive("tails", tails)
    if tails <= 8:
        raise InputError(
            f"tails must be above 8, or a simulated kurtosis has no finite variance; got {tails:g}."
        )
    stored: dict[str, Any] = {"options": {"tails": tails}, "unstored": ["estimators"] * bool(estimators)}
    manifest = make_manifest("normality", scenario, replications=replications, seed=seed, **stored)
    check_kept(replications)
    model, theta = scenario.transitions(), scenario.typical()[1]
    known = estimable(model, mean_field=True)
    bounded = with_error_set(scenario, model)
    error_set, places, free = bounded.require_error_set(), placements(bounded, model), {"wls": Method("wls")}

    at = partial(condition_at, scenario, mean_field=model.mean_field is not None)
    grids = {_steps(grid): at(grid, theta, tails=tails) for grid in _grids(scenario, known)}
    parts: dict[str, tuple[dict[str, Condition], Mapping[str, Estimator]]] = {
        FREE: ({_steps(model): at(model, theta)}, with_own(free, estimators)),
        EDGE: (
            {name: at(model, place.theta) for name, place in places.items()},
            {"mle": Method("mle", error_set)},
        ),
        HEAVY: (grids, free),
    }
    runs, series = {}, list[_Series]()
    for part, (conditions, fitters) in parts.items():
        # The part is in each name, since a condition's random numbers follow from its name.
        runs[part] = run = monte_carlo(
            {f"{part}, {case}": condition for case, condition in conditions.items()},
            only_estimable(fitters, known),
            replications=replications,
            seed=seed,
            keep=replications,
            jobs=jobs,
            scheduler=scheduler,
            checkpoint=checkpoint_file(checkpoint, part.replace(" ", "_")),
            progress=progress,
        )
        for case, condition in conditions.items():
            wall = places[case].wall if part == EDGE else None
            for name in fitters:
                series += _series(run, (part, case, name), condition, known, wall)

    checks, points, count = _judge(series)
    walls = {case: place.wall for case, place in places.items()}
    edge = _on_edge(runs[EDGE], walls, error_set) if known[: len(theta)].all() else pd.DataFrame()
    tables = words.tables(checks, edge, count)
    tables["truths"] = truths_table({(case,): place for case, place in places.items()}, ("case",), model)
    tables |= failures_table(list(runs.values()))
    left_out = unidentified(model, known)
    return Study(
        finding=words.finding(checks, tables, tails, left_out, stand_in=bounded is not scenario)
        + unscored(runs[FREE]),
        method=words.method({case: place.how for case, place in places.items()}, tails, count),
        tables=tables,
        results={"verdicts": words.verdicts(checks)},
        data={"qq": points},
        manifest=manifest,
    )


def _steps(model: GaussianTransitions) -> str:
    return counted(len(model.times) - 1, "step")


def _grids(scenario: Scenario, known: Mask) -> list[GaussianTransitions]:
    """Even grids over the window: the coarsest that identifies what is ``known``, then three finer ones."""
    end, own = scenario.times[-1], len(scenario.times) - 1

    def grid(steps: int) -> GaussianTransitions:
        return scenario.transitions(np.linspace(0, end, steps + 1))

    def serves(model: GaussianTransitions) -> bool:
        return bool(design_of(model).factor.estimable(estimand_weights(model))[known].all())

    steps = -(-len(scenario.parameters) // scenario.dimension)
    while steps < own and not serves(grid(steps)):
        steps = min(2 * steps, own)
    return [model for power in range(4) if serves(model := grid(steps * 4**power))]


def _series(
    run: MonteCarlo, key: tuple[str, str, str], condition: Condition, known: Mask, wall: Wall | None
) -> Iterator[_Series]:
    """The estimands of one estimator in one case, and then their joint distance."""
    part, case, name = key
    draws, factor = run.draws(f"{part}, {case}", name), design_of(condition.model).factor
    weights, positions = estimand_weights(condition.model)[known], np.flatnonzero(known).tolist()
    spread = weights @ factor.inverse
    lost = np.linalg.norm(spread, axis=1) <= _RESOLUTION * np.abs(draws.truth[0, known])
    if lost.any():
        raise NumericalError(
            f"The standard error of {condition.estimands[positions[lost.argmax()]]} is lost in the rounding "
            "of its true value, so the shape of its error cannot be seen. Raise D, or shorten T."
        )
    # A standard error of zero makes a score that no normal law gives, which is what the tests should say.
    scores = (draws.error / np.maximum(draws.std_error, 1e-50 * np.abs(draws.error) + 1e-300))[:, known]
    exact: list[dict[str, float]] = [dict(NORMAL) if name == "wls" else {} for _ in positions]
    if condition.tails is not None:
        kurtosis = kurtosis_under_tails(factor, weights, condition.tails).tolist()
        exact = [NORMAL | {"excess_kurtosis": value} for value in kurtosis]
    for column, k in enumerate(positions):
        side = None if wall is None else (wall.distance, float(wall.correlation[k]))
        values, theory = scores[:, column], exact[column] if side is None else shape_at_wall(*side)
        yield _Series((*key, condition.estimands[k]), values[~np.isnan(values)], theory, wall=side)
    # Not what this grid identifies, which may be more than the schedule does.
    count = int(known[: len(condition.model.parameters)].sum())
    if count:
        whole = scores[~np.isnan(scores[:, :count]).any(axis=1), :count]
        # A user's estimator may be exactly normal with another correlation than that of least squares.
        own = part == FREE and name != "wls"
        distances, freedom = (
            recursive_distances(whole) if own else (mahalanobis(whole, spread[:count]), count)
        )
        yield _Series((*key, JOINT), distances, {}, freedom)


def _judge(series: list[_Series]) -> tuple[pd.DataFrame, pd.DataFrame, int]:
    """A row for each test, a row for each point of a QQ plot, and the number of tests made."""
    rows = []
    for key, values, exact, freedom, _ in series:
        if len(values) < 2:
            found = {"band": Check()}
        else:
            found = distance_checks(values, freedom) if freedom else normal_checks(values)
        head = dict(zip(KEYS, key, strict=True)) | {"n": len(values)}
        rows += [
            head | {"test": test, **check._asdict(), "exact": exact.get(test, np.nan)}
            for test, check in found.items()
        ]
    checks = pd.DataFrame(rows)
    count = max(int(checks.p_value.notna().sum()), 1)
    checks["rejected"] = checks.p_value <= FAMILY_ERROR / count

    plots = []
    for key, values, _, freedom, wall in (one for one in series if len(one.values) >= 2):
        plot = qq(values, stats.chi2(freedom) if freedom else stats.norm, FAMILY_ERROR / count)
        curve = np.nan if wall is None or np.isinf(wall[0]) else quantiles_at_wall(*wall, plot.probability)
        plots.append(pd.DataFrame(dict(zip(KEYS, key, strict=True)) | plot._asdict() | {"exact": curve}))
    return checks, pd.concat(plots, ignore_index=True).drop(columns="probability"), count


def _on_edge(run: MonteCarlo, walls: Mapping[str, Wall | None], error_set: ErrorSet) -> pd.DataFrame:
    """How often the maximiser lies on the edge of Λ, beside the exact chance."""
    rows = []
    for case, wall in walls.items():
        estimates = run.draws(f"{EDGE}, {case}", "mle").estimate[:, : len(error_set.interior)]
        hits = pd.Series(error_set.active(estimates[~np.isnan(estimates[:, 0])]).any(axis=1), dtype=float)
        exact = np.nan if wall is None else float(stats.norm.sf(wall.distance))
        rows.append(
            {"case": case, "on_edge": hits.mean(), "on_edge_mcse": hits.sem(), "exact_on_edge": exact}
        )
    return pd.DataFrame(rows)
