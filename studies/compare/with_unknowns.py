"""The comparison of estimators where coefficients are unknown, so that errors may have no variance."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo
from ietdmfc.diagnostics.montecarlo.listings import measure_cells
from ietdmfc.diagnostics.montecarlo.quantiles import ERROR_QUANTILE, error_ratio
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.estimators import Estimator, Method
from ietdmfc.studies.compare import findings
from ietdmfc.studies.compare.findings import ALIKE, KEYS, LEVEL
from ietdmfc.studies.compare.shortcuts import shortcuts_of
from ietdmfc.studies.framework.experiment import Experiment
from ietdmfc.studies.framework.lineup import with_own
from ietdmfc.studies.framework.multiplicity import CORRECTION, in_words, mean_departures, share_departures
from ietdmfc.studies.framework.placements import INSIDE
from ietdmfc.studies.framework.record import Study
from ietdmfc.studies.framework.runner import ON_FITS, ON_QUANTILES, Runner
from ietdmfc.studies.framework.workload import affordable, fit_seconds

REFERENCE = "mle"
# Two searches for one maximum end about this near to each other, as a share of the error.
_SAME = 1e-3
_MEASURES = ("bias", "rmse", "empirical_se", "model_se")
_COUNTS = ["failed", "at_bound"]


def _grids(experiment: Experiment) -> dict[str, GaussianTransitions]:
    """The schedule's grid, and one ten times as coarse, or else ten times as fine."""
    steps = len(experiment.model.times) - 1
    few = max(steps // 10, 10 * len(experiment.parameters))
    if steps >= 2 * few:
        return {"fine": experiment.model, "coarse": experiment.even_grid(few)}
    return {"fine": experiment.even_grid(10 * steps), "coarse": experiment.model}


def default_replications(experiment: Experiment) -> int:
    """As many as a few minutes allow."""
    seconds = sum(fit_seconds(experiment, len(model.times)) for model in _grids(experiment).values())
    return affordable(seconds * (1 + 1.5 * len(shortcuts_of(experiment))))


def compare(runner: Runner, experiment: Experiment, estimators: Mapping[str, Estimator] | None) -> Study:
    """Maximum likelihood against each shortcut, and against the user's ``estimators``."""
    models = _grids(experiment)
    shortcuts = shortcuts_of(experiment)
    undefined = [name for name, one in shortcuts.items() if not one.on_grids(models)]
    lineup = with_own(
        {REFERENCE: Method("mle", experiment.scenario.error_set, "wald"), **shortcuts}, estimators
    )
    population = experiment.population()
    run = runner.monte_carlo(
        "estimators",
        {f"{grid} grid": experiment.condition(model) for grid, model in models.items()},
        {name: one for name, one in lineup.items() if name not in undefined},
        levels=(LEVEL,),
    )
    rows = [
        {"position": INSIDE, "grid": grid}
        | _row(runner, run, f"{grid} grid", k, name)
        | {"cramer_rao": bound}
        for grid, model in models.items()
        for k, bound in enumerate(experiment.expected_errors(model))
        for name in run.estimators
    ]
    frame = _judged(pd.DataFrame(rows), runner.replications)
    steps = {grid: len(model.times) - 1 for grid, model in models.items()}
    method = [
        f"Each replication is one exact path at the truth, on {steps['fine']:,} or {steps['coarse']:,} "
        f"steps. Every estimator gets the same paths. {ON_FITS}",
        "mle maximises the exact likelihood, and the others that of a simpler model. All have Wald "
        "intervals. " + " ".join(one.meaning for one in shortcuts.values()),
        f"{ON_QUANTILES} A ratio of errors is judged by a t test on its logarithm, with a standard error "
        "from resampling the paths. A bias is judged by a sign test, and coverage by a binomial test. "
        f"{CORRECTION}",
    ]
    return runner.finish(
        findings.ranking(frame, REFERENCE, "error_ratio"),
        [
            population,
            experiment.unidentified(),
            findings.faults(frame),
            f"The grids have {steps['fine']:,} and {steps['coarse']:,} steps, and the error is the size that "
            "80% of errors stay within.",
            *(shortcuts[name].undefined for name in undefined),
        ],
        _tables(frame) | {"truths": experiment.truths()},
        method="\n\n".join(method),
        results={"steps": steps},
        timings=findings.timings(run, [(INSIDE, grid) for grid in models]),
    )


def _row(runner: Runner, run: MonteCarlo, condition: str, k: int, name: str) -> dict[str, Any]:
    errors, reference = (run.draws(condition, one).error[:, k] for one in (name, REFERENCE))
    ratio = error_ratio(errors, reference)
    return (
        {"estimand": run.estimands[condition][k], "estimator": name}
        | runner.cells(run, condition, name, k)
        | measure_cells(run.measures(condition, name), k, _MEASURES)
        | measure_cells({"error_ratio": ratio}, ())
        | {"above": (errors > 0).sum(), "off": np.count_nonzero(np.nan_to_num(errors))}
    )


def _judged(rows: pd.DataFrame, replications: int) -> pd.DataFrame:
    with np.errstate(divide="ignore"):
        gaps = np.log(rows.error_ratio.where(rows.estimator != REFERENCE))
    accuracy = mean_departures(gaps, rows.error_ratio_mcse / rows.error_ratio, replications, _SAME)
    # So many failures that the error is infinite leave no ratio, and are worse than any.
    infinite = rows.failed > (1 - ERROR_QUANTILE) * replications
    excused = infinite.groupby([rows.grid, rows.estimand]).transform("first")
    accuracy = np.where(infinite & ~excused, 1.0, accuracy)
    bias = share_departures(rows.above / rows.off, rows.off, 0.5)
    coverage = share_departures(rows.coverage, replications, LEVEL)
    return rows.drop(columns=["above", "off"]).assign(
        verdict=in_words(accuracy, "better", ALIKE, "worse"),
        bias_verdict=in_words(bias, "biased", "none shown", "biased"),
        coverage_verdict=in_words(coverage, "too low", "no departure shown", "higher"),
    )


def _tables(frame: pd.DataFrame) -> dict[str, Table]:
    def with_mcse(*names: str) -> list[str]:
        return [column for name in names for column in (name, f"{name}_mcse")]

    summary = frame[KEYS + _COUNTS + with_mcse("median_bias", "error_quantile", "coverage", "bias", "rmse")]
    printed = [name for name in summary if name not in with_mcse("bias", "rmse")]
    paired = frame.loc[frame.estimator != REFERENCE, [*KEYS, *with_mcse("error_ratio"), "verdict"]]
    measures = frame.drop(columns=[*with_mcse("error_ratio"), "verdict"])
    moments = [*KEYS[1:], *with_mcse(*_MEASURES), "cramer_rao", "bias_verdict", "coverage_verdict"]
    notes = (f"Coverage is that of the 95% Wald interval. {ON_QUANTILES}",)
    caution = (
        "These are over the fits that succeeded. Under heavy tails they, and their MCSE, are unreliable.",
    )
    return {
        "summary": Table(summary, "Median bias, error and coverage", notes, columns=printed),
        "paired": Table(paired.reset_index(drop=True), "The error over that of mle, on the same paths"),
        "measures": Table(measures, "Moments of the errors, and verdicts", caution, columns=moments),
    }
