"""The conditions that an agent sets on a modification."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from ietdmfc.base.arrays import Array, Mask, as_finite, as_positive, as_probability, read_only
from ietdmfc.base.exceptions import InputError
from ietdmfc.controller.correction.interval_factors import CoverageStudy
from ietdmfc.estimation.likelihood.evidence import Evidence


@dataclass(frozen=True, eq=False, kw_only=True)
class Gate:
    """Postpones a modification until its estimate is precise enough, and checks each segment's innovations.

    Precision does not depend on the data, so agents with one gate and one grid all wait equally long, and
    their model of each other stays right. To keep it so, a flagged segment still ends in a modification.

    Parameters
    ----------
    std_error : float or (state,), optional
        The largest standard error of the estimated mean field at which the agent acts. It is that of the
        linear estimate, exact if the number of agents is known and there is no ``calibration``.
    alpha : float
        A segment is flagged if a two-sided chi-square test of its residuals rejects at this level.
    calibration : float or Study, optional
        A factor on the agent's standard errors and intervals, or a coverage study of the same game, which
        holds a factor for each segment of its scenario's schedule. Except with ``"carry"``, it multiplies
        those for N → ∞, and so takes the place of the exact ones.

    Examples
    --------
    The paper's first modification, due at t = 0.1, waits until its standard error is 0.5.

    >>> import ietdmfc as mf
    >>> mf.forecast(mf.example("paper"), gate=mf.Gate(std_error=0.5)).modify_at
    (0.22, 1.0)
    """

    std_error: ArrayLike | None = None
    alpha: float = 0.01
    calibration: float | CoverageStudy | None = None

    def __post_init__(self) -> None:
        as_probability("alpha", self.alpha)
        if self.std_error is not None:
            most = read_only(as_finite("std_error", self.std_error))
            if (most <= 0).any():
                raise InputError(f"The gate's std_error must be above zero; got {self.std_error!r}.")
            object.__setattr__(self, "std_error", most if most.ndim else float(most))
        if self.calibration is not None and not isinstance(self.calibration, CoverageStudy):
            as_positive("calibration, if it is not a coverage study,", self.calibration)


def admits(gate: Gate, std_error: Array) -> bool:
    """Whether an estimate with these standard errors is precise enough."""
    return gate.std_error is None or bool((std_error <= np.asarray(gate.std_error)).all())


def flags(gate: Gate, evidence: Evidence) -> Mask:
    """Which agents' residuals reject the model."""
    df = evidence.rows - evidence.factor.rank
    if not df:
        return np.zeros(len(evidence.statistic), dtype=bool)
    low, high = chdtri(df, [1 - gate.alpha / 2, gate.alpha / 2])
    return np.asarray((evidence.rss < low) | (evidence.rss > high))
