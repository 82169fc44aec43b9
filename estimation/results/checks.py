"""Tests of a fitted model against its own residuals.

Least-squares residuals are correlated, which over many short paths would set off every test. Theil's BLUS
transformation turns them into the nearest residuals that are exactly independent N(0, 1) under the model.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.special import betaincc, chdtr, chdtrc, chdtri

from ietdmfc.base.arrays import Array, Index, Mask
from ietdmfc.base.output.tables import Table, percent
from ietdmfc.estimation.likelihood.evidence import Evidence, Likelihood
from ietdmfc.estimation.likelihood.factor import spanning_columns
from ietdmfc.estimation.likelihood.pooling import Pooled

FALSE_ALARM = 0.01
# The tests of shape rest on approximations that need about this many residuals.
ENOUGH = 30
SLOW_WAVES = 4
LAGS = 3

_MEANING = {
    "chi-square": "the residuals are {size}: check D, or estimate the noise scale",
    "worst agent": "agent {agent} fits far worse than the others",
    "agreement": "the pooled agents disagree on the parameters: check the beliefs, or fit them one by one",
    "trend": "the residuals wander too much or too little over time: check A and the rest of the drift",
    "autocorrelation": "successive residuals are correlated: check A, and look for measurement noise",
    "normality": "the residuals are not Gaussian: look for outliers and for noise that changes",
}
# Each test's share of the false-alarm rate; the second and third never apply together. On few residuals the
# Ljung–Box test rejects several times too often this far out in its tail, so the shares leave room.
_SHARE = dict.fromkeys(_MEANING, 0.2) | {"autocorrelation": 0.05, "normality": 0.15}

Tests = dict[str, tuple[Any, Any]]


@dataclass(frozen=True, eq=False, repr=False)
class Checks:
    """The outcome of the model checks. A right model is ``rejected`` with probability at most ``alpha``.

    Attributes
    ----------
    statistics, pvalues : dict
        By test: ``chi-square``, ``worst agent``, ``agreement`` (of pooled agents), ``trend``,
        ``autocorrelation`` (Ljung–Box) and ``normality`` (Anderson–Darling). A test that the data are too few
        for, or that does not apply, is absent.
    residuals : ndarray
        The independent residuals of all agents, end to end.
    findings : tuple of str
        What each failed test suggests.
    """

    statistics: dict[str, float]
    pvalues: dict[str, float]
    residuals: Array
    findings: tuple[str, ...]
    alpha: float

    @property
    def rejected(self) -> bool:
        """Whether any test fails at its share of ``alpha``."""
        return bool(self.findings)

    @property
    def verdict(self) -> str:
        """The outcome in a sentence."""
        if not self.pvalues:
            return "There are too few observations to check the model."
        if not self.rejected:
            return f"No check rejects the model, at a joint false-alarm rate of {percent(self.alpha)}."
        return (
            f"The observations reject the model, so its intervals may mislead: {'; '.join(self.findings)}. "
            f"A right model draws this warning at most {percent(self.alpha)} of the time."
        )

    def table(self) -> Table:
        """One row for each test."""
        import pandas as pd

        columns = {
            "test": list(self.pvalues),
            "statistic": self.statistics.values(),
            "p": self.pvalues.values(),
        }
        return Table(
            pd.DataFrame({key: list(value) for key, value in columns.items()}), "Model checks", [self.verdict]
        )

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()


def independent_residuals(likelihood: Likelihood, which: slice) -> tuple[Array, Index]:
    """The BLUS residuals (agent, row − rank) of some agents, and the coordinate that each belongs to."""
    residuals, kept = _blus(likelihood.factor.basis, likelihood.residuals(which))
    return residuals, likelihood.design.places[1][kept]


def _blus(basis: Array, residuals: Array) -> tuple[Array, Mask]:
    """Independent residuals from those (agent, row) of a regression on ``basis``, and the rows they keep."""
    kept = np.ones(len(basis), dtype=bool)
    if basis.shape[1]:
        kept[spanning_columns(basis.T)] = False
        left, values, right = np.linalg.svd(basis[~kept])
        residuals = residuals - residuals[:, ~kept] @ (left / (1 + values)) @ right @ basis.T
    return residuals[:, kept], kept


def _slow_waves(residuals: Array, coordinates: Index, free_scale: bool) -> list[Array]:
    """For the slowest 4, 16, 64, … cosine waves, each agent's exact chance of so much energy in them.

    A wrong drift shows in the waves that are slower than the system, and how many those are is not known.
    """
    df, total = residuals.shape[1], (residuals**2).sum(axis=1)
    series = [dct(residuals[:, coordinates == one], norm="ortho") for one in np.unique(coordinates)]
    bands, waves = [], SLOW_WAVES
    while waves == SLOW_WAVES or 4 * waves <= max(one.shape[1] for one in series):
        slow = np.hstack([one[:, : min(waves, one.shape[1] // 2)] for one in series])
        count, energy, waves = slow.shape[1], (slow**2).sum(axis=1), 4 * waves
        if not count:
            break
        # Where the other waves can stand in for the noise scale, a wrong D is not taken for a wrong drift.
        if free_scale or df >= ENOUGH:
            share = np.divide(energy, total, out=np.full(len(total), count / df), where=total > 0)
            bands.append(betaincc(count / 2, (df - count) / 2, np.minimum(share, 1.0)))
        else:
            bands.append(chdtrc(count, energy))
    return bands


def _both_tails(statistic: float, df: int) -> float:
    return 2 * float(min(chdtr(df, statistic), chdtrc(df, statistic)))


def _trend(bands: list[list[Array]]) -> Tests:
    """Fisher's combination over the agents of each band, then Bonferroni's over the bands."""
    outcomes = []
    for band in zip_longest(*bands, fillvalue=np.empty(0)):
        chances = np.maximum(np.concatenate(band), np.finfo(float).tiny)
        fisher = float(-2 * np.log(chances).sum())
        outcomes.append((_both_tails(fisher, 2 * len(chances)), fisher))
    if not outcomes:
        return {}
    pvalue, statistic = min(outcomes)
    return {"trend": (statistic, min(1.0, len(outcomes) * pvalue))}


def _agreement(joint: Pooled, free_scale: bool) -> Tests:
    """Chow's test: how much better the agents fit with parameters of their own."""
    between = float(sum(part.deviance(joint.estimate).sum() for part in joint.parts))
    extra = sum(part.statistic.size for part in joint.parts) - joint.factor.rank
    df = joint.rows - joint.factor.rank - extra
    if not extra or not joint.rss[0] or (free_scale and not df):
        return {}
    if free_scale or df >= ENOUGH:
        return {"agreement": (between, betaincc(extra / 2, df / 2, min(between / joint.rss[0], 1.0)))}
    return {"agreement": (between, chdtrc(extra, between))}


def _shape_tests(residuals: Array, lags: int) -> Tests:
    from statsmodels.stats.diagnostic import normal_ad
    from statsmodels.tsa.stattools import q_stat

    if len(residuals) < max(ENOUGH, 10 * lags) or not np.ptp(residuals):
        return {}
    products = np.array([residuals[: len(residuals) - lag] @ residuals[lag:] for lag in range(lags + 1)])
    statistics, pvalues = q_stat(products[1:] / products[0], len(residuals))
    # A residual far enough out makes the statistic infinite, which is the right verdict.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return {"autocorrelation": (statistics[-1], pvalues[-1]), "normality": tuple(normal_ad(residuals))}


def check_model(
    groups: Sequence[tuple[Index, Evidence]],
    labels: Callable[[int], str],
    free_scale: bool,
    alpha: float,
    stride: int = 1,
) -> Checks:
    """Check every ``stride``-th agent. ``labels`` gives an agent's name from its position."""
    joint = groups[0][1] if isinstance(groups[0][1], Pooled) else None
    if joint is not None:
        groups = [(np.zeros(len(part.statistic), dtype=np.intp), part) for part in joint.parts]
    series, bands, tails, dimension, skip = [np.empty(0)], [], [np.empty(0)], 1, 0
    owners: list[int] = []
    for positions, likelihood in groups:
        assert isinstance(likelihood, Likelihood)
        which, skip = slice(skip, None, stride), (skip - len(positions)) % stride
        if likelihood.rows == likelihood.factor.rank or not len(positions[which]):
            continue
        residuals, coordinates = independent_residuals(likelihood, which)
        squares, df = (residuals**2).sum(axis=1), residuals.shape[1]
        if free_scale:
            # Each agent's scale is its own. Evenly spread χ lengths make the rows Gaussian again.
            residuals, squares = residuals[squares > 0], squares[squares > 0]
            spread = (np.arange(len(owners), len(owners) + len(squares)) * 0.618033988749895 + 0.5) % 1
            residuals = residuals * np.sqrt(chdtri(df, spread) / squares)[:, None]
        if len(residuals):
            series.append(residuals.ravel())
            bands.append(_slow_waves(residuals, coordinates, free_scale))
            tails.append(chdtrc(df, squares))
        owners += positions[which].tolist()
        dimension = likelihood.model.dimension

    residuals, tail = np.concatenate(series), np.concatenate(tails)
    total, df = float(residuals @ residuals), len(residuals)
    if joint is not None:
        total, df = float(joint.rss[0]), joint.rows - joint.factor.rank
    tests: Tests = {}
    words = {"size": f"{np.sqrt(total / max(df, 1)):.3g} times their expected size", "agent": ""}
    if df and not free_scale:
        tests["chi-square"] = (total, _both_tails(total, df))
    if joint is not None:
        tests |= _agreement(joint, free_scale)
    elif len(tail) > 1 and not free_scale:
        worst = int(tail.argmin())
        statistic = chdtri(1, max(tail[worst], np.finfo(float).tiny))
        tests["worst agent"] = (statistic, min(1.0, len(tail) * tail[worst]))
        words["agent"] = labels(owners[worst])
    tests |= _trend(bands) | _shape_tests(residuals, max(LAGS, dimension))
    return _judged(tests, residuals, tail, words, alpha)


def _judged(tests: Tests, residuals: Array, tail: Array, words: dict[str, str], alpha: float) -> Checks:
    """The verdict on ``tests``. ``tail`` holds each agent's own chance of so large residuals."""
    failed = [name for name, (_, pvalue) in tests.items() if pvalue < alpha * _SHARE[name]]
    if "chi-square" in failed and "worst agent" in failed and np.median(tail) < 0.1:
        failed.remove("worst agent")
    return Checks(
        {name: float(test[0]) for name, test in tests.items()},
        {name: float(test[1]) for name, test in tests.items()},
        residuals,
        tuple(_MEANING[name].format(**words) for name in failed),
        alpha,
    )


class Innovations(NamedTuple):
    """The standardised ``errors`` (row,) of one fit with unknowns, and the ``basis`` that fitting took out.

    ``agents`` and ``coordinates`` say whose each row is. A fit of one agent has that agent's ``label``.
    """

    errors: Array
    basis: Array
    agents: Index
    coordinates: Index
    label: str | None


def _has_fitted_scale(errors: Array) -> bool:
    """Whether the mean square is 1, as it is at the maximum when the unknowns can scale all the noise."""
    return bool(abs(errors @ errors - len(errors)) < 0.003 * np.sqrt(2 * len(errors)))


def check_innovations(parts: Sequence[Innovations], members: Sequence[str] | None, alpha: float) -> Checks:
    """The same checks for fits with unknowns. ``members`` are the labels of pooled agents."""
    series, labels, alike = list[Array](), list[str](), dict[bytes, tuple[Index, list[Array]]]()
    for errors, basis, agents, coordinates, label in parts:
        (residuals,), kept = _blus(basis, (errors - basis @ (errors @ basis))[None])
        owners, firsts = np.unique(agents[kept], return_index=True)
        pieces = zip(np.split(residuals, firsts[1:]), np.split(coordinates[kept], firsts[1:]), strict=True)
        for owner, (own, which) in zip(owners.tolist(), pieces, strict=False):
            series.append(own)
            labels.append(label or (members[owner] if members else str(owner + 1)))
            alike.setdefault(which.tobytes(), (which, []))[1].append(own)
    if not series:
        return Checks({}, {}, np.empty(0), (), alpha)
    residuals = np.concatenate(series)
    total, tail = (
        float(residuals @ residuals),
        chdtrc([len(own) for own in series], [own @ own for own in series]),
    )
    # A test of size could not fail where the fit has chosen that size.
    scaled = all(_has_fitted_scale(part.errors) for part in parts)
    tests: Tests = {} if scaled else {"chi-square": (total, _both_tails(total, len(residuals)))}
    worst = int(tail.argmin())
    if len(tail) > (len(parts) if scaled else 1):
        statistic = chdtri(1, max(tail[worst], np.finfo(float).tiny))
        tests["worst agent"] = (statistic, min(1.0, len(tail) * tail[worst]))
    tests |= _trend([_slow_waves(np.array(rows), which, False) for which, rows in alike.values()])
    tests |= _shape_tests(residuals, max(LAGS, 1 + max(int(part.coordinates.max()) for part in parts)))
    words = {
        "size": f"{np.sqrt(total / len(residuals)):.3g} times their expected size",
        "agent": labels[worst],
    }
    return _judged(tests, residuals, tail, words, alpha)
