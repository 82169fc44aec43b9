"""How far an agent that assumes continuous feedback errs, if its simulator holds each control it gives."""

from collections.abc import Iterable

import numpy as np

from ietdmfc.base.arrays import TIME_ROUNDING, Array, Mask
from ietdmfc.base.exceptions import ModelWarning, warn
from ietdmfc.controller.correction.updates import Update
from ietdmfc.controller.regret.cells import prediction_curve
from ietdmfc.dynamics.game.held_steps import held_steps
from ietdmfc.dynamics.game.model import Game
from ietdmfc.estimation.likelihood.design import design_of

# A bias of this many standard errors is warned of. A 95% interval then covers 94%.
TOLERATED = 0.3


def _held_path(game: Game, grid: Array, renewed: Mask, state: Array, belief: Array, theta: Array) -> Array:
    """An agent's state and the mean field (2, time, state), with no noise and controls held on ``grid``."""
    plant, feedback = held_steps(game, grid)
    mean_error, private_error = np.split(theta, 2)
    z = belief - private_error
    starts = np.vstack([np.column_stack([belief, z + mean_error]), np.ones(2)])
    predictions = prediction_curve(game, float(grid[0]))(grid[:-1]) @ starts
    planned = feedback.on_prediction @ predictions + feedback.constant[..., None]
    paths = [np.column_stack([state, z])]
    for j, renew in enumerate(renewed[:-1]):
        x, z = paths[-1].T
        if renew:
            u, mean_u = (feedback.on_state[j] @ paths[-1] + planned[j]).T
        x = plant.own_flow[j] @ x + plant.own_input[j] @ u + plant.cross_flow[j] @ z
        x += plant.cross_input[j] @ mean_u
        paths.append(np.column_stack([x, plant.mean_flow[j] @ z + plant.mean_input[j] @ mean_u]))
    return np.transpose(paths, (2, 0, 1))


def warn_of_hold(
    update: Update, calls: Iterable[float], state: Array, readings: Array, belief: Array
) -> None:
    """Warn if controls that were asked for at the times ``calls``, and then held, would bias the ``update``.

    ``state`` is the agent's at the first call. The bias is found at the errors that its ``readings`` show.
    """
    game, times = update.strategy.game, update.motion.times
    slack = TIME_ROUNDING * game.T
    asked = np.array(sorted(call for call in calls if call < times[-1] - slack))
    if not asked.size:
        return
    grid = np.union1d(times, asked[asked > times[0]])
    renewed = np.isin(grid, asked)
    renewed[0] = True
    design, (H, offset, _) = design_of(update.model), update.motion.readout
    theta = update.theta_gain @ design.statistic(readings[None], belief[None])[0]
    path, mean_field = _held_path(game, grid, renewed, state, belief, theta)
    seen = (H @ path[np.searchsorted(grid, times), :, None])[..., 0] + offset

    # The statistic has unit variance, so the length of its shift bounds the bias of any estimate.
    shift = design.statistic(seen[None], belief[None])[0] - design.factor.root @ theta
    error = update.predict(belief[None])[0] + update.correction @ theta + update.gain @ shift - mean_field[-1]
    scale = np.where(update.std_error > 0, update.std_error, np.inf)
    bias = max(float(np.linalg.norm(shift)), float(np.abs(error / scale).max()))
    if bias > TOLERATED:
        gap = np.diff([*grid[renewed], times[-1]]).max()
        # A rough figure gives most agents one message, which Python then shows once.
        least = max(size for size in (TOLERATED, 1, 3, 10) if size < bias)
        warn(
            f"This agent assumes continuous feedback, but from t = {times[0]:g} to {times[-1]:g} it was "
            f"asked for controls up to {gap:.3g} apart. If they were held in between, the mean field or "
            f"the errors that it estimates are biased by more than {least:g} standard error(s). Give "
            "hold=True and call observe before each control, or ask for controls more often.",
            ModelWarning,
        )
