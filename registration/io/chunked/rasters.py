"""A raster that stays on disk: an excerpt of it for the fit, and a moved copy block by block."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from registration.core.arrays import Floats, PathLike, bounds
from registration.core.errors import InputError
from registration.core.grid import Grid, Window
from registration.core.raster import Raster
from registration.io.chunked.moved_raster import MovedRaster, moved_lazily
from registration.io.chunked.reduction import holds_means, reduced
from registration.io.chunked.tiles import Windowed
from registration.io.clouds import CLOUD_SUFFIXES
from registration.io.mosaic import Mosaic, window_of
from registration.io.rasters import (
    RasterFile,
    Stated,
    all_nodata,
    open_raster,
    read_raster,
    write_blocks,
)
from registration.io.remote.urls import is_url, located
from registration.io.text.grid import is_text_grid
from registration.runtime.progress import announce
from registration.transforms.base import Transform

if TYPE_CHECKING:
    from pyproj import CRS

#: A raster of more cells than this is not read whole.
LARGE_CELLS = 4_000_000
#: The most cells in an excerpt. A fit takes most of a kilobyte for each.
EXCERPT_CELLS = 500_000
#: The rows and columns that are written at a time: low ones suit a file of strips, while square
#: ones need the least ground around them for resampling.
COPIED_BLOCK, RESAMPLED_BLOCK = (256, 4096), (1024, 1024)


def open_large_raster(
    path: PathLike, image: bool = False, stated: Stated | None = None
) -> RasterSource | None:
    """A raster that stays on disk. None for a cloud, or a raster small enough to read whole."""
    if Path(path := located(path)).suffix.lower() in CLOUD_SUFFIXES and not is_text_grid(path):
        return None
    source = RasterSource(path, image, stated)
    most = EXCERPT_CELLS if is_url(path) else LARGE_CELLS
    return source if math.prod(source.grid.shape) > most else None


def refuse_image(cells: Raster | RasterFile) -> None:
    """Raise an InputError unless the raster is a DEM."""
    _ = cells.window((slice(0, 1), slice(0, 1))).heights


class RasterSource:
    """A raster on disk. It holds no open file, so it needs no closing.

    Attributes:
        name, crs, grid, is_dem: As for a Raster.
        notes: Those from the header, and from the cells that have been read so far.
        bounds: 2 x 2: the lowest x and y, and the highest.
    """

    def __init__(self, path: PathLike, image: bool = False, stated: Stated | None = None) -> None:
        self._path, self._image, self._stated = located(path), image, stated or Stated()
        with self._open() as file:
            self.name, self.crs, self.grid = file.name, file.crs, file.grid
            self.is_dem, self.notes = file.is_dem, file.notes
        rows, columns = self.grid.shape
        corners = np.array([[0, 0, rows, rows], [0, columns, 0, columns]]) - 0.5
        self.bounds: Floats = np.array(bounds(self.grid.places(*corners)))

    @property
    def paths(self) -> Sequence[PathLike]:
        return [self._path]

    def _open(self) -> AbstractContextManager[RasterFile]:
        return open_raster(self._path, self._image, stated=self._stated)

    def read(self) -> Raster:
        dem = read_raster(self._path, self._image, self._stated)
        return replace(dem, crs=self.crs, notes=tuple(dict.fromkeys(self.notes + dem.notes)))

    def corner(self) -> Raster:
        """The first cell, which shows the bands and their type."""
        return self.window((slice(0, 1), slice(0, 1)))

    def window(self, window: Window) -> Raster:
        with self.opened() as file:
            return file.window(window)

    def with_crs(self, crs: CRS) -> RasterSource:
        """The same file, whose cells are read as being in `crs`."""
        other = copy(self)
        other.crs = crs
        return other

    def with_nodata(self, nodata: float) -> RasterSource:
        """The same file, with gaps where it stores `nodata`."""
        other = copy(self)
        other._stated = replace(self._stated, nodata=nodata)
        return other

    @contextmanager
    def opened(self) -> Iterator[RasterFile]:
        with self._open() as file:
            file.crs = self.crs
            yield file
            self._keep_notes(file)

    def excerpt(self, region: Floats | None) -> Raster:
        """The DEM within 2 x 2 bounds, reduced if that has more than EXCERPT_CELLS.

        Where the region has no data it is all of the DEM, so that a fit can say how they miss.
        """
        announce(f"reading {self.name}")
        with self._open() as file:
            if not self.is_dem:
                refuse_image(file)
            for wanted in (None,) if region is None else (region, None):
                dem = self._excerpt(file, wanted)
                if dem is not None and dem.valid.any():
                    self._keep_notes(file)
                    return replace(
                        dem, crs=self.crs, notes=tuple(dict.fromkeys(self.notes + dem.notes))
                    )
        raise all_nodata(self.name)

    def _excerpt(self, file: RasterFile, region: Floats | None) -> Raster | None:
        window = _window_over(file.grid, region)
        if (factor := _factor(window)) <= 1:
            return file.window(window) if factor else None
        dem = self._from_overview(file, region, factor) or reduced(file, window, factor)
        times = math.sqrt(np.linalg.det(dem.grid.steps) / np.linalg.det(self.grid.steps))
        note = (
            f"{self.name} is large, so the fit and its residuals are of cells {times:.3g} times "
            "as wide."
        )
        return replace(dem, notes=(note,))

    def _from_overview(self, file: RasterFile, region: Floats | None, factor: int) -> Raster | None:
        # Gaps that the file does not declare were averaged into the ground beside them.
        if self._stated.nodata not in (None, file.layout.nodata):
            return None
        for level, coarseness in sorted(enumerate(file.overviews), key=lambda one: -one[1]):
            if coarseness > factor:
                continue
            with open_raster(self._path, overview=level, stated=self._stated) as overview:
                overview.fills = fills = file.fills
                window = _window_over(overview.grid, region)
                if _factor(window) and holds_means(overview, file, window):
                    dem = reduced(overview, window, _factor(window))
                    return None if fills and fills.found else dem
        return None

    def _keep_notes(self, file: RasterFile) -> None:
        self.notes = tuple(dict.fromkeys(self.notes + file.notes))


class MosaicSource(RasterSource):
    """Raster tiles on disk, as one raster."""

    def __init__(self, mosaic: Mosaic) -> None:
        self._mosaic = mosaic
        super().__init__(mosaic.name)

    @property
    def paths(self) -> Sequence[PathLike]:
        return self._mosaic.paths

    def _open(self) -> AbstractContextManager[Mosaic]:
        return nullcontext(copy(self._mosaic))

    def read(self) -> Raster:
        try:
            cells = self.window(_window_over(self.grid, None))
        except MemoryError:
            raise InputError(f"{self.name}: does not fit in this computer's memory") from None
        if not cells.valid.any():
            raise all_nodata(self.name)
        return replace(cells, notes=self.notes)

    def with_nodata(self, nodata: float) -> RasterSource:
        other = copy(self)
        other._mosaic = self._mosaic.with_nodata(nodata)
        return other


def open_mosaic(
    paths: Sequence[PathLike], name: str, image: bool, stated: Stated
) -> Raster | RasterSource:
    """Tiles as one raster, which stays on disk if it is large."""
    announce(f"reading {name}")
    source = MosaicSource(Mosaic(paths, name, image, stated))
    return source if math.prod(source.grid.shape) > LARGE_CELLS else source.read()


def write_moved_raster(
    raster: RasterSource | Raster,
    transform: Transform,
    output: PathLike,
    grid: Grid | None = None,
    relief: RasterSource | Raster | None = None,
) -> list[str]:
    """Move a raster into a GeoTIFF, block by block. Returns the notes that only now arose."""
    if relief is not None and not relief.is_dem:
        raise InputError(f"{relief.name}: the heights under an image must be a DEM")
    announce(f"writing {output}")
    known = raster.notes
    with ExitStack() as stack:

        def opened(source: RasterSource | Raster) -> Windowed:
            return source if isinstance(source, Raster) else stack.enter_context(source.opened())

        under = None if relief is None else opened(relief)
        moved = moved_lazily(opened(raster), transform, grid, under)
        is_resampled = isinstance(moved, MovedRaster) and moved.is_resampled
        blocks = moved.grid.blocks(*(RESAMPLED_BLOCK if is_resampled else COPIED_BLOCK))
        off_grid = InputError(f"{raster.name}: lies on none of the grid's cells after the move")
        if_empty = all_nodata(raster.name) if grid is None else off_grid
        written = write_blocks(moved.grid, moved.window, blocks, output, if_empty)
    return [note for note in raster.notes if note not in known] + written


def _window_over(grid: Grid, region: Floats | None) -> Window:
    """The rows and columns that cover 2 x 2 bounds, or all of them."""
    if region is None:
        return slice(0, grid.shape[0]), slice(0, grid.shape[1])
    (west, south), (east, north) = region
    corners = np.array([[west, south], [west, north], [east, south], [east, north]])
    cells = np.array(grid.locate(corners)) + 0.5
    edges = np.clip([np.floor(cells.min(axis=1)), np.ceil(cells.max(axis=1))], 0, grid.shape)
    return window_of(edges.astype(np.intp))


def _factor(window: Window) -> int:
    """By how much to downsample a window: 1 if not at all, and 0 if it is empty."""
    short, long = sorted(span.stop - span.start for span in window)
    if short == 0:
        return 0
    return math.ceil(max(math.sqrt(short * long / EXCERPT_CELLS), long / EXCERPT_CELLS))
