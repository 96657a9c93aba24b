"""Masks: polygons in any vector format, or a raster, in any CRS."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from registration.core.arrays import Flags, Floats
from registration.core.errors import InputError
from registration.core.raster import Raster
from registration.io.outlines import read_outlines
from registration.io.rasters import UnreadableRasterError, read_values
from registration.io.remote.urls import located
from registration.transforms.base import in_plan_of

if TYPE_CHECKING:
    from pyproj import CRS


@dataclass(frozen=True, eq=False)
class Mask(ABC):
    """An area in plan, in a CRS of its own."""

    name: str
    crs: CRS | None

    def contains(self, xy: Floats, crs: CRS | None) -> Flags:
        """Which points are inside. The points go to the mask's CRS, so its edges stay exact."""
        return self._covers(*in_plan_of(xy, crs, self.crs).T)

    @abstractmethod
    def _covers(self, x: Floats, y: Floats) -> Flags: ...


@dataclass(frozen=True, eq=False)
class PolygonMask(Mask):
    """The inside of a shapely geometry."""

    shape: Any

    def _covers(self, x: Floats, y: Floats) -> Flags:
        import shapely

        shapely.prepare(self.shape)
        return np.asarray(shapely.intersects_xy(self.shape, x, y))


@dataclass(frozen=True, eq=False)
class RasterMask(Mask):
    """The cells of a raster that have a value other than zero."""

    raster: Raster

    def _covers(self, x: Floats, y: Floats) -> Flags:
        xy = np.column_stack([x, y])
        cells, bands = self.raster.grid.cell_of(xy)[0], self.raster.bands
        # A painted mask may be of any colour. A second or fourth band is its opacity.
        colours = bands[:3] if len(bands) >= 3 else bands[:1]
        inside: Flags = np.any([np.nan_to_num(band.take(cells)) for band in colours], axis=0)
        return inside & self.raster.covers(xy)


def read_mask(source: Any) -> Mask:
    """A mask from a file, a Raster, or WKT or shapely polygons in the fixed data's CRS."""
    if isinstance(source, Mask):
        return source
    if isinstance(source, Raster):
        return RasterMask(source.name, source.crs, source)
    if (outlines := read_outlines(source)) is not None:
        import shapely

        return PolygonMask(outlines.name, outlines.crs, shapely.union_all(outlines.shapes))
    try:
        return read_mask(read_values(path := os.fspath(located(source))))
    except UnreadableRasterError:
        shapefile = Path(path).suffix.lower() == ".shp"
        hint = "; a shapefile needs its .shx beside it" if shapefile else ""
        raise InputError(f"{path}: is neither polygons nor a raster, or is damaged{hint}") from None
