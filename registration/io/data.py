"""Read and write a point cloud or a raster, and refuse outputs that would lose a file."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from registration.core.arrays import PathLike
from registration.core.cloud import Cloud
from registration.core.errors import OutputError
from registration.core.raster import Data, Raster
from registration.io.clouds import CLOUD_SUFFIXES, check_cloud_output, read_cloud, write_cloud
from registration.io.rasters import GEOTIFF_SUFFIXES, RASTER_SUFFIXES, read_raster, write_raster
from registration.io.remote.urls import located, refuse_url
from registration.io.text.grid import is_text_grid
from registration.runtime.atomic import check_replaceable
from registration.runtime.progress import announce


def can_read(path: PathLike) -> bool:
    """Whether the suffix is one that we know, without asking GDAL."""
    return Path(located(path)).suffix.lower() in (*CLOUD_SUFFIXES, *RASTER_SUFFIXES)


def read(path: PathLike, *, image: bool = False) -> Cloud | Raster:
    """Read a point cloud or a raster, whole.

    Parameters
    ----------
    path : str or path-like
        LAS, LAZ, COPC, E57, PTX, PLY, PCD or delimited text, or any raster that GDAL reads. It
        may be an http, https or s3 URL.
    image : bool
        Take a raster of one band for an image, and not for a DEM.

    Returns
    -------
    Cloud or Raster
        Its `notes` say what was assumed or skipped in reading.

    Raises
    ------
    InputError
        If the file is missing, damaged or ambiguous.

    Examples
    --------
    >>> cloud = reg.read("fixed.laz")
    >>> cloud.xyz.shape[1], "Intensity" in cloud.attributes
    (3, True)
    """
    path = located(path)
    announce(f"reading {path}")
    if Path(path).suffix.lower() in CLOUD_SUFFIXES and not is_text_grid(path):
        return read_cloud(path)
    return read_raster(path, image)


def write(data: Cloud | Raster, path: PathLike) -> list[str]:
    """Write a point cloud or a raster, in the format that the suffix names.

    The file is written whole or not at all. Data that go back to the format they were read from
    keep their header, types and precision.

    Parameters
    ----------
    data : Cloud or Raster
        A DEM that is written to a point cloud's format becomes a point for each cell.
    path : str or path-like
        A name that ends in .las, .laz, .copc.laz, .e57, .ptx, .ply, .pcd, .csv, .tsv, .txt, .xyz,
        .pts or .asc for points, or in .tif for a raster.

    Returns
    -------
    list of str
        A sentence for each thing that the format could not keep.

    Raises
    ------
    OutputError
        If the format cannot hold the data, or the file cannot be written.

    Examples
    --------
    >>> cloud = reg.Cloud([[500_000, 4_000_000, 12.5]], crs="EPSG:32632")
    >>> reg.write(cloud, "point.laz")
    []
    >>> reg.write(cloud, "point.ply")
    ['PLY has no place for a CRS; the coordinates are in WGS 84 / UTM zone 32N.']
    """
    check_format(path, data)
    announce(f"writing {path}")
    if isinstance(data, Cloud):
        return write_cloud(data, path)
    if not is_geotiff(path):
        return write_cloud(Cloud(data.xyz, crs=data.crs), path)
    return write_raster(data, path)


def is_geotiff(path: PathLike) -> bool:
    return Path(path).suffix.lower() in GEOTIFF_SUFFIXES


def check_format(path: PathLike, data: Data | None = None) -> None:
    """Refuse a name that cannot be written at all, or not with these data."""
    refuse_url(path)
    suffix = Path(path).suffix.lower()
    if is_geotiff(path):
        if isinstance(data, Cloud):
            raise OutputError(f"{path}: points make a raster only with --grid; or write .laz")
    elif isinstance(data, Raster) and (suffix not in CLOUD_SUFFIXES or suffix == ".asc"):
        raise OutputError(f"{path}: a raster is written as GeoTIFF; use .tif")
    elif suffix not in CLOUD_SUFFIXES:
        writable = ", ".join((*CLOUD_SUFFIXES, *GEOTIFF_SUFFIXES))
        raise OutputError(f"{path}: cannot be written with this suffix; use {writable}")
    else:
        check_cloud_output(path)


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def make_folder(folder: PathLike | None) -> None:
    refuse_url(folder)
    try:
        if folder is not None:
            Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(f"{folder}: cannot be made a folder: {error.strerror}") from None


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[Any]) -> None:
    """Refuse, before any work is done, an output that cannot be written or would lose a file."""
    names: list[Any] = [
        source if is_path(source) else getattr(source, "name", None) for source in inputs
    ]
    files = {_identity(name) for name in names if is_path(name) and os.path.exists(name)}  # noqa: PTH110
    seen = set()
    for output in outputs:
        if output is None:
            continue
        refuse_url(output)
        path = Path(os.path.realpath(output))
        if path.is_dir():
            raise OutputError(f"{output}: is a folder; give a file's name")
        if not path.parent.is_dir():
            raise OutputError(f"{output}: its folder does not exist")
        if not os.access(path.parent, os.W_OK):
            raise OutputError(f"{output}: its folder is not writable")
        if path.exists() and _identity(path) in files:
            raise OutputError(f"{output}: is also an input; choose another name for the output")
        check_replaceable(output)
        if path in seen:
            raise OutputError(f"{output}: is named for two outputs")
        seen.add(path)


def _identity(path: PathLike) -> tuple[int, int]:
    """What all the names and links of one file share."""
    status = Path(path).stat()
    return status.st_dev, status.st_ino
