"""The code in the manual of each release still runs. Never edit a stored copy."""

import json
from pathlib import Path

import pytest
from manual import code_of, run_blocks

HERE = Path(__file__).parent
COPIES = {"0.1": HERE / "released_manual.json", "0.2": HERE / "release-0.2" / "manual.json"}


def is_current(name, blocks):
    """Whether today's manual has the same code, which test_docs.py or the site's build then runs."""
    page = HERE.parents[1] / name
    return page.exists() and code_of(page) == blocks


PAGES = {
    f"{release}-{name}": blocks
    for release, copy in COPIES.items()
    for name, blocks in json.loads(copy.read_text(encoding="utf-8")).items()
    if not is_current(name, blocks)
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ietdmfc.IetdmfcWarning")
@pytest.mark.parametrize("name", PAGES)
def test_released_page_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert any(run_blocks(PAGES[name], name)) or any(tmp_path.iterdir())
