"""Compiled code in fresh processes, beside a folder called ``coverage`` and with nowhere obvious to cache."""

import os
import subprocess
import sys

import pytest

CALLEE = """
from ietdmfc.base.compiled import compiled

@compiled(inline="always")
def numerator():
    return {}
"""
SCRIPT = """
from callee import numerator
from ietdmfc.base.compiled import compiled

@compiled
def ratio(x):
    return numerator() / x

print(ratio(2.0), ratio(0.0))
"""


def run(folder, script, **settings):
    (folder / "script.py").write_text(script)
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {name: str(value) for name, value in settings.items()}
    done = subprocess.run(
        [sys.executable, "-B", "script.py"], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr.count("Compiling")


@pytest.mark.slow
def test_code_is_compiled_once_even_in_a_read_only_installation_and_again_when_a_callee_changes(tmp_path):
    (tmp_path / "coverage").mkdir()
    # A file in the way stops even a user whom permissions do not.
    (tmp_path / "__pycache__").touch()
    (tmp_path / "callee.py").write_text(CALLEE.format(1.0))
    (tmp_path / "program.py").write_text(SCRIPT)
    cache = tmp_path / "cache"
    assert run(tmp_path, "import program", XDG_CACHE_HOME=cache) == ("0.5 inf", 1)
    assert run(tmp_path, "import program", XDG_CACHE_HOME=cache) == ("0.5 inf", 0)
    (tmp_path / "callee.py").write_text(CALLEE.format(3.0))
    assert run(tmp_path, "import program", XDG_CACHE_HOME=cache) == ("1.5 inf", 1)


@pytest.mark.slow
@pytest.mark.parametrize("writable", [True, False])
def test_without_a_home_the_cache_is_temporary_and_must_be_private(tmp_path, writable):
    (tmp_path / "__pycache__").touch()
    (tmp_path / "callee.py").write_text(CALLEE.format(1.0))
    (tmp_path / "program.py").write_text(SCRIPT)
    if writable:
        (tmp_path / f"ietdmfc-{os.getuid()}").mkdir()
        (tmp_path / f"ietdmfc-{os.getuid()}").chmod(0o777)
    settings = {"XDG_CACHE_HOME": tmp_path / "__pycache__", "TMPDIR": tmp_path}
    assert run(tmp_path, "import program", **settings) == ("0.5 inf", 1)
    assert run(tmp_path, "import program", **settings) == ("0.5 inf", 1 if writable else 0)


def test_a_script_called_coverage_is_not_run_by_numba_and_can_still_be_imported(tmp_path):
    (tmp_path / "coverage.py").write_text("print('mine')")
    script = "from ietdmfc.base.compiled import import_numba; import_numba(); print('first'); import coverage"
    assert run(tmp_path, script)[0].split() == ["first", "mine"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "use",
    ["mf.fit(model, path, method='bayes').to_arviz()", "mf.fit(model, path, method='bayes').pymc_model()"],
)
def test_a_bayesian_fit_survives_a_folder_called_coverage(tmp_path, use):
    (tmp_path / "coverage").mkdir()
    script = f"""
import sys
import ietdmfc as mf
model = mf.LinearSDE(A=0.0, K=1.0, D=1.0).transitions([0.0, 1.0, 2.0])
path = [[0.0], [1.0], [3.0]]
mf.fit(model, path)
assert "numba" not in sys.modules
{use}
print("numba" in sys.modules)
"""
    assert run(tmp_path, script)[0] == "True"
