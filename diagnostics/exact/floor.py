"""The standard errors of a path seen at every instant, which no sampling rate can beat.

Whoever sees the whole path of dx = (A x + b + K θ) dt + D dW can subtract A x + b, and is left with

    dy = K θ dt + D dW.

The part of K θ outside the range of D is seen without noise, so it is known exactly. On the directions V of θ
that remain, the information is Vᵀ (∫ (D⁺K)ᵀ (D⁺K) dt) V. For a game, K is the paper's 𝒦 (23).
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import qr

from ietdmfc.base.arrays import Array, Mask, correlation, without_rounding
from ietdmfc.base.exceptions import NumericalError
from ietdmfc.diagnostics.exact.loadings import Loadings, game_loadings, sde_loadings
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.dynamics.sde_steps import LEAST_PIECES, PIECES_A_STEP
from ietdmfc.dynamics.state_space import Start
from ietdmfc.dynamics.timeline import Timeline
from ietdmfc.estimation.likelihood.factor import Factor, factorise

_NODES = 12
# Halving stops at this many pieces, plus what it costs to find a jump in each piece that it began with.
_MOST_PIECES, _PIECES_A_JUMP = 100_000, 50
# So that a long grid fits in memory, pieces are integrated and condensed about this many numbers at a time.
_BATCH = 250_000
# Below this share of the terms that made it, a number is rounding.
_ROUNDING = 1e-11
ACCURACY = 1e-6


class _Rows(NamedTuple):
    """K at some times, split by the noise. Each array has the axes (..., row, parameter)."""

    noisy: Array  # D⁺K
    noisy_magnitude: Array
    exact: Array  # the part of K outside the range of D
    exact_magnitude: Array


def standard_errors(factor: Factor, weights: Array) -> Array:
    """The standard errors of ``weights @ θ``: infinity where ``factor`` does not identify it."""
    return np.where(
        factor.estimable(weights), np.hypot.reduce(weights @ factor.inverse, axis=-1, initial=0.0), np.inf
    )


def floor_errors(
    model: Game | LinearSDE,
    times: Array,
    weights: Array,
    timeline: Timeline | None = None,
    start: Start | None = None,
) -> Array:
    """The least standard errors of ``weights @ θ`` from one path over the window of ``times``.

    Parameters
    ----------
    times : (time,)
        A function of time is sampled as finely as it is for the transitions at these times.
    weights : (estimand, parameter)
    timeline : Timeline, optional
        The same times with the model's inputs.
    start : Start, optional
        The law of the first state. A stationary one depends on θ, and so adds to the information.

    Returns
    -------
    (estimand,)
        0 for what the whole path gives exactly, and infinity for what it does not identify.

    Raises
    ------
    NumericalError
        If the information cannot be integrated to six digits, or rounding hides what is known exactly.
    """
    if isinstance(model, Game):
        loadings = game_loadings(model, times[0], times[-1])
        edges = np.linspace(times[0], times[-1], 5)
    else:
        loadings = sde_loadings(model, timeline)
        edges = _sampling_edges(times) if model.varying & {"K", "D"} else times[[0, -1]]
    first = None
    if start is not None and start.mean.design.any():
        first = _split(start.mean.design, np.abs(start.mean.design), _exact_root(start.cov))
    rows, widths, resolved = _integrate(loadings, edges)
    floor = _errors(rows, first, weights)
    if resolved:
        return floor
    # The noise vanishes at an instant. Leaving out its neighbourhood shows whose information diverges there.
    wide = widths > 1e4 * widths.min()
    apart = _errors(_Rows(*(part[wide] for part in rows)), first, weights)
    vanishing = np.isfinite(apart) & (floor < apart / 10)
    if not (vanishing | np.isclose(floor, apart, rtol=ACCURACY, atol=0)).all():
        raise NumericalError(
            "The information of the whole path cannot be integrated to six digits, because D vanishes or "
            "K is unbounded at an instant. Use a window that leaves that instant out."
        )
    return np.where(vanishing, 0.0, floor)


def _sampling_edges(times: Array) -> Array:
    """The ends of pieces that are no longer than those of the transitions at ``times``."""
    counts = np.maximum(np.ceil(LEAST_PIECES * np.diff(times) / np.ptp(times)), PIECES_A_STEP)
    places = np.r_[0, np.cumsum(counts)]
    return np.unique(np.interp(np.arange(places[-1] + 1), places, times))


def _exact_root(cov: Array) -> Array:
    """A root of ``cov`` that has its rank. The root of an eigenvalue's rounding would pass for noise."""
    unitless, scale = correlation(cov)
    values, vectors = np.linalg.eigh(unitless)
    return np.asarray(scale[:, None] * vectors * np.sqrt(np.where(values > 1e-13, values, 0.0)))


def _split(loading: Array, magnitude: Array, noise: Array) -> _Rows:
    # Each coordinate is measured in its own noise, so that the rank of D does not depend on the units.
    scale = np.hypot.reduce(np.abs(noise), axis=-1, keepdims=True)
    silent = scale == 0
    scale = np.where(silent, 1.0, scale)
    left, values, right = np.linalg.svd(noise / scale, full_matrices=False)
    kept = values > 1e-12
    left = left * kept[..., None, :] * ~silent
    inverse = (right.mT / np.where(kept, values, 1.0)[..., None, :]) @ left.mT / scale.mT
    outside = (
        without_rounding(np.eye(noise.shape[-2]) - left @ left.mT, np.ones(()), 1e-13) * scale / scale.mT
    )
    exact_magnitude = np.abs(outside) @ magnitude
    exact = without_rounding(outside @ loading, exact_magnitude, _ROUNDING)
    return _Rows(inverse @ loading, np.abs(inverse) @ magnitude, exact, exact_magnitude)


@cache
def _lobatto() -> tuple[Array, Array, Array]:
    """Nodes on [0, 1], weights, and the map from values to their two highest Legendre coefficients.

    The rule includes both ends, so neither a boundary layer nor a jump can hide between two pieces.
    """
    last = legendre.Legendre.basis(_NODES - 1)
    points = np.r_[-1, np.real(last.deriv().roots()), 1]
    weights = 1 / (_NODES * (_NODES - 1) * last(points) ** 2)
    tail = np.linalg.inv(legendre.legvander(points, _NODES - 1))[-2:]
    return (points + 1) / 2, weights, np.asarray(tail, dtype=np.float64)


def _tail(values: Array) -> Array:
    """How far ``values`` (piece, node, row, parameter) are from a polynomial on each piece."""
    return np.asarray(np.abs(np.einsum("kn,inrp->kirp", _lobatto()[2], values)).max(axis=0))


def _integrate(loadings: Loadings, edges: Array) -> tuple[_Rows, Array, bool]:
    """Rows (sample, row, parameter) whose squares sum to the integral, by halving pieces as needed.

    Also returns the width of each sample's piece, and whether the integral reached its accuracy.
    """
    nodes, weights, _ = _lobatto()
    start, end = edges[0], edges[-1]
    spacing = float(np.spacing(max(abs(start), abs(end))))
    waiting = [np.column_stack([edges[:-1], edges[1:]])]
    count = len(edges) - 1
    most = _MOST_PIECES + _PIECES_A_JUMP * count
    batch = LEAST_PIECES
    parts: list[_Rows] = []
    widths: list[Array] = []
    information = doubt = seen = np.zeros(())
    while waiting:
        pieces = waiting.pop()
        if len(pieces) > batch:
            waiting.append(pieces[batch:])
        lefts, rights = pieces[:batch].T
        width = rights - lefts
        # Staying just inside a piece keeps a jump at its end out of it.
        times = lefts[:, None] + spacing + nodes * np.maximum(width - 2 * spacing, 0)[:, None]
        rows = _split(*loadings(np.minimum(times, end)))
        share = width / (end - start)
        own = np.einsum("n,inrp->ip", weights, rows.noisy**2) * share[:, None]
        tail = np.maximum(_tail(rows.noisy) - _ROUNDING * rows.noisy_magnitude.max(axis=1), 0)
        error = (tail**2).sum(axis=1) * share[:, None]
        # Rounding of the times themselves roughens a steep function, and halving cannot mend that.
        jitter = (np.ptp(rows.noisy, axis=1) ** 2).sum(axis=1) * (share * (4 * spacing / width) ** 2)[:, None]
        done: Mask = (error <= 1e-18 * (information + own) + jitter).all(axis=1)
        # Exact rows are not integrated. It is enough that each of their shapes is sampled.
        seen = np.maximum(seen, rows.exact_magnitude.max(axis=(0, 1)))
        done &= (_tail(rows.exact) <= 1e-4 * seen).all(axis=(1, 2))
        done |= width <= 32 * spacing

        information = information + own[done].sum(axis=0)
        doubt = doubt + error[done].sum(axis=0)
        root = np.sqrt(width[done, None] * weights)[..., None, None]
        parts.append(_Rows(*((part[done] * root).reshape(-1, *part.shape[2:]) for part in rows)))
        widths.append(np.repeat(width[done], _NODES))
        if sum(part.noisy.size for part in parts[1:]) > _BATCH + parts[0].noisy.size:
            parts, widths = _condensed(_joined(parts), np.concatenate(widths))
        batch = max(_BATCH // rows.exact[0].size, 1)

        lefts, middles, rights = lefts[~done], (lefts + width / 2)[~done], rights[~done]
        if len(middles):
            waiting.append(np.column_stack([np.r_[lefts, middles], np.r_[middles, rights]]))
        count += len(middles)
        if count > most:
            raise NumericalError(
                f"K or D varies too fast, or too roughly, near t = {lefts[0]:.12g} to integrate the "
                "information of the whole path. Give piecewise smooth functions."
            )
    return _joined(parts), np.concatenate(widths), bool((doubt <= ACCURACY / 10 * information).all())


def _joined(parts: list[_Rows]) -> _Rows:
    return _Rows(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def _condensed(rows: _Rows, widths: Array) -> tuple[list[_Rows], list[Array]]:
    """A few samples for each octave of ``widths``, which say the same of θ as all of ``rows`` do."""
    octaves, count = np.frexp(widths)[1], rows.noisy.shape[-1]
    parts, kept = [], []
    for octave in np.unique(octaves):
        # Each coordinate is condensed apart from the others, so that their units do not mix.
        noisy, noisy_magnitude, exact, exact_magnitude = (
            part[octaves == octave].swapaxes(0, 1) for part in rows
        )
        triangles = np.asarray(np.linalg.qr(noisy, mode="r"))
        sizes = np.broadcast_to(np.hypot.reduce(noisy_magnitude, axis=1, keepdims=True), triangles.shape)
        # Exact rows are judged entry by entry, so the most independent ones are kept as they are.
        unitless = exact / np.maximum(exact_magnitude.max(axis=1, keepdims=True), np.finfo(float).tiny)
        chosen = np.array([qr(one.T, mode="r", pivoting=True)[1][:count] for one in unitless])[..., None]
        exact, exact_magnitude = (
            np.take_along_axis(part, chosen, axis=1) for part in (exact, exact_magnitude)
        )
        parts.append(_Rows(*(part.swapaxes(0, 1) for part in (triangles, sizes, exact, exact_magnitude))))
        kept.append(np.full(triangles.shape[1], widths[octaves == octave].max()))
    return [_joined(parts)], [np.concatenate(kept)]


def _errors(rows: _Rows, first: _Rows | None, weights: Array) -> Array:
    """The standard errors from the ``rows`` of the path, and from those of its ``first`` state."""
    flat = _Rows(*(part.reshape(-1, weights.shape[1]) for part in rows))
    noisy, noisy_magnitude, exact, exact_magnitude = flat if first is None else _joined([flat, first])
    free = _free_directions(exact, exact_magnitude, noisy)
    remaining = without_rounding(weights @ free, np.abs(weights) @ np.abs(free), 100 * _ROUNDING)
    if not free.size:
        return np.zeros(len(weights))
    design, magnitude = noisy @ free, noisy_magnitude @ np.abs(free)
    # A column goes whole or stays whole, because cutting off its small entries would bend it.
    design *= without_rounding(design, magnitude, _ROUNDING).any(axis=0)
    return standard_errors(factorise(design), remaining)


def _free_directions(exact: Array, magnitude: Array, noisy: Array) -> Array:
    """A basis (parameter, direction) of the null space of ``exact``.

    Elimination, unlike a singular value decomposition, can judge each entry against the terms that made it,
    so no unit of the state or of θ decides what counts as zero.
    """
    used = exact.any(axis=1)
    exact, magnitude = exact[used], magnitude[used]
    free, strengths = np.eye(exact.shape[1]), [1.0, 1.0]
    while True:
        sizes = magnitude @ np.abs(free)
        values = np.abs(without_rounding(exact @ free, sizes, 10 * _ROUNDING))
        if not values.any():
            # Rows that run out abruptly have a true null space. Rows that fade away may only have sunk into
            # rounding, and the floor would then come out too high.
            if free.size and strengths[-1] ** 2 / strengths[-2] < 1000 * _ROUNDING:
                raise NumericalError(
                    "The coordinates without noise fix so many directions of θ, some so faintly, that double "
                    "precision cannot tell how many. The standard errors on any grid are not affected."
                )
            return free
        # The row that has cancelled least is the most accurate. In it, the direction to give up is the one
        # that the noisy rows say least about, so that no multiple of it swamps the others.
        left = (values / np.where(values > 0, sizes, 1.0)).max(axis=1)
        row = left.argmax()
        strengths.append(left[row])
        precision = np.linalg.norm(noisy @ free, axis=0)
        column = np.divide(
            precision, values[row], out=np.full_like(precision, np.inf), where=values[row] > 0
        ).argmin()
        pivot = (exact[row] @ free) * (values[row] > 0)
        change = np.outer(free[:, column], pivot / pivot[column])
        free = np.delete(without_rounding(free - change, np.abs(change), _ROUNDING), column, axis=1)
