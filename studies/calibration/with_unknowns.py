"""The calibration study where coefficients are unknown, so that their truths are drawn from their priors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import IetdmfcError
from ietdmfc.diagnostics.estimands import blanked
from ietdmfc.diagnostics.montecarlo.unknown_conditions import UnknownCondition
from ietdmfc.diagnostics.parallel.identities import identity
from ietdmfc.diagnostics.verdicts.ranks import (
    ShortChains,
    checked_draws,
    from_prior,
    health,
    ranks_among,
)
from ietdmfc.dynamics.unknown import Unknown
from ietdmfc.estimation.bayes.unknowns.distributions import Distribution, priors_of
from ietdmfc.estimation.coefficients.concentrated import Concentrated
from ietdmfc.estimation.estimators import Estimator, Method
from ietdmfc.estimation.sets.error_sets import ErrorSet
from ietdmfc.studies.calibration.findings import DIRECT, GIVEN, NO_DATA, PYMC
from ietdmfc.studies.calibration.setting import Setting
from ietdmfc.studies.framework.experiment import Experiment
from ietdmfc.studies.framework.shapes import STAND_IN, error_set_or_box
from ietdmfc.studies.framework.workload import affordable, posterior_seconds

_APPROXIMATE = (
    "The first state is diffuse and is not read exactly, so the check is only approximate. Give a stationary "
    "or given [initial] for an exact one."
)
_METHOD = (
    "Each replication draws the unknowns from their priors and any θ uniformly from Λ, simulates a path "
    "exactly on the schedule's grid, and computes the joint posterior under those priors. Each parameter is "
    "ranked, and so is the misfit, which is minus the log-likelihood. The parameters alone would not do: "
    "their ranks are exactly uniform also for a posterior that ignores the data."
)


@identity("Priors", "unknown")
@dataclass(frozen=True, eq=False)
class _Priors:
    """Draws (count, unknown) from the priors."""

    unknown: Mapping[str, Unknown]

    @cached_property
    def laws(self) -> dict[str, Distribution]:
        return priors_of(self.unknown)

    def __call__(self, count: int, rng: np.random.Generator) -> Array:
        return np.column_stack([law.draw(count, rng) for law in self.laws.values()])


@identity("PriorsAlone", "priors", "error_set")
@dataclass(frozen=True, eq=False)
class _PriorsAlone:
    """A wrong posterior, as a control: the prior."""

    priors: _Priors
    error_set: ErrorSet | None

    def _sample(self, count: int, rng: np.random.Generator) -> Array:
        thetas = np.empty((count, 0)) if self.error_set is None else self.error_set.sample(count, rng)
        return np.hstack([thetas, self.priors(count, rng)])

    def __call__(self, model: Any, paths: Array, belief: Array | None, rng: np.random.Generator) -> Any:
        return from_prior(self._sample, len(paths), rng)


@identity("RankedWithUnknowns", "estimator", "draws")
@dataclass(frozen=True)
class _Ranked:
    """A posterior of one path, made ready for `ranks_of` and `health_of`."""

    estimator: Estimator
    draws: int

    def __call__(self, model: Any, paths: Array, belief: Array | None, rng: np.random.Generator) -> Any:
        # Taken first, because a user's estimator may work on the paths in place.
        (likelihood,), _, _ = model.likelihoods(paths, None if belief is None else belief.copy(), "wls", None)
        result = self.estimator(model, paths, belief, rng)
        known = np.ones(len(model.parameters), dtype=bool)
        draws = checked_draws(result, (1, self.draws, len(known)), known, rng)

        def ranks(truth: Array, rng: np.random.Generator) -> Array:
            return ranks_among(_with_misfit(likelihood, truth), _with_misfit(likelihood, draws[0])[None], rng)

        return blanked(result, known, ranks=ranks, health=health(result, 1, known))


def _with_misfit(likelihood: Concentrated, params: Array) -> Array:
    """``params`` (draw, parameter), with minus the log-likelihood as a last column."""

    def misfit(row: Array) -> float:
        theta, values = np.split(row, [-len(likelihood.unknown)])
        try:
            return -likelihood.loglike(theta, values)
        except IetdmfcError:
            return np.inf

    return np.column_stack([params, [misfit(row) for row in params]])


def at_prior_medians(experiment: Experiment) -> Experiment:
    """``experiment`` with a typical value as each unknown's truth, since the study needs none from a user."""
    scenario = experiment.scenario
    unknown = {
        name: replace(scenario.unknown[name], truth=float(law.quantile(0.5)))
        for name, law in priors_of(scenario.unknown).items()
    }
    return Experiment(replace(scenario, unknown=unknown), experiment.finite)


def default_replications(experiment: Experiment) -> int:
    """As many as a few minutes allow."""
    return affordable(posterior_seconds(experiment, len(experiment.model.times)))


def setting(experiment: Experiment) -> Setting:
    """One design, the scenario as given, and one control, the prior."""
    scenario, model = experiment.scenario, experiment.model
    priors = _Priors(scenario.unknown)
    error_set = error_set_or_box(scenario, model) if scenario.parameters else None
    start, theta, belief = scenario.typical()
    condition = UnknownCondition(
        model,
        start,
        theta if error_set is None else error_set.sample,
        belief,
        scenario=scenario,
        values=priors,
    )
    named = [f"{name} ~ {law}" for name, law in priors.laws.items()]
    if error_set is not None:
        named.append("flat on Λ for θ")
    unread = model.full_start().diffuse.size and (scenario.noisy or model.dimension < len(model.states))
    return Setting(
        designs={GIVEN: condition},
        posteriors={
            DIRECT: Method("bayes", error_set),
            PYMC: ShortChains(error_set),
            NO_DATA: _PriorsAlone(priors, error_set),
        },
        ranked=_Ranked,
        known=np.ones(len(experiment.parameters), dtype=bool),
        quantities=("misfit",),
        block=5,
        conditions=[
            STAND_IN if scenario.parameters and scenario.error_set is None else "",
            f"The prior is {', '.join(named)}.",
            _APPROXIMATE if unread else "",
        ],
        method=_METHOD,
    )
