"""The verdicts and tables of a comparison of estimators."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.exact.one_wall import REACH
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo
from ietdmfc.studies.framework.multiplicity import (
    CORRECTION,
    UNTESTED,
    in_words,
    mean_departures,
    share_departures,
)
from ietdmfc.studies.framework.placements import ON, Placement
from ietdmfc.studies.framework.ranking import MIXED, Question, Ranking, case_names, joined, rank

REFERENCE = "wls"
LEVEL = 0.95
KEYS = ["position", "grid", "estimand", "estimator"]
ALIKE = "no difference shown"
NO_ERROR_SET = "The scenario has no error set, so wls, mle and bayes are one estimator."

_SUMMARY = ["bias", "bias_mcse", "rmse", "rmse_mcse", "exact_rmse", "cramer_rao", "coverage", "coverage_mcse"]
_PAIRED = [
    *("mse_difference", "mse_difference_mcse", "exact_mse_difference", "verdict"),
    *("bias_difference", "bias_difference_mcse", "relative_precision", "relative_precision_mcse"),
    *("rmse_ratio", "rmse_ratio_mcse"),
]
UNPRINTED = {
    "ranking": ["biased", "undercovers"],
    "paired": ["bias_difference", "relative_precision"],
    "measures": [
        *("n", "bias", "rmse", "coverage", "exact_bias", "exact_rmse", "cramer_rao"),
        *("relative_error_se", "theory"),
    ],
}
# An MSE that differs by less than this share of itself differs by rounding, however surely.
_SAME = 1e-6


def judged(rows: pd.DataFrame) -> pd.DataFrame:
    """``rows`` with verdicts on the MSE against the reference, on bias, on coverage and on theory."""
    differences = rows.mse_difference.where(rows.estimator != REFERENCE)
    paired = mean_departures(differences, rows.mse_difference_mcse, rows.shared_n, _SAME * rows.cramer_rao**2)
    bias = mean_departures(rows.bias, rows.bias_mcse, rows.n)
    coverage = share_departures(rows.coverage, rows.n, np.full(len(rows), LEVEL))
    # The logarithm of an RMSE is far nearer to normal than the RMSE is.
    with np.errstate(divide="ignore"):
        gaps = np.concatenate([rows.bias - rows.exact_bias, np.log(rows.rmse / rows.exact_rmse)])
    errors = np.concatenate([rows.bias_mcse, rows.rmse_mcse / rows.rmse])
    theory = np.abs(mean_departures(gaps, errors, np.tile(rows.n, 2))).reshape(2, -1).max(axis=0)
    return rows.assign(
        verdict=in_words(paired, "better", ALIKE, "worse"),
        bias_verdict=in_words(bias, "biased", "none shown", "biased"),
        coverage_verdict=in_words(coverage, "too low", "no departure shown", "higher"),
        theory=in_words(theory, "differs", "agrees", "differs"),
    )


def ranking(rows: pd.DataFrame, reference: str = REFERENCE, measure: str = "rmse_ratio") -> Ranking:
    """The estimators by their error beside that of ``reference``, with how often each shows a fault."""
    question = Question(
        subjects="estimator",
        opening=f"Compared with {reference}, the error",
        answers={
            "better": "is smaller for",
            "reference": "",
            ALIKE: "shows no difference for",
            MIXED: "is sometimes smaller and sometimes larger for",
            "worse": "is larger for",
        },
        neutral=ALIKE,
        title="Estimators by accuracy",
        note=f"The ratio is to {reference} on the same paths.",
    )
    by_estimator = rows.groupby("estimator", sort=False)
    cases = pd.DataFrame(
        {
            "subject": rows.estimator,
            "verdict": rows.verdict.where(rows.estimator != reference, "reference"),
            "case": case_names(rows, ["estimand", "position", "grid"]),
            "loss": rows[measure],
            measure: rows[measure],
            f"{measure}_mcse": rows[f"{measure}_mcse"],
            "biased": by_estimator.bias_verdict.transform(lambda own: (own == "biased").sum()),
            "undercovers": by_estimator.coverage_verdict.transform(_too_low),
        }
    )
    return rank(question, cases)


def _too_low(verdicts: pd.Series) -> float:
    """In how many cases an interval covers too rarely. NaN for an estimator that gives none."""
    return np.nan if (verdicts == UNTESTED).all() else int((verdicts == "too low").sum())


def faults(rows: pd.DataFrame) -> str:
    """A condition of the finding, since an estimator can be accurate and yet state its error wrongly."""
    short = rows.estimator[rows.coverage_verdict == "too low"]
    return f"The 95% interval covers too rarely for {joined(short)}." if len(short) else ""


def tables(frame: pd.DataFrame) -> dict[str, Table]:
    """The study's tables, from its `judged` rows."""
    bound = (
        "The Cramér–Rao bound is the least standard deviation of any unbiased estimator; a biased one can go "
        "below it. Coverage is that of the 95% interval: the envelope for mle, Wald's for the others, but "
        "for bayes the credible one under a flat prior on Λ."
    )
    paired = (
        "Differences are the estimator's less those of wls on the same paths, and the verdict is on the MSE. "
        "Relative precision is the percentage by which the variance of wls exceeds the estimator's. "
        f"{CORRECTION}"
    )
    others = frame[frame.estimator != REFERENCE].reset_index(drop=True)
    measures = frame.drop(columns=[*_PAIRED, "shared_n"])
    return {
        "summary": Table(frame[KEYS + _SUMMARY], "Bias, root mean square error and coverage", (bound,)),
        "paired": Table(others[KEYS + _PAIRED], "Paired differences from wls", (paired,)),
        "measures": Table(measures, "Standard errors, widths of the 95% intervals, and verdicts"),
    }


def timings(run: MonteCarlo, keys: list[tuple[str, str]]) -> Table:
    """What one fit costs in each condition, whose position and grid are among ``keys``."""
    rows = [
        dict(zip(KEYS[:2], key, strict=True))
        | {name: 1e6 * run.seconds(condition, name) or np.nan for name in run.estimators}
        for key, condition in zip(keys, run.conditions, strict=True)
    ]
    note = (
        "Estimate and interval, without the simulation. Times vary with the machine's load, and the first "
        "row includes the loading of compiled code."
    )
    return Table(pd.DataFrame(rows), "Cost of one fit, in microseconds", (note,))


def method(steps: Mapping[str, int], places: Mapping[str, Placement], shortcuts: Sequence[str]) -> str:
    """How the study's numbers are made."""
    truths = "; ".join(f"{place.name}: {place.how}" for key, place in places.items() if key != ON)
    parts = [
        f"Each replication is one exact path over [0, T], on {steps['fine']:,} or {steps['coarse']:,} "
        "steps, with no modification. Every estimator gets the same paths. On the fine grid the truth is "
        f"{truths}. The coarse grid places it by its own standard errors.",
        "wls ignores Λ and has the Wald interval. mle maximises the likelihood over Λ and has the envelope "
        "interval. bayes is the posterior mean under a flat prior on Λ, with an equal-tailed credible "
        f"interval. The others are wls on a simpler model. {' '.join(shortcuts)}",
        "Those and wls are linear in the path, so their laws are exactly Gaussian. mle and bayes have exact "
        f"figures when at most one flat side of Λ lies within {REACH:g} standard errors of the truth.",
        "Paired differences and biases are judged by t tests, and coverage by exact binomial tests. "
        f"{CORRECTION} A family is one column of verdicts. The cost of each estimator varies from run to "
        "run, so it is kept apart from the report.",
    ]
    return "\n\n".join(parts)
