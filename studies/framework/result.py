"""The result of a study: plain data that stores and loads whole, and from which its figures are drawn."""

import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from ietdmfc.base.arrays import as_probability
from ietdmfc.base.exceptions import InputError
from ietdmfc.base.limits import check_count
from ietdmfc.base.output.files import StrPath
from ietdmfc.base.output.tables import Table, plain, printable
from ietdmfc.controller.correction.interval_factors import MeasuredFactors
from ietdmfc.scenario.scenario import Scenario
from ietdmfc.studies.framework import folder as storage
from ietdmfc.studies.framework.manifest import KINDS, arguments_of, check_manifest, study_function

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plate(NamedTuple):
    """A figure with its caption.

    The module ``<kind>.figures`` has ``figures(study) -> dict[str, Plate]``, which draws from the study's
    tables, data and results alone. The keys name the files.
    """

    figure: "Figure"
    caption: str


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Study:
    """What a study found. The same scenario, seed and options give the same study, but for ``timings``.

    Attributes
    ----------
    finding : str
        In plain words. A blank line separates paragraphs, and the first is the headline.
    tables : mapping of str to Table
        The first is ``"summary"``. The names, in lower case with no spaces, also name the files.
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
    """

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
        # A fresh study and a loaded one then hold the same types.
        object.__setattr__(self, "results", plain(dict(self.results)))

    @property
    def kind(self) -> str:
        """Which study this is, such as ``"coverage"``."""
        return str(self.manifest["kind"])

    def summary(self) -> Table:
        """The main table."""
        return self.tables["summary"]

    def figures(self) -> dict[str, Plate]:
        """Draw the figures. Each is a pair: a Matplotlib ``figure`` and its ``caption``."""
        plates: dict[str, Plate] = dict(import_module(f"ietdmfc.studies.{self.kind}.figures").figures(self))
        _check_names(plates)
        return plates

    def interval_factor(self, level: float = 0.95, agents: int | None = None) -> float:
        """The factor on the half-width of the current mean field's interval that gives nominal coverage.

        It applies to the Wald interval from the N → ∞ likelihood, used in a population of ``agents``
        (default: the scenario's). Only a coverage study of a game has it, for its own levels and sizes.
        """
        factors = self.results.get("interval_factors")
        if self.kind != "coverage" or not factors:
            this = f"is a {self.kind} study" if self.kind != "coverage" else "has no mean field to estimate"
            raise InputError(f"An interval factor comes from coverage_study on a game; this one {this}.")
        level = as_probability("level", level)
        size = self.results["agents"] if agents is None else check_count("agents", agents)
        for row in factors:
            if row["agents"] == size and abs(row["level"] - level) < 1e-9:
                return float(row["factor"])
        sizes, levels = (sorted({row[key] for row in factors}) for key in ("agents", "level"))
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
        """Write the report, figures, tables and manifest into ``folder``; return the report's path."""
        from ietdmfc.studies.framework.report import published_files

        content = {"finding": self.finding, "method": self.method, "results": self.results}
        content["tables"] = {name: _encode(table) for name, table in self.tables.items()}
        data = {name: storage.encode_frame(frame) for name, frame in self.data.items()}
        files = published_files(self)
        files["study.json"] = storage.to_json(content, compact=True)
        files["plot_data.json"] = storage.to_json({"data": data}, compact=True)
        timings = storage.to_json({"timings": None if self.timings is None else _encode(self.timings)})
        storage.write_folder(folder, self.manifest, files, timings, overwrite=overwrite)
        return Path(folder) / "report.html"

    def rerun(self, **changes: Any) -> "Study":
        """Run the study again from its manifest. ``changes`` are keywords of the study's function."""
        return study_function(self.kind)(**arguments_of(self.manifest, changes))

    def __repr__(self) -> str:
        size = f"{self.manifest['replications']:,} replications, seed {self.manifest['seed']}"
        parts = [f"{KINDS[self.kind]} ({size})"]
        parts += [
            textwrap.fill(printable(text), 100, break_on_hyphens=False) for text in paragraphs(self.finding)
        ]
        parts += [repr(rounded(table)) for table in (self.summary(), self.timings) if table is not None]
        if len(self.tables) > 1:
            parts.append(f"More tables: {', '.join(list(self.tables)[1:])}.")
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        from ietdmfc.studies.framework.report import notebook_html

        return notebook_html(self)


def load_study(folder: StrPath) -> Study:
    """The study that `Study.save` or ``ietdmfc study`` wrote into ``folder``."""
    path = Path(folder)
    path = path.parent if path.is_file() else path
    manifest = check_manifest(storage.read_json(path / storage.MANIFEST), path / storage.MANIFEST)
    content, bulk, times = storage.read_folder(path)
    try:
        return Study(
            finding=content["finding"],
            tables={name: _decode(table) for name, table in content["tables"].items()},
            manifest=manifest,
            method=content["method"],
            results=content["results"],
            data={name: storage.decode_frame(frame) for name, frame in bulk["data"].items()},
            timings=_decode(times["timings"]) if times.get("timings") else None,
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"The study in {path} is damaged ({error!r}). Run it again.") from None


def paragraphs(text: str) -> list[str]:
    """The parts of ``text`` between blank lines."""
    return [" ".join(part.split()) for part in text.split("\n\n") if part.strip()]


def rounded(table: Table) -> Table:
    """``table`` for reading: four significant digits, and two for a Monte Carlo standard error."""
    frame = table.to_frame()
    for position, (name, column) in enumerate(table.frame.items()):
        if column.dtype.kind == "f":
            digits = 2 if "mcse" in str(name).lower() else 4
            # A count that is stored as a float, because some rows have none, keeps its digits.
            frame.isetitem(position, [x if x.is_integer() else float(f"{x:.{digits}g}") for x in column])
    return replace(table, frame=frame)


def _check_names(named: Mapping[str, object]) -> None:
    for name in named:
        if not re.fullmatch(storage.NAME, name):
            raise InputError(f"{name!r} cannot name a file. Use lower-case letters, digits, '_' and '-'.")


def _encode(table: Table) -> dict[str, Any]:
    return {"title": table.title, "notes": list(table.notes), **storage.encode_frame(table.to_frame())}


def _decode(stored: Mapping[str, Any]) -> Table:
    return Table(storage.decode_frame(stored), stored["title"], tuple(stored["notes"]))
