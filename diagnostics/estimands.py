"""What is scored: θ and, in a game, the mean field at the last time, as far as a path identifies them."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import ndtri

from ietdmfc.base.arrays import Array, Mask, as_floats
from ietdmfc.diagnostics.parallel.identities import identity
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.estimators import Estimator

#: What every estimator's result has.
MEMBERS = ("params", "bse", "conf_int")


def estimand_names(model: GaussianTransitions) -> tuple[str, ...]:
    """The parameters, then the coordinates of a game's mean field."""
    return model.parameters + model.mean_field_names


def estimand_weights(model: GaussianTransitions) -> Array:
    """How θ enters each estimand, (estimand, parameter): θ itself, then a game's last mean field."""
    identity = np.eye(len(model.parameters))
    return identity if model.mean_field is None else np.vstack([identity, model.mean_field.design[-1]])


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


@identity("Scorable", "estimator", "known")
@dataclass(frozen=True, eq=False)
class Scorable:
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
