"""The joint posterior density of the unknowns and θ, in coordinates that have no bounds.

An unknown is measured by its place, as in the search for the maximum. θ is measured from its law given the
unknowns, by a ``free`` vector that is about N(0, I) whatever they are. So there is no funnel where a noise or
a rate makes θ vague, and without Λ the vector is exactly N(0, I).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf, dtrtri
from scipy.special import erf

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import IetdmfcError
from ietdmfc.estimation.bayes.priors import Prior
from ietdmfc.estimation.bayes.unknowns.distributions import Distribution
from ietdmfc.estimation.coefficients.concentrated import Concentrated
from ietdmfc.estimation.coefficients.coordinates import Coordinates
from ietdmfc.estimation.truncated.gibbs import frames
from ietdmfc.estimation.truncated.walls import Walls, walls_of

# Steps that take θ's centre from the anchor towards its place at other unknowns. The map is exact for any.
_CENTRING_STEPS = 2
# A derivative is a difference over this many standard deviations, which is also about its relative error.
_DIFFERENCE = 1e-5


class Conditional(NamedTuple):
    """At some unknowns: the log density ``height`` − ½‖statistic − root θ‖² of θ, and a frame for it.

    ``height`` includes the logarithm of the determinant of ``axes``.
    """

    height: float
    root: Array
    statistic: Array
    center: Array
    axes: Array


def variable_name(parameter: str) -> str:
    """What PyMC and ArviZ call a parameter. They keep some names for axes, and netCDF the slash."""
    name = parameter.replace("/", "_")
    return name + "_" if name in ("chain", "draw", "agent", "free", "likelihood") else name


def _inverse_root(rows: Array) -> Array:
    """The triangle T with a positive diagonal for which T Tᵀ inverts rowsᵀ rows. It moves smoothly."""
    size = rows.shape[1]
    # At these sizes NumPy's wrappers cost several times what LAPACK does.
    triangle = dgeqrf(rows)[0][:size] * _upper_ones(size)
    inverse, singular = dtrtri(triangle) if len(triangle) == size else (None, True)
    if singular:
        raise np.linalg.LinAlgError
    return np.asarray(inverse * np.sign(triangle.diagonal()))


@cache
def _upper_ones(size: int) -> Array:
    return np.triu(np.ones((size, size)))


@dataclass(frozen=True, eq=False)
class Target:
    """The posterior of one likelihood. A point is the places of the unknowns, then θ's free vector.

    Attributes
    ----------
    likelihood : Concentrated
        Its unknowns' bounds are those of the ``priors``.
    theta_names : tuple of str
    anchor : (θ,)
        A point well inside Λ and near the bulk of the posterior.
    scales : (unknown,)
        About the standard deviation of each place, given the others.
    """

    likelihood: Concentrated
    priors: Mapping[str, Distribution]
    theta_prior: Prior
    theta_names: tuple[str, ...]
    anchor: Array
    scales: Array

    @property
    def coordinates(self) -> Coordinates:
        """The map between the unknowns' values and their places."""
        return self.likelihood.coordinates

    @property
    def size(self) -> int:
        """The length of a point."""
        return len(self.priors) + len(self.theta_names)

    @cached_property
    def _walls(self) -> Walls | None:
        return None if self.theta_prior.error_set is None else walls_of(self.theta_prior.error_set)

    def _unframed(self, values: Array) -> tuple[float, Array, Array]:
        evidence, prior = self.likelihood.evidence(values), self.theta_prior
        height = -(evidence.rows * math.log(2 * math.pi) + evidence.log_det + float(evidence.rss[0])) / 2
        if not self.theta_names:
            return height, prior.root, prior.statistic
        return (
            height,
            np.concatenate([evidence.factor.root, prior.root]),
            np.concatenate([evidence.statistic[0], prior.statistic]),
        )

    def anchored(self, values: Array) -> "Target":
        """The same posterior, with θ measured in a way that suits unknowns near ``values``."""
        if self.theta_prior.error_set is None:
            return self
        _, root, statistic = self._unframed(values)
        flat = Prior.of(None, self.theta_prior.error_set, len(self.theta_names))
        law = flat.update(root, statistic[None], 0, 0)
        square = np.asarray(np.linalg.inv(law.spread), float)
        mode = self.theta_prior.error_set.project(law.means, square)
        centers, _ = frames(self.theta_prior.error_set, square, mode, (law.means - mode) @ square.T)
        return replace(self, anchor=centers[0])

    def _framed(self, height: float, root: Array, statistic: Array) -> Conditional:
        center, walls = self.anchor, self._walls
        if not self.theta_names:
            return Conditional(height, root, statistic, center, root)
        if walls is None:
            axes = _inverse_root(root)
            center = axes @ (statistic @ root @ axes)
        else:
            for _ in range(_CENTRING_STEPS):
                (push,), (rows,) = walls.barrier(center[None])
                axes = _inverse_root(np.concatenate([root, rows]))
                step = axes @ (((statistic - root @ center) @ root - push) @ axes)
                # A step of less than unit length under the barrier's own Hessian stays inside Λ.
                reach = rows @ step
                center = center + step / (1 + 1.5 * (reach @ reach) ** 2) ** 0.25
        return Conditional(height + float(np.log(axes.diagonal()).sum()), root, statistic, center, axes)

    def conditional(self, values: Array) -> Conditional | None:
        """What the readings say of θ at these unknowns, or None where the model does not exist."""
        try:
            with np.errstate(all="ignore"):
                found = self._framed(*self._unframed(values)) if np.isfinite(values).all() else None
        except (IetdmfcError, np.linalg.LinAlgError):
            return None
        return found if found is not None and math.isfinite(found.height) else None

    def outputs(self, given: Conditional | None, free: Array) -> Array:
        """For each row of ``free``: the log density without the unknowns' prior, and then θ."""
        if given is None:
            return np.tile(np.append(-np.inf, self.anchor), (len(free), 1))
        if not self.theta_names:
            return np.full((len(free), 1), given.height)
        steps, height = free @ given.axes.T, given.height
        if self._walls is not None:
            # As for known coefficients, a step that would go the share r of the way to the edge is shrunk.
            share = np.maximum(self._walls.share(given.center, steps), 1e-8)
            shrink = erf(math.sqrt(math.pi) / 2 * share) / share
            height = height + (free.shape[1] - 1) * np.log(shrink) - math.pi / 4 * share**2
            steps = steps * shrink[:, None]
        theta = given.center + steps
        misfit = ((given.statistic - theta @ given.root.T) ** 2).sum(axis=1)
        return np.column_stack([height - misfit / 2, theta])

    def jacobian(self, values: Array, free: Array, given: Conditional | None) -> Array:
        """The derivatives (output, input) of `outputs` in the ``values`` and in ``free``, by differences.

        Each unknown costs one more pass of the filter. Any error can slow a Hamiltonian sampler, but cannot
        bias it, since its draws are weighed by the density itself.
        """
        slopes = np.zeros((self.size, 1 + len(free)))
        if given is None:
            return slopes.T
        centre, *moved = self.outputs(given, free + _DIFFERENCE * np.eye(1 + len(free), len(free), -1))
        if moved:
            slopes[len(values) :] = (moved - centre) / _DIFFERENCE
        steps = _DIFFERENCE * self.scales * self.coordinates.stretch(values)
        for k, step in enumerate(steps):
            for sign in (1, -1):
                other = values.copy()
                other[k] += sign * step
                if other[k] != values[k] and (there := self.conditional(other)) is not None:
                    slopes[k] = (self.outputs(there, free[None])[0] - centre) / (other[k] - values[k])
                    break
        return slopes.T

    def params_at(self, points: Array) -> Array:
        """The parameters at each of ``points``: θ, then the unknowns."""
        if self.theta_names:
            return self.evaluate(points)[1]
        return np.array([self.coordinates.values(place) for place in points])

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """The log density at each of ``points``, and the parameters there."""
        count = len(self.priors)
        values = np.array([self.coordinates.values(place) for place in points[:, :count]])
        found = np.vstack(
            [
                self.outputs(self.conditional(own), free[None])
                for own, free in zip(values, points[:, count:], strict=True)
            ]
        )
        with np.errstate(all="ignore"):
            density = found[:, 0] + np.log(self.coordinates.stretch(values)).sum(axis=1)
            for prior, column in zip(self.priors.values(), values.T, strict=True):
                density += prior.law.logpdf(column)
        return np.where(np.isfinite(density), density, -np.inf), np.hstack([found[:, 1:], values])
