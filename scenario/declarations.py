"""The names that a scenario declares, and the check that its expressions use no others."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ietdmfc.base.arrays import as_finite, as_number, as_vector
from ietdmfc.base.exceptions import DataWarning, InputError, check_choice, located, suggest, warn
from ietdmfc.base.expressions import parse
from ietdmfc.dynamics.formulas import check_name, expression_of, stand_in, texts_in, with_numbers
from ietdmfc.dynamics.game.population import Population
from ietdmfc.dynamics.initial import covariance_formula
from ietdmfc.dynamics.unknown import Unknown
from ietdmfc.scenario.keys import UNKNOWN_KEYS, expression_keys

INPUT_KINDS = ("constant", "linear")


def as_inputs(inputs: Any) -> dict[str, str]:
    """``inputs`` checked: each column's name, and how it runs until the next row."""
    if not isinstance(inputs, Mapping):
        raise InputError(f"inputs must map each column to 'constant' or 'linear'; got {inputs!r:.60}.")
    for name, kind in inputs.items():
        check_name("an input", name)
        with located(name):
            check_choice("kind of input", kind, INPUT_KINDS)
    return dict(inputs)


def as_unknowns(unknown: Any) -> dict[str, Unknown]:
    """``unknown`` checked. A mapping of keys stands for the `Unknown` with those arguments."""
    if not isinstance(unknown, Mapping):
        raise InputError(f"unknown must map each name to an Unknown; got {unknown!r:.60}.")
    checked = {}
    for name, one in unknown.items():
        check_name("an unknown", name)
        with located(name):
            if isinstance(one, Mapping):
                for key in one:
                    check_choice("key", key, UNKNOWN_KEYS)
                one = Unknown(**one)
            if not isinstance(one, Unknown):
                raise InputError(
                    f"{one!r:.40} is not an Unknown. Write one such as Unknown(start=1, lower=0)."
                )
        checked[name] = one
    return checked


def as_values(values: Any, unknown: Mapping[str, Unknown]) -> dict[str, float]:
    """``values`` by name, from a mapping of some of the unknowns or from a list of all."""
    if not hasattr(values, "keys"):
        vector = np.atleast_1d(as_finite("values", values))
        if vector.shape != (len(unknown),):
            raise InputError(f"Give a dict, or one value for each of {list(unknown)}; got {values!r:.60}.")
        return dict(zip(unknown, vector.tolist(), strict=True))
    for name in values.keys():  # noqa: SIM118 (a Series iterates over its values)
        if name not in unknown:
            remedy = suggest(name, unknown) if unknown else "The scenario has none."
            raise InputError(f"{name!r} is not among the unknowns. {remedy}")
    return {name: as_number(name, values[name]) for name in unknown if name in values}


def with_values(table: str, part: Any, numbers: Mapping[str, float]) -> Any:
    """The ``part`` of a scenario that ``table`` describes, with ``numbers`` in place of their names."""
    return with_numbers(part, expression_keys(table), numbers)


def check_population(population: Population, size: int) -> None:
    """Refuse means and covariances that no values of the unknowns could make right."""
    for kind in ("state", "error"):
        as_vector(f"{kind}_mean", stand_in(getattr(population, f"{kind}_mean")), size)
        covariance_formula(f"{kind}_cov", getattr(population, f"{kind}_cov"), size)


def expressions_in(parts: Mapping[str, Any]) -> Iterator[tuple[str, str, str]]:
    """The table, the key and the text of each expression in ``parts``, which are keyed by their tables."""
    for table, part in parts.items():
        for key in expression_keys(table):
            for text in texts_in(getattr(part, key)):
                yield table, key, text


def check_expressions(
    parts: Mapping[str, Any], inputs: Mapping[str, str], unknown: Mapping[str, Any]
) -> None:
    """Refuse a name that is not declared, or that stands where it may not."""
    if both := sorted(inputs.keys() & unknown.keys()):
        raise InputError(f"{both[0]!r} is both an input and an unknown. Rename the unknown.")
    if inputs and "game" in parts:
        raise InputError("[inputs]: a game has none, since its agents plan ahead. Inputs belong to an [sde].")
    fixed = ("game", "population", "initial") if "game" in parts else ("population",)
    text_names = text_inputs_of(parts)
    for table, key, text in expressions_in(parts):
        with located(f"[{table}]"), located(key):
            expression = expression_of(text)
            varying = sorted(expression.names & {"t", *inputs})
            if varying and table in fixed:
                raise InputError(f"{text!r:.60} uses {varying[0]!r}, but only unknowns may stand here.")
            try:
                parse(text, [*unknown, *inputs, *([] if table in fixed else ["t"])])
            except InputError as error:
                raise InputError(f"{error} A new name is declared under [unknown] or [inputs].") from None
            for name in sorted(expression.names & text_names):
                if name not in inputs:
                    raise InputError(
                        f"{name!r} is compared with text, but is a number. Only inputs hold text."
                    )
                if name not in expression.text_names:
                    raise InputError(f"{name!r} is a number here, and text elsewhere. Use it in one way.")
                if inputs[name] == "linear":
                    raise InputError(f'{name!r} holds text, so it cannot be "linear". Declare it "constant".')


def names_used(parts: Mapping[str, Any]) -> set[str]:
    """The names in all the expressions of ``parts``."""
    return {name for _, _, text in expressions_in(parts) for name in expression_of(text).names}


def warn_of_absent_text(parts: Mapping[str, Any], inputs: Mapping[str, Any]) -> None:
    """Warn of quoted text that no row of its input holds. A misspelling would give zeros in silence."""
    labels = {label for _, _, text in expressions_in(parts) for label in expression_of(text).labels}
    for name, text in sorted(labels):
        if name in inputs and not (inputs[name] == text).any():
            found = np.unique(inputs[name]).tolist()
            shown = ", ".join(map(repr, found[:8])) + (", …" if found[8:] else "")
            warn(
                f"The model compares {name!r} with {text!r}, which no row holds. "
                f"Check the spelling: the rows hold {shown}.",
                DataWarning,
            )


def check_all_used(parts: Mapping[str, Any], unknown: Mapping[str, Any]) -> None:
    """Refuse an unknown that stands nowhere, which in a file is a slip."""
    used = names_used(parts)
    for name in unknown:
        if name not in used:
            raise InputError(
                f'[unknown]: no expression uses {name!r}. Write "{name}" for a number, or delete it.'
            )


def text_inputs_of(parts: Mapping[str, Any]) -> frozenset[str]:
    """The names that some expression compares with text."""
    names: set[str] = set()
    for table, key, text in expressions_in(parts):
        with located(f"[{table}]"), located(key):
            names |= expression_of(text).text_names
    return frozenset(names)
