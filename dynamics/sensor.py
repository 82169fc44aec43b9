"""What is read of the state, and with what error."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import as_finite, as_matrix, as_vector
from ietdmfc.base.evaluators import Values
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_limit
from ietdmfc.dynamics.formulas import Formula, Written, as_formula, as_written, repeated, stand_in
from ietdmfc.dynamics.state_space import Readout


class SensorFormulas(NamedTuple):
    """A sensor's coefficients in their full shapes."""

    H: Formula
    offset: Formula
    noise: Formula

    @property
    def is_perfect(self) -> bool:
        """Whether a reading is the whole state without error."""
        whole = not self.H.names and np.array_equal(self.H.numbers, np.eye(self.H.shape[1]))
        return whole and self.offset.is_zero and self.noise.is_zero

    def on_rows(self, values: Values, rows: int) -> SensorFormulas:
        """This sensor with all worked out that needs only the times and inputs of the ``rows``."""
        parts = [part.given(values) for part in self]
        for k, part in enumerate(parts):
            if not part.entries:
                parts[k] = replace(part, numbers=repeated(part.numbers, rows, len(part.shape)))
        return SensorFormulas(*parts)

    def readout(self, values: Values, rows: int) -> Readout:
        """The sensor at so many ``rows``, whose times and inputs are among ``values``."""
        return Readout(
            repeated(self.H(values), rows, 2),
            repeated(self.offset(values), rows, 1),
            repeated(self.noise(values), rows, 2),
        )


@dataclass(frozen=True, eq=False)
class Sensor:
    """A reading is y = H x + offset + noise ε, with ε standard normal and new at each reading.

    A number stands for that multiple of I, or for a constant vector.
    Any entry may be an expression of ``t``, of inputs and of unknowns.

    Parameters
    ----------
    H : (reading, state), default I
    offset : (reading,), default 0
    noise : (reading, any), default 0
        A number is the standard deviation of each reading's error. In general the covariance is noise noiseᵀ.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> track = mf.LinearSDE(A=[[0, 1], [0, 0]], D=[[0], [1]], states=["position", "speed"])
    >>> mf.Scenario(track, sensor=mf.Sensor(H=[[1, 0]], noise=0.1)).readings
    1
    """

    H: Written = 1.0
    offset: Written = 0.0
    noise: Written = 0.0

    def __post_init__(self) -> None:
        for name in SensorFormulas._fields:
            object.__setattr__(self, name, as_written(name, getattr(self, name)))

    def formulas(self, size: int) -> SensorFormulas:
        """The coefficients, checked for a state with ``size`` coordinates."""
        shape = as_finite("H", stand_in(self.H)).shape
        if shape and (len(shape) != 2 or shape[1] != size or not shape[0]):
            raise InputError(
                f"H must have a row for each reading, with {size} number(s) in each; got shape {shape}. "
                f"One reading of the first state is written {np.eye(1, size, dtype=int).tolist()}."
            )
        readings = shape[0] if shape else size
        check_limit("state dimensions", readings)
        return SensorFormulas(
            as_formula("H", self.H, partial(as_matrix, rows=readings, columns=size)),
            as_formula("offset", self.offset, partial(as_vector, size=readings)),
            as_formula("noise", self.noise, partial(as_matrix, rows=readings)),
        )
