"""Simulation-based calibration of the posterior, by the direct route and by PyMC."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import binomtest

from ietdmfc.base.arrays import Array, Mask
from ietdmfc.base.limits import check_count
from ietdmfc.base.output.files import StrPath
from ietdmfc.diagnostics.montecarlo.conditions import Condition
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo, monte_carlo
from ietdmfc.diagnostics.verdicts.ranks import (
    QUANTITIES,
    Ranked,
    ShortChains,
    WithoutTheData,
    WithoutTheSet,
    biting_noise,
    health_of,
    noisier,
    rank_ecdf,
    ranks_of,
    share_outside,
)
from ietdmfc.estimation.estimators import Estimator, Method
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.calibration import findings as words
from ietdmfc.studies.calibration.findings import (
    BITING,
    DIRECT,
    DRAWS,
    GIVEN,
    KEYS,
    LEVEL,
    NO_DATA,
    NO_SET,
    PYMC,
    PYMC_DRAWS,
)
from ietdmfc.studies.framework.manifest import check_scenario, make_manifest
from ietdmfc.studies.framework.multiplicity import FAMILY_ERROR
from ietdmfc.studies.framework.placements import block_for, estimable, failures_table, unidentified, with_own
from ietdmfc.studies.framework.result import Study
from ietdmfc.studies.framework.resuming import checkpoint_file
from ietdmfc.studies.framework.shapes import check_kept, with_error_set


class _Series(NamedTuple):
    """One quantity's ranks among ``draws``, and for a parameter whether each interval holds the truth."""

    key: tuple[str, str, str]
    ranks: Array
    draws: int
    covered: Mask | None


def calibration_study(
    scenario: Scenario,
    *,
    replications: int | None = None,
    seed: int = 0,
    pymc_replications: int | None = None,
    estimators: Mapping[str, Estimator] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> Study:
    """Check the posterior under the flat prior on Λ: a truth drawn from Λ must rank uniformly in it.

    There are two designs: the scenario as given, and the same with D scaled until half of the unconstrained
    estimates fall outside Λ. Two posteriors that are wrong on purpose show what each design can detect. If
    the scenario has no error set, a box of 10 standard errors around its truth stands in.

    Parameters
    ----------
    replications : int, optional
        For the direct route: 5,000 by default, or fewer with more than two parameters. At most 200,000.
    pymc_replications : int, optional
        For PyMC, where Λ bites: by default a tenth of ``replications``, up to 100. With 0 it is left out.
    estimators : dict of ``(model, paths, belief, rng) -> result``, optional
        Further posteriors, as in `monte_carlo`. A result also needs ``draws(count, rng)``, which gives
        independent draws with the shape (agent, draw, parameter).
    jobs, scheduler, progress
        As in `monte_carlo`.
    checkpoint : path, optional
        A folder in which progress is kept. The same call resumes from it.
    """
    size = len(check_scenario(scenario).parameters)
    if replications is None:
        replications = 5000 if size <= 2 else int(np.clip(100 * (640 // size**2), 100, 2000))
    options = {"pymc_replications": pymc_replications}
    unstored = ["estimators"] * bool(estimators)
    manifest = make_manifest(
        "calibration", scenario, replications=replications, seed=seed, options=options, unstored=unstored
    )
    slow = int(np.clip(replications // 10, 2, 100)) if pymc_replications is None else pymc_replications
    check_kept(max(replications, check_count("pymc_replications", slow, least=0)))
    model = scenario.transitions()
    known = estimable(model, mean_field=False)
    error_set = with_error_set(scenario, model).require_error_set()
    outside = share_outside(error_set, design_of(model).factor)
    noises = {BITING: biting_noise(outside), GIVEN: 1.0}
    # Neither the first state nor the belief changes the law of the ranks, so no population is needed.
    start, belief = 0.0, None if model.mean_field is None else 0.0
    conditions = {
        name: Condition(noisier(model, noise), start, error_set.sample, belief)
        for name, noise in noises.items()
    }
    built_in: dict[str, Estimator] = {DIRECT: Method("bayes", error_set), PYMC: ShortChains(error_set)}
    fitters = with_own(built_in | {NO_SET: WithoutTheSet(), NO_DATA: WithoutTheData(error_set)}, estimators)

    def run(
        name: str, designs: list[str], chosen: list[str], count: int, draws: int, block: int
    ) -> MonteCarlo:
        return monte_carlo(
            {design: conditions[design] for design in designs},
            {key: Ranked(fitters[key], error_set, draws) for key in chosen},
            replications=count,
            seed=seed,
            levels=(LEVEL,),
            keep=count,
            statistics={"ranks": ranks_of, "health": health_of},
            block=block,
            jobs=jobs,
            scheduler=scheduler,
            checkpoint=checkpoint_file(checkpoint, name),
            progress=progress,
        )

    quick = [name for name in fitters if name != PYMC]
    runs = {DRAWS: run(DIRECT, list(conditions), quick, replications, DRAWS, block_for(model))}
    if slow:
        runs[PYMC_DRAWS] = run(PYMC, [BITING], [PYMC], slow, PYMC_DRAWS, 4)
    series = [one for draws, done in runs.items() for one in _series(done, draws, known)]
    series.sort(key=lambda one: (list(conditions).index(one.key[0]), list(fitters).index(one.key[1])))
    rows, points, count = _judge(series)

    designs = [
        {"design": name, "factor_on_D": noise, "outside": outside(noise)} for name, noise in noises.items()
    ]
    health = runs[PYMC_DRAWS].draws(BITING, PYMC).statistics.get("health") if slow else None
    tables = words.tables(rows, pd.DataFrame(designs), health, count) | failures_table(list(runs.values()))
    left_out = unidentified(model, known)
    return Study(
        finding=words.finding(rows, tables, left_out, stand_in=scenario.error_set is None),
        method=words.method(count, pymc=bool(slow)),
        tables=tables,
        results={"verdicts": words.verdicts(rows), "factor_on_D": noises[BITING]},
        data={"ranks": points},
        manifest=manifest,
    )


def _series(run: MonteCarlo, draws: int, known: Mask) -> Iterator[_Series]:
    for design in run.conditions:
        parameters = [name for name, seen in zip(run.estimands[design], known, strict=True) if seen]
        # A parameter may bear the name of one of the other quantities.
        names = parameters + [name + " of θ" * (name in parameters) for name in QUANTITIES]
        for posterior in run.estimators:
            kept = run.draws(design, posterior)
            ranks = kept.statistics.get("ranks", np.full((run.replications, len(names)), np.nan))
            good = ~np.isnan(kept.estimate).any(axis=1)
            covered = kept.covered[good, :, 0][:, known]
            for k, name in enumerate(names):
                hits = covered[:, k] if k < len(parameters) else None
                yield _Series((design, posterior, name), ranks[good, k], draws, hits)


def _judge(series: list[_Series]) -> tuple[pd.DataFrame, pd.DataFrame, int]:
    """A row for each quantity, a row for each point of its ECDF, and the number of tests made."""
    count = sum(1 + (one.covered is not None) for one in series)
    rows, plots = [], []
    for key, ranks, draws, covered in series:
        head, size = dict(zip(KEYS, key, strict=True)), len(ranks)
        row = head | {"n": size} | dict.fromkeys(words.MEASURED, np.nan)
        if size:
            curve = rank_ecdf(ranks, draws, FAMILY_ERROR / count)
            row |= {"gap": np.abs(curve.excess).max(), "band": curve.upper.max(), "p_value": curve.p_value}
            plots.append(pd.DataFrame(head | curve._asdict()).drop(columns="p_value"))
        if size and covered is not None:
            share, test = covered.mean(), binomtest(int(covered.sum()), size, LEVEL)
            row |= {"coverage": share, "coverage_mcse": (share * (1 - share) / size) ** 0.5}
            row |= {"coverage_p_value": test.pvalue}
        rows.append(row)
    frame = pd.DataFrame(rows)
    frame["rejected"] = frame[["p_value", "coverage_p_value"]].min(axis=1) <= FAMILY_ERROR / count
    return frame, pd.concat(plots, ignore_index=True), count
