"""What is measured: θ and, in a game, the mean field at the last time, as far as a path identifies them."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ietdmfc.base.arrays import Array, Mask, as_floats
from ietdmfc.diagnostics.parallel.identities import identity
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.estimators import Estimator
from ietdmfc.estimation.fitting import gather_evidence

#: What every estimator's result has.
MEMBERS = ("params", "bse", "conf_int")


def estimand_names(model: GaussianTransitions) -> tuple[str, ...]:
    """The parameters, then the coordinates of a game's mean field."""
    return model.parameters + model.mean_field_names


def estimand_weights(model: GaussianTransitions) -> Array:
    """How θ enters each estimand, (estimand, parameter): θ itself, then a game's last mean field."""
    identity = np.eye(len(model.parameters))
    return identity if model.mean_field is None else np.vstack([identity, model.mean_field.design[-1]])


class EstimandErrors(NamedTuple):
    """The exact errors of the unconstrained estimates, from a complete path.

    Attributes
    ----------
    weights : (estimand, parameter)
        How the error of θ enters each. Among finitely many agents it also does so through the filter.
    of_theta, total : (estimand,)
        The standard error from θ alone, and with the noise of a finite population's mean field. Both are
        infinite for what is not identified.
    """

    weights: Array
    of_theta: Array
    total: Array

    @property
    def share_of_theta(self) -> Array:
        """``of_theta`` / ``total``, which is 1 unless the population is finite."""
        noisy = self.total > self.of_theta
        return np.divide(self.of_theta, self.total, out=np.ones_like(self.total), where=noisy)


def estimand_errors(model: GaussianTransitions, pooled: int = 1) -> EstimandErrors:
    """The standard errors of θ and of a game's last mean field under ``model``, from so many agents."""
    together = pooled if model.population else 1
    # They depend on no reading, so any paths serve.
    paths = np.zeros((together, len(model.times), model.dimension))
    beliefs = np.zeros((together, model.belief_gain.shape[-1])) if model.mean_field else None
    sample, _ = gather_evidence(model, paths, beliefs, "pooled" if together > 1 else "wls", None)
    evidence = sample.groups[0][1]
    weights = estimand_weights(model)
    noise = np.zeros(len(weights))
    if model.mean_field_loading is not None or together > 1:
        count = len(model.parameters)
        weights[count:], _, cov = evidence.mean_field(None)
        if cov is not None:
            noise[count:] = np.sqrt(np.abs(np.diagonal(cov)))
    spread = np.linalg.norm(weights @ evidence.factor.inverse, axis=1) / np.sqrt(pooled / together)
    of_theta = np.where(evidence.factor.estimable(weights), spread, np.inf)
    return EstimandErrors(weights, of_theta, np.hypot(of_theta, noise))


def combined(params: Array, weights: Array) -> Array:
    """``params @ weights.T``, in which a parameter of no weight may be NaN, as one not identified is."""
    return np.asarray(np.where(weights != 0, params[..., None, :] * weights, 0.0).sum(axis=-1))


def mean_field_from(params: Array, model: GaussianTransitions, belief: Array) -> Array:
    """The estimates (44) of the mean field at the last time, from those of θ."""
    assert model.mean_field is not None
    offset, gain, design = (part[-1] for part in model.mean_field)
    return np.asarray(offset + belief @ gain.T + combined(params, design))


def mean_field_of(result: Any, model: GaussianTransitions, belief: Array) -> Any:
    """The result's own last mean field, or else (44) with a Wald interval. None if it has no covariance."""
    if hasattr(result, "mean_field"):
        return result.mean_field(float(model.times[-1]))
    if not hasattr(result, "cov_params") or model.mean_field is None:
        return None
    design = model.mean_field.design[-1]
    params = mean_field_from(as_floats("params", result.params), model, belief)
    cov, squares = as_floats("cov_params", result.cov_params()), design[:, :, None] * design[:, None, :]
    variance = combined(cov.reshape(*cov.shape[:-2], -1), squares.reshape(len(design), -1))
    bse = np.sqrt(variance) + np.zeros_like(params)

    def conf_int(alpha: float) -> Array:
        return np.asarray(params[..., None] + bse[..., None] * ndtri(alpha / 2) * np.array([1, -1]))

    return SimpleNamespace(params=params, bse=bse, conf_int=conf_int)


def blanked(result: Any, known: Mask, **more: Any) -> Any:
    """``result`` with 0 for what is not ``known``, where the engine would count NaN as a failure.

    It gains the members ``more``. What breaks the protocol is passed on as it is, for the engine to refuse.
    """
    if not all(hasattr(result, member) for member in MEMBERS):
        return result

    def blank(name: str, value: Any, mask: Mask) -> Array:
        array = as_floats(name, value)
        return np.where(mask, array, 0.0) if array.shape[-mask.ndim :] == mask.shape else array

    return SimpleNamespace(
        params=blank("params", result.params, known),
        bse=blank("bse", result.bse, known),
        conf_int=lambda alpha: blank("conf_int", result.conf_int(alpha), np.column_stack([known, known])),
        **({"parameters": result.parameters} if hasattr(result, "parameters") else {}),
        **more,
    )


@identity("WithoutMeanField", "estimator")
@dataclass(frozen=True, eq=False)
class WithoutMeanField:
    """``estimator``, not asked for the mean field."""

    estimator: Estimator

    def __call__(
        self, model: GaussianTransitions, paths: Array, belief: Array | None, rng: np.random.Generator
    ) -> Any:
        result = self.estimator(model, paths, belief, rng)
        return SimpleNamespace(
            **{name: getattr(result, name) for name in MEMBERS}, mean_field=lambda time: None
        )


@identity("Scorable", "estimator", "known")
@dataclass(frozen=True, eq=False)
class OnlyEstimable:
    """``estimator``, asked only for the ``known`` estimands, and for no mean field if it has no means to."""

    estimator: Estimator
    known: Mask

    def __call__(
        self, model: GaussianTransitions, paths: Array, belief: Array | None, rng: np.random.Generator
    ) -> Any:
        # Kept first, because a user's estimator may work on the beliefs in place.
        held, count = np.array(belief, dtype=float), len(model.parameters)
        result: Any = self.estimator(model, paths, belief, rng)

        def mean_field(time: float) -> Any:
            return blanked(mean_field_of(result, model, held), self.known[count:])

        return blanked(result, self.known[:count], mean_field=mean_field)
