"""What the normality and calibration studies share: both judge the whole shape of a distribution."""

import numpy as np
import pandas as pd

from ietdmfc.base.exceptions import LimitError
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.estimation.sets.error_sets import Box, ErrorSet
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.framework.multiplicity import FAMILY_ERROR, UNTESTED

PASSES, DEPARTS = "no departure", "departs"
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
            f"{replications:,}. With known coefficients, coverage and compare take any number."
        )


def error_set_or_box(scenario: Scenario, model: GaussianTransitions) -> ErrorSet:
    """The scenario's error set, or the box of `STAND_IN` if it has none."""
    if scenario.error_set is not None:
        return scenario.error_set
    theta, factor = scenario.typical()[1], design_of(model).factor
    # A parameter that is not identified has no standard error, so the one it would have alone is taken.
    errors = np.where(factor.identified, np.linalg.norm(factor.inverse, axis=1), 1 / factor.scale)
    return Box(theta - HALF_WIDTH * errors, theta + HALF_WIDTH * errors).sized(len(theta))


def verdict_of(tests: pd.DataFrame) -> str:
    """One verdict for some ``tests``, from their columns ``rejected`` and ``p_value``."""
    if tests.rejected.any():
        return DEPARTS
    return PASSES if tests.p_value.notna().any() else UNTESTED


def gap_mcse(count: float) -> float:
    """The largest Monte Carlo standard error of any point of an ECDF of ``count`` values."""
    return float(0.5 / np.sqrt(count)) if count else np.nan


def bonferroni(tests: int) -> str:
    """How the level of each of ``tests`` was chosen, in words."""
    return (
        f"Each of the {tests:,} tests has the level {FAMILY_ERROR / tests:.2g}, so that the chance of any "
        f"false verdict in the whole study is at most {FAMILY_ERROR:.0%} (Bonferroni). A band has that level "
        "for all its points at once, and is left exactly when its test rejects."
    )
