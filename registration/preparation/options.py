"""The options that every method has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from registration.core.arrays import PathLike
from registration.core.crs import CRSLike
from registration.core.options import (
    Options,
    choice,
    number,
    option,
    options_of,
    path,
    positive,
    several,
    switch,
    whole,
)
from registration.core.types import LayerLike, MaskLike, SurveyLike
from registration.io.poses import PoseLike


def _viewpoints(value: Any) -> tuple[float, ...]:
    numbers: tuple[float, ...] = several(number)(value)
    if len(numbers) not in (3, 6):
        raise ValueError("three numbers, or six")
    return numbers


@dataclass(frozen=True, kw_only=True)
class SharedOptions(Options):
    init: PoseLike | None = option(
        None,
        "a rough pose to start from: a matrix, a saved transform, a report, or a file of three or "
        "more point pairs (moving x y z, then fixed x y z)",
        metavar="POSE",
        reads_file=True,
    )
    stable: MaskLike | None = option(
        None, "the polygons or the raster mask to fit inside", metavar="MASK", reads_file=True
    )
    unstable: MaskLike | None = option(
        None, "the polygons or the raster mask to leave out", metavar="MASK", reads_file=True
    )
    classes: Sequence[int] | None = option(
        None, "the LAS classes to fit on, as in 2,6", several(whole(0)), metavar="LIST"
    )
    weights: LayerLike | None = option(
        None,
        "how much each moving point counts: a raster, or the name of a dimension",
        metavar="LAYER",
        reads_file=True,
    )
    find_stable: bool = option(
        True, "find what has changed, within any mask, and leave it out of the fit", switch
    )
    max_shift: float | None = option(
        None,
        "the most that an accepted result may move the points (RMS, counted from init)",
        positive,
        metavar="LENGTH",
    )
    brightness: str = choice(
        "auto",
        "what gives the points their brightness; auto is the first of these that both surveys have",
        ("auto", "photograph", "colour", "intensity", "none"),
    )
    viewpoint: Sequence[float] | None = option(
        None,
        "where the scanner stood, in each file's own coordinates: three numbers for both, or the "
        "fixed data's and then the moving data's",
        _viewpoints,
        metavar="X,Y,Z",
    )
    fixed_crs: CRSLike | None = option(
        None, "the fixed data's CRS, where its file has none or a wrong one", metavar="CRS"
    )
    moving_crs: CRSLike | None = option(
        None, "the moving data's CRS, where its file has none or a wrong one", metavar="CRS"
    )
    fixed_nodata: float | None = option(
        None,
        "the number, as stored, in the fixed DEM's gaps, if it does not say",
        number,
        metavar="NUMBER",
    )
    moving_nodata: float | None = option(
        None,
        "the number, as stored, in the moving DEM's gaps, if it does not say",
        number,
        metavar="NUMBER",
    )
    fixed_geoid: PathLike | None = option(
        None,
        "the grid of the geoid that the fixed heights are above, if their file does not say",
        path,
        metavar="GRID",
        reads_file=True,
    )
    moving_geoid: PathLike | None = option(
        None,
        "the grid of the geoid that the moving heights are above, if their file does not say",
        path,
        metavar="GRID",
        reads_file=True,
    )
    control_points: bool | None = option(
        None, "take the fixed data for control points; by default if they are few", switch
    )
    targets: SurveyLike | None = option(
        None,
        "the control points' coordinates as measured in the moving survey, under the same names",
        metavar="FILE",
        reads_file=True,
    )
    height_field: str | None = option(
        None, "the field or column that holds the surveyed points' heights", str, metavar="NAME"
    )
    columns: str | None = option(
        None,
        "the surveyed points' columns, if no header names them, as in name,y,x,z or PNEZD",
        str,
        metavar="LIST",
    )
    keep_flagged: bool = option(False, "use withheld points, noise and water too", switch)


def shared_option(name: str) -> Any:
    """The same field, for another class of options."""
    one = options_of(SharedOptions)[name]
    return option(one.default, one.help, one.parse, metavar=one.metavar, reads_file=one.reads_file)
