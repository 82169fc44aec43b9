"""Replications in seeded blocks, spread over workers, merged in order and checkpointed.

A block's random numbers depend on the seed, the name of its condition and its own number, and on nothing
else. With the merge in a fixed order, the results are the same bytes however and wherever the blocks ran.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import tee
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import as_finite
from ietdmfc.base.exceptions import InputError, warn
from ietdmfc.base.limits import check_count
from ietdmfc.base.output.files import StrPath
from ietdmfc.base.output.progress import reporting
from ietdmfc.base.output.tables import printable
from ietdmfc.diagnostics.parallel.accumulators import Average
from ietdmfc.diagnostics.parallel.checkpoints import Checkpoint
from ietdmfc.diagnostics.parallel.cluster import on_cluster
from ietdmfc.diagnostics.parallel.pace import Pace
from ietdmfc.diagnostics.parallel.workers import MOST_WARNINGS, count_workers, on_this_machine

# A bundle's results wait in memory to be merged, and none of it is checkpointed until all of it is done.
_BUNDLE_BLOCKS = 12
_BUNDLE_REPLICATIONS = 60_000
# A cluster's size is unknown beforehand, so its bundles are made as for this many workers.
_CLUSTER_WORKERS = 8
# A block that goes ahead of its turn is lost in an interruption, so only a stream of this many sends one.
_LONG_STREAM = 6


class Block(NamedTuple):
    """``size`` replications of the condition ``name``, from the one numbered ``first``."""

    seed: int
    name: str
    first: int
    size: int

    def rng(self, *purpose: str | int) -> np.random.Generator:
        """A fresh generator for this block, independent of those for any other ``purpose``."""
        key = hashlib.sha256(ascii((self.name, self.first, *purpose)).encode()).digest()
        words = np.frombuffer(key, dtype="<u4").tolist()
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=words)))


@dataclass(frozen=True, eq=False)
class Stream:
    """The work of one condition.

    Attributes
    ----------
    work : ``Block -> result``
        Runs on a worker.
    merge : ``(state, Block, result) -> state``
        Runs here, in the order of the blocks, and leaves the old state as it was.
    state
        Before any block: named tuples, lists and dicts of arrays, text and whole numbers.
    block : int
        The number of replications in a block.
    """

    work: Callable[[Block], Any]
    merge: Callable[[Any, Block, Any], Any]
    state: Any
    block: int


def check_names(what: str, named: object) -> None:
    """Refuse anything but a dict with at least one entry, whose keys are text."""
    if not isinstance(named, Mapping) or not named or not all(isinstance(name, str) for name in named):
        raise InputError(
            f"{what} must be a dict with at least one entry, and text for keys; got {named!r:.80}."
        )


def _blocks_left(streams: Mapping[str, Stream], replications: int, done: int) -> dict[str, range]:
    """For each stream, the first replications of the blocks that come after the run's first ``done``."""
    left = {}
    for name, stream in streams.items():
        left[name] = range(done * stream.block, replications, stream.block)
        done = max(done - len(range(0, replications, stream.block)), 0)
    return left


def _bundles(left: Mapping[str, range], seed: int, workers: int, ahead: list[str]) -> Iterator[list[Block]]:
    """The blocks, in runs that are long enough to be worth sending to a worker.

    The streams named in ``ahead`` send their first blocks before all others.
    """

    def bundle(name: str, firsts: range) -> list[Block]:
        size, end = left[name].step, left[name].stop
        return [Block(seed, name, first, min(size, end - first)) for first in firsts]

    for name in ahead:
        yield bundle(name, left[name][:1])
    for name, firsts in left.items():
        most = min(len(firsts) // (8 * workers), _BUNDLE_BLOCKS, _BUNDLE_REPLICATIONS // firsts.step)
        length = 1 if workers == 1 else max(most, 1)
        for start in range(1 if name in ahead else 0, len(firsts), length):
            yield bundle(name, firsts[start : start + length])


class _Merger:
    """Merges the blocks in their fixed order, holding back any that come before their turn."""

    def __init__(
        self, streams: Mapping[str, Stream], left: Mapping[str, range], done: int, states: dict[str, Any]
    ) -> None:
        # Count and states are rebound together, so an interrupt never finds them out of step.
        self.reached = (done, states)
        self._streams = streams
        self._turns = ((name, first) for name, firsts in left.items() for first in firsts)
        self._turn = next(self._turns, None)
        self._waiting: dict[tuple[str, int] | None, tuple[Block, Any]] = {}

    def add(self, block: Block, result: Any) -> None:
        self._waiting[block.name, block.first] = (block, result)
        while self._turn in self._waiting:
            block, result = self._waiting.pop(self._turn)
            done, states = self.reached
            state = self._streams[block.name].merge(states[block.name], block, result)
            self.reached = (done + 1, {**states, block.name: state})
            self._turn = next(self._turns, None)


def run_streams(
    streams: Mapping[str, Stream],
    *,
    replications: int,
    seed: int,
    design: Mapping[str, object],
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """The final state of each stream. ``design`` names all else that a checkpoint must agree with."""
    replications = check_count("replications", replications)
    seed = check_count("seed", seed, least=0)
    jobs = count_workers(jobs, scheduler)
    done, states = 0, {name: stream.state for name, stream in streams.items()}
    store = None
    if checkpoint is not None:
        sizes = {name: stream.block for name, stream in streams.items()}
        whole_design = {**design, "replications": replications, "seed": seed, "blocks": sizes}
        store = Checkpoint(checkpoint, whole_design)
        done, states = store.resume(states)

    left = _blocks_left(streams, replications, done)
    to_do = {name: max(replications - firsts.start, 0) for name, firsts in left.items()}
    total = replications * len(streams)
    # One block of each long stream goes ahead, to show early what the whole will cost.
    ahead = [name for name, firsts in left.items() if progress and len(firsts) >= _LONG_STREAM]
    pace = Pace(to_do, total, None if scheduler else jobs, ahead)
    finished = total - sum(to_do.values())
    report = reporting("replications", total, done=finished, shown=progress, seconds_left=pace.seconds_left)

    bundles, copies = tee(_bundles(left, seed, _CLUSTER_WORKERS if scheduler else jobs, ahead))
    tasks = ((streams[bundle[0].name].work, bundle) for bundle in copies)
    outcomes = on_cluster(tasks, scheduler) if scheduler else on_this_machine(tasks, jobs)
    merger, warned = _Merger(streams, left, done, states), set[str]()
    try:
        with report as advance, closing(outcomes):
            for outcome, bundle in zip(outcomes, bundles, strict=True):
                name, count = bundle[0].name, sum(block.size for block in bundle)
                for block, result in zip(bundle, outcome.results, strict=True):
                    merger.add(block, result)
                pace.record(name, count, outcome.seconds, outcome.typical)
                advance(count)
                for message, category in outcome.warnings.items():
                    if message not in warned and len(warned) < MOST_WARNINGS:
                        warned.add(message)
                        warn(f"In {printable(name)}: {message}", category)
                if store and store.due:
                    store.write(*merger.reached)
    finally:
        if store and merger.reached[0] > done:
            store.write(*merger.reached)
    return merger.reached[1]


#: ``(count, rng) -> {name: array (count, ...)}``
BlockFunction = Callable[[int, np.random.Generator], Mapping[str, ArrayLike]]


def _average_block(function: BlockFunction, common: bool, block: Block) -> dict[str, Average]:
    # Without its condition's name, a block has the same random numbers in every condition.
    rng = block._replace(name="").rng() if common else block.rng()
    found = {}
    for name, values in function(block.size, rng).items():
        array = as_finite(name, values)
        if array.shape[:1] != (block.size,):
            raise InputError(
                f"{name} must have one row for each of {block.size} replications; got {array.shape}."
            )
        found[name] = Average.of(np.moveaxis(array, 0, -1))
    return found


def _merge_averages(state: dict[str, Any], block: Block, new: dict[str, Average]) -> dict[str, Average]:
    if not state:
        return new
    return {name: Average(*state[name]).merge(part) for name, part in new.items()}


def replicate(
    functions: Mapping[str, BlockFunction],
    *,
    replications: int,
    block: int,
    seed: int,
    common: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> dict[str, dict[str, Average]]:
    """Average, over replications, the arrays that any simulation returns.

    Parameters
    ----------
    functions : dict of ``(count, rng) -> {name: array (count, ...)}``
        One for each condition. A value that is not finite is an error.
    block : int
        The largest ``count``. It is part of the design: another size gives other random numbers.
    common : bool
        Whether all the conditions get the same random numbers.

    Returns
    -------
    For each condition and each name, an `Average` with ``mean``, ``variance`` and ``mcse``.
    """
    check_names("functions", functions)
    block = check_count("block", block)
    streams = {
        name: Stream(partial(_average_block, function, common), _merge_averages, {}, block)
        for name, function in functions.items()
    }
    states = run_streams(
        streams,
        replications=replications,
        seed=seed,
        design={"conditions": (functions, common)},
        jobs=jobs,
        scheduler=scheduler,
        checkpoint=checkpoint,
        progress=progress,
    )
    return {name: {key: Average(*parts) for key, parts in state.items()} for name, state in states.items()}
