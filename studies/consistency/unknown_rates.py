"""The consistency study where coefficients are unknown: errors are quantiles, and theory is approximate."""

from dataclasses import dataclass
from functools import lru_cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ietdmfc.base.arrays import Array, as_floats
from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.exact.targets import is_constant
from ietdmfc.diagnostics.montecarlo.conditions import Condition
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo
from ietdmfc.diagnostics.montecarlo.quantiles import error_correlation
from ietdmfc.diagnostics.parallel.identities import identity
from ietdmfc.diagnostics.verdicts.rates import TAIL, ErrorCurve
from ietdmfc.estimation.coefficients.unknown_transitions import UnknownTransitions
from ietdmfc.estimation.estimators import Estimator, Method
from ietdmfc.studies.consistency import findings
from ietdmfc.studies.consistency.unknown_designs import NO_NOISE, Designs, has_floor
from ietdmfc.studies.framework.experiment import Experiment
from ietdmfc.studies.framework.record import Study
from ietdmfc.studies.framework.runner import ON_FITS, ON_QUANTILES, Runner

_CELLS = ["error_quantile", "error_quantile_mcse", "median_bias", "median_bias_mcse", "failed", "at_bound"]


@identity("EstimatesAlone", "estimator", "averaged")
@dataclass(frozen=True)
class EstimatesAlone:
    """``estimator`` reduced to its estimates, which spares the intervals, averaged over agents if asked."""

    estimator: Estimator
    averaged: bool = False

    def __call__(self, model: Any, paths: Array, belief: Array | None, rng: np.random.Generator) -> Any:
        # The beliefs are needed again, and a user's estimator may work on them in place.
        result = self.estimator(model, paths, None if belief is None else belief.copy(), rng)
        params = np.array(as_floats("params", result.params), ndmin=2)
        if not self.averaged:
            return SimpleNamespace(params=params, parameters=getattr(result, "parameters", None))
        if belief is not None:
            # Agents share the initial mean field, which is each one's belief less its private error.
            private = slice(belief.shape[1], 2 * belief.shape[1])
            params[:, private] = belief - params[:, private]
        names = None if belief is not None else getattr(result, "parameters", None)
        return SimpleNamespace(params=params.mean(axis=0), parameters=names)


@identity("Thinned", "estimator", "experiment", "stride")
@dataclass(frozen=True, eq=False)
class Thinned:
    """``estimator``, given only every ``stride``-th reading."""

    estimator: Estimator
    experiment: Experiment
    stride: int

    def __call__(self, model: Any, paths: Array, belief: Array | None, rng: np.random.Generator) -> Any:
        thinned: Any = _transitions(self.experiment, model.times[:: self.stride].tobytes())
        return self.estimator(thinned, paths[:, :: self.stride], belief, rng)


@lru_cache(maxsize=TAIL)
def _transitions(experiment: Experiment, times: bytes) -> UnknownTransitions:
    return experiment.unknown_transitions(np.frombuffer(times))


class _Regime(NamedTuple):
    """The run of one regime, and for each size the names of its condition and of its estimator."""

    run: MonteCarlo
    cells: dict[float, tuple[str, str]]


def _run(
    runner: Runner, regime: str, conditions: dict[float, Condition], estimator: Estimator | None
) -> _Regime:
    pooled = regime == "agents"
    name = "mle" if estimator is None else "your estimator"
    fits = EstimatesAlone(
        estimator or Method("pooled" if pooled else "wls"), pooled and estimator is not None
    )
    if _share_paths(runner.experiment, regime):
        finest = max(conditions)
        cells = {size: (regime, f"{name} on {size:,.0f} steps") for size in conditions}
        lineup = {cells[size][1]: Thinned(fits, runner.experiment, int(finest / size)) for size in conditions}
        return _Regime(runner.monte_carlo(regime, {regime: conditions[finest]}, lineup), cells)
    # A name seeds the paths, so it counts rows, which no unit of time changes.
    cells = {
        size: (f"{regime} {one.agents * len(one.model.times)}", name) for size, one in conditions.items()
    }
    named = {cells[size][0]: one for size, one in conditions.items()}
    return _Regime(runner.monte_carlo(regime, named, {name: fits}), cells)


def _share_paths(experiment: Experiment, regime: str) -> bool:
    """Whether the designs thin one path. A plateau then shows with far fewer replications.

    A control that is held for a step makes each step another system.
    """
    return regime == "frequency" and not experiment.scenario.hold


def _curve(runner: Runner, regime: _Regime, k: int) -> pd.DataFrame:
    """A row for each design of estimand ``k``."""
    rows = [{"size": size} | runner.cells(regime.run, *cell, k) for size, cell in regime.cells.items()]
    curve = pd.DataFrame(rows)[["size", *_CELLS]]
    if regime.run.estimands[regime.run.conditions[0]][k] != runner.experiment.parameters[k]:
        # Pooled agents estimate the initial mean field, which errs against the private error.
        curve["median_bias"] *= -1
    return curve


def consistency(runner: Runner, designs: Designs, estimator: Estimator | None) -> Study:
    """Follow maximum likelihood, or the user's ``estimator``, along ``designs``."""
    experiment = runner.experiment
    population = experiment.population()
    parts, rows = [], []
    for done, (name, conditions) in enumerate(designs.items()):
        # The regimes cost about the same, whether their designs are conditions or share one.
        runner.expect((len(designs) - done) * (1 if _share_paths(experiment, name) else len(conditions)))
        regime = _run(runner, name, conditions, estimator)
        floors = has_floor(experiment) if name == "frequency" else [False] * len(experiment.parameters)
        for k, estimand in enumerate(experiment.parameters):
            head = {"regime": name, "estimand": estimand}
            curve = _curve(runner, regime, k)
            parts.append(pd.DataFrame(head | dict(curve)))
            rows.append(head | _judged(runner, name, regime, curve, k, floors[k]))
    curves, summary = pd.concat(parts, ignore_index=True), pd.DataFrame(rows)

    rate = f"The error goes as size^rate. The ends are of a 95% Monte Carlo interval. {ON_QUANTILES}"
    sizes = " ".join(_described(regime, own) for regime, own in designs.items())
    method = [
        "Paths are drawn exactly at the truth. The designs of frequency thin the same paths, unless a "
        f"control is held; all others have their own. {ON_FITS} Λ is not used. {sizes}",
        f"{ON_QUANTILES} The bias is the median's.",
        f"{findings.RULE} With unknowns that theory is the expected information, which says only whether "
        "frequent sampling has a floor. A curve that bends to a slope above −0.25 gets no verdict either.",
    ]
    skipped = "noise" in runner.manifest["options"]["regimes"]
    return runner.finish(
        findings.ranking(summary),
        [
            population,
            experiment.unidentified(),
            "The error is the size that 80% of errors stay within.",
            NO_NOISE if skipped else "",
            findings.reasons(summary),
        ],
        {
            "summary": Table(summary, "Verdicts and rates", (rate,)),
            "curves": Table(curves, "Error at each design", (ON_QUANTILES,)),
        },
        method="\n\n".join(method),
        results={"verdicts": findings.verdicts(summary, slice(None))},
    )


def _described(regime: str, conditions: dict[float, Condition]) -> str:
    times = conditions[max(conditions)].model.times
    sizes = f"{min(conditions):g} to {max(conditions):g}"
    return {
        "frequency": f"Frequency: {sizes} equal steps on [0, {times[-1]:g}].",
        "window": f"Window: lengths {sizes} at the step {times[1]:g}.",
        "agents": f"Agents: {sizes}, with {len(times) - 1:,} steps on [0, {times[-1]:g}].",
    }[regime]


def _judged(
    runner: Runner, name: str, regime: _Regime, rows: pd.DataFrame, k: int, floored: bool
) -> dict[str, Any]:
    """The verdict on estimand ``k``, whose curve has these ``rows``."""
    experiment = runner.experiment
    # The smallest designs may be too small for most fits to succeed, which says nothing of a limit.
    rows = rows[rows.error_quantile_mcse.notna().cummax().astype(bool)]
    correlation = None
    if _share_paths(experiment, name) and len(rows):
        errors = [regime.run.draws(*regime.cells[size]).error[:, k] for size in rows["size"]]
        correlation = error_correlation(np.array(errors))
    ends = {"window": not is_constant(experiment.truth.model), "agents": experiment.finite is not None}
    curve = ErrorCurve(
        size=rows["size"].to_numpy(float),
        error=rows.error_quantile.to_numpy(float),
        error_mcse=rows.error_quantile_mcse.to_numpy(float),
        bias=rows.median_bias.to_numpy(float),
        bias_mcse=rows.median_bias_mcse.to_numpy(float),
        exact=np.full(len(rows), np.nan),
        # Only whether there is a floor counts, and not its height.
        floor=1.0 if floored else None,
        bounded=ends.get(name, False),
        correlation=correlation,
    )
    row = findings.judged(curve, runner.replications)
    del row["exact_rate"]
    reason = row.pop("reason")
    return row | {"last_error": curve.error[-1] if len(rows) else np.nan, "reason": reason}
