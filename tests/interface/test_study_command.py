"""``ietdmfc study``: its output, its refusals, and the same bytes however a run was made."""

import json
import subprocess
import sys

import pytest
from command import invoke

import ietdmfc as mf
from ietdmfc.base.output.files import atomic_path
from ietdmfc.diagnostics.montecarlo.trials import Trial
from ietdmfc.studies.kinds import KINDS, study_kind

SCENARIO = """
format = 1
sde = { A = -2, K = 2, D = 0.5, T = 5, theta = [1.5] }
schedule = { step = 0.5 }
"""
RUN = ("--replications", 2500, "--seed", 5)

# A kill that no handler sees, in the fourth block, with the checkpoint written after each.
KILLED = """
import itertools, os, sys
from ietdmfc.cli.app import main
from ietdmfc.diagnostics.parallel.checkpoints import Checkpoint
from ietdmfc.diagnostics.montecarlo.trials import Trial
calls, work, Checkpoint.due = itertools.count(), Trial.__call__, True
Trial.__call__ = lambda self, block: os._exit(9) if next(calls) == 3 else work(self, block)
main(sys.argv[1:])
"""


def stored(folder):
    """Every file but the run times."""
    paths = (path for path in folder.rglob("*") if path.is_file() and path.name != "timings.json")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    path = tmp_path_factory.mktemp("scenario") / "ou.toml"
    path.write_text(SCENARIO)
    return path


@pytest.fixture(scope="module")
def plain_run(scenario):
    out = scenario.with_name("plain")
    return invoke("study", "compare", scenario, "--out", out, *RUN, "--json"), out


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(mf.Study, "figures", lambda _: {})


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(Trial, "__call__", lambda *_: pytest.fail("The work began before the refusal."))


def interrupt(monkeypatch, *arguments):
    work = Trial.__call__

    def stopping(self, block):
        if block.first:
            raise KeyboardInterrupt
        return work(self, block)

    with monkeypatch.context() as patch:
        patch.setattr(Trial, "__call__", stopping)
        return invoke(*arguments)


def test_json_gives_the_finding_and_the_summary(plain_run):
    outcome, out = plain_run
    study = mf.load_study(out)
    assert outcome.json["finding"] == study.finding
    assert outcome.json["summary"] == study.summary().frame.to_dict("records")
    assert (outcome.json["report"], outcome.json["seed"]) == (str(out / "report.html"), 5)
    assert not list(out.glob(".*"))


def test_workers_and_the_manifest_give_the_same_bytes(plain_run, tmp_path):
    outcome = invoke("study", "compare", plain_run[1] / "manifest.json", "--out", tmp_path, "--jobs", 2)
    assert outcome.code == 0, outcome.err
    assert stored(tmp_path) == stored(plain_run[1])
    assert "Cost of one fit" in outcome.out
    assert outcome.out.endswith(f"Report: {tmp_path / 'report.html'}\n")


def test_a_killed_run_resumes_to_the_same_bytes(plain_run, scenario, tmp_path):
    arguments = [str(part) for part in ("study", "compare", scenario, "--out", tmp_path, *RUN)]
    assert subprocess.run([sys.executable, "-c", KILLED, *arguments], capture_output=True).returncode == 9
    outcome = invoke(*arguments)
    assert "Resuming after 2,500 of 5,000" in outcome.err
    assert stored(tmp_path) == stored(plain_run[1])


@pytest.mark.usefixtures("no_figures")
def test_an_interrupted_run_is_kept_from_another_until_forced(scenario, tmp_path, monkeypatch):
    command = ("study", "compare", scenario, "--out", tmp_path, *RUN)
    stopped = interrupt(monkeypatch, *command)
    assert (stopped.code, "same command resumes" in stopped.err) == (130, True)
    before, other = stored(tmp_path), invoke(*command, "--seed", 6)
    assert (other.code, "differs from this one in: seed" in other.err) == (2, True)
    assert stored(tmp_path) == before
    assert invoke(*command, "--seed", 6, "--force", "--json").json["seed"] == 6


@pytest.mark.usefixtures("no_figures")
def test_a_forced_run_that_is_refused_leaves_the_unfinished_one(scenario, tmp_path, monkeypatch):
    def refuse(*_):
        raise mf.InputError("Refused after the empty checkpoint was written.")

    command = ("study", "compare", scenario, "--out", tmp_path, *RUN)
    interrupt(monkeypatch, *command)
    before = stored(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(Trial, "__call__", refuse)
        for kind, *options in (("control",), ("compare", "--jobs", 0), ("compare",)):
            assert invoke("study", kind, scenario, "--out", tmp_path, "--force", *options).code == 2
            assert stored(tmp_path) == before
    assert "Resuming after" in invoke(*command).err
    assert not list(tmp_path.glob(".*"))


@pytest.mark.usefixtures("no_figures")
def test_a_forced_run_that_has_begun_replaces_the_unfinished_one(scenario, tmp_path, monkeypatch):
    command = ("study", "compare", scenario, "--out", tmp_path, *RUN)
    interrupt(monkeypatch, *command)
    interrupt(monkeypatch, *command, "--seed", 6, "--force")
    assert "Resuming after" in invoke(*command, "--seed", 6).err
    assert not list(tmp_path.glob(".*"))


@pytest.mark.usefixtures("no_figures")
def test_a_run_stopped_while_saving_is_finished(scenario, tmp_path, monkeypatch):
    def full_disk(path, **options):
        if path.name == "study.json":
            raise OSError(28, "No space left on device")
        return atomic_path(path, **options)

    command = ("study", "compare", scenario, "--out", tmp_path, "--replications", 10)
    with monkeypatch.context() as patch:
        patch.setattr("ietdmfc.studies.framework.folder.atomic_path", full_disk)
        assert invoke(*command).code == 1
    assert invoke(*command, "--json").json["finding"] == mf.load_study(tmp_path).finding


@pytest.mark.usefixtures("no_figures")
def test_force_replaces_a_study_and_keeps_the_users_files(scenario, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    command = ("study", "compare", scenario, "--out", tmp_path, "--replications", 10)
    assert invoke(*command).code == invoke(*command, "--seed", 1, "--force").code == 0
    assert mf.load_study(tmp_path).manifest["seed"] == 1
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_finished_study_is_refused_before_any_work(plain_run, scenario, no_work):
    before, outcome = stored(plain_run[1]), invoke("study", "coverage", scenario, "--out", plain_run[1])
    assert (outcome.code, "--force" in outcome.err) == (2, True)
    assert stored(plain_run[1]) == before


@pytest.mark.parametrize("name", ["summary.csv", "figures/rmse.png", "tables"])
def test_a_users_file_is_refused_before_any_work(scenario, tmp_path, name, no_work):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    assert invoke("study", "compare", scenario, "--out", tmp_path).code == 2
    assert stored(tmp_path) == {name: b"mine"}


def test_force_does_not_replace_the_scenario(tmp_path, no_work):
    (tmp_path / "summary.tex").write_text(SCENARIO)
    outcome = invoke("study", "compare", tmp_path / "summary.tex", "--out", tmp_path, "--force")
    assert (outcome.code, "is an input" in outcome.err) == (2, True)


@pytest.mark.parametrize(
    ("kind", "text", "options", "message"),
    [
        ("covrage", SCENARIO, (), "Did you mean 'coverage'"),
        ("coverage", SCENARIO.replace(", theta = [1.5]", ""), (), "theta"),
        ("compare", SCENARIO.replace("schedule = { step = 0.5 }", ""), (), "[schedule]"),
        ("compare", SCENARIO, ("--jobs", 0), "jobs"),
        ("compare", SCENARIO, ("--finite", 5), "needs a [game]"),
        ("compare", SCENARIO, ("--strategies", "paper"), "no use for --strategies"),
        ("control", SCENARIO, ("--agents", "4;30"), "between commas"),
        ("compare", SCENARIO, ("--replications", 10**12), "limit"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(tmp_path, kind, text, options, message):
    (tmp_path / "bad.toml").write_text(text)
    outcome = invoke("study", kind, tmp_path / "bad.toml", "--out", tmp_path / "a" / "b", *options)
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err
    assert not (tmp_path / "a").exists()


def test_a_manifest_sets_only_what_shapes_its_own_kind_of_study(plain_run, tmp_path, no_work):
    assert "is of a compare study" in invoke("study", "coverage", plain_run[1], "--out", tmp_path).err
    manifest = json.loads((plain_run[1] / "manifest.json").read_text())
    (tmp_path / "edited.json").write_text(json.dumps(manifest | {"options": {"jobs": 2}}))
    outcome = invoke("study", "compare", tmp_path / "edited.json", "--out", tmp_path)
    assert (outcome.code, "Unknown option" in outcome.err) == (2, True)


@pytest.mark.usefixtures("no_figures")
def test_the_control_studys_strategies_and_sizes_can_be_chosen(tmp_path):
    invoke("init", "paper", "--out", tmp_path / "paper.toml")
    chosen = ("--strategies", "no modification, carried", "--agents", "4,8", "--noise", "", "--finite", 8)
    outcome = invoke(
        "study", "control", tmp_path / "paper.toml", "--out", tmp_path, "--replications", 2, *chosen
    )
    assert outcome.code == 0, outcome.err
    rows = mf.load_study(tmp_path).tables["regret"].frame
    assert list(rows.strategy) == ["no modification", "paper", "carried"] * 2
    assert set(zip(rows.noise, rows.agents, strict=True)) == {(1, 4), (1, 8)}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_the_public_function(kind):
    assert study_kind(kind).function is getattr(mf, f"{kind}_study")
