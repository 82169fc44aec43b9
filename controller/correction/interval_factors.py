"""The factor on an agent's standard errors, read from a coverage study.

A finite population widens or narrows an interval by an amount that depends on the segment. It is near 1 on a
short one and can be far from 1 on a long one, so no one number serves a whole schedule.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from ietdmfc.base.arrays import TIME_ROUNDING
from ietdmfc.base.exceptions import InputError, ModelWarning, warn
from ietdmfc.dynamics.game.model import COEFFICIENTS, Game
from ietdmfc.scenario.scenario import Scenario


@dataclass(frozen=True)
class Calibration:
    """The factors that were ``measured``, as (start, end, factor), and the one for any other segment."""

    otherwise: float = 1.0
    measured: tuple[tuple[float, float, float], ...] = ()

    def _find(self, start: float, end: float) -> list[float]:
        slack = TIME_ROUNDING * end
        return [factor for a, b, factor in self.measured if max(abs(a - start), abs(b - end)) <= slack]

    def factor(self, start: float, end: float) -> float:
        """The factor for the segment from ``start`` to ``end``."""
        return max(self._find(start, end), default=self.otherwise)

    def check(self, start: float, end: float) -> None:
        """Warn if the factor for this segment is borrowed from others."""
        if self.measured and not self._find(start, end):
            warn(
                f"The coverage study has no factor for the segment from t = {start:g} to {end:g}, so its "
                f"intervals get {self.otherwise:.3g}: the study's largest factor, and at least 1. For a "
                "factor of its own, run the study with the agents' number and their times in modify_at.",
                ModelWarning,
            )


class MeasuredFactors(NamedTuple):
    """The ``scenario`` of a coverage study, and the (start, end, factor) of each segment that it measured."""

    scenario: Scenario
    segments: tuple[tuple[float, float, float], ...]


@runtime_checkable
class CoverageStudy(Protocol):
    """What a gate asks of a `Study`."""

    def measured_factors(self, level: float, agents: int | None) -> MeasuredFactors:
        """The factors at this ``level`` among ``agents``, by default the study's own number."""


def read_calibration(study: CoverageStudy, game: Game, level: float, agents: int | None) -> Calibration:
    """The factors of a coverage ``study``, which must be of this ``game``."""
    scenario, measured = study.measured_factors(level, agents)
    studied = scenario.require_game()
    for name in ("T", *COEFFICIENTS):
        theirs, ours = getattr(studied, name), getattr(game, name)
        if np.shape(theirs) != np.shape(ours) or not np.allclose(theirs, ours, rtol=1e-9, atol=0):
            raise InputError(
                f"The coverage study is of a game with another {name}, so its factors do not apply. "
                "Run the study on this game, or give the calibration as a number."
            )
    return Calibration(max(1.0, *(factor for _, _, factor in measured)), measured)
