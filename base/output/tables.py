"""Tables of results in every form that users publish, with their text kept as text."""

import html
import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ietdmfc.base.exceptions import check_choice
from ietdmfc.base.output.files import StrPath, write_text

# Rows beyond this are left out of what is displayed, never of what is exported.
DISPLAYED_ROWS = 60

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
# Unicode spells lambda without its b. The other Greek letters look Latin, and LaTeX has no names for them.
_SYMBOLS = {
    letter: unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_SYMBOLS |= {letter: _SYMBOLS[letter.lower()].title() for letter in "ΓΔΘΛΞΠΣΥΦΨΩ"}
_SYMBOLS |= {
    "±": "pm",
    "×": "times",
    "≤": "le",
    "≥": "ge",
    "≈": "approx",
    "∞": "infty",
    "→": "to",
    "√": "surd",
}
_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {sign: "{" + sign + "}" for sign in "[]*"}
    | {sign: f"$\\{name}$" for sign, name in _SYMBOLS.items()}
    | {digit: f"$_{k}$" for k, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "−": "$-$"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "²": "$^2$"}
)


def printable(text: object) -> str:
    """``text`` on one line, with the characters that would steer a terminal written as escapes."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), str(text))


def plain(value: Any) -> Any:
    """``value`` in the types of strict JSON: arrays become lists, and NaN and infinity become None."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        finite = np.isfinite(value)
        return (value if finite.all() else np.where(finite, value.astype(object), np.array(None))).tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def percent(level: float) -> str:
    """0.95 as ``95%``."""
    return f"{100 * level:.10g}%"


def _digits(row: Mapping[Any, Any]) -> int:
    """Six significant digits, or as many more as give the width of the row's interval to three."""
    lower, upper = row.get("lower"), row.get("upper")
    if isinstance(lower, float) and isinstance(upper, float) and 0 < upper - lower < math.inf:
        return min(17, max(6, 3 + math.ceil(math.log10(max(abs(lower), abs(upper)) / (upper - lower)))))
    return 6


def _cell(value: Any, digits: int = 6) -> str:
    missing = value is None or type(value).__name__ == "NAType"
    if missing or (isinstance(value, float | np.floating) and np.isnan(value)):
        return "n/a"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return f"{value + 0.0:.{digits}g}" if isinstance(value, float | np.floating) else printable(value)


def _inert(value: Any) -> Any:
    """A cell that a spreadsheet will not run as a formula."""
    if not isinstance(value, str):
        return value
    # A carriage return would not be quoted, and would start a row with whatever follows it.
    text = printable(value)
    risky = text.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + text if risky and not re.fullmatch(r"[+-]?[\d.]+", text) else text


def inert_csv(frame: Any) -> str:
    """A DataFrame as CSV at full precision, with an apostrophe before text that looks like a formula."""
    safe = frame.rename(columns=_inert)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "fiub":
            safe.isetitem(position, frame.iloc[:, position].map(_inert))
    return str(safe.to_csv(index=False, lineterminator="\n"))


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A DataFrame with a title and notes, which prints, displays in a notebook and exports.

    Text, Markdown, LaTeX and HTML show six significant digits, or more where an interval is narrow.
    CSV and the DataFrame keep them all.
    """

    frame: Any
    title: str = ""
    notes: Sequence[str] = ()

    def to_frame(self) -> Any:
        """A copy of the rows, as a pandas DataFrame."""
        return self.frame.copy()

    def to_csv(self) -> str:
        """The rows as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
        return inert_csv(self.frame)

    def _grid(self, escape: Callable[[str], str], most: int | None = None) -> list[list[str]]:
        names = list(self.frame.columns)
        times = set(self.frame["t"].iloc[:most]) if names.count("t") == 1 else set()
        close_times = len(set(map(_cell, times))) < len(times)
        grid = [[escape(_cell(name)) for name in names]]
        for row in self.frame.iloc[:most].itertuples(index=False, name=None):
            digits = dict.fromkeys(
                ("estimate", "lower", "upper"), _digits(dict(zip(names, row, strict=True)))
            )
            digits["t"] = 12 if close_times else 6
            cells = zip(names, row, strict=True)
            grid.append([escape(_cell(value, digits.get(name, 6))) for name, value in cells])
        return grid

    def _numeric(self) -> list[bool]:
        return [dtype.kind in "fiu" for dtype in self.frame.dtypes]

    def _notes(self, most: int | None = None) -> list[str]:
        notes = [printable(note) for note in self.notes]
        if most is not None and len(self.frame) > most:
            notes.insert(
                0, f"The first {most} of {len(self.frame):,} rows are shown; an export has them all."
            )
        return notes

    def to_markdown(self) -> str:
        """The table as GitHub-flavoured Markdown."""

        def escape(text: str) -> str:
            return re.sub(r"[\\`*\[\]<>|&~$#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)

        header, *rows = self._grid(escape)
        rule = ["---:" if numeric else ":---" for numeric in self._numeric()]
        body = "\n".join("| " + " | ".join(row) + " |" for row in [header, rule, *rows])
        title = [f"**{escape(printable(self.title))}**"] if self.title else []
        return "\n\n".join([*title, body, *map(escape, self._notes())]) + "\n"

    def to_latex(self) -> str:
        """The table as a LaTeX ``tabular`` for the booktabs package, with the title and notes as comments."""
        numeric = self._numeric()

        def number(text: str) -> str:
            text = re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", text).replace("inf", r"\infty")
            return text if text == "n/a" else f"${text}$"

        header, *rows = self._grid(str)
        lines = [
            " & ".join(
                number(cell) if is_number and row is not header else cell.translate(_LATEX)
                for cell, is_number in zip(row, numeric, strict=True)
            )
            + r" \\"
            for row in [header, *rows]
        ]
        comments = [f"% {text}" for text in [printable(self.title), *self._notes()] if text]
        begin = r"\begin{tabular}{" + "".join("r" if is_number else "l" for is_number in numeric) + "}"
        body = [begin, r"\toprule", lines[0], r"\midrule", *lines[1:], r"\bottomrule", r"\end{tabular}"]
        return "\n".join([*comments, *body]) + "\n"

    def to_html(self) -> str:
        """The table as an HTML fragment."""
        return self._html(None)

    def _repr_html_(self) -> str:
        return self._html(DISPLAYED_ROWS)

    def _html(self, most: int | None) -> str:
        sides = ["right" if numeric else "left" for numeric in self._numeric()]

        def line(row: list[str], tag: str) -> str:
            cells = zip(row, sides, strict=True)
            return "<tr>" + "".join(f'<{tag} style="text-align:{s}">{c}</{tag}>' for c, s in cells) + "</tr>"

        header, *rows = self._grid(html.escape, most)
        caption = f"<caption>{html.escape(printable(self.title))}</caption>" if self.title else ""
        body = "\n".join(line(row, "td") for row in rows)
        notes = "".join(f'<p class="note">{html.escape(note)}</p>\n' for note in self._notes(most))
        # The classes stop a notebook from reading dollar signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><table>{caption}\n'
            f"<thead>{line(header, 'th')}</thead>\n<tbody>\n{body}\n</tbody></table>\n{notes}</div>\n"
        )

    def _text(self, most: int | None) -> str:
        grid = self._grid(str, most)
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        grid.insert(1, ["-" * width for width in widths])
        aligns = [str.rjust if numeric else str.ljust for numeric in self._numeric()]
        lines = [
            "  ".join(
                align(cell, size) for align, cell, size in zip(aligns, row, widths, strict=True)
            ).rstrip()
            for row in grid
        ]
        title = [printable(self.title)] if self.title else []
        return "\n".join([*title, *lines, *(textwrap.fill(note, 100) for note in self._notes(most))])

    def __str__(self) -> str:
        return self._text(None)

    def __repr__(self) -> str:
        return self._text(DISPLAYED_ROWS)

    def save(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write the table in the form that the suffix names: .csv, .md, .tex, .html or .txt."""
        forms: dict[str, Callable[[], str]] = {
            ".csv": self.to_csv,
            ".md": self.to_markdown,
            ".tex": self.to_latex,
            ".html": lambda: '<!DOCTYPE html>\n<meta charset="utf-8">\n' + self.to_html(),
            ".txt": lambda: f"{self}\n",
        }
        suffix = Path(path).suffix.lower()
        check_choice("suffix for a table,", suffix, forms)
        write_text(path, forms[suffix](), overwrite=overwrite)
