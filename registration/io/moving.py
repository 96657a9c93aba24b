"""Move a survey of any size into a file."""

import os
from pathlib import Path
from typing import Any

from registration.core.arrays import PathLike
from registration.core.crs import parse_crs, same_plan
from registration.core.errors import InputError
from registration.core.raster import Data, Raster
from registration.geometry.gridding import gridded
from registration.io.chunked import sampling
from registration.io.chunked.clouds import CloudSource
from registration.io.chunked.rasters import RasterSource, write_moved_raster
from registration.io.chunked.rewriting import can_rewrite, rewrite
from registration.io.data import is_geotiff, is_path, write
from registration.io.surveys import Source, open_survey, whole
from registration.runtime.progress import announce
from registration.transforms.base import Reprojection, Transform

AnyRaster = Raster | RasterSource


def is_e57_to_e57(source: Any, output: PathLike) -> bool:
    """Whether a source is one E57 file, and the output another."""
    suffixes = {Path(path).suffix.lower() for path in (source, output)} if is_path(source) else ()
    return suffixes == {".e57"} and os.path.isfile(source)  # noqa: PTH113


def move_file(transform: Transform, path: PathLike, output: PathLike, crs: Any = None) -> list[str]:
    """As `write_moved`, for a file that need not be read first. E57 goes to E57 in chunks."""
    if is_e57_to_e57(path, output):
        from registration.io.e57 import chunked  # libE57Format is slow to import.

        with_crs = parse_crs(crs, os.fspath(path))
        if sum(chunked.scan_sizes(path)) > sampling.EXCERPT_POINTS:
            return chunked.write_moved_scans(path, transform, output, with_crs)
    survey = open_survey(path, "the file", crs)
    return [*survey.notes, *write_moved(transform, survey, output)]


def write_moved(
    transform: Transform,
    survey: Data | Source,
    output: PathLike,
    template: AnyRaster | None = None,
    relief: AnyRaster | None = None,
) -> list[str]:
    """Move a survey into a file, and return a sentence for each thing that was not kept.

    It goes in chunks where the formats allow: from LAS to LAS, and from a raster to GeoTIFF.
    """
    if isinstance(survey, CloudSource) and can_rewrite(survey, output) and template is None:
        # One coordinate operation, if any is needed, serves all the chunks.
        whole_survey = transform._from_crs(survey.crs, survey.box)
        return rewrite(survey, output, whole_survey.apply)
    is_large = any(isinstance(one, RasterSource) for one in (survey, template, relief))
    if isinstance(survey, AnyRaster) and is_geotiff(output) and is_large:
        onto = _onto(template, transform, survey.crs)
        grid = None if template is None else template.grid
        return write_moved_raster(survey, onto, output, grid, relief)
    return write(moved(transform, whole(survey), template, relief), output)


def moved(
    transform: Transform, data: Data, template: AnyRaster | None, relief: AnyRaster | None = None
) -> Data:
    """The data after the transform, in memory, and on the grid of `template` if there is one."""
    announce("moving the data")
    transform = _onto(template, transform, data.crs)
    if isinstance(data, Raster):
        heights = relief.read() if isinstance(relief, RasterSource) else relief
        result = transform.apply(
            data, grid=None if template is None else template.grid, heights=heights
        )
    elif template is None:
        return transform.apply(data)
    else:
        result = gridded(transform.apply(data), template.grid)
    if template is not None and not result.valid.any():
        raise InputError(f"{template.name}: none of its cells lies on {data.name} after the move")
    return result


def _onto(template: AnyRaster | None, transform: Transform, crs: Any) -> Transform:
    """The transform, followed by a reprojection if the template has another CRS."""
    crs = transform.crs_after(crs)
    if template is not None and template.crs and crs and not same_plan(crs, template.crs):
        return transform.then(
            Reprojection.between(template.crs, crs, template.grid.corners).inverse()
        )
    return transform
