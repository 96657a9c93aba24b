"""An open rasterio dataset, read as its file would be. It cannot be made anew, so a Raster is."""

from typing import Any

from registration.core.errors import InputError
from registration.core.raster import Raster
from registration.io.rasters import RasterFile, Stated, whole_raster


def survey_of(value: Any, name: str) -> Raster:
    if value.closed:
        raise InputError(f"{value.name}: this dataset has been closed")
    return whole_raster(RasterFile(value, str(value.name), False, Stated()))


def like(value: Any, moved: Raster) -> Raster:
    return moved
