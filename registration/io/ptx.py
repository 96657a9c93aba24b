"""Leica's PTX: for each scan, a header and then every cell of its grid, column by column."""

from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from registration.core.arrays import Floats, Indices, PathLike
from registration.core.cloud import Cloud
from registration.core.motion import move_points
from registration.core.station import GRID_DIMENSIONS, Station
from registration.io.dimensions import (
    COLOURS,
    Column,
    crs_notes,
    exactly_as,
    numeric_attributes,
    same_values,
    shares,
)
from registration.io.files import ROWS_AT_ONCE
from registration.io.precision import ample_decimals, exact_decimals
from registration.io.ptx_text import PtxScan, header_lines, parse_scans
from registration.io.scans import join_scans, order_notes, split_by_station, station_notes
from registration.io.station_poses import carries, in_frame, without_stretch
from registration.io.text.columns import PTS_COLUMNS
from registration.io.text.decoding import Encoding
from registration.io.text.dialect import Dialect

_NO_INTENSITY = 0.5  # what Cyclone gives a missed return
_MOST_CELLS_FOR_A_POINT = 100


@dataclass(frozen=True, eq=False)
class _Grid:
    """`points` is the row of the cloud in each cell, or -1."""

    columns: int
    rows: int
    points: Indices


def read(path: PathLike) -> Cloud:
    return join_scans(
        [
            Cloud(
                move_points(scan.matrix, scan.points),
                _dimensions(scan),
                name=str(path),
                layout=scan,
                stations=(Station(scan.pose),),
            )
            for scan in parse_scans(path)
        ]
    )


def write(cloud: Cloud, stream: BinaryIO, suffix: str) -> list[str]:
    notes = crs_notes(cloud, "PTX") + station_notes(cloud, "PTX", None) + order_notes(cloud)
    parts = split_by_station(cloud)
    first = next((part.layout for part in parts if isinstance(part.layout, PtxScan)), None)
    dialect, encoding = (first.dialect, first.encoding) if first else (Dialect(None), Encoding())
    if first and first.has_comments:
        notes.append("The comments of the original were left out.")
    stream.write(encoding.mark)
    for part in parts:
        if len(part) or isinstance(part.layout, PtxScan):
            _write_scan(part, stream, dialect, encoding, notes)
        else:
            notes.append("Scans without points were left out.")
    return list(dict.fromkeys(notes))


def _dimensions(scan: PtxScan) -> dict[str, Column]:
    names = PTS_COLUMNS.get(scan.values.shape[1], ())
    columns = {name: scan.values[:, 3 + index].copy() for index, name in enumerate(names)}
    narrow = {name: exactly_as(columns[name], np.uint8) for name in COLOURS if name in columns}
    whole = {name: values for name, values in narrow.items() if values is not None}
    column, row = np.divmod(np.arange(len(scan.values), dtype=np.uint32), max(1, scan.height))
    grid = dict(zip(GRID_DIMENSIONS, (row, column), strict=True))
    return columns | (whole if len(whole) == len(COLOURS) else {}) | grid


def _write_scan(
    part: Cloud, stream: BinaryIO, dialect: Dialect, encoding: Encoding, notes: list[str]
) -> None:
    def put(lines: list[str]) -> None:
        stream.write(encoding.encode("\n".join(lines) + "\n"))

    columns = numeric_attributes(part, part.attributes, "PTX", notes)
    known = ("Intensity", *GRID_DIMENSIONS, *(COLOURS if columns.keys() >= set(COLOURS) else ()))
    if lost := [name for name in columns if name not in known]:
        notes.append(f"PTX has no place for {', '.join(lost)}.")
    columns = {name: columns[name] for name in known if name in columns}

    scan = part.layout if isinstance(part.layout, PtxScan) else None
    before = scan.pose if scan else np.eye(4)
    pose = without_stretch(part.stations[0].pose, before) if part.stations else before
    stored = _dimensions(scan) if scan else {}
    kept = {n for n in stored if n in columns and same_values(stored[n], columns[n])}
    if scan:
        matrix = pose if scan.matrix is before else pose @ np.linalg.solve(before, scan.matrix)
        if not carries(matrix, scan.points, part.xyz):
            notes.append(
                "The points did not move as one rigid body with their scanner, so new coordinates"
                " replace the measured ones. Poses have the nearest rigid move."
            )
        elif kept == stored.keys() == columns.keys():
            moved = header_lines(scan.width, scan.height, pose, matrix, dialect)
            put(scan.header if np.array_equal(pose, before) else moved)
            for start in range(0, len(scan.rows), ROWS_AT_ONCE):
                put(scan.rows[start : start + ROWS_AT_ONCE])
            return

    grid = _grid_of(part, columns, notes)
    points = _local_points(part.xyz, pose, notes)
    values = [*points.T, *_appearance(columns, kept, part, notes)]
    decimals = [exact_decimals(column.astype(np.float64)) for column in values]
    decimals[:3] = [_decimals(points)] * 3
    blanks = [0, 0, 0, _NO_INTENSITY, 0, 0, 0]
    put(header_lines(grid.columns, grid.rows, pose, pose, dialect))
    for start in range(0, len(grid.points), ROWS_AT_ONCE):
        rows = grid.points[start : start + ROWS_AT_ONCE]
        cells = [
            dialect.cells(np.where(rows < 0, blank, column[rows]), places)
            for column, places, blank in zip(values, decimals, blanks, strict=False)
        ]
        put([dialect.join(row) for row in zip(*cells, strict=True)])


def _decimals(points: Floats) -> int:
    """The coordinates' own, or else enough for their range, which missed returns are no part of."""
    placed = points[points.any(axis=1)]
    exact = exact_decimals(placed.ravel())
    return max(0, min(map(ample_decimals, placed.T))) if exact is None else exact


def _local_points(xyz: Floats, pose: Floats, notes: list[str]) -> Floats:
    points = in_frame(pose, xyz)
    if at_origin := np.count_nonzero((points == 0).all(axis=1)):
        notes.append(f"PTX takes 0 0 0 for a missed return, and {at_origin:,} points lie there.")
    points[~np.isfinite(points).all(axis=1)] = 0
    return points


def _appearance(
    columns: dict[str, Column], kept: set[str], part: Cloud, notes: list[str]
) -> list[Column]:
    """Intensity from 0 to 1 and any colours from 0 to 255. What a PTX had stays as it was."""
    intensity = columns.get("Intensity", np.full(len(part), _NO_INTENSITY))
    if "Intensity" not in kept:
        share, low, high = shares(intensity)
        if (low, high) != (0, 1):
            notes.append(f"Intensity from {low:g} to {high:g} was scaled to PTX's 0 to 1.")
        intensity = np.where(np.isnan(share), _NO_INTENSITY, share).round(6)
    if not columns.keys() >= set(COLOURS):
        return [intensity]
    colours = np.nan_to_num([columns[name] for name in COLOURS])
    if not kept >= set(COLOURS) and exactly_as(colours, np.uint8) is None:
        share, low, high = shares(colours)
        if exactly_as(colours, np.uint16) is not None:
            share, low, high = colours / 65_535, 0, 65_535
        notes.append(f"Colours from {low:g} to {high:g} were scaled to PTX's 0 to 255.")
        colours = np.rint(255 * share)
    return [intensity, *colours]


def _grid_of(part: Cloud, columns: dict[str, Column], notes: list[str]) -> _Grid:
    """The scanner's grid if each point has a cell of its own, and otherwise a single row."""
    order = np.arange(len(part))
    given = [exactly_as(columns[name], np.uint32) for name in GRID_DIMENSIONS if name in columns]
    indices = [each.astype(np.int64) for each in given if each is not None]
    if len(indices) == 2 and len(part):
        row, column = indices
        width, height = int(column.max()) + 1, int(row.max()) + 1
        if width * height <= _MOST_CELLS_FOR_A_POINT * max(len(part), 10_000):
            points = np.full(width * height, -1)
            points[column * height + row] = order
            if np.count_nonzero(points >= 0) == len(part):
                if not np.array_equal(points, order):
                    notes.append(
                        "PTX holds every cell of the grid, column by column, so the points are"
                        " in that order, with missed returns in the empty cells."
                    )
                return _Grid(width, height, points)
    if given:
        notes.append("RowIndex and ColumnIndex do not make a grid, so they were left out.")
    return _Grid(len(part), 1, order)
