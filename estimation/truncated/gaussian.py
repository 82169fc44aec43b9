"""The Gaussian truncated to Λ, for many agents with one covariance: the direct route to the posterior.

An agent for whom Λ's edge is out of reach has the plain Gaussian in closed form. For the others it is
integrated by quadrature in one or two parameters, and by Gibbs sampling in more.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ietdmfc.base.arrays import Array, Index, symmetric
from ietdmfc.base.exceptions import NumericalError
from ietdmfc.base.limits import check_limit
from ietdmfc.estimation.likelihood.factor import factorise
from ietdmfc.estimation.mle.maximiser import TOO_WIDE, WIDEST
from ietdmfc.estimation.sets.error_sets import ErrorSet
from ietdmfc.estimation.truncated import gibbs, quadrature
from ietdmfc.estimation.truncated.walls import walls_of

# A Gaussian this many times wider than Λ makes every direction proper, and bends the density by about 1e-8.
_RIDGE = 1e4
# Numbers in the working arrays of one batch of agents.
_BATCH = 1_000_000
# An interval needs this many draws beyond its two ends. Quadrature stops at tails of about 1e-10.
TAIL_DRAWS, _LEAST_ALPHA = 20, 1e-7
_GOLDEN = (1 + 5**0.5) / 2


class Query(NamedTuple):
    """A request for the law of ``weights @ θ + blur @ N(0, I)``, which must not be constant.

    Attributes
    ----------
    weights : (k, parameter)
    blur : (k, any)
    probabilities : (probability,), at which quantiles are wanted
    values : (agent, k), at which the distribution function is wanted
    """

    weights: Array
    blur: Array
    probabilities: Array
    values: Array


class Summary(NamedTuple):
    """The answer to a `Query`.

    Attributes
    ----------
    mean : (agent, k)
    cov : (agent, k, k)
    quantiles : (agent, k, probability)
    cdf : (agent, k)
    error : (agent,)
        The numerical error of the means, in posterior standard deviations.
    """

    mean: Array
    cov: Array
    quantiles: Array
    cdf: Array
    error: Array


def summarise_draws(draws: Array, probabilities: Array, values: Array, error: Array) -> Summary:
    """The summary of ``draws`` (agent, k, draw), which it sorts in place."""
    count, mean = draws.shape[-1], draws.mean(axis=-1)
    centred = draws - mean[..., None]
    # At these positions an interval between order statistics holds its probability on average.
    position = np.clip(probabilities * (count + 1) - 1, 0, count - 1)
    below = np.minimum(position.astype(int), count - 2)
    draws.sort(axis=-1)
    quantiles = draws[..., below] + (position - below) * (draws[..., below + 1] - draws[..., below])
    cdf = np.count_nonzero(draws <= values[..., None], axis=-1) / count
    return Summary(mean, centred @ centred.mT / (count - 1), quantiles, cdf, error)


def summarise_mixture(draws: Array, query: Query, error: Array, scale: Array) -> Summary:
    """The answer to ``query`` from ``draws`` (agent, parameter, draw) of θ, and the blur's ``scale`` at each.

    The blur is integrated, not drawn: random shocks would give each quantity an error of its own.
    Its quantiles are dealt out along the sorted draws by the golden ratio, which spreads the pairs evenly.
    """
    draws, count = query.weights @ draws, draws.shape[-1]
    if not query.blur.size:
        return summarise_draws(draws, query.probabilities, query.values, error)
    mean, order = draws.mean(axis=-1), draws.argsort(axis=-1)
    centred = draws - mean[..., None]
    cov = centred @ centred.mT / (count - 1) + np.mean(scale**2, axis=-1)[:, None, None] * (
        query.blur @ query.blur.T
    )
    ranks = (np.arange(count) * _GOLDEN % 1).argsort().argsort()
    shocks = np.linalg.norm(query.blur, axis=1)[:, None] * ndtri((ranks + 1) / (count + 1))
    draws = np.take_along_axis(draws, order, -1) + np.take_along_axis(scale[:, None], order, -1) * shocks
    return summarise_draws(draws, query.probabilities, query.values, error)._replace(mean=mean, cov=cov)


def spaced(total: int, count: int) -> Index:
    """``count`` positions among ``total``, as far apart as they can be."""
    return np.arange(count) * total // count


@dataclass(frozen=True, eq=False)
class Gaussian:
    """N(means, spread spreadᵀ), with ``means`` of shape (agent, parameter)."""

    means: Array
    spread: Array

    def least_alpha(self, *, blurred: bool) -> float:
        """The smallest alpha whose interval is resolved, for a `Query` with or without blur."""
        return 0.0

    def summarise(self, query: Query) -> Summary:
        """Answer ``query`` for every agent."""
        check_limit(
            "numbers in one array", query.values.size * (len(query.weights) + len(query.probabilities))
        )
        mean, image = self.means @ query.weights.T, np.hstack([query.weights @ self.spread, query.blur])
        sd, cov = np.linalg.norm(image, axis=1), np.tile(image @ image.T, (len(mean), 1, 1))
        quantiles = mean[..., None] + sd[:, None] * ndtri(query.probabilities)
        return Summary(
            mean, cov, quantiles, ndtr((query.values - mean) / np.where(sd, sd, 1)), np.zeros(len(mean))
        )

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Draws with shape (agent, draw, parameter). They are independent unless Gibbs sampling made them."""
        check_limit("numbers in one array", self.means.size * count)
        shocks = rng.standard_normal((len(self.means), count, self.spread.shape[1]))
        return self.means[:, None] + shocks @ self.spread.T


@dataclass(frozen=True, eq=False)
class Truncated(Gaussian):
    """A `Gaussian` confined to Λ. Build it with `truncate`.

    Attributes
    ----------
    root : (parameter, parameter)
        The inverse of ``spread``.
    count : int
        The number of draws behind each summary that needs sampling.
    seed : int
        Summaries repeat the same draws rather than keep them, so that they agree and memory stays small.
    """

    root: Array
    error_set: ErrorSet
    count: int
    seed: int

    @cached_property
    def _escape(self) -> Array:
        return walls_of(self.error_set).escape(self.means, self.spread)

    def _batches(self, cost: int) -> Iterator[Index]:
        """The agents within reach of Λ's edge, in batches for which ``cost`` numbers an agent fit."""
        near = np.flatnonzero(self._escape > (1e-9 if len(self.root) <= 2 else 1e-5))
        size = max(_BATCH // cost, 1)
        return (near[start : start + size] for start in range(0, len(near), size))

    def least_alpha(self, *, blurred: bool) -> float:
        if next(self._batches(_BATCH), None) is None:
            # The closed form ignores the mass beyond the edge.
            return float(100 * self._escape.max())
        return TAIL_DRAWS / self.count if blurred or len(self.root) > 2 else _LEAST_ALPHA

    def _local(self, agents: Index) -> tuple[Array, Array, Array]:
        """The modes, the whitened residuals there, and how much rounding θ changes the log density."""
        modes = self.error_set.project(self.means[agents], self.root)
        residuals = (self.means[agents] - modes) @ self.root.T
        size = np.abs(modes) + np.abs(modes - self.error_set.interior)
        slope = np.abs(residuals @ self.root) + np.linalg.norm(self.root, axis=0)
        noise = np.finfo(float).eps * ((slope * size).sum(axis=1) + (residuals**2).sum(axis=1))
        if noise.max() > 1 and np.abs(residuals).max() < 1e3:
            raise NumericalError(TOO_WIDE)
        if noise.max() > 1:
            raise NumericalError(
                "The posterior is pressed against the edge of the error set more tightly than double "
                "precision can resolve. The data contradict the set: widen it, or check D and the units."
            )
        return modes, residuals, noise

    def _sample(self, agents: Index, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """``count`` draws (agent, parameter, draw), and the error of their means."""
        (modes, residuals, noise), size = self._local(agents), len(self.root)
        if size <= 2:
            law = quadrature.marginal(self.error_set, self.root, modes, residuals, noise, np.eye(size)[0])
            return law.draws(count, rng).mT, noise + count**-0.5
        draws, error = gibbs.sample(self.error_set, self.root, modes, residuals, max(count, self.count), rng)
        if draws[0, 0].size == count:
            return draws.reshape(len(agents), size, count), noise + error
        chain, sweep = np.divmod(spaced(draws[0, 0].size, count), draws.shape[2])
        return draws[:, :, sweep, chain], noise + error

    def _cost(self, count: int) -> int:
        return 1000 + 40 * count if len(self.root) <= 2 else max(count, self.count) * len(self.root)

    def _integrate(self, agents: Index, query: Query) -> Summary:
        local, rows = self._local(agents), []
        for k, row in enumerate(query.weights):
            law = quadrature.marginal(self.error_set, self.root, *local, row)
            mean, variance, with_theta = law.moments()
            cov = with_theta @ query.weights.T
            cov[:, k] = variance
            rows.append((mean, cov, law.quantiles(query.probabilities), law.cdf(query.values[agents, k])))
        mean, cov, quantiles, cdf = (np.stack(parts, axis=1) for parts in zip(*rows, strict=True))
        return Summary(mean, symmetric(cov), quantiles, cdf, quadrature.ERROR + local[2])

    def summarise(self, query: Query) -> Summary:
        whole, (weights, blur, probabilities, values) = super().summarise(query), query
        # The little mass that the closed form fails to cut off lies under ten standard deviations out.
        whole.error[:] = 10 * self._escape + _RIDGE**-2
        rng, exact = np.random.default_rng(self.seed), len(self.root) <= 2 and not blur.size
        for agents in self._batches(self._cost(len(probabilities) if exact else self.count)):
            if exact:
                part = self._integrate(agents, query)
            else:
                draws, error = self._sample(agents, self.count, rng)
                own = query._replace(values=values[agents])
                part = summarise_mixture(draws, own, error, np.ones((1, self.count)))
            for target, source in zip(whole, part, strict=True):
                target[agents] = source
        if not blur.size:
            lower, upper = self.error_set.extent(weights)
            np.clip(whole.quantiles, lower[:, None], upper[:, None], out=whole.quantiles)
        return whole

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        draws = super().draws(count, rng)
        # The rare draw that crosses an edge deemed out of reach stays at the mean instead.
        draws = np.where(self.error_set.contains(draws)[..., None], draws, self.means[:, None])
        for agents in self._batches(self._cost(count)):
            draws[agents] = self._sample(agents, count, rng)[0].mT
        return draws


def truncate(root: Array, statistic: Array, error_set: ErrorSet | None, count: int, seed: int) -> Gaussian:
    """The density ∝ exp(−½‖statistic − root θ‖²) on Λ, for ``statistic`` (agent, row).

    ``root`` may have any rank. Without a set, only what it identifies has a meaningful law.
    """
    if error_set is None:
        factor = factorise(root)
        return Gaussian(statistic @ factor.basis @ factor.inverse.T, factor.inverse)
    lower, upper = error_set.extent(np.eye(root.shape[1]))
    # Where the data do not hold θ it roams all of Λ, and what they do hold is a difference of such values.
    if np.linalg.norm(root, axis=0) @ (upper - lower) > WIDEST:
        factor = factorise(root)
        if (factor.norms * (upper - lower))[~factor.identified].sum() > WIDEST:
            raise NumericalError(TOO_WIDE)
    ridge = 1 / (_RIDGE * (upper - lower))
    basis, square = np.linalg.qr(np.vstack([root, np.diag(ridge)]))
    statistic = statistic @ basis[: len(root)] + (ridge * error_set.interior) @ basis[len(root) :]
    spread = np.asarray(np.linalg.inv(square), float)
    return Truncated(statistic @ spread.T, spread, square, error_set, count, seed)
