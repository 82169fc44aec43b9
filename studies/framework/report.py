"""A study as files to publish: one self-contained page, and its figures and tables on their own."""

import base64
import json
import re
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from ietdmfc.base.output.drawing import save_figure
from ietdmfc.base.output.tables import printable
from ietdmfc.scenario.scenario import example
from ietdmfc.studies.framework.manifest import KINDS
from ietdmfc.studies.framework.result import Study, paragraphs, rounded

# A longer table starts folded, so that the page can be read to its end.
OPEN_ROWS = 16
PAGE_ROWS = 2000


def published_files(study: Study) -> dict[str, bytes]:
    """The report, tables and figures of ``study``, by their paths in its folder."""
    files = {}
    for name, table in study.tables.items():
        files[f"{_stem(name)}.csv"] = table.to_csv().encode()
        files[f"{_stem(name)}.tex"] = rounded(table).to_latex().encode()
    images, figures = _draw(study, ("png", "pdf"))
    page = _render("report.html", study, figures, **_provenance(study.manifest))
    return {"report.html": page.encode(), **files, **images}


def notebook_html(study: Study) -> str:
    """The finding, the summary and the figures as an HTML fragment, with no style that could leak."""
    timings = "" if study.timings is None else rounded(study.timings).to_html()
    return _render("notebook.html", study, _draw(study, ("png",))[1], timings=timings)


def _stem(name: str) -> str:
    return name if name == "summary" else f"tables/{name}"


def _with_breaks(html: str) -> str:
    """Let long column names wrap, so that a wide table fits the page."""
    return re.sub("<thead>.*?</thead>", lambda header: header[0].replace("_", "_<wbr>"), html, count=1)


def _draw(study: Study, forms: tuple[str, ...]) -> tuple[dict[str, bytes], list[dict[str, str]]]:
    files, figures = {}, []
    with tempfile.TemporaryDirectory() as scratch:
        for name, (figure, caption) in study.figures().items():
            for form in forms:
                path = Path(scratch, f"{name}.{form}")
                save_figure(figure, path)
                files[f"figures/{name}.{form}"] = path.read_bytes()
            png = base64.b64encode(files[f"figures/{name}.png"]).decode()
            width = f"{figure.get_figwidth() * 100:.0f}"
            figures.append({"name": name, "caption": printable(caption), "png": png, "width": width})
    return files, figures


def _render(template: str, study: Study, figures: list[dict[str, str]], **more: Any) -> str:
    tables = []
    for name, table in study.tables.items():
        shown = rounded(replace(table, frame=table.frame.iloc[:PAGE_ROWS], title=""))
        rows = len(table.frame)
        tables.append(
            {
                "stem": _stem(name),
                "title": printable(table.title or name),
                "html": _with_breaks(shown.to_html()),
                "rows": rows,
                "shown": len(shown.frame),
                "open": rows <= OPEN_ROWS,
            }
        )
    loader = PackageLoader("ietdmfc.studies.framework", "templates")
    pages = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    return pages.get_template(template).render(
        title=KINDS[study.kind],
        manifest=study.manifest,
        finding=[printable(text) for text in paragraphs(study.finding)],
        method=[printable(text) for text in paragraphs(study.method)],
        timed=study.timings is not None,
        tables=tables,
        figures=figures,
        **more,
    )


def _provenance(manifest: Mapping[str, Any]) -> dict[str, Any]:
    def line(key: str, value: Any) -> str:
        return printable(f"{key} = {json.dumps(value, ensure_ascii=False)}")

    scenario, lines = manifest["scenario"] or {}, []
    for key, value in scenario.items():
        is_table = isinstance(value, dict)
        lines += (
            ["", f"[{key}]", *(line(*item) for item in value.items())] if is_table else [line(key, value)]
        )
    return {
        "scenario": "\n".join(lines),
        "options": [line(*item) for item in manifest["options"].items()],
        "assumed_noise": scenario.get("game") == example("paper").to_dict()["game"],
    }
