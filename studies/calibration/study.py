"""Simulation-based calibration of the posterior, by the direct route and by PyMC."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ietdmfc.base.limits import check_count
from ietdmfc.base.output.files import StrPath
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo
from ietdmfc.diagnostics.verdicts.ranks import health_of, ranks_of
from ietdmfc.estimation.estimators import Estimator
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.calibration import findings, with_unknowns
from ietdmfc.studies.calibration.findings import DIRECT, DRAWS, LEVEL, PYMC, PYMC_DRAWS
from ietdmfc.studies.calibration.setting import with_known_coefficients
from ietdmfc.studies.framework.experiment import Experiment
from ietdmfc.studies.framework.lineup import with_own
from ietdmfc.studies.framework.record import Study, StudyKind
from ietdmfc.studies.framework.runner import Execution, Runner
from ietdmfc.studies.framework.shapes import check_kept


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

    With unknowns, their truths are drawn from their priors. There is then one design and one control.

    Parameters
    ----------
    scenario : Scenario
    replications : int, optional
        For the direct route: 5,000 by default, or fewer with more than two parameters. At most 200,000.
        With unknowns, as many as about three minutes on one core allow.
    seed : int
    finite : int, optional
        Simulate a game among so many agents, and fit their exact likelihood. By default, infinitely many.
    pymc_replications : int, optional
        For PyMC, where Λ bites: by default a tenth of ``replications``, up to 100. With 0 it is left out,
        which is the default with unknowns.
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
    as_given = Experiment(scenario, finite)
    experiment = with_unknowns.at_prior_medians(as_given) if as_given.has_unknowns else as_given
    runner = Runner(
        KIND,
        as_given,
        Execution(jobs, scheduler, checkpoint, progress),
        replications=_default_replications(experiment) if replications is None else replications,
        seed=seed,
        options={"pymc_replications": pymc_replications},
        objects={"estimators": estimators},
    )
    if pymc_replications is None:
        pymc_replications = 0 if experiment.has_unknowns else int(np.clip(runner.replications // 10, 2, 100))
    check_kept(max(runner.replications, check_count("pymc_replications", pymc_replications, least=0)))
    setting = (with_unknowns.setting if experiment.has_unknowns else with_known_coefficients)(experiment)
    designs = list(setting.designs)
    lineup = with_own(setting.posteriors, estimators)
    population = experiment.population()

    def run(
        part: str, designs: list[str], chosen: list[str], count: int, draws: int, block: int
    ) -> MonteCarlo:
        return runner.monte_carlo(
            part,
            {design: setting.designs[design] for design in designs},
            {name: setting.ranked(lineup[name], draws) for name in chosen},
            replications=count,
            levels=(LEVEL,),
            keep=count,
            statistics={"ranks": ranks_of, "health": health_of},
            block=block,
        )

    quick = [name for name in lineup if name != PYMC]
    direct = run(DIRECT, designs, quick, runner.replications, DRAWS, setting.block)
    series = list(findings.series_of(direct, DRAWS, setting.known, setting.quantities))
    health = None
    if pymc_replications:
        chains = run(PYMC, designs[:1], [PYMC], pymc_replications, PYMC_DRAWS, 4)
        series += findings.series_of(chains, PYMC_DRAWS, setting.known, setting.quantities)
        health = chains.draws(designs[0], PYMC).statistics.get("health")
    series.sort(key=lambda one: (designs.index(one.key[0]), list(lineup).index(one.key[1])))
    rows, points, count = findings.judged(series)

    results = {"verdicts": findings.verdicts(rows)}
    if setting.noises is not None:
        results["factor_on_D"] = setting.noises.factor_on_D.iloc[0]
    return runner.finish(
        findings.ranking(rows),
        [population, *setting.conditions, findings.controls(rows)],
        findings.tables(rows, setting.noises, health, count),
        method=f"{setting.method}\n\n{findings.on_tests(count, pymc=bool(pymc_replications))}",
        results=results,
        data={"ranks": points},
    )


KIND = StudyKind("calibration", "Calibration of the posterior", calibration_study, findings.UNPRINTED)


def _default_replications(experiment: Experiment) -> int:
    """Fewer with more than two parameters, where each posterior must be sampled."""
    if experiment.has_unknowns:
        return with_unknowns.default_replications(experiment)
    size = len(experiment.scenario.parameters)
    return 5000 if size <= 2 else int(np.clip(100 * (640 // size**2), 100, 2000))
