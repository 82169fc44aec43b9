"""Text in tables and figures. What comes from data stays text, and only a label may hold mathematics."""

import re
import unicodedata
from collections.abc import Callable

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_MATHEMATICS = re.compile(r"(?<!\\)\$(.+?)(?<!\\)\$")

# Unicode spells lambda without its b. The other Greek letters look Latin, and LaTeX has no names for them.
GREEK = {
    letter: unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
GREEK |= {letter: GREEK[letter.lower()].title() for letter in "ΓΔΘΛΞΠΣΥΦΨΩ"}
#: Signs, with the names of their commands in LaTeX.
SYMBOLS = GREEK | {
    "±": "pm",
    "×": "times",
    "·": "cdot",
    "≤": "le",
    "≥": "ge",
    "≠": "ne",
    "≈": "approx",
    "∼": "sim",
    "∝": "propto",
    "∈": "in",
    "∫": "int",
    "‖": "Vert",
    "∞": "infty",
    "→": "to",
    "√": "surd",
}
SUBSCRIPTS = dict(zip("0123456789", "₀₁₂₃₄₅₆₇₈₉", strict=True))
SUPERSCRIPTS = dict(zip("0123456789-+T", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺ᵀ", strict=True))

_SIGNS = {name: sign for sign, name in SYMBOLS.items()}
_SIGNS |= {"sqrt": "√", "leq": "≤", "geq": "≥", "varepsilon": "ε", "varphi": "φ"}
_ACCENTS = {"hat": "\u0302", "bar": "\u0304", "tilde": "\u0303", "dot": "\u0307"}
_ARGUMENT = r"\s*(?:\{([^{}]*)\}|(\w))"


class Label(str):
    """Text that its author meant for display, so that what stands between dollar signs is mathematics."""


def printable(text: object) -> str:
    """``text`` on one line, with the characters that would steer a terminal written as escapes."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), str(text))


def typeset(text: str, words: Callable[[str], str], mathematics: Callable[[str], str]) -> str:
    """``text`` with ``words`` applied to its words, and ``mathematics`` to the formulas of a `Label`."""
    if not isinstance(text, Label):
        return words(printable(text))
    parts = _MATHEMATICS.split(printable(text))
    parts[::2] = [words(part.replace(r"\$", "$")) for part in parts[::2]]
    parts[1::2] = map(mathematics, parts[1::2])
    return "".join(parts)


def in_unicode(formula: str) -> str:
    r"""A simple formula for where LaTeX is not read: ``\hat\sigma^2`` becomes σ̂²."""

    def accent(match: re.Match[str]) -> str:
        return (match[2] or match[3] or "") + _ACCENTS[match[1]]

    def script(match: re.Match[str]) -> str:
        small = SUBSCRIPTS if match[1] == "_" else SUPERSCRIPTS
        content = match[2] or match[3] or ""
        if set(content) <= set(small):
            return "".join(small[sign] for sign in content)
        return match[1] + (content if content.isalnum() else f"({content})")

    text = re.sub(r"\\([A-Za-z]+)", lambda match: _SIGNS.get(match[1], match[0]), formula)
    text = re.sub(r"\\(?:math[a-z]+|text[a-z]*|operatorname)\{([^{}]*)\}", r"\1", text)
    text = re.sub(rf"\\({'|'.join(_ACCENTS)}){_ARGUMENT}", accent, text)
    text = re.sub(rf"([_^]){_ARGUMENT}", script, text)
    text = re.sub(r"\\frac\{([^{}]*)\}\{([^{}]*)\}", r"(\1)/(\2)", text)
    text = re.sub(r"\\[,;: ]", " ", text)
    return text.replace("\\", "").replace("{", "(").replace("}", ")")


def readable(text: str) -> str:
    """``text`` as a terminal shows it."""
    return typeset(text, str, in_unicode)
