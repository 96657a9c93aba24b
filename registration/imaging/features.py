"""Things found in range images, as rows in 3D."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from registration.core.arrays import Floats
from registration.geometry.neighbours import Tree


@dataclass(frozen=True, eq=False)
class Rows:
    points: Floats

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: NDArray[Any]) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    @cached_property
    def tree(self) -> Tree:
        return Tree(self.points)


@dataclass(frozen=True, eq=False)
class Elements(Rows):
    """Places that are known along one direction each: facets along their normals, and edges of
    brightness along the surface, across the edge (Smith et al., Fig. 7).

    Attributes:
        sigma: The uncertainty along that direction, up to one factor.
        spacing: The distance to the next such element.
        normals: Of the surface there.
        weights: The user's.
    """

    directions: Floats
    sigma: Floats
    spacing: Floats
    normals: Floats
    weights: Floats
