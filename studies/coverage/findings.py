"""The verdicts and tables of a coverage study."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd
from scipy.stats import binom

from ietdmfc.base.arrays import Array
from ietdmfc.base.output.tables import Table, percent
from ietdmfc.diagnostics.exact.one_wall import ACCURACY, REACH
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo
from ietdmfc.diagnostics.montecarlo.listings import counted
from ietdmfc.studies.framework.experiment import Experiment
from ietdmfc.studies.framework.multiplicity import (
    CORRECTION,
    FAMILY_ERROR,
    UNTESTED,
    in_words,
    share_departures,
)
from ietdmfc.studies.framework.placements import Placement
from ietdmfc.studies.framework.ranking import Question, Ranking, case_names, joined, rank

INTERVALS = ("wald", "envelope", "profile", "credible")
TOO_LOW, ENOUGH = "too low", "no shortfall shown"
NO_ERROR_SET = "The scenario has no error set, so the four built-in intervals are one and the same."
NOTES = (
    "The exact coverage is from theory, where there is one. The width is the mean width. A credible interval "
    "has equal tails under a flat prior on Λ.",
    f"The verdict compares coverage with the level, by an exact binomial test. {CORRECTION}",
)
#: How many intervals a zip plot shows.
ZIPPED = 400
UNPRINTED = {"summary": ["level"], "levels": ["n", "theory"], "populations": ["n", "theory"]}


def main_level(levels: Sequence[float]) -> float:
    """The level of the summary and of the finding."""
    return min(levels, key=lambda level: abs(level - 0.95))


def judged(rows: pd.DataFrame) -> pd.DataFrame:
    """``rows`` with their verdicts against the nominal level, and against theory."""
    nominal = share_departures(rows.coverage, rows.n, rows.level)
    theory = share_departures(rows.coverage, rows.n, rows.exact, ACCURACY)
    return rows.assign(
        verdict=in_words(nominal, TOO_LOW, "no departure shown", "higher"),
        theory=in_words(theory, "differs", "agrees", "differs"),
    )


def ranking(rows: pd.DataFrame, level: float) -> Ranking:
    """The intervals by their lowest coverage at the main ``level``."""
    question = Question(
        subjects="interval",
        opening=f"At the {percent(level)} level, coverage",
        answers={ENOUGH: "shows no shortfall for", TOO_LOW: "is too low for"},
        neutral=ENOUGH,
        title=f"Intervals by their lowest coverage at {percent(level)}",
        note="A case is an estimand at one truth.",
    )
    rows = rows[rows.level == level]
    cases = pd.DataFrame(
        {
            "subject": rows.interval,
            "verdict": rows.verdict.where(rows.verdict.isin([TOO_LOW, UNTESTED]), ENOUGH),
            "case": case_names(rows, ["estimand", "position"]),
            "loss": -rows.coverage,
        }
    )
    return rank(question, cases.join(rows[["coverage", "coverage_mcse"]]))


def other_levels(rows: pd.DataFrame, level: float) -> str:
    """A condition of the finding, if an interval that passes at the main ``level`` fails at another."""
    low = rows[rows.verdict == TOO_LOW]
    elsewhere = low[~low.interval.isin(low.interval[low.level == level])]
    named = [
        f"{name} (at {joined(map(percent, sorted(own.level)))})"
        for name, own in elsewhere.groupby("interval", sort=False)
    ]
    return f"At other levels it is too low for {joined(named)}." if named else ""


def resolution(rows: pd.DataFrame, level: float, replications: int) -> str:
    """The condition that says how small a shortfall the tests of ``rows`` can see."""
    tests = max((rows.verdict != UNTESTED).sum(), 1)
    lowest = binom.ppf(FAMILY_ERROR / (2 * tests), replications, level) / replications
    return f"With so many replications, a measured coverage as low as {lowest:.1%} would still pass."


def _among(experiment: Experiment) -> str:
    if not experiment.is_game:
        return ""
    return ", for N → ∞" if experiment.finite is None else f", among {counted(experiment.finite, 'agent')}"


def summary(rows: pd.DataFrame, level: float, experiment: Experiment, notes: Sequence[str] = NOTES) -> Table:
    """The `judged` rows at the main ``level``."""
    brief = rows[rows.level == level].drop(columns=["n", "theory"]).reset_index(drop=True)
    return Table(brief, f"Coverage of the {percent(level)} intervals{_among(experiment)}", notes)


def every_level(rows: pd.DataFrame, experiment: Experiment, notes: Sequence[str] = NOTES) -> Table:
    """All the `judged` rows."""
    return Table(rows, f"Coverage at every level{_among(experiment)}", notes)


def zipped(
    run: MonteCarlo, positions: Mapping[str, str], k: int, level: float, bounds: Array
) -> pd.DataFrame:
    """The first intervals for estimand ``k``, less the truth. ``positions`` names each condition."""
    j = run.levels.index(level)
    parts = []
    for (condition, position), interval in product(positions.items(), run.estimators):
        draws = run.draws(condition, interval)
        ends = np.column_stack([draws.lower[:, k, j], draws.upper[:, k, j]])
        with np.errstate(invalid="ignore"):
            cut = np.abs(ends - bounds) <= 1e-8 * np.nan_to_num(draws.std_error[:, [k]])
        columns = {
            "position": position,
            "interval": interval,
            "estimand": run.estimands[condition][k],
            "error": draws.error[:, k],
            "std_error": draws.std_error[:, k],
            "lower": ends[:, 0] - draws.truth[:, k],
            "upper": ends[:, 1] - draws.truth[:, k],
            "covered": draws.covered[:, k, j],
            "cut_below": cut[:, 0],
            "cut_above": cut[:, 1],
        }
        parts.append(pd.DataFrame(columns).iloc[:ZIPPED].dropna(subset=["lower", "upper"]))
    return pd.concat(parts, ignore_index=True)


def method(times: Array, places: Mapping[str, Placement], sizes: Sequence[int]) -> str:
    """How the study's numbers are made."""
    truths = "; ".join(f"{place.name}: {place.how}" for place in places.values())
    parts = [
        f"Each replication is one exact path on {len(times) - 1:,} steps over [0, {times[-1]:g}], with no "
        f"modification. Every kind of interval is computed from the same paths. The truth is {truths}.",
        "wald is the constrained estimate plus and minus a multiple of its standard error. envelope spans "
        "the Wald intervals about the constrained and the unconstrained estimate, cut to Λ. profile "
        "inverts the likelihood-ratio test over Λ. credible has equal tails under a flat prior on Λ: it is "
        "right on average over that prior, and promises nothing at one fixed truth.",
        f"The unconstrained estimate is exactly Gaussian. With no side of Λ within {REACH:g} standard "
        "errors, every interval therefore covers at its level; with one flat side, its coverage is a "
        "Gaussian integral. Corners and curved sides have no exact figure here.",
    ]
    if sizes:
        parts.append(
            "Among N agents, the path and the empirical mean field are drawn from their exact joint law in "
            "the system of N particles. limit is the Wald interval from the likelihood for N → ∞. Its "
            "estimate is linear in the path, which gives its exact coverage and the factor on its interval."
        )
    parts.append(
        f"Coverage is tested against the level, and against theory, by exact binomial tests. {CORRECTION} "
        "A family is one such column of one table, with all its levels."
    )
    return "\n\n".join(parts)
