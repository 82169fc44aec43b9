"""How time and memory grow with the size of a problem, and the time to start."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import ietdmfc as mf
from benchmarks.fitting import paper_paths
from benchmarks.simulation import coverage_run, with_agents
from benchmarks.timing import Row, in_process, timed

# Ten times the size may take this many times as long and still count as linear: caches favour the smaller.
LINEAR = 15

Job = Callable[[], object]


def _fit(agents: int) -> Job:
    model, paths, beliefs = paper_paths(agents)
    return lambda: mf.fit(model, paths, belief=beliefs).conf_int()


def _long_fit(steps: int) -> Job:
    scenario, times = mf.example("paper"), np.linspace(0, 2, steps + 1)
    start, theta, belief = scenario.typical()
    path = scenario.transitions(times).simulate(start, theta, belief=belief, seed=0)
    return lambda: mf.fit(scenario.transitions(times), path, belief=belief).conf_int()


def _loop(agents: int, steps: int = 100) -> Job:
    scenario = replace(with_agents(agents), schedule=mf.Schedule(2 / steps, [0.1, 1.0]))
    return lambda: mf.run(scenario, replications=1, keep=0)


def scaling() -> Iterator[Row]:
    jobs: dict[str, tuple[Callable[[int], Job], int]] = {
        "Fit, from {:,} agents": (_fit, 100_000),
        "Transitions and fit, from {:,} steps": (_long_fit, 20_000),
        "Closed loop, from {:,} agents": (_loop, 100_000),
        "Closed loop, from {:,} steps": (partial(_loop, 50_000), 100),
        "Coverage study, from {:,} replications": (lambda count: partial(coverage_run, count), 100_000),
    }
    for name, (job, size) in jobs.items():
        (small, large), _ = timed(job(size), job(10 * size))
        yield Row(name.format(size), large / small, "times as long at ten times the size", at_most=LINEAR)


def dimensions() -> Iterator[Row]:
    """The paper's example in each coordinate, with the coordinates coupled at random."""
    paper, base = with_agents(20_000), [0.0, 0.0]
    for n in (1, 4, 20):
        tables = {name: np.asarray(value).item() for name, value in paper.to_dict()["game"].items()}
        mixing = 0.2 * np.random.default_rng(n).standard_normal((n, n)) / np.sqrt(n)
        game = mf.Game(**tables | {"A": np.eye(n) + mixing})
        scenario = mf.Scenario(game, paper.population, paper.schedule, mf.Box(-50, 50))
        model, (start, theta, belief) = scenario.transitions(), scenario.typical()
        paths = np.ascontiguousarray(model.simulate(start, theta, belief=belief, agents=20_000, seed=0))
        seconds, _ = timed(
            partial(
                lambda *given: mf.fit(given[0], given[1], belief=given[2]).conf_int(), model, paths, belief
            ),
            partial(mf.run, scenario, replications=1, keep=0),
        )
        base = seconds if n == 1 else base
        for name, own, first in zip(("Fit", "Closed loop"), seconds, base, strict=True):
            if n > 1:
                yield Row(f"{name}, 20,000 agents, state dimension {n}", own / first, "times dimension 1")


def reading() -> Iterator[Row]:
    """``ietdmfc fit`` on a CSV file, as a whole process."""
    with tempfile.TemporaryDirectory() as folder:
        scenario, measured = str(Path(folder, "paper.toml")), []
        in_process("-m", "ietdmfc", "init", "paper", "--out", scenario)
        for agents in (10_000, 100_000):
            data = str(Path(folder, f"{agents}.csv"))
            mf.simulate(with_agents(agents), seed=0).to_csv(data, index=False)
            measured.append(in_process("-m", "ietdmfc", "fit", scenario, data, "--json"))
        parse = in_process("-c", f"import pandas; pandas.read_csv({data!r})")[0]
    (small, small_peak), (large, large_peak) = measured
    job = "ietdmfc fit on a CSV file of 10,000,000 rows"
    yield Row(job, large / small, "times as long as on 1,000,000", at_most=LINEAR)
    yield Row(job, large_peak / small_peak, "times the memory", at_most=LINEAR)
    yield Row(job, large_peak, "GB at the peak")
    yield Row(job, large / parse, "times pandas.read_csv alone")


def start() -> Iterator[Row]:
    command = [str(Path(sys.executable).with_name("ietdmfc")), "--help"]
    (ours, numpy), _ = timed(
        lambda: subprocess.run(command, check=True, capture_output=True),
        lambda: subprocess.run([sys.executable, "-c", "import numpy"], check=True),
        repeat=10,
    )
    yield Row("ietdmfc --help", ours / numpy, "times importing NumPy", at_most=3)
