"""Replicated runs of the closed loop, and their result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.limits import check_limit
from ietdmfc.base.output.progress import reporting
from ietdmfc.base.output.rounding import simulated
from ietdmfc.base.output.tables import Table
from ietdmfc.controller.advice import chance_margin, warn_of_intervals
from ietdmfc.controller.correction.attempts import Attempt, segments_of
from ietdmfc.controller.forecast import INEXACT, Forecast
from ietdmfc.controller.loop import Outcomes, Trace, batch_size, closed_loop
from ietdmfc.controller.regret.sampled import SampledGame
from ietdmfc.diagnostics.montecarlo.listings import counted
from ietdmfc.dynamics.game.population import Population

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The closed loop, averaged over agents and replications. Made by `run`.

    Monte Carlo standard errors (``mcse``) come from the replications, and are NaN if there is only one.

    Attributes
    ----------
    times : (time,)
    mean_field, equilibrium : (time, state)
        The actual mean field, and the one that complete information would have given.
    regret, regret_mcse : float
        An agent's loss against the best response to the mean field that occurred.
    cost, cost_mcse : float
        An agent's cost (2). It ranks no strategies, because a Nash equilibrium does not minimise it.
    modifications : Table
        For each one that was due: ``t``, ``scheduled``, ``outcome``, ``state_rmse`` with its ``mcse`` and
        ``forecast``, the ``coverage`` of the agents' intervals, the share of agents ``flagged`` by a gate,
        and the intervals' mean ``width``. Coverage and width are averaged over the coordinates.
        A postponed modification also stands for those that fell due while it waited.
    segments : Table
        ``start``, ``end``, ``regret``, ``mcse`` and ``cost`` of each segment.
    forecast : Forecast
    trace : Trace
        Some agents of the first replication: their ``paths``, ``readings`` and ``predictions`` (agent, time,
        state), and their intervals ``lower`` and ``upper`` at each modification made. It also has that
        replication's ``mean_field`` and ``equilibrium``.
    replications : int

    Examples
    --------
    >>> import ietdmfc as mf
    >>> result = mf.run(mf.example("paper"), replications=2, keep=5)
    >>> result.modifications.frame.outcome.tolist(), result.trace.paths.shape
    (['modified', 'modified'], (5, 101, 1))
    """

    times: Array
    mean_field: Array
    equilibrium: Array
    regret: float
    regret_mcse: float
    cost: float
    cost_mcse: float
    modifications: Table
    segments: Table
    forecast: Forecast
    trace: Trace
    replications: int

    def summary(self) -> Table:
        """The modifications, with the regret and the cost beneath.

        Returns
        -------
        Table
        """
        notes = [
            f"Regret {simulated(self.regret, self.regret_mcse)}; forecast {self.forecast.regret:.6g}.",
            f"Realised cost {simulated(self.cost, self.cost_mcse)}.",
            f"{counted(self.forecast.agents or 0, 'agent')}, {counted(self.replications, 'replication')}.",
        ]
        if not self.forecast.exact:
            notes.append(INEXACT)
        frame = self.modifications.frame
        # Columns that say nothing are left to the full table.
        idle = [name for name in ("coverage", "width", "flagged", "mcse") if frame[name].isna().all()]
        if frame["t"].equals(frame["scheduled"]):
            idle.append("scheduled")
        return Table(frame.drop(columns=idle), self.modifications.title, notes)

    def plot(self, coordinate: int = 0, *, ax: Axes | None = None) -> Axes:
        """Draw one coordinate of the kept paths, with their own replication's mean field and equilibrium.

        Parameters
        ----------
        coordinate : int
            Counted from 0.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from ietdmfc.controller.run_plots import plot_paths

        return plot_paths(self, coordinate, ax)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def mean_and_mcse(values: Array) -> tuple[Any, Any]:
    """The mean over the first axis, and its standard error."""
    mean, count = values.mean(axis=0), len(values)
    return mean, values.std(axis=0, ddof=1) / np.sqrt(count) if count > 1 else np.nan * mean


def _simulate(
    sampled: SampledGame,
    population: Population,
    attempts: list[Attempt],
    replications: int,
    seed: np.random.SeedSequence,
    keep: int,
    progress: bool,
) -> tuple[Outcomes, Trace]:
    """`closed_loop` in batches. It keeps the mean field's average, and errors at the ``attempts`` only."""
    n, places = sampled.game.dimension, [one.at for one in attempts]
    check_limit("numbers in one array", replications * (4 + 2 * n) * (len(attempts) + 1))
    size, batches = batch_size(sampled, population.agents), []
    with reporting("populations", replications, shown=progress) as advance:
        for first in range(0, replications, size):
            child = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, first))
            count = min(size, replications - first)
            outcomes, traced = closed_loop(sampled, population, attempts, count, child, 0 if first else keep)
            if not first:
                trace, mean_field = traced, np.zeros_like(traced.mean_field)
            mean_field += outcomes.mean_field.sum(axis=0) / replications
            nothing = np.empty((count, 0))
            batches.append(
                outcomes._replace(
                    squared_error=outcomes.squared_error[:, places], mean_error=nothing, mean_field=nothing
                )
            )
            advance(count)
    whole = Outcomes(*(np.concatenate(arrays) for arrays in zip(*batches, strict=True)))
    return whole._replace(mean_field=mean_field), trace


def _modifications(attempts: list[Attempt], outcomes: Outcomes, forecast: Forecast) -> Table:
    import pandas as pd

    made = np.array([one.update is not None for one in attempts], dtype=bool)
    gated = any(one.update is not None and one.update.strategy.gate is not None for one in attempts)

    def where_made(values: Array | float) -> Array:
        column = np.full(len(made), np.nan)
        column[made] = values
        return column

    mse, mse_mcse = mean_and_mcse(outcomes.squared_error)
    columns = {
        "t": forecast.times[[one.at for one in attempts]],
        "scheduled": forecast.times[[one.due for one in attempts]],
        "outcome": np.array([one.outcome for one in attempts], dtype=object),
        "state_rmse": np.sqrt(mse),
        "mcse": mse_mcse / (2 * np.sqrt(np.where(mse > 0, mse, 1.0))),
        "forecast": where_made(forecast.state_rmse),
        "coverage": where_made(outcomes.covered.mean(axis=(0, 2))),
        "flagged": where_made(outcomes.flagged.mean(axis=0) if gated else np.nan),
        "width": where_made(outcomes.width.mean(axis=(0, 2))),
    }
    return Table(pd.DataFrame(columns), "Modifications" if attempts else "No modification")


def replicate_loop(
    sampled: SampledGame,
    population: Population,
    attempts: list[Attempt],
    forecast: Forecast,
    replications: int,
    seed: np.random.SeedSequence,
    keep: int,
    progress: bool,
) -> Run:
    """Run the closed loop ``replications`` times, and warn of narrow intervals unless they covered."""
    import pandas as pd

    outcomes, trace = _simulate(sampled, population, attempts, replications, seed, keep, progress)
    coverage, coverage_mcse = mean_and_mcse(outcomes.covered)
    # A few replications that all happen to cover show no spread, and prove little all the same.
    margin = chance_margin(np.hypot(coverage_mcse, 1 / replications), replications)
    warn_of_intervals([one.update for one in attempts if one.update], (coverage - margin).min(axis=1))

    times, parts = sampled.times, segments_of(attempts, len(sampled.times) - 1)
    segments = {"start": times[[part[0] for part in parts]], "end": times[[part[1] for part in parts]]}
    segments["regret"], segments["mcse"] = mean_and_mcse(outcomes.regret)
    segments["cost"] = outcomes.cost.mean(axis=0)
    regret, regret_mcse = mean_and_mcse(outcomes.regret.sum(axis=1))
    cost, cost_mcse = mean_and_mcse(outcomes.cost.sum(axis=1))
    return Run(
        times=times,
        mean_field=outcomes.mean_field,
        equilibrium=sampled.motion.equilibrium(outcomes.mean_field[0]),
        regret=float(regret),
        regret_mcse=float(regret_mcse),
        cost=float(cost),
        cost_mcse=float(cost_mcse),
        modifications=_modifications(attempts, outcomes, forecast),
        segments=Table(pd.DataFrame(segments), "Segments"),
        forecast=forecast,
        trace=trace,
        replications=replications,
    )
