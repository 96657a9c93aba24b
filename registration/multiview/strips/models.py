"""The unknowns of a strip adjustment, and how each moves the points (Glira et al. 2015, 2016)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from registration.core.arrays import Flags, Floats, Indices, Values
from registration.core.cloud import Cloud
from registration.core.frame import Frame
from registration.core.motion import DOF, all_parameters, motion_jacobian, motion_matrix
from registration.geometry.sampling import random_subset
from registration.multiview.strips.flight import Flight
from registration.multiview.strips.pairs import StripPair
from registration.transforms.boresight import Boresight
from registration.transforms.strip_correction import (
    TIME,
    FlightCorrection,
    StripCorrection,
    abscissae,
    spline_basis,
)

RIGID = DOF["rigid"]
#: The parameters of `core.motion` that each model fits for each strip, the simplest model first.
MODELS = {
    "none": (),
    "height": DOF["z"],
    "shift": DOF["translation"],
    "rigid": RIGID,
    "drift": RIGID,
}
#: The points that stand for a whole strip.
OUTLINE = 600
#: The cubic B-splines in one curve of a drift.
SPLINES = 16
#: A scanner that looks ahead and behind sees each place twice. Its strips can bend by place as
#: well as by time, and are known by this share of their times that no place explains.
CONICAL = 0.2


class Unknowns(Protocol):
    """What an adjustment solves for."""

    @property
    def size(self) -> int: ...

    def columns(self, strip: int) -> Indices:
        """The numbers of the unknowns that move a strip."""

    def jacobian(self, strip: int, points: Cloud, directions: Floats) -> Floats:
        """How far each of a strip's points moves along its direction, for each of `columns`."""

    def transform(self, values: Floats) -> FlightCorrection: ...


def movements(unknowns: Unknowns, flight: Flight, strip: int) -> Floats:
    """3 x points x columns: how some points from all over a strip move along x, y and z."""
    excerpt = flight.excerpts[strip]
    some = excerpt.subset(random_subset(len(excerpt), OUTLINE))
    return np.array(
        [unknowns.jacobian(strip, some, np.tile(axis, (len(some), 1))) for axis in np.eye(3)]
    )


@dataclass(frozen=True, eq=False)
class StripMotions:
    """A rigid motion for each strip, and any drift, with the `spans` and `tracks` of its curves."""

    flight: Flight
    spans: Floats | None = None
    tracks: Floats | None = None

    @classmethod
    def drifting(cls, flight: Flight, pairs: Sequence[StripPair]) -> StripMotions:
        """With a drift, which bends only where a strip overlaps another."""
        tracks, scatter = zip(*(_track(one, flight.frame) for one in flight.excerpts), strict=True)
        found = cls(flight, tracks=np.array(tracks) if max(scatter) > CONICAL else None)
        spans = np.tile([np.inf, -np.inf], (len(tracks), 1 if found.tracks is None else 2, 1))
        for pair in pairs:
            for strip, cloud in zip(pair.ends, pair.clouds, strict=True):
                first, last = np.nanquantile(found._abscissae(strip, cloud), [0.005, 0.995], axis=1)
                spans[strip] = np.transpose(
                    [np.fmin(spans[strip, :, 0], first), np.fmax(spans[strip, :, 1], last)]
                )
        return replace(found, spans=np.where(np.isfinite(spans), spans, 0))

    def _abscissae(self, strip: int, points: Cloud) -> list[Values]:
        return abscissae(
            points.attributes[TIME], self.flight.frame.to_local(points.xyz), self.tracks, strip
        )

    @property
    def curves(self) -> int:
        return 0 if self.spans is None else int(self.spans.shape[1])

    @property
    def width(self) -> int:
        return len(RIGID) + 3 * SPLINES * self.curves

    @property
    def size(self) -> int:
        return self.width * len(self.flight.keys)

    @cached_property
    def centres(self) -> Floats:
        frame, excerpts = self.flight.frame, self.flight.excerpts
        return np.array(
            [frame.to_local(one.xyz).mean(axis=0) if len(one) else np.zeros(3) for one in excerpts]
        )

    def columns(self, strip: int) -> Indices:
        return self.width * strip + np.arange(self.width)

    def fitted_by(self, model: str, strips: Sequence[int]) -> Flags:
        """Which unknowns a model fits, for the strips that may move."""
        own, free = np.zeros(self.width, bool), np.zeros((len(self.flight.keys), self.width), bool)
        own[list(MODELS[model])], own[len(RIGID) :] = True, model == "drift"
        free[list(strips)] = own
        return free.ravel()

    def jacobian(self, strip: int, points: Cloud, directions: Floats) -> Floats:
        lever_arms = self.flight.frame.to_local(points.xyz) - self.centres[strip]
        rigid = motion_jacobian(lever_arms, directions, RIGID)
        if self.spans is None:
            return rigid
        drift, rows = np.zeros((len(points), self.curves, SPLINES, 3)), np.arange(len(points))
        for curve, along in enumerate(self._abscissae(strip, points)):
            first, values = spline_basis(along, self.spans[strip, curve], SPLINES)
            for k, value in enumerate(values):
                drift[rows, curve, first + k] = value[:, None] * directions
        return np.hstack([rigid, drift.reshape(len(points), self.width - len(RIGID))])

    @cached_property
    def roughness(self) -> Floats:
        """A strip's sum of squared second differences (Eilers and Marx 1996, Eq. 4)."""
        differences, penalty = np.diff(np.eye(SPLINES), 2, axis=0), np.zeros((self.width,) * 2)
        of_curve = np.kron(differences.T @ differences, np.eye(3))
        penalty[len(RIGID) :, len(RIGID) :] = np.kron(np.eye(self.curves), of_curve)
        return penalty

    def transform(self, values: Floats) -> StripCorrection:
        own = values.reshape(len(self.flight.keys), self.width)
        poses = [
            motion_matrix(all_parameters(one[: len(RIGID)], RIGID), centre)
            for one, centre in zip(own, self.centres, strict=True)
        ]
        found = StripCorrection(self.flight.frame, self.flight.keys, np.array(poses))
        if not (drift := own[:, len(RIGID) :]).any():
            return found
        return replace(
            found,
            drift=drift.reshape(len(own), self.curves, SPLINES, 3),
            spans=self.spans,
            tracks=self.tracks,
        )


def _track(strip: Cloud, frame: Frame) -> tuple[Floats, float]:
    """The direction in which a strip's times rise, and the share of their spread that is left."""
    some = strip.subset(random_subset(len(strip), 20_000))
    if len(some) < OUTLINE or not np.ptp(times := np.nan_to_num(some.attributes[TIME])) > 0:
        return np.array([1.0, 0]), 0.0
    xy, times = frame.to_local(some.xyz)[:, :2], times - times.mean()
    rise = np.linalg.lstsq(xy := xy - xy.mean(axis=0), times)[0]
    return rise / (np.linalg.norm(rise) or 1), float(np.std(times - xy @ rise) / np.std(times))


@dataclass(frozen=True, eq=False)
class MountingAngles:
    """The three boresight angles, which all strips share."""

    start: Boresight

    @property
    def size(self) -> int:
        return 3

    def columns(self, strip: int) -> Indices:
        return np.arange(3)

    def jacobian(self, strip: int, points: Cloud, directions: Floats) -> Floats:
        places, axes = self.start.sensor_poses(points)
        moments = np.cross(self.start.frame.to_local(points.xyz) - places, directions)
        return np.nan_to_num(np.einsum("nij,ni->nj", axes, moments)[:, self.start.axes])

    def transform(self, values: Floats) -> Boresight:
        return replace(self.start, angles=values)
