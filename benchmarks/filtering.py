"""The Kalman filter and agents with their own times, beside statsmodels."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import ietdmfc as mf
from benchmarks.fitting import statsmodels_intervals
from benchmarks.timing import Row, in_process, same, timed
from ietdmfc.base.arrays import Array

OSCILLATOR = mf.Scenario(
    mf.LinearSDE(A=[[0, 1], [-1, -0.3]], K=[[0], [1]], D=[[0], [0.5]]),
    sensor=mf.Sensor(H=[[1, 0]], noise=0.1),
)


def own_times() -> Iterator[Row]:
    """The transitions are timed with the fit. statsmodels is handed them, and checks no model either."""
    agents, looped, rng = 2000, 200, np.random.default_rng(0)
    grids = [np.append(0, np.sort(rng.uniform(0, 2, 99))) for _ in range(agents)]
    for name, model in (("an SDE", mf.example("ou").model), ("a game", mf.example("paper").model)):
        models, belief = model.transitions_for(grids), 12.0 if name == "a game" else None
        theta = np.ones(len(models[0].parameters))
        paths = [one.simulate(0, theta, belief=belief, seed=rng) for one in models]
        # The peer's regression takes one belief, which an SDE ignores.
        given = [one if belief else replace(one, belief_gain=0 * one.flow) for one in models[:looped]]

        def job(check: bool = False, model=model, paths=paths, belief=belief) -> Array:
            return mf.fit(model.transitions_for(grids), paths, belief=belief, check=check).conf_int()

        def loop(given=given, paths=paths) -> list[Array]:
            return [statsmodels_intervals(one, path, [12.0]) for one, path in zip(given, paths, strict=False)]

        (ours, checked, theirs), (intervals, _, wanted) = timed(job, lambda job=job: job(True), loop)
        same(intervals[:looped], wanted, 1e-7)
        unit, one = "times one statsmodels fit", theirs / looped * agents
        yield Row(f"An agent of {name} with 100 times of its own", ours / one, unit, at_most=2)
        yield Row("The same with the model checks", checked / one, unit)


def sensor() -> Iterator[Row]:
    """statsmodels carries θ as a third, diffuse state."""
    agents, looped, model = 200_000, 100, OSCILLATOR.transitions(np.linspace(0, 20, 101))
    paths = np.ascontiguousarray(model.simulate([0, 0], 1, agents=agents, seed=0))
    flow = np.block([[model.flow[0], model.design[0]], [np.zeros((1, 2)), 1]])
    matrices = {"transition": flow, "selection": np.eye(3, 2), "state_cov": model.cov[0]}

    def one(path: Array) -> float:
        peer = KalmanFilter(1, 3, 2, design=[[1, 0, 0]], obs_cov=[[0.01]], **matrices)
        peer.bind(path)
        peer.initialize_diffuse()
        return float(peer.filter().filtered_state[2, -1])

    (ours, loop), (intervals, wanted) = timed(
        lambda: mf.fit(model, paths).conf_int(), lambda: [one(path) for path in paths[:looped]], repeat=5
    )
    same(intervals[:looped, 0].mean(axis=-1), wanted, 1e-6)
    ratio = loop / looped / (ours / agents)
    yield Row(
        "Intervals for 200,000 paths behind a sensor", ratio, "times faster than statsmodels", at_least=500
    )


def long_path(rows: int) -> None:
    """Fit and smooth one path at uneven times."""
    rng = np.random.default_rng(0)
    model = OSCILLATOR.transitions(np.cumsum(rng.uniform(0.05, 0.15, rows)))
    mf.fit(model, rng.normal(size=rows), check=False).states([model.times[0]])


def filter_scaling() -> Iterator[Row]:
    """Loading the libraries, as for a tiny path, is taken off both sizes."""
    script = "from benchmarks.filtering import long_path; long_path({})"
    long_path(100)
    (small, large), _ = timed(lambda: long_path(200_000), lambda: long_path(2_000_000), repeat=2)
    base, less, more = (in_process("-c", script.format(rows))[1] for rows in (100, 200_000, 2_000_000))
    job = "Filter and smoother, 2 million rows against 200,000"
    yield Row(job, large / small, "times the time", at_most=15)
    yield Row(job, (more - base) / (less - base), "times the memory", at_most=15)
