"""The options of `change`."""

from __future__ import annotations

from dataclasses import dataclass

from registration.core.arrays import PathLike
from registration.core.crs import CRSLike
from registration.core.options import (
    Options,
    choice,
    option,
    point,
    positive,
    several,
    switch,
    whole,
)
from registration.core.types import MaskLike
from registration.preparation.options import shared_option


@dataclass(frozen=True, kw_only=True)
class ChangeOptions(Options):
    """Measure what changed, and whether it exceeds the noise and the alignment's uncertainty."""

    registration: object = option(
        None,
        "the alignment's uncertainty: its report, its sigma raster, or one standard deviation",
        metavar="REPORT",
        reads_file=True,
    )
    polygons: MaskLike | None = option(
        None, "the polygons that each get their own volumes", metavar="FILE", reads_file=True
    )
    name_field: str | None = option(
        None, "the field that names the polygons; by default name or id", str, metavar="NAME"
    )
    stable: MaskLike | None = option(
        None,
        "the polygons or the raster mask to measure the noise inside",
        metavar="MASK",
        reads_file=True,
    )
    unstable: MaskLike | None = option(
        None,
        "the polygons or the raster mask to measure the noise outside",
        metavar="MASK",
        reads_file=True,
    )
    classes: tuple[int, ...] | None = option(
        None, "the LAS classes to compare, as in 2,6", several(whole(0)), metavar="LIST"
    )
    radius: float | None = option(
        None,
        "the radius of the cylinder that M3C2 averages in; by default for about 25 points",
        positive,
        metavar="LENGTH",
    )
    normal_radius: tuple[float, ...] | None = option(
        None,
        "a normal's radius, or several to take the flattest; by default 1.25 and 2 times radius",
        several(positive),
        metavar="LIST",
    )
    max_distance: float | None = option(
        None,
        "how far the cylinder reaches each way; by default 48 radii",
        positive,
        metavar="LENGTH",
    )
    progressive: bool | None = option(
        None,
        "grow the cylinder only until it meets the fixed surface; by default without max_distance",
        switch,
    )
    calibrate: bool = option(
        True, "raise the level of detection if unchanged ground passes it too often", switch
    )
    normals: str = choice(
        "fixed", "the surface whose normals to measure along", ("fixed", "moving", "vertical")
    )
    viewpoint: tuple[float, ...] | None = option(
        None,
        "the point that a gain is towards; by default the scanner, or upwards",
        point,
        metavar="X,Y,Z",
    )
    fixed_crs: CRSLike | None = shared_option("fixed_crs")
    moving_crs: CRSLike | None = shared_option("moving_crs")
    fixed_nodata: float | None = shared_option("fixed_nodata")
    moving_nodata: float | None = shared_option("moving_nodata")
    fixed_geoid: PathLike | None = shared_option("fixed_geoid")
    moving_geoid: PathLike | None = shared_option("moving_geoid")
    keep_flagged: bool = shared_option("keep_flagged")
