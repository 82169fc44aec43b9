"""The Gaussian law of each agent's state at chosen times, from its readings."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import TIME_ROUNDING, Array, Index, without_rounding
from ietdmfc.base.exceptions import IdentificationWarning, warn
from ietdmfc.dynamics.state_space import Affine, Start, widened
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.likelihood.coupled import deviations_model
from ietdmfc.estimation.likelihood.design import design_of, filter_of, with_start_as_parameters
from ietdmfc.estimation.likelihood.evidence import Evidence, Likelihood
from ietdmfc.estimation.likelihood.factor import factorise
from ietdmfc.estimation.likelihood.grouping import Agents
from ietdmfc.estimation.likelihood.kalman.filter import MOST_MAGNIFICATION, StateLaw
from ietdmfc.estimation.likelihood.pooling import Pooled, averages_of

# A direction in which the other agents hold less than this share of the information is one they do not see.
UNSEEN = 1e-10
FORGOTTEN = (
    "Part of the diffuse start decays to rounding before any reading shows it. The later states take it as "
    "forgotten, which holds unless it was enormous. To have states at every time, give [initial] a "
    '"stationary" or "given" law.'
)


class Track(NamedTuple):
    """The ``law`` of some agents' own coordinates at each time of their model.

    ``rows`` gives the position there of each wanted time, or −1 for one before the agents' first.
    """

    agents: Agents
    rows: Index
    law: StateLaw


def _extended(agents: Agents, times: Array | None) -> tuple[Agents, Index]:
    """The same agents with ``times`` added as rows without a reading, and the row of each of those times."""
    own = agents.model.times
    if times is None:
        return agents, np.arange(len(own))
    # A wanted time that differs from a reading's only by rounding is that time.
    slack = TIME_ROUNDING * np.ptp(own)
    nearest = own[np.minimum(np.searchsorted(own, times - slack), len(own) - 1)]
    times = np.where(np.abs(nearest - times) <= slack, nearest, times)
    grid = np.sort(np.concatenate([own, np.setdiff1d(times[times > own[0]], own)]))
    extended = agents._replace(model=agents.model.at_times(grid), paths=agents.paths_at(grid))
    return extended, np.searchsorted(grid, times, side="right") - 1


def _flat(count: int) -> Start:
    """The law of a θ of which nothing is known."""
    mean = Affine(np.zeros(count), np.empty((count, 0)), np.empty((count, 0)))
    return Start(mean, np.zeros((count, count)), np.eye(count))


def _from_others(joint: Pooled, part: Likelihood, agent: int) -> Start:
    """What all the pooled agents but one say of θ."""
    factor = joint.factor
    # In these coordinates the joint information is I.
    own = part.factor.root @ factor.inverse
    shares, directions = np.linalg.eigh(np.eye(factor.rank) - own.T @ own)
    seen = shares > UNSEEN
    root = factor.inverse @ directions[:, seen] / np.sqrt(shares[seen])
    statistic = (joint.statistic[0] - part.statistic[agent] @ own) @ directions[:, seen]
    unseen = np.hstack(
        [factor.inverse @ directions[:, ~seen], (factor.directions[factor.rank :] / factor.scale).T]
    )
    mean = _flat(len(root)).mean._replace(offset=root @ (statistic / np.sqrt(shares[seen])))
    return Start(mean, root @ root.T, unseen)


def _with_theta_as_state(model: GaussianTransitions, theta: Start) -> GaussianTransitions:
    """``model`` with θ as further, constant coordinates, which the filter then learns as it goes."""
    steps, n, count = model.design.shape
    readout, start = model.full_readout(), model.full_start()

    def padded(array: Array, *axes: int) -> Array:
        return widened(array, count, *axes)

    flow = padded(model.flow, -2, -1)
    flow[:, :n, n:], flow[:, n:, n:] = model.design, np.eye(count)
    effect, nothing = np.vstack([start.mean.design, np.eye(count)]), np.empty((steps + 1, n + count, 0))
    offset = padded(start.mean.offset, -1) + effect @ theta.mean.offset
    return GaussianTransitions(
        model.times,
        flow,
        padded(model.offset, -1),
        padded(model.belief_gain, -2),
        nothing[1:],
        padded(model.cov, -2, -1),
        (),
        readout=readout._replace(H=padded(readout.H, -1)),
        start=Start(
            Affine(offset, padded(start.mean.belief_gain, -2), nothing[0]),
            padded(start.cov, -2, -1) + effect @ theta.cov @ effect.T,
            np.hstack([padded(start.diffuse, -2), effect @ theta.diffuse]),
        ),
        states=model.states,
    )


def _law(agents: Agents, filtered: bool, theta: Start | None = None) -> StateLaw:
    """The law of the whole state. A filtered one learns θ as it goes, from ``theta`` or from nothing."""
    model, count = agents.model, len(agents.model.parameters)
    if filtered and count:
        model = _with_theta_as_state(model, theta or _flat(count))
    whole = filter_of([model], [~np.isnan(agents.paths[0])])
    law = whole.states(agents.paths, agents.beliefs, smoothed=not filtered)
    revealed = int(whole.patterns.observed.sum() - np.count_nonzero(whole.gains.variance))
    if revealed + law.diffuse[-1].any(axis=0).sum() < law.diffuse.shape[-1]:
        warn(FORGOTTEN, IdentificationWarning)
    if filtered or whole.magnification() < MOST_MAGNIFICATION:
        return law
    return _start_by_regression(agents, law, revealed)


def _start_by_regression(agents: Agents, law: StateLaw, revealed: int) -> StateLaw:
    """The smoothed ``law`` again, with the diffuse start as parameters that all the readings estimate.

    The earliest readings alone may barely tell the states apart, as a few hours do the harmonics of a year.
    The filter recovers from that, but the way back to those readings would lose every digit.
    """
    model, _, paths, beliefs = agents
    count, model = len(model.parameters), with_start_as_parameters(model)
    design = design_of(model, ~np.isnan(paths[0]))
    factor = factorise(design.matrix[:, count:])
    if factor.rank != revealed:
        return law
    given = filter_of([model], [design.observed]).states(paths, beliefs, smoothed=True)
    on_start = given.weights[..., count:] @ factor.inverse
    return StateLaw(
        given.offset + np.tensordot(design.response(paths, beliefs) @ factor.basis, on_start, (1, 2)),
        given.weights[..., :count] - on_start @ (factor.basis.T @ design.matrix[:, :count]),
        np.dstack([given.root, on_start]),
        law.diffuse,
    )


def _coordinates(law: StateLaw, first: int, count: int) -> StateLaw:
    which = slice(first, first + count)
    return StateLaw(law.offset[..., which], law.weights[:, which], law.root[:, which], law.diffuse[:, which])


def _track(agents: Agents, times: Array | None, filtered: bool, theta: Start | None = None) -> Track:
    agents, rows = _extended(agents, times)
    return Track(agents, rows, _coordinates(_law(agents, filtered, theta), 0, len(agents.model.states)))


def _coupled_tracks(members: Sequence[Agents], times: Array | None, filtered: bool) -> Iterator[Track]:
    """An agent's state is its group's average plus its own deviation, and the two are independent."""
    first, rows = _extended(members[0], times)
    model, own = first.model, len(first.model.states)
    members = [group._replace(model=model, paths=group.paths_at(model.times)) for group in members]
    averages = _law(averages_of(members), filtered)
    deviations = deviations_model(model)
    for k, group in enumerate(members):
        paths, beliefs = (values - values.mean(axis=0) for values in (group.paths, group.beliefs))
        apart = _coordinates(_law(Agents(deviations, group.positions, paths, beliefs), filtered), 0, own)
        offset, weights, root, diffuse = _coordinates(averages, k * model.size, own)
        share = np.sqrt(1 - 1 / len(paths))
        root, diffuse = np.dstack([root, share * apart.root]), np.dstack([diffuse, share * apart.diffuse])
        yield Track(group, rows, StateLaw(offset + apart.offset, weights, root, diffuse))


def tracks(evidence: Evidence, positions: Index, times: Array | None, filtered: bool) -> Iterator[Track]:
    """The tracks of the agents behind ``evidence``, who are at ``positions`` unless they are pooled."""
    if isinstance(evidence, Likelihood):
        evidence.response()  # Refuses paths that have changed since the fit.
        yield _track(Agents(evidence.model, positions, evidence.paths, evidence.beliefs), times, filtered)
        return
    assert isinstance(evidence, Pooled)
    if evidence.model.population:
        yield from _coupled_tracks(evidence.members, times, filtered)
        return
    for group, part in zip(evidence.members, evidence.parts, strict=True):
        if not (filtered and evidence.model.parameters):
            yield _track(group, times, filtered)
            continue
        for k in range(len(group.positions)):
            one = Agents._make([group.model, *(values[k : k + 1] for values in group[1:])])
            yield _track(one, times, filtered, _from_others(evidence, part, k))


def with_signals(track: Track) -> tuple[StateLaw, list[int]]:
    """The law with a further coordinate for each reading that is not of one state, without its noise.

    The list gives the coordinate that each reading measures.
    """
    law, model = track.law, track.agents.model
    own = len(model.states)
    H, offset, _ = model.full_readout()
    H, measured, mixed = H[..., :own], list[int](), list[int]()
    for reading in range(H.shape[1]):
        state = int(H[0, reading].argmax())
        direct = (H[:, reading] == np.eye(own)[state]).all() and not offset[:, reading].any()
        measured.append(state if direct else own + len(mixed))
        mixed += [] if direct else [reading]
    if not mixed:
        return law, measured
    H = H[:, mixed]
    signals = (H @ law.offset[..., None])[..., 0] + offset[:, mixed]
    parts = [np.hstack([part, without_rounding(H @ part, np.abs(H) @ np.abs(part))]) for part in law[1:]]
    return StateLaw(np.dstack([law.offset, signals]), *parts), measured
