"""Whether double precision can hold the noise of a condition's paths.

Where it cannot, a sound estimator shows a bias and intervals that miss, and only rounding is to blame.
"""

from dataclasses import replace

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.exceptions import InputError, NumericalError
from ietdmfc.diagnostics.montecarlo.conditions import Condition
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.estimation.likelihood.design import design_of

# A path is of use while its rounding stays below this share of the noise of a step.
RESOLUTION = 1e-4


def check_resolution(condition: Condition) -> None:
    """Refuse a condition whose paths, being unstable or far from 0, lose their noise to rounding."""
    single = replace(condition, pooled=None) if condition.pooled else condition
    # The pilot sample is fixed, so that no seed decides whether a run is refused.
    pilot = single.draw(int(np.clip(1_000_000 // single.numbers, 1, 16)), np.random.default_rng(0))
    sizes, noise = np.abs(pilot.paths[:, 0, 1:]).max(axis=0), _step_noise(condition.model)
    lost = (np.spacing(sizes) > RESOLUTION * noise) & (noise > 0)
    if lost.any():
        step, state = np.argwhere(lost)[0]
        raise NumericalError(
            "The noise of the paths is lost in the rounding of their values: at t = "
            f"{condition.model.times[step + 1]:.6g} they reach {sizes[step, state]:.2g}, and the noise of a "
            f"step is {noise[step, state]:.2g}. A simulation would measure that rounding. Shorten T if the "
            "drift is unstable; otherwise bring the start, θ and the error set nearer to 0, or raise D. "
            "`precision` needs no simulation."
        )


def _step_noise(model: GaussianTransitions) -> Array:
    """The standard deviation (step, state) of what is new in each observation."""
    try:
        design = design_of(model)
    except InputError:
        # Paths with no likelihood of their own can still be fitted by another model.
        H = model.full_readout().H[1:]
        return np.sqrt(np.abs(np.diagonal(H @ model.cov @ H.mT, axis1=1, axis2=2)))
    variance = np.zeros(design.counted.shape)
    variance[design.counted] = design.variance
    return np.sqrt(variance[1:])
