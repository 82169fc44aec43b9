"""Tests of a fitted model against its own residuals.

Least-squares residuals are correlated, which over many short paths would set off every test. Theil's BLUS
transformation turns them into the nearest residuals that are exactly independent N(0, 1) under the model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.fft import dct
from scipy.linalg import qr
from scipy.special import betaincc, chdtr, chdtrc, chdtri

from ietdmfc.dynamics.arrays import Array, Index
from ietdmfc.estimation.likelihood import Evidence, Likelihood
from ietdmfc.estimation.pooling import Pooled
from ietdmfc.estimation.tables import Table, percent

FALSE_ALARM = 0.01
# The tests of shape rest on approximations that need about this many residuals.
ENOUGH = 30
SLOW_WAVES = 4
LAGS = 3

_MEANING = {
    "chi-square": "the residuals are {size}: check D, or estimate the noise scale",
    "worst agent": "agent {agent} fits far worse than the others",
    "trend": "the residuals drift over time: check A and the rest of the drift",
    "autocorrelation": "successive residuals are correlated: check A, and look for measurement noise",
    "normality": "the residuals are not Gaussian: look for outliers and for noise that changes",
}


@dataclass(frozen=True, eq=False, repr=False)
class Checks:
    """The outcome of the model checks. A right model is ``rejected`` with probability at most ``alpha``.

    Attributes
    ----------
    statistics, pvalues : dict
        By test: ``chi-square``, ``worst agent``, ``trend``, ``autocorrelation`` (Ljung–Box) and ``normality``
        (Anderson–Darling). A test that the data are too few for, or that does not apply, is absent.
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
    basis, residuals = likelihood.factor.basis, likelihood.residuals(which)
    kept = np.ones(len(basis), dtype=bool)
    if basis.shape[1]:
        kept[qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]] = False
        left, values, right = np.linalg.svd(basis[~kept])
        residuals = residuals - residuals[:, ~kept] @ (left / (1 + values)) @ right @ basis.T
    return residuals[:, kept], likelihood.design.places[1][kept]


def _trend(residuals: Array, coordinates: Index, free_scale: bool) -> Array:
    """Each agent's exact p-value for the energy of the slowest waves, in which a wrong drift shows first."""
    series = [residuals[:, coordinates == coordinate] for coordinate in np.unique(coordinates)]
    waves = np.hstack([dct(one, norm="ortho")[:, : min(SLOW_WAVES, one.shape[1] // 2)] for one in series])
    count, energy = waves.shape[1], (waves**2).sum(axis=1)
    if not count:
        return np.empty(0)
    if not free_scale:
        return np.asarray(chdtrc(count, energy))
    return np.asarray(
        betaincc(count / 2, (residuals.shape[1] - count) / 2, energy / (residuals**2).sum(axis=1))
    )


def _shape_tests(residuals: Array, lags: int) -> dict[str, tuple[Any, Any]]:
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
    groups: Sequence[tuple[Index, Evidence]], labels: Any, free_scale: bool, alpha: float, stride: int = 1
) -> Checks:
    """Check every ``stride``-th agent. ``labels`` gives an agent's name from its position."""
    tests: dict[str, tuple[Any, Any]] = {}
    joint = groups[0][1] if isinstance(groups[0][1], Pooled) else None
    if joint is not None:
        groups = [(np.zeros(len(part.score), dtype=np.intp), part) for part in joint.parts]
    series, trends, tails, owners, dimension, skip = [], [], [], [], 1, 0
    for positions, likelihood in groups:
        assert isinstance(likelihood, Likelihood)
        which, skip = slice(skip, None, stride), (skip - len(positions)) % stride
        if likelihood.rows == likelihood.factor.rank or not len(positions[which]):
            continue
        residuals, coordinates = independent_residuals(likelihood, which)
        squares, df = (residuals**2).sum(axis=1), residuals.shape[1]
        if free_scale:
            # Each agent's scale is its own. Giving the rows evenly spread χ lengths makes them Gaussian again.
            residuals, squares = residuals[squares > 0], squares[squares > 0]
            spread = (np.arange(len(owners), len(owners) + len(squares)) * 0.618033988749895 + 0.5) % 1
            residuals = residuals * np.sqrt(chdtri(df, spread) / squares)[:, None]
        series.append(residuals.ravel())
        trends.append(_trend(residuals, coordinates, free_scale) if len(residuals) else np.empty(0))
        tails.append(chdtrc(df, squares))
        owners += positions[which].tolist()
        dimension = likelihood.model.dimension

    residuals, trend, tail = (np.concatenate([np.empty(0), *parts]) for parts in (series, trends, tails))
    total, df = float(residuals @ residuals), len(residuals)
    if joint is not None:
        # The pooled residual also counts how far the agents disagree with each other.
        total, df = float(joint.rss[0]), joint.rows - joint.factor.rank
    if df and not free_scale:
        tests["chi-square"] = (total, 2 * min(chdtr(df, total), chdtrc(df, total)))
    if len(tail) > 1 and not free_scale and joint is None:
        tests["worst agent"] = (chdtri(1, tail.min()), min(1.0, len(tail) * tail.min()))
    if len(trend):
        fisher = -2 * np.log(np.maximum(trend, np.finfo(float).tiny)).sum()
        tests["trend"] = (fisher, chdtrc(2 * len(trend), fisher))
    tests |= _shape_tests(residuals, max(LAGS, dimension))

    words = {"size": f"{np.sqrt(total / max(df, 1)):.3g} times their expected size", "agent": ""}
    if "worst agent" in tests:
        words["agent"] = labels(owners[int(tail.argmin())])
    # Every test gets a fifth of the rate even when fewer apply, which leaves room for the approximate ones.
    failed = [name for name, (_, p) in tests.items() if p < alpha / len(_MEANING)]
    if "chi-square" in failed and total > df and "worst agent" in failed and np.median(tail) < 0.1:
        failed.remove("worst agent")
    return Checks(
        {name: float(test[0]) for name, test in tests.items()},
        {name: float(test[1]) for name, test in tests.items()},
        residuals,
        tuple(_MEANING[name].format(**words) for name in failed),
        alpha,
    )
