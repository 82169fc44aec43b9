"""Replicated runs of the closed loop, and their result."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.limits import check_limit
from ietdmfc.base.output.tables import Table
from ietdmfc.controller.correction.attempts import Attempt, segments_of
from ietdmfc.controller.correction.updates import MODIFIED
from ietdmfc.controller.forecast import INEXACT, Forecast
from ietdmfc.controller.loop import Trace, batch_size, closed_loop
from ietdmfc.controller.regret.forms import SampledGame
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
        An agent's cost (2). It is no score, because a Nash equilibrium does not minimise it.
    modifications : Table
        For each one that was due: ``t``, ``scheduled``, ``outcome``, ``state_rmse`` with its ``mcse`` and
        ``forecast``, the ``coverage`` of the agents' intervals and the share of agents ``flagged`` by a gate.
        A postponed modification also stands for those that fell due while it waited.
    segments : Table
        ``start``, ``end``, ``regret``, ``mcse`` and ``cost`` of each segment.
    forecast : Forecast
    trace : Trace
        ``paths`` and ``predictions`` (agent, time, state) of some agents of the first replication, their
        intervals ``lower`` and ``upper`` at each modification made, and that replication's ``mean_field``.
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
        """The modifications, with the regret and the cost beneath."""

        def measured(value: float, mcse: float) -> str:
            return f"{value:.6g}" + ("" if np.isnan(mcse) else f" (Monte Carlo s.e. {mcse:.2g})")

        notes = [
            f"Regret {measured(self.regret, self.regret_mcse)}; forecast {self.forecast.regret:.6g}.",
            f"Realised cost {measured(self.cost, self.cost_mcse)}.",
            f"{counted(self.forecast.agents or 0, 'agent')}, {counted(self.replications, 'replication')}.",
        ] + [INEXACT] * (not self.forecast.exact)
        frame = self.modifications.frame
        # Columns that say nothing are left to the full table.
        idle = [name for name in ("coverage", "flagged", "mcse") if frame[name].isna().all()]
        idle += ["scheduled"] * frame["t"].equals(frame["scheduled"])
        return Table(frame.drop(columns=idle), self.modifications.title, notes)

    def plot(self, coordinate: int = 0, *, ax: "Axes | None" = None) -> "Axes":
        """Draw one coordinate of the kept paths, with the mean field and the equilibrium."""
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


def replicate(
    sampled: SampledGame,
    population: Population,
    attempts: list[Attempt],
    forecast: Forecast,
    replications: int,
    seed: np.random.SeedSequence,
    keep: int,
) -> Run:
    """Run the closed loop ``replications`` times."""
    import pandas as pd

    times, parts = sampled.times, segments_of(attempts, len(sampled.times) - 1)
    check_limit("numbers in one array", replications * (4 * len(parts) + len(attempts)))
    size, places = batch_size(sampled, population.agents), [one.at for one in attempts]
    mean_field, kept, traces = np.zeros((len(times), sampled.game.dimension)), [], []
    for first in range(0, replications, size):
        child = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, first))
        count = min(size, replications - first)
        outcomes, trace = closed_loop(sampled, population, attempts, count, child, 0 if first else keep)
        traces += [trace] * (not first)
        mean_field += outcomes.mean_field.sum(axis=0) / replications
        kept.append((outcomes.regret, outcomes.cost, outcomes.squared_error[:, places], *outcomes[-2:]))
    regret, cost, squared, covered, flagged = (np.concatenate(arrays) for arrays in zip(*kept, strict=True))

    made = np.array([one.update.outcome == MODIFIED for one in attempts], dtype=bool)
    gated = any(one.update.strategy.gate is not None for one in attempts)

    def where_made(values: Array) -> Array:
        column = np.full(len(made), np.nan)
        column[made] = values
        return column

    mse, mse_mcse = mean_and_mcse(squared)
    modifications = {
        "t": times[places],
        "scheduled": times[[one.due for one in attempts]],
        "outcome": np.array([one.update.outcome for one in attempts], dtype=object),
        "state_rmse": np.sqrt(mse),
        "mcse": mse_mcse / (2 * np.sqrt(np.where(mse > 0, mse, 1.0))),
        "forecast": where_made(forecast.state_rmse),
        "coverage": where_made(covered.mean(axis=0)),
        "flagged": where_made(flagged.mean(axis=0) * (1.0 if gated else np.nan)),
    }
    segments = {"start": times[[part[0] for part in parts]], "end": times[[part[1] for part in parts]]}
    segments["regret"], segments["mcse"] = mean_and_mcse(regret)
    total_regret, total_cost = mean_and_mcse(regret.sum(axis=1)), mean_and_mcse(cost.sum(axis=1))
    return Run(
        times=times,
        mean_field=mean_field,
        equilibrium=sampled.segment.predict(mean_field[0]),
        regret=float(total_regret[0]),
        regret_mcse=float(total_regret[1]),
        cost=float(total_cost[0]),
        cost_mcse=float(total_cost[1]),
        modifications=Table(pd.DataFrame(modifications), "Modifications" if attempts else "No modification"),
        segments=Table(pd.DataFrame(segments | {"cost": cost.mean(axis=0)}), "Segments"),
        forecast=forecast,
        trace=traces[0],
        replications=replications,
    )
