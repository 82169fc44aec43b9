"""True parameters placed inside Λ, near its edge and on it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.estimands import estimand_errors
from ietdmfc.diagnostics.exact.one_wall import Wall, nearest_wall
from ietdmfc.diagnostics.verdicts.ranks import gauge
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.likelihood.design import design_of
from ietdmfc.estimation.likelihood.factor import Factor
from ietdmfc.estimation.sets.error_sets import ErrorSet

INSIDE, NEAR, ON = "inside", "near the edge", "on the edge"
#: The name of the first truth if Λ binds there, since "inside" would suggest that it does not.
BINDING = "where Λ binds"
# Λ binds if at least this share of the estimates lie on its edge.
_BINDS = 0.05
_PILOT = 20_000


class Placement(NamedTuple):
    """One truth.

    Attributes
    ----------
    name : str
        Its position, in tables and findings.
    theta : (parameter,)
    how : str
        How it was chosen.
    wall : Wall or None
        The side of Λ that it feels, or None where exact theory does not apply.
    on_edge : float
        The share of the maximisers over Λ that lie on its edge.
    """

    name: str
    theta: Array
    how: str
    wall: Wall | None
    on_edge: float


def placements(theta: Array, error_set: ErrorSet | None, model: GaussianTransitions) -> dict[str, Placement]:
    """The scenario's ``theta``, and truths near and on the edge of Λ if there is one.

    The keys name the conditions, and so seed their paths.
    """
    factor = design_of(model).factor
    found = {INSIDE: (theta, "the scenario's truth")}
    if error_set is not None:
        if not error_set.contains(theta):
            raise InputError(
                f"The scenario's true θ = {theta.tolist()} lies outside its [error_set], so no interval "
                "within the set can hold it. Widen the set, or change the truth."
            )
        if error_set.active(theta).any():
            theta = error_set.interior
            found[INSIDE] = (theta, "the centre of Λ, since the scenario's truth is on its edge")
        if factor.identified.any():
            found |= _towards_the_edge(theta, error_set, factor, model.parameters)

    errors = estimand_errors(model)
    places = {}
    for key, (point, how) in found.items():
        wall = nearest_wall(error_set, factor, point, errors.weights)
        if wall is not None:
            # The part of an error that is not θ's does not feel the wall.
            wall = wall._replace(correlation=wall.correlation * errors.share_of_theta)
        share = _share_on_edge(point, error_set, factor)
        places[key] = Placement(
            BINDING if key == INSIDE and share >= _BINDS else key, point, how, wall, share
        )
    return places


def _towards_the_edge(
    theta: Array, error_set: ErrorSet, factor: Factor, parameters: tuple[str, ...]
) -> dict[str, tuple[Array, str]]:
    """``theta`` moved in the one parameter for which the edge is the fewest standard errors away."""
    errors = np.sqrt(np.diagonal(factor.cov))
    axes = np.eye(len(theta))
    rays = [(k, sign) for k in np.flatnonzero(factor.identified).tolist() for sign in (1, -1)]
    ends = [error_set.boundary(theta, sign * axes[k]) for k, sign in rays]
    reach = [abs(end[k] - theta[k]) / errors[k] for end, (k, _) in zip(ends, rays, strict=True)]
    # Symmetry makes ties, which rounding must not break.
    best = int(np.argmax(np.array(reach) <= min(reach) * (1 + 1e-9)))
    k, sign = rays[best]
    gap = min(1.0, reach[best] / 2)
    # Intervals are cut off at the extent of Λ, so rounding must not leave the truth beyond it.
    edge = np.clip(ends[best], *error_set.extent(axes))
    near = edge - sign * gap * errors[k] * axes[k]
    moved = f"{parameters[k]} {'raised' if sign > 0 else 'lowered'} to"
    return {NEAR: (near, f"{moved} {gap:.3g} standard error from the edge"), ON: (edge, f"{moved} the edge")}


def _share_on_edge(theta: Array, error_set: ErrorSet | None, factor: Factor) -> float:
    """How often the free estimate falls outside Λ. The pilot sample is fixed, so no seed changes a name."""
    if error_set is None or not factor.identified.any():
        return 0.0
    known = factor.identified
    errors = np.random.default_rng(0).standard_normal((_PILOT, factor.rank)) @ factor.inverse[known].T
    return float(np.mean(gauge(error_set, known, theta[known] + errors) > 1))


def binding(place: Placement) -> str:
    """A condition of the finding, if Λ binds already at the first truth."""
    if place.name != BINDING:
        return ""
    return f"Λ binds at {place.how}: {place.on_edge:.0%} of the estimates lie on its edge."


def truths_table(
    places: Mapping[Any, Placement], keys: tuple[str, ...], parameters: tuple[str, ...]
) -> Table:
    """The true parameters of each condition. ``keys`` names the parts of the keys of ``places``."""
    rows = [
        dict(zip(keys, key, strict=True))
        | {"parameter": name, "truth": value, "chosen_as": place.how, "on_edge": place.on_edge}
        for key, place in places.items()
        for name, value in zip(parameters, place.theta.tolist(), strict=True)
    ]
    note = f"The share of estimates on the edge of Λ is from {_PILOT:,} draws of their exact law."
    return Table(pd.DataFrame(rows), "The true parameters", (note,))
