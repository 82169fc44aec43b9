"""What a reader must be told of a maximum, in sentences."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtri

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import (
    ConvergenceWarning,
    IdentificationWarning,
    IetdmfcError,
    IetdmfcWarning,
    ModelWarning,
)
from ietdmfc.estimation.coefficients.ascent import climb
from ietdmfc.estimation.coefficients.concentrated import Point
from ietdmfc.estimation.coefficients.maximum import Maximum
from ietdmfc.estimation.coefficients.search import SAME
from ietdmfc.estimation.likelihood.factor import describe
from ietdmfc.estimation.likelihood.samples import Sample

# A window is short if it holds fewer time constants than this. Noise alone then leaves the rate with a
# relative standard error above √(2 / 40). If that is less, inputs or a far start have shown the rate.
SHORT_WINDOW, VAGUE_RATE = 40, 0.2

ROUGH = (
    "The earliest readings hardly tell the states apart, so a diffuse start makes the likelihood rough. "
    'First try [initial] with kind = "given" and a wide cov. '
)

Caution = tuple[str, type[IetdmfcWarning]]


def listed(names: Iterable[str], values: Array) -> str:
    """Values by name, such as ``a = 1, b = 2``."""
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))


def whose(sample: Sample[Any], positions: Sequence[int]) -> str:
    """Such as `` for agents 1, 2``, or nothing where there is one fit."""
    if len(sample.labels) == 1:
        return ""
    more = f" and {len(positions) - 5:,} more" if len(positions) > 5 else ""
    return f" for agent{'s' * (len(positions) > 1)} {', '.join(map(sample.label, positions[:5]))}{more}"


def failure_of(maximum: Maximum) -> str:
    """Why a search gave no estimate, where it ended, and what to try."""
    point = maximum.summit.point
    return (
        f"the search did not converge: {maximum.failure}. It stopped at "
        f"{listed(maximum.likelihood.unknown, point.values)}, with a log-likelihood of {point.llf:.8g}. "
        f"{ROUGH if maximum.is_rough else ''}"
        "Give bounds to the unknowns that have run away, and lower = 0 to a standard deviation. "
        "Otherwise try other starts, or a model with fewer unknowns."
    )


def _echelon(rows: Array) -> Array:
    """The reduced row echelon form of unit-free ``rows``, which shows the simplest combinations they span."""
    rows, done = rows.copy(), 0
    for column in range(rows.shape[1]):
        if done < len(rows) and np.abs(rows[done:, column]).max() > 1e-4:
            best = done + int(np.abs(rows[done:, column]).argmax())
            rows[[done, best]] = rows[[best, done]]
            pivot = rows[done] / rows[done, column]
            rows -= np.outer(rows[:, column], pivot)
            rows[done], done = pivot, done + 1
    return np.where(np.abs(rows) > 1e-4, rows, 0.0)


def _product(powers: Array, names: Sequence[str]) -> str:
    terms = [
        ("* " if power > 0 else "/ ") + name + ("" if f"{abs(power):.3g}" == "1" else f"^{abs(power):.3g}")
        for power, name in zip(powers, names, strict=True)
        if power
    ]
    return " ".join(terms).removeprefix("* ")


def _stays_level(maximum: Maximum, params: Array) -> bool:
    count = len(maximum.point.theta)
    try:
        return (
            abs(maximum.likelihood.loglike(params[:count], params[count:]) - maximum.point.llf) < SAME / 100
        )
    except IetdmfcError:
        return False


def combinations(maximum: Maximum, parameters: Sequence[str]) -> list[str]:
    """What is identified of the parameters that are not so alone, if that is products or sums of them."""
    lost, params, effects = ~maximum.identified, maximum.point.params, maximum.effects
    names, ridges = [name for name, on in zip(parameters, lost, strict=True) if on], maximum.ridges[lost]
    if not ridges.size:
        rows = maximum.point.evidence.factor.combinations()
        return [describe(row, tuple(parameters[: len(row)])) for row in rows]
    across = _echelon(np.linalg.qr(ridges * effects[lost, None], mode="complete")[0][:, ridges.shape[1] :].T)
    weights = across * effects[lost]
    lead = (np.arange(len(weights)), np.abs(across).astype(bool).argmax(axis=1))
    # At one point a product and a sum look alike. A long move along the ridge tells them apart.
    moves = maximum.ridges.T * lost
    shares = np.divide(moves, params, out=np.zeros_like(moves), where=params != 0)
    largest = np.abs(shares).max(axis=1, keepdims=True)
    sizes = 0.5 / np.where(largest > 0, largest, 0.5)
    with np.errstate(all="ignore"):
        powers = weights * params[lost] / (weights * params[lost])[lead][:, None]
    simple = (
        np.allclose(6 * powers, np.round(6 * powers), atol=1e-3)
        and (np.abs(powers[weights != 0]) > 0.1).all()
    )
    if simple and all(_stays_level(maximum, params * np.exp(share)) for share in shares * sizes):
        return [_product(np.round(6 * row) / 6, names) for row in powers]
    if all(_stays_level(maximum, params + move) for move in moves * sizes):
        rounded = np.vectorize(lambda weight: float(f"{weight:.4g}"))(weights / weights[lead][:, None])
        return [describe(row, tuple(names)) for row in rounded]
    return []


def contradicts_error_set(maximum: Maximum, tail: float) -> bool:
    """Whether the likelihood ratio rejects Λ at the false-alarm rate ``tail``."""
    likelihood, point = maximum.likelihood, maximum.point
    if (
        maximum.failure
        or likelihood.error_set is None
        or point.evidence.deviance(point.theta[None])[0] < SAME
    ):
        return False
    # The unknowns bend to make up for Λ, so they must be freed along with θ.
    free = climb(replace(likelihood, error_set=None), maximum.summit.place, maximum.summit.scale)
    return free is not None and 2 * (free.point.llf - point.llf) > chdtri(point.evidence.factor.rank, tail)


def _rates(point: Point) -> Array:
    """The decay of each mode of the state in a unit of time, as a typical step shows it."""
    stack = point.evidence.stack
    lengths = np.delete(np.diff(stack.times), stack.edges[1:-1] - 1)
    moving = np.flatnonzero(lengths > 0)
    if not len(moving):
        return np.empty(0)
    typical = moving[np.argsort(lengths[moving])[len(moving) // 2]]
    decays = -np.log(np.maximum(np.abs(np.linalg.eigvals(stack.flow[typical])), 1e-300))
    return np.asarray(np.sort(decays) / lengths[typical])


def needs_bootstrap(maximum: Maximum) -> bool:
    """Whether a rate at which the state forgets is estimated from a window that is short beside it."""
    if maximum.failure:
        return False
    point, count = maximum.point, len(maximum.point.theta)
    rates = _rates(point)
    variance = np.zeros(len(rates))
    for move in (*maximum.root.T, *np.diag(maximum.inward)):
        if move[count:].any() and (other := maximum.likelihood.at(point.values + 1e-2 * move[count:])):
            variance += ((_rates(other) - rates) / 1e-2) ** 2
    stack = point.evidence.stack
    windows = stack.times[stack.edges[1:] - 1] - stack.times[stack.edges[:-1]]
    window = windows[maximum.likelihood.readings.models].sum()
    vague = np.sqrt(variance) > VAGUE_RATE * np.abs(rates) + 1e-6 / window
    return bool((vague & (rates * window < SHORT_WINDOW)).any())


def cautions_of(maximum: Maximum, parameters: Sequence[str], interval: str) -> Iterator[Caution]:
    """What qualifies an estimate. ``{whose}`` in a sentence stands for the agents that it concerns."""
    if maximum.failure:
        return
    if not maximum.identified.all():
        names = ", ".join(np.array(parameters)[~maximum.identified])
        if found := combinations(maximum, parameters):
            remedy = f"They identify only {' and '.join(found)}. Derive that, or fix some at known values."
        elif (~maximum.identified).sum() > maximum.ridges.shape[1] > 0:
            remedy = "They can change together at no cost in likelihood. Fix some of them at known values."
        else:
            remedy = "At this estimate the likelihood does not depend on that."
        text = f"The observations do not identify {names}{{whose}}, so no number is given. {remedy}"
        yield text, IdentificationWarning
    # A maximum that the likelihood ratio rejects beyond all doubt is listed in the result, and no more.
    for rival in maximum.rivals[:1]:
        gap, where = maximum.point.llf - rival.point.llf, listed(parameters, rival.params)
        if gap < 2 * SAME:
            text = f"An equally high maximum lies at {where}{{whose}}. Give bounds that choose between them."
            yield text, ConvergenceWarning
        elif gap < 10:
            text = f"The likelihood has another maximum{{whose}}, {gap:.3g} lower, at {where}."
            yield f"{text} The intervals describe only the highest that was found.", ConvergenceWarning
    if interval != "bootstrap" and needs_bootstrap(maximum):
        text = (
            "The window is short beside the time in which the state forgets{whose}. A rate then comes out "
            "too high, and its profile and Wald intervals cover too seldom. Use --interval bootstrap."
        )
        yield text, ModelWarning
