"""The warnings that a fit owes its user."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from ietdmfc.base.exceptions import (
    ErrorSetWarning,
    IdentificationWarning,
    ModelWarning,
    warn,
)
from ietdmfc.estimation.likelihood.design import FilteredDesign, design_of, with_start_as_parameters
from ietdmfc.estimation.likelihood.evidence import (
    Evidence,
    Likelihood,
)
from ietdmfc.estimation.likelihood.factor import COLLINEAR, describe
from ietdmfc.estimation.likelihood.kalman.filter import MOST_MAGNIFICATION
from ietdmfc.estimation.likelihood.pooling import Pooled
from ietdmfc.estimation.likelihood.samples import Gathered, Sample
from ietdmfc.estimation.mle.fit import DROPPED, Fit
from ietdmfc.estimation.mle.hypotheses import region_radius
from ietdmfc.estimation.mle.maximiser import Maximiser
from ietdmfc.estimation.results.checks import FALSE_ALARM

# Above this share of the population, the noise that pooled agents have in common starts to matter.
LARGE_SHARE = 0.1
# Rounding above this share of the noise of a step starts to show in the estimate.
ROUNDING_SHARE = 0.03
# An estimate that rounding moves by more standard errors than this draws a warning.
LARGE_SHIFT = 1e-3
TOO_FEW = "a fit needs at least two observations of the state."
NO_EFFECT = (
    "the parameters have no effect on the path. In a game this happens when C = F = 0, so that other agents "
    "act on the cost alone; in an SDE, when K = 0."
)
UNSEEN = (
    " Behind a sensor, it also happens when H does not see their effect, or a hidden state's unknown start "
    "could have the same one. Read more of the state, or give the start a law under [initial]."
)


def _whom(sample: Sample[Any], positions: Sequence[int]) -> str:
    if sample.single:
        return ""
    names = [sample.label(position) for position in positions[:5]]
    more = f" and {len(positions) - 5:,} more" if len(positions) > 5 else ""
    return f" for agent{'s' * (len(positions) > 1)} {', '.join(names)}{more}"


def warn_of_identification(sample: Sample[Evidence]) -> None:
    """Name what has no estimate, and what has a poor one."""
    for why in dict.fromkeys(sample.failed.values()):
        positions = [position for position, own in sample.failed.items() if own == why]
        warn(f"No estimate{_whom(sample, positions)}: {why}", IdentificationWarning)
    partial = [(at, group.factor) for at, group in sample.groups if not group.factor.identified.all()]
    if partial:
        factor, whom = partial[0][1], _whom(sample, np.concatenate([at for at, _ in partial]).tolist())
        unseen = ~np.all([factor.identified for _, factor in partial], axis=0)
        names = ", ".join(name for name, lost in zip(sample.parameters, unseen, strict=True) if lost)
        combinations = [describe(row, sample.parameters) for row in factor.combinations()]
        rest = (
            f" Only in combination, such as {combinations[0]}, can it be estimated." if combinations else ""
        )
        if any(factor.dropped for _, factor in partial):
            rest += f" {DROPPED}"
        warn(
            f"The observations do not identify {names}{whom}, so no number is given.{rest}",
            IdentificationWarning,
        )
    weak = [(at, group.factor) for at, group in sample.groups if group.factor.condition > COLLINEAR]
    if weak:
        whom = _whom(sample, np.concatenate([at for at, _ in weak]).tolist())
        warn(
            f"The parameters are nearly collinear{whom} (condition index "
            f"{max(factor.condition for _, factor in weak):.3g}): each is poorly determined, and a small "
            "fault in the model moves it far. Observe for longer, or report a combination of them.",
            IdentificationWarning,
        )


def warn_of_error_set(result: Fit) -> None:
    """With the truth in Λ, the deviance to Λ is at most that to the truth, whose law is known."""
    tail = FALSE_ALARM / prod(result.sample.shape)

    def contradicts(group: Maximiser) -> Any:
        return group.deviance > (region_radius(group, group.evidence.factor.rank, tail) * group.scale) ** 2

    positions = np.flatnonzero(result.sample.gather(contradicts)).tolist()
    if positions:
        warn(
            f"The observations contradict the error set{_whom(result.sample, positions)}: the unconstrained "
            "estimate lies far outside it. Widen the set, or check the model and the belief.",
            ErrorSetWarning,
        )


def warn_of_no_noise(sample: Sample[Evidence]) -> None:
    """Name the agents whose estimated noise is zero."""
    exact = sample.gather(lambda evidence: evidence.rss <= 1e-24 * (evidence.statistic**2).sum(axis=-1))
    if exact.any():
        warn(
            f"The model fits without any residual{_whom(sample, np.flatnonzero(exact).tolist())}, so the "
            "estimated noise is zero and the intervals have no width. Look for a constant or computed path.",
            ModelWarning,
        )


def warn_of_rounding(parts: Sequence[Likelihood]) -> None:
    """Say if double precision cannot hold the noise of a step beside the size of the paths."""
    for part in parts:
        times, coordinates = part.design.places
        # Growth and distance from zero both show at the ends, and in a thousand agents of a large batch.
        n, paths = part.paths.shape[-1], part.paths[:: max(len(part.paths) // 1000, 1)]
        for row in {*range(min(n, part.rows)), *range(max(part.rows - n, 0), part.rows)}:
            size = np.abs(paths[:, times[row], coordinates[row]]).max()
            if np.spacing(size) > ROUNDING_SHARE * np.sqrt(part.design.variance[row]):
                warn(
                    f"The paths reach {size:.2g}, where the noise of a step is lost in their rounding, so "
                    "the intervals are too short. Leave out the times when they are so large, or check D.",
                    ModelWarning,
                )
                return


def warn_of_rough_start(parts: Sequence[Likelihood], estimate_noise: bool) -> None:
    """Where the first readings barely reveal a diffuse start, check θ against a regression on that start."""
    filters = {part: part.design.filter for part in parts if isinstance(part.design, FilteredDesign)}
    rough = {whole for whole in set(filters.values()) if whole.magnification() > MOST_MAGNIFICATION}
    for part in parts:
        if filters.get(part) not in rough or not 0 < part.factor.rank < part.rows:
            continue
        design = design_of(with_start_as_parameters(part.model), part.design.observed)
        estimate = design.response(part.paths, part.beliefs) @ design.factor.basis @ design.factor.inverse.T
        variance = np.maximum(part.rss / part.rows, np.finfo(float).tiny) if estimate_noise else 1.0
        shift = (np.sqrt(part.deviance(estimate[:, : len(part.model.parameters)])) / np.sqrt(variance)).max()
        if shift > LARGE_SHIFT:
            warn(
                "The earliest readings hardly tell the states apart, so a diffuse start costs digits: the "
                f"estimate is off by about {shift:.1g} standard errors. "
                'Use [initial] with kind = "given", a rough mean and a very wide cov.',
                ModelWarning,
            )
            return


def warn_of_idle(given: Gathered, joint: Pooled) -> None:
    """Name the agents that add nothing to a pooled fit."""
    if joint.model.population:
        lone = [group for group in joint.members if (~np.isnan(group.paths[0])).any(axis=1).sum() < 2]
        groups = lone if joint.model.full_start().diffuse.size else []
    else:
        groups = [group for group, part in zip(joint.members, joint.parts, strict=True) if not part.rows]
    idle = sorted(position for group in groups for position in group.positions.tolist())
    if 0 < len(idle) < prod(given.shape):
        whom = _whom(Sample((), given.shape, (), given.names), idle)
        warn(f"Nothing is pooled{whom}: {TOO_FEW}", IdentificationWarning)


def warn_of_share(parts: Sequence[Likelihood], population: int) -> None:
    """Say if the pooled agents are too many of ``population`` to count as independent."""
    agents = sum(len(part.statistic) for part in parts)
    if parts[0].model.mean_field is not None and agents > LARGE_SHARE * population:
        warn(
            f"The {agents:,} pooled agents are {agents / population:.0%} of a population of {population:,}. "
            "They share the noise of the mean field, so the standard errors may be off by a factor of two, "
            "and an interval for the current mean field is too narrow. "
            f"Give --finite {population} (finite= in Python) for the exact likelihood.",
            ModelWarning,
        )
