"""Normals for every point of a cloud, by Open3D."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar

import numpy as np

from registration.core.arrays import row_dot
from registration.core.cloud import NORMAL_DIMENSIONS, Cloud
from registration.core.errors import InputError, RegistrationError
from registration.core.frame import Frame
from registration.core.options import Options, option, point, positive, whole


def import_open3d() -> ModuleType:
    try:
        import open3d
    except ImportError as error:
        raise RegistrationError(
            f"Open3D cannot be loaded ({' '.join(str(error).split())}); on Debian or Ubuntu, "
            "run: apt-get install libegl1 libgl1 libgomp1 libusb-1.0-0"
        ) from None
    module: ModuleType = open3d
    return module


@dataclass(frozen=True, kw_only=True)
class Normals(Options):
    """Add NormalX, NormalY and NormalZ."""

    name: ClassVar[str] = "normals"
    dimensions: ClassVar[tuple[str, ...]] = NORMAL_DIMENSIONS

    neighbours: int = option(16, "the most points in a local plane", whole(3), metavar="COUNT")
    radius: float | None = option(
        None, "leave out neighbours farther than this", positive, metavar="LENGTH"
    )
    viewpoint: Any = option(
        None, "turn the normals towards this point, and not upwards", point, metavar="X,Y,Z"
    )

    def apply(self, cloud: Cloud) -> Cloud:
        """The cloud with unit normals. A point with no coordinates gets NaN."""
        placed = np.isfinite(cloud.xyz).all(axis=1)
        if placed.sum() < 3:
            raise InputError(f"{cloud.name}: has {placed.sum()} points, and a normal needs 3")
        open3d = import_open3d()
        frame = Frame.about(np.median(cloud.xyz[placed], axis=0), cloud.crs)
        points = frame.to_local(cloud.xyz[placed])
        shape = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))
        if self.radius is None:
            search = open3d.geometry.KDTreeSearchParamKNN(self.neighbours)
        else:
            search = open3d.geometry.KDTreeSearchParamHybrid(self.radius, self.neighbours)
        shape.estimate_normals(search)
        found = np.asarray(shape.normals)
        outward = found[:, 2]
        if self.viewpoint is not None:
            outward = row_dot(found, frame.to_local(np.array(self.viewpoint)) - points)
        normals = np.full(cloud.xyz.shape, np.nan)
        normals[placed] = found * np.copysign(1, outward)[:, None]
        return cloud.with_attributes(dict(zip(self.dimensions, normals.T, strict=True)))
