import errno
import os
import re
import subprocess
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import pytest
from command import invoke

from ietdmfc.base.exceptions import DataWarning, InputError
from ietdmfc.base.limits import LIMITS
from ietdmfc.scenario.catalogue import EXAMPLES, example_text

COMMAND = [sys.executable, "-m", "ietdmfc"]


def test_the_help_loads_no_numerical_library():
    code = "import sys, ietdmfc.cli as c; c.main(['--help']); print(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "simulate" in done.stdout
    assert not {"numpy", "pandas", "pydantic", "rich", "scipy"} & set(done.stderr.split())


def test_version():
    assert invoke("--version").out == f"ietdmfc {version('ietdmfc')}\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["inti"], "inti"),
        (["init", "--ot", "a"], "--out"),
        (["init", "papr"], "Did you mean 'paper'"),
        (["simulate", "absent.toml"], "absent.toml: no such file"),
        (["simulate", "."], "is a folder"),
        (["simulate", "a.toml", "--seed", "-1"], "--seed"),
    ],
)
def test_bad_usage_exits_2(arguments, message):
    outcome = invoke(*arguments)
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err


@pytest.mark.parametrize("name", EXAMPLES)
def test_init_prints_or_writes_the_example(tmp_path, name):
    assert name in invoke("init", "--help").out
    assert invoke("init", name).out == example_text(name)
    assert invoke("init", name, "--out", tmp_path / "a.toml", "--json").json["files"] == [
        str(tmp_path / "a.toml")
    ]
    assert (tmp_path / "a.toml").read_text() == example_text(name)


def test_init_replaces_a_file_only_when_told_to(tmp_path):
    path = tmp_path / "a.toml"
    path.write_text("mine")
    assert (invoke("init", "--out", path).code, path.read_text()) == (2, "mine")
    assert invoke("init", "--out", path / "below", "--force").code == 2
    assert (invoke("init", "--out", path, "--force").code, path.read_text()) == (0, example_text("paper"))


@pytest.mark.parametrize(
    ("failure", "code", "message"),
    [
        (KeyboardInterrupt(), 130, ""),
        (MemoryError(), 1, "out of memory"),
        (OSError(errno.ENOSPC, "No space left on device"), 1, "No space left"),
        (PermissionError(errno.EACCES, "Permission denied", "a.toml"), 2, "a.toml: Permission denied"),
        (InputError("red \x1b[31m [bold]"), 2, r"red \x1b[31m [bold]"),
    ],
)
def test_a_failed_write_leaves_a_sentence_and_the_old_file(tmp_path, monkeypatch, failure, code, message):
    def fail(_):
        raise failure

    path = tmp_path / "a.toml"
    path.write_text("mine")
    monkeypatch.setattr(os, "fsync", fail)
    outcome = invoke("init", "--out", path, "--force")
    assert (outcome.code, outcome.out) == (code, "")
    assert message in outcome.err
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "mine")


def test_warnings_reach_standard_error_and_the_json_once(monkeypatch):
    def noisy(_):
        for category in (DataWarning, DataWarning, FutureWarning):
            warnings.warn(category.__name__, category, stacklevel=1)
        return ""

    monkeypatch.setattr("ietdmfc.scenario.catalogue.example_text", noisy)
    for _ in range(2):
        outcome = invoke("init", "--json")
        assert (outcome.json["warnings"], outcome.err) == (["DataWarning"], "Warning: DataWarning\n")


def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, "init"], stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="this system has no device that is always full")
def test_a_full_disk_is_one_sentence():
    with open("/dev/full", "wb") as full:
        done = subprocess.run([*COMMAND, "init"], stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "No space left" in done.stderr


def test_the_manual_states_the_limits():
    page = (Path(__file__).parents[2] / "docs" / "formats.md").read_text(encoding="utf-8").lower()
    for what, limit in LIMITS.items():
        assert re.search(rf"^\| {what}[^|]* \| {limit:,} \|$", page, re.MULTILINE)
