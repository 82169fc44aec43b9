import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from ietdmfc.base.exceptions import InputError, LimitError
from ietdmfc.base.expressions import parse

VALUES = {"a": 2.0, "b": -3.0, "t": 0.5, "wind speed": 4.0, "x.y": 5.0, "error[1]": 6.0, "note": 7.0}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * 3", 7),
        ("8 / 4 / 2", 1),
        ("1 - a - b", 2),
        ("-a^2", -4),
        ("b^2", 9),
        ("a^-1", 0.5),
        ("2^3**2", 512),
        ("1.5e1 + .5 + 2.", 17.5),
        ("sin(pi * t) + cos(0) + tanh(0)", 2),
        ("sqrt(exp(log(a * 8))) + abs(b)", 7),
        ("(a > 1) + (b < 1)", 2),
        ("-(a == 2)", -1),
        ("0 < t <= 0.5", 1),
        ("3 > a > 2", 0),
        ("not a == 3", 1),
        ("a or b and 0", 1),
        ("a and b", 1),
        ("`wind speed` * x.y + error[1] + note", 33),
        ("a\n  + b", -1),
    ],
)
def test_values_worked_out_by_hand(text, expected):
    assert parse(text, VALUES)(VALUES) == pytest.approx(expected)


def test_arrays_broadcast_and_text_is_compared_as_text():
    expression = parse("a * (fix == '3') + t * ('A' == fix or fix != \"0\")", ["a", "fix", "t", "spare"])
    assert expression.names == {"a", "fix", "t"}
    assert expression.text_names == {"fix"}
    for kind in (str, object):
        values = {"a": 10, "fix": np.array(["3", "0", "A", "3.0"], kind), "t": np.array([[1], [2]])}
        assert_array_equal(expression(values), [[11, 0, 1, 1], [12, 0, 2, 2]])


@pytest.mark.parametrize(
    "text", ["log(b) > 0", "sqrt(b) != 1", "not b^t", "log(b)^0", "1^log(b)", "1 and log(b)"]
)
def test_an_undefined_value_is_never_hidden(text):
    assert np.isnan(parse(text, VALUES)(VALUES))


def test_an_undefined_value_that_cannot_matter_is_ignored():
    assert parse("b > 0 and log(b) > 0", VALUES)(VALUES) == 0
    assert parse("b < 0 or log(b) > 0", VALUES)(VALUES) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "missing at the end"),
        ("a +", "missing at the end"),
        ("2 a", "operator is missing before 'a'"),
        ("a(1 + b)", r"Write \* to multiply"),
        ("(a", "not closed"),
        ("a)", "not matched"),
        ("a = 1", "Write =="),
        ("1,5", "Decimals take a point"),
        ("nite", "Did you mean 'note'"),
        ("wind_speed", "Did you mean '`wind speed`'"),
        ("sqr(a)", "Did you mean 'sqrt'"),
        ("a < 'x'", "by == or !="),
        ("a == 'x' and a > 1", "both as text and as a number"),
        ("1 / 0", "undefined"),
        ("1e999", "too large"),
        ("open('file')", "not a function"),
        ("a.real", "not known"),
        (3, "must be text"),
    ],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse(text, VALUES)


@pytest.mark.parametrize(
    "text", ["a+" * 3000 + "a", "(" * 40 + "a" + ")" * 40, "-" * 40 + "a", "a^" * 40 + "a", "9^9^9"]
)
def test_limits(text):
    with pytest.raises(LimitError, match="limit"):
        parse(text, VALUES)


def test_the_longest_sum_and_the_deepest_nest_are_evaluated():
    assert parse("a+" * 1999 + "a", VALUES)(VALUES) == 4000
    assert parse("abs(" * 32 + "b" + ")" * 32, VALUES)(VALUES) == 3


@pytest.mark.parametrize(
    ("text", "values", "message"),
    [("a", {}, "No value"), ("a", {"a": ["x"]}, "not numbers"), ("a == '3'", {"a": [3]}, "not text")],
)
def test_values_of_the_wrong_kind_are_refused(text, values, message):
    with pytest.raises(InputError, match=message):
        parse(text, ["a"])(values)


def test_an_expression_is_its_text():
    expression = parse("a * pi", VALUES)
    copy = pickle.loads(pickle.dumps(expression))
    assert {expression, copy, parse("a * pi", ["a"])} == {expression}
    assert expression != parse("pi * a", VALUES)
    assert copy(VALUES) == 2 * math.pi


def _grow(parts):
    return st.one_of(
        st.tuples(parts, st.sampled_from("+-*"), parts).map(" ".join),
        st.tuples(st.sampled_from(["-", "sin", "tanh", "abs", ""]), parts).map("{0[0]}({0[1]})".format),
        st.tuples(parts, st.sampled_from(["<", ">=", "==", "!="]), parts).map(" ".join).map("({})".format),
        parts.map("-({}) ** 2 / 3".format),
    )


@settings(max_examples=150)
@given(st.recursive(st.sampled_from(["a", "b", "t", "2", "0.25"]), _grow, max_leaves=8))
def test_precedence_agrees_with_python(text):
    functions = {"sin": math.sin, "tanh": math.tanh}
    assert_allclose(parse(text, VALUES)(VALUES), eval(text, functions | VALUES), rtol=1e-12, atol=1e-12)


PIECES = [*"ab()+-*/^<'`.1 ", "**", "==", " and ", " not ", "exp", "'x'", "1e3", "é", "²"]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=8).map("".join))
def test_any_text_is_evaluated_or_refused(text):
    try:
        expression = parse(text, VALUES)
    except InputError as error:
        message = str(error)
    else:
        values = VALUES | dict.fromkeys(expression.text_names, "x")
        assert expression(values).dtype == float
        return
    assert repr(text) in message
