"""Unknown coefficients beside statsmodels and celerite2, on a damped oscillator with a noisy position.

Both peers get the model in closed form, and all paths joined into one series, which is their fastest way.
We get it as any user's scenario.
"""

import warnings
from collections.abc import Iterator

import celerite2
import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import MLEModel

import ietdmfc as mf
from benchmarks.timing import Row, same, timed
from ietdmfc.base.arrays import Array

NAMES = ("frequency", "damping", "sigma", "error")
TRUTH, START = np.array([2.0, 0.3, 1.0, 0.1]), np.array([1.5, 0.5, 0.7, 0.2])
# Over a gap this long the oscillator forgets everything, so the next path starts from the stationary law.
GAP = 1e4
CALLS = 50

SCENARIO = mf.Scenario(
    mf.LinearSDE(A=[[0, 1], ["-frequency^2", "-2 * damping"]], D=[[0], ["sigma"]]),
    sensor=mf.Sensor(H=[[1, 0]], noise="error"),
    initial=mf.Initial("stationary"),
    unknown={name: mf.Unknown(start, lower=0) for name, start in zip(NAMES, START, strict=True)},
)


class Oscillator(MLEModel):
    def __init__(self, times: Array, readings: Array) -> None:
        super().__init__(readings, k_states=2, k_posdef=2)
        self.steps = np.append(np.diff(times), 1.0)
        self["design"], self["selection"] = [[1.0, 0.0]], np.eye(2)

    def transform_params(self, unconstrained: Array) -> Array:
        return np.exp(unconstrained)

    def untransform_params(self, constrained: Array) -> Array:
        return np.log(constrained)

    def update(self, params: Array, **options: bool) -> None:
        frequency, damping, sigma, error = super().update(params, **options)
        turning, decay = np.sqrt(frequency**2 - damping**2), np.exp(-damping * self.steps)
        cos, sin = decay * np.cos(turning * self.steps), decay * np.sin(turning * self.steps) / turning
        a, b, c, d = cos + damping * sin, sin, -(frequency**2) * sin, cos - damping * sin
        velocity = sigma**2 / (4 * damping)
        position = velocity / frequency**2
        cross = -a * c * position - b * d * velocity
        self["transition"] = np.array([[a, b], [c, d]])
        self["state_cov"] = np.array(
            [
                [position - a * a * position - b * b * velocity, cross],
                [cross, velocity - c * c * position - d * d * velocity],
            ]
        )
        self["obs_cov"] = np.array([[error**2]])
        self.ssm.initialize_known(np.zeros(2), np.diag([position, velocity]))


def celerite_loglike(times: Array, readings: Array, values: Array) -> float:
    frequency, damping, sigma, error = values
    spread, quality = sigma / (2 * frequency * np.sqrt(damping)), frequency / (2 * damping)
    process = celerite2.GaussianProcess(celerite2.terms.SHOTerm(sigma=spread, w0=frequency, Q=quality))
    process.compute(times, diag=error**2, check_sorted=False)
    return float(process.log_likelihood(readings))


def _rows(paths: int, length: int) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    grids = rng.uniform(0.05, 0.45, (paths, length)).cumsum(axis=1)
    models = SCENARIO.at(TRUTH).transitions_for(list(grids))
    readings = np.concatenate([model.simulate(None, [], seed=rng)[:, 0] for model in models])
    table = pd.DataFrame({"agent": np.repeat(range(paths), length), "t": grids.ravel(), "x": readings})
    observations, times = mf.read_observations(table), (grids + GAP * np.arange(paths)[:, None]).ravel()
    peer = Oscillator(times, readings)

    with warnings.catch_warnings(action="ignore", category=mf.ModelWarning):

        def whole_fit() -> tuple[mf.CoefficientFit, Array]:
            result = mf.fit_observations(SCENARIO, observations, method="pooled")
            return result, result.bse

        (ours, theirs), ((result, errors), estimate) = timed(
            whole_fit, lambda: peer.fit(START, disp=False, return_params=True), repeat=5
        )
    same(result.params, estimate, 0.02 * errors)
    trials = TRUTH * rng.uniform(0.9, 1.1, (CALLS, 4))
    seconds, values = timed(
        lambda: [result.loglike(trial) for trial in trials],
        lambda: [peer.loglike(trial) for trial in trials],
        lambda: [celerite_loglike(times, readings, trial) for trial in trials],
        repeat=7,
    )
    same(values[0], values[1:], 1e-4)
    job = f"Oscillator, {paths} × {length:,} times"
    yield Row(f"{job}: a likelihood", seconds[1] / seconds[0], "times faster than statsmodels", at_least=5)
    yield Row(f"{job}: a likelihood", seconds[2] / seconds[0], "times as fast as celerite2")
    yield Row(f"{job}: a fit with errors", theirs / ours, "times faster than statsmodels without", at_least=3)


def oscillator() -> Iterator[Row]:
    yield from _rows(1, 2000)
    yield from _rows(200, 50)
