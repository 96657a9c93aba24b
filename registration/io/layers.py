"""A number that the user gives for each moving point: a dimension, a raster or an array."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from registration.core.arrays import Floats, Indices
from registration.core.cloud import Cloud
from registration.core.errors import InputError
from registration.core.raster import Data, Raster
from registration.io.data import is_path
from registration.io.rasters import read_values
from registration.io.remote.urls import is_url, located
from registration.transforms.base import in_plan_of


@dataclass(frozen=True, eq=False)
class Layer:
    """A value for each point, from one of a `dimension`, a `raster` and an array of `values`."""

    name: str
    dimension: str | None = None
    raster: Raster | None = None
    values: Floats | None = None

    def at_rows(self, data: Data, rows: Indices) -> Floats:
        return self.at(data.subset(rows)) if self.values is None else self.values[rows]

    def at(self, points: Cloud) -> Floats:
        """The value at each point, or NaN where the raster has none."""
        if self.raster is None:
            return np.asarray(points.attributes[str(self.dimension)], dtype=np.float64)
        xyz = in_plan_of(points.xyz, points.crs, self.raster.crs)
        values = self.raster.bands[0].take(self.raster.grid.cell_of(xyz)[0])
        return np.where(self.raster.covers(xyz), values.astype(np.float64), np.nan)


def on_cells_of(values: Any, data: Data, name: str) -> Raster | None:
    """An array as a raster, if it has the shape of these data's grid."""
    if (
        isinstance(data, Raster)
        and isinstance(values, np.ndarray)
        and values.shape == data.grid.shape
    ):
        return Raster.from_array(values, data.grid, data.crs, name)
    return None


def read_layer(source: Any, moving: Data, purpose: str) -> Layer:
    if isinstance(source, Raster):
        return Layer(source.name, raster=source)
    if not is_path(source):
        if (raster := on_cells_of(source, moving, purpose)) is not None:
            return Layer(purpose, raster=raster)
        if isinstance(moving, Cloud) and np.shape(source) == (len(moving),):
            return Layer(purpose, values=np.asarray(source, dtype=np.float64))
        raise InputError(f"{purpose} must be a dimension, a raster, or one number for each point")
    if source in moving.attributes:
        if moving.attributes[source].dtype.kind not in "buif":
            raise InputError(f"{moving.name}: its {source} is text, and cannot be {purpose}")
        return Layer(source, dimension=source)
    if not (is_url(source := located(source)) or Path(source).exists()):
        raise InputError(f"{source}: is neither a file nor a dimension of {moving.name}")
    return Layer(str(source), raster=read_values(source))
