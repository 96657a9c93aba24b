"""Points as delimited text. A file that was read is written back line for line."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import numpy as np

from registration.core.arrays import Floats, PathLike
from registration.core.cloud import AXES, NORMAL_DIMENSIONS, Cloud
from registration.core.errors import InputError
from registration.io.dimensions import COLOURS, Column, attribute, crs_notes, same_values
from registration.io.files import ROWS_AT_ONCE, excerpt
from registration.io.precision import ample_decimals, exact_decimals
from registration.io.scans import station_notes
from registration.io.text.columns import LONGITUDES, PTS_COLUMNS, axis_word, name_columns
from registration.io.text.decoding import Encoding
from registration.io.text.dialect import Dialect, unquoted
from registration.io.text.table import Table, read_table

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_ANY_DIALECT = (".txt", ".asc")  # suffixes that promise no particular delimiter
_LEADING_ZERO = re.compile(r"0[0-9]+")
TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)
_NORMAL_DECIMALS = 6


@dataclass(frozen=True, eq=False)
class TextLayout:
    """A text file as it was read: its table, and the values of its columns in their order."""

    table: Table
    columns: dict[str, Column]
    attribute_names: frozenset[str]
    in_degrees: bool


def read(path: PathLike) -> Cloud:
    table = read_table(path)
    last = table.dialect.split(table.rows[-1])
    if len(table) == 1 or not any(TOTAL.fullmatch(unquoted(cell).strip()) for cell in last):
        cloud = _cloud_of(table, [])
        if not ends_in_sums(cloud.xyz):
            return cloud
    note = f"The last row, {excerpt(table.rows[-1])}, was taken for totals and is not moved."
    return _cloud_of(replace(table, rows=table.rows[:-1], row_lines=table.row_lines[:-1]), [note])


def ends_in_sums(xyz: Floats) -> bool:
    """Whether the last point is the sum of the others, which are too many for that to be chance."""
    sums = np.nansum(xyz[:-1], axis=0)
    return len(xyz) > 10 and bool(sums.any()) and np.allclose(xyz[-1], sums, 1e-6, 0)


def _cloud_of(table: Table, notes: list[str]) -> Cloud:
    names = name_columns(table, notes)
    columns = dict(zip(names, _values(table, [names.index(axis) for axis in AXES]), strict=True))
    xyz = np.column_stack([columns[axis] for axis in AXES])

    x_name = table.names[names.index("X")] if table.names else ""
    in_degrees = axis_word(x_name) in LONGITUDES and not (np.abs(xyz[:, :2]) > (360, 90)).any()
    if in_degrees:
        notes.append("The file gives longitude and latitude; WGS 84 was assumed.")
    if table.encoding.is_guess:
        notes.append("The file is not Unicode; its letters were read as Western European.")
    if skipped := table.commented_rows:
        notes.append(
            f"Rows that begin with #, // or % were taken as comments and are not moved:"
            f" {len(skipped):,}, from line {skipped[0]}."
        )

    attributes = {name: values.copy() for name, values in columns.items() if name not in AXES}
    last = columns[names[-1]]
    if last.dtype.kind == "U" and not (table.names and table.names[-1]) and (last == "").all():
        del attributes[names[-1]]  # no column, only a delimiter at the end of every row
    layout = TextLayout(table, columns, frozenset(attributes), in_degrees)
    crs = "EPSG:4326" if in_degrees else None
    return Cloud(xyz, attributes, crs, table.path, layout, tuple(notes))  # type: ignore[arg-type]


def write(cloud: Cloud, stream: BinaryIO, suffix: str) -> list[str]:
    columns = dict(zip(AXES, cloud.xyz.T, strict=True))
    columns |= {name: attribute(cloud, name) for name in cloud.attributes if name not in AXES}
    notes = crs_notes(cloud, "Text") + station_notes(cloud, "Text")
    layout, encoding = cloud.layout, Encoding()
    if isinstance(layout, TextLayout):
        table = layout.table
        if (
            suffix in (Path(table.path).suffix.lower(), *_ANY_DIALECT)
            and len(table) == len(cloud)
            and layout.attribute_names <= columns.keys()
        ):
            if layout.in_degrees and cloud.crs == "EPSG:4326":
                notes.clear()
            elif layout.in_degrees:
                notes.append("The header still says longitude and latitude.")
            return notes + _rewrite(layout, layout.columns | columns, stream)
        if table.encoding.is_guess:
            encoding = table.encoding  # gives back the user's bytes even if the guess was wrong
        others = set(range(len(table.lines))) - {*table.row_lines, table.header_line}
        if any(re.search(r"[^\W\d]", table.lines[index]) for index in others):
            notes.append("The titles and comments of the original text were left out.")
    return notes + _write_new(columns, stream, suffix, encoding)


def _values(table: Table, axes: list[int]) -> list[Column]:
    """Each column as numbers if all of it is numbers, and otherwise as text."""
    # Codes such as 007 are text.
    numeric = [
        column
        for column in table.numeric_columns
        if column not in axes
        and not any(_LEADING_ZERO.fullmatch(unquoted(cell)) for cell in table.sample[column])
    ]
    try:
        values = dict(zip(axes + numeric, table.numbers(axes + numeric).T, strict=True))
    except InputError:
        values = dict(zip(axes, table.numbers(axes).T, strict=True))
        for column in numeric:
            with suppress(InputError):
                values[column] = table.numbers([column])[:, 0]
    for column in values.keys() - set(axes):
        if not re.search(f"[eE{table.dialect.decimal}]", "".join(table.sample[column])):
            values[column] = _as_whole_numbers(values[column], table, column)
    return [values[c] if c in values else np.array(table.texts(c)) for c in range(table.width)]


def _as_whole_numbers(values: Column, table: Table, column: int) -> Column:
    """A column in the smallest usual integer type that holds it, if one does."""
    if not (values % 1 == 0).all():
        return values
    for dtype in (np.uint8, np.uint16, np.int32):
        if np.iinfo(dtype).min <= values.min() and values.max() <= np.iinfo(dtype).max:
            return values.astype(dtype)
    if np.abs(values).max() < 2**53:
        return values.astype(np.int64)
    texts = np.array(table.texts(column))  # a double has rounded the longest numbers
    try:
        return texts.astype(np.int64)
    except (ValueError, OverflowError):
        return texts


def _decimals(layout: TextLayout, name: str, values: Column) -> int | None:
    """How many decimals to write: the file's at least, and enough to keep a small move."""
    group = next((group for group in (AXES, NORMAL_DIMENSIONS) if name in group), ())
    was = [layout.columns[n] for n in group if n in layout.columns]
    if not was or any(column.dtype.kind not in "iuf" for column in (values, *was)):
        return None
    table, names = layout.table, list(layout.columns)
    cells = (cell for n in group if n in names for cell in table.sample[names.index(n)])
    written = [len(digits) for cell in cells for digits in re.findall(r"[.,]([0-9]+)", cell)]
    held = [exact_decimals(column.astype(np.float64)) for column in was]
    if None in held:
        return None
    needed = exact_decimals(values.astype(np.float64))
    if needed is None:
        needed = ample_decimals(values) if group == AXES else _NORMAL_DECIMALS
    return max(0, needed, *written, *filter(None, held))


def _rewrite(layout: TextLayout, columns: dict[str, Column], stream: BinaryIO) -> list[str]:
    """Write the original's lines again, with only changed and added cells made anew."""
    table, dialect, names = layout.table, layout.table.dialect, list(layout.columns)
    changed = [name for name in names if not same_values(columns[name], layout.columns[name])]
    added = [name for name in columns if name not in names]
    decimals = {name: _decimals(layout, name, columns[name]) for name in changed}

    lines, notes = list(table.lines), []
    for start in range(0, len(table) if changed or added else 0, ROWS_AT_ONCE):
        part = slice(start, start + ROWS_AT_ONCE)
        cells = dialect.columns(table.rows[part], table.width)
        for name in changed:
            column = names.index(name)
            gap = " " if cells[column][0].startswith(" ") else ""  # as in "1, 2, 3"
            cells[column] = [gap + c for c in dialect.cells(columns[name][part], decimals[name])]
        cells += [dialect.cells(columns[name][part], None) for name in added]
        rows = map(dialect.join, zip(*cells, strict=True))
        for index, row in zip(table.row_lines[part], rows, strict=True):
            lines[index] = row

    if added and table.header_line is not None:
        header = dialect.split(lines[table.header_line])
        if dialect.delimiter and table.names and not table.names[-1]:
            header += [""] * table.width
        kept = header[: table.width] if dialect.delimiter else [lines[table.header_line]]
        lines[table.header_line] = dialect.join([*kept, *map(dialect.quoted, added)])
    elif added:
        notes.append(f"The file has no header; its last columns are {', '.join(added)}.")
    stream.write(table.encoding.mark)
    table.encoding.write(stream, lines)
    return notes


def _write_new(
    columns: dict[str, Column], stream: BinaryIO, suffix: str, encoding: Encoding
) -> list[str]:
    dialect, count = Dialect(_DELIMITERS.get(suffix)), len(columns["X"])
    notes, header = [], dialect.join([dialect.quoted(name) for name in columns])
    if suffix == ".pts":
        usual = [name for name in (*AXES, "Intensity", *COLOURS) if name in columns]
        columns, header = {name: columns[name] for name in usual} | columns, str(count)
        if tuple(columns)[3:] != PTS_COLUMNS.get(len(columns), ()):
            notes.append(f"PTS has no header; the columns are {', '.join(columns)}.")
    decimals = [exact_decimals(values) if n in AXES else None for n, values in columns.items()]
    encoding.write(stream, chain([header], dialect.rows(list(columns.values()), decimals)))
    return notes
