"""The estimators that take part in a study."""

from collections.abc import Iterable, Mapping

from ietdmfc.base.arrays import Mask
from ietdmfc.base.exceptions import InputError
from ietdmfc.diagnostics.estimands import OnlyEstimable
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo
from ietdmfc.diagnostics.parallel.blocks import check_names
from ietdmfc.estimation.estimators import Estimator, Method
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
