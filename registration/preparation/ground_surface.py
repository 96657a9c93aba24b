"""The ground beneath some surveyed points, from a cloud or a DEM of any size."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, fields

import numpy as np

from registration.core.arrays import Flags, Floats, row_norm
from registration.core.cloud import Cloud
from registration.core.errors import InputError
from registration.core.frame import Frame
from registration.core.raster import Data, Raster
from registration.geometry.heights import (
    CloudHeights,
    GridHeights,
    HeightField,
    Heights,
    TinHeights,
    on_grid,
)
from registration.geometry.neighbours import Tree
from registration.geometry.sampling import sample
from registration.io.chunked.nearby import points_near
from registration.io.chunked.rasters import RasterSource
from registration.io.surveys import Source
from registration.preparation.flagged import is_flagged
from registration.preparation.ground import GROUND_CLASS, MIN_GROUND, filtered_ground
from registration.preparation.pair import Survey
from registration.preparation.selection import MIN_POINTS, is_classified, real_rows

#: Of a cloud: the points that are read around each place, and the fewest and most in all.
NEAR_EACH, NEAR_ALL = 4000, (100_000, 1_000_000)
#: A DEM is read in blocks of this many cells a side, with a rim for the interpolation.
BLOCK, RIM = 128, 6
#: The points in the quadric of a fit. Its slopes place the survey in plan, so they must be steady.
FIT_NEIGHBOURS = 20
#: Past 45 degrees, an error in plan shows as a larger one in height.
STEEPEST = 1.0


@dataclass(frozen=True, eq=False)
class GroundSurface:
    """The ground in the local frame.

    Attributes:
        spacing: Of its points or cells.
        aside: Slopes this far to each side of a place, in both x and y, share next to no points.
    """

    heights: HeightField
    spacing: float
    aside: float
    notes: tuple[str, ...] = ()


def is_steep(found: Heights) -> Flags:
    return row_norm(np.pad(found.slope, ((0, 0), (0, 1)))) > STEEPEST


def ground_surface(
    survey: Data | Source,
    places: Floats,
    frame: Frame,
    classes: Sequence[int] | None = None,
    keep_flagged: bool = False,
    exact: bool = False,
) -> GroundSurface | None:
    """The ground around places in the survey's own coordinates. None if it has none there.

    A cloud's is `exact` if it is a TIN, and otherwise smoothed.
    """
    if isinstance(survey, Raster | RasterSource):
        cell = np.sqrt(abs(np.linalg.det(frame.linear[:2, :2] @ survey.grid.steps)))
        return GroundSurface(_BlockHeights(survey, frame), float(cell), float(cell))
    cloud = points_near(survey, places, int(np.clip(NEAR_EACH * len(places), *NEAR_ALL)))
    points, notes = _ground_points(cloud, frame, classes, keep_flagged)
    if len(points) < MIN_POINTS:
        return None
    weights = np.ones(len(points))
    heights = (
        TinHeights(points, weights) if exact else CloudHeights(points, weights, FIT_NEIGHBOURS)
    )
    reach = Tree(points[:, :2]).nearest(sample(points, 1000)[:, :2], 13)[0][:, -1]
    spacing = float(np.median(reach) * np.sqrt(np.pi / 12))
    return GroundSurface(heights, spacing, 1.5 * spacing, notes)


def _ground_points(
    cloud: Cloud, frame: Frame, classes: Sequence[int] | None, keep_flagged: bool
) -> tuple[Floats, tuple[str, ...]]:
    """The user's classes, else the ground class, else what a ground filter leaves."""
    rows = real_rows(cloud)
    rows = rows if keep_flagged else rows[~is_flagged(cloud, classes)[rows]]
    points, labels = frame.to_local(cloud.xyz[rows]), cloud.attributes.get("Classification")
    if len(rows) < MIN_POINTS:
        return points, ()
    if classes and not is_classified(cloud, classes):
        raise InputError(f"{cloud.name}: has no classes to choose from")
    if labels is not None:
        chosen = np.isin(labels[rows], classes or [GROUND_CLASS])
        if classes or chosen.sum() >= min(MIN_GROUND, len(rows) / 2):
            return points[chosen], ()
    ground = filtered_ground(Survey(cloud, rows, points, np.ones(len(rows))))
    note = (
        f"{cloud.name} has no ground class, so a filter found the ground. Low plants can raise it."
    )
    return points[ground], (note,)


@dataclass(frozen=True, eq=False)
class _BlockHeights:
    """A DEM as a `HeightField` that reads only the blocks that it is asked about."""

    dem: Raster | RasterSource
    frame: Frame
    _blocks: dict[tuple[int, int], GridHeights] = field(default_factory=dict)

    def at(self, xy: Floats) -> Heights:
        grid, found = self.dem.grid, Heights.unknown(len(xy))
        cells, inside = grid.cell_of(on_grid(xy, self.frame, grid))
        rows = np.flatnonzero(inside)
        corners = np.column_stack(np.divmod(cells[rows], grid.shape[1])) // BLOCK * BLOCK
        corners, labels = np.unique(corners, axis=0, return_inverse=True)
        wanted = [(top, left) for top, left in corners.tolist()]
        self._read([corner for corner in wanted if corner not in self._blocks])
        for number, corner in enumerate(wanted):
            own = rows[labels.ravel() == number]
            part = self._blocks[corner].at(xy[own])
            for column in fields(Heights):
                getattr(found, column.name)[own] = getattr(part, column.name)
        return found

    def _read(self, corners: list[tuple[int, int]]) -> None:
        if not corners:
            return
        dem = self.dem
        with dem.opened() if isinstance(dem, RasterSource) else nullcontext(dem) as cells:
            for corner in corners:
                rows, columns = (
                    slice(max(start - RIM, 0), min(start + BLOCK + RIM, size))
                    for start, size in zip(corner, dem.grid.shape, strict=True)
                )
                block = cells.window((rows, columns))
                self._blocks[corner] = GridHeights(
                    block, self.frame, block.valid.ravel().astype(np.float32)
                )
