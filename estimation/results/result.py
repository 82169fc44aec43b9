"""What every estimator's result offers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ietdmfc.base.arrays import Array, as_finite, as_floats
from ietdmfc.base.exceptions import InputError, check_choice, suggest
from ietdmfc.base.output.tables import Table, percent
from ietdmfc.estimation.likelihood.samples import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Names of parameters, weights by name, or weights of shape (parameter,) or (k, parameter). None stands for
#: every parameter.
Weights = (
    str | Sequence[str] | Mapping[str, float] | Array | Sequence[float] | Sequence[Sequence[float]] | None
)


def _keys(named: Any) -> list[str]:
    """The names in a dict, a Series or a DataFrame, if it has any."""
    keys = list(named.keys()) if hasattr(named, "keys") else []
    return keys if all(isinstance(key, str) for key in keys) else []


def by_name(values: Any, names: tuple[str, ...]) -> Any:
    """``values`` (..., name) in the order of ``names``, if it names them."""
    if not (keys := _keys(values)):
        return values
    if sorted(keys) != sorted(names):
        raise InputError(
            f"The values are named {', '.join(keys)}, but are wanted for {', '.join(names)}. "
            "Use those names, or give a list in that order."
        )
    return as_floats("values", [values[name] for name in names]).T


def as_weights(weights: Weights, parameters: tuple[str, ...]) -> Array:
    """``weights`` as a matrix (k, parameter). The name ``mean_error`` stands for all its coordinates."""
    identity = np.eye(len(parameters))
    if weights is None:
        return identity
    # A dict, a Series or a DataFrame that names its parameters may have them in any order.
    named: Any = weights
    if keys := _keys(named):
        for key in keys:
            check_choice("parameter", key, parameters)
        columns = as_finite("weights", [named[key] for key in keys])
        return np.atleast_2d(columns.T) @ identity[[parameters.index(key) for key in keys]]
    names = [weights] if isinstance(weights, str) else weights
    if isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names):
        rows: list[int] = []
        for name in map(str, names):
            family = [k for k, own in enumerate(parameters) if own.rstrip("0123456789") == name]
            if name not in parameters and not family:
                raise InputError(f"There is no parameter {name!r}. {suggest(name, parameters)}")
            rows += [parameters.index(name)] if name in parameters else family
        return identity[rows]
    matrix = np.atleast_2d(as_finite("weights", weights))
    if matrix.ndim != 2 or matrix.shape[1] != len(parameters) or not matrix.size:
        raise InputError(
            f"weights must have one column for each of {', '.join(parameters)}; got shape {matrix.shape}."
        )
    return matrix.copy()


class Result(ABC):
    """Estimates with their uncertainty, under statsmodels' names. A batch has a leading ``agent`` axis.

    What the data do not identify is NaN. A subclass gives ``sample``, ``parameters``, `params`, `cov_params`
    and `conf_int`, and may add `notes`.
    """

    sample: Sample[Any]
    parameters: tuple[str, ...]

    @property
    @abstractmethod
    def params(self) -> Array:
        """The estimates, (..., parameter)."""

    @abstractmethod
    def cov_params(self) -> Array:
        """Their covariance, (..., parameter, parameter)."""

    @abstractmethod
    def conf_int(self, alpha: float = 0.05) -> Array:
        """Intervals at the level 1 − ``alpha``, (..., parameter, 2)."""

    @cached_property
    def bse(self) -> Array:
        """The standard errors, (..., parameter)."""
        return np.sqrt(np.diagonal(self.cov_params(), axis1=-2, axis2=-1))

    @property
    def failures(self) -> dict[str, str]:
        """For each agent that has no estimate, the reason."""
        return {self.sample.label(position): why for position, why in self.sample.failed.items()}

    def notes(self) -> list[str]:
        """What a reader of `summary` must know beside the numbers."""
        return []

    def table(self, alpha: float = 0.05, **options: Any) -> Table:
        """One row for each agent and parameter, with its interval. ``options`` go to `conf_int`."""
        import pandas as pd

        intervals, sample = self.conf_int(alpha, **options), self.sample
        levels: dict[str, Any] = {} if sample.single else {"agent": sample.labels}
        if sample.times is not None:
            levels["t"] = sample.times
        levels["parameter"] = self.parameters
        positions = np.indices([len(level) for level in levels.values()]).reshape(len(levels), -1)
        keys = {
            name: np.array(level, dtype=float if name == "t" else object)[position]
            for (name, level), position in zip(levels.items(), positions, strict=True)
        }
        values = {"estimate": self.params, "std_error": self.bse}
        values |= {"lower": intervals[..., 0], "upper": intervals[..., 1]}
        frame = pd.DataFrame(keys | {name: value.ravel() for name, value in values.items()})
        return Table(frame, f"Estimates with {percent(1 - alpha)} intervals")

    def summary(self, alpha: float = 0.05, **options: Any) -> Table:
        """`table`, with notes on the method and on anything that qualifies the numbers."""
        table = self.table(alpha, **options)
        failures = [
            f"No estimate for agent {label}: {why}" for label, why in list(self.failures.items())[:10]
        ]
        return Table(table.frame, table.title, (*self.notes(), *failures))

    def plot_intervals(self, alpha: float = 0.05, *, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw `table` as a forest plot, or as curves with bands if the estimates run over time."""
        from ietdmfc.estimation.results.result_plots import plot_intervals

        return plot_intervals(self.table(alpha, **options), ax)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
