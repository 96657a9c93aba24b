"""`align`: register one survey to another, judge the result, and write it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from registration.core.arrays import PathLike
from registration.core.control import ControlPoints
from registration.core.errors import InputError, UsageError
from registration.core.raster import Data, Raster
from registration.core.types import SurveyLike
from registration.geometry.neighbours import Tree
from registration.io.data import check_format, check_outputs, is_geotiff, write
from registration.io.destination import Destination
from registration.io.moving import AnyRaster, moved
from registration.io.rasters import RasterLayout
from registration.io.surveys import Source, whole
from registration.io.tiles import files_of
from registration.jobs.apply import open_grid
from registration.jobs.check import checked, read_checkpoints
from registration.jobs.reports import POINT_SUFFIXES, SUFFIXES, checked_reports, write_reports
from registration.methods.base import Chain, Method
from registration.methods.factory import create_method
from registration.preparation.control import open_pair
from registration.preparation.excerpts import excerpts_for, outline
from registration.quality.fingerprint import fingerprint
from registration.quality.result import Result
from registration.quality.stable_area import stable_map
from registration.runtime.workers import using_workers
from registration.transforms import storage
from registration.transforms.base import Transform
from registration.transforms.warp import Warp


def align(
    fixed: SurveyLike,
    moving: SurveyLike,
    output: PathLike | None = None,
    *,
    method: str | Method | Chain = "auto",
    report: PathLike | Iterable[PathLike] | None = None,
    title: str | None = None,
    save: PathLike | None = None,
    force: bool = False,
    grid: PathLike | Raster | None = None,
    write_stable: PathLike | None = None,
    write_sigma: PathLike | None = None,
    check: SurveyLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: object,
) -> Result:
    """Register one survey to another, judge the result, and write it.

    Parameters
    ----------
    fixed, moving : path, Cloud, Raster or array
        The survey that stays in place, and the one that is brought onto it. A path may be a folder
        or a glob of tiles. `fixed` may be control points, targets or an ICESat-2 granule.
    output : path, optional
        Where to write the moved data. A folder, if `moving` is tiles.
    method : str, Method or Chain
        A name such as "icp", names joined by "+", or a method with its options set.
    report : path or paths, optional
        Where to write the report, as .json or .html, whatever the verdict; or as .csv, the
        residuals at the checkpoints or the control points.
    title : str, optional
        The report's title.
    save : path, optional
        Where to write the transform.
    force : bool
        Write `output` and `save` even when the result is rejected.
    grid : "fixed", path or Raster, optional
        Resample the output onto the fixed DEM's cells, or onto any raster's.
    write_stable : path, optional
        Where to write the stable ground: a GeoTIFF mask, or points with a `Stable` dimension.
    write_sigma : path, optional
        Where to write a warped DEM's sigmas, as a GeoTIFF of three bands.
    check : path, Cloud or array, optional
        Checkpoints at which to measure the result's `accuracy`. None may be a control point.
    workers : int, optional
        How many local processes share the tiles and `gp`'s windows.
    scheduler : str, optional
        The address of a Dask scheduler that does so instead.
    **options
        The named method's, as its class lists them.

    Returns
    -------
    Result
        A rejected one is returned, not raised: look at `accepted` and `reasons`.

    Examples
    --------
    >>> result = reg.align("fixed.laz", "moving.laz", "aligned.laz")
    >>> result.accepted, result.shift.round(1).tolist()
    (True, [-0.9, 0.6, -0.4])
    """
    if options and not isinstance(method, str):
        raise UsageError(f"give {', '.join(options)} to the method itself, or name the method")
    chain = create_method(method, **options) if isinstance(method, str) else Chain(method.steps)
    reports, given = checked_reports(report, POINT_SUFFIXES), (fixed, moving, output)
    count = max(getattr(step, "simulations", 0) for step in chain.steps)
    drawn = [[_for_draw(path, number + 1) for path in (output, save)] for number in range(count)]
    inputs = [*files_of(fixed), grid, check, *chain.input_files]
    destination = Destination.checked(moving, output, inputs)
    others = [save, write_stable, write_sigma, *reports, *(path for _, path in drawn)]
    files = [] if destination.tiles else [output, *(path for path, _ in drawn)]
    check_outputs([*files, *others], [*inputs, *files_of(moving)])
    for path, refuse in ((write_stable, check_format), (save, storage.check_output)):
        if path is not None:
            refuse(path)

    with using_workers(workers, scheduler):
        first = chain.steps[0]
        base, survey = open_pair(fixed, moving, first)
        checkpoints = None if check is None else read_checkpoints(check, base, survey, first)
        has_points = checkpoints is not None or isinstance(base, ControlPoints)
        checked_reports(reports, POINT_SUFFIXES if has_points else SUFFIXES)
        template = open_grid(base if isinstance(grid, str) and grid == "fixed" else grid)
        destination = replace(destination, template=template, crs=first.moving_crs)
        destination.check(survey)
        can_have_sigma = isinstance(survey, AnyRaster) and chain.steps[-1].dimensions
        if write_sigma is not None and not (can_have_sigma and is_geotiff(write_sigma)):
            raise UsageError("write_sigma is a .tif, for a DEM under gp; points carry their own")
        result = fit_surveys(chain, base, survey)
        result = replace(result, fingerprint=fingerprint(base, survey, result.transform))
        if checkpoints is not None and (result.accepted or force):
            result = checked(result, checkpoints, survey, first)
        if result.accepted or force:
            result = replace(
                result, notes=(*result.notes, *destination.write(result.transform, survey))
            )
            if write_stable is not None or write_sigma is not None:
                _write_maps(result, whole(survey), template, write_stable, write_sigma)
            if save is not None:
                result.transform.save(save)
            for transform, (draw_output, draw_save) in zip(result.simulations, drawn, strict=False):
                replace(destination, output=draw_output).write(transform, survey)
                if draw_save is not None:
                    transform.save(draw_save)

    flags = {"grid": grid, "force": force, "check": check}
    write_reports(result, reports, base, survey, chain, given, flags, title=title)
    return result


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


def fit_surveys(chain: Chain, fixed: Data | Source, moving: Data | Source) -> Result:
    """Fit on the cheapest excerpts that give an accepted result, or else on the fullest."""
    if isinstance(fixed, ControlPoints):  # That fit reads only what lies around the points.
        return chain.fit_excerpts(fixed, moving, None)
    if any(isinstance(step.weights, np.ndarray | list) for step in chain.steps):
        moving = whole(moving)  # There is a weight for each of its points.
    if any(isinstance(m, np.ndarray) for s in chain.steps for m in (s.stable, s.unstable)):
        fixed = whole(fixed)  # The mask has its cells.
    if not isinstance(fixed, Source) and not isinstance(moving, Source):
        return chain.fit(fixed, moving)
    outcome: Result | InputError | None = None
    may_use_patches = all(step.fits_patches and step.stable is None for step in chain.steps)
    extent = outline(moving)
    for excerpts in excerpts_for(chain.steps[0], fixed, moving, may_use_patches):
        fitting = chain.in_place if excerpts.are_patches else chain
        try:
            found = fitting.fit_excerpts(excerpts.fixed, excerpts.moving, extent)
        except InputError as error:  # Such as a mask that misses this excerpt.
            outcome = outcome if isinstance(outcome, Result) else error
            continue
        how = "in patches" if excerpts.are_patches else "in a sample"
        note = (
            f"The fit used {len(excerpts.moving):,} moving and {len(excerpts.fixed):,} fixed "
            f"points or cells, {how}. The overlap and the centroid are estimated from them."
        )
        outcome = replace(
            found, overlap=found.overlap * excerpts.coverage, notes=(*found.notes, note)
        )
        if outcome.accepted:
            break
    if not isinstance(outcome, Result):
        raise outcome or InputError(f"{moving.name}: has no points to fit")
    return outcome
