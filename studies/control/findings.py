"""The verdicts and tables of a control study."""

import numpy as np
import pandas as pd

from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.montecarlo.listings import counted
from ietdmfc.diagnostics.montecarlo.measures import Measure, paired_ratio
from ietdmfc.diagnostics.verdicts.rates import fit_rate
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.control.strategies import NEGLIGIBLE, NEVER, PAPER
from ietdmfc.studies.framework.multiplicity import (
    CORRECTION,
    FEWEST_FOR_RATE,
    UNTESTED,
    in_words,
    mean_departures,
)
from ietdmfc.studies.framework.ranking import Question, Ranking, disagreement, joined, rank

ALIKE = "no difference"
KNOWN = "The agents know the true values of the scenario's unknowns."
UNPRINTED = {
    "regret": ["modify_at", "exact", "difference_forecast"],
    "summary": ["modify_at", "difference_forecast"],
    "errors": ["modification"],
}


def judged(rows: pd.DataFrame, replications: int) -> pd.DataFrame:
    """``rows`` with their verdicts against the forecast, and against the paper's method."""
    small = NEGLIGIBLE * rows.regret
    others = rows.strategy != PAPER
    theory = mean_departures(rows.regret - rows.forecast, rows.mcse, replications, small)
    paired = mean_departures(rows.difference.where(others), rows.difference_mcse, replications, small)
    rows.insert(rows.columns.get_loc("exact") + 1, "theory", in_words(theory, "below", "agrees", "above"))
    return rows.assign(verdict=np.where(others, in_words(paired, "better", ALIKE, "worse"), ""))


def rates(errors: pd.DataFrame, replications: int) -> pd.DataFrame:
    """For each strategy, the power of N by which the mean error after the first modification falls."""
    rows = []
    for strategy, own in errors.query("noise == 1 and modification == 1").groupby("strategy", sort=False):
        if len(own) > 1:
            sizes, exact = own.agents.to_numpy(float), own.mean_forecast.to_numpy()
            rate = fit_rate(sizes, own.mean_error.to_numpy(), own.mean_mcse.to_numpy())
            verdict = "includes −1/2" if rate.lower <= -0.5 <= rate.upper else "excludes −1/2"
            if replications < FEWEST_FOR_RATE or np.isnan(rate.value):
                verdict = UNTESTED
            rows.append((strategy, *rate, fit_rate(sizes, exact, 0 * exact).value, verdict))
    return pd.DataFrame(rows, columns=["strategy", "rate", "lower", "upper", "forecast", "verdict"])


def ranking(summary: pd.DataFrame) -> Ranking:
    """The strategies by their regret in the scenario itself."""
    question = Question(
        subjects="strategy",
        opening="Compared with the paper's method, the regret",
        answers={
            "better": "is lower with",
            "reference": "",
            ALIKE: "shows no difference with",
            "worse": "is higher with",
        },
        neutral=ALIKE,
        title="Strategies by regret",
        note="The ratio is to the paper's method, on the same noise.",
    )
    regret = Measure(summary.regret.to_numpy(), summary.mcse.to_numpy())
    paper = Measure(*(part[summary.strategy == PAPER] for part in regret))
    ratio = paired_ratio(regret, paper, summary.difference_mcse.to_numpy())
    cases = pd.DataFrame(
        {
            "subject": summary.strategy,
            "verdict": summary.verdict.replace("", "reference"),
            "case": "",
            "loss": regret.value,
            "regret": regret.value,
            "regret_mcse": regret.mcse,
            "regret_ratio": ratio.value,
            "regret_ratio_mcse": ratio.mcse,
            "modify_at": summary.modify_at,
        }
    )
    return rank(question, cases)


def conditions(tables: dict[str, Table], agents: int) -> list[str]:
    """What a reader of the finding must know besides."""
    summary, regret = tables["summary"].frame, tables["regret"].frame
    said = [f"This is for {counted(agents, 'agent')} and the scenario's noise."]
    if not summary.regret.any():
        said.append(
            "No belief enters a control in this game (P₀ = P₁), so every strategy has a regret of zero."
        )
    elif (summary.modify_at == "none").all():
        said.append(
            "No agent's path identifies the mean field, so no strategy makes a modification. Check that C or "
            "F is not zero, and that the grid has room."
        )
    harmful = regret[(regret.strategy == NEVER) & (regret.verdict == "better")]
    if len(harmful):
        places = joined(
            f"D × {row.noise:g} with {counted(row.agents, 'agent')}" for row in harmful.itertuples()
        )
        said.append(f"The paper's method does worse than never modifying at {places}.")
    if "rates" in tables:
        for row in tables["rates"].frame.query("strategy == @PAPER and verdict != @UNTESTED").itertuples():
            said.append(
                f"After its first modification the mean error goes as N^r, and the 95% interval for r, "
                f"{row.lower:.3f} to {row.upper:.3f}, {row.verdict}."
            )
    return [*said, disagreement(regret.theory[regret.exact])]


def tables(regret: pd.DataFrame, errors: pd.DataFrame, slopes: pd.DataFrame, agents: int) -> dict[str, Table]:
    """The study's tables. The summary is for so many ``agents``."""
    notes = (
        "The difference is the regret less that of the paper's method on the same noise; the verdict judges "
        "it.",
        "For the paper's method and the Bayesian variant the forecast is that of least squares, so it "
        "differs where the error set binds.",
        f"Theory compares the simulated regret with the forecast. {CORRECTION}",
    )
    main = regret[(regret.noise == 1) & (regret.agents == agents)].reset_index(drop=True)
    brief = main.drop(columns=["noise", "agents", "exact", "theory"])
    found = {
        "summary": Table(brief, f"Regret of each strategy among {counted(agents, 'agent')}", notes[:2]),
        "regret": Table(regret, "Regret by noise (the factor on D) and population size", notes),
    }
    if len(errors):
        meaning = (
            "Both are root mean squared distances from the mean field: to an agent's estimate, and to the "
            "mean of all agents' estimates."
        )
        found["errors"] = Table(errors, "Errors just after each modification", (meaning,))
    if len(slopes):
        meaning = (
            "The slope of log mean error on log N, with its 95% Monte Carlo interval. Unbiased estimates "
            "average out at −1/2 however noisy each is; an error set that binds leaves a bias, which does "
            "not."
        )
        found["rates"] = Table(slopes, "How the mean error after the first modification falls", (meaning,))
    return found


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
