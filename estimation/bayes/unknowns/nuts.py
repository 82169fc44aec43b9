"""PyMC's No-U-Turn sampler on the posterior with unknowns, run until its draws are good enough.

Its mass matrix is the covariance that the approximation gives, so warm-up has only a step size to find.
"""

import threading
import warnings
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.estimation.bayes.compat import STATISTICS, compiled_mode, convergence, import_pymc
from ietdmfc.estimation.bayes.credible import WORST_R_HAT
from ietdmfc.estimation.bayes.unknowns.laplace import Approximation
from ietdmfc.estimation.bayes.unknowns.target import Target
from ietdmfc.estimation.coefficients.bootstrap import Mapper

DRAWS, TUNE = 400, 100
#: Unless the user sets the draws, chains grow until they have these effective sizes, or this many draws.
ENOUGH_BULK, ENOUGH_TAIL, MOST_DRAWS = 1000, 600, 4000
# After a divergence, sampling starts again with the shorter steps that the next rate of acceptance needs.
_ACCEPTANCES = (0.9, 0.98, 0.998)
# No step is short enough to stop a path from running into values where the model does not exist.
_ACCEPTANCE_AT_AN_EDGE = 0.7
_PROBES = 200


class NutsChain(NamedTuple):
    """Arrays over the draws of one chain, and the ``step_size`` at which it would go on."""

    points: Array
    params: Array
    statistics: Array
    step_size: float


class Leg(NamedTuple):
    """A stretch of a chain to run from ``start``. With no ``tune``, it keeps its ``step_size``.

    An ``impatient`` one ends at its first divergence, since sampling will then start again.
    """

    start: Array
    step_size: float
    tune: int
    draws: int
    impatient: bool
    seed: int


class _CompiledTarget:
    """A model with its log density compiled. It serves every posterior with the same priors and θ."""

    def __init__(self, target: Target) -> None:
        from ietdmfc.estimation.bayes.unknowns.graph import Evaluator, build_model

        self.evaluator = Evaluator(target)
        self.model = build_model(self.evaluator)
        self.names = [value.name for value in self.model.value_vars]
        # PyMC's coordinate below a lone upper bound falls as the value rises, where a place rises.
        falling = np.isinf(target.coordinates.lower) & np.isfinite(target.coordinates.upper)
        self.signs = np.append(np.where(falling, -1.0, 1.0), np.ones(len(target.theta_names)))
        start = self.named(np.zeros(target.size))
        self.density = self.model.logp_dlogp_function(
            ravel_inputs=True, initial_point=start, mode=compiled_mode()
        )
        self.density.trust_input = True

    def named(self, point: Array) -> dict[str, Array]:
        """``point`` as PyMC holds it."""
        count, signed = len(self.evaluator.target.priors), self.signs * point
        return dict(zip(self.names, [*map(np.array, signed[:count]), signed[count:]], strict=False))

    def run(self, target: Target, axes: Array, acceptance: float, leg: Leg) -> NutsChain:
        pm = import_pymc()
        self.evaluator.target = target
        rng, point, axes = np.random.default_rng(leg.seed), self.named(leg.start), self.signs[:, None] * axes
        step = pm.NUTS(
            model=self.model,
            logp_dlogp_func=self.density,
            initial_point=point,
            potential=pm.step_methods.hmc.quadpotential.QuadPotentialFull(axes @ axes.T, rng=rng.spawn(1)[0]),
            step_scale=leg.step_size * target.size**0.25,
            adapt_step_size=leg.tune > 0,
            target_accept=acceptance,
            rng=rng,
        )
        for _ in range(leg.tune):
            point, _ = step.step(point)
        step.stop_tuning()
        points, statistics = np.empty((leg.draws, target.size)), np.empty((leg.draws, len(STATISTICS)))
        for k in range(leg.draws):
            point, (found,) = step.step(point)
            points[k] = self.signs * np.hstack([point[name] for name in self.names])
            statistics[k] = [found[name] for name in STATISTICS.values()]
            if leg.impatient and found["diverging"]:
                points, statistics = points[: k + 1], statistics[: k + 1]
                break
        return NutsChain(points, target.params_at(points), statistics, float(step.step_size))


# The model's target is shared state, hence the lock.
_COMPILED: dict[tuple[Any, ...], _CompiledTarget] = {}
_LOCK = threading.Lock()


def _run_leg(target: Target, axes: Array, acceptance: float, leg: Leg) -> NutsChain:
    structure = (*target.priors.items(), target.theta_names)
    with _LOCK, warnings.catch_warnings(), np.errstate(all="ignore"):
        # The model makes no use of BLAS, and its filter is Python's to call.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS|Numba will use object mode")
        if structure not in _COMPILED:
            _COMPILED[structure] = _CompiledTarget(target)
        return _COMPILED[structure].run(target, axes, acceptance, leg)


@dataclass(frozen=True)
class Sampler:
    """The settings of a run. ``draws`` is None to draw as many as it takes."""

    chains: int
    draws: int | None
    tune: int
    mapper: Mapper

    def _starts(self, target: Target, frame: Approximation, rng: np.random.Generator) -> Array:
        """Starts that are further apart than draws, which gives R-hat something to detect."""
        moves = rng.uniform(-2, 2, (self.chains, target.size)) @ frame.axes.T
        for _ in range(60):
            absent = ~np.isfinite(target.evaluate(frame.center + moves)[0])
            if not absent.any():
                break
            moves[absent] = rng.uniform(-1, 1, (absent.sum(), target.size)) @ frame.axes.T
        return np.asarray(frame.center + moves)

    def _further_draws(self, chains: list[NutsChain]) -> int:
        """How many more draws each chain needs."""
        count = len(chains[0].points)
        r_hat, bulk, tail = np.nan_to_num(convergence(np.stack([one.params for one in chains])[None])[0])
        shortfall = max(ENOUGH_BULK / max(bulk.min(), 1), ENOUGH_TAIL / max(tail.min(), 1))
        if self.draws is not None or (shortfall <= 1 and r_hat.max() <= WORST_R_HAT):
            return 0
        return min(ceil(count * np.clip(1.15 * shortfall - 1, 0.25, 2)), MOST_DRAWS - count)

    def run(self, target: Target, frame: Approximation, rng: np.random.Generator) -> list[NutsChain]:
        """The chains of the first attempt that has no divergence, or else of the last."""
        starts, step_size = self._starts(target, frame, rng), 0.7
        probes = frame.center + rng.standard_normal((_PROBES, target.size)) @ frame.axes.T
        has_edge = not np.isfinite(target.evaluate(probes)[0]).all()
        acceptances = (_ACCEPTANCE_AT_AN_EDGE,) if has_edge else _ACCEPTANCES
        for acceptance in acceptances:
            run = partial(_run_leg, target, frame.axes, acceptance)
            impatient = acceptance != acceptances[-1] and self.tune > 0
            count, seeds = self.draws or DRAWS, rng.integers(2**63, size=self.chains).tolist()
            legs = [
                Leg(start, step_size, self.tune, count, impatient, seed)
                for start, seed in zip(starts, seeds, strict=True)
            ]
            chains = self.mapper(run, legs)
            while not (impatient and _diverged(chains)) and (count := self._further_draws(chains)):
                legs = [
                    Leg(one.points[-1], one.step_size, 0, count, impatient, int(rng.integers(2**63)))
                    for one in chains
                ]
                chains = [_joined(*pair) for pair in zip(chains, self.mapper(run, legs), strict=True)]
            if not (impatient and _diverged(chains)):
                break
            points = np.concatenate([chain.points for chain in chains])
            trust = len(points) / (len(points) + 100 * target.size)
            frame = frame.fitted_to(points, np.full(len(points), 1 / len(points)), trust)
            starts, step_size = np.array([chain.points[-1] for chain in chains]), chains[0].step_size / 2
        return chains


def _diverged(chains: list[NutsChain]) -> bool:
    return any(chain.statistics[:, 0].any() for chain in chains)


def _joined(first: NutsChain, second: NutsChain) -> NutsChain:
    points, params, statistics = (np.concatenate(pair) for pair in zip(first[:3], second[:3], strict=True))
    return NutsChain(points, params, statistics, second.step_size)
