"""The verdicts and tables of a normality study."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ietdmfc.base.arrays import Array
from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.verdicts.normality import (
    LEAST_FOR_SHAPE,
    NORMAL,
    Effect,
    distance_checks,
    normal_checks,
    qq,
    quantiles_at_wall,
)
from ietdmfc.studies.framework.multiplicity import FAMILY_ERROR
from ietdmfc.studies.framework.placements import Placement
from ietdmfc.studies.framework.ranking import Question, Ranking, rank
from ietdmfc.studies.framework.shapes import DEPARTS, PASSES, bonferroni, gap_mcse, verdict_of

FREE, EDGE, HEAVY, WINDOW = "unconstrained", "constrained", "heavy tails", "window"
KEYS = ["part", "case", "estimator", "estimand"]
#: Stands in the place of an estimand for the Mahalanobis distance of the parameters.
JOINT = "Mahalanobis distance"
UNPRINTED = {"tests": ["n"]}
_SUBJECTS = {
    WINDOW: "{estimator} on {case}",
    FREE: "{estimator}",
    EDGE: "{estimator} {case}",
    HEAVY: "{estimator} under heavy tails",
}
_FEW = 1000


class Series(NamedTuple):
    """One estimand's standardised errors, or squared distances with ``freedom``, and what theory says."""

    key: tuple[str, str, str, str]
    values: Array
    exact: Mapping[str, float]
    freedom: int = 0
    wall: tuple[float, float] | None = None


def _tests_made(checks: pd.DataFrame) -> int:
    return max(int(checks.p_value.notna().sum()), 1)


def judged(series: Sequence[Series]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each test, and a row for each point of a QQ plot."""
    rows = []
    for key, values, exact, freedom, _ in series:
        if len(values) < 2:
            found = {"band": Effect()}
        else:
            found = distance_checks(values, freedom) if freedom else normal_checks(values)
        head = dict(zip(KEYS, key, strict=True)) | {"n": len(values)}
        rows += [
            head | {"test": test, **effect._asdict(), "exact": exact.get(test, np.nan)}
            for test, effect in found.items()
        ]
    checks = pd.DataFrame(rows)
    alpha = FAMILY_ERROR / _tests_made(checks)
    checks["rejected"] = checks.p_value <= alpha

    plots = []
    for key, values, _, freedom, wall in (one for one in series if len(one.values) >= 2):
        plot = qq(values, stats.chi2(freedom) if freedom else stats.norm, alpha)
        curve = np.nan if wall is None or np.isinf(wall[0]) else quantiles_at_wall(*wall, plot.probability)
        plots.append(pd.DataFrame(dict(zip(KEYS, key, strict=True)) | plot._asdict() | {"exact": curve}))
    if not plots:
        return checks, pd.DataFrame(columns=KEYS)
    return checks, pd.concat(plots, ignore_index=True).drop(columns="probability")


def verdicts(checks: pd.DataFrame) -> dict[str, Any]:
    """Part → case → estimator → estimand → verdict."""
    found: dict[str, Any] = {}
    for (part, case, estimator, estimand), rows in checks.groupby(KEYS, sort=False):
        found.setdefault(part, {}).setdefault(case, {}).setdefault(estimator, {})[estimand] = verdict_of(rows)
    return found


def ranking(checks: pd.DataFrame) -> Ranking:
    """Each estimator in each setting, by how far its standardised errors are from N(0, 1)."""
    question = Question(
        subjects="estimate",
        opening="The standardised error",
        answers={PASSES: "shows no departure from N(0, 1) for", DEPARTS: "departs from N(0, 1) for"},
        neutral=PASSES,
        title="Estimates by their distance from normality",
        note="A case is an estimand. The gap is the largest distance of its ECDF from the normal law.",
    )
    cases = []
    for key, own in checks.groupby(KEYS, sort=False):
        names = dict(zip(KEYS, key, strict=True))
        tests = own.set_index("test").reindex(["band", "mean", "sd"])
        cases.append(
            {
                "subject": _SUBJECTS[names["part"]].format(**names),
                "verdict": verdict_of(own),
                "case": "{estimand}, {case}".format(**names) if names["part"] == HEAVY else names["estimand"],
                # A single estimand says more of what is wrong than the distance of all does.
                "loss": 0.0 if names["estimand"] == JOINT else tests.effect["band"],
                "gap": tests.effect["band"],
                "gap_mcse": gap_mcse(own.n.iloc[0]),
                "mean": tests.effect["mean"],
                "mean_mcse": tests.mcse["mean"],
                "sd": tests.effect["sd"],
                "sd_mcse": tests.mcse["sd"],
            }
        )
    return rank(question, pd.DataFrame(cases))


def resolution(replications: int) -> str:
    """A condition of the finding, if the study is small."""
    return "So few replications can miss even a large departure." if replications < _FEW else ""


def _wide(checks: pd.DataFrame, tests: Sequence[str]) -> pd.DataFrame:
    """A row for each estimand, with the effect of each of ``tests`` beside its MCSE."""
    rows = []
    for key, own in checks.groupby(KEYS, sort=False):
        row = dict(zip(KEYS, key, strict=True))
        by_test = own.set_index("test").reindex(tests)
        for test in tests:
            row |= {test: by_test.effect[test], f"{test}_mcse": by_test.mcse[test]}
        rows.append(row | {"verdict": verdict_of(own)})
    return pd.DataFrame(rows)


def tables(checks: pd.DataFrame, edge: pd.DataFrame) -> dict[str, Table]:
    """The study's tables, from a row for each test and the shares of estimates on the edge."""
    joint = checks.estimand == JOINT
    scaled = (
        "Of (estimate − truth) / reported standard error. N(0, 1) has a standard deviation of 1, and 0 for "
        "the other three. The table of tests has the exact values and p-values."
    )
    summary = _wide(checks[~joint], list(NORMAL))
    found = {"summary": Table(summary, "The shape of the standardised errors", (scaled,))}
    if joint.any():
        note = "Under chi-square, the mean over the degrees of freedom is 1 and the share beyond 95% is 0.05."
        frame = _wide(checks[joint], ["mean_ratio", "beyond_95"]).drop(columns="estimand")
        found["distances"] = Table(frame, "Squared Mahalanobis distances of the parameters", (note,))
    if len(edge):
        found["edge"] = Table(edge, "The share of constrained estimates that lie on the edge of Λ")
    heavy = checks[(checks.part == HEAVY) & (checks.test == "excess_kurtosis")]
    if (checks.part == HEAVY).any():
        names = {
            "effect": "excess_kurtosis",
            "mcse": "excess_kurtosis_mcse",
            "exact": "exact_excess_kurtosis",
        }
        found["tails"] = Table(
            heavy[["case", "estimand", *names]].rename(columns=names).reset_index(drop=True),
            "Excess kurtosis under heavy-tailed innovations",
        )
    notes = (
        "The effect of the band's test is the largest gap between the simulated and the reference "
        "distribution function. The exact value is from theory, where there is one.",
        bonferroni(_tests_made(checks)),
    )
    columns = [*KEYS, "n", "test", "effect", "mcse", "exact", "p_value", "rejected"]
    return found | {"tests": Table(checks[columns], "Every test, with its effect size", notes)}


def on_tests(checks: pd.DataFrame) -> str:
    """The paragraph of the method that is about the tests."""
    return (
        "The tests of the band, the mean, the standard deviation and the distances are exact. Those of "
        "skewness (D'Agostino) and kurtosis (Anscombe and Glynn) are approximate, and are made from "
        f"{LEAST_FOR_SHAPE} replications on; near that number the latter rejects up to three times too "
        f"often, and the next bound is approximate with it. {bonferroni(_tests_made(checks))} A test that "
        "finds no departure does not prove normality: read the effect sizes."
    )


def method(places: Mapping[str, Placement], tails: float, checks: pd.DataFrame) -> str:
    """How the numbers were made."""
    placed = "; ".join(f"{place.name}, {place.how}" for place in places.values())
    parts = [
        "Paths of the scenario's typical agent are simulated exactly, and each is fitted. Every error is "
        "divided by the standard error that its fit reports and is compared with N(0, 1) itself, not with a "
        "fitted normal law, so a bias or a wrong standard error is a departure too. The unconstrained "
        "estimate, wls, is linear in Gaussian innovations, so it is exactly normal on any grid. Among "
        "finitely many agents, limit is wls on the likelihood for infinitely many.",
        "The Mahalanobis distance joins the standardised errors of the parameters under the exact "
        "correlation of wls. That of another estimator is unknown, so each of its errors after the first is "
        "replaced by its residual on those before it, fitted to the earlier replications and taken from "
        "Student's t to N(0, 1). These distances are exactly chi-square under any correlation.",
        f"For the constrained part the truth is placed thus: {placed}. Exact values are given where at most "
        "one flat side of Λ is within reach. For heavy tails, each standardised innovation of the state is "
        f"an independent Student's t with {tails:g} degrees of freedom, scaled to unit variance, on even "
        "grids over the whole window.",
        on_tests(checks),
    ]
    return "\n\n".join(parts)
