"""The files that a folder, a glob or a virtual point cloud names."""

import glob
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from registration.core.arrays import PathLike
from registration.core.errors import InputError
from registration.io.clouds import TILE_SUFFIXES
from registration.io.data import is_path
from registration.io.rasters import RASTER_SUFFIXES
from registration.io.remote.urls import located
from registration.io.text.grid import is_text_grid
from registration.io.vpc import is_vpc, read_vpc

_GRID_SUFFIXES = (".asc", ".txt")


def tile_paths(source: Any) -> list[Any] | None:
    """The point clouds in a folder or glob, or else its rasters, sorted. None for other sources."""
    if not is_path(source) or not (text := os.fspath(source)):
        return None
    if is_vpc(text):
        return [tile.path for tile in read_vpc(text)]
    path = Path(text)
    if os.path.isdir(path):  # noqa: PTH112
        try:
            found = _tiles_among(path.iterdir())
        except OSError as error:
            raise InputError(f"{source}: cannot be read: {error.strerror}") from None
        if not found:
            raise InputError(f"{source}: the folder holds no point clouds or rasters")
        return found
    is_for_gdal = "://" in text or text.startswith("/vsi")
    if os.path.lexists(path) or is_for_gdal or glob.escape(text) == text:
        return None
    # A folder that exists is taken as it is spelt, brackets and all.
    root = next((folder for folder in path.parents if os.path.isdir(folder)), Path())  # noqa: PTH112
    names = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    if not (found := _tiles_among(root / name for name in names)):
        raise InputError(f"{source}: no such file, and no raster and no point cloud matches it")
    return found


def files_of(source: Any) -> list[Any]:
    """The tiles that a source names, or else the source itself."""
    return tile_paths(source) or [located(source)]


def is_raster_tiles(source: Any) -> bool:
    """Whether a source is a folder or a glob of rasters."""
    if is_path(source) and is_vpc(source):
        return False
    with suppress(InputError):
        return are_rasters(tile_paths(source) or [])
    return False


def are_rasters(paths: Sequence[PathLike]) -> bool:
    return bool(paths) and all(map(is_raster, paths))


def is_raster(path: PathLike) -> bool:
    suffix = Path(located(path)).suffix.lower()
    return suffix in RASTER_SUFFIXES or (suffix in _GRID_SUFFIXES and is_text_grid(path))


def _tiles_among(paths: Iterable[Path]) -> list[Path]:
    files = sorted(path for path in paths if not path.name.startswith(".") and not path.is_dir())
    clouds = [path for path in files if path.suffix.lower() in TILE_SUFFIXES]
    if not all(map(is_raster, clouds)):
        return clouds
    rasters = list(filter(is_raster, files))
    # A VRT beside other rasters is their index.
    return [path for path in rasters if path.suffix.lower() != ".vrt"] or rasters
