"""Tables in LaTeX that fit a page, with no package but booktabs.

One that is too wide is set smaller. One that is still too wide, or too long, is cut into several, each
with its headers and its leading columns of text.
"""

import re
from collections.abc import Sequence
from itertools import chain, groupby, takewhile

from ietdmfc.base.output.grid import Column
from ietdmfc.base.output.notation import SUBSCRIPTS, SUPERSCRIPTS, SYMBOLS, readable, typeset
from ietdmfc.base.output.rounding import MISSING

# The page of the article class at 10 points, which is the narrowest in common use.
_PAGE_POINTS, _PAGE_LINES = 345.0, 36
# Sizes of type, each with what it makes of a width and with its gap between columns.
_SIZES = {"": (1.0, 12.0), r"\footnotesize": (0.86, 8.0), r"\scriptsize": (0.81, 6.0)}
_SMALLEST = r"\scriptsize"
# Longer text is broken into lines.
_TEXT_POINTS = 130.0

_ESCAPES = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {sign: "{" + sign + "}" for sign in "[]*"}
    | {sign: f"$\\{name}$" for sign, name in SYMBOLS.items()}
    | {small: f"$_{sign}$" for sign, small in SUBSCRIPTS.items()}
    | {small: f"$^{sign}$" for sign, small in SUPERSCRIPTS.items()}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "−": "$-$"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "–": "--", "é": r"\'e"}
)
_WIDTHS = dict.fromkeys("il.,:;'[]", 2.8) | dict.fromkeys(" fjrst()", 3.9) | dict.fromkeys("mw%-", 8.0)


def _words(text: str) -> str:
    return typeset(text, lambda words: words.translate(_ESCAPES), lambda formula: f"${formula}$")


def _number(text: str) -> str:
    if not text or MISSING in text:
        return _words(text)
    text = re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", text)
    return "$" + text.replace("inf", r"\infty").replace(" (", r"\ (") + "$"


def _points(text: str) -> float:
    """About how wide ``text`` is in Computer Modern at 10 points."""
    signs = readable(text)
    power = 12.0 * len(re.findall(r"\de[+-]\d", signs))
    return power + sum(
        _WIDTHS.get(sign, 5.2 if sign.isascii() and not sign.isupper() else 7.8) for sign in signs
    )


def _cell_points(column: Column) -> float:
    first, *second = column.halves()
    padded = [cell + blank for cell, blank in zip(first, column.padding(), strict=True)]
    if column.kind == "text":
        return min(max(map(_points, set(first)), default=0.0), _TEXT_POINTS)
    return sum(max(map(_points, set(half)), default=0.0) + 2 for half in [padded, *second])


def _header(column: Column) -> list[str]:
    return column.header_lines(max(int(_cell_points(column) / 5), 13))


def _width(column: Column) -> float:
    return max(_cell_points(column), *map(_points, _header(column)))


def _cells(column: Column) -> list[list[str]]:
    if column.kind == "text":
        box = rf"\parbox[t]{{{_TEXT_POINTS * _SIZES[_SMALLEST][0]:.0f}pt}}{{\raggedright %s\strut}}"
        return [
            [box % _words(cell) if _points(cell) > _TEXT_POINTS else _words(cell) for cell in column.cells]
        ]
    first, *second = ([_number(cell) for cell in half] for half in column.halves())
    blanks = [blank and rf"\phantom{{{blank}}}" for blank in column.padding()]
    return [[cell + blank for cell, blank in zip(first, blanks, strict=True)], *second]


def _spanning(text: str, count: int) -> str:
    return _words(text) if count == 1 else rf"\multicolumn{{{count}}}{{c}}{{{_words(text)}}}"


def _group_lines(columns: Sequence[Column]) -> list[str]:
    cells, rules, done = [], [], 0
    for group, members in groupby(columns, lambda column: column.group):
        count = sum(len(column.halves()) for column in members)
        cells.append(_spanning(group, count))
        if group:
            rules.append(rf"\cmidrule(lr){{{done + 1}-{done + count}}}")
        done += count
    return [" & ".join(cells) + r" \\", " ".join(rules)] if rules else []


def _tabular(columns: Sequence[Column]) -> list[str]:
    kinds = {"text": "l", "number": "r", "estimate": "r@{ }l", "interval": "r@{ }l", "stack": "c"}
    headers = [_header(column) for column in columns]
    depth = max(map(len, headers), default=0)
    stacked = [
        [_spanning(line, len(column.halves())) for line in [""] * (depth - len(lines)) + lines]
        for column, lines in zip(columns, headers, strict=True)
    ]
    halves = [half for column in columns for half in _cells(column)]
    return [
        r"\begin{tabular}{" + ("".join(kinds[column.kind] for column in columns) or "l") + "}",
        r"\toprule",
        *_group_lines(columns),
        *(" & ".join(row) + r" \\" for row in zip(*stacked, strict=True)),
        r"\midrule",
        *(" & ".join(row) + r" \\" for row in zip(*halves, strict=True)),
        r"\bottomrule",
        r"\end{tabular}",
    ]


def _share(columns: Sequence[Column], size: str = _SMALLEST) -> float:
    """The share of the page's width that ``columns`` take."""
    factor, gap = _SIZES[size]
    return sum(factor * _width(column) + gap for column in columns) / _PAGE_POINTS


def _stacked(columns: list[Column]) -> list[Column]:
    """Each group as one column, with an interval on the line under its estimate."""
    groups = [list(members) for _, members in groupby(columns, lambda column: column.group or id(column))]
    depth = max(map(len, groups))
    stacked = []
    for members in groups:
        if members[0].group:
            cells = list(chain(*zip(*(column.joined() for column in members), strict=True)))
            *above, header = (column.header for column in members)
            stacked.append(Column(header, "stack", cells, group=members[0].group, above=tuple(above)))
        else:
            rows = range(len(members[0].cells))
            stacked.append(members[0].take([*chain(*([row] + [None] * (depth - 1) for row in rows))]))
    return stacked


def _narrow_parts(columns: list[Column]) -> list[list[Column]]:
    """The columns in sets that each fit the page in the smallest size."""
    if _share(columns) <= 1:
        return [columns]
    # What names a row comes first, and ends with the last text before the first estimate.
    keys = list(takewhile(lambda column: column.kind in ("text", "number"), columns))
    while len(keys) > 1 and (keys[-1].kind != "text" or _share(keys) > 0.75):
        keys.pop()
    parts = [list(keys)]
    for column in columns[len(keys) :]:
        if len(parts[-1]) > len(keys) and _share([*parts[-1], column]) > 1:
            parts.append(list(keys))
        parts[-1].append(column)
    return parts


def _short_parts(columns: list[Column]) -> list[list[Column]]:
    """The rows in sets that each fit a page."""
    texts = [column.cells for column in columns if column.kind == "text"]
    pages: list[list[int]] = [[]]
    lines = 0
    for row in range(len(columns[0].cells) if columns else 0):
        height = 1 + int(max((_points(cells[row]) for cells in texts), default=0) * 1.15 / _TEXT_POINTS)
        if pages[-1] and lines + height > _PAGE_LINES:
            pages.append([])
            lines = 0
        pages[-1].append(row)
        lines += height
    return [[column.take(rows) for column in columns] for rows in pages]


def _floats(parts: list[list[str]], caption: str, notes: Sequence[str]) -> list[str]:
    lines = []
    for k, part in enumerate(parts):
        if k > 1:
            # LaTeX holds back only so many floats.
            lines.append(r"\clearpage")
        lines += [r"\begin{table}[htbp]", r"\centering"]
        if k:
            lines += [r"\addtocounter{table}{-1}", r"\caption[]{(continued)}"]
        else:
            lines.append(rf"\caption{{{_words(caption)}}}")
        lines += [r"\smallskip", *part]
        if notes and part is parts[-1]:
            text = " ".join(map(_words, notes))
            lines.append(rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize\raggedright {text}}}")
        lines.append(r"\end{table}")
    return lines


def to_latex(columns: list[Column], caption: str, notes: Sequence[str], *, floating: bool) -> str:
    """Bare tabulars under comments, or with ``floating`` table environments with the caption and notes."""
    if any(column.group for column in columns) and _share(columns, r"\footnotesize") > 1:
        columns = _stacked(columns)
    size = next((size for size in _SIZES if _share(columns, size) <= 1), _SMALLEST)
    parts = [_tabular(part) for narrow in _narrow_parts(columns) for part in _short_parts(narrow)]
    if size:
        opening = rf"{{{size}\setlength{{\tabcolsep}}{{{_SIZES[size][1] / 2:g}pt}}%"
        parts = [[opening, *part[:-1], part[-1] + "}"] for part in parts]
    if floating:
        return "\n".join(_floats(parts, caption, notes)) + "\n"
    lines = [f"% {readable(text)}" for text in [caption, *notes] if text]
    if _share(columns, "") > 0.95:
        lines.append(r"\noindent")
    lines += parts[0]
    for part in parts[1:]:
        lines += [r"\par\medskip\noindent", *part]
    return "\n".join(lines) + "\n"
