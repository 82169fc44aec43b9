"""The Gaussian transitions of an agent among others who all hold their controls.

An agent's control depends on the standard noise ε of its reading, so ε is carried as further coordinates of
the state, which the sensor reads without error. Among N agents the state is (x, ε, ζ, ε̄), where ζ is the
noise that the mean field has gathered and ε̄ is the mean of all agents' ε.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ietdmfc.base.arrays import Array, Index, without_rounding
from ietdmfc.dynamics.game.held_steps import HeldSteps
from ietdmfc.dynamics.game.segment import Segment
from ietdmfc.dynamics.integrators.steps import accumulate
from ietdmfc.dynamics.state_space import Affine, Common, Coupling, Readout, Start, numbered
from ietdmfc.dynamics.transitions import GaussianTransitions


def mean_flows(segment: Segment, steps: HeldSteps) -> Array:
    """The flow of (1, w̄, z) from the first time to each time, among infinitely many agents."""
    count, n = segment.belief_push.shape
    prediction, mean = slice(1, n + 1), slice(n + 1, None)
    flows = np.zeros((count, 2 * n + 1, 2 * n + 1))
    flows[:, 0, 0] = 1.0
    flows[:, prediction, 0] = segment.belief_push
    flows[:, prediction, prediction] = segment.belief_flow
    flows[:, mean, :1] = steps.plant.mean_input @ steps.feedback.constant[..., None]
    flows[:, mean, prediction] = steps.plant.mean_input @ steps.feedback.on_prediction
    flows[:, mean, mean] = steps.mean_flow
    with np.errstate(over="ignore", invalid="ignore"):
        return accumulate(flows)


def pooled_errors(lead: Array, origin: float) -> Common:
    """An agent's errors in terms of the mean error and the mean field at ``origin``.

    ``lead`` is the flow of (1, w̄, z) from ``origin`` to the agent's first time.
    """
    n = len(lead) // 2
    one, mean_error, start = np.split(np.eye(2 * n + 1), [1, n + 1])
    _, prediction, z = np.split(lead @ np.vstack([one, start + mean_error, start]), [1, n + 1])
    errors = np.vstack([prediction - z, -z])
    theta = Affine(errors[:, 0], np.eye(2 * n, n, -n), errors[:, 1:])
    return Common(numbered("mean_error", n) + numbered("initial_mean_field", n), origin, theta)


def _affine(columns: Array) -> Affine:
    """A matrix that acts on (1, belief, mean error, private error), as an `Affine`."""
    n = (columns.shape[-1] - 1) // 3
    return Affine(columns[..., 0], columns[..., 1 : n + 1], columns[..., n + 1 :])


def _pushes(segment: Segment, steps: HeldSteps) -> tuple[Array, Array]:
    """What each step adds to x, and the mean field at each time, on (1, belief, θ)."""
    plant, feedback = steps
    n = plant.own_flow.shape[-1]
    one, belief, mean_error, private_error = np.split(np.eye(3 * n + 1), [1, n + 1, 2 * n + 1])
    start = belief - private_error
    flows = mean_flows(segment, steps)
    _, mean_prediction, z = np.split(flows @ np.vstack([one, start + mean_error, start]), [1, n + 1], axis=1)
    prediction = flows[:-1, 1 : n + 1, : n + 1] @ np.vstack([one, belief])

    constant = feedback.constant[..., None] * one
    own_control = feedback.on_prediction @ prediction + constant
    terms = [feedback.on_state @ z[:-1], feedback.on_prediction @ mean_prediction[:-1], constant]
    push = plant.own_input @ own_control + plant.cross_flow @ z[:-1] + plant.cross_input @ sum(terms)
    magnitude = np.abs(plant.cross_flow) @ np.abs(z[:-1]) + np.abs(plant.cross_input) @ sum(
        map(np.abs, terms)
    )
    push[..., n + 1 :] = without_rounding(push, magnitude)[..., n + 1 :]
    return push, z


def _closed_loop(flow: Array, kick: Array) -> Array:
    """The flow of a state together with the reading's noise, which is drawn anew at each time."""
    top = np.concatenate([flow, kick], axis=-1)
    return np.pad(top, [(0, 0), (0, kick.shape[-1]), (0, 0)])


def _with_unit_noise(cov: Array, count: int) -> Array:
    """``cov``, followed by the covariance of ``count`` standard normal numbers."""
    n = cov.shape[-1]
    whole = np.tile(np.eye(n + count), (len(cov), 1, 1))
    whole[:, :n, :n] = cov
    return whole


def held_transitions(
    segment: Segment, steps: HeldSteps, readout: Readout | None, agents: int | None = None
) -> GaussianTransitions:
    """One agent's path among ``agents``, or among infinitely many. ``segment`` gives the predictions."""
    plant, feedback = steps
    n, k = plant.own_flow.shape[-1], feedback.on_noise.shape[-1]
    with np.errstate(over="ignore", invalid="ignore"):
        push, mean_field = _pushes(segment, steps)
    flow = _closed_loop(steps.own_flow, plant.own_input @ feedback.on_noise)
    cov = _with_unit_noise(plant.cov, k)
    start_cov = np.diag(np.repeat([0.0, 1.0], [n, k]))
    population = loading = None
    if agents is not None:
        zero = np.zeros_like(flow)
        cross_flow = plant.cross_flow + plant.cross_input @ feedback.on_state
        cross = _closed_loop(cross_flow, plant.cross_input @ feedback.on_noise)
        mean = _closed_loop(steps.mean_flow, plant.mean_input @ feedback.on_noise)
        shared = _with_unit_noise(plant.mean_cov, k) / agents
        population = Coupling(agents, np.block([[cov, zero], [zero, zero]]), np.pad(start_cov, (0, n + k)))
        flow = np.block([[flow, cross], [zero, mean]])
        cov = np.block([[cov * (1 - 1 / agents) + shared, shared], [shared, shared]])
        start_cov = np.kron([[1, 1 / agents], [1 / agents, 1 / agents]], start_cov)
        loading = np.eye(n, 2 * (n + k), n + k)

    size, start = flow.shape[-1], None
    if k:
        start = Start(_affine(np.zeros((size, 3 * n + 1))), start_cov, np.eye(size, n))
    if readout is not None:
        H = np.pad(np.concatenate([readout.H, readout.noise], -1), [(0, 0), (0, 0), (0, size - n - k)])
        readout = Readout(H, readout.offset, readout.noise[..., :0])
    offset, belief_gain, design = _affine(np.pad(push, [(0, 0), (0, size - n), (0, 0)]))
    return GaussianTransitions(
        times=segment.times,
        flow=flow,
        offset=offset,
        belief_gain=belief_gain,
        design=design,
        cov=cov,
        parameters=numbered("mean_error", n) + numbered("private_error", n),
        readout=readout,
        start=start,
        states=numbered("x", n),
        mean_field=_affine(mean_field),
        mean_field_loading=loading,
        common=pooled_errors(np.eye(2 * n + 1), float(segment.times[0])),
        population=population,
    )


def thinned(model: GaussianTransitions, kept: Index) -> GaussianTransitions:
    """``model`` at only the ``kept`` time indices, which include its first and its last."""
    firsts, lengths = kept[:-1], np.diff(kept)
    if (lengths == 1).all():
        return model
    pushes, population = model.push.columns(), model.population
    covs = np.array([model.cov] if population is None else [model.cov, population.private_cov])
    flow, push, cov = model.flow[firsts], pushes[firsts], covs[:, firsts]
    for done in range(1, lengths.max()):
        live = np.flatnonzero(lengths > done)
        step = firsts[live] + done
        onward = model.flow[step]
        flow[live] = onward @ flow[live]
        push[live] = onward @ push[live] + pushes[step]
        cov[:, live] = onward @ cov[:, live] @ onward.mT + covs[:, step]
    offset, belief_gain, design = _affine(push)
    return replace(
        model,
        times=model.times[kept],
        flow=flow,
        offset=offset,
        belief_gain=belief_gain,
        design=design,
        cov=cov[0],
        readout=model.readout and Readout(*(part[kept] for part in model.readout)),
        mean_field=model.mean_field and Affine(*(part[kept] for part in model.mean_field)),
        population=population and population._replace(private_cov=cov[1]),
    )
