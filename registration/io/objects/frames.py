"""pandas and GeoPandas frames of points. Their columns go by name, and never by their order."""

from typing import Any

import numpy as np

from registration.core.arrays import Floats, Values
from registration.core.cloud import NORMAL_DIMENSIONS, Cloud
from registration.io.dimensions import pdal_name, unique_names
from registration.io.files import FormatError, reading
from registration.io.point_fields import height_fields, named_field
from registration.io.text.columns import AXIS_NAMES, PLAN_NAMES, axis_word


def survey_of(value: Any, name: str, height_field: str | None = None) -> Cloud:
    with reading(name):
        axes, places = _axes(value, height_field), _places(value)
        xyz = np.empty((len(value), 3)) if places is None else places
        for axis, column in enumerate(axes):
            if column is not None:
                xyz[:, axis] = _numbers(value, column)
    attributes = {key: _values(value.iloc[:, at]) for at, key in _dimensions(value, axes).items()}
    return Cloud(xyz, attributes, None if places is None else value.crs, name)


def _geometry_column(frame: Any) -> str | None:
    try:
        return str(frame.geometry.name) if hasattr(frame, "crs") else None
    except AttributeError:  # A GeoDataFrame need not have one.
        return None


def _places(frame: Any) -> Floats | None:
    """A GeoDataFrame's points, with NaN for a missing z."""
    if _geometry_column(frame) is None:
        return None
    import shapely

    shapes = frame.geometry.to_numpy()
    if others := set(frame.geometry.geom_type.dropna()) - {"Point"}:
        raise FormatError(f"holds {', '.join(sorted(others))}, and only points are taken")
    shapes = np.where(shapely.is_empty(shapes), None, shapes)
    return np.column_stack([shapely.get_x(shapes), shapely.get_y(shapes), shapely.get_z(shapes)])


def _axes(frame: Any, height_field: str | None) -> list[int | None]:
    """The places of the columns of x, y and z; None for what the geometry gives."""
    labels = [str(label) for label in frame.columns]
    words, heights = list(map(axis_word, labels)), height_fields(labels)
    if height_field is not None:
        heights = [named_field(labels, height_field)]
    heights = [one for one in heights if axis_word(one) == "z"] or heights
    z = labels.index(heights[0]) if len(heights) == 1 else None
    if (places := _places(frame)) is not None:
        if height_field is None and np.nan_to_num(places[:, 2]).any():
            return [None, None, None]
        if z is not None:
            return [None, None, z]
    else:
        for east, north in PLAN_NAMES:
            x, y = ([k for k, word in enumerate(words) if word in names] for names in (east, north))
            if len(x) == len(y) == 1 and z is not None:
                return [*x, *y, z]
        if len(labels) == 3 and not AXIS_NAMES & set(words):  # As a bare array's are.
            return [0, 1, 2]
    wanted = "each of x, y and z" if places is None else "the heights, as z"
    raise FormatError(
        f"needs one column that is named for {wanted}; it has {', '.join(labels[:20])}"
    )


def _dimensions(frame: Any, axes: list[int | None]) -> dict[int, str]:
    """The other columns, under PDAL's names."""
    others = [
        k
        for k, label in enumerate(frame.columns)
        if k not in axes and label != _geometry_column(frame)
    ]
    names = unique_names((pdal_name(str(frame.columns[k])) for k in others), ("X", "Y", "Z"))
    return dict(zip(others, names, strict=True))


def _numbers(frame: Any, place: int) -> Floats:
    try:
        return np.asarray(frame.iloc[:, place].to_numpy(float, na_value=np.nan))
    except (TypeError, ValueError):
        raise FormatError(f"its column {frame.columns[place]} does not hold numbers") from None


def _values(column: Any) -> Values:
    values = np.asarray(column.to_numpy())
    return (
        values
        if values.dtype.kind in "biuf"
        else np.asarray(column.astype(object).fillna("")).astype(str)
    )


def like(value: Any, moved: Cloud) -> Any:
    copy, axes = value.copy(), _axes(value, None)
    for place, values in zip(axes, moved.xyz.T, strict=True):
        if place is not None:
            copy.isetitem(place, values)
    names = _dimensions(value, axes)
    for place, name in names.items():
        if name in NORMAL_DIMENSIONS:
            copy.isetitem(place, moved.attributes[name])
    for name in (name for name in moved.attributes if name not in names.values()):
        copy[name] = moved.attributes[name]
    if (column := _geometry_column(value)) is not None:
        import shapely

        points = shapely.points(moved.xyz if axes[2] is None else moved.xyz[:, :2])
        points = np.where(np.isfinite(moved.xyz[:, 0]), points, value.geometry.to_numpy())
        copy[column] = type(value.geometry)(points, value.index, moved.crs)
    return copy
