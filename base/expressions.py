"""Arithmetic that users write as text: a model's entries, a filter of rows, a derived quantity.

The text is parsed against the grammar below, and is never executed as Python. From the loosest
binding to the tightest::

    a or b
    a and b
    not a
    a < b, a <= b, a > b, a >= b, a == b, a != b, name == 'text', name != 'text'
    a + b, a - b
    a * b, a / b
    -a, +a
    a ^ b, a ** b
    1.5e3, pi, name, `any other name`, (a), exp(a)

A comparison is 1 or 0, and ``0 < t <= 5`` means both of its halves. A comparison with NaN is NaN, so
that an undefined value cannot pass for "no". As in R, ``NaN and 0`` is 0 and ``NaN or 1`` is 1.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from ietdmfc.base.evaluators import (
    COMPARISONS,
    FUNCTIONS,
    Constant,
    Evaluator,
    Operation,
    Values,
    all_hold,
    both,
    chain,
    either,
    negation,
    number_named,
    power,
    text_test,
)
from ietdmfc.base.exceptions import InputError, LimitError, suggest

MAX_LENGTH = 4000
MAX_DEPTH = 32
MAX_EXPONENT = 1000

TOKEN = re.compile(
    r"""(?P<number> (?:[0-9]+\.?[0-9]*|\.[0-9]+) (?:[eE][-+]?[0-9]+)? )
      | (?P<sign>   \*\*|[<>=!]=|[-+*/^()<>]|(?:and|or|not)(?![\w.]) )
      | (?P<name>   [^\W\d][\w.]*(?:\[[0-9,]+\])? | `[^`]+` )
      | (?P<text>   '[^']*' | "[^"]*" )
      | (?P<other>  \S )""",
    re.VERBOSE,
)
_REMEDIES = {
    "=": "Write == to compare.",
    "&": "Write `and`.",
    "|": "Write `or`.",
    "!": "Write `not`, or != to compare.",
    "'": "Close the quotation.",
    '"': "Close the quotation.",
    "`": "Close the backticks.",
    ",": "Decimals take a point, and functions take one argument.",
}


class Expression:
    """A parsed expression. Call it with the values of its names. :func:`parse` makes one.

    Two expressions are equal if their texts are.

    Attributes
    ----------
    text : str
        The expression as it was written.
    names : frozenset of str
        The declared names that it uses.
    text_names : frozenset of str
        Those of ``names`` that it compares with quoted text. Their values must be text.
    labels : frozenset of (str, str)
        Each of those comparisons, as the name and the text.
    unguarded : callable
        The same as a call, for a caller that has itself silenced NumPy's warnings. It may return a scalar.
    """

    def __init__(
        self, text: str, names: frozenset[str], labels: frozenset[tuple[str, str]], evaluate: Evaluator
    ) -> None:
        self.text = text
        self.names = names
        self.labels = labels
        self.text_names = frozenset(name for name, _ in labels)
        self.unguarded = evaluate

    def __call__(self, values: Values) -> NDArray[np.float64]:
        """Evaluate the expression.

        Parameters
        ----------
        values : mapping
            A number or an array for each of ``names``, and text for each of ``text_names``.
            Other entries are ignored.

        Returns
        -------
        ndarray
            Floats, in the shape to which the values used broadcast. Where the expression is undefined
            or overflows they are NaN or infinite, with no warning: the caller knows what that means.
        """
        with np.errstate(all="ignore"):
            return np.asarray(self.unguarded(values), dtype=float)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)

    def __reduce__(self) -> tuple[Any, ...]:
        return parse, (self.text, sorted(self.names))

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"


def parse(text: str, names: Iterable[str]) -> Expression:
    """Parse an expression.

    Parameters
    ----------
    text : str
        The expression. A name with spaces or signs in it stands between backticks.
    names : iterable of str
        The names that it may use, ``t`` among them if there is a time. Only ``pi`` needs no declaring.

    Returns
    -------
    Expression

    Raises
    ------
    InputError
        If the text breaks the grammar or a limit, or uses a name that is not declared.

    Examples
    --------
    >>> from ietdmfc.base.expressions import parse
    >>> noise = parse("error * (1 + 2 * (`fix class` == 'A'))", ["error", "fix class"])
    >>> noise({"error": 10, "fix class": ["3", "A"]}).tolist()
    [10.0, 30.0]
    """
    if not isinstance(text, str):
        raise InputError(f"An expression must be text; got {text!r}.")
    if len(text) > MAX_LENGTH:
        raise LimitError(f"An expression of {len(text):,} characters is above the limit of {MAX_LENGTH:,}.")
    return _Parser(text, tuple(names)).expression()


class _Token(NamedTuple):
    kind: str
    word: str


class _Parser:
    """Recursive descent, with a method for each line of the grammar. Each returns its part's evaluator."""

    def __init__(self, text: str, declared: tuple[str, ...]) -> None:
        self.text = text
        self.declared = declared
        self.number_names: set[str] = set()
        self.labels: set[tuple[str, str]] = set()
        self.depth = 0
        self.position = 0
        self.tokens = [_Token(str(match.lastgroup), match.group()) for match in TOKEN.finditer(text)]
        self.tokens += [_Token("end", "")] * 3

    def expression(self) -> Expression:
        for kind, word in self.tokens:
            if kind == "other":
                remedy = _REMEDIES.get(word, "If it is part of a name, put that name between backticks.")
                self.refuse(f"{word!r} has no meaning here. {remedy}")
        evaluate = self.disjunction()
        if self.peek().kind != "end":
            self.refuse(f"an operator is missing before {self.peek().word!r}, or a bracket is not matched.")
        text_names = {name for name, _ in self.labels}
        for name in sorted(self.number_names & text_names):
            self.refuse(f"{name!r} is used both as text and as a number. Use it in one way.")
        names = frozenset(self.number_names | text_names)
        return Expression(self.text, names, frozenset(self.labels), evaluate)

    def refuse(self, cause: str, error: type[InputError] = InputError) -> NoReturn:
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        raise error(f"In the expression {shown!r}, {cause}")

    def peek(self, ahead: int = 0) -> _Token:
        return self.tokens[self.position + ahead]

    def take(self) -> str:
        self.position += 1
        return self.peek(-1).word

    def accept(self, *signs: str) -> str:
        """Take the next token if it is one of these signs."""
        return self.take() if self.peek().word in signs else ""

    def nested(self, part: Callable[[], Evaluator]) -> Evaluator:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.refuse(f"the nesting is deeper than the limit of {MAX_DEPTH}.", LimitError)
        evaluate = part()
        self.depth -= 1
        return evaluate

    def fold(self, evaluate: Evaluator, *operands: Evaluator) -> Evaluator:
        """Work a part out now if all its operands are constant."""
        if not all(isinstance(operand, Constant) for operand in operands):
            return evaluate
        with np.errstate(all="ignore"):
            value = np.float64(evaluate({}))
        if not np.isfinite(value):
            self.refuse("a constant is undefined or too large for double precision.")
        return Constant(value)

    def apply(self, function: Callable[[Any], Any], operand: Evaluator) -> Evaluator:
        return self.fold(lambda values: function(operand(values)), operand)

    def combine(self, first: Evaluator, rest: list[tuple[Operation, Evaluator]]) -> Evaluator:
        if not rest:
            return first
        return self.fold(chain(first, rest), first, *(operand for _, operand in rest))

    def series(self, part: Callable[[], Evaluator], operations: Mapping[str, Operation]) -> Evaluator:
        first = part()
        rest = []
        while sign := self.accept(*operations):
            rest.append((operations[sign], part()))
        return self.combine(first, rest)

    def disjunction(self) -> Evaluator:
        return self.series(self.conjunction, {"or": either})

    def conjunction(self) -> Evaluator:
        return self.series(self.negation, {"and": both})

    def negation(self) -> Evaluator:
        if self.accept("not"):
            return self.apply(negation, self.nested(self.negation))
        return self.comparison()

    def comparison(self) -> Evaluator:
        if {self.peek().kind, self.peek(2).kind} == {"name", "text"} and self.peek(1).word in ("==", "!="):
            return self.text_comparison()
        operands = [self.sum()]
        tests = []
        while sign := self.accept(*COMPARISONS):
            tests.append(COMPARISONS[sign])
            operands.append(self.sum())
        return self.fold(all_hold(tests, operands), *operands) if tests else operands[0]

    def text_comparison(self) -> Evaluator:
        name_first = self.peek().kind == "name"
        left, sign, right = self.take(), self.take(), self.take()
        word, quoted = (left, right) if name_first else (right, left)
        name = self.declared_name(word)
        self.labels.add((name, quoted[1:-1]))
        return text_test(name, quoted[1:-1], equal=sign == "==")

    def sum(self) -> Evaluator:
        return self.series(self.product, {"+": operator.add, "-": operator.sub})

    def product(self) -> Evaluator:
        return self.series(self.signed, {"*": operator.mul, "/": operator.truediv})

    def signed(self) -> Evaluator:
        if self.accept("-"):
            return self.apply(operator.neg, self.nested(self.signed))
        if self.accept("+"):
            return self.nested(self.signed)
        return self.power()

    def power(self) -> Evaluator:
        base = self.atom()
        if not self.accept("^", "**"):
            return base
        exponent = self.nested(self.signed)
        if isinstance(exponent, Constant) and abs(exponent.value) > MAX_EXPONENT:
            self.refuse(f"the exponent {exponent.value:g} is beyond the limit of {MAX_EXPONENT}.", LimitError)
        # A constant exponent other than 0 can hide no undefined value, and needs no guard.
        plain = isinstance(exponent, Constant) and exponent.value != 0
        return self.combine(base, [(operator.pow if plain else power, exponent)])

    def atom(self) -> Evaluator:
        kind, word = self.peek()
        if word == "(":
            return self.bracket()
        if kind == "text":
            self.refuse(f"the text {word} can only be compared with a name, by == or !=.")
        if kind not in ("number", "name"):
            self.refuse(f"a number or a name is missing {f'before {word!r}' if word else 'at the end'}.")
        self.take()
        if kind == "number":
            return self.fold(lambda _: float(word))
        if self.peek().word == "(":
            if word not in FUNCTIONS:
                remedy = "Write * to multiply." if word in self.declared else suggest(word, FUNCTIONS)
                self.refuse(f"{word!r} is not a function. {remedy}")
            return self.apply(FUNCTIONS[word], self.bracket())
        if word == "pi" and word not in self.declared:
            return Constant(np.float64(np.pi))
        name = self.declared_name(word)
        self.number_names.add(name)
        return number_named(name)

    def bracket(self) -> Evaluator:
        self.take()
        inside = self.nested(self.disjunction)
        if not self.accept(")"):
            self.refuse("a bracket is not closed, or an operator is missing within it.")
        return inside

    def declared_name(self, word: str) -> str:
        name = word.strip("`")
        if name not in self.declared:
            written = [name if _is_plain(name) else f"`{name}`" for name in self.declared]
            remedy = suggest(name, written) if written else "No names are declared."
            self.refuse(f"the name {name!r} is not known. {remedy}")
        return name


def _is_plain(name: str) -> bool:
    """Whether a name can be written without backticks."""
    match = TOKEN.fullmatch(name)
    return match is not None and match.lastgroup == "name"
