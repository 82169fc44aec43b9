"""The expected regret and state error of a schedule, without simulating.

With a linear estimator the whole closed loop is linear and Gaussian, so the forecast is exact for any number
of agents. For an estimator that uses Λ it is that of least squares, which is right while Λ does not bind.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ietdmfc.base.arrays import Array, square_root
from ietdmfc.base.exceptions import NumericalError
from ietdmfc.base.output.tables import Table
from ietdmfc.controller.correction.attempts import Attempt, segments_of
from ietdmfc.controller.correction.gains import spread_after
from ietdmfc.controller.regret.forms import SampledGame
from ietdmfc.diagnostics.montecarlo.listings import counted
from ietdmfc.dynamics.game.population import Population

INEXACT = "The forecast is that of least squares with no error set."


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What a schedule is expected to do.

    Attributes
    ----------
    modify_at : tuple of float
        The times at which a modification is made.
    state_rmse : (modification,)
        The root mean squared distance from an agent's estimate to the mean field, at those times.
    regret : float
    times : (time,)
    mean_field : (time, state)
        The expected actual mean field.
    prediction_rmse, mean_error_rmse : (time,)
        The root mean squared distance from the mean field to an agent's prediction, and to the mean of all
        agents' predictions, just after each time.
    agents : int or None
        The size of the population, or None for the limit.
    exact : bool
        False if the estimator is not linear. The figures are then those of least squares.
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

    def summary(self) -> Table:
        """The state error at each modification, and the regret."""
        import pandas as pd

        size = "infinitely many agents" if self.agents is None else counted(self.agents, "agent")
        frame = pd.DataFrame({"t": np.array(self.modify_at), "state_rmse": self.state_rmse})
        notes = [f"Expected regret: {self.regret:.6g}."] + [INEXACT] * (not self.exact)
        return Table(frame, f"Forecast for {size}", notes)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class RunningRegret:
    """The regret that the mean error has caused so far, as a function of the present γ.

    γ depends on the future, so twice the regret is kept as ``constant`` + 2 ``linear`` · γ + γᵀ ``square`` γ.
    A random vector is a matrix whose first column is its mean and whose others are a root of its covariance.
    """

    def __init__(self, sampled: SampledGame, columns: int) -> None:
        self.sampled, n = sampled, sampled.game.dimension
        self.constant, self.linear, self.square = 0.0, np.zeros((n, columns)), np.zeros((n, n))

    def regret(self, costate: Array) -> float:
        """The regret so far, if γ is now ``costate``."""
        return float(self.constant + (costate * (2 * self.linear + self.square @ costate)).sum()) / 2

    def shift(self, amount: Array) -> None:
        """Write the old γ as the new one plus ``amount``."""
        self.constant, self.linear = 2 * self.regret(amount), self.linear + self.square @ amount

    def add_noise(self, j: int, noise: Array, share: float) -> Array:
        """Before `step`, count the ``noise`` of step ``j``, a root. Returns its columns of ``linear``."""
        n, (cross, square, rest, back) = len(noise), (part[j] for part in self.sampled.bridges)
        shift = back @ noise
        self.constant += float(
            (shift * (self.square @ shift) + noise * (square @ noise)).sum() + share * rest
        )
        return np.asarray(self.sampled.regret.back[j, :, 2 * n :].T @ self.square @ shift + cross[n:] @ noise)

    def step(self, j: int, mean_error: Array) -> None:
        """Pass step ``j``, which starts with ``mean_error``."""
        n, forms = len(mean_error), self.sampled.regret
        gram, flow = forms.gram[j, n:, n:], forms.back[j, :, 2 * n :]
        self.shift(forms.back[j, :, n : 2 * n] @ mean_error)
        self.constant += float((mean_error * (gram[:n, :n] @ mean_error)).sum())
        self.linear = flow.T @ self.linear + gram[n:, :n] @ mean_error
        self.square = flow.T @ self.square @ flow + gram[n:, n:]


def _with_noise(vectors: Sequence[Array], noise: Sequence[Array]) -> list[Array]:
    """Add independent ``noise`` to jointly random ``vectors``, with no more columns than before."""
    old = np.vstack(vectors)
    root = np.asarray(np.linalg.qr(np.hstack([old[:, 1:], np.vstack(noise)]).T, mode="r")).T
    return np.split(np.hstack([old[:, :1], root]), len(vectors))


def expect(
    sampled: SampledGame, population: Population, attempts: list[Attempt], agents: int | None
) -> Forecast:
    """The forecast for ``agents`` drawn as in ``population``, or for the limit if that is None."""
    game, n, share = sampled.game, sampled.game.dimension, 0.0 if agents is None else 1 / agents
    state_mean, _, error_mean, error_cov = population.moments(n)
    error, jump = np.zeros((2, n, 1 + 3 * n))
    error[:, 0], error[:, 1 : 1 + n] = error_mean, square_root(share * error_cov)
    running, belief, spread = (
        RunningRegret(sampled, 1 + 3 * n),
        state_mean + error_mean,
        (1 - share) * error_cov,
    )
    mean_field, from_spread = np.empty((len(sampled.times), n)), 0.0
    mean_square, spread_square = np.empty((2, len(sampled.times)))
    parts = segments_of(attempts, len(sampled.times) - 1)

    for first, last, update in parts:
        segment = sampled.segment.window(first, last) if update is None else update.segment
        gains = np.zeros_like(segment.cov) if update is None else update.step_gains
        flow, prediction = segment.mean_field.belief_gain, segment.predict(belief)
        spreads = flow @ spread @ flow.mT
        from_spread += float((sampled.regret.gram[first:last, :n, :n] * spreads[:-1]).sum()) / 2
        spread_square[first : last + 1] = np.trace(spreads, axis1=1, axis2=2)
        mean_field[first], mean_square[first] = belief - error[:, 0], (error**2).sum()
        for j, gain in enumerate(gains):
            if share:
                noise = np.sqrt(share) * sampled.segment.noise_roots[1][first + j]
                owed = running.add_noise(first + j, noise, share)
            running.step(first + j, error)
            following = segment.mean_flow[j] @ error
            error, jump = following, jump + gain @ (segment.own_flow[j] @ error - following)
            if share:
                error, jump, running.linear = _with_noise(
                    [error, jump, running.linear], [noise, -gain @ noise, owed]
                )
            mean_field[first + j + 1] = prediction[j + 1] - error[:, 0]
            mean_square[first + j + 1] = (error**2).sum()
        if update is not None:
            running.shift(-sampled.gap[last] @ jump)
            error, belief, jump = error + jump, prediction[-1] + jump[:, 0], np.zeros_like(jump)
            spread = spread_after(segment, gains, None if update.before is None else spread, share)

    regret = from_spread + running.regret(-game.Q_bar @ game.Gamma_bar @ error)
    made, rmse = [first for first, _, _ in parts[1:]], np.sqrt(mean_square + spread_square)
    if not np.isfinite(regret + rmse.sum()):
        raise NumericalError(
            "The errors grow beyond the range of floating point. Check the units, and modify less often."
        )
    return Forecast(
        modify_at=tuple(sampled.times[made].tolist()),
        state_rmse=rmse[made],
        regret=regret,
        times=sampled.times,
        mean_field=mean_field,
        prediction_rmse=rmse,
        mean_error_rmse=np.sqrt(mean_square),
        agents=agents,
        exact=all(update is None or update.strategy.linear for _, _, update in parts),
    )
