"""Running, forecasting and planning the controller for a scenario."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Seed, as_finite, as_generator
from ietdmfc.base.exceptions import InputError, LimitError
from ietdmfc.base.limits import LIMITS, check_count
from ietdmfc.controller.advice import (
    ROUNDING,
    chance_margin,
    warn_of_forecast_harm,
    warn_of_intervals,
    warn_of_refusals,
    warn_of_simulated_harm,
)
from ietdmfc.controller.correction.attempts import Attempt, attempt_modifications
from ietdmfc.controller.correction.gate import Gate
from ietdmfc.controller.correction.strategy import Strategy
from ietdmfc.controller.forecast import Forecast, expect
from ietdmfc.controller.planning.descent import descend, spread_out
from ietdmfc.controller.planning.programme import best_times
from ietdmfc.controller.planning.racing import Race, default_replications
from ietdmfc.controller.regret.sampled import SampledGame
from ietdmfc.controller.runs import Run, replicate_loop
from ietdmfc.dynamics.game.motion import motion_of
from ietdmfc.dynamics.game.population import Population
from ietdmfc.estimation.estimators import Estimator
from ietdmfc.scenario.holding import readout_at
from ietdmfc.scenario.scenario import Scenario

_PLAN = "Let plan choose the times."
_FEWER = "These are the best times, so make fewer modifications."
_PURPOSE = "The controller"


def _check_steps(scenario: Scenario, numbers: int) -> None:
    """Refuse, before any work, a grid on which ``numbers`` for each step would not fit in one array."""
    horizon, step = scenario.require_game(_PURPOSE).T, scenario.require_schedule(_PURPOSE).step
    most = min(LIMITS["numbers in one array"] // numbers, LIMITS["steps"])
    if horizon / step > most:
        raise LimitError(
            f"[schedule]: step = {step:g} cuts T = {horizon:g} into {horizon / step:,.0f} steps, and with "
            f"{scenario.dimension} state(s) the controller's limit is {most:,}. "
            f"Raise step to {1.01 * horizon / most:.3g} or more."
        )


def sample_game(scenario: Scenario, *, costs: bool = False) -> tuple[SampledGame, Population]:
    """The scenario's game on its grid, and its population. ``costs`` need more memory than regrets."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"{_PURPOSE} needs a Scenario; got {scenario!r:.80}. See load_scenario and example.")
    # An SDE is refused before it is asked for truths.
    scenario.require_game(_PURPOSE)
    scenario = scenario.at_truth(_PURPOSE)
    game, population = scenario.require_game(_PURPOSE), scenario.require_population(_PURPOSE)
    # Integrating a quadratic form takes about ten matrices of its size for each step.
    size = 4 * game.dimension + 1 if costs or scenario.hold else 3 * game.dimension
    _check_steps(scenario, 10 * (size + scenario.hold * len(game.R)) ** 2)
    times = scenario.require_schedule(_PURPOSE).times(game.T)
    motion = motion_of(game, times, readout_at(scenario.sensor_formulas, times), scenario.hold)
    motion.warn_if_unstable()
    return SampledGame(game, motion, population.moments(game.dimension).state_mean), population


def attempts_of(
    scenario: Scenario, sampled: SampledGame, strategy: Strategy, modify_at: ArrayLike | None
) -> list[Attempt]:
    """What becomes of ``modify_at``, or of the scenario's modifications if that is None."""
    schedule = scenario.require_schedule(_PURPOSE)
    if modify_at is not None:
        schedule = replace(schedule, modify_at=as_finite("modify_at", modify_at).tolist())
    return attempt_modifications(strategy, sampled, schedule.indices(sampled.game.T))


def strategy_of(
    scenario: Scenario,
    sampled: SampledGame,
    estimator: str | Estimator,
    gate: Gate | None,
    agents: int | None,
    level: float = 0.95,
) -> Strategy:
    """The strategy of the scenario's agents, who know that there are ``agents`` of them."""
    strategy = Strategy(sampled.game, estimator, scenario.error_set, gate, agents, level)
    strategy.calibration.check_device(scenario.at_truth().sensor_formulas, scenario.hold)
    return strategy


def _checked_forecast(
    sampled: SampledGame, population: Population, attempts: list[Attempt], agents: int | None, remedy: str
) -> Forecast:
    """The forecast, with a warning for each way in which the schedule fails."""
    warn_of_refusals(attempts, sampled.times)
    warn_of_intervals([one.update for one in attempts if one.update])
    expected = expect(sampled, population, attempts, agents)
    if expected.modify_at:
        warn_of_forecast_harm(expected, expect(sampled, population, [], agents).regret, remedy)
    return expected


def forecast(
    scenario: Scenario,
    *,
    estimator: str = "mle",
    modify_at: ArrayLike | None = None,
    gate: Gate | None = None,
    limit: bool = False,
) -> Forecast:
    """The expected regret and state error of a schedule, without simulating.

    It is exact for ``"wls"`` and ``"carry"``, and for ``"mle"`` and ``"bayes"`` while Λ does not bind.

    Parameters
    ----------
    scenario : Scenario
        A game with a population and a schedule.
    estimator, modify_at, gate
        As for `run`.
    limit : bool
        Forecast for infinitely many agents, not for the scenario's number.

    Returns
    -------
    Forecast

    Examples
    --------
    >>> import ietdmfc as mf
    >>> paper = mf.example("paper")
    >>> round(mf.forecast(paper, limit=True).regret, 1), round(mf.forecast(paper, modify_at=[]).regret, 1)
    (24.9, 35.0)
    """
    sampled, population = sample_game(scenario)
    strategy = strategy_of(scenario, sampled, estimator, gate, None if limit else population.agents)
    attempts = attempts_of(scenario, sampled, strategy, modify_at)
    return _checked_forecast(sampled, population, attempts, strategy.agents, _PLAN)


def plan(
    scenario: Scenario,
    modifications: int,
    *,
    estimator: str | Estimator = "mle",
    limit: bool = False,
    simulate: bool = False,
    replications: int | None = None,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Forecast:
    """Choose the times of the modifications on the scenario's grid.

    By default they minimise the forecast regret of infinitely many agents with unconstrained estimates.
    Where Λ binds, only ``simulate`` finds good times.

    Parameters
    ----------
    scenario : Scenario
    modifications : int
        How many times to choose.
    estimator : {"mle", "wls", "bayes", "carry"} or Estimator
        As for `Agent`.
    limit : bool
        Forecast for infinitely many agents, not for the scenario's number.
    simulate : bool
        Choose by simulating the scenario's population under the real estimator, on common random numbers.
        The figures of the result are then simulated on fresh ones.
    replications : int, optional
        With ``simulate``, the populations that a promising schedule is tried on. The result has four times
        as many. By default they hold about 32,000 agents, or 3,200 for ``"bayes"`` or a function.
    seed, jobs, scheduler
        With ``simulate``, as in `monte_carlo`. The workers do not change the result.
    progress : bool
        With ``simulate``, name each new leader of the search on standard error.

    Returns
    -------
    Forecast
        The times are its ``modify_at``.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> mf.plan(mf.example("paper"), 2, estimator="carry").modify_at
    (0.04, 0.06)
    """
    if simulate and limit:
        raise InputError("A simulation has the scenario's number of agents. Leave out limit or simulate.")
    if not simulate and (replications is not None or jobs != 1 or scheduler is not None):
        raise InputError("Replications and workers serve a simulation. Add --simulate (simulate=True).")
    count = check_count("modifications", modifications, least=0)
    sampled, population = sample_game(scenario, costs=simulate)
    strategy = strategy_of(scenario, sampled, estimator, None, None if limit else population.agents)
    indices = best_times(sampled, population, count, carry=estimator == "carry")
    if not simulate:
        attempts = attempt_modifications(strategy, sampled, indices)
        return _checked_forecast(sampled, population, attempts, strategy.agents, _FEWER)

    if replications is None:
        replications = default_replications(strategy, population.agents)
    replications, seed = (
        check_count("replications", replications, least=8),
        check_count("seed", seed, least=0),
    )
    race = Race(
        sampled, population, strategy, replications, seed, {"jobs": jobs, "scheduler": scheduler}, progress
    )
    steps, chosen = len(sampled.times) - 1, tuple(indices.tolist())
    if count:
        chosen = descend(race.best([chosen, *spread_out(count, steps)]), steps, race.best)
    measured, never = race.measure(chosen), expect(sampled, population, [], population.agents).regret
    assert measured.regret_mcse is not None
    if count and measured.regret - chance_margin(measured.regret_mcse, replications) > never:
        warn_of_simulated_harm(measured.regret, measured.regret_mcse, never, _FEWER)
    return measured


def _warn_of_harm(result: Run, never: float) -> None:
    """Warn if the run's schedule does worse than ``never`` modifying, and its simulation bears that out."""
    expected, excess = result.forecast, result.regret - never * (1 + ROUNDING)
    margin = chance_margin(result.regret_mcse, result.replications)
    if expected.exact:
        if not excess < -margin:
            warn_of_forecast_harm(expected, never, _PLAN)
    elif excess > margin or (excess > 0 and expected.regret > never):
        remedy = "Let plan --simulate (simulate=True) choose the times."
        warn_of_simulated_harm(result.regret, result.regret_mcse, never, remedy)


def run(
    scenario: Scenario,
    *,
    estimator: str | Estimator = "mle",
    modify_at: ArrayLike | None = None,
    gate: Gate | None = None,
    complete_information: bool = False,
    replications: int | None = None,
    level: float = 0.95,
    keep: int = 100,
    seed: Seed = 0,
    progress: bool = False,
) -> Run:
    """Simulate the scenario's population under IET-DMFC (Algorithm 4).

    Runs with one seed and one number of replications share their initial states and their noise.

    Parameters
    ----------
    scenario : Scenario
        A game with a population and a schedule. Any unknowns take their ``truth``.
    estimator : {"mle", "wls", "bayes", "carry"} or Estimator
        As for `Agent`.
    modify_at : sequence of float, optional
        Times on the grid, in place of the scenario's. With ``[]`` agents never modify.
    gate : Gate, optional
    complete_information : bool
        Every belief is right, and nobody modifies (Algorithm 1).
    replications : int, optional
        The number of independent populations. By default 2 to 200, which hold about 500,000 agents together.
    level : float
        The level of the agents' intervals for the mean field.
    keep : int
        How many agents' paths the result keeps, from the first replication.
    seed : int or Generator
    progress : bool
        Show the progress on standard error.

    Returns
    -------
    Run

    Examples
    --------
    >>> import ietdmfc as mf
    >>> result = mf.run(mf.example("paper"), replications=50)
    >>> abs(result.regret - result.forecast.regret) < 4 * result.regret_mcse
    True
    """
    sampled, population = sample_game(scenario, costs=True)
    if complete_information:
        if modify_at is not None and as_finite("modify_at", modify_at).size:
            raise InputError("With complete_information nobody modifies. Leave it or modify_at out.")
        population, modify_at = replace(population, error_mean=0.0, error_cov=0.0), []
    if replications is None:
        replications = min(max(500_000 // population.agents, 2), 200)
    replications, keep = check_count("replications", replications), check_count("keep", keep, least=0)
    entropy = np.random.SeedSequence(as_generator(seed).integers(2**63, size=2).tolist())
    strategy = strategy_of(scenario, sampled, estimator, gate, population.agents, level)
    attempts = attempts_of(scenario, sampled, strategy, modify_at)
    warn_of_refusals(attempts, sampled.times)
    expected = expect(sampled, population, attempts, population.agents)
    result = replicate_loop(sampled, population, attempts, expected, replications, entropy, keep, progress)
    if expected.modify_at:
        _warn_of_harm(result, expect(sampled, population, [], population.agents).regret)
    return result
