"""The conditions of a Monte Carlo run: how paths are made, and what is true of them."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, as_finite, as_positive, as_vector, read_only
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_count, check_limit
from ietdmfc.diagnostics.parallel.identities import identity
from ietdmfc.dynamics.integrators.steps import check_overflow, transform, unroll
from ietdmfc.dynamics.transitions import GaussianTransitions


class Batch(NamedTuple):
    """Simulated replications.

    Attributes
    ----------
    paths : (replication, agent, time, state)
    belief : (replication, agent, state), or None for an SDE
    truth : (replication, estimand)
    """

    paths: Array
    belief: Array | None
    truth: Array

    def part(self, first: int, last: int) -> "Batch":
        """The replications from ``first`` up to, but without, ``last``."""
        belief = None if self.belief is None else self.belief[first:last]
        return Batch(self.paths[first:last], belief, self.truth[first:last])


@identity("Condition", "model", "start", "theta", "belief", "fitted", "pooled", "tails", "mean_field")
@dataclass(frozen=True, eq=False)
class Condition:
    """One cell of a simulation study.

    Parameters
    ----------
    model : GaussianTransitions
        The law of the paths. With ``game.transitions(times, finite=N)`` a path is exactly that of one agent
        in the system of N particles, and the mean error and the mean field are the empirical ones.
    start : (state,)
    theta : (parameter,), or a function ``(count, rng) -> (count, parameter)``
        The agent's true θ, or how to draw it afresh for each replication, such as an error set's ``sample``.
    belief : (state,), for a game
    fitted : GaussianTransitions, optional
        The model that the estimators are given, if it is not ``model``.
    pooled : int, optional
        A replication is then so many independent agents with this start, θ and belief, fitted together.
        The estimands are the parameters of the pooled model.
    tails : float, optional
        Innovations are then Student's t with so many degrees of freedom (above 2), scaled to unit variance.
    mean_field : bool
        Whether the actual mean field at the last time (44) is scored too, after the parameters.
    """

    model: GaussianTransitions
    start: ArrayLike
    theta: ArrayLike | Callable[[int, np.random.Generator], ArrayLike]
    belief: ArrayLike | None = None
    _: KW_ONLY
    fitted: GaussianTransitions | None = None
    pooled: int | None = None
    tails: float | None = None
    mean_field: bool = False

    def __post_init__(self) -> None:
        model = _packed("model", self.model)
        checked: dict[str, object] = {
            "model": model,
            "start": as_vector("start", self.start, model.dimension),
        }
        if not callable(self.theta):
            checked["theta"] = as_vector("theta", self.theta, len(model.parameters))
        beliefs = model.beliefs(self.belief, 1)
        checked["belief"] = read_only(beliefs[0]) if beliefs.size else None
        if self.fitted is not None:
            checked["fitted"] = _packed("fitted", self.fitted)
            _check_alike(model, self.fitted)
        if self.pooled is not None:
            checked["pooled"] = check_count("agents", self.pooled)
        if self.tails is not None:
            checked["tails"] = as_positive("tails", self.tails)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

        check_limit("numbers in one array", self.numbers)
        if self.tails is not None and self.tails <= 2:
            raise InputError(f"tails must be above 2, or the noise has no variance; got {self.tails:g}.")
        if self.mean_field and model.mean_field is None:
            raise InputError("An SDE has no mean field to score. Leave out mean_field.")
        if model.population and self.agents > 1:
            raise InputError(
                "Agents of one finite population share the noise of its mean field, but pooled agents are "
                "drawn independently. Leave out pooled, or take the model without finite."
            )

    @property
    def agents(self) -> int:
        """The number of paths in one replication."""
        return self.pooled or 1

    @property
    def numbers(self) -> int:
        """The number of values that are simulated for one replication."""
        return int(self.agents * len(self.model.times) * self.model.flow.shape[-1])

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of what an estimator must estimate."""
        common = self.model.common
        return common.parameters if self.pooled and common else self.model.parameters

    @property
    def estimands(self) -> tuple[str, ...]:
        """The names of what is scored: the parameters, then the mean field if it was asked for."""
        return self.parameters + (self.model.mean_field_names if self.mean_field else ())

    def _thetas(self, count: int, rng: np.random.Generator) -> Array:
        """The true θ of each replication, or one row for all."""
        if not callable(self.theta):
            return np.asarray(self.theta, dtype=np.float64)[None]
        drawn, shape = (
            as_finite("The drawn theta", self.theta(count, rng)),
            (count, len(self.model.parameters)),
        )
        if drawn.shape != shape:
            raise InputError(f"theta(count, rng) must return the shape {shape}; got {drawn.shape}.")
        return drawn

    def _paths(self, thetas: Array, count: int, rng: np.random.Generator) -> Array:
        """Paths (replication, agent, time, state), with the further coordinates that the mean field needs.

        They are built in one array, because fresh memory costs about as much as the random numbers do.
        """
        model = self.model
        steps, size = model.offset.shape
        paths = np.empty((steps + 1, size, count * self.agents))
        paths[0] = np.pad(np.asarray(self.start), (0, size - len(model.states)))[:, None]
        moves = paths[1:]
        if self.tails is None:
            rng.standard_normal(out=moves)
        else:
            np.multiply(rng.standard_t(self.tails, moves.shape), np.sqrt(1 - 2 / self.tails), out=moves)
        transform(model.noise_root, moves, moves)
        known = model.offset + model.belief_gain @ model.beliefs(self.belief, 1)[0]
        by_truth = moves.reshape(steps, size, len(thetas), -1)
        by_truth += (known[..., None] + model.design @ thetas.T)[..., None]
        with np.errstate(over="ignore", invalid="ignore"):
            unroll(model.flow, paths)
        check_overflow(paths[-1:], model.times[:1], model.times[-1:])
        return paths.reshape(steps + 1, size, count, self.agents).transpose(2, 3, 0, 1)

    def draw(self, count: int, rng: np.random.Generator) -> Batch:
        """Simulate ``count`` independent replications."""
        model, n = self.model, self.model.dimension
        check_limit("numbers in one array", count * self.numbers)
        thetas, beliefs = self._thetas(count, rng), model.beliefs(self.belief, count * self.agents)
        paths = self._paths(thetas, count, rng)
        truths = [thetas]
        if self.pooled and model.common:
            offset, gain, design = model.common.theta
            truths = [np.linalg.solve(design, (thetas - offset - gain @ beliefs[0]).T).T]
        if self.mean_field and model.mean_field:
            offset, gain, design = (part[-1] for part in model.mean_field)
            noise = 0.0 if model.mean_field_loading is None else paths[:, 0, -1] @ model.mean_field_loading.T
            truths.append(offset + gain @ beliefs[0] + thetas @ design.T + noise)
        return Batch(
            paths[..., :n],
            None if self.belief is None else beliefs.reshape(count, self.agents, -1),
            np.concatenate([np.broadcast_to(truth.T, (truth.shape[1], count)) for truth in truths]).T.copy(
                order="F"
            ),
        )


def _packed(name: str, model: GaussianTransitions) -> GaussianTransitions:
    """A copy whose arrays are contiguous, as they are on reaching a worker: layout sways the last digit."""
    if not isinstance(model, GaussianTransitions):
        raise InputError(f"{name} must come from a transitions method; got {type(model).__name__}.")
    if len(model.times) < 2:
        raise InputError(f"{name} has one time, so its paths have no step. Give at least two times.")

    def pack(part: Any) -> Any:
        if isinstance(part, np.ndarray):
            return read_only(np.ascontiguousarray(part))
        return type(part)(*map(pack, part)) if hasattr(part, "_fields") else part

    return replace(model, **{field.name: pack(getattr(model, field.name)) for field in fields(model)})


def _check_alike(model: GaussianTransitions, fitted: GaussianTransitions) -> None:
    def outline(one: GaussianTransitions) -> str:
        belief = "a belief" if one.belief_gain.shape[-1] else "no belief"
        return (
            f"{len(one.times)} times, {one.dimension} state(s), {belief} and the parameters {one.parameters}"
        )

    if outline(model) != outline(fitted):
        raise InputError(
            f"fitted must be able to read the paths: it has {outline(fitted)}, not {outline(model)}."
        )
