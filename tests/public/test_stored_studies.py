"""Studies that a release stored open and resume, and their seeds still give their numbers."""

import json
import zipfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from command import invoke
from numpy.testing import assert_allclose
from public.record_release import arithmetic, blocks_run, command, each_float
from public.samples import SEARCHED, assert_holds_numbers

import ietdmfc as mf
from ietdmfc.diagnostics.parallel import workers
from ietdmfc.diagnostics.parallel.fingerprints import fingerprint

FOLDERS = [Path(__file__).parent / release / "studies" for release in ("format-1", "release-0.2")]
RECORDS = {folder: json.loads((folder / "fingerprints.json").read_text("utf-8")) for folder in FOLDERS}
OBJECTS = {code: folder for folder in FOLDERS for code in RECORDS[folder]["objects"]}
STUDIES = {path.stem: path for folder in FOLDERS for path in sorted(folder.glob("*.zip"))}
# PyMC's draws differ between its versions, so that study was stopped only as it saved.
SAMPLED = "calibration-pymc"

pytestmark = pytest.mark.filterwarnings("ignore:The study was run with")


def slow_if_searched(names):
    return [pytest.param(name, marks=[pytest.mark.slow] if "unknown" in name else []) for name in names]


def unpacked(name, folder):
    with zipfile.ZipFile(STUDIES[name]) as archive:
        archive.extractall(folder)
    return mf.load_study(folder / "finished")


@contextmanager
def as_on_the_recording_machine(folder, floats):
    """A run resumes on the machine where it stopped. On any other, put back that machine's last digits."""
    alike, position = arithmetic() == RECORDS[folder]["arithmetic"], 0

    def restore(value):
        nonlocal position
        then = np.reshape(floats[position : position + np.size(value)], np.shape(value))
        position += then.size
        assert_allclose(value, then, rtol=1e-7, atol=1e-9 * np.abs(then).max(initial=1e-6))
        if alike:
            assert then.tobytes() == np.asarray(value).tobytes(), "A design's last digits have changed."
        return then if isinstance(value, np.ndarray) else type(value)(then)

    with each_float(restore):
        yield


def assert_same_study(new, old):
    tolerance = SEARCHED if "unknown" in old.manifest["scenario"] else 1e-6
    assert_holds_numbers(new.results, old.results, tolerance)
    for name, table in old.tables.items():
        for column in table.frame.select_dtypes("number"):
            found, expected = (one.tables[name].frame[column].astype(float) for one in (new, old))
            # This is the root of 1 − ρ², with ρ all but 1. The release too rounds it by the BLAS in use.
            noise = 100 * np.sqrt(np.finfo(float).eps) if column == "relative_precision_mcse" else 0
            near = max(tolerance / 1000, noise)
            assert_allclose(found, expected, rtol=tolerance, atol=near, err_msg=f"{name}.{column}")


@pytest.mark.parametrize("code", OBJECTS)
def test_the_packages_objects_keep_their_fingerprints(code):
    value, stored = eval(code), RECORDS[OBJECTS[code]]["objects"][code]
    with as_on_the_recording_machine(OBJECTS[code], stored["floats"]):
        assert fingerprint(value) == stored["fingerprint"]


@pytest.mark.parametrize("name", slow_if_searched(STUDIES))
def test_an_interrupted_study_resumes(name, tmp_path, monkeypatch):
    finished, resumed = unpacked(name, tmp_path), []
    for library in ("numpy", "scipy"):
        monkeypatch.setitem(workers.versions(), library, finished.manifest["versions"][library])
    monkeypatch.setattr(mf.Study, "save", lambda study, *_, **__: resumed.append(study))
    arguments = command(finished.kind, next(tmp_path.glob("source.*")), tmp_path / "interrupted")
    floats = np.load(tmp_path / "design.npy")
    with as_on_the_recording_machine(STUDIES[name].parent, floats), blocks_run() as blocks:
        outcome = invoke(*arguments)
    assert outcome.code == 0, outcome.err
    assert len(blocks) == (0 if name == SAMPLED else 1)
    assert_same_study(resumed[0], finished)


@pytest.mark.parametrize("name", slow_if_searched(name for name in STUDIES if name != SAMPLED))
def test_a_seeded_study_gives_the_released_numbers(name, tmp_path):
    stored = unpacked(name, tmp_path)
    assert_same_study(stored.rerun(), stored)


def test_another_seed_is_noticed(tmp_path):
    stored = unpacked("compare-sde", tmp_path)
    with pytest.raises(AssertionError):
        assert_same_study(stored.rerun(seed=4), stored)


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_a_finished_study_draws_its_report_again(name, tmp_path):
    stored = unpacked(name, tmp_path)
    assert "<img" in stored.save(tmp_path / "again").read_text(encoding="utf-8")
    assert_same_study(mf.load_study(tmp_path / "again"), stored)
