"""The exact joint likelihood of several agents of one finite population, who share its mean field's noise.

Agents that were read in the same cells form a group. Their deviations from the group's average are
independent of that average and of the mean field, and say nothing of the shared parameters.
The averages and the mean field are one small filter. The cost is therefore linear in the number of agents.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import LimitError
from ietdmfc.dynamics.state_space import Affine, Readout, Start, numbered
from ietdmfc.dynamics.transitions import GaussianTransitions

# The filter of the averages holds a state for each group, and its cost grows as the cube of their number.
MOST_COORDINATES = 256


def _kron(left: Array, right: Array) -> Array:
    """The Kronecker product over the last two axes of ``right``."""
    return np.asarray(np.kron(left, right), dtype=np.float64)


def _private_start_cov(model: GaussianTransitions) -> Array:
    assert model.population is not None
    private = model.population.private_start_cov
    return model.full_start().cov if private is None else private


def deviations_model(model: GaussianTransitions) -> GaussianTransitions:
    """The law of a contrast of unit length between agents, such as (x₁ − x₂)/√2."""
    assert model.population is not None
    readout, (mean, _, diffuse) = model.full_readout(), model.full_start()
    mean = Affine(np.zeros_like(mean.offset), mean.belief_gain, np.zeros_like(mean.design))
    return replace(
        model,
        offset=np.zeros_like(model.offset),
        design=np.zeros_like(model.design),
        cov=model.population.private_cov,
        readout=readout._replace(offset=np.zeros_like(readout.offset)),
        start=Start(mean, _private_start_cov(model), diffuse),
        population=None,
    )


def contrasts(values: Array) -> Array:
    """Helmert's m − 1 orthonormal contrasts between the m entries along the first axis."""
    earlier = np.arange(1.0, len(values)).reshape(-1, *[1] * (values.ndim - 1))
    # Centring first keeps the sums small.
    centred = values - values.mean(axis=0)
    return np.asarray(
        (np.cumsum(centred[:-1], axis=0) - earlier * centred[1:]) / np.sqrt(earlier * (earlier + 1))
    )


def averages_model(model: GaussianTransitions, counts: Sequence[int]) -> GaussianTransitions:
    """The joint law of the averages of groups with these ``counts`` of agents, side by side."""
    assert model.population is not None
    groups = len(counts)
    if groups > 1 and groups * model.size > MOST_COORDINATES:
        raise LimitError(
            f"These agents were read in {groups:,} different patterns, and the exact pooled likelihood of a "
            f"finite population takes at most {max(MOST_COORDINATES // model.size, 1)}. Keep the times that "
            "they share, pool fewer of them, or leave out the population size."
        )
    each, every, share = np.eye(groups), np.ones((groups, 1)), np.diag(1 / np.array(counts))

    def joint_cov(whole: Array, private: Array) -> Array:
        return _kron(every @ every.T, whole - private) + _kron(share, private)

    def joint_mean(mean: Affine) -> Affine:
        offset = np.tile(mean.offset, groups)
        return Affine(offset, _kron(each, mean.belief_gain), _kron(every, mean.design))

    def of_first(array: Array) -> Array:
        return _kron(each[:1], array)

    readout, start = model.full_readout(), model.full_start()
    offset, belief_gain, design = joint_mean(model.push)
    field, loading = model.mean_field, model.mean_field_loading
    return replace(
        model,
        flow=_kron(each, model.flow),
        offset=offset,
        belief_gain=belief_gain,
        design=design,
        cov=joint_cov(model.cov, model.population.private_cov),
        readout=Readout(
            _kron(each, readout.H), np.tile(readout.offset, groups), _kron(np.sqrt(share), readout.noise)
        ),
        start=Start(
            joint_mean(start.mean),
            joint_cov(start.cov, _private_start_cov(model)),
            _kron(each, start.diffuse),
        ),
        states=numbered("average", groups * model.size),
        mean_field=field and field._replace(belief_gain=of_first(field.belief_gain)),
        mean_field_loading=None if loading is None else of_first(loading),
        population=None,
    )
