"""Performance measures for anyone's table of replications, by the formulas of the Monte Carlo engine."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, Index, as_probability
from ietdmfc.base.exceptions import InputError, check_choice
from ietdmfc.base.output.tables import Table, percent, plain
from ietdmfc.diagnostics.montecarlo.listings import listing
from ietdmfc.diagnostics.montecarlo.measures import Draws, Measure, Pairing, Totals
from ietdmfc.readers.columns import Columns, listed
from ietdmfc.readers.decoding import Source
from ietdmfc.readers.formats.numerals import MissingCodes
from ietdmfc.readers.replication_rows import (
    Key,
    Truth,
    estimate_columns,
    group_rows,
    label,
    read_draws,
    replication_codes,
)
from ietdmfc.readers.source_table import Column, SourceTable
from ietdmfc.readers.sources import read_table

# What a fit that diverged leaves behind.
_INFINITIES = [sign + word for sign in ("", "+", "-") for word in ("inf", "infinity")]
_DESCRIPTIVES = ("mean_estimate", "median_estimate", "mean_variance", "median_variance")


class GroupSummary(NamedTuple):
    """The ``n`` usable replications of one group, apart from the ``failed`` ones.

    ``descriptives`` holds the mean and the median of the estimates and of the squared standard errors.
    """

    n: int
    failed: int
    measures: dict[str, Measure]
    descriptives: dict[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class ReplicationSummary:
    """The performance of each group of a table of replications. Made by `summarize`.

    Attributes
    ----------
    groups : mapping of GroupSummary
        By label, in order of first appearance.
    level : float
        Of the intervals.
    notes : tuple of str
        What the table's reader needs to know of the measures.
    """

    groups: Mapping[str, GroupSummary]
    level: float
    notes: tuple[str, ...]

    def table(self) -> Table:
        """The measures as a table.

        Returns
        -------
        Table
            A row for each group and measure.
        """
        rows = [
            {"group": name, "n": group.n, "failed": group.failed, "measure": measure}
            | {"value": float(value), "mcse": float(mcse)}
            for name, group in self.groups.items()
            for measure, (value, mcse) in group.measures.items()
        ]
        return listing(rows, "Performance, with Monte Carlo standard errors", self.notes)

    def to_dict(self) -> dict[str, Any]:
        """The measures as plain Python objects.

        Returns
        -------
        dict
            What ``ietdmfc summarize --json`` prints. An undefined figure is None.
        """
        groups = [
            {"group": name, **group._asdict()}
            | {"measures": {kind: measure._asdict() for kind, measure in group.measures.items()}}
            for name, group in self.groups.items()
        ]
        return {"level": self.level, "groups": plain(groups)}

    def __str__(self) -> str:
        return str(self.table())

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()


def summarize(
    source: Source | Any,
    *,
    truth: Truth,
    estimate: Columns,
    se: Columns,
    by: Columns | None = None,
    level: float = 0.95,
    lower: Columns | None = None,
    upper: Columns | None = None,
    reference: str | None = None,
    replication: Column | None = None,
    where: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> ReplicationSummary:
    """Bias, standard errors, coverage and more, each with its Monte Carlo standard error.

    A row with no finite estimate, standard error or interval is counted as failed.

    Parameters
    ----------
    source : path, "-" or DataFrame
        A row for each replication of each group.
    truth : float or str, or a sequence of them
        The true value, or the name of the column that holds it: one for all of ``estimate``, or one each.
    estimate, se : column or columns
        By name, or by position from 1. Several columns of estimates make a group each, and each needs its
        own ``se``, ``lower`` and ``upper``.
    by : column or columns, optional
        Rows that agree in these form a group.
    level : float
        Of the intervals estimate ± z·se.
    lower, upper : column or columns, optional
        The ends of the table's own intervals, to be used instead.
    reference : str, optional
        A value of the last ``by`` column, or one of several columns of estimates. Each group is compared
        with the one that has this value and agrees with it otherwise.
    replication : column, optional
        Pairs the rows for that comparison. Without it they are paired in order.
    where, missing, delimiter, decimal, encoding, header, sheet
        As in `read_observations`.

    Returns
    -------
    ReplicationSummary
        ``groups[label].measures[name]`` is a value with its Monte Carlo standard error.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> import pandas as pd
    >>> runs = pd.DataFrame({"old": [1.2, 1.4, 1.3, 1.5], "new": [0.9, 1.1, 1.0, 1.2], "s1": 0.2, "s2": 0.2})
    >>> summary = mf.summarize(runs, truth=1, estimate=["old", "new"], se=["s1", "s2"])
    >>> for name, group in summary.groups.items():
    ...     bias, coverage = group.measures["bias"], group.measures["coverage"]
    ...     print(f"{name}: bias {bias.value:.2f} ({bias.mcse:.2f}), coverage {coverage.value:.0%}")
    old: bias 0.35 (0.06), coverage 50%
    new: bias 0.05 (0.06), coverage 100%
    """
    level = as_probability("level", level)
    if (lower is None) != (upper is None):
        raise InputError("An interval has two ends. Give both --lower and --upper, or neither.")
    given = {"--estimate": estimate, "--se": se, "--lower": lower, "--upper": upper}
    named = {flag: names for flag, names in given.items() if names is not None}
    table = read_table(
        source,
        named=[name for names in (*named.values(), by, replication) for name in listed(names)],
        usual=[truth] if isinstance(truth, str) else [],
        where=where,
        missing=[*_INFINITIES, *MissingCodes.of(missing).words],
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        header=header,
        sheet=sheet,
    )
    columns = estimate_columns(table, named, truth)
    estimates = columns["--estimate"]
    if reference is not None and not listed(by) and len(estimates) == 1:
        raise InputError(
            "--reference names one of the groups, so it needs --by or several --estimate columns."
        )
    draws = read_draws(table, columns, truth, level)
    # The reference is always the last part of a group's key.
    against_column = any(str(reference) in (table.names[column], str(column + 1)) for column in estimates)
    columns_last = reference is None or against_column or not listed(by)
    members = group_rows(table, by, estimates, columns_last)
    identities = None if replication is None else replication_codes(table, replication, members)
    if identities is None and against_column and len(estimates) > 1:
        identities = np.arange(len(table))
    if identities is not None:
        identities = np.tile(identities, len(estimates))
    groups = {key: _summarize_rows(draws, rows) for key, rows in members.items()}

    intervals = f"estimate ± z·se at {percent(level)}" if lower is None else "the table's own"
    notes = [f"Intervals are {intervals}. relative_error_se is a percentage."]
    if reference is not None:
        _compare(table, draws.error, members, groups, str(reference), identities)
        notes.append(f"Differences and relative_precision, a percentage, are against {reference}.")
    if failed := int((~draws.valid).sum()):
        table.note(
            f"{failed:,} of {len(draws.valid):,} rows lack a finite number. They count as failed and "
            "are left out."
        )
    if few := [key for key, group in groups.items() if group.n < 2]:
        table.note(
            f"{len(few):,} group(s), the first {label(few[0])!r}, have fewer than two usable rows, "
            "so most of their measures are undefined."
        )
    return ReplicationSummary({label(key): group for key, group in groups.items()}, level, tuple(notes))


def _as_scalars(measures: Mapping[str, Measure]) -> dict[str, Measure]:
    """The measures of the one estimand at the one level."""
    return {name: Measure._make(part.item() for part in measure) for name, measure in measures.items()}


def _summarize_rows(draws: Draws, rows: Index) -> GroupSummary:
    used = rows[draws.valid[rows, 0]]
    part = Draws(
        draws.truth[used], draws.estimate[used], draws.std_error[used], draws.lower[used], draws.upper[used]
    )
    measures = Totals.empty(1, 1).add(part).measures()
    if not used.size:
        return GroupSummary(0, len(rows), _as_scalars(measures), dict.fromkeys(_DESCRIPTIVES, np.nan))
    truth, bias = part.truth[0], measures["bias"]
    if truth != 0 and (part.truth == truth).all():
        measures["relative_bias"] = Measure(bias.value / truth, bias.mcse / abs(truth))
    with np.errstate(over="ignore"):
        variances = part.std_error**2
        centres = [part.estimate.mean(), np.median(part.estimate), variances.mean(), np.median(variances)]
    descriptives = dict(zip(_DESCRIPTIVES, map(float, centres), strict=True))
    return GroupSummary(len(used), len(rows) - len(used), _as_scalars(measures), descriptives)


def _compare(
    table: SourceTable,
    errors: Array,
    members: Mapping[Key, Index],
    groups: Mapping[Key, GroupSummary],
    reference: str,
    identities: Index | None,
) -> None:
    """Add to each group its measures against the reference."""
    check_choice("--reference", reference, dict.fromkeys(key[-1] for key in members))
    for key, rows in members.items():
        partner = (*key[:-1], reference)
        if partner not in members:
            raise InputError(
                f"{table.source} has no group {label(partner)!r} to compare {label(key)!r} with."
            )
        others = members[partner]
        if identities is not None:
            _, own, theirs = np.intersect1d(identities[rows], identities[others], return_indices=True)
            if len(own) < max(len(rows), len(others)):
                table.note(f"{label(key)!r} is compared on the {len(own):,} replications that it shares.")
            rows, others = rows[own], others[theirs]
        elif len(rows) != len(others):
            raise InputError(
                f"{table.source}: {label(key)!r} has {len(rows):,} rows and {label(partner)!r} has "
                f"{len(others):,}, so they cannot be paired in order. Give --replication."
            )
        groups[key].measures.update(
            _as_scalars(Pairing.empty(1).add(errors[rows], errors[others]).measures())
        )
    if identities is None:
        table.note("the groups' rows were paired in order. If that is wrong, give --replication.")
