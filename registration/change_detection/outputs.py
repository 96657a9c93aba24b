"""Compare each tile or window of the moving survey, and write it with the three dimensions."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from registration.change_detection.distances import DIMENSIONS, no_overlap
from registration.change_detection.dod import CloudDoD, RasterDoD
from registration.change_detection.epochs import ROW, SIGMA, XYZ
from registration.change_detection.summary import Summary
from registration.core.arrays import Floats, PathLike
from registration.core.cloud import Cloud
from registration.core.grid import Window
from registration.core.raster import Raster
from registration.io.chunked.clouds import BATCH_POINTS, CloudSource
from registration.io.chunked.partition import ScratchTable
from registration.io.chunked.rewriting import Added, can_rewrite, rewrite
from registration.io.data import is_geotiff, write
from registration.io.destination import Destination
from registration.io.rasters import RasterLayout, write_blocks
from registration.io.surveys import open_survey, whole
from registration.io.tile_outputs import tile_output
from registration.runtime.progress import announce

if TYPE_CHECKING:
    from registration.change_detection.cloud_to_mesh import CloudToMesh
    from registration.change_detection.m3c2 import M3C2

BLOCK = (512, 512)
_LAYOUT = RasterLayout(nodata=np.nan, settings={"descriptions": DIMENSIONS})


def _named(columns: Floats) -> dict[str, NDArray[Any]]:
    kinds = (np.float32, np.float32, np.uint8)
    return {n: c.astype(kind) for n, c, kind in zip(DIMENSIONS, columns.T, kinds, strict=True)}


def compare_cloud(
    comparison: M3C2 | CloudToMesh | CloudDoD, summary: Summary, found: ScratchTable
) -> Added:
    """The dimensions of any run of rows. `found` sorts them from tiles back into file order."""
    done, moving = 0, comparison.moving
    for tile, rows in moving.tiles():
        announce(f"comparing: {done / moving.points.counts.sum():.0%}")
        sigma = rows[:, SIGMA] if moving.has_sigma else None
        dimensions = summary.add(rows[:, XYZ], *comparison.of_tile(tile, rows), sigma)
        found.add(rows[:, ROW].astype(np.intp) // BATCH_POINTS, np.c_[rows[:, ROW], dimensions])
        done += len(rows)

    def added(start: int, stop: int) -> dict[str, NDArray[Any]]:
        columns = np.tile([np.nan, np.nan, 0], (stop - start, 1))
        for bucket in range(start // BATCH_POINTS, (stop - 1) // BATCH_POINTS + 1):
            rows = found[bucket]
            rows = rows[(start <= rows[:, 0]) & (rows[:, 0] < stop)]
            columns[rows[:, 0].astype(np.intp) - start] = rows[:, 1:]
        return _named(columns)

    return added


def _from_row(first: int, added: Added) -> Added:
    return lambda start, stop: added(first + start, first + stop)


def write_cloud(survey: Cloud | CloudSource, added: Added, destination: Destination) -> list[str]:
    """Write the cloud or its tiles. Returns a sentence for each thing that was not kept."""
    if destination.output is None:
        return []
    if not destination.tiles:
        if isinstance(survey, CloudSource) and can_rewrite(survey, destination.output):
            return rewrite(survey, destination.output, added=added)
        cloud = whole(survey)
        assert isinstance(cloud, Cloud)
        return write(cloud.with_attributes(added(0, len(cloud))), destination.output)
    notes, first = [], 0
    for path in destination.tiles:
        tile = open_survey(path, "the tile")
        assert isinstance(tile, Cloud | CloudSource)
        own = Destination(tile_output(path, destination.output))
        notes += write_cloud(tile, _from_row(first, added), own)
        first += len(tile)
    return notes


def compare_dem(comparison: RasterDoD, summary: Summary, output: PathLike | None) -> Raster | None:
    """The three bands, for a DEM in memory. One on disk is written as it is compared."""
    cells = comparison.moving.cells
    blocks = cells.grid.blocks(*BLOCK)

    def compared(window: Window) -> Raster:
        dem = comparison.moving.land.window(window)
        bands = np.full((3, *dem.grid.shape), np.nan, np.float32)
        # The writer also asks for one cell, to see what it will be given.
        if window in blocks and len(dem):
            announce(f"comparing: {window[0].start / cells.grid.shape[0]:.0%}")
            bands[:, dem.valid] = summary.add(*comparison.of_window(dem, window)).T
        return replace(dem, bands=bands, valid=np.isfinite(bands[0]), is_dem=False, layout=_LAYOUT)

    if isinstance(cells, Raster):
        bands = np.empty((3, *cells.grid.shape), np.float32)
        for window in blocks:
            bands[:, *window] = compared(window).bands
        valid = np.isfinite(bands[0])
        bands[:, ~valid] = np.nan
        return replace(cells, bands=bands, valid=valid, is_dem=False, layout=_LAYOUT)
    if output is None:
        for window in blocks:
            compared(window)
    else:
        summary.notes += write_blocks(cells.grid, compared, blocks, output, no_overlap(cells.name))
    return None


def write_dem(dem: Raster, change: Raster, output: PathLike) -> list[str]:
    """Write the change as three bands, or as the DEM's cells with three dimensions."""
    if is_geotiff(output):
        return write(change, output)
    columns = change.bands[:, dem.valid].T
    columns[:, 2] = np.nan_to_num(columns[:, 2])
    return write(Cloud(dem.xyz, _named(columns), dem.crs), output)
