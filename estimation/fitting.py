"""Fitting paths: from the user's arguments to the result of the chosen estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.exceptions import (
    InputError,
    ModelWarning,
    NotIdentifiedError,
    check_choice,
    suggest,
    warn,
)
from ietdmfc.base.limits import check_count
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.bayes.posterior import Posterior
from ietdmfc.estimation.bayes.routes import posterior
from ietdmfc.estimation.bayes.unknowns.coefficient_posterior import CoefficientPosterior
from ietdmfc.estimation.bayes.unknowns.joint_routes import posterior_of_paths, warn_of_posterior
from ietdmfc.estimation.coefficients.coefficient_fit import CoefficientFit
from ietdmfc.estimation.coefficients.estimating import refuse_noise, warn_of_fit
from ietdmfc.estimation.coefficients.unknown_transitions import UnknownTransitions
from ietdmfc.estimation.likelihood.evidence import (
    STATSMODELS_CONDITION,
    Likelihood,
    weighted_least_squares,
)
from ietdmfc.estimation.likelihood.pooling import in_shared_parameters, pool
from ietdmfc.estimation.likelihood.samples import Group, Sample, gather
from ietdmfc.estimation.mle import caveats
from ietdmfc.estimation.mle.fit import Fit, maximise
from ietdmfc.estimation.sets.error_sets import ErrorSet

METHODS = ("mle", "wls", "bayes", "pooled", "pooled-bayes")
Models = GaussianTransitions | Sequence[GaussianTransitions]
_OPTIONS = ("method", "belief", "error_set", "estimate_noise", "labels", "population", "check")

# Checks cost far more than estimates. Above the first number of observations, they are run on evenly spaced
# agents who have about the second.
CHECKED_WHOLE, CHECKED = 500_000, 30_000


def usable(sample: Sample[Group], estimate_noise: bool) -> Sample[Group]:
    """``sample`` with the agents that cannot be fitted set aside. If that is all of them, refuse."""

    def reason(evidence: Any) -> str | None:
        if not evidence.rows:
            return caveats.TOO_FEW
        if sample.parameters and not evidence.factor.rank:
            return caveats.NO_EFFECT + (caveats.UNSEEN if evidence.model.readout is not None else "")
        if estimate_noise and evidence.rows == evidence.factor.rank:
            return "no observation is left over to estimate the noise from. Add some, or take D as known."
        return None

    sample = sample.without(reason)
    if not sample.groups:
        raise NotIdentifiedError(f"Nothing can be estimated: {next(iter(sample.failed.values()))}")
    return sample


def sized(error_set: ErrorSet | None, parameters: tuple[str, ...]) -> ErrorSet | None:
    """``error_set`` for these parameters."""
    if error_set is not None and not isinstance(error_set, ErrorSet):
        raise InputError(f"error_set must be a Box, Ball, Ellipsoid or Polytope; got {error_set!r:.80}.")
    return None if error_set is None else error_set.sized(len(parameters))


def gather_evidence(
    model: Models,
    paths: Any,
    belief: ArrayLike | None,
    method: str,
    error_set: ErrorSet | None,
    labels: Sequence[object] | None = None,
) -> tuple[Sample[Any], ErrorSet | None]:
    """The sample that ``method`` works on, and the error set that it heeds."""
    check_choice("method", method, METHODS)
    given = gather(model, paths, belief, labels)
    first = given.batches[0].model
    if not method.startswith("pooled"):
        return given.sample(), None if method == "wls" else sized(error_set, first.parameters)
    joint = pool(in_shared_parameters(given.batches))
    caveats.warn_of_idle(given, joint)
    sample = Sample(((np.arange(1), joint),), (), joint.model.parameters, ("pooled",), members=given.names)
    # A game's Λ bounds each agent's errors, which are not the parameters that agents share.
    return sample, None if first.common else sized(error_set, sample.parameters)


def _through_statsmodels(likelihood: Likelihood) -> Likelihood:
    factor = likelihood.factor
    if not factor.rank or not factor.identified.all() or factor.condition > STATSMODELS_CONDITION:
        return likelihood
    response = likelihood.design.response(likelihood.paths, likelihood.beliefs)[0]
    regression = weighted_least_squares(likelihood.design, response, likelihood.model.parameters)
    return replace(likelihood, statistic=(factor.root @ regression.params)[None])


@overload
def fit(model: UnknownTransitions, paths: Any, **options: Any) -> CoefficientFit: ...
@overload
def fit(
    model: Models, paths: Any, *, method: Literal["bayes", "pooled-bayes"], **options: Any
) -> Posterior: ...
@overload
def fit(
    model: Models, paths: Any, *, method: Literal["mle", "wls", "pooled"] = ..., **options: Any
) -> Fit: ...
@overload
def fit(model: Models, paths: Any, *, method: str, **options: Any) -> Fit | Posterior: ...
def fit(
    model: Models | UnknownTransitions,
    paths: Any,
    *,
    method: str = "mle",
    belief: ArrayLike | None = None,
    error_set: ErrorSet | None = None,
    estimate_noise: bool = False,
    labels: Sequence[object] | None = None,
    population: int | None = None,
    check: bool = True,
    **options: Any,
) -> Fit | Posterior | CoefficientFit | CoefficientPosterior:
    """Estimate θ from observed paths (Algorithm 3).

    Parameters
    ----------
    model : GaussianTransitions, or a list with one for each agent
    paths : (time,), (time, state) or (agent, time, state), or a list with one path for each model
        NaN marks a missing value, which the likelihood integrates out. Paths of a scalar state may also be
        (agent, time), unless that is square and could be read either way.
    method : {"mle", "wls", "bayes", "pooled", "pooled-bayes"}
        ``"mle"`` maximises the likelihood over ``error_set``, and ``"wls"`` ignores the set. ``"bayes"``
        gives the posterior confined to it. ``"pooled"`` gives one estimate from all agents: of the mean error
        and the initial mean field in a game, where the set does not apply, or of the common θ of an SDE.
        ``"pooled-bayes"`` gives the posterior of that.
    belief : (state,) or (agent, state)
        In a game, each agent's belief about the mean field at its first time. A Series or a DataFrame whose
        index holds the ``labels`` is matched by label.
    error_set : Box, Ball, Ellipsoid or Polytope, optional
    estimate_noise : bool
        Estimate one factor on all the noise, and use t intervals. It multiplies D, the sensor's noise and
        the standard deviations of the initial law alike.
    labels : sequence, optional
        The agents' names in tables and messages. By default 1, 2, …, or the index of a DataFrame of paths.
    population : int, optional
        The number of agents in the game. A pooled fit warns if it holds a large share of them.
    check : bool
        Warn if the residuals reject the model. A batch of more than 500,000 numbers is checked on a subset of
        its agents; `Fit.check` takes all.
    **options
        For ``"bayes"``: see `Posterior`.

    Returns
    -------
    Fit or Posterior
        A `Posterior` for ``"bayes"``. A batch of paths gives results with a leading ``agent`` axis.

    Raises
    ------
    NotIdentifiedError
        If nothing can be estimated for any agent. Otherwise what is not identified is NaN, with a warning.

    Examples
    --------
    The drift θ of dx = θ dt + dW is the distance travelled over the time taken.

    >>> import ietdmfc as mf
    >>> model = mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1, 2, 4])
    >>> result = mf.fit(model, [0.0, 1.5, 4.2, 8.0])
    >>> result.params.round(2), result.bse.round(2)
    (array([2.]), array([0.5]))

    Knowing that θ is at most 1.8 moves the estimate there, and cuts its interval.

    >>> bounded = mf.fit(model, [0.0, 1.5, 4.2, 8.0], error_set=mf.Box(0, 1.8))
    >>> bounded.conf_int().round(2)
    array([[0.82, 1.8 ]])
    """
    check_choice("method", method, METHODS)
    pooled, bayesian = method.startswith("pooled"), method.endswith("bayes")
    unknown = [name for name in options if name != "seed"]
    if unknown and not bayesian:
        raise InputError(
            f'fit has no option {unknown[0]!r} for method="{method}". {suggest(unknown[0], _OPTIONS)}'
        )
    if isinstance(model, UnknownTransitions):
        refuse_noise(estimate_noise)
        if bayesian:
            found = posterior_of_paths(model, paths, belief, method, error_set, labels, **options)
            return warn_of_posterior(found, check)
        return warn_of_fit(model.fit(paths, belief, method, error_set, labels), check)
    sample, error_set = gather_evidence(model, paths, belief, method, error_set, labels)
    if bayesian and not sample.parameters:
        raise InputError('This model has no parameter, so there is no posterior. Use method="mle".')
    sample = usable(sample, estimate_noise)
    if sample.single and not pooled:
        sample = sample.map(_through_statsmodels)
    caveats.warn_of_identification(sample)
    result = maximise(
        sample, "pooled" if pooled else "mle" if bayesian else method, error_set, estimate_noise
    )
    if error_set is not None:
        caveats.warn_of_error_set(result)
    parts = sample.groups[0][1].parts if pooled else [group for _, group in sample.groups]
    if estimate_noise:
        caveats.warn_of_no_noise(sample)
    else:
        caveats.warn_of_rounding(parts)
    caveats.warn_of_rough_start(parts, estimate_noise)
    if pooled and population is not None and not sample.groups[0][1].model.population:
        caveats.warn_of_share(parts, check_count("agents", population))
    if check:
        agents, rows = sum(len(part.statistic) for part in parts), sum(part.paths.size for part in parts)
        checks = result.run_checks(stride=1 if rows <= CHECKED_WHOLE else min(agents, rows // CHECKED))
        if checks.rejected:
            warn(checks.verdict, ModelWarning)
    if not bayesian:
        return result
    return posterior(sample, error_set, estimate_noise=estimate_noise, **options)
