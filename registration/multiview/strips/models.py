"""The unknowns of a strip adjustment, and how each moves the points (Glira et al. 2015, 2016)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from registration.core.arrays import Flags, Floats, Indices
from registration.core.cloud import Cloud
from registration.core.motion import DOF, all_parameters, motion_jacobian, motion_matrix
from registration.geometry.sampling import random_subset
from registration.multiview.strips.flight import Flight
from registration.transforms.boresight import Boresight
from registration.transforms.strip_correction import (
    TIME,
    FlightCorrection,
    StripCorrection,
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
    """A rigid motion for each strip, and `splines` shifts along its `spans` of time, if any."""

    flight: Flight
    splines: int = 0
    spans: Floats | None = None

    @property
    def width(self) -> int:
        return len(RIGID) + 3 * self.splines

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
        first, values = spline_basis(points.attributes[TIME], self.spans[strip], self.splines)
        drift, rows = np.zeros((len(points), self.splines, 3)), np.arange(len(points))
        for k, value in enumerate(values):
            drift[rows, first + k] = value[:, None] * directions
        return np.hstack([rigid, drift.reshape(len(points), 3 * self.splines)])

    @cached_property
    def roughness(self) -> Floats:
        """A strip's sum of squared second differences (Eilers and Marx 1996, Eq. 4)."""
        penalty, differences = (
            np.zeros((self.width, self.width)),
            np.diff(np.eye(self.splines), 2, axis=0),
        )
        penalty[len(RIGID) :, len(RIGID) :] = np.kron(differences.T @ differences, np.eye(3))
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
        return replace(found, drift=drift.reshape(len(own), self.splines, 3), spans=self.spans)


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
