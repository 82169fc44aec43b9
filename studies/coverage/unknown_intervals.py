"""The coverage study where coefficients are unknown, so that no interval is exact."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd

from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.estimators import Estimator, Method
from ietdmfc.studies.coverage import findings
from ietdmfc.studies.framework.experiment import Experiment
from ietdmfc.studies.framework.lineup import with_own
from ietdmfc.studies.framework.multiplicity import CORRECTION
from ietdmfc.studies.framework.placements import INSIDE
from ietdmfc.studies.framework.record import Study
from ietdmfc.studies.framework.runner import ON_FITS, Runner
from ietdmfc.studies.framework.workload import affordable, fit_seconds

#: A profile interval costs several fits at each level, so by default there is one.
LEVELS = (0.95,)
BOOTSTRAP = "bootstrap"
_NOTES = (
    "A fit that failed counts as a miss. The width is n/a where half of the intervals have no end.",
    findings.NOTES[-1],
)
_METHOD = (
    "wald is the estimate plus and minus a multiple of its standard error, cut to the bounds. At a bound, "
    "where there is no standard error, the profile interval stands in. profile holds the values that the "
    "likelihood ratio accepts against chi-square. bootstrap, if asked for, simulates that test's critical "
    "values, on the first of the same paths.\n\nCoverage is tested against the level by exact binomial "
    f"tests. {CORRECTION}"
)


def default_replications(experiment: Experiment, levels: Sequence[float]) -> int:
    """As many as a few minutes allow."""
    rows = len(experiment.model.times)
    return affordable(fit_seconds(experiment, rows) + fit_seconds(experiment, rows, len(levels)))


def coverage(
    runner: Runner,
    experiment: Experiment,
    model: GaussianTransitions,
    levels: Sequence[float],
    bootstrap: int,
    estimators: Mapping[str, Estimator] | None,
) -> Study:
    """The Wald and profile intervals and the user's, and in the first ``bootstrap`` replications that one."""
    level = findings.main_level(levels)
    error_set = experiment.scenario.error_set
    built_in = {name: Method("mle", error_set, name) for name in ("wald", "profile", BOOTSTRAP)}
    lineup = with_own(built_in, estimators)
    slow = {BOOTSTRAP: lineup.pop(BOOTSTRAP)}
    conditions = {INSIDE: experiment.condition(model)}
    population = experiment.population(model.times)
    runs = [runner.monte_carlo("positions", conditions, lineup, levels=levels)]
    if bootstrap:
        runs.append(runner.monte_carlo(BOOTSTRAP, conditions, slow, levels=(level,), replications=bootstrap))

    rows = findings.judged(pd.concat([_rows(runner, run) for run in runs], ignore_index=True))
    # The zip plot is for the estimand that is covered least.
    least = rows[rows.level == level].sort_values("coverage", kind="stable").estimand.iloc[0]
    k = experiment.parameters.index(least)
    zipped = [findings.zipped(run, {INSIDE: INSIDE}, k, level, experiment.bounds[k]) for run in runs]
    paths = f"Each replication is one exact path at the truth, on {len(model.times) - 1:,} steps. {ON_FITS}"
    return runner.finish(
        findings.ranking(rows, level),
        [
            population,
            experiment.unidentified(),
            f"A path has {len(model.times) - 1:,} steps on [0, {model.times[-1]:g}].",
            findings.other_levels(rows, level),
            findings.resolution(rows, level, runner.replications),
            f"The bootstrap has {bootstrap:,} replications." if bootstrap else "",
        ],
        {
            "summary": findings.summary(rows, level, experiment, _NOTES),
            "levels": findings.every_level(rows, experiment, _NOTES),
            "truths": experiment.truths(),
        },
        method=f"{paths}\n\n{_METHOD}",
        results={"level": level},
        data={"zip": pd.concat(zipped, ignore_index=True)},
    )


def _rows(runner: Runner, run: MonteCarlo) -> pd.DataFrame:
    """A row for each interval, estimand and level."""
    rows = []
    for interval, (k, estimand), level in product(
        run.estimators, enumerate(run.estimands[INSIDE]), run.levels
    ):
        cells = runner.cells(run, INSIDE, interval, k, level)
        rows.append(
            {"position": INSIDE, "interval": interval, "estimand": estimand, "level": level}
            | {name: cells[name] for name in ("n", "failed", "at_bound", "coverage", "coverage_mcse")}
            | {"exact": np.nan}
            | {name: cells[name] for name in ("median_width", "median_width_mcse")}
        )
    return pd.DataFrame(rows)
