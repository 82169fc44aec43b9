"""A number in a model that is to be estimated."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf
from typing import Any

from ietdmfc.base.arrays import as_number
from ietdmfc.base.exceptions import InputError


@dataclass(frozen=True)
class Unknown:
    """What is known of a number that a scenario's expressions use by name.

    Parameters
    ----------
    start : float, optional
        Where the search for the maximum likelihood begins.
    lower, upper : float, optional
        Bounds on its value.
    truth : float, optional
        The value for simulation and studies. A fit never uses it.
    prior : str, optional
        A PyMC distribution, such as ``"LogNormal(0, 1)"``, for the posterior.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> scenario = mf.Scenario(mf.LinearSDE(A="-rate", D=1), unknown={"rate": mf.Unknown(lower=0)})
    >>> scenario.at({"rate": 2}).model.A.tolist()
    [[-2.0]]
    """

    start: float | None = None
    lower: float | None = None
    upper: float | None = None
    truth: float | None = None
    prior: Any = None

    def __post_init__(self) -> None:
        for key, absent in (("start", None), ("lower", -inf), ("upper", inf), ("truth", None)):
            value = getattr(self, key)
            given = value is not None and not (isinstance(value, float) and value == absent)
            object.__setattr__(self, key, as_number(key, value) if given else None)
        lower, upper = self.bounds
        if lower >= upper:
            raise InputError(
                f"lower = {lower:g} is not below upper = {upper:g}. "
                "To fix a value, write the number in place of the unknown."
            )
        for key in ("start", "truth"):
            value = getattr(self, key)
            if value is not None and not lower <= value <= upper:
                raise InputError(f"{key} = {value:g} is outside the bounds [{lower:g}, {upper:g}]. Move one.")

    @property
    def bounds(self) -> tuple[float, float]:
        """``lower`` and ``upper``, infinite where there is none."""
        return -inf if self.lower is None else self.lower, inf if self.upper is None else self.upper
