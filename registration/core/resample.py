"""Move a raster by a transform of points."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from registration.core.arrays import Floats, Indices, row_norm
from registration.core.errors import InputError
from registration.core.grid import Grid
from registration.core.raster import Raster

if TYPE_CHECKING:
    from registration.core.transform import Transform

Heights = Callable[[Floats], Floats]
#: Cells at a time, which bounds the scratch memory.
CHUNK = 1 << 16
#: A move in plan that varies by less than this share of a cell is a pure translation.
UNIFORM = 1e-6


def move_raster(
    raster: Raster, transform: Transform, grid: Grid | None = None, relief: Raster | None = None
) -> Raster:
    """The raster after the transform, on `grid` or else on a grid like its own.

    An image moves in plan only, as if it were draped over `relief`.
    """
    ground = ground_heights(raster if raster.is_dem else relief)
    probes = _probes(raster, ground)
    with np.errstate(invalid="ignore"):
        moved = transform.move(probes)
    if not np.isfinite(moved).all():
        raise InputError(f"{raster.name}: lies outside the area where its CRS can be reprojected")
    tilts = not raster.is_dem and depends_on_height(transform, probes, raster.grid)
    if tilts and relief is None:
        raise InputError(
            f"{raster.name}: this transform tilts, so where a pixel goes depends on the height of "
            "its ground; give the moving DEM with --heights"
        )
    if tilts and relief is not None and not _share_ground(raster, relief):
        raise InputError(
            f"{raster.name}: does not lie on {relief.name}, and this transform tilts; give the DEM "
            "under the image with --heights"
        )
    shifts = (moved - probes)[:, :2]
    if grid is None and _in_cells(np.ptp(shifts, axis=0), raster.grid) < UNIFORM:
        return _translated(raster, transform, np.median(shifts, axis=0))
    grid = grid or _grid_after(raster, transform, probes, moved)
    solver = _Backtracker(transform, ground, float(np.median(moved[:, 2])), raster.grid)
    bands = np.zeros((len(raster.bands), grid.shape[0] * grid.shape[1]), raster.bands.dtype)
    valid = np.zeros(bands.shape[1], bool)
    source_bands = raster.bands.reshape(len(bands), -1)
    for cells in _chunks(len(valid)):
        source, height = solver.trace(grid.centres(cells))
        valid[cells] = raster.covers(source) & np.isfinite(height)
        if raster.is_dem:
            bands[0, cells] = np.where(valid[cells], height, np.nan)
        else:
            bands[:, cells] = source_bands[:, raster.grid.cell_of(source)[0]]
            bands[:, cells[~valid[cells]]] = 0
    bands, valid = bands.reshape(-1, *grid.shape), valid.reshape(grid.shape)
    return replace(raster, bands=bands, valid=valid, grid=grid)


def ground_heights(dem: Raster | None) -> Heights:
    """A height for every place: the DEM's, and a likely one in its gaps and beyond it."""
    if dem is None:
        return lambda xy: np.zeros(len(xy))

    def heights(xy: Floats) -> Floats:
        found = dem.interpolator.around(xy).value_without_ringing()
        if (gaps := np.isnan(found)).any():
            found[gaps] = dem.filled.take(dem.grid.cell_of(xy[gaps])[0])
        return found

    return heights


def depends_on_height(transform: Transform, points: Floats, grid: Grid) -> bool:
    """Whether a kilometre of height would move these points in plan by a noticeable amount."""
    change = transform.move(points + [0, 0, 1000]) - transform.move(points)
    return _in_cells(np.abs(change[:, :2]).max(axis=0), grid) > 0.01


def _share_ground(a: Raster, b: Raster) -> bool:
    """Each is probed against the other, since either may be far the smaller."""
    level = ground_heights(None)
    return any(p.grid.cell_of(_probes(q, level))[1].any() for p, q in ((a, b), (b, a)))


def _in_cells(move: Floats, grid: Grid) -> float:
    return float(np.abs(np.linalg.solve(grid.steps, move)).max())


def _chunks(count: int) -> Iterator[Indices]:
    return (np.arange(start, min(start + CHUNK, count)) for start in range(0, count, CHUNK))


def _probes(raster: Raster, ground: Heights) -> Floats:
    """Points all over the raster, and closely along its border."""
    (rows, columns), lattice = raster.grid.shape, np.linspace(0, 1, 33)
    edge = np.linspace(0, 1, min(max(rows, columns), 4096))
    ends = [np.zeros_like(edge), np.ones_like(edge)]
    down = np.concatenate([lattice.repeat(33), edge, edge, *ends])
    right = np.concatenate([np.tile(lattice, 33), *ends, edge, edge])
    xy = raster.grid.places(down * (rows - 1), right * (columns - 1))
    return np.column_stack([xy, ground(xy)])


def _translated(raster: Raster, transform: Transform, shift: Floats) -> Raster:
    """Only the georeferencing moves. Each cell keeps its place and gets its own new height."""
    bands = raster.bands
    if raster.is_dem:
        bands = bands.copy()
        for rows in _chunks(len(raster)):
            bands.flat[raster.cells[rows]] = transform.move(raster.xyz[rows])[:, 2]
    return replace(raster, bands=bands, grid=raster.grid.shifted(shift))


def _grid_after(raster: Raster, transform: Transform, probes: Floats, moved: Floats) -> Grid:
    """Cells of the same size and direction that follow the middle one, so they blur the least."""
    middle = raster.grid.places(*(np.array([count // 2]) for count in raster.grid.shape))
    corners = np.vstack([middle, middle + raster.grid.steps.T])
    at, *beside = transform.move(np.column_stack([corners, np.full(3, np.median(probes[:, 2]))]))
    lengths = row_norm(np.array(beside)[:, :2] - at[:2])
    stretch = lengths / row_norm(raster.grid.steps.T)
    steps = raster.grid.steps
    # A DEM of 30 m cells stays one through a turn, or between two projections in metres.
    if np.abs(np.log(stretch)).max() > 0.1:
        steps = steps / row_norm(steps.T) * np.sqrt(lengths.prod())
    grid = Grid.covering(moved[:, :2], steps, at[:2])
    if np.prod(grid.shape, dtype=float) > 1e6 + 50.0 * raster.valid.size:
        raise InputError(f"{raster.name}: the transform stands it on edge; write it as points")
    return grid


class _Backtracker:
    """Finds the point of the surface that lands on a given place.

    Under a rotation that depends on the point's height, which is not known until it is found. So
    we look along the vertical through the place, for the height at which it meets the surface.
    """

    def __init__(self, transform: Transform, ground: Heights, start: float, grid: Grid) -> None:
        self.inverse, self.ground, self.start, self.grid = transform.inverse(), ground, start, grid

    def _miss(self, xy: Floats, z: Floats) -> tuple[Floats, Floats]:
        with np.errstate(invalid="ignore"):
            source = self.inverse.move(np.column_stack([xy, z]))
            return source[:, :2], self.ground(source[:, :2]) - source[:, 2]

    def trace(self, xy: Floats) -> tuple[Floats, Floats]:
        """Where each place comes from, and its new height, by the secant method."""
        z = np.full(len(xy), self.start)
        source, miss = self._miss(xy, z)
        step, tolerance = miss.copy(), 1e-8 * (1 + abs(self.start))
        unsolved = np.flatnonzero(np.abs(miss) > tolerance)
        for _ in range(25):
            if len(unsolved) == 0:
                break
            before, taken = miss[unsolved], step[unsolved]
            z[unsolved] += taken
            source[unsolved], after = self._miss(xy[unsolved], z[unsolved])
            # Where the surface folds over, the secant would point the wrong way.
            miss[unsolved], step[unsolved] = (
                after,
                after / np.maximum((before - after) / taken, 0.05),
            )
            unsolved = unsolved[np.abs(after) > tolerance]
        return source, np.where(np.isfinite(miss), z, np.nan)
