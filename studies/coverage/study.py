"""How often the intervals hold the truth: by level, kind of interval, position in Λ and population size."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.arrays import Mask, as_finite, as_positive, as_probability
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_count
from ietdmfc.base.output.files import StrPath
from ietdmfc.diagnostics.estimands import WithoutMeanField
from ietdmfc.diagnostics.exact.one_wall import wall_coverage
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo
from ietdmfc.diagnostics.montecarlo.listings import measure_cells
from ietdmfc.estimation.estimators import Estimator, Method
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.coverage import findings, populations, unknown_intervals
from ietdmfc.studies.coverage.findings import INTERVALS
from ietdmfc.studies.framework.experiment import Experiment, estimable, left_out
from ietdmfc.studies.framework.lineup import only_estimable, with_own, without_mean_field
from ietdmfc.studies.framework.placements import INSIDE, Placement, binding, placements, truths_table
from ietdmfc.studies.framework.ranking import disagreement
from ietdmfc.studies.framework.record import Study, StudyKind
from ietdmfc.studies.framework.runner import Execution, Runner
from ietdmfc.studies.framework.workload import block_for, default_replications

LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)


def coverage_study(
    scenario: Scenario,
    *,
    replications: int | None = None,
    seed: int = 0,
    finite: int | None = None,
    levels: Sequence[float] = LEVELS,
    agents: Sequence[int] | None = None,
    until: float | None = None,
    bootstrap: int = 0,
    estimators: Mapping[str, Estimator] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> Study:
    """Measure the coverage of the Wald, envelope, profile and credible intervals, beside exact theory.

    The truth lies inside Λ, near its edge and on it. For a game the study also draws paths from populations
    of several sizes, and keeps what `Study.interval_factor` gives. With unknowns, the truth is the scenario's
    and the intervals are Wald's and the profile likelihood's.

    Parameters
    ----------
    scenario : Scenario
    replications : int, optional
        For each condition. By default 10,000, or fewer for long paths or a Λ of many dimensions.
        With unknowns, as many as about three minutes on one core allow.
    seed : int
    finite : int, optional
        Simulate a game among so many agents, and fit their exact likelihood. By default, infinitely many.
    levels : sequence of float
        The summary and the finding are for the one nearest to 0.95. With unknowns, by default 0.95 alone.
    agents : sequence of int, optional
        The sizes in the table ``populations``, by default 2, 10 and 100. The scenario's is always among them.
    until : float, optional
        The last observation time, by default T.
    bootstrap : int
        With unknowns: in how many replications to study the bootstrap interval too. Each takes minutes.
    estimators : dict, optional
        Further estimators, whose intervals are studied too; see `monte_carlo`. A game's mean field is
        measured for those whose results have ``cov_params()`` or ``mean_field(time)``.
    jobs, scheduler, progress
        As in `monte_carlo`.
    checkpoint : path, optional
        A folder in which progress is kept. The same call resumes from it.

    Returns
    -------
    Study
        With the tables ``summary``, ``levels``, ``truths`` and ``ranking``, and for a game ``populations``.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> study = mf.coverage_study(mf.example("ou"), replications=100, levels=[0.95])
    >>> study.tables["ranking"].frame[["interval", "verdict", "case"]].iloc[-1].tolist()
    ['credible', 'too low', 'level, on the edge']
    """
    experiment = Experiment(scenario, finite)
    if experiment.has_unknowns and levels is LEVELS:
        levels = unknown_intervals.LEVELS
    shares = sorted({as_probability("A level", x) for x in as_finite("levels", levels).ravel().tolist()})
    if not shares:
        raise InputError("levels is empty. Give at least one, such as 0.95.")
    if check_count("bootstrap", bootstrap, least=0) and not experiment.has_unknowns:
        raise InputError("With known coefficients the intervals are exact. Leave out bootstrap.")
    if agents is not None and experiment.has_unknowns:
        raise InputError("With unknowns a study has one population. Give finite in place of agents.")
    if replications is None and experiment.has_unknowns:
        replications = unknown_intervals.default_replications(experiment, shares)
    runner = Runner(
        KIND,
        experiment,
        Execution(jobs, scheduler, checkpoint, progress),
        replications=default_replications(experiment, 1600) if replications is None else replications,
        seed=seed,
        options={"levels": shares, "agents": agents, "until": until}
        | ({"bootstrap": bootstrap} if bootstrap else {}),
        objects={"estimators": estimators},
    )
    model = experiment.model
    if until is not None:
        last = model.index_of(as_positive("until", until))
        model = experiment.transitions(model.times[: last + 1])
    if experiment.has_unknowns:
        return unknown_intervals.coverage(runner, experiment, model, shares, bootstrap, estimators)
    level = findings.main_level(shares)
    sizes = populations.sizes_of(experiment, agents)
    known = estimable(model, mean_field=True)
    places = placements(scenario.typical()[1], scenario.error_set, model)
    built_in: dict[str, Estimator] = {name: Method("mle", scenario.error_set, name) for name in INTERVALS[:3]}
    if finite is not None:
        # A finite population's mean field has no profile interval.
        built_in["profile"] = WithoutMeanField(built_in["profile"])
    built_in["credible"] = Method("bayes", scenario.error_set)
    lineup = with_own(built_in | experiment.limit_estimator(model), estimators)
    population = experiment.population(model.times)

    runner.expect(len(places) + 2 * len(sizes))
    run = runner.monte_carlo(
        "positions",
        {
            key: experiment.condition(model, at.theta, mean_field=experiment.is_game)
            for key, at in places.items()
        },
        only_estimable(lineup, known),
        levels=shares,
        keep=findings.ZIPPED,
        block=block_for(model),
    )
    rows = findings.judged(_position_rows(run, places, known))
    tables = {"summary": findings.summary(rows, level, experiment)}
    results: dict[str, Any] = {"level": level}
    if sizes:
        among, factors = populations.study_sizes(runner, experiment, model.times, sizes, shares, known)
        tables |= populations.tables(experiment, findings.judged(among), factors, findings.NOTES)
        results["agents"] = scenario.require_population().agents
        results["interval_factors"] = populations.offered(factors)
    tables["levels"] = findings.every_level(rows, experiment)
    named = {(place.name,): place for place in places.values()}
    tables["truths"] = truths_table(named, ("position",), model.parameters)

    k = _zipped_estimand(places, known)
    bounds = experiment.bounds[k] if k < len(model.parameters) else np.array([-np.inf, np.inf])
    theory = [*rows.theory, *(tables["populations"].frame.theory if sizes else [])]
    return runner.finish(
        findings.ranking(rows, level),
        [
            population,
            binding(places[INSIDE]),
            findings.NO_ERROR_SET if scenario.error_set is None else "",
            findings.other_levels(rows, level),
            findings.resolution(rows, level, runner.replications),
            left_out(model, known),
            without_mean_field(run, estimators),
            disagreement(theory),
        ],
        tables,
        method=findings.method(model.times, places, sizes),
        results=results,
        data={
            "zip": findings.zipped(run, {key: place.name for key, place in places.items()}, k, level, bounds)
        },
    )


KIND = StudyKind("coverage", "Coverage of the intervals", coverage_study, findings.UNPRINTED)


def _position_rows(run: MonteCarlo, places: Mapping[str, Placement], known: Mask) -> pd.DataFrame:
    """A row for each position, interval, estimand and level."""
    rows = []
    for (key, place), interval in product(places.items(), run.estimators):
        exact = np.full((len(run.levels), len(known)), np.nan)
        if place.wall is not None and interval in INTERVALS:
            exact = wall_coverage(place.wall, interval, run.levels)
        measures = [run.measures(key, interval, level) for level in run.levels]
        counts = run.replications - run.failed(key, interval)
        for k, (j, level) in product(np.flatnonzero(known), enumerate(run.levels)):
            rows.append(
                {"position": place.name, "interval": interval, "estimand": run.estimands[key][k]}
                | {"level": level, "n": int(counts[k])}
                | measure_cells(measures[j], k, ["coverage"])
                | {"exact": exact[j, k]}
                | measure_cells(measures[j], k, ["width"])
            )
    return pd.DataFrame(rows)


def _zipped_estimand(places: Mapping[str, Placement], known: Mask) -> int:
    """The parameter that is moved to the edge, if any is."""
    moved = np.flatnonzero(np.ptp([place.theta for place in places.values()], axis=0))
    return int(moved[0] if moved.size else known.argmax())
