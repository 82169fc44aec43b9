"""The posterior as a PyMC model, in coordinates that suit a Hamiltonian sampler.

θ = center + axes · free · g(r)/r maps all of space onto the interior of Λ. Here ``center`` and ``axes``
standardise the posterior, r is the share of the way to Λ's edge that the step ``axes · free`` would go, and
g(r) = erf(√π r/2). The map is exact whatever the centre and axes; good ones only make the sampler faster.
"""

from typing import Any

import numpy as np

from ietdmfc.base.arrays import Array, square_root
from ietdmfc.base.compiled import import_numba
from ietdmfc.estimation.bayes.priors import Prior
from ietdmfc.estimation.likelihood.evidence import Evidence
from ietdmfc.estimation.truncated.gaussian import Query
from ietdmfc.estimation.truncated.walls import Planes, walls_of


def _standardise(evidence: Evidence, agent: int, prior: Prior, estimate_noise: bool) -> tuple[Array, Array]:
    """The mean and a root of the covariance by the direct route, at a fitted noise scale if it is unknown."""
    root, statistic = evidence.factor.root, evidence.statistic[agent : agent + 1]
    size = root.shape[1]
    query = Query(np.eye(size), np.empty((size, 0)), np.empty(0), np.zeros((1, size)))
    misfit, scale = 0.0, 1.0
    if estimate_noise and prior.error_set is not None:
        # Data far outside Λ are explained by more noise. A low start could be too thin to resolve.
        misfit = float(((statistic - root @ prior.error_set.interior) ** 2).sum())
    for _ in range(6 if estimate_noise else 1):
        if estimate_noise:
            scale = np.sqrt((evidence.rss[agent] + misfit) / (evidence.rows - len(root)))
        law = prior.update(root / scale, statistic / scale, max(2048, 50 * size), seed=0)
        summary = law.summarise(query)
        misfit = float(((statistic - root @ summary.mean[0]) ** 2).sum())
    return summary.mean[0], law.spread if prior.error_set is None else square_root(summary.cov[0])


def model_data(evidence: Evidence, agent: int, prior: Prior, estimate_noise: bool) -> dict[str, Array]:
    """Every number in one agent's model, so that one compiled model serves all agents."""
    center, axes = _standardise(evidence, agent, prior, estimate_noise)
    data = {
        "center": center,
        "axes": axes,
        "root": evidence.factor.root,
        "statistic": evidence.statistic[agent],
    }
    if len(prior.root):
        data |= {"prior_root": prior.root, "prior_score": prior.statistic}
    if estimate_noise:
        data |= {"rss": np.array(evidence.rss[agent]), "rows": np.array(float(evidence.rows))}
    if prior.error_set is not None:
        walls = walls_of(prior.error_set)
        if isinstance(walls, Planes):
            data["planes"] = walls.A @ axes / (walls.b - walls.A @ center)[:, None]
        else:
            point = walls.inverse @ (center - walls.center)
            room, image = 1 - point @ point, walls.inverse @ axes
            data |= {"lean": point @ image / room, "curvature": image / np.sqrt(room)}
    return {name: np.array(value, order="C") for name, value in data.items()}


def build_model(values: dict[str, Array], parameters: tuple[str, ...]) -> Any:
    """The ``pymc.Model`` for the result of `model_data`, with ``theta`` and perhaps ``noise_scale``."""
    import_numba()
    import pymc as pm
    import pytensor.tensor as pt

    with pm.Model(coords={"parameter": list(parameters)}) as model:
        data = {name: pm.Data(name, value) for name, value in values.items()}

        def times(name: str, vector: Any) -> Any:
            # At these sizes a call to BLAS costs more than the sum, and needs a library to link against.
            return (data[name] * vector).sum(axis=-1)

        size = values["axes"].shape[1]
        free = step = pm.Flat("free", shape=size)
        if "planes" in data or "lean" in data:
            if "planes" in data:
                share = pt.max(times("planes", free))
            else:
                lean = times("lean", free)
                share = lean + pt.sqrt(lean**2 + (times("curvature", free) ** 2).sum() + 1e-30)
            share = pt.maximum(share, 1e-8)
            shrink = pt.erf(np.sqrt(np.pi) / 2 * share) / share
            pm.Potential("jacobian", (size - 1) * pt.log(shrink) - np.pi / 4 * share**2)
            step = free * shrink
        theta = pm.Deterministic("theta", data["center"] + times("axes", step), dims="parameter")
        if "prior_root" in data:
            pm.Potential("prior", -((data["prior_score"] - times("prior_root", theta)) ** 2).sum() / 2)
        fitted, scale = times("root", theta), 1.0
        if "rss" in data:
            # Measuring log σ from its best value given θ leaves no funnel. The prior is flat in log σ.
            rss, rows = data["rss"], data["rows"]
            best = pt.sqrt((rss + ((data["statistic"] - fitted) ** 2).sum()) / rows)
            scale = pm.Deterministic("noise_scale", best * pt.exp(pm.Flat("free_scale") / pt.sqrt(2 * rows)))
            pm.Potential(
                "residuals", (data["statistic"].shape[0] - rows) * pt.log(scale) - rss / scale**2 / 2
            )
        pm.Normal("score", fitted, scale, observed=data["statistic"])
    return model
