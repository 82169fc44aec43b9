"""A game's log cut at the schedule's modifications, so that each piece is a path with one belief."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, Index
from ietdmfc.base.exceptions import DataWarning, InputError, warn
from ietdmfc.readers.observations import Observations
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.scenario.schedule import NEAR


class Piece(NamedTuple):
    """One agent's rows on one segment, which is numbered by how many scheduled times have passed."""

    agent: str
    number: int
    times: Array
    readings: Array
    belief: Array

    @property
    def span(self) -> tuple[float, float]:
        """Its first and its last time."""
        return float(self.times[0]), float(self.times[-1])

    @property
    def label(self) -> str:
        """Its name in tables, such as ``a1 [0.1, 1]``."""
        return f"{self.agent} [{self.times[0]:.10g}, {self.times[-1]:.10g}]"


class _Log:
    """One agent's rows, with the ``scheduled`` times of modifications that fall among them."""

    def __init__(self, observations: Observations, position: int, scheduled: Array, slack: float) -> None:
        assert observations.row_beliefs is not None
        rows = slice(*observations.starts[position : position + 2])
        self.agent, self.scheduled, self.slack = observations.agents[position], scheduled, slack
        self.times, self.readings = observations.times[rows], observations.states[rows]
        self.beliefs = observations.row_beliefs[rows]
        given = np.flatnonzero(~np.isnan(self.beliefs).any(axis=1))
        self.changes = given[1:][(np.diff(self.beliefs[given], axis=0) != 0).any(axis=1)]
        within = (self.times[0] + slack < scheduled) & (scheduled <= self.times[-1] + slack)
        #: For each scheduled time among the rows, the row that gives the belief from then on.
        self.openings = {k: self._opening(scheduled[k]) for k in np.flatnonzero(within).tolist()}
        stray = np.setdiff1d(self.changes, list(self.openings.values()))
        #: Whether each row has the prediction for its own time, and not the belief at the last modification.
        self.running = bool(stray.size) and len(self.changes) == len(given) - 1
        if stray.size and not self.running:
            raise InputError(
                f"The belief of agent {self.agent!r} changes at t = {self.times[stray[0]]:.12g}, where the "
                "schedule has no modification. List the times at which the agents did modify in modify_at, "
                "and give the new belief in the row of each."
            )

    def _opening(self, time: float) -> int:
        first, after = np.searchsorted(self.times, [time - self.slack, time + self.slack])
        row = int(max(first, after - 1))
        if np.isnan(self.beliefs[row]).any():
            raise InputError(
                f"Agent {self.agent!r} has no belief at t = {self.times[row]:.12g}, where a segment starts. "
                "Give the belief that it held after the modification."
            )
        return row

    def modified(self, number: int) -> bool:
        """Whether the belief changed at the scheduled time with this ``number``."""
        return self.openings[number] in self.changes

    @property
    def joins_late(self) -> bool:
        """Whether the first belief may date from a modification before the first row."""
        passed = self.scheduled[self.scheduled <= self.times[0] + self.slack]
        return not self.running and passed.size > 0 and passed[-1] < self.times[0] - self.slack

    def pieces(self, made: Index) -> list[Piece]:
        """The rows between the modifications with the numbers ``made``. Neighbours share a time."""
        cuts = [k for k in made.tolist() if k in self.openings]
        starts = [self.times[0], *self.scheduled[cuts], np.inf]
        beliefs = self.beliefs[[0, *(self.openings[k] for k in cuts)]]
        pieces: list[Piece] = []
        for (start, end), belief in zip(pairwise(starts), beliefs, strict=True):
            rows = (start - self.slack <= self.times) & (self.times <= end + self.slack)
            times, readings = self.times[rows], self.readings[rows]
            if not (times > start + self.slack).any() and (pieces or cuts):
                continue
            if times[0] > start + self.slack and not self.running:
                # The belief dates from the modification, whose reading was not recorded.
                times = np.append(start, times)
                readings = np.vstack([np.full_like(readings[0], np.nan), readings])
            number = int((self.scheduled[made] <= start + self.slack).sum())
            pieces.append(Piece(self.agent, number, times, readings, belief))
        return pieces


def _modifications_made(logs: list[_Log], scheduled: Array) -> Index:
    """The numbers of the scheduled times at which beliefs changed. Agents that could not modify kept them."""
    made = []
    for number, time in enumerate(scheduled):
        answers = {log.modified(number): log.agent for log in logs if number in log.openings}
        if len(answers) == 2:
            raise InputError(
                f"At t = {time:.12g} agent {answers[True]!r} changed its belief and agent {answers[False]!r} "
                "did not, but the model has all agents modify together. Check the column of beliefs."
            )
        if False in answers:
            warn(f"No belief changes at t = {time:.12g}, so the log is not cut there.", DataWarning)
        else:
            made.append(number)
    return np.array(made, dtype=np.intp)


def check_segments(scenario: Scenario, believed: bool) -> None:
    """Refuse, before a log is read, what cannot be cut. If ``believed``, beliefs came beside the log."""
    scenario.require_game("Fitting segments")
    if not scenario.require_schedule("Fitting segments").modify_at:
        raise InputError(
            "Segments are cut at the modifications, and there are none. Add modify_at to [schedule]."
        )
    if believed:
        raise InputError(
            "Each segment needs the belief that its agent held then, so the beliefs must be in the table. "
            "Leave out --belief, and name their columns with --belief-columns if need be."
        )


def cut_log(scenario: Scenario, observations: Observations) -> list[Piece]:
    """The pieces of a log that was read with ``belief_changes``, by agent and then by time."""
    if observations.row_beliefs is None:
        raise InputError(
            f"{observations.source} does not give the belief held at each row. Name its columns with "
            "--belief-columns. In Python give the table itself, or read it with belief_changes=True."
        )
    schedule = scenario.require_schedule()
    scheduled = scenario.times[schedule.indices(scenario.require_game().T)]
    logs = [_Log(observations, k, scheduled, NEAR * schedule.step) for k in range(len(observations.agents))]
    if late := next((log for log in logs if log.joins_late), None):
        warn(
            f"Agent {late.agent!r} starts within a segment, so its first belief is taken to be its "
            f"prediction for t = {late.times[0]:.12g}. If it dates from the modification before, add a row "
            "at that time.",
            DataWarning,
        )
    made = _modifications_made(logs, scheduled)
    return [piece for log in logs for piece in log.pieces(made)]


def by_segment(pieces: list[Piece]) -> list[list[Piece]]:
    """``pieces`` in groups that share their segment, in order of time."""
    numbers = sorted({piece.number for piece in pieces})
    return [[piece for piece in pieces if piece.number == number] for number in numbers]


def as_observations(pieces: list[Piece], log: Observations) -> Observations:
    """``pieces`` of ``log``, each as an agent of its own."""
    return replace(
        log,
        agents=tuple(piece.label for piece in pieces),
        starts=np.cumsum([0, *(len(piece.times) for piece in pieces)]),
        times=np.concatenate([piece.times for piece in pieces]),
        states=np.concatenate([piece.readings for piece in pieces]),
        beliefs=np.array([piece.belief for piece in pieces]),
        row_beliefs=None,
    )


def for_segments(scenario: Scenario) -> Scenario:
    """``scenario`` as its agents fit it: they know nothing of the state at the start of a segment."""
    return scenario if scenario.initial is None else replace(scenario, initial=None)
