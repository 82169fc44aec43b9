"""Running tasks on a Dask cluster, whose machines may have been set up otherwise than this one."""

import pickle
import sys
from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import CancelledError
from functools import partial
from itertools import islice
from typing import Any

from ietdmfc.base.exceptions import IetdmfcWarning, InputError, warn
from ietdmfc.diagnostics.parallel.workers import UNSENDABLE, Done, Task, perform, versions

_CONNECT_SECONDS = 10
# While it waits for a result, the run looks this often whether any worker is left.
_LOOK_SECONDS = 2.0

# This is sent as source text. A worker without ietdmfc dies on receiving one of our functions, and one on
# another Python misreads a function's bytecode. Every task begins with it, since workers may join later.
_PROBE = """
import sys
from importlib import metadata, util

found, done = {"Python": "%d.%d" % sys.version_info[:2]}, None
for package in ("ietdmfc", "numpy", "scipy"):
    try:
        found[package] = metadata.version(package) if util.find_spec(package).origin else None
    except (AttributeError, metadata.PackageNotFoundError):
        found[package] = None
if packed and found == expected:
    from ietdmfc.diagnostics.parallel.cluster import perform_packed

    done = perform_packed(packed)
"""


def _expected() -> dict[str, str]:
    return {"Python": f"{sys.version_info.major}.{sys.version_info.minor}", **versions()}


def _probe(packed: bytes = b"") -> partial[Any]:
    """A call, made of built-ins alone, that returns a machine's versions and what came of ``packed``."""
    space = {"source": _PROBE, "packed": packed, "expected": _expected()}
    return partial(eval, "exec(source, globals()) or (found, done)", space)


def _check_versions(who: str, found: dict[str, str | None], names: Iterable[str]) -> None:
    expected = _expected()
    wrong = [name for name in names if found[name] != expected[name]]
    if wrong:
        theirs = ", ".join(f"{name} {found[name]}" if found[name] else f"no {name}" for name in wrong)
        ours = ", ".join(f"{name} {expected[name]}" for name in wrong)
        raise InputError(f"{who} has {theirs}, but this process has {ours}. Install the same on all.")


def _check_cluster(client: Any, address: str) -> None:
    found, _ = client.run_on_scheduler(_probe())
    if found["ietdmfc"] is None:
        _check_versions(f"The scheduler at {address}", found, ["ietdmfc"])
    # A worker that leaves at this moment is no reason to stop.
    for worker, (found, _) in client.run(_probe(), on_error="ignore").items():
        _check_versions(f"The worker at {worker}", found, found)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask. Install it with: pip install 'dask[distributed]'") from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Give the address that it printed."
        ) from None


def _pack(task: Task) -> bytes:
    """The task as bytes, so that the scheduler passes it on without needing the user's modules."""
    from distributed.protocol.pickle import dumps

    try:
        return bytes(dumps(task))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(UNSENDABLE) from error


def perform_packed(packed: bytes) -> Done:
    """Perform, on a worker, a task that its client has sent."""
    try:
        # These bytes are the client's own task, on their way from one of its processes to another.
        task = pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"A worker cannot load the work ({error}). Install your module on every worker, or define the "
            "estimator in the script that starts the run."
        ) from None
    return perform(*task)


def _collect(future: Any, client: Any, address: str, had_workers: bool) -> Done:
    """Wait for a task, and say so whenever the last worker is lost meanwhile."""
    while True:
        try:
            found, done = future.result(timeout=_LOOK_SECONDS)
            break
        except TimeoutError:
            # The error may be the task's own.
            if future.status == "error":
                raise
        has_workers = bool(client.nthreads())
        if had_workers and not has_workers:
            warn(
                f"The scheduler at {address} has lost its last worker. The run waits for another. "
                "If you stop it instead, a checkpoint keeps what was done.",
                IetdmfcWarning,
            )
        had_workers = has_workers
    _check_versions("A worker that joined the cluster", found, found)
    assert isinstance(done, Done)
    return done


def on_cluster(tasks: Iterable[Task], address: str) -> Generator[Done, None, None]:
    """Perform ``tasks`` on the workers of the scheduler at ``address``, and yield their results in order."""
    tasks = iter(tasks)
    with _connect(address) as client:
        from distributed import KilledWorker

        pending: deque[Any] = deque()
        try:
            _check_cluster(client, address)
            had_workers = bool(client.nthreads())
            if not had_workers:
                warn(f"The scheduler at {address} has no workers yet. The run waits for one.", IetdmfcWarning)
            while True:
                # Asked each time, because workers come and go.
                room = max(4 * len(client.nthreads()), 4) - len(pending)
                for task in islice(tasks, max(room, 0)):
                    pending.append(client.submit(_probe(_pack(task)), pure=False))
                if not pending:
                    return
                yield _collect(pending.popleft(), client, address, had_workers)
                had_workers = True
        except (KilledWorker, CancelledError, OSError) as error:
            raise InputError(
                f"The cluster at {address} could not finish the run ({error}). Run again once it is healthy; "
                "a checkpoint keeps what was done."
            ) from error
