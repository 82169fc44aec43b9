"""The run behind the stored samples. Its numbers are exact in binary, so every machine builds one design."""

import numpy as np

import ietdmfc as mf

# The libraries that the stored checkpoint names, whichever are installed.
LIBRARIES = {"numpy": "2.0.0", "scipy": "1.15.0"}


def walk_run(**options):
    """A random walk with unit steps and an unknown drift, in ten blocks."""
    one = np.ones((4, 1, 1))
    model = mf.GaussianTransitions(np.arange(5.0), one, 0 * one[..., 0], one[..., :0], one, one, ("drift",))
    conditions = {"walk": mf.Condition(model, 0.0, 0.5)}
    return mf.monte_carlo(
        conditions, {"wls": mf.Method("wls")}, replications=200, seed=1, block=20, **options
    )
