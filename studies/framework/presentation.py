"""How a study's tables are printed. Their frames and CSV files keep every name, column and digit."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from ietdmfc.base.output.tables import Table

# The headers that do not follow from a column's name.
_HEADERS = {
    "n": "Replications",
    "beyond_95": "Share beyond 95%",
    "mean_ratio": "Mean / degrees of freedom",
    "factor_on_D": "Factor on the noise",
    "outside": "Share outside Λ",
    "on_edge": "Share on the edge",
    "exact_on_edge": "Exact share",
    "coverage_p_value": "p-value of coverage",
    "modify_at": "Modifies at",
    "rate_lower": "Lower end",
    "rate_upper": "Upper end",
    "last_rmse": "Last RMSE",
    "model_se": "Stated SE",
    "state_rmse": "One agent's error",
    "state_forecast": "Its forecast",
    "mean_error": "Error of the mean",
    "mean_forecast": "Its forecast",
    "error_quantile": "80% of errors within",
    "at_bound": "At a bound",
}
_NO_TROUBLE = "No fit failed or ended at a bound."
# These have an interval in place of a standard error, and it supports three decimals at most.
_RATES = ("rate", "rate_lower", "rate_upper", "exact_rate")


def _says_nothing(name: str, column: pd.Series) -> bool:
    """Whether a column is of theory that does not apply, of troubles that never arose, or of one position."""
    if name.startswith("exact"):
        return bool(column.isna().all())
    if name in ("failed", "at_bound"):
        return not column.any()
    return name == "position" and column.nunique() == 1


def presented_timings(table: Table) -> Table:
    """``table`` to a tenth of a microsecond, with each estimator's name as it is written everywhere else."""
    estimators = list(table.frame.select_dtypes("number"))
    return replace(table, labels={name: name for name in estimators}, digits=1)


def presented(table: Table, unprinted: Sequence[str] = ()) -> Table:
    """``table`` with words for headers, and without the ``unprinted`` columns and their standard errors."""
    frame = table.frame
    # A label would also replace the text of a cell, such as the name of a user's parameter.
    texts = set(frame.select_dtypes(exclude="number").to_numpy().ravel())
    labels = {name: words for name, words in _HEADERS.items() if name in frame and name not in texts}
    shown = [name for name in table.columns or frame if name.removesuffix("_mcse") not in unprinted]
    shown = [name for name in shown if not _says_nothing(name, frame[name])]
    notes = list(table.notes)
    if {"failed", "at_bound"} <= set(frame) - set(shown) and _NO_TROUBLE not in notes:
        notes.append(_NO_TROUBLE)
    digits = {name: 3 for name in _RATES if name in frame and "rate_mcse" not in frame}
    return replace(
        table,
        labels=labels | dict(table.labels or {}),
        notes=tuple(notes),
        columns=shown,
        digits=(digits or None) if table.digits is None else table.digits,
    )
