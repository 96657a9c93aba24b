"""Which dimension each column of a table of points holds."""

import re
from pathlib import Path

import numpy as np

from registration.core.cloud import AXES, NORMAL_DIMENSIONS
from registration.io.dimensions import COLOURS, bare, pdal_name, unique_names
from registration.io.files import FormatError, excerpt
from registration.io.text.table import Table

# In order of preference, for a file that has both easting and longitude, say.
LONGITUDES = ("longitude", "lon", "long", "lng")
PLAN_NAMES = (
    (("x",), ("y",)),
    (("easting", "eastings", "east", "e"), ("northing", "northings", "north", "n")),
    (LONGITUDES, ("latitude", "lat")),
)
HEIGHT_NAMES = ("z", "elevation", "elev", "height", "h", "altitude", "alt", "level", "rl")
AXIS_NAMES = {*HEIGHT_NAMES, *(name for pair in PLAN_NAMES for names in pair for name in names)}
UNIT = re.compile(r"\(.*?\)|\[.*?\]")
_DECORATED = re.compile(
    r"(?:point|pos|position|coord|utm)?(.+?)(?:coord|coordinate|m|ft|deg|dd)?", re.DOTALL
)
# What follows X, Y and Z in Leica's PTS, by the number of columns.
PTS_COLUMNS = {4: ("Intensity",), 6: COLOURS, 7: ("Intensity", *COLOURS)}
_ADD_HEADER = "put a header above the points that names the columns X, Y and Z"


def name_columns(table: Table, notes: list[str]) -> list[str]:
    """A distinct name for each column, with X, Y and Z among them."""
    axes = _axes_by_name(table) or _axes_by_position(table, notes)
    others = [column for column in range(table.width) if column not in axes]
    names = {column: f"Column{column + 1}" for column in others}
    if table.names:
        names |= {c: pdal_name(table.names[c]) for c in others if table.names[c]}
        initials = {bare(names[column]): column for column in others}
        if {"r", "g", "b"} <= initials.keys():
            names |= {initials[name[0].lower()]: name for name in COLOURS}
    else:
        names |= _guessed_names(table, others, notes)
    names = dict(zip(others, unique_names(names.values(), AXES), strict=True))
    names |= dict(zip(axes, AXES, strict=True))
    return [names[column] for column in range(table.width)]


def axis_word(name: str) -> str:
    """A column's name without its unit and the like: "easting" for "UTM Easting (m)"."""
    word = bare(UNIT.sub("", name))
    decorated = _DECORATED.fullmatch(word)
    return decorated[1] if decorated and word not in AXIS_NAMES else word


def _axes_by_name(table: Table) -> list[int] | None:
    words = [axis_word(name) for name in table.names or []]

    def find(names: tuple[str, ...]) -> int | None:
        word = next((name for name in names if name in words), None)
        if word is not None and words.count(word) > 1:
            raise FormatError(f"{quoted_header(table)} has two columns called {word}; rename one")
        return None if word is None else words.index(word)

    for east_names, north_names in PLAN_NAMES:
        x, y = find(east_names), find(north_names)
        if x is None or y is None:
            continue
        z = find(HEIGHT_NAMES)
        if z is None:
            raise FormatError(f"{quoted_header(table)} names no column of heights; call it Z")
        return [x, y, z]
    return None


def quoted_header(table: Table) -> str:
    index = table.header_line or 0
    return f"line {index + 1}: the header {excerpt(table.lines[index])}"


def _axes_by_position(table: Table, notes: list[str]) -> list[int]:
    numeric = table.numeric_columns
    if len(numeric) < 3:
        raise FormatError(
            f"line {table.row_lines[0] + 1}: {excerpt(table.rows[0])} does not hold the three"
            " numbers X, Y and Z"
        )
    refuse_unmatched_header(table)
    if len(numeric) > 3 and len(table) > 1:
        first, second = (
            np.array([table.dialect.number(cell) for cell in table.sample[column]], dtype=float)
            for column in numeric[:2]
        )
        if (first == first.round()).all() and (np.diff(first) > 0).all() and (second % 1).any():
            raise FormatError(
                f"line {table.row_lines[0] + 1}: {excerpt(table.rows[0])} may begin with a point"
                f" number or with X; {_ADD_HEADER}"
            )
    if numeric[:3] != [0, 1, 2] or table.names:
        x, y, z = (column + 1 for column in numeric[:3])
        notes.append(f"No header names X, Y and Z, so columns {x}, {y} and {z} were taken.")
    return numeric[:3]


def refuse_unmatched_header(table: Table) -> None:
    """Refuse a line that names axes, unless it begins with X, Y and Z in that order."""
    for index, line in enumerate(table.lines[: table.row_lines[0]]):
        words = [axis_word(word) for word in re.split(r"[\s,;|]+", line) if bare(word)]
        if len(AXIS_NAMES.intersection(words)) > 1 and words[:3] != ["x", "y", "z"]:
            raise FormatError(
                f"line {index + 1}: {excerpt(line)} cannot be matched to the {table.width}"
                " columns; give each one word, with X, Y and Z among them"
            )


def _guessed_names(table: Table, others: list[int], notes: list[str]) -> dict[int, str]:
    """Names for columns with no header: PTS's own, or normals, which a move must rotate."""
    for first in others:
        columns = [first, first + 1, first + 2]
        if set(columns) <= set(others) & set(table.numeric_columns):
            cells = [[table.dialect.number(cell) for cell in table.sample[c]] for c in columns]
            lengths = np.linalg.norm(np.array(cells, dtype=float), axis=0)
            lengths = lengths[lengths > 0]
            if len(lengths) and (np.abs(lengths - 1) < 0.01).all():
                notes.append(f"Columns {first + 1} to {first + 3} were taken to be normals.")
                return dict(zip(columns, NORMAL_DIMENSIONS, strict=True))
    if Path(table.path).suffix.lower() == ".pts":
        return dict(zip(others, PTS_COLUMNS.get(table.width, ()), strict=False))
    return {}
