"""What a Monte Carlo run remembers of one condition, as its blocks come in."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ietdmfc.diagnostics.blocks import Block
from ietdmfc.diagnostics.measures import Draws, Pairing, Scores
from ietdmfc.diagnostics.trials import Outcome, Trial
from ietdmfc.dynamics.arrays import Array
from ietdmfc.dynamics.limits import check_limit

# A message that quotes a number is different every time, so the list of reasons needs an end.
MOST_REASONS = 20
OTHER_REASONS = "Other reasons."
RAW = ("truth", "estimate", "std_error", "lower", "upper")


class Record(NamedTuple):
    """One estimator so far.

    Attributes
    ----------
    failures : dict
        For each reason, how many replications failed and the number of the first.
    raw, statistics : dict of (replication, ...)
        Room for the replications that are kept, NaN until they come.
    """

    scores: Scores
    failures: dict[str, list[int]]
    raw: dict[str, Array]
    statistics: dict[str, Array]
    seconds: Array


class Tally(NamedTuple):
    """A record for each estimator, and a pairing for each two in the order of `itertools.combinations`."""

    records: dict[str, Record]
    pairings: list[Pairing]


def empty_tally(trial: Trial) -> Tally:
    """The tally before the first block."""
    estimands = len(trial.condition.estimands)
    record = Record(Scores.empty(len(trial.levels), estimands), {}, {}, {}, np.zeros(()))
    pairings = [Pairing.empty(estimands) for _ in combinations(trial.estimators, 2)]
    return Tally(dict.fromkeys(trial.estimators, record), pairings)


def merge_block(keep: int, tally: Tally, block: Block, outcomes: dict[str, Outcome]) -> Tally:
    """The tally with one more block."""
    records = {name: _extend(tally.records[name], block, outcome, keep) for name, outcome in outcomes.items()}
    errors = [outcome.draws.error for outcome in outcomes.values()] if tally.pairings else []
    pairs = zip(tally.pairings, combinations(errors, 2), strict=True)
    return Tally(records, [pairing.add(*pair) for pairing, pair in pairs])


def _extend(record: Record, block: Block, outcome: Outcome, keep: int) -> Record:
    failures = dict(record.failures)
    for reason, rows in outcome.failures.items():
        key = reason if reason in failures or len(failures) < MOST_REASONS else OTHER_REASONS
        count, first = failures.get(key, (0, block.first + rows[0]))
        failures[key] = [count + len(rows), min(first, block.first + rows[0])]
    draws = outcome.draws
    return Record(
        record.scores.add(draws),
        failures,
        _kept(record.raw, {name: getattr(draws, name) for name in RAW}, block, keep),
        _kept(record.statistics, dict(draws.statistics), block, keep),
        np.asarray(record.seconds + outcome.seconds),
    )


def _kept(old: dict[str, Array], new: dict[str, Array], block: Block, keep: int) -> dict[str, Array]:
    """Fill the block's rows in place, which is safe: a block that is run again writes the same numbers."""
    kept = dict(old)
    for name, values in new.items():
        if name not in kept:
            check_limit("numbers in one array", keep * values[0].size, "Keep fewer replications.")
            kept[name] = np.full((keep, *values.shape[1:]), np.nan)
        rows = kept[name][block.first : block.first + block.size]
        rows[...] = values[: len(rows)]
    return kept


def kept_draws(record: Record) -> Draws:
    """The replications that were kept."""
    return Draws(**record.raw, statistics=record.statistics)
