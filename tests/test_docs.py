"""The manual's code and commands run, and its links lead somewhere."""

import json
import re
from pathlib import Path

import pytest
from manual import BLOCK, run_blocks

import ietdmfc as mf

ROOT = Path(__file__).resolve().parents[1]
README = ROOT / "README.md"
# The site's build writes index.md from the README, and runs the tutorials.
PAGES = [README, *sorted(page for page in (ROOT / "docs").glob("*.md") if page.name != "index.md")]
TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def headings(page):
    return re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)


def anchors(page):
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings(page)}


@pytest.mark.filterwarnings("ignore::ietdmfc.IetdmfcWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    found = list(BLOCK.finditer(text))
    printed = run_blocks([block.groups() for block in found], page.name)
    for code, output, following in zip(found, printed, found[1:], strict=False):
        # A text block with no prose before it shows a part of the output of the code above.
        if output and following[1] == "text" and not text[code.end() : following.start()].strip():
            assert following[2] in output


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_readme_lists_every_page_by_its_title():
    links = [f"[{headings(page)[0]}]({page.relative_to(ROOT).as_posix()})" for page in PAGES[1:] + TUTORIALS]
    assert [link for link in links if f"| {link} |" not in prose(README)] == []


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
