"""Normals for every point of a cloud, by Open3D."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar

import numpy as np

from registration.core.arrays import Floats, row_dot
from registration.core.cloud import NORMAL_DIMENSIONS
from registration.core.errors import RegistrationError
from registration.core.filter import Filter
from registration.core.frame import Frame
from registration.core.options import option, point, positive, whole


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


def viewpoint_option() -> Any:
    purpose = "turn the normals towards this point, and not upwards"
    return option(None, purpose, point, metavar="X,Y,Z")


@dataclass(frozen=True, kw_only=True)
class Normals(Filter):
    """Add NormalX, NormalY and NormalZ."""

    name: ClassVar[str] = "normals"
    dimensions: ClassVar[tuple[str, ...]] = NORMAL_DIMENSIONS

    neighbours: int = option(16, "the most points in a local plane", whole(3), metavar="COUNT")
    radius: float | None = option(
        None, "leave out neighbours farther than this", positive, metavar="LENGTH"
    )
    viewpoint: Any = viewpoint_option()

    def measure(self, points: Floats, frame: Frame) -> Floats:
        open3d = import_open3d()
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
        return found * np.copysign(1, outward)[:, None]
