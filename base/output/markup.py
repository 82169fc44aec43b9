"""Tables as plain text, as Markdown and as HTML."""

import html
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from itertools import groupby

from ietdmfc.base.output.grid import Column
from ietdmfc.base.output.notation import in_unicode, readable, typeset

_LINE = 100
# The blanks that are as wide as a digit and as a decimal point.
_HTML_BLANKS = str.maketrans({"0": "&#8199;", ".": "&#8200;"})


def _length(text: str) -> int:
    """How many places ``text`` takes in a terminal."""
    if text.isascii():
        return len(text)
    spacing = (sign for sign in text if not unicodedata.combining(sign))
    return sum(2 if unicodedata.east_asian_width(sign) in "WF" else 1 for sign in spacing)


def _justified(cells: Sequence[str], width: int = 0, *, left: bool) -> list[str]:
    width = max([width, *map(_length, cells)])
    gaps = [" " * (width - _length(cell)) for cell in cells]
    return [cell + gap if left else gap + cell for cell, gap in zip(cells, gaps, strict=True)]


def _text_column(column: Column) -> tuple[list[str], list[str]]:
    """The lines of the header, and those of the cells."""
    first, *second = column.halves()
    cells = [readable(cell) + " " * len(blank) for cell, blank in zip(first, column.padding(), strict=True)]
    if second:
        halves = zip(_justified(cells, left=False), _justified(second[0], left=True), strict=True)
        cells = [" ".join(pair) for pair in halves]
    header = column.header_lines(max([15, *map(_length, cells)]))
    return list(map(readable, header)), cells


def _paragraph(text: str) -> str:
    return textwrap.fill(readable(text), _LINE, break_on_hyphens=False)


def to_text(columns: list[Column], caption: str, notes: Sequence[str]) -> str:
    """The table for a terminal."""
    parts = [_text_column(column) for column in columns]
    depth = max((len(header) for header, _ in parts), default=0)
    blocks = []
    for group, members in groupby(zip(columns, parts, strict=True), lambda pair: pair[0].group):
        stacks = []
        for column, (header, cells) in members:
            stack = _justified([""] * (depth - len(header)) + header + cells, left=column.kind == "text")
            stack.insert(depth, "-" * _length(stack[0]))
            stacks.append(stack)
        block = ["  ".join(row) for row in zip(*stacks, strict=True)]
        if any(column.group for column in columns):
            block.insert(0, f" {readable(group)} ".center(_length(block[0]), "-") if group else "")
        blocks.append(_justified(block, left=True))
    lines = ["  ".join(row).rstrip() for row in zip(*blocks, strict=True)]
    if notes and not any(cells for _, cells in parts):
        lines = []
    above = [_paragraph(caption)] if caption else []
    return "\n".join([*above, *lines, *map(_paragraph, notes)])


def _markdown(text: str) -> str:
    def escape(words: str) -> str:
        return re.sub(r"[\\`*\[\]<>|&~$#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", words)

    return typeset(text, escape, lambda formula: "$" + formula.replace("|", r"\vert ") + "$")


def to_markdown(columns: list[Column], caption: str, notes: Sequence[str]) -> str:
    """The table as GitHub-flavoured Markdown."""
    stacks = []
    for column in columns:
        header = ": ".join(_markdown(text) for text in (column.group, column.header) if text)
        if column.kind == "text":
            stacks.append([header, ":---", *map(_markdown, column.cells)])
        else:
            stacks.append([header, "---:", *column.joined()])
    body = "\n".join("| " + " | ".join(row) + " |" for row in zip(*stacks, strict=True))
    above = [f"**{_markdown(caption)}**"] if caption else []
    return "\n\n".join([*above, body, *map(_markdown, notes)]) + "\n"


def _html(text: str) -> str:
    return typeset(text, html.escape, lambda formula: html.escape(in_unicode(formula)))


def _heading(text: str, span: int, side: str) -> str:
    wide = f' colspan="{span}"' if span > 1 else ""
    return f'<th{wide} style="text-align:{"center" if span > 1 else side}">{_html(text)}</th>'


def _html_cells(column: Column) -> list[list[str]]:
    first, *second = column.halves()
    if column.kind == "text":
        return [[f'<td style="text-align:left">{_html(cell)}</td>' for cell in first]]
    style = "text-align:right;white-space:nowrap" + (";padding-right:0" if second else "")
    padded = [
        cell + blank.translate(_HTML_BLANKS) for cell, blank in zip(first, column.padding(), strict=True)
    ]
    stacks = [[f'<td style="{style}">{cell}</td>' for cell in padded]]
    for half in second:
        stacks.append([f'<td style="text-align:left;padding-left:0.3em">{cell}</td>' for cell in half])
    return stacks


def to_html(columns: list[Column], caption: str, notes: Sequence[str]) -> str:
    """The table as an HTML fragment."""
    groups = [
        _heading(group, sum(len(column.halves()) for column in members), "center")
        for group, members in groupby(columns, lambda column: column.group)
    ]
    headers = [
        _heading(column.header, len(column.halves()), "left" if column.kind == "text" else "right")
        for column in columns
    ]
    head = [groups, headers] if any(column.group for column in columns) else [headers]
    body = zip(*(stack for column in columns for stack in _html_cells(column)), strict=True)
    lines = [
        # The classes stop a notebook from reading dollar signs as mathematics.
        '<div class="tex2jax_ignore mathjax_ignore"><table style="font-variant-numeric:tabular-nums">',
        *([f"<caption>{_html(caption)}</caption>"] if caption else []),
        "<thead>" + "".join(f"<tr>{''.join(row)}</tr>" for row in head) + "</thead>",
        "<tbody>",
        *(f"<tr>{''.join(row)}</tr>" for row in body),
        "</tbody></table>",
        *(f'<p class="note">{_html(note)}</p>' for note in notes),
        "</div>",
    ]
    return "\n".join(lines) + "\n"
