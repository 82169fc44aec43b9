"""Riccati differential equations, symmetric or not, solved backward as piecewise polynomials.

The equation is −dP/dt = P R + L P + Q − P G P, with P(T) given. Its coefficients are constant, so its value
at any time follows exactly from a matrix exponential. That value is computed at Chebyshev points, on panels
short enough for a polynomial to hold it to rounding. Panels lengthen where P settles, so stiffness costs
little, and they shrink to nothing where P escapes, which gives the time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from scipy.interpolate import PPoly

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import NumericalError
from ietdmfc.dynamics.integrators.steps import fastest_rate, reach

DEGREE = 12
TOLERANCE = 1e-13
MOST_PANELS = 100_000
# With more rows than this, the time goes into matrix products, and the work is ordered so as to save them.
LARGE = 64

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
    """The coefficients of −dP/dt = P ``right`` + ``left`` P + ``source`` − P ``quadratic`` P.

    P and every coefficient have two diagonal blocks. The first is square, and has half of the rows of P.
    """

    right: Array
    left: Array
    source: Array
    quadratic: Array


class Escape(NumericalError):
    """The solution cannot be continued below ``time``, where it has reached ``value``."""

    def __init__(self, time: float, value: Array) -> None:
        super().__init__(time, value)
        self.time, self.value = time, value


#: A matrix as a function of time: times of any shape in, values with that shape in front out.
Curve = Callable[[Array | float], Array]


def _by_products(edges: Array, coefficients: Array, times: Array | float) -> Array:
    """As `PPoly`, for ``coefficients`` (panel, power, ...), by one matrix product for each panel."""
    flat = np.ravel(times)
    panels = np.searchsorted(edges[1:-1], flat, side="right")
    powers = np.vander(flat - edges[panels], DEGREE + 1)
    values = np.empty((len(flat), *coefficients.shape[2:]))
    for panel in np.unique(panels):
        within = panels == panel
        values[within] = np.tensordot(powers[within], coefficients[panel], 1)
    return values.reshape(np.shape(times) + values.shape[1:])


@dataclass(frozen=True, eq=False)
class Panels:
    """A solution at the Chebyshev points between ``edges``: ``values`` has shape (point, panel, ...)."""

    edges: Array
    values: Array
    large: bool = False

    def curve(self, values: Array) -> Curve:
        """The piecewise polynomial through ``values``, which are a smooth function of ``self.values``."""
        powers = np.tensordot(_TO_POWERS, np.tensordot(_TO_CHEBYSHEV, values - values[0], 1), 1)
        powers[-1] += values[0]
        widths = np.diff(self.edges) ** np.arange(DEGREE, -1, -1)[:, None]
        coefficients = (powers.T / widths.T).T
        if self.large:
            return partial(_by_products, self.edges, coefficients.swapaxes(0, 1).copy())
        return cast(Curve, PPoly(coefficients, self.edges))


def _exponentials(matrix: Array, spans: Array, large: bool) -> Array:
    """exp(``matrix`` span) for each of ``spans``, which are short against its time scales.

    A plain series, because library routines choose their scaling by a norm, which depends on the units.
    """
    identity, order = np.eye(len(matrix)), 16 + min(len(matrix), 16)
    if not large:
        short, exponential = matrix * spans[:, None, None], identity
        for k in range(order, 0, -1):
            exponential = identity + short @ exponential / k
        return exponential
    # All the spans share the terms of the longest.
    short, terms = matrix * spans.max(), [identity]
    for k in range(1, order + 1):
        terms.append(short @ terms[-1] / k)
    return np.tensordot(np.vander(spans / spans.max(), order + 1), terms[::-1], 1)


def _change(equation: Riccati, value: Array, spans: Array, large: bool = False) -> Array:
    """P(t − span) − P(t) for each span, given P(t), by structure-preserving doubling."""
    right, left, source, quadratic = equation
    residual = value @ right + left @ value + source - value @ quadratic @ value
    hamiltonian = np.block([[quadratic @ value - right, quadratic], [residual, left - value @ quadratic]])
    doublings = int(np.ceil(np.log2(max(4 * fastest_rate(hamiltonian) * spans.max(), 1.0))))
    exponential = _exponentials(hamiltonian, spans / 2**doublings, large)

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


def _change_by_blocks(equation: Riccati, value: Array, spans: Array) -> Array:
    """`_change` for a large P, whose two blocks cost a quarter as much apart as together."""
    change, half = np.zeros((len(spans), *value.shape)), len(value) // 2
    for block in (slice(half), slice(half, None)):
        part = Riccati(*(matrix[block, block] for matrix in equation))
        change[:, block, block] = _change(part, value[block, block], spans, large=True)
    return change


def _panel(equation: Riccati, value: Array, width: float, horizon: float, large: bool) -> tuple[Array, float]:
    """The solution on the panel that ends in ``value``, and the ratio of its error to the tolerance."""
    advance = _change_by_blocks if large else _change
    with np.errstate(all="ignore"):
        try:
            change = advance(equation, value, width * (1 - POINTS) / 2)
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


def solve_riccati(equation: Riccati, terminal: Array, horizon: float, *, quick: bool = True) -> Panels:
    """Solve from P(``horizon``) = ``terminal`` back to time 0, or raise `Escape`.

    Without ``quick``, a large P is solved in the same order as a small one, which changes its last bits.
    """
    large = quick and len(terminal) > LARGE
    edges, panels = [horizon], []
    value, width = terminal, horizon
    while edges[-1] > 0:
        # No sliver is left at 0, since its polynomial would divide by a power of its width.
        start = edges[-1] - width if width < 0.99 * edges[-1] else 0.0
        values, excess = _panel(equation, value, edges[-1] - start, horizon, large)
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
    return Panels(np.array(edges[::-1]), np.stack(panels[::-1], axis=1), large)
