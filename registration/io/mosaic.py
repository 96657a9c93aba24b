"""Raster tiles on one grid, read as one raster.

Why not a VRT: each tile is read as it would be alone, with its own scale, unit, mask and fills.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from registration.core.arrays import Floats, Indices, PathLike
from registration.core.crs import same_crs
from registration.core.errors import InputError
from registration.core.grid import Grid, Window
from registration.core.raster import Raster
from registration.io.rasters import RasterFile, RasterLayout, Stated, open_raster
from registration.io.remote.urls import absolute

#: In cells: how far a tile's corner may lie from the common grid, as a rounded world file does.
_OFF_GRID = 0.01
_CORNER = (slice(0, 1), slice(0, 1))


class Mosaic(RasterFile):
    """Tiles as one raster, which holds no open file. In an overlap, the first counts.

    Attributes:
        spans: For each tile, its first row and column in `grid`, and those after its last.
    """

    def __init__(self, paths: Sequence[PathLike], name: str, image: bool, stated: Stated) -> None:
        self.name, self._image = name, image
        # A cluster's workers have other working folders.
        self.paths = [absolute(path) for path in paths]
        self._verdicts: list[dict[float, bool]] = [{} for _ in paths]
        corners, grids = [], []
        for path, verdicts in zip(paths, self._verdicts, strict=True):
            with open_raster(path, image, stated=replace(stated, verdicts=verdicts)) as file:
                corners.append(file.window(_CORNER))
                grids.append(file.grid)
        placed = next((corner for corner in corners if corner.crs), corners[0])
        for corner, grid in zip(corners, grids, strict=True):
            _refuse_unlike(corner, placed)
            if len(paths) > 1 and np.array_equal(grid.placement, np.eye(2, 3)):
                raise InputError(f"{corner.name}: is not georeferenced, so it is no tile")
        dtype = np.result_type(*{corner.bands.dtype for corner in corners})
        self._corner = replace(placed, bands=placed.bands.astype(dtype), name=name)
        self.crs, self.is_dem = placed.crs, placed.is_dem
        self._notes, self.overviews, self.fills = [], [], None
        assert isinstance(placed.layout, RasterLayout)
        self.layout = placed.layout
        for corner in corners:
            self._keep_notes(corner)
        self._stated = replace(stated, crs=placed.crs)
        spans = np.array([_span(g, grids[0], c.name) for g, c in zip(grids, corners, strict=True)])
        first, last = spans[:, 0].min(axis=0), spans[:, 1].max(axis=0)
        self.grid, self.spans = grids[0].window(window_of(np.array([first, last]))), spans - first

    def with_nodata(self, nodata: float) -> Mosaic:
        return Mosaic(self.paths, self.name, self._image, replace(self._stated, nodata=nodata))

    def window(self, window: Window) -> Raster:
        grid, start = self.grid.window(window), [span.start for span in window]
        like = self._corner.bands
        bands = np.full((len(like), *grid.shape), np.nan if self.is_dem else 0, like.dtype)
        valid = np.zeros(grid.shape, bool)
        shared = np.clip(self.spans, start, [span.stop for span in window])
        for tile in np.flatnonzero((shared[:, 0] < shared[:, 1]).all(axis=1)):
            stated = replace(self._stated, verdicts=self._verdicts[tile])
            with open_raster(self.paths[tile], self._image, stated=stated) as file:
                cells = file.window(window_of(shared[tile] - self.spans[tile, 0]))
            part = window_of(shared[tile] - start)
            np.copyto(bands[:, *part], cells.bands, where=cells.valid & ~valid[part])
            valid[part] |= cells.valid
            self._keep_notes(cells)
        return replace(
            self._corner, bands=bands, valid=valid, grid=grid, crs=self.crs, notes=self.notes
        )

    def _keep_notes(self, tile: Raster) -> None:
        """What many tiles say is said once, of them all."""
        notes = (note.replace(tile.name, self.name) for note in tile.notes)
        self._notes = list(dict.fromkeys([*self._notes, *notes]))


def window_of(span: Indices) -> Window:
    """The window from a first row and column to those after the last."""
    rows, columns = map(slice, *span.tolist())
    return rows, columns


def edges_in(tile: Grid, grid: Grid) -> Floats:
    """A tile's four outer corners, as the rows and columns of another grid's cell edges."""
    corners = np.array([[0, 1, 0, 1], [0, 1, 1, 0]]) * np.array(tile.shape)[:, None] - 0.5
    return np.column_stack(grid.locate(tile.places(*corners))) + 0.5


def _span(tile: Grid, grid: Grid, name: str) -> Indices:
    edges = edges_in(tile, grid)
    regular = np.rint(edges[0]) + np.array([[0, 0], [1, 1], [0, 1], [1, 0]]) * tile.shape
    if np.abs(edges - regular).max() > _OFF_GRID:
        raise InputError(
            f"{name}: its cells differ in size or alignment from the first tile's; "
            "put the tiles on one grid with gdalwarp"
        )
    return regular[:2].astype(np.intp)


def _refuse_unlike(tile: Raster, other: Raster) -> None:
    if tile.crs and other.crs and not same_crs(tile.crs, other.crs):
        raise InputError(f"{tile.name}: has another CRS than the tile {other.name}")
    kinds = [one.is_dem or (len(one.bands), one.bands.dtype) for one in (tile, other)]
    if kinds[0] != kinds[1]:
        raise InputError(
            f"{tile.name}: has other bands than the tile {other.name}; name the tiles by a glob"
        )
