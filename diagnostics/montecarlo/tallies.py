"""What a Monte Carlo run remembers of one condition, as its blocks come in."""

from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.limits import check_limit
from ietdmfc.diagnostics.montecarlo.measures import BlockTotals, Draws, Pairing, Totals
from ietdmfc.diagnostics.montecarlo.trials import Trial
from ietdmfc.diagnostics.parallel.blocks import Block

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

    totals: Totals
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
    record = Record(Totals.empty(len(trial.levels), estimands), {}, {}, {}, np.zeros(()))
    pairings = [Pairing.empty(estimands) for _ in combinations(trial.estimators, 2)]
    return Tally(dict.fromkeys(trial.estimators, record), pairings)


class Digest(NamedTuple):
    """One estimator on one block, with only the raw replications that are kept or paired."""

    totals: BlockTotals
    failures: dict[str, list[int]]
    raw: dict[str, Array]
    statistics: dict[str, Array]
    seconds: float
    errors: Array


def digest_block(trial: Trial, block: Block) -> dict[str, Digest]:
    """Run a block and reduce it on the spot, so that little travels to the one process that merges."""
    kept, digests = max(trial.keep - block.first, 0), {}
    for name, (draws, failures, seconds) in trial(block).items():
        raw = {part: getattr(draws, part)[:kept] for part in RAW}
        errors = draws.error if len(trial.estimators) > 1 else np.empty(0)
        digests[name] = Digest(BlockTotals.of(draws), failures, raw, dict(draws.statistics), seconds, errors)
    return digests


def merge_block(keep: int, tally: Tally, block: Block, digests: dict[str, Digest]) -> Tally:
    """The tally with one more block."""
    records = {name: _extend(tally.records[name], block, digest, keep) for name, digest in digests.items()}
    pairs = zip(tally.pairings, combinations((digest.errors for digest in digests.values()), 2), strict=True)
    return Tally(records, [pairing.add(*pair) for pairing, pair in pairs])


def _extend(record: Record, block: Block, digest: Digest, keep: int) -> Record:
    failures = dict(record.failures)
    for reason, rows in digest.failures.items():
        key = reason if reason in failures or len(failures) < MOST_REASONS else OTHER_REASONS
        count, first = failures.get(key, (0, block.first + rows[0]))
        failures[key] = [count + len(rows), min(first, block.first + rows[0])]
    return Record(
        record.totals.merge(digest.totals),
        failures,
        _kept(record.raw, digest.raw, block, keep),
        _kept(record.statistics, digest.statistics, block, keep),
        np.asarray(record.seconds + digest.seconds),
    )


def _kept(old: dict[str, Array], new: dict[str, Array], block: Block, keep: int) -> dict[str, Array]:
    """Fill the block's rows in place, which is safe: a block that is run again writes the same numbers."""
    kept = dict(old)
    for name, values in new.items():
        if name not in kept:
            check_limit("numbers in one array", keep * prod(values.shape[1:]), "Keep fewer replications.")
            kept[name] = np.full((keep, *values.shape[1:]), np.nan)
        rows = kept[name][block.first : block.first + block.size]
        rows[...] = values[: len(rows)]
    return kept


def kept_draws(record: Record) -> Draws:
    """The replications that were kept."""
    return Draws(**record.raw, statistics=record.statistics)
