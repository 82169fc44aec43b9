"""The one runner of all studies: it keeps the manifest, runs the simulations and accounts for failures."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ietdmfc.base.arrays import Mask
from ietdmfc.base.output.files import StrPath
from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.montecarlo.conditions import Condition
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo, monte_carlo
from ietdmfc.diagnostics.montecarlo.listings import measure_cells
from ietdmfc.diagnostics.montecarlo.quantiles import quantile_measures
from ietdmfc.diagnostics.parallel.accumulators import Average
from ietdmfc.diagnostics.parallel.blocks import BlockFunction, replicate
from ietdmfc.diagnostics.parallel.pace import expecting
from ietdmfc.diagnostics.verdicts.ranks import gauge
from ietdmfc.estimation.estimators import Estimator
from ietdmfc.estimation.sets.error_sets import Box
from ietdmfc.studies.framework.experiment import Experiment
from ietdmfc.studies.framework.manifest import make_manifest
from ietdmfc.studies.framework.ranking import Ranking, joined
from ietdmfc.studies.framework.record import Study, StudyKind
from ietdmfc.studies.framework.resuming import checkpoint_file
from ietdmfc.studies.framework.shapes import check_kept

#: Sentences for the method and the notes of any study with unknowns.
ON_FITS = "Each fit starts where a user's would, and is not told the truth."
ON_QUANTILES = (
    "An error may have no variance, so it is measured by the size that 80% of errors stay within. A fit that "
    "failed counts as an infinite error, and as a miss."
)
# An estimate is at a bound if it has gone all but this share of the way there from the truth.
_AT_BOUND = 1e-9
_ON_EDGE = 1e-7


class Execution(NamedTuple):
    """Where the work runs and where its progress is kept. None of it changes a number."""

    jobs: int
    scheduler: str | None
    checkpoint: StrPath | None
    progress: bool


class Runner:
    """One run of a study. Make it before the long work, since it checks the replications and the seed.

    Parameters
    ----------
    options : mapping, optional
        The keywords of the study's function that shape its results, as it takes them back from JSON.
    objects : mapping, optional
        Its keywords that take Python objects, which no manifest can hold.
    """

    def __init__(
        self,
        kind: StudyKind,
        experiment: Experiment,
        execution: Execution,
        *,
        replications: int,
        seed: int,
        options: Mapping[str, Any] | None = None,
        objects: Mapping[str, object] | None = None,
    ) -> None:
        self.kind = kind
        self.experiment = experiment
        self.execution = execution
        self.runs: list[MonteCarlo] = []
        self._ahead = 0
        self.manifest = make_manifest(
            kind.name,
            experiment.scenario,
            replications=replications,
            seed=seed,
            options={**(options or {}), **experiment.options},
            unstored=[name for name, given in (objects or {}).items() if given],
        )

    @property
    def replications(self) -> int:
        """The number for each condition."""
        return int(self.manifest["replications"])

    def expect(self, conditions: int) -> None:
        """Say how many ``conditions`` all the parts have, so that the first can forecast the time of all."""
        self._ahead = conditions * self.replications

    def _settings(self, part: str) -> dict[str, Any]:
        checkpoint = checkpoint_file(self.execution.checkpoint, part)
        execution = self.execution._replace(checkpoint=checkpoint)
        return {"replications": self.replications, "seed": self.manifest["seed"], **execution._asdict()}

    def monte_carlo(
        self,
        part: str,
        conditions: Mapping[str, Condition],
        estimators: Mapping[str, Estimator],
        **design: Any,
    ) -> MonteCarlo:
        """Run one ``part`` of the study, which names its checkpoint. ``design`` goes to `monte_carlo`."""
        settings = self._settings(part) | design
        if self.experiment.has_unknowns:
            # Quantiles need every replication.
            check_kept(settings["replications"])
            settings["keep"] = settings["replications"]
        with expecting(self._ahead):
            run = monte_carlo(conditions, estimators, **settings)
        self._ahead -= run.replications * len(conditions)
        self.runs.append(run)
        return run

    def replicate(
        self, part: str, functions: Mapping[str, BlockFunction], block: int
    ) -> dict[str, dict[str, Average]]:
        """Run a ``part`` that averages a simulation of its own, and has no estimators."""
        return replicate(functions, block=block, **self._settings(part))

    def cells(
        self, run: MonteCarlo, condition: str, estimator: str, k: int, level: float | None = None
    ) -> dict[str, Any]:
        """With unknowns, the counts and the measures of estimand ``k``, as the cells of a row."""
        draws = run.draws(condition, estimator)
        failed = int(run.failed(condition, estimator)[k])
        failures = run.failures().frame.query("condition == @condition and estimator == @estimator")
        # An estimator need not estimate everything, and what it leaves out has not failed.
        always_failed = failures.failed.sum() == run.replications
        left_out = failed == run.replications and not always_failed
        counts = {
            "n": 0 if left_out else run.replications,
            "failed": 0 if left_out else failed,
            "at_bound": int(self._at_bound(run, condition, estimator)[:, k].sum()),
        }
        position = 0 if level is None else run.levels.index(level)
        return counts | measure_cells(quantile_measures(draws, k, position), ())

    def _at_bound(self, run: MonteCarlo, condition: str, estimator: str) -> Mask:
        """Which estimates lie at a bound of their parameter, (replication, parameter)."""
        draws, bounds = run.draws(condition, estimator), self.experiment.bounds
        # Pooled agents of a game share other parameters than those that Λ bounds.
        bounded = np.isin(run.estimands[condition], self.experiment.parameters)
        reach = _AT_BOUND * np.abs(np.nan_to_num(draws.truth[..., None] - bounds, posinf=0, neginf=0))
        found = np.asarray((np.abs(draws.estimate[..., None] - bounds) <= reach).any(axis=-1) & bounded)
        error_set, count = self.experiment.scenario.error_set, len(self.experiment.scenario.parameters)
        if error_set is not None and not isinstance(error_set, Box) and bounded.all():
            # A side that is curved or slanted bounds all of θ at once.
            outwards = gauge(error_set, bounded[:count], draws.estimate[:, :count])
            found[:, :count] |= (np.abs(outwards - 1) <= _ON_EDGE)[:, None]
        return found

    def _troubles(self, failures: pd.DataFrame) -> Iterator[str]:
        """The conditions of the finding that count the fits which failed, or ended at a bound."""
        fits, failed, at_bound = Counter[str](), Counter[str](), Counter[str]()
        for row in failures.itertuples():
            failed[row.estimator] += row.failed
        for run in self.runs:
            for condition, name in product(run.conditions, run.estimators):
                fits[name] += run.replications
                if self.experiment.has_unknowns:
                    at_bound[name] += int(self._at_bound(run, condition, name).any(axis=1).sum())
        caution = "" if self.experiment.has_unknowns else ", which can flatter an estimator"
        yield _counted(f"Some fits failed{caution}", failed, fits)
        yield _counted("Some fits ended at a bound", at_bound, fits)

    def finish(
        self, ranking: Ranking, conditions: Iterable[str], tables: Mapping[str, Table], **parts: Any
    ) -> Study:
        """The study, with its failures added to its ``tables`` and to the ``conditions`` of its finding.

        ``parts`` are the other fields of `Study`. A condition that is empty is left out.
        """
        tables, conditions = dict(tables), list(conditions)
        failures = pd.DataFrame([row for run in self.runs for row in run.failures().frame.to_dict("records")])
        if len(failures):
            tables["failures"] = Table(failures, "Failed replications", ("The first is counted from 0.",))
        conditions += self._troubles(failures)
        paragraphs = [ranking.sentence, " ".join(filter(None, conditions))]
        return Study(
            definition=self.kind,
            finding="\n\n".join(filter(None, paragraphs)),
            tables=tables | {"ranking": ranking.table},
            manifest=self.manifest,
            **parts,
        )


def _counted(opening: str, counts: Mapping[str, int], fits: Mapping[str, int]) -> str:
    listed = joined(f"{count:,} of {fits[name]:,} for {name}" for name, count in counts.items() if count)
    return f"{opening}: {listed}." if listed else ""
