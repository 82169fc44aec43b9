"""The tables of a normality study, and what they say in words."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.verdicts.normality import LEAST_FOR_SHAPE, NORMAL
from ietdmfc.studies.framework.multiplicity import joined
from ietdmfc.studies.framework.placements import caveats
from ietdmfc.studies.framework.shapes import DEPARTS, PASSES, STAND_IN, bonferroni, verdict_of

FREE, EDGE, HEAVY = "unconstrained", "constrained", "heavy tails"
KEYS = ["part", "case", "estimator", "estimand"]
#: Stands in the place of an estimand for the Mahalanobis distance of the parameters.
JOINT = "Mahalanobis distance"
_FEW = 1000


def verdicts(checks: pd.DataFrame) -> dict[str, Any]:
    """Part → case → estimator → estimand → verdict."""
    found: dict[str, Any] = {}
    for (part, case, estimator, estimand), rows in checks.groupby(KEYS, sort=False):
        found.setdefault(part, {}).setdefault(case, {}).setdefault(estimator, {})[estimand] = verdict_of(rows)
    return found


def _wide(checks: pd.DataFrame, tests: Sequence[str], *, mcse: bool) -> pd.DataFrame:
    rows = []
    for key, own in checks.groupby(KEYS, sort=False):
        row, by_test = dict(zip(KEYS, key, strict=True)), own.set_index("test").reindex(tests)
        for test in tests:
            row |= {test: by_test.effect[test]} | ({f"{test}_mcse": by_test.mcse[test]} if mcse else {})
        rows.append(row | {"verdict": verdict_of(own)})
    return pd.DataFrame(rows)


def tables(checks: pd.DataFrame, edge: pd.DataFrame, count: int) -> dict[str, Table]:
    """The study's tables, from a row for each test and the shares of estimates on the edge."""
    joint = checks.estimand == JOINT
    scaled = "Of (estimate − truth) / reported standard error. N(0, 1) has sd 1, and 0 for the other three."
    found = {
        "summary": Table(
            _wide(checks[~joint], list(NORMAL), mcse=False),
            "The shape of the standardised errors",
            (scaled, "The table of tests has each figure's MCSE, exact value and p-value."),
        )
    }
    if joint.any():
        note = (
            "Under chi-square, mean_ratio (the mean over the degrees of freedom) is 1 and beyond_95 is 0.05."
        )
        frame = _wide(checks[joint], ["mean_ratio", "beyond_95"], mcse=True).drop(columns="estimand")
        found["distances"] = Table(frame, "Squared Mahalanobis distances of the parameters", (note,))
    if len(edge):
        found["edge"] = Table(edge, "The share of constrained estimates that lie on the edge of Λ")
    heavy = checks[(checks.part == HEAVY) & (checks.test == "excess_kurtosis")]
    names = {"effect": "excess_kurtosis", "mcse": "excess_kurtosis_mcse", "exact": "exact_excess_kurtosis"}
    found["tails"] = Table(
        heavy[["case", "estimand", *names]].rename(columns=names).reset_index(drop=True),
        "Excess kurtosis under heavy-tailed innovations",
    )
    notes = (
        "The effect of the band's test is the largest gap between the simulated and the reference "
        "distribution function. exact is from theory, where there is one.",
        bonferroni(count),
    )
    columns = [*KEYS, "n", "test", "effect", "mcse", "exact", "p_value", "rejected"]
    return found | {"tests": Table(checks[columns], "Every test, with its effect size", notes)}


def _departure(rows: pd.DataFrame) -> str:
    """Which estimands depart, and the measure that is furthest from normal among the rejected."""
    rejected = rows[rows.rejected]
    names = [f"the {name}" if name == JOINT else name for name in rejected.estimand.unique()]
    listed = joined(names, most=4)
    measures = rejected[rejected.test.isin(NORMAL)]
    if measures.empty:
        return f"for {listed}"
    worst = measures.loc[(measures.effect - measures.test.map(NORMAL)).abs().idxmax()]
    exact = f"; in theory {worst.exact:z.2f}" if pd.notna(worst.exact) else ""
    measure = worst.test.replace("_", " ").replace("sd", "standard deviation")
    return f"for {listed} (the {measure} of {worst.estimand} is {worst.effect:z.2f}{exact})"


def _state(rows: pd.DataFrame) -> str:
    if verdict_of(rows) == DEPARTS:
        return f"departs from normality {_departure(rows)}"
    return "shows no departure from normality" if verdict_of(rows) == PASSES else "could not be tested"


def _headline(checks: pd.DataFrame) -> str:
    def cases(part: str, verdict: str) -> list[str]:
        groups = checks[checks.part == part].groupby("case", sort=False)
        return [case for case, rows in groups if verdict_of(rows) == verdict]

    free = checks[(checks.part == FREE) & (checks.estimator == "wls")]
    parts = [f"In {free.n.max():,} replications the unconstrained estimate {_state(free)}."]
    edge, heavy = cases(EDGE, DEPARTS), cases(HEAVY, DEPARTS)
    parts.append(
        f"The maximiser over Λ is not normal with the truth {joined(edge)}."
        if edge
        else "No departure was detected for the maximiser over Λ."
    )
    parts.append(
        f"Under heavy tails a departure is detected with {joined(heavy)}"
        + (f", but not with {joined(rest)}." if (rest := cases(HEAVY, PASSES)) else ".")
        if heavy
        else "Under heavy tails no departure was detected."
    )
    own = checks[(checks.part == FREE) & (checks.estimator != "wls")].groupby("estimator", sort=False)
    parts += [f"The estimator {name} {_state(rows)}." for name, rows in own]
    if free.n.max() < _FEW:
        parts.append("So few replications can miss even a large departure.")
    return " ".join(parts)


def _free(checks: pd.DataFrame) -> str:
    rows = checks[(checks.part == FREE) & (checks.estimator == "wls")]
    mean, sd = (rows.effect[rows.test == test] for test in ("mean", "sd"))
    return (
        "Theory makes the unconstrained estimate exactly normal with any number of observations, because it "
        "is linear in Gaussian innovations. Here its standardised errors have means within "
        f"{mean.abs().max():.3f} of 0 and standard deviations within {(sd - 1).abs().max():.3f} of 1."
    )


def _edge(checks: pd.DataFrame, edge: Table | None) -> str:
    parts = []
    shares = {} if edge is None else edge.frame.set_index("case").to_dict("index")
    for case, rows in checks[checks.part == EDGE].groupby("case", sort=False):
        parts.append(f"With the truth {case}, the maximiser {_state(rows)}.")
        if (share := shares.get(case)) and share["on_edge"] > 0:
            exact = f" (in theory {share['exact_on_edge']:.1%})" if pd.notna(share["exact_on_edge"]) else ""
            parts.append(f"It lands on the edge in {share['on_edge']:.1%} of replications{exact}.")
    return " ".join(parts)


def _heavy(table: Table, tails: float) -> str:
    rows = table.frame
    if rows.empty:
        return ""
    cases = rows.case.unique()
    first, last = (rows[rows.case == case] for case in (cases[0], cases[-1]))
    before, after = (own.loc[own.exact_excess_kurtosis.idxmax()] for own in (first, last))

    def told(row: Any) -> str:
        simulated = f" (simulated: {row.excess_kurtosis:z.2f}, MCSE {row.excess_kurtosis_mcse:.2f})"
        return f"{row.exact_excess_kurtosis:.3f} with {row.case}{simulated * pd.notna(row.excess_kurtosis)}"

    falls = after.exact_excess_kurtosis < before.exact_excess_kurtosis / 4
    return (
        f"Innovations from Student's t with {tails:g} degrees of freedom have the excess kurtosis "
        f"{6 / (tails - 4):.3g}. The largest exact excess kurtosis of an estimate is {told(before)} and "
        f"{told(after)}. "
        + (
            "More observations share the weight, and the estimate approaches normality."
            if falls
            else "A few observations keep most of the weight, so on these grids the approach is slow."
        )
    )


def finding(
    checks: pd.DataFrame,
    tables: Mapping[str, Table],
    tails: float,
    left_out: Sequence[str],
    *,
    stand_in: bool,
) -> str:
    """What the study found."""
    edge = f"{STAND_IN} " * stand_in + _edge(checks, tables.get("edge"))
    parts = [
        _headline(checks),
        _free(checks),
        edge,
        _heavy(tables["tails"], tails),
        caveats(tables, left_out),
    ]
    return "\n\n".join(filter(None, parts))


def method(truths: Mapping[str, str], tails: float, count: int) -> str:
    """How the numbers were made."""
    placed = "; ".join(f"{case}, {how}" for case, how in truths.items())
    return (
        "Paths of the scenario's typical agent are simulated exactly from the limit model, and each is "
        "fitted. Every error is divided by the standard error that its fit reports and is compared with "
        "N(0, 1) itself, not with a fitted normal law, so a bias or a wrong standard error is a departure "
        "too. The Mahalanobis distance joins these scores of the parameters under the exact correlation of "
        "the unconstrained estimate. That of a user's estimator is unknown, so each of its scores after the "
        "first is replaced by its residual on those before it, fitted to the earlier replications and taken "
        "from Student's t to N(0, 1). These distances are exactly chi-square under any correlation.\n\n"
        f"For the constrained part the truth is placed thus: {placed}. Exact values are given where at most "
        "one flat side of Λ is within reach. For heavy tails, each standardised innovation is an independent "
        f"Student's t with {tails:g} degrees of freedom, scaled to unit variance, on even grids over the "
        "whole window.\n\n"
        "The tests of the band, the mean, the standard deviation and the distances are exact. Those of "
        "skewness (D'Agostino) and kurtosis (Anscombe and Glynn) are approximate, and are made from "
        f"{LEAST_FOR_SHAPE} replications on; near that number the latter rejects up to three times too "
        f"often, and the next bound is approximate with it. {bonferroni(count)} A test that finds no "
        "departure does not prove normality: read the effect sizes."
    )
