"""A transform that carries its ground, so that an orthoimage can follow it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

from registration.core.arrays import Floats
from registration.core.cloud import Cloud
from registration.core.errors import InputError
from registration.core.grid import Grid
from registration.core.raster import Raster
from registration.transforms.base import Reprojection, Transform

if TYPE_CHECKING:
    from pyproj import CRS


@dataclass(frozen=True, eq=False)
class Draped(Transform):
    """A transform that tilts, with rough heights of its ground so that it can move an image."""

    kind: ClassVar[str] = "draped"
    transform: Transform
    grid: Grid
    heights: Floats

    def move(self, xyz: Floats) -> Floats:
        return self.transform.move(xyz)

    def _move_cloud(self, cloud: Cloud) -> Cloud:
        return self.transform._move_cloud(cloud)

    def _move_dem(self, dem: Raster) -> Raster:
        return self.transform._move_dem(dem)

    @property
    def relief(self) -> Raster:
        return Raster.from_array(self.heights, self.grid, self.source_crs, "the fitted ground")

    @property
    def reprojections(self) -> tuple[Reprojection, ...]:
        return self.transform.reprojections

    def _without_geoids(self) -> Draped:
        return replace(self, transform=self.transform._without_geoids())

    def check_reach(self, xyz: Floats, name: str) -> None:
        self.transform.check_reach(xyz, name)

    def inverse(self) -> Transform:
        try:
            moved = self.transform.apply(self.relief)
        except InputError:  # It needs a cloud's dimensions, or turns the ground on edge.
            return self.transform.inverse()
        return Draped(self.transform.inverse(), moved.grid, moved.heights)

    def to_matrix(self) -> Floats:
        return self.transform.to_matrix()

    @property
    def source_crs(self) -> CRS | None:
        return self.transform.source_crs

    @property
    def target_crs(self) -> CRS | None:
        return self.transform.target_crs
