"""Control points from a GeoPackage, a shapefile, GeoJSON or another vector format."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from registration.core.arrays import Floats, Values
from registration.core.control import ControlPoints
from registration.core.crs import parse_crs
from registration.io.control.icesat2 import quality_fields, sound_segments
from registration.io.files import FormatError
from registration.io.other_formats import is_point, point_layers
from registration.io.outlines import plain_json
from registration.io.point_fields import (
    control_attributes,
    height_fields,
    heights_in,
    listed,
    without_fills,
)
from registration.io.text.documents import parse_json

_ICESAT2_HEIGHTS = ("h_li", "h_te_best_fit", "h_te_best_")


def read_vector(path: str, height_field: str | None) -> ControlPoints:
    import shapely

    notes: list[str] = []
    meta, _, geometries, columns = _point_layer(path, notes)
    shapes = shapely.from_wkb(geometries, on_invalid="ignore")
    points = np.where(is_point(shapes), shapes, None)
    xyz, rows = shapely.get_coordinates(points, include_z=True, return_index=True)
    if skipped := len(shapes) - len(np.unique(rows)):
        notes.append(f"Features that are not points were left out: {skipped:,}.")
    fields = {str(name): column[rows] for name, column in zip(meta["fields"], columns, strict=True)}
    height_field = height_field or _height_field(fields, xyz[:, 2], notes)
    xyz[:, 2] = heights_in(fields, height_field) if height_field else without_fills(xyz[:, 2])
    if quality_fields(fields):
        kept = sound_segments(fields, np.isfinite(xyz[:, 2]), notes)
        xyz, fields = xyz[kept], {name: values[kept] for name, values in fields.items()}

    crs = parse_crs(meta["crs"], path)
    # GeoJSON claims degrees by default, also when it was written with projected coordinates.
    if crs is not None and crs.is_geographic and (np.abs(xyz[:, :2]) > 360).any():
        notes.append("Its coordinates are not the degrees that it claims, so it has no CRS.")
        crs = None
    elif crs is not None and path.lower().endswith("json") and crs == "EPSG:4979":
        # GDAL says so of any GeoJSON with a z, and most hold heights above the sea.
        crs = crs if b"4979" in plain_json(path)[0].partition(b'"features"')[0] else crs.to_2d()
    if crs is not None and len(crs.axis_info) == 2 and height_field in _ICESAT2_HEIGHTS:
        notes.append("ICESat-2's heights are above the ellipsoid.")
        crs = crs.to_3d()
    return ControlPoints(xyz, control_attributes(fields, notes), crs, path, notes=tuple(notes))


def _point_layer(path: str, notes: list[str]) -> Any:
    """The one layer of points, as pyogrio reads it."""
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    source, is_guess = plain_json(path) if path.lower().endswith("json") else (path, False)
    layers = point_layers(source)
    if "waypoints" in layers and path.lower().endswith(".gpx"):  # and not the track's points
        layers = {"waypoints": layers["waypoints"]}
    if len(layers) > 1:
        raise FormatError(
            f"has several layers of points, {listed([*layers])}; save one of them alone"
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if not layers:
                kinds = sorted({kind for _, kind in pyogrio.list_layers(source) if kind})
                shapes = [kind for kind in kinds if "Polygon" in kind or "Line" in kind]
                raise FormatError("holds no points" + (f", only {shapes[0]}s" if shapes else ""))
            (number,) = layers.values()
            try:
                layer = pyogrio.raw.read(source, layer=number)
            except UnicodeDecodeError:
                layer, is_guess = pyogrio.raw.read(source, layer=number, encoding="cp1252"), True
    except (DataSourceError, DataLayerError, UnicodeDecodeError):
        if isinstance(source, bytes):  # GDAL does not say where it is broken.
            parse_json(source.decode())
        raise FormatError("is damaged, incomplete, or no vector file that GDAL can read") from None
    if is_guess:
        notes.append("The file is not Unicode; its letters were read as Western European.")
    return layer


def _height_field(fields: Mapping[str, Values], z: Floats, notes: list[str]) -> str | None:
    """The field that holds the heights, or None if the geometry does."""
    if np.nan_to_num(without_fills(z)).any():
        return None
    if len(found := height_fields(fields)) == 1:
        notes.append(f"Heights were taken from the field {found[0]}.")
        return found[0]
    numeric = [name for name, values in fields.items() if values.dtype.kind in "iuf"]
    if not (choices := found or numeric):
        raise FormatError("its points have no z, and no field of numbers for --height-field")
    raise FormatError(f"its points have no z; give --height-field one of {listed(choices, 30)}")
