"""The panels of a Riccati solution from its Taylor series, in compiled code, for searches.

The series needs panels no longer than a few of the shortest time scale. Where that takes too many, as on a
stiff problem or near an escape, it gives up, and `solve_riccati` finds the solution or the cause.
"""

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.compiled import compiled
from ietdmfc.dynamics.integrators.batches import inner
from ietdmfc.dynamics.integrators.riccati import DEGREE, POINTS, TOLERANCE, Panels, Riccati, solve_riccati

ORDER = 30
MOST_PANELS = 200


@inner
def _add_product(total: Array, left: Array, right: Array, weight: float) -> None:
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            factor = weight * left[i, k]
            if factor != 0:
                for j in range(right.shape[1]):
                    total[i, j] += factor * right[k, j]


@inner
def _share(terms: Array, source: Array, span: float) -> float:
    """The share of ``span`` over which the series holds, and a polynomial of degree `DEGREE` holds it."""
    share = 4.0
    for i in range(terms.shape[1]):
        for j in range(terms.shape[2]):
            # The source counts even where other terms cancel it, and leave nothing but rounding.
            scale = abs(source[i, j]) * span
            for k in range(DEGREE - 2):
                scale = max(scale, abs(terms[k, i, j]))
            for k in (DEGREE - 1, DEGREE, ORDER - 1, ORDER):
                size = abs(terms[k, i, j])
                # On [0, 1], the k-th power has the Chebyshev coefficient 2 / 4^k in degree k.
                allowed = TOLERANCE / 4 * 4.0 ** float(k) if k <= DEGREE else 1e-16
                if size != 0:
                    limit = (allowed * scale / size) ** (1 / k)
                    share = limit if not limit >= share else share
                    if not share > 0:
                        return 0.0
    return share


@compiled
def _march(
    right: Array, left: Array, source: Array, quadratic: Array, terminal: Array, horizon: float, points: Array
) -> tuple[Array, Array, int]:
    """Edges and values (panel, point, ...) from the horizon backward, and how many panels: 0 on failure."""
    rows, columns = terminal.shape
    edges = np.empty(MOST_PANELS + 1)
    values = np.empty((MOST_PANELS, len(points), rows, columns))
    # The terms are those over `span`, so that no unit of time can make them overflow.
    terms = np.empty((ORDER + 1, rows, columns))
    weighted = np.empty((ORDER + 1, columns, columns))
    edges[0] = span = horizon
    panel = 0
    for _ in range(MOST_PANELS):
        terms.fill(0.0)
        weighted.fill(0.0)
        for i in range(rows):
            for j in range(columns):
                terms[0, i, j] = values[panel - 1, 0, i, j] if panel else terminal[i, j]
                terms[1, i, j] = source[i, j] * span
        for k in range(ORDER):
            weight = span / (k + 1)
            _add_product(weighted[k], quadratic, terms[k], 1.0)
            _add_product(terms[k + 1], terms[k], right, weight)
            _add_product(terms[k + 1], left, terms[k], weight)
            for earlier in range(k + 1):
                _add_product(terms[k + 1], terms[earlier], weighted[k - earlier], -weight)
        share = _share(terms, source, span)
        # The scales were those of the whole span, so a panel much shorter than it is judged again.
        if share < 0.95:
            span *= max(0.9 * share, 1e-3)
            continue
        width = min(share, 1.25) * span
        # No sliver is left at 0, since its polynomial would divide by a power of its width.
        width = edges[panel] if width >= edges[panel] else min(width, 0.75 * edges[panel])
        if width < 1e-9 * horizon:
            break
        edges[panel + 1] = edges[panel] - width
        for point in range(len(points)):
            back = (edges[panel] - edges[panel + 1]) * (1 - points[point]) / 2 / span
            for i in range(rows):
                for j in range(columns):
                    value = 0.0
                    for k in range(ORDER, -1, -1):
                        value = value * back + terms[k, i, j]
                    values[panel, point, i, j] = value
        panel += 1
        if edges[panel] == 0:
            return edges, values, panel
        span *= 0.9 * share
    return edges, values, 0


def solve_riccati_quickly(equation: Riccati, terminal: Array, horizon: float) -> Panels:
    """`solve_riccati`, to the same tolerance and some ten times faster where the series serves."""
    # The series costs the cube of the size for each pair of terms, which soon outweighs NumPy's overhead.
    if terminal.size <= 16 * 17:
        edges, values, count = _march(*equation, terminal, horizon, POINTS)
        if count and np.isfinite(values[:count]).all():
            return Panels(
                edges[count::-1].copy(), np.ascontiguousarray(values[count - 1 :: -1].swapaxes(0, 1))
            )
    return solve_riccati(equation, terminal, horizon)
