"""A control study's results in words."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.montecarlo.listings import counted
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.control.strategies import BAYES, CARRIED, COMPLETE, NEVER, PAPER, PLANNED
from ietdmfc.studies.framework.multiplicity import FEWEST_FOR_RATE, joined

_NAMES = {
    PAPER: "the paper's method",
    BAYES: "the Bayesian variant",
    CARRIED: "carried information",
    PLANNED: "the planned schedule",
}
# A rate is taken for −1/2 within this many half-widths of its 95% interval, which is about four MCSE.
_REACH = 2.0


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def _places(rows: pd.DataFrame) -> str:
    return joined(f"D × {row.noise:g} with {counted(row.agents, 'agent')}" for row in rows.itertuples())


def _ratio_mcse(row: Any, paper: Any) -> float:
    """The MCSE of r = regret / the paper's regret by the delta method, since both are simulated.

    Their covariance follows from the variance of their difference.
    """
    ratio = row.regret / paper.regret
    variance = ratio * row.difference_mcse**2 + (ratio - 1) * (ratio * paper.mcse**2 - row.mcse**2)
    return float(max(variance, 0.0) ** 0.5 / paper.regret)


def _against_paper(row: Any, paper: Any) -> str:
    name = _NAMES[row.Index] + (f" (t = {joined(row.modify_at.split())})" if row.Index == PLANNED else "")
    if row.verdict == "no difference":
        return _sentence(f"{name} shows no difference from the paper's method")
    if row.difference >= paper.regret:
        return _sentence(f"{name} loses {row.regret / paper.regret:,.1f} times as much as the paper's method")
    share, way = 100 * abs(row.difference) / paper.regret, "less" if row.verdict == "better" else "more"
    error = f"{100 * _ratio_mcse(row, paper):.2g}"
    return _sentence(f"{name} loses {share:.3g}% {way} than the paper's method (paired MCSE {error} points)")


def _headline(summary: pd.DataFrame, agents: int) -> str:
    rows = summary.set_index("strategy")
    regret = rows.regret
    if not regret.any():
        return "No belief enters a control in this game (P₀ = P₁), so every strategy has a regret of zero."
    if (rows.modify_at == "none").all():
        return (
            "No agent's path identifies the mean field, so no strategy makes a modification. The regret is "
            f"{regret[NEVER]:.4g}, against {regret[COMPLETE]:.2g} with complete information. Check that "
            "C or F is not zero, and that the grid has room."
        )
    opening = (
        f"Among {counted(agents, 'agent')} the regret is {regret[NEVER]:.4g} with no modification, "
        f"{regret[PAPER]:.4g} with the paper's method and {regret[COMPLETE]:.2g} with complete information."
    )
    others = rows[rows.index.isin([BAYES, CARRIED, PLANNED])]
    return " ".join([opening, *(_against_paper(row, rows.loc[PAPER]) for row in others.itertuples())])


def _averaging(rates: pd.DataFrame, replications: int) -> str:
    sentences = []
    for row in rates[rates.strategy.isin([PAPER, PLANNED])].dropna().itertuples():
        figures, verdict = f"forecast {row.forecast:.3f}", ""
        if replications >= FEWEST_FOR_RATE:
            near = abs(row.rate + 0.5) <= _REACH * (row.upper - row.rate)
            figures = f"95% interval {row.lower:.3f} to {row.upper:.3f}; {figures}"
            verdict = f", which {'is in line with' if near else 'departs from'} r = −1/2"
        sentences.append(
            f"With {_NAMES[row.strategy]}, the population's mean error after the first modification goes as "
            f"N^r with r = {row.rate:.3f} ({figures}){verdict}."
        )
    why = (
        "Unbiased estimates average out at that rate however noisy each is; an error set that binds leaves a "
        "bias, which does not."
    )
    return " ".join([*sentences, why]) if sentences else ""


def _harm(regret: pd.DataFrame) -> str:
    harmful = regret[(regret.strategy == NEVER) & (regret.verdict == "better")]
    if harmful.empty:
        return ""
    return f"The paper's method does worse than never modifying at {_places(harmful)}."


def _theory(regret: pd.DataFrame, replications: int) -> str:
    exact, off = regret[regret.exact], regret[regret.theory != "agrees"]
    text = (
        f"With {replications:,} replications, {(exact.theory == 'agrees').sum()} of the {len(exact)} regrets "
        "that have an exact forecast agree with it."
    )
    if replications < FEWEST_FOR_RATE:
        text += " So few replications can miss even a large difference, and give no verdict on a rate."
    if len(inexact := off[~off.exact]):
        names = joined(_NAMES[name] for name in inexact.strategy)
        text += (
            f" The regret of {names} differs from the forecast of least squares at {_places(inexact)}. "
            "The error set may bind, which that forecast leaves aside, or the replications may be too few "
            "for a skewed regret."
        )
    return text


def finding(tables: Mapping[str, Table], agents: int, replications: int) -> str:
    """The headline, then the averaging over agents, any harm done, and the check of the forecast."""
    regret = tables["regret"].frame
    parts = [
        _headline(tables["summary"].frame, agents),
        _averaging(tables["rates"].frame, replications) if "rates" in tables else "",
        _harm(regret),
        _theory(regret, replications),
    ]
    return "\n\n".join(filter(None, parts))


def method(scenario: Scenario) -> str:
    """How the numbers were made."""
    times = (
        "at the scenario's times"
        if scenario.require_schedule().modify_at
        else "at the two times that are best for the paper's method, since the scenario names none"
    )
    estimators = (
        "The paper's method is least squares, since the scenario has no error set, and for the same reason "
        "there is no Bayesian variant."
        if scenario.error_set is None
        else "The paper's method maximises the likelihood over the error set, and the Bayesian variant takes "
        "the posterior mean under a flat prior on it."
    )
    return (
        "Each replication is a population of N agents, coupled through their empirical mean field and "
        "simulated exactly at the observation times. Within a condition every strategy gets the same initial "
        "draws and the same normal numbers; conditions are independent. The regret is an agent's mean loss "
        "against the best response to the mean field that occurred. That response foresees the noise of the "
        "mean field, so even complete information has a regret of order 1/N.\n\n"
        f"{estimators} Carried information keeps what earlier segments taught, and uses no error set. "
        f"These modify {times}. The planned schedule is carried information at equally many times, "
        "chosen for each noise to minimise the forecast regret of a large population.\n\n"
        "The forecast propagates the means and covariances of the closed loop for N agents, with no "
        "simulation. It is exact for estimates that are linear in the path."
    )
