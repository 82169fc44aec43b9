"""States with intervals: each agent's law given θ, joined with what is known of θ."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

from ietdmfc.base.arrays import Array, as_finite, as_probability
from ietdmfc.base.exceptions import DataWarning, InputError, NumericalError, warn
from ietdmfc.base.limits import check_limit
from ietdmfc.estimation.likelihood.evidence import Functional
from ietdmfc.estimation.likelihood.grouping import LARGEST
from ietdmfc.estimation.likelihood.kalman.filter import StateLaw
from ietdmfc.estimation.likelihood.pooling import Pooled
from ietdmfc.estimation.likelihood.samples import Sample
from ietdmfc.estimation.results.result import Result
from ietdmfc.estimation.states.estimates import States
from ietdmfc.estimation.states.laws import Track, tracks, with_signals
from ietdmfc.estimation.states.path import StatePath

#: From one group of a result as a sample of its own, and quantities that are linear in θ, to their estimates.
Estimates = Callable[[Sample[Any], tuple[str, ...], Callable[[Any], Functional]], Result]

# An estimate also holds the covariance of its quantities, so they are estimated this many at a time.
CHUNK = 64


def _given_theta(law: StateLaw, alpha: float, scale: Array, df: int | None) -> Array:
    """The mean, standard error and ends, (4, agent, time, state), of the states that do not depend on θ."""
    quantile = -(ndtri(alpha / 2) if df is None else stdtrit(df, alpha / 2))
    error = scale[:, None, None] * np.linalg.norm(law.root, axis=-1) + np.zeros_like(law.offset)
    values = np.stack([law.offset, error, law.offset - quantile * error, law.offset + quantile * error])
    values[:, np.isnan(error) | law.weights.any(axis=-1)] = np.nan
    return values


def _over_theta(law: StateLaw, alpha: float, group: Sample[Any], estimates: Estimates) -> Array:
    """The same for all states, by the result's own rule for a linear function of θ."""
    weights = law.weights.reshape(-1, law.weights.shape[-1])
    variances, chunks = (law.root**2).sum(axis=-1).ravel(), []
    for first in range(0, len(weights), CHUNK):
        which = slice(first, first + CHUNK)
        count = len(weights[which])
        # Only each quantity's own interval is wanted, so their noises may be taken as independent.
        functional = Functional(weights[which], np.zeros((1, count)), np.diag(variances[which]))
        result = estimates(group, ("state",) * count, functional.always)
        chunks.append(np.stack([result.params, result.bse, *np.moveaxis(result.conf_int(alpha), -1, 0)]))
    found = np.concatenate(chunks, axis=-1).reshape(4, -1, *law.offset.shape[1:])
    return np.asarray(found + np.multiply.outer([1, 0, 1, 1], law.offset))


def _check_range(law: StateLaw, track: Track) -> None:
    """Refuse states whose variance would overflow."""
    sizes = np.abs(np.dstack([law.weights, law.root])).max(axis=(1, 2))
    lost = ~(sizes < LARGEST)
    if lost.any():
        time = track.agents.model.times[track.rows[lost]].max()
        raise NumericalError(
            f"The variance of the state grows beyond the range of floating point by t = {time:.12g}. "
            "Ask for earlier times, and check that they are in the model's unit."
        )


def _paths(track: Track, values: Array, measured: list[int], times: Array | None) -> list[StatePath]:
    model, _, readings, _ = track.agents
    at = model.times if times is None else times
    return [StatePath(at, values[:, k], model.times, readings[k], measured) for k in range(len(readings))]


def _tracks(
    sample: Sample[Any],
    scales: Array | None,
    estimates: Estimates,
    times: Array | None,
    filtered: bool,
    alpha: float,
) -> Iterator[tuple[Track, Callable[[StateLaw], Array]]]:
    """Every agent's track, with the rule that turns its law into intervals."""
    for positions, group in sample.groups:
        evidence, count = group.evidence, len(positions)
        # A filtered law has learned θ itself.
        if sample.parameters and not filtered:
            alone = Sample(((np.arange(count), group),), (count,), sample.parameters)
            rule = partial(_over_theta, alpha=alpha, group=alone, estimates=estimates)
        else:
            scale = np.ones(count) if scales is None else scales.reshape(-1)[positions]
            df = None if scales is None else evidence.rows - evidence.factor.rank
            rule = partial(_given_theta, alpha=alpha, scale=scale, df=df)
        yield from ((track, rule) for track in tracks(evidence, positions, times, filtered))
    # An agent that has no estimate of θ may still have states that do not depend on it.
    for positions, evidence in sample.set_aside:
        scale = np.full(len(positions), 1.0 if scales is None else np.nan)
        rule = partial(_given_theta, alpha=alpha, scale=scale, df=None)
        yield from ((track, rule) for track in tracks(evidence, positions, times, filtered))


def estimate_states(
    sample: Sample[Any],
    scales: Array | None,
    estimates: Estimates,
    times: ArrayLike | None,
    filtered: bool,
    alpha: float,
) -> States:
    """The states behind a result's ``sample``. ``scales`` holds any estimated factors on the noise."""
    alpha = as_probability("alpha", alpha)
    wanted = None if times is None else np.atleast_1d(as_finite("times", times))
    if wanted is not None and (wanted.ndim != 1 or not wanted.size):
        raise InputError(f"times must be a list of at least one time; got shape {wanted.shape}.")
    found, early = dict[int, StatePath](), 0
    for track, intervals in _tracks(sample, scales, estimates, wanted, filtered, alpha):
        check_limit("numbers in one array", 4 * track.law.offset.size, "Give fewer times or agents.")
        whole, measured = with_signals(track)
        law = StateLaw(whole.offset[:, track.rows], *(part[track.rows] for part in whole[1:]))
        _check_range(law, track)
        values = intervals(law)
        values[..., law.diffuse.any(axis=-1) | (track.rows < 0)[:, None]] = np.nan
        early += int((track.rows < 0).sum()) * len(track.agents.positions)
        found.update(
            zip(track.agents.positions.tolist(), _paths(track, values, measured, wanted), strict=True)
        )
    if wanted is not None and early == len(found) * len(wanted):
        raise InputError(
            "These times are before the first row, where the path begins. Give later ones, or begin the data "
            "with a row that has a time and no reading."
        )
    if early:
        warn(
            f"{early:,} time(s) are before their agent's first row, so no state is given there.", DataWarning
        )
    return States(*_labelled(sample, found), filtered=filtered, level=1 - alpha)


def _labelled(
    sample: Sample[Any], found: dict[int, StatePath]
) -> tuple[tuple[str, ...], dict[str, StatePath], bool]:
    """The names of the states, each agent's path by its label, and whether there is an agent axis."""
    evidence = sample.groups[0][1].evidence
    if isinstance(evidence, Pooled):
        labels = sample.members or [str(position + 1) for position in range(len(found))]
        return evidence.model.states, {labels[k]: found[k] for k in sorted(found)}, True
    paths = {label: found[position] for position, label in enumerate(sample.labels)}
    return evidence.model.states, paths, not sample.single
