"""A scenario fitted to a table of observations."""

from __future__ import annotations

from difflib import get_close_matches
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import InputError, ModelWarning, warn
from ietdmfc.controller.correction.updates import TOO_SMALL
from ietdmfc.diagnostics.exact.floor import standard_errors
from ietdmfc.diagnostics.exact.mismatch import error_law
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.state_space import numbered
from ietdmfc.dynamics.timeline import distinct_designs
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.fitting import fit
from ietdmfc.estimation.likelihood.samples import likelihoods
from ietdmfc.estimation.mle.fit import Fit
from ietdmfc.readers.observations import READING_OPTIONS, Observations, read_observations
from ietdmfc.scenario.declarations import warn_of_absent_text
from ietdmfc.scenario.holding import warn_of_long_hold
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.segments import as_observations, by_segment, check_segments, cut_log, for_segments
from ietdmfc.unknown_fits import fit_with_unknowns

if TYPE_CHECKING:
    from ietdmfc.estimation.bayes.posterior import Posterior


def require_scenario(scenario: object) -> None:
    """Refuse a model or a path that is given in place of a scenario."""
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"scenario must be a Scenario; got {type(scenario).__name__}. Use load_scenario(path) or "
            "Scenario(model)."
        )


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
        belief_dimension=scenario.dimension if game else None,
        **options,
    )


def _models_and_paths(
    scenario: Scenario, observations: Observations, finite: int | None, observer: bool
) -> tuple[GaussianTransitions, Array] | tuple[list[GaussianTransitions], list[Array]]:
    """One model and one array if all agents have the same times and inputs, or else lists of them."""
    designs = distinct_designs(observations.times, observations.starts, inputs_for(scenario, observations))
    models = scenario.family(designs.grids, designs.inputs, finite=finite, observer=observer).transitions()
    if len(models) == 1:
        return models[0], observations.states.reshape(len(observations.agents), len(models[0].times), -1)
    paths = [observations.states[first:last] for first, last in pairwise(observations.starts.tolist())]
    return [models[index] for index in designs.which], paths


def inputs_for(scenario: Scenario, observations: Observations) -> dict[str, Any]:
    """The columns that are the scenario's inputs."""
    for name in scenario.inputs:
        if name not in observations.inputs:
            raise InputError(
                f"{observations.source} was read without the input {name!r}. Give the table itself, or "
                f"read it with inputs={list(scenario.inputs)} and text_inputs={list(scenario.text_inputs)}."
            )
    warn_of_absent_text(scenario.written_parts, observations.inputs)
    return {name: observations.inputs[name] for name in scenario.inputs}


def _mean_field_errors(scenario: Scenario, times: Array, agents: int) -> tuple[Array, Array]:
    """The standard errors of the last mean field that the limit states, and those among so many agents."""
    limit = scenario.transitions(times)
    finite = scenario.transitions(times, agents)
    n = scenario.dimension
    if limit.fully_observed:
        # This needs no filter, so a fit of complete paths still loads no compiled code.
        law = error_law(finite, limit, np.zeros(n), np.zeros(2 * n), np.zeros(n))
        return law.stated[-n:], law.spread[-n:]
    errors = []
    for model in (limit, finite):
        evidence = next(likelihoods(model, np.zeros((1, len(times), model.dimension)), np.zeros((1, n))))[1]
        weights, _, extra = evidence.mean_field(None)
        noise = 0.0 if extra is None else np.sqrt(np.abs(np.diagonal(extra)))
        errors.append(np.hypot(standard_errors(evidence.factor, weights), noise))
    return errors[0], errors[1]


def warn_of_population(scenario: Scenario, observations: Observations) -> None:
    """Say if a game's population is too small for the mean field's interval for N → ∞.

    That interval shrinks as a stable game goes on, while the mean field keeps a noise of order D/√N.
    """
    if scenario.population is None or not isinstance(scenario.model, Game):
        return
    starts, times = observations.starts, observations.times
    agents = scenario.population.agents
    longest = int((times[starts[1:] - 1] - times[starts[:-1]]).argmax())
    own = times[starts[longest] : starts[longest + 1]]
    # The ratio hardly depends on the step, and the time that it takes does.
    grid = np.unique(own[np.linspace(0, len(own) - 1, 200).astype(int)])
    if len(grid) < 2:
        return
    stated, actual = _mean_field_errors(scenario, grid, agents)
    if (stated < TOO_SMALL * actual).any():
        warn(
            f"The interval for the mean field is that for infinitely many agents, and is too narrow among "
            f"{agents:,}, whose mean has noise of its own. Give --finite {agents} for the exact one "
            f"(finite={agents} in Python).",
            ModelWarning,
        )


def _names_columns(belief: Any) -> bool:
    """Whether ``belief`` is the name of a column or a list of names, and not the beliefs themselves."""
    first = belief[0] if isinstance(belief, list | tuple) and belief else belief
    return isinstance(first, str) and first != "unknown"


def _fit_segments(
    scenario: Scenario, log: Any, method: str, belief: Any, reading: dict[str, Any], **options: Any
) -> Any:
    """`fit_observations` with ``segments``."""
    check_segments(scenario, believed=belief is not None and not _names_columns(belief))
    if belief is not None:
        reading = reading | {"belief": belief}
    if not isinstance(log, Observations):
        log = read_for(scenario, log, False, belief_changes=True, **reading)
    elif reading:
        raise InputError(f"The log is already read. Give {next(iter(reading))} to read_observations.")
    pieces, pooled = cut_log(scenario, log), method.startswith("pooled")
    results = [
        fit_observations(for_segments(scenario), as_observations(group, log), method=method, **options)
        for group in (by_segment(pieces) if pooled else [pieces])
    ]
    return results if pooled else results[0]


@overload
def fit_observations(
    scenario: Scenario, observations: Any, *, method: Literal["bayes", "pooled-bayes"], **options: Any
) -> Posterior: ...
@overload
def fit_observations(
    scenario: Scenario, observations: Any, *, method: Literal["mle", "wls", "pooled"] = ..., **options: Any
) -> Fit: ...
@overload
def fit_observations(
    scenario: Scenario, observations: Any, *, method: str, **options: Any
) -> Fit | Posterior: ...
def fit_observations(
    scenario: Scenario,
    observations: Any,
    *,
    method: str = "mle",
    belief: ArrayLike | None = None,
    finite: int | None = None,
    segments: bool = False,
    **options: Any,
) -> Fit | Posterior:
    """Fit every agent of a table, each at its own times, under the scenario's error set.

    A game's errors are dated at each agent's first time, and its belief holds throughout its rows.
    The result has a leading agent axis, in order of first appearance, unless the method is ``"pooled"``.

    Parameters
    ----------
    scenario : Scenario
    observations : Observations, DataFrame, path or "-"
        Behind a sensor, the state columns hold the readings. Each input has a column of its own name.
    method : {"mle", "wls", "bayes", "pooled"}
    belief : (state,) or (agent, state), or names of columns, optional
        Used instead of the table's ``belief``. A Series or a DataFrame indexed by agent is matched by label.
        ``"unknown"``, in a pooled fit, draws them around their mean with the population's ``error_cov``.
    finite : int, optional
        Use the exact likelihood of one among so many agents of a game.
    segments : bool
        Cut a game's log at the schedule's modifications, and fit each piece with the belief held then.
        The agent axis then runs over the pieces, with labels such as ``"a1 [0.1, 1]"``.
        A pooled method returns a list, with one result for each segment.
    **options
        As for `fit`: ``estimate_noise``, ``check``, another ``error_set``, and those of ``"bayes"``.
        With unknowns: ``starts``, the number of searches, and ``jobs`` or ``scheduler`` for workers.
        As for `read_observations`: ``time``, ``state``, ``agent``, ``time_unit`` and the rest.

    Returns
    -------
    Fit or Posterior
        A scenario with unknowns gives a `CoefficientFit` in place of a `Fit`.

    Warns
    -----
    ModelWarning
        If the scenario's population is so small that the mean field's interval needs ``finite``.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> scenario = mf.example("ou")
    >>> result = mf.fit_observations(scenario, mf.simulate(scenario, seed=0))
    >>> result.parameters, result.bse.round(3)
    (('level',), array([[0.079]]))
    """
    require_scenario(scenario)
    reading = {name: options.pop(name) for name in READING_OPTIONS if name in options}
    for name in options.keys() - {"starts"}:
        if near := get_close_matches(name, [*READING_OPTIONS, "starts"], n=1, cutoff=0.8):
            raise InputError(f"fit_observations has no option {name!r}. Did you mean {near[0]!r}?")
    if segments:
        pieces: Fit | Posterior = _fit_segments(
            scenario, observations, method, belief, reading, finite=finite, **options
        )
        return pieces
    observer = isinstance(belief, str) and belief == "unknown"
    if observer:
        scenario.require_game("An unknown belief")
        if not method.startswith("pooled"):
            raise InputError(
                "Unknown beliefs are drawn around a mean that agents share. Add --method pooled."
            )
    elif _names_columns(belief):
        scenario.require_game("A belief")
        reading["belief"], belief = belief, None
    if not isinstance(observations, Observations):
        observations = read_for(scenario, observations, belief is not None, **reading)
    elif reading:
        raise InputError(
            f"The observations are already read. Give {next(iter(reading))} to read_observations."
        )
    n = scenario.dimension
    found = observations.states.shape[1]
    if found != scenario.readings:
        raise InputError(
            f"{observations.source} has {found} state column(s), but the model has {scenario.readings}. "
            "Name them with state= in read_observations."
        )
    if belief is None and isinstance(scenario.model, Game):
        belief = observations.beliefs
        if belief is None:
            raise InputError(
                f"{observations.source} has no column {', '.join(map(repr, numbered('belief', n)))}. A game "
                "needs each agent's belief about the mean field at its first time: name the columns with "
                "--belief-columns, or give one belief for all agents with --belief (belief= in Python). If "
                "nobody recorded them, give --belief unknown with --method pooled."
            )
    # A game's Λ bounds each agent's own errors, and an observer estimates none of those.
    options.setdefault("error_set", None if observer else scenario.error_set)
    options.setdefault("labels", observations.agents)
    if method.startswith("pooled") and scenario.population is not None:
        options.setdefault("population", scenario.population.agents)
    result: Fit | Posterior
    if scenario.unknown:
        inputs = inputs_for(scenario, observations)
        result, scenario = fit_with_unknowns(
            scenario, observations, inputs, method, belief, finite, **options
        )
        if scenario.hold and not scenario.unknown:
            warn_of_long_hold(scenario.require_game(), scenario.require_schedule())
    else:
        models, paths = _models_and_paths(scenario, observations, finite, observer)
        result = fit(models, paths, method=method, belief=None if observer else belief, **options)
    if finite is None and not method.startswith("pooled") and not scenario.unknown:
        warn_of_population(scenario, observations)
    return result
