"""The posterior of linear functions of θ, θ itself among them, whichever route made it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, Index, Mask, square_root
from ietdmfc.base.exceptions import SamplerWarning, warn
from ietdmfc.estimation.bayes.credible import POOR, Credible
from ietdmfc.estimation.bayes.priors import GaussianPrior, describe_prior
from ietdmfc.estimation.bayes.sampler import Chains
from ietdmfc.estimation.likelihood.evidence import Evidence, Functional, Likelihood
from ietdmfc.estimation.likelihood.grouping import LARGEST
from ietdmfc.estimation.likelihood.samples import Sample
from ietdmfc.estimation.mle.linear import range_over
from ietdmfc.estimation.sets.error_sets import ErrorSet
from ietdmfc.estimation.truncated.gaussian import Gaussian, Query, Summary

# The intervals that are most asked for come with the moments, so that the work is done once.
_USUAL_ALPHAS = (0.5, 0.2, 0.1, 0.05, 0.01)


class Group(NamedTuple):
    """Agents that share a design: their places in the batch, their data and their posterior."""

    positions: Index
    evidence: Likelihood
    law: Gaussian | Chains


@dataclass(frozen=True, eq=False)
class _GroupPosterior:
    """One group's posterior of a functional. Arrays have the axes (agent, k)."""

    group: Group
    functional: Functional
    _ends: dict[float, Array] = field(default_factory=dict)

    @cached_property
    def blank(self) -> Array:
        return self.group.evidence.factor.blank(self.functional.weights)

    @property
    def least_alpha(self) -> float:
        extra = self.functional.extra
        return self.group.law.least_alpha(blurred=extra is not None and bool(extra.any()))

    def summarise(self, alphas: tuple[float, ...], values: Array | None = None) -> Summary:
        (weights, offset, extra), agents = self.functional, len(self.group.positions)
        count, tails = len(weights), np.array(alphas) / 2
        blur = np.empty((count, 0)) if extra is None or not extra.any() else square_root(extra)
        values = np.zeros((agents, count)) if values is None else values - offset
        # A quantity that does not depend on θ is its offset, with certainty.
        live = np.flatnonzero(weights.any(axis=1) | blur.any(axis=1))
        mean, cov = np.zeros((agents, count)), np.zeros((agents, count, count))
        quantiles, cdf, error = (
            np.zeros((agents, count, 2 * len(tails))),
            1.0 * (values >= 0),
            np.zeros(agents),
        )
        if live.size:
            # In a stiff game the weights decay until their squares underflow. Powers of two round nothing.
            unit = np.ldexp(1.0, np.frexp(np.abs(np.hstack([weights, blur])[live]).max(axis=1))[1])[:, None]
            probabilities = np.column_stack([tails, 1 - tails]).ravel()
            with np.errstate(over="ignore"):
                points = np.clip(values[:, live] / unit.T, -LARGEST, LARGEST)
            part = self.group.law.summarise(
                Query(weights[live] / unit, blur[live] / unit, probabilities, points)
            )
            mean[:, live], cov[:, live[:, None], live] = part.mean * unit.T, part.cov * unit * unit.T
            quantiles[:, live], cdf[:, live], error = part.quantiles * unit, part.cdf, part.error
        quantiles += (offset + self.blank)[..., None]
        for k, alpha in enumerate(alphas):
            self._ends[alpha] = quantiles[..., 2 * k : 2 * k + 2]
        return Summary(mean + offset, cov, quantiles, np.where(np.isnan(values), np.nan, cdf), error)

    @cached_property
    def summary(self) -> Summary:
        """The moments, also of what is not estimable."""
        return self.summarise(_USUAL_ALPHAS)

    def ends(self, alpha: float) -> Array:
        # 1 − 0.95 is not 0.05 in binary, and a second summary would draw everything again.
        alpha = float(f"{alpha:.12g}")
        if alpha not in self._ends:
            self.summarise((alpha,))
        return self._ends[alpha].copy()


@dataclass(frozen=True, eq=False, repr=False)
class LinearPosterior(Credible):
    """The posterior of quantities that are linear in θ."""

    sample: Sample[Group]
    parameters: tuple[str, ...]
    functional: Callable[[Evidence], Functional]
    route: str
    error_set: ErrorSet | None
    prior: GaussianPrior | None

    @cached_property
    def prior_in_words(self) -> str:  # type: ignore[override]
        return describe_prior(self.prior, self.error_set)

    @cached_property
    def parts(self) -> Sample[_GroupPosterior]:
        parts = self.sample.map(lambda group: _GroupPosterior(group, self.functional(group.evidence)))
        errors = np.concatenate([part.summary.error for _, part in parts.groups])
        poor = ~(errors <= POOR)
        if self.route == "direct" and poor.any():
            warn(
                f"The numerical error is up to {errors.max():.2g} posterior standard deviations, and above "
                f"{POOR} for {poor.sum():,} of {len(poor):,} agents. Raise draws=, or widen a set that "
                "the data contradict.",
                SamplerWarning,
            )
        return parts

    @cached_property
    def params(self) -> Array:
        """The posterior means, (..., parameter)."""
        return self.parts.gather(lambda part: part.summary.mean + part.blank)

    def cov_params(self) -> Array:
        return self.parts.gather(lambda part: part.summary.cov + part.blank + part.blank[:, None])

    def _least_alpha(self) -> float:
        return max(part.least_alpha for _, part in self.parts.groups)

    def _ends(self, alpha: float) -> Array:
        return self.parts.gather(lambda part: part.ends(alpha))

    def _cdf(self, values: Array) -> Array:
        return self.parts.gather(
            lambda part: part.summarise((), values[part.group.positions]).cdf + part.blank
        )

    @cached_property
    def identified(self) -> Mask:
        """Which entries of `params` the data identify. The others are NaN, whatever the prior."""
        return self.parts.gather(lambda part: np.tile(part.blank == 0, (len(part.group.positions), 1)))

    @property
    def numerical_error(self) -> Array:
        return self.parts.gather(lambda part: part.summary.error)

    def limits(self) -> Array:
        return self.parts.gather(
            lambda part: range_over(self.error_set, part.functional, len(part.group.positions))
        )

    def notes(self) -> list[str]:
        notes = super().notes()
        return notes if self.identified.all() else [*notes, "n/a: the observations do not identify this."]
