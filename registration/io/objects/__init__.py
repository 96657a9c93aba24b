"""Other libraries' point clouds, meshes, tables and DEMs, as our Clouds and Rasters and back.

A type is known by its name, so no library is imported until one of its objects is given.
"""

from importlib import import_module
from typing import Any, cast

import numpy as np

from registration.core.cloud import Cloud
from registration.core.errors import InputError
from registration.core.raster import Data
from registration.runtime.foreign import Adapter

#: For each adapter: the package of the types that it takes, and their names.
_ADAPTERS = {
    "open3d_geometry": ("open3d", {"PointCloud", "TriangleMesh"}),
    "laspy_data": ("laspy", {"LasData"}),
    "pdal_pipeline": ("pdal", {"Pipeline"}),
    "xarray_dem": ("xarray", {"DataArray", "Dataset"}),
    "frames": ("pandas", {"DataFrame"}),
    "rasterio_dataset": ("rasterio", {"DatasetReaderBase"}),
}
_TAKEN = (
    "a path, a Cloud, a Raster, N x 3 coordinates, an array from PDAL, an Open3D PointCloud or "
    "TriangleMesh, laspy's LasData, a pdal.Pipeline, an xarray DEM, a pandas or GeoPandas frame, "
    "or an open rasterio dataset"
)


def adapter_for(value: Any) -> Adapter | None:
    for kind in type(value).__mro__:
        for module, (package, names) in _ADAPTERS.items():
            if kind.__name__ in names and kind.__module__.partition(".")[0] == package:
                return cast(Adapter, import_module(f"{__name__}.{module}"))
    return None


def in_memory(value: Any, name: str) -> Data:
    """A Cloud or a Raster of anything that is not a path. `name` is what messages call it."""
    if isinstance(value, Data):
        return value
    if (adapter := adapter_for(value)) is not None:
        return adapter.survey_of(value, name.replace("array", type(value).__name__))
    if not isinstance(value, list | tuple | np.ndarray) and not _is_array_like(value):
        kind = type(value)
        shown = f"{kind.__module__}.{kind.__qualname__}".removeprefix("builtins.")
        raise InputError(f"{name}: is of the type {shown}; give {_TAKEN}")
    return Cloud.from_array(value, name=name)


def _is_array_like(value: Any) -> bool:
    try:
        return np.ndim(value) == 2
    except (TypeError, ValueError):
        return False
