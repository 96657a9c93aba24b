"""Normals for every point of a cloud, by Open3D."""

from types import ModuleType

import numpy as np

from registration.core.arrays import Floats
from registration.core.errors import RegistrationError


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


def plane_normals(points: Floats, neighbours: int, radius: float | None = None) -> Floats:
    """Of either sign, from at most so many neighbours within `radius`."""
    open3d = import_open3d()
    shape = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))
    if radius is None:
        search = open3d.geometry.KDTreeSearchParamKNN(neighbours)
    else:
        search = open3d.geometry.KDTreeSearchParamHybrid(radius, neighbours)
    shape.estimate_normals(search)
    return np.asarray(shape.normals)
