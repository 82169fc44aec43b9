"""Simulation-based calibration of the posterior, by the direct route and by PyMC."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ietdmfc.base.limits import check_count
from ietdmfc.base.output.files import StrPath
from ietdmfc.diagnostics.montecarlo.conditions import Condition
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo
from ietdmfc.diagnostics.verdicts.ranks import (
    QUANTITIES,
    Ranked,
    ShortChains,
    WithoutTheData,
    WithoutTheSet,
    biting_noise,
    health_of,
    noisier,
    ranks_of,
    share_outside,
)
from ietdmfc.estimation.estimators import Estimator, Method
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.calibration import findings
from ietdmfc.studies.calibration.findings import (
    BITING,
    DIRECT,
    DRAWS,
    GIVEN,
    LEVEL,
    NO_DATA,
    NO_SET,
    PYMC,
    PYMC_DRAWS,
)
from ietdmfc.studies.framework.experiment import Experiment, estimable, left_out
from ietdmfc.studies.framework.lineup import block_for, with_own
from ietdmfc.studies.framework.record import Study, StudyKind
from ietdmfc.studies.framework.runner import Execution, Runner
from ietdmfc.studies.framework.shapes import STAND_IN, check_kept, error_set_or_box


def calibration_study(
    scenario: Scenario,
    *,
    replications: int | None = None,
    seed: int = 0,
    finite: int | None = None,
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
    scenario : Scenario
    replications : int, optional
        For the direct route: 5,000 by default, or fewer with more than two parameters. At most 200,000.
    seed : int
    finite : int, optional
        Simulate a game among so many agents, and fit their exact likelihood. By default, infinitely many.
    pymc_replications : int, optional
        For PyMC, where Λ bites: by default a tenth of ``replications``, up to 100. With 0 it is left out.
    estimators : dict of ``(model, paths, belief, rng) -> result``, optional
        Further posteriors, as in `monte_carlo`. A result also needs ``draws(count, rng)``, which gives
        independent draws with the shape (agent, draw, parameter).
    jobs, scheduler, progress
        As in `monte_carlo`.
    checkpoint : path, optional
        A folder in which progress is kept. The same call resumes from it.

    Returns
    -------
    Study
        Its ``results["verdicts"]`` maps design → posterior → verdict.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> study = mf.calibration_study(mf.example("ou"), replications=100, pymc_replications=0)
    >>> study.results["verdicts"]["as given"]
    {'direct': 'no departure', 'control: no error set': 'no departure', 'control: no data': 'departs'}
    """
    experiment = Experiment(scenario, finite)
    runner = Runner(
        KIND,
        experiment,
        Execution(jobs, scheduler, checkpoint, progress),
        replications=_default_replications(experiment) if replications is None else replications,
        seed=seed,
        options={"pymc_replications": pymc_replications},
        objects={"estimators": estimators},
    )
    if pymc_replications is None:
        pymc_replications = int(np.clip(runner.replications // 10, 2, 100))
    check_kept(max(runner.replications, check_count("pymc_replications", pymc_replications, least=0)))
    model = experiment.model
    known = estimable(model, mean_field=False)
    error_set = error_set_or_box(scenario, model)
    outside = share_outside(error_set, design_of(model).factor)
    noises = {BITING: biting_noise(outside), GIVEN: 1.0}
    # Neither the first state nor the belief changes the law of the ranks, so no population is needed.
    belief = 0.0 if experiment.is_game else None
    conditions = {
        name: Condition(noisier(model, noise), 0.0, error_set.sample, belief)
        for name, noise in noises.items()
    }
    built_in: dict[str, Estimator] = {
        DIRECT: Method("bayes", error_set),
        PYMC: ShortChains(error_set),
        NO_SET: WithoutTheSet(),
        NO_DATA: WithoutTheData(error_set),
    }
    lineup = with_own(built_in, estimators)
    population = experiment.population()

    def run(
        part: str, designs: list[str], chosen: list[str], count: int, draws: int, block: int
    ) -> MonteCarlo:
        return runner.monte_carlo(
            part,
            {design: conditions[design] for design in designs},
            {name: Ranked(lineup[name], error_set, draws) for name in chosen},
            replications=count,
            levels=(LEVEL,),
            keep=count,
            statistics={"ranks": ranks_of, "health": health_of},
            block=block,
        )

    quick = [name for name in lineup if name != PYMC]
    direct = run(DIRECT, list(conditions), quick, runner.replications, DRAWS, block_for(model))
    series = list(findings.series_of(direct, DRAWS, known, QUANTITIES))
    health = None
    if pymc_replications:
        chains = run(PYMC, [BITING], [PYMC], pymc_replications, PYMC_DRAWS, 4)
        series += findings.series_of(chains, PYMC_DRAWS, known, QUANTITIES)
        health = chains.draws(BITING, PYMC).statistics.get("health")
    series.sort(key=lambda one: (list(conditions).index(one.key[0]), list(lineup).index(one.key[1])))
    rows, points, count = findings.judged(series)

    designs = pd.DataFrame(
        {"design": name, "factor_on_D": noise, "outside": outside(noise)} for name, noise in noises.items()
    )
    return runner.finish(
        findings.ranking(rows),
        [
            population,
            STAND_IN if scenario.error_set is None else "",
            f"The prior is flat on Λ, and the noise is as given or {noises[BITING]:g} times that, where Λ "
            "bites.",
            findings.controls(rows),
            left_out(model, known),
        ],
        findings.tables(rows, designs, health, count),
        method=findings.method(count, pymc=bool(pymc_replications)),
        results={"verdicts": findings.verdicts(rows), "factor_on_D": noises[BITING]},
        data={"ranks": points},
    )


KIND = StudyKind(
    "calibration",
    "Calibration of the posterior",
    calibration_study,
    f"{__package__}.figures",
    findings.UNPRINTED,
)


def _default_replications(experiment: Experiment) -> int:
    """Fewer with more than two parameters, where each posterior must be sampled."""
    size = len(experiment.scenario.parameters)
    return 5000 if size <= 2 else int(np.clip(100 * (640 // size**2), 100, 2000))
