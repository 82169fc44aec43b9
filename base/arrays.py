"""Users' numbers turned into checked, read-only arrays, and tests of matrices that no unit can sway."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_limit

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Index = NDArray[np.intp]
Seed = int | np.random.SeedSequence | np.random.Generator | None

# Two times that agree to this share of the horizon are one time, rounded in two ways.
TIME_ROUNDING = 1e-9
# An integral below this share of the size of its terms is only what rounding left when they cancelled.
ROUNDING = 1e-11


def _kinds(value: Any) -> set[str]:
    """NumPy's letter for the type of an array, or of each column of a DataFrame."""
    if hasattr(value, "columns"):
        return {getattr(dtype, "kind", "O") for dtype in value.dtypes}
    return {getattr(getattr(value, "dtype", None), "kind", None) or np.asarray(value).dtype.kind}


def as_floats(name: str, value: Any) -> Array:
    """``value`` as an array of real numbers, not copied if it is one already."""
    try:
        kinds = _kinds(value)
        if "c" in kinds or value is None:
            raise TypeError
        # NumPy would turn dates into counts of whatever unit they happen to be stored in.
        if kinds.isdisjoint("mM"):
            if np.ma.isMaskedArray(value):
                value = np.ma.filled(value.astype(float), np.nan)
            elif hasattr(value, "isna"):
                value = value.astype(np.float64)
            return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must hold real numbers, in rows of equal length; got {value!r:.80}."
        ) from None
    raise InputError(
        f"{name} holds dates or durations, and the model's unit of time is not known. Give numbers, such as "
        "(dates - dates[0]) / numpy.timedelta64(1, 'D'), or use read_observations with time_unit."
    )


def as_finite(name: str, value: Any) -> Array:
    """``value`` as an array without NaN or infinity."""
    array = as_floats(name, value)
    if not np.isfinite(array).all():
        raise InputError(
            f"{name} holds {array[~np.isfinite(array)][0]}. Every entry must be a finite number."
        )
    return array


def read_only(array: ArrayLike) -> Array:
    """A private copy that cannot be written to."""
    copy = np.array(array, dtype=np.float64)
    copy.flags.writeable = False
    return copy


def as_number(name: str, value: Any) -> float:
    """``value`` as one finite number."""
    array = as_finite(name, value)
    if array.ndim:
        raise InputError(f"{name} must be one number; got {value!r:.80}.")
    return float(array)


def as_positive(name: str, value: Any) -> float:
    """``value`` as one number above zero."""
    array = as_finite(name, value)
    if array.ndim or array <= 0:
        raise InputError(f"{name} must be one number above zero; got {value!r:.80}.")
    return float(array)


def as_probability(name: str, value: Any) -> float:
    """``value`` as one number strictly between 0 and 1."""
    array = as_finite(name, value)
    if array.ndim or not 0 < array < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1 (0.05, not 5); got {value!r:.80}.")
    return float(array)


def as_vector(name: str, value: Any, size: int) -> Array:
    """``value`` as ``size`` numbers. One number stands for a constant vector."""
    array = as_finite(name, value)
    if array.ndim and array.shape != (size,):
        raise InputError(f"{name} must be one number or a list of {size}; got shape {array.shape}.")
    return read_only(np.broadcast_to(array, size))


def as_matrix(name: str, value: Any, rows: int, columns: int | None = None) -> Array:
    """``value`` as a matrix, of any width if ``columns`` is None. A number stands for that multiple of I."""
    array = as_finite(name, value)
    if array.ndim == 0 and (columns in (None, rows) or array == 0):
        return read_only(array * np.eye(rows, columns))
    if array.ndim != 2 or array.shape != (rows, columns or max(array.shape[1], 1)):
        got = f"shape {array.shape}" if array.ndim else f"the number {array}, which needs a square shape"
        flat = " A column is written [[1], [2]], and a diagonal [[1, 0], [0, 2]]." if array.ndim == 1 else ""
        raise InputError(
            f"{name} must be a matrix of shape ({rows}, {columns or 'any'}), written as a list of rows; "
            f"got {got}.{flat}"
        )
    return read_only(array)


def leading_size(named: Iterable[tuple[str, Any]], default: int = 1) -> int:
    """The length of the first value that is not a bare number."""
    arrays = (as_finite(name, value) for name, value in named)
    return next((len(array) for array in arrays if array.ndim and len(array)), default)


def as_rows(name: str, value: Any, width: int) -> Array:
    """``value`` as shape (agent, ``width``), where one number or one row stands for every agent."""
    array = as_finite(name, value)
    if array.ndim == 0:
        return np.full((1, width), array)
    if width and not array.size:
        raise InputError(f"{name} is empty. Give it for at least one agent.")
    if array.ndim == 1 and width == 1:
        return array[:, None]
    if array.ndim > 2 or array.shape[-1] != width:
        raise InputError(f"{name} must have shape ({width},) or (agent, {width}); got {array.shape}.")
    return np.atleast_2d(array)


def same_time(first: Array | float, second: float, span: float) -> Mask:
    """Whether two times differ only by rounding on the scale of ``span``, or by single precision."""
    with np.errstate(over="ignore"):
        single = (first == np.float64(np.float32(second))) | (np.float32(first) == np.float64(second))
    return np.asarray(single | (np.abs(first - second) <= TIME_ROUNDING * span))


def as_times(value: Any, horizon: float | None = None, *, repeats: bool = False) -> Array:
    """``value`` as increasing times, moved into [0, ``horizon``] if only rounding puts them outside.

    With ``repeats``, a time may equal the one before.
    """
    times = as_finite("times", value)
    if times.ndim != 1 or not times.size:
        raise InputError(f"times must be a list of at least one time; got shape {times.shape}.")
    check_limit("steps", times.size - 1)
    if horizon is not None:
        outside = np.abs(times - horizon / 2) > horizon * (0.5 + TIME_ROUNDING)
        if outside.any():
            outside &= ~same_time(times, horizon, 0.0)
        if outside.any():
            raise InputError(
                f"The time {times[outside][0]:.12g} is outside the game's horizon [0, {horizon:g}]. "
                "Count time from the start of the game, in the unit of T, or raise T."
            )
        times = np.clip(times, 0, horizon)
    stalls = np.flatnonzero(np.diff(times) < 0 if repeats else np.diff(times) <= 0)
    if stalls.size:
        before, after = times[stalls[0] : stalls[0] + 2]
        remedy = "Sort them." if after < before else "Two readings at one time need a sensor with noise."
        raise InputError(f"times must increase, but {before:.12g} is followed by {after:.12g}. {remedy}")
    return read_only(times)


def as_generator(seed: Seed) -> np.random.Generator:
    """The random generator for ``seed``."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed must be a whole number from 0 up, or a NumPy Generator; got {seed!r}."
        ) from None


def symmetric(matrix: Array) -> Array:
    """The symmetric part, over the last two axes."""
    return (matrix + matrix.mT) / 2


def correlation(matrix: Array) -> tuple[Array, Array]:
    """Split symmetric matrices into a part free of units, and the scale of each coordinate."""
    scale = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    divisor = np.where(scale > 0, scale, 1.0)
    return matrix / divisor[..., None] / divisor[..., None, :], scale


def definiteness(matrix: Array) -> Array:
    """The least eigenvalue once units are removed: near 0 if singular, negative if indefinite."""
    return np.asarray(np.linalg.eigvalsh(correlation(matrix)[0])[..., 0])


def as_covariance(name: str, value: Any, size: int, *, definite: bool = False) -> Array:
    """``value`` as a symmetric matrix, positive semidefinite up to rounding or else positive definite."""
    matrix = as_matrix(name, value, size, size)
    unitless = correlation(matrix)[0]
    least = definiteness(matrix)
    # A coordinate with no variance has no scale by which a covariance could count as rounding.
    lopsided = np.abs(unitless - unitless.T).max() > 1e-8 or matrix[np.diagonal(matrix) == 0].any()
    if lopsided or least < (1e-13 if definite else -1e-8):
        kind = "definite" if definite else "semidefinite"
        raise InputError(f"{name} must be symmetric and positive {kind}; got {matrix.tolist()}.")
    return read_only(symmetric(matrix))


def square_root(cov: Array) -> Array:
    """L with L Lᵀ = ``cov``, for covariances that may be singular."""
    unitless, scale = correlation(cov)
    try:
        return scale[..., None] * np.linalg.cholesky(unitless)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(unitless)
        return np.asarray(scale[..., None] * vectors * np.sqrt(np.maximum(values, 0))[..., None, :])


def without_rounding(value: Array, magnitude: Array, tolerance: float = ROUNDING) -> Array:
    """Zero the entries that are only what rounding left when terms of size ``magnitude`` cancelled.

    Estimation rescales each parameter to be free of units, which would turn such a residue into information.
    """
    return np.where(np.abs(value) <= tolerance * magnitude, 0.0, value)
