"""From likelihoods to a fit with unknown coefficients, and the warnings that it owes its user."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, as_floats
from ietdmfc.base.exceptions import (
    ConvergenceWarning,
    ErrorSetWarning,
    IdentificationWarning,
    InputError,
    NotIdentifiedError,
    warn,
)
from ietdmfc.dynamics.stack import Stack
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.dynamics.unknown import Unknown
from ietdmfc.estimation.coefficients.bootstrap import Mapper, in_turn
from ietdmfc.estimation.coefficients.cautions import (
    Caution,
    cautions_of,
    contradicts_error_set,
    failure_of,
    whose,
)
from ietdmfc.estimation.coefficients.coefficient_fit import CoefficientFit
from ietdmfc.estimation.coefficients.concentrated import Concentrated, Family
from ietdmfc.estimation.coefficients.maximum import Maximum
from ietdmfc.estimation.coefficients.profiles import Entry
from ietdmfc.estimation.coefficients.search import search
from ietdmfc.estimation.likelihood.joint import Readings
from ietdmfc.estimation.likelihood.samples import Gathered, Sample, gather
from ietdmfc.estimation.results.checks import FALSE_ALARM
from ietdmfc.estimation.sets.error_sets import ErrorSet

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


def gathered(
    times: Array,
    dimension: int,
    beliefs: int,
    paths: Any,
    belief: ArrayLike | None,
    labels: Sequence[object] | None,
) -> Gathered:
    """``paths``, ``belief`` and ``labels``, checked and matched as for a known model of these sizes."""
    shapes = ((dimension,), (), (beliefs,), (0,), (dimension,))
    flow, offset, gain, design, cov = (np.zeros((len(times) - 1, dimension, *shape)) for shape in shapes)
    return gather(GaussianTransitions(times, flow, offset, gain, design, cov, ()), paths, belief, labels)


def _pooled(family: Family, values: Array) -> Stack:
    return family(values).pooled()


@dataclass(frozen=True, eq=False)
class UnknownTransitions:
    """The transitions of one path as a ``family`` in some unknowns, which `fit` and `Method` take as a model.

    ``parameters`` are θ and then the unknowns, and ``dimension`` is the number of columns of a path.
    """

    family: Family
    unknown: Mapping[str, Unknown]
    times: Array
    parameters: tuple[str, ...]
    dimension: int

    def fit(
        self,
        paths: Any,
        belief: ArrayLike | None,
        method: str,
        error_set: ErrorSet | None,
        labels: Any = None,
    ) -> CoefficientFit:
        """The fit of ``paths`` on these times, with no warning."""
        if method not in ("mle", "wls", "pooled"):
            raise InputError(f'For method="{method}" with unknowns, give the scenario to fit_observations.')
        likelihoods, names, single = self.likelihoods(paths, belief, method, error_set, labels)
        return fit_unknowns(likelihoods, method, names, single=single)

    def likelihoods(
        self,
        paths: Any,
        belief: ArrayLike | None,
        method: str,
        error_set: ErrorSet | None,
        labels: Any = None,
    ) -> tuple[list[Concentrated], Sequence[str] | None, bool]:
        """The likelihoods that ``method`` works on, the agents' labels, and whether ``paths`` is one path."""
        pooled = method.startswith("pooled")
        count = len(self.parameters) - len(self.unknown)
        width = 0 if belief is None else np.atleast_2d(as_floats("belief", belief)).shape[-1]
        given = gathered(self.times, self.dimension, width, paths, belief, labels)
        _, _, array, beliefs = given.batches[0]
        # Λ bounds the errors of one agent with a belief, which are not the parameters that agents share.
        unconfined = error_set is None or method == "wls" or (pooled and width)
        error_set = None if error_set is None or unconfined else error_set.sized(count)
        family = partial(_pooled, self.family) if pooled else self.family
        likelihoods = []
        for agents in [slice(None)] if pooled else [slice(k, k + 1) for k in range(len(array))]:
            own = array[agents]
            edges, models = np.arange(len(own) + 1) * len(self.times), np.zeros(len(own), dtype=np.intp)
            readings = Readings(np.array(own.reshape(-1, self.dimension)), edges, models, beliefs[agents])
            likelihoods.append(Concentrated(family, readings, self.times, self.unknown, error_set))
        return likelihoods, given.names, not given.shape


@dataclass(frozen=True, eq=False)
class QuietFit:
    """A fit for loops. Its intervals are of one chosen kind, and it never warns."""

    result: CoefficientFit
    interval: str
    seed: int

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.result, name)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The intervals at the level 1 − ``alpha``, (..., parameter, 2)."""
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return self.result.conf_int(alpha, interval=self.interval, seed=self.seed)
