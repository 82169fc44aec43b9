"""The same bytes from any number of workers, from a cluster, and after an interruption."""

import errno
import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial
from unittest.mock import Mock

import numpy as np
import pytest
from command import invoke
from planted import LeastSquares
from threadpoolctl import threadpool_info, threadpool_limits

import ietdmfc as mf
from ietdmfc.base.output.archives import read_archive, write_archive
from ietdmfc.base.output.files import atomic_path
from ietdmfc.diagnostics.parallel import checkpoints
from ietdmfc.diagnostics.parallel.blocks import replicate
from ietdmfc.diagnostics.parallel.fingerprints import _library, fingerprint
from ietdmfc.diagnostics.parallel.workers import versions

# Its estimator draws random numbers and sometimes fails. It is the text of a script so that other processes
# can run it. The environment makes it pause, interrupt or die without changing the design.
DESIGN = """
import os, time
import numpy as np
import ietdmfc as mf

def fragile(model, paths, belief, rng):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    if "CALLS" in os.environ:
        with open(os.environ["CALLS"], "a") as calls:
            calls.write(".")
        if str(os.path.getsize(os.environ["CALLS"])) == os.environ.get("INTERRUPT_AT"):
            raise KeyboardInterrupt
    result = mf.Method()(model, paths + 0.01 * rng.standard_normal(paths.shape), belief, rng)
    if (paths[:, 1, 0] * 1e6 % 1000 < 1).any():
        raise ArithmeticError("unlucky")
    return result

def run(**options):
    paper, times = mf.example("paper"), np.linspace(0, 2, 6)
    conditions = {
        "limit": mf.Condition(paper.transitions(times), 0, mf.Box(-9, 9).sized(2).sample, 1, mean_field=True),
        "few": mf.Condition(paper.transitions(times, finite=3), *paper.typical(), tails=5, mean_field=True),
    }
    estimators = {"mle": mf.Method("mle", mf.Box(-9, 10)), "fragile": fragile}
    design = dict(replications=3500, seed=7, block=100, keep=250, levels=(0.9, 0.5))
    statistics = {"jitter": lambda result, truth, rng: result.params - truth + rng.random(truth.shape)}
    return mf.monte_carlo(conditions, estimators, statistics=statistics, **design | options)
"""
SCRIPT = {"__name__": "__main__"}
exec(DESIGN, SCRIPT)

pytestmark = pytest.mark.filterwarnings("ignore:The estimator 'fragile' failed")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("results") / "run.npz"

    def saved(**options):
        SCRIPT["run"](**options).save(path, overwrite=True)
        return path.read_bytes()

    return saved


@pytest.fixture(scope="module")
def expected(saved):
    return saved()


def blocks_done(path):
    return read_archive(path, "checkpoint", "")["blocks"] if path.exists() else 0


def wait_until(ready, *processes):
    deadline = time.monotonic() + 240
    while not ready():
        assert all(process.poll() is None for process in processes), "a process ended early"
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


@pytest.fixture
def start(tmp_path):
    """Start Python in the background, and end it with the test."""
    started = []

    def start(*arguments, **environment):
        command = [sys.executable, *map(str, arguments)]
        started.append(subprocess.Popen(command, env=os.environ | environment, cwd=tmp_path))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.mark.slow
def test_two_workers_give_the_same_bytes(saved, expected):
    assert saved(jobs=2) == expected
    assert saved(jobs=2, seed=8) != expected


def test_a_run_resumes_after_an_interrupt_without_repeating_its_work(saved, expected, tmp_path, monkeypatch):
    checkpoint, calls = tmp_path / "state.npz", tmp_path / "calls"
    monkeypatch.setenv("CALLS", str(calls))
    monkeypatch.setenv("INTERRUPT_AT", "30")
    with pytest.raises(KeyboardInterrupt):
        saved(checkpoint=checkpoint)
    assert 0 < blocks_done(checkpoint) < 30
    assert saved(checkpoint=checkpoint) == expected
    calls.unlink()
    assert saved(checkpoint=checkpoint) == expected
    assert not calls.exists()


@pytest.mark.slow
def test_a_run_resumes_after_a_kill_with_other_workers(saved, expected, tmp_path, start):
    checkpoint = tmp_path / "state.npz"
    process = start("-c", DESIGN + "run(checkpoint='state.npz')", PAUSE="0.2")
    wait_until(lambda: blocks_done(checkpoint), process)
    process.kill()
    assert process.wait() != 0
    assert 0 < blocks_done(checkpoint) < 70
    assert saved(checkpoint=checkpoint, jobs=2) == expected


@pytest.mark.slow
def test_a_cluster_gives_the_same_bytes_though_a_worker_is_killed(
    saved, expected, tmp_path, start, monkeypatch
):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **options) as cluster:
        address, calls = cluster.scheduler_address, [tmp_path / "doomed", tmp_path / "survivor"]
        command = ("-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1", "--nthreads", "1")
        flags = (
            "--no-nanny",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--local-directory",
            ".",
        )
        workers = [start(*command, *flags, CALLS=str(path), PAUSE="0.01") for path in calls]
        wait_until(lambda: len(cluster.scheduler.workers) == 2, *workers)
        before = []

        def kill():
            wait_until(lambda: all(path.exists() and path.stat().st_size > 5 for path in calls), *workers)
            workers[0].kill()
            before.append(calls[1].stat().st_size)

        killer = threading.Thread(target=kill, daemon=True)
        killer.start()
        assert saved(scheduler=address) == expected
        killer.join()
        assert workers[0].wait() == -signal.SIGKILL
        assert calls[1].stat().st_size > before[0]

        # The worker that is left cannot import the tests' own modules, and then has another NumPy.
        with pytest.raises(mf.InputError, match="No module named 'planted'"):
            small_run(None, scheduler=address)
        monkeypatch.setitem(versions(), "numpy", "1.0")
        with pytest.raises(mf.InputError, match="Install the same"):
            saved(scheduler=address)


def test_a_scheduler_that_has_stopped_is_reported(saved, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("ietdmfc.diagnostics.parallel.cluster._CONNECT_SECONDS", 0.3)
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **options) as cluster:
        address = cluster.scheduler_address
    with pytest.raises(mf.InputError, match="No Dask scheduler answers"):
        saved(scheduler=address)


def small_run(checkpoint, estimator=None, theta=1.0, noise=1.0, **options):
    conditions = {"walk": mf.Condition(mf.LinearSDE(A=0, K=1, D=noise).transitions([0, 1]), 0, theta)}
    options = {"replications": 20, "seed": 0, "checkpoint": checkpoint} | options
    return mf.monte_carlo(conditions, {"same name": estimator or LeastSquares()}, **options)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, "seed"),
        ({"replications": 21}, "replications"),
        ({"levels": [0.9]}, "levels"),
        ({"block": 7}, "blocks"),
        ({"theta": 1.5}, "conditions"),
        ({"noise": 1.01}, "conditions"),
        ({"estimator": LeastSquares(scale=0.8)}, "estimators"),
    ],
)
def test_a_changed_design_is_refused_and_its_checkpoint_left_alone(change, named, tmp_path):
    path = tmp_path / "state.npz"
    small_run(path)
    before = path.read_bytes()
    with pytest.raises(mf.InputError, match=f"changed: {named}"):
        small_run(path, **change)
    assert path.read_bytes() == before


def test_another_file_is_never_taken_for_a_checkpoint(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    small_run(None).save(tmp_path / "result.npz")
    for name in ("notes.txt", "result.npz"):
        with pytest.raises(mf.InputError, match="not a checkpoint"):
            small_run(tmp_path / name)
    with pytest.raises(mf.InputError, match="cannot be written"):
        small_run(tmp_path / "notes.txt" / "state.npz")
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    "source",
    [
        "f = lambda x: x * NUMBER",
        "def f(x, k=NUMBER): return x * k",
        "k = NUMBER\ndef f(x): return [k for _ in x]",
        "def g(x): return g(x) + NUMBER\ndef f(x): return g(x)",
        "f = (lambda k: lambda x: x * k)(np.full(5000, NUMBER))",
        "f = partial(np.add, {'a', 'b', NUMBER})",
        "class F:\n def __call__(self): return self.k()\n def k(self): return NUMBER\nf = F()",
        "class F:\n def go(self): pass\ng = F()\ng.k = NUMBER\nf = g.go",
        "f = partial(print, np.random.default_rng(NUMBER))",
        "f = mf.Method('mle', mf.Ball(NUMBER))",
        "f = mf.Box(0, NUMBER).sized(2).sample",
    ],
)
def test_a_fingerprint_follows_code_and_data(source):
    def made(number):
        space = {"__name__": "__main__", "np": np, "mf": mf, "partial": partial}
        exec(source.replace("NUMBER", number), space)
        return fingerprint(space["f"])

    assert made("1") == made("1") != made("2")


def test_a_script_is_the_users_own_though_an_installed_tool_starts_it(monkeypatch):
    monkeypatch.setattr(sys.modules["__main__"], "__file__", np.__file__, raising=False)
    assert _library.__wrapped__("__main__") is None
    assert _library.__wrapped__("numpy") == f"numpy {np.__version__}"


def test_any_block_function_is_averaged_and_resumed(tmp_path):
    def uniform(count, rng):
        return {"one": rng.random(count), "grid": rng.random((count, 2, 3)) + np.arange(3)}

    run = partial(replicate, {"a": uniform, "b": uniform}, replications=5000, block=300, seed=0)
    found = run(checkpoint=tmp_path / "state.npz")
    grid = found["a"]["grid"]
    assert (np.abs(grid.mean - (np.arange(3) + 0.5)) < 4 * grid.mcse).all()
    np.testing.assert_allclose(grid.mcse, np.sqrt(1 / 12 / 5000), rtol=0.03)
    assert found["a"]["one"].mean != found["b"]["one"].mean
    for again in (run(jobs=2), run(checkpoint=tmp_path / "state.npz")):
        assert (again["a"]["grid"].mcse == grid.mcse).all()
    common = run(common=True)
    assert common["a"]["one"].mean == common["b"]["one"].mean


def test_blocks_run_on_one_blas_thread():
    def threads(count, rng):
        return {"most": np.full(count, max(pool["num_threads"] for pool in threadpool_info()))}

    with threadpool_limits(2):
        assert replicate({"a": threads}, replications=2, block=1, seed=0)["a"]["most"].mean == 1


@pytest.mark.slow
def test_a_local_worker_that_dies_is_explained():
    with pytest.raises(mf.InputError, match="worker process died"):
        replicate({"a": lambda count, rng: os._exit(1)}, replications=2, block=1, seed=0, jobs=2)


def test_work_that_cannot_be_sent_is_explained():
    lock = threading.Lock()
    with pytest.raises(mf.InputError, match="cannot be sent"):
        replicate({"a": lambda count, rng: lock}, replications=2, block=1, seed=0, jobs=2)


def test_sampling_ahead_for_a_forecast_changes_no_byte_even_across_an_interrupt(
    saved, expected, tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("CALLS", str(tmp_path / "calls"))
    monkeypatch.setenv("INTERRUPT_AT", "30")
    with pytest.raises(KeyboardInterrupt):
        saved(checkpoint=tmp_path / "state.npz", progress=True)
    done = blocks_done(tmp_path / "state.npz")
    assert saved(checkpoint=tmp_path / "state.npz", progress=True) == expected
    assert f"Resuming after {100 * done:,} of 7,000" in capsys.readouterr().err


@pytest.fixture
def study_command(tmp_path):
    (tmp_path / "ou.toml").write_text(invoke("init", "ou").out)
    return ("study", "compare", tmp_path / "ou.toml", "--out", tmp_path / "out", "--replications", 4)


@pytest.mark.parametrize("failing", [0, 1])
def test_a_full_disk_under_a_checkpoint_exits_with_1(failing, study_command, monkeypatch):
    def write(path, kind, content, **options):
        if content["blocks"] >= failing:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write_archive(path, kind, content, **options)

    monkeypatch.setattr(checkpoints, "write_archive", write)
    outcome = invoke(*study_command)
    assert outcome.code == 1
    assert os.strerror(errno.ENOSPC) in outcome.err


def killed_while_writing(path):
    """Leave the scratch file that a kill during the writing of ``path`` would."""
    with atomic_path(path, overwrite=True) as scratch:
        scratch.touch()
    path.unlink()
    scratch.touch()
    return scratch


def test_a_resume_removes_its_own_partial_files_and_no_others(tmp_path):
    own, other = killed_while_writing(tmp_path / "state.npz"), killed_while_writing(tmp_path / "other.npz")
    small_run(tmp_path / "state.npz")
    assert not own.exists()
    assert other.exists()


def test_a_resumed_study_removes_what_a_kill_left_of_its_report(study_command, tmp_path, monkeypatch):
    monkeypatch.setattr(mf.Study, "save", Mock(side_effect=[KeyboardInterrupt, "report.html"]))
    assert invoke(*study_command).code == 130
    for name in ("report.html", "figures/bias.png", ".ietdmfc-checkpoint/request.json.old"):
        killed_while_writing(tmp_path / "out" / name)
    assert invoke(*study_command).code == 0
    assert [path.name for path in (tmp_path / "out").rglob("*")] == ["figures"]
