"""The local shape at every point, as dimensions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from registration.core.arrays import Floats
from registration.core.frame import Frame
from registration.core.options import option, positive
from registration.filters.base import Filter
from registration.filters.normals import Normals
from registration.filters.options import neighbours_option, viewpoint_option
from registration.geometry.curvature import curvatures
from registration.geometry.fpfh import BINS, fpfh
from registration.geometry.planes import NEIGHBOURS
from registration.geometry.surface import Surface

FPFH_SPACINGS = 5


@dataclass(frozen=True, kw_only=True)
class Features(Filter):
    """Add the principal curvatures, their directions, and FPFH.

    References
    ----------
    Rusu, Blodow and Beetz (2009), https://doi.org/10.1109/ROBOT.2009.5152473

    Examples
    --------
    >>> cloud = reg.Features().apply(reg.read("fixed.laz").subset(list(range(2000))))
    >>> "Curvature1" in cloud.attributes, "Fpfh32" in cloud.attributes
    (True, True)
    """

    name: ClassVar[str] = "features"
    dimensions: ClassVar[tuple[str, ...]] = (
        "Curvature1",
        "Curvature2",
        *(f"Direction{which}{axis}" for which in "12" for axis in "XYZ"),
        *(f"Fpfh{number}" for number in range(3 * BINS)),
    )
    least_points: ClassVar[int] = NEIGHBOURS

    neighbours: int = neighbours_option()
    radius: float | None = option(
        None,
        f"the histograms' radius; by default {FPFH_SPACINGS} spacings",
        positive,
        metavar="LENGTH",
    )
    viewpoint: Sequence[float] | None = viewpoint_option()

    def measure(self, points: Floats, frame: Frame) -> Floats:
        surface = Surface(points)
        planes = Normals(neighbours=self.neighbours, viewpoint=self.viewpoint)
        normals = planes.measure(points, frame)
        shape = curvatures(surface, normals, self.neighbours)
        columns = (
            shape.strongest[:, None],
            shape.weakest[:, None],
            shape.direction,
            np.cross(shape.direction, normals),
            fpfh(points, normals, surface.tree, self.radius or FPFH_SPACINGS * surface.spacing),
        )
        return np.concatenate(columns, axis=1, dtype=np.float32)
