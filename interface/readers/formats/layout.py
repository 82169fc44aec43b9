"""Find the delimiter, the header and the first row of a table from the top of its file."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from unicodedata import normalize

from ietdmfc.base.exceptions import InputError
from ietdmfc.readers.formats.numerals import is_missing, is_timestamp, is_value

# In order of precedence: a comma or a space is often part of a cell, a tab hardly ever.
DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
COMMENT = ("#", "%", "//", "```")
#: Lines at the top of a file that may hold a title, comments and the header.
HEAD_LINES = 1000

_UNITS = re.compile(r"(?<=.)\s*[(\[]\D[^(\[]*[)\]]$")
_SAMPLE_BYTES = 1 << 18
_SAMPLE_ROWS = 40
# Loggers write the units below the names, and some the kind of sample below those.
_UNIT_ROWS = 2


@dataclass(frozen=True)
class Layout:
    """Where a table lies in its file.

    Attributes
    ----------
    delimiter : str
        A space stands for any run of spaces and tabs.
    names : tuple of str
        One for each column; empty where a column has none.
    skip : int
        Lines above the first row.
    valued : frozenset of int
        Columns that hold mostly numbers or dates.
    notes : tuple of str
        What was assumed.
    """

    delimiter: str
    names: tuple[str, ...]
    skip: int
    valued: frozenset[int]
    notes: tuple[str, ...]


def fold(name: str) -> str:
    """A column name without its letter case, spacing and trailing units: ``"X_1 (m)"`` gives ``"x1"``."""
    return re.sub(r"[\s_]+", "", _UNITS.sub("", normalize("NFKC", name).strip())).casefold()


def times_in(names: Sequence[str]) -> dict[int, str]:
    """The time that each of ``names`` stands for, by column, in a header whose names are times.

    Exports decorate them, as ``X2001``, ``week_3`` or ``2001 [YR2001]``. Bare times outrank decorated ones,
    and otherwise the commonest prefix is taken.
    """
    by_prefix: dict[str, dict[int, str]] = {}
    for column, name in enumerate(names):
        bare = re.sub(r"\s*\[.*\]$", "", name.strip())
        prefix = "" if is_value(bare) else re.split(r"-?[0-9]", bare)[0]
        if is_value(bare[len(prefix) :]):
            by_prefix.setdefault(prefix, {})[column] = bare[len(prefix) :]
    if len(by_prefix.get("", ())) > 1:
        return by_prefix[""]
    return max(by_prefix.values(), key=len, default={})


def holds_times(names: Sequence[str]) -> bool:
    """Whether a line looks like a header of times: three or more dates, or as many rising numbers."""
    times = list(times_in(names).values())
    if len(times) < 3:
        return False
    if all(map(is_timestamp, times)):
        return True
    try:
        return all(float(earlier) < float(later) for earlier, later in pairwise(times))
    except ValueError:
        return False


def is_comment(cells: Sequence[str], width: int) -> bool:
    """Whether a row is a comment. A full row that begins ``#7`` or ``#N/A`` is data."""
    first = cells[0].lstrip()
    return first.startswith(COMMENT) and (len(cells) != width or first.startswith(("# ", "% ")))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells] or [""]


def _filled(cells: Sequence[str]) -> int:
    """The length of a row without its trailing blanks."""
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1]), 0)


def _head(data: bytes) -> list[str]:
    end = 0
    for count in range(HEAD_LINES):
        end = data.find(b"\n", end) + 1 or len(data)
        if end == len(data) or (end > _SAMPLE_BYTES and count > _SAMPLE_ROWS):
            break
    return data[:end].decode().split("\n")


def _body(lines: Sequence[str], delimiter: str) -> tuple[list[list[str]], int]:
    """The last rows of ``lines`` that hold a value, which a title cannot outvote, and their usual length."""
    rows = []
    for line in reversed(lines):
        cells = _split(line, delimiter)
        if not line.lstrip().startswith(("# ", "% ")) and any(map(is_value, cells)):
            rows.append(cells)
        if len(rows) == _SAMPLE_ROWS:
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


def _delimiter(lines: Sequence[str]) -> str:
    """The delimiter that leaves the most characters in cells that are numbers or dates."""
    present = [mark for mark in DELIMITERS.values() if any(mark in line for line in lines) or mark == " "]
    # A row of numbers is no header, even if a semicolon in its id hides them from a split at semicolons.
    wordy = [
        line
        for line in lines[:_SAMPLE_ROWS]
        if not line.startswith(COMMENT) and not any(_is_data(_split(line, mark)) for mark in present)
    ]

    def merit(delimiter: str) -> tuple[bool, int]:
        rows, width = _body(lines, delimiter)
        if width < 2:
            return False, 0
        split = (_split(line, delimiter) for line in wordy)
        # R leaves the column of row names out of the header.
        headed = any(len(row) >= max(2, width - 1) and not any(map(is_value, row)) for row in split)
        # Spaces and commas part the words of a title too, so they prove little.
        found = sum(map(_weight, chain.from_iterable(rows)))
        return headed and delimiter not in " ,", found

    merits = {delimiter: merit(delimiter) for delimiter in present}
    best = max(merits, key=merits.__getitem__)
    return best if merits[best][1] else present[0] if len(present) > 1 else ","


def _aligned_by_tabs(lines: Sequence[str]) -> bool:
    """Whether runs of tabs only line the columns up: every row then has one word for each name above it."""
    rows = [_split(line, "\t") for line in lines if "\t" in line.strip() and not line.startswith(COMMENT)]
    words = [[cell for cell in row if cell] for row in rows]
    return (
        len(set(map(_filled, rows))) > 1
        and len(set(map(len, rows))) > 1
        and len(set(map(len, words))) == 1
        and not any(map(is_value, words[0]))
        and not any(" " in word for row in words for word in row)
    )


def _valued(rows: Sequence[Sequence[str]], width: int) -> frozenset[int]:
    def mostly_values(column: int) -> bool:
        votes = [is_value(row[column]) for row in rows if not is_missing(row[column])]
        return bool(votes) and 2 * sum(votes) >= len(votes)

    return frozenset(filter(mostly_values, range(width)))


def _uncommented(line: str, delimiter: str) -> list[str]:
    """The cells of a header, which NumPy and MATLAB users write as a comment."""
    line = re.sub(r"^\s*[#%]+\s*(?=[^\W\d])", "", line)
    if delimiter == " " and '"' not in line:
        # A unit in brackets belongs to the name before it.
        line = re.sub(r"(\w)\s+([(\[][^()\[\]]*[)\]])", lambda m: m[1] + "".join(m[2].split()), line)
    return _split(line, delimiter)


def _header(
    lines: Sequence[str], delimiter: str, width: int, valued: frozenset[int], expected: set[str]
) -> int:
    """The line number of the header, or 0: the likeliest row of names above the first full row of values."""
    best, found = (0, 0), 0
    for number, line in enumerate(lines, 1):
        cells = _split(line, delimiter)
        if width > 1 and cells == ["", *map(str, range(width - 1))]:
            return number
        commented = line.lstrip().startswith(COMMENT) and not is_missing(cells[0])
        if len(cells) == width - 1:
            cells = ["", *cells]
        values = sum(is_value(cells[column]) for column in valued if column < len(cells))
        names = _uncommented(line, delimiter) if commented else cells
        hits = len(expected.intersection(map(fold, names)))
        words = sum(not is_missing(name) and not is_value(name) for name in names)
        if valued and values == len(valued) and len(cells) == width and not commented:
            break
        named = sum(map(bool, names))
        if commented:
            eligible = len(names) == width and (hits > 1 or fold(names[0]) in expected)
        else:
            worded = any(not is_missing(cells[column]) for column in valued if column < len(cells))
            eligible = bool(hits or (words and not values and (worded or not valued)))
        if eligible and named >= min(2, width - 1) and (hits, named) >= best:
            best, found = (hits, named), number
    return found


def _header_of_times(lines: Sequence[str], delimiter: str, width: int) -> int:
    """The number of the first full line that names two or more times, or 0."""
    for number, line in enumerate(lines, 1):
        cells = _uncommented(line, delimiter)
        if len(cells) >= width - 1 and len(times_in(cells)) > 1:
            return number
    return 0


def _first_row(lines: Sequence[str], delimiter: str, width: int, told: bool) -> int:
    """How many lines of title lie above a table that has no header, or that we were ``told`` has none."""
    for count, line in enumerate(lines):
        cells = _split(line, delimiter)
        if any(cells) and not is_comment(cells, width):
            gaps = len(cells) == width and any(cell and is_missing(cell) for cell in cells)
            if gaps or is_value(cells[0]) or (len(cells) == width and (told or any(map(is_value, cells)))):
                return count
    return 0


def _has_row_names(lines: Sequence[str], delimiter: str, full: bool) -> bool:
    """Whether each row begins as R's ``write.table`` begins it.

    Unless some row is ``full``, the extra cell may be a trailing delimiter. Only a quoted row number beside
    bare numbers then tells.
    """
    rows = [line.lstrip() for line in lines[:_SAMPLE_ROWS] if line.strip()]
    firsts = [_split(row, delimiter)[0] for row in rows]
    if all(row.startswith('"') for row in rows):
        bare = any(is_value(cell.strip()) for cell in rows[0].split(delimiter))
        return len(set(firsts)) == len(firsts) and (full or (bare and all(map(str.isdigit, firsts))))
    return full and delimiter != "," and firsts == [str(count + 1) for count in range(len(firsts))]


def _long_header(name: str, header: int, names: int, cells: int, delimiter: str) -> str:
    """The note on a header with more names than any row has cells. Under spaces that is refused."""
    found = f"line {header} has {names} names, but the rows have {cells} cells."
    remedy = "If a name holds the delimiter, the columns after it have shifted: put it in quotation marks"
    if delimiter == " ":
        raise InputError(f"{name}: {found} {remedy}, or give --header 0 and the columns by position.")
    return f"{found} The last were taken for empty columns. {remedy}."


def _holds_units(cells: Sequence[str], valued: frozenset[int]) -> bool:
    """Whether a row has words above the columns of numbers, and nothing that could be data anywhere."""
    above = [cell for column, cell in enumerate(cells) if column in valued]
    beside = [cell for column, cell in enumerate(cells) if column not in valued]
    return (
        len(above) == len(valued) > 1
        and not cells[0].startswith(("#", "% ", "//"))
        and not all(map(is_missing, above))
        and not any(
            re.match(r"[-+−]?(\.?\d(?!/\D)|inf)", cell, re.IGNORECASE) or is_value(cell) for cell in above
        )
        and all(re.fullmatch(r"\W*|[(\[].*", cell) for cell in beside)
    )


def find_layout(
    data: bytes,
    name: str,
    delimiter: str | None,
    header: int | None,
    expected: Iterable[str],
    times_across: bool,
) -> Layout:
    """The layout of the UTF-8 table ``data``, called ``name`` in messages.

    ``delimiter`` and ``header`` (a line number, 0 for none) are found unless they are given. ``expected``
    holds likely column names, which tell the header from a title or a row of units.
    """
    lines = _head(data)
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE)
    if declared and declared[1].isascii():
        delimiter, lines[0] = delimiter or declared[1], ""
    if delimiter is None:
        delimiter = _delimiter(lines)
        if delimiter == "\t" and _aligned_by_tabs(lines):
            delimiter = " "
    rows, width = _body(lines[header:], delimiter)
    valued = _valued(rows, width)
    notes, told = [], header is not None
    if header is None and times_across:
        header = _header_of_times(lines, delimiter, width)
    elif header is None:
        header = _header(lines, delimiter, width, valued, set(map(fold, expected)))
    elif header > len(lines):
        raise InputError(f"{name}: --header {header} is past line {len(lines)}, the last that can hold it.")
    if not header:
        skip = _first_row(lines, delimiter, width, told)
        first = _split(lines[skip], delimiter)
        if len(first) > 1 and first == list(map(str, range(len(first)))):
            notes.append(
                f"line {skip + 1}, {lines[skip][:40]!r}, was read as data. "
                f"If it numbers the columns, give --header {skip + 1}."
            )
        return Layout(delimiter, ("",) * (width or len(first)), skip, valued, tuple(notes))
    names = _uncommented(lines[header - 1], delimiter)
    names = names[: max(_filled(names), width, 1)]
    used = max(map(_filled, rows), default=0)
    split = [_split(line, delimiter) for line in lines[header:] if not line.startswith(COMMENT)]
    longest = max(map(len, split), default=0)
    if rows and len(names) > max(longest, width):
        notes.append(_long_header(name, header, len(names), max(longest, width), delimiter))
    full = any(_filled(row) == len(row) == width for row in chain(rows, split))
    if len(names) == width - 1 and _has_row_names(lines[header:], delimiter, full):
        names = ["", *names]
        notes.append("each row has one cell more than the header; the first was taken for a row name.")
    elif len(names) >= used:
        names += [""] * (width - len(names))
    # A header that is still too short is refused at the first row that overruns it.
    skip = header
    while skip < min(header + _UNIT_ROWS, len(lines)) and _holds_units(
        _split(lines[skip], delimiter), valued
    ):
        notes.append(f"line {skip + 1}, {lines[skip][:40]!r}, was taken for units and left out.")
        skip += 1
    return Layout(delimiter, tuple(names), skip, valued, tuple(notes))
