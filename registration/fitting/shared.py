"""The options that every method has."""

from dataclasses import dataclass
from typing import Any

from registration.core.options import Options, option, positive, several, switch, whole


@dataclass(frozen=True, kw_only=True)
class SharedOptions(Options):
    init: Any = option(
        None,
        "a rough pose to start from: a matrix, a saved transform, a report, or a file of three or "
        "more point pairs (moving x y z, then fixed x y z)",
        metavar="POSE",
        reads_file=True,
    )
    stable: Any = option(
        None, "fit only inside these polygons or this raster mask", metavar="MASK", reads_file=True
    )
    unstable: Any = option(
        None, "leave these polygons or this raster mask out", metavar="MASK", reads_file=True
    )
    classes: Any = option(
        None, "fit only on these LAS classes, as in 2,6", several(whole(0)), metavar="LIST"
    )
    weights: Any = option(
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
        "reject a result that moves the points further than this (RMS, counted from init)",
        positive,
        metavar="LENGTH",
    )
    fixed_crs: Any = option(
        None, "the fixed data's CRS, where its file has none or a wrong one", metavar="CRS"
    )
    moving_crs: Any = option(None, "the same for the moving data", metavar="CRS")
