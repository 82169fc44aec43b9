"""The consistency study: does the error go to zero with more steps, more time, less noise or more agents?"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.arrays import Array, as_floats
from ietdmfc.base.exceptions import InputError, NumericalError, check_choice
from ietdmfc.base.limits import check_count
from ietdmfc.base.output.files import StrPath
from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.estimands import estimand_names, estimand_weights, mean_field_from
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo, monte_carlo
from ietdmfc.diagnostics.parallel.identities import identity
from ietdmfc.diagnostics.verdicts.rates import FEWEST_DESIGNS, GROWS, ErrorCurve, judge
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.estimators import Estimator, Method
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.consistency import findings as words
from ietdmfc.studies.consistency.ladders import REGIMES, Ladder, Rung, base_model, ladder_for
from ietdmfc.studies.framework.manifest import make_manifest
from ietdmfc.studies.framework.multiplicity import FEWEST_FOR_RATE
from ietdmfc.studies.framework.result import Study
from ietdmfc.studies.framework.resuming import checkpoint_file

REPLICATIONS = 1000
_ESTIMATOR = "estimator"
_CURVE = ["regime", "estimand", "size", "rmse", "rmse_mcse", "exact", "floor", "bias", "bias_mcse", "failed"]


def consistency_study(
    scenario: Scenario,
    *,
    replications: int | None = None,
    seed: int = 0,
    regimes: Sequence[str] = tuple(REGIMES),
    estimator: Estimator | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> Study:
    """Follow the error of θ, and in a game that of the mean field (Theorem 4.1), along growing designs.

    ``results["verdicts"]`` maps regime → parameter → ``"consistent"``, ``"plateau"`` or ``"inconclusive"``,
    and ``results["mean_field_verdicts"]`` does the same for a game's mean field at the end of the window.

    Parameters
    ----------
    replications : int, default 1000
        For each design.
    regimes : sequence of {"frequency", "window", "noise", "agents"}
    estimator : Estimator, optional
        By default the unconstrained maximum likelihood estimate, so that the scenario's error set cannot hold
        the error down. Your own is run on each path, and under ``"agents"`` its estimates are averaged.
    jobs, scheduler, progress
        As for `monte_carlo`.
    checkpoint : path, optional
        A folder in which progress is kept. The same call resumes from it.
    """
    regimes = _chosen(regimes)
    if estimator is not None and (not callable(estimator) or getattr(estimator, "name", "") == "pooled"):
        raise InputError(
            f"estimator must fit each path on its own, as Method('wls') does; got {estimator!r:.80}."
        )
    count = check_count("replications", REPLICATIONS if replications is None else replications, least=2)
    manifest = make_manifest(
        "consistency",
        scenario,
        replications=count,
        seed=seed,
        options={"regimes": regimes},
        unstored=[] if estimator is None else ["estimator"],
    )
    scenario.typical()
    base = base_model(scenario)
    ladders = {regime: ladder_for(regime, scenario, base) for regime in regimes}
    if not any(ladder.rungs for ladder in ladders.values()):
        raise NumericalError(
            "The paths grow so large that their noise is lost to rounding, so nothing can be simulated. "
            "Shorten T. `precision` needs no simulation."
        )

    runs: dict[str, MonteCarlo] = {}
    for name, pooled in (("single", False), ("pooled", True)):
        own = [regime for regime in regimes if (regime == "agents") == pooled]
        conditions = {_name(regime, rung): rung.condition for regime in own for rung in ladders[regime].rungs}
        if conditions:
            fits = estimator or Method("pooled" if pooled else "wls")
            run = monte_carlo(
                conditions,
                {_ESTIMATOR: _PointEstimator(fits, averaged=pooled and estimator is not None)},
                replications=count,
                seed=seed,
                keep=0,
                jobs=jobs,
                scheduler=scheduler,
                checkpoint=checkpoint_file(checkpoint, name),
                progress=progress,
            )
            runs |= dict.fromkeys(conditions, run)

    names = estimand_names(base)
    rows = [row for regime in regimes for row in _measured(regime, ladders[regime], runs, names, base)]
    curves = pd.DataFrame(rows, columns=_CURVE)
    summary = pd.DataFrame(
        _judged(regime, name, ladders[regime], k, curves, count)
        for regime in regimes
        for k, name in enumerate(names)
    )
    tables = {
        "summary": Table(summary, "Verdicts and rates", words.SUMMARY_NOTES),
        "curves": Table(curves, "Error at each design", words.CURVE_NOTES),
    }
    failures = pd.concat([run.failures().frame for run in dict.fromkeys(runs.values())], ignore_index=True)
    if len(failures):
        tables["failures"] = Table(failures.drop(columns="estimator"), "Failed replications")

    def verdicts(rows: slice) -> dict[str, dict[str, str]]:
        parts = {regime: summary[summary.regime == regime].iloc[rows] for regime in regimes}
        return {regime: dict(zip(part.estimand, part.verdict, strict=True)) for regime, part in parts.items()}

    split = len(base.parameters)
    return Study(
        finding=words.finding(summary, game=base.mean_field is not None),
        tables=tables,
        manifest=manifest,
        method=words.method(scenario, base, ladders, own=estimator is not None),
        results={"verdicts": verdicts(slice(split))}
        | ({"mean_field_verdicts": verdicts(slice(split, None))} if names[split:] else {}),
    )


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


@dataclass(frozen=True)
class _Points:
    """Estimates in the form that the engine reads. This study scores no intervals."""

    params: Array
    field: Array

    @property
    def bse(self) -> Array:
        return np.zeros_like(self.params)

    def conf_int(self, alpha: float = 0.05) -> Array:
        return np.stack([self.params, self.params], axis=-1)

    def mean_field(self, time: float) -> "_Points":
        return _Points(self.field, self.field)


@identity("_PointEstimator", "estimator", "averaged")
@dataclass(frozen=True)
class _PointEstimator:
    """``estimator`` reduced to its estimates of θ and of the mean field, averaged over agents if asked."""

    estimator: Estimator
    averaged: bool

    def __call__(
        self, model: GaussianTransitions, paths: Array, belief: Array | None, rng: np.random.Generator
    ) -> _Points:
        # The beliefs are needed again, and a user's estimator may work on them in place.
        result: Any = self.estimator(model, paths, None if belief is None else belief.copy(), rng)
        params, count = np.atleast_2d(as_floats("params", result.params)), len(model.parameters)
        shape = (1 if getattr(self.estimator, "name", "") == "pooled" else len(paths), count)
        if params.shape != shape:
            raise InputError(f"The estimator gave params of shape {params.shape}; expected {shape}.")
        field = params[:, :0]
        if model.mean_field is not None and belief is not None:
            if hasattr(result, "mean_field"):
                field = np.atleast_2d(result.mean_field(float(model.times[-1])).params)
            else:
                field = mean_field_from(params, model, belief)
            if self.averaged:
                # Agents share the initial mean field, which is each one's belief less its private error.
                params = np.hstack([params[:, : count // 2], belief - params[:, count // 2 :]])
        # What is not identified has no estimate, and that is no failure of the estimator.
        both = np.where(
            design_of(model).factor.estimable(estimand_weights(model)), np.hstack([params, field]), 0
        )
        both = both.mean(axis=0, keepdims=True) if self.averaged else both
        return _Points(both[:, :count], both[:, count:])


def _measured(
    regime: str,
    ladder: Ladder,
    runs: dict[str, MonteCarlo],
    names: tuple[str, ...],
    base: GaussianTransitions,
) -> list[tuple[Any, ...]]:
    """The rows of the table of curves."""
    signs, n = np.ones(len(names)), base.dimension
    if regime == "agents" and base.mean_field is not None:
        # The engine scores the initial mean field, whose error is the private error's with the sign changed.
        signs[n : 2 * n] = -1
    rows = []
    for k, name in enumerate(names):
        for rung in (rung for rung in ladder.rungs if rung.resolved[k]):
            run, where = runs[_name(regime, rung)], (_name(regime, rung), _ESTIMATOR)
            measures, shown = run.measures(*where), 1.0 if np.isfinite(rung.exact[k]) else np.nan
            rmse, bias = ([shown * part[k] for part in measures[key]] for key in ("rmse", "bias"))
            theory, failed = (rung.exact[k], ladder.floor[k]), int(run.failed(*where)[k])
            rows.append((regime, name, rung.size, *rmse, *theory, signs[k] * bias[0], bias[1], failed))
    return rows


def _judged(
    regime: str, name: str, ladder: Ladder, k: int, curves: pd.DataFrame, count: int
) -> dict[str, Any]:
    """A row of the summary."""
    own = curves[(curves.regime == regime) & (curves.estimand == name)]
    columns = {
        key: own[key].to_numpy(float) for key in ("size", "rmse", "rmse_mcse", "bias", "bias_mcse", "exact")
    }
    curve = ErrorCurve(**columns, floor=ladder.floor[k], bounded=ladder.bounded, failed=int(own.failed.sum()))
    verdict, reason, rate, exact_rate = judge(curve)
    if len(own) < min(FEWEST_DESIGNS, len(ladder.rungs) + ladder.dropped):
        verdict, reason = "inconclusive", "its error is lost to rounding"
    if count < FEWEST_FOR_RATE and (verdict != "inconclusive" or reason in GROWS):
        verdict, reason = "inconclusive", f"fewer than {FEWEST_FOR_RATE} replications"
    return {
        "regime": regime,
        "estimand": name,
        "verdict": verdict,
        "rate": rate.value,
        "rate_lower": rate.lower,
        "rate_upper": rate.upper,
        "exact_rate": exact_rate,
        "last_rmse": curve.rmse[-1] if len(own) else np.nan,
        "floor": curve.floor,
        "reason": reason,
    }
