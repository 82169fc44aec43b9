"""The manual's code and commands run, and its links lead somewhere."""

import json
import re
import shlex
from pathlib import Path

import pytest
from command import invoke

import ietdmfc as mf

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.filterwarnings("ignore::ietdmfc.IetdmfcWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_code_and_commands_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(compile(text, page.name, "exec"), namespace)
        if language == "console":
            for line in re.findall(r"^\$ ietdmfc (.*)", text.replace("\\\n", " "), re.MULTILINE):
                result = invoke(*shlex.split(line, comments=True))
                assert result.code == 0, f"ietdmfc {line}\n{result.err}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", text):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_readme_lists_every_page_by_its_title():
    readme = PAGES[0].read_text(encoding="utf-8")
    titles = {page.name: page.read_text(encoding="utf-8").splitlines()[0][2:] for page in PAGES[1:]}
    assert [name for name, title in titles.items() if f"[{title}](docs/{name})" not in readme] == []


def test_formats_page_names_every_promised_json_key():
    text = (ROOT / "docs" / "formats.md").read_text(encoding="utf-8")
    measures = (ROOT / "docs" / "monte-carlo.md").read_text(encoding="utf-8")
    surface = json.loads((ROOT / "tests" / "public" / "surface.json").read_text(encoding="utf-8"))
    paths = {path for name, keys in surface.items() if name.endswith("--json") for path in keys}
    assert paths
    missing = []
    for path in sorted(paths):
        parent, _, key = path.rpartition(".")
        # These keys are the scenario's own estimands, or the columns of a study's own table.
        if parent in ("needed", "summary") or "verdicts." in path:
            continue
        if f"`{key}`" not in (measures if parent == "groups.measures" else text):
            missing.append(path)
    assert missing == []


def test_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in mf.__all__ if not re.search(rf"`{name}\b", text)] == []
