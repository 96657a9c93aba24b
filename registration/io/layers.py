"""A number that the user gives for each moving point: a dimension or a raster."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from registration.core.arrays import Floats
from registration.core.cloud import Cloud
from registration.core.crs import same_plan
from registration.core.errors import InputError
from registration.core.raster import Data, Raster
from registration.core.transform import Reprojection
from registration.io.data import is_path
from registration.io.rasters import read_raster


@dataclass(frozen=True, eq=False)
class Layer:
    """One of `dimension` and `raster` is set."""

    name: str
    dimension: str | None = None
    raster: Raster | None = None

    def at(self, points: Cloud) -> Floats:
        """NaN where the raster has no value."""
        if self.raster is None:
            return np.asarray(points.attributes[str(self.dimension)], dtype=np.float64)
        xyz, crs = points.xyz, self.raster.crs
        if crs is not None and points.crs is not None and not same_plan(crs, points.crs):
            xyz = Reprojection(points.crs, crs).move(xyz)
        values = self.raster.bands[0].take(self.raster.grid.cell_of(xyz)[0])
        return np.where(self.raster.covers(xyz), values.astype(np.float64), np.nan)


def read_layer(source: Any, moving: Data, purpose: str) -> Layer:
    if isinstance(source, Raster):
        return Layer(source.name, raster=source)
    if not is_path(source):
        raise InputError(f"{purpose} must be a dimension's name, a raster file or a Raster")
    if source in moving.attributes:
        if moving.attributes[source].dtype.kind not in "buif":
            raise InputError(f"{moving.name}: its {source} is text, and cannot be {purpose}")
        return Layer(source, dimension=source)
    if not Path(source).exists():
        raise InputError(f"{source}: is neither a file nor a dimension of {moving.name}")
    return Layer(str(source), raster=read_raster(source))
