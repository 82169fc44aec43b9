"""Estimators side by side on the same paths: their errors, the Cramér–Rao bound and what each costs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.arrays import Array
from ietdmfc.base.output.files import StrPath
from ietdmfc.diagnostics.exact.one_wall import wall_errors
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo
from ietdmfc.diagnostics.montecarlo.euler import OtherModel
from ietdmfc.diagnostics.montecarlo.listings import measure_cells
from ietdmfc.diagnostics.montecarlo.measures import Measure, paired_ratio
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.estimators import Estimator, Method
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.compare import findings, with_unknowns
from ietdmfc.studies.compare.findings import LEVEL, REFERENCE
from ietdmfc.studies.compare.shortcuts import shortcuts_of
from ietdmfc.studies.framework.experiment import Experiment, estimable, left_out
from ietdmfc.studies.framework.lineup import only_estimable, with_own
from ietdmfc.studies.framework.placements import INSIDE, ON, Placement, binding, placements, truths_table
from ietdmfc.studies.framework.ranking import disagreement, joined
from ietdmfc.studies.framework.record import Study, StudyKind
from ietdmfc.studies.framework.runner import Execution, Runner
from ietdmfc.studies.framework.workload import block_for, default_replications

_MEASURES = ("bias", "empirical_se", "model_se", "relative_error_se", "rmse", "coverage", "width")


def compare_study(
    scenario: Scenario,
    *,
    replications: int | None = None,
    seed: int = 0,
    finite: int | None = None,
    estimators: Mapping[str, Estimator] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> Study:
    """Compare weighted least squares, the MLE over Λ, the posterior mean and the Euler pseudo-likelihood.

    The truth lies inside Λ and near its edge, and is observed on a fine and on a coarse grid. Behind a sensor
    or under a hold, a fit that ignores it takes part too. With unknowns, the reference is the MLE, the truth
    is the scenario's, and errors are measured by a quantile.

    Parameters
    ----------
    scenario : Scenario
    replications : int, optional
        For each condition. By default 10,000, or fewer for long paths or a Λ of many dimensions.
        With unknowns, as many as about three minutes on one core allow.
    seed : int
    finite : int, optional
        Simulate a game among so many agents, and fit their exact likelihood. By default, infinitely many.
    estimators : dict of ``(model, paths, belief, rng) -> result``, optional
        Further estimators to compare, as in `monte_carlo`.
    jobs, scheduler, progress
        As in `monte_carlo`.
    checkpoint : path, optional
        A folder in which progress is kept. The same call resumes from it.

    Returns
    -------
    Study
        With the tables ``summary``, ``paired``, ``measures``, ``truths`` and ``ranking``. What each estimator
        costs is in its ``timings``.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> study = mf.compare_study(mf.example("ou"), replications=100)
    >>> study.tables["ranking"].frame[["estimator", "verdict"]].iloc[-1].tolist()
    ['euler', 'worse']
    """
    experiment = Experiment(scenario, finite)
    if replications is None and experiment.has_unknowns:
        replications = with_unknowns.default_replications(experiment)
    runner = Runner(
        KIND,
        experiment,
        Execution(jobs, scheduler, checkpoint, progress),
        replications=default_replications(experiment, 6400) if replications is None else replications,
        seed=seed,
        objects={"estimators": estimators},
    )
    if experiment.has_unknowns:
        return with_unknowns.compare(runner, experiment, estimators)
    models = _grids(experiment)
    on_grid = {grid: estimable(model, mean_field=False) for grid, model in models.items()}
    known = on_grid["fine"] & on_grid["coarse"]
    population = experiment.population()

    built_in: dict[str, Estimator] = {
        name: Method(name, scenario.error_set) for name in (REFERENCE, "mle", "bayes")
    }
    shortcuts = shortcuts_of(experiment)
    approximate = {name: one.on_grids(models) for name, one in shortcuts.items()}
    built_in |= {name: OtherModel(tuple(grids.values())) for name, grids in approximate.items()}
    lineup = with_own(built_in, estimators)
    # Only now, so that a name is taken in every report.
    undefined = [name for name, grids in approximate.items() if not grids]
    lineup = {name: one for name, one in lineup.items() if name not in undefined}

    truth = scenario.typical()[1]
    by_grid = {grid: placements(truth, scenario.error_set, model) for grid, model in models.items()}
    places = {(at, grid): by_grid[grid][at] for at in by_grid["fine"] if at != ON for grid in models}
    conditions = {
        _name(at, grid): experiment.condition(models[grid], place.theta)
        for (at, grid), place in places.items()
    }
    run = runner.monte_carlo(
        "estimators",
        conditions,
        only_estimable(lineup, known),
        levels=(LEVEL,),
        keep=0,
        block=block_for(models["fine"]),
    )

    rows = []
    for (at, grid), place in places.items():
        fitted = {name: grids[grid] for name, grids in approximate.items() if grids}
        exact = _exact(experiment, conditions[_name(at, grid)].model, place, fitted)
        for k in np.flatnonzero(known).tolist():
            head = {"position": place.name, "grid": grid}
            rows += [head | row for row in _rows(run, _name(at, grid), k, exact)]
    frame = findings.judged(pd.DataFrame(rows))
    named = {(place.name, grid): place for (_, grid), place in places.items()}
    truths = truths_table(named, ("position", "grid"), models["fine"].parameters)
    steps = {grid: len(model.times) - 1 for grid, model in models.items()}
    lost = [name for name, seen in zip(scenario.parameters, on_grid["fine"] & ~known, strict=True) if seen]
    return runner.finish(
        findings.ranking(frame),
        [
            population,
            findings.faults(frame),
            f"The grids have {steps['fine']:,} and {steps['coarse']:,} steps.",
            binding(by_grid["fine"][INSIDE]),
            findings.NO_ERROR_SET if scenario.error_set is None else "",
            *(shortcuts[name].undefined for name in undefined),
            f"The schedule's grid does not identify {joined(lost)}, which is left out." if lost else "",
            left_out(models["fine"], on_grid["fine"]),
            disagreement(frame.theory),
        ],
        findings.tables(frame) | {"truths": truths},
        method=findings.method(steps, by_grid["fine"], [one.meaning for one in shortcuts.values()]),
        results={"steps": steps},
        timings=findings.timings(run, list(named)),
    )


KIND = StudyKind("compare", "Comparison of estimators", compare_study, findings.UNPRINTED)


def _name(position: str, grid: str) -> str:
    return f"{position}, {grid} grid"


def _grids(experiment: Experiment) -> dict[str, GaussianTransitions]:
    """The schedule's grid, and one of a few steps that identifies the same parameters.

    If that takes more than half of the schedule's steps, the other grid is ten times as fine instead.
    """
    own = experiment.model
    known = estimable(own, mean_field=False)
    steps = len(own.times) - 1
    few = max(5, 2 * -(-len(own.parameters) // own.dimension))
    more = 1
    while steps >= 2 * few:
        coarse = experiment.even_grid(few)
        if design_of(coarse).factor.identified[known].all():
            return {"fine": own, "coarse": coarse}
        # One step more usually ends an aliasing with a periodic coefficient. Doubling keeps the search short.
        few += more
        more *= 2
    return {"fine": experiment.even_grid(10 * steps), "coarse": own}


def _exact(
    experiment: Experiment,
    model: GaussianTransitions,
    place: Placement,
    fitted: Mapping[str, GaussianTransitions],
) -> dict[str, tuple[Array, Array]]:
    """The exact bias and RMSE of each estimator that has them. WLS attains the Cramér–Rao bound."""
    bound = np.sqrt(np.diagonal(design_of(model).factor.cov))
    count = len(bound)
    found = {REFERENCE: (np.zeros_like(bound), bound)}
    if place.wall is not None:
        for name in ("mle", "bayes"):
            bias, rmse = wall_errors(place.wall, name)
            found[name] = (bias[:count] * bound, rmse[:count] * bound)
    for name, other in fitted.items():
        if (law := experiment.error_law(model, other, place.theta)) is not None:
            found[name] = (law.bias[:count], law.rmse[:count])
    return found


def _rows(
    run: MonteCarlo, condition: str, k: int, exact: Mapping[str, tuple[Array, Array]]
) -> list[dict[str, Any]]:
    """A row for each estimator of estimand ``k``."""
    bound = exact[REFERENCE][1][k]
    rows = []
    for name in run.estimators:
        bias, rmse = (part[k] for part in exact[name]) if name in exact else (np.nan, np.nan)
        rows.append(
            {"estimand": run.estimands[condition][k], "estimator": name}
            | {"n": int(run.replications - run.failed(condition, name)[k])}
            | measure_cells(run.measures(condition, name), k, _MEASURES)
            | {"exact_bias": bias, "exact_rmse": rmse, "cramer_rao": bound}
            | measure_cells(run.paired(condition, name, REFERENCE), k)
            | {"exact_mse_difference": rmse**2 - bound**2}
            | measure_cells({"rmse_ratio": _rmse_ratio(run, condition, name)}, k)
            | {"shared_n": run.pairing(condition, name, REFERENCE).difference.size[k]}
        )
    return rows


def _rmse_ratio(run: MonteCarlo, condition: str, name: str) -> Measure:
    """The RMSE over that of the reference, on the replications in which both succeeded."""
    pairing = run.pairing(condition, name, REFERENCE)
    own, reference = (
        Measure(errors.mean**2 + errors.squares / np.maximum(errors.size, 1), measures["mse"].mcse)
        for errors, measures in (
            (pairing.first, run.measures(condition, name)),
            (pairing.second, run.measures(condition, REFERENCE)),
        )
    )
    squared = paired_ratio(own, reference, pairing.squared_difference.mcse)
    ratio = np.sqrt(squared.value)
    return Measure(ratio, squared.mcse / np.where(ratio > 0, 2 * ratio, 1.0))
