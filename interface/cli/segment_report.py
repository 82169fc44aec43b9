"""What ``ietdmfc fit --segments`` says: the usual report, with the agent and the times of each segment."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ietdmfc.base.exceptions import InputError
from ietdmfc.base.output.tables import Table
from ietdmfc.cli.fit_report import FitReport
from ietdmfc.estimation.results.result import MANY_AGENTS, spread_of
from ietdmfc.readers.observations import Observations
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.segments import Piece, as_observations, by_segment, cut_log, for_segments


def _span(pieces: list[Piece]) -> dict[str, float]:
    return {"start": min(piece.span[0] for piece in pieces), "end": max(piece.span[1] for piece in pieces)}


def _overview(pieces: list[Piece], report: FitReport) -> Table:
    """How the agents' estimates spread on each segment. Different segments have different truths."""
    further = [report.further[key].result for key in ("derived", "mean_field") if key in report.further]
    results = [report.result, *further]
    names = [name for result in results for name in result.parameters]
    estimates = np.hstack([result.params for result in results])
    errors = np.hstack([result.bse for result in results])
    numbers, frames = np.array([piece.number for piece in pieces]), []
    for group in by_segment(pieces):
        own = numbers == group[0].number
        spread = spread_of(estimates[own], errors[own])
        brief = {name: spread[name] for name in ("agents", "mean", "sd", "median_se")}
        frames.append(pd.DataFrame({**_span(group), "parameter": names, **brief}))
    notes = ("Errors are those at a segment's start, and the mean field is that at its end.",)
    title = "The agents' estimates on each segment, each from its own path"
    return Table(pd.concat(frames, ignore_index=True), title, (*notes, *report.result.overview().notes))


@dataclass(frozen=True, eq=False)
class SegmentReport:
    """The ``reports`` of the ``groups`` of pieces. Unless they are ``pooled``, all pieces are one group."""

    groups: list[list[Piece]]
    reports: list[FitReport]
    pooled: bool

    @property
    def result(self) -> Any:
        """The one result, of a fit that is not pooled."""
        return self.reports[0].result

    def figure(self) -> Any:
        """The figure of that result."""
        return self.reports[0].figure()

    def to_dict(self) -> dict[str, Any]:
        """The command's JSON object."""
        parts: list[dict[str, Any]] = [report.to_dict() for report in self.reports]
        if not self.pooled:
            pairs = zip(parts[0]["fits"], self.groups[0], strict=True)
            return parts[0] | {
                "fits": [fit | {"agent": piece.agent} | _span([piece]) for fit, piece in pairs]
            }
        fits = [
            part["fits"][0] | _span(group) | {"checks": part["checks"]}
            for part, group in zip(parts, self.groups, strict=True)
        ]
        # Each fit has its own checks. Those above them are the first that reject, if any do.
        checks = max((part["checks"] for part in parts), key=lambda checks: bool(checks["rejected"]))
        return parts[0] | {"fits": fits, "checks": checks}

    def estimates(self) -> Table:
        """The table of intervals."""
        tables: list[Table] = [report.estimates() for report in self.reports]
        if self.pooled:
            frames = [
                table.frame.assign(**_span(group)) for table, group in zip(tables, self.groups, strict=True)
            ]
            frame = pd.concat(frames, ignore_index=True)
        else:
            frame = tables[0].frame
            named = {piece.label: piece for piece in self.groups[0]}
            pieces = [named[label] for label in frame["agent"]]
            starts, ends = zip(*(piece.span for piece in pieces), strict=True)
            frame = frame.assign(agent=[piece.agent for piece in pieces], start=starts, end=ends)
        leading = [name for name in ("agent", "start", "end") if name in frame]
        notes = tuple(dict.fromkeys(note for table in tables for note in table.notes))
        frame = frame[[*leading, *frame.columns.drop(leading)]]
        return replace(tables[0], frame=frame, notes=notes, columns=None)

    def texts(self) -> list[str]:
        """Everything, for a terminal."""
        if self.pooled:
            texts = []
            for group, report in zip(self.groups, self.reports, strict=True):
                texts += ["The segment from t = {start:g} to {end:g}".format(**_span(group)), *report.texts()]
            return texts
        (pieces,), (report,) = self.groups, self.reports
        if len(pieces) <= MANY_AGENTS:
            return ["Each agent's segments are fitted apart, and named by their times.", *report.texts()]
        hint = "--out FILE.csv writes every agent's estimates and intervals, and --json prints everything."
        return [str(_overview(pieces, report)), hint, report.checks_text()]


def check_segment_outputs(pooled: bool, out: Path | None, plot: Path | None) -> None:
    """Refuse files that hold one result, where each segment has its own."""
    if pooled and (plot is not None or (out is not None and out.suffix.lower() == ".nc")):
        raise InputError(
            "A pooled fit of segments has one result for each, and a figure or a netCDF file holds one. "
            "Write a table or JSON, or use fit_observations in Python."
        )


def review_segments(
    scenario: Scenario, log: Observations, pooled: bool, fitted: Callable[[Scenario, Observations], FitReport]
) -> SegmentReport:
    """Cut ``log``, and let ``fitted`` report on all the pieces, or on each segment's if ``pooled``."""
    pieces = cut_log(scenario, log)
    groups = by_segment(pieces) if pooled else [pieces]
    reports = [fitted(for_segments(scenario), as_observations(group, log)) for group in groups]
    return SegmentReport(groups, reports, pooled)
