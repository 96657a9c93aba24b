"""Polygons with their fields, from any vector format, from WKT or from shapely."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from registration.core.arrays import Floats, Indices
from registration.core.crs import parse_crs
from registration.core.errors import InputError
from registration.core.options import refuse_unknown
from registration.io.data import can_read
from registration.io.files import local_file, read_bytes, reading
from registration.io.remote.urls import Url, located
from registration.io.text.decoding import decode
from registration.io.text.documents import parse_json, without_comments
from registration.io.text.table import read_text
from registration.transforms.base import in_plan_of

if TYPE_CHECKING:
    from pyproj import CRS


@dataclass(frozen=True, eq=False)
class Outlines:
    """Vector features: valid multipolygons in `shapes`, and a row of `fields` for each."""

    name: str
    crs: CRS | None
    shapes: Any
    fields: list[Mapping[str, Any]]
    notes: tuple[str, ...] = ()

    def labels(self, field: str | None) -> list[str]:
        """A name for each feature: `field`, or else name or id; numbered if blank or shared."""
        known = list(dict.fromkeys(key for row in self.fields for key in row))
        if field is not None and not known:
            raise InputError(f"{self.name}: has no fields to take names from")
        if field is not None:
            refuse_unknown([field], known, f"field of {self.name}")
        usual = (key for wanted in ("name", "id") for key in known if key.lower() == wanted)
        field = field or next(usual, "")
        values = (row.get(field) for row in self.fields)
        names = ["" if value is None or value != value else str(value) for value in values]
        uses = Counter(names)
        return [
            (f"{name} (no. {number})" if uses[name] > 1 else name) if name else str(number)
            for number, name in enumerate(names, 1)
        ]

    def members(self, xy: Floats, crs: CRS | None) -> Iterator[Indices]:
        """For each polygon, the points in it."""
        import shapely

        x, y = in_plan_of(xy, crs, self.crs).T
        order = np.argsort(x)
        ordered = x[order]
        shapely.prepare(self.shapes)
        for shape, (west, south, east, north) in zip(
            self.shapes, shapely.bounds(self.shapes), strict=True
        ):
            rows = order[np.searchsorted(ordered, west) : np.searchsorted(ordered, east, "right")]
            rows = rows[(south <= y[rows]) & (y[rows] <= north)]
            yield rows[shapely.intersects_xy(shape, x[rows], y[rows])]


@np.errstate(invalid="ignore", over="ignore")  # A corner that is no number gets its own message.
def read_outlines(source: Any) -> Outlines | None:
    """The polygons of a file, WKT or shapely geometries. None for a file of no vector format."""
    import shapely

    source = located(source)
    if isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith(".wkt"):
        if (shape := shapely.from_wkt(read_text(source).strip(), on_invalid="ignore")) is None:
            raise InputError(f"{source}: is not a polygon in WKT")
        return _outlines(os.fspath(source), None, [shape])
    if isinstance(source, str) and source.lstrip().upper().startswith(("POLYGON", "MULTIPOLYGON")):
        if (shape := shapely.from_wkt(source, on_invalid="ignore")) is not None:
            return _outlines("the polygon", None, [shape])
        if "(" in source:
            raise InputError("the polygon is not valid WKT; a ring must end where it starts")
    if isinstance(source, Url):
        return None if can_read(source) else _downloaded(source)
    if isinstance(source, str | os.PathLike):
        if not Path(source).exists():
            raise InputError(f"{source}: no such file")
        return _read_vector(os.fspath(source))
    shapes = np.atleast_1d(getattr(source, "geometry", source))
    if not shapely.is_geometry(shapes).all():
        raise InputError("a mask must be a file, polygons, or an array of the fixed DEM's shape")
    fields = source.to_dict("records") if hasattr(source, "columns") else None
    return _outlines("the polygons", parse_crs(getattr(source, "crs", None)), shapes, fields)


def _downloaded(url: Url) -> Outlines | None:
    """The polygons of a vector file on a server, from a copy."""
    if Path(url).suffix.lower() == ".shp":
        local_file(url, "a shapefile")
    with TemporaryDirectory() as folder:
        (copy := Path(folder, f"polygons{Path(url).suffix}")).write_bytes(read_bytes(url))
        try:
            found = _read_vector(str(copy))
        except InputError as error:
            raise InputError(str(error).replace(str(copy), url)) from None
    return found and replace(found, name=url[:])


def _outlines(name: str, crs: CRS | None, shapes: Any, fields: list | None = None) -> Outlines:
    """The features that have an area, made valid. Points and lines are left out."""
    import shapely

    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise InputError(f"{name}: has a corner whose coordinates are not numbers")
    areas, kept = [], []
    for number, shape in enumerate(shapely.make_valid(shapes)):
        parts = shapely.get_parts(shapely.get_parts(shape))
        if len(parts := parts[shapely.area(parts) > 0]):
            areas.append(shapely.union_all(parts))
            kept.append(fields[number] if fields else {})
    if not areas:
        raise InputError(f"{name}: holds no polygon")
    # GeoJSON claims degrees by default, also when it was written with projected coordinates.
    if crs is not None and crs.is_geographic and np.abs(shapely.total_bounds(areas)).max() > 360:
        crs = None
    return Outlines(name, crs, np.array(areas), kept)


def _read_vector(path: str) -> Outlines | None:
    """Every layer of a vector file, or None if it is not one."""
    import pyogrio
    import shapely
    from pyogrio.errors import DataLayerError, DataSourceError

    source, is_guess = plain_json(path) if path.lower().endswith("json") else (path, False)

    def read_layer(number: int) -> Any:
        try:
            return pyogrio.raw.read(source, layer=number, force_2d=True)
        except UnicodeDecodeError:  # Names in an old code page must not cost the shapes.
            return pyogrio.raw.read(source, layer=number, force_2d=True, columns=[])

    try:
        kinds = pyogrio.list_layers(source)[:, 1]
        read = [read_layer(number) for number, kind in enumerate(kinds) if kind is not None]
    except (DataSourceError, DataLayerError):
        if isinstance(source, bytes):  # GDAL does not say where it is broken.
            with reading(path):
                parse_json(source.decode())
        return None
    if not read:
        return None
    systems = {meta["crs"] for meta, *_ in read}
    if len(systems) > 1:
        raise InputError(f"{path}: its layers have different CRSs; keep the mask in a file alone")
    shapes = shapely.from_wkb(np.concatenate([layer[2] for layer in read]), on_invalid="fix")
    fields = [
        {key: column[row] for key, column in zip(meta["fields"], columns, strict=True)}
        for meta, _, geometries, columns in read
        for row in range(len(geometries))
    ]
    found = _outlines(path, parse_crs(systems.pop(), path), shapes, fields)
    note = f"{path} is not Unicode; its names were read as Western European."
    return replace(found, notes=(note,)) if is_guess else found


def plain_json(path: str) -> tuple[bytes, bool]:
    """GeoJSON as GDAL needs it, in UTF-8 without comments, and whether its codec was a guess."""
    with reading(path):
        text, encoding = decode(read_bytes(path))
        return without_comments(text).encode(), encoding.is_guess
