"""Posterior predictive paths, and checks of the observed paths against them."""

from dataclasses import replace

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_limit
from ietdmfc.base.output.tables import Table
from ietdmfc.estimation.bayes.sampler import Chains
from ietdmfc.estimation.bayes.summaries import Group
from ietdmfc.estimation.likelihood.design import filter_of
from ietdmfc.estimation.likelihood.samples import Sample

_DISCREPANCIES = ("size", "autocorrelation", "outlier")
_REPLICAS = 1000


def draws_of(group: Group, agent: int, count: int | None, rng: np.random.Generator) -> tuple[Array, Array]:
    """One agent's draws of all of θ and of the noise scale: by default a thousand, if there are so many."""
    law = group.law
    if not isinstance(law, Chains):
        count = count or _REPLICAS
        return replace(law, means=law.means[agent : agent + 1]).draws(count, rng)[0], np.ones(count)
    positions = law.positions(count or min(_REPLICAS, law.scale[agent].size))
    return law.theta[agent].reshape(-1, law.theta.shape[-1])[positions], law.scale[agent].ravel()[positions]


def replicate(group: Group, agent: int, count: int | None, rng: np.random.Generator) -> Array:
    """Paths (draw, time, reading) from the agent's first state, each under its own draw.

    Behind a sensor that state is drawn too, given the readings.
    """
    evidence, one = group.evidence, slice(agent, agent + 1)
    model, first = evidence.model, evidence.paths[agent, 0]
    evidence.response(one)  # Refuses paths that have changed since the fit.
    if model.readout is None and np.isnan(first).any():
        raise InputError(
            "Predictions start from the first state, which is missing. Drop that time and fit again."
        )
    check_limit("numbers in one array", (count or _REPLICAS) * model.offset.size)
    theta, scale = draws_of(group, agent, count, rng)
    starts = np.tile(first, (len(scale), 1))
    if model.readout is not None:
        whole = filter_of([model], [evidence.design.observed])
        law = whole.states(evidence.paths[one], evidence.beliefs[one], smoothed=True)
        spread = rng.standard_normal((len(scale), law.root.shape[-1])) @ law.root[0].T
        starts = law.offset[0, 0] + theta @ law.weights[0].T + scale[:, None] * spread
    shocks = rng.standard_normal((*model.offset.shape, len(scale))) * scale
    states = model.drive(starts, theta, np.tile(evidence.beliefs[agent], (len(scale), 1)), shocks)
    return model.read(states, rng, scale)


def _discrepancies(innovations: Array, lag: int) -> Array:
    size = (innovations**2).sum(axis=-1)
    lagged = (innovations[:, lag:] * innovations[:, :-lag]).sum(axis=-1)
    return np.column_stack([size, lagged / size, np.abs(innovations).max(axis=-1)])


def _p_values(group: Group, rng: np.random.Generator) -> Array:
    evidence, lag = group.evidence, group.evidence.model.dimension
    shares = np.empty((len(group.positions), len(_DISCREPANCIES)))
    for agent in range(len(shares)):
        theta, scale = draws_of(group, agent, None, rng)
        response, larger = evidence.response(slice(agent, agent + 1)), []
        for part in np.array_split(np.arange(len(scale)), min(1 + evidence.rows // 1000, len(scale))):
            observed = (response - theta[part] @ evidence.design.matrix.T) / scale[part, None]
            # Under the draw that made it, a replica's innovations are independent standard normals.
            larger.append(
                _discrepancies(rng.standard_normal(observed.shape), lag) > _discrepancies(observed, lag)
            )
        shares[agent] = np.concatenate(larger).mean(axis=0)
    if evidence.rows <= lag:
        shares[:, 1] = np.nan
    return shares


def check(sample: Sample[Group], rng: np.random.Generator) -> Table:
    """Posterior predictive p-values, with one row for each agent."""
    import pandas as pd

    shares = sample.gather(lambda group: _p_values(group, rng)).reshape(-1, len(_DISCREPANCIES))
    columns = {} if sample.single else {"agent": list(sample.labels)}
    note = (
        "The share of replicated paths whose standardised innovations have a larger sum of squares (size), "
        "correlation from step to step (autocorrelation) or largest value (outlier) than those observed. "
        "A share near 0 or 1 speaks against the model."
    )
    frame = pd.DataFrame(columns | dict(zip(_DISCREPANCIES, shares.T, strict=True)))
    return Table(frame, "Posterior predictive p-values", (note,))
