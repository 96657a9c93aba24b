"""The cells of a moved mosaic that belong to each of its tiles."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from registration.core.arrays import PathLike
from registration.core.grid import Grid, Window
from registration.core.raster import Raster
from registration.io.chunked.moved_raster import MovedRaster, moved_lazily
from registration.io.chunked.rasters import RESAMPLED_BLOCK, RasterSource
from registration.io.chunked.tiles import TileCache, Windowed
from registration.io.mosaic import edges_in, window_of
from registration.io.rasters import open_raster, write_blocks
from registration.transforms.base import Transform
from registration.transforms.resample import ground_heights


@dataclass(frozen=True, eq=False)
class MovedTiles:
    """A mosaic that is moved as a whole and then cut, so that its tiles meet without seams."""

    mosaic: Raster | RasterSource
    transform: Transform
    relief: Raster | RasterSource | None = None

    @cached_property
    def _moved(self) -> Windowed:
        return moved_lazily(self.mosaic, self.transform, None, self.relief)

    def write(self, tile: PathLike, output: Path) -> list[str]:
        """Write the cells onto which a tile moves. Returns notes."""
        window = window_under(tile, self.mosaic.grid)
        if isinstance(self._moved, MovedRaster) and self._moved.is_resampled:
            window = self._after(window)
        return write_window(self._moved, window, output) + list(self.mosaic.notes)

    def _after(self, window: Window) -> Window:
        """The moved cells within a window's outline, which its neighbours share point by point."""
        rows, columns = (np.arange(span.start, span.stop + 1) - 0.5 for span in window)
        sides = [np.meshgrid(rows, columns[[0, -1]]), np.meshgrid(rows[[0, -1]], columns)]
        xy = np.vstack([self.mosaic.grid.places(r.ravel(), c.ravel()) for r, c in sides])
        under = self.mosaic if self.mosaic.is_dem else self.relief or self.transform.relief
        ground = ground_heights(None) if under is None else TileCache(under).ground
        whole = self.transform._from_crs(self.mosaic.crs, self.mosaic.grid.corners)
        cells = np.array(self._moved.grid.locate(whole.move(np.c_[xy, ground(xy)])))
        shape = np.array(self._moved.grid.shape)
        # A quarter of a cell allows for the bends between the points.
        first = np.clip(np.ceil(cells.min(axis=1) - 0.25), 0, shape - 1)
        last = np.clip(np.floor(cells.max(axis=1) + 0.25), first, shape - 1)
        return window_of(np.array([first, last + 1], np.intp))


def window_under(tile: PathLike, grid: Grid) -> Window:
    """A tile's cells in the grid of its mosaic."""
    with open_raster(tile) as file:
        return window_of(np.rint(edges_in(file.grid, grid)[:2]).astype(np.intp))


def write_window(raster: Windowed, window: Window, output: Path) -> list[str]:
    """Write a part of a raster as a GeoTIFF, block by block. Returns notes."""
    grid, start = raster.grid.window(window), [span.start for span in window]

    def cells(block: Window) -> Raster:
        return raster.window(window_of(np.array([[s.start, s.stop] for s in block]).T + start))

    return write_blocks(grid, cells, grid.blocks(*RESAMPLED_BLOCK), output)
