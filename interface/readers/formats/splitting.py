"""Split lines into cells, and find the delimiter that does so best."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain

from ietdmfc.readers.formats.numerals import is_missing, is_value

# In order of precedence: a comma or a space is often part of a cell, a tab hardly ever.
DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
COMMENT = ("#", "%", "//", "```")
#: How many rows a judgement of the layout rests on.
SAMPLE_ROWS = 40


def is_comment(cells: Sequence[str], width: int) -> bool:
    """Whether a row is a comment. A full row that begins ``#7`` or ``#N/A`` is data."""
    first = cells[0].lstrip()
    return first.startswith(COMMENT) and (len(cells) != width or first.startswith(("# ", "% ")))


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line, without padding."""
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells] or [""]


def filled_length(cells: Sequence[str]) -> int:
    """The length of a row without its trailing blanks."""
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1]), 0)


def last_rows(lines: Sequence[str], delimiter: str) -> tuple[list[list[str]], int]:
    """The last rows of ``lines`` that hold a value, which a title cannot outvote, and their usual length."""
    rows = []
    for line in reversed(lines):
        cells = split_line(line, delimiter)
        if not line.lstrip().startswith(("# ", "% ")) and any(map(is_value, cells)):
            rows.append(cells)
        if len(rows) == SAMPLE_ROWS:
            break
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    return [row for row in rows if len(row) == width], width


def _weight(cell: str) -> int:
    """The characters of a value. A comma after a time of day is likelier a delimiter than a decimal mark."""
    return len(re.sub("[ ,]" if ":" in cell else " ", "", cell)) if is_value(cell) else 0


def _is_data(cells: Sequence[str]) -> bool:
    """Whether most of ``cells`` are values or are marked as missing."""
    marked = sum(is_value(cell) or (bool(cell) and is_missing(cell)) for cell in cells)
    return any(map(is_value, cells)) and 2 * marked > len(cells)


def _best_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that leaves the most characters in cells that are numbers or dates."""
    present = [mark for mark in DELIMITERS.values() if any(mark in line for line in lines) or mark == " "]
    # A row of numbers is no header, even if a semicolon in its id hides them from a split at semicolons.
    wordy = [
        line
        for line in lines[:SAMPLE_ROWS]
        if not line.startswith(COMMENT) and not any(_is_data(split_line(line, mark)) for mark in present)
    ]

    def merit(delimiter: str) -> tuple[bool, int]:
        rows, width = last_rows(lines, delimiter)
        if width < 2:
            return False, 0
        split = (split_line(line, delimiter) for line in wordy)
        # R leaves the column of row names out of the header.
        headed = any(len(row) >= max(2, width - 1) and not any(map(is_value, row)) for row in split)
        # Spaces and commas part the words of a title too, so they prove little.
        found = sum(map(_weight, chain.from_iterable(rows)))
        return headed and delimiter not in " ,", found

    merits = {delimiter: merit(delimiter) for delimiter in present}
    best = max(merits, key=merits.__getitem__)
    if merits[best][1]:
        return best
    return present[0] if len(present) > 1 else ","


def _aligned_by_tabs(lines: Sequence[str]) -> bool:
    """Whether runs of tabs only line the columns up: every row then has one word for each name above it."""
    rows = [split_line(line, "\t") for line in lines if "\t" in line.strip() and not line.startswith(COMMENT)]
    words = [[cell for cell in row if cell] for row in rows]
    return (
        len(set(map(filled_length, rows))) > 1
        and len(set(map(len, rows))) > 1
        and len(set(map(len, words))) == 1
        and not any(map(is_value, words[0]))
        and not any(" " in word for row in words for word in row)
    )


def detect_delimiter(lines: Sequence[str]) -> str:
    """The delimiter of the table that ``lines`` begin. A space stands for any run of spaces and tabs."""
    delimiter = _best_delimiter(lines)
    return " " if delimiter == "\t" and _aligned_by_tabs(lines) else delimiter
