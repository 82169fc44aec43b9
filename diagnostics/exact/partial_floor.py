"""The floor behind a sensor that sees only part of the state.

Ever faster sampling averages the sensor's noise away, so in the limit H x is seen exactly at every instant.
The variances from noiseless readings at the step h are a series in h, which is extrapolated to h = 0.
"""

from dataclasses import replace

import numpy as np

from ietdmfc.base.arrays import Array, Mask
from ietdmfc.base.exceptions import InputError, NumericalError
from ietdmfc.diagnostics.exact.floor import standard_errors
from ietdmfc.diagnostics.exact.sampling import Sampling
from ietdmfc.estimation.likelihood.design import design_of

#: Two extrapolations in a row must agree to this share.
AGREEMENT = 1e-5
# A fast mode can hide behind a plateau, so no grid coarser than this is believed.
_FEWEST_STEPS = 1024
_MOST_STEPS, _MOST_NUMBERS = 2**17, 2**22


def independent_readings(H: Array) -> Mask:
    """Which readings (time, reading) are not combinations of the earlier ones at their time."""
    # Each state is measured by the most that any reading makes of it, so that its unit does not matter.
    rows = H / np.maximum(np.abs(H).max(axis=(0, 1)), np.finfo(float).tiny)
    lengths = np.linalg.norm(rows, axis=-1)
    kept = np.zeros(lengths.shape, dtype=bool)
    for k in range(rows.shape[1]):
        left = np.linalg.norm(rows[:, k], axis=-1)
        kept[:, k] = left > 1e-12 * lengths[:, k]
        unit = rows[:, k, None] / np.where(kept[:, k], left, np.inf)[:, None, None]
        rows = rows - rows @ unit.mT * unit
    return kept


def _variances(sampling: Sampling, weights: Array) -> tuple[Array, float]:
    """The variances from noiseless readings, and the most that any mode turns or decays in one step."""
    model = sampling.transitions
    readout = model.full_readout()
    noiseless = replace(model, readout=readout._replace(noise=readout.noise[..., :0]))
    try:
        factor = design_of(noiseless, independent_readings(readout.H)).factor
    except InputError:
        raise NumericalError(
            "The sensor reads something that no noise of the state reaches, and fast sampling would give it "
            "exactly. The standard errors on any grid are not affected."
        ) from None
    some = model.flow[:: max(len(model.flow) // 64, 1)]
    return standard_errors(factor, weights) ** 2, float(np.abs(np.linalg.eigvals(some) - 1).max())


def partial_floor(sampling: Sampling, weights: Array) -> Array:
    """The least standard errors of ``weights @ θ`` from the sensor, over the window of ``sampling``.

    Raises
    ------
    NumericalError
        If the extrapolations have not settled on the finest grid that is affordable.
    """
    most = min(_MOST_STEPS, _MOST_NUMBERS // sampling.transitions.size**2)
    if not sampling.scenario.inputs:
        sampling = sampling.evenly(min(_FEWEST_STEPS, most) // 16)
    steps, parts = len(sampling.times) - 1, 1
    found: list[Array] = []
    # Many inputs make the coarsest grid fine already, and five grids are needed in any case.
    while steps * parts <= most or (parts <= 16 and steps * 16 <= 8 * most):
        variances, change = _variances(sampling.divided(parts), weights)
        found.append(variances)
        if len(found) >= 5 and steps * parts >= min(_FEWEST_STEPS, most // 2) and change < 0.1:
            limit = _extrapolated(np.array(found[-5:]))
            if not np.isnan(limit).any():
                return np.asarray(np.sqrt(limit))
        parts *= 2
    raise NumericalError(
        f"Behind this sensor it is the limit of ever finer grids, which has not settled by {most:,} steps. "
        "The standard errors on any grid are not affected."
    )


def _extrapolated(variances: Array) -> Array:
    """The limit of ``variances`` (grid, estimand) at halving steps, or NaN where it is in doubt."""
    with np.errstate(invalid="ignore"):
        table = variances
        for order in (1, 2, 3):
            table = table[1:] + np.diff(table, axis=0) / (2**order - 1)
        settled = np.abs(table[-1] - table[-2]) <= AGREEMENT * table[-1]
        vanishing = (variances[-3:-1] > 1.9 * variances[-2:]).all(axis=0)
        vanishing &= np.abs(table[-1]) <= 100 * AGREEMENT * variances[-2]
    limit = np.where(vanishing, 0.0, np.where(settled, table[-1], np.nan))
    return np.where(np.isinf(variances).all(axis=0), np.inf, limit)
