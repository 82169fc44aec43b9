"""The direct route: importance sampling from a Student t law that is fitted to the posterior."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import NumericalError
from ietdmfc.estimation.bayes.unknowns.laplace import Approximation
from ietdmfc.estimation.bayes.unknowns.target import Target

# In the places of the unknowns a posterior's tails fall exponentially, and these fall more slowly still.
_FREEDOM = 5
#: Unless the user sets the draws, these numbers are tried in turn until they are worth enough.
DRAWS = (2048, 8192, 32768)
_ENOUGH = 800


class Weighted(NamedTuple):
    """Proposed ``points``, the ``params`` at each, and ``weights`` that add up to 1."""

    points: Array
    params: Array
    weights: Array

    @property
    def effective_size(self) -> float:
        """The number of independent draws that they are worth."""
        return float(1 / (self.weights @ self.weights))

    def resampled(self, rng: np.random.Generator) -> Array:
        """As many rows of ``params``, equally weighted and in random order."""
        count = len(self.weights)
        chosen = np.searchsorted(np.cumsum(self.weights), (np.arange(count) + rng.random()) / count)
        return np.asarray(self.params[rng.permutation(np.minimum(chosen, np.flatnonzero(self.weights)[-1]))])


def weigh(target: Target, proposal: Approximation, count: int, rng: np.random.Generator) -> Weighted:
    """``count`` independent proposals with their weights."""
    standard = rng.standard_normal((count, target.size))
    standard /= np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
    points = proposal.center + standard @ proposal.axes.T
    density, params = target.evaluate(points)
    if not np.isfinite(density).any():
        raise NumericalError(
            "The model exists at hardly any value near the posterior's mode. Narrow the priors."
        )
    proposed = -(_FREEDOM + target.size) / 2 * np.log1p((standard**2).sum(axis=1) / _FREEDOM)
    return Weighted(points, params, softmax(density - proposed))


def _fitted(proposal: Approximation, found: Weighted) -> Approximation:
    trust = found.effective_size / (found.effective_size + 5 * len(proposal.center))
    return proposal.fitted_to(found.points, found.weights, trust)


def refine(target: Target, proposal: Approximation, rng: np.random.Generator) -> Approximation:
    """From the shape at the mode to the posterior's own mean and covariance, as far as a few draws show."""
    count = 100 + 50 * target.size
    for _ in range(4):
        found = weigh(target, proposal, count, rng)
        proposal = _fitted(proposal, found)
        if found.effective_size > 0.55 * count:
            break
    return proposal


def sample(target: Target, proposal: Approximation, draws: int | None, rng: np.random.Generator) -> Weighted:
    """So many weighted ``draws``, or by default as many as it takes."""
    for count in DRAWS if draws is None else (draws,):
        found = weigh(target, proposal, count, rng)
        if found.effective_size >= _ENOUGH:
            break
        proposal = _fitted(proposal, found)
    return found
