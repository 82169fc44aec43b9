"""The likelihood of the unknowns, with θ at its best for each of their values."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import IetdmfcError, InputError, NumericalError
from ietdmfc.dynamics.stack import Stack
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.dynamics.unknown import Unknown
from ietdmfc.estimation.coefficients.coordinates import Coordinates
from ietdmfc.estimation.likelihood.factor import factorise
from ietdmfc.estimation.likelihood.joint import Joint, Readings, joint_evidence
from ietdmfc.estimation.mle.maximiser import Maximiser
from ietdmfc.estimation.sets.error_sets import ErrorSet

#: From the values of the unknowns to the transitions of all paths.
#: It raises an `IetdmfcError` where the model does not exist.
Family = Callable[[Array], Stack]
#: A number that follows from the parameters: θ, then the unknowns.
Quantity = Callable[[Array], float]


class Pull(NamedTuple):
    """A made-up observation that ``quantity`` is ``target``, with the standard deviation ``slack``.

    Whatever maximises the likelihood with it also maximises the true one, at the value that ``quantity``
    has there. So a pull traces the profile likelihood of any quantity, without solving for anything.
    ``theta`` is where to begin if the quantity is not linear in θ.
    """

    quantity: Quantity
    target: float
    slack: float
    theta: Array


@dataclass(frozen=True, eq=False)
class Point:
    """The model at some ``values`` of the unknowns, and the best ``theta`` there.

    Attributes
    ----------
    errors, variance : (row,)
        The standardised innovations, and their variances before. A pull adds a last row.
    height : float
        What a search maximises: ``llf``, less the cost of a pull.
    """

    values: Array
    theta: Array
    evidence: Joint
    errors: Array
    variance: Array
    llf: float
    height: float

    @property
    def params(self) -> Array:
        """θ, then the unknowns."""
        return np.concatenate([self.theta, self.values])

    @cached_property
    def misfit(self) -> float:
        """The root mean square of the errors, or 1 if that is more."""
        return max(1.0, float(np.sqrt(self.errors @ self.errors / len(self.errors))))

    def change_to(self, other: Point) -> Array:
        """How the innovations and their log variances differ at ``other``, in one vector.

        Each part is scaled so that its square is information. For a short move, the product with
        `residuals` is the rise of the log-likelihood.
        """
        ratio = other.variance / self.variance
        return np.concatenate([other.errors * np.sqrt(ratio) - self.errors, np.log(ratio) * 0.5**0.5])

    @cached_property
    def residuals(self) -> Array:
        """The change that would make the errors zero, and their variances equal to their squares."""
        return np.concatenate([-self.errors, (self.errors**2 - 1) * 0.5**0.5])


@dataclass(frozen=True, eq=False)
class Concentrated:
    """The likelihood of ``readings`` whose agents all share θ and the unknowns.

    Attributes
    ----------
    family : callable
        From the unknowns' values (unknown,) to a `Stack`.
    times : (time,)
        Those of the stack. They suggest the sizes of unknowns that have no start.
    unknown : mapping of str to Unknown
    error_set : ErrorSet or None
        Λ, over which θ is solved.
    transitions : callable, optional
        Like ``family``, but path by path and able to give themselves at other times, as states need.
    rows : int or None
        The number of readings that must count. Where the readings no longer reveal a diffuse coordinate,
        more of them count, and the likelihood cannot be compared with that elsewhere.
    """

    family: Family
    readings: Readings
    times: Array
    unknown: Mapping[str, Unknown]
    error_set: ErrorSet | None = None
    transitions: Callable[[Array], list[GaussianTransitions]] | None = None
    rows: int | None = None
    pull: Pull | None = None

    @cached_property
    def coordinates(self) -> Coordinates:
        """The scale on which the unknowns are searched."""
        return Coordinates.of(self.unknown.values())

    def models(self, values: Array) -> list[GaussianTransitions]:
        """The transitions of each path at these ``values``."""
        return self.family(values).split() if self.transitions is None else self.transitions(values)

    def evidence(self, values: Array) -> Joint:
        """All that the readings say of θ at these ``values``. Raises where the model does not exist."""
        with np.errstate(all="ignore"):
            stack = self.family(values)
            if (wanted := stack.belief_gain.shape[-1]) != self.readings.beliefs.shape[1]:
                raise InputError(f"The model needs beliefs of shape (agent, {wanted}). Give belief so.")
            evidence = joint_evidence(stack, self.readings)
        if self.rows not in (None, evidence.rows):
            raise NumericalError(
                "At these values the readings reveal less or more of the initial state than at others, "
                "so their likelihoods cannot be compared."
            )
        return evidence

    def bounds(self, count: int) -> Array:
        """The least and the greatest value (parameter, 2) of θ's ``count`` entries, then of the unknowns."""
        theta = np.tile([-np.inf, np.inf], (count, 1))
        if count and self.error_set is not None:
            theta = np.column_stack(self.error_set.extent(np.eye(count)))
        return np.vstack([theta, [one.bounds for one in self.unknown.values()]])

    def loglike(self, theta: Array, values: Array) -> float:
        """The log-likelihood at any θ and unknowns. Raises where the model does not exist."""
        return self._point(values, theta, self.evidence(values)).llf

    def point(self, values: Array) -> Point:
        """The model at ``values``. Raises where it does not exist."""
        evidence = self.evidence(values)
        with np.errstate(all="ignore"):
            point = self._point(values, self._theta(evidence, values), evidence)
        if not np.isfinite(point.height):
            raise NumericalError("The likelihood overflows.")
        return point

    def at(self, values: Array) -> Point | None:
        """`point`, or None where the model does not exist."""
        try:
            return self.point(values) if np.isfinite(values).all() else None
        except (IetdmfcError, np.linalg.LinAlgError):
            return None

    def _point(self, values: Array, theta: Array, evidence: Joint) -> Point:
        errors, variance = evidence.response, evidence.variance
        if len(theta):
            errors = errors - evidence.matrix @ theta
        llf = -float(evidence.rows * np.log(2 * np.pi) + evidence.log_det + errors @ errors) / 2
        if self.pull is None:
            return Point(values, theta, evidence, errors, variance, llf, llf)
        quantity, target, slack, _ = self.pull
        miss = (target - quantity(np.concatenate([theta, values]))) / slack
        errors, variance = np.append(errors, miss), np.append(variance, 1.0)
        return Point(values, theta, evidence, errors, variance, llf, llf - miss * miss / 2)

    def _theta(self, evidence: Joint, values: Array) -> Array:
        if not evidence.matrix.shape[1]:
            return np.empty(0)
        if self.pull is None:
            return np.asarray(Maximiser(evidence, self.error_set, False).theta[0])
        quantity, target, slack, theta = self.pull
        factor = evidence.factor
        for _ in range(30):
            params, steps = np.concatenate([theta, values]), 1e-3 / factor.scale + 1e-6 * np.abs(theta)
            weights = slopes(quantity, params, steps)
            row, wanted = weights / slack, (target - quantity(params) + weights @ theta) / slack
            pulled = factorise(np.vstack([factor.root, row]))
            statistic = np.append(evidence.statistic[0], wanted) @ pulled.basis
            maximiser = Maximiser(
                replace(evidence, factor=pulled, statistic=statistic[None]), self.error_set, False
            )
            theta = maximiser.theta[0]
            # The quantity was taken as linear in θ. It usually is, and then once is enough.
            if (
                abs((target - quantity(np.concatenate([theta, values]))) / slack - wanted + row @ theta)
                < 1e-7
            ):
                break
        return np.asarray(theta)


def slopes(quantity: Quantity, params: Array, steps: Array) -> Array:
    """The derivatives of ``quantity`` in the first parameters, by central differences over ``steps``."""
    moves = np.eye(len(steps), len(params)) * steps[:, None]
    return np.asarray([quantity(params + move) - quantity(params - move) for move in moves] / (2 * steps))
