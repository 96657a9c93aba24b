"""Keep a scan's stated bounds and limits true to its points."""

import numpy as np

from registration.core.arrays import Floats, bounds
from registration.core.motion import move_points
from registration.io.dimensions import COLOURS, normalised
from registration.io.e57.fields import CARTESIAN, Fields, local_points
from registration.io.e57.tree import Number, Structure, double, integer

BOUNDS = "cartesianBounds"
_CORNERS = [f"{axis}{end}" for end in ("Minimum", "Maximum") for axis in "xyz"]
# For each element, the fields that it describes and what it calls them.
_LIMITS = {
    "intensityLimits": {"intensity": "intensity"},
    "colorLimits": {f"color{name}": f"color{name}" for name in COLOURS},
    "indexBounds": {"rowIndex": "row", "columnIndex": "column"},
}


def with_limits(scan: Structure, stored: Fields, fields: Fields) -> Structure:
    """The scan, with new limits for each field that differs from the stored one."""
    scan = dict(scan)
    for element, names in _LIMITS.items():
        if all(fields.get(key) is stored.get(key) for key in names):
            continue
        scan.pop(element, None)
        for key in (key for key in names if key in fields):
            kind, values = fields[key].type, fields[key].values
            if kind.kind == "integer" and kind.limits and element != "indexBounds":
                low, high = map(integer, kind.limits)
            elif element == "indexBounds":
                low, high = integer(0), integer(values.max(initial=0))
            else:
                together = np.concatenate([fields[k].values for k in names if k in fields])
                low, high = map(double, normalised(together)[1:])
            limits = {f"{names[key]}Minimum": low, f"{names[key]}Maximum": high}
            scan[element] = scan.get(element, {}) | limits
        if element == "indexBounds":
            scan.pop("pointGroupingSchemes", None)  # its groups are the old rows or columns
    return scan


def with_bounds(
    scan: Structure, stored: Fields, fields: Fields, before: Floats, after: Floats
) -> Structure:
    """The scan, with bounds that are true once its pose has gone from `before` to `after`.

    Bounds are meant to be in the scanner's frame, where a new pose does not change them. Some
    programs give them in the file's frame instead, and those move.
    """
    rewritten = fields.get(CARTESIAN[0]) is not stored.get(CARTESIAN[0])
    if not rewritten and np.array_equal(before, after):
        return scan
    in_file_frame = bool(stored) and _bounds_are_in_file_frame(scan, stored, before)
    if not rewritten and not in_file_frame:
        return scan
    stale = (BOUNDS, "sphericalBounds") if rewritten else (BOUNDS,)
    scan = {name: element for name, element in scan.items() if name not in stale}
    if len(points := _valid_points(fields)):
        corners = _corners(move_points(after, points) if in_file_frame else points)
        scan[BOUNDS] = dict(zip(_CORNERS, map(double, corners), strict=True))
    return scan


def _bounds_are_in_file_frame(scan: Structure, fields: Fields, pose: Floats) -> bool:
    stated = scan.get(BOUNDS)
    if not isinstance(stated, dict) or not all(isinstance(stated.get(c), Number) for c in _CORNERS):
        return False
    if not len(points := _valid_points(fields)):
        return False
    corners = np.array([stated[name].value for name in _CORNERS])
    local, world = (
        np.abs(_corners(p) - corners).max() for p in (points, move_points(pose, points))
    )
    return bool(world < local / 2)


def _valid_points(fields: Fields) -> Floats:
    points = local_points(fields)
    return points[np.isfinite(points).all(axis=1)]


def _corners(points: Floats) -> Floats:
    return np.concatenate(bounds(points))
