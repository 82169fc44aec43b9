"""A scenario fitted to a table of observations."""

from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import InputError, ModelWarning, warn
from ietdmfc.controller.correction.updates import TOO_SMALL
from ietdmfc.diagnostics.exact.floor import standard_errors
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.state_space import numbered
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.fitting import fit
from ietdmfc.estimation.likelihood.samples import likelihoods
from ietdmfc.estimation.mle.fit import Fit
from ietdmfc.readers.observations import READING_OPTIONS, Observations, read_observations
from ietdmfc.scenario.scenario import Scenario

if TYPE_CHECKING:
    from ietdmfc.estimation.bayes.posterior import Posterior


def read_for(scenario: Scenario, source: Any, believed: bool, **options: Any) -> Observations:
    """Read a table that must suit ``scenario``. If ``believed``, the beliefs come from elsewhere."""
    game = isinstance(scenario.model, Game)
    if believed or not game:
        options["belief"] = ()
    horizon = scenario.model.T if game else None
    options.setdefault("dimension", scenario.readings)
    return read_observations(
        source,
        horizon=horizon,
        inputs=list(scenario.inputs),
        text_inputs=scenario.text_inputs,
        noisy=scenario.noisy,
        **options,
    )


def _models_and_paths(
    scenario: Scenario, observations: Observations, finite: int | None
) -> tuple[GaussianTransitions, Array] | tuple[list[GaussianTransitions], list[Array]]:
    """One model and one array if all agents have the same times, or else one model for each distinct grid."""
    starts, times, states = observations.starts, observations.times, observations.states
    agents, count = len(observations.agents), int(starts[1])
    if (np.diff(starts) == count).all() and (times.reshape(agents, count) == times[:count]).all():
        return scenario.transitions(times[:count], finite), states.reshape(agents, count, -1)
    parts = [slice(*ends) for ends in pairwise(starts.tolist())]
    distinct: dict[bytes, int] = {}
    which = [distinct.setdefault(times[part].tobytes(), len(distinct)) for part in parts]
    grids = [np.frombuffer(grid) for grid in distinct]
    if finite is None:
        models = scenario.model.transitions_for(grids)
    else:
        models = scenario.require_game("A finite population").transitions_for(grids, finite=finite)
    return [models[index] for index in which], [states[part] for part in parts]


def warn_of_population(scenario: Scenario, observations: Observations) -> None:
    """Say if the scenario's population is too small for the mean field's interval for N → ∞.

    That interval shrinks as a stable game goes on, while the mean field keeps a noise of order D/√N.
    """
    if scenario.population is None:
        return
    starts, times, agents = observations.starts, observations.times, scenario.population.agents
    longest = int((times[starts[1:] - 1] - times[starts[:-1]]).argmax())
    own = times[starts[longest] : starts[longest + 1]]
    # The ratio hardly depends on the step, and the filter's time does.
    grid, errors = np.unique(own[np.linspace(0, len(own) - 1, 200).astype(int)]), []
    for model in (scenario.transitions(grid), scenario.transitions(grid, agents)):
        path = np.zeros((1, len(grid), model.dimension))
        evidence = next(likelihoods(model, path, path[:, 0]))[1]
        weights, _, extra = evidence.mean_field(None)
        noise = 0.0 if extra is None else np.sqrt(np.abs(np.diagonal(extra)))
        errors.append(np.hypot(standard_errors(evidence.factor, weights), noise))
    if (errors[0] < TOO_SMALL * errors[1]).any():
        warn(
            f"The interval for the mean field is that for infinitely many agents, and is too narrow among "
            f"{agents:,}, whose mean has noise of its own. Give --finite {agents} for the exact one.",
            ModelWarning,
        )


@overload
def fit_observations(
    scenario: Scenario, observations: Any, *, method: Literal["bayes"], **options: Any
) -> "Posterior": ...
@overload
def fit_observations(
    scenario: Scenario, observations: Any, *, method: Literal["mle", "wls", "pooled"] = ..., **options: Any
) -> Fit: ...
@overload
def fit_observations(
    scenario: Scenario, observations: Any, *, method: str, **options: Any
) -> "Fit | Posterior": ...
def fit_observations(
    scenario: Scenario,
    observations: Any,
    *,
    method: str = "mle",
    belief: ArrayLike | None = None,
    finite: int | None = None,
    **options: Any,
) -> "Fit | Posterior":
    """Fit every agent of a table, each at its own times, under the scenario's error set.

    A game's errors are dated at each agent's first time, and no strategy may be modified within the data.
    The result has a leading agent axis, in order of first appearance, unless the method is ``"pooled"``.

    Parameters
    ----------
    observations : Observations, DataFrame, path or "-"
    method : {"mle", "wls", "bayes", "pooled"}
    belief : (state,) or (agent, state), or names of columns, optional
        Used instead of the table's ``belief``. A Series or a DataFrame indexed by agent is matched by label.
    finite : int, optional
        Use the exact likelihood of one among so many agents of a game.
    **options
        As for `fit`: ``estimate_noise``, ``check``, another ``error_set``, and those of ``"bayes"``.
        As for `read_observations`: ``time``, ``state``, ``agent``, ``time_unit`` and the rest.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"scenario must be a Scenario; got {type(scenario).__name__}. Use load_scenario(path) or "
            "Scenario(model)."
        )
    reading = {name: options.pop(name) for name in READING_OPTIONS if name in options}
    if isinstance(belief, str) or (
        isinstance(belief, list | tuple) and belief and isinstance(belief[0], str)
    ):
        scenario.require_game("A belief")
        reading["belief"], belief = belief, None
    if not isinstance(observations, Observations):
        observations = read_for(scenario, observations, belief is not None, **reading)
    elif reading:
        raise InputError(
            f"The observations are already read. Give {next(iter(reading))} to read_observations."
        )
    n, found = scenario.dimension, observations.states.shape[1]
    if found != n:
        raise InputError(
            f"{observations.source} has {found} state column(s), but the model has {n}. "
            "Name them with state= in read_observations."
        )
    if belief is None and isinstance(scenario.model, Game):
        belief = observations.beliefs
        if belief is None:
            raise InputError(
                f"{observations.source} has no column {', '.join(map(repr, numbered('belief', n)))}. A game "
                "needs each agent's belief about the mean field at its first time: name the columns with "
                "--belief-columns, or give one belief for all agents with --belief (belief= in Python)."
            )
    options.setdefault("error_set", scenario.error_set)
    options.setdefault("labels", observations.agents)
    if method == "pooled" and scenario.population is not None:
        options.setdefault("population", scenario.population.agents)
    return fit(*_models_and_paths(scenario, observations, finite), method=method, belief=belief, **options)
