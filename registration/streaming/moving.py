"""Move a survey of any size into a file."""

from dataclasses import replace
from typing import Any

from registration.core.arrays import PathLike
from registration.core.cloud import Cloud
from registration.core.crs import parse_crs, same_plan
from registration.core.errors import InputError
from registration.core.progress import announce
from registration.core.raster import Data, Raster
from registration.core.transform import Reprojection, Transform
from registration.geometry.terrain import gridded
from registration.io.data import is_geotiff, write
from registration.streaming.clouds import CloudSource
from registration.streaming.rasters import RasterSource, write_moved_raster
from registration.streaming.rewriting import can_rewrite, rewrite
from registration.streaming.surveys import Source, open_survey, whole

AnyRaster = Raster | RasterSource


def move_file(path: PathLike, transform: Transform, output: PathLike, crs: Any = None) -> list[str]:
    """`crs` overrides the file's own. Returns a sentence for each thing that was not kept."""
    return write_moved(transform, open_survey(path, "the tile"), output, crs=crs)


def write_moved(
    transform: Transform,
    survey: Data | Source,
    output: PathLike,
    template: AnyRaster | None = None,
    relief: AnyRaster | None = None,
    crs: Any = None,
) -> list[str]:
    """In pieces where the formats allow: from LAS to LAS, and from a raster to GeoTIFF."""
    stated = parse_crs(crs, survey.name) or survey.crs
    if isinstance(survey, CloudSource) and can_rewrite(survey, output) and template is None:

        def change(part: Cloud) -> Cloud:
            return transform.apply(part if crs is None else replace(part, crs=stated))

        return rewrite(survey, output, change)
    if isinstance(survey, RasterSource) and is_geotiff(output):
        survey.crs = stated
        grid = None if template is None else template.grid
        return survey.write_moved(_onto(template, transform, stated), output, grid, relief)
    data = whole(survey) if crs is None else replace(whole(survey), crs=stated)
    if (
        isinstance(data, Raster)
        and is_geotiff(output)
        and RasterSource in map(type, (template, relief))
    ):
        grid = None if template is None else template.grid
        write_moved_raster(data, _onto(template, transform, stated), output, grid, relief)
        return []
    return write(moved(transform, data, template, relief), output)


def moved(
    transform: Transform, data: Data, template: AnyRaster | None, relief: AnyRaster | None = None
) -> Data:
    """In memory, and on the cells of `template` if there is one."""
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
        return transform.then(Reprojection(crs, template.crs))
    return transform
