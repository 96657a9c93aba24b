"""Masks: polygons in any vector format, or a raster, in any CRS."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from registration.core.arrays import Flags, Floats
from registration.core.crs import parse_crs, same_plan
from registration.core.errors import InputError
from registration.core.raster import Raster
from registration.core.transform import Reprojection
from registration.io.rasters import UnreadableRasterError, read_raster
from registration.io.text.table import read_text

if TYPE_CHECKING:
    from pyproj import CRS


@dataclass(frozen=True, eq=False)
class Mask(ABC):
    name: str
    crs: CRS | None

    def contains(self, xy: Floats, crs: CRS | None) -> Flags:
        """Which points are inside. The points go to the mask's CRS, so its edges stay exact."""
        if crs is not None and self.crs is not None and not same_plan(crs, self.crs):
            xy = Reprojection(crs, self.crs).move(np.column_stack([xy, np.zeros(len(xy))]))
        return self._covers(xy[:, 0], xy[:, 1])

    @abstractmethod
    def _covers(self, x: Floats, y: Floats) -> Flags: ...


@dataclass(frozen=True, eq=False)
class Polygons(Mask):
    shape: Any

    def _covers(self, x: Floats, y: Floats) -> Flags:
        import shapely

        shapely.prepare(self.shape)
        return np.asarray(shapely.intersects_xy(self.shape, x, y))


@dataclass(frozen=True, eq=False)
class Cells(Mask):
    """Inside is every cell that has a value other than zero."""

    raster: Raster

    def _covers(self, x: Floats, y: Floats) -> Flags:
        xy = np.column_stack([x, y])
        cells, bands = self.raster.grid.cell_of(xy)[0], self.raster.bands
        # A painted mask may be of any colour. A second or fourth band is its opacity.
        colours = bands[:3] if len(bands) >= 3 else bands[:1]
        inside: Flags = np.any([np.nan_to_num(band.take(cells)) for band in colours], axis=0)
        return inside & self.raster.covers(xy)


def read_mask(source: Any) -> Mask:
    """From a file, a Raster, WKT or shapely polygons. The last two are in the fixed data's CRS."""
    import shapely

    if isinstance(source, Mask):
        return source
    if isinstance(source, Raster):
        return Cells(source.name, source.crs, source)
    if isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith(".wkt"):
        if (shape := shapely.from_wkt(read_text(source).strip(), on_invalid="ignore")) is None:
            raise InputError(f"{source}: is not a polygon in WKT")
        return _polygons([shape], None, os.fspath(source))
    if isinstance(source, str) and source.lstrip().upper().startswith(("POLYGON", "MULTIPOLYGON")):
        if (shape := shapely.from_wkt(source, on_invalid="ignore")) is not None:
            return _polygons([shape], None, "the polygon")
        if "(" in source:
            raise InputError("the polygon is not valid WKT; a ring must end where it starts")
    if isinstance(source, str | os.PathLike):
        if not Path(source).exists():
            raise InputError(f"{source}: no such file")
        return _read_vector(os.fspath(source)) or _read_raster(os.fspath(source))
    shapes = np.atleast_1d(getattr(source, "geometry", source))
    if not shapely.is_geometry(shapes).all():
        raise InputError("a mask must be a file, polygons, or an array of the fixed DEM's shape")
    return _polygons(shapes, parse_crs(getattr(source, "crs", None)), "the polygons")


def _polygons(shapes: Any, crs: CRS | None, name: str) -> Polygons:
    import shapely

    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapes)))
    areas = parts[shapely.area(parts) > 0]
    if len(areas) == 0:
        raise InputError(f"{name}: holds no polygon")
    union = shapely.union_all(areas)
    # GeoJSON claims degrees by default, also when it was written with projected coordinates.
    if crs is not None and crs.is_geographic and np.abs(union.bounds).max() > 360:
        crs = None
    return Polygons(name, crs, union)


def _read_vector(path: str) -> Polygons | None:
    """Every layer of a vector file, or None if it is not one."""
    import pyogrio
    import shapely
    from pyogrio.errors import DataLayerError, DataSourceError

    try:
        layers = [name for name, geometry in pyogrio.list_layers(path) if geometry is not None]
        read = [pyogrio.raw.read(path, layer=name, columns=[], force_2d=True) for name in layers]
    except (DataSourceError, DataLayerError):
        return None
    if not read:
        return None
    systems = {meta["crs"] for meta, *_ in read}
    if len(systems) > 1:
        raise InputError(f"{path}: its layers have different CRSs; keep the mask in a file alone")
    shapes = shapely.from_wkb(np.concatenate([layer[2] for layer in read]), on_invalid="fix")
    return _polygons(shapes, parse_crs(systems.pop(), path), path)


def _read_raster(path: str) -> Cells:
    try:
        raster = read_raster(path)
    except UnreadableRasterError:
        shapefile = Path(path).suffix.lower() == ".shp"
        hint = "; a shapefile needs its .shx beside it" if shapefile else ""
        raise InputError(f"{path}: is neither polygons nor a raster, or is damaged{hint}") from None
    return Cells(path, raster.crs, raster)
