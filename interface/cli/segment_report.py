"""What ``ietdmfc fit --segments`` says: the usual report, with the agent and the times of each segment."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ietdmfc.base.exceptions import InputError
from ietdmfc.base.output.tables import Table
from ietdmfc.readers.observations import Observations
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.segments import Piece, as_observations, by_segment, cut_log, for_segments


def _span(pieces: list[Piece]) -> dict[str, float]:
    return {"start": min(piece.span[0] for piece in pieces), "end": max(piece.span[1] for piece in pieces)}


@dataclass(frozen=True, eq=False)
class SegmentReport:
    """The ``reports`` of the ``groups`` of pieces. Unless they are ``pooled``, all pieces are one group."""

    groups: list[list[Piece]]
    reports: list[Any]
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
        return replace(tables[0], frame=frame[[*leading, *frame.columns.drop(leading)]], notes=notes)

    def texts(self) -> list[str]:
        """Everything, for a terminal."""
        if not self.pooled:
            return [
                "Each agent's segments are fitted apart, and named by their times.",
                *self.reports[0].texts(),
            ]
        texts = []
        for group, report in zip(self.groups, self.reports, strict=True):
            texts += ["The segment from t = {start:g} to {end:g}".format(**_span(group)), *report.texts()]
        return texts


def check_segment_outputs(pooled: bool, out: Path | None, plot: Path | None) -> None:
    """Refuse files that hold one result, where each segment has its own."""
    if pooled and (plot is not None or (out is not None and out.suffix.lower() == ".nc")):
        raise InputError(
            "A pooled fit of segments has one result for each, and a figure or a netCDF file holds one. "
            "Write a table or JSON, or use fit_observations in Python."
        )


def review_segments(
    scenario: Scenario, log: Observations, pooled: bool, fitted: Callable[[Scenario, Observations], Any]
) -> SegmentReport:
    """Cut ``log``, and let ``fitted`` report on all the pieces, or on each segment's if ``pooled``."""
    pieces = cut_log(scenario, log)
    groups = by_segment(pieces) if pooled else [pieces]
    reports = [fitted(for_segments(scenario), as_observations(group, log)) for group in groups]
    return SegmentReport(groups, reports, pooled)
