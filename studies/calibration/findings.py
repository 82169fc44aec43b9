"""The tables of a calibration study, and what they say in words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.arrays import Array
from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.verdicts.ranks import CHAINS, KEPT, TUNE
from ietdmfc.studies.framework.multiplicity import joined
from ietdmfc.studies.framework.placements import caveats
from ietdmfc.studies.framework.shapes import STAND_IN, bonferroni, verdict_of

BITING, GIVEN = "biting", "as given"
DIRECT, PYMC, NO_SET, NO_DATA = "direct", "pymc", "control: no error set", "control: no data"
CONTROLS = {NO_SET: "ignores Λ", NO_DATA: "ignores the data"}
KEYS = ["design", "posterior", "quantity"]
MEASURED = ["gap", "band", "p_value", "coverage", "coverage_mcse", "coverage_p_value"]
#: Among how many draws the truth is ranked. PyMC's are few, so that they lie far apart in the chains.
DRAWS, PYMC_DRAWS = 99, 19
LEVEL = 0.95

_NAMES = {DIRECT: "the direct route", PYMC: "PyMC"}
_GAP = (
    "gap is the largest distance of the ranks' ECDF from the uniform one, and band the greatest half-width "
    "of its band: a miscalibration well below that can go unseen."
)


def verdicts(rows: pd.DataFrame) -> dict[str, Any]:
    """Design → posterior → verdict."""
    found: dict[str, Any] = {}
    for (design, posterior), own in rows.groupby(KEYS[:2], sort=False):
        found.setdefault(design, {})[posterior] = verdict_of(own)
    return found


def tables(rows: pd.DataFrame, designs: pd.DataFrame, health: Array | None, count: int) -> dict[str, Table]:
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
    covers = f"coverage is that of the {LEVEL:.0%} credible interval, over truths drawn from the prior."
    outside = "outside is the share of unconstrained estimates that fall outside Λ, in a pilot sample."
    found = {
        "summary": Table(pd.DataFrame(summary), "Calibration of each posterior", (_GAP, covers, controls)),
        "designs": Table(designs, "How far Λ bites", (outside,)),
        "tests": Table(rows, "Every ranked quantity", (_GAP, covers, bonferroni(count))),
    }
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


def _headline(rows: pd.DataFrame) -> str:
    passed, parts = [], []
    for posterior, own in rows[~rows.posterior.isin(CONTROLS)].groupby("posterior", sort=False):
        name, bad = _NAMES.get(posterior, posterior), own[own.rejected]
        if len(bad):
            where = joined("where Λ bites" if design == BITING else "as given" for design in bad.design)
            parts.append(
                f"The posterior by {name} is not calibrated: it fails for {joined(bad.quantity)}, {where}."
            )
        elif own.n.any():
            passed.append(f"{name} ({own.n.max():,} replications)")
        else:
            parts.append(f"The posterior by {name} failed in every replication, so it is untested.")
    return " ".join(
        parts + [f"No miscalibration was found in the posterior by {joined(passed)}."] * bool(passed)
    )


def _controls(rows: pd.DataFrame) -> str:
    parts = []
    for posterior, fault in CONTROLS.items():
        own = rows[rows.posterior == posterior]
        caught = own[own.rejected]
        by = joined(caught.quantity, most=3)
        if caught.empty:
            outcome = "is not caught, so this run is too small to vouch for that part of a posterior"
        elif caught.design.nunique() == 2:
            outcome = f"is caught in both designs, by {by}"
        elif caught.design.iloc[0] == BITING:
            outcome = f"is caught where Λ bites, by {by}, but passes on the scenario as given"
        else:
            outcome = f"is caught on the scenario as given, by {by}, but passes where Λ bites"
        parts.append(f"A control that {fault} {outcome}.")
    return " ".join(parts)


def _resolution(rows: pd.DataFrame, sampler: Table | None) -> str:
    widths = [
        f"{own.band.max():.3f} for {_NAMES[posterior]}"
        for posterior, own in rows[rows.posterior.isin(_NAMES) & (rows.n > 0)].groupby(
            "posterior", sort=False
        )
    ]
    parts = [
        f"The band around the ranks' ECDF has a half-width of up to {joined(widths)}; "
        "a smaller fault can go unseen."
    ]
    if sampler is not None:
        runs = sampler.frame.iloc[0]
        parts.append(
            f"PyMC's runs had {runs.divergences:,.0f} divergences, and a median effective size of "
            f"{runs.median_ess:.0f} for the {PYMC_DRAWS} draws that are ranked."
        )
    return " ".join(parts) * bool(widths)


def finding(
    rows: pd.DataFrame, tables: Mapping[str, Table], left_out: Sequence[str], *, stand_in: bool
) -> str:
    """What the study found."""
    designs = tables["designs"].frame.set_index("design")
    design = f"{STAND_IN} " * stand_in + (
        f"On the scenario as given, {designs.outside[GIVEN]:.1%} of unconstrained estimates fall outside Λ. "
        f"With D multiplied by {designs.factor_on_D[BITING]:g} the share is "
        f"{designs.outside[BITING]:.0%}, and Λ bites. "
    )
    parts = [_headline(rows), design + _controls(rows), _resolution(rows, tables.get("sampler"))]
    return "\n\n".join(filter(None, [*parts, caveats(tables, left_out)]))


def method(count: int, *, pymc: bool) -> str:
    """How the numbers were made."""
    chains = (
        f" PyMC runs {CHAINS} chains of {KEPT} draws after {TUNE} of warm-up, fewer than in a fit, and the "
        f"truth is ranked among {PYMC_DRAWS} evenly spaced ones."
    )
    return (
        "Each replication draws θ uniformly from Λ, simulates a path exactly from the limit model on the "
        "schedule's grid, and computes the posterior under the flat prior on Λ. If that is right, the truth "
        f"ranks uniformly among {DRAWS} posterior draws, in any function of θ and the data."
        f"{chains * pymc}\n\n"
        "The functions are each parameter; the misfit, which is the squared Mahalanobis distance from the "
        "unconstrained estimate; and the gauge, which is 0 at the centre of Λ and 1 on its edge. The "
        "parameters alone would not do: their ranks are exactly uniform also for a posterior that ignores Λ "
        "or the data.\n\n"
        "The ECDF of each set of ranks is tested against an exact band, and the coverage of each credible "
        f"interval by an exact binomial test. {bonferroni(count)}"
    )
