"""The two epochs of a comparison, in one local frame, each readable a tile at a time."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from registration.change_detection.land import Land, without_water
from registration.change_detection.meshes import as_compared, sign_notes
from registration.change_detection.options import ChangeOptions
from registration.core.arrays import Flags, Floats, Indices, row_dot
from registration.core.cloud import Cloud
from registration.core.crs import height_datum, units_of
from registration.core.errors import InputError
from registration.core.frame import Frame
from registration.core.mesh import Mesh
from registration.core.raster import Data, Raster
from registration.geometry.heights import CloudHeights, GridHeights, Heights
from registration.geometry.neighbours import Tree, beside
from registration.geometry.planes import NEIGHBOURS, fit_planes
from registration.geometry.sampling import distinct_rows, extent, sample
from registration.geometry.surface import Surface, resolved
from registration.geometry.triangles import sample_faces
from registration.io.chunked.clouds import CloudSource
from registration.io.chunked.partition import TiledPoints, Tiling
from registration.io.chunked.rasters import RasterSource, refuse_image
from registration.io.chunked.tiles import TileCache, Windowed
from registration.io.rasters import RasterFile
from registration.io.surveys import Source
from registration.preparation.coordinates import (
    check_coordinates,
    frame_notes,
    reprojection,
    share_crs,
)
from registration.preparation.excerpts import outline
from registration.preparation.flagged import flagged_note, is_flagged
from registration.preparation.selection import is_classified, local_frame, real_rows
from registration.quality.fingerprint import sample_cells
from registration.runtime.progress import announce
from registration.runtime.remedies import remedy
from registration.transforms.base import Reprojection
from registration.transforms.warp import Warp

if TYPE_CHECKING:
    from registration.change_detection.signed_distance import SignedDistance

#: The columns of a cloud's rows. The sigmas are there only if it has them.
XYZ, ROW, SIGMA = slice(0, 3), 3, slice(4, 7)
#: The neighbours that a height is interpolated from: more where fewer do not surround it.
QUADRIC_POINTS = (12, 24, 48)
#: Which points of the local frame the user's masks call stable, if there are masks.
IsStable = Callable[[Floats], Flags] | None


@dataclass(eq=False)
class Epoch(ABC):
    """One of the two surveys. `reprojection` takes it to the fixed survey's CRS, if it must."""

    name: str
    #: How many points or cells it has.
    size: int
    frame: Frame
    reprojection: Reprojection | None
    has_sigma = is_classified = False

    def to_local(self, xyz: Floats) -> Floats:
        return self.frame.to_local(self.reprojection.move(xyz) if self.reprojection else xyz)

    @abstractmethod
    def heights(self, places: Floats) -> Heights:
        """The surface under these places of the local frame."""

    @abstractmethod
    def sample(self, count: int) -> Floats:
        """About so many of its points, from all over it, in the local frame."""

    @abstractmethod
    def centroid(self) -> Floats | None:
        """Of all its points or cells, used or not, in the local frame. None if that is costly."""

    @abstractmethod
    def point_distances(self, points: Floats) -> tuple[Floats, Floats]:
        """How far it is from having each point, and how far a copy of the point could be.

        The distance is NaN where it has no data.
        """

    def surface_distances(self, points: Floats) -> Floats:
        """How far each point is from its surface, without a sign. NaN where it has no data."""
        return self.point_distances(points)[0]

    @property
    def rounding_step(self) -> float:
        """What writing it may have rounded its coordinates to."""
        return 0.0

    def sigma_at(self, places: Floats) -> Floats | None:
        """The sigmas of the points that are nearest in plan, if they have some."""
        return None


@dataclass(eq=False)
class CloudEpoch(Epoch):
    """A point cloud, which `read` sorts into tiles of `points`."""

    survey: Cloud | CloudSource

    def read(self, tiling: Tiling, options: ChangeOptions, stack: ExitStack) -> list[str]:
        """Sort the usable points into tiles. Returns a note for each thing that was assumed."""
        classes, self._tiling = options.classes, tiling
        heads = self.survey.first_points if isinstance(self.survey, CloudSource) else [self.survey]
        self.has_sigma = all(n in h.attributes for h in heads for n in Warp.SIGMA_DIMENSIONS)
        self.is_classified = classes is not None and any(is_classified(h, classes) for h in heads)
        self.points = stack.enter_context(closing(TiledPoints(tiling, 7 if self.has_sigma else 4)))
        first = flagged = real = 0
        total = np.zeros(3)
        for part in [self.survey] if isinstance(self.survey, Cloud) else self.survey.parts():
            announce(f"sorting {self.name}: {first / len(self.survey):.0%}")
            rows = real_rows(part)
            total += [column[rows].sum() for column in part.xyz.T]
            real += len(rows)
            if classes is not None and self.is_classified:
                rows = rows[np.isin(part.attributes["Classification"][rows], classes)]
            if not options.keep_flagged:
                is_left_out = is_flagged(part, classes)[rows]
                rows, flagged = rows[~is_left_out], flagged + int(is_left_out.sum())
            sigma = [part.attributes[n][rows] for n in Warp.SIGMA_DIMENSIONS if self.has_sigma]
            table = np.column_stack([self.to_local(part.xyz[rows]), first + rows, *sigma])
            self.points.add(table[np.isfinite(table[:, 0])])
            first += len(part)
        if (count := self.points.counts.sum()) < NEIGHBOURS:
            which = "of those classes" if self.is_classified else "with real coordinates"
            advice = ""
            if flagged:
                which = f"besides {flagged:,} that are withheld, noise or water"
                advice = remedy("; to use those, give --keep-flagged")
            raise InputError(f"{self.name}: has {count} points {which}, too few to compare{advice}")
        self._centroid = self.to_local(total[None] / real)[0]
        notes = [flagged_note(self.name, flagged)] if flagged else []
        if classes is not None and not self.is_classified:
            notes.append(f"{self.name} is not classified, so all of it was used.")
        return notes

    def tiles(self) -> Iterator[tuple[int, Floats]]:
        for number in np.flatnonzero(self.points.counts).tolist():
            yield number, self.points.tile(number)

    @cached_property
    def spacing(self) -> float:
        """The distance between points, or between as many as must be averaged to show a plane."""
        counts = self.points.counts
        full = np.flatnonzero(counts >= counts.max() / 4)
        found = []
        for number in full[:: 1 + len(full) // 4].tolist():
            points = self.points.tile(number)[:, XYZ]
            surface = Surface(points[distinct_rows(points)])
            found.append(resolved(surface, 0).spacing if len(surface) >= NEIGHBOURS else 0)
        if not np.median(found) > 0:
            raise InputError(f"{self.name}: has too few distinct points to compare")
        return float(np.median(found))

    def heights(self, places: Floats) -> Heights:
        points = self.points.around(places, 10 * self.spacing)[:, XYZ]
        points, found = points[distinct_rows(points)], Heights.unknown(len(places))
        # Where the few nearest points lie to one side, a hole would be missing from the volume.
        for count in QUADRIC_POINTS:
            if len(points) >= 2 * count and len(rows := np.flatnonzero(np.isnan(found.z))):
                surface = CloudHeights(points, np.ones(len(points)), count)
                _fill(found, rows, surface.at(places[rows]))
        return found

    def sample(self, count: int) -> Floats:
        share = count / self.points.counts.sum()
        return np.vstack(
            [sample(rows[:, XYZ], 1 + int(share * len(rows))) for _, rows in self.tiles()]
        )

    def centroid(self) -> Floats:
        return self._centroid

    @cached_property
    def rounding_step(self) -> float:
        heights = self.points.tile(int(self.points.counts.argmax()))[:100_000, 2]
        steps = np.diff(np.unique(heights))
        # Points that lie at a few levels have steps of any size.
        return float(steps.min()) if len(steps) >= NEIGHBOURS else 0.0

    def point_distances(self, points: Floats) -> tuple[Floats, Floats]:
        distance, tolerance = np.full((2, len(points)), np.nan)
        for rows, _, distances, _ in self._neighbourhoods(points):
            # Another survey's point is this near to one of ours about once in 100.
            distance[rows], tolerance[rows] = distances[:, 0], 0.04 * distances[:, -1]
        return distance, tolerance

    def surface_distances(self, points: Floats) -> Floats:
        found = np.full(len(points), np.nan)
        for rows, own, _, nearest in self._neighbourhoods(points):
            planes = fit_planes(own, nearest)
            found[rows] = np.abs(row_dot(points[rows] - planes.centroids, planes.normals))
        return found

    def _neighbourhoods(self, points: Floats) -> Iterator[tuple[Indices, Floats, Floats, Indices]]:
        """By tile: the rows of the points that it covers, its own points, and their nearest."""
        tiles = self._tiling.tiles_of(points)
        for tile in np.unique(tiles).tolist():
            if len(own := self.points.tile(tile)[:, XYZ]) > NEIGHBOURS:
                rows = np.flatnonzero(tiles == tile)
                rows = rows[beside(own, points[rows])]
                if len(rows):
                    yield rows, own, *Tree(own).nearest(points[rows], NEIGHBOURS)

    def sigma_at(self, places: Floats) -> Floats | None:
        if not self.has_sigma:
            return None
        if len(rows := self.points.around(places, 10 * self.spacing)) == 0:
            return np.zeros_like(places)
        return rows[Tree(rows[:, :2]).nearest(places[:, :2])[1], SIGMA]


@dataclass(eq=False)
class DemEpoch(Epoch):
    """A DEM, whose `cells` are read a window at a time. Those of its `land` are compared."""

    cells: Raster | RasterFile

    def __post_init__(self) -> None:
        refuse_image(self.cells)
        self.land: Windowed = self.cells

    @cached_property
    def _tiles(self) -> TileCache:
        return TileCache(self.land)

    def cell_areas(self, window: Raster) -> Floats:
        """Each cell's, in the frame's unit. A cell of so many degrees shrinks towards the pole."""
        crs = self.reprojection.source if self.reprojection else self.frame.crs
        rows, columns = np.divmod(window.cells, window.grid.shape[1])
        knots, areas = np.linspace(rows[0], rows[-1], 3), []
        for row in knots:
            # The middles of a cell's four sides.
            down, across = np.array([[-0.5, 0.5, 0, 0], [0, 0, -0.5, 0.5]])
            sides = np.pad(window.grid.places(row + down, columns[0] + across), ((0, 0), (0, 1)))
            local = Frame.about(sides.mean(axis=0), crs).to_local(sides)[:, :2]
            areas.append(abs(np.linalg.det(local[1::2] - local[::2])))
        to_frame = units_of(crs).metres / units_of(self.frame.crs).metres
        return np.interp(rows, knots, areas) * to_frame**2

    def heights(self, places: Floats) -> Heights:
        """Only for the fixed DEM, whose own coordinates the frame has."""
        found, frame = Heights.unknown(len(places)), self.frame
        for dem, rows in self._tiles.under(frame.to_world(places)):
            heights = GridHeights(dem, frame, dem.valid.astype(np.float32))
            _fill(found, rows, heights.at(places[rows]))
        return found

    def sample(self, count: int) -> Floats:
        return self.to_local(sample_cells(self.land, count))

    def centroid(self) -> Floats | None:
        if not isinstance(self.cells, Raster) or len(self.cells) == 0:
            return None
        # NumPy sums a single column pairwise, which keeps a northing's last digits.
        return self.to_local(np.array([[column.mean() for column in self.cells.xyz.T]]))[0]

    def point_distances(self, points: Floats) -> tuple[Floats, Floats]:
        """Vertical ones. Resampling moves the surface by less than its roughness."""
        own = self.frame.to_world(points)
        own = self.reprojection.inverse().move(own) if self.reprojection else own
        placed = np.flatnonzero(np.isfinite(own).all(axis=1))
        distance, tolerance = np.full((2, len(points)), np.nan)
        for dem, part in self._tiles.under(own[placed]):
            if len(rows := placed[part][dem.covers(own[placed[part], :2])]):
                xy = own[rows, :2]
                # Exact planes are not rough, but their heights are still rounded to floats.
                z, roughness = dem.heights_at(xy), dem.interpolator.around(xy).roughness()
                slack = np.sqrt(np.nan_to_num(roughness) / 6) + 1e-6 * np.abs(z)
                on, above = (self.to_local(np.c_[xy, height])[:, 2] for height in (z, z + slack))
                distance[rows], tolerance[rows] = np.abs(points[rows, 2] - on), np.abs(above - on)
        return distance, tolerance


@dataclass(eq=False)
class MeshEpoch(Epoch):
    """A fixed mesh, to whose faces distances are measured. `viewpoint` is in the local frame."""

    mesh: Mesh
    viewpoint: Floats | None = None

    @cached_property
    def distance(self) -> SignedDistance:
        # Numba is slow to import.
        from registration.change_detection.signed_distance import SignedDistance

        return SignedDistance(self.to_local(self.mesh.xyz), self.mesh.faces, self.viewpoint)

    def heights(self, places: Floats) -> Heights:
        """None: against a DEM, a mesh is a cloud of points on its faces."""
        return Heights.unknown(len(places))

    def sample(self, count: int) -> Floats:
        return self.to_local(sample_faces(self.mesh.xyz, self.mesh.faces, count)[0])

    def centroid(self) -> Floats:
        return self.to_local(self.mesh.xyz[real_rows(self.mesh)].mean(axis=0)[None])[0]

    @cached_property
    def rounding_step(self) -> float:
        return 1e-6 * extent(self.sample(1000))

    def point_distances(self, points: Floats) -> tuple[Floats, Floats]:
        return np.abs(self.distance(points)[0]), np.full(len(points), 2 * self.rounding_step)


def _fill(whole: Heights, rows: Indices, part: Heights) -> None:
    whole.z[rows], whole.slope[rows], whole.variance[rows] = part.z, part.slope, part.variance


def open_epochs(
    fixed: Data | Source, moving: Data | Source, options: ChangeOptions, stack: ExitStack
) -> tuple[Epoch, Epoch, list[str]]:
    """Both epochs, readable while `stack` is open, and notes on what was assumed."""
    fixed, to_faces, of_meshes = as_compared(fixed, moving, options)
    earlier, later = (Cloud(outline(s), crs=s.crs, name=s.name) for s in (fixed, moving))
    *outlines, notes = share_crs(earlier, later, earlier.xyz)
    for cloud, flag in zip(outlines, ("--fixed-crs", "--moving-crs"), strict=True):
        check_coordinates(cloud, cloud.xyz, flag)
    frame = local_frame(outlines[0], isinstance(fixed, Raster | RasterSource))
    if frame.is_projected and isinstance(fixed, CloudSource):  # Its bounds circle the globe.
        frame = replace(Frame.about(fixed.chunks.first_xyz[0], frame.crs), is_projected=True)
    to_fixed, converted = reprojection(
        outlines[0],
        outlines[1],
        options.fixed_geoid,
        options.moving_geoid,
        offset_in="the differences",
    )
    notes += frame_notes(frame) + converted + of_meshes
    if to_fixed is not None:
        notes.append("The output keeps the moving data's own CRS.")
        if not to_fixed.has_geoid and not all(height_datum(one.crs) for one in outlines if one.crs):
            notes[-1] += " Any offset between two height datums shows as change."
    epochs: list[Epoch] = []
    samples = []
    for survey, cloud, move in zip((fixed, moving), outlines, (None, to_fixed), strict=True):
        if isinstance(survey, Raster | RasterSource):
            cells = survey if isinstance(survey, Raster) else stack.enter_context(survey.opened())
            epochs.append(DemEpoch(survey.name, math.prod(survey.grid.shape), frame, move, cells))
        elif to_faces and not epochs and isinstance(survey, Mesh):
            seen_from = None if options.viewpoint is None else np.array([options.viewpoint])
            if seen_from is not None:  # It is in the moving survey's coordinates.
                seen_from = frame.to_local(to_fixed.move(seen_from) if to_fixed else seen_from)[0]
            epochs.append(
                model := MeshEpoch(survey.name, len(survey), frame, move, survey, seen_from)
            )
            notes += sign_notes(survey.name, model.distance, seen_from is not None)
        else:
            epochs.append(CloudEpoch(survey.name, len(survey), frame, move, survey))
            xyz = survey.chunks.first_xyz if isinstance(survey, CloudSource) else cloud.xyz
            samples.append((epochs[-1].to_local(xyz), len(survey)))
    for epoch in epochs:
        if isinstance(epoch, CloudEpoch):
            notes += epoch.read(Tiling(samples), options, stack)
    dems = [epoch for epoch in epochs if isinstance(epoch, DemEpoch) and not options.keep_flagged]
    for dem, land in zip(dems, without_water([dem.cells for dem in dems]), strict=True):
        dem.land = land
        if isinstance(land, Land):
            notes.append(
                f"{dem.name} has a wide area at the one height {land.water_level:g}, which was "
                f"left out as water. {remedy('To use it, give --keep-flagged.')}"
            )
    if options.classes is not None and not any(epoch.is_classified for epoch in epochs):
        raise InputError(f"{moving.name}: has no classes to choose from")
    return epochs[0], epochs[1], [*fixed.notes, *moving.notes, *notes]
