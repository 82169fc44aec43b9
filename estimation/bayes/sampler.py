"""PyMC's No-U-Turn sampler, run for one agent after another on a model that is compiled once."""

import threading
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, Index
from ietdmfc.base.exceptions import InputError
from ietdmfc.estimation.bayes.compat import STATISTICS, convergence, import_arviz
from ietdmfc.estimation.bayes.priors import Prior
from ietdmfc.estimation.bayes.pymc_model import build_model, model_data
from ietdmfc.estimation.likelihood.evidence import Evidence
from ietdmfc.estimation.truncated.gaussian import TAIL_DRAWS, Query, Summary, spaced, summarise_mixture

_TARGET_ACCEPT = 0.9


def spaced_draws(kept: int, count: int) -> Index:
    """The positions of ``count`` of the ``kept`` draws, as far apart as they can be."""
    if count > kept:
        raise InputError(
            f"{count:,} draws were asked for, but the sampler kept {kept:,}. "
            "Ask for fewer, or fit again with a larger draws=."
        )
    return spaced(kept, count)


class Settings(NamedTuple):
    """The length of a run: ``draws`` are kept from each chain after ``tune`` are discarded."""

    chains: int
    draws: int
    tune: int


class _Compiled:
    """A model with its log density and its outputs compiled. ``pymc.sample`` would compile at every call."""

    def __init__(self, data: dict[str, Array]) -> None:
        self.model = model = build_model(data, tuple(map(str, range(len(data["center"])))))
        self.start = {"free": np.zeros(data["axes"].shape[1])}
        outputs = [model["theta"]]
        if "rss" in data:
            self.start["free_scale"] = np.zeros(())
            outputs.append(model["noise_scale"])
        self.density = model.logp_dlogp_function(ravel_inputs=True, initial_point=self.start)
        self.density.trust_input = True
        self.outputs = model.compile_fn(
            model.replace_rvs_by_values(outputs), inputs=model.value_vars, on_unused_input="ignore"
        )

    def run(self, data: dict[str, Array], settings: Settings, rng: np.random.Generator) -> Array:
        """Rows (chain, draw) of θ, the noise scale and the `STATISTICS`."""
        import pymc as pm

        pm.set_data(data, model=self.model)
        size = len(data["center"])
        rows = np.ones((settings.chains, settings.draws, size + 1 + len(STATISTICS)))
        for chain in rows:
            step = pm.NUTS(
                model=self.model,
                logp_dlogp_func=self.density,
                initial_point=self.start,
                target_accept=_TARGET_ACCEPT,
                rng=np.random.default_rng(rng.integers(2**63)),
            )
            # Starts that are further apart than draws give R-hat something to detect.
            point: Any = {name: np.array(rng.uniform(-2, 2, zero.shape)) for name, zero in self.start.items()}
            for _ in range(settings.tune):
                point, _ = step.step(point)
            step.stop_tuning()
            for row in chain:
                point, (statistics,) = step.step(point)
                values = np.hstack(self.outputs(point))
                row[: len(values)] = values
                row[size + 1 :] = [statistics[name] for name in STATISTICS.values()]
        return rows


# There is one entry for each structure of model. Its data are shared state, hence the lock.
_COMPILED: dict[tuple[Any, ...], _Compiled] = {}
_LOCK = threading.Lock()


def _run(data: dict[str, Array], settings: Settings, rng: np.random.Generator) -> Array:
    structure = (data["axes"].shape, *data)
    with _LOCK:
        if structure not in _COMPILED:
            with warnings.catch_warnings():
                # The model makes no use of BLAS.
                warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
                _COMPILED[structure] = _Compiled(data)
        return _COMPILED[structure].run(data, settings, rng)


@dataclass(frozen=True, eq=False)
class Chains:
    """The draws of a group of agents.

    Attributes
    ----------
    theta : (agent, chain, draw, parameter)
    scale : (agent, chain, draw)
        The factor on D, which is 1 unless it is unknown.
    statistics : (agent, chain, draw, statistic)
    """

    theta: Array
    scale: Array
    statistics: Array
    estimate_noise: bool

    @cached_property
    def convergence(self) -> Array:
        """R-hat, bulk ESS and tail ESS, (agent, 3, quantity), for θ and then an unknown noise scale."""
        extra = [self.scale[..., None]] if self.estimate_noise else []
        draws = np.concatenate([self.theta, *extra], axis=-1)
        # Without a set or a prior, a parameter that does not act on the data is not sampled at all.
        fixed = np.ptp(draws, axis=(1, 2)) == 0
        perfect = np.array([1.0, self.scale[0].size, self.scale[0].size])[:, None]
        return np.where(fixed[:, None], perfect, convergence(draws))

    def least_alpha(self, *, blurred: bool) -> float:
        """The smallest alpha whose interval the draws resolve."""
        return TAIL_DRAWS / int(self.scale[0].size)

    def summarise(self, query: Query) -> Summary:
        """Answer ``query`` for every agent."""
        agents, size = len(self.theta), self.theta.shape[-1]
        draws = self.theta.reshape(agents, -1, size).mT
        error = self.convergence[:, 1].min(axis=-1) ** -0.5
        return summarise_mixture(draws, query, error, self.scale.reshape(agents, -1))

    def positions(self, count: int) -> Index:
        """Which ``count`` of an agent's draws, in one row, are furthest apart."""
        return spaced_draws(self.scale[0].size, count)

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Evenly spaced draws, (agent, draw, parameter)."""
        return np.asarray(
            self.theta.reshape(len(self.theta), -1, self.theta.shape[-1])[:, self.positions(count)]
        )


def run_chains(
    evidence: Evidence, prior: Prior, estimate_noise: bool, settings: Settings, seed: int
) -> Chains:
    """Sample the posterior of each agent in ``evidence``."""
    if estimate_noise and not evidence.rss.all():
        raise InputError(
            "A path fits the model exactly, so its noise scale has no posterior. Take D as known."
        )
    if (
        estimate_noise
        and evidence.rows - evidence.factor.rank < 3
        and prior.error_set is None
        and not len(prior.root)
    ):
        raise InputError(
            "With an unknown noise scale and so few observations the posterior has no finite variance. "
            "Give an error set or a prior, observe for longer, or take D as known."
        )
    import_arviz()
    size, rng = evidence.factor.root.shape[1], np.random.default_rng(seed)
    rows = np.empty((len(evidence.statistic), settings.chains, settings.draws, size + 1 + len(STATISTICS)))
    for agent in range(len(rows)):
        rows[agent] = _run(model_data(evidence, agent, prior, estimate_noise), settings, rng)
    return Chains(rows[..., :size], rows[..., size], rows[..., size + 1 :], estimate_noise)
