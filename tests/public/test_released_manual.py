"""The code in the manual of release 0.1.0 still runs. Never edit the stored copy."""

import json
from pathlib import Path

import pytest
from manual import run_blocks

PAGES = json.loads((Path(__file__).parent / "released_manual.json").read_text(encoding="utf-8"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ietdmfc.IetdmfcWarning")
@pytest.mark.parametrize("name", PAGES)
def test_released_page_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert any(run_blocks(PAGES[name], name)) or any(tmp_path.iterdir())
