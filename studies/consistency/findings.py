"""A consistency study in words."""

from collections.abc import Mapping
from functools import partial

import pandas as pd

from ietdmfc.diagnostics.verdicts.rates import BIAS_SIGMAS, FALLING, FLAT, GROWS, TAIL
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.consistency.ladders import Ladder
from ietdmfc.studies.framework.multiplicity import joined

SUMMARY_NOTES = (
    f"rate is r in RMSE ∝ size^r over the {TAIL} largest designs, with its 95% Monte Carlo interval. "
    "exact_rate is the same slope for the exact standard error of the unconstrained estimate, and floor is "
    "the limit of that error (for a window that ends at the horizon, its value there).",
)
CURVE_NOTES = (
    "size is the number of steps, the length of the window, the divisor of D or the number of agents. exact "
    "is the standard error of the unconstrained estimate. mcse is a Monte Carlo standard error.",
)

_CHANGES = {
    "frequency": "more frequent sampling",
    "window": "a longer window",
    "noise": "less noise",
    "agents": "more pooled agents",
}
_listed = partial(joined, most=8)


def finding(summary: pd.DataFrame, *, game: bool) -> str:
    """A headline, then a paragraph for each regime."""
    regimes = dict(list(summary.groupby("regime", sort=False)))
    return "\n\n".join([_headline(regimes), *(_paragraph(*item, game) for item in regimes.items())])


def _headline(regimes: Mapping[str, pd.DataFrame]) -> str:
    def unanimous(verdict: str) -> list[str]:
        return [regime for regime, rows in regimes.items() if (rows.verdict == verdict).all()]

    sentences = []
    if falling := unanimous("consistent"):
        sentences.append(f"The error goes to zero with {_listed(map(_CHANGES.__getitem__, falling), 'or')}.")
    if flat := unanimous("plateau"):
        sentences.append(f"The error levels off with {_listed(map(_CHANGES.__getitem__, flat), 'or')}.")
    undecided = unanimous("inconclusive")
    for regime, rows in regimes.items():
        for reason, own in rows[rows.reason.isin(GROWS)].groupby("reason"):
            sentences.append(f"With {_CHANGES[regime]}, {reason} for {_listed(own.estimand)}.")
        if regime not in (*falling, *flat, *undecided):
            verdict = "consistent" if (rows.verdict == "consistent").any() else "plateau"
            does = "goes to zero" if verdict == "consistent" else "levels off"
            only = " only" * (verdict == "consistent" and not (rows.verdict == "inconclusive").any())
            names = _listed(rows.estimand[rows.verdict == verdict])
            sentences.append(f"With {_CHANGES[regime]}, the error {does} for {names}{only}.")
    if not sentences:
        return "The simulation does not settle whether the error goes to zero."
    return " ".join(sentences)


def _paragraph(regime: str, rows: pd.DataFrame, game: bool) -> str:
    sentences = []
    for (verdict, reason), own in rows.groupby(["verdict", "reason"], sort=False):
        if verdict == "consistent":
            rates = _listed(f"{row.estimand} (rate {row.rate:.2f})" for row in own.itertuples())
            sentences.append(f"the error keeps falling for {rates}")
        elif verdict == "plateau":
            levels = (
                f"{row.estimand} at {row.last_rmse:.3g} (exact floor {row.floor:.3g})"
                for row in own.itertuples()
            )
            sentences.append(f"{reason}: {_listed(levels)}")
        elif reason in GROWS:
            reached = _listed(f"{row.estimand} (to {row.last_rmse:.3g})" for row in own.itertuples())
            sentences.append(f"{reason} for {reached}")
        else:
            sentences.append(f"there is no verdict for {_listed(own.estimand)} ({reason})")
    text = f"With {_CHANGES[regime]}, {'; '.join(sentences)}."
    if game and regime == "frequency" and ((rows.verdict == "plateau") & (rows.floor > 0)).any():
        text += (
            " A path on a fixed horizon holds a finite amount of information, so the limits in Lemma 3.1 and "
            "Theorem 4.1 of Jin, Wang, Yao and Zhang do not hold here as stated."
        )
    if game and regime == "window":
        text += " A game ends at T, so this curve shows what waiting gains; it cannot show consistency."
    return text


def method(scenario: Scenario, base: GaussianTransitions, ladders: Mapping[str, Ladder], *, own: bool) -> str:
    """How the numbers were made."""
    game = base.mean_field is not None
    fitted = (
        "The estimator is the user's own; with several agents, its estimates are averaged."
        if own
        else "The estimator is unconstrained maximum likelihood, so no error set holds the error down."
    )
    paths = f"Each design has its own paths, drawn from the exact transitions. {fitted}"
    if game:
        paths += (
            " The agent starts at the population's mean and has the mean error. The population is "
            "infinite, and nobody modifies a strategy. The mean field is estimated at the end of the window."
        )

    grid = f"{len(base.times) - 1:,} steps on [0, {base.times[-1]:g}]"
    grid += " (the schedule, thinned)" * (len(base.times) < len(scenario.times))
    designs = []
    for regime, ladder in ladders.items():
        if ladder.rungs:
            sizes = f"{ladder.rungs[0].size:g} to {ladder.rungs[-1].size:g}"
            step = base.times[1] if ladder.bounded else scenario.times[1]
            pooled = " that share the mean error and the initial mean field" * game
            designs.append(
                {
                    "frequency": f"Frequency: {sizes} equal steps on [0, {base.times[-1]:g}].",
                    "window": f"Window: lengths {sizes} at the step {step:g}.",
                    "noise": f"Noise: D divided by {sizes}, with {grid}.",
                    "agents": f"Agents: {sizes} independent agents{pooled}, with {grid}.",
                }[regime]
            )
        if game and regime == "agents":
            designs.append(
                "The private error is then the belief less the pooled initial mean field. The figures "
                "hold for a finite population only while the pooled agents are few among it."
            )
        if ladder.dropped:
            designs.append(
                f"Under {regime}, {ladder.dropped} design(s) beyond double precision are left out."
            )

    rule = (
        f"A verdict is consistent if the rate's interval lies below {FALLING:g}, the error still falls "
        f"between the last two designs, and any bias beyond {BIAS_SIGMAS:g} Monte Carlo standard errors "
        f"falls too. It is a plateau if the interval lies above {FLAT:g}, or if such a bias has stopped the "
        f"fall. An error grows, which is inconclusive, if the interval lies above {-FLAT:g}, or that "
        f"between the last two designs above {-FALLING:g}. Exact theory never gives a verdict. It withholds "
        "one where the designs stop short of the limit. A bias much smaller than the last RMSE cannot be "
        "seen."
    )
    return "\n\n".join([paths, " ".join(designs), rule])
