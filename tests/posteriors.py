"""Hard posteriors in the paper's example (D = 0.1 is our assumption), and brute-force answers for them."""

from functools import cache

import numpy as np
from scipy.special import roots_legendre

import ietdmfc as mf

SETS = {
    "box": mf.Box([-12, -12], [12, 12]),
    "ball": mf.Ball(15, [0, 0]),
    "ellipsoid": mf.Ellipsoid([[200, 30], [30, 150]]),
    "polytope": mf.Polytope([[1, 1], [1, 0], [-1, 0.2], [0, -1], [0, 1]], [21, 12, 15, 15, 12]),
}
# D, the times and the truth. "far" is over 20 standard errors outside every set, "quiet far" 20,000.
CASES = {
    "five": (0.1, (0, 0.1, 6), (10, 10)),
    "far": (0.1, (0, 2, 101), (16.5, 12)),
    "quiet": (1e-4, (0, 0.1, 6), (12, 9)),
    "quiet far": (1e-4, (0, 2, 101), (16.5, 12.5)),
}


@cache
def case(name, agents=None):
    """The model and the paths of a case. Every belief is 10."""
    noise, grid, theta = CASES[name]
    game = mf.Scenario.from_dict(_with_noise(noise)).model
    model = game.transitions(np.linspace(*grid))
    return model, model.simulate(0.0, theta, belief=10.0, agents=agents, seed=1)


def _with_noise(noise):
    scenario = mf.example("paper").to_dict()
    return scenario | {"game": scenario["game"] | {"D": noise}}


def bayes(name, error_set, agents=None, **options):
    options = {"belief": 10.0, "method": "bayes", "check": False, "seed": 0} | options
    return mf.fit(*case(name, agents), error_set=error_set, **options)


def unconstrained(name, **options):
    return mf.fit(*case(name), belief=10.0, check=False, **options)


def _section(error_set, x):
    """The least and the greatest y with (x, y) in the set, from its defining numbers."""
    table = error_set.to_dict()
    if table["kind"] == "box":
        return np.full_like(x, table["lower"][1]), np.full_like(x, table["upper"][1])
    if table["kind"] == "polytope":
        rows = list(zip(table["A"], table["b"], strict=True))
        below, above = ([(b - a * x) / c for (a, c), b in rows if sign * c > 0] for sign in (-1, 1))
        return np.max(below, axis=0), np.min(above, axis=0)
    (a, b), (_, c) = table["shape"] if "shape" in table else table["radius"] ** 2 * np.eye(2)
    x = x - table["center"][0]
    middle, half = table["center"][1] + b / a * x, np.sqrt(np.maximum((c - b * b / a) * (1 - x * x / a), 0))
    return middle - half, middle + half


def integrate(error_set, mean, cov, window, log_density=lambda square: -square / 2):
    """Nodes (node, 2) and weights of a product rule for a density in the squared distance from ``mean``.

    ``window`` must hold all the mass of the first coordinate. A Gaussian is the default.
    """
    lower, upper = (ends[0] for ends in error_set.extent([1, 0]))
    lower, upper = max(lower, window[0]), min(upper, window[1])
    (across, across_weights), (up, up_weights) = roots_legendre(1200), roots_legendre(120)
    x = lower + (upper - lower) * (across + 1) / 2
    centre = mean[1] + cov[0, 1] / cov[0, 0] * (x - mean[0])
    sd = np.sqrt(cov[1, 1] - cov[0, 1] ** 2 / cov[0, 0])
    low, high = _section(error_set, x)
    peak = np.clip(centre, low, high)
    reach = 40 * sd / np.maximum(np.abs(peak - centre) / sd, 1.5)
    low = np.maximum(low, peak - reach)
    high = np.maximum(np.minimum(high, peak + reach), low)
    y = low[:, None] + (high - low)[:, None] * (up + 1) / 2
    logs = log_density(((x - mean[0]) ** 2 / cov[0, 0])[:, None] + ((y - centre[:, None]) / sd) ** 2)
    weights = np.exp(logs - logs.max()) * np.outer(across_weights * (high - low), up_weights)
    return np.column_stack([np.repeat(x, len(up)), y.ravel()]), weights.ravel() / weights.sum()


def moments(nodes, weights):
    mean = weights @ nodes
    return mean, (nodes - mean).T * weights @ (nodes - mean)


def around(result):
    """A window for `integrate`, so wide that a wrong ``result`` cannot make the integral agree with it."""
    return result.params[0] + 25 * result.bse[0] * np.array([-1, 1])
