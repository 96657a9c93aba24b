"""Bring two surveys' heights onto one datum, by the files' own CRSs or by the user's geoids."""

from __future__ import annotations

import os
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from registration.core.arrays import Floats, PathLike
from registration.core.crs import (
    DEGREE,
    ELLIPSOID,
    FOOT,
    georeferenced,
    height_datum,
    metres_in_plan,
    parse_crs,
    plan_crs,
    same_datum,
    same_plan,
    units_of,
)
from registration.core.errors import InputError
from registration.core.grid import Grid
from registration.io.remote.urls import located
from registration.runtime.remedies import remedy
from registration.transforms.base import Reprojection, in_plan_of
from registration.transforms.geoid import (
    MARGIN,
    MOST_NODES,
    Geoid,
    bounds_in,
    datum_shift,
    ellipsoidal,
    longitudes_near,
    named_geoid,
    reprojected,
    unconverted_cause,
    undulations_in,
)
from registration.transforms.operations import choose_operation

if TYPE_CHECKING:
    from pyproj import CRS

#: No geoid is this many metres from its ellipsoid, or this steep. The Earth's spans -107 to 86 m.
HIGHEST, STEEPEST = 150, 0.05
#: The most cells of a geoid's file that are kept on each side of a survey.
MARGIN_CELLS = 100
GLOBAL_GEOIDS = {"EGM2008": "us_nga_egm08_25.tif", "EGM96": "us_nga_egm96_15.tif"}
#: A lesser geoid height, in metres, cannot be told from an error of GNSS.
LEAST_TELLING = 5
#: A shift is taken for the geoid height within these metres, or this share of it.
CLOSE, CLOSE_SHARE = 1.5, 0.1


def with_heights_converted(
    plain: Reprojection,
    xyz: Floats,
    around: Floats,
    grids: tuple[PathLike | None, PathLike | None],
    what: str,
    offset_in: str,
) -> tuple[Reprojection, list[str]]:
    """A reprojection that also changes the height datum, if it must and can, and notes on that.

    `xyz` are points of the survey, which reaches as far as `around`. `grids` are the user's geoids
    for the source and the target. An offset that stays becomes part of `offset_in`.
    """
    crss = [plain.source, plain.target]
    places, reach = [xyz, plain.move(xyz)], [around, plain.move(around)]
    geoids: list[Geoid | None] = [None, None]
    names = [height_datum(crs) or ELLIPSOID for crs in crss]
    for side, grid in enumerate(grids):
        if grid is not None:
            geoids[side] = read_geoid(grid, crss[side], places[side], reach[side])
            crss[side], names[side] = (
                ellipsoidal(crss[side]),
                f"the geoid {Path(located(grid)).name}",
            )
    if any(geoids):
        crss = [crs if height_datum(crs) else ellipsoidal(crs) for crs in crss]
    how, notes = "", []
    # PROJ's offsets go on a side that has no geoid yet, and whose z is a height.
    free = [side for side in (0, 1) if geoids[side] is None and not crss[side].is_geocentric]
    are_declared = all(map(height_datum, (plain.source, plain.target)))
    differ = not same_datum(*crss)
    # Heights above two ellipsoids differ too.
    may_differ = are_declared and height_datum(crss[0]) == ELLIPSOID and not same_plan(*crss)
    if free and (differ or may_differ):
        side = free[0]
        shift = datum_shift(crss[side], crss[1 - side], places[side], reach[side])
        if shift.geoid is None and differ:
            advice = remedy("A geoid's grid can be given with --fixed-geoid or --moving-geoid.")
            return plain, [
                f"The height datums differ ({names[0]} and {names[1]}), and "
                f"{unconverted_cause(shift.missing_grids)}. So the heights were not converted: "
                f"their offset is part of {offset_in}. {advice}"
            ]
        if shift.geoid is not None and np.nanmax(np.abs(shift.geoid.undulations)) > 0:
            geoids[side] = shift.geoid
            if names[0] == names[1]:
                names = [f"{ELLIPSOID} of {crs.name}" for crs in crss]
            how = f", by {shift.name!r}"
            how += f", which is good to {shift.accuracy:g} m" if shift.accuracy else ""
            if shift.missing_grids:
                notes.append(f"For a better one, {unconverted_cause(shift.missing_grids)}.")
    if not any(geoids):
        return plain, []
    rise = sum(
        sign * np.median(geoid.at(xy))
        for sign, geoid, xy in zip((1, -1), geoids, places, strict=True)
        if geoid is not None
    )
    note = (
        f"The heights of the {what} were converted from {names[0]} to {names[1]}{how}. "
        f"That adds about {rise:.2f} m."
    )
    return replace(plain, source_geoid=geoids[0], target_geoid=geoids[1]), [note, *notes]


def read_geoid(grid: PathLike, crs: CRS, xy: Floats, around: Floats) -> Geoid:
    """The part of a file, or of a grid that PROJ knows by name, under a survey in `crs`."""
    name, reach = os.fspath(located(grid)), np.vstack([xy, around])
    if crs.is_geocentric:
        raise InputError(f"{name}: Earth-centred coordinates have no heights above a geoid")
    if Path(name).is_file():
        geoid = _read_file(name, crs, reach)
    elif not re.fullmatch(r"\w[\w.-]*", name) or (geoid := named_geoid(name, crs, reach)) is None:
        raise InputError(f"{name}: is neither a file nor a geoid grid that PROJ has installed")
    if geoid is None or not geoid.covers(xy):
        raise InputError(f"{name}: this geoid does not cover the survey")
    if np.nanmax(np.abs(geoid.undulations)) > HIGHEST:
        raise InputError(f"{name}: is no geoid, for it has heights beyond {HIGHEST} m")
    cell = np.linalg.norm(geoid.grid.steps[:, 1]) * metres_in_plan(geoid.crs)
    rises = np.abs([*np.diff(geoid.undulations, axis=0).flat, *np.diff(geoid.undulations).flat])
    if np.sum(rises > STEEPEST * cell) > 0.05 * np.isfinite(rises).sum():
        raise InputError(f"{name}: is no geoid, for it is as steep as terrain")
    return geoid


def _read_file(name: str, crs: CRS, xy: Floats) -> Geoid | None:
    """None if the file has no cell near these places."""
    import rasterio

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A file that is not georeferenced gets our own line.
            with rasterio.open(Path(name).resolve()) as file:
                if file.count != 1 or file.dtypes[0] == "uint8":
                    raise InputError(f"{name}: is no geoid, which has one band of heights")
                if (own := georeferenced(parse_crs(file.crs, name))) is None:
                    raise InputError(f"{name}: has no CRS, which a geoid's grid needs")
                return _read_around(file, plan_crs(own, keep_shift=True), crs, xy)
    except rasterio.errors.RasterioError:
        raise InputError(f"{name}: cannot be read as a geoid: a GeoTIFF or a .gtx") from None


def _read_around(file: Any, own: CRS, crs: CRS, xy: Floats) -> Geoid | None:
    from rasterio.enums import Resampling

    grid, operation = Grid(np.array(file.transform), file.shape), choose_operation(crs, own, xy)
    if (corners := bounds_in(own, reprojected(xy, operation.pipeline))) is None:
        return None
    sizes, turn = np.linalg.norm(grid.steps, axis=0)[::-1], 0
    if own.is_geographic:
        middle = corners[:, 0].mean()
        corners[:, 0] += longitudes_near(middle, grid.corners[:, 0].mean()) - middle
        turn = round(360 / sizes[1])
    cells = np.array(grid.locate(np.array([[x, y] for x in corners[:, 0] for y in corners[:, 1]])))
    margin = 2 + np.minimum(MARGIN * DEGREE / metres_in_plan(own) / sizes, MARGIN_CELLS)
    first, last = (cells.min(axis=1) - margin).astype(int), (cells.max(axis=1) + margin).astype(int)
    (top, left), (bottom, right) = np.maximum(first, 0), np.minimum(last + 1, grid.shape)
    if top >= bottom or left >= right:
        return None
    if 0 < turn <= file.width and (first[1] < 0 or last[1] >= turn):  # Across a global grid's seam.
        left, right = first[1], last[1] + 1
        values = file.read(1, window=((top, bottom), (0, turn)), masked=True)
        values = values[:, np.arange(left, right) % turn]
    else:
        shape = min(bottom - top, MOST_NODES), min(right - left, MOST_NODES)
        window = (top, bottom), (left, right)
        values = file.read(
            1, window=window, out_shape=shape, masked=True, resampling=Resampling.average
        )
    part = grid.window((slice(top, bottom), slice(left, right)))
    stretch = [*np.divide(part.shape, values.shape)[::-1], 1]
    metres = values.astype(float).filled(np.nan) * file.scales[0] + file.offsets[0]
    if re.search("foot|feet|ft", unit := (file.units[0] or "").lower()):
        metres *= 1200 / 3937 if "us" in unit else FOOT
    part = Grid(part.placement * stretch, metres.shape)
    return Geoid(part, metres.round(4), own, operation.pipeline)


def geoid_notes(vertical_shift: float, position: Floats, crs: CRS | None) -> list[str]:
    """A note if a fitted shift, in the frame's unit, is about the geoid's height at `position`."""
    metres = vertical_shift * units_of(crs).metres
    if not LEAST_TELLING - CLOSE <= abs(metres) <= HIGHEST or georeferenced(crs) is None:
        return []
    try:
        degrees = in_plan_of(np.array([position], float), crs, parse_crs("EPSG:4326"))
    except InputError:  # It is not on the Earth.
        return []
    found = ((model, undulations_in(grid, degrees)[0]) for model, grid in GLOBAL_GEOIDS.items())
    model, height = next((one for one in found if np.isfinite(one[1])), ("", 0))
    miss = abs(abs(metres) - abs(height))
    if abs(height) < LEAST_TELLING or miss > max(CLOSE, CLOSE_SHARE * abs(height)):
        return []
    # An ellipsoidal height is the height above the geoid plus the geoid's own.
    on_ellipsoid, on_geoid = ("fixed", "moving") if metres * height > 0 else ("moving", "fixed")
    return [
        f"The vertical shift, {metres:.1f} m, is about the size of the geoid's height here "
        f"({height:.1f} m in {model}): the {on_ellipsoid} heights seem to be ellipsoidal, and the "
        f"{on_geoid} ones above a geoid. "
        + remedy(f"To take out its slope too, give its grid with --{on_geoid}-geoid.")
    ]
