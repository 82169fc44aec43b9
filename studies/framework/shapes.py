"""What the normality and calibration studies share: both judge the whole shape of a distribution."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ietdmfc.base.exceptions import LimitError
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.estimation.sets.error_sets import Box
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.framework.multiplicity import FAMILY_ERROR

PASSES, DEPARTS, UNTESTED = "no departure", "departs", "untested"
MOST_REPLICATIONS = 200_000
HALF_WIDTH = 10.0
STAND_IN = (
    f"The scenario has no error set, so a box of {HALF_WIDTH:g} standard errors on either side of its true θ "
    "stands in for Λ."
)


def check_kept(replications: int) -> None:
    """Refuse more replications than can be kept whole."""
    if replications > MOST_REPLICATIONS:
        raise LimitError(
            f"This study keeps every replication in memory, so it takes at most {MOST_REPLICATIONS:,}; got "
            f"{replications:,}. The coverage and compare studies take any number."
        )


def with_error_set(scenario: Scenario, model: GaussianTransitions) -> Scenario:
    """``scenario``, with the box of `STAND_IN` if it has no error set."""
    if scenario.error_set is not None:
        return scenario
    theta, factor = scenario.typical()[1], design_of(model).factor
    # A parameter that is not identified has no standard error, so the one it would have alone is taken.
    errors = np.where(factor.identified, np.linalg.norm(factor.inverse, axis=1), 1 / factor.scale)
    return replace(scenario, error_set=Box(theta - HALF_WIDTH * errors, theta + HALF_WIDTH * errors))


def verdict_of(tests: pd.DataFrame) -> str:
    """One verdict for some ``tests``, from their columns ``rejected`` and ``p_value``."""
    return DEPARTS if tests.rejected.any() else PASSES if tests.p_value.notna().any() else UNTESTED


def bonferroni(tests: int) -> str:
    """How the level of each of ``tests`` was chosen, in words."""
    return (
        f"Each of the {tests:,} tests has the level {FAMILY_ERROR / tests:.2g}, so that the chance of any "
        f"false verdict in the whole study is at most {FAMILY_ERROR:.0%} (Bonferroni). A band has that level "
        "for all its points at once, and is left exactly when its test rejects."
    )
