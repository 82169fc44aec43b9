"""Parameters, their weights and their values, given by name or by position."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ietdmfc.base.arrays import Array, as_finite, as_floats
from ietdmfc.base.exceptions import InputError, check_choice, suggest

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
