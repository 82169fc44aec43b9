"""Workers that are set up wrongly, lost or orphaned. Every cluster is the test's own, on loopback."""

import subprocess
import sys
import time
import warnings
from importlib import metadata

import pytest

import ietdmfc as mf
from ietdmfc.diagnostics.parallel import cluster as dask_runner
from ietdmfc.diagnostics.parallel.blocks import replicate

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

LOOPBACK = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
WORKER = """
import sys
{setup}
from distributed.cli.dask_worker import main
main([{address!r}, "--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard",
      "--dashboard-address", "127.0.0.1:0", "--local-directory", "."])
"""
WITHOUT_IETDMFC = "sys.modules['ietdmfc'] = None"


def run(address):
    functions = {"a": lambda count, rng: {"u": rng.random(count)}}
    return replicate(functions, replications=4, block=2, seed=0, scheduler=address)["a"]["u"].mean


def wait_until(ready):
    deadline = time.monotonic() + 240
    while not ready():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)


@pytest.fixture
def cluster():
    options = {"processes": False, "threads_per_worker": 1, "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=0, **options, **LOOPBACK) as cluster:
        yield cluster


@pytest.fixture
def python(tmp_path):
    started = []

    def start(code):
        started.append(subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The scheduler at")
def test_a_worker_without_ietdmfc_is_refused_whenever_it_joins(cluster, python):
    address = cluster.scheduler_address
    worker = python(WORKER.format(setup=WITHOUT_IETDMFC, address=address))
    for _ in ("while it starts", "once it has joined"):
        with pytest.raises(mf.InputError, match=r"worker .* has no ietdmfc"):
            run(address)
    assert worker.poll() is None


def test_a_worker_on_another_python_is_refused(cluster, monkeypatch):
    cluster.scale(1)
    wait_until(lambda: cluster.scheduler.workers)
    assert run(cluster.scheduler_address) == run(None)
    expected = dask_runner._expected() | {"Python": "3.99"}
    monkeypatch.setattr(dask_runner, "_expected", lambda: expected)
    with pytest.raises(mf.InputError, match=r"has Python 3\.\d+, but this process has Python 3\.99"):
        run(cluster.scheduler_address)


def test_a_scheduler_without_ietdmfc_is_refused(cluster, monkeypatch):
    dask_runner.versions()
    installed = metadata.version
    monkeypatch.setattr(metadata, "version", lambda name: installed(name.replace("ietdmfc", "not-installed")))
    with pytest.raises(mf.InputError, match=r"The scheduler at .* has no ietdmfc"):
        run(cluster.scheduler_address)


@pytest.mark.slow
def test_the_loss_of_the_last_worker_is_announced_and_another_finishes_the_run(cluster, python):
    def fatal(count, rng):
        if getattr(sys, "doomed", False):
            sys.modules["os"]._exit(1)
        return {"u": rng.random(count)}

    def replace_the_worker(message, *_):
        said.append(str(message))
        if "lost its last worker" in said[-1]:
            cluster.scale(1)

    address, said = cluster.scheduler_address, []
    python(WORKER.format(setup="sys.doomed = True", address=address))
    wait_until(lambda: cluster.scheduler.workers)
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = replace_the_worker
        found = replicate({"a": fatal}, replications=4, block=2, seed=0, scheduler=address)
    assert sum("lost its last worker" in line for line in said) == 1
    assert found["a"]["u"].mean == run(None)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="an orphan keeps its parent's number")
def test_local_workers_exit_when_their_parent_is_killed(python, tmp_path):
    parent = python(
        "import time; from ietdmfc.diagnostics.parallel.blocks import replicate\n"
        "def slow(count, rng): open('begun', 'w').close(); time.sleep(600)\n"
        "replicate({'a': slow}, replications=1, block=1, seed=0, jobs=2)"
    )
    wait_until((tmp_path / "begun").exists)
    children = psutil.Process(parent.pid).children(recursive=True)
    assert len(children) >= 2
    parent.kill()
    parent.wait()

    def alive():
        return [child for child in children if child.is_running() and child.status() != psutil.STATUS_ZOMBIE]

    try:
        wait_until(lambda: not alive())
    finally:
        for child in alive():
            child.kill()
