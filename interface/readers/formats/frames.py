"""Tables whose cells already have types: a DataFrame, a Stata file or a Parquet file."""

import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_limit

# Before release 117 a Stata file opens with its release, its byte order and the number 1.
_OLD_STATA = {bytes([release, order, 1]) for release in range(104, 116) for order in (1, 2)}


@dataclass(frozen=True)
class FrameCells:
    """The cells of a DataFrame.

    Attributes
    ----------
    values : DataFrame
        What the cells are as numbers.
    labels : DataFrame
        What they are as text. It differs from ``values`` where Stata gives a number a label.
    """

    values: Any
    labels: Any

    def __len__(self) -> int:
        return len(self.values)

    def place(self, row: int) -> str:
        """Where ``row`` is, for a message."""
        return f"row {row + 1} (index {self.values.index[row]})"

    def texts(self, columns: Sequence[int], rows: int | None = None) -> NDArray[np.object_]:
        """The first ``rows`` cells of ``columns`` as text, (row, column)."""
        return np.column_stack([_as_text(self.labels.iloc[:rows, column]) for column in columns])

    def floats(
        self, columns: Sequence[int], decimal: str | None, usual: str | None
    ) -> NDArray[np.float64] | None:
        """``columns`` as numbers, or None unless they are stored as numbers."""
        part = self.values.iloc[:, list(columns)]
        if any(dtype.kind not in "fiu" for dtype in part.dtypes):
            return None
        return np.array(part.to_numpy(dtype=float, na_value=np.nan))


def _as_text(column: Any) -> NDArray[np.object_]:
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError):
        # Cells that hold lists cannot be hashed.
        codes, values = pd.factorize(column.map(str))
    if isinstance(values, pd.PeriodIndex):
        # The name of a fiscal quarter or of a week does not say when it starts.
        values = values.to_timestamp()
    # A missing cell has the code -1, which picks the blank at the end.
    return np.asarray(np.array([*map(str, values), ""], dtype=object)[codes])


def frame_cells(frame: Any) -> tuple[tuple[str, ...], FrameCells]:
    """The column names and the cells of a DataFrame or a Series, with its named index as further columns."""
    if isinstance(frame, pd.Series):
        if frame.index.dtype.kind == "f" and frame.index.name is None:
            frame = frame.rename_axis("t")
        frame = frame.to_frame("x" if frame.name is None else frame.name)
    check_limit("rows", len(frame))
    names = [
        " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name).strip()
        for name in frame.columns
    ]
    # The index comes last, so that positions count the columns that the user sees.
    frame = frame.copy(deep=False).set_axis(range(len(names)), axis=1)
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name is None and isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
            name = "time"
        if name is not None and str(name) not in names:
            frame[len(names)] = values
            names.append(str(name))
    return tuple(names), FrameCells(frame, frame)


def _is_stata(data: bytes) -> bool:
    return data.startswith(b"<stata_dta>") or data[:3] in _OLD_STATA


def _is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1") and (data[4:5] == b"\x15" or data.endswith(b"PAR1"))


def is_typed_file(data: bytes) -> bool:
    """Whether ``data`` is a Stata or a Parquet file, whatever its name."""
    return _is_stata(data) or _is_parquet(data)


def _stata_cells(data: bytes) -> tuple[tuple[str, ...], FrameCells]:
    values = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
    check_limit("rows", len(values))
    try:
        labels = pd.read_stata(io.BytesIO(data))
    except ValueError:
        # pandas refuses two numbers with one label.
        labels = values.copy()
    for name, column in labels.items():
        # Stata stores ids as floats unless it is told not to, and shows them as 1, not 1.0.
        if column.dtype.kind == "f" and (column.dropna() % 1 == 0).all() and column.abs().max() < 2**53:
            labels[name] = column.astype("Int64")
    return tuple(values.columns), FrameCells(values, labels)


def _parquet_cells(data: bytes, name: str) -> tuple[tuple[str, ...], FrameCells]:
    try:
        from pyarrow.parquet import read_metadata
    except ImportError:
        raise InputError(
            f"{name} is a Parquet file, which needs pyarrow. Run `pip install pyarrow`, or save it as CSV."
        ) from None
    size = read_metadata(io.BytesIO(data))
    check_limit("rows", size.num_rows)
    check_limit("numbers in one array", size.num_rows * size.num_columns, "Save fewer columns.")
    return frame_cells(pd.read_parquet(io.BytesIO(data), engine="pyarrow"))


def typed_file_cells(data: bytes, name: str) -> tuple[tuple[str, ...], FrameCells]:
    """The column names and the cells of a Stata or a Parquet file, called ``name`` in messages."""
    try:
        with warnings.catch_warnings():
            # pandas warns when a label is not UTF-8, and then reads it as Latin-1.
            warnings.simplefilter("ignore", UnicodeWarning)
            return _stata_cells(data) if _is_stata(data) else _parquet_cells(data, name)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Damage surfaces as whatever the parser happens to raise.
        kind = "Stata" if _is_stata(data) else "Parquet"
        raise InputError(f"{name} is not a readable {kind} file ({error}). Save it again.") from None
