"""The normality study where coefficients are unknown: how bias and skew fade as the window grows."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.exceptions import InputError, NumericalError
from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.exact.targets import is_constant
from ietdmfc.diagnostics.montecarlo.listings import measure_cells
from ietdmfc.diagnostics.montecarlo.measures import Draws
from ietdmfc.diagnostics.montecarlo.resolution import check_resolution
from ietdmfc.diagnostics.verdicts.normality import normal_checks, recursive_distances
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.estimators import Estimator, Method
from ietdmfc.studies.framework.experiment import Experiment
from ietdmfc.studies.framework.lineup import with_own
from ietdmfc.studies.framework.record import Study
from ietdmfc.studies.framework.runner import ON_FITS, Runner
from ietdmfc.studies.framework.workload import affordable, fit_seconds
from ietdmfc.studies.normality import findings
from ietdmfc.studies.normality.findings import JOINT, WINDOW, Series

_MOST_STEPS = 4096
_FEWEST_WINDOWS = 3
_NOTE = (
    "Of the estimates themselves, over the fits that succeeded. Where tails are heavy the mean and the "
    "skewness swing from seed to seed, whatever their MCSE: read the median bias."
)


def _longer(experiment: Experiment, steps: int) -> GaussianTransitions | None:
    """So many of the schedule's steps, if they are affordable and leave an unstable path its noise."""
    if steps > _MOST_STEPS:
        return None
    try:
        model = experiment.transitions(experiment.scenario.times[1] * np.arange(steps + 1))
        check_resolution(experiment.condition(model))
    except (InputError, NumericalError):
        return None
    return model


def _models(experiment: Experiment) -> list[GaussianTransitions]:
    """The scenario's window and longer ones at its step, each four times the last, or else shorter ones."""
    times = experiment.scenario.times
    steps = len(times) - 1
    factors = [4, 16, 64] if is_constant(experiment.truth.model) else []
    longer = [model for factor in factors if (model := _longer(experiment, steps * factor)) is not None]
    shorter = [steps // 2**k for k in reversed(range(1, _FEWEST_WINDOWS - len(longer)))]
    grids = [times[: count + 1] for count in shorter if count > 2 * len(experiment.parameters)]
    return [*map(experiment.transitions, [*grids, times]), *longer]


def default_replications(experiment: Experiment) -> int:
    """As many as a few minutes allow."""
    return affordable(sum(fit_seconds(experiment, len(model.times)) for model in _models(experiment)))


def normality(runner: Runner, experiment: Experiment, estimators: Mapping[str, Estimator] | None) -> Study:
    """Maximum likelihood and the user's ``estimators`` on each window."""
    models = {f"a window of {model.times[-1]:.6g}": model for model in _models(experiment)}
    lineup = with_own({"mle": Method("mle", experiment.scenario.error_set, "wald")}, estimators)
    population = experiment.population()
    # A name seeds the paths, so it counts steps, which no unit of time changes.
    names = {case: f"{len(model.times) - 1} steps" for case, model in models.items()}
    conditions = {names[case]: experiment.condition(model) for case, model in models.items()}
    run = runner.monte_carlo(WINDOW, conditions, lineup)

    series, rows = list[Series](), []
    for case, model in models.items():
        for name in lineup:
            draws = run.draws(names[case], name)
            series += _series(draws, (WINDOW, case, name), experiment.parameters)
            for k, estimand in enumerate(experiment.parameters):
                cells = runner.cells(run, names[case], name, k)
                rows.append(
                    {"window": model.times[-1], "estimator": name, "estimand": estimand}
                    | {key: cells[key] for key in ("failed", "at_bound", "median_bias", "median_bias_mcse")}
                    | measure_cells(run.measures(names[case], name), k, ["bias"])
                    | _skewness(draws, k)
                )
    checks, points = findings.judged(series)
    shapes = Table(pd.DataFrame(rows), "Bias and skewness by the length of the window", (_NOTE,))
    step = experiment.scenario.times[1]
    method = (
        f"Each replication is one exact path at the truth, at the step {step:g}. {ON_FITS} Every error is "
        "divided by the standard error that its fit reports, and is compared with N(0, 1) itself. An "
        "estimate at a bound has no standard error, so it is counted beside the plots and not drawn in them. "
        "The Mahalanobis distances use a correlation that is learnt from the earlier replications."
    )
    return runner.finish(
        findings.ranking(checks),
        [
            population,
            experiment.unidentified(),
            f"The step is {step:g}.",
            findings.resolution(runner.replications),
        ],
        findings.tables(checks, pd.DataFrame()) | {"windows": shapes, "truths": experiment.truths()},
        method=f"{method}\n\n{findings.on_tests(checks)}",
        results={"verdicts": findings.verdicts(checks)},
        data={"qq": points},
    )


def _series(draws: Draws, key: tuple[str, str, str], estimands: tuple[str, ...]) -> Iterator[Series]:
    """Each estimand's standardised errors, and then the joint distance of those that have any."""
    standardised = draws.standardised
    usable = np.isfinite(standardised)
    for k, estimand in enumerate(estimands):
        yield Series((*key, estimand), standardised[usable[:, k], k], {})
    given = usable.any(axis=0)
    whole = standardised[usable[:, given].all(axis=1)][:, given]
    if given.any() and len(whole) > given.sum() + 2:
        distances, freedom = recursive_distances(whole)
        yield Series((*key, JOINT), distances, {}, freedom)


def _skewness(draws: Draws, k: int) -> dict[str, Any]:
    errors = draws.error[draws.valid[:, k], k]
    skewness = normal_checks(errors)["skewness"] if len(errors) > 1 else (np.nan, np.nan)
    return {"skewness": skewness[0], "skewness_mcse": skewness[1]}
