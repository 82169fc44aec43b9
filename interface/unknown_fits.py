"""A scenario with unknowns, fitted to a table of observations."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.exceptions import IetdmfcWarning, InputError, check_choice, suggest
from ietdmfc.base.limits import check_count
from ietdmfc.base.output.progress import reporting
from ietdmfc.diagnostics.parallel.cluster import on_cluster
from ietdmfc.diagnostics.parallel.workers import count_workers, on_this_machine
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.timeline import distinct_designs
from ietdmfc.estimation.bayes.unknowns.coefficient_posterior import CoefficientPosterior
from ietdmfc.estimation.bayes.unknowns.joint_routes import posterior_of_unknowns, warn_of_posterior
from ietdmfc.estimation.coefficients.coefficient_fit import CoefficientFit
from ietdmfc.estimation.coefficients.concentrated import Concentrated
from ietdmfc.estimation.coefficients.estimating import (
    fit_unknowns,
    point_to_pooling,
    refuse_noise,
    warn_of_fit,
)
from ietdmfc.estimation.coefficients.propagation import fit_at
from ietdmfc.estimation.coefficients.unknown_transitions import gathered
from ietdmfc.estimation.fitting import METHODS, sized
from ietdmfc.estimation.likelihood.joint import Readings
from ietdmfc.estimation.likelihood.pooling import Pooled
from ietdmfc.estimation.mle.caveats import warn_of_share
from ietdmfc.estimation.sets.error_sets import ErrorSet
from ietdmfc.readers.observations import Observations
from ietdmfc.scenario.scenario import Scenario

_OPTIONS = (
    "error_set",
    "labels",
    "population",
    "check",
    "starts",
    "jobs",
    "scheduler",
    "progress",
)
# Fewer tasks than this are soon done, or are one round of many.
_REPORTED = 100


@dataclass(frozen=True)
class Workers:
    """The `Mapper` that runs on ``jobs`` local processes, or on the cluster of a ``scheduler``."""

    jobs: int
    scheduler: str | None
    progress: bool

    def __call__(self, function: Callable[[Any], Any], arguments: Sequence[Any]) -> list[Any]:
        results: Any = map(function, arguments)
        if len(arguments) > 1 and (self.jobs > 1 or self.scheduler):
            tasks = ((function, [argument]) for argument in arguments)
            done = on_cluster(tasks, self.scheduler) if self.scheduler else on_this_machine(tasks, self.jobs)
            results = (one.results[0] for one in done)
        found = []
        with reporting(
            "searches", len(arguments), shown=self.progress and len(arguments) >= _REPORTED
        ) as advance:
            for result in results:
                found.append(result)
                advance(1)
        return found


def likelihoods_for(
    scenario: Scenario,
    observations: Observations,
    inputs: dict[str, Any],
    pooled: bool,
    belief: ArrayLike | None,
    finite: int | None,
    error_set: ErrorSet | None,
) -> list[Concentrated]:
    """The likelihood of each agent, or the one of all that are ``pooled``."""
    count, n = len(observations.agents), scenario.dimension
    game, observer = isinstance(scenario.model, Game), isinstance(belief, str)
    width, own = (n if game else 0, belief) if not observer else (0, None)
    beliefs = (
        gathered(np.zeros(1), n, width, np.zeros((count, 1, n)), own, observations.agents).batches[0].beliefs
    )
    # A game's Λ bounds each agent's errors, which are not the parameters that agents share.
    error_set = None if game and pooled else sized(error_set, scenario.parameters)
    likelihoods = []
    for first, last in [(0, count)] if pooled else pairwise(range(count + 1)):
        edges = observations.starts[first : last + 1]
        rows, edges = slice(edges[0], edges[-1]), edges - edges[0]
        times, columns = observations.times[rows], {name: column[rows] for name, column in inputs.items()}
        designs = distinct_designs(times, edges, columns)
        family = scenario.family(
            designs.grids, designs.inputs, finite=finite, pooled=pooled, observer=observer
        )
        readings = Readings(observations.states[rows], edges, np.asarray(designs.which), beliefs[first:last])
        likelihoods.append(
            Concentrated(family, readings, times, scenario.unknown, error_set, family.transitions)
        )
    return likelihoods


def _posterior(
    likelihoods: list[Concentrated],
    method: str,
    labels: Sequence[str],
    *,
    check: bool = True,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
    **options: Any,
) -> CoefficientPosterior:
    count = count_workers(jobs, scheduler)
    # A cluster is given all tasks at once.
    width = count if scheduler is None else max(len(likelihoods), 64)
    options |= {"mapper": Workers(count, scheduler, False), "workers": width, "progress": progress}
    return warn_of_posterior(posterior_of_unknowns(likelihoods, method, labels, **options), check)


def fit_with_unknowns(
    scenario: Scenario,
    observations: Observations,
    inputs: dict[str, Any],
    method: str,
    belief: ArrayLike | None,
    finite: int | None,
    *,
    error_set: ErrorSet | None,
    labels: Sequence[Any],
    population: int | None = None,
    **options: Any,
) -> tuple[Any, Scenario]:
    """The result of `fit_observations`, and the scenario at the first agent's estimate if there is one."""
    check_choice("method", method, METHODS)
    pooled, count = method.startswith("pooled"), len(observations.agents)
    names = gathered(np.zeros(1), 1, 0, np.zeros((count, 1, 1)), None, labels).names or observations.agents
    error_set = None if method == "wls" else error_set
    likelihoods = likelihoods_for(scenario, observations, inputs, pooled, belief, finite, error_set)
    result: CoefficientFit | CoefficientPosterior
    if method.endswith("bayes"):
        result = _posterior(likelihoods, method, names, **options)
        draws = result.sample.groups[0][1]
        likelihood, values = draws.target.likelihood, draws.rows[0, len(draws.target.theta_names) :]
    else:
        point_to_pooling(likelihoods, len(scenario.parameters) + len(scenario.unknown))
        result = _maximised(likelihoods, method, names, **options)
        maximum = next((one for one in result.maxima.values() if not one.failure), None)
        if maximum is None:
            return result, scenario
        likelihood, values = maximum.likelihood, maximum.point.values
    if not isinstance(scenario.model, Game):
        return result, scenario
    if pooled and population is not None and finite is None:
        joint = fit_at(likelihood, values, pooled).sample.groups[0][1].evidence
        assert isinstance(joint, Pooled)
        warn_of_share(joint.parts, check_count("agents", population))
    with warnings.catch_warnings(action="ignore", category=IetdmfcWarning):
        return result, scenario.at(values)


def _maximised(
    likelihoods: list[Concentrated],
    method: str,
    labels: Sequence[str],
    *,
    check: bool = True,
    estimate_noise: bool = False,
    starts: int | None = None,
    _for_bootstrap: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
    **others: Any,
) -> CoefficientFit:
    refuse_noise(estimate_noise)
    if "interval" in others:
        raise InputError('Ask the result for its intervals, as in fit.summary(interval="wald").')
    for name in others.keys() - {"seed"}:
        raise InputError(
            f'A fit with unknowns has no option {name!r} for method="{method}". {suggest(name, _OPTIONS)}'
        )
    workers = Workers(count_workers(jobs, scheduler), scheduler, progress)
    starts = None if starts is None else check_count("starts", starts)
    result = fit_unknowns(likelihoods, method, labels, starts=starts, mapper=workers)
    # The command that is about to run the bootstrap need not be told to use it.
    return warn_of_fit(result, check, "bootstrap" if _for_bootstrap else "profile")
