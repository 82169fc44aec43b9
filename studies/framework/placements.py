"""The conditions that the coverage and compare studies share: truths placed in Λ, and what is scored."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, Mask
from ietdmfc.base.exceptions import InputError, NotIdentifiedError
from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.estimands import Scorable, estimand_names, estimand_weights
from ietdmfc.diagnostics.exact.one_wall import Wall, nearest_wall
from ietdmfc.diagnostics.montecarlo.conditions import Condition
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo
from ietdmfc.diagnostics.montecarlo.listings import listing
from ietdmfc.diagnostics.parallel.blocks import check_names
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.estimators import Estimator, Method
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.framework.manifest import check_scenario
from ietdmfc.studies.framework.multiplicity import joined

INSIDE, NEAR, ON = "inside", "near the edge", "on the edge"


class Placement(NamedTuple):
    """A truth, how it was chosen, and the side of Λ that it feels, where exact theory applies."""

    theta: Array
    how: str
    wall: Wall | None


def estimable(model: GaussianTransitions, *, mean_field: bool) -> Mask:
    """Which estimands a path identifies: the parameters, then a game's mean field if it is wanted."""
    weights = estimand_weights(model)[: None if mean_field else len(model.parameters)]
    known = design_of(model).factor.estimable(weights)
    if not known.any():
        raise NotIdentifiedError(
            f"A path on {len(model.times) - 1} steps identifies none of {', '.join(model.parameters)}, so "
            "there is nothing to study. `ietdmfc precision` says what the observations can tell."
        )
    return known


def unidentified(model: GaussianTransitions, known: Mask) -> list[str]:
    """The names of what `estimable` leaves out."""
    return [estimand_names(model)[k] for k in np.flatnonzero(~known)]


def placements(scenario: Scenario, model: GaussianTransitions) -> dict[str, Placement]:
    """The scenario's truth, and truths near and on the edge of Λ if there is one.

    The edge is reached by moving the one parameter for which it is the fewest standard errors away.
    """
    theta, error_set, factor = scenario.typical()[1], scenario.error_set, design_of(model).factor
    found = {INSIDE: (theta, "the scenario's truth")}
    if error_set is not None and not error_set.contains(theta):
        raise InputError(
            f"The scenario's true θ = {theta.tolist()} lies outside its [error_set], so no interval within "
            "the set can hold it. Widen the set, or change the truth."
        )
    if error_set is not None and error_set.active(theta).any():
        theta = error_set.interior
        found[INSIDE] = (theta, "the centre of Λ, since the scenario's truth is on its edge")
    if error_set is not None and factor.identified.any():
        errors, axes = np.sqrt(np.diagonal(factor.cov)), np.eye(len(theta))
        rays = [(k, sign) for k in np.flatnonzero(factor.identified).tolist() for sign in (1, -1)]
        ends = [error_set.boundary(theta, sign * axes[k]) for k, sign in rays]
        reach = [abs(end[k] - theta[k]) / errors[k] for end, (k, _) in zip(ends, rays, strict=True)]
        # Symmetry makes ties, which rounding must not break.
        best = int(np.argmax(np.array(reach) <= min(reach) * (1 + 1e-9)))
        (k, sign), edge, gap = rays[best], ends[best], min(1.0, reach[best] / 2)
        # Intervals are cut off at the extent of Λ, so rounding must not leave the truth beyond it.
        edge = np.clip(edge, *error_set.extent(axes))
        moved = f"{model.parameters[k]} {'raised' if sign > 0 else 'lowered'} to"
        near = edge - sign * gap * errors[k] * axes[k]
        found[NEAR] = (near, f"{moved} {gap:.3g} standard error from the edge")
        found[ON] = (edge, f"{moved} the edge")
    weights = estimand_weights(model)
    return {
        name: Placement(point, how, nearest_wall(error_set, factor, point, weights))
        for name, (point, how) in found.items()
    }


def condition_at(scenario: Scenario, model: GaussianTransitions, theta: Array, **options: Any) -> Condition:
    """The scenario's typical agent, with the errors ``theta``."""
    start, _, belief = scenario.typical()
    if belief is not None:
        belief = start + theta[model.dimension :]
    return Condition(model, start, theta, belief, **options)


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
        name: one if known.all() and type(one) is Method else Scorable(one, known)
        for name, one in estimators.items()
    }


def unscored(run: MonteCarlo) -> str:
    """A last paragraph for a finding, if some estimator gave θ but no mean field."""
    first, failing = run.conditions[0], set(run.failures().frame.estimator)
    silent = [name for name in run.estimators if name not in failing and run.failed(first, name).any()]
    return (
        f"\n\nThe mean field is untested for {joined(silent)}: that needs a result with cov_params() or "
        "mean_field(time)."
    ) * bool(silent)


def default_replications(scenario: Scenario, sampled: int) -> int:
    """Enough for an MCSE of 0.2 points at 95%, unless paths are long or each posterior must be sampled.

    In that case the number is about ``sampled`` over the number of parameters.
    """
    count = len(check_scenario(scenario).parameters)
    hundreds = min(100, 40_000 // (len(scenario.times) * scenario.dimension))
    if scenario.error_set is not None and count > 2:
        hundreds = min(hundreds, sampled // (100 * count))
    return 100 * max(hundreds, 1)


def block_for(model: GaussianTransitions) -> int:
    """A block short enough for progress to show and be kept, even where each posterior is costly."""
    most = 1000 if len(model.parameters) <= 2 else 100
    return int(np.clip(4_000_000 // (len(model.times) * model.dimension), 1, most))


def truths_table(places: Mapping[Any, Placement], keys: tuple[str, ...], model: GaussianTransitions) -> Table:
    """The true θ of each condition."""
    rows = [
        dict(zip(keys, key, strict=True)) | {"parameter": name, "truth": value, "chosen_as": place.how}
        for key, place in places.items()
        for name, value in zip(model.parameters, place.theta.tolist(), strict=True)
    ]
    return listing(rows, "The true parameters")


def failures_table(runs: Sequence[MonteCarlo]) -> dict[str, Table]:
    """The table ``failures``, if any replication of ``runs`` failed."""
    rows = [row for run in runs for row in run.failures().frame.to_dict("records")]
    note = "A failed replication is left out of the measures, which may flatter an estimator."
    return {"failures": listing(rows, "Failed replications", [note])} if rows else {}


def caveats(tables: Mapping[str, Table], left_out: Sequence[str]) -> str:
    """What a finding must admit: estimands that were left out, and replications that failed."""
    parts = [f"A path does not identify {joined(left_out)}, which the study leaves out."] * bool(left_out)
    if "failures" in tables:
        counts = tables["failures"].frame.groupby("estimator", sort=False).failed.sum()
        failed = joined(f"{count:,} for {name}" for name, count in counts.items())
        parts.append(f"Some replications failed and are left out, which may flatter an estimator: {failed}.")
    return " ".join(parts)
