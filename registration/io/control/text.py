"""Control points as surveyors type them, or as their instruments export them."""

from __future__ import annotations

import re
from collections import Counter
from itertools import takewhile
from typing import TYPE_CHECKING

import numpy as np

from registration.core.arrays import Values
from registration.core.cloud import AXES
from registration.core.control import LAND_COVER, MEASURED, NAME, SIGMA, ControlPoints
from registration.core.crs import parse_crs, units_of
from registration.io.band_units import metres_in
from registration.io.control.columns import Roles, found_roles, given_roles, is_longitude
from registration.io.control.icesat2 import quality_fields, sound_segments
from registration.io.files import FormatError, excerpt, read_bytes
from registration.io.point_fields import SIGMAS, control_attributes, find_field, without_fills
from registration.io.text.cloud import TOTAL, ends_in_sums
from registration.io.text.decoding import Encoding, decode
from registration.io.text.dialect import Dialect, find_delimiter, is_number, unquoted
from registration.io.text.table import Table, filled_lines, parse_table, sample_of

if TYPE_CHECKING:
    from pyproj import CRS

_SUMMARY = re.compile(
    rf'(?i)[\s,;|"]*({TOTAL.pattern}|mean|average|count|summe|mittel(wert)?)(?![^\s,;|":])'
)
_UNIT_WORD = re.compile(
    r"(?i)(?:(?<![a-z])[cm]?m|met(?:er|re)s|(?:us ?)?(?:ft|feet)(?:us)?)(?![a-z])"
)
_DECIMAL = re.compile(r"[-+]?[0-9]\S*[.,]\S*")


def read_typed(
    path: str, crs: CRS | None, height_field: str | None, columns: str | None
) -> ControlPoints:
    notes: list[str] = []
    given = None if columns is None else given_roles(columns)
    table = _table(path, given, notes)
    roles = given or found_roles(table, height_field, notes)
    if max(roles.values()) >= table.width:
        raise FormatError(f"has {table.width} columns, and --columns names more")
    header = table.names or [""] * table.width
    others = {
        name or f"column {c + 1}": c for c, name in enumerate(header) if c not in roles.values()
    }
    if (
        given is None
        and (sigma := find_field(others, SIGMAS))
        and others[sigma] in table.numeric_columns
    ):
        roles[SIGMA] = others.pop(sigma)

    xyz = table.numbers([roles[axis] for axis in AXES])
    xyz[:, 2] = without_fills(xyz[:, 2])
    fields: dict[str, Values] = {
        key: np.array(table.texts(roles[key])) for key in (NAME, LAND_COVER) if key in roles
    }
    if SIGMA in roles:
        fields[SIGMA] = table.numbers([roles[SIGMA]])[:, 0]
    if given is None:
        fields |= {n: np.array(table.texts(c)) for n, c in others.items() if n not in fields}
    attributes = control_attributes(fields, notes)
    if MEASURED[0] in roles:
        measured = table.numbers([roles[key] for key in MEASURED])
        attributes |= dict(zip(MEASURED, measured.T, strict=True))

    says_degrees = re.search(r"(?i)\blon", columns) if columns else is_longitude(header[roles["X"]])
    if crs is None and says_degrees and not (np.abs(xyz[:, :2]) > (360, 90)).any():
        notes.append("The file gives longitude and latitude; WGS 84 was assumed.")
        crs = parse_crs("EPSG:4326")
    height_factor, sigma_factor = _unit_factors(table, roles, crs, notes)
    xyz[:, 2] *= height_factor
    if SIGMA in attributes:
        attributes[SIGMA] = attributes[SIGMA] * sigma_factor
    kept = np.ones(len(xyz), bool)
    if quality_fields(fields):
        kept = sound_segments(fields, np.isfinite(xyz[:, 2]), notes)
    if ends_in_sums(xyz):
        notes.append(f"The last row, {excerpt(table.rows[-1])}, was taken for totals.")
        kept[-1] = False
    attributes = {key: values[kept] for key, values in attributes.items()}
    return ControlPoints(xyz[kept], attributes, crs, path, notes=tuple(notes))


def _table(path: str, given: Roles | None, notes: list[str]) -> Table:
    text, encoding = decode(read_bytes(path))
    lines = text.split("\n")
    filled = filled_lines(lines)
    while len(filled) > 1 and _SUMMARY.match(lines[filled[-1]]):
        notes.append(f"The row {excerpt(lines[filled[-1]])} was taken for totals.")
        lines[filled.pop()] = ""
    table = _parsed(path, lines, encoding, given)
    if encoding.is_guess:
        notes.append("The file is not Unicode; its letters were read as Western European.")
    if skipped := table.commented_rows:
        notes.append(
            f"Rows that begin with #, // or % were taken as comments: {len(skipped):,}, from line"
            f" {skipped[0]}."
        )
    return table


def _parsed(path: str, lines: list[str], encoding: Encoding, given: Roles | None) -> Table:
    """The table as it stands if its columns are accounted for, or else with its words grouped."""
    try:
        table = parse_table(path, "\n".join(lines), encoding)
        if table.names or (
            given
            and {given[axis] for axis in AXES} <= {*table.numeric_columns}
            and table.width == max(given.values()) + 1
        ):
            return table
    except FormatError:
        pass
    return parse_table(path, "\n".join(_with_words_quoted(lines)), encoding)


def _with_words_quoted(lines: list[str]) -> list[str]:
    """Where blanks part the columns, make one cell of a name, and one of a description."""
    filled, dialect = filled_lines(lines), Dialect(None)
    if find_delimiter([lines[index] for index in sample_of(filled)]) is not None:
        return lines
    rows = {}
    for index in filled:
        cells = dialect.split(lines[index])
        starts = [column for column, cell in enumerate(cells) if _DECIMAL.fullmatch(cell)]
        if starts and sum(map(is_number, cells)) > 1:
            rows[index] = cells, starts[0], len(list(takewhile(is_number, cells[starts[0] :])))
    runs = Counter((start, count) for _, start, count in rows.values() if count > 2)
    if 2 * runs.total() < len(rows) or not runs:
        return lines
    usual_start, width = runs.most_common(1)[0][0]
    grouped = {}
    for index, (cells, first, count) in rows.items():
        # A coordinate may have no decimals, or a slip in it.
        start = first if count >= width and usual_start else min(first, usual_start)
        numbers = cells[start : start + width]
        if len(numbers) == 2:  # no height
            numbers += ['""'] * (width - 2)
        if len(numbers) == width:
            name, rest = (
                dialect.quoted(" ".join(map(unquoted, words)))
                for words in (cells[:start], cells[start + width :])
            )
            grouped[index] = [*([name] if usual_start else []), *numbers, rest]
    end = None if any(cells[-1] != '""' for cells in grouped.values()) else -1
    return [
        dialect.join(grouped[i][:end]) if i in grouped else line for i, line in enumerate(lines)
    ]


def _unit_factors(
    table: Table, roles: Roles, crs: CRS | None, notes: list[str]
) -> tuple[float, float]:
    """What brings heights and sigmas to the CRS's unit of height, or else to the unit of x."""
    plan, height, sigma = (_stated_unit(table, roles.get(key)) for key in ("X", "Z", SIGMA))
    wanted = units_of(crs).metres_in_height if crs is not None else metres_in(plan)
    size = metres_in(height)
    factor = size / wanted if size and wanted and abs(size / wanted - 1) > 1e-5 else 1.0
    if factor != 1:
        target = "x and y" if crs is None else "the CRS"
        notes.append(f"Heights were converted from {height} to the unit of {target}.")
    elif crs is None and size not in (None, 1):
        notes.append(
            f"The header gives heights in {height}. They were not converted: unless the survey is"
            " in that unit too, give the control's CRS."
        )
    if (sigma_size := metres_in(sigma)) is None:
        return factor, factor
    return factor, sigma_size / (size / factor if size else wanted or 1.0)


def _stated_unit(table: Table, column: int | None) -> str | None:
    """The unit of length after a column's name, or in a row of units under it."""
    if column is None or table.names is None or table.header_line is None:
        return None
    name = table.names[column]
    texts = re.findall(r"[(\[](.*?)[)\]]", name) + _UNIT_WORD.findall(name)
    for line in table.lines[table.header_line + 1 : table.row_lines[0]]:
        cells = table.dialect.split(line)
        if table.dialect.delimiter is None and len(cells) == table.width - 1:
            cells.insert(0, "")  # A name has no unit.
        texts += map(unquoted, cells[column : column + 1])
    return next((text.strip("()[] ") for text in texts if metres_in(text)), None)
