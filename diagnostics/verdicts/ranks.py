"""Simulation-based calibration: where a truth drawn from the prior ranks among the draws of its posterior.

If the posterior is right, the rank of any function of θ and the data is uniform. The parameters alone are a
weak check here. Under a flat prior their ranks are exactly uniform also for a posterior that ignores Λ, and
for one that ignores the data. The gauge exposes the first, and the misfit the second.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import bisect
from scipy.special import ndtri

from ietdmfc.base.arrays import Array, Mask, as_floats
from ietdmfc.base.exceptions import InputError, SamplerWarning
from ietdmfc.diagnostics.estimands import blanked
from ietdmfc.diagnostics.parallel.identities import identity
from ietdmfc.diagnostics.verdicts.bands import ecdf_band, ecdf_p_value
from ietdmfc.diagnostics.verdicts.normality import mahalanobis
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.estimators import Estimator, Method
from ietdmfc.estimation.fitting import fit
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.estimation.likelihood.factor import Factor
from ietdmfc.estimation.sets.error_sets import Box, ErrorSet, Faceted, Round

#: What is ranked after the parameters.
QUANTITIES = ("misfit", "gauge")
#: The share of free estimates that fall outside Λ in a design where it bites.
BITE = 0.5
#: PyMC's settings, shorter than those of `fit` because each replication needs a run of its own.
CHAINS, TUNE, KEPT = 2, 100, 100
_PILOT = 4000


class RankECDF(NamedTuple):
    """At each ``position``, the share of ranks up to it less the position itself, and its band."""

    position: Array
    excess: Array
    lower: Array
    upper: Array
    p_value: float


def rank_ecdf(ranks: Array, draws: int, alpha: float) -> RankECDF:
    """The ECDF of ``ranks`` from 0 to ``draws``, and a band that uniform ones leave with chance ``alpha``."""
    size, position = len(ranks), np.arange(1, draws + 1) / (draws + 1)
    counts = np.cumsum(np.bincount(ranks.astype(int), minlength=draws + 1), dtype=float)[:-1]
    excess, lower, upper = np.array([counts, *ecdf_band(size, draws + 1, alpha)]) / size - position
    return RankECDF(position, excess, lower, upper, ecdf_p_value(counts, size))


def ranks_among(truth: Array, draws: Array, rng: np.random.Generator) -> Array:
    """How many ``draws`` (replication, draw, k) lie below ``truth`` (replication, k). Ties fall at random."""
    below, ties = (draws < truth[:, None]).sum(axis=1), (draws == truth[:, None]).sum(axis=1)
    return np.asarray(below + rng.integers(ties + 1), dtype=float)


def gauge(error_set: ErrorSet, known: Mask, theta: Array) -> Array:
    """How far out ``theta`` (..., known parameter) lies: 0 at the centre of Λ and 1 on its edge.

    If some parameters are not ``known``, the box around Λ in the others takes its place.
    """
    if not known.all():
        error_set = Box(*error_set.extent(np.eye(len(known))[known]))
    offset = theta - error_set.interior
    if isinstance(error_set, Round):
        return np.asarray(np.linalg.norm(offset @ error_set.inverse.T, axis=-1))
    assert isinstance(error_set, Faceted)
    normals, bounds = error_set.halfspaces
    return np.asarray((offset @ normals.T / (bounds - normals @ error_set.interior)).max(axis=-1))


def share_outside(error_set: ErrorSet, factor: Factor) -> Callable[[float], float]:
    """How often the free estimate falls outside Λ, for θ uniform on Λ, as a function of the factor on D.

    The pilot sample is fixed, since it only chooses a design, which should be the same for every seed.
    """
    rng, known = np.random.default_rng(0), factor.identified
    errors = rng.standard_normal((_PILOT, factor.rank)) @ factor.inverse[known].T
    truths = error_set.sample(_PILOT, rng)[:, known]
    return lambda noise: float(np.mean(gauge(error_set, known, truths + noise * errors) > 1))


def biting_noise(outside: Callable[[float], float]) -> float:
    """The factor on D, to two digits, at which the share ``outside`` is `BITE`."""
    power = bisect(lambda power: outside(10.0**power) - BITE, -100, 100, xtol=1e-4)
    return float(f"{10.0**power:.2g}")


def noisier(model: GaussianTransitions, noise: float) -> GaussianTransitions:
    """``model`` with all its noise multiplied by ``noise``: D, a sensor's, and that of the first state."""
    readout, start, coupling = model.readout, model.start, model.population
    if readout is not None:
        readout = readout._replace(noise=readout.noise * noise)
    if start is not None:
        start = start._replace(cov=start.cov * noise**2)
    if coupling is not None:
        first = coupling.private_start_cov
        coupling = coupling._replace(
            private_cov=coupling.private_cov * noise**2,
            private_start_cov=None if first is None else first * noise**2,
        )
    return replace(model, cov=model.cov * noise**2, readout=readout, start=start, population=coupling)


@identity("ShortChains", "error_set")
@dataclass(frozen=True)
class ShortChains:
    """The posterior by PyMC, as an `Estimator`."""

    error_set: ErrorSet | None

    def __call__(
        self, model: GaussianTransitions, paths: Array, belief: Array | None, rng: np.random.Generator
    ) -> Any:
        options = {"route": "pymc", "chains": CHAINS, "tune": TUNE, "draws": KEPT, "seed": rng}
        with warnings.catch_warnings():
            # The chains are short on purpose. The study reports their effective size and divergences.
            warnings.simplefilter("ignore", SamplerWarning)
            result = fit(
                model, paths, belief=belief, method="bayes", error_set=self.error_set, check=False, **options
            )

        def conf_int(alpha: float) -> Array:
            # The ends are noisy, but the study counts only their coverage, which order statistics keep.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SamplerWarning)
                return np.asarray(result.conf_int(alpha))

        members = ("parameters", "params", "bse", "draws", "route", "ess_bulk", "divergences")
        return SimpleNamespace(conf_int=conf_int, **{name: getattr(result, name) for name in members})


@identity("WithoutTheSet")
@dataclass(frozen=True)
class WithoutTheSet:
    """A wrong posterior, as a control: the Gaussian likelihood, not confined to Λ."""

    def __call__(
        self, model: GaussianTransitions, paths: Array, belief: Array | None, rng: np.random.Generator
    ) -> Any:
        free, spread = Method("wls")(model, paths, belief, rng), design_of(model).factor.inverse

        def draws(count: int, rng: np.random.Generator) -> Any:
            return free.params[:, None] + rng.standard_normal((len(paths), count, spread.shape[1])) @ spread.T

        def conf_int(alpha: float) -> Any:
            return free.params[..., None] + free.bse[..., None] * ndtri([alpha / 2, 1 - alpha / 2])

        return SimpleNamespace(params=free.params, bse=free.bse, conf_int=conf_int, draws=draws)


@identity("WithoutTheData", "error_set")
@dataclass(frozen=True)
class WithoutTheData:
    """A wrong posterior, as a control: the prior."""

    error_set: ErrorSet

    def __call__(
        self, model: GaussianTransitions, paths: Array, belief: Array | None, rng: np.random.Generator
    ) -> Any:
        return from_prior(self.error_set.sample, len(paths), rng)


def from_prior(
    sample: Callable[[int, np.random.Generator], Array], agents: int, rng: np.random.Generator
) -> Any:
    """The prior that ``sample`` draws from, as if it were the posterior of so many ``agents``."""
    pilot = sample(_PILOT, rng)

    def draws(count: int, rng: np.random.Generator) -> Array:
        return sample(agents * count, rng).reshape(agents, count, -1)

    def conf_int(alpha: float) -> Array:
        return np.tile(np.quantile(pilot, [alpha / 2, 1 - alpha / 2], axis=0).T, (agents, 1, 1))

    mean, sd = (np.tile(row, (agents, 1)) for row in (pilot.mean(axis=0), pilot.std(axis=0)))
    return SimpleNamespace(params=mean, bse=sd, conf_int=conf_int, draws=draws)


def checked_draws(result: Any, shape: tuple[int, int, int], known: Mask, rng: np.random.Generator) -> Array:
    """Draws from a posterior's ``result``, with the ``shape`` (agent, draw, parameter)."""
    if not hasattr(result, "draws"):
        raise InputError(
            "A posterior's result needs draws(count, rng), which gives (agent, draw, parameter)."
        )
    draws = as_floats("draws", result.draws(shape[1], rng))
    if draws.shape != shape:
        raise InputError(f"draws(count, rng) must give the shape {shape}; got {draws.shape}.")
    if not np.isfinite(draws[..., known]).all():
        raise InputError("A posterior draw is not finite.")
    return draws


def health(result: Any, agents: int, known: Mask | slice) -> Array:
    """For each agent, the least bulk ESS and the number of divergences, or NaN without chains."""
    if getattr(result, "route", None) != "pymc":
        return np.full((agents, 2), np.nan)
    return np.column_stack([result.ess_bulk[:, known].min(axis=1), result.divergences])


@identity("Ranked", "estimator", "error_set", "draws")
@dataclass(frozen=True)
class Ranked:
    """An estimator whose result has ``draws(count, rng)``, made ready for `ranks_of` and `health_of`."""

    estimator: Estimator
    error_set: ErrorSet
    draws: int

    def __call__(
        self, model: GaussianTransitions, paths: Array, belief: Array | None, rng: np.random.Generator
    ) -> Any:
        factor = design_of(model).factor
        known, spread = factor.identified, factor.inverse[factor.identified]
        # Taken first, because a user's estimator may work on the paths in place.
        free = Method("wls")(model, paths, belief, rng).params[:, None, known]
        result: Any = self.estimator(model, paths, belief, rng)
        draws = checked_draws(result, (len(paths), self.draws, len(known)), known, rng)

        def quantities(theta: Array) -> Array:
            errors = (theta - free) / np.linalg.norm(spread, axis=1)
            misfit = mahalanobis(errors.reshape(-1, len(spread)), spread).reshape(theta.shape[:2])
            return np.dstack([theta, misfit, gauge(self.error_set, known, theta)])

        def ranks(truth: Array, rng: np.random.Generator) -> Array:
            return ranks_among(quantities(truth[:, None, known])[:, 0], quantities(draws[..., known]), rng)

        return blanked(result, known, ranks=ranks, health=health(result, len(paths), known))


@identity("ranks_of")
def ranks_of(result: Any, truth: Array, rng: np.random.Generator) -> Array:
    """The engine's statistic: the ranks of the identified parameters, then those of the `QUANTITIES`."""
    return np.asarray(result.ranks(truth, rng))


@identity("health_of")
def health_of(result: Any, truth: Array, rng: np.random.Generator) -> Array:
    """The engine's statistic: the least bulk ESS and the number of divergences, or NaN without chains."""
    return np.asarray(result.health)
