"""A point cloud with everything that its file held."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from registration.core.arrays import Floats, Values
from registration.core.crs import CRSLike, parse_crs
from registration.core.errors import InputError
from registration.core.station import Station

if TYPE_CHECKING:
    from pyproj import CRS

AXES = ("X", "Y", "Z")
NORMAL_DIMENSIONS = ("NormalX", "NormalY", "NormalZ")


class LazyAttributes(Mapping[str, Values]):
    """Dimensions that can be cut and added to without being unpacked."""

    @abstractmethod
    def subset(self, rows: Values) -> LazyAttributes: ...

    @abstractmethod
    def with_added(self, added: Mapping[str, Values]) -> LazyAttributes: ...


@dataclass(frozen=True, eq=False)
class Cloud:
    """A point cloud, in its file's order and coordinates, with everything that the file held.

    Attributes
    ----------
    xyz : array, N x 3
        A row that is not finite is carried along, and no fit uses it.
    attributes : mapping
        An array of length N for each other dimension, under PDAL's name where PDAL has one.
    crs : pyproj.CRS or None
        Anything that pyproj understands may be given.
    name : str
        What messages call these points; for a file, its path.
    layout : object
        How the file stored them (header, types, precision). Only that format's writer looks inside.
    notes : tuple of str
        What was assumed or skipped in reading, for the report.
    stations : tuple of Station
        Where the scanner stood, if the file says so. They move with the points.

    Examples
    --------
    >>> reg.Cloud([[0, 0, 1], [1, 0, 2]], crs="EPSG:32632", name="two points")
    <Cloud 'two points': 2 points, attributes []>
    """

    xyz: Floats
    attributes: Mapping[str, Values] = field(default_factory=dict)
    crs: CRS | None = None
    name: str = "the point cloud"
    layout: object = None
    notes: tuple[str, ...] = ()
    stations: tuple[Station, ...] = ()

    def __post_init__(self) -> None:
        try:
            xyz = np.asarray(self.xyz, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{self.name}: the coordinates are not numbers") from None
        if xyz.ndim != 2 or xyz.shape[1] != 3:
            raise InputError(f"{self.name}: expected N x 3 coordinates, not the shape {xyz.shape}")
        object.__setattr__(self, "xyz", xyz)
        object.__setattr__(self, "crs", parse_crs(self.crs, self.name))

    def __len__(self) -> int:
        return len(self.xyz)

    def __repr__(self) -> str:
        return f"<Cloud {self.name!r}: {len(self):,} points, attributes {list(self.attributes)}>"

    @classmethod
    def from_array(
        cls, array: ArrayLike, crs: CRSLike | None = None, name: str = "the array"
    ) -> Cloud:
        """From N x 3 coordinates, or from a structured array with X, Y and Z as PDAL makes."""
        if not isinstance(array, np.ndarray) or array.dtype.names is None:
            return cls(array, crs=crs, name=name)  # type: ignore[arg-type]
        names = array.dtype.names
        if not set(AXES) <= set(names):
            raise InputError(f"{name}: needs the fields X, Y and Z, and has {', '.join(names)}")
        attributes = {key: array[key] for key in names if key not in AXES}
        return cls(
            np.column_stack([array[axis] for axis in AXES]), attributes, parse_crs(crs, name), name
        )

    @property
    def normals(self) -> Floats | None:
        if not all(name in self.attributes for name in NORMAL_DIMENSIONS):
            return None
        return np.column_stack([self.attributes[n] for n in NORMAL_DIMENSIONS]).astype(np.float64)

    def subset(self, rows: Values) -> Self:
        """The points at these indices or flags. The layout describes all points, so it goes."""
        attributes: Mapping[str, Values]
        if isinstance(self.attributes, LazyAttributes):
            attributes = self.attributes.subset(rows)
        else:
            attributes = {name: values[rows] for name, values in self.attributes.items()}
        return replace(self, xyz=self.xyz[rows], attributes=attributes, layout=None)

    def with_attributes(self, added: Mapping[str, Values]) -> Self:
        """A copy with these dimensions added or replaced."""
        if isinstance(self.attributes, LazyAttributes):
            return replace(self, attributes=self.attributes.with_added(added))
        return replace(self, attributes={**self.attributes, **added})
