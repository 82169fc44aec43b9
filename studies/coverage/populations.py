"""The part of the coverage study that draws an agent's path from populations of several sizes."""

from collections.abc import Mapping, Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ietdmfc.base.arrays import Array, Mask
from ietdmfc.base.limits import check_count
from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.exact.mismatch import ErrorLaw
from ietdmfc.diagnostics.montecarlo.conditions import Condition
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo
from ietdmfc.diagnostics.montecarlo.listings import measure_cells
from ietdmfc.diagnostics.montecarlo.measures import quantile
from ietdmfc.estimation.estimators import Method
from ietdmfc.studies.framework.experiment import LIMIT, Experiment
from ietdmfc.studies.framework.lineup import only_estimable
from ietdmfc.studies.framework.runner import Runner

FINITE = "finite"
_ESTIMATOR = "wald"
# The simulated factor is a quantile, so it needs replications kept whole.
_KEPT = 20_000


def sizes_of(experiment: Experiment, agents: Sequence[int] | None) -> list[int]:
    """The population sizes to study: none for an SDE."""
    if agents is None and not experiment.is_game:
        return []
    experiment.scenario.require_game("agents")
    asked = (2, 10, 100) if agents is None else np.ravel(agents).tolist()
    own = experiment.scenario.require_population("A coverage study of a game").agents
    return sorted({check_count("agents", size) for size in (*asked, own, experiment.finite or own)})


def _name(size: int, likelihood: str) -> str:
    return f"N = {size}, {likelihood} likelihood"


def study_sizes(
    runner: Runner,
    experiment: Experiment,
    times: Array,
    sizes: Sequence[int],
    levels: Sequence[float],
    known: Mask,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Fit paths among each number of agents by the limit's likelihood and by their own.

    Returns the rows on coverage, and those on the factor that mends the limit's interval.
    """
    scenario = experiment.scenario
    limit = scenario.transitions(times)
    conditions = {}
    for size in sizes:
        model = scenario.transitions(times, finite=size)
        for likelihood, fitted in ((LIMIT, limit), (FINITE, None)):
            condition = Condition(model, *scenario.typical(), fitted=fitted, mean_field=True)
            conditions[_name(size, likelihood)] = condition
    estimators = only_estimable({_ESTIMATOR: Method("wls")}, known)
    run = runner.monte_carlo("populations", conditions, estimators, levels=levels, keep=_KEPT)
    laws = {size: experiment.limit_law(size, times) for size in sizes}
    return _coverage_rows(run, laws, known), _factor_rows(run, laws, known, len(limit.parameters))


def _coverage_rows(run: MonteCarlo, laws: Mapping[int, ErrorLaw], known: Mask) -> pd.DataFrame:
    """A row for each size, likelihood, estimand and level."""
    rows = []
    for (size, law), likelihood in product(laws.items(), (LIMIT, FINITE)):
        name = _name(size, likelihood)
        measures = {level: run.measures(name, _ESTIMATOR, level) for level in run.levels}
        counts = run.replications - run.failed(name, _ESTIMATOR)
        for k, level in product(np.flatnonzero(known), run.levels):
            rows.append(
                {"agents": size, "likelihood": likelihood, "estimand": run.estimands[name][k]}
                | {"level": level, "n": int(counts[k])}
                | measure_cells(measures[level], k, ["coverage"])
                | {"exact": law.coverage(level)[k] if likelihood == LIMIT else level}
                | measure_cells(measures[level], k, ["width"])
            )
    return pd.DataFrame(rows)


def _factor_rows(run: MonteCarlo, laws: Mapping[int, ErrorLaw], known: Mask, parameters: int) -> pd.DataFrame:
    """The factor that makes the limit likelihood's interval for each coordinate of the mean field exact."""
    rows = []
    for size, law in laws.items():
        name = _name(size, LIMIT)
        draws = run.draws(name, _ESTIMATOR)
        for k, level in product(parameters + np.flatnonzero(known[parameters:]), run.levels):
            standardised = np.abs(draws.error[:, k] / draws.std_error[:, k])[draws.valid[:, k]]
            simulated = quantile(standardised / ndtri((1 + level) / 2), level)
            factor = law.spread[k] / law.stated[k]
            rows.append((size, run.estimands[name][k], level, factor, *map(float, simulated)))
    columns = ["agents", "estimand", "level", "factor", "simulated", "simulated_mcse"]
    return pd.DataFrame(rows, columns=columns)


def offered(factors: pd.DataFrame) -> list[dict[str, Any]]:
    """One factor for each size and level: the largest, so that every coordinate is covered."""
    largest = factors.dropna(subset="factor").groupby(["agents", "level"], as_index=False).factor.max()
    return list(largest.to_dict("records"))


def _segment_factors(experiment: Experiment) -> pd.DataFrame:
    """The exact factor on each stretch of the schedule that ends in a modification."""
    scenario = experiment.scenario
    size = scenario.require_population().agents
    rows = []
    for first, last in pairwise([0, *scenario.require_schedule().indices(scenario.require_game().T)]):
        times = scenario.times[first : last + 1]
        law = experiment.limit_law(size, times)
        factor = (law.spread / law.stated)[len(scenario.parameters) :].max()
        rows.append((size, times[0], times[-1], factor))
    return pd.DataFrame(rows, columns=["agents", "start", "end", "factor"])


def tables(
    experiment: Experiment, rows: pd.DataFrame, factors: pd.DataFrame, notes: tuple[str, ...]
) -> dict[str, Table]:
    """The tables on finite populations."""
    kinds = "limit is the likelihood for N → ∞, and finite the exact one for N agents. Λ is not used."
    found = {"populations": Table(rows, "Coverage of the Wald interval among N agents", (kinds, *notes[1:]))}
    if len(factors):
        meaning = (
            "The factor is exact, and the same at every level because the error is Gaussian. The simulated "
            "one is the level's quantile of |error| / half-width, and n/a where the replications are too few."
        )
        title = "Factor on the half-width of the limit likelihood's interval for the mean field"
        found["interval_factors"] = Table(factors, title, (meaning,))
        if experiment.scenario.require_schedule().modify_at:
            note = "The factor depends on the window. Give until= to calibrate an interval on a shorter one."
            title = "The exact factor on each stretch before a modification"
            found["segment_factors"] = Table(_segment_factors(experiment), title, (note,))
    return found
