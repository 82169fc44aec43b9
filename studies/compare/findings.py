"""What a comparison of estimators found, in words that follow from its tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.exact.one_wall import REACH
from ietdmfc.studies.framework.multiplicity import (
    CORRECTION,
    in_words,
    joined,
    mean_departures,
    share_departures,
)
from ietdmfc.studies.framework.placements import caveats

REFERENCE, LEVEL = "wls", 0.95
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
        verdict=in_words(paired, "better", "no difference shown", "worse"),
        bias_verdict=in_words(bias, "biased", "none shown", "biased"),
        coverage_verdict=in_words(coverage, "too low", "no departure shown", "higher"),
        theory=in_words(theory, "differs", "agrees", "differs"),
    )


def _scope(part: pd.DataFrame, whole: pd.DataFrame) -> str:
    """The conditions in ``part``, in as few words as tell them from the rest of ``whole``."""
    grids = {position: list(own.grid.unique()) for position, own in part.groupby("position", sort=False)}
    some = "for some parameters " * bool(len(part) < sum(map(len, grids.values())) * whole.estimand.nunique())
    if len(grids) == whole.position.nunique() and len({tuple(own) for own in grids.values()}) == 1:
        return some + ("on both grids" if part.grid.nunique() > 1 else f"on the {part.grid.iloc[0]} grid")
    places = (position + f" ({own[0]} grid only)" * (len(own) == 1) for position, own in grids.items())
    return f"{some}with the truth {joined(places)}"


def _case(row: Any, rows: pd.DataFrame) -> str:
    place = f"{row.position}, " * (rows.position.nunique() > 1)
    return f"{row.estimand}, {place}{row.grid} grid"


def _accuracy(name: str, own: pd.DataFrame, replications: int) -> list[str]:
    """Where an estimator beats the reference and where it loses, on the replications of the verdict."""
    ratio, parts = own.shared_rmse / own.shared_reference_rmse, []
    for verdict, word in (("better", "more"), ("worse", "less")):
        found = own.verdict == verdict
        if found.any():
            most = ratio[found].min() if verdict == "better" else ratio[found].max()
            change = f"{100 * abs(most - 1):.2g}% {'lower' if most < 1 else 'higher'}"
            size = f"{most:,.1f} times as large" if most >= 1.99 else change
            size += " where both succeeded" * bool((own.shared_n[found] < replications).any())
            parts.append(f"{word} accurate than {REFERENCE} {_scope(own[found], own)}: RMSE up to {size}")
    return [f"{name} is {'. It is '.join(parts)}."] if parts else []


def _faults(name: str, own: pd.DataFrame) -> list[str]:
    parts = []
    biased, short = own[own.bias_verdict == "biased"], own[own.coverage_verdict == "too low"]
    if len(biased):
        row = biased.loc[(biased.bias / biased.cramer_rao).abs().idxmax()]
        parts.append(
            f"{name} is biased {_scope(biased, own)}, by up to {abs(row.bias) / row.cramer_rao:.3g} times "
            f"the bound ({_case(row, own)}: {row.bias:.3g}, MCSE {row.bias_mcse:.2g})."
        )
    if len(short):
        row = short.loc[short.coverage.idxmin()]
        parts.append(
            f"The 95% interval of {name} covers too rarely {_scope(short, own)}, down to {row.coverage:.1%} "
            f"({_case(row, own)})."
        )
    return parts


def finding(
    rows: pd.DataFrame,
    tables: Mapping[str, Table],
    steps: Mapping[str, int],
    replications: int,
    hidden: Mapping[str, Sequence[str]],
    *,
    bounded: bool,
) -> str:
    """The headline on accuracy, then bias and coverage, then how far to trust them.

    ``hidden`` has the parameters that each grid does not identify.
    """
    reference = rows[rows.estimator == REFERENCE]
    groups = dict(list(rows.groupby("estimator", sort=False)))
    headline = [text for name, own in groups.items() for text in _accuracy(name, own, replications)]
    alike = [
        name for name, own in groups.items() if set(own.verdict) - {"untested"} == {"no difference shown"}
    ]
    if alike:
        headline.append(f"No difference in accuracy from {REFERENCE} shows for {joined(alike)}.")

    efficiency = reference.rmse / reference.cramer_rao
    context = [
        f"wls is weighted least squares on the exact likelihood; its RMSE is {efficiency.min():.3f} to "
        f"{efficiency.max():.3f} times the Cramér–Rao bound. mle is the maximiser over Λ, and bayes the "
        "posterior mean."
    ]
    if not bounded:
        context.append("The scenario has no error set, so these three are one estimator.")
    if "euler" in groups:
        context.append("euler fits the Euler approximation to each step.")
    else:
        context.append(
            "The Euler pseudo-likelihood is undefined here and is left out: D Dᵀ is singular, so an Euler "
            "step has no density."
        )
    context.append(f"The fine grid has {steps['fine']:,} steps and the coarse one {steps['coarse']:,}.")
    if lost := [name for name in hidden["coarse"] if name not in hidden["fine"]]:
        context.append(
            f"The fine grid identifies {joined(lost)} but the coarse one, which is the schedule's, does not, "
            "and the study leaves out what the schedule cannot identify."
        )

    faults = [text for name, own in groups.items() for text in _faults(name, own)]
    compared, differing = (rows.theory != "untested").sum(), (rows.theory == "differs").sum()
    trust = f"Bias and RMSE agree with exact theory in all {compared} cases for which there is one."
    if differing:
        trust = f"Simulation and exact theory DISAGREE in {differing} of {compared} cases (table measures)."
    if replications < 200:
        trust += (
            f" With only {replications} replications the tests are rough, and miss all but large differences."
        )
    parts = [
        " ".join(headline) or "No estimator could be compared with wls.",
        " ".join(context),
        " ".join(faults) or "No estimator shows a bias, or an interval that covers too rarely.",
        trust,
        caveats(tables, hidden["fine"]),
        "The cost of each estimator varies from run to run, so the report leaves it out. It is in "
        "timings.json beside the report, and in the study's timings.",
    ]
    return "\n\n".join(filter(None, parts))


def method(steps: Mapping[str, int], truths: Mapping[str, str]) -> str:
    """How the study's numbers are made."""
    parts = [
        f"Each replication is one exact path over [0, T], on {steps['fine']:,} or {steps['coarse']:,} "
        "steps, with no modification. Every estimator gets the same paths. On the fine grid the truth is "
        + "; ".join(f"{name}: {how}" for name, how in truths.items())
        + ". The coarse grid places it by its own standard errors.",
        "wls ignores Λ and has the Wald interval. mle maximises the likelihood over Λ and has the envelope "
        "interval. bayes is the posterior mean under a flat prior on Λ, with an equal-tailed credible "
        "interval. euler freezes the coefficients at the start of each step, and is fitted by the same "
        "code as wls; in a game it keeps the agent's exact prediction and error maps.",
        "wls and euler are linear in the path, so their laws are exactly Gaussian. mle and bayes have exact "
        f"figures when at most one flat side of Λ lies within {REACH:g} standard errors of the truth.",
        "Paired differences and biases are judged by t tests, and coverage by exact binomial tests. "
        f"{CORRECTION} A family is one column of verdicts.",
    ]
    return "\n\n".join(parts)
