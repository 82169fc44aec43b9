"""A model that is a Python function of the unknowns."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from math import isfinite

import numpy as np

from ietdmfc.base.exceptions import IetdmfcError, InputError
from ietdmfc.dynamics.formulas import names_in
from ietdmfc.dynamics.game.model import COEFFICIENTS, Game
from ietdmfc.dynamics.sde import LinearSDE
from ietdmfc.dynamics.unknown import Unknown

ModelFunction = Callable[..., Game | LinearSDE]

# Stands for every entry of such a model, so that nothing can be computed from it until there are values.
_PLACEHOLDER = "a function of the unknowns"


def model_at(function: ModelFunction, values: Mapping[str, float]) -> Game | LinearSDE:
    """The model at ``values``. Where the function's arithmetic fails, the model does not exist."""
    try:
        with np.errstate(all="ignore"):
            model = function(**values)
    except IetdmfcError:
        raise
    except (ArithmeticError, ValueError) as error:
        raise InputError(
            f"The model's function raised {error!r} at {dict(values)}. Bound the unknowns to avoid it."
        ) from error
    if not isinstance(model, Game | LinearSDE):
        raise InputError(
            f"The model's function must return a Game or a LinearSDE; got {type(model).__name__}."
        )
    return model


def specimen(function: ModelFunction, unknown: Mapping[str, Unknown]) -> Game | LinearSDE:
    """The model at some allowed values, from which its sizes and names can be read."""
    values = {name: _allowed(unknown[name]) for name in arguments_of(function, unknown)}
    try:
        return model_at(function, values)
    except IetdmfcError as error:
        raise InputError(
            f"The model's function was tried at {values}, to learn its sizes. Give each unknown a start at "
            f"which the model exists. {error}"
        ) from error


def arguments_of(function: ModelFunction, unknown: Mapping[str, Unknown]) -> list[str]:
    """The unknowns that the function takes by name. The others belong to the rest of the scenario."""
    signature = inspect.signature(function)
    takes_all = any(one.kind is one.VAR_KEYWORD for one in signature.parameters.values())
    names = [name for name in unknown if takes_all or name in signature.parameters]
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise InputError(
            f"The model's function is called with the unknowns {names} as keywords, and cannot be: {error}. "
            "Declare each of its arguments in unknown."
        ) from None
    return names


def with_arguments(
    function: ModelFunction, unknown: Mapping[str, Unknown], numbers: Mapping[str, float]
) -> ModelFunction | Game | LinearSDE:
    """The model at ``numbers``, or a function of the other unknowns if it needs more."""
    arguments = arguments_of(function, unknown)
    if numbers.keys() >= set(arguments):
        return model_at(function, {name: numbers[name] for name in arguments})
    return partial(_at_more, function, arguments, dict(numbers))


def _at_more(
    function: ModelFunction, arguments: list[str], numbers: dict[str, float], /, **more: float
) -> Game | LinearSDE:
    values = numbers | more
    return model_at(function, {name: values[name] for name in arguments}).with_values(numbers)


def _allowed(one: Unknown) -> float:
    lower, upper = one.bounds
    if one.start is not None:
        return one.start
    if lower < 1 < upper:
        return 1.0
    if isfinite(lower) and isfinite(upper):
        return (lower + upper) / 2
    return 2 * lower if isfinite(lower) else upper - max(abs(upper), 1.0)


def placeholder(model: Game | LinearSDE) -> Game | LinearSDE:
    """A model with the kind, sizes and names of ``model``, and none of its numbers."""
    shapes = (
        {name: np.shape(getattr(model, name)) for name in COEFFICIENTS}
        if isinstance(model, Game)
        else {
            part.name: part.shape for part in model.formulas(0.0) if part.name != "K" or model.K is not None
        }
    )
    return replace(
        model, **{name: np.full(shape, f"`{_PLACEHOLDER}`").tolist() for name, shape in shapes.items()}
    )


def is_placeholder(model: Game | LinearSDE) -> bool:
    """Whether `placeholder` made this model."""
    return _PLACEHOLDER in names_in(model.A)
