"""Estimates of linear functions of θ, θ itself among them, with their intervals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ietdmfc.base.arrays import Array, Mask, as_probability
from ietdmfc.base.exceptions import InputError, check_choice
from ietdmfc.base.output.tables import percent
from ietdmfc.estimation.likelihood.evidence import Evidence, Functional
from ietdmfc.estimation.likelihood.samples import Sample
from ietdmfc.estimation.mle.maximiser import Maximiser
from ietdmfc.estimation.results.result import Result
from ietdmfc.estimation.sets.error_sets import ErrorSet

INTERVALS = ("envelope", "wald", "profile")
_INTERVAL_NAMES = {"envelope": "envelope", "wald": "Wald", "profile": "profile-likelihood"}


def range_over(error_set: ErrorSet | None, functional: Functional, agents: int) -> Array:
    """The least and the greatest value of ``functional`` over Λ, (agent, k, 2)."""
    ends = np.array([-np.inf, np.inf])
    # Λ bounds θ, but not the noise that a finite population adds to its mean field.
    if error_set is not None and functional.extra is None:
        ends = functional.offset[..., None] + np.column_stack(error_set.extent(functional.weights))
    return np.broadcast_to(ends, (agents, len(functional.weights), 2))


@dataclass(frozen=True, eq=False)
class _Part:
    """One group's estimate of a functional. Arrays have the axes (agent, k)."""

    maximiser: Maximiser
    functional: Functional

    @cached_property
    def estimable(self) -> Mask:
        return np.asarray(self.blank == 0)

    @cached_property
    def blank(self) -> Array:
        return self.maximiser.evidence.factor.blank(self.functional.weights)

    @cached_property
    def unit_cov(self) -> Array:
        root = self.functional.weights @ self.maximiser.evidence.factor.inverse + self.blank[:, None]
        return root @ root.T + (0.0 if self.functional.extra is None else self.functional.extra)

    def _scaled(self, array: Array, power: int) -> Array:
        scale = self.maximiser.scale
        if self.maximiser.estimate_noise:
            return np.multiply.outer(scale**power, array)
        return np.broadcast_to(array, (len(scale), *array.shape))

    def cov(self) -> Array:
        return self._scaled(self.unit_cov, 2)

    def bse(self) -> Array:
        return self._scaled(np.sqrt(np.diagonal(self.unit_cov)), 1)

    def at(self, theta: Array) -> Array:
        # Computed with agents along the last axis, where NumPy's loops are long.
        weights, offset, _ = self.functional
        return np.asarray(weights @ theta.T + (offset + self.blank).T).T

    def ends(self, alpha: float, interval: str) -> Array:
        maximiser, (weights, offset, extra) = self.maximiser, self.functional
        estimate = self.at(maximiser.theta)
        margin = self._scaled(maximiser.quantile(alpha) * np.sqrt(np.diagonal(self.unit_cov)), 1)
        ends = np.empty((2, *estimate.shape[::-1]))
        lower, upper = ends[0].T, ends[1].T
        if maximiser.error_set is None or interval == "wald":
            np.subtract(estimate, margin, out=lower)
            np.add(estimate, margin, out=upper)
        elif interval == "envelope":
            free = self.at(maximiser.evidence.estimate)
            np.subtract(np.minimum(estimate, free), margin, out=lower)
            np.add(np.maximum(estimate, free), margin, out=upper)
            # Λ bounds θ, but not the noise that a finite population adds to its mean field.
            if extra is None:
                least, most = maximiser.error_set.extent(weights)
                np.clip(ends, (least + offset).T, (most + offset).T, out=ends)
        elif extra is not None:
            raise InputError(
                "The mean field of a finite population has no profile interval. Use the default."
            )
        else:
            ends[:] = np.nan
            for k in np.flatnonzero(self.estimable):
                lower[:, k] = offset[:, k] - maximiser.profile_end(-weights[k], alpha)
                upper[:, k] = offset[:, k] + maximiser.profile_end(weights[k], alpha)
        return ends.T


@dataclass(frozen=True, eq=False, repr=False)
class Linear(Result):
    """Maximum likelihood estimates of quantities that are linear in θ.

    Standard errors and covariances are those of the unconstrained estimate, which are exact. Under an error
    set they say how precise the data are; `conf_int` says what follows for the truth.
    """

    sample: Sample[Maximiser]
    parameters: tuple[str, ...]
    functional: Callable[[Evidence], Functional]

    @cached_property
    def parts(self) -> Sample[_Part]:
        return self.sample.map(lambda maximiser: _Part(maximiser, self.functional(maximiser.evidence)))

    @cached_property
    def params(self) -> Array:
        """The estimates, (..., parameter)."""
        return self.parts.gather(lambda part: part.at(part.maximiser.theta))

    @cached_property
    def unconstrained(self) -> Array:
        """The estimates that ignore the error set: exactly Gaussian about the truth."""
        return self.parts.gather(lambda part: part.at(part.maximiser.evidence.estimate))

    @cached_property
    def bse(self) -> Array:
        """The standard errors, (..., parameter)."""
        return self.parts.gather(_Part.bse)

    @cached_property
    def identified(self) -> Mask:
        """Which entries of `params` the data identify. The others are NaN."""
        return self.parts.gather(lambda part: np.broadcast_to(part.estimable, part.bse().shape))

    def cov_params(self) -> Array:
        """The covariance of the unconstrained estimates: the inverse of the Fisher information.

        Returns
        -------
        (..., parameter, parameter)
        """
        return self.parts.gather(_Part.cov)

    def conf_int(self, alpha: float = 0.05, *, interval: str = "envelope") -> Array:
        """Confidence intervals at the level 1 − ``alpha``.

        Without an error set the three kinds are one exact interval.

        Parameters
        ----------
        alpha : float
        interval : {"envelope", "wald", "profile"}
            ``"envelope"`` spans the Wald intervals about the constrained and the unconstrained estimate, cut
            to Λ. It covers at least at its level wherever in Λ the truth lies. ``"wald"`` is the estimate
            plus and minus a multiple of its standard error, and may leave Λ. ``"profile"`` inverts the
            likelihood-ratio test over Λ; it is shorter, and only approximate near the edge.

        Returns
        -------
        (..., parameter, 2)
        """
        check_choice("interval", interval, INTERVALS)
        alpha = as_probability("alpha", alpha)
        return self.parts.gather(lambda part: part.ends(alpha, interval))

    def limits(self) -> Array:
        return self.parts.gather(
            lambda part: range_over(part.maximiser.error_set, part.functional, len(part.maximiser.scale))
        )

    def caption(self, alpha: float = 0.05, **options: Any) -> str:
        first, level = self.sample.groups[0][1], percent(1 - alpha)
        law = " from Student's t" if first.estimate_noise else ""
        if first.error_set is None:
            return f"Maximum likelihood estimates with {level} Wald confidence intervals{law}"
        kind = _INTERVAL_NAMES[options.get("interval", "envelope")]
        return (
            f"Maximum likelihood estimates over the error set, with {level} {kind} confidence intervals{law}"
        )

    def notes(self) -> list[str]:
        return [] if self.identified.all() else ["n/a: the observations do not identify this."]
