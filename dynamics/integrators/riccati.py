"""Riccati differential equations, symmetric or not, solved backward as piecewise polynomials.

The equation is −dP/dt = P R + L P + Q − P G P, with P(T) given. Its coefficients are constant, so its value
at any time follows exactly from a matrix exponential. That value is computed at Chebyshev points, on panels
short enough for a polynomial to hold it to rounding. Panels lengthen where P settles, so stiffness costs
little, and they shrink to nothing where P escapes, which gives the time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from scipy.interpolate import PPoly

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import NumericalError
from ietdmfc.dynamics.integrators.steps import fastest_rate, reach

DEGREE = 12
TOLERANCE = 1e-13
MOST_PANELS = 100_000

POINTS = chebyshev.chebpts2(DEGREE + 1)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(POINTS, DEGREE)).astype(np.float64)
# Column k holds the powers of the k-th Chebyshev polynomial on [0, 1], highest first.
_TO_POWERS: Array = np.array(
    [
        np.pad(Chebyshev.basis(k, domain=[0, 1]).convert(kind=Polynomial).coef, (0, DEGREE - k))[::-1]
        for k in range(DEGREE + 1)
    ],
    dtype=np.float64,
).T


class Riccati(NamedTuple):
    """The coefficients of −dP/dt = P ``right`` + ``left`` P + ``source`` − P ``quadratic`` P."""

    right: Array
    left: Array
    source: Array
    quadratic: Array


class Escape(NumericalError):
    """The solution cannot be continued below ``time``, where it has reached ``value``."""

    def __init__(self, time: float, value: Array) -> None:
        super().__init__(time, value)
        self.time, self.value = time, value


@dataclass(frozen=True, eq=False)
class Panels:
    """A solution at the Chebyshev points between ``edges``: ``values`` has shape (point, panel, ...)."""

    edges: Array
    values: Array

    def curve(self, values: Array) -> PPoly:
        """The piecewise polynomial through ``values``, which are a smooth function of ``self.values``."""
        powers = np.tensordot(_TO_POWERS, np.tensordot(_TO_CHEBYSHEV, values - values[0], 1), 1)
        powers[-1] += values[0]
        widths = np.diff(self.edges) ** np.arange(DEGREE, -1, -1)[:, None]
        return PPoly((powers.T / widths.T).T, self.edges)


def _change(equation: Riccati, value: Array, spans: Array) -> Array:
    """P(t − span) − P(t) for each span, given P(t), by structure-preserving doubling."""
    right, left, source, quadratic = equation
    residual = value @ right + left @ value + source - value @ quadratic @ value
    hamiltonian = np.block([[quadratic @ value - right, quadratic], [residual, left - value @ quadratic]])
    doublings = int(np.ceil(np.log2(max(4 * fastest_rate(hamiltonian) * spans.max(), 1.0))))
    short = hamiltonian * (spans / 2**doublings)[:, None, None]
    # A plain series, because library routines choose their scaling by a norm, which depends on the units.
    exponential = identity = np.eye(len(hamiltonian))
    for k in range(16 + min(len(hamiltonian), 16), 0, -1):
        exponential = identity + short @ exponential / k

    # A change C at the start becomes change + outer C (I + gain C)⁻¹ inner at the end.
    n = len(right)
    inner = np.linalg.inv(exponential[:, :n, :n])
    change, gain = exponential[:, n:, :n] @ inner, inner @ exponential[:, :n, n:]
    outer = exponential[:, n:, n:] - change @ exponential[:, :n, n:]
    for _ in range(doublings):
        damping = np.linalg.inv(np.eye(n) + gain @ change)
        carried, pushed = outer @ change @ damping, gain @ outer
        change, gain = change + carried @ inner, gain + inner @ damping @ pushed
        inner, outer = inner @ damping @ inner, outer @ outer - carried @ pushed
    return change


def _panel(equation: Riccati, value: Array, width: float, horizon: float) -> tuple[Array, float]:
    """The solution on the panel that ends in ``value``, and the ratio of its error to the tolerance."""
    with np.errstate(all="ignore"):
        try:
            change = _change(equation, value, width * (1 - POINTS) / 2)
        except np.linalg.LinAlgError:
            return value, np.inf
        values = value + change
        size = np.abs(values).max(axis=0)
        right, left, _, quadratic = (np.abs(part) * horizon for part in equation)
        scale = reach(left + size @ quadratic)[0] @ size @ reach(right + quadratic @ size)[0]
        tail = np.abs(np.tensordot(_TO_CHEBYSHEV[-2:], change, 1)).max(axis=0)
        excess = float((tail / (TOLERANCE * scale + 1e-300)).max())
    # A scale that has overflowed would excuse any error.
    return values, excess if np.isfinite(excess) and np.isfinite(scale).all() else np.inf


def solve_riccati(equation: Riccati, terminal: Array, horizon: float) -> Panels:
    """Solve from P(``horizon``) = ``terminal`` back to time 0, or raise `Escape`."""
    edges, panels = [horizon], []
    value, width = terminal, horizon
    while edges[-1] > 0:
        # No sliver is left at 0, since its polynomial would divide by a power of its width.
        start = edges[-1] - width if width < 0.99 * edges[-1] else 0.0
        values, excess = _panel(equation, value, edges[-1] - start, horizon)
        width = (edges[-1] - start) * float(np.clip(0.8 * (excess + 1e-30) ** (-1 / DEGREE), 0.2, 4.0))
        if excess <= 1:
            edges.append(start)
            panels.append(values)
            value = values[0]
        if width < 1e-14 * horizon and len(panels) > 1:
            raise Escape(edges[-1], value)
        if width < 1e-15 * horizon or len(panels) > MOST_PANELS:
            raise NumericalError(
                f"The Riccati equations vary too fast near t = {edges[-1]:.12g} for double precision. "
                "Shorten T, or lower the largest costs and rates."
            )
    return Panels(np.array(edges[::-1]), np.stack(panels[::-1], axis=1))
