"""States and the mean field under a posterior with unknowns: their law given each draw, mixed."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from ietdmfc.base.arrays import Array, square_root
from ietdmfc.base.exceptions import IetdmfcWarning
from ietdmfc.base.limits import check_limit
from ietdmfc.estimation.bayes.unknowns.joint_draws import JointDraws
from ietdmfc.estimation.coefficients.propagation import fit_at
from ietdmfc.estimation.likelihood.samples import Sample
from ietdmfc.estimation.mle.fit import Fit
from ietdmfc.estimation.results.result import Result
from ietdmfc.estimation.states.estimates import States
from ietdmfc.estimation.states.intervals import estimate_states

# Each draw costs a smoother or a solution of the game. Its own noise is integrated exactly for a state.
STATE_DRAWS, MEAN_FIELD_DRAWS = 400, 1000


@dataclass(frozen=True, eq=False, repr=False)
class _GivenTheta(Result):
    """Quantities that are linear in θ, where θ is known."""

    theta: Array
    sample: Sample[Any]
    parameters: tuple[str, ...]
    functional: Any

    @property
    def params(self) -> Array:
        weights, offset, _ = self.functional(None)
        return np.asarray(offset + weights @ self.theta)

    def cov_params(self) -> Array:
        return np.asarray(self.functional(None).extra[None])

    def conf_int(self, alpha: float = 0.05) -> Array:
        return np.asarray(self.params[..., None] + self.bse[..., None] * ndtri([alpha / 2, 1 - alpha / 2]))


def _fit_at(draws: JointDraws, params: Array, pooled: bool) -> tuple[Array, Fit]:
    theta, values = np.split(params, [len(draws.target.theta_names)])
    return theta, fit_at(draws.target.likelihood, values, pooled, confined=False)


def mean_field_draws(draws: JointDraws, pooled: bool, time: float | None) -> JointDraws:
    """Draws of the mean field, one for each of some evenly spaced draws of the parameters."""
    thinned, rng, found = draws.thinned(MEAN_FIELD_DRAWS), np.random.default_rng(0), []
    for params in thinned.reshape(-1, thinned.shape[-1]):
        theta, fit = _fit_at(draws, params, pooled)
        weights, offset, extra = fit.sample.groups[0][1].evidence.mean_field(time)
        noise = 0.0 if extra is None else square_root(extra) @ rng.standard_normal(len(extra))
        found.append(offset[0] + weights @ theta + noise)
    return replace(draws, values=np.reshape(found, (*thinned.shape[:2], -1)))


def _mixed(members: list[Array], alpha: float) -> Array:
    """The mean, standard deviation and equal tails (4, ...) of an even mixture of Gaussian ``members``."""
    means, errors = np.stack(members, axis=1)
    found = [means.mean(axis=0), np.sqrt(means.var(axis=0) + (errors**2).mean(axis=0))]
    for share in (alpha / 2, 1 - alpha / 2):
        # The mixture's quantile lies between the least and the greatest of its members' own.
        own = means + ndtri(share) * errors
        low, high = own.min(axis=0), own.max(axis=0)
        for _ in range(24):
            middle = (low + high) / 2
            with np.errstate(over="ignore"):
                short = ndtr((middle - means) / np.maximum(errors, 1e-300)).mean(axis=0) < share
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        found.append((low + high) / 2)
    return np.stack(found)


def mixed_states(
    draws: JointDraws, pooled: bool, times: ArrayLike | None, filtered: bool, alpha: float
) -> States:
    """The states of the agents behind one posterior, labelled 1, 2, …"""

    def given(params: Array) -> States:
        theta, fit = _fit_at(draws, params, pooled)
        if filtered:
            return fit.states(times, filtered=True, alpha=alpha)
        return estimate_states(fit.sample, None, partial(_GivenTheta, theta), times, False, alpha)

    first, *others = draws.thinned(STATE_DRAWS).reshape(-1, draws.values.shape[-1])
    states = given(first)
    size = sum(path.values[:2].size for path in states.paths.values())
    check_limit("numbers in one array", size * (1 + len(others)), "Give fewer times or agents.")
    moments = {label: [path.values[:2]] for label, path in states.paths.items()}
    with warnings.catch_warnings(action="ignore", category=IetdmfcWarning):
        for params in others:
            for label, path in given(params).paths.items():
                moments[label].append(path.values[:2].copy())
    paths = {
        label: path._replace(values=_mixed(moments[label], alpha)) for label, path in states.paths.items()
    }
    return replace(states, paths=paths)
