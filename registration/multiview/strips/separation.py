"""The swath-separation image: how far apart in height the strips lie, wherever they overlap.

It is modelled on that of the USGS Lidar Base Specification. Each strip's height in a cell comes
from a plane through its last returns there, so that a slope does not read as separation.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from registration.core.arrays import Flags, Floats, Indices, Values
from registration.core.crs import symbol, units_of
from registration.core.frame import Frame
from registration.core.grid import Grid
from registration.core.raster import Raster
from registration.geometry.sampling import core_bounds
from registration.io.chunked.sampling import SpatialHash
from registration.io.rasters import RasterLayout
from registration.multiview.strips.flight import Flight, is_last_return
from registration.preparation.flagged import is_flagged
from registration.transforms.base import Transform
from registration.transforms.strip_correction import FILE

#: In metres: where green turns to yellow, and yellow to red.
BREAKS = (0.08, 0.16)
GREEN, YELLOW, RED, NOT_MEASURED = (60, 170, 90), (255, 221, 51), (200, 20, 30), (150, 175, 215)
#: The points of one strip in a cell, which is then under four spacings wide; the fewest in a plane.
CELL_POINTS, FEWEST_POINTS = 14, 6
#: The limits of the image's cells, and of all the strips' cells together, at 80 bytes each.
MOST_CELLS, MOST_PLANES = 6_000_000, 2_000_000
#: On a face steeper than 60°, a difference in height says little.
STEEPEST = 3**0.5
#: The side in cells of the blocks that sums are kept in, and the points that are added at a time.
_BLOCK, _BATCH = 16, 1 << 15


@dataclass(frozen=True, eq=False)
class Separation:
    """The differences in height between a flight's strips, on a grid.

    Attributes:
        differences: The highest strip less the lowest, in the frame's unit. NaN if not measured.
        strips: How many have points in each cell, up to 255.
        shade: A hillshade, as bytes.
        frame: The grid is in its CRS, or in the frame itself if that CRS has no plan.
        cell: The side of a cell, in the frame's unit.
    """

    differences: Values
    strips: Values
    shade: Values
    grid: Grid
    frame: Frame
    cell: float

    @property
    def breaks(self) -> Floats:
        return _breaks(self.frame)

    @property
    def counts(self) -> Indices:
        """Of the green, the yellow and the red cells, and of those in overlaps not measured."""
        measured = self.differences[np.isfinite(self.differences)]
        coloured = np.bincount(np.searchsorted(self.breaks, measured), minlength=3)
        return np.append(coloured, np.count_nonzero(self.strips > 1) - len(measured))

    @property
    def legend(self) -> dict[str, str]:
        """What each colour means, in the order of `counts`."""
        (low, high), unit = self.breaks, symbol(self.frame.unit) or "m"
        return {
            "green": f"up to {low:.3g} {unit}",
            "yellow": f"{low:.3g} to {high:.3g} {unit}",
            "red": f"over {high:.3g} {unit}",
            "blue": "not measured: rough, steep or too few points",
            "grey": "one strip only",
        }

    @property
    def image(self) -> Raster:
        """Red, green, blue and alpha, with the legend in its tags."""
        from rasterio.enums import ColorInterp

        valid, measured = self.strips > 0, np.isfinite(self.differences)
        bands = np.stack([self.shade] * 3 + [np.full_like(self.shade, 255)]) * valid
        bands[:3, self.strips > 1] = np.array(NOT_MEASURED)[:, None]
        classes = np.searchsorted(self.breaks, self.differences[measured])
        bands[:3, measured] = np.array([GREEN, YELLOW, RED], np.uint8)[classes].T
        tags = {"TIFFTAG_IMAGEDESCRIPTION": "Swath separation: the largest difference in height"}
        tags |= {colour.upper(): meaning for colour, meaning in self.legend.items()}
        roles = ColorInterp.red, ColorInterp.green, ColorInterp.blue, ColorInterp.alpha
        layout = RasterLayout(tags=tags, settings={"colorinterp": roles})
        crs = self.frame.crs if self.frame.has_plan else None
        return Raster(bands, valid, self.grid, False, crs, "the swath separation", layout)


def swath_separation(flight: Flight, transform: Transform | None = None) -> Separation:
    """One pass over all the points, each moved by `transform`. A flight always gets one grid."""
    frame = flight.frame
    grid, cell, window = _grid(flight)
    sums = _Sums(len(flight.keys), grid, window)
    for number, part in flight.tiles.parts():
        if len(part) == 0:
            continue
        strips = np.full(len(part), number) if flight.keys.by == FILE else flight.keys.of(part)
        usable = is_last_return(part) & ~is_flagged(part) & (strips >= 0)
        if transform is not None:
            part = transform.apply(replace(part, crs=flight.tiles.crs))
        for start in range(0, len(part), _BATCH):
            rows = slice(start, start + _BATCH)
            xyz = _mapped(part.xyz[rows], frame)
            heights = (
                (xyz[:, 2] - frame.origin[2]) * frame.scale[2] if frame.has_plan else xyz[:, 2]
            )
            sums.add(xyz, heights, strips[rows], usable[rows])
    bands = [_compared(*band, sums.width, cell, _breaks(frame)[0]) for band in sums.bands()]
    differences, counts, shade = (
        np.vstack(pieces)[: grid.shape[0], : grid.shape[1]] for pieces in zip(*bands, strict=True)
    )
    return Separation(differences, counts, shade, grid, frame, cell)


def _breaks(frame: Frame) -> Floats:
    return np.array(BREAKS) / units_of(frame.crs).metres


def _mapped(xyz: Floats, frame: Frame) -> Floats:
    return xyz if frame.has_plan else frame.to_local(xyz)


def _grid(flight: Flight) -> tuple[Grid, float, float]:
    """The grid, the side of a cell, and the share of that side within which points are used.

    Where the limits make cells large, a plane would not fit one, so only its middle is used.
    """
    frame, sides, counts, corners = flight.frame, [], [], []
    is_angular = frame.has_plan and frame.crs is not None and frame.crs.is_geographic
    stretch = np.abs(frame.scale[:2]) if is_angular else np.ones(2)
    for excerpt, count in zip(flight.excerpts, flight.counts, strict=True):
        if len(excerpt):
            xy = _mapped(excerpt.xyz, frame)[:, :2]
            sides.append(SpatialHash.holding(_middle(xy) * stretch, CELL_POINTS).side)
            counts.append(count)
            corners += [corner * stretch for corner in core_bounds(xy)]
    # A stray point far off must not coarsen the grid.
    low, high = np.min(corners, axis=0), np.max(corners, axis=0)
    box = np.array([low, high]) + (high - low).max() * np.array([[-0.25], [0.25]])
    if frame.has_plan:
        box = box.clip(*flight.box[:, :2] * stretch)

    # The sparser strip of a pair decides whether the two can be compared.
    wanted = float(
        np.quantile(np.repeat(sides, np.ceil(counts / np.mean(counts)).astype(int)), 0.75)
    )
    covered, spans = np.square(sides) @ counts / CELL_POINTS, np.ptp(box, axis=0)
    least = np.sqrt([covered / MOST_PLANES, spans.prod() / MOST_CELLS]).max()
    cell = float(f"{max(wanted, least, spans.max() * _BLOCK / MOST_CELLS):.2g}")
    (left, bottom), (right, top) = np.floor(box / cell) + np.array([[0], [1]])
    across, up = cell / stretch
    placement = np.array([across, 0, left * across, 0, -up, top * up])
    return (
        Grid(placement, (int(top - bottom), int(right - left))),
        cell,
        min(1.5 * wanted / cell, 1),
    )


def _middle(xy: Floats, count: int = 50_000) -> Floats:
    """About so many points at their full density, from a band across the middle of a strip."""
    if len(xy) <= count:
        return xy
    some = xy[:: len(xy) // 5000]
    axis = some.std(axis=0).argmax()
    low, high = np.quantile(some[:, axis], 0.5 + np.array([-0.5, 0.5]) * count / len(xy))
    band: Floats = xy[(xy[:, axis] >= low) & (xy[:, axis] <= high)]
    return band


class _Sums:
    """The sums that fit a plane, for each strip and cell. Only blocks with points take memory."""

    def __init__(self, strips: int, grid: Grid, window: float) -> None:
        self.grid, self.window = grid, window
        rows, columns = (-(-side // _BLOCK) for side in grid.shape)
        self.width = columns * _BLOCK
        #: Where each block's sums are, counted from 1; 0 until it has a point.
        self.slots, self.used = np.zeros((rows, strips, columns), np.int32), 0
        #: Of 1, x, y, z, xx, xy, yy, xz, yz and zz, with x and y in cells from the cell's centre.
        self.sums = [np.zeros(MOST_PLANES) for _ in range(10)]

    def add(self, xyz: Floats, z: Floats, strips: Indices, usable: Flags) -> None:
        (across, _, left), (_, down, top) = self.grid.placement
        x, y = (xyz[:, 0] - left) / across, (xyz[:, 1] - top) / down
        height, width = self.grid.shape
        usable = usable & (x >= 0) & (x < width) & (y >= 0) & (y < height) & np.isfinite(z)
        if not usable.all():
            x, y, z, strips = x[usable], y[usable], z[usable], strips[usable]
        column, row = x.astype(np.int32), y.astype(np.int32)
        x, y = x - column - 0.5, y - row - 0.5
        if self.window < 1:
            kept = np.flatnonzero(np.maximum(np.abs(x), np.abs(y)) < self.window / 2)
            x, y, z = x[kept], y[kept], z[kept]
            strips, column, row = strips[kept], column[kept], row[kept]
        _, count, columns = self.slots.shape
        blocks = (row // _BLOCK * count + strips) * columns + column // _BLOCK
        within = (row & (_BLOCK - 1)) * _BLOCK + (column & (_BLOCK - 1))
        cells = (self._slots_of(blocks).astype(np.intp) - 1) * _BLOCK**2 + within
        terms: list[float | Floats] = [1.0, x, y, z, x * x, x * y, y * y, x * z, y * z, z * z]
        for total, term in zip(self.sums, terms, strict=True):
            np.add.at(total, cells, term)

    def _slots_of(self, blocks: Indices) -> Values:
        slots = self.slots.take(blocks)
        if slots.all():
            return slots
        new = blocks[slots == 0]
        new = np.unique(new[np.diff(new, prepend=-1) != 0])
        self.slots.put(new, self.used + 1 + np.arange(len(new)))
        self.used += len(new)
        if (size := self.used * _BLOCK**2) > len(self.sums[0]):
            for k, total in enumerate(self.sums):
                self.sums[k] = np.zeros(size * 3 // 2)
                self.sums[k][: len(total)] = total
        return self.slots.take(blocks)

    def bands(self) -> Iterator[tuple[Indices, Floats]]:
        """For each row of blocks: its cells with points, once for each strip, and their sums."""
        within = np.arange(_BLOCK**2)
        for slots in self.slots:
            strips, columns = np.nonzero(slots)
            stored = (slots[strips, columns, None].astype(np.intp) - 1) * _BLOCK**2 + within
            cells = columns[:, None] * _BLOCK + within // _BLOCK * self.width + within % _BLOCK
            filled = self.sums[0][stored] > 0
            stored = stored[filled]
            yield cells[filled], np.array([total[stored] for total in self.sums])


def _compared(
    cells: Indices, sums: Floats, width: int, cell: float, tolerance: float
) -> tuple[Values, Values, Values]:
    """The differences, the count of strips and the hillshade of one row of blocks."""
    size, count = _BLOCK * width, sums[0]
    x, y, z, xx, xy, yy, xz, yz, zz = sums[1:] / count
    # The small term keeps points in one line solvable; their leverage then rules them out.
    xx, xy, yy = xx - x * x + 1e-9, xy - x * y, yy - y * y + 1e-9
    xz, yz, zz, determinant = xz - x * z, yz - y * z, zz - z * z, xx * yy - xy * xy
    east, south = (yy * xz - xy * yz) / determinant, (xx * yz - xy * xz) / determinant
    variance = (zz - east * xz - south * yz) * count / np.maximum(count - 3, 1)
    is_plane = (count >= FEWEST_POINTS) & (variance < tolerance**2)
    is_plane &= np.hypot(east, south) < STEEPEST * cell

    def mean(values: Floats, weights: Floats) -> Floats:
        totals = np.bincount(cells, weights, size)
        return np.bincount(cells, values * weights, size) / np.maximum(totals, 1)

    # The planes are compared at the centroid of all their points, where each is best known.
    dx, dy = (mean(one, count * is_plane)[cells] - one for one in (x, y))
    leverage = (1 + (yy * dx * dx - 2 * xy * dx * dy + xx * dy * dy) / determinant) / count
    is_plane &= (leverage < 0.5) & (variance * leverage < (tolerance / 3) ** 2)
    heights, measured = (z + east * dx + south * dy)[is_plane], cells[is_plane]
    highest, lowest = np.full(size, -np.inf), np.full(size, np.inf)
    np.maximum.at(highest, measured, heights)
    np.minimum.at(lowest, measured, heights)
    differences = np.where(np.bincount(measured, minlength=size) > 1, highest - lowest, np.nan)

    # Lit from the north-west, 45° up.
    east, south = (mean(one / cell, count * (count >= FEWEST_POINTS)) for one in (east, south))
    light = (0.5**0.5 + (east + south) / 2) / np.sqrt(1 + east * east + south * south)
    return (
        differences.astype(np.float32).reshape(_BLOCK, width),
        np.bincount(cells, minlength=size).clip(0, 255).astype(np.uint8).reshape(_BLOCK, width),
        (110 + 130 * light.clip(0, 1)).astype(np.uint8).reshape(_BLOCK, width),
    )
