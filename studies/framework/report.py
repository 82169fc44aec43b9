"""A study for people to read: in a terminal, in a notebook, and as files to publish."""

from __future__ import annotations

import base64
import json
import tempfile
import textwrap
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from ietdmfc.base.output.tables import Table, printable
from ietdmfc.scenario.scenario import example

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A longer table starts folded, so that the page can be read to its end.
OPEN_ROWS = 16
PAGE_ROWS = 2000


class CaptionedFigure(NamedTuple):
    """A figure with its caption."""

    figure: Figure
    caption: str


class Report(NamedTuple):
    """The words and tables of a study."""

    title: str
    manifest: Mapping[str, Any]
    finding: str
    method: str
    tables: Mapping[str, Table]
    timings: Table | None

    @property
    def leading(self) -> str:
        """The name of the table that goes with the finding. A study stored by version 0.1 has no ranking."""
        return "ranking" if "ranking" in self.tables else "summary"

    def text(self) -> str:
        """The finding and its table, for a terminal."""
        parts = [
            f"{self.title} ({self.manifest['replications']:,} replications, seed {self.manifest['seed']})"
        ]
        parts += [textwrap.fill(text, 100, break_on_hyphens=False) for text in _paragraphs(self.finding)]
        parts.append(repr(self.tables[self.leading]))
        if self.timings is not None:
            parts.append(repr(self.timings))
        if others := [name for name in self.tables if name != self.leading]:
            parts.append(f"More tables: {', '.join(others)}.")
        return "\n\n".join(parts)

    def notebook(self, figures: Mapping[str, CaptionedFigure]) -> str:
        """The finding, its table and the figures as an HTML fragment, with no style that could leak."""
        timings = "" if self.timings is None else self.timings.to_html()
        return self._render("notebook.html", figures, _images(figures, ["png"]), timings=timings)

    def files(self, figures: Mapping[str, CaptionedFigure]) -> dict[str, bytes]:
        """One self-contained page, and each table and figure on its own, by their paths in the folder."""
        images = _images(figures, ["png", "pdf"])
        page = self._render("report.html", figures, images, **_provenance(self.manifest))
        files = {"report.html": page.encode()}
        for name, table in self.tables.items():
            files[f"{_stem(name)}.csv"] = table.to_csv().encode()
            files[f"{_stem(name)}.tex"] = table.to_latex().encode()
        return files | images

    def _render(
        self, template: str, figures: Mapping[str, CaptionedFigure], images: Mapping[str, bytes], **more: Any
    ) -> str:
        names = dict.fromkeys([self.leading, *self.tables])
        loader = PackageLoader("ietdmfc.studies.framework", "templates")
        pages = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
        return pages.get_template(template).render(
            title=self.title,
            manifest=self.manifest,
            finding=_paragraphs(self.finding),
            method=_paragraphs(self.method),
            timed=self.timings is not None,
            tables=[_table_entry(name, self.tables[name]) for name in names],
            figures=[_figure_entry(name, one, images) for name, one in figures.items()],
            **more,
        )


def _paragraphs(text: str) -> list[str]:
    """The parts of ``text`` between blank lines."""
    return [printable(" ".join(part.split())) for part in text.split("\n\n") if part.strip()]


def _stem(name: str) -> str:
    return name if name == "summary" else f"tables/{name}"


def _images(figures: Mapping[str, CaptionedFigure], forms: list[str]) -> dict[str, bytes]:
    from ietdmfc.base.output.drawing import save_figure

    files = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name, (figure, _) in figures.items():
            for form in forms:
                path = Path(scratch, f"{name}.{form}")
                save_figure(figure, path)
                files[f"figures/{name}.{form}"] = path.read_bytes()
    return files


def _figure_entry(name: str, captioned: CaptionedFigure, images: Mapping[str, bytes]) -> dict[str, str]:
    return {
        "name": name,
        "caption": printable(captioned.caption),
        "png": base64.b64encode(images[f"figures/{name}.png"]).decode(),
        "width": f"{captioned.figure.get_figwidth() * 100:.0f}",
    }


def _table_entry(name: str, table: Table) -> dict[str, Any]:
    shown = replace(table, frame=table.frame.iloc[:PAGE_ROWS], title="")
    return {
        "stem": _stem(name),
        "title": printable(table.title or name),
        "html": shown.to_html(),
        "rows": len(table.frame),
        "shown": len(shown.frame),
        "open": len(table.frame) <= OPEN_ROWS,
    }


def _provenance(manifest: Mapping[str, Any]) -> dict[str, Any]:
    def line(key: str, value: Any) -> str:
        return printable(f"{key} = {json.dumps(value, ensure_ascii=False)}")

    scenario = manifest["scenario"] or {}
    lines = []
    for key, value in scenario.items():
        if isinstance(value, dict):
            lines += ["", f"[{key}]", *(line(*item) for item in value.items())]
        else:
            lines.append(line(key, value))
    return {
        "scenario": "\n".join(lines),
        "options": [line(*item) for item in manifest["options"].items()],
        "assumed_noise": scenario.get("game") == example("paper").to_dict()["game"],
    }
