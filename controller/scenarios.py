"""Running, forecasting and planning the controller for a scenario."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Seed, as_finite, as_generator
from ietdmfc.base.exceptions import IdentificationWarning, InputError, LimitError, ScheduleWarning, warn
from ietdmfc.base.limits import LIMITS, check_count, check_limit
from ietdmfc.controller.agent import unidentified_message
from ietdmfc.controller.correction.attempts import Attempt, attempt_modifications
from ietdmfc.controller.correction.gate import Gate
from ietdmfc.controller.correction.strategy import Strategy
from ietdmfc.controller.correction.updates import IMPRECISE, MODIFIED, UNIDENTIFIED, check_intervals
from ietdmfc.controller.forecast import Forecast, expect
from ietdmfc.controller.planning.programme import best_times
from ietdmfc.controller.regret.forms import SampledGame
from ietdmfc.controller.runs import Run, replicate
from ietdmfc.dynamics.game.population import Population
from ietdmfc.estimation.estimators import Estimator
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.scenario.schedule import Schedule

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
    game, population = scenario.require_game(_PURPOSE), scenario.require_population(_PURPOSE)
    # Integrating a quadratic form takes about ten matrices of its size for each step.
    _check_steps(scenario, 10 * (4 * game.dimension + 1 if costs else 3 * game.dimension) ** 2)
    times = scenario.require_schedule(_PURPOSE).times(game.T)
    return SampledGame(game, times, population.moments(game.dimension).state_mean), population


def attempts_of(
    scenario: Scenario, sampled: SampledGame, strategy: Strategy, modify_at: ArrayLike | None
) -> list[Attempt]:
    """What becomes of ``modify_at``, or of the scenario's modifications if that is None."""
    schedule = scenario.require_schedule(_PURPOSE)
    if modify_at is not None:
        schedule = Schedule(schedule.step, as_finite("modify_at", modify_at).tolist())
    return attempt_modifications(strategy, sampled, schedule.indices(sampled.game.T))


def _checked_forecast(
    sampled: SampledGame,
    population: Population,
    attempts: list[Attempt],
    strategy: Strategy,
    remedy: str = "Let plan choose the times.",
) -> Forecast:
    """The forecast, with a warning for each way in which the schedule fails."""

    def times(outcome: str) -> list[float]:
        return [float(sampled.times[one.due]) for one in attempts if one.update.outcome == outcome]

    if times(UNIDENTIFIED):
        warn(unidentified_message(times(UNIDENTIFIED)), IdentificationWarning)
    if times(IMPRECISE):
        warn(
            f"From t = {times(IMPRECISE)[0]:g} on, the estimate is never as precise as the gate demands, so "
            "the belief is kept. Raise the gate's std_error.",
            ScheduleWarning,
        )
    check_intervals([one.update for one in attempts if one.update.outcome == MODIFIED])
    expected = expect(sampled, population, attempts, strategy.agents)
    if expected.modify_at:
        never = expect(sampled, population, [], strategy.agents).regret
        if expected.regret > never * (1 + 1e-9):
            warn(
                f"This schedule is forecast to do worse than never modifying: regret {expected.regret:.4g} "
                f"against {never:.4g}{'' if expected.exact else ', for plain least squares'}. "
                "An early modification acts on noisy estimates, and a late one can add to the loss. "
                f"{remedy}",
                ScheduleWarning,
            )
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
    estimator, modify_at, gate
        As for `run`.
    limit : bool
        Forecast for infinitely many agents, not for the scenario's number.
    """
    sampled, population = sample_game(scenario)
    strategy = Strategy(
        sampled.game, estimator, scenario.error_set, gate, None if limit else population.agents
    )
    return _checked_forecast(
        sampled, population, attempts_of(scenario, sampled, strategy, modify_at), strategy
    )


def plan(scenario: Scenario, modifications: int, *, estimator: str = "mle", limit: bool = False) -> Forecast:
    """The forecast for the best ``modifications`` times on the scenario's grid, which are its ``modify_at``.

    The times minimise the regret of infinitely many agents with unconstrained estimates. The other parameters
    are those of `forecast`.
    """
    sampled, population = sample_game(scenario)
    strategy = Strategy(
        sampled.game, estimator, scenario.error_set, None, None if limit else population.agents
    )
    count = check_count("modifications", modifications, least=0)
    indices = best_times(sampled, population, count, carry=estimator == "carry")
    remedy = "These are the best times, so make fewer modifications."
    return _checked_forecast(
        sampled, population, attempt_modifications(strategy, sampled, indices), strategy, remedy
    )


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
) -> Run:
    """Simulate the scenario's population under IET-DMFC (Algorithm 4).

    Runs with one seed and one number of replications share their initial states and their noise.

    Parameters
    ----------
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
    """
    sampled, population = sample_game(scenario, costs=True)
    if complete_information:
        if modify_at is not None and as_finite("modify_at", modify_at).size:
            raise InputError("With complete_information nobody modifies. Leave it or modify_at out.")
        population, modify_at = replace(population, error_mean=0.0, error_cov=0.0), []
    if replications is None:
        replications = min(max(500_000 // population.agents, 2), 200)
    replications, keep = check_count("replications", replications), check_count("keep", keep, least=0)
    kept = min(keep, population.agents) * len(sampled.times) * sampled.game.dimension
    check_limit("numbers in one array", kept, f"Lower keep, which is {keep:,}.")
    entropy = np.random.SeedSequence(as_generator(seed).integers(2**63, size=2).tolist())
    strategy = Strategy(sampled.game, estimator, scenario.error_set, gate, population.agents, level)
    attempts = attempts_of(scenario, sampled, strategy, modify_at)
    expected = _checked_forecast(sampled, population, attempts, strategy)
    return replicate(sampled, population, attempts, expected, replications, entropy, keep)
