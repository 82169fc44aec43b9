"""The factor on an agent's standard errors, read from a coverage study.

A finite population widens or narrows an interval by an amount that depends on the segment. It is near 1 on a
short one and can be far from 1 on a long one, so no one number serves a whole schedule.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import TIME_ROUNDING
from ietdmfc.base.exceptions import InputError, ModelWarning, warn
from ietdmfc.dynamics.game.model import COEFFICIENTS, Game
from ietdmfc.dynamics.sensor import SensorFormulas
from ietdmfc.scenario.holding import readout_at
from ietdmfc.scenario.scenario import Scenario


def _same(theirs: ArrayLike, ours: ArrayLike) -> bool:
    return np.shape(theirs) == np.shape(ours) and np.allclose(theirs, ours, rtol=1e-9, atol=0)


def _other(what: str) -> InputError:
    return InputError(
        f"The coverage study is of {what}, so its factors do not apply. "
        "Run the study on this game, or give the calibration as a number."
    )


@dataclass(frozen=True)
class Calibration:
    """The factors that were ``measured``, as (start, end, factor), and the one for any other segment."""

    otherwise: float = 1.0
    measured: tuple[tuple[float, float, float], ...] = ()
    studied: Scenario | None = None

    def check_device(self, sensor: SensorFormulas | None, hold: bool) -> None:
        """Refuse factors that were measured behind another ``sensor``, or with another ``hold``."""
        if self.studied is None:
            return
        times = self.studied.times
        theirs, ours = readout_at(self.studied.sensor_formulas, times), readout_at(sensor, times)
        same_sensor = (theirs is None) == (ours is None) and all(map(_same, theirs or (), ours or ()))
        if not same_sensor or self.studied.hold != hold:
            raise _other("a game with another hold" if same_sensor else "a game with another sensor")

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
    studied = scenario.at_truth("A calibration")
    for name in ("T", *COEFFICIENTS):
        if not _same(getattr(studied.model, name), getattr(game, name)):
            raise _other(f"a game with another {name}")
    return Calibration(max(1.0, *(factor for _, _, factor in measured)), measured, studied)
