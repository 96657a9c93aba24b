"""Move a raster by a transform of points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from registration.core.arrays import CHUNK, UP, Flags, Floats, row_norm
from registration.core.errors import InputError
from registration.core.grid import Grid
from registration.core.interpolation import read_together
from registration.core.raster import Raster

Heights = Callable[[Floats], Floats]
#: A move in plan that varies by less than this share of a cell is a pure translation.
UNIFORM = 1e-6
#: A raster is probed at this many places along each side, and then along its border.
LATTICE = 33


class PointMap(Protocol):
    """What resampling needs of a `Transform`."""

    @property
    def is_affine(self) -> bool: ...

    def to_matrix(self) -> Floats: ...

    def move(self, xyz: Floats) -> Floats: ...

    def inverse(self) -> PointMap: ...

    def check_reach(self, xyz: Floats, name: str) -> None: ...


class RasterLike(Protocol):
    """What a move asks of a raster, which need not be in memory."""

    @property
    def name(self) -> str: ...
    @property
    def grid(self) -> Grid: ...
    @property
    def is_dem(self) -> bool: ...
    def covers(self, xy: Floats) -> Flags: ...
    def values_at(self, xy: Floats) -> NDArray[Any]: ...


@runtime_checkable
class _HeightOnly(Protocol):
    """A transform that changes only heights, and may know them for a whole grid at once."""

    def rise_on(self, grid: Grid) -> Floats | None: ...


@dataclass(frozen=True, eq=False)
class Resampling:
    """A moved raster's grid. Without a `solver` it has the same cells, in a new place."""

    grid: Grid
    solver: _InverseMapping | None = None


def move_raster(
    raster: Raster, transform: PointMap, grid: Grid | None = None, relief: Raster | None = None
) -> Raster:
    """The raster after the transform, on `grid` or else on a grid like its own.

    An image moves in plan only, as if it were draped over `relief`.
    """
    ground = ground_heights(raster if raster.is_dem else relief)
    move = plan_resampling(raster, ground, transform, grid, relief)
    if move.solver is None:
        return translated(raster, transform, move.grid)
    bands = np.zeros((len(raster.bands), *move.grid.shape), raster.bands.dtype)
    valid = np.zeros(move.grid.shape, bool)
    for block in move.grid.blocks(1 + CHUNK // move.grid.shape[1], CHUNK):
        bands[:, *block], valid[block] = move.solver.resample(raster, move.grid.window(block))
    return replace(raster, bands=bands, valid=valid, grid=move.grid)


def plan_resampling(
    raster: RasterLike,
    ground: Heights,
    transform: PointMap,
    grid: Grid | None,
    relief: RasterLike | None,
) -> Resampling:
    """Choose the cells, and refuse a move that cannot be made."""
    needs_heights = grid is not None or not _shifts_in_plan(transform)
    probes = _probes(raster, ground if needs_heights else ground_heights(None))
    with np.errstate(invalid="ignore"):
        moved = transform.move(probes)
    if not np.isfinite(moved).all():
        raise InputError(f"{raster.name}: lies outside the area where its CRS can be reprojected")
    if raster.is_dem:
        transform.check_reach(probes[: LATTICE**2], raster.name)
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
        return Resampling(raster.grid.shifted(np.median(shifts, axis=0)))
    rise = transform.move(probes[:1] + UP)[0, 2] - moved[0, 2]
    solver = _InverseMapping(transform, ground, float(np.median(moved[:, 2])), np.copysign(1, rise))
    return Resampling(grid or _grid_after(raster, transform, probes, moved), solver)


def _shifts_in_plan(transform: PointMap) -> bool:
    """Whether it is plain, with no look at the ground, that all cells move alike in plan."""
    if isinstance(transform, _HeightOnly):
        return True
    return (
        transform.is_affine and np.abs(transform.to_matrix()[:2, :3] - np.eye(2, 3)).max() < 1e-14
    )


def ground_heights(dem: Raster | None) -> Heights:
    """A height for every place: the DEM's, and a likely one in its gaps and beyond it."""
    if dem is None:
        return lambda xy: np.zeros(len(xy))

    def heights(xy: Floats) -> Floats:
        found = read_together([dem.interpolator], xy, ringing=False)[0]
        if (gaps := np.isnan(found)).any():
            found[gaps] = dem.filled.take(dem.grid.cell_of(xy[gaps])[0])
        return found

    return heights


def depends_on_height(transform: PointMap, points: Floats, grid: Grid) -> bool:
    """Whether a kilometre of height would move these points in plan by a noticeable amount."""
    change = transform.move(points + [0, 0, 1000]) - transform.move(points)
    return _in_cells(np.abs(change[:, :2]).max(axis=0), grid) > 0.01


def _share_ground(a: RasterLike, b: RasterLike) -> bool:
    """Whether two rasters overlap. Each probes the other, since either may be far the smaller."""
    level = ground_heights(None)
    return any(p.grid.cell_of(_probes(q, level))[1].any() for p, q in ((a, b), (b, a)))


def _in_cells(move: Floats, grid: Grid) -> float:
    return float(np.abs(np.linalg.solve(grid.steps, move)).max())


def _probes(raster: RasterLike, ground: Heights) -> Floats:
    """Points all over the raster, and closely along its border."""
    (rows, columns), lattice = raster.grid.shape, np.linspace(0, 1, LATTICE)
    edge = np.linspace(0, 1, min(max(rows, columns), 4096))
    ends = [np.zeros_like(edge), np.ones_like(edge)]
    down = np.concatenate([lattice.repeat(LATTICE), edge, edge, *ends])
    right = np.concatenate([np.tile(lattice, LATTICE), *ends, edge, edge])
    xy = raster.grid.places(down * (rows - 1), right * (columns - 1))
    return np.column_stack([xy, ground(xy)])


def translated(raster: Raster, transform: PointMap, grid: Grid) -> Raster:
    """The raster with its georeferencing moved. Each cell stays, and gets its new height."""
    if not raster.is_dem:
        return replace(raster, grid=grid)
    bands = np.empty_like(raster.bands)
    matrix = transform.to_matrix() if transform.is_affine else None
    for block in grid.blocks(1 + CHUNK // grid.shape[1], CHUNK):
        cells, heights = raster.grid.window(block), raster.heights[block]
        if matrix is not None:
            per_column, per_row = matrix[2, :2] @ cells.steps
            first = matrix[2, :2] @ cells.centres(np.array([0]))[0] + matrix[2, 3]
            moved = np.multiply(heights, matrix[2, 2], dtype=float)
            moved += first + per_column * np.arange(cells.shape[1])
            moved += per_row * np.arange(cells.shape[0])[:, None]
        elif isinstance(transform, _HeightOnly) and (rise := transform.rise_on(cells)) is not None:
            moved = heights + rise
        else:
            part, moved = raster.window(block), heights.copy()
            moved[part.valid] = transform.move(part.xyz)[:, 2]
        bands[0][block] = moved
    return replace(raster, bands=bands, grid=grid)


def _grid_after(raster: RasterLike, transform: PointMap, probes: Floats, moved: Floats) -> Grid:
    """A grid for the moved raster. It keeps the cells' size and direction, to blur the least."""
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
    if np.prod(grid.shape, dtype=float) > 1e6 + 50 * np.prod(raster.grid.shape, dtype=float):
        raise InputError(f"{raster.name}: the transform stands it on edge; write it as points")
    return grid


class _InverseMapping:
    """Finds the point of the surface that lands on a given place.

    Under a rotation that depends on the point's height, which is not known until it is found. So
    we look along the vertical through the place, for the height at which it meets the surface.
    """

    def __init__(self, transform: PointMap, ground: Heights, start: float, sense: float) -> None:
        self.inverse, self.ground, self.start = transform.inverse(), ground, start
        # From depths to heights, raising a point lowers its source.
        self.sense = sense

    def resample(self, raster: RasterLike, grid: Grid) -> tuple[NDArray[Any], Flags]:
        """The moved raster's bands on a few cells, and which of those have data."""
        source, height = self.trace(grid.centres())
        valid = raster.covers(source) & np.isfinite(height)
        if raster.is_dem:
            bands = np.where(valid, height, np.nan)
        else:
            bands = raster.values_at(source)
            bands[:, ~valid] = 0
        return bands.reshape(-1, *grid.shape), valid.reshape(grid.shape)

    def _miss(self, xy: Floats, z: Floats) -> tuple[Floats, Floats]:
        with np.errstate(invalid="ignore"):
            source = self.inverse.move(np.column_stack([xy, z]))
            return source[:, :2], self.sense * (self.ground(source[:, :2]) - source[:, 2])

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
