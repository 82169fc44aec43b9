"""Estimation beside statsmodels, SciPy and PyMC."""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy.optimize import lsq_linear
from statsmodels.regression.linear_model import WLS

import ietdmfc as mf
from benchmarks.timing import Row, same, timed
from ietdmfc.base.arrays import Array

AGENTS, LOOPED = 200_000, 1000


def paper_paths(agents: int, steps: int = 100) -> tuple[mf.GaussianTransitions, Array, Array]:
    """The paper's model on its first ``steps``, with paths in one plain array, and beliefs."""
    scenario = mf.example("paper")
    model, (start, theta, belief) = scenario.transitions(scenario.times[: steps + 1]), scenario.typical()
    paths = model.simulate(start, theta, belief=belief, agents=agents, seed=0)
    return model, np.ascontiguousarray(paths), np.tile(np.asarray(belief), (agents, 1))


def response(model: mf.GaussianTransitions, path: Array, belief: Array) -> Array:
    """What a hand-written regression explains, for a scalar path."""
    known = model.offset[:, 0] + model.belief_gain[:, 0, 0] * belief[0]
    return np.asarray(path[1:, 0] - model.flow[:, 0, 0] * path[:-1, 0] - known)


def statsmodels_intervals(model: mf.GaussianTransitions, path: Array, belief: Array) -> Array:
    """One agent's intervals, as a user of statsmodels would get them."""
    regression = WLS(response(model, path, belief), model.design[:, 0], weights=1 / model.cov[:, 0, 0])
    return np.asarray(regression.fit(cov_type="fixed scale", use_t=False).conf_int())


def fit() -> Iterator[Row]:
    model, paths, beliefs = paper_paths(AGENTS)
    (ours, loop, copy), (intervals, looped, _) = timed(
        lambda: mf.fit(model, paths, belief=beliefs).conf_int(),
        lambda: [statsmodels_intervals(model, paths[k], beliefs[k]) for k in range(LOOPED)],
        paths.copy,
        repeat=7,
    )
    same(intervals[:LOOPED], looped, 1e-8)
    job = "Intervals for 200,000 paths"
    yield Row(job, loop / LOOPED / (ours / AGENTS), "times faster than statsmodels", at_least=500)
    yield Row(job, ours / copy, "times one copy of the array", at_most=3)


def box() -> Iterator[Row]:
    model, paths, beliefs = paper_paths(AGENTS)
    lower, upper, spread = -9.8, 9.8, np.sqrt(model.cov[:, 0, 0])
    design = model.design[:, 0] / spread[:, None]

    def job() -> mf.Fit:
        result = mf.fit(model, paths, belief=beliefs, error_set=mf.Box(lower, upper))
        result.conf_int()
        return result

    def one(k: int) -> Array:
        whitened = response(model, paths[k], beliefs[k]) / spread
        return np.asarray(lsq_linear(design, whitened, (lower, upper), method="bvls").x)

    with warnings.catch_warnings(action="ignore", category=mf.ErrorSetWarning):
        (ours, loop), (result, looped) = timed(job, lambda: [one(k) for k in range(LOOPED)], repeat=5)
    same(result.params[:LOOPED], looped, 1e-7)
    name = f"The same over a box that holds back {result.active.any(axis=1).mean():.0%} of them"
    yield Row(name, loop / LOOPED / (ours / AGENTS), "times faster than lsq_linear", at_least=100)


def posterior() -> Iterator[Row]:
    """On five observations, in a box that cuts every agent's posterior."""
    agents, sampled = 1000, 4
    model, paths, beliefs = paper_paths(agents, steps=5)

    def summarise(count: int, route: str) -> tuple[mf.Posterior, Array, Array, Array]:
        options = {"belief": beliefs[:count], "error_set": mf.Box(-11, 11), "route": route, "seed": 0}
        result = mf.fit(model, paths[:count], method="bayes", check=False, **options)
        return result, result.params, result.bse, result.conf_int()

    # The first round compiles PyMC's model, and the least time is the second's.
    (ours, theirs), (direct, chains) = timed(
        lambda: summarise(agents, "direct"), lambda: summarise(sampled, "pymc"), repeat=2
    )
    same(direct[1][:sampled], chains[1], 5 * chains[2] / np.sqrt(chains[0].ess_bulk))
    # The direct route's error is the smaller, so at equal error PyMC would fall further behind.
    ratio = theirs / sampled / (ours / agents)
    yield Row(
        "Posterior summaries for 1,000 agents, direct route", ratio, "times faster than PyMC", at_least=1000
    )
