"""Text files and tables, as people and spreadsheets save them."""

import csv
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from registration.core.arrays import Floats, PathLike
from registration.core.errors import InputError
from registration.io.files import FormatError, excerpt, read_bytes, reading
from registration.io.remote.urls import located
from registration.io.text.decoding import Encoding, decode
from registration.io.text.dialect import (
    SPREADSHEET_ERROR,
    Dialect,
    find_decimal_mark,
    find_delimiter,
    is_missing,
    is_number,
    unquoted,
)

_COMMENT = re.compile(rf"\s*(?!{SPREADSHEET_ERROR})(#|//|%)+")
_BLANK_OR_COMMENT = re.compile(rf'[\s,;|"]*$|{_COMMENT.pattern}')
_COUNT = re.compile(r"\s*([0-9]{1,15})[\s,;]*")
_SAMPLE_SIZE = 100
_Item = TypeVar("_Item")


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of equal width, among the other lines of their file.

    Attributes:
        names: One for each column, or None where the file has no header.
        rows: The text of each row.
        lines: Every line of the file: titles, header, comments, blanks and rows.
        row_lines: The index in `lines` of each row.
        header_line: The index in `lines` of the header.
    """

    path: str
    names: list[str] | None
    width: int
    rows: list[str]
    lines: list[str]
    row_lines: list[int]
    header_line: int | None
    dialect: Dialect
    encoding: Encoding

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def sample(self) -> list[tuple[str, ...]]:
        """For each column, its cells in some rows from all over the file."""
        return list(zip(*map(self.dialect.split, sample_of(self.rows)), strict=False))

    @cached_property
    def numeric_columns(self) -> list[int]:
        """The columns that hold more numbers than text."""
        return [index for index, cells in enumerate(self.sample) if _mostly_numbers(cells)]

    @property
    def commented_rows(self) -> list[int]:
        """The numbers of the lines that would be rows, but for a comment mark."""
        if len(self.lines) == len(self) + (self.header_line is not None):
            return []
        return [
            index + 1
            for index, line in enumerate(self.lines)
            if _COMMENT.match(line)
            and len(cells := self.dialect.split(line.lstrip("#/% "))) == self.width
            and sum(map(is_number, cells)) > 1
        ]

    def texts(self, column: int) -> list[str]:
        return [unquoted(self.dialect.split(row)[column]) for row in self.rows]

    def numbers(self, columns: Sequence[int] | None = None) -> Floats:
        """The values of these columns, or else of all. An empty cell is NaN."""
        columns = range(self.width) if columns is None else columns
        try:
            return self._plain_numbers(columns)
        except ValueError:
            pass
        values = np.empty((len(self), len(columns)))
        for index, row in enumerate(self.rows):
            cells = self.dialect.split(row)
            numbers = [self.dialect.number(cells[column]) for column in columns]
            if None in numbers:
                raise self._not_a_number(index, cells[columns[numbers.index(None)]])
            values[index] = numbers
        return values

    def _plain_numbers(self, columns: Sequence[int]) -> Floats:
        """The values by NumPy's parser, which is many times faster but knows only one spelling."""
        rows, delimiter = self.rows, self.dialect.delimiter
        if self.dialect.decimal == ",":
            if delimiter == ",":
                raise ValueError("the decimal commas are inside quotes")
            # A point becomes a comma, so that NumPy refuses it and the slow way judges it.
            rows = "\0".join(rows).translate(str.maketrans(",.", ".,")).split("\0")
        return np.loadtxt(
            rows, delimiter=delimiter, usecols=columns, comments=None, quotechar='"', ndmin=2
        ).reshape(len(rows), len(columns))

    def _not_a_number(self, row: int, cell: str) -> InputError:
        where = f"{self.path}: line {_line_number(self.lines, self.row_lines[row])}"
        shown = excerpt(unquoted(cell))
        if is_number(cell):
            return InputError(
                f"{where}: {shown} differs from the other numbers, whose decimal mark is"
                f" {self.dialect.decimal!r}; use one mark throughout"
            )
        return InputError(f"{where}: {shown} is not a number; correct it or delete the line")


def read_text(path: PathLike) -> str:
    """A user's text file, whatever its encoding, with every line ending as a line feed."""
    with reading(path):
        return decode(read_bytes(path))[0]


def read_table(path: PathLike) -> Table:
    """A table of at least one row, most of whose cells are numbers."""
    with reading(path):
        return parse_table(str(located(path)), *decode(read_bytes(path)))


def parse_table(path: str, text: str, encoding: Encoding) -> Table:
    lines = text.removesuffix("\n").split("\n")
    filled = filled_lines(lines)
    delimiter = find_delimiter([lines[index] for index in sample_of(filled)])
    if delimiter and '"' in text and any(line.count('"') % 2 for line in lines):
        lines = _join_quoted_lines(lines, delimiter)
        filled = filled_lines(lines)
    dialect = Dialect(delimiter)

    sample = {index: dialect.split(lines[index]) for index in sample_of(filled)}
    start = _first_row(lines, filled, list(sample.values()), dialect)
    row_lines = _without_counts(lines, filled[:start], filled[start:])
    sample = {index: dialect.split(lines[index]) for index in sample_of(row_lines)}
    width = Counter(map(len, sample.values())).most_common(1)[0][0]
    # Some programs leave off the empty cells at the end of a row.
    widest = max(len(trimmed(cells)) for cells in sample.values())
    header_line, names = _find_header(lines[: row_lines[0]], dialect, width, max(width, widest))
    width = len(names) if names else width

    dialect = Dialect(delimiter, find_decimal_mark(sample, delimiter))
    rows = _even_rows(lines, row_lines, dialect, width, list(sample.values()))
    return Table(path, names, width, rows, lines, row_lines, header_line, dialect, encoding)


def sample_of(items: list[_Item]) -> list[_Item]:
    """The first hundred items, and about as many from all over the rest."""
    step = max(1, len(items) // _SAMPLE_SIZE)
    return items[:_SAMPLE_SIZE] + items[_SAMPLE_SIZE::step]


def filled_lines(lines: list[str]) -> list[int]:
    """The indices of the lines that are neither blank nor comments."""
    return [index for index, found in enumerate(map(_BLANK_OR_COMMENT.match, lines)) if not found]


def trimmed(cells: list[str]) -> list[str]:
    """The cells, less any empty ones at the end."""
    while cells and not unquoted(cells[-1]):
        cells = cells[:-1]
    return cells


def _mostly_numbers(cells: Sequence[str]) -> bool:
    given = [cell for cell in cells if not is_missing(cell)]
    if not given:
        return any("nan" in cell.lower() for cell in cells)
    return 2 * sum(map(is_number, given)) > len(given)


def _line_number(lines: list[str], index: int) -> int:
    """The number that an editor shows for a line, since quoted cells may span several."""
    return index + 1 + sum(line.count("\n") for line in lines[:index])


def _join_quoted_lines(lines: list[str], delimiter: str) -> list[str]:
    """Make one line of each row that has a line break inside quotes."""
    reader = csv.reader(lines, delimiter=delimiter, strict=True)
    joined, start = [], 0
    try:
        for _ in reader:
            joined.append("\n".join(lines[start : reader.line_num]))
            start = reader.line_num
    except csv.Error:
        raise FormatError(f"line {start + 1}: a quotation mark is not closed; close it") from None
    return joined


def _first_row(
    lines: list[str], filled: list[int], sample: list[list[str]], dialect: Dialect
) -> int:
    """How many of the filled lines are titles and headers."""
    counts = Counter(i for cells in sample for i, cell in enumerate(cells) if is_number(cell))
    usual = [column for column, count in counts.items() if 2 * count >= max(counts.values())]
    for position, index in enumerate(filled if usual else []):
        cells = dialect.split(lines[index])
        if lines[index].strip() == dialect.join(["", *map(str, range(len(cells) - 1))]) != "":
            continue  # the header that pandas gives to unnamed columns
        given = [cells[column] for column in usual if column < len(cells)]
        given = [cell for cell in given if unquoted(cell).strip("-")]
        numbers = sum(is_number(cell) or is_missing(cell) for cell in given)
        # A row with a slip in it must be refused later, not skipped here as a title.
        has_gaps = numbers and not any(map(_is_word, cells)) and not _COUNT.fullmatch(lines[index])
        if numbers >= min(2, len(usual)) or has_gaps:
            return position
    raise FormatError("the file holds no rows of numbers")


def _is_word(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell))


def _without_counts(lines: list[str], above: list[int], row_lines: list[int]) -> list[int]:
    """The indices of the rows, less the lines that give their count, as PTS has."""
    first = _COUNT.fullmatch(lines[above[-1]]) if above else None
    if first is None:
        return row_lines
    counts = {i: int(found[1]) for i in row_lines if (found := _COUNT.fullmatch(lines[i]))}
    claimed, held = int(first[1]) + sum(counts.values()), len(row_lines) - len(counts)
    if claimed > held or not held:
        raise FormatError(
            f"truncated: line {above[-1] + 1} announces {claimed:,} rows and the file holds"
            f" {held:,}; if that line is no count, delete it"
        )
    return [index for index in row_lines if index not in counts]


def _find_header(
    above: list[str], dialect: Dialect, width: int, widest: int
) -> tuple[int | None, list[str] | None]:
    """The last line above the rows that names each column, rather than giving its unit."""
    found: tuple[int | None, list[str] | None] = None, None
    for index in reversed(range(len(above))):
        line = above[index]
        spellings = [dialect.split(_COMMENT.sub("", line, 1) if _COMMENT.match(line) else line)]
        if dialect.delimiter in (None, "\t"):
            bare = line.lstrip("#/% ").strip()
            # Names may hold blanks, as in "X (m)", or be parted otherwise than the rows.
            spellings += [re.split(gap, bare) for gap in (r"\s+(?![\s(\[])", r"\s\s+|\t", "[,;]")]
        for cells in spellings:
            names = [unquoted(cell).strip() for cell in trimmed(cells)]
            given = [name for name in names if name]
            if len(names) == width - 1 and all(cell.startswith('"') for cell in cells):
                names.insert(0, "")  # R does not name its column of row names
            elif dialect.delimiter and len(names) < width:
                names += [""] * (width - len(names))
            fits = width <= len(names) and (dialect.delimiter or len(names) <= widest)
            if fits and 2 * len(given) > len(names) > 2 * sum(map(is_number, given)):
                if len(set(given)) == len(given):
                    return index, names
                found = index, names
    return found


def _even_rows(
    lines: list[str], row_lines: list[int], dialect: Dialect, width: int, sample: list[list[str]]
) -> list[str]:
    """The rows, each with `width` cells. Only empty cells are added or taken away."""
    rows, delimiter = [lines[index] for index in row_lines], dialect.delimiter
    if delimiter:
        uneven = [i for i, row in enumerate(rows) if row.count(delimiter) != width - 1]
    else:
        uneven = [i for i, row in enumerate(rows) if len(row.split()) != width]
    # A delimiter inside quotes can make up for a missing one.
    uneven += [i for i, row in enumerate(rows) if '"' in row and len(dialect.split(row)) != width]
    # A row that ends before a column which is a number everywhere else was cut short.
    required = 0
    for column in range(width):
        absent = sum(column >= len(cells) or is_missing(cells[column]) for cells in sample)
        if absent < 2 and _mostly_numbers([c[column] for c in sample if column < len(c)]):
            required = column + 1
    for index in sorted(set(uneven)):
        cells = dialect.split(rows[index])
        if len(cells) < (required or width) or len(trimmed(cells)) > width:
            raise FormatError(
                f"line {_line_number(lines, row_lines[index])}: {excerpt(rows[index])} has"
                f" {len(cells)} values where {width} are expected; correct or delete the line"
            )
        rows[index] = dialect.join((cells + [dialect.quoted("")] * width)[:width])
    return rows


def sniff_dialect(lines: list[str], rows: list[int], others: Mapping[int, str] = {}) -> Dialect:
    """The dialect of the lines at the indices `rows`. `others` has further cells, by index."""
    delimiter = find_delimiter([lines[index] for index in sample_of(rows)])
    sample = {index: Dialect(delimiter).split(lines[index]) for index in sample_of(rows)}
    sample |= {index: [cell] for index, cell in others.items()}
    return Dialect(delimiter, find_decimal_mark(sample, delimiter))
