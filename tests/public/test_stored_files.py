"""Files that a release wrote keep opening, whole. The samples never change."""

import json
import shlex
import shutil
from pathlib import Path

import pytest
from command import invoke
from numpy.testing import assert_allclose
from public.samples import LIBRARIES, SEARCHED, assert_holds_numbers, walk_run

import ietdmfc as mf
from ietdmfc.diagnostics.montecarlo import engine
from ietdmfc.diagnostics.parallel import workers
from ietdmfc.estimation.bayes.compat import import_arviz

STORED = Path(__file__).parent / "format-1"
LATER = Path(__file__).parent / "release-0.2"
COMMANDS = [shlex.split(line) for line in (LATER / "commands.txt").read_text(encoding="utf-8").splitlines()]
RESULTS = {words[-1]: words for words in COMMANDS if words[-1].endswith(".json")}


def test_a_scenario_and_its_observations_give_the_stored_fit():
    stored = json.loads((STORED / "fit.json").read_text(encoding="utf-8"))
    found = invoke("fit", str(STORED / "scenario.toml"), str(STORED / "observations.csv"), "--json").json
    assert stored.keys() <= found.keys()
    for old, new in zip(stored["fits"], found["fits"], strict=True):
        assert old.keys() <= new.keys()
        for key in ("estimate", "std_error", "cov", "lower", "upper", "log_likelihood"):
            assert_allclose(new[key], old[key], rtol=1e-8)


@pytest.mark.parametrize("name", RESULTS)
def test_scenarios_with_sensors_holds_and_unknowns_give_the_stored_results(name, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(LATER, tmp_path / "copy", ignore=shutil.ignore_patterns("*.json")))
    assert invoke(*RESULTS[name]).code == 0
    new, old = (json.loads((folder / name).read_text(encoding="utf-8")) for folder in (Path(), LATER))
    assert_holds_numbers(new, old, SEARCHED)


def test_posterior_draws_of_unknowns_open():
    posterior = import_arviz().from_netcdf(str(LATER / "posterior.nc")).posterior
    assert posterior["rate"].size == posterior["sigma"].size == 100
    assert posterior.attrs["format"] == 1


def test_posterior_draws_open():
    posterior = import_arviz().from_netcdf(str(STORED / "posterior.nc")).posterior
    assert dict(posterior["theta"].sizes) == {"chain": 2, "draw": 25, "agent": 2, "parameter": 2}
    assert posterior.attrs["format"] == 1


def test_a_monte_carlo_result_opens():
    result = mf.MonteCarlo.load(STORED / "result.npz")
    measures, errors = result.measures("walk", "wls"), result.draws("walk", "wls").error
    assert errors.shape == (200, 1)
    assert_allclose(measures["bias"].value, errors.mean(axis=0))
    assert_allclose(measures["model_se"].value, 0.5)


def test_a_checkpoint_resumes_in_a_later_release(tmp_path, monkeypatch):
    for name, version in (LIBRARIES | {"ietdmfc": "99.0"}).items():
        monkeypatch.setitem(workers.versions(), name, version)
    merge, merged = engine.merge_block, []
    monkeypatch.setattr(engine, "merge_block", lambda *given: merged.append(1) or merge(*given))
    resumed = walk_run(checkpoint=shutil.copy(STORED / "checkpoint.npz", tmp_path))
    assert len(merged) == 6
    whole = mf.MonteCarlo.load(STORED / "result.npz")
    assert_allclose(resumed.draws("walk", "wls").estimate[:80], whole.draws("walk", "wls").estimate[:80])
    assert resumed.failed("walk", "wls") == 0


@pytest.mark.slow
def test_a_study_opens_and_draws_its_report_again(tmp_path):
    study = mf.load_study(STORED / "study")
    assert (study.kind, study.manifest["replications"]) == ("coverage", 40)
    assert study.interval_factor() == pytest.approx(study.rerun().interval_factor(), rel=1e-6)
    assert "<img" in study.save(tmp_path / "again").read_text(encoding="utf-8")
