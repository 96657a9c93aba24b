"""Two inputs, opened and brought into one CRS at the pose that a fit starts from."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

from registration.core.arrays import Floats
from registration.core.raster import Data
from registration.io.surveys import read_survey
from registration.preparation.coordinates import (
    check_coordinates,
    reprojection,
    share_crs,
    with_station,
)
from registration.preparation.initial_pose import starting_transform
from registration.preparation.options import SharedOptions
from registration.preparation.selection import sample_xyz
from registration.transforms.base import Transform


@dataclass(frozen=True, eq=False)
class Placement:
    """Two surveys, before any points are chosen from them.

    Attributes:
        moving: In its own coordinates.
        transforms: The reprojection and `init`, where there are any.
        placed: `moving` after those, in the fixed survey's coordinates.
        notes: What was assumed on the way.
    """

    fixed: Data
    moving: Data
    transforms: list[Transform]
    placed: Data
    notes: list[str]


def place(
    fixed: Any,
    moving: Any,
    options: SharedOptions,
    dof: str = "rigid",
    extent: Floats | None = None,
) -> Placement:
    """From paths, Clouds, Rasters or arrays. `dof` is what point pairs in `init` may change.

    `extent` outlines the whole moving survey, if `moving` is an excerpt of it.
    """
    viewpoint = options.viewpoint
    fixed = read_survey(fixed, "the fixed array", options.fixed_crs, options.fixed_nodata)
    moving = read_survey(moving, "the moving array", options.moving_crs, options.moving_nodata)
    fixed = with_station(fixed, viewpoint and viewpoint[:3])
    moving = with_station(moving, viewpoint and viewpoint[-3:])
    fixed, moving, assumed = share_crs(fixed, moving, held := sample_xyz(fixed))
    check_coordinates(fixed, held, "--fixed-crs")
    check_coordinates(moving, some := sample_xyz(moving), "--moving-crs")
    to_fixed_crs, converted = reprojection(
        fixed, moving, options.fixed_geoid, options.moving_geoid, extent=extent
    )
    transforms: list[Transform] = [] if to_fixed_crs is None else [to_fixed_crs]
    if options.init is not None:
        transforms.append(starting_transform(options.init, dof, some, to_fixed_crs, fixed))
    placed = reduce(lambda data, transform: transform.apply(data), transforms, moving)
    notes = [*fixed.notes, *moving.notes, *assumed, *converted]
    return Placement(fixed, moving, transforms, placed, notes)
