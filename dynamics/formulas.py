"""Arrays whose entries may be expressions of the time, of inputs and of unknowns.

A model keeps such an array as it was written: nested lists of numbers and text.
`Formula` is the same array made ready to evaluate.
"""

import ast
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from math import isfinite
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ietdmfc.base.arrays import Array, as_finite, as_floats, read_only
from ietdmfc.base.evaluators import FUNCTIONS, Values
from ietdmfc.base.exceptions import InputError, located
from ietdmfc.base.expressions import MAX_LENGTH, TOKEN, Expression, parse

# A number, an expression, or a list or list of rows of them.
Written = ArrayLike | str | list[Any]
# Takes a name and numbers, and gives the array of the full shape that they stand for.
Shaper = Callable[[str, Any], Array]
Part = TypeVar("Part")


@lru_cache(maxsize=1024)
def expression_of(text: str) -> Expression:
    """Parse ``text`` before it is known which names are declared."""
    tokens = TOKEN.finditer(text[: MAX_LENGTH + 1])
    words = {token.group().strip("`") for token in tokens if token.lastgroup == "name"}
    return parse(text, sorted(words - {"pi"}))


def _each_text(value: Any, change: Callable[[str], Any]) -> Any:
    """``value`` with ``change`` applied to each expression in it."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_each_text(entry, change) for entry in value]
    return change(value) if isinstance(value, str) else value


def texts_in(value: Any) -> list[str]:
    """The expressions among the entries of ``value``."""
    texts: list[str] = []
    if isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype.kind == "f"):
        return texts
    _each_text(value, texts.append)
    return texts


def names_in(*values: Any) -> frozenset[str]:
    """The names that the expressions in ``values`` use."""
    return frozenset(name for text in texts_in(values) for name in expression_of(text).names)


def stand_in(value: Any) -> Any:
    """``value`` with 1 for each expression, from which shapes can be read."""
    return _each_text(value, lambda _: 1.0) if texts_in(value) else value


def substitute(name: str, value: Any, numbers: Mapping[str, float]) -> Any:
    """``value`` with ``numbers`` in place of their names. An entry with no name left becomes a number."""

    def word(token: Any) -> str:
        bare = token.group().strip("`")
        return (
            f"({float(numbers[bare])!r})"
            if token.lastgroup == "name" and bare in numbers
            else str(token.group())
        )

    def change(text: str) -> str | float:
        expression = expression_of(text)
        if not expression.names <= numbers.keys():
            return TOKEN.sub(word, text)
        result = float(expression(numbers))
        if not np.isfinite(result):
            raise InputError(_undefined(expression, numbers, ()))
        return result

    if not texts_in(value):
        return value
    with located(name):
        return _each_text(value, change)


def with_numbers(part: Part, keys: Iterable[str], numbers: Mapping[str, float]) -> Part:
    """A dataclass with ``numbers`` substituted in those of the fields ``keys`` that hold expressions."""
    written = {key: getattr(part, key) for key in keys if texts_in(getattr(part, key))}
    changed = {key: substitute(key, value, numbers) for key, value in written.items()}
    return replace(part, **changed) if changed else part  # type: ignore[type-var]


def as_written(name: str, value: Any) -> Any:
    """A private, checked copy of ``value``, whose full shape is not yet known."""
    value = substitute(name, value, {})
    numbers = as_finite(name, stand_in(value))
    if texts_in(value):
        return value
    return read_only(numbers) if numbers.ndim else float(numbers)


def full_shape(name: str, value: Any, shaper: Shaper) -> Any:
    """``value`` in its full shape: an array, or nested lists if an entry is still an expression."""
    value = substitute(name, value, {})
    numbers = shaper(name, stand_in(value))
    if isinstance(value, str):
        return np.where(numbers != 0, np.array(value, dtype=object), 0.0).tolist()
    return value if texts_in(value) else numbers


def _undefined(expression: Expression, values: Values, where: tuple[int, ...]) -> str:
    def shown(name: str) -> str:
        value = np.asarray(values[name])
        return f"{name} = {(value[where] if value.ndim else value).item()!r}"

    point = ", ".join(map(shown, sorted(expression.names)))
    return f"{expression.text!r:.80} is not a finite number at {point}. Change it, or bound its names."


def _degree(node: ast.AST) -> int:
    """The degree in the name ``moving``, where 2 stands for anything that is not affine."""
    if isinstance(node, ast.Name):
        return int(node.id == "moving")
    parts = [_degree(child) for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
    operation = getattr(node, "op", None)
    if isinstance(operation, ast.Add | ast.Sub | ast.UAdd | ast.USub):
        return max(parts)
    if isinstance(operation, ast.Mult):
        return sum(parts)
    if isinstance(operation, ast.Div) and not parts[1]:
        return parts[0]
    return 2 if any(parts) else 0


def is_affine(expression: Expression, moving: frozenset[str]) -> bool:
    """Whether an expression is, by its form, affine in the names ``moving`` taken together."""

    def word(token: Any) -> str:
        if token.lastgroup == "sign":
            return "**" if token.group() == "^" else str(token.group())
        return "moving" if token.lastgroup == "name" and token.group().strip("`") in moving else "fixed"

    # Only the outline goes to Python's parser: signs, and the two words above. It is never run.
    outline = " ".join(map(word, TOKEN.finditer(expression.text)))
    try:
        return _degree(ast.parse(outline, mode="eval").body) <= 1
    except (RecursionError, SyntaxError):
        return False


def check_name(what: str, name: object) -> None:
    """Refuse a name that an expression could not use."""
    if not isinstance(name, str) or not name.strip() or "`" in name:
        raise InputError(f"{name!r:.40} cannot name {what}. Choose a word.")
    if name in ("t", "pi", *FUNCTIONS):
        raise InputError(f"{name!r} cannot name {what}, since expressions give it a meaning. Rename it.")


@dataclass(frozen=True, eq=False)
class Formula:
    """An array as a function of the values of its names.

    The values are numbers, or arrays of one shape, which then leads the shape of the result.

    Attributes
    ----------
    numbers : (..., *shape)
        The entries that are already known.
    entries : tuple
        Each expression, with the places where it stands.
    names : frozenset of str
        All the names on which it depends, those that `given` has filled in included.
    """

    name: str
    shape: tuple[int, ...]
    numbers: Array
    entries: tuple[tuple[Expression, list[Any]], ...]
    names: frozenset[str]

    def __call__(self, values: Values) -> Array:
        if not self.entries:
            return self.numbers
        with np.errstate(all="ignore"):
            return self._filled(values)

    def _filled(self, values: Values) -> Array:
        array = self.numbers.copy()
        for expression, places in self.entries:
            result = expression.unguarded(values)
            if not (np.isfinite(result).all() if result.ndim else isfinite(result)):
                self._refuse(expression, values, result)
            if result.ndim + len(self.shape) > array.ndim:
                array = np.broadcast_to(array, result.shape + self.shape).copy()
            for place in places:
                array[place if array.ndim == len(place) else (..., *place)] = result
        return array

    def _refuse(self, expression: Expression, values: Values, result: Array) -> NoReturn:
        where = tuple(np.argwhere(~np.isfinite(np.asarray(result)))[0])
        raise InputError(f"{self.name}: {_undefined(expression, values, where)}")

    def given(self, values: Values) -> "Formula":
        """This formula with every entry worked out that needs nothing but ``values``."""
        ready = tuple(entry for entry in self.entries if entry[0].names <= values.keys())
        rest = tuple(entry for entry in self.entries if not entry[0].names <= values.keys())
        numbers = Formula(self.name, self.shape, self.numbers, ready, self.names)(values)
        return Formula(self.name, self.shape, numbers, rest, self.names)

    def is_affine(self, moving: frozenset[str]) -> bool:
        """Whether every entry is affine in the names ``moving``."""
        return all(is_affine(expression, moving) for expression, _ in self.entries)

    @property
    def is_zero(self) -> bool:
        """Whether it is zero whatever the values."""
        return not self.names and not self.numbers.any()


def as_formula(name: str, value: Any, shaper: Shaper = as_floats) -> Formula:
    """The formula of an array as it was written."""
    value = full_shape(name, value, shaper)
    if isinstance(value, np.ndarray):
        return Formula(name, value.shape, np.array(value, order="C"), (), frozenset())
    places: dict[str, list[Any]] = {}
    for index, entry in np.ndenumerate(np.array(value, dtype=object)):
        if isinstance(entry, str):
            places.setdefault(entry, []).append(index)
    numbers = np.array(_each_text(value, lambda _: 0.0), dtype=np.float64)
    entries = tuple((expression_of(text), found) for text, found in places.items())
    return Formula(name, numbers.shape, numbers, entries, names_in(value))


def lacks_values(names: Iterable[str]) -> InputError:
    """The refusal to work with a model that still holds ``names``."""
    return InputError(
        f"The model holds {', '.join(map(repr, sorted(names)))}, with no value. Declare unknowns and inputs "
        "in a Scenario. Then fit it, or give the unknowns numbers with scenario.at(values)."
    )


def repeated(array: Array, count: int, axes: int) -> Array:
    """``array`` with a leading axis of length ``count``, which it gains for free if it has only ``axes``."""
    if array.ndim > axes:
        return array
    if not array.size:
        return np.empty((count, *array.shape))
    # A search does this thousands of times, and np.broadcast_to takes several times as long.
    array = np.ascontiguousarray(array)
    view = np.ndarray((count, *array.shape), np.float64, array, 0, (0, *array.strides))
    view.flags.writeable = False
    return view
