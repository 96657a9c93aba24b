"""xarray's rasters, with the CRS and the nodata value where CF and rioxarray keep them."""

from typing import Any

import numpy as np

from registration.core.arrays import Floats
from registration.core.errors import InputError
from registration.core.grid import Grid
from registration.core.raster import Raster
from registration.io.text.columns import PLAN_NAMES, axis_word


def survey_of(value: Any, name: str) -> Raster:
    array = _array_of(value, name)
    x, y = _axes(array, name)
    stored = np.asarray(array.transpose(..., y, x).values)
    if stored.ndim > 3 or stored.dtype.kind not in "iuf":
        raise InputError(
            f"{name}: must hold numbers on y and x, and perhaps bands; it has {array.dims}"
        )
    stored, grid, nodata = (
        stored.reshape(-1, *stored.shape[-2:]),
        _grid(array, x, y, name),
        _nodata(array),
    )
    mapping = _grid_mapping(array)
    stated = {} if mapping is None else array.coords[mapping].attrs
    crs = (
        stated.get("crs_wkt")
        or stated.get("spatial_ref")
        or array.attrs.get("crs")
        or value.attrs.get("crs")
    )
    is_gap = ~np.isfinite(stored) | (stored == nodata)
    if len(stored) > 1:
        if not any("band" in str(one).lower() for one in array.dims):
            raise InputError(f"{name}: has {len(stored)} layers; choose one DEM with .isel")
        return Raster(stored, ~is_gap.all(axis=0), grid, False, crs, name)
    scale, offset = _scaling(array)
    heights = stored[0] if (scale, offset) == (1, 0) else stored[0] * scale + offset
    return Raster.from_array(np.ma.masked_array(heights, is_gap[0]), grid, crs, name)


def _array_of(value: Any, name: str) -> Any:
    """A Dataset's one variable on a grid."""
    if not hasattr(value, "data_vars"):
        return value
    names = [key for key, one in value.data_vars.items() if one.ndim > 1]
    if len(names) != 1:
        raise InputError(
            f"{name}: has the grids {', '.join(map(str, names)) or 'none'}; choose one"
        )
    return value.set_coords([key for key, one in value.data_vars.items() if one.ndim == 0])[
        names[0]
    ]


def _axes(array: Any, name: str) -> tuple[Any, Any]:
    for east, north in PLAN_NAMES:
        x, y = (
            [one for one in array.dims if axis_word(str(one)) in names] for names in (east, north)
        )
        if len(x) == len(y) == 1:
            return x[0], y[0]
    raise InputError(
        f"{name}: needs the dimensions x and y, and has {', '.join(map(str, array.dims))}"
    )


def _grid_mapping(array: Any) -> Any:
    """The name of the coordinate that holds the CRS."""
    found = [
        key
        for key, one in array.coords.items()
        if {"crs_wkt", "spatial_ref", "GeoTransform"} & one.attrs.keys()
    ]
    return found[0] if found else None


def _nodata(array: Any) -> float | None:
    stated = (array.attrs.get(key) for key in ("_FillValue", "missing_value", "nodata"))
    return next((one for one in stated if one is not None), None)


def _scaling(array: Any) -> tuple[float, float]:
    """What takes values that were not decoded to heights."""
    return float(array.attrs.get("scale_factor", 1)), float(array.attrs.get("add_offset", 0))


def _grid(array: Any, x: Any, y: Any, name: str) -> Grid:
    """By the coordinates, which follow a slice; or, for a rotated grid, by its GeoTransform."""
    shape = array.sizes[y], array.sizes[x]
    if x in array.coords and y in array.coords and min(shape) > 1:
        (left, width), (top, height) = (_edge_and_step(array[one].values, name) for one in (x, y))
        return Grid(np.array([width, 0, left, 0, height, top]), shape)
    mapping = _grid_mapping(array)
    if mapping is None or "GeoTransform" not in array.coords[mapping].attrs:
        raise InputError(f"{name}: has no coordinates for {x} and {y}")
    numbers = np.array(array.coords[mapping].attrs["GeoTransform"].split(), float)
    return Grid(numbers[[1, 2, 0, 4, 5, 3]], shape)


def _edge_and_step(centres: Floats, name: str) -> tuple[float, float]:
    step = (float(centres[-1]) - float(centres[0])) / (len(centres) - 1)
    if not np.abs(centres - centres[0] - step * np.arange(len(centres))).max() < 0.1 * abs(step):
        raise InputError(f"{name}: its coordinates are not evenly spaced")
    return float(centres[0]) - step / 2, step


def like(value: Any, moved: Raster) -> Any:
    import xarray

    array = _array_of(value, moved.name)
    x, y = _axes(array, moved.name)
    others, attributes = [one for one in array.dims if one not in (x, y)], dict(array.attrs)
    values = moved.bands
    if moved.is_dem:
        # Moved heights are no longer whole numbers, so they are given decoded.
        is_decoded = array.dtype.kind == "f" and _scaling(array) == (1, 0)
        for key in (
            ()
            if is_decoded
            else ("scale_factor", "add_offset", "_FillValue", "missing_value", "nodata")
        ):
            attributes.pop(key, None)
        nodata = _nodata(array) if is_decoded else None
        values = np.where(moved.valid, values, np.nan if nodata is None else nodata).astype(
            values.dtype
        )
    coordinates = {key: one for key, one in array.coords.items() if not {x, y} & set(one.dims)}
    (width, skew, left), (shear, height, top) = moved.grid.placement.tolist()
    if not skew and not shear:
        for key, edge, step, count in (
            (x, left, width, values.shape[2]),
            (y, top, height, values.shape[1]),
        ):
            own = array[key].attrs if key in array.coords else {}
            coordinates[key] = xarray.Variable(key, edge + step * (np.arange(count) + 0.5), own)
    if (mapping := _grid_mapping(array)) is not None or moved.crs is not None or skew or shear:
        stated = (
            {} if moved.crs is None else {**moved.crs.to_cf(), "spatial_ref": moved.crs.to_wkt()}
        )
        stated["GeoTransform"] = " ".join(map(repr, (left, width, skew, top, shear, height)))
        coordinates[mapping or "spatial_ref"] = xarray.Variable((), 0, stated)
    if "crs" in attributes and moved.crs is not None:
        attributes["crs"] = moved.crs.to_string()
    result = xarray.DataArray(
        values if others else values[0], coordinates, [*others, y, x], array.name, attributes
    )
    result = result.transpose(*array.dims)
    kept = (
        ("grid_mapping", "_FillValue")
        if array.encoding.get("dtype", array.dtype) == result.dtype
        else ("grid_mapping",)
    )
    result.encoding = {key: array.encoding[key] for key in kept if key in array.encoding}
    return result if array is value else result.to_dataset().assign_attrs(value.attrs)
