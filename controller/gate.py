"""The conditions that an agent sets on a modification."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtr, chdtrc

from ietdmfc.dynamics.arrays import Array, Mask, as_finite, as_positive, as_probability, as_vector
from ietdmfc.dynamics.errors import InputError
from ietdmfc.estimation.likelihood import Evidence


@dataclass(frozen=True, eq=False, kw_only=True)
class Gate:
    """Postpones a modification until its estimate is precise enough, and checks each segment's innovations.

    Precision does not depend on the data, so agents with one gate and one grid all wait equally long, and their
    model of each other stays right. For the same reason a flagged segment still ends in a modification.

    Parameters
    ----------
    std_error : float or (state,), optional
        The largest standard error of the estimated mean field at which the agent acts.
    alpha : float
        A segment is flagged if a two-sided chi-square test of its residuals rejects at this level.
    calibration : float or Study, optional
        A factor on the agent's standard errors and intervals, or a coverage study that measured one.
    """

    std_error: ArrayLike | None = None
    alpha: float = 0.01
    calibration: Any = None

    def __post_init__(self) -> None:
        as_probability("alpha", self.alpha)
        if self.std_error is not None and (as_finite("std_error", self.std_error) <= 0).any():
            raise InputError(f"The gate's std_error must be above zero; got {self.std_error!r}.")
        if self.calibration is not None and not hasattr(self.calibration, "interval_factor"):
            as_positive("calibration, if it is not a coverage study,", self.calibration)

    def factor(self, level: float, agents: int | None) -> float:
        """The calibration for intervals at ``level`` in a population of ``agents``."""
        if hasattr(self.calibration, "interval_factor"):
            return float(self.calibration.interval_factor(level, agents))
        return 1.0 if self.calibration is None else float(self.calibration)

    def admits(self, std_error: Array) -> bool:
        """Whether an estimate with these standard errors is precise enough."""
        if self.std_error is None:
            return True
        return bool((std_error <= as_vector("The gate's std_error", self.std_error, len(std_error))).all())

    def flags(self, evidence: Evidence) -> Mask:
        """Which agents' residuals reject the model."""
        df = evidence.rows - evidence.factor.rank
        if not df:
            return np.zeros(len(evidence.score), dtype=bool)
        return np.asarray(np.minimum(chdtr(df, evidence.rss), chdtrc(df, evidence.rss)) < self.alpha / 2)
