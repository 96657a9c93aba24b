"""Open a survey of any kind and size, once, with the CRS and nodata value that the user gave it."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from registration.core.cloud import Cloud
from registration.core.crs import parse_crs
from registration.core.errors import UsageError
from registration.core.raster import Data, Raster
from registration.io.chunked import sampling
from registration.io.chunked.clouds import LAS_SUFFIXES, CloudSource, joined_tiles
from registration.io.chunked.rasters import RasterSource, open_large_raster, open_mosaic
from registration.io.chunked.virtual import VirtualSource
from registration.io.clouds import CLOUD_SUFFIXES
from registration.io.data import is_path, read
from registration.io.objects import in_memory
from registration.io.rasters import Stated, all_nodata, as_dem, read_raster, with_nodata
from registration.io.remote.urls import is_url, located
from registration.io.text.grid import is_text_grid
from registration.io.tiles import are_rasters, files_of
from registration.io.tiles import is_raster_tiles as is_raster_tiles
from registration.io.vpc import is_vpc, read_vpc
from registration.runtime.progress import announce

Source = CloudSource | RasterSource
#: A cloud on a server is fetched whole only if it has no more points than this.
REMOTE_POINTS = 100_000


def open_survey(
    source: Any,
    name: str,
    crs: Any = None,
    nodata: float | None = None,
    *,
    image: bool = False,
    dem: bool = True,
) -> Data | Source:
    """Open a path or URL, a folder, glob or .vpc of tiles, a Cloud, a Raster, an array or the like.

    A LAS, LAZ or raster that is too large to read quickly stays on disk, as a `Source`.

    Args:
        name: What messages call an array.
        crs: The user's CRS for the survey. It overrides the file's here and nowhere else.
        nodata: The number in a raster's gaps, as stored; or the z of gaps among points in memory.
        image: Take a raster of one band for an image.
        dem: Otherwise, take even one band of plain bytes for heights.
    """
    if is_path(source := located(source)):
        stated = Stated(nodata, parse_crs(crs, os.fspath(source)), dem)
        survey = _open(source, image, stated)
        if not isinstance(survey, Raster | RasterSource):
            refuse_nodata(survey.name, nodata)
    else:
        survey = source if isinstance(source, Source) else in_memory(source, name)
        survey = as_dem(survey) if isinstance(survey, Raster) and dem and not image else survey
        survey = survey if nodata is None else _with_gaps(survey, nodata)
    if (own := parse_crs(crs, survey.name)) is None:
        return survey
    return survey.with_crs(own) if isinstance(survey, Source) else replace(survey, crs=own)


def refuse_nodata(name: object, nodata: float | None) -> None:
    """A file of points has no way to mark gaps in its output."""
    if nodata is not None:
        raise UsageError(f"{name}: holds points, and a nodata value is for a raster")


def _with_gaps(survey: Data | Source, nodata: float) -> Data | Source:
    if isinstance(survey, Raster):
        survey = with_nodata(survey, nodata)
        if not survey.valid.any():
            raise all_nodata(survey.name)
    elif isinstance(survey, RasterSource):
        survey = survey.with_nodata(nodata)
    elif isinstance(survey, Cloud):  # As PDAL makes of a DEM, whose band may have been float32.
        with np.errstate(over="ignore"):
            gaps = np.isin(survey.xyz[:, 2], [nodata, float(np.float32(nodata))])
        survey = replace(survey, xyz=np.where(gaps[:, None], np.nan, survey.xyz))
    else:
        refuse_nodata(survey.name, nodata)
    return survey


def read_survey(source: Any, name: str, crs: Any = None, nodata: float | None = None) -> Data:
    """As `open_survey`, but always in memory."""
    return whole(open_survey(source, name, crs, nodata))


def _open(source: Any, image: bool, stated: Stated) -> Data | Source:
    listed = read_vpc(source) if is_vpc(source) else []
    paths = [tile.path for tile in listed] or files_of(source)
    if all(Path(path).suffix.lower() in LAS_SUFFIXES for path in paths):
        announce(f"reading {source}")
        name = os.fspath(source)[:]  # Plain text, so that no result carries a secret.
        clouds = VirtualSource.listed(listed, name) if listed else CloudSource.of(paths, name)
        most = REMOTE_POINTS if any(map(is_url, paths)) else sampling.EXCERPT_POINTS
        return clouds if len(clouds) > most else clouds.read()
    if paths != [source] and are_rasters(paths):
        return open_mosaic(paths, os.fspath(source), image, stated)
    if paths != [source]:
        tiles = [tile for tile in map(read, paths) if isinstance(tile, Cloud)]
        return joined_tiles(tiles, os.fspath(source), tiles[0].crs)
    if Path(source).suffix.lower() not in CLOUD_SUFFIXES:
        if large := open_large_raster(source, image, stated):
            return large
    elif not is_text_grid(source):
        return read(source)
    announce(f"reading {source}")
    return read_raster(source, image, stated)


def whole(survey: Data | Source) -> Data:
    """All of a survey, in memory."""
    return survey.read() if isinstance(survey, Source) else survey
