"""The lines of a PTX file: headers, poses and rows of numbers."""

import re
from dataclasses import dataclass, replace

import numpy as np

from registration.core.arrays import Floats, PathLike
from registration.io.files import FormatError, excerpt, read_bytes
from registration.io.text.columns import PTS_COLUMNS
from registration.io.text.decoding import Encoding, decode
from registration.io.text.dialect import Dialect, find_decimal_mark, find_delimiter
from registration.io.text.lines import filled_lines, spread, trimmed
from registration.io.text.table import Table

# Columns and rows; the scanner's position and three axes; then the matrix, transposed.
_HEADER_WIDTHS = (1, 1, 3, 3, 3, 3, 4, 4, 4, 4)
_ROW_WIDTHS = (3, *PTS_COLUMNS)


@dataclass(frozen=True, eq=False)
class PtxScan:
    """One scan as it was written.

    Attributes:
        matrix: From the rows' coordinates to the file's.
        pose: The scanner's. It is the matrix, unless the rows were registered before export.
    """

    width: int
    height: int
    pose: Floats
    matrix: Floats
    values: Floats
    header: list[str]
    rows: list[str]
    dialect: Dialect
    encoding: Encoding
    has_comments: bool

    @property
    def points(self) -> Floats:
        """With NaN for a missed return."""
        xyz = self.values[:, :3]
        return np.where((xyz == 0).all(axis=1, keepdims=True), np.nan, xyz)


def parse_scans(path: PathLike) -> list[PtxScan]:
    text, encoding = decode(read_bytes(path))
    lines = text.split("\n")
    filled = filled_lines(lines)
    if not filled:
        raise FormatError("the file holds no points")
    delimiter = find_delimiter([lines[index] for index in spread(filled)])
    sample = {index + 1: Dialect(delimiter).split(lines[index]) for index in spread(filled)}
    dialect = Dialect(delimiter, find_decimal_mark(sample, delimiter))
    file = Table(str(path), None, 0, [], lines, filled, None, dialect, encoding)
    has_comments = re.search(r"^\s*(#|//|%)", text, re.MULTILINE) is not None

    scans, start = list[PtxScan](), 0
    while start < len(filled):
        header = filled[start : start + len(_HEADER_WIDTHS)]
        width, height, pose, matrix = _parse_header(file, header, is_first=not scans)
        start += len(header)
        if width * height > len(filled) - start:
            raise FormatError(
                f"truncated: line {header[0] + 1} announces {width:,} x {height:,} points and the"
                f" file holds {len(filled) - start:,} more rows"
            )
        row_lines = filled[start : start + width * height]
        start += len(row_lines)
        texts = [[lines[index] for index in part] for part in (header, row_lines)]
        values = _parse_rows(file, row_lines, texts[1])
        form = dialect, encoding, has_comments
        scans.append(PtxScan(width, height, pose, matrix, values, texts[0], texts[1], *form))
    return scans


def header_lines(
    width: int, height: int, pose: Floats, matrix: Floats, dialect: Dialect
) -> list[str]:
    """With 15 decimals, because rows may lie millions of units from the origin of the turn."""
    rows = [pose[:3, 3], *pose[:3, :3].T, *matrix.T]
    mark = re.escape(dialect.decimal)
    lines = (dialect.join(dialect.cells(row + 0.0, 15)) for row in rows)
    return [str(width), str(height), *(re.sub(rf"{mark}0+\b", "", line) for line in lines)]


def _parse_header(
    file: Table, header: list[int], is_first: bool
) -> tuple[int, int, Floats, Floats]:
    rows: list[list[float]] = []
    for index, width in zip(header, _HEADER_WIDTHS, strict=False):
        cells = map(file.dialect.number, trimmed(file.dialect.split(file.lines[index])))
        row = [np.nan if cell is None else cell for cell in cells]
        is_count = width == len(row) == 1 and row[0] >= 0 and row[0] % 1 == 0
        if len(row) != width or not np.isfinite(row).all() or (width == 1 and not is_count):
            counted = "rows" if rows else "columns"
            wanted = f"{width} numbers" if width > 1 else f"the count of {counted}"
            hint = "" if is_first or rows else "; has the scan above more rows than it announces?"
            raise FormatError(
                f"line {index + 1}: a PTX header has {wanted} here,"
                f" not {excerpt(file.lines[index])}{hint}"
            )
        rows.append(row)
    if len(rows) < len(_HEADER_WIDTHS):
        raise FormatError(f"truncated: it ends inside the header at line {header[0] + 1}")

    matrix, scanner = np.array(rows[6:]).T, np.eye(4)
    scanner[:3] = np.array([*rows[3:6], rows[2]]).T
    if not np.allclose(matrix[3], [0, 0, 0, 1]) or not _has_volume(matrix):
        raise FormatError(
            f"line {header[6] + 1}: the matrix is no pose; its rows must be three axes that end"
            " in 0, and a position that ends in 1"
        )
    matrix[3] = 0, 0, 0, 1
    # Many programs repeat the matrix in fewer decimals, or leave the scanner's lines unset.
    says_more = _has_volume(scanner) and not any(
        np.allclose(scanner, other, rtol=0, atol=1e-3) for other in (matrix, np.eye(4))
    )
    return int(rows[0][0]), int(rows[1][0]), scanner if says_more else matrix, matrix


def _has_volume(pose: Floats) -> bool:
    return bool(1e-12 < abs(np.linalg.det(pose[:3, :3])) < 1e12)


def _is_missed(row: str, dialect: Dialect) -> bool:
    return all(dialect.number(cell) == 0 for cell in dialect.split(row)[:3])


def _parse_rows(file: Table, row_lines: list[int], rows: list[str]) -> Floats:
    if not rows:
        return np.empty((0, 3))
    dialect = file.dialect
    cells = map(dialect.split, rows)
    widths = np.fromiter(map(len, map(trimmed, cells) if dialect.delimiter else cells), np.intp)
    # Some programs leave the colour off a missed return, so those rows have no say.
    voters = [*spread(list(range(len(rows)))), int(widths.argmax())]
    returns = [index for index in voters if not _is_missed(rows[index], dialect)]
    counts = np.bincount(widths[returns or voters], minlength=max(_ROW_WIDTHS) + 1)
    width = max((4, *_ROW_WIDTHS), key=lambda each: counts[each])
    rows = list(rows)
    for index in np.flatnonzero(widths != width):
        row = trimmed(dialect.split(rows[index]))
        if len(row) not in _ROW_WIDTHS or not _is_missed(rows[index], dialect):
            raise FormatError(
                f"line {row_lines[index] + 1}: {excerpt(rows[index])} has {len(row)} values where"
                f" {width} are expected; the file may be truncated, or its header's counts wrong"
            )
        rows[index] = dialect.join((row + ["0"] * width)[:width])
    return replace(file, width=width, rows=rows, row_lines=row_lines).numbers()
