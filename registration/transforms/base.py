"""The base of every transform, and the two kinds that it makes itself: chains, reprojections."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import TYPE_CHECKING, ClassVar, TypeVar, overload

import numpy as np

from registration.core.arrays import Floats, PathLike, Values, row_norm
from registration.core.cloud import AXES, NORMAL_DIMENSIONS, Cloud
from registration.core.crs import (
    ELLIPSOID,
    georeferenced,
    height_datum,
    plan_crs,
    same_crs,
    same_datum,
    same_plan,
    units_of,
)
from registration.core.errors import InputError, NotAffineError
from registration.core.frame import Frame
from registration.core.grid import Grid
from registration.core.ground_axes import axis_scale
from registration.core.motion import best_motion
from registration.core.raster import Raster
from registration.core.station import Station
from registration.core.stored import Stored, later_field
from registration.runtime import foreign
from registration.transforms import storage
from registration.transforms.geoid import Geoid, datum_shift, refuse_beyond, unconverted_cause
from registration.transforms.operations import choose_operation
from registration.transforms.resample import move_raster

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

Foreign = TypeVar("Foreign")


class Transform(Stored, ABC):
    """A map from the moving data's coordinates to the fixed data's.

    A subclass is a frozen dataclass with a `kind`. Its fields are what `save` stores.

    Examples
    --------
    >>> transform = reg.align("fixed.tif", "moving.tif").transform
    >>> transform.save("transform.npz")
    >>> reg.load_transform("transform.npz").apply(reg.read("moving.laz")).crs.to_epsg()
    32632
    """

    @abstractmethod
    def move(self, xyz: Floats) -> Floats:
        """Map N x 3 coordinates."""

    @abstractmethod
    def inverse(self) -> Transform: ...

    @abstractmethod
    def to_matrix(self) -> Floats:
        """The 4 x 4 matrix, or a NotAffineError that says why there is none."""

    @property
    @abstractmethod
    def source_crs(self) -> CRS | None: ...

    @property
    def target_crs(self) -> CRS | None:
        return self.source_crs

    @property
    def relief(self) -> Raster | None:
        """Rough heights of the ground before the move, where the transform carries them."""
        return None

    @property
    def is_affine(self) -> bool:
        try:
            self.to_matrix()
        except NotAffineError:
            return False
        return True

    def matrix_in(self, frame: Frame) -> Floats | None:
        """The 4 x 4 matrix in a local frame, if the transform is one there."""
        if frame.is_projected or not self.is_affine:
            return None
        return frame.matrix_to_local(self.to_matrix())

    def then(self, following: Transform) -> Transform:
        """This transform followed by another."""
        steps = [step for part in (self, following) for step in _steps_of(part)]
        return TransformChain(tuple(steps))

    def save(self, path: PathLike) -> None:
        """Write to a `.npz` or a `.json` file, which `load_transform` reads."""
        storage.save(self, path)

    @overload
    def apply(self, data: Cloud) -> Cloud: ...
    @overload
    def apply(
        self, data: Raster, *, grid: Grid | None = None, heights: Raster | None = None
    ) -> Raster: ...
    @overload
    def apply(self, data: Values) -> Values: ...
    @overload
    def apply(
        self, data: Foreign, *, grid: Grid | None = None, heights: Raster | None = None
    ) -> Foreign: ...
    def apply(
        self, data: object, *, grid: Grid | None = None, heights: Raster | None = None
    ) -> object:
        """A moved copy of some data, reprojected first if they declare another CRS.

        Parameters
        ----------
        data : Cloud, Raster, array or another library's object
            The same type is returned, with its attributes; for a rasterio dataset, a Raster.
        grid : Grid, optional
            Resample a raster onto this grid.
        heights : Raster, optional
            For an image, the DEM of its ground, before the move.
        """
        if isinstance(data, Cloud):
            return self._from_crs(data.crs, data.xyz)._move_cloud(data)
        if isinstance(data, Raster):
            whole = self._from_crs(data.crs, data.grid.corners)
            if data.is_dem and grid is None:
                return whole._move_dem(data)
            relief = None if data.is_dem else heights or self.relief
            if (
                relief is not None
                and relief.crs
                and data.crs
                and not same_crs(relief.crs, data.crs)
            ):
                relief = Reprojection.between(relief.crs, data.crs, relief.grid.corners).apply(
                    relief
                )
            return replace(move_raster(data, whole, grid, relief), crs=whole.crs_after(data.crs))
        survey = foreign.load_adapters().in_memory(data, "the array")
        if (adapter := foreign.load_adapters().adapter_for(data)) is not None:
            return adapter.like(data, self.apply(survey, grid=grid, heights=heights))
        assert isinstance(survey, Cloud)
        moved = self._move_cloud(survey)
        if not isinstance(data, np.ndarray) or data.dtype.names is None:
            return moved.xyz
        copy = data.copy()
        for name, values in (*zip(AXES, moved.xyz.T, strict=True), *moved.attributes.items()):
            if name in data.dtype.names:
                copy[name] = values
        return copy

    def _from_crs(self, crs: CRS | None, xy: Floats) -> Transform:
        """This transform for data in any CRS, which lie about `xy`."""
        if crs is None or (source := self.source_crs) is None:
            return self
        whole, conversion = self, self.datum_conversion
        if conversion is not None and conversion.ends_on_datum_of(crs):
            whole = self._without_geoids()
        elif conversion is not None and not same_datum(crs, source):
            return Reprojection.with_datums(crs, source, xy).then(self)
        return whole if same_crs(crs, source) else Reprojection.between(crs, source, xy).then(whole)

    @property
    def reprojections(self) -> tuple[Reprojection, ...]:
        """Those among its steps."""
        return ()

    @property
    def datum_conversion(self) -> Reprojection | None:
        """The first step that converts heights by a geoid."""
        return next((step for step in self.reprojections if step.has_geoid), None)

    def _without_geoids(self) -> Transform:
        """This transform for heights that have been converted already."""
        return self

    def check_reach(self, xyz: Floats, name: str) -> None:
        """Refuse a survey that lies beyond a geoid which the transform holds."""

    def _move_dem(self, dem: Raster) -> Raster:
        """The DEM after the move, resampled only if it must be."""
        return replace(move_raster(dem, self), crs=self.crs_after(dem.crs))

    def _coordinates(self, cloud: Cloud) -> Floats:
        """Where the points go. A transform that reads their attributes overrides this."""
        return self.move(cloud.xyz)

    def _move_cloud(self, cloud: Cloud) -> Cloud:
        with np.errstate(invalid="ignore"):
            xyz = self._coordinates(cloud)
        stations = tuple(self._move_station(station, cloud, xyz) for station in cloud.stations)
        moved = replace(cloud, xyz=xyz, crs=self.crs_after(cloud.crs), stations=stations)
        if (normals := cloud.normals) is None:
            return moved
        rotated = self._rotated_normals(cloud, normals)
        return moved.with_attributes(
            {
                name: column.astype(np.result_type(cloud.attributes[name], np.float32))
                for name, column in zip(NORMAL_DIMENSIONS, rotated.T, strict=True)
            }
        )

    def _move_station(self, station: Station, cloud: Cloud, moved: Floats) -> Station:
        """A scanner's pose after the move. Under a warp, it follows the nearest rigid motion."""
        if self.is_affine:
            return station.moved(self.to_matrix())
        rows = np.arange(0, len(cloud), 1 + len(cloud) // 2000)
        rows = rows[np.isfinite(moved[rows]).all(axis=1)]
        if len(rows) == 0:
            return station
        return station.moved(best_motion(cloud.xyz[rows], moved[rows]))

    def crs_after(self, crs: CRS | None) -> CRS | None:
        """The CRS of moved data: their own for as long as it is true."""
        target = self.target_crs
        if any(
            one.has_geoid or not same_datum(one.source, one.target) for one in self.reprojections
        ):
            return target
        own = georeferenced(crs)
        return crs if target is None or (own is not None and same_crs(own, target)) else target

    def _rotated_normals(self, cloud: Cloud, normals: Floats) -> Floats:
        """The normals after the move, by the cofactors of its Jacobian: right for a warp too."""
        placed = np.flatnonzero(np.isfinite(cloud.xyz).all(axis=1))
        if len(placed) == 0:
            return normals
        some = cloud.subset(placed[:: 1 + len(placed) // 1000])
        before = axis_scale(self.source_crs, np.median(some.xyz, axis=0))
        after = axis_scale(self.target_crs, np.median(self._coordinates(some), axis=0))
        with np.errstate(invalid="ignore", divide="ignore"):
            x, y, z = (self._derivative(cloud, step) * after for step in np.diag(1 / before))
            rotated = normals[:, :1] * np.cross(y, z) + normals[:, 1:2] * np.cross(z, x)
            rotated += normals[:, 2:] * np.cross(x, y)
            handedness = np.sign(np.sum(np.cross(x, y) * z, axis=1))
            rotated *= (handedness * row_norm(normals) / row_norm(rotated))[:, None]
        return np.where(np.isfinite(rotated), rotated, normals)

    def _derivative(self, cloud: Cloud, direction: Floats) -> Floats:
        if self.is_affine:
            return (self.to_matrix()[:3, :3] @ direction)[None]
        # A thousandth of a unit is far above rounding at UTM coordinates, and below any bend.
        ahead, behind = (replace(cloud, xyz=cloud.xyz + s * direction) for s in (1e-3, -1e-3))
        return (self._coordinates(ahead) - self._coordinates(behind)) / 2e-3


@dataclass(frozen=True, eq=False)
class Reprojection(Transform):
    """The transform from one CRS to another. Heights change their datum only by its geoids.

    It holds the part of each geoid that it needs, so it gives the same answer on every machine.

    Attributes:
        operation: The PROJ pipeline in plan, which `between` chooses. In files that were saved
            without one, PROJ picks one for each point, and depths stay depths.
        inverted: Whether the pipeline runs backwards.
        source_geoid: Added to the heights before the pipeline.
        target_geoid: Taken from the heights after it.
    """

    kind: ClassVar[str] = "reprojection"
    source: CRS
    target: CRS
    operation: str | None = later_field(None)
    inverted: bool = later_field(False)
    source_geoid: Geoid | None = later_field(None)
    target_geoid: Geoid | None = later_field(None)

    @classmethod
    def between(cls, source: CRS, target: CRS, xy: Floats) -> Reprojection:
        """The reprojection by the one operation that suits these places in `source`."""
        return cls(source, target, choose_operation(source, target, xy).pipeline)

    @classmethod
    def with_datums(cls, source: CRS, target: CRS, xyz: Floats) -> Reprojection:
        """The reprojection that also converts between two declared height datums, or an error."""
        plain = cls.between(source, target, xyz := xyz[:: 1 + len(xyz) // 2000])
        if same_datum(source, target) or len(xyz) == 0:
            return plain
        if source.is_geocentric:
            shift = datum_shift(target, source, plain.move(xyz))
        else:
            shift = datum_shift(source, target, xyz)
        if shift.geoid is None:
            raise InputError(
                f"heights above {height_datum(source)} must be converted to "
                f"{height_datum(target)}, but {unconverted_cause(shift.missing_grids)}"
            )
        if source.is_geocentric:
            return replace(plain, target_geoid=shift.geoid)
        return replace(plain, source_geoid=shift.geoid)

    @property
    def has_geoid(self) -> bool:
        return self.source_geoid is not None or self.target_geoid is not None

    @property
    def reprojections(self) -> tuple[Reprojection, ...]:
        return (self,)

    def ends_on_datum_of(self, crs: CRS) -> bool:
        """Whether a CRS declares the height datum that this leads to, and not that it starts on."""
        end = height_datum(self.target) or (None if self.target_geoid else ELLIPSOID)
        return end is not None and height_datum(crs) == end != height_datum(self.source)

    def _without_geoids(self) -> Reprojection:
        return replace(self, source_geoid=None, target_geoid=None)

    def check_reach(self, xyz: Floats, name: str) -> None:
        refuse_beyond(self.source_geoid, xyz, name)
        if self.target_geoid is not None:
            refuse_beyond(self.target_geoid, self.move(xyz[:: 1 + len(xyz) // 2000]), name)

    def _move_cloud(self, cloud: Cloud) -> Cloud:
        self.check_reach(cloud.xyz, cloud.name)
        return super()._move_cloud(cloud)

    @property
    def _rises(self) -> tuple[float, float]:
        """The metres for a unit of z in the source, and in the target."""
        units = units_of(self.source), units_of(self.target)
        source, target = (one.rise if self.operation else one.metres_in_height for one in units)
        return source, target

    @cached_property
    def _transformer(self) -> Transformer:
        from pyproj import Transformer
        from pyproj.exceptions import ProjError

        try:
            if self.operation is not None:
                return Transformer.from_pipeline(self.operation)
            return Transformer.from_crs(
                plan_crs(self.source), plan_crs(self.target), always_xy=True
            )
        except ProjError:
            raise InputError(
                f"there is no way to reproject from {self.source.name} to {self.target.name}"
            ) from None

    def move(self, xyz: Floats) -> Floats:
        if self.is_affine:
            return xyz * np.diag(self.to_matrix())[:3]
        x, y, z = xyz.T
        metres = z * self._rises[0]
        if self.source_geoid is not None:
            metres = metres + self.source_geoid.at(xyz)
        if not self._keeps_plan:
            is_3d = self.source.is_geocentric or self.target.is_geocentric
            x, y, ellipsoidal = self._transformer.transform(
                x,
                y,
                metres if is_3d else np.nan_to_num(metres),  # A point with no height has a place.
                direction="INVERSE" if self.inverted else "FORWARD",
            )
            metres = ellipsoidal if is_3d else metres
        if self.target_geoid is not None:
            metres = metres - self.target_geoid.at(np.column_stack([x, y]))
        return np.column_stack([x, y, metres / self._rises[1]])

    def inverse(self) -> Reprojection:
        inverted, geoids = (
            bool(self.operation) and not self.inverted,
            (self.target_geoid, self.source_geoid),
        )
        return Reprojection(self.target, self.source, self.operation, inverted, *geoids)

    @cached_property
    def _keeps_plan(self) -> bool:
        return same_plan(self.source, self.target)

    def to_matrix(self) -> Floats:
        if not self._keeps_plan:
            raise NotAffineError(
                f"the reprojection from {self.source.name} to {self.target.name} is not affine"
            )
        if self.has_geoid:
            raise NotAffineError("the conversion of heights by a geoid is not affine")
        return np.diag([1, 1, self._rises[0] / self._rises[1], 1.0])

    @property
    def source_crs(self) -> CRS:
        return self.source

    @property
    def target_crs(self) -> CRS:
        return self.target


@dataclass(frozen=True, eq=False)
class TransformChain(Transform):
    """Transforms applied in order."""

    kind: ClassVar[str] = "chain"
    steps: tuple[Transform, ...]

    def __post_init__(self) -> None:
        if not self.steps or not all(isinstance(step, Transform) for step in self.steps):
            raise InputError("a chain must hold one transform or more")

    def move(self, xyz: Floats) -> Floats:
        for step in self.steps:
            xyz = step.move(xyz)
        return xyz

    def _move_cloud(self, cloud: Cloud) -> Cloud:
        for step in self.steps:
            cloud = step._move_cloud(cloud)
        return cloud

    def _move_dem(self, dem: Raster) -> Raster:
        """Step by step, so that a chain gives exactly what its steps give one after another."""
        for step in self.steps:
            dem = step._move_dem(dem)
        return dem

    @property
    def relief(self) -> Raster | None:
        return self.steps[0].relief

    @property
    def reprojections(self) -> tuple[Reprojection, ...]:
        return tuple(one for step in self.steps for one in step.reprojections)

    def _without_geoids(self) -> TransformChain:
        return TransformChain(tuple(step._without_geoids() for step in self.steps))

    def check_reach(self, xyz: Floats, name: str) -> None:
        for step in self.steps if self.datum_conversion else ():
            step.check_reach(xyz, name)
            xyz = step.move(xyz)

    def matrix_in(self, frame: Frame) -> Floats | None:
        if not frame.is_projected:
            return super().matrix_in(frame)
        matrices = [one for step in self.steps[::-1] if (one := step.matrix_in(frame)) is not None]
        return reduce(np.matmul, matrices) if len(matrices) == len(self.steps) else None

    def inverse(self) -> TransformChain:
        return TransformChain(tuple(step.inverse() for step in reversed(self.steps)))

    def to_matrix(self) -> Floats:
        return reduce(np.matmul, (step.to_matrix() for step in reversed(self.steps)))

    @property
    def source_crs(self) -> CRS | None:
        return next((s.source_crs for s in self.steps if s.source_crs is not None), None)

    @property
    def target_crs(self) -> CRS | None:
        return next((s.target_crs for s in self.steps[::-1] if s.target_crs is not None), None)


def in_plan_of(xy: Floats, crs: CRS | None, other: CRS | None) -> Floats:
    """Places in another CRS's x and y. One that is unknown is taken to be the same."""
    if crs is None or other is None or same_plan(crs, other):
        return xy[:, :2]
    # Earth-centred coordinates need their z to say where they are.
    xyz = xy if crs.is_geocentric and xy.shape[1] == 3 else np.pad(xy[:, :2], ((0, 0), (0, 1)))
    return Reprojection.between(crs, other, xyz).move(xyz)[:, :2]


def _steps_of(transform: Transform) -> tuple[Transform, ...]:
    return transform.steps if isinstance(transform, TransformChain) else (transform,)
