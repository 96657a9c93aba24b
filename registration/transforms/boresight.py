"""The transform that corrects how a scanner is mounted: one rotation in the platform's own axes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from registration.core.arrays import Floats
from registration.core.cloud import Cloud
from registration.core.errors import InputError
from registration.core.frame import Frame
from registration.core.trajectory import Trajectory
from registration.transforms.strip_correction import TIME, FlightCorrection, dimension_of

SENSOR_POSITION = ("SensorX", "SensorY", "SensorZ")
SENSOR_ATTITUDE = ("SensorRollRads", "SensorPitchRads", "SensorYawRads")
_NED_TO_ENU = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1.0]])


@dataclass(frozen=True, eq=False)
class Boresight(FlightCorrection):
    """Rotates each point about the scanner that measured it (Glira et al. 2016).

    Attributes:
        angles: Roll, pitch and yaw in radians. docs/methods/strips.md gives their conventions.
        trajectory: None if each point carries its sensor's pose.
    """

    kind: ClassVar[str] = "boresight"

    frame: Frame
    angles: Floats
    trajectory: Trajectory | None = None
    inverted: bool = False

    @property
    def axes(self) -> list[int]:
        """The platform's axes that roll, pitch and yaw turn about."""
        return [1, 0, 2] if self.trajectory is None else [0, 1, 2]

    def sensor_poses(self, cloud: Cloud) -> tuple[Floats, Floats]:
        """For each point: the sensor's place in `frame`, and the matrix from its axes to those."""
        from scipy.spatial.transform import Rotation

        if self.trajectory is None:
            names = (*SENSOR_POSITION, *SENSOR_ATTITUDE)
            x, y, z, roll, pitch, yaw = (dimension_of(cloud, name).astype(float) for name in names)
            angles = np.nan_to_num(np.column_stack([yaw - np.pi / 2, -roll, pitch - np.pi]))
            places, axes = (
                np.column_stack([x, y, z]),
                Rotation.from_euler("ZYX", angles).as_matrix(),
            )
            return self.frame.to_local(places), axes
        if not (covered := self.trajectory.covers(times := dimension_of(cloud, TIME))).all():
            raise InputError(
                f"{cloud.name}: the trajectory has no pose at GPS time {times[~covered][0]:.1f}"
            )
        places, attitudes = self.trajectory.at(times)
        axes = _NED_TO_ENU @ Rotation.from_euler("ZYX", attitudes[:, ::-1]).as_matrix()
        return self.frame.to_local(places), axes

    def displacement(self, cloud: Cloud, local: Floats) -> Floats:
        from scipy.spatial.transform import Rotation

        if len(cloud) == 0:
            return local
        roll, pitch, yaw = self.angles
        order, angles = (
            ("XYZ", [pitch, roll, yaw]) if self.trajectory is None else ("ZYX", [yaw, pitch, roll])
        )
        change = Rotation.from_euler(order, angles).as_matrix() - np.eye(3)
        places, axes = self.sensor_poses(cloud)
        beams = np.einsum("nij,ni->nj", axes, local - places)
        return np.nan_to_num(np.einsum("nij,nj->ni", axes, beams @ change.T))
