"""The expected regret and state error of a schedule, without simulating.

With a linear estimator the whole closed loop is linear and Gaussian, so the forecast is exact for any number
of agents. For an estimator that uses Λ it is that of least squares, which is right while Λ does not bind.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import NumericalError
from ietdmfc.base.output.rounding import simulated
from ietdmfc.base.output.tables import Table
from ietdmfc.controller.correction.attempts import Attempt, segments_of
from ietdmfc.controller.linear_loop import MeanPart, SpreadPart
from ietdmfc.controller.regret.sampled import SampledGame
from ietdmfc.diagnostics.montecarlo.listings import counted
from ietdmfc.dynamics.game.population import Population

INEXACT = (
    "The forecast is not exact: it is that of least squares with no error set. Where the set binds, it can "
    "be far off, and so can times chosen by it. Check them with plan --simulate (simulate=True)."
)


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What a schedule is expected to do. Made by `forecast` and `plan`.

    Attributes
    ----------
    modify_at : tuple of float
        The times at which a modification is made.
    state_rmse : (modification,)
        The root mean squared distance from an agent's estimate to the mean field, at those times.
    regret : float
        An agent's expected loss against the best response to the mean field that occurs.
    times : (time,)
    mean_field : (time, state)
        The expected actual mean field.
    prediction_rmse, mean_error_rmse : (time,)
        The root mean squared distance from the mean field to an agent's prediction, and to the mean of all
        agents' predictions, just after each time.
    agents : int or None
        The size of the population, or None for the limit.
    exact : bool
        False if the figures are simulated, or are those of least squares for an estimator that is not linear.
    regret_mcse : float or None
        The Monte Carlo standard error of the regret, if the figures are simulated.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> expected = mf.forecast(mf.example("paper"), estimator="wls", limit=True)
    >>> expected.modify_at, expected.state_rmse.round(4).tolist()
    ((0.1, 1.0), [1.3889, 0.0918])
    """

    modify_at: tuple[float, ...]
    state_rmse: Array
    regret: float
    times: Array
    mean_field: Array
    prediction_rmse: Array
    mean_error_rmse: Array
    agents: int | None
    exact: bool
    regret_mcse: float | None = None

    def summary(self) -> Table:
        """The state error at each modification, with the regret beneath.

        Returns
        -------
        Table
        """
        import pandas as pd

        size = "infinitely many agents" if self.agents is None else counted(self.agents, "agent")
        frame = pd.DataFrame({"t": np.array(self.modify_at), "state_rmse": self.state_rmse})
        if self.regret_mcse is not None:
            note = f"Regret on fresh random numbers: {simulated(self.regret, self.regret_mcse)}."
            return Table(frame, f"Simulation of {size}", [note])
        notes = [f"Expected regret: {self.regret:.6g}."]
        if not self.exact:
            notes.append(INEXACT)
        return Table(frame, f"Forecast for {size}", notes)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def expect(
    sampled: SampledGame, population: Population, attempts: list[Attempt], agents: int | None
) -> Forecast:
    """The forecast for ``agents`` drawn as in ``population``, or for the limit if that is None."""
    game, times = sampled.game, sampled.times
    share = 0.0 if agents is None else 1 / agents
    mean, spread = MeanPart(sampled, population, share), SpreadPart(sampled, population, share)
    mean_field = np.empty((len(times), game.dimension))
    mean_square, spread_square = np.empty((2, len(times)))

    def record(j: int) -> None:
        mean_field[j] = mean.prediction[:, 0] - mean.error[:, 0]
        mean_square[j], spread_square[j] = (mean.error**2).sum(), spread.variance

    parts = segments_of(attempts, len(times) - 1)
    with np.errstate(over="ignore", invalid="ignore"):
        for first, last, update in parts:
            on_mean = on_spread = None
            if update is not None:
                on_spread = update.on_spread
                # In the limit no noise reaches the mean, whose covariance is then not worth integrating.
                on_mean = update.on_mean if share else None
                mean.begin(update.kept_mean, on_mean)
                spread.begin(on_spread)
            for j in range(first, last):
                record(j)
                mean.step(j, on_mean, first)
                spread.step(j, on_spread, first)
            if update is not None:
                mean.correct(last)
                spread.correct()
        record(len(times) - 1)
        regret = spread.regret + mean.regret(-game.Q_bar @ game.Gamma_bar @ mean.error)
        rmse = np.sqrt(mean_square + spread_square)
    if not np.isfinite(regret + rmse.sum()):
        raise NumericalError(
            "The errors grow beyond the range of floating point. Check the units, and modify less often."
        )
    made = [first for first, _, _ in parts[1:]]
    return Forecast(
        modify_at=tuple(times[made].tolist()),
        state_rmse=rmse[made],
        regret=regret,
        times=times,
        mean_field=mean_field,
        prediction_rmse=rmse,
        mean_error_rmse=np.sqrt(mean_square),
        agents=agents,
        exact=all(update is None or update.strategy.linear for _, _, update in parts),
    )
