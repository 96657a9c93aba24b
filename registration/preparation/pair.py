"""The two surveys as a method sees them: the usable points, in one local frame."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from registration.core.arrays import Floats, Indices
from registration.core.cloud import Cloud
from registration.core.frame import Frame
from registration.core.motion import scale_of
from registration.core.raster import Data, Raster
from registration.core.station import STATION_DIMENSION, Station
from registration.geometry.beam_density import Density
from registration.geometry.heights import HeightField
from registration.geometry.surface import Level, Surface, finest_level, pyramid
from registration.preparation.meshes import SolidSample
from registration.runtime.cache import Memo
from registration.transforms.base import Transform
from registration.transforms.local_matrix import transform_in


def rounded_scale(scale: float) -> float:
    """A scale to the nearest half octave, within which the same resolutions serve."""
    return float(2 ** (round(2 * np.log2(scale)) / 2))


@dataclass(frozen=True, eq=False)
class Survey:
    """One survey of a fit: its usable points, in the local frame.

    Attributes:
        data: All of it, in the fixed data's coordinates.
        rows: Which of `data.xyz` a fit may use. A sample, where there are very many.
        points: Those rows in the local frame.
        weights: For each of `points`, above zero and with a mean of one.
        heights: For a DEM, the heights between its cells.
        brightness: Where to take each point's brightness from, as the option of that name says.
    """

    data: Data
    rows: Indices
    points: Floats
    weights: Floats
    heights: HeightField | None = None
    brightness: str = "auto"

    @cached_property
    def memo(self) -> Memo:
        """What is costly to compute from the survey, whichever other it is paired with."""
        return Memo()

    @cached_property
    def surface(self) -> Surface:
        return Surface(self.points, self.weights, self.heights)

    @cached_property
    def density(self) -> Density:
        return Density.of(self.surface)

    @cached_property
    def stations(self) -> list[tuple[Station, Indices]]:
        """Each set-up of the scanner, with those of `points` that were measured from it."""
        if not isinstance(self.data, Cloud):
            return []
        stations, labels = self.data.stations, self.data.attributes.get(STATION_DIMENSION)
        if labels is None or len(stations) == 1:
            return [(station, np.arange(len(self.rows))) for station in stations[:1]]
        labels = labels[self.rows]
        found = [(station, np.flatnonzero(labels == station.source_id)) for station in stations]
        return [(station, rows) for station, rows in found if len(rows)]

    def cloud(self, index: Indices) -> Cloud:
        """Some of `points` with their attributes."""
        return replace(self.data.subset(self.rows[index]), xyz=self.points[index], crs=None)

    def part(self, index: Indices) -> Survey:
        rows, points, weights = self.rows[index], self.points[index], self.weights[index]
        return replace(self, rows=rows, points=points, weights=weights)


@dataclass(frozen=True, eq=False)
class Pair:
    """The fixed and the moving survey in one local frame: all that a method is given.

    Attributes:
        choose: Makes a Survey of other moving data, with the same masks.
        scale: By about which the moving data must be enlarged.
        usual_voxel: Among many scans, the one voxel for downsampling to so many points, so that
            each scan is described once and not once for each partner.
    """

    frame: Frame
    fixed: Survey
    moving: Survey
    choose: Callable[[Data], Survey]
    scale: float = 1.0
    usual_voxel: Callable[[int], float] | None = None

    @cached_property
    def memo(self) -> Memo:
        """What is costly to compute from the pair, and is asked for more than once."""
        return Memo()

    def at_scale(self, scale: float) -> Pair:
        """The pair with levels that match once the moving data are enlarged by about `scale`."""
        if (scale := rounded_scale(scale)) == self.scale:
            return self
        return self.memo.once(scale, lambda: replace(self, scale=scale))

    @cached_property
    def finest(self) -> Level:
        return finest_level(self.fixed.surface, self.moving.surface, self.scale)

    @cached_property
    def levels(self) -> list[Level]:
        """The resolutions of a coarse-to-fine fit, the coarsest first."""
        return pyramid(self.finest)

    @property
    def has_dem(self) -> bool:
        return isinstance(self.fixed.data, Raster) or isinstance(self.moving.data, Raster)

    @property
    def has_model(self) -> bool:
        """Whether either side is the whole surface of a solid, as a CAD model is."""
        return any(isinstance(side.data, SolidSample) for side in (self.fixed, self.moving))

    def transform_of(self, pose: Floats) -> Transform:
        """The transform for a matrix in the local frame."""
        return transform_in(self.frame, pose)

    def moved(self, transform: Transform, index: Indices) -> Floats:
        """Where a transform puts some of the moving points, in the local frame."""
        points = self.moving.data.subset(self.moving.rows[index])
        return self.frame.to_local(transform.apply(points).xyz)

    def after(self, transform: Transform) -> Pair:
        """The pair that a following method would be given."""
        return replace(self, moving=self.choose(transform.apply(self.moving.data)))

    def posed(self, transform: Transform) -> tuple[Pair, Floats]:
        """A pair and a local similarity that together show the moving data after `transform`.

        A similarity keeps this pair, and with it all the planes that have been fitted.
        """
        if (pose := self.frame.similarity_of(transform)) is not None:
            return self.at_scale(scale_of(pose)), pose
        if isinstance(self.moving.data, Raster):
            return self.after(transform), np.eye(4)
        points = self.moved(transform, np.arange(len(self.moving.points)))
        return replace(self, moving=replace(self.moving, points=points)), np.eye(4)
