"""Estimators side by side on the same paths: their errors, the Cramér–Rao bound and what each costs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.output.files import StrPath
from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.exact.mismatch import error_law
from ietdmfc.diagnostics.exact.one_wall import wall_errors
from ietdmfc.diagnostics.montecarlo.conditions import Condition
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo, monte_carlo
from ietdmfc.diagnostics.montecarlo.euler import Euler, euler_transitions
from ietdmfc.diagnostics.montecarlo.listings import measure_cells
from ietdmfc.diagnostics.montecarlo.measures import Pairing
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.estimators import Estimator, Method
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.compare.findings import LEVEL, REFERENCE, finding, judged, method
from ietdmfc.studies.framework.manifest import make_manifest
from ietdmfc.studies.framework.multiplicity import CORRECTION
from ietdmfc.studies.framework.placements import (
    ON,
    Placement,
    block_for,
    condition_at,
    default_replications,
    estimable,
    failures_table,
    only_estimable,
    placements,
    truths_table,
    unidentified,
    with_own,
)
from ietdmfc.studies.framework.result import Study
from ietdmfc.studies.framework.resuming import checkpoint_file

_KEYS = ["position", "grid", "estimand", "estimator"]
_SUMMARY = ["bias", "bias_mcse", "rmse", "rmse_mcse", "exact_rmse", "cramer_rao", "coverage", "coverage_mcse"]
_PAIRED = ["mse_difference", "mse_difference_mcse", "exact_mse_difference", "verdict"]
_PAIRED += ["bias_difference", "bias_difference_mcse", "relative_precision", "relative_precision_mcse"]
# For the verdicts and the finding, not for the tables.
_SHARED = ["shared_n", "shared_rmse", "shared_reference_rmse"]
_MEASURES = ("bias", "empirical_se", "model_se", "relative_error_se", "rmse", "coverage", "width")


def compare_study(
    scenario: Scenario,
    *,
    replications: int | None = None,
    seed: int = 0,
    estimators: Mapping[str, Estimator] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> Study:
    """Compare weighted least squares, the MLE over Λ, the posterior mean and the Euler pseudo-likelihood.

    The truth lies inside Λ and near its edge, and is observed on a fine and on a coarse grid. What each
    estimator costs is in the study's ``timings``.

    Parameters
    ----------
    replications : int, optional
        For each condition. By default 10,000, or fewer for long paths or a Λ of many dimensions.
    estimators : dict of ``(model, paths, belief, rng) -> result``, optional
        Further estimators to compare, as in `monte_carlo`.
    jobs, scheduler, progress
        As in `monte_carlo`.
    checkpoint : path, optional
        A folder in which progress is kept. The same call resumes from it.
    """
    replications = default_replications(scenario, 6400) if replications is None else replications
    unstored = ["estimators"] * bool(estimators)
    manifest = make_manifest("compare", scenario, replications=replications, seed=seed, unstored=unstored)
    models = _grids(scenario)
    known = np.logical_and.reduce([estimable(model, mean_field=False) for model in models.values()])
    built_in: dict[str, Estimator] = {
        name: Method(name, scenario.error_set) for name in (REFERENCE, "mle", "bayes")
    }
    try:
        approximate = {grid: euler_transitions(scenario.model, model.times) for grid, model in models.items()}
    except InputError:
        approximate = {}
    # The name stays taken where the baseline is undefined, so that it means one thing in every report.
    fitters = with_own(built_in | {"euler": Euler(tuple(approximate.values()))}, estimators)
    if not approximate:
        del fitters["euler"]

    by_grid = {grid: placements(scenario, model) for grid, model in models.items()}
    places = {(at, grid): by_grid[grid][at] for at in by_grid["fine"] if at != ON for grid in models}
    conditions = {_name(key): condition_at(scenario, models[key[1]], at.theta) for key, at in places.items()}
    run = monte_carlo(
        conditions,
        only_estimable(fitters, known),
        replications=replications,
        seed=seed,
        levels=(LEVEL,),
        keep=0,
        block=block_for(models["fine"]),
        jobs=jobs,
        scheduler=scheduler,
        checkpoint=checkpoint_file(checkpoint, "estimators"),
        progress=progress,
    )
    rows = []
    for key, place in places.items():
        exact = _exact(conditions[_name(key)], place, approximate.get(key[1]))
        rows += [row for k in np.flatnonzero(known).tolist() for row in _rows(run, key, k, exact)]
    frame = judged(pd.DataFrame(rows))

    tables = _tables(frame) | {"truths": truths_table(places, ("position", "grid"), models["fine"])}
    tables |= failures_table([run])
    steps = {grid: len(model.times) - 1 for grid, model in models.items()}
    hidden = {grid: unidentified(one, estimable(one, mean_field=False)) for grid, one in models.items()}
    bounded = scenario.error_set is not None
    return Study(
        finding=finding(frame, tables, steps, replications, hidden, bounded=bounded),
        method=method(steps, {at: place.how for (at, grid), place in places.items() if grid == "fine"}),
        tables=tables,
        results={"steps": steps},
        timings=_timings(run, places),
        manifest=manifest,
    )


def _name(key: tuple[str, ...]) -> str:
    return f"{key[0]}, {key[1]} grid"


def _grids(scenario: Scenario) -> dict[str, GaussianTransitions]:
    """The schedule's grid, and one of a few steps that identifies the same parameters.

    If that takes more than half of the schedule's steps, the other grid is ten times as fine instead.
    """
    own = scenario.transitions()
    steps, end = len(own.times) - 1, own.times[-1]
    few = max(5, 2 * -(-len(own.parameters) // own.dimension))
    known, more = estimable(own, mean_field=False), 1
    while steps >= 2 * few:
        coarse = scenario.transitions(np.linspace(0, end, few + 1))
        if design_of(coarse).factor.identified[known].all():
            return {"fine": own, "coarse": coarse}
        # One step more usually ends an aliasing with a periodic coefficient. Doubling keeps the search short.
        few, more = few + more, 2 * more
    return {"fine": scenario.transitions(np.linspace(0, end, 10 * steps + 1)), "coarse": own}


def _exact(
    condition: Condition, place: Placement, approximate: GaussianTransitions | None
) -> dict[str, tuple[Array, Array]]:
    """The exact bias and RMSE of each estimator that has them. WLS attains the Cramér–Rao bound."""
    bound = np.sqrt(np.diagonal(design_of(condition.model).factor.cov))
    count, found = len(bound), {REFERENCE: (np.zeros_like(bound), bound)}
    if place.wall is not None:
        for name in ("mle", "bayes"):
            bias, rmse = wall_errors(place.wall, name)
            found[name] = (bias[:count] * bound, rmse[:count] * bound)
    if approximate is not None:
        belief = None if condition.belief is None else np.asarray(condition.belief)
        law = error_law(condition.model, approximate, np.asarray(condition.start), place.theta, belief)
        found["euler"] = (law.bias[:count], law.rmse[:count])
    return found


def _rows(
    run: MonteCarlo, key: tuple[str, ...], k: int, exact: Mapping[str, tuple[Array, Array]]
) -> list[dict[str, Any]]:
    condition, bound, rows = _name(key), exact[REFERENCE][1][k], []
    for name in run.estimators:
        bias, rmse = (part[k] for part in exact[name]) if name in exact else (np.nan, np.nan)
        rows.append(
            dict(zip(_KEYS, (*key, run.estimands[condition][k], name), strict=True))
            | {"n": int(run.replications - run.failed(condition, name)[k])}
            | measure_cells(run.measures(condition, name), k, _MEASURES)
            | {"exact_bias": bias, "exact_rmse": rmse, "cramer_rao": bound}
            | measure_cells(run.paired(condition, name, REFERENCE), k)
            | {"exact_mse_difference": rmse**2 - bound**2}
            | _shared(run._pairing(condition, name, REFERENCE), k)
        )
    return rows


def _shared(pairing: Pairing, k: int) -> dict[str, float]:
    """How many replications succeeded for both estimators, and the RMSE of each on just those."""
    size = pairing.difference.size[k]
    own, reference = (np.hypot(one.mean[k], (one.squares[k] / max(size, 1)) ** 0.5) for one in pairing[:2])
    return dict(zip(_SHARED, (size, own, reference), strict=True))


def _tables(frame: pd.DataFrame) -> dict[str, Table]:
    bound = (
        "cramer_rao is the least standard deviation of any unbiased estimator. A biased one can go below it. "
        "exact_rmse is from theory, where there is one. coverage is that of the 95% interval."
    )
    paired = (
        "Differences are the estimator's less those of wls on the same paths. relative_precision is the "
        "percentage by which the variance of wls exceeds the estimator's. verdict is on the MSE. "
        f"{CORRECTION}"
    )
    others = frame[frame.estimator != REFERENCE].reset_index(drop=True)
    return {
        "summary": Table(frame[_KEYS + _SUMMARY], "Bias, root mean square error and coverage", (bound,)),
        "paired": Table(others[_KEYS + _PAIRED], "Paired differences from wls", (paired,)),
        "measures": Table(
            frame.drop(columns=_PAIRED + _SHARED), "Every measure", ("relative_error_se is a percentage.",)
        ),
    }


def _timings(run: MonteCarlo, places: Mapping[tuple[str, str], Placement]) -> Table:
    rows = [
        {"position": key[0], "grid": key[1]}
        | {name: 1e6 * run.seconds(_name(key), name) or np.nan for name in run.estimators}
        for key in places
    ]
    note = "Estimate and interval, in batches, without the simulation. Times vary with the machine's load."
    return Table(pd.DataFrame(rows), "Cost of one fit, in microseconds", (note,))
