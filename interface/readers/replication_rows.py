"""The estimates in a user's table of replications, and the rows that make up each group.

A table with several columns of estimates is read as if they stood one below the other. Row ``r`` of the
``k``-th is then row ``k * len(table) + r``.
"""

from collections.abc import Mapping, Sequence
from statistics import NormalDist

import numpy as np

from ietdmfc.base.arrays import Index, as_finite
from ietdmfc.base.exceptions import InputError
from ietdmfc.diagnostics.montecarlo.measures import Draws
from ietdmfc.readers.columns import Columns, find_columns
from ietdmfc.readers.source_table import Column, SourceTable

MOST_GROUPS = 10_000

#: A group's values in the columns of ``--by``, and the name of its column of estimates if there are several.
Key = tuple[str, ...]
Truth = float | str | Sequence[float] | Sequence[str]


def label(key: Key) -> str:
    """One text for a group's values, quoted where a comma could make two groups look alike."""
    if len(key) < 2:
        return key[0] if key else "all"
    return ", ".join(repr(part) if "," in part else part for part in key)


def estimate_columns(table: SourceTable, named: Mapping[str, Columns], truth: Truth) -> dict[str, list[int]]:
    """By flag, the column for each column of estimates. ``--truth`` is among them if it names columns."""
    columns = {flag: find_columns(table, names, flag) for flag, names in named.items()}
    count = len(columns["--estimate"])
    if not count:
        raise InputError("--estimate names no column. Give one or more.")
    if np.asarray(truth).dtype.kind == "U":
        columns["--truth"] = find_columns(table, np.asarray(truth).tolist(), "--truth")
    shared_truth = len(columns.get("--truth", ())) == 1
    used = [column for own in columns.values() for column in own]
    if len(set(used)) < len(used):
        raise InputError(
            f"{table.source}: one column is given twice. Give each of {', '.join(columns)} its own."
        )
    if shared_truth:
        columns["--truth"] *= count
    for flag, own in columns.items():
        if len(own) != count:
            raise InputError(
                f"--estimate names {count} column(s), but {flag} names {len(own)}. Give one for each, in "
                "the same order."
            )
    return columns


def read_draws(table: SourceTable, columns: Mapping[str, list[int]], truth: Truth, level: float) -> Draws:
    """Each row's truth, estimate, standard error and interval. A row that lacks one has NaN in all."""
    count = len(columns["--estimate"])
    numbers = table.numbers([column for own in columns.values() for column in own])
    values = dict(zip(columns, numbers.T.reshape(len(columns), -1), strict=True))
    estimate, se = values["--estimate"], values["--se"]
    half_width = -NormalDist().inv_cdf((1 - level) / 2) * se
    lower = values.get("--lower", estimate - half_width)
    upper = values.get("--upper", estimate + half_width)
    if "--truth" in values:
        truths = values["--truth"]
    else:
        given = as_finite("truth", truth)
        if given.shape not in ((), (count,)):
            raise InputError(
                f"truth must be one number, one for each --estimate, or a column's name; got {truth!r:.80}."
            )
        truths = np.repeat(np.broadcast_to(given, count), len(table))
    failed = np.isnan([estimate, se, lower, upper]).any(axis=0)
    for wrong, flag, problem in (
        (se < 0, "--se", "is negative, so it is no standard error. Check --se, or give it to --missing."),
        (lower > upper, "--lower", "is above the upper end. Check --lower and --upper."),
        (np.isnan(truths) & ~failed, "--truth", "gives no true value for its row. Fill it in."),
    ):
        if wrong.any():
            which, row = divmod(int(wrong.argmax()), len(table))
            raise table.refusal(row, columns[flag][which], problem)
    estimate, se, lower, upper = np.where(failed, np.nan, [estimate, se, lower, upper])[..., None]
    return Draws(truths[:, None], estimate, se, lower[..., None], upper[..., None])


def _rows_by_value(table: SourceTable, by: Columns | None) -> dict[Key, Index]:
    labelled = [table.labels(column) for column in find_columns(table, by, "--by")]
    codes = np.zeros(len(table), dtype=np.intp)
    for own, labels in labelled:
        codes = np.unique(codes * len(labels) + own, return_inverse=True)[1]
    sizes = np.bincount(codes)
    if len(sizes) > MOST_GROUPS:
        raise InputError(
            f"{table.source}: --by makes {len(sizes):,} groups, above the limit of {MOST_GROUPS:,}. "
            "Give the column of methods or conditions, not that of replications."
        )
    groups = np.split(np.argsort(codes, kind="stable"), sizes.cumsum()[:-1])
    groups.sort(key=lambda rows: rows[0])
    return {tuple(labels[own[rows[0]]] for own, labels in labelled): rows for rows in groups}


def group_rows(
    table: SourceTable, by: Columns | None, estimates: Sequence[int], columns_last: bool
) -> dict[Key, Index]:
    """The rows of each group, in order of first appearance.

    Several columns of ``estimates`` make a group each, whose name comes last in the key or else first.
    """
    groups = _rows_by_value(table, by)
    if len(estimates) == 1:
        return groups
    names = [table.names[column] for column in estimates]
    if not all(names) or len(set(names)) < len(names):
        names = [str(column + 1) for column in estimates]
    return {
        (*key, name) if columns_last else (name, *key): rows + which * len(table)
        for key, rows in groups.items()
        for which, name in enumerate(names)
    }


def replication_codes(table: SourceTable, replication: Column, members: Mapping[Key, Index]) -> Index:
    """A code for the replication in each of the table's own rows, which no group may hold twice."""
    column = table.find(replication, "--replication")
    codes = table.labels(column)[0]
    for key, stacked in members.items():
        rows = stacked % len(table)
        repeats = np.delete(rows, np.unique(codes[rows], return_index=True)[1])
        if repeats.size:
            problem = f"comes twice in the group {label(key)!r}. Add what tells the rows apart to --by."
            raise table.refusal(int(repeats[0]), column, problem)
    return codes
