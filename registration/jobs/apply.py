"""`apply`: move data by a transform that was found before."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import Any

from registration.core.arrays import PathLike
from registration.core.errors import InputError, UsageError
from registration.core.raster import Data, Raster
from registration.core.types import SurveyLike
from registration.io.chunked.rasters import RasterSource
from registration.io.data import check_format, check_outputs, write
from registration.io.destination import Destination
from registration.io.moving import AnyRaster, is_e57_to_e57, move_file, moved
from registration.io.objects import adapter_for
from registration.io.poses import PoseLike, load_transform
from registration.io.rasters import is_plain_bytes
from registration.io.surveys import Source, open_survey, refuse_nodata, whole
from registration.io.tile_outputs import write_tiles
from registration.io.tiles import files_of, is_raster_tiles
from registration.runtime.remedies import remedy
from registration.runtime.workers import using_workers


def apply(
    transform: PoseLike,
    data: SurveyLike,
    output: PathLike | None = None,
    *,
    inverse: bool = False,
    grid: PathLike | Raster | None = None,
    image: bool = False,
    heights: PathLike | Raster | None = None,
    dem: bool = False,
    nodata: float | None = None,
) -> Data:
    """Move a survey by a transform, in memory.

    Parameters
    ----------
    transform : path, Transform, Result or matrix
        A path is that of a saved transform, a report or a matrix.
    data : path, Cloud, Raster, array or another library's object
        What to move.
    output : path, optional
        Where to write it.
    inverse : bool
        Move from the fixed coordinates back to the moving ones.
    grid : path or Raster, optional
        A raster whose cells to resample onto.
    image : bool
        Take a raster of one band for an image, whose values stay as they are.
    heights : path or Raster, optional
        The DEM under an image, before the move.
    dem : bool
        Take a raster of one band of bytes for a DEM, and not for an image.
    nodata : float, optional
        The number in a raster's gaps, as stored, if its file does not say.

    Returns
    -------
    Cloud or Raster
        Its `notes` say what could not be kept in `output`. Another library's object comes back as
        its own type, as from `Transform.apply`.

    Examples
    --------
    >>> up = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 5], [0, 0, 0, 1]]
    >>> reg.apply(up, [[1, 2, 3]]).xyz.tolist()
    [[1.0, 2.0, 8.0]]
    """
    if output is not None:
        rasters = [file for one in (grid, heights) for file in files_of(one)]
        check_outputs([output], [transform, *files_of(data), *rasters])
        check_format(output)
    loaded, survey = load_transform(transform), whole(_open(data, image, dem, nodata))
    result = moved(
        loaded.inverse() if inverse else loaded, survey, open_grid(grid), _relief(heights)
    )
    if output is not None:
        result = replace(result, notes=(*result.notes, *write(result, output)))
    is_same_kind = isinstance(result, Raster) == isinstance(survey, Raster)
    adapter = adapter_for(data) if is_same_kind else None
    return result if adapter is None else adapter.like(data, result)


def apply_to_file(
    transform: PoseLike,
    data: PathLike,
    output: PathLike,
    *,
    inverse: bool = False,
    grid: PathLike | Raster | None = None,
    image: bool = False,
    heights: PathLike | Raster | None = None,
    dem: bool = False,
    nodata: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> list[str]:
    """Move a file or tiles of any size by a transform, holding little in memory.

    Parameters
    ----------
    transform, inverse, grid, image, heights, dem, nodata
        As for `apply`.
    data, output : path
        A file each; or a folder or glob of tiles, and a folder.
    workers, scheduler
        As for `align`.

    Returns
    -------
    list of str
        Notes on what was assumed, and on what could not be kept.

    Examples
    --------
    >>> reg.apply_to_file("1 0 0 0  0 1 0 0  0 0 1 5  0 0 0 1", "moving.laz", "raised.laz")
    []
    """
    destination = Destination.checked(data, output, inputs := [transform, grid, heights])
    check_outputs([] if destination.tiles else [output], [*inputs, *files_of(data)])
    loaded = load_transform(transform)
    loaded = loaded.inverse() if inverse else loaded
    with using_workers(workers, scheduler):
        if is_e57_to_e57(data, output) and grid is None and not (image or dem or heights):
            refuse_nodata(data, nodata)
            return move_file(loaded, data, output)
        if destination.tiles and not is_raster_tiles(data):
            refuse_nodata(data, nodata)
            return write_tiles(destination.tiles, loaded, output)
        survey = _open(data, image, dem, nodata)
        destination = replace(destination, template=open_grid(grid), relief=_relief(heights))
        destination.check(survey)
        return [*survey.notes, *destination.write(loaded, survey)]


def _open(data: Any, image: bool, dem: bool, nodata: float | None) -> Data | Source:
    if image and dem:
        raise UsageError(remedy("give --image or --dem, not both"))
    if nodata is not None and not isinstance(nodata, Real):
        raise UsageError(f"nodata must be a number, not {nodata!r}")
    survey = open_survey(data, "the array", nodata=nodata, image=image, dem=dem)
    if image or not isinstance(survey, AnyRaster) or survey.is_dem:
        return survey
    corner = survey.corner() if isinstance(survey, RasterSource) else survey
    if not is_plain_bytes(corner):
        return survey
    advice = remedy("If they are heights, give --dem.")
    notes = (*survey.notes, f"{survey.name} has one band of bytes, kept as an image. {advice}")
    if isinstance(survey, Raster):
        return replace(survey, notes=notes)
    survey.notes = notes
    return survey


def open_grid(source: Any) -> AnyRaster | None:
    """The raster whose cells the output is to have."""
    if source is None or (isinstance(source, str) and source == "moving"):
        return None
    template = open_survey(source, "the grid")
    if not isinstance(template, AnyRaster):
        raise InputError(f"{template.name}: is a point cloud, so it has no grid to resample onto")
    return template


def _relief(source: Any) -> AnyRaster | None:
    relief = None if source is None else open_survey(source, "the heights")
    if relief is not None and not isinstance(relief, AnyRaster):
        raise InputError(f"{relief.name}: the heights under an image must be a DEM")
    return relief
