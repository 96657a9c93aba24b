"""A triangle mesh: a cloud of its vertices, and the faces between them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from registration.core.arrays import Indices, Values
from registration.core.cloud import Cloud


@dataclass(frozen=True, eq=False, repr=False)
class Mesh(Cloud):
    """A triangle mesh. It moves as the cloud of its vertices does.

    Attributes:
        faces: M x 3 rows of `xyz`, anticlockwise as seen from outside.
    """

    faces: Indices = field(default_factory=lambda: np.empty((0, 3), np.intp))

    def __repr__(self) -> str:
        return f"<Mesh {self.name!r}: {len(self):,} vertices, {len(self.faces):,} faces>"

    def subset(self, rows: Values) -> Cloud:  # type: ignore[override]
        """Some of the vertices, which are then a mere cloud."""
        kept = self.xyz, self.attributes, self.crs, self.name, None, self.notes, self.stations
        return Cloud(*kept).subset(rows)
