"""Whole jobs, from inputs to output files. The command and the stages go through these too."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from registration.core import archive
from registration.core.arrays import PathLike
from registration.core.crs import same_plan
from registration.core.errors import InputError, UsageError
from registration.core.progress import announce
from registration.core.raster import Data, Raster
from registration.core.result import Result
from registration.core.transform import Reprojection, Transform
from registration.core.warp import Warp
from registration.fitting.method import Chain, Method
from registration.fitting.reconcile import with_crs
from registration.fitting.stable_area import stable_map
from registration.geometry.neighbours import Tree
from registration.geometry.terrain import gridded
from registration.io.data import check_format, check_outputs, is_geotiff, is_path, load, write
from registration.io.poses import load_transform
from registration.io.rasters import RasterLayout
from registration.methods.registry import create_method
from registration.report.files import check_report, write_report


def align(
    fixed: Any,
    moving: Any,
    output: PathLike | None = None,
    *,
    method: str | Method | Chain = "auto",
    report: PathLike | Iterable[PathLike] | None = None,
    save: PathLike | None = None,
    force: bool = False,
    grid: Any = None,
    write_stable: PathLike | None = None,
    write_sigma: PathLike | None = None,
    **options: Any,
) -> Result:
    """Bring `moving` onto `fixed`, each a path, a Cloud, a Raster or an array, and judge it.

    A rejected result is returned, not raised: look at `accepted` and `reasons`.

    Args:
        output: Where to write the moved data.
        method: A name such as "icp", names joined by "+", or a method with its options set.
        report: Where to write the report, which is written whatever the verdict.
        save: Where to write the transform.
        force: Write `output` and `save` even when the result is rejected.
        grid: Resample the output onto the "fixed" DEM's cells, or onto any raster's.
        write_stable: Where to write the stable ground: a GeoTIFF mask, or the aligned points with
            a `Stable` dimension.
        write_sigma: Where to write a warped DEM's sigmas, as a GeoTIFF of three bands.
        options: The named method's.
    """
    if options and not isinstance(method, str):
        raise UsageError(f"give {', '.join(options)} to the method itself, or name the method")
    chain = create_method(method, **options) if isinstance(method, str) else Chain(method.steps)
    reports: list[Any] = [report] if is_path(report) else list(report or ())  # type: ignore[arg-type]
    count = max(getattr(step, "simulations", 0) for step in chain.steps)
    drawn = [[_for_draw(path, number + 1) for path in (output, save)] for number in range(count)]
    check_outputs(
        [output, save, write_stable, write_sigma, *reports, *(p for paths in drawn for p in paths)],
        [fixed, moving, grid, *chain.input_files],
    )
    checks = ((output, check_format), (write_stable, check_format), (save, archive.check_output))
    for path, check in (*checks, *((path, check_report) for path in reports)):
        if path is not None:
            check(path)

    fixed = with_crs(load(fixed, "the fixed array"), chain.steps[0].fixed_crs)
    moving = with_crs(load(moving, "the moving array"), chain.steps[0].moving_crs)
    template = _template(fixed if isinstance(grid, str) and grid == "fixed" else grid)
    if output is not None:
        check_format(output, moving if template is None else template)
    if write_sigma is not None:
        warped = isinstance(moving, Raster) and chain.steps[-1].dimensions
        if not warped or not is_geotiff(write_sigma):
            raise UsageError("write_sigma is a .tif, for a DEM under gp; points carry their own")
    result = chain.fit(fixed, moving)
    if result.accepted or force:
        if any(path is not None for path in (output, write_stable, write_sigma)):
            moved = _moved(result.transform, moving, template)
            lost = [] if output is None else write(moved, output)
            result = replace(result, notes=(*result.notes, *lost))
        if write_stable is not None:
            write(stable_map(moved, result.is_stable, is_geotiff(write_stable)), write_stable)
        if save is not None:
            result.transform.save(save)
        if write_sigma is not None and isinstance(moving, Raster) and isinstance(moved, Raster):
            write(_sigma_image(result.transform, moving, moved), write_sigma)
        for transform, (draw_output, draw_save) in zip(result.simulations, drawn, strict=False):
            if draw_output is not None:
                write(_moved(transform, moving, template), draw_output)
            if draw_save is not None:
                transform.save(draw_save)
    for path in reports:
        write_report(result, path)
    return result


def apply(
    transform: Any,
    data: Any,
    output: PathLike | None = None,
    *,
    inverse: bool = False,
    grid: Any = None,
    image: bool = False,
    heights: Any = None,
) -> Data:
    """Move `data` by a transform: a saved one, a report, a matrix or a Result.

    What could not be kept in `output` is added to the returned data's `notes`.

    Args:
        grid: A raster whose cells to resample onto.
        image: Take a raster of one band for an image, whose values stay as they are.
        heights: The DEM under an image, before the move.
    """
    if output is not None:
        check_outputs([output], [transform, data, grid, heights])
        check_format(output)
    loaded, data = load_transform(transform), load(data, "the array", image=image)
    relief = None if heights is None else load(heights, "the heights")
    if relief is not None and not isinstance(relief, Raster):
        raise InputError(f"{relief.name}: the heights under an image must be a DEM")
    moved = _moved(loaded.inverse() if inverse else loaded, data, _template(grid), relief)
    if output is None:
        return moved
    return replace(moved, notes=(*moved.notes, *write(moved, output)))


def _for_draw(path: PathLike | None, number: int) -> Path | None:
    return None if path is None else Path(path).with_stem(f"{Path(path).stem}-draw{number}")


def _sigma_image(transform: Transform, dem: Raster, moved: Raster) -> Raster:
    """A band for each sigma, on the cells of `moved`."""
    points, names = transform.apply(dem.subset(np.arange(len(dem)))), Warp.SIGMA_DIMENSIONS
    nearest = Tree(points.xyz[:, :2]).nearest(moved.xyz[:, :2])[1]
    bands = np.full((3, *moved.grid.shape), np.nan, np.float32)
    bands[:, moved.valid] = [points.attributes[name][nearest] for name in names]
    layout = RasterLayout(nodata=np.nan, settings={"descriptions": names})
    return replace(moved, bands=bands, is_dem=False, layout=layout)


def _template(source: Any) -> Raster | None:
    """The raster whose cells the output is to have."""
    if source is None or (isinstance(source, str) and source == "moving"):
        return None
    template = load(source, "the grid")
    if not isinstance(template, Raster):
        raise InputError(f"{template.name}: is a point cloud, so it has no grid to resample onto")
    return template


def _moved(
    transform: Transform, data: Data, template: Raster | None, relief: Raster | None = None
) -> Data:
    announce("moving the data")
    crs = transform.crs_after(data.crs)
    if template is not None and template.crs and crs and not same_plan(crs, template.crs):
        transform = transform.then(Reprojection(crs, template.crs))
    if isinstance(data, Raster):
        grid = None if template is None else template.grid
        moved = transform.apply(data, grid=grid, heights=relief)
    elif template is None:
        return transform.apply(data)
    else:
        moved = gridded(transform.apply(data), template.grid)
    if template is not None and not moved.valid.any():
        raise InputError(f"{template.name}: none of its cells lies on {data.name} after the move")
    return moved
