"""The estimators that take part in a study, and how much work it gives them by default."""

from collections.abc import Iterable, Mapping

import numpy as np

from ietdmfc.base.arrays import Mask
from ietdmfc.base.exceptions import InputError
from ietdmfc.diagnostics.estimands import OnlyEstimable
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo
from ietdmfc.diagnostics.parallel.blocks import check_names
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.estimators import Estimator, Method
from ietdmfc.studies.framework.experiment import Experiment
from ietdmfc.studies.framework.ranking import joined


def with_own(built_in: Mapping[str, Estimator], own: Mapping[str, Estimator] | None) -> dict[str, Estimator]:
    """A study's estimators followed by the user's."""
    if own is not None:
        check_names("estimators", own)
    for name, estimator in (own or {}).items():
        if name in built_in:
            raise InputError(f"The study has an estimator named {name!r} already. Give yours another name.")
        if not callable(estimator):
            raise InputError(f"The estimator {name!r} must be a function; got {estimator!r:.80}.")
    return {**built_in, **(own or {})}


def only_estimable(estimators: Mapping[str, Estimator], known: Mask) -> dict[str, Estimator]:
    """``estimators``, none of which fails for what no path identifies or for want of a mean field."""
    return {
        name: one if known.all() and type(one) is Method else OnlyEstimable(one, known)
        for name, one in estimators.items()
    }


def without_mean_field(run: MonteCarlo, own: Iterable[str] | None) -> str:
    """A condition of the finding, if one of the user's ``own`` estimators gave θ but no mean field."""
    first = run.conditions[0]
    failing = set(run.failures().frame.estimator)
    silent = [name for name in own or () if name not in failing and run.failed(first, name).any()]
    if not silent:
        return ""
    return (
        f"The mean field is untested for {joined(silent)}: that needs a result with cov_params() or "
        "mean_field(time)."
    )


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
