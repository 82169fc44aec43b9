"""The Ornstein–Uhlenbeck process on even steps is an AR(1), whose likelihood has a closed form."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import ietdmfc as mf

POSITIVE = mf.Unknown(start=1, lower=0)


def scenario(error_set=None, sensor=None, unknown=None, **sde):
    """dx = κ(μ − x) dt + σ dW, unless ``sde`` says otherwise. An unknown of None is left out."""
    unknown = {"kappa": POSITIVE, "mu": mf.Unknown(), "sigma": POSITIVE} | (unknown or {})
    model = mf.LinearSDE(**{"A": "-kappa", "b": "kappa * mu", "D": "sigma"} | sde)
    unknown = {name: one for name, one in unknown.items() if one is not None}
    return mf.Scenario(model, error_set=error_set, sensor=sensor, unknown=unknown)


def draw(rng, window, steps=200, mean=3.0):
    """A table of one path with κ = σ = 1 that starts at its mean."""
    slope = np.exp(-window / steps)
    shocks = np.append(0, rng.standard_normal(steps)) * np.sqrt((1 - slope**2) / 2)
    return pd.DataFrame(
        {"t": np.linspace(0, window, steps + 1), "x": mean + lfilter([1], [1, -slope], shocks)}
    )


def regression(table, slope=None, mean=None):
    """κ, μ, σ and the log-likelihood by least squares, with the slope or the mean held if it is given."""
    x, step = table["x"].to_numpy(), table["t"].iloc[1] - table["t"].iloc[0]
    before, after = (
        (x[:-1] - x[:-1].mean(), x[1:] - x[1:].mean()) if mean is None else (x[:-1] - mean, x[1:] - mean)
    )
    slope = before @ after / (before @ before) if slope is None else slope
    variance, kappa = np.mean((after - slope * before) ** 2), -np.log(slope) / step
    mean = (x[1:].mean() - slope * x[:-1].mean()) / (1 - slope) if mean is None else mean
    sigma = np.sqrt(2 * kappa * variance / (1 - slope**2))
    return np.array([kappa, mean, sigma]), -len(before) * (np.log(2 * np.pi * variance) + 1) / 2


def signed_roots(paths, slope):
    """For ``paths`` (..., time), the signed root of the likelihood ratio for the κ ≥ 0 of this ``slope``."""
    before, after = (part - part.mean(axis=-1, keepdims=True) for part in (paths[..., :-1], paths[..., 1:]))
    best = np.minimum((before * after).sum(axis=-1) / (before**2).sum(axis=-1), 1.0)
    ratio = ((after - slope * before) ** 2).sum(axis=-1) / ((after - best[..., None] * before) ** 2).sum(
        axis=-1
    )
    return np.sign(slope - best) * np.sqrt(before.shape[-1] * np.log(ratio))


def quiet_fit(scenario, table, **options):
    """The fit of one model to the whole table, with no agent axis and no checks."""
    return mf.fit_observations(scenario, table, **{"method": "pooled", "check": False} | options)
