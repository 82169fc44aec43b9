"""Timing a job beside its peer, and the line that reports it."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Row:
    """One measured figure, with the bound that it should keep, if it has one."""

    job: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None

    @property
    def missed(self) -> bool:
        return not (self.at_least or 0) <= self.value <= (self.at_most or np.inf)

    def __str__(self) -> str:
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        bound = f"at least {self.at_least:,}" if self.at_least else f"at most {self.at_most}"
        verdict = f"{bound}: {'MISSED' if self.missed else 'met'}" if self.at_least or self.at_most else ""
        return f"{self.job:<52} {value:>9} {self.unit:<42} {verdict}".rstrip()


def timed(*jobs: Callable[[], Any], repeat: int = 3) -> tuple[list[float], list[Any]]:
    """The least wall time of each job, and its result. Jobs take turns, so drift affects all alike."""
    seconds: list[float] = [np.inf] * len(jobs)
    results: list[Any] = [None] * len(jobs)
    for _ in range(repeat):
        for k, job in enumerate(jobs):
            results[k], start = None, time.perf_counter()
            results[k] = job()
            seconds[k] = min(seconds[k], time.perf_counter() - start)
    return seconds, results


def same(ours: ArrayLike, theirs: ArrayLike, tolerance: ArrayLike) -> None:
    """Stop unless a job and its peer gave one answer: speed is no use otherwise."""
    gap = np.abs(np.subtract(ours, theirs))
    if not (gap <= np.asarray(tolerance)).all():
        raise SystemExit(f"The job and its peer disagree by {gap.max():.3g}; at most {tolerance} is allowed.")


def draw_normals(count: int) -> None:
    """Draw ``count`` normal numbers as fast as NumPy's default generator can: into one array in the cache."""
    rng, out = np.random.default_rng(0), np.empty(100_000)
    for _ in range(count // len(out)):
        rng.standard_normal(out=out)


def in_process(*arguments: str) -> tuple[float, float]:
    """The wall time and the peak memory in GB of a new Python with these ``arguments``."""
    # A child starts with its parent's peak, so a small Python in between does the measuring.
    measure = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", measure, sys.executable, *map(os.fspath, arguments)]
    seconds, peak = map(float, subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split())
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9
