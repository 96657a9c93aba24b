"""Convert the fields of an E57 scan's points to a cloud's coordinates and dimensions, and back."""

import re
from collections.abc import Collection

import numpy as np

from registration.core.arrays import Floats
from registration.core.cloud import AXES, NORMAL_DIMENSIONS, Cloud
from registration.core.station import GRID_DIMENSIONS
from registration.io.dimensions import (
    COLOURS,
    Column,
    exactly_as,
    numeric_attributes,
    pdal_name,
    same_values,
    unique_names,
)
from registration.io.e57.tree import Field, Number
from registration.io.files import FormatError
from registration.io.station_poses import in_frame

Fields = dict[str, Field]
_OWN_PREFIX = "pdalreg"
EXTENSIONS = {
    "nor": "http://www.libe57.org/E57_NOR_surface_normals.txt",
    _OWN_PREFIX: "urn:pdal-registration:dimensions",
}
CARTESIAN = ("cartesianX", "cartesianY", "cartesianZ")
_SPHERICAL = ("sphericalRange", "sphericalAzimuth", "sphericalElevation")
_STATES = ("cartesianInvalidState", "sphericalInvalidState")
_GEOMETRY = (*CARTESIAN, *_SPHERICAL, *_STATES)
_DIRECTION_ONLY, _NO_RETURN = 1, 2
STANDARD_FIELDS = {
    "Intensity": "intensity",
    **{name: f"color{name}" for name in COLOURS},
    "IsColorInvalid": "isColorInvalid",
    "RowIndex": "rowIndex",
    "ColumnIndex": "columnIndex",
    "GpsTime": "timeStamp",
    **{f"Normal{axis}": f"nor:normal{axis}" for axis in AXES},
}
# Returns are read but not written so: the standard wants all the returns of a pulse together.
_DIMENSIONS = {field: name for name, field in STANDARD_FIELDS.items()} | {
    "returnIndex": "ReturnNumber",
    "returnCount": "NumberOfReturns",
}
_FLAGS = {"intensity": "isIntensityInvalid", "timeStamp": "isTimeStampInvalid"}
_NORMAL_TOLERANCE = 1e-5


def local_points(fields: Fields) -> Floats:
    """The coordinates in the scanner's frame, with NaN for an invalid return."""
    points, state = _points_and_state(fields)
    points[state != 0] = np.nan
    return points


def dimension_names(fields: Fields, reserved: Collection[str] = ()) -> dict[str, str]:
    """The dimension that each field becomes, but for coordinates and the flags that give NaN."""
    flags = [flag for key, flag in _FLAGS.items() if key in fields]
    keys = [key for key in fields if key not in (*_GEOMETRY, *flags)]
    known = {key: _DIMENSIONS[key] for key in keys if key in _DIMENSIONS}
    others = [key for key in keys if key not in known]
    spellings = (
        key.rpartition(":")[2] if key.startswith(f"{_OWN_PREFIX}:") else _foreign_name(key)
        for key in others
    )
    names = unique_names(spellings, (*AXES, *known.values(), *reserved))
    return known | dict(zip(others, names, strict=True))


def dimensions(fields: Fields, names: dict[str, str], pose: Floats) -> dict[str, Column]:
    """The fields' values as dimensions, with the normals rotated into the file's frame."""
    columns = {}
    for key, name in names.items():
        values = fields[key].values
        if key == "returnIndex":
            values = values.astype(np.int32) + 1
        elif key in _FLAGS and len(invalid := _flagged(fields, _FLAGS[key])):
            values = values.astype(np.result_type(values, np.float32))
            values[invalid] = np.nan
        elif name in COLOURS:
            values[_flagged(fields, "isColorInvalid")] = 0  # NaN would make floats of colours
        columns[name] = values
    return columns | _rotated_normals(columns, pose[:3, :3])


def with_coordinates(
    fields: Fields, xyz: Floats, pose: Floats, always_state: bool = False
) -> Fields:
    """The fields with new coordinates: doubles in the scanner's frame, exact enough anywhere."""
    points, missed = in_frame(pose, xyz), ~np.isfinite(xyz).all(axis=1)
    state = np.where(missed, _NO_RETURN, 0).astype(np.uint8)
    points[missed] = 0
    if any(key in fields for key in _GEOMETRY):
        stored, was = _points_and_state(fields)
        aimed = missed & (was == _DIRECTION_ONLY)
        points[aimed], state[aimed] = stored[aimed], _DIRECTION_ONLY
    new = {key: Field(Number("double"), points[:, axis]) for axis, key in enumerate(CARTESIAN)}
    if always_state or missed.any():
        new[_STATES[0]] = Field(Number("integer", limits=(0, _NO_RETURN)), state)
    return new | {key: field for key, field in fields.items() if key not in _GEOMETRY}


def with_dimensions(
    fields: Fields, names: dict[str, str], scan: Cloud, pose: Floats, notes: list[str]
) -> Fields:
    """The stored fields whose dimensions have not changed, and new ones for the rest."""
    columns = numeric_attributes(scan, [n for n in scan.attributes if n not in AXES], "E57", notes)
    stored = dimensions(fields, names, pose)
    kept = {n for n, values in stored.items() if n in columns and same_values(values, columns[n])}
    if stored.keys() & columns.keys() >= set(NORMAL_DIMENSIONS):
        kept -= set(NORMAL_DIMENSIONS)
        if all(
            np.allclose(stored[name], columns[name], 0, _NORMAL_TOLERANCE, equal_nan=True)
            for name in NORMAL_DIMENSIONS
        ):
            kept |= set(NORMAL_DIMENSIONS)
    stale = [key for key, name in names.items() if name not in kept]
    stale += [_FLAGS[key] for key in stale if key in _FLAGS]
    fields = {key: field for key, field in fields.items() if key not in stale}

    for name, values in (columns | _rotated_normals(columns, pose[:3, :3].T)).items():
        if name in kept:
            continue
        if values.dtype == np.uint64 and values.max(initial=0) >= 2**63:
            notes.append(f"The numbers in {name!r} are too large for E57, so it was left out.")
        elif _is_standard(name, columns):
            fields |= _standard_fields(name, values, columns)
        else:
            spelling = re.sub(r"^(?![A-Za-z_])|[^A-Za-z0-9_.-]", "_", name)
            [key] = unique_names([f"{_OWN_PREFIX}:{spelling}"], fields)
            if (spelling := key.partition(":")[2]) != name:
                notes.append(f"E57 cannot spell {name!r}; the dimension is now {spelling}.")
            fields[key] = _field(values)
    return fields


def _points_and_state(fields: Fields) -> tuple[Floats, Column]:
    if all(key in fields for key in CARTESIAN):
        points = np.column_stack([fields[key].values for key in CARTESIAN])
        points, state = points.astype(np.float64, copy=False), fields.get(_STATES[0])
    elif all(key in fields for key in _SPHERICAL):
        distance, azimuth, elevation = (fields[key].values.astype(np.float64) for key in _SPHERICAL)
        flat = distance * np.cos(elevation)
        across = [flat * np.cos(azimuth), flat * np.sin(azimuth)]
        points = np.column_stack([*across, distance * np.sin(elevation)])
        state = fields.get(_STATES[1])
    else:
        raise FormatError("a scan has neither Cartesian nor spherical coordinates")
    return points, state.stored if state else np.zeros(len(points), np.uint8)


def _foreign_name(key: str) -> str:
    return pdal_name("_".join(part.rpartition(":")[2] for part in key.split("/")))


def _flagged(fields: Fields, flag: str) -> Column:
    """The rows in which the flag is set."""
    return np.flatnonzero(fields[flag].stored if flag in fields else [])


def _rotated_normals(columns: dict[str, Column], rotation: Floats) -> dict[str, Column]:
    if not columns.keys() >= set(NORMAL_DIMENSIONS) or np.array_equal(rotation, np.eye(3)):
        return {}
    normals = np.array([columns[name] for name in NORMAL_DIMENSIONS])
    rotated = (rotation @ normals).astype(np.result_type(normals, np.float32))
    return dict(zip(NORMAL_DIMENSIONS, rotated, strict=True))


def _is_standard(name: str, columns: dict[str, Column]) -> bool:
    """Whether a standard field can hold the dimension. Some come only as a whole set."""
    if name in GRID_DIMENSIONS:
        return exactly_as(columns[name], np.uint32) is not None
    if name == "IsColorInvalid":
        return columns.keys() >= set(COLOURS) and exactly_as(columns[name], bool) is not None
    group = next((group for group in (COLOURS, NORMAL_DIMENSIONS) if name in group), ())
    return name in STANDARD_FIELDS and columns.keys() >= set(group)


def _standard_fields(name: str, values: Column, columns: dict[str, Column]) -> Fields:
    """The standard field for a dimension, and its flag of invalid values if it needs one."""
    key = STANDARD_FIELDS[name]
    if name in (*GRID_DIMENSIONS, "IsColorInvalid"):
        return {key: _field(values.astype(np.uint32))}
    if key in _FLAGS and (invalid := np.isnan(values)).any():
        filled = np.where(invalid, 0, values)
        return {key: _field(filled), _FLAGS[key]: _field(invalid.astype(np.uint8))}
    if name == "Intensity" or name in COLOURS:
        # Readers scale these by their limits, so they get those of a whole number of bytes.
        together = [columns[each] for each in COLOURS] if name in COLOURS else [values]
        most = max(column.max(initial=0) for column in together)
        return {key: _field(values, 255 if most <= 255 and name in COLOURS else 65_535)}
    return {key: _field(values)}


def _field(values: Column, top: int = 1) -> Field:
    if values.dtype.kind == "f":
        return Field(Number("single" if values.itemsize == 4 else "double"), values)
    limits = int(values.min(initial=0)), max(top, int(values.max(initial=0)))
    return Field(Number("integer", limits=limits), values)
