"""Esri's ASCII grids, checked and made plain before GDAL reads them.

GDAL takes any word or missing cell for a height of 0. Alone it gives the same heights for 4 of 14
grids, and accepts 4 of 6 damaged ones (benchmarks/readers.py).
"""

import glob
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from registration.core.arrays import PathLike
from registration.core.errors import InputError
from registration.io.files import FormatError, excerpt, opened, read_bytes, reading
from registration.io.remote.urls import is_url
from registration.io.text.table import filled_lines, read_text, sniff_dialect, trimmed

_KEYS = "ncols|nrows|[xy]ll(?:corner|center)|cellsize|dx|dy|nodata_value"
_SIZE_LINE = re.compile(rb'(?i)(^|[\r\n])[\xef\xbb\xbf\xfe\xff \t"]*n(cols|rows)[ \t,;"]+[0-9]')
_ENTRY = re.compile(rf'(?i)[\s"]*({_KEYS})"?(?:\s*[,;]\s*|\s+)(\S.*?)[,;\s]*')
_PLAIN_ENTRY = re.compile(rf"(?i)({_KEYS})[ \t]+([-+.0-9e]+|nan)\s*".encode())
_BYTES_AT_ONCE = 1 << 20


def is_text_grid(path: PathLike) -> bool:
    """Whether a file is an ASCII grid, which shares its suffixes with lists of points."""
    try:
        start = read_bytes(path, 1024)
    except InputError:
        if is_url(path):  # Asking again would double the wait.
            raise
        return False
    # Without its zero bytes, UTF-16 reads as ASCII.
    return _SIZE_LINE.search(start.replace(b"\0", b"") if 0 in start[:4] else start) is not None


@contextmanager
def fit_for_gdal(path: Path) -> Iterator[Path]:
    """The file itself, or a plain copy if it is a grid that GDAL would refuse or misread."""
    if not is_text_grid(path) or _is_plain(path, path.stat().st_mtime_ns, path.stat().st_size):
        yield path
        return
    with TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        with reading(path):
            copy.write_text(_plain_text(read_text(path).split("\n")), "ascii")
        for other in path.parent.glob(f"{glob.escape(path.stem)}.*"):
            if other.name.lower().endswith((".prj", ".aux.xml")) and other.is_file():
                shutil.copyfile(other, copy.with_name(other.name))
        yield copy


@lru_cache
def _is_plain(path: Path, *version: int) -> bool:
    """Whether a header is followed by as many plain numbers as it announces.

    A large grid is opened for each of its windows, so the answer is kept for each `version`.
    """
    header, count, has_nan, has_point = {}, 0, False, False
    with opened(path) as file:
        while entry := _PLAIN_ENTRY.fullmatch(line := file.readline()):
            header[entry[1].lower()] = entry[2]
        try:
            while line:
                cells = np.array(line.split(), np.float64)
                count += len(cells)
                has_nan |= not np.isfinite(cells).all()
                has_point |= b"." in line
                line = b"".join(file.readlines(_BYTES_AT_ONCE))
            if has_nan and not has_point:  # GDAL would read whole numbers, and NaN as 0.
                return False
            return count == int(header[b"ncols"]) * int(header[b"nrows"])
        except (KeyError, ValueError):
            return False


def _plain_text(lines: list[str]) -> str:
    """The grid as GDAL needs it: blanks between cells, decimal points, and nan for a gap."""
    filled = filled_lines(lines)
    entries = {index: found for index in filled if (found := _ENTRY.fullmatch(lines[index]))}
    rows = [index for index in filled if index > max(entries, default=0)]
    dialect = sniff_dialect(lines, rows, {index: entry[2] for index, entry in entries.items()})

    def number(cell: str, index: int) -> float:
        if (value := dialect.number("nan" if cell == "*" else cell)) is None:
            raise FormatError(f"line {index + 1}: {excerpt(cell)} is not a number; correct it")
        return value

    header = {entry[1].lower(): number(entry[2], index) for index, entry in entries.items()}
    width, height = header.get("ncols", 0), header.get("nrows", 0)
    if not all(size >= 1 and size % 1 == 0 for size in (width, height)):
        raise FormatError("the grid's header must give ncols and nrows as whole numbers")
    plain, count = [f"{key} {value:.17g}" for key, value in header.items()], 0
    for index in rows:
        cells = dialect.split(lines[index])
        # An empty cell is a gap, unless it lies past the last column.
        cells = cells[: max(len(trimmed(cells)), int(width))]
        plain.append(" " + " ".join(repr(number(cell, index)) for cell in cells))
        count += len(cells)
    if count != width * height:
        length = "short" if count < width * height else "long"
        raise FormatError(
            f"truncated or damaged: it is too {length} for the {height:,.0f} x {width:,.0f} cells"
            f" that its header claims, with {count:,}"
        )
    return "\n".join(plain) + "\n"
