"""Whole jobs, from inputs to output files. The command and the stages go through these too."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from registration.core import archive
from registration.core.arrays import PathLike
from registration.core.errors import InputError, UsageError
from registration.core.raster import Data, Raster
from registration.core.result import Result
from registration.core.transform import Transform
from registration.core.warp import Warp
from registration.core.workers import using_workers
from registration.fitting.method import Chain, Method
from registration.fitting.reconcile import with_crs
from registration.fitting.stable_area import stable_map
from registration.geometry.neighbours import Tree
from registration.io.data import check_format, check_outputs, is_geotiff, write
from registration.io.poses import load_transform
from registration.io.rasters import RasterLayout
from registration.io.tiles import files_of
from registration.methods.registry import create_method
from registration.report.files import checked_reports, write_reports
from registration.streaming.moving import AnyRaster, moved
from registration.streaming.surveys import Source, fit_surveys, open_survey, whole
from registration.target import Target
from registration.tiling import write_tiles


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
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> Result:
    """Bring `moving` onto `fixed`, each a path, a Cloud, a Raster or an array, and judge it.

    A rejected result is returned, not raised: look at `accepted` and `reasons`.

    Args:
        output: Where to write the moved data. A folder, if `moving` is a folder or glob of tiles.
        method: A name such as "icp", names joined by "+", or a method with its options set.
        report: Where to write the report, as .json or .html or both, whatever the verdict.
        save: Where to write the transform.
        force: Write `output` and `save` even when the result is rejected.
        grid: Resample the output onto the "fixed" DEM's cells, or onto any raster's.
        write_stable: Where to write the stable ground: a GeoTIFF mask, or the aligned points with
            a `Stable` dimension.
        write_sigma: Where to write a warped DEM's sigmas, as a GeoTIFF of three bands.
        workers: How many local processes share the tiles and `gp`'s windows.
        scheduler: The address of a Dask scheduler that does so instead.
        options: The named method's.
    """
    if options and not isinstance(method, str):
        raise UsageError(f"give {', '.join(options)} to the method itself, or name the method")
    chain = create_method(method, **options) if isinstance(method, str) else Chain(method.steps)
    reports, given = checked_reports(report), (fixed, moving, output)
    count = max(getattr(step, "simulations", 0) for step in chain.steps)
    drawn = [[_for_draw(path, number + 1) for path in (output, save)] for number in range(count)]
    inputs = [*files_of(fixed), grid, *chain.input_files]
    target = Target.checked(moving, output, inputs)
    others = [save, write_stable, write_sigma, *reports, *(path for _, path in drawn)]
    files = [] if target.tiles else [output, *(path for path, _ in drawn)]
    check_outputs([*files, *others], [*inputs, *files_of(moving)])
    for path, check in ((write_stable, check_format), (save, archive.check_output)):
        if path is not None:
            check(path)

    with using_workers(workers, scheduler):
        first = chain.steps[0]
        fixed = open_survey(fixed, "the fixed array")
        moving = open_survey(moving, "the moving array")
        fixed = fixed if isinstance(fixed, Source) else with_crs(fixed, first.fixed_crs)
        template = _template(fixed if isinstance(grid, str) and grid == "fixed" else grid)
        target = replace(target, template=template, crs=first.moving_crs)
        target.check(moving)
        if write_sigma is not None:
            warped = isinstance(moving, AnyRaster) and chain.steps[-1].dimensions
            if not warped or not is_geotiff(write_sigma):
                raise UsageError(
                    "write_sigma is a .tif, for a DEM under gp; points carry their own"
                )
        result = fit_surveys(chain, fixed, moving)
        if result.accepted or force:
            result = replace(result, notes=(*result.notes, *target.write(result.transform, moving)))
            if write_stable is not None or write_sigma is not None:
                held = with_crs(whole(moving), first.moving_crs)
                _write_maps(result, held, template, write_stable, write_sigma)
            if save is not None:
                result.transform.save(save)
            for transform, (draw_output, draw_save) in zip(result.simulations, drawn, strict=False):
                replace(target, output=draw_output).write(transform, moving)
                if draw_save is not None:
                    transform.save(draw_save)

    def page() -> str:
        from registration.report.alignment_page import alignment_page

        return alignment_page(result, fixed, moving, chain, given, {"grid": grid, "force": force})

    write_reports(result, reports, page)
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
        check_outputs([output], [transform, *files_of(data), grid, heights])
        check_format(output)
    loaded, data = load_transform(transform), whole(open_survey(data, "the array", image=image))
    result = moved(loaded.inverse() if inverse else loaded, data, _template(grid), _relief(heights))
    if output is None:
        return result
    return replace(result, notes=(*result.notes, *write(result, output)))


def apply_to_file(
    transform: Any,
    data: PathLike,
    output: PathLike,
    *,
    inverse: bool = False,
    grid: Any = None,
    image: bool = False,
    heights: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> list[str]:
    """Like `apply`, for a file or tiles of any size. It holds little, and returns the notes."""
    target = Target.checked(data, output, inputs := [transform, grid, heights])
    check_outputs([] if target.tiles else [output], [*inputs, *files_of(data)])
    loaded = load_transform(transform)
    loaded = loaded.inverse() if inverse else loaded
    with using_workers(workers, scheduler):
        if target.tiles:
            return write_tiles(target.tiles, loaded, output)
        survey = open_survey(data, "the array", image=image)
        target = replace(target, template=_template(grid), relief=_relief(heights))
        target.check(survey)
        return [*survey.notes, *target.write(loaded, survey)]


def _write_maps(
    result: Result,
    moving: Data,
    template: AnyRaster | None,
    stable: PathLike | None,
    sigma: PathLike | None,
) -> None:
    aligned = moved(result.transform, moving, template)
    if stable is not None:
        write(stable_map(aligned, result.is_stable, is_geotiff(stable)), stable)
    if sigma is not None and isinstance(moving, Raster) and isinstance(aligned, Raster):
        write(_sigma_image(result.transform, moving, aligned), sigma)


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


def _template(source: Any) -> AnyRaster | None:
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
