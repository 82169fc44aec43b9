"""From the evidence and the user's options to a posterior, by PyMC or by the direct route."""

from collections.abc import Iterable
from math import prod
from typing import Any

import numpy as np

from ietdmfc.base.arrays import Seed, as_generator
from ietdmfc.base.exceptions import InputError, SamplerWarning, check_choice, warn
from ietdmfc.base.limits import check_count, check_limit
from ietdmfc.estimation.bayes.compat import STATISTICS
from ietdmfc.estimation.bayes.posterior import Posterior
from ietdmfc.estimation.bayes.priors import GaussianPrior, Prior
from ietdmfc.estimation.bayes.sampler import Settings, run_chains
from ietdmfc.estimation.bayes.summaries import Group
from ietdmfc.estimation.likelihood.evidence import Functional, Likelihood
from ietdmfc.estimation.likelihood.pooling import Pooled
from ietdmfc.estimation.likelihood.samples import Sample
from ietdmfc.estimation.sets.error_sets import ErrorSet

ROUTES = ("pymc", "direct")
_OPTIONS = ("route", "prior", "draws", "chains", "tune", "seed")


def check_options(route: str, prior: object, needs_pymc: bool, others: Iterable[str]) -> None:
    """Refuse a wrong option of a Bayesian fit. ``needs_pymc`` says that one is for PyMC alone."""
    for name in others:
        check_choice('option for method="bayes",', name, _OPTIONS)
    check_choice("route", route, ROUTES)
    if prior is not None and not isinstance(prior, GaussianPrior):
        raise InputError(f"prior must be a GaussianPrior, or None for a flat one; got {prior!r:.80}.")
    if route == "direct" and needs_pymc:
        raise InputError(
            'estimate_noise, chains and tune belong to route="pymc". Take that route, or leave them out.'
        )


def posterior(
    sample: Sample[Likelihood],
    error_set: ErrorSet | None,
    *,
    estimate_noise: bool = False,
    route: str = "pymc",
    prior: GaussianPrior | None = None,
    draws: int | None = None,
    chains: int | None = None,
    tune: int | None = None,
    seed: Seed = None,
    **unknown: object,
) -> Posterior:
    """The posterior for a usable ``sample`` and a sized ``error_set``. `Posterior` describes the options."""
    check_options(route, prior, estimate_noise or chains is not None or tune is not None, unknown)
    size, rng = len(sample.parameters), as_generator(seed)
    before = Prior.of(prior, error_set, size)
    count = check_count("draws", (1500 if route == "pymc" else 2048) if draws is None else draws, 10)
    settings = Settings(
        check_count("chains", 4 if chains is None else chains, 2),
        count,
        check_count("tune", 500 if tune is None else tune, 0),
    )
    kept = prod(sample.shape) * settings.chains * (size + 1 + len(STATISTICS)) if route == "pymc" else size
    check_limit("numbers in one array", kept * count, 'Keep fewer draws, or take route="direct".')

    def solve(evidence: Likelihood) -> Any:
        own = int(rng.integers(2**63))
        if route == "pymc":
            return run_chains(evidence, before, estimate_noise, settings, own)
        return before.update(evidence.factor.root, evidence.statistic, count, own)

    groups = tuple(
        (positions, Group(positions, evidence, solve(evidence))) for positions, evidence in sample.groups
    )
    solved = Sample(
        groups, sample.shape, sample.parameters, sample.names, sample.failed, members=sample.members
    )
    identity = Functional(np.eye(size), np.zeros((1, size)))
    own = int(rng.integers(2**63))
    method = "pooled-bayes" if isinstance(sample.groups[0][1], Pooled) else "bayes"
    result = Posterior(
        solved, sample.parameters, identity.always, route, error_set, prior, method, estimate_noise, own
    )
    if route == "pymc":
        words, good = result.health()
        if not good:
            warn(f"The sampler's draws cannot be relied on: {words}. Raise draws= and tune=.", SamplerWarning)
    return result
