"""When agents observe their own states, and when they modify their strategies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from math import ceil

import numpy as np

from ietdmfc.base.arrays import TIME_ROUNDING, Array, Index, as_finite, as_positive, read_only
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_limit

# A recorded time within this share of a step of the grid is that of the grid, printed with few digits.
NEAR = 1e-3


@dataclass(frozen=True)
class Schedule:
    """Observations every ``step`` from time 0, and modifications at some of those times.

    Parameters
    ----------
    step : float
        If it does not divide the horizon, the last step is shorter.
    modify_at : sequence of float
        Observation times strictly between 0 and the horizon, in any order. Stored as a sorted tuple.
    hold : bool
        Whether an agent of a game computes its control at each observation time, from its reading, and holds
        it until the next. Otherwise its feedback acts continuously on its true state, as in the paper.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> schedule = mf.Schedule(0.4, modify_at=[0.8], hold=True)
    >>> schedule.times(1).tolist(), schedule.indices(1).tolist()
    ([0.0, 0.4, 0.8, 1.0], [2])
    """

    step: float
    modify_at: Sequence[float] = ()
    hold: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "step", as_positive("step", self.step))
        if not isinstance(self.hold, bool | np.bool_):
            raise InputError(f"hold must be true or false, with no quotation marks; got {self.hold!r:.40}.")
        object.__setattr__(self, "hold", bool(self.hold))
        times = as_finite("modify_at", self.modify_at)
        if times.ndim > 1:
            raise InputError(f"modify_at must be a list of times; got shape {times.shape}.")
        object.__setattr__(self, "modify_at", tuple(sorted(times.ravel().tolist())))

    def times(self, T: float) -> Array:
        """The observation times.

        Parameters
        ----------
        T : float
            The horizon.

        Returns
        -------
        (time,)
            From 0 to ``T``, both included.
        """
        T = as_positive("T", T)
        check_limit("steps", T / self.step, f"Raise step, which is {self.step:g} for T = {T:g}.")
        steps = max(ceil(T / self.step * (1 - TIME_ROUNDING)), 1)
        even = abs(steps * self.step - T) <= TIME_ROUNDING * T
        # Counting in decimal fractions gives the times that people write: 35 × 0.02 is 0.7000000000000001.
        step = Fraction(repr(T)) / steps if even else Fraction(repr(self.step))
        times = np.arange(steps + 1.0)
        if max(step.numerator * steps, step.denominator) < 2**53:
            times = times * step.numerator / step.denominator
        else:
            times *= float(step)
        times[-1] = T
        return read_only(times)

    def indices(self, T: float) -> Index:
        """The positions of the modifications among the observation times.

        Parameters
        ----------
        T : float
            The horizon.

        Returns
        -------
        (modification,)
            In increasing order.
        """
        times, slack = self.times(T), TIME_ROUNDING * T
        indices: list[int] = []
        for time in self.modify_at:
            if not slack < time < T - slack:
                raise InputError(
                    f"modify_at holds {time:.12g}, but a modification needs observations before it and time "
                    f"left after it. Choose a time strictly between 0 and T = {T:.12g}."
                )
            index = int(np.searchsorted(times, time - slack))
            if times[index] - time > slack:
                raise InputError(
                    f"modify_at holds {time:.12g}, which is not on the grid of step = {self.step:.12g}. "
                    f"The nearest times are {times[index - 1]:.12g} and {times[index]:.12g}. "
                    "Choose a time on the grid, or change step."
                )
            if indices and indices[-1] == index:
                raise InputError(f"modify_at holds {time:.12g} twice. Give each time once.")
            indices.append(index)
        return np.array(indices, dtype=np.intp)

    def places(self, recorded: Array, T: float) -> Index:
        """The positions of recorded times among the observation times. A time off the grid is refused.

        Parameters
        ----------
        recorded : (row,)
        T : float
            The horizon.

        Returns
        -------
        (row,)
        """
        times = self.times(T)
        places = np.searchsorted((times[:-1] + times[1:]) / 2, recorded)
        off = np.flatnonzero(np.abs(times[places] - recorded) > NEAR * self.step)
        if off.size:
            raise InputError(
                f"The time {recorded[off[0]]:.12g} is not on the grid of step = {self.step:.12g}, whose "
                f"nearest time is {times[places[off[0]]]:.12g}. Under a hold, agents read their states and "
                "renew their controls on that grid only. Give [schedule] the step that they used, and count "
                "time from the start of the game."
            )
        return places
