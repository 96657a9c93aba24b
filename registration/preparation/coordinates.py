"""Bring two surveys into one CRS, and say what that took."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from registration.core.arrays import Floats, PathLike
from registration.core.cloud import Cloud
from registration.core.crs import (
    georeferenced,
    parse_crs,
    same_crs,
    same_datum,
    same_plan,
    units_of,
)
from registration.core.errors import InputError
from registration.core.frame import Frame
from registration.core.motion import translation
from registration.core.raster import Data
from registration.core.station import Station
from registration.geometry.sampling import core_bounds
from registration.preparation.datums import with_heights_converted
from registration.preparation.selection import sample_xyz
from registration.runtime.remedies import remedy
from registration.transforms.base import Reprojection
from registration.transforms.operations import Operation, choose_operation

if TYPE_CHECKING:
    from pyproj import CRS


def share_crs(
    fixed: Data, moving: Data, some: Floats | None = None
) -> tuple[Data, Data, list[str]]:
    """Both surveys with a CRS, if either has one, and a note on what was assumed.

    `some` are points of the fixed survey, if they have been sampled already.
    """
    if local := [one for one in (fixed, moving) if one.crs and georeferenced(one.crs) is None]:
        notes = [f"{one.name} has a local CRS, which counts as none." for one in local]
        fixed, moving = (replace(one, crs=georeferenced(one.crs)) for one in (fixed, moving))
        fixed, moving, assumed = share_crs(fixed, moving, some)
        return fixed, moving, notes + assumed
    if fixed.crs is None and moving.crs is None:
        note = "Neither input has a CRS: both are taken to have one linear unit on all three axes."
        return (
            fixed,
            moving,
            [note, *_earth_centred_note(sample_xyz(fixed) if some is None else some)],
        )
    if fixed.crs is not None and moving.crs is not None:
        return fixed, moving, []
    if (beside := _local_frame_beside(fixed, moving)) is not None:
        note = f"{moving.name} has no CRS and is not in degrees, so it is taken as local metres."
        return fixed, replace(moving, crs=parse_crs(beside)), [note]
    crs, bare = (moving.crs, fixed) if fixed.crs is None else (fixed.crs, moving)
    assert crs is not None
    note = f"{bare.name} has no CRS: it is taken to be the other input's, {crs.name}."
    return replace(fixed, crs=crs), replace(moving, crs=crs), [note]


def _earth_centred_note(xyz: Floats) -> list[str]:
    middle = np.median(xyz, axis=0)
    if abs(middle[2]) < 1e5 or not 6.3e6 < np.linalg.norm(middle) < 6.4e6:
        return []
    advice = remedy("if so, say it with --fixed-crs, as EPSG:4978, so that up is the vertical.")
    return [f"The coordinates look Earth-centred: {advice}"]


def _local_frame_beside(fixed: Data, moving: Data) -> str | None:
    """A CRS in metres about the middle of data in degrees, if the moving data can only be local."""
    if fixed.crs is None or not fixed.crs.is_geographic:
        return None
    (low, high), (first, last) = (
        np.array(core_bounds(sample_xyz(d)))[:, :2] for d in (fixed, moving)
    )
    if (last - first).max() < max(5 * (high - low).max(), 1) or np.abs([first, last]).max() > 1e5:
        return None
    longitude, latitude = (low + high) / 2
    return f"+proj=tmerc +lon_0={longitude:.9f} +lat_0={latitude:.9f} +ellps=WGS84"


def reprojection(
    fixed: Data,
    moving: Data,
    fixed_geoid: PathLike | None = None,
    moving_geoid: PathLike | None = None,
    what: str = "moving data",
    *,
    extent: Floats | None = None,
    offset_in: str = "the vertical shift",
) -> tuple[Reprojection | None, list[str]]:
    """What takes the moving data into the fixed data's CRS and height datum, if anything must.

    `what` names the moving data in the notes, and `offset_in` what an offset between the datums
    becomes part of if it cannot be converted. `extent` outlines a survey that `moving` is part of.
    """
    source, target, grids = moving.crs, fixed.crs, (moving_geoid, fixed_geoid)
    has_geoid = any(grid is not None for grid in grids)
    if has_geoid and not (georeferenced(source) and georeferenced(target)):
        bare = fixed if georeferenced(source) else moving
        advice = remedy("give --fixed-crs or --moving-crs")
        raise InputError(f"{bare.name}: has no CRS, so it has no place on a geoid; {advice}")
    if source is None or target is None:
        return None, []
    if not has_geoid and same_crs(source, target) and same_datum(source, target):
        return None, []
    notes, some = list[str](), _places(moving)
    operation = choose_operation(source, target, some)
    if not same_plan(source, target):
        notes += _operation_notes(operation, source, target, what)
    own, units = units_of(source), units_of(target)
    whose, unit = (
        ("moving", "the fixed unit") if what == "moving data" else (f"{what}'", fixed.name)
    )
    if not np.isclose(ratio := own.metres_in_height / units.metres_in_height, 1, rtol=1e-9, atol=0):
        notes.append(f"The {whose} heights were multiplied by {ratio:.7g} to match {unit}.")
    if own.is_depth != units.is_depth:
        kinds = ("heights", "depths")
        notes.append(f"The {whose} {kinds[own.is_depth]} were turned into {kinds[units.is_depth]}.")
    plain = Reprojection(source, target, operation.pipeline)
    around = some[:1] if extent is None else extent
    whole, converted = with_heights_converted(plain, some, around, grids, what, offset_in)
    return whole, notes + converted


def _places(data: Data) -> Floats:
    """A few points from all over the data, however few they are. One with no height gets 0."""
    if isinstance(data, Cloud) and len(data) <= 2000:
        xyz = np.column_stack([data.xyz[:, :2], np.nan_to_num(data.xyz[:, 2])])
        if len(xyz := xyz[np.isfinite(xyz).all(axis=1) & xyz.any(axis=1)]):
            return xyz
    return sample_xyz(data)


def frame_notes(frame: Frame) -> list[str]:
    """What the user should know where the CRS's coordinates are not ground lengths with z up."""
    if (crs := frame.crs) is None:
        return []
    notes, units = [], units_of(crs)
    if crs.is_geocentric:
        notes.append("The coordinates are Earth-centred: x, y and z here are east, north and up.")
    elif crs.is_geographic:
        notes.append("The coordinates are angles: lengths are in local metres.")
    elif (scale := 1 / frame.scale[:2]).tolist() != [1, 1]:
        factor = " by ".join(dict.fromkeys(f"{one:.3g}" for one in scale))
        notes.append(
            f"The projection's scale is {factor} here: lengths and volumes are the ground's."
        )
    if not crs.is_geographic and units.metres != units.metres_in_height:
        notes.append(f"Heights have another unit than the plan: lengths are in {units.name}.")
    if units.is_depth:
        notes.append("The fixed z is a depth. Shifts and changes here are heights: positive is up.")
    return notes


def _operation_notes(operation: Operation, source: CRS, target: CRS, what: str) -> list[str]:
    accuracy = f", which is good to {operation.accuracy:g} m" if operation.accuracy else ""
    notes = [
        f"The {what} were reprojected from {source.name} to {target.name}, "
        f"by {operation.name!r}{accuracy}."
    ]
    if operation.is_ballpark:
        notes.append(
            "That is a ballpark operation: no shift between the two datums is known, so their "
            "offset, which can be hundreds of metres, is still in the data."
        )
    if operation.missing_grids:
        notes.append(f"A better one needs the PROJ grid {' and '.join(operation.missing_grids)}.")
    return notes


def check_coordinates(data: Data, xyz: Floats, crs_flag: str) -> None:
    """Refuse degrees that are taken for lengths, and the reverse. `xyz` are usable points."""
    low, high = core_bounds(xyz)
    could_be_degrees = bool((np.maximum(-low, high)[:2] <= [360, 90]).all())
    if data.crs is not None and data.crs.is_geographic and not could_be_degrees:
        raise InputError(
            f"{data.name}: the coordinates cannot be degrees of {data.crs.name}, longitude first; "
            f"give the true CRS with {crs_flag}"
        )
    width, height = (high - low)[:2].max(), (high - low)[2]
    if data.crs is None and could_be_degrees and width < 2 and height > 200 * width > 0:
        raise InputError(
            f"{data.name}: has no CRS, and x and y look like degrees; say so with "
            f"{crs_flag} EPSG:4326"
        )


def with_station(data: Data, viewpoint: Sequence[float] | None) -> Data:
    """The data with a scanner's position: the user's, the file's, or else the origin, to check."""
    if not isinstance(data, Cloud) or (data.stations and viewpoint is None):
        return data
    if viewpoint is None:
        return replace(data, stations=(Station(np.eye(4), evidence="origin"),))
    return replace(data, stations=(Station(translation(viewpoint), evidence="user"),))
