"""What each way of correcting beliefs loses, over noise and population size, beside its forecast."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.arrays import Array, as_finite, as_positive
from ietdmfc.base.limits import check_count
from ietdmfc.base.output.files import StrPath
from ietdmfc.base.output.tables import Table
from ietdmfc.controller.forecast import Forecast
from ietdmfc.controller.scenarios import sample_game
from ietdmfc.diagnostics.montecarlo.listings import counted
from ietdmfc.diagnostics.parallel.accumulators import Average
from ietdmfc.diagnostics.parallel.blocks import replicate
from ietdmfc.diagnostics.verdicts.rates import fit_rate
from ietdmfc.dynamics.game.population import LEAST_WIDTH
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.control.findings import finding, method
from ietdmfc.studies.control.strategies import NEGLIGIBLE, PAPER, Trial, trials_of
from ietdmfc.studies.framework.manifest import make_manifest
from ietdmfc.studies.framework.multiplicity import CORRECTION, FEWEST_FOR_RATE, in_words, mean_departures
from ietdmfc.studies.framework.result import Study
from ietdmfc.studies.framework.resuming import checkpoint_file

SIZES = (10, 30, 100, 300, 1000)
# The default replications simulate about this many numbers for each strategy.
BUDGET = 80_000_000

Averages = Mapping[str, Average]


def control_study(
    scenario: Scenario,
    *,
    replications: int | None = None,
    seed: int = 0,
    noise: Sequence[float] = (0.25, 0.5, 2.0, 4.0),
    agents: Sequence[int] = SIZES,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> Study:
    """Compare the strategies of a population with wrong beliefs, on common random numbers.

    They are complete information, no modification, the paper's method, its Bayesian variant (if there is an
    error set), carried information, and carried information at planned times.

    Parameters
    ----------
    replications : int, optional
        Populations for each condition. By default 30 to 400, fewer for a larger scenario.
    noise : sequence of float
        Factors on D, studied with the scenario's agents, or with the largest of ``agents`` if that is fewer.
        1 is always among them.
    agents : sequence of int
        Population sizes, studied with the scenario's D. The scenario's is always among them.
    jobs, scheduler, progress
        As in `monte_carlo`.
    checkpoint : path, optional
        A folder in which progress is kept. The same call resumes from it.
    """
    sampled, population = sample_game(scenario, costs=True)
    factors = sorted({as_positive("A noise factor", x) for x in as_finite("noise", noise).ravel().tolist()})
    sizes = sorted({check_count("agents", size) for size in np.ravel(np.array(agents, object)).tolist()})
    own, n, times = population.agents, sampled.game.dimension, len(sampled.times)
    swept = min(own, max(sizes, default=own))
    conditions = sorted({*((x, swept) for x in (*factors, 1.0)), *((1.0, size) for size in (*sizes, own))})
    if replications is None:
        numbers = times * n * sum(size + 20 * n for _, size in conditions)
        # With more than two parameters, a posterior near the edge of the error set must be sampled.
        numbers *= 2 if n > 1 and scenario.error_set is not None else 1
        replications = min(max(10 * (BUDGET // numbers // 10), FEWEST_FOR_RATE), 400)
    options = {"noise": factors, "agents": sizes}
    manifest = make_manifest("control", scenario, replications=replications, seed=seed, options=options)

    trials = {f"D × {one.noise!r}, N = {one.agents}": one for one in trials_of(scenario, conditions)}
    forecasts = {
        name: {strategy: one.forecast(trial.sampled) for strategy, one in trial.entrants.items()}
        for name, trial in trials.items()
    }
    averages = replicate(
        trials,
        replications=replications,
        block=min(max(4_000_000 // (n * max(own, *sizes, times * LEAST_WIDTH)), 1), 50),
        seed=seed,
        jobs=jobs,
        scheduler=scheduler,
        checkpoint=checkpoint_file(checkpoint, "control"),
        progress=progress,
    )
    parts = [(trial, averages[name], forecasts[name]) for name, trial in trials.items()]
    regret = _judged(pd.concat([_regret_rows(*part) for part in parts], ignore_index=True), replications)
    errors = pd.DataFrame([row for part in parts for row in _error_rows(*part)], columns=_ERROR_COLUMNS)
    tables = _tables(regret, errors, own)
    results = {"agents": own, "noise_agents": swept, "rates": _rates(errors).to_dict("records")}
    main = next(part for part in parts if (part[0].noise, part[0].agents) == (1, own))
    return Study(
        finding=finding(tables, own, replications),
        method=method(scenario),
        tables=tables,
        results=results,
        data={"curves": _curves(*main[1:])},
        manifest=manifest,
    )


def _root(squares: Average) -> tuple[Array, Array]:
    """The root of a mean square, and its Monte Carlo standard error by the delta method."""
    root = np.sqrt(squares.mean)
    return root, squares.mcse / (2 * np.where(root > 0, root, 1.0))


def _regret_rows(trial: Trial, averages: Averages, forecasts: Mapping[str, Forecast]) -> pd.DataFrame:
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


def _judged(rows: pd.DataFrame, replications: int) -> pd.DataFrame:
    """``rows`` with their verdicts against the forecast, and against the paper's method."""
    small, others = NEGLIGIBLE * rows.regret, rows.strategy != PAPER
    theory = mean_departures(rows.regret - rows.forecast, rows.mcse, replications, small)
    paired = mean_departures(rows.difference.where(others), rows.difference_mcse, replications, small)
    rows.insert(rows.columns.get_loc("exact") + 1, "theory", in_words(theory, "below", "agrees", "above"))
    return rows.assign(verdict=np.where(others, in_words(paired, "better", "no difference", "worse"), ""))


_ERROR_COLUMNS = [
    *("noise", "agents", "strategy", "modification", "t"),
    *("state_rmse", "state_mcse", "state_forecast", "mean_error", "mean_mcse", "mean_forecast"),
]


def _error_rows(trial: Trial, averages: Averages, forecasts: Mapping[str, Forecast]) -> list[list[Any]]:
    own, common, rows = _root(averages["squared_error"]), _root(averages["squared_mean_error"]), []
    for k, (strategy, one) in enumerate(forecasts.items()):
        for number, j in enumerate(np.searchsorted(one.times, one.modify_at), start=1):
            row = [trial.noise, trial.agents, strategy, number, one.times[j]]
            row += [own[0][k, j], own[1][k, j], one.prediction_rmse[j]]
            rows.append([*row, common[0][k, j], common[1][k, j], one.mean_error_rmse[j]])
    return rows


def _rates(errors: pd.DataFrame) -> pd.DataFrame:
    """For each strategy, the power of N by which the mean error after the first modification falls."""
    rows = []
    for strategy, own in errors.query("noise == 1 and modification == 1").groupby("strategy", sort=False):
        if len(own) > 1:
            sizes, exact = own.agents.to_numpy(float), own.mean_forecast.to_numpy()
            rate = fit_rate(sizes, own.mean_error.to_numpy(), own.mean_mcse.to_numpy())
            rows.append((strategy, *rate, fit_rate(sizes, exact, 0 * exact).value))
    return pd.DataFrame(rows, columns=["strategy", "rate", "lower", "upper", "forecast"])


def _curves(averages: Averages, forecasts: Mapping[str, Forecast]) -> pd.DataFrame:
    rmse, mcse = _root(averages["squared_error"])
    frames = [
        pd.DataFrame({"strategy": name, "t": one.times, "rmse": rmse[k], "mcse": mcse[k]}).assign(
            forecast=one.prediction_rmse
        )
        for k, (name, one) in enumerate(forecasts.items())
    ]
    return pd.concat(frames, ignore_index=True)


def _tables(regret: pd.DataFrame, errors: pd.DataFrame, agents: int) -> dict[str, Table]:
    notes = (
        "difference is the regret less that of the paper's method on the same noise; verdict judges it.",
        "Where exact is no, the forecast is that of least squares with no error set; theory compares the "
        f"simulated regret with it. {CORRECTION}",
    )
    main = regret[(regret.noise == 1) & (regret.agents == agents)].reset_index(drop=True)
    brief = main.drop(columns=["noise", "agents", "exact", "theory"])
    tables = {
        "summary": Table(brief, f"Regret of each strategy among {counted(agents, 'agent')}", notes[:1]),
        "regret": Table(regret, "Regret by noise (the factor on D) and population size", notes),
    }
    if len(errors):
        meaning = (
            "state_rmse is the root mean squared distance from the mean field to an agent's estimate, and "
            "mean_error that to the mean of all agents' estimates."
        )
        tables["errors"] = Table(errors, "Errors just after each modification", (meaning,))
    if len(rates := _rates(errors)):
        meaning = "The slope of log mean_error on log N, with its 95% Monte Carlo interval."
        tables["rates"] = Table(rates, "How the mean error after the first modification falls", (meaning,))
    return tables
