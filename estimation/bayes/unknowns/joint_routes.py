"""From likelihoods and priors to the posterior with unknowns, and the warnings that it owes its user."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Seed, as_generator
from ietdmfc.base.exceptions import (
    ErrorSetWarning,
    IdentificationWarning,
    IetdmfcError,
    SamplerWarning,
    warn,
)
from ietdmfc.base.limits import check_count, check_limit
from ietdmfc.base.output.progress import reporting
from ietdmfc.estimation.bayes.credible import POOR
from ietdmfc.estimation.bayes.priors import GaussianPrior, describe_prior
from ietdmfc.estimation.bayes.routes import check_options
from ietdmfc.estimation.bayes.unknowns import importance, nuts
from ietdmfc.estimation.bayes.unknowns.coefficient_posterior import CoefficientPosterior
from ietdmfc.estimation.bayes.unknowns.distributions import Distribution, priors_of
from ietdmfc.estimation.bayes.unknowns.joint_draws import JointDraws
from ietdmfc.estimation.bayes.unknowns.modes import locate
from ietdmfc.estimation.coefficients.bootstrap import Mapper, in_turn
from ietdmfc.estimation.coefficients.cautions import ROUGH, contradicts_error_set, listed, whose
from ietdmfc.estimation.coefficients.concentrated import Concentrated
from ietdmfc.estimation.coefficients.estimating import refuse_noise
from ietdmfc.estimation.coefficients.unknown_transitions import UnknownTransitions
from ietdmfc.estimation.likelihood.samples import Sample
from ietdmfc.estimation.results.checks import FALSE_ALARM
from ietdmfc.estimation.sets.error_sets import ErrorSet


@dataclass(frozen=True, eq=False)
class _Recipe:
    """All that the agents' posteriors share. ``sampler`` is None on the direct route."""

    priors: Mapping[str, Distribution]
    theta_prior: GaussianPrior | None
    sampler: nuts.Sampler | None
    direct_draws: int | None

    def __call__(self, task: tuple[Concentrated, int]) -> JointDraws | IetdmfcError:
        likelihood, seed = task
        rng = np.random.default_rng(seed)
        try:
            target, mode, rivals, maximum = locate(likelihood, self.priors, self.theta_prior, rng)
            frame = importance.refine(target, mode, rng)
            if self.sampler is None:
                found = importance.sample(target, frame, self.direct_draws, rng)
                values, statistics = found.resampled(rng)[None], np.empty((1, len(found.weights), 0))
                return JointDraws(values, statistics, found.effective_size, target, mode, rivals, maximum)
            chains = self.sampler.run(target, frame, rng)
        except IetdmfcError as error:
            return error
        values = np.stack([chain.params for chain in chains])
        statistics = np.stack([chain.statistics for chain in chains])
        return JointDraws(values, statistics, np.nan, target, mode, rivals, maximum)


def posterior_of_unknowns(
    likelihoods: Sequence[Concentrated],
    method: str,
    labels: Sequence[str] | None,
    *,
    single: bool = False,
    mapper: Mapper = in_turn,
    workers: int = 1,
    progress: bool = False,
    estimate_noise: bool = False,
    route: str = "pymc",
    prior: GaussianPrior | None = None,
    draws: int | None = None,
    chains: int | None = None,
    tune: int | None = None,
    seed: Seed = None,
    **others: object,
) -> CoefficientPosterior:
    """The posterior of each of ``likelihoods``, with no warning. `CoefficientPosterior` has the options.

    The ``mapper`` takes ``workers`` tasks at a time: the agents, or the chains of a single posterior.
    """
    refuse_noise(estimate_noise)
    check_options(route, prior, chains is not None or tune is not None, others)
    priors, rng, alone = priors_of(likelihoods[0].unknown), as_generator(seed), len(likelihoods) == 1
    draws = None if draws is None else check_count("draws", draws, 10)
    chains = check_count("chains", 4 if chains is None else chains, 2)
    check_limit(
        "numbers in one array", 20 * len(likelihoods) * chains * (draws or nuts.DRAWS), "Keep fewer draws."
    )
    sampler = None
    if route == "pymc":
        tune = check_count("tune", nuts.TUNE if tune is None else tune, 0)
        sampler = nuts.Sampler(
            chains, draws, tune, _Reported("chains", mapper, workers, progress) if alone else in_turn
        )
    recipe = _Recipe(priors, prior, sampler, draws)
    tasks = [(likelihood, int(rng.integers(2**63))) for likelihood in likelihoods]
    found = (in_turn if alone else _Reported("agents", mapper, workers, progress))(recipe, tasks)

    groups = tuple((np.array([k]), one) for k, one in enumerate(found) if isinstance(one, JointDraws))
    if not groups:
        raise found[0]
    failed = {k: str(one) for k, one in enumerate(found) if not isinstance(one, JointDraws)}
    theta = groups[0][1].target.theta_names
    sample = Sample(groups, () if single else (len(found),), (*theta, *priors), labels, failed)
    if method == "pooled-bayes":
        sample = replace(sample, shape=(), names=("pooled",), members=labels)
    words = f"the prior{'s' if len(priors) > 1 else ''} " + ", ".join(
        f"{name} ∼ {law}" for name, law in priors.items()
    )
    if theta:
        words += f", and for {', '.join(theta)} {describe_prior(prior, likelihoods[0].error_set)}"
    return CoefficientPosterior(sample, sample.parameters, route, words, method)


@dataclass(frozen=True)
class _Reported:
    """A `Mapper` that can say how far it is."""

    what: str
    mapper: Mapper
    workers: int
    shown: bool

    def __call__(self, function: Any, arguments: Sequence[Any]) -> list[Any]:
        found: list[Any] = []
        width = self.workers if self.shown else len(arguments)
        with reporting(self.what, len(arguments), shown=self.shown) as advance:
            for first in range(0, len(arguments), width):
                found += self.mapper(function, arguments[first : first + width])
                advance(len(found) - first)
        return found


def posterior_of_paths(
    model: UnknownTransitions,
    paths: Any,
    belief: ArrayLike | None,
    method: str,
    error_set: ErrorSet | None,
    labels: Sequence[object] | None = None,
    **options: Any,
) -> CoefficientPosterior:
    """`posterior_of_unknowns` for ``paths`` on the times of ``model``."""
    likelihoods, names, single = model.likelihoods(paths, belief, method, error_set, labels)
    return posterior_of_unknowns(likelihoods, method, names, single=single, **options)


def _warn_of_sampler(result: CoefficientPosterior) -> None:
    if result.route == "direct":
        poor = np.flatnonzero(np.ravel(result.numerical_error) > POOR).tolist()
        if poor:
            warn(
                f"The numerical error is up to {np.nanmax(result.numerical_error):.2g} posterior standard "
                f'deviations{whose(result.sample, poor)}. Raise draws=, or take route="pymc".',
                SamplerWarning,
            )
        return
    words, good = result.health()
    if not good:
        remedy = "Raise draws=, or narrow the priors of unknowns that the data say little of."
        if np.any(result.divergences):
            remedy = (
                "Divergences arise where the posterior bends sharply, and where the priors reach values at "
                "which the model does not exist. Give bounds or narrower priors."
            )
        warn(f"The sampler's draws cannot be relied on: {words}. {remedy}", SamplerWarning)


def warn_of_posterior(result: CoefficientPosterior, check: bool = True) -> CoefficientPosterior:
    """Say what qualifies ``result``. ``check`` adds the model checks."""
    sample = result.sample
    for why in dict.fromkeys(sample.failed.values()):
        positions = [position for position, own in sample.failed.items() if own == why]
        warn(f"No posterior{whose(sample, positions)}: {why}", IdentificationWarning)
    stopped = {k: draws.maximum for (k,), draws in sample.groups if draws.maximum and draws.maximum.failure}
    if rough := [k for k, one in stopped.items() if one.is_rough]:
        warn(f"The draws may be wrong{whose(sample, rough)}. {ROUGH.strip()}", SamplerWarning)
    _warn_of_sampler(result)
    result.warn_of_heavy_tails()
    split = [(k, draws.rivals[0]) for (k,), draws in sample.groups if len(draws.rivals)]
    if split:
        warn(
            f"The posterior has more than one mode{whose(sample, [k for k, _ in split])}, and the draws may "
            f"hold only the largest. Another lies at {listed(result.parameters, split[0][1])}. "
            "Give bounds or priors that choose between them.",
            SamplerWarning,
        )
    maxima = {
        k: draws.maximum for (k,), draws in sample.groups if draws.maximum and not draws.maximum.failure
    }
    if vague := {k: ~maximum.identified for k, maximum in maxima.items() if not maximum.identified.all()}:
        names = ", ".join(np.array(result.parameters)[np.any(list(vague.values()), axis=0)])
        warn(
            f"The observations alone do not identify {names}{whose(sample, list(vague))}. "
            "That part of the posterior rests on the priors, however many observations there are.",
            IdentificationWarning,
        )
    tail = FALSE_ALARM / len(sample.labels)
    if outside := [k for k, maximum in maxima.items() if contradicts_error_set(maximum, tail)]:
        text = f"The observations contradict the error set{whose(sample, outside)}."
        warn(f"{text} Widen it, or check the model and the belief.", ErrorSetWarning)
    if check:
        result.check()
    return result
