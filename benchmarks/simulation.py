"""The closed loop and the Monte Carlo engine, beside their random numbers and beside hand-written loops."""

import json
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import sdeint  # type: ignore[import-untyped]

import ietdmfc as mf
from benchmarks.fitting import statsmodels_intervals
from benchmarks.timing import Row, draw_normals, in_process, same, timed
from ietdmfc.base.arrays import Array


def with_agents(agents: int) -> mf.Scenario:
    """The paper's example with another number of agents."""
    scenario = mf.example("paper")
    return replace(scenario, population=replace(scenario.require_population(), agents=agents))


def _with_sdeint(scenario: mf.Scenario, fine: int = 10) -> float:
    """The final mean field of one population, by Euler steps ``fine`` times finer than the observations."""
    game, times, population = scenario.require_game(), scenario.times, scenario.require_population()
    rng, count = np.random.default_rng(0), population.agents
    states, beliefs = (part[0] for part in population.draw(1, 1, rng))
    noise = np.eye(2 * count, count) * game.D.item()

    def drift(both: Array, t: float) -> Array:
        x, w = both[:count, None], both[count:, None]
        u, planned = game.control(t, x, w), game.control(t, w, w)
        actual = game.A * x + game.B * u + game.C * x.mean() + game.F * u.mean()
        return np.vstack([actual, (game.A + game.C) * w + (game.B + game.F) * planned])[:, 0]

    for first, last in pairwise([0, *scenario.require_schedule().indices(game.T), len(times) - 1]):
        grid = np.linspace(times[first], times[last], fine * (last - first) + 1)
        both = sdeint.itoEuler(
            drift, lambda *_: noise, np.vstack([states, beliefs])[:, 0], grid, generator=rng
        )
        paths = both[::fine, :count].T[..., None]
        model = scenario.transitions(grid[::fine])
        result = mf.fit(model, paths, belief=beliefs, error_set=scenario.error_set, check=False)
        states, beliefs = paths[:, -1], result.mean_field().params
    return float(states.mean())


def loop() -> Iterator[Row]:
    agents = 2_000_000
    scenario, small = with_agents(agents), with_agents(100)
    (ours, draws, theirs), (result, _, final) = timed(
        lambda: mf.run(scenario, replications=1, keep=0),
        lambda: draw_normals(agents * 100),
        lambda: _with_sdeint(small),
    )
    same(result.mean_field[-1], result.forecast.mean_field[-1], 0.005)
    spread = np.std([mf.run(small, replications=1, seed=seed).mean_field[-1] for seed in range(20)])
    same(result.mean_field[-1], final, 4 * spread)
    job = "The closed loop, 2,000,000 agents"
    yield Row(job, ours / draws, "times its normal draws", at_most=2.5)
    yield Row(job, theirs / 100 / (ours / agents), "times faster than sdeint on 100, an agent")


def held_loop() -> Iterator[Row]:
    agents = 1_000_000
    for noise, draws_a_step in ((0.0, 1), (0.02, 2)):
        scenario = with_agents(agents)
        schedule = replace(scenario.require_schedule(), hold=True)
        scenario = replace(scenario, schedule=schedule, sensor=mf.Sensor(noise=noise))
        (ours, draws), (result, _) = timed(
            partial(mf.run, scenario, replications=1, keep=0),
            partial(draw_normals, agents * 100 * draws_a_step),
        )
        same(result.regret, result.forecast.regret, 0.005 * result.regret)
        job = f"The held loop, 1,000,000 agents, V = {noise:g}"
        yield Row(job, ours / draws, "times its normal draws", at_most=2.5)


def _wait_at_a_shut_gate(steps: int) -> None:
    scenario, gate = mf.example("paper"), mf.Gate(std_error=1e-6)
    scenario = replace(scenario, schedule=mf.Schedule(2 / steps, [0.1]))
    with warnings.catch_warnings(action="ignore", category=mf.ScheduleWarning):
        mf.forecast(scenario, gate=gate)
    agent = mf.Agent(scenario.require_game(), 10, [0.1], gate=gate, agents=100)
    for time in scenario.times:
        agent.observe(time, 0.0)


def gate() -> Iterator[Row]:
    (short, long), _ = timed(
        partial(_wait_at_a_shut_gate, 200), partial(_wait_at_a_shut_gate, 2000), repeat=2
    )
    yield Row("A shut gate, ten times the steps", long / short, "times the time", at_most=13)


def large() -> Iterator[Row]:
    """Whole commands on the paper's example in each of 64 coordinates, coupled at random."""
    n, paper = 64, mf.example("paper").to_dict()
    drift = np.eye(n) + 0.2 * np.random.default_rng(n).standard_normal((n, n)) / np.sqrt(n)
    game = {name: np.asarray(value).item() for name, value in paper["game"].items()} | {"A": drift.tolist()}
    population = {name: np.asarray(value).item() for name, value in paper["population"].items()}
    box = {"kind": "box", "lower": -50, "upper": 50}
    tables = {"game": game, "population": population, "schedule": paper["schedule"], "error_set": box}
    lines = ["format = 1"]
    for name, table in tables.items():
        lines += [f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "large.toml")
        path.write_text("\n".join(lines), encoding="utf-8")
        for command in ("precision", "run"):
            seconds, _ = in_process("-m", "ietdmfc", command, str(path), "--json")
            yield Row(f"ietdmfc {command}, {n} states", seconds, "seconds, start-up included")


def memory() -> Iterator[Row]:
    code = "import benchmarks.simulation as s; s.mf.run(s.with_agents(10**7), replications=1, keep=0)"
    yield Row("The closed loop, 10,000,000 agents", in_process("-c", code)[1], "GB at the peak", at_most=2)


def coverage_run(replications: int, jobs: int = 1) -> Array:
    """The coverage of the default intervals on the paper's example."""
    scenario = mf.example("paper")
    condition, method = (
        mf.Condition(scenario.transitions(), *scenario.typical()),
        mf.Method("mle", scenario.error_set),
    )
    result = mf.monte_carlo(
        {"paper": condition}, {"mle": method}, replications=replications, seed=0, jobs=jobs
    )
    return np.asarray(result.measures("paper", "mle")["coverage"].value)


def coverage() -> Iterator[Row]:
    replications, looped, scenario = 1_000_000, 2000, mf.example("paper")
    model, (start, theta, belief) = scenario.transitions(), scenario.typical()
    assert belief is not None
    push = model.offset[:, 0] + model.belief_gain[:, 0] @ belief + model.design[:, 0] @ theta
    flows, spread = model.flow[:, 0, 0].tolist(), np.sqrt(model.cov[:, 0, 0])

    def by_hand() -> Array:
        rng, hits = np.random.default_rng(0), np.zeros(2)
        for _ in range(looped):
            path = [start.item()]
            for flow, move in zip(
                flows, (push + spread * rng.standard_normal(len(push))).tolist(), strict=True
            ):
                path.append(flow * path[-1] + move)
            lower, upper = statsmodels_intervals(model, np.array(path)[:, None], belief).T
            hits += (lower <= theta) & (theta <= upper)
        return hits / looped

    # Workers start in the first round and stay, so the least time leaves their start out.
    (one, two, draws, theirs), (alone, together, _, hand) = timed(
        lambda: coverage_run(replications),
        lambda: coverage_run(replications, jobs=2),
        lambda: draw_normals(replications * 100),
        by_hand,
    )
    same(alone, together, 0)
    same(alone, hand, 4 * np.sqrt(0.95 * 0.05 / looped))
    job = "A coverage study, 1,000,000 replications"
    yield Row(job, one / draws, "times its normal draws", at_most=3)
    yield Row(job, theirs / looped / (one / replications), "times faster than a loop with statsmodels")
    yield Row(job, one / two, "times faster with two workers", at_least=1.6)
