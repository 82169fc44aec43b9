"""The exact effect of steps of a linear SDE, and how consecutive steps chain."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ietdmfc.base.arrays import Array, symmetric
from ietdmfc.base.exceptions import NumericalError


class StepMaps(NamedTuple):
    """For dy = (M y + F u) dt + D dW with u constant: y(end) ~ N(flow y(start) + forced u, cov).

    Each array has a leading ``step`` axis. ``magnitude`` is the size that ``forced`` would have if nothing
    cancelled in its integral.
    """

    flow: Array
    forced: Array
    cov: Array
    magnitude: Array


def in_chunks(solve: Callable[[slice], StepMaps], starts: Array, ends: Array, size: int) -> StepMaps:
    """Solve ``size`` steps at a time, so that work space does not grow with their number."""
    with np.errstate(over="ignore", invalid="ignore"):
        parts = [solve(slice(i, i + size)) for i in range(0, max(len(starts), 1), size)]
    maps = StepMaps(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
    for array in maps:
        check_overflow(array, starts, ends)
    return maps


def check_overflow(array: Array, starts: Array, ends: Array) -> None:
    """Refuse a step for which ``array`` is not finite."""
    if not np.isfinite(array).all():
        step = np.argwhere(~np.isfinite(array))[0, 0]
        raise NumericalError(
            f"The system grows beyond the range of floating point between t = {starts[step]:.12g} and "
            f"t = {ends[step]:.12g}. Check that the times and the rates of the model are in the same unit."
        )


def fastest_rate(matrix: Array) -> float:
    """The spectral radius of |``matrix``|: a bound on its rates that the units of the state do not change."""
    return float(np.abs(np.linalg.eigvals(np.abs(matrix))).max())


def reach(size: Array) -> tuple[Array, Array]:
    """How large each entry of a flow can become within the system's own time scale.

    Parameters
    ----------
    size : (..., state, state)
        |M| times the length of the step.

    Returns
    -------
    bound : (..., state, state)
        About exp(size · share). It changes with the units as the flow does, so it can scale a tolerance.
    share : (..., 1, 1)
        The share of the step that one time scale takes, at most 1.
    """
    identity = np.eye(size.shape[-1])
    power = max(8, size.shape[-1])
    cycles = np.diagonal(np.linalg.matrix_power(identity + size, 8), axis1=-2, axis2=-1)
    share = cycles.max(axis=-1)[..., None, None] ** -0.125
    return np.linalg.matrix_power(identity + size * (share / power), power), share


def constant_steps(drift: Array, forcing: Array, noise: Array, starts: Array, ends: Array) -> StepMaps:
    """Steps under constant coefficients: a Taylor series over a short piece, then doubling.

    One exponential of Van Loan's block matrix would overflow on a stiff system, since it holds exp(−M h).
    """
    n = len(drift)
    rate = fastest_rate(drift)
    longest = float(np.max(ends - starts, initial=0.0)) or 1.0
    unit = longest / max(1.0, 4 * rate * longest)
    scaled = drift * unit
    # The extra 2n terms carry noise down a chain of integrators, whose rate is zero.
    terms = [(scaled, forcing * unit, noise @ noise.T * unit)]
    for k in range(2, 16 + 2 * n):
        change, forced, cov = terms[-1]
        terms.append((scaled @ change / k, scaled @ forced / k, 2 * symmetric(scaled @ cov) / k))
    series = [np.array(part) for part in zip(*terms, strict=True)]

    def solve(chunk: slice) -> StepMaps:
        lengths = ends[chunk] - starts[chunk]
        doublings = np.ceil(np.log2(np.maximum(lengths / unit, 1.0)))
        powers = np.vander(lengths / unit / 2**doublings, len(terms) + 1, increasing=True)[:, 1:]
        # Doubling flow − I, not the flow, keeps the digits of slow modes beside fast ones.
        change, forced, cov = (np.tensordot(powers, part, 1) for part in series)
        for done in range(int(doublings.max(initial=0))):
            more = doublings > done
            part = change[more]
            flow = np.eye(n) + part
            cov[more] += flow @ cov[more] @ flow.mT
            forced[more] += flow @ forced[more]
            change[more] = 2 * part + part @ part
        bound, share = reach(np.abs(drift) * lengths[:, None, None])
        magnitude = bound @ np.abs(forcing) * (share * lengths[:, None, None])
        return StepMaps(np.eye(n) + change, forced, symmetric(cov), magnitude)

    return in_chunks(solve, starts, ends, max(1, 50_000 // n**2))


def ramp_steps(
    drift: Array, forcing: Array, rise: Array, noise: Array, starts: Array, ends: Array
) -> StepMaps:
    """`constant_steps` under a forcing (step, state, any) that gains ``rise`` linearly over each step."""
    n = len(drift)
    identity = np.eye(2 * n)
    # A second state that integrates a constant is the ramp, and feeds the first.
    joint = np.vstack([np.hstack([drift, identity[:n, :n]]), np.zeros((n, 2 * n))])
    flow, forced, cov, magnitude = constant_steps(joint, identity, identity[:, :n] @ noise, starts, ends)
    slope = rise / np.where(ends > starts, ends - starts, 1.0)[:, None, None]
    both = np.concatenate([forcing, slope], axis=1)
    return StepMaps(flow[:, :n, :n], forced[:, :n] @ both, cov[:, :n, :n], magnitude[:, :n] @ np.abs(both))


def accumulate(flows: Array) -> Array:
    """The flow from the first time to every time: (step, n, n) in, (time, n, n) out, starting with I."""
    total = np.empty((len(flows) + 1, *flows.shape[1:]))
    total[0] = np.eye(flows.shape[-1])
    if len(flows):
        # Multiplying neighbours first halves the problem, so the depth is logarithmic.
        total[::2] = accumulate(flows[1::2] @ flows[:-1:2])
        total[1::2] = flows[::2] @ total[:-1:2]
    return total


def transform(matrices: Array, columns: Array, out: Array | None = None) -> Array:
    """``matrices @ columns``, avoiding the slow path that a product over one index takes."""
    product = np.multiply if matrices.shape[-1] == 1 else np.matmul
    return np.asarray(product(matrices, columns, out=out))


def unroll(flows: Array, paths: Array) -> Array:
    """Run y[j+1] += flows[j] y[j] in place, on ``paths`` of shape (time, state, agent)."""
    work = np.empty_like(paths[0])
    for j, flow in enumerate(flows):
        paths[j + 1] += transform(flow, paths[j], work)
    return paths
