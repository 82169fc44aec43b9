"""Where the posterior lies: its largest mode, and any others that matter.

The climbs start from the maxima of the likelihood, and from the priors.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import InputError, NotIdentifiedError
from ietdmfc.dynamics.unknown import Unknown
from ietdmfc.estimation.bayes.priors import GaussianPrior, Prior
from ietdmfc.estimation.bayes.unknowns.distributions import Distribution
from ietdmfc.estimation.bayes.unknowns.laplace import Approximation, approximate
from ietdmfc.estimation.bayes.unknowns.target import Target
from ietdmfc.estimation.coefficients.concentrated import Concentrated
from ietdmfc.estimation.coefficients.maximum import Maximum
from ietdmfc.estimation.coefficients.search import search

_PRIOR_STARTS = 30
# Another mode matters if it is this many standard deviations away, with this share of the largest one's mass.
_APART, _SHARE = 4.0, 0.01
# A density that is this far below the mode's, in its logarithm, is out of any sampler's reach.
_OUT_OF_REACH = 15.0
# How the density behaves near a value is judged at these shares of the mode's distance from it.
_CLOSER = np.array([1.0, 1e-4, 1e-7])


class Located(NamedTuple):
    """A ``target`` that suits its largest ``mode``, and the parameters at each of its ``rivals``."""

    target: Target
    mode: Approximation
    rivals: Array
    maximum: Maximum | None


def _within(prior: Distribution, start: float | None) -> Unknown:
    """An unknown for the search, with the bounds of its prior."""
    if start is None or not prior.lower < start < prior.upper:
        start = float(prior.quantile(0.5))
    return Unknown(start, prior.lower, prior.upper)


def _target(
    likelihood: Concentrated, priors: Mapping[str, Distribution], prior: GaussianPrior | None, starts: Array
) -> Target:
    point = next(filter(None, map(likelihood.at, starts)), None)
    if point is None:
        raise InputError(
            "The model exists at none of many values that were drawn from the priors. Check them."
        )
    names, error_set = point.evidence.stack.parameters, likelihood.error_set
    if not point.evidence.rows:
        raise NotIdentifiedError("there are too few readings to say anything.")
    if prior is not None and not names:
        raise InputError(
            "A Gaussian prior is for θ, and this model has none. Give each unknown its own prior."
        )
    if prior is None and error_set is None and point.evidence.factor.rank < len(names):
        lost = ", ".join(np.array(names)[~point.evidence.factor.identified])
        raise NotIdentifiedError(
            f"The observations do not identify {lost}, so a flat prior gives no posterior. "
            "Give an error set, or a Gaussian prior for θ."
        )
    likelihood = replace(likelihood, rows=point.evidence.rows)
    lower, upper = likelihood.coordinates.place(
        np.array([law.quantile([0.16, 0.84]) for law in priors.values()]).T
    )
    theta_prior = Prior.of(prior, error_set if names else None, len(names))
    return Target(likelihood, priors, theta_prior, names, np.zeros(len(names)), (upper - lower) / 2).anchored(
        point.values
    )


def _climb(target: Target, values: Array) -> tuple[Target, Approximation]:
    """The mode nearest to the unknowns ``values``."""
    count, free = len(values), np.zeros(len(target.theta_names))
    place, scales = target.coordinates.place(values), np.append(target.scales, free + 1)
    for _ in range(1 if target.theta_prior.error_set is None else 2):
        target = target.anchored(target.coordinates.values(place))
        mode = approximate(target, np.append(place, free), scales)
        place = mode.center[:count]
    given_others = 1 / np.linalg.norm(np.linalg.inv(mode.axes), axis=0)
    return replace(target, scales=given_others[:count]), mode


def _has_endless_mass(target: Target, mode: Approximation, k: int, edge: float) -> bool:
    """Whether θ grows so vague as unknown ``k`` nears ``edge`` that the posterior's mass there diverges."""
    values = np.tile(target.coordinates.values(mode.center[: len(target.priors)]), (len(_CLOSER), 1))
    distances = (values[0, k] - edge) * _CLOSER
    values[:, k] = edge + distances
    given = [found for found in map(target.conditional, values) if found is not None]
    if len(given) < len(values):
        return False
    with np.errstate(all="ignore"):
        # The density of the logarithm of the distance, with θ integrated out. It must fall.
        heights = [target.outputs(one, np.zeros((1, len(one.center))))[0, 0] for one in given]
        heights += list(target.priors.values())[k].law.logpdf(values[:, k]) + np.log(np.abs(distances))
        volumes = [np.log(one.axes.diagonal()).sum() for one in given]
        top, near, nearer = heights
        return bool(volumes[2] > volumes[1] + 1 and nearer > near - 0.5 and nearer > top - _OUT_OF_REACH)


def _refuse_improper(target: Target, mode: Approximation) -> None:
    """A flat prior on a mean level gives no posterior if the rate of return to it may be near zero."""
    theta_prior = target.theta_prior
    if not target.theta_names or theta_prior.error_set is not None or len(theta_prior.root):
        return
    for k, (name, prior) in enumerate(target.priors.items()):
        for edge in (prior.lower, 0.0, prior.upper):
            possible = np.isfinite(edge) and prior.lower <= edge <= prior.upper
            if possible and _has_endless_mass(target, mode, k, edge):
                raise NotIdentifiedError(
                    f"As {name} nears {edge:g} the observations say ever less of "
                    f"{', '.join(target.theta_names)}, so a flat prior on θ gives no posterior. Give an "
                    f"error set or a Gaussian prior for θ, or keep {name} away from {edge:g} by a bound or "
                    "by a prior such as LogNormal."
                )


def locate(
    likelihood: Concentrated,
    priors: Mapping[str, Distribution],
    prior: GaussianPrior | None,
    rng: np.random.Generator,
) -> Located:
    """Find the modes of the posterior under the unknowns' ``priors`` and θ's ``prior``."""
    unknown = {name: _within(law, likelihood.unknown[name].start) for name, law in priors.items()}
    likelihood = replace(likelihood, unknown=unknown)
    try:
        maximum = search(likelihood)
    except NotIdentifiedError:
        maximum = None
    peaks = [] if maximum is None else [one.summit.point.values for one in (maximum, *maximum.rivals[:2])]
    drawn = np.column_stack([law.draw(_PRIOR_STARTS, rng) for law in priors.values()])
    drawn[0] = [law.quantile(0.5) for law in priors.values()]
    starts = np.vstack([*peaks, drawn])
    target = _target(likelihood if maximum is None else maximum.likelihood, priors, prior, starts)

    free = np.zeros((len(starts), len(target.theta_names)))
    points = np.hstack([target.coordinates.place(starts), free])
    heights = np.where(np.isfinite(points).all(axis=1), target.evaluate(points)[0], -np.inf)
    chosen = [*range(len(peaks)), len(peaks) + int(heights[len(peaks) :].argmax())]
    found = [_climb(target, starts[k]) for k in chosen if np.isfinite(heights[k])]
    if not found:
        raise InputError("The posterior density vanishes wherever it was tried. Check the priors' units.")
    found.sort(key=lambda pair: -pair[1].log_mass)
    (target, mode), count = found[0], len(priors)
    _refuse_improper(target, mode)
    spreads = np.linalg.norm(mode.axes[:count], axis=1)
    rivals = [
        own.params_at(other.center[None])[0]
        for own, other in found[1:]
        if other.log_mass > mode.log_mass + np.log(_SHARE)
        and (np.abs(other.center - mode.center)[:count] > _APART * spreads).any()
    ]
    return Located(target, mode, np.array(rivals), maximum)
