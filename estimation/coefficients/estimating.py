"""From likelihoods to a fit with unknown coefficients, and the warnings that it owes its user."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ietdmfc.base.exceptions import (
    ConvergenceWarning,
    ErrorSetWarning,
    IdentificationWarning,
    InputError,
    NotIdentifiedError,
    warn,
)
from ietdmfc.estimation.coefficients.bootstrap import Mapper, in_turn
from ietdmfc.estimation.coefficients.cautions import (
    Caution,
    cautions_of,
    contradicts_error_set,
    failure_of,
    whose,
)
from ietdmfc.estimation.coefficients.coefficient_fit import CoefficientFit
from ietdmfc.estimation.coefficients.concentrated import Concentrated
from ietdmfc.estimation.coefficients.maximum import Maximum
from ietdmfc.estimation.coefficients.profiles import Entry
from ietdmfc.estimation.coefficients.search import search
from ietdmfc.estimation.likelihood.samples import Sample
from ietdmfc.estimation.results.checks import FALSE_ALARM

# With fewer readings than this for each parameter, a path alone says little of the unknowns.
SHORT_PATH = 10
MANY_PATHS = 5
_POOL = "To fit one model to all of them, use --method pooled."


def _searched(likelihood: Concentrated, starts: int | None) -> Maximum | str:
    try:
        return search(likelihood, starts)
    except NotIdentifiedError as error:
        return str(error)


def fit_unknowns(
    likelihoods: Sequence[Concentrated],
    method: str,
    labels: Sequence[str] | None,
    *,
    single: bool = False,
    starts: int | None = None,
    mapper: Mapper = in_turn,
) -> CoefficientFit:
    """Maximise each of ``likelihoods``, with no warning. ``"pooled"`` has one, for all the agents."""
    found = mapper(partial(_searched, starts=starts), likelihoods)
    return fit_of_maxima(found, method, labels, single=single, mapper=mapper)


def fit_of_maxima(
    found: Sequence[Maximum | str],
    method: str,
    labels: Sequence[str] | None,
    *,
    single: bool = False,
    mapper: Mapper = in_turn,
) -> CoefficientFit:
    """The fit in which each agent has its maximum, or the reason why it has none."""
    groups = tuple((np.array([k]), one) for k, one in enumerate(found) if isinstance(one, Maximum))
    if not groups:
        raise NotIdentifiedError(f"Nothing can be estimated: {found[0]}" + f" {_POOL}" * (len(found) > 1))
    failed = {
        k: one if isinstance(one, str) else one.failure and failure_of(one) for k, one in enumerate(found)
    }
    parameters = (*groups[0][1].point.evidence.stack.parameters, *groups[0][1].likelihood.unknown)
    sample = Sample(
        groups,
        () if single else (len(found),),
        parameters,
        labels,
        {k: why for k, why in failed.items() if why},
    )
    if method == "pooled":
        sample = replace(sample, shape=(), names=("pooled",), members=labels)
    return CoefficientFit(sample, parameters, tuple(map(Entry, range(len(parameters)))), mapper, method)


def point_to_pooling(likelihoods: Sequence[Concentrated], parameters: int) -> None:
    """Say, before a long wait, that many short paths are about to be fitted one by one."""
    if len(likelihoods) < MANY_PATHS:
        return
    typical = np.median([np.count_nonzero(~np.isnan(one.readings.values)) for one in likelihoods])
    text = (
        f"Each of the {len(likelihoods):,} agents is fitted alone, with {parameters} parameter(s) of its own "
        f"and typically {typical:.0f} readings."
    )
    if typical <= parameters + 1:
        raise NotIdentifiedError(f"{text} That is too few. {_POOL}")
    if typical < SHORT_PATH * parameters:
        warn(
            f"{text} Such estimates are vague and biased, and so is their average. {_POOL}",
            IdentificationWarning,
        )


def refuse_noise(estimate_noise: bool) -> None:
    """Refuse a factor on D beside unknowns, which would be a second way to say one thing."""
    if estimate_noise:
        raise InputError(
            'With unknowns, write the noise as one of them, such as D = "sigma". Leave out --estimate-noise.'
        )


def warn_of_fit(result: CoefficientFit, check: bool, interval: str = "profile") -> CoefficientFit:
    """Give each distinct warning once, with the agents that it concerns. ``check`` adds the model checks."""
    sample, concerned = result.sample, dict[Caution, list[int]]()
    for position, why in sample.failed.items():
        cause = ConvergenceWarning if position in result.maxima else IdentificationWarning
        concerned.setdefault((f"No estimate{{whose}}: {why}", cause), []).append(position)
    for position, maximum in result.maxima.items():
        cautions = list(cautions_of(maximum, result.parameters, interval))
        if contradicts_error_set(maximum, FALSE_ALARM / len(sample.labels)):
            text = "The observations contradict the error set{whose}. Widen it, or check the model."
            cautions.append((text, ErrorSetWarning))
        for caution in cautions:
            concerned.setdefault(caution, []).append(position)
    # Where agents are many, so are sentences that differ only in their numbers. One stands for all.
    kinds: dict[str, tuple[Caution, list[int]]] = {}
    for caution, positions in concerned.items():
        kind = caution[0][:30] if caution[1] is ConvergenceWarning else caution[0]
        kinds.setdefault(kind, (caution, []))[1].extend(positions)
    for (text, category), positions in kinds.values():
        alike = len(positions) == len(concerned[text, category])
        example = "" if alike else f" These numbers are agent {sample.label(positions[0])}'s."
        warn(text.replace("{whose}", whose(sample, sorted(positions))) + example, category)
    if check:
        result.check()
    return result
