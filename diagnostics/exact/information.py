"""The expected information of θ and of unknown coefficients together, with no simulation.

With innovations e of variance F, and a dot for the derivative by a parameter at fixed readings,

    𝓘 = Σ_rows E[ė ėᵀ] / F + Ḟ Ḟᵀ / (2 F²).

The mean of ė is its value on the path without noise. Its covariance follows from one forward pass, since
the filter's error, its prediction and the prediction's derivatives together obey a linear recursion.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, without_rounding
from ietdmfc.base.exceptions import NumericalError
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.dynamics.unknown import Unknown
from ietdmfc.estimation.likelihood.design import filter_of, filtered_designs

# Derivatives are differences over this share of an unknown's size, or of its standard error if that is less.
_OF_SIZE, _OF_ERROR = 1e-4, 1e-2
# Differences leave about seven digits, so a direction this much weaker than the strongest is not information.
_WEAKEST = 1e-6
# So many numbers of the recursion are held at a time.
_BATCH = 500_000


class Information(NamedTuple):
    """What one path says of θ and the unknowns.

    Attributes
    ----------
    matrix : (parameter, parameter)
    std_error : (estimand,)
        Of θ, the unknowns, and a game's last mean field. Infinite for what is not identified.
    """

    matrix: Array
    std_error: Array


class _Filtered(NamedTuple):
    """A model's filter, or its derivative by one unknown.

    From the prediction p, it makes ``mixing`` e = y − H p − offset, and then the state p + ``gain`` e.
    ``innovations`` and ``variance`` are those of the rows that count, on the true path without noise.
    """

    flow: Array
    H: Array
    mixing: Array
    gain: Array
    innovations: Array
    variance: Array
    mean_field: Array


class _Terms(NamedTuple):
    """𝓘 = ``rows``ᵀ ``rows`` + ``from_noise``, and the estimands' derivatives (estimand, parameter)."""

    rows: Array
    from_noise: Array
    weights: Array

    @property
    def norms(self) -> Array:
        """The roots of the diagonal of 𝓘."""
        squares = (self.rows**2).sum(axis=0) + np.diagonal(self.from_noise)
        return np.asarray(np.sqrt(np.maximum(squares, 0.0)))

    def root(self, scaling: Array) -> Array:
        """A root of the information in the coordinates that ``scaling`` (parameter, any) frees of units."""
        values, vectors = np.linalg.eigh(scaling.T @ self.from_noise @ scaling)
        return np.vstack([self.rows @ scaling, (vectors * np.sqrt(np.maximum(values, 0.0))).T])


class _Experiment:
    """One agent's path under the true values, filtered at any values."""

    def __init__(
        self,
        transitions: Callable[[Array], GaussianTransitions],
        unknowns: Sequence[Unknown],
        agent: tuple[Array, Array, Array | None],
    ) -> None:
        self.transitions, self.unknowns = transitions, unknowns
        self.truth = np.array([one.truth for one in unknowns], dtype=np.float64)
        self.model = model = transitions(self.truth)
        start, self.theta, belief = agent
        self.beliefs = model.beliefs(belief, 1)
        self.known = np.r_[1.0, self.beliefs[0], self.theta]

        law = model.full_start()
        first = law.mean.columns() @ self.known
        if law.diffuse.size:
            first[: len(start)] = start
        no_noise = np.zeros((*model.offset.shape, 1))
        states = model.drive(first[None], self.theta[None], self.beliefs, no_noise)[0]
        H, offset, _ = model.full_readout()
        self.readings = (H @ states[..., None])[..., 0] + offset
        self.design = filtered_designs(filter_of([model], [np.ones(offset.shape, dtype=bool)]))[0]
        self.at_truth = self.filtered(model)

    def filtered(self, model: GaussianTransitions) -> _Filtered:
        design = filtered_designs(filter_of([model], [self.design.observed]))[0]
        if not np.array_equal(design.counted, self.design.counted):
            raise NumericalError(
                "Near the true values, the readings that reveal the diffuse start change, so the likelihood "
                "has no derivative there. Give an [initial] law, or move a truth off its special value."
            )
        gain, readings = design.filter.gains.gain.mT, model.dimension
        residuals = design.response(self.readings[None], self.beliefs)[0] - design.matrix @ self.theta
        return _Filtered(
            flow=model.flow,
            H=model.full_readout().H,
            mixing=np.tril(gain[:, :readings], -1) + np.eye(readings),
            gain=gain[:, readings:],
            innovations=residuals * np.sqrt(design.variance),
            variance=design.variance,
            mean_field=np.empty(0)
            if model.mean_field is None
            else model.mean_field.columns()[-1] @ self.known,
        )

    def slope(self, k: int, step: float) -> _Filtered:
        """The derivative by the ``k``-th unknown, to second order, from values within its bounds."""
        lower, upper = self.unknowns[k].bounds
        below, above = self.truth[k] - lower, upper - self.truth[k]
        if min(below, above) > step:
            rule = {step: 0.5 / step, -step: -0.5 / step}
        else:
            step = min(step, max(below, above) / 4) * (1 if above > below else -1)
            rule = {step: 2 / step, 2 * step: -0.5 / step}
        unit = np.eye(len(self.truth))[k]
        total = [np.zeros(part.shape) for part in self.at_truth]
        for shift, weight in rule.items():
            moved = self.filtered(self.transitions(self.truth + shift * unit))
            for whole, there, here in zip(total, moved, self.at_truth, strict=True):
                # Rounding in the mean field must not tie it to an unknown that has no effect on it.
                whole += weight * without_rounding(there - here, np.abs(here), 1e-14)
        return _Filtered(*total)

    def terms(self, steps: Array) -> _Terms:
        """𝓘 from differences over ``steps``."""
        slopes = [self.slope(k, step) for k, step in enumerate(steps)]
        variance, linear = self.design.variance[:, None], len(self.theta)
        of_means = np.column_stack([slope.innovations for slope in slopes]) / np.sqrt(variance)
        of_variances = np.column_stack([slope.variance for slope in slopes]) / (np.sqrt(2) * variance)
        rows = np.block([[-self.design.matrix, of_means], [np.zeros((len(variance), linear)), of_variances]])
        weights = np.eye(rows.shape[1])
        if self.model.mean_field is not None:
            gradient = [self.model.mean_field.design[-1], *(slope.mean_field for slope in slopes)]
            weights = np.vstack([weights, np.column_stack(gradient)])
        triangle = np.asarray(np.linalg.qr(rows, mode="r"))
        return _Terms(triangle, np.pad(self._from_noise(slopes), (linear, 0)), weights)

    def _from_noise(self, slopes: list[_Filtered]) -> Array:
        """Σ Cov(ė) / F, (unknown, unknown)."""
        model, counted, n = self.model, self.design.counted, self.model.size
        precision = np.zeros(counted.shape)
        precision[counted] = 1 / self.design.variance
        size, noise = n * (2 + len(slopes)), model.full_readout().noise
        whole = size + noise.shape[-1]
        # The covariance of the filter's error, the prediction, its derivatives, and the reading's own noise.
        cov = np.zeros((whole, whole))
        cov[:n, :n], cov[size:, size:] = model.full_start().cov, np.eye(whole - size)
        total, batch = np.zeros((len(slopes), len(slopes))), max(_BATCH // whole**2, 1)
        for first in range(0, len(counted), batch):
            times = slice(first, first + batch)
            outputs, moves = _recursion(self.at_truth, slopes, noise, times)
            covs = np.empty((len(outputs), whole, whole))
            for j, move in enumerate(moves):
                covs[j] = cov
                cov[:size, :size] = move @ cov @ move.T
                cov[:n, :n] += model.cov[first + j]
            covs[len(moves) :] = cov
            weighted = outputs @ covs[:, None] * precision[times, None, :, None]
            total += np.tensordot(weighted, outputs, ((0, 2, 3), (0, 2, 3)))
        return (total + total.T) / 2


def _recursion(at: _Filtered, slopes: list[_Filtered], noise: Array, times: slice) -> tuple[Array, Array]:
    """ė (time, unknown, reading, ·) and the next state (step, state, ·), as maps of state and noise."""
    n, H, gain, flow = at.flow.shape[-1], at.H[times], at.gain[times], at.flow[times]
    size = n * (2 + len(slopes))
    coordinates = np.eye(size + noise.shape[-1])
    error, prediction, *derivatives = coordinates[:size].reshape(-1, n, len(coordinates))
    unmixing = np.linalg.inv(at.mixing[times])
    innovation = unmixing @ (H @ error + noise[times] @ coordinates[size:])
    correction, steps = gain @ innovation, len(flow)
    state = (prediction + correction)[:steps]
    outputs, moves = [], [flow @ (error - correction[:steps]), flow @ state]
    for slope, derivative in zip(slopes, derivatives, strict=True):
        output = -unmixing @ (slope.mixing[times] @ innovation + slope.H[times] @ prediction + H @ derivative)
        of_state = derivative + slope.gain[times] @ innovation + gain @ output
        outputs.append(output)
        moves.append(slope.flow[times] @ state + flow @ of_state[:steps])
    return np.stack(outputs, axis=1), np.concatenate(moves, axis=1)


def expected_information(
    transitions: Callable[[Array], GaussianTransitions],
    unknowns: Sequence[Unknown],
    agent: tuple[Array, Array, Array | None],
) -> Information:
    """The information in one path, drawn with each unknown at its ``truth``.

    Parameters
    ----------
    transitions : function
        From the values of the unknowns to the law of the path.
    agent : start, theta, belief
        As `Scenario.typical` gives them. The start is used only where the initial law is diffuse.
    """
    experiment = _Experiment(transitions, unknowns, agent)
    steps = _OF_SIZE * np.array([abs(one.truth or one.start or 1.0) for one in unknowns])
    for _ in range(4):
        terms = experiment.terms(steps)
        # A step is too long if it is a good part of a standard error, as with the frequency of a long wave.
        lengths = steps * terms.norms[-len(steps) :] / _OF_ERROR
        if (lengths <= 2).all():
            break
        steps = steps / np.maximum(lengths, 1.0)
    return _confirmed(terms, experiment.terms(steps / 2))


def _confirmed(terms: _Terms, again: _Terms) -> Information:
    """The information on which two steps agree. The mere error of a difference changes with its step."""
    norms = terms.norms
    acting = (norms > 0) & np.isclose(again.norms, norms, rtol=0.01, atol=0)
    scaling = np.eye(len(norms))[:, acting] / norms[acting]
    _, values, directions = np.linalg.svd(terms.root(scaling))
    repeated = np.linalg.norm(again.root(scaling) @ directions.T, axis=0)
    seen = (values > _WEAKEST) & np.isclose(repeated, values, rtol=0.01, atol=0)

    along = terms.weights @ scaling @ directions.T
    unseen = np.linalg.norm(along[:, ~seen], axis=1) > 10 * _WEAKEST * np.linalg.norm(along, axis=1)
    lost = unseen | terms.weights[:, ~acting].any(axis=1)
    errors = np.linalg.norm(along[:, seen] / values[seen], axis=1)
    matrix = (terms.rows.T @ terms.rows + terms.from_noise) * np.outer(acting, acting)
    return Information(matrix, np.where(lost, np.inf, errors))
