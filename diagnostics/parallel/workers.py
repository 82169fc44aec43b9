"""Running tasks here, on local processes or on a Dask cluster, with the results in the tasks' order."""

import pickle
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from functools import cache, lru_cache
from importlib.metadata import version
from itertools import islice
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from ietdmfc.base.exceptions import IetdmfcWarning, InputError, warn

#: A function, and the arguments to call it with, one after another.
Task = tuple[Callable[[Any], Any], Sequence[Any]]

MOST_JOBS = 1024
MOST_WARNINGS = 10
_CONNECT_SECONDS = 10
_UNSENDABLE = (
    "The work cannot be sent to the workers, because an estimator or a condition holds something like "
    "an open file or a lock. Create it inside the function, or use one job."
)
# The limit on BLAS threads and the record of warnings belong to the whole process.
_PROCESS = threading.RLock()


class Done(NamedTuple):
    """What a task's calls returned, and the distinct warnings that they gave."""

    results: list[Any]
    warnings: dict[str, type[IetdmfcWarning]]


@cache
def versions() -> dict[str, str]:
    """The versions of the packages that decide a run's numbers."""
    return {package: version(package) for package in ("ietdmfc", "numpy", "scipy")}


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> Any:
    """Looking for thread pools is slow, and only an import, which changes ``modules``, can add one."""
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread, since the number of threads changes the order of its sums."""
    # SciPy brings a BLAS of its own, which must be loaded before it can be limited.
    import scipy.linalg  # noqa: F401

    with _PROCESS, _thread_pools(len(sys.modules)).limit(limits=1):
        yield


def perform(function: Callable[[Any], Any], arguments: Sequence[Any]) -> Done:
    """Run one task under the same settings wherever it lands."""
    # Once it has freed a large array, glibc keeps memory between tasks instead of fetching it anew.
    np.empty(30_000_000, dtype=np.uint8)
    with one_thread(), warnings.catch_warnings(record=True) as caught:
        # The caller's filters do not reach a worker, and one that raises would change the results.
        warnings.simplefilter("default")
        for category in (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)
        results = [function(argument) for argument in arguments]
    given = {
        str(one.message): one.category if issubclass(one.category, IetdmfcWarning) else IetdmfcWarning
        for one in caught[:MOST_WARNINGS]
    }
    return Done(results, given)


def count_workers(jobs: object, scheduler: str | None) -> int:
    """The number of local processes that ``jobs`` asks for; −1 is one for each core."""
    if (
        isinstance(jobs, bool)
        or not isinstance(jobs, Integral)
        or not (jobs == -1 or 1 <= int(jobs) <= MOST_JOBS)
    ):
        raise InputError(
            f"jobs must be a whole number from 1 to {MOST_JOBS}, or -1 for all cores; got {jobs!r}."
        )
    if scheduler is not None and (not isinstance(scheduler, str) or not scheduler.strip()):
        raise InputError(f"scheduler must be an address such as 'tcp://127.0.0.1:8786'; got {scheduler!r}.")
    if scheduler is not None and jobs != 1:
        raise InputError("With a scheduler the cluster's own workers do the work. Leave out jobs.")
    if jobs == -1:
        from joblib import cpu_count

        return int(cpu_count())
    return int(jobs)


def in_order(tasks: Iterable[Task], jobs: int, scheduler: str | None) -> Generator[Done, None, None]:
    """Perform ``tasks``, with only a bounded number of them under way or waiting to be collected."""
    if scheduler is not None:
        return _on_cluster(iter(tasks), scheduler)
    return _on_processes(iter(tasks), jobs) if jobs > 1 else (perform(*task) for task in tasks)


def _on_processes(tasks: Iterator[Task], jobs: int) -> Generator[Done, None, None]:
    from joblib import Parallel, delayed

    try:
        # joblib runs ahead of a slow reader without limit, so it is given the tasks a wave at a time.
        while wave := list(islice(tasks, 32 * jobs)):
            parallel = Parallel(jobs, backend="loky", return_as="generator", batch_size=1, max_nbytes=None)
            results = parallel(delayed(perform)(*task) for task in wave)
            try:
                for done in results:  # noqa: UP028
                    yield done
            finally:
                with warnings.catch_warnings(action="ignore"):  # It remarks on the tasks that it cancels.
                    results.close()
    except pickle.PicklingError as error:
        raise InputError(_UNSENDABLE) from error
    except BrokenExecutor as error:
        raise InputError(
            "A worker process died, most often for want of memory. Run again with fewer jobs; "
            "a checkpoint keeps what was done."
        ) from error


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


def _perform_packed(packed: bytes, expected: dict[str, str]) -> Done:
    """Perform a task on a cluster's worker, which may have been set up otherwise than its client."""
    if versions() != expected:
        raise InputError(
            f"A worker has {versions()}, but this process has {expected}. Install the same on all."
        )
    try:
        # These bytes are the client's own task, on their way from one of its processes to another.
        task = pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"A worker cannot load the work ({error}). Install your module on every worker, or define the "
            "estimator in the script that starts the run."
        ) from None
    return perform(*task)


def _on_cluster(tasks: Iterator[Task], address: str) -> Generator[Done, None, None]:
    with _connect(address) as client:
        from distributed import KilledWorker

        if not client.nthreads():
            warn(f"The scheduler at {address} has no workers yet. The run waits for one.", IetdmfcWarning)
        pending: deque[Any] = deque()
        try:
            while True:
                # Asked each time, because workers come and go.
                room = max(4 * len(client.nthreads()), 4) - len(pending)
                for task in islice(tasks, max(room, 0)):
                    pending.append(client.submit(_perform_packed, _pack(task), versions(), pure=False))
                if not pending:
                    return
                yield pending.popleft().result()
        except (KilledWorker, CancelledError, OSError) as error:
            raise InputError(
                f"The cluster at {address} could not finish the run ({error}). Run again once it is healthy; "
                "a checkpoint keeps what was done."
            ) from error


def _pack(task: Task) -> bytes:
    """The task as bytes, so that the scheduler passes it on without needing the user's modules."""
    from distributed.protocol.pickle import dumps

    try:
        return bytes(dumps(task))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(_UNSENDABLE) from error
