"""What a calibration study draws and ranks, and its choice of those where the coefficients are known."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from ietdmfc.base.arrays import Mask
from ietdmfc.diagnostics.montecarlo.conditions import Condition
from ietdmfc.diagnostics.verdicts.ranks import (
    QUANTITIES,
    Ranked,
    ShortChains,
    WithoutTheData,
    WithoutTheSet,
    biting_noise,
    noisier,
    share_outside,
)
from ietdmfc.estimation.estimators import Estimator, Method
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.studies.calibration.findings import BITING, DIRECT, GIVEN, NO_DATA, NO_SET, PYMC
from ietdmfc.studies.framework.experiment import Experiment, estimable, left_out
from ietdmfc.studies.framework.shapes import STAND_IN, error_set_or_box
from ietdmfc.studies.framework.workload import block_for

_METHOD = (
    "Each replication draws θ uniformly from Λ, simulates a path exactly on the schedule's grid, and "
    "computes the posterior under the flat prior on Λ. Each parameter is ranked; so is the misfit, which is "
    "the squared Mahalanobis distance from the unconstrained estimate; and so is the gauge, which is 0 at "
    "the centre of Λ and 1 on its edge. The parameters alone would not do: their ranks are exactly uniform "
    "also for a posterior that ignores Λ or the data."
)


class Setting(NamedTuple):
    """The designs and the posteriors of one study.

    Attributes
    ----------
    designs : mapping
        PyMC runs on the first.
    posteriors : mapping
        The built-in ones, with the controls.
    ranked : ``(posterior, draws) -> estimator``
        Makes a posterior ready for `ranks_of`.
    known : (parameter,)
        Which parameters are ranked. The other ``quantities`` follow them.
    conditions, method
        Those of the finding, and the first paragraph of the method.
    noises : DataFrame, optional
        The factor on the noise in each design, if there are several.
    """

    designs: Mapping[str, Condition]
    posteriors: Mapping[str, Estimator]
    ranked: Callable[[Estimator, int], Estimator]
    known: Mask
    quantities: Sequence[str]
    block: int
    conditions: Sequence[str]
    method: str
    noises: pd.DataFrame | None = None


def with_known_coefficients(experiment: Experiment) -> Setting:
    """Two designs, one of them so noisy that Λ bites, and two controls."""
    scenario, model = experiment.scenario, experiment.model
    known = estimable(model, mean_field=False)
    error_set = error_set_or_box(scenario, model)
    outside = share_outside(error_set, design_of(model).factor)
    noises = {BITING: biting_noise(outside), GIVEN: 1.0}
    # Neither the first state nor the belief changes the law of the ranks, so no population is needed.
    belief = 0.0 if experiment.is_game else None
    return Setting(
        designs={
            name: Condition(noisier(model, noise), 0.0, error_set.sample, belief)
            for name, noise in noises.items()
        },
        posteriors={
            DIRECT: Method("bayes", error_set),
            PYMC: ShortChains(error_set),
            NO_SET: WithoutTheSet(),
            NO_DATA: WithoutTheData(error_set),
        },
        ranked=lambda posterior, draws: Ranked(posterior, error_set, draws),
        known=known,
        quantities=QUANTITIES,
        block=block_for(model),
        conditions=[
            STAND_IN if scenario.error_set is None else "",
            f"The prior is flat on Λ. The noise is as given or {noises[BITING]:g} times that, where Λ bites.",
            left_out(model, known),
        ],
        method=_METHOD,
        noises=pd.DataFrame(
            [(name, noise, outside(noise)) for name, noise in noises.items()],
            columns=["design", "factor_on_D", "outside"],
        ),
    )
