"""Running tasks here or on local processes, with the results in the tasks' order."""

import os
import pickle
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from functools import cache, lru_cache
from importlib.metadata import version
from itertools import islice
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from ietdmfc.base.exceptions import IetdmfcWarning, InputError

#: A function, and the arguments to call it with, one after another.
Task = tuple[Callable[[Any], Any], Sequence[Any]]

MOST_JOBS = 1024
MOST_WARNINGS = 10
UNSENDABLE = (
    "The work cannot be sent to the workers, because an estimator or a condition holds something like "
    "an open file or a lock. Create it inside the function, or use one job."
)
# The limit on BLAS threads and the record of warnings belong to the whole process.
_PROCESS = threading.RLock()


class Done(NamedTuple):
    """What a task's calls returned, the distinct warnings that they gave, and how long they took.

    The time is not ``typical`` if the task had to import something, which is also when code is compiled.
    """

    results: list[Any]
    warnings: dict[str, type[IetdmfcWarning]]
    seconds: float
    typical: bool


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
        began, modules = time.perf_counter(), len(sys.modules)
        results = [function(argument) for argument in arguments]
        seconds = time.perf_counter() - began
    given = {
        str(one.message): one.category if issubclass(one.category, IetdmfcWarning) else IetdmfcWarning
        for one in caught[:MOST_WARNINGS]
    }
    return Done(results, given, seconds, typical=len(sys.modules) == modules)


def count_workers(jobs: Any, scheduler: str | None) -> int:
    """The number of local processes that ``jobs`` asks for; −1 is one for each core."""
    whole = isinstance(jobs, Integral) and not isinstance(jobs, bool)
    if not whole or not (jobs == -1 or 1 <= jobs <= MOST_JOBS):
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


def on_this_machine(tasks: Iterable[Task], jobs: int) -> Generator[Done, None, None]:
    """Perform ``tasks`` in order, with only a bounded number under way or waiting to be collected."""
    return _on_processes(iter(tasks), jobs) if jobs > 1 else (perform(*task) for task in tasks)


def _exit_with(parent: int) -> None:
    """End this worker once its parent is gone. A parent that is killed cannot tell it to."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    # Only on POSIX does an orphan get a new parent.
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _on_processes(tasks: Iterator[Task], jobs: int) -> Generator[Done, None, None]:
    from joblib import Parallel, delayed

    options = {"backend": "loky", "return_as": "generator", "batch_size": 1, "max_nbytes": None}
    try:
        # joblib runs ahead of a slow reader without limit, so it is given the tasks a wave at a time.
        while wave := list(islice(tasks, 32 * jobs)):
            parallel = Parallel(jobs, **options, initializer=_exit_with, initargs=(os.getpid(),))
            results = parallel(delayed(perform)(*task) for task in wave)
            try:
                for done in results:  # noqa: UP028
                    yield done
            finally:
                with warnings.catch_warnings(action="ignore"):  # It remarks on the tasks that it cancels.
                    results.close()
    except pickle.PicklingError as error:
        raise InputError(UNSENDABLE) from error
    except BrokenExecutor as error:
        raise InputError(
            "A worker process died, most often for want of memory. Run again with fewer jobs; "
            "a checkpoint keeps what was done."
        ) from error
