"""Find the header and the first row of a table from the top of its file."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

from ietdmfc.base.exceptions import InputError
from ietdmfc.readers.formats.column_names import fold, times_in
from ietdmfc.readers.formats.numerals import is_missing, is_value
from ietdmfc.readers.formats.splitting import (
    COMMENT,
    SAMPLE_ROWS,
    detect_delimiter,
    filled_length,
    is_comment,
    last_rows,
    split_line,
)

#: Lines at the top of a file that may hold a title, comments and the header.
HEAD_LINES = 1000

_STARTS_AS_NUMBER = re.compile(r"[-+−]?(\.?\d(?!/\D)|inf)", re.IGNORECASE)
_SAMPLE_BYTES = 1 << 18
# Below the names, exports write longer names, shorter names, units and the kind of sample.
_SUBHEADERS = 4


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


@dataclass(frozen=True)
class LayoutHints:
    """What the user said of a table's layout.

    Attributes
    ----------
    delimiter : str or None
    header : int or None
        The line of the names, or 0 if there is none.
    named, usual : iterable of str
        Names that the user gave, and names that columns often have. They tell the header from a title.
    times_across : bool
        Whether the header's names are times.
    """

    delimiter: str | None
    header: int | None
    named: Iterable[str]
    usual: Iterable[str]
    times_across: bool


def _head(data: bytes) -> list[str]:
    end = 0
    for count in range(HEAD_LINES):
        end = data.find(b"\n", end) + 1 or len(data)
        if end == len(data) or (end > _SAMPLE_BYTES and count > SAMPLE_ROWS):
            break
    return data[:end].decode().split("\n")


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
    return split_line(line, delimiter)


def _header(
    lines: Sequence[str], delimiter: str, width: int, valued: frozenset[int], hints: LayoutHints
) -> int:
    """The line number of the header, or 0: the likeliest row of names above the first full row of values."""
    expected = set(map(fold, [*hints.named, *hints.usual]))
    # A name such as "Close AAA" may be spread over two lines, of which the first is the header.
    named = [{fold(name), fold(name.rsplit(" ", 1)[0])} for name in hints.named]
    best, found = (0, 0, 0), 0
    for number, line in enumerate(lines, 1):
        cells = split_line(line, delimiter)
        # pandas numbers the columns that have no names.
        if width > 1 and cells == ["", *map(str, range(width - 1))]:
            return number
        commented = line.lstrip().startswith(COMMENT) and not is_missing(cells[0])
        if len(cells) == width - 1:
            cells = ["", *cells]
        above_values = [cells[column] for column in valued if column < len(cells)]
        values = sum(map(is_value, above_values))
        if valued and values == len(valued) and len(cells) == width and not commented:
            break
        names = _uncommented(line, delimiter) if commented else cells
        folded = set(map(fold, names))
        hits = len(expected & folded)
        if commented:
            eligible = len(names) == width and (hits > 1 or fold(names[0]) in expected)
        else:
            has_words = not all(is_missing(name) or is_value(name) for name in names)
            names_the_values = not valued or not all(map(is_missing, above_values))
            eligible = bool(hits) or (has_words and not values and names_the_values)
        filled = sum(map(bool, names))
        merit = (sum(not folded.isdisjoint(forms) for forms in named), hits, filled)
        if eligible and filled >= min(2, width - 1) and merit >= best:
            best, found = merit, number
    return found


def _header_of_times(lines: Sequence[str], delimiter: str, width: int) -> int:
    """The number of the first line that names two or more times, or that names every column; or else 0."""
    for number, line in enumerate(lines, 1):
        cells = _uncommented(line, delimiter)
        is_full = sum(map(bool, cells)) >= max(width - 1, 2) and not line.startswith(COMMENT)
        if is_full or (len(cells) >= width - 1 and len(times_in(cells)) > 1):
            return number
    return 0


def _first_row(lines: Sequence[str], delimiter: str, width: int, told: bool) -> int:
    """How many lines of title lie above a table that has no header, or that we were ``told`` has none."""
    for count, line in enumerate(lines):
        cells = split_line(line, delimiter)
        if not any(cells) or is_comment(cells, width):
            continue
        holds_data = any(is_value(cell) or (cell and is_missing(cell)) for cell in cells)
        if is_value(cells[0]) or (len(cells) == width and (told or holds_data)):
            return count
    return 0


def _has_row_names(lines: Sequence[str], delimiter: str, full: bool) -> bool:
    """Whether each row begins as R's ``write.table`` begins it.

    Unless some row is ``full``, the extra cell may be a trailing delimiter. Only a quoted row number beside
    bare numbers then tells.
    """
    rows = [line.lstrip() for line in lines[:SAMPLE_ROWS] if line.strip()]
    firsts = [split_line(row, delimiter)[0] for row in rows]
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


def _is_subheader(cells: Sequence[str], valued: frozenset[int], below: Sequence[Sequence[str]]) -> bool:
    """Whether a row has words above the columns of numbers, and nothing that could be data anywhere."""
    above = [cell for column, cell in enumerate(cells) if column in valued]
    if not len(above) == len(valued) > 1 or cells[0].startswith(("#", "% ", "//")):
        return False
    if all(map(is_missing, above)) or any(_STARTS_AS_NUMBER.match(cell) or is_value(cell) for cell in above):
        return False
    words_beside = [
        (column, cell)
        for column, cell in enumerate(cells)
        if column not in valued and not re.fullmatch(r"\W*|[(\[].*", cell)
    ]
    if any(is_value(cell) for _, cell in words_beside):
        return False
    # An id that comes again, or one word such as "failed" in every column, marks a row of data.
    recurs = any(row[column : column + 1] == [cell] for column, cell in words_beside for row in below)
    return not words_beside or (len(set(above)) > 1 and not recurs)


def _renamed(names: list[str], cells: Sequence[str], hints: LayoutHints) -> list[str]:
    """``names`` with what a further line of the header adds to them.

    pandas writes each level of the column names on a line, and below those the names of the index alone.
    """
    expected = set(map(fold, [*hints.named, *hints.usual]))
    cells = [*cells, *[""] * len(names)][: len(names)]
    count = filled_length(cells)
    if all(cells[:count]) and count < len(names):
        return [
            cell if cell and (not name or (fold(cell) in expected and fold(name) not in expected)) else name
            for name, cell in zip(names, cells, strict=True)
        ]
    joined = [f"{name} {cell}".strip() for name, cell in zip(names, cells, strict=True)]
    return [
        long if name and names.count(name) > joined.count(long) else name
        for name, long in zip(names, joined, strict=True)
    ]


def _headless(lines: Sequence[str], delimiter: str, width: int, valued: frozenset[int], told: bool) -> Layout:
    skip = _first_row(lines, delimiter, width, told)
    first = split_line(lines[skip], delimiter)
    notes = []
    if len(first) > 1 and first == list(map(str, range(len(first)))):
        notes.append(
            f"line {skip + 1}, {lines[skip][:40]!r}, was read as data. "
            f"If it numbers the columns, give --header {skip + 1}."
        )
    return Layout(delimiter, ("",) * (width or len(first)), skip, valued, tuple(notes))


def find_layout(data: bytes, name: str, hints: LayoutHints) -> Layout:
    """The layout of the UTF-8 table ``data``, called ``name`` in messages."""
    lines = _head(data)
    delimiter, header = hints.delimiter, hints.header
    # Excel's own way of declaring the delimiter.
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE)
    if declared and declared[1].isascii():
        delimiter = delimiter or declared[1]
        lines[0] = ""
    delimiter = delimiter or detect_delimiter(lines)
    rows, width = last_rows(lines[header:], delimiter)
    valued = _valued(rows, width)
    if header is None and hints.times_across:
        header = _header_of_times(lines, delimiter, width)
    elif header is None:
        header = _header(lines, delimiter, width, valued, hints)
    elif header > len(lines):
        raise InputError(f"{name}: --header {header} is past line {len(lines)}, the last that can hold it.")
    if not header:
        return _headless(lines, delimiter, width, valued, told=hints.header is not None)

    notes = []
    names = _uncommented(lines[header - 1], delimiter)
    names = names[: max(filled_length(names), width, 1)]
    below = [split_line(line, delimiter) for line in lines[header:] if not line.startswith(COMMENT)]
    longest = max([width, *map(len, below)])
    if rows and len(names) > longest:
        notes.append(_long_header(name, header, len(names), longest, delimiter))
    full = any(filled_length(row) == len(row) == width for row in chain(rows, below))
    if len(names) == width - 1 and _has_row_names(lines[header:], delimiter, full):
        names = ["", *names]
        notes.append("each row has one cell more than the header; the first was taken for a row name.")
    elif len(names) >= max(map(filled_length, rows), default=0):
        # A header that is shorter still is refused at the first row that overruns it.
        names += [""] * (width - len(names))

    skip = header
    for line in lines[header : header + _SUBHEADERS]:
        cells = split_line(line, delimiter)
        if not _is_subheader(cells, valued, below[skip - header + _SUBHEADERS :] + rows):
            break
        skip += 1
        names = _renamed(names, cells, hints)
        notes.append(f"line {skip}, {line[:40]!r}, was taken for units or further names, not for data.")
    return Layout(delimiter, tuple(names), skip, valued, tuple(notes))
