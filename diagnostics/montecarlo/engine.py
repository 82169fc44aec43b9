"""The Monte Carlo engine: real estimators on simulated paths, under a grid of conditions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from ietdmfc.base.arrays import as_finite, as_probability
from ietdmfc.base.exceptions import DataWarning, InputError, warn
from ietdmfc.base.limits import check_count, check_limit
from ietdmfc.base.output.files import StrPath
from ietdmfc.base.output.tables import printable
from ietdmfc.diagnostics.montecarlo.conditions import Condition
from ietdmfc.diagnostics.montecarlo.resolution import check_resolution
from ietdmfc.diagnostics.montecarlo.results import MonteCarlo
from ietdmfc.diagnostics.montecarlo.tallies import digest_block, empty_tally, merge_block
from ietdmfc.diagnostics.montecarlo.trials import Statistic, Trial
from ietdmfc.diagnostics.parallel.blocks import Stream, check_names, run_streams
from ietdmfc.estimation.estimators import Estimator, Method

__all__ = ["MonteCarlo", "monte_carlo"]


def block_size(condition: Condition) -> int:
    """Enough replications to hide Python's overhead, and few enough to stay near the cache."""
    if condition.has_unknowns:
        # Each replication is a search, and progress is kept only block by block.
        return 10
    if condition.pooled:
        return int(np.clip(500_000 // condition.numbers, 1, 128))
    fewest = np.clip(4_000_000 // condition.numbers, 1, 256)
    return int(np.clip(500_000 // condition.numbers, fewest, 8192))


def monte_carlo(
    conditions: Mapping[str, Condition],
    estimators: Mapping[str, Estimator],
    *,
    replications: int,
    seed: int,
    levels: Sequence[float] = (0.95,),
    keep: int = 5000,
    statistics: Mapping[str, Statistic] | None = None,
    block: int | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> MonteCarlo:
    """Simulate each condition, run every estimator on the same paths, and measure how well each does.

    The results do not depend on ``jobs``, ``scheduler`` or ``checkpoint``. A replication in which an
    estimator raises, or gives a number that is not finite, is counted with its reason and left out.

    Parameters
    ----------
    conditions : dict of Condition
        Each has random numbers of its own, which follow from the seed and its name.
    estimators : dict of ``(model, paths, belief, rng) -> result``
        ``paths`` is (agent, time, state), with one independent agent for each replication of a block. The
        result has ``params`` and ``bse`` (agent, parameter), and ``conf_int(alpha)`` (agent, parameter, 2).
        Under a pooled condition, a call gets the agents of one replication and gives one row.
    replications : int
        For each condition.
    seed : int
    levels : sequence of float
        Of the intervals.
    keep : int
        How many of the first replications are kept whole, for `MonteCarlo.draws`.
    statistics : dict of ``(result, truth, rng) -> (replication, ...)``, optional
        More to keep for those replications, from an estimator's result and the true parameters.
    block : int, optional
        How many replications are simulated and fitted at once. Give a small number for a slow estimator.
        It is part of the design: another size gives other random numbers.
    jobs : int
        The number of local processes, or −1 for one on each core.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then do the work.
    checkpoint : path, optional
        A file in which progress is kept. The same call resumes from it.
    progress : bool
        Whether to draw a progress bar on standard error.

    Returns
    -------
    MonteCarlo

    Raises
    ------
    NumericalError
        If the paths of a condition are so large that their noise is lost to rounding.

    Examples
    --------
    >>> import ietdmfc as mf
    >>> walk = mf.Condition(mf.LinearSDE(A=0, K=1, D=1).transitions([0, 1, 4]), start=0, theta=2)
    >>> run = mf.monte_carlo({"walk": walk}, {"wls": mf.Method("wls")}, replications=2000, seed=1)
    >>> run.measures("walk", "wls")["rmse"].value.round(1)
    array([0.5])
    """
    _check_design(conditions, estimators, statistics)
    replications = check_count("replications", replications)
    seed = check_count("seed", seed, least=0)
    asked = check_count("keep", keep, least=0)
    keep = min(asked, replications)
    shares = tuple(
        dict.fromkeys(as_probability("A level", x) for x in as_finite("levels", levels).ravel().tolist())
    )
    if not shares:
        raise InputError("levels is empty. Give at least one, such as 0.95.")

    trials = {}
    for name, condition in conditions.items():
        size = block_size(condition) if block is None else check_count("block", block)
        check_limit("numbers in one array", size * condition.numbers, "Use a smaller block.")
        check_resolution(condition)
        trials[name] = Trial(condition, dict(estimators), dict(statistics or {}), shares, size, keep)
    widest = sum(len(condition.estimands) for condition in conditions.values()) * (3 + 2 * len(shares))
    check_limit("numbers in one array", keep * len(estimators) * widest, "Keep fewer replications.")

    merge = partial(merge_block, keep)
    tallies = run_streams(
        {
            name: Stream(partial(digest_block, trial), merge, empty_tally(trial), trial.block)
            for name, trial in trials.items()
        },
        replications=replications,
        seed=seed,
        design={"conditions": conditions, "estimators": estimators, "levels": shares}
        | {"keep": asked, "statistics": statistics or None},
        jobs=jobs,
        scheduler=scheduler,
        checkpoint=checkpoint,
        progress=progress,
    )
    for estimator in estimators:
        failures = [item for tally in tallies.values() for item in tally.records[estimator].failures.items()]
        if failures:
            # With unknowns, the studies count a failure as an infinite error.
            counted = any(condition.has_unknowns for condition in conditions.values())
            fate = "" if counted else ", which are left out of its measures"
            warn(
                f"The estimator {estimator!r} failed in {sum(count for _, (count, _) in failures):,} of "
                f"{replications * len(conditions):,} replications{fate}. "
                f"The first reason: {printable(failures[0][0])}",
                DataWarning,
            )
    estimands = {name: condition.estimands for name, condition in conditions.items()}
    return MonteCarlo(replications, seed, shares, estimands, tallies, trials)


def _check_design(
    conditions: Mapping[str, object],
    estimators: Mapping[str, object],
    statistics: Mapping[str, object] | None,
) -> None:
    check_names("conditions", conditions)
    check_names("estimators", estimators)
    if statistics:
        check_names("statistics", statistics)
    for name, condition in conditions.items():
        if not isinstance(condition, Condition):
            raise InputError(f"The condition {name!r} must be a Condition; got {type(condition).__name__}.")
        for key, method in estimators.items():
            # With one agent or one replication the shapes would agree, and hide that the parameters do not.
            if isinstance(method, Method) and (method.name == "pooled") != bool(condition.pooled):
                raise InputError(
                    f"The estimator {key!r} does not suit the condition {name!r}. Method('pooled') needs a "
                    "Condition with pooled=, and any other method one without."
                )
    for what, functions in (("estimator", estimators), ("statistic", statistics or {})):
        for name, function in functions.items():
            if not callable(function):
                example = ", such as Method('mle')" if what == "estimator" else ""
                raise InputError(f"The {what} {name!r} must be a function{example}; got {function!r:.80}.")
