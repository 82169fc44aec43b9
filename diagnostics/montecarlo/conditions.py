"""The conditions of a Monte Carlo run: how paths are made, and what is true of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, as_finite, as_positive, as_vector, read_only, square_root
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

    def part(self, first: int, last: int) -> Batch:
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
        in the system of N particles, and the mean error and the mean field are the empirical ones. Behind a
        sensor, a path holds the readings.
    start : (state,), or None
        The first state. A model with a stationary or given initial law draws it from that law instead.
    theta : (parameter,), or a function ``(count, rng) -> (count, parameter)``
        The agent's true θ, or how to draw it afresh for each replication, such as an error set's ``sample``.
    belief : (state,), for a game
    fitted : GaussianTransitions, optional
        The model that the estimators are given, if it is not ``model``.
    pooled : int, optional
        A replication is then so many agents with this start, θ and belief, fitted together. They are
        independent, or among the same N. The estimands are the parameters of the pooled model.
    tails : float, optional
        The state's innovations are then Student's t with so many degrees of freedom (above 2), scaled to
        unit variance. A sensor's errors stay Gaussian.
    mean_field : bool
        Whether the actual mean field at the last time (44) is measured too, after the parameters.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> import numpy as np
    >>> scenario = mf.example("paper")
    >>> condition = mf.Condition(scenario.transitions(finite=5), *scenario.typical(), pooled=3)
    >>> condition.draw(10, np.random.default_rng(0)).paths.shape
    (10, 3, 101, 1)
    """

    # Whether coefficients are estimated too, which takes a search on each path.
    has_unknowns: ClassVar[bool] = False

    model: GaussianTransitions
    start: ArrayLike | None
    theta: ArrayLike | Callable[[int, np.random.Generator], ArrayLike]
    belief: ArrayLike | None = None
    _: KW_ONLY
    fitted: GaussianTransitions | None = None
    pooled: int | None = None
    tails: float | None = None
    mean_field: bool = False

    def __post_init__(self) -> None:
        model = _packed("model", self.model)
        checked: dict[str, object] = {"model": model, "start": None}
        if model.full_start().diffuse.size:
            if self.start is None:
                raise InputError("A diffuse start cannot be drawn. Give start, or an initial law.")
            checked["start"] = as_vector("start", self.start, len(model.states))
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
            raise InputError("An SDE has no mean field to measure. Leave out mean_field.")
        if model.population and self.agents > model.population.agents:
            raise InputError(
                f"pooled = {self.agents:,} is more than the {model.population.agents:,} agents of the "
                "population. Pool fewer, or raise finite."
            )

    @property
    def agents(self) -> int:
        """The number of paths in one replication."""
        return self.pooled or 1

    @property
    def numbers(self) -> int:
        """The number of values that are simulated for one replication."""
        return int(self.agents * len(self.model.times) * self.model.size)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of what an estimator must estimate."""
        common = self.model.common
        return common.parameters if self.pooled and common else self.model.parameters

    @property
    def estimands(self) -> tuple[str, ...]:
        """The names of what is measured: the parameters, then the mean field if it was asked for."""
        return self.parameters + (self.model.mean_field_names if self.mean_field else ())

    @property
    def given(self) -> Any:
        """The model that the estimators are given."""
        return self.fitted or self.model

    def _thetas(self, count: int, rng: np.random.Generator) -> Array:
        """The true θ of each replication, or one row for all."""
        if not callable(self.theta):
            return np.asarray(self.theta, dtype=np.float64)[None]
        drawn = as_finite("The drawn theta", self.theta(count, rng))
        shape = (count, len(self.model.parameters))
        if drawn.shape != shape:
            raise InputError(f"theta(count, rng) must return the shape {shape}; got {drawn.shape}.")
        return drawn

    def _shocks(self, out: Array, rng: np.random.Generator, tails: float | None) -> Array:
        """Fill ``out`` with independent numbers of mean 0 and variance 1."""
        if tails is None:
            return rng.standard_normal(out=out)
        return np.multiply(rng.standard_t(tails, out.shape), np.sqrt(1 - 2 / tails), out=out)

    def _coupled(
        self, out: Array, cov: Array, private: Array, rng: np.random.Generator, tails: float | None
    ) -> None:
        """Fill ``out`` (step, state, replication × agent) with the noise of agents of one population.

        Their deviations from their own average are those of independent agents with the covariance
        ``private``. The average is independent of them, and has the rest of ``cov``.
        """
        transform(square_root(private), self._shocks(out, rng, tails), out)
        noise = out.reshape(*out.shape[:2], -1, self.agents)
        shocks = self._shocks(np.empty(noise.shape[:3]), rng, tails)
        average = transform(square_root(cov - private * (1 - 1 / self.agents)), shocks)
        noise += (average - noise.mean(axis=-1))[..., None]

    def _draw_noise(self, states: Array, rng: np.random.Generator) -> None:
        """Fill ``states`` (time, state, replication × agent) with the noise of the start and of each step."""
        model, coupling = self.model, self.model.population
        first, moves = states[:1], states[1:]
        start_cov = model.full_start().cov[None]
        first[:] = 0.0
        if coupling is None or self.agents == 1:
            transform(model.noise_root, self._shocks(moves, rng, self.tails), moves)
            if start_cov.any():
                transform(square_root(start_cov), self._shocks(first, rng, None), first)
            return
        self._coupled(moves, model.cov, coupling.private_cov, rng, self.tails)
        if start_cov.any():
            private = start_cov if coupling.private_start_cov is None else coupling.private_start_cov[None]
            self._coupled(first, start_cov, private, rng, None)

    def _states(self, thetas: Array, count: int, rng: np.random.Generator) -> Array:
        """The whole states (replication × agent, time, state).

        They are built in one array, because fresh memory costs about as much as the random numbers do.
        """
        model = self.model
        belief = model.beliefs(self.belief, 1)[0]
        states = np.empty((len(model.times), model.size, count * self.agents))
        self._draw_noise(states, rng)
        by_truth = states.reshape(len(model.times), model.size, len(thetas), -1)
        for part, (offset, gain, design) in (
            (by_truth[0], model.full_start().mean),
            (by_truth[1:], model.push),
        ):
            part += ((offset + gain @ belief)[..., None] + design @ thetas.T)[..., None]
        if self.start is not None:
            states[0, : len(model.states)] = np.asarray(self.start)[:, None]
        with np.errstate(over="ignore", invalid="ignore"):
            unroll(model.flow, states)
        check_overflow(states[-1:], model.times[:1], model.times[-1:])
        return states.transpose(2, 0, 1)

    def draw(self, count: int, rng: np.random.Generator) -> Batch:
        """Simulate independent replications.

        Parameters
        ----------
        count : int
        rng : Generator

        Returns
        -------
        paths : (replication, agent, time, state)
        belief : (replication, agent, state), or None for an SDE
        truth : (replication, estimand)
        """
        model = self.model
        check_limit("numbers in one array", count * self.numbers)
        thetas = self._thetas(count, rng)
        beliefs = model.beliefs(self.belief, count * self.agents)
        states = self._states(thetas, count, rng)
        readings = model.read(states, rng)

        truths = [thetas]
        if self.pooled and model.common:
            offset, gain, design = model.common.theta
            truths = [np.linalg.solve(design, (thetas - offset - gain @ beliefs[0]).T).T]
        if self.mean_field and model.mean_field:
            offset, gain, design = (part[-1] for part in model.mean_field)
            field = offset + gain @ beliefs[0] + thetas @ design.T
            if model.mean_field_loading is not None:
                field = field + states[:: self.agents, -1] @ model.mean_field_loading.T
            truths.append(field)
        truth = np.hstack([np.broadcast_to(part, (count, part.shape[1])) for part in truths])
        return Batch(
            readings.reshape(count, self.agents, *readings.shape[1:]),
            None if self.belief is None else beliefs.reshape(count, self.agents, -1),
            np.asfortranarray(truth),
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
            f"{len(one.times)} times, {one.dimension} column(s), {belief} and the parameters {one.parameters}"
        )

    if outline(model) != outline(fitted):
        raise InputError(
            f"fitted must be able to read the paths: it has {outline(fitted)}, not {outline(model)}."
        )
