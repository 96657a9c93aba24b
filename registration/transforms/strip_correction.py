"""The transform that moves each flight strip in its own way."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from registration.core.arrays import Floats, Indices, Values
from registration.core.cloud import Cloud
from registration.core.errors import InputError, NotAffineError
from registration.core.frame import Frame
from registration.core.motion import move_points
from registration.core.stored import Stored
from registration.transforms.base import Transform

if TYPE_CHECKING:
    from pyproj import CRS

SOURCE_ID, TIME, FILE = "PointSourceId", "GpsTime", "file"
#: In seconds: a longer pause in the GPS times is a turn. A conical scanner's two looks are closer.
TURN = 10.0


def dimension_of(cloud: Cloud, name: str) -> Values:
    if name not in cloud.attributes:
        raise InputError(f"{cloud.name}: has no {name}, which the strips' corrections go by")
    return cloud.attributes[name]


@dataclass(frozen=True, eq=False)
class StripKeys(Stored):
    """Which strip each point belongs to.

    Attributes:
        by: `PointSourceId`, `GpsTime` or `file`.
        names: Each strip's: its source ID, its number in time, or its file's name.
        spans: By `GpsTime`: each strip's first and last, in order.
    """

    kind: ClassVar[str] = "strip keys"

    by: str
    names: tuple[str, ...]
    spans: Floats | None = None

    def __len__(self) -> int:
        return len(self.names)

    def of(self, cloud: Cloud) -> Indices:
        """The number of each point's strip; -1 for none of them."""
        if self.by == FILE:
            if (name := PurePath(cloud.name).name) not in self.names:
                raise InputError(f"{cloud.name}: the strips go by file, and none has this name")
            return np.full(len(cloud), self.names.index(name))
        values = dimension_of(cloud, self.by)
        if self.spans is None:
            ids = np.array(self.names, float)
            found = np.minimum(np.searchsorted(ids, values), len(ids) - 1)
            return np.where(ids[found] == values, found, -1)
        found = np.searchsorted(self.spans[:, 0] - TURN / 2, values) - 1
        return np.where(values <= self.spans[found, 1] + TURN / 2, found, -1)


def spline_basis(times: Values, span: Floats, count: int) -> tuple[Indices, Floats]:
    """Of `count` uniform cubic B-splines: the first of the four at each time, and their values.

    Outside the `span` they stay as at its ends, so that nothing bends there.
    """
    share = np.clip(np.nan_to_num((times - span[0]) / ((span[1] - span[0]) or 1)), 0, 1)
    first = np.minimum((share * (count - 3)).astype(np.intp), count - 4)
    t = share * (count - 3) - first
    s = 1 - t
    return first, np.array(
        [s * s * s, 4 - t * t * (6 - 3 * t), 4 - s * s * (6 - 3 * s), t * t * t]
    ) / 6


def abscissae(times: Values, local: Floats, tracks: Floats | None, strip: int) -> list[Values]:
    """What a drift is a function of: the time, and perhaps the distance along the track too."""
    return [times] if tracks is None else [times, local[:, :2] @ tracks[strip]]


class FlightCorrection(Transform):
    """A transform that needs each point's attributes, and not only its place."""

    frame: Frame
    inverted: bool

    @abstractmethod
    def displacement(self, cloud: Cloud, local: Floats) -> Floats:
        """How far the points move in `frame`, if they lie at `local`."""

    def _coordinates(self, cloud: Cloud) -> Floats:
        local = self.frame.to_local(cloud.xyz)
        shift = self.displacement(cloud, local)
        # The corrections are small and smooth, so each round of the inverse gains two digits.
        for _ in range(6 if self.inverted else 0):
            shift = self.displacement(cloud, local - shift)
        return self.frame.displaced(cloud.xyz, -shift if self.inverted else shift)

    def move(self, xyz: Floats) -> Floats:
        return self._coordinates(Cloud(xyz, name="a raster or an array of coordinates"))

    def inverse(self) -> Self:
        return replace(self, inverted=not self.inverted)  # type: ignore[type-var]

    def to_matrix(self) -> Floats:
        raise NotAffineError("each strip moves in its own way, so there is no one matrix")

    @property
    def source_crs(self) -> CRS | None:
        return self.frame.crs


@dataclass(frozen=True, eq=False)
class StripCorrection(FlightCorrection):
    """A rigid motion for each strip, and perhaps a drift along it. Other points stay.

    Attributes:
        poses: Strips x 4 x 4, in `frame`.
        drift: Strips x curves x splines x 3: the coefficients of shifts that are smooth along each
            of a strip's `abscissae`.
        spans: Strips x curves x 2: the values between which each curve may bend.
        tracks: Strips x 2: the direction of flight in `frame`, if there is a second curve.
    """

    kind: ClassVar[str] = "strip correction"

    frame: Frame
    keys: StripKeys
    poses: Floats
    drift: Floats | None = None
    spans: Floats | None = None
    tracks: Floats | None = None
    inverted: bool = False

    def displacement(self, cloud: Cloud, local: Floats) -> Floats:
        strips, shift = self.keys.of(cloud), np.zeros_like(local)
        present = np.flatnonzero(np.bincount(strips + 1)) - 1
        times = None if self.drift is None else dimension_of(cloud, TIME)
        for strip in present[present >= 0]:
            rows = slice(None) if len(present) == 1 else np.flatnonzero(strips == strip)
            own = move_points(self.poses[strip] - np.eye(4), local[rows])
            if times is not None and self.drift is not None and self.spans is not None:
                along = abscissae(times[rows], local[rows], self.tracks, strip)
                for at, span, curve in zip(
                    along, self.spans[strip], self.drift[strip], strict=True
                ):
                    first, values = spline_basis(at, span, len(curve))
                    for k, value in enumerate(values):
                        own += value[:, None] * curve.take(first + k, axis=0)
            shift[rows] = own
        return shift
