"""Agents sorted into groups that share one design, and the likelihood of each group."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, Index
from ietdmfc.base.exceptions import InputError
from ietdmfc.dynamics.stack import outline_of
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.likelihood.design import design_of, filter_of, filtered_designs
from ietdmfc.estimation.likelihood.evidence import Likelihood

# Arrays up to this size are copied, so that the caller is free to reuse them.
COPIED = 100_000
# The square of anything larger could overflow.
LARGEST = 1e150
# Up to this many grids are fitted one by one, which for complete paths needs no compiled code.
FEW_GRIDS = 20


class Agents(NamedTuple):
    """Agents with one model: their places in the sample, their paths (agent, time, reading) and beliefs."""

    model: GaussianTransitions
    positions: Index
    paths: Array
    beliefs: Array

    @property
    def repeats(self) -> Index:
        """For each of the model's times, how many earlier rows have the same one."""
        own = self.model.times
        return np.asarray(np.arange(len(own)) - np.searchsorted(own, own))

    def paths_at(self, times: Array) -> Array:
        """The paths on sorted ``times`` that hold the model's own, with NaN at the others."""
        paths = np.full((len(self.paths), len(times), self.paths.shape[-1]), np.nan)
        paths[:, np.searchsorted(times, self.model.times) + self.repeats] = self.paths
        return paths


def by_pattern(batch: Agents) -> list[Agents]:
    """``batch`` split by which cells are missing."""
    model, positions, paths, beliefs = batch
    too_large = np.abs(paths) > LARGEST
    if too_large.any():
        agent, time, state = np.argwhere(too_large)[0]
        raise InputError(
            f"paths holds {paths[agent, time, state]} at t = {model.times[time]:.12g}. "
            "Every state must be a finite number below 1e150; write NaN for one that is missing."
        )
    if len(paths) == 1:
        return [Agents(model, positions, paths.copy(), beliefs.copy())]
    patterns: dict[bytes, list[int]] = {}
    for agent, missing in enumerate(np.isnan(paths)):
        patterns.setdefault(missing.tobytes(), []).append(agent)
    return [Agents(model, positions[own], paths[own], beliefs[own]) for own in patterns.values()]


def _if_complete(batch: Agents) -> Likelihood | None:
    """The likelihood by one matrix product, unless a cell is missing or out of range."""
    model, _, paths, beliefs = batch
    if np.isnan(paths[0]).any():
        return None
    paths, beliefs, design = (
        (paths.copy() if paths.size <= COPIED else paths),
        beliefs.copy(),
        design_of(model),
    )
    with np.errstate(invalid="ignore", over="ignore"):
        statistic = design.statistic(paths, beliefs)
    # A missing cell spreads to its agent's statistic, which saves a search of the whole array.
    spread = statistic if design.factor.rank else paths
    if spread.min() > -LARGEST and spread.max() < LARGEST:
        return Likelihood(design.factor, statistic, model, design, paths, beliefs)
    return None


def _filtered(groups: Sequence[Agents]) -> Iterator[tuple[Index, Likelihood]]:
    """The likelihoods of groups with one pattern each, from one run of the filter."""
    whole = filter_of([group.model for group in groups], [~np.isnan(group.paths[0]) for group in groups])
    which = np.repeat(np.arange(len(groups)), [len(group.paths) for group in groups])
    values = np.concatenate([group.paths.reshape(-1, group.paths.shape[-1]) for group in groups])
    innovations, _ = whole.means(which, values, np.concatenate([group.beliefs for group in groups]))
    cells, done = innovations.ravel(), 0
    for (model, positions, paths, beliefs), design in zip(groups, filtered_designs(whole), strict=True):
        own = cells[done : done + paths.size].reshape(paths.shape)
        done += paths.size
        statistic = (own[:, design.counted] / np.sqrt(design.variance)) @ design.factor.basis
        yield positions, Likelihood(design.factor, statistic, model, design, paths, beliefs)


def likelihoods_of(batches: Sequence[Agents]) -> list[tuple[Index, Likelihood]]:
    """The positions and the likelihood of each group of agents that share a model and their missing cells."""
    found: list[tuple[Index, Likelihood]] = []
    waiting: dict[object, list[Agents]] = {}
    for batch in batches:
        if len(batches) <= FEW_GRIDS and (likelihood := _if_complete(batch)):
            found.append((batch.positions, likelihood))
        else:
            waiting.setdefault(outline_of(batch.model), []).extend(by_pattern(batch))
    for groups in waiting.values():
        found += _filtered(groups)
    return sorted(found, key=lambda pair: pair[0][0])
