"""Programs written against a release keep working."""

import json
import subprocess
import sys

from public.surface import RECORD, breaks, current

import ietdmfc as mf


def test_nothing_recorded_is_lost_and_all_that_is_public_is_recorded():
    recorded, now = json.loads(RECORD.read_text()), current()
    assert breaks(recorded, now) == []
    assert now == recorded, "Record the additions with: python tests/public/surface.py"


def test_a_break_is_noticed():
    recorded = {"f": ["0 a", "* b=1"], "g": []}
    assert breaks(recorded, {"f": ["0 a", "* b=1", "* c=2"], "g": [], "h": []}) == []
    assert breaks(recorded, {"f": ["0 a", "* b=2", "* c"]}) == ["f: * b=1", "f: * c is required", "g"]


def test_only_public_names_are_offered():
    assert dir(mf) == sorted([*mf.__all__, "__version__"])


def test_heavy_libraries_load_only_when_used():
    code = (
        "import sys, ietdmfc as mf; assert 'numpy' not in sys.modules;"
        "[getattr(mf, name) for name in mf.__all__];"
        "print(*{'pymc', 'arviz', 'statsmodels', 'matplotlib', 'distributed'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.split() == []
