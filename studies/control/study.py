"""What each way of correcting beliefs loses, over noise and population size, beside its forecast."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.arrays import as_finite, as_positive
from ietdmfc.base.limits import check_count
from ietdmfc.base.output.files import StrPath
from ietdmfc.controller.forecast import Forecast
from ietdmfc.controller.operations import sample_game
from ietdmfc.diagnostics.montecarlo.measures import root_mean
from ietdmfc.diagnostics.parallel.accumulators import Average
from ietdmfc.dynamics.game.population import LEAST_WIDTH
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.control import findings
from ietdmfc.studies.control.strategies import PAPER, ControlTrial, chosen, trials_of
from ietdmfc.studies.framework.experiment import Experiment
from ietdmfc.studies.framework.multiplicity import FEWEST_FOR_RATE
from ietdmfc.studies.framework.record import Study, StudyKind
from ietdmfc.studies.framework.runner import Execution, Runner

SIZES = (10, 30, 100, 300, 1000)
# The default replications simulate about this many numbers for each strategy.
BUDGET = 80_000_000

_ERROR_COLUMNS = [
    *("noise", "agents", "strategy", "modification", "t"),
    *("state_rmse", "state_mcse", "state_forecast", "mean_error", "mean_mcse", "mean_forecast"),
]

Averages = Mapping[str, Average]


def control_study(
    scenario: Scenario,
    *,
    replications: int | None = None,
    seed: int = 0,
    finite: int | None = None,
    strategies: Sequence[str] | None = None,
    noise: Sequence[float] = (0.25, 0.5, 2.0, 4.0),
    agents: Sequence[int] = SIZES,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> Study:
    """Compare the strategies of a population with wrong beliefs, on common random numbers.

    Parameters
    ----------
    scenario : Scenario
    replications : int, optional
        Populations for each condition. By default 30 to 400, fewer for a larger scenario.
    seed : int
    finite : int, optional
        The number of agents in the summary and the finding, by default the scenario's.
    strategies : sequence of str, optional
        From ``"complete information"``, ``"no modification"``, ``"paper"``, ``"Bayesian"`` (which needs an
        error set), ``"carried"`` and ``"planned"``. By default all. ``"paper"`` is always run.
    noise : sequence of float
        Factors on D, studied with the scenario's agents, or with the largest of ``agents`` if that is fewer.
        1 is always among them.
    agents : sequence of int
        Population sizes, studied with the scenario's D. The scenario's is always among them.
    jobs, scheduler, progress
        As in `monte_carlo`.
    checkpoint : path, optional
        A folder in which progress is kept. The same call resumes from it.

    Returns
    -------
    Study
        With the tables ``summary``, ``regret``, ``errors``, ``rates`` and ``ranking``.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> few = {"finite": 10, "noise": [], "agents": [], "replications": 30}
    >>> study = mf.control_study(mf.example("paper"), strategies=["planned"], **few)
    >>> study.finding.splitlines()[0]
    "Compared with the paper's method, the regret is lower with planned."
    """
    experiment = Experiment(scenario, finite)
    scenario = experiment.truth
    sampled, population = sample_game(scenario, costs=True)
    factors = sorted({as_positive("A noise factor", x) for x in as_finite("noise", noise).ravel().tolist()})
    sizes = sorted({check_count("agents", size) for size in np.ravel(np.array(agents, object)).tolist()})
    names = chosen(scenario, strategies)
    own = experiment.finite or population.agents
    swept = min(own, max(sizes, default=own))
    conditions = sorted({(x, swept) for x in (*factors, 1.0)} | {(1.0, size) for size in (*sizes, own)})
    runner = Runner(
        KIND,
        experiment,
        Execution(jobs, scheduler, checkpoint, progress),
        replications=_default_replications(scenario, conditions) if replications is None else replications,
        seed=seed,
        options={"noise": factors, "agents": sizes} | ({"strategies": names} if names else {}),
    )

    trials = {f"D × {one.noise!r}, N = {one.agents}": one for one in trials_of(scenario, conditions, names)}
    forecasts = {
        name: {strategy: one.forecast(trial.sampled) for strategy, one in trial.policies.items()}
        for name, trial in trials.items()
    }
    widest = scenario.dimension * max(own, *sizes, len(sampled.times) * LEAST_WIDTH)
    averages = runner.replicate("control", trials, block=int(np.clip(4_000_000 // widest, 1, 50)))

    parts = [(trial, averages[name], forecasts[name]) for name, trial in trials.items()]
    regret = pd.concat([_regret_rows(*part) for part in parts], ignore_index=True)
    errors = pd.DataFrame([row for part in parts for row in _error_rows(*part)], columns=_ERROR_COLUMNS)
    rates = findings.rates(errors, runner.replications)
    tables = findings.tables(findings.judged(regret, runner.replications), errors, rates, own)
    main = next(part for part in parts if (part[0].noise, part[0].agents) == (1, own))
    return runner.finish(
        findings.ranking(tables["summary"].frame),
        [*findings.conditions(tables, own), findings.KNOWN if experiment.has_unknowns else ""],
        tables,
        method=findings.method(scenario),
        results={"agents": own, "noise_agents": swept, "rates": rates.to_dict("records")},
        data={"curves": _curves(*main[1:])},
    )


KIND = StudyKind("control", "Error-tolerant control", control_study, findings.UNPRINTED)


def _default_replications(scenario: Scenario, conditions: Sequence[tuple[float, int]]) -> int:
    states = scenario.dimension
    numbers = len(scenario.times) * states * sum(size + 20 * states for _, size in conditions)
    if states > 1 and scenario.error_set is not None:
        # With more than two parameters, a posterior near the edge of the error set must be sampled.
        numbers *= 2
    return int(np.clip(10 * (BUDGET // numbers // 10), FEWEST_FOR_RATE, 400))


def _regret_rows(trial: ControlTrial, averages: Averages, forecasts: Mapping[str, Forecast]) -> pd.DataFrame:
    expected = np.array([one.regret for one in forecasts.values()])
    columns = {
        "noise": trial.noise,
        "agents": trial.agents,
        "strategy": list(forecasts),
        "modify_at": [" ".join(f"{t:.10g}" for t in one.modify_at) or "none" for one in forecasts.values()],
        "regret": averages["regret"].mean,
        "mcse": averages["regret"].mcse,
        "forecast": expected,
        "exact": [one.exact for one in forecasts.values()],
        "difference": averages["difference"].mean,
        "difference_mcse": averages["difference"].mcse,
        "difference_forecast": expected - forecasts[PAPER].regret,
    }
    return pd.DataFrame(columns)


def _error_rows(
    trial: ControlTrial, averages: Averages, forecasts: Mapping[str, Forecast]
) -> list[list[Any]]:
    own = root_mean(averages["squared_error"])
    common = root_mean(averages["squared_mean_error"])
    rows = []
    for k, (strategy, one) in enumerate(forecasts.items()):
        for number, j in enumerate(np.searchsorted(one.times, one.modify_at), start=1):
            row = [trial.noise, trial.agents, strategy, number, one.times[j]]
            row += [own.value[k, j], own.mcse[k, j], one.prediction_rmse[j]]
            row += [common.value[k, j], common.mcse[k, j], one.mean_error_rmse[j]]
            rows.append(row)
    return rows


def _curves(averages: Averages, forecasts: Mapping[str, Forecast]) -> pd.DataFrame:
    rmse, mcse = root_mean(averages["squared_error"])
    frames = [
        pd.DataFrame(
            {
                "strategy": name,
                "t": one.times,
                "rmse": rmse[k],
                "mcse": mcse[k],
                "forecast": one.prediction_rmse,
            }
        )
        for k, (name, one) in enumerate(forecasts.items())
    ]
    return pd.concat(frames, ignore_index=True)
