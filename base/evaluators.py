"""The parts from which a parsed expression is built: functions from the values of names to floats."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ietdmfc.base.exceptions import InputError

Values = Mapping[str, Any]
Evaluator = Callable[[Values], Any]
Operation = Callable[[Any, Any], Any]

FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "abs": np.abs,
}


@dataclass(frozen=True)
class Constant:
    """A part that uses no name, worked out once."""

    value: np.float64

    def __call__(self, values: Values) -> np.float64:
        return self.value


def _comparison(compare: Operation) -> Operation:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


def both(a: Any, b: Any) -> Any:
    """``a and b``: 1 or 0, or NaN if an undefined side could matter."""
    return np.where((a == 0) | (b == 0), 0.0, np.abs(np.sign(a) * np.sign(b)))


def negation(a: Any) -> Any:
    """``not a``."""
    return 1.0 - np.abs(np.sign(a))


def either(a: Any, b: Any) -> Any:
    """``a or b``."""
    return negation(both(negation(a), negation(b)))


def power(base: Any, exponent: Any) -> Any:
    """``base ^ exponent``."""
    # IEEE arithmetic makes NaN ^ 0 and 1 ^ NaN equal to 1, which would hide an undefined value.
    return base**exponent + 0.0 * (np.sign(base) * np.sign(exponent))


COMPARISONS = {
    "<": _comparison(operator.lt),
    "<=": _comparison(operator.le),
    ">": _comparison(operator.gt),
    ">=": _comparison(operator.ge),
    "==": _comparison(operator.eq),
    "!=": _comparison(operator.ne),
}


def number_named(name: str) -> Evaluator:
    """Look a name up, as floats."""

    def evaluate(values: Values) -> Any:
        try:
            value = values[name]
            return value if type(value) is np.float64 else np.asarray(value, dtype=float)[()]
        except KeyError:
            raise InputError(f"No value was given for {name!r}.") from None
        except (TypeError, ValueError):
            raise InputError(f"{name!r} is used as a number, but its values are not numbers.") from None

    return evaluate


def text_test(name: str, text: str, equal: bool) -> Evaluator:
    """``name == 'text'``, or ``name != 'text'``."""

    def evaluate(values: Values) -> Any:
        if name not in values:
            raise InputError(f"No value was given for {name!r}.")
        cells = np.asarray(values[name])
        if cells.size and not isinstance(cells.flat[0], str):
            raise InputError(f"{name!r} is compared with the text {text!r}, but its values are not text.")
        return np.asarray((cells == text) == equal, dtype=float)

    return evaluate


def chain(first: Evaluator, rest: list[tuple[Operation, Evaluator]]) -> Evaluator:
    """Operations from left to right. A loop, so that a long sum is not a deep recursion."""

    def evaluate(values: Values) -> Any:
        result = first(values)
        for operation, operand in rest:
            result = operation(result, operand(values))
        return result

    return evaluate


def all_hold(tests: list[Operation], operands: list[Evaluator]) -> Evaluator:
    """A run of comparisons such as ``0 < t <= 5``, with each operand evaluated once."""

    def evaluate(values: Values) -> Any:
        sides = [operand(values) for operand in operands]
        return reduce(both, (test(a, b) for test, a, b in zip(tests, sides, sides[1:], strict=False)))

    return evaluate
