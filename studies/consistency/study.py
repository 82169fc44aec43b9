"""The consistency study: does the error go to zero with more steps, more time, less noise or more agents?"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.exceptions import InputError, NumericalError, check_choice
from ietdmfc.base.output.files import StrPath
from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.estimands import estimand_names
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo
from ietdmfc.diagnostics.verdicts.rates import FEWEST_DESIGNS, ErrorCurve
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.estimators import Estimator, Method
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.consistency import findings, unknown_designs, unknown_rates
from ietdmfc.studies.consistency.ladders import REGIMES, Ladder, Rung, base_model, ladder_for
from ietdmfc.studies.consistency.points import PointEstimator
from ietdmfc.studies.framework.experiment import Experiment
from ietdmfc.studies.framework.record import Study, StudyKind
from ietdmfc.studies.framework.runner import Execution, Runner

REPLICATIONS = 1000
_ESTIMATOR = "estimator"
_CURVE = ["regime", "estimand", "size", "rmse", "rmse_mcse", "exact", "floor", "bias", "bias_mcse", "failed"]


def consistency_study(
    scenario: Scenario,
    *,
    replications: int | None = None,
    seed: int = 0,
    finite: int | None = None,
    regimes: Sequence[str] = tuple(REGIMES),
    estimator: Estimator | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> Study:
    """Follow the error of θ, and in a game that of the mean field (Theorem 4.1), along growing designs.

    With unknowns the error is a quantile, since it may have no variance, and ``"noise"`` is left out.

    Parameters
    ----------
    scenario : Scenario
    replications : int, default 1000
        For each design. With unknowns, as many as about three minutes on one core allow.
    seed : int
    finite : int, optional
        Simulate a game among so many agents, and fit their exact likelihood. By default, infinitely many.
    regimes : sequence of {"frequency", "window", "noise", "agents"}
    estimator : Estimator, optional
        By default the unconstrained maximum likelihood estimate, so that the scenario's error set cannot hold
        the error down. Your own is run on each path, and under ``"agents"`` its estimates are averaged.
    jobs, scheduler, progress
        As for `monte_carlo`.
    checkpoint : path, optional
        A folder in which progress is kept. The same call resumes from it.

    Returns
    -------
    Study
        Its ``results["verdicts"]`` maps regime → parameter → ``"consistent"``, ``"plateau"`` or
        ``"inconclusive"``. ``results["mean_field_verdicts"]`` does so for a game's last mean field.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> study = mf.consistency_study(mf.example("ou"), replications=200, regimes=["frequency", "window"])
    >>> study.results["verdicts"]
    {'frequency': {'level': 'plateau'}, 'window': {'level': 'consistent'}}
    """
    regimes = _chosen(regimes)
    if estimator is not None and (not callable(estimator) or getattr(estimator, "name", "") == "pooled"):
        raise InputError(
            f"estimator must fit each path on its own, as Method('wls') does; got {estimator!r:.80}."
        )
    experiment = Experiment(scenario, finite)
    if experiment.has_unknowns:
        designs = unknown_designs.designs_of(experiment, regimes)
        if replications is None:
            replications = unknown_designs.default_replications(experiment, designs)
    runner = Runner(
        KIND,
        experiment,
        Execution(jobs, scheduler, checkpoint, progress),
        replications=REPLICATIONS if replications is None else replications,
        seed=seed,
        options={"regimes": regimes},
        objects={"estimator": estimator is not None},
    )
    if experiment.has_unknowns:
        return unknown_rates.consistency(runner, designs, estimator)
    # This refuses a scenario with no truth, which the ladders would take for a fault of one design.
    scenario.typical()
    base = base_model(experiment)
    ladders = {regime: ladder_for(regime, experiment, base) for regime in regimes}
    if not any(ladder.rungs for ladder in ladders.values()):
        raise NumericalError(
            "The paths grow so large that their noise is lost to rounding, so nothing can be simulated. "
            "Shorten T. `precision` needs no simulation."
        )
    population = experiment.population()

    runner.expect(sum(len(ladder.rungs) for ladder in ladders.values()))
    runs: dict[str, MonteCarlo] = {}
    for part, pooled in (("single", False), ("pooled", True)):
        own = [regime for regime in regimes if (regime == "agents") == pooled]
        conditions = {_name(regime, rung): rung.condition for regime in own for rung in ladders[regime].rungs}
        if conditions:
            fits = estimator or Method("pooled" if pooled else "wls")
            points = PointEstimator(fits, averaged=pooled and estimator is not None)
            runs |= dict.fromkeys(
                conditions, runner.monte_carlo(part, conditions, {_ESTIMATOR: points}, keep=0)
            )

    names = estimand_names(base)
    rows = [row for regime in regimes for row in _measured(regime, ladders[regime], runs, base)]
    curves = pd.DataFrame(rows, columns=_CURVE)
    summary = pd.DataFrame(
        _judged(regime, name, ladders[regime], k, curves, runner.replications)
        for regime in regimes
        for k, name in enumerate(names)
    )
    results = {"verdicts": findings.verdicts(summary, slice(len(base.parameters)))}
    if experiment.is_game:
        results["mean_field_verdicts"] = findings.verdicts(summary, slice(len(base.parameters), None))
    return runner.finish(
        findings.ranking(summary),
        [
            population,
            "The estimate is unconstrained." if estimator is None else "",
            findings.reasons(summary),
        ],
        {
            "summary": Table(summary, "Verdicts and rates", findings.SUMMARY_NOTES),
            "curves": Table(curves, "Error at each design", findings.CURVE_NOTES),
        },
        method=findings.method(experiment, base, ladders, own=estimator is not None),
        results=results,
    )


KIND = StudyKind("consistency", "Consistency of the estimates", consistency_study, {})


def _chosen(regimes: Sequence[str]) -> list[str]:
    given = [regimes] if isinstance(regimes, str) else list(regimes)
    for regime in given:
        check_choice("regime", regime, REGIMES)
    if not given:
        raise InputError(f"regimes is empty. Choose from {', '.join(REGIMES)}.")
    return [regime for regime in REGIMES if regime in given]


def _name(regime: str, rung: Rung) -> str:
    # The name seeds the paths, so a window goes by its steps, which no unit of time changes.
    return f"{regime} {len(rung.condition.model.times) - 1 if regime == 'window' else int(rung.size)}"


def _measured(
    regime: str, ladder: Ladder, runs: Mapping[str, MonteCarlo], base: GaussianTransitions
) -> list[tuple[Any, ...]]:
    """The rows of the table of curves."""
    names = estimand_names(base)
    signs = np.ones(len(names))
    if regime == "agents" and base.mean_field is not None:
        # The engine measures the initial mean field, whose error is minus that of the private error.
        signs[len(base.states) : len(base.parameters)] = -1
    rows = []
    for k, name in enumerate(names):
        for rung in (rung for rung in ladder.rungs if rung.resolved[k]):
            condition = _name(regime, rung)
            measures = runs[condition].measures(condition, _ESTIMATOR)
            failed = int(runs[condition].failed(condition, _ESTIMATOR)[k])
            identified = np.isfinite(rung.exact[k])
            rmse, rmse_mcse, bias, bias_mcse = (
                part[k] if identified else np.nan for part in (*measures["rmse"], *measures["bias"])
            )
            theory = (rung.exact[k], ladder.floor[k])
            rows.append(
                (regime, name, rung.size, rmse, rmse_mcse, *theory, signs[k] * bias, bias_mcse, failed)
            )
    return rows


def _judged(
    regime: str, name: str, ladder: Ladder, k: int, curves: pd.DataFrame, replications: int
) -> dict[str, Any]:
    """A row of the summary."""
    own = curves[(curves.regime == regime) & (curves.estimand == name)]
    curve = ErrorCurve(
        **{key: own[key].to_numpy(float) for key in ("size", "bias", "bias_mcse", "exact")},
        error=own.rmse.to_numpy(float),
        error_mcse=own.rmse_mcse.to_numpy(float),
        floor=ladder.limit[k],
        bounded=ladder.bounded,
        failed=int(own.failed.sum()),
    )
    row = {"regime": regime, "estimand": name} | findings.judged(curve, replications)
    if len(own) < min(FEWEST_DESIGNS, len(ladder.rungs) + ladder.dropped):
        row |= {"verdict": "inconclusive", "reason": "its error is lost to rounding"}
    reason = row.pop("reason")
    return row | {
        "last_rmse": curve.error[-1] if len(own) else np.nan,
        "floor": ladder.floor[k],
        "reason": reason,
    }
