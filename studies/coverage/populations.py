"""The part of the coverage study that draws an agent's path from a finite population."""

from collections.abc import Mapping, Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ietdmfc.base.arrays import Array, Mask
from ietdmfc.base.limits import check_count
from ietdmfc.base.output.tables import Table
from ietdmfc.diagnostics.exact.mismatch import ErrorLaw, error_law
from ietdmfc.diagnostics.montecarlo.conditions import Condition
from ietdmfc.diagnostics.montecarlo.engine import MonteCarlo
from ietdmfc.diagnostics.montecarlo.listings import measure_cells
from ietdmfc.dynamics.game.model import Game
from ietdmfc.dynamics.transitions import GaussianTransitions
from ietdmfc.scenario.scenario import Scenario

ESTIMATOR = "wald"
LIMIT, FINITE = "limit", "finite"
# The simulated factor is a quantile, so it needs replications kept whole.
KEPT = 20_000


def sizes_of(scenario: Scenario, agents: Sequence[int] | None) -> list[int]:
    """The population sizes to study: none for an SDE."""
    if agents is None and not isinstance(scenario.model, Game):
        return []
    scenario.require_game("agents")
    asked = (2, 10, 100) if agents is None else np.ravel(agents).tolist()
    own = scenario.require_population("A coverage study of a game").agents
    return sorted({check_count("agents", size) for size in (*asked, own)})


def _name(size: int, likelihood: str) -> str:
    return f"N = {size}, {likelihood} likelihood"


def conditions(scenario: Scenario, limit: GaussianTransitions, sizes: Sequence[int]) -> dict[str, Condition]:
    """Paths among each number of agents, fitted with the ``limit`` likelihood and with their own."""
    found = {}
    for size in sizes:
        model = scenario.transitions(limit.times, finite=size)
        for likelihood, fitted in ((LIMIT, limit), (FINITE, None)):
            found[_name(size, likelihood)] = Condition(
                model, *scenario.typical(), fitted=fitted, mean_field=True
            )
    return found


def laws(scenario: Scenario, limit: GaussianTransitions, sizes: Sequence[int]) -> dict[int, ErrorLaw]:
    """The exact errors of the ``limit`` likelihood among each number of agents."""
    return {
        size: error_law(scenario.transitions(limit.times, finite=size), limit, *scenario.typical())
        for size in sizes
    }


def coverage_rows(run: MonteCarlo, exact: Mapping[int, ErrorLaw], known: Mask) -> pd.DataFrame:
    """A row for each size, likelihood, estimand and level."""
    rows = []
    for (size, law), likelihood in product(exact.items(), (LIMIT, FINITE)):
        name = _name(size, likelihood)
        measures = {level: run.measures(name, ESTIMATOR, level) for level in run.levels}
        counts = run.replications - run.failed(name, ESTIMATOR)
        for k, level in product(np.flatnonzero(known), run.levels):
            rows.append(
                {"agents": size, "likelihood": likelihood, "estimand": run.estimands[name][k]}
                | {"level": level, "n": int(counts[k])}
                | measure_cells(measures[level], k, ["coverage"])
                | {"exact": law.coverage(level)[k] if likelihood == LIMIT else level}
                | measure_cells(measures[level], k, ["width"])
            )
    return pd.DataFrame(rows)


def _quantile(values: Array, level: float) -> tuple[float, float]:
    """A quantile, and its standard error from the order statistics two binomial deviations away."""
    reach = 2 * np.sqrt(level * (1 - level) / max(len(values), 1))
    if not len(values) or not reach < min(level, 1 - level):
        return np.nan, np.nan
    low, middle, high = np.quantile(values, [level - reach, level, level + reach])
    return float(middle), float(high - low) / 4


def factor_rows(run: MonteCarlo, exact: Mapping[int, ErrorLaw], known: Mask) -> pd.DataFrame:
    """The factor that makes the limit likelihood's interval for each coordinate of the mean field exact."""
    rows = []
    for size, law in exact.items():
        name = _name(size, LIMIT)
        draws, first = run.draws(name, ESTIMATOR), 2 * len(known) // 3
        for k, level in product(first + np.flatnonzero(known[first:]), run.levels):
            scores = np.abs(draws.error[:, k] / draws.std_error[:, k])[draws.valid[:, k]]
            simulated, mcse = _quantile(scores / ndtri((1 + level) / 2), level)
            factor = law.spread[k] / law.stated[k]
            rows.append((size, run.estimands[name][k], level, factor, simulated, mcse))
    return pd.DataFrame(
        rows, columns=["agents", "estimand", "level", "factor", "simulated", "simulated_mcse"]
    )


def offered(factors: pd.DataFrame) -> list[dict[str, Any]]:
    """One factor for each size and level: the largest, so that every coordinate is covered."""
    return list(factors.groupby(["agents", "level"], as_index=False).factor.max().to_dict("records"))


def _segment_factors(scenario: Scenario) -> pd.DataFrame:
    """The exact factor on each stretch of the schedule that ends in a modification."""
    size, rows = scenario.require_population().agents, []
    for first, last in pairwise([0, *scenario.require_schedule().indices(scenario.require_game().T)]):
        limit = scenario.transitions(scenario.times[first : last + 1])
        law = laws(scenario, limit, [size])[size]
        factor = (law.spread / law.stated)[len(limit.parameters) :].max()
        rows.append((size, limit.times[0], limit.times[-1], factor))
    return pd.DataFrame(rows, columns=["agents", "start", "end", "factor"])


def tables(
    scenario: Scenario, rows: pd.DataFrame, factors: pd.DataFrame, notes: tuple[str, ...]
) -> dict[str, Table]:
    """The tables on finite populations."""
    kinds = "limit is the likelihood for N → ∞, and finite the exact one for N agents. Λ is not used."
    found = {"populations": Table(rows, "Coverage of the Wald interval among N agents", (kinds, *notes))}
    if len(factors):
        meaning = (
            "factor is exact, and the same at every level because the error is Gaussian. simulated is the "
            "level's quantile of |error| / half-width, and n/a where there are too few replications for it."
        )
        title = "Factor on the half-width of the limit likelihood's interval for the mean field"
        found["interval_factors"] = Table(factors, title, (meaning,))
        if scenario.require_schedule().modify_at:
            note = "The factor depends on the window. Give until= to calibrate an interval on a shorter one."
            title = "The exact factor on each stretch before a modification"
            found["segment_factors"] = Table(_segment_factors(scenario), title, (note,))
    return found
