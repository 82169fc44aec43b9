"""The verdicts of a consistency study."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from scipy.special import ndtri

from ietdmfc.diagnostics.verdicts.rates import (
    BIAS_SIGMAS,
    FALLING,
    FLAT,
    GROWS,
    NOT_IDENTIFIED,
    SLOWEST,
    TAIL,
    ErrorCurve,
    judge,
)
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.studies.consistency.ladders import Ladder
from ietdmfc.studies.framework.experiment import Experiment
from ietdmfc.studies.framework.multiplicity import FEWEST_FOR_RATE
from ietdmfc.studies.framework.ranking import Question, Ranking, rank

SUMMARY_NOTES = (
    f"The RMSE goes as size^rate over the {TAIL} largest designs; the ends are of a 95% interval. "
    "The exact rate is the same slope for the exact standard error of the unconstrained estimate, and the "
    "floor is the limit of that error (for a window that ends at the horizon, its value there).",
)
CURVE_NOTES = (
    "The size is the number of steps, the length of the window, the divisor of the noise or the number of "
    "agents. The exact value is the standard error of the unconstrained estimate.",
)
RULE = (
    f"A verdict is consistent if the rate's interval lies below {FALLING:g}, which is half the slowest rate "
    f"that is expected ({SLOWEST:g}, for a diffusion behind a noisy sensor), the error still falls between "
    f"the last two designs, and any bias beyond {BIAS_SIGMAS:g} Monte Carlo standard errors falls too. It is "
    f"a plateau if the interval lies above {FLAT:g}, or if such a bias has stopped the fall. An error grows, "
    f"which is inconclusive, if the interval lies above {-FLAT:g}, or that between the last two designs "
    f"above {-SLOWEST:g}. Exact theory never gives a verdict. It withholds one where the designs stop short "
    "of the limit. A bias much smaller than the last error cannot be seen."
)
_CHANGES = {
    "frequency": "more frequent sampling",
    "window": "a longer window",
    "noise": "less noise",
    "agents": "more pooled agents",
}


def judged(curve: ErrorCurve, replications: int) -> dict[str, Any]:
    """The verdict on ``curve``, with its rates and its reason."""
    verdict, reason, rate, exact_rate = judge(curve)
    if replications < FEWEST_FOR_RATE and reason != NOT_IDENTIFIED:
        verdict, reason = "inconclusive", f"fewer than {FEWEST_FOR_RATE} replications"
    return {
        "verdict": verdict,
        "rate": rate.value,
        "rate_lower": rate.lower,
        "rate_upper": rate.upper,
        "exact_rate": exact_rate,
        "reason": reason,
    }


def verdicts(summary: pd.DataFrame, estimands: slice) -> dict[str, dict[str, str]]:
    """Regime → estimand → verdict, for some of the ``estimands``."""
    return {
        regime: dict(zip(rows.estimand.iloc[estimands], rows.verdict.iloc[estimands], strict=True))
        for regime, rows in summary.groupby("regime", sort=False)
    }


def ranking(summary: pd.DataFrame) -> Ranking:
    """The regimes by the slowest rate at which an error falls."""
    question = Question(
        subjects="regime",
        opening="The error",
        answers={
            "consistent": "goes to zero with",
            "plateau": "levels off with",
            "inconclusive": "has no verdict with",
            "grows": "grows with",
        },
        neutral=None,
        title="Ways to add data, by how fast the error falls",
        note="A case is an estimand. The error goes as size^rate.",
        names_cases=True,
    )
    cases = pd.DataFrame(
        {
            "subject": summary.regime.map(_CHANGES),
            "verdict": summary.verdict.mask(summary.reason.isin(GROWS), "grows"),
            "case": summary.estimand,
            "loss": summary.rate,
            "rate": summary.rate,
            "rate_mcse": (summary.rate_upper - summary.rate) / ndtri(0.975),
        }
    )
    return rank(question, cases)


def reasons(summary: pd.DataFrame) -> str:
    """A condition of the finding, if any verdict is withheld."""
    withheld = summary[(summary.verdict == "inconclusive") & ~summary.reason.isin(GROWS)]
    return f"Reasons for no verdict: {'; '.join(withheld.reason.unique())}." if len(withheld) else ""


def method(
    experiment: Experiment, base: GaussianTransitions, ladders: Mapping[str, Ladder], *, own: bool
) -> str:
    """How the numbers were made."""
    fitted = (
        "The estimator is the user's own; with several agents, its estimates are averaged."
        if own
        else "The estimator is unconstrained maximum likelihood, so no error set holds the error down."
    )
    parts = [f"Each design has its own paths, drawn from the exact transitions. {fitted}"]
    if experiment.is_game:
        parts.append(
            "The agent starts at the population's mean and has the mean error, and nobody modifies a "
            "strategy. The mean field is estimated at the end of the window. Pooled agents share the mean "
            "error and the initial mean field, and the private error is then the belief less the latter. A "
            "game ends at T, so its window shows what waiting gains, and cannot show consistency. A path on "
            "a fixed horizon holds a finite amount of information unless D is singular, so the limits in "
            "Lemma 3.1 and Theorem 4.1 of Jin, Wang, Yao and Zhang do not hold as stated."
        )

    times = experiment.scenario.times
    grid = f"{len(base.times) - 1:,} steps on [0, {base.times[-1]:g}]"
    if len(base.times) < len(times):
        grid += " (the schedule, thinned)"
    designs = []
    for regime, ladder in ladders.items():
        if ladder.rungs:
            sizes = f"{ladder.rungs[0].size:g} to {ladder.rungs[-1].size:g}"
            step = base.times[1] if ladder.bounded else times[1]
            described = {
                "frequency": f"Frequency: {sizes} equal steps on [0, {base.times[-1]:g}].",
                "window": f"Window: lengths {sizes} at the step {step:g}.",
                "noise": f"Noise: all of it divided by {sizes}, with {grid}.",
                "agents": f"Agents: {sizes}, with {grid}.",
            }
            designs.append(described[regime])
        if ladder.dropped:
            designs.append(
                f"Under {regime}, {ladder.dropped} design(s) beyond double precision are left out."
            )
    return "\n\n".join([*parts, " ".join(designs), RULE])
