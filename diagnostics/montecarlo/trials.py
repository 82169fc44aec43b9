"""One block of replications: simulate it, give the same paths to every estimator, and note what fails."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, Mask, as_floats
from ietdmfc.base.exceptions import DataWarning, InputError, warn
from ietdmfc.diagnostics.estimands import MEMBERS, mean_field_of
from ietdmfc.diagnostics.montecarlo.conditions import Batch, Condition
from ietdmfc.diagnostics.montecarlo.measures import Draws
from ietdmfc.diagnostics.parallel.blocks import Block
from ietdmfc.estimation.estimators import Estimator, Method

#: ``(result, true parameters (replication, parameter), rng) -> (replication, ...)``
Statistic = Callable[[Any, Array, np.random.Generator], ArrayLike]

Columns = slice | list[int]

_REASON_LENGTH = 300
_HOPELESS = 100


class _Misfit(InputError):
    """A result that breaks the protocol. It would do so on every path, so it stops the run."""


class Outcome(NamedTuple):
    """What one estimator made of a block: its draws, the rows that failed for each reason, and its time."""

    draws: Draws
    failures: dict[str, list[int]]
    seconds: float


@dataclass(frozen=True, eq=False)
class Trial:
    """The work on each block of one condition, with statistics for the first ``keep`` replications."""

    condition: Condition
    estimators: Mapping[str, Estimator]
    statistics: Mapping[str, Statistic]
    levels: tuple[float, ...]
    block: int
    keep: int

    def simulate(self, block: Block) -> Batch:
        """The block's paths. A short last block is cut from a whole one, so a longer run repeats them."""
        return self.condition.draw(self.block, block.rng("paths")).part(0, block.size)

    def __call__(self, block: Block) -> dict[str, Outcome]:
        batch = self.simulate(block)
        return {name: self._run(name, batch, block) for name in self.estimators}

    def _run(self, name: str, batch: Batch, block: Block) -> Outcome:
        # The replication is the fastest axis in memory, which is the one that the measures sum over.
        estimate, std_error = np.full((2, *batch.truth.shape[::-1]), np.nan)
        lower, upper = np.full((2, len(self.levels), *estimate.shape), np.nan)
        kept: dict[str, Array] = {}
        draws = Draws(batch.truth, estimate.T, std_error.T, lower.T, upper.T, kept)
        failures: dict[str, list[int]] = {}
        seconds, answered = 0.0, np.zeros(estimate.shape, dtype=bool)

        # A search costs far more than a call, and one that raises must not make its neighbours start again.
        together = self.condition.pooled is None and not self.condition.has_unknowns
        spans = [(0, block.size)] if together else [(row, row + 1) for row in reversed(range(block.size))]
        while spans:
            first, last = spans.pop()
            rows, part = slice(first, last), batch.part(first, last)
            paths = part.paths.reshape(-1, *part.paths.shape[2:])
            # An estimator that works in place must spoil nothing for the next. The built-in ones only read.
            if type(self.estimators[name]) is not Method:
                paths = paths.copy(order="K")
            belief = None if part.belief is None else part.belief.reshape(len(paths), -1).copy()
            rng = block.rng("estimator", name, first, last)
            began = time.perf_counter()
            try:
                result = self.estimators[name](self.condition.given, paths, belief, rng)
                given = self._read(name, result, draws, rows)
            except (_Misfit, MemoryError):
                raise
            except Exception as error:
                if last - first > 1:
                    spans += [((first + last) // 2, last), (first, (first + last) // 2)]
                else:
                    failures.setdefault(f"{type(error).__name__}: {error}"[:_REASON_LENGTH], []).append(first)
                continue
            seconds += time.perf_counter() - began
            answered[given, rows] = True
            for key, statistic in self.statistics.items() if block.first + first < self.keep else ():
                truth = part.truth[:, : len(self.condition.parameters)].copy()
                values = as_floats(key, statistic(result, truth, block.rng("statistic", name, key, first)))
                if values.shape[:1] != (last - first,):
                    raise InputError(
                        f"The statistic {key!r} must give {last - first} rows; got {values.shape}."
                    )
                if key not in kept:
                    kept[key] = np.full((block.size, *values.shape[1:]), np.nan)
                kept[key][rows] = values

        self._strike_out(draws, answered, failures)
        if not block.first and block.size == self.block >= _HOPELESS and not answered.any():
            # Said at once, because finding each failure of a long run one by one takes a long time.
            warn(
                f"{name!r} raised on all of the first {block.size:,} paths: {next(iter(failures))}",
                DataWarning,
            )
        return Outcome(draws, failures, seconds)

    def _read(self, name: str, result: Any, draws: Draws, rows: slice) -> Columns:
        """Copy a result into ``rows`` of ``draws``, and return the estimands that it answers."""
        wanted = self.condition.parameters
        if self.condition.has_unknowns:
            columns = self._columns(name, result)
            self._copy(name, result, draws, rows, columns)
            return columns
        if tuple(getattr(result, "parameters", wanted)) != wanted:
            raise _Misfit(
                f"The estimator {name!r} estimates {tuple(result.parameters)}, but the condition measures "
                f"{wanted}. A pooled estimator needs a Condition with pooled=, and any other one without."
            )
        self._copy(name, result, draws, rows, slice(0, len(wanted)))
        if not self.condition.mean_field or (field := self._mean_field(name, result)) is None:
            return slice(len(wanted))
        self._copy(name, field, draws, rows, slice(len(wanted), None))
        return slice(None)

    def _columns(self, name: str, result: Any) -> list[int]:
        """With unknowns, a result may name some of the parameters, or give θ alone."""
        wanted = self.condition.parameters
        names = getattr(result, "parameters", None)
        if names is None:
            thetas = len(self.condition.model.parameters)
            names = wanted[:thetas] if np.size(getattr(result, "params", ())) == thetas else wanted
        if not set(names) <= set(wanted):
            raise _Misfit(
                f"The estimator {name!r} estimates {tuple(names)}, but the study measures {wanted}."
            )
        return [wanted.index(one) for one in names]

    def _copy(self, name: str, result: Any, draws: Draws, rows: slice, columns: Columns) -> None:
        shape = draws.estimate[rows, columns].shape

        def checked(what: str, value: Any, shape: tuple[int, ...]) -> Array:
            array = as_floats(what, value)
            if array.shape != shape and (1, *array.shape) != shape:
                raise _Misfit(f"The estimator {name!r} gave {what} of shape {array.shape}; expected {shape}.")
            return array.reshape(shape)

        # With unknowns, an estimate that has no standard error or interval is still measured.
        for member in ("params",) if self.condition.has_unknowns else MEMBERS:
            if not hasattr(result, member):
                raise _Misfit(
                    f"The estimator {name!r} returned a {type(result).__name__} without {member}. "
                    "Return an object with params, bse and conf_int(alpha)."
                )
        draws.estimate[rows, columns] = checked("params", result.params, shape)
        if hasattr(result, "bse"):
            draws.std_error[rows, columns] = checked("bse", result.bse, shape)
        for k, level in enumerate(self.levels if hasattr(result, "conf_int") else ()):
            ends = checked("conf_int", result.conf_int(1 - level), (*shape, 2))
            draws.lower[rows, columns, k], draws.upper[rows, columns, k] = ends[..., 0], ends[..., 1]

    def _mean_field(self, name: str, result: Any) -> Any:
        """The result's estimate of the mean field. None only if its own ``mean_field`` declines."""
        model = self.condition.given.pooled() if self.condition.pooled else self.condition.given
        # Every agent of a condition has the same belief.
        field = mean_field_of(result, model, np.asarray(self.condition.belief))
        if field is None and not hasattr(result, "mean_field"):
            raise _Misfit(
                f"To measure the mean field, the result of {name!r} needs mean_field(time) or cov_params()."
            )
        return field

    def _strike_out(self, draws: Draws, answered: Mask, failures: dict[str, list[int]]) -> None:
        """Set to NaN all that belongs to an estimate that cannot be used, and give its row one reason."""
        estimate, std_error = draws.estimate.T, draws.std_error.T
        lower, upper = draws.lower.T, draws.upper.T
        sound: dict[str, Any] = {"The estimate of {} is not finite.": np.isfinite(estimate)}
        if self.condition.has_unknowns:
            # An estimate at a bound has no standard error, and an interval may have no end.
            sound["The standard error of {} is negative."] = ~(std_error < 0)
            sound["The interval for {} is reversed."] = ~(lower > upper).any(axis=0)
        else:
            finite = np.isfinite(lower) & np.isfinite(upper) & (lower <= upper)
            sound["The standard error of {} is negative or not finite."] = np.isfinite(std_error) & (
                std_error >= 0
            )
            sound["The interval for {} is reversed or not finite."] = finite.all(axis=0)
        usable = np.logical_and.reduce(list(sound.values())) & answered
        if usable.all():
            return
        unexplained = np.ones(answered.shape[1], dtype=bool)
        for reason, passed in sound.items():
            for estimand, wrong in zip(self.condition.estimands, answered & ~passed, strict=True):
                if (found := np.flatnonzero(unexplained & wrong)).size:
                    failures[reason.format(estimand)] = found.tolist()
                    unexplained[found] = False
        for array in (estimate, std_error, lower, upper):
            array[..., ~usable] = np.nan
