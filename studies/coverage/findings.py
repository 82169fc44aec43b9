"""What a coverage study found, in words that follow from its tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.output.tables import Table, percent
from ietdmfc.diagnostics.exact.one_wall import REACH
from ietdmfc.diagnostics.montecarlo.listings import counted
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.studies.coverage.populations import FINITE, LIMIT
from ietdmfc.studies.framework.multiplicity import CORRECTION, joined
from ietdmfc.studies.framework.placements import Placement, caveats

INTERVALS = ("wald", "envelope", "profile", "credible")
_LIKELIHOODS = {LIMIT: "the likelihood for N → ∞", FINITE: "the exact finite-N likelihood"}


def _telling(rows: pd.DataFrame, level: float) -> Any:
    """The row farthest from its level: at the main ``level`` if any is."""
    main = rows[rows.level == level]
    rows = main if len(main) else rows
    return rows.loc[(rows.coverage - rows.level).abs().idxmax()]


def _figure(row: Any) -> str:
    exact = "" if np.isnan(row.exact) else f"; theory gives {row.exact:.1%}"
    return (
        f"at the {percent(row.level)} level it holds {row.estimand} in {row.coverage:.1%} of replications "
        f"(MCSE {100 * row.coverage_mcse:.2g} points{exact})"
    )


def _intervals(names: Sequence[str]) -> str:
    return f"the {joined(names)} interval{'s' * (len(set(names)) > 1)}"


def _sizes(rows: pd.DataFrame) -> str:
    return f"{joined(rows.agents)} agent{'s' * int(rows.agents.max() > 1)}"


def _positions(rows: pd.DataFrame, level: float, bounded: bool) -> list[str]:
    low, high = rows[rows.verdict == "too low"], rows[rows.verdict == "higher"]
    tested = rows[rows.verdict != "untested"]
    sound = [name for name in dict.fromkeys(tested.interval) if name not in set(low.interval)]
    where = f" with the truth {joined(rows.position)} of Λ" if rows.position.nunique() > 1 else ""
    headline = [f"No shortfall in coverage shows for {_intervals(sound)}{where}."] if sound else []
    details = []
    for name, own in low.groupby("interval", sort=False):
        place = f" with the truth {joined(own.position)}" if where else ""
        headline.append(f"The {name} interval covers too rarely{place}.")
        worst = _telling(own, level)
        place = f" with the truth {worst.position}" if where else ""
        details.append(f"The {name} interval is at its worst{place}: {_figure(worst)}.")
    if len(high):
        most = _telling(high, level)
        place = f" with the truth {most.position}" if where else ""
        details.append(
            f"In some cases coverage is above the level, for {_intervals(list(high.interval))}. It is most "
            f"so for {most.interval}{place}: {_figure(most)}."
        )
    if not bounded:
        details.append("The scenario has no error set, so the four built-in intervals are one and the same.")
    return [" ".join(headline) or "No replication gave an interval.", " ".join(details)]


def _populations(rows: pd.DataFrame, level: float, results: Mapping[str, Any]) -> str:
    parts = []
    for likelihood, words in _LIKELIHOODS.items():
        own = rows[rows.likelihood == likelihood]
        low, high = own[own.verdict == "too low"], own[own.verdict == "higher"]
        if len(low):
            worst = _telling(low, level)
            parts.append(
                f"The interval from {words} is at its worst among {counted(worst.agents, 'agent')}: "
                f"{_figure(worst)}."
            )
        elif len(high):
            parts.append(f"With {words}, no shortfall shows, and coverage is higher among {_sizes(high)}.")
        else:
            parts.append(f"With {words}, no departure from the level shows among {_sizes(own)}.")
    for row in results["interval_factors"]:
        if (row["agents"], row["level"]) == (results["agents"], level):
            parts.append(
                f"Among the scenario's {counted(row['agents'], 'agent')}, the N → ∞ interval for the mean "
                f"field at the last time needs the factor {row['factor']:.3f} on its half-width."
            )
    return " ".join(parts)


def _trust(rows: pd.DataFrame, level: float, replications: int) -> str:
    compared, differing = (rows.theory != "untested").sum(), (rows.theory == "differs").sum()
    if differing:
        text = (
            f"Simulation and exact theory DISAGREE in {differing} of {compared} cases; see the column theory."
        )
    elif compared:
        text = f"Simulation agrees with exact theory in all {compared} cases for which there is one."
    else:
        text = "There is no exact theory for these cases."
    # Four standard errors is about the critical value in families of this size.
    unseen = 400 * np.sqrt(level * (1 - level) / replications)
    return (
        f"{text} With {replications:,} replications, a shortfall of less than about {unseen:.2g} points at "
        f"the {percent(level)} level can go unseen."
    )


def finding(
    tables: Mapping[str, Table],
    results: Mapping[str, Any],
    replications: int,
    left_out: Sequence[str],
    *,
    bounded: bool,
) -> str:
    """The headline, then the details on positions and on populations, then how far to trust them."""
    level, frames = results["level"], [tables["levels"].frame]
    parts = _positions(frames[0], level, bounded)
    if "populations" in tables:
        frames.append(tables["populations"].frame)
        parts.append(_populations(frames[1], level, results))
        if len(low := frames[1][frames[1].verdict == "too low"]):
            whose = joined(low.likelihood.map(_LIKELIHOODS))
            parts[0] += f" Among {_sizes(low)}, the interval from {whose} covers too rarely."
    parts += [_trust(pd.concat(frames), level, replications), caveats(tables, left_out)]
    return "\n\n".join(filter(None, parts))


def method(model: GaussianTransitions, places: Mapping[str, Placement], sizes: Sequence[int]) -> str:
    """How the study's numbers are made."""
    parts = [
        f"Each replication is one exact path on {len(model.times) - 1:,} steps over [0, "
        f"{model.times[-1]:g}], with no modification. Every kind of interval is computed from the same "
        "paths. The truth is " + "; ".join(f"{name}: {place.how}" for name, place in places.items()) + ".",
        "wald is the constrained estimate plus and minus a multiple of its standard error. envelope spans "
        "the Wald intervals about the constrained and the unconstrained estimate, cut to Λ. profile "
        "inverts the likelihood-ratio test over Λ. credible has equal tails under a flat prior on Λ: it is "
        "right on average over that prior, and promises nothing at one fixed truth.",
        f"The unconstrained estimate is exactly Gaussian. With no side of Λ within {REACH:g} standard "
        "errors, every interval therefore covers at its level; with one flat side, its coverage is a "
        "Gaussian integral. Corners and curved sides have no exact figure here.",
        f"Coverage is tested against the level, and against theory, by exact binomial tests. {CORRECTION} "
        "A family is one such column of one table, with all its levels.",
    ]
    if sizes:
        parts.insert(
            3,
            "Among N agents, the path and the empirical mean field are drawn from their exact joint law in "
            "the system of N particles. The estimate from the N → ∞ likelihood is linear in the path, "
            "which gives its exact coverage and the factor on its interval.",
        )
    return "\n\n".join(parts)
