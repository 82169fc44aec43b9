"""The results of a Monte Carlo run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, product
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import InputError, check_choice
from ietdmfc.base.limits import check_count
from ietdmfc.base.output.archives import read_archive, rebuild, write_archive
from ietdmfc.base.output.files import StrPath
from ietdmfc.base.output.tables import Table, percent
from ietdmfc.diagnostics.montecarlo.listings import MCSE_NOTE, listing, measure_cells
from ietdmfc.diagnostics.montecarlo.measures import (
    INTERVAL_MEASURES,
    MEASURES,
    Draws,
    Measure,
    Pairing,
    Totals,
)
from ietdmfc.diagnostics.montecarlo.tallies import RAW, Record, Tally, kept_draws
from ietdmfc.diagnostics.montecarlo.trials import Trial
from ietdmfc.diagnostics.parallel.blocks import Block
from ietdmfc.diagnostics.parallel.workers import perform

_KIND = "Monte Carlo result"
_REMEDY = "Give a file that MonteCarlo.save wrote."
_HEADLINE = ("bias", "empirical_se", "model_se", "rmse", "coverage")
_T = TypeVar("_T")


class Replay(NamedTuple):
    """One replication, run again.

    Attributes
    ----------
    paths : (agent, time, state)
    belief : (agent, state), or None for an SDE
    truth : (estimand,)
    draws : dict
        For each estimator, its `Draws` of this one replication.
    failures : dict
        For each estimator that failed, the reason.
    """

    paths: Array
    belief: Array | None
    truth: Array
    draws: dict[str, Draws]
    failures: dict[str, str]


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo:
    """How each estimator performed under each condition. Made by `monte_carlo`, or by `load`.

    Attributes
    ----------
    replications, seed : int
    levels : tuple of float
    estimands : dict
        For each condition, the names along the ``estimand`` axis.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> walk = mf.Condition(mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1, 4]), start=0, theta=2)
    >>> run = mf.monte_carlo({"walk": walk}, {"wls": mf.Method("wls")}, replications=100, seed=1)
    >>> run.draws("walk", "wls").estimate.shape
    (100, 1)
    """

    replications: int
    seed: int
    levels: tuple[float, ...]
    estimands: Mapping[str, tuple[str, ...]]
    _tallies: Mapping[str, Tally]
    _trials: Mapping[str, Trial] = field(default_factory=dict)

    @property
    def conditions(self) -> tuple[str, ...]:
        """The names of the conditions."""
        return tuple(self._tallies)

    @property
    def estimators(self) -> tuple[str, ...]:
        """The names of the estimators."""
        return tuple(self._tallies[self.conditions[0]].records)

    def _record(self, condition: str, estimator: str) -> Record:
        return _named("estimator", estimator, _named("condition", condition, self._tallies).records)

    def _live(self, condition: str, what: str) -> Trial:
        if not self._trials:
            raise InputError(
                f"A stored result holds no code and no timings. To {what}, call monte_carlo again."
            )
        return _named("condition", condition, self._trials)

    def measures(self, condition: str, estimator: str, level: float | None = None) -> dict[str, Measure]:
        """Every measure of one estimator under one condition.

        Parameters
        ----------
        condition, estimator : str
        level : float, optional
            That of the intervals, by default the first.

        Returns
        -------
        dict
            By name, each with ``value`` and ``mcse`` (estimand,).
        """
        level = self.levels[0] if level is None else level
        if level not in self.levels:
            raise InputError(f"The run has no intervals at level {level!r}. Its levels are {self.levels}.")
        row = self.levels.index(level)
        return {
            name: Measure(found.value[row], found.mcse[row]) if name in INTERVAL_MEASURES else found
            for name, found in self._record(condition, estimator).totals.measures().items()
        }

    def paired(self, condition: str, estimator: str, reference: str) -> dict[str, Measure]:
        """``estimator`` against ``reference``, on the replications in which both succeeded.

        Parameters
        ----------
        condition, estimator, reference : str

        Returns
        -------
        dict
            ``bias_difference`` and ``mse_difference`` (estimator − reference), and ``relative_precision``:
            the percentage by which the reference's variance exceeds the estimator's. Each has ``value`` and
            ``mcse``.
        """
        return self.pairing(condition, estimator, reference).measures()

    def pairing(self, condition: str, estimator: str, reference: str) -> Pairing:
        """The running sums behind `paired`.

        Parameters
        ----------
        condition, estimator, reference : str

        Returns
        -------
        Pairing
        """
        errors = self._record(condition, estimator).totals.error
        check_choice("estimator", reference, self.estimators)
        if estimator == reference:
            nothing = errors._replace(centre=np.zeros_like(errors.size), squares=np.zeros_like(errors.size))
            return Pairing(errors, errors, nothing, nothing)
        pairs = dict(zip(combinations(self.estimators, 2), self._tallies[condition].pairings, strict=True))
        return pairs.get((estimator, reference)) or pairs[reference, estimator].reversed()

    def failed(self, condition: str, estimator: str) -> Any:
        """How many replications are left out of the measures.

        Parameters
        ----------
        condition, estimator : str

        Returns
        -------
        (estimand,)
        """
        return self.replications - self._record(condition, estimator).totals.error.size.astype(np.int64)

    def draws(self, condition: str, estimator: str) -> Draws:
        """The first ``keep`` replications, whole.

        Parameters
        ----------
        condition, estimator : str

        Returns
        -------
        Draws
            With ``truth``, ``estimate``, ``std_error``, ``lower``, ``upper`` and ``statistics``.
        """
        return kept_draws(self._record(condition, estimator))

    def seconds(self, condition: str, estimator: str) -> float:
        """The estimator's time for one replication. Unlike all else here it varies, and it is not saved.

        Parameters
        ----------
        condition, estimator : str

        Returns
        -------
        float
        """
        self._live(condition, "time the estimators")
        return float(self._record(condition, estimator).seconds) / self.replications

    def replay(self, condition: str, number: int) -> Replay:
        """Run one replication again. The rest of its block is run with it.

        Parameters
        ----------
        condition : str
        number : int
            Counted from 0.

        Returns
        -------
        Replay
            With its ``paths``, ``belief`` and ``truth``, and each estimator's ``draws`` or ``failures``.
        """
        trial = self._live(condition, "replay a replication")
        if check_count("number", number, least=0) >= self.replications:
            raise InputError(
                f"The replications are numbered from 0 to {self.replications - 1}; got {number}."
            )
        row = int(number) % trial.block
        first = int(number) - row
        block = Block(self.seed, condition, first, min(trial.block, self.replications - first))
        batch = perform(trial.simulate, [block]).results[0]
        outcomes = perform(replace(trial, keep=self.replications), [block]).results[0]
        one = slice(row, row + 1)
        failures: dict[str, str] = {}
        draws = {}
        for name, (whole, reasons, _) in outcomes.items():
            statistics = {key: values[one] for key, values in whole.statistics.items()}
            draws[name] = Draws(**{part: getattr(whole, part)[one] for part in RAW}, statistics=statistics)
            failures.update((name, reason) for reason, rows in reasons.items() if row in rows)
        belief = None if batch.belief is None else batch.belief[row].copy()
        return Replay(batch.paths[row].copy(), belief, batch.truth[row].copy(), draws, failures)

    def table(self, measures: Sequence[str] = MEASURES) -> Table:
        """Each measure beside its Monte Carlo standard error.

        Parameters
        ----------
        measures : sequence of str
            By default all.

        Returns
        -------
        Table
            With a row for each condition, estimator, estimand and level.
        """
        measures = [measures] if isinstance(measures, str) else list(measures)
        for name in measures:
            check_choice("measure", name, MEASURES)
        by_level = any(name in INTERVAL_MEASURES for name in measures)
        rows = []
        for condition, estimator in product(self.conditions, self.estimators):
            failed = self.failed(condition, estimator).tolist()
            found = {level: self.measures(condition, estimator, level) for level in self.levels}
            for (k, estimand), level in product(
                enumerate(self.estimands[condition]), self.levels if by_level else self.levels[:1]
            ):
                row = {"condition": condition, "estimator": estimator, "estimand": estimand}
                counts = {"n": self.replications - failed[k], "failed": failed[k]}
                rows.append(
                    row
                    | ({"level": level} if by_level else {})
                    | counts
                    | measure_cells(found[level], k, measures)
                )
        return listing(rows, self._title("Performance"), [MCSE_NOTE, *self._failure_note()])

    def comparison(self, reference: str | None = None) -> Table:
        """The `paired` measures of each estimator against one of them.

        Parameters
        ----------
        reference : str, optional
            By default the first.

        Returns
        -------
        Table
        """
        reference = self.estimators[0] if reference is None else reference
        if len(self.estimators) < 2:
            raise InputError("A comparison needs at least two estimators, and this run has one.")
        rows = []
        for condition, estimator in product(self.conditions, self.estimators):
            pairing = self.pairing(condition, estimator, reference)
            found = pairing.measures()
            for k, estimand in enumerate(self.estimands[condition] if estimator != reference else ()):
                row = {"condition": condition, "estimator": estimator, "estimand": estimand}
                rows.append(row | {"n": int(pairing.difference.size[k])} | measure_cells(found, k))
        note = (
            f"Differences are the estimator's minus those of {reference}; relative_precision is a percentage."
        )
        return listing(rows, self._title(f"Against {reference}"), [note, MCSE_NOTE])

    def failures(self) -> Table:
        """Each reason for failure.

        Returns
        -------
        Table
            With how many replications had it, and the number of the first.
        """
        columns = ("condition", "estimator", "failed", "first", "reason")
        rows = [
            dict(zip(columns, (condition, estimator, *counts, reason), strict=True))
            for condition, estimator in product(self.conditions, self.estimators)
            for reason, counts in self._record(condition, estimator).failures.items()
        ]
        return listing(rows, self._title("Failures"), () if rows else ["No replication failed."], columns)

    def summary(self) -> Table:
        """The five measures that are asked for most.

        Returns
        -------
        Table
            The `table` of bias, empirical and stated standard error, RMSE and coverage.
        """
        return self.table(_HEADLINE)

    def _title(self, subject: str) -> str:
        levels = ", ".join(map(percent, self.levels))
        return f"{subject}: {self.replications:,} replications, seed {self.seed}, intervals at {levels}"

    def _failure_note(self) -> list[str]:
        if any(record.failures for tally in self._tallies.values() for record in tally.records.values()):
            return ["Failed replications are left out of the measures, which may flatter an estimator."]
        return []

    def __str__(self) -> str:
        return "\n\n".join(map(str, self._shown()))

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self._shown()))

    def _repr_html_(self) -> str:
        return "".join(table._repr_html_() for table in self._shown())

    def _shown(self) -> list[Table]:
        return [self.summary(), *([self.failures()] if self._failure_note() else [])]

    def save(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write the results as an .npz file. The same design and seed give the same bytes.

        Parameters
        ----------
        path : path
        overwrite : bool
            Replace a file that exists.
        """
        tallies = {
            name: tally._replace(
                records={key: record._replace(seconds=np.zeros(())) for key, record in tally.records.items()}
            )
            for name, tally in self._tallies.items()
        }
        content = {"replications": self.replications, "seed": self.seed, "levels": self.levels}
        write_archive(
            path, _KIND, content | {"estimands": self.estimands, "tallies": tallies}, overwrite=overwrite
        )

    @classmethod
    def load(cls, path: StrPath) -> MonteCarlo:
        """Read what `save` wrote.

        Parameters
        ----------
        path : path

        Returns
        -------
        MonteCarlo
            All but `replay` and `seconds` work on it.
        """
        stored = read_archive(path, _KIND, _REMEDY)
        record = Record(Totals.empty(0, 0), {}, {}, {}, np.zeros(()))
        try:
            tallies = {
                name: rebuild(
                    Tally(dict.fromkeys(tally[0], record), [Pairing.empty(0)] * len(tally[1])), tally
                )
                for name, tally in stored["tallies"].items()
            }
            estimands = {name: tuple(stored["estimands"][name]) for name in tallies}
            return cls(
                int(stored["replications"]), int(stored["seed"]), tuple(stored["levels"]), estimands, tallies
            )
        except (KeyError, IndexError, TypeError, ValueError, AttributeError):
            raise InputError(f"{path} is damaged. {_REMEDY}") from None


def _named(what: str, name: str, choices: Mapping[str, _T]) -> _T:
    check_choice(what, name, choices)
    return choices[name]
