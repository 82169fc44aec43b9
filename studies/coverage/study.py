"""How often the intervals hold the truth: by level, kind of interval, position in Λ and population size."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.arrays import Mask, as_finite, as_positive, as_probability
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.output.files import StrPath
from ietdmfc.base.output.tables import Table, percent
from ietdmfc.diagnostics.exact.one_wall import ACCURACY, wall_coverage
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo, monte_carlo
from ietdmfc.diagnostics.montecarlo.listings import measure_cells
from ietdmfc.dynamics.game.model import Game
from ietdmfc.estimation.estimators import Estimator, Method
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.coverage import populations as finite
from ietdmfc.studies.coverage.findings import INTERVALS, finding, method
from ietdmfc.studies.framework.manifest import make_manifest
from ietdmfc.studies.framework.multiplicity import CORRECTION, in_words, share_departures
from ietdmfc.studies.framework.placements import (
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
    unscored,
    with_own,
)
from ietdmfc.studies.framework.result import Study
from ietdmfc.studies.framework.resuming import checkpoint_file

# How many intervals a zip plot shows.
ZIPPED = 400


def coverage_study(
    scenario: Scenario,
    *,
    replications: int | None = None,
    seed: int = 0,
    levels: Sequence[float] = (0.5, 0.8, 0.9, 0.95, 0.99),
    agents: Sequence[int] | None = None,
    until: float | None = None,
    estimators: Mapping[str, Estimator] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> Study:
    """Measure the coverage of the Wald, envelope, profile and credible intervals, beside exact theory.

    The truth lies inside Λ, near its edge and on it. For a game the study also draws paths from finite
    populations, and keeps what `Study.interval_factor` gives.

    Parameters
    ----------
    replications : int, optional
        For each condition. By default 10,000, or fewer for long paths or a Λ of many dimensions.
    levels : sequence of float
        The summary is for the one nearest to 0.95.
    agents : sequence of int, optional
        A game's population sizes, by default 2, 10 and 100. The scenario's is always among them.
    until : float, optional
        The last observation time, by default T.
    estimators : dict, optional
        Further estimators, whose intervals are studied too; see `monte_carlo`. A game's mean field is
        scored for those whose results have ``cov_params()`` or ``mean_field(time)``.
    jobs, scheduler, progress
        As in `monte_carlo`.
    checkpoint : path, optional
        A folder in which progress is kept. The same call resumes from it.
    """
    shares = sorted({as_probability("A level", x) for x in as_finite("levels", levels).ravel().tolist()})
    if not shares:
        raise InputError("levels is empty. Give at least one, such as 0.95.")
    replications = default_replications(scenario, 1600) if replications is None else replications
    options = {"levels": shares, "agents": agents, "until": until}
    unstored = ["estimators"] * bool(estimators)
    manifest = make_manifest(
        "coverage", scenario, replications=replications, seed=seed, options=options, unstored=unstored
    )
    sizes, is_game = finite.sizes_of(scenario, agents), isinstance(scenario.model, Game)
    model = scenario.transitions()
    if until is not None:
        last = model.index_of(as_positive("until", until))
        model = scenario.transitions(model.times[: last + 1])
    known, places = estimable(model, mean_field=True), placements(scenario, model)
    built_in = {name: Method("mle", scenario.error_set, name) for name in INTERVALS[:3]}
    fitters = with_own(built_in | {"credible": Method("bayes", scenario.error_set)}, estimators)

    simulate = partial(
        monte_carlo,
        replications=replications,
        seed=seed,
        levels=shares,
        jobs=jobs,
        scheduler=scheduler,
        progress=progress,
    )
    run = simulate(
        {name: condition_at(scenario, model, at.theta, mean_field=is_game) for name, at in places.items()},
        only_estimable(fitters, known),
        keep=ZIPPED,
        block=block_for(model),
        checkpoint=checkpoint_file(checkpoint, "positions"),
    )
    level = min(shares, key=lambda share: abs(share - 0.95))
    rows, runs = _position_rows(run, places, known), [run]
    if sizes:
        runs.append(
            simulate(
                finite.conditions(scenario, model, sizes),
                only_estimable({finite.ESTIMATOR: Method("wls")}, known),
                keep=finite.KEPT,
                checkpoint=checkpoint_file(checkpoint, "populations"),
            )
        )
        laws = finite.laws(scenario, model, sizes)
        crowds = _judged(finite.coverage_rows(runs[1], laws, known))
    rows = _judged(rows)

    notes = (
        "exact is the coverage that theory gives, where it gives one; width is the mean width.",
        f"verdict compares coverage with the level, by an exact binomial test. {CORRECTION}",
    )
    limit = ", for N → ∞" * is_game
    brief = rows[rows.level == level].drop(columns=["n", "width_mcse", "theory"]).reset_index(drop=True)
    tables = {"summary": Table(brief, f"Coverage of the {percent(level)} intervals{limit}", notes)}
    results: dict[str, Any] = {"level": level}
    if sizes:
        factors = finite.factor_rows(runs[1], laws, known)
        tables |= finite.tables(scenario, crowds, factors, notes)
        results |= {
            "agents": scenario.require_population().agents,
            "interval_factors": finite.offered(factors),
        }
    tables["levels"] = Table(rows, f"Coverage at every level{limit}", notes)
    tables["truths"] = truths_table({(name,): at for name, at in places.items()}, ("position",), model)
    tables |= failures_table(runs)
    left_out = unidentified(model, known)
    return Study(
        finding=finding(tables, results, replications, left_out, bounded=scenario.error_set is not None)
        + unscored(run),
        method=method(model, places, sizes),
        tables=tables,
        results=results,
        data={"zip": _zipped(run, places, known, level)},
        manifest=manifest,
    )


def _position_rows(run: MonteCarlo, places: Mapping[str, Placement], known: Mask) -> pd.DataFrame:
    rows = []
    for (position, place), interval in product(places.items(), run.estimators):
        exact = np.full((len(run.levels), len(known)), np.nan)
        if place.wall is not None and interval in INTERVALS:
            exact = wall_coverage(place.wall, interval, run.levels)
        measures = [run.measures(position, interval, level) for level in run.levels]
        counts = run.replications - run.failed(position, interval)
        for k, (j, level) in product(np.flatnonzero(known), enumerate(run.levels)):
            rows.append(
                {"position": position, "interval": interval, "estimand": run.estimands[position][k]}
                | {"level": level, "n": int(counts[k])}
                | measure_cells(measures[j], k, ["coverage"])
                | {"exact": exact[j, k]}
                | measure_cells(measures[j], k, ["width"])
            )
    return pd.DataFrame(rows)


def _judged(rows: pd.DataFrame) -> pd.DataFrame:
    """``rows`` with their verdicts against the nominal level, and against theory."""
    nominal = share_departures(rows.coverage, rows.n, rows.level)
    theory = share_departures(rows.coverage, rows.n, rows.exact, ACCURACY)
    return rows.assign(
        verdict=in_words(nominal, "too low", "no departure shown", "higher"),
        theory=in_words(theory, "differs", "agrees", "differs"),
    )


def _zipped(run: MonteCarlo, places: Mapping[str, Placement], known: Mask, level: float) -> pd.DataFrame:
    """The first intervals for one estimand: the parameter that is moved to the edge, if any is."""
    truths = np.array([place.theta for place in places.values()])
    moved = np.flatnonzero(np.ptp(truths, axis=0))
    k, j = int(moved[0] if moved.size else known.argmax()), run.levels.index(level)
    parts = []
    for position, interval in product(places, run.estimators):
        draws = run.draws(position, interval)
        truth, valid = draws.truth[:, k], draws.valid[:, k]
        columns = {"error": draws.error[:, k], "std_error": draws.std_error[:, k]}
        columns |= {"lower": draws.lower[:, k, j] - truth, "upper": draws.upper[:, k, j] - truth}
        keys = {"position": position, "interval": interval, "estimand": run.estimands[position][k]}
        parts.append(pd.DataFrame({**keys, **columns, "covered": draws.covered[:, k, j]})[valid])
    return pd.concat(parts, ignore_index=True)
