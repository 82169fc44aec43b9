"""Performance measures for anyone's table of replications, by the formulas of the Monte Carlo engine."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, Index, as_finite, as_probability
from ietdmfc.base.exceptions import InputError, check_choice
from ietdmfc.base.output.tables import Table, percent, plain
from ietdmfc.diagnostics.montecarlo.listings import listing
from ietdmfc.diagnostics.montecarlo.measures import Draws, Measure, Pairing, Scores
from ietdmfc.readers.columns import Columns, listed
from ietdmfc.readers.decoding import Source
from ietdmfc.readers.formats.numerals import MissingCodes
from ietdmfc.readers.source_table import Column, SourceTable
from ietdmfc.readers.sources import read_table

MOST_GROUPS = 10_000
# What a fit that diverged leaves behind.
_INFINITIES = [sign + word for sign in ("", "+", "-") for word in ("inf", "infinity")]
_DESCRIPTIVES = ("mean_estimate", "median_estimate", "mean_variance", "median_variance")


class Group(NamedTuple):
    """The ``n`` usable replications of one group, apart from the ``failed`` ones.

    ``descriptives`` holds the mean and the median of the estimates and of the squared standard errors.
    """

    n: int
    failed: int
    measures: dict[str, Measure]
    descriptives: dict[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The performance of each group, by its label, in order of first appearance. Made by `summarize`."""

    groups: Mapping[str, Group]
    level: float
    notes: tuple[str, ...]

    def table(self) -> Table:
        """A row for each group and measure."""
        rows = [
            {"group": label, "n": group.n, "failed": group.failed, "measure": name}
            | {"value": float(value), "mcse": float(mcse)}
            for label, group in self.groups.items()
            for name, (value, mcse) in group.measures.items()
        ]
        return listing(rows, "Performance, with Monte Carlo standard errors", self.notes)

    def to_dict(self) -> dict[str, Any]:
        """What ``ietdmfc summarize --json`` prints. An undefined figure is None."""
        groups = [
            {"group": label, **group._asdict()}
            | {"measures": {name: measure._asdict() for name, measure in group.measures.items()}}
            for label, group in self.groups.items()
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
    truth: float | str,
    estimate: Column,
    se: Column,
    by: Columns | None = None,
    level: float = 0.95,
    lower: Column | None = None,
    upper: Column | None = None,
    reference: str | None = None,
    replication: Column | None = None,
    where: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> Summary:
    """Bias, standard errors, coverage and more, each with its Monte Carlo standard error.

    A row with no finite estimate, standard error or interval is counted as failed.

    Parameters
    ----------
    source : path, "-" or DataFrame
        A row for each replication of each group.
    truth : float or str
        The true value, or the name of the column that holds it.
    estimate, se : column
        By name, or by position from 1.
    by : column or columns, optional
        Rows that agree in these form a group.
    level : float
        Of the intervals estimate ± z·se.
    lower, upper : column, optional
        The ends of the table's own intervals, to be used instead.
    reference : str, optional
        A value of the last ``by`` column. Each group is compared with the one that has this value there
        and agrees with it in the other ``by`` columns.
    replication : column, optional
        Pairs the rows for that comparison. Without it they are paired in order.
    where, missing, delimiter, decimal, encoding, header, sheet
        As in `read_observations`.
    """
    level = as_probability("level", level)
    if (lower is None) != (upper is None):
        raise InputError("An interval has two ends. Give both --lower and --upper, or neither.")
    if reference is not None and not listed(by):
        raise InputError("--reference names one of the groups, so it needs --by.")
    named = {"--estimate": estimate, "--se": se, "--lower": lower, "--upper": upper}
    expected = [name for name in (*named.values(), *listed(by), truth, replication) if isinstance(name, str)]
    table = read_table(
        source,
        expected=[name for name in expected if not name.isdecimal()],
        where=where,
        missing=[*_INFINITIES, *MissingCodes.of(missing).words],
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        header=header,
        sheet=sheet,
    )
    draws = _read_draws(table, {flag: name for flag, name in named.items() if name is not None}, truth, level)
    members = _members(table, by)
    identities = None if replication is None else _identities(table, replication, members)
    groups = {key: _summarize_rows(draws, rows) for key, rows in members.items()}

    intervals = f"estimate ± z·se at {percent(level)}" if lower is None else "the table's own"
    notes = [f"Intervals are {intervals}. relative_error_se is a percentage."]
    if reference is not None:
        _compare(table, draws.error, members, groups, str(reference), identities)
        notes.append(f"Differences and relative_precision, a percentage, are against {reference}.")
    if failed := int((~draws.valid).sum()):
        table.note(
            f"{failed:,} of {len(table):,} rows lack a finite number. They count as failed and are left out."
        )
    if few := [key for key, group in groups.items() if group.n < 2]:
        table.note(
            f"{len(few):,} group(s), the first {_label(few[0])!r}, have fewer than two usable rows, "
            "so most of their measures are undefined."
        )
    return Summary({_label(key): group for key, group in groups.items()}, level, tuple(notes))


def _read_draws(table: SourceTable, named: Mapping[str, Column], truth: float | str, level: float) -> Draws:
    columns = {flag: table.find(name, flag) for flag, name in named.items()}
    if isinstance(truth, str):
        columns["--truth"] = table.find(truth, "--truth")
    elif as_finite("truth", truth).ndim:
        raise InputError(f"truth must be one number or the name of a column; got {truth!r:.80}.")
    if len(set(columns.values())) < len(columns):
        raise InputError(
            f"{table.source}: one column is given twice. Give each of {', '.join(columns)} its own."
        )
    values = dict(zip(columns, table.numbers(list(columns.values())).T, strict=True))
    estimate, se = values["--estimate"], values["--se"]
    half = -NormalDist().inv_cdf((1 - level) / 2) * se
    lower, upper = values.get("--lower", estimate - half), values.get("--upper", estimate + half)
    truths = values["--truth"] if isinstance(truth, str) else np.full(len(table), float(truth))
    failed = np.isnan([estimate, se, lower, upper]).any(axis=0)
    for wrong, flag, problem in (
        (se < 0, "--se", "is negative, so it is no standard error. Check --se."),
        (lower > upper, "--lower", "is above the upper end. Check --lower and --upper."),
        (np.isnan(truths) & ~failed, "--truth", "gives no true value for its row. Fill it in."),
    ):
        if wrong.any():
            raise table.refusal(int(wrong.argmax()), columns[flag], problem)
    estimate, se, lower, upper = (
        np.where(failed, np.nan, part)[:, None] for part in (estimate, se, lower, upper)
    )
    return Draws(truths[:, None], estimate, se, lower[..., None], upper[..., None])


def _label(key: tuple[str, ...]) -> str:
    """One text for a group's values, quoted where a comma could make two groups look alike."""
    return ", ".join(repr(part) if "," in part and len(key) > 1 else part for part in key) if key else "all"


def _members(table: SourceTable, by: Columns | None) -> dict[tuple[str, ...], Index]:
    """The rows of each group."""
    names = [by] if isinstance(by, str) and table.named(by) is not None else listed(by)
    labelled = [table.labels(table.find(name, "--by")) for name in names]
    codes = np.zeros(len(table), dtype=np.intp)
    for column, labels in labelled:
        codes = np.unique(codes * len(labels) + column, return_inverse=True)[1]
    sizes = np.bincount(codes)
    if len(sizes) > MOST_GROUPS:
        raise InputError(
            f"{table.source}: --by makes {len(sizes):,} groups, above the limit of {MOST_GROUPS:,}. "
            "Give the column of methods or conditions, not that of replications."
        )
    members = sorted(
        np.split(np.argsort(codes, kind="stable"), sizes.cumsum()[:-1]), key=lambda rows: rows[0]
    )
    return {tuple(labels[column[rows[0]]] for column, labels in labelled): rows for rows in members}


def _identities(table: SourceTable, replication: Column, members: Mapping[tuple[str, ...], Index]) -> Index:
    """A code for each row's replication, which no group may hold twice."""
    column = table.find(replication, "--replication")
    codes = table.labels(column)[0]
    for key, rows in members.items():
        repeats = np.delete(rows, np.unique(codes[rows], return_index=True)[1])
        if repeats.size:
            problem = f"comes twice in the group {_label(key)!r}. Add what tells the rows apart to --by."
            raise table.refusal(int(repeats[0]), column, problem)
    return codes


def _only(measures: Mapping[str, Measure]) -> dict[str, Measure]:
    """The measures of the one estimand at the one level."""
    return {name: Measure._make(part.item() for part in measure) for name, measure in measures.items()}


def _summarize_rows(draws: Draws, rows: Index) -> Group:
    used = rows[draws.valid[rows, 0]]
    part = Draws(
        draws.truth[used], draws.estimate[used], draws.std_error[used], draws.lower[used], draws.upper[used]
    )
    measures = Scores.empty(1, 1).add(part).measures()
    if not used.size:
        return Group(0, len(rows), _only(measures), dict.fromkeys(_DESCRIPTIVES, np.nan))
    if (truth := part.truth[0]) != 0 and (part.truth == truth).all():
        measures["relative_bias"] = Measure(
            measures["bias"].value / truth, measures["bias"].mcse / abs(truth)
        )
    with np.errstate(over="ignore"):
        centres = [float(f(x)) for x in (part.estimate, part.std_error**2) for f in (np.mean, np.median)]
    return Group(
        len(used), len(rows) - len(used), _only(measures), dict(zip(_DESCRIPTIVES, centres, strict=True))
    )


def _compare(
    table: SourceTable,
    errors: Array,
    members: Mapping[tuple[str, ...], Index],
    groups: Mapping[tuple[str, ...], Group],
    reference: str,
    identities: Index | None,
) -> None:
    """Add to each group its measures against the reference."""
    check_choice("--reference", reference, dict.fromkeys(key[-1] for key in members))
    for key, rows in members.items():
        partner = (*key[:-1], reference)
        if partner not in members:
            raise InputError(
                f"{table.source} has no group {_label(partner)!r} to compare {_label(key)!r} with."
            )
        others = members[partner]
        if identities is not None:
            _, own, theirs = np.intersect1d(identities[rows], identities[others], return_indices=True)
            if len(own) < max(len(rows), len(others)):
                table.note(f"{_label(key)!r} is compared on the {len(own):,} replications that it shares.")
            rows, others = rows[own], others[theirs]
        elif len(rows) != len(others):
            raise InputError(
                f"{table.source}: {_label(key)!r} has {len(rows):,} rows and {_label(partner)!r} has "
                f"{len(others):,}, so they cannot be paired in order. Give --replication."
            )
        groups[key].measures.update(_only(Pairing.empty(1).add(errors[rows], errors[others]).measures()))
    if identities is None:
        table.note("the groups' rows were paired in order. If that is wrong, give --replication.")
