"""The record of a study: plain data that stores and loads whole, and from which its figures are drawn."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ietdmfc.base.arrays import as_probability
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_count
from ietdmfc.base.output.files import StrPath
from ietdmfc.base.output.tables import Table, plain
from ietdmfc.controller.correction.interval_factors import MeasuredFactors
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.framework import folder as storage
from ietdmfc.studies.framework.manifest import arguments_of
from ietdmfc.studies.framework.presentation import presented, presented_timings
from ietdmfc.studies.framework.report import CaptionedFigure, Report


class StudyKind(NamedTuple):
    """What the framework needs to know of one kind of study.

    Attributes
    ----------
    name, title : str
    function : callable
        The public function that runs it.
    unprinted : mapping
        For each table that is too wide for a page, the columns that only its CSV and its frame hold.
    """

    name: str
    title: str
    function: Callable[..., Study]
    unprinted: Mapping[str, Sequence[str]]

    def draw(self, study: Study) -> dict[str, CaptionedFigure]:
        """The figures, from the tables, data and results alone. Only now is Matplotlib loaded."""
        return dict(import_module(f"ietdmfc.studies.{self.name}.figures").figures(study))


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Study:
    """What a study found. The same scenario, seed and options give the same study, but for ``timings``.

    Attributes
    ----------
    finding : str
        One sentence, and after a blank line the conditions under which it holds.
    tables : mapping of str to Table
        The first is ``"summary"``, and ``"ranking"`` has the verdicts behind the finding. The names also
        name the files.
    manifest : mapping
        The kind, scenario, seed, replications, options and versions.
    method : str
        How the numbers were made, in paragraphs.
    results : mapping
        What scripts read, such as ``verdicts``, as strict JSON. The command prints these keys.
    data : mapping of str to DataFrame
        Bulky numbers behind the figures, which are stored but not shown.
    timings : Table, optional
        Measured run times. They stay out of the report, so that it has the same bytes on every run.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> study = mf.consistency_study(mf.example("ou"), replications=50, regimes=["noise"])
    >>> study.finding.splitlines()[0]
    'The error goes to zero with less noise.'
    >>> list(study.tables)
    ['summary', 'curves', 'ranking']
    """

    definition: StudyKind
    finding: str
    tables: Mapping[str, Table]
    manifest: Mapping[str, Any]
    method: str = ""
    results: Mapping[str, Any] = field(default_factory=dict)
    data: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    timings: Table | None = None

    def __post_init__(self) -> None:
        if next(iter(self.tables), None) != "summary":
            raise InputError(f"A study's first table must be 'summary'; got {list(self.tables)}.")
        _check_names(self.tables)
        # A fresh study and a loaded one then hold the same types, and print alike.
        unprinted = self.definition.unprinted
        tables = {name: presented(table, unprinted.get(name, ())) for name, table in self.tables.items()}
        object.__setattr__(self, "tables", tables)
        object.__setattr__(self, "results", plain(dict(self.results)))
        if self.timings is not None:
            object.__setattr__(self, "timings", presented_timings(self.timings))

    @property
    def kind(self) -> str:
        """Which study this is, such as ``"coverage"``."""
        return self.definition.name

    def summary(self) -> Table:
        """The main table.

        Returns
        -------
        Table
            The same as ``tables["summary"]``.
        """
        return self.tables["summary"]

    def figures(self) -> dict[str, CaptionedFigure]:
        """Draw the figures.

        Returns
        -------
        dict
            By the name of its file, each as a pair: a Matplotlib ``figure`` and its ``caption``.
        """
        figures = self.definition.draw(self)
        _check_names(figures)
        return figures

    def interval_factor(self, level: float = 0.95, agents: int | None = None) -> float:
        """The factor on the half-width of the current mean field's interval that gives nominal coverage.

        It applies to the Wald interval from the N → ∞ likelihood. Only a coverage study of a game has it.

        Parameters
        ----------
        level : float
            One of the study's levels.
        agents : int, optional
            The population in which the interval is used: one of the study's sizes, by default the scenario's.

        Returns
        -------
        float
            The largest factor among the coordinates of the mean field.
        """
        factors = self.results.get("interval_factors")
        if self.kind != "coverage":
            raise InputError(
                f"An interval factor comes from coverage_study on a game; this one is a {self.kind} study."
            )
        if not factors:
            raise InputError(
                "An interval factor comes from coverage_study on a game whose coefficients are known; this "
                "one has no mean field with such a factor."
            )
        level = as_probability("level", level)
        size = self.results["agents"] if agents is None else check_count("agents", agents)
        for row in factors:
            if row["agents"] == size and abs(row["level"] - level) < 1e-9:
                return float(row["factor"])
        sizes = sorted({row["agents"] for row in factors})
        levels = sorted({row["level"] for row in factors})
        raise InputError(
            f"The study has no factor for level {level:g} with {size} agents; it has the levels {levels} "
            f"and the sizes {sizes}. Run coverage_study with levels=[{level:g}] and agents=[{size}]."
        )

    def measured_factors(self, level: float = 0.95, agents: int | None = None) -> MeasuredFactors:
        """`interval_factor` for every segment that the study measured, as a `Gate` reads it.

        Parameters
        ----------
        level : float
        agents : int, optional
            By default the scenario's number.

        Returns
        -------
        scenario : Scenario
        segments : tuple of (start, end, factor)
        """
        whole = self.interval_factor(level, agents)
        scenario = Scenario.from_dict(self.manifest["scenario"])
        segments = [(0.0, self.manifest["options"].get("until") or scenario.require_game().T, whole)]
        if "segment_factors" in self.tables:
            rows = self.tables["segment_factors"].frame
            rows = rows[rows.agents == (agents or self.results["agents"])].dropna()
            segments += zip(rows.start, rows.end, rows.factor, strict=True)
        return MeasuredFactors(scenario, tuple(segments))

    def save(self, folder: StrPath, *, overwrite: bool = False) -> Path:
        """Write the report, figures, tables and manifest, for `load_study` to read.

        Parameters
        ----------
        folder : path
        overwrite : bool
            Whether to replace another study's files. Without it, nothing is written if one is in the way.

        Returns
        -------
        Path
            That of ``report.html``.
        """
        content = {"finding": self.finding, "method": self.method, "results": self.results}
        content["tables"] = {name: _encode(table) for name, table in self.tables.items()}
        data = {name: storage.encode_frame(frame) for name, frame in self.data.items()}
        files = self._report().files(self.figures())
        files["study.json"] = storage.to_json(content, compact=True)
        files["plot_data.json"] = storage.to_json({"data": data}, compact=True)
        timings = storage.to_json({"timings": None if self.timings is None else _encode(self.timings)})
        storage.write_folder(folder, self.manifest, files, timings, overwrite=overwrite)
        return Path(folder) / "report.html"

    def rerun(self, **changes: Any) -> Study:
        """Run the study again from its manifest.

        Parameters
        ----------
        **changes
            Keywords of the study's function. Those that were Python objects must be given again.

        Returns
        -------
        Study
        """
        function = self.definition.function
        return function(**arguments_of(function, self.manifest, changes))

    def _report(self) -> Report:
        return Report(
            self.definition.title, self.manifest, self.finding, self.method, self.tables, self.timings
        )

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().notebook(self.figures())


def read_study(folder: Path, manifest: Mapping[str, Any], definition: StudyKind) -> Study:
    """The study in ``folder``, whose ``manifest`` has said which kind it is."""
    content, bulk, times = storage.read_folder(folder)
    try:
        return Study(
            definition=definition,
            finding=content["finding"],
            tables={name: _decode(table) for name, table in content["tables"].items()},
            manifest=manifest,
            method=content["method"],
            results=content["results"],
            data={name: storage.decode_frame(frame) for name, frame in bulk["data"].items()},
            timings=_decode(times["timings"]) if times.get("timings") else None,
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"The study in {folder} is damaged ({error!r}). Run it again.") from None


def _check_names(named: Mapping[str, object]) -> None:
    for name in named:
        if not re.fullmatch(storage.NAME, name):
            raise InputError(f"{name!r} cannot name a file. Use lower-case letters, digits, '_' and '-'.")


def _encode(table: Table) -> dict[str, Any]:
    words = {"title": table.title, "notes": list(table.notes), "printed": table.columns}
    return words | storage.encode_frame(table.to_frame())


def _decode(stored: Mapping[str, Any]) -> Table:
    frame = storage.decode_frame(stored)
    return Table(frame, stored["title"], tuple(stored["notes"]), columns=stored.get("printed"))
