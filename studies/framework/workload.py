"""How many replications a study with unknowns takes by default.

The cost of a fit is reckoned from the model's size, and never timed, so the default is the same everywhere.
"""

import numpy as np

from ietdmfc.studies.framework.experiment import Experiment

# Seconds on one core. It leaves a study within five minutes if the reckoning is out by half.
_BUDGET = 180.0
_FEWEST, _MOST, _ROUND = 50, 2000, 50
# Seconds for one likelihood: in all, for each row and squared coordinate, and to solve a game.
_OVERHEAD, _PER_ROW, _PER_GAME = 4e-4, 3e-7, 5e-3


def likelihood_seconds(experiment: Experiment, rows: int) -> float:
    """About how long one likelihood of so many ``rows`` takes."""
    seconds = _OVERHEAD + _PER_ROW * rows * experiment.model.size**2
    return seconds + _PER_GAME if experiment.is_game else seconds


def fit_seconds(experiment: Experiment, rows: int, levels: int = 0) -> float:
    """About how long a fit to so many ``rows`` takes, with profile intervals at so many ``levels``."""
    search = 20 * len(experiment.scenario.unknown)
    return likelihood_seconds(experiment, rows) * search * (1 + 2 * levels * len(experiment.parameters))


def affordable(seconds: float) -> int:
    """The default number of replications, if one of them in every condition takes so many ``seconds``."""
    return int(np.clip(_BUDGET / seconds // _ROUND * _ROUND, _FEWEST, _MOST))
