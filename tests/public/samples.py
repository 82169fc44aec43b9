"""What the tests of stored samples share."""

import numpy as np
import pytest

import ietdmfc as mf

# The libraries that the stored checkpoint names, whichever are installed.
LIBRARIES = {"numpy": "2.0.0", "scipy": "1.15.0"}
# A search finds a maximum only to its own tolerance, and may stop elsewhere on another processor.
SEARCHED = 1e-2


def assert_holds_numbers(new, old, tolerance, where="results"):
    """Every number of ``old`` is in ``new``, in the same place. Words may change, and keys may be added."""
    if isinstance(old, dict):
        for key in old:
            assert key in new, f"{where} has lost {key}"
            assert_holds_numbers(new[key], old[key], tolerance, f"{where}.{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for pair in zip(new, old, strict=True):
            assert_holds_numbers(*pair, tolerance, where)
    elif isinstance(old, int | float):
        assert new == pytest.approx(old, rel=tolerance, abs=tolerance / 1000), where


def walk_run(**options):
    """A random walk with unit steps and an unknown drift, in ten blocks.

    Its numbers are exact in binary, so every machine builds one design.
    """
    one = np.ones((4, 1, 1))
    model = mf.GaussianTransitions(np.arange(5.0), one, 0 * one[..., 0], one[..., :0], one, one, ("drift",))
    conditions = {"walk": mf.Condition(model, 0.0, 0.5)}
    return mf.monte_carlo(
        conditions, {"wls": mf.Method("wls")}, replications=200, seed=1, block=20, **options
    )
