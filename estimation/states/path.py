"""One agent's estimated path, beside the readings that it rests on."""

from typing import NamedTuple

from ietdmfc.base.arrays import Array

FIELDS = ("mean", "std_error", "lower", "upper")


class StatePath(NamedTuple):
    """The coordinates are the states, then the noiseless value of each reading that is not of one state.

    Attributes
    ----------
    times : (time,)
    values : (4, time, coordinate)
        The `FIELDS`.
    reading_times : (row,)
    readings : (row, reading)
    measured : list of int
        The coordinate that each reading measures.
    """

    times: Array
    values: Array
    reading_times: Array
    readings: Array
    measured: list[int]
