"""The verdicts and tables of a calibration study."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import binomtest

from ietdmfc.base.arrays import Array, Mask
from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo
from ietdmfc.diagnostics.verdicts.ranks import CHAINS, KEPT, TUNE, rank_ecdf
from ietdmfc.studies.framework.multiplicity import FAMILY_ERROR
from ietdmfc.studies.framework.ranking import Question, Ranking, case_names, rank
from ietdmfc.studies.framework.shapes import DEPARTS, PASSES, bonferroni, gap_mcse, verdict_of

BITING, GIVEN = "biting", "as given"
DIRECT, PYMC, NO_SET, NO_DATA = "direct", "pymc", "control: no error set", "control: no data"
CONTROLS = {NO_SET: "Λ", NO_DATA: "the data"}
KEYS = ["design", "posterior", "quantity"]
MEASURED = ["gap", "band", "p_value", "coverage", "coverage_mcse", "coverage_p_value"]
#: Among how many draws the truth is ranked. PyMC's are few, so that they lie far apart in the chains.
DRAWS, PYMC_DRAWS = 99, 19
LEVEL = 0.95

UNPRINTED = {"tests": ["n", "band"]}
_GAP = (
    "The gap is the largest distance of the ranks' ECDF from the uniform one, and the band its greatest "
    "half-width: a miscalibration well below that can go unseen."
)


class Ranks(NamedTuple):
    """One quantity's ranks among ``draws``, and for a parameter whether each interval holds the truth."""

    key: tuple[str, str, str]
    ranks: Array
    draws: int
    covered: Mask | None


def verdicts(rows: pd.DataFrame) -> dict[str, Any]:
    """Design → posterior → verdict."""
    found: dict[str, Any] = {}
    for (design, posterior), own in rows.groupby(KEYS[:2], sort=False):
        found.setdefault(design, {})[posterior] = verdict_of(own)
    return found


def series_of(run: MonteCarlo, draws: int, known: Mask, quantities: Sequence[str]) -> Iterator[Ranks]:
    """The ranks of the ``known`` parameters and the other ``quantities``, by design and posterior."""
    for design in run.conditions:
        parameters = [name for name, seen in zip(run.estimands[design], known, strict=True) if seen]
        # A parameter may bear the name of one of the other quantities.
        names = parameters + [f"{name} of θ" if name in parameters else name for name in quantities]
        for posterior in run.estimators:
            kept = run.draws(design, posterior)
            ranks = kept.statistics.get("ranks", np.full((run.replications, len(names)), np.nan))
            good = ~np.isnan(kept.estimate).any(axis=1)
            covered = kept.covered[good, :, 0][:, known]
            for k, name in enumerate(names):
                hits = covered[:, k] if k < len(parameters) else None
                yield Ranks((design, posterior, name), ranks[good, k], draws, hits)


def judged(series: Sequence[Ranks]) -> tuple[pd.DataFrame, pd.DataFrame, int]:
    """A row for each quantity, a row for each point of its ECDF, and the number of tests made."""
    count = sum(1 if one.covered is None else 2 for one in series)
    rows, plots = [], []
    for key, ranks, draws, covered in series:
        head = dict(zip(KEYS, key, strict=True))
        size = len(ranks)
        row = head | {"n": size} | dict.fromkeys(MEASURED, np.nan)
        if size:
            curve = rank_ecdf(ranks, draws, FAMILY_ERROR / count)
            row |= {"gap": np.abs(curve.excess).max(), "band": curve.upper.max(), "p_value": curve.p_value}
            plots.append(pd.DataFrame(head | curve._asdict()).drop(columns="p_value"))
        if size and covered is not None:
            share = covered.mean()
            row |= {"coverage": share, "coverage_mcse": (share * (1 - share) / size) ** 0.5}
            row |= {"coverage_p_value": binomtest(int(covered.sum()), size, LEVEL).pvalue}
        rows.append(row)
    frame = pd.DataFrame(rows)
    frame["rejected"] = frame[["p_value", "coverage_p_value"]].min(axis=1) <= FAMILY_ERROR / count
    return frame, pd.concat(plots, ignore_index=True), count


def tables(
    rows: pd.DataFrame, designs: pd.DataFrame | None, health: Array | None, count: int
) -> dict[str, Table]:
    """The study's tables. ``health`` has PyMC's least ESS and its divergences in each replication."""
    summary = [
        {
            "design": design,
            "posterior": posterior,
            "n": own.n.max(),
            "gap": own.gap.max(),
            "band": own.band.max(),
        }
        | {"least_coverage": own.coverage.min(), "verdict": verdict_of(own)}
        for (design, posterior), own in rows.groupby(KEYS[:2], sort=False)
    ]
    controls = (
        "The controls are wrong on purpose. Where one shows no departure, the design cannot see its fault."
    )
    covers = f"Coverage is that of the {LEVEL:.0%} credible interval, over truths drawn from its prior."
    outside = "The share of unconstrained estimates that fall outside Λ is from a pilot sample."
    found = {
        "summary": Table(pd.DataFrame(summary), "Calibration of each posterior", (_GAP, covers, controls))
    }
    if designs is not None:
        found["designs"] = Table(designs, "How far Λ bites", (outside,))
    found["tests"] = Table(rows, "Every ranked quantity", (_GAP, covers, bonferroni(count)))
    if health is not None:
        size, divergences = health[~np.isnan(health[:, 1])].T
        row = {
            "runs": len(size),
            "ranked_draws": PYMC_DRAWS,
            "least_ess": size.min(),
            "median_ess": np.median(size),
        }
        note = "ESS is the least bulk effective sample size among the parameters of a run."
        found["sampler"] = Table(
            pd.DataFrame([row | {"divergences": int(divergences.sum())}]), "PyMC's runs", (note,)
        )
    return found


def ranking(rows: pd.DataFrame) -> Ranking:
    """The posteriors, without the controls, by how far their ranks are from uniform."""
    question = Question(
        subjects="posterior",
        opening="The calibration of the posterior",
        answers={PASSES: "shows no fault for", DEPARTS: "fails for"},
        neutral=PASSES,
        title="Posteriors by their distance from calibration",
        note=f"A case is a ranked quantity in one design. {_GAP}",
    )
    rows = rows[~rows.posterior.isin(CONTROLS)]
    cases = pd.DataFrame(
        {
            "subject": rows.posterior,
            "verdict": [verdict_of(rows.loc[[k]]) for k in rows.index],
            "case": case_names(rows, ["quantity", "design"]),
            "loss": rows.gap / rows.band,
            "n": rows.n,
            "gap": rows.gap,
            "gap_mcse": rows.n.map(gap_mcse),
            "band": rows.band,
        }
    )
    return rank(question, cases)


def controls(rows: pd.DataFrame) -> str:
    """The condition that says whether the study was large enough to catch its own wrong posteriors."""
    run = [name for name in CONTROLS if (rows.posterior == name).any()]
    missed = [CONTROLS[name] for name in run if not rows.rejected[rows.posterior == name].any()]
    if missed:
        return f"The run is too small to vouch: it passes a posterior without {' or '.join(missed)}."
    return (
        f"The study catches a posterior that ignores {' or '.join(CONTROLS[name] for name in run)}, but can "
        f"miss a gap below about {rows.band[rows.posterior == DIRECT].max():.2g}."
    )


def on_tests(count: int, *, pymc: bool) -> str:
    """The paragraph of the method that is about the ranks and their tests."""
    chains = (
        f" PyMC runs {CHAINS} chains of {KEPT} draws after {TUNE} of warm-up, fewer than in a fit, and the "
        f"truth is ranked among {PYMC_DRAWS} evenly spaced ones."
    )
    return (
        f"If a posterior is right, the truth ranks uniformly among {DRAWS} of its draws."
        f"{chains if pymc else ''} The ECDF of each set of ranks is tested against an exact band, and the "
        f"coverage of each credible interval by an exact binomial test. {bonferroni(count)}"
    )
