"""How many replications a study takes by default, and how many at a time.

The cost of a fit is reckoned from the model's size, and never timed, so the default is the same everywhere.
"""

import numpy as np

from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.studies.framework.experiment import Experiment

# Seconds on one core. It leaves a study within five minutes if the reckoning is out by half.
_BUDGET = 180.0
_FEWEST, _MOST, _ROUND = 50, 2000, 50
# Seconds for one likelihood: in all, for each row and squared coordinate, and to solve a game.
_OVERHEAD, _PER_ROW, _PER_GAME = 4e-4, 3e-7, 5e-3
# Likelihoods in one posterior, with the ranking of its draws.
_PER_POSTERIOR = 1500


def likelihood_seconds(experiment: Experiment, rows: int) -> float:
    """About how long one likelihood of so many ``rows`` takes."""
    seconds = _OVERHEAD + _PER_ROW * rows * experiment.model.size**2
    return seconds + _PER_GAME if experiment.is_game else seconds


def fit_seconds(experiment: Experiment, rows: int, levels: int = 0) -> float:
    """About how long a fit to so many ``rows`` takes, with profile intervals at so many ``levels``."""
    search = 20 * len(experiment.scenario.unknown)
    return likelihood_seconds(experiment, rows) * search * (1 + 2 * levels * len(experiment.parameters))


def posterior_seconds(experiment: Experiment, rows: int) -> float:
    """About how long the direct route takes for a posterior on so many ``rows``."""
    return likelihood_seconds(experiment, rows) * _PER_POSTERIOR


def affordable(seconds: float) -> int:
    """The default number of replications, if one of them in every condition takes so many ``seconds``."""
    return int(np.clip(_BUDGET / seconds // _ROUND * _ROUND, _FEWEST, _MOST))


def default_replications(experiment: Experiment, sampled: int) -> int:
    """Enough for an MCSE of 0.2 points at 95%, unless paths are long or each posterior must be sampled.

    In that case the number is about ``sampled`` over the number of parameters.
    """
    scenario = experiment.scenario
    count = len(scenario.parameters)
    hundreds = min(100, 40_000 // (len(scenario.times) * scenario.dimension))
    if scenario.error_set is not None and count > 2:
        hundreds = min(hundreds, sampled // (100 * count))
    return 100 * max(hundreds, 1)


def block_for(model: GaussianTransitions) -> int:
    """A block short enough for progress to show and be kept, even where each posterior is costly."""
    most = 1000 if len(model.parameters) <= 2 else 100
    return int(np.clip(4_000_000 // (len(model.times) * model.dimension), 1, most))
