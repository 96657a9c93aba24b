"""An E57 file's elements as plain Python values, so that they outlive the open file.

A Structure is a dict, a String a str and a Blob bytes. For writing, an element may be a function
that gives it, or None, once those before it have been written.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np

from registration.core.arrays import Floats
from registration.io.dimensions import Column
from registration.io.files import FormatError
from registration.io.station_poses import pose_from, quaternion_of

Structure = dict[str, Any]
_Element = TypeVar("_Element")
_WHOLE_TYPES = ("u1", "i1", "u2", "i2", "u4", "i4", "i8")


@dataclass(frozen=True)
class Number:
    """A numeric element, or the type of a field. With no limits it has those of its kind."""

    kind: Literal["integer", "scaled", "single", "double"]
    stored: float = 0
    limits: tuple[float, float] | None = None
    scale: float = 1.0
    offset: float = 0.0

    @property
    def value(self) -> float:
        return self.stored * self.scale + self.offset

    @property
    def dtype(self) -> np.dtype[Any]:
        """The smallest type that holds every stored value."""
        if self.kind in ("single", "double"):
            return np.dtype("f4" if self.kind == "single" else "f8")
        low, high = self.limits or (-(2**63), 0)
        ranges = (np.iinfo(code) for code in _WHOLE_TYPES)
        return next(each.dtype for each in ranges if each.min <= low and high <= each.max)


@dataclass(frozen=True, eq=False)
class Field:
    """One field of a CompressedVector: its type, and its raw value in every record."""

    type: Number
    stored: Column

    @property
    def values(self) -> Column:
        if self.type.kind == "scaled":
            return self.stored * self.type.scale + self.type.offset
        return self.stored.copy()


@dataclass(frozen=True, eq=False)
class Records:
    """A CompressedVector. A field inside a structure has a name such as `outer/inner`."""

    count: int
    fields: dict[str, Field]


@dataclass(frozen=True, eq=False)
class StreamedRecords(Records):
    """Records that come a chunk at a time. `fields` have their types, and no values."""

    chunks: Callable[[], Iterator[dict[str, Field]]]


@dataclass(frozen=True, eq=False)
class Vector:
    """A list of elements, which may be of different types if it is `mixed`."""

    items: list[Any]
    mixed: bool = True


@dataclass(frozen=True, eq=False)
class E57File:
    """A file's root element, the URI of each extension's prefix, and its unread text fields."""

    root: Structure
    extensions: dict[str, str]
    unread: tuple[str, ...] = ()


def child(parent: Structure, name: str, kind: type[_Element], default: Any = None) -> _Element:
    """An element of the kind that the standard prescribes. Without a default it must be there."""
    found = parent.get(name, default)
    if not isinstance(found, kind):
        raise FormatError(f"damaged: its element {name} is missing or of the wrong type")
    return found


def number(parent: Structure, name: str, default: float | None = None) -> float:
    value = child(parent, name, Number, None if default is None else double(default)).value
    if not np.isfinite(value):
        raise FormatError(f"damaged: its element {name} is {value}")
    return value


def structures(parent: Structure, name: str) -> list[Structure]:
    items = child(parent, name, Vector, Vector([])).items
    return [child({name: item}, name, dict) for item in items]


def double(value: float) -> Number:
    return Number("double", float(value))


def integer(value: float) -> Number:
    return Number("integer", int(value))


def pose_of(owner: Structure) -> Floats:
    """The 4 x 4 pose of a scan or an image in the file's frame; the identity if it has none."""
    pose = child(owner, "pose", dict, {})
    position, rotation = (child(pose, name, dict, {}) for name in ("translation", "rotation"))
    return pose_from(
        [number(position, key, 0) for key in "xyz"], [number(rotation, k, 0) for k in "wxyz"]
    )


def with_pose(owner: Structure, pose: Floats) -> Structure:
    if (pose == pose_of(owner)).all():
        return owner
    rotation = dict(zip("wxyz", map(double, quaternion_of(pose)), strict=True))
    position = dict(zip("xyz", map(double, pose[:3, 3]), strict=True))
    return owner | {"pose": owner.get("pose", {}) | {"rotation": rotation, "translation": position}}
