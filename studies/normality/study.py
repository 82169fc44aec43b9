"""How normal the estimates are: without constraint, at the edge of Λ, and under heavy tails."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import stats

from ietdmfc.base.arrays import Array, Mask, as_positive
from ietdmfc.base.exceptions import InputError, NumericalError
from ietdmfc.base.output.files import StrPath
from ietdmfc.diagnostics.estimands import estimand_errors, estimand_weights
from ietdmfc.diagnostics.exact.one_wall import Wall
from ietdmfc.diagnostics.montecarlo.conditions import Condition
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo
from ietdmfc.diagnostics.montecarlo.listings import counted
from ietdmfc.diagnostics.montecarlo.measures import Draws
from ietdmfc.diagnostics.verdicts.normality import (
    NORMAL,
    kurtosis_under_tails,
    mahalanobis,
    recursive_distances,
    shape_at_wall,
)
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.estimators import Estimator, Method
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.estimation.sets.error_sets import ErrorSet
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.framework.experiment import Experiment, estimable, left_out
from ietdmfc.studies.framework.lineup import only_estimable, with_own, without_mean_field
from ietdmfc.studies.framework.placements import BINDING, INSIDE, Placement, binding, placements, truths_table
from ietdmfc.studies.framework.record import Study, StudyKind
from ietdmfc.studies.framework.runner import Execution, Runner
from ietdmfc.studies.framework.shapes import STAND_IN, check_kept, error_set_or_box
from ietdmfc.studies.normality import findings, windows
from ietdmfc.studies.normality.findings import EDGE, FREE, HEAVY, JOINT, Series

# Below this share of its truth, a standard error would measure the rounding of estimate − truth.
_RESOLUTION = 1e-11


def normality_study(
    scenario: Scenario,
    *,
    replications: int | None = None,
    seed: int = 0,
    finite: int | None = None,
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

    With unknowns there is one part, ``"window"``: the MLE on ever longer windows. Its table ``windows`` shows
    how the bias and the skewness of each estimate fade.

    Parameters
    ----------
    scenario : Scenario
    replications : int, optional
        For each case: 20,000 by default, and at most 200,000. With unknowns, as many as about three minutes
        on one core allow.
    seed : int
    finite : int, optional
        Simulate a game among so many agents, and fit their exact likelihood. By default, infinitely many.
    tails : float
        The degrees of freedom of the Student's t innovations. Above 8, so that a kurtosis has an MCSE.
    estimators : dict of ``(model, paths, belief, rng) -> result``, optional
        Further estimators, as in `monte_carlo`, tested on the paths of the first part.
    jobs, scheduler, progress
        As in `monte_carlo`.
    checkpoint : path, optional
        A folder in which progress is kept. The same call resumes from it.

    Returns
    -------
    Study
        Its ``results["verdicts"]`` maps part → case → estimator → estimand → verdict.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> study = mf.normality_study(mf.example("ou"), replications=200)
    >>> study.results["verdicts"]["constrained"]["on the edge"]["mle"]["level"]
    'departs'
    """
    tails = as_positive("tails", tails)
    if tails <= 8:
        raise InputError(
            f"tails must be above 8, or a simulated kurtosis has no finite variance; got {tails:g}."
        )
    experiment = Experiment(scenario, finite)
    if replications is None:
        replications = windows.default_replications(experiment) if experiment.has_unknowns else 20_000
    runner = Runner(
        KIND,
        experiment,
        Execution(jobs, scheduler, checkpoint, progress),
        replications=replications,
        seed=seed,
        options={"tails": tails},
        objects={"estimators": estimators},
    )
    check_kept(runner.replications)
    if experiment.has_unknowns:
        return windows.normality(runner, experiment, estimators)
    model, theta = experiment.model, scenario.typical()[1]
    known = estimable(model, mean_field=True)
    error_set = error_set_or_box(scenario, model)
    places = placements(theta, error_set, model)
    free: dict[str, Estimator] = {"wls": Method("wls")}
    lineups: dict[str, Mapping[str, Estimator]] = {
        FREE: with_own(free | experiment.limit_estimator(model), estimators),
        EDGE: {"mle": Method("mle", error_set)},
        HEAVY: free,
    }
    population = experiment.population()

    def condition(grid: GaussianTransitions, at: Array, tails: float | None = None) -> Condition:
        return experiment.condition(grid, at, tails=tails, mean_field=experiment.is_game)

    parts = {
        FREE: {_steps(model): condition(model, theta)},
        EDGE: {key: condition(model, place.theta) for key, place in places.items()},
        HEAVY: {_steps(grid): condition(grid, theta, tails) for grid in _grids(experiment, known)},
    }
    runner.expect(sum(map(len, parts.values())))
    runs, series = {}, list[Series]()
    for part, cases in parts.items():
        # The part is in each name, since a condition's random numbers follow from its name.
        conditions = {f"{part}, {case}": one for case, one in cases.items()}
        lineup = only_estimable(lineups[part], known)
        runs[part] = runner.monte_carlo(part.replace(" ", "_"), conditions, lineup, keep=runner.replications)
        for case, one in cases.items():
            label, wall = (places[case].name, places[case].wall) if part == EDGE else (case, None)
            for name in lineup:
                series += _series(
                    runs[part].draws(f"{part}, {case}", name), (part, label, name), one, known, wall
                )

    checks, points = findings.judged(series)
    edge = _on_edge(runs[EDGE], places, error_set) if known[: len(theta)].all() else pd.DataFrame()
    tables = findings.tables(checks, edge)
    named = {(place.name,): place for place in places.values()}
    tables["truths"] = truths_table(named, ("case",), model.parameters)
    verdicts = findings.verdicts(checks)
    if BINDING in verdicts[EDGE]:
        # Scripts read the scenario's own truth under this key.
        verdicts[EDGE][INSIDE] = verdicts[EDGE][BINDING]
    return runner.finish(
        findings.ranking(checks),
        [
            population,
            STAND_IN if scenario.error_set is None else binding(places[INSIDE]),
            f"Heavy tails are Student's t with {tails:g} degrees of freedom.",
            findings.resolution(runner.replications),
            left_out(model, known),
            without_mean_field(runs[FREE], estimators),
        ],
        tables,
        method=findings.method(places, tails, checks),
        results={"verdicts": verdicts},
        data={"qq": points},
    )


KIND = StudyKind("normality", "Normality of the estimates", normality_study, findings.UNPRINTED)


def _steps(model: GaussianTransitions) -> str:
    return counted(len(model.times) - 1, "step")


def _grids(experiment: Experiment, known: Mask) -> list[GaussianTransitions]:
    """Even grids over the window: the coarsest that identifies what is ``known``, then three finer ones."""

    def serves(model: GaussianTransitions) -> bool:
        return bool(design_of(model).factor.estimable(estimand_weights(model))[known].all())

    model = experiment.model
    most = len(model.times) - 1
    steps = -(-len(model.parameters) // model.dimension)
    while steps < most and not serves(experiment.even_grid(steps)):
        steps = min(2 * steps, most)
    return list(filter(serves, (experiment.even_grid(steps * 4**power) for power in range(4))))


def _series(
    draws: Draws, key: tuple[str, str, str], condition: Condition, known: Mask, wall: Wall | None
) -> Iterator[Series]:
    """The estimands of one estimator in one case, and then their joint distance."""
    part, _, name = key
    model = condition.model
    factor, errors = design_of(model).factor, estimand_errors(model)
    positions = np.flatnonzero(known).tolist()
    lost = errors.total[known] <= _RESOLUTION * np.abs(draws.truth[0, known])
    if lost.any():
        raise NumericalError(
            f"The standard error of {condition.estimands[positions[lost.argmax()]]} is lost in the rounding "
            "of its true value, so the shape of its error cannot be seen. Raise D, or shorten T."
        )
    standardised = draws.standardised[:, known]
    exact: list[dict[str, float]] = [dict(NORMAL) if name == "wls" else {} for _ in positions]
    if condition.tails is not None:
        # A filter's innovations mix those that were drawn, so the formula does not hold behind one.
        kurtosis = np.full(len(positions), np.nan)
        if model.fully_observed:
            kurtosis = kurtosis_under_tails(factor, errors.weights[known], condition.tails)
        exact = [NORMAL | {"excess_kurtosis": value} for value in kurtosis.tolist()]
    for column, k in enumerate(positions):
        side = None if wall is None else (wall.distance, float(wall.correlation[k]))
        theory = exact[column] if side is None else shape_at_wall(*side)
        values = standardised[:, column]
        yield Series((*key, condition.estimands[k]), values[~np.isnan(values)], theory, wall=side)

    # Not what this grid identifies, which may be more than the schedule does.
    count = int(known[: len(model.parameters)].sum())
    if not count:
        return
    whole = standardised[~np.isnan(standardised[:, :count]).any(axis=1), :count]
    if part == FREE and name != "wls":
        # Another estimator may be exactly normal with another correlation than that of least squares.
        distances, count = recursive_distances(whole)
    else:
        distances = mahalanobis(whole, errors.weights[known][:count] @ factor.inverse)
    yield Series((*key, JOINT), distances, {}, count)


def _on_edge(run: MonteCarlo, places: Mapping[str, Placement], error_set: ErrorSet) -> pd.DataFrame:
    """How often the maximiser lies on the edge of Λ, beside the exact chance."""
    rows = []
    for key, place in places.items():
        estimates = run.draws(f"{EDGE}, {key}", "mle").estimate[:, : len(place.theta)]
        hits = pd.Series(error_set.active(estimates[~np.isnan(estimates[:, 0])]).any(axis=1), dtype=float)
        exact = np.nan if place.wall is None else float(stats.norm.sf(place.wall.distance))
        rows.append((place.name, hits.mean(), hits.sem(), exact))
    return pd.DataFrame(rows, columns=["case", "on_edge", "on_edge_mcse", "exact_on_edge"])
