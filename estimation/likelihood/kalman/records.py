"""The arrays that the compiled loops read and write."""

from typing import NamedTuple

from ietdmfc.base.arrays import Array, Index, Mask


class System(NamedTuple):
    """A `Stack` as plain arrays. Where ``time`` or ``path`` has length 1, that entry serves all.

    Attributes
    ----------
    edges : (path + 1,)
    flow, cov : (step, state, state)
    offset, belief_gain, design : (step, state, ...)
    H, reading_offset, noise : (time, reading, ...)
    start_mean : (path, state, 1 + belief + parameter)
    start_cov : (path, state, state)
    diffuse : (state, any)
    wholly_diffuse : bool
        Whether ``diffuse`` is taken anew at each time until the first reading, as the flows keep its span.
    """

    edges: Index
    flow: Array
    cov: Array
    offset: Array
    belief_gain: Array
    design: Array
    H: Array
    reading_offset: Array
    noise: Array
    start_mean: Array
    start_cov: Array
    diffuse: Array
    wholly_diffuse: bool


class Patterns(NamedTuple):
    """Which cells were read. Pattern k has the rows ``edges[k]:edges[k + 1]`` and the path ``paths[k]``."""

    observed: Mask
    edges: Index
    paths: Index


class Gains(NamedTuple):
    """What the filter knows before it sees any number.

    Attributes
    ----------
    gain : (row, reading, reading + state)
        What the innovation of each reading adds to the row's later readings, and to the state.
    variance : (row, reading)
        The variance of each innovation. It is 0 for a reading that is missing or conditioned on.
    """

    gain: Array
    variance: Array


class Spread(NamedTuple):
    """The filter's error, ``lower`` ξ + ``diffuse`` δ, with ξ ~ N(0, diag(``weights``)) and δ unknown.

    The last three arrays serve the smoother. They give the previous row's (ξ, δ) as
    ``back_gain`` (innovations, ξ) + ``back_diffuse`` δ + ``back_noise`` ε, with ε standard normal.
    Each has a leading ``row`` axis, which is empty if the array is not wanted.
    """

    lower: Array
    weights: Array
    diffuse: Array
    back_gain: Array
    back_diffuse: Array
    back_noise: Array
