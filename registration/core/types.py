"""What the public functions accept, as names for their signatures."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from numpy.typing import ArrayLike

from registration.core.arrays import PathLike
from registration.core.cloud import Cloud
from registration.core.raster import Raster


class Geometry(Protocol):
    """A shapely polygon, or anything else that gives GeoJSON."""

    @property
    def __geo_interface__(self) -> Mapping[str, object]: ...


class ForeignObject(Protocol):
    """An object of Open3D, laspy, python-pdal, xarray, pandas, GeoPandas or rasterio."""


#: A file, a folder or glob of tiles, a Cloud, a Raster, N x 3 coordinates, an array from PDAL, or
#: another library's object.
SurveyLike = PathLike | Cloud | Raster | ArrayLike | ForeignObject
#: A vector or raster file, WKT, polygons, a Raster, or a flag for each cell of the fixed DEM.
MaskLike = PathLike | Geometry | Sequence[Geometry] | Raster | ArrayLike
#: The name of a dimension, a raster file, a Raster, or a number for each point.
LayerLike = PathLike | Raster | ArrayLike
#: One file's name, or several.
Paths = PathLike | Sequence[PathLike]
