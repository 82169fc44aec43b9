"""Replications in seeded blocks, spread over workers, merged in order and checkpointed.

A block's random numbers depend on the seed, the name of its condition and its own number, and on nothing
else. With the merge in a fixed order, the results are the same bytes however and wherever the blocks ran.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import tee
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import as_finite
from ietdmfc.base.exceptions import InputError, warn
from ietdmfc.base.limits import check_count
from ietdmfc.base.output.archives import rebuild
from ietdmfc.base.output.files import StrPath
from ietdmfc.base.output.tables import printable
from ietdmfc.diagnostics.parallel.accumulators import Average
from ietdmfc.diagnostics.parallel.checkpoints import Checkpoint
from ietdmfc.diagnostics.parallel.workers import MOST_WARNINGS, count_workers, in_order

# A bundle's results wait in memory to be merged, and none of it is checkpointed until all of it is done.
_BUNDLE_BLOCKS = 12
_BUNDLE_REPLICATIONS = 60_000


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


@contextmanager
def _progress_bar(shown: bool, total: int, done: int) -> Iterator[Callable[[int], None]]:
    if not shown:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    # A notebook's output area understands a terminal's bar, which needs no widgets.
    notebook = Console().is_jupyter
    console = Console(stderr=True, force_jupyter=False, force_terminal=notebook or None)
    if done:
        print(f"Resuming after {done:,} of {total:,} replications.", file=sys.stderr)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, redirect_stdout=False) as bar:
        yield partial(bar.advance, bar.add_task("Replications", total=total, completed=done))


def _bundles(
    streams: Mapping[str, Stream], replications: int, seed: int, skip: int, workers: int
) -> Iterator[list[Block]]:
    """The blocks after the first ``skip``, in runs that are long enough to be worth sending to a worker."""
    for name, stream in streams.items():
        firsts = range(0, replications, stream.block)
        most = min(len(firsts) // (8 * workers), _BUNDLE_BLOCKS, _BUNDLE_REPLICATIONS // stream.block)
        length = 1 if workers == 1 else max(most, 1)
        for start in range(skip, len(firsts), length):
            run = firsts[start : start + length]
            yield [Block(seed, name, first, min(stream.block, replications - first)) for first in run]
        skip = max(skip - len(firsts), 0)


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
    replications, seed = check_count("replications", replications), check_count("seed", seed, least=0)
    jobs = count_workers(jobs, scheduler)
    done, states = 0, {name: stream.state for name, stream in streams.items()}
    store = None
    if checkpoint is not None:
        sizes = {name: stream.block for name, stream in streams.items()}
        store = Checkpoint(
            checkpoint, {**design, "replications": replications, "seed": seed, "blocks": sizes}
        )
        if stored := store.read():
            done, states = stored[0], rebuild(states, stored[1])
        else:
            # A place that cannot be written to is better found now than after the first hour.
            store.write(done, states)

    finished, before = 0, done
    for stream in streams.values():
        finished += min(before * stream.block, replications)
        before = max(before - len(range(0, replications, stream.block)), 0)
    bundles, copies = tee(_bundles(streams, replications, seed, done, 8 if scheduler else jobs))
    tasks = ((streams[bundle[0].name].work, bundle) for bundle in copies)
    # One name is rebound at each block, so an interrupt never finds the count and the states out of step.
    reached, warned = (done, states), set[str]()
    try:
        with (
            _progress_bar(progress, replications * len(streams), finished) as advance,
            closing(in_order(tasks, jobs, scheduler)) as outcomes,
        ):
            for outcome, bundle in zip(outcomes, bundles, strict=True):
                for block, result in zip(bundle, outcome.results, strict=True):
                    state = streams[block.name].merge(reached[1][block.name], block, result)
                    reached = (reached[0] + 1, {**reached[1], block.name: state})
                    advance(block.size)
                for message, category in outcome.warnings.items():
                    if message not in warned and len(warned) < MOST_WARNINGS:
                        warned.add(message)
                        warn(f"In {printable(bundle[0].name)}: {message}", category)
                if store and store.due:
                    store.write(*reached)
    finally:
        if store and reached[0] > done:
            store.write(*reached)
    return reached[1]


#: ``(count, rng) -> {name: array (count, ...)}``
BlockFunction = Callable[[int, np.random.Generator], Mapping[str, ArrayLike]]


def _average_block(function: BlockFunction, common: bool, block: Block) -> dict[str, Average]:
    found = {}
    for name, values in function(block.size, (block._replace(name="") if common else block).rng()).items():
        array = as_finite(name, values)
        if array.shape[:1] != (block.size,):
            raise InputError(
                f"{name} must have one row for each of {block.size} replications; got {array.shape}."
            )
        found[name] = Average.of(np.moveaxis(array, 0, -1))
    return found


def _merge_averages(state: dict[str, Any], block: Block, new: dict[str, Average]) -> dict[str, Average]:
    return {name: Average(*state[name]).merge(part) if state else part for name, part in new.items()}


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
