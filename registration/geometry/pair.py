"""The two surveys as a method sees them: the usable points, in one local frame."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from registration.core.arrays import Floats
from registration.core.cloud import Cloud
from registration.core.frame import Frame
from registration.core.transform import Affine, Transform
from registration.geometry.surface import Level, Surface, finest_level, pyramid


@dataclass(frozen=True, eq=False)
class Survey:
    """One side of a fit.

    Attributes:
        data: All of it, in the fixed data's coordinates.
        points: Those that a fit may use, in the local frame. A sample, where there are very many.
        weights: For each of `points`, above zero and with a mean of one.
    """

    data: Cloud
    points: Floats
    weights: Floats

    @cached_property
    def surface(self) -> Surface:
        return Surface(self.points, self.weights)


@dataclass(frozen=True, eq=False)
class Pair:
    frame: Frame
    fixed: Survey
    moving: Survey

    @cached_property
    def finest(self) -> Level:
        return finest_level(self.fixed.surface, self.moving.surface)

    @cached_property
    def levels(self) -> list[Level]:
        """From coarse to fine."""
        return pyramid(self.finest)

    def transform_of(self, pose: Floats) -> Affine:
        """The transform for a matrix in the local frame."""
        return Affine(self.frame.matrix_to_world(pose), self.frame.crs)

    def move(self, transform: Transform, points: Floats) -> Floats:
        """Apply a transform to points of the local frame."""
        return self.frame.to_local(transform.move(self.frame.to_world(points)))

    def posed(self, transform: Transform) -> tuple[Pair, Floats]:
        """A pair and a local similarity that together show the moving data after `transform`.

        A similarity keeps this pair, and with it all the planes that have been fitted.
        """
        if transform.is_affine:
            pose = self.frame.matrix_to_local(transform.to_matrix())
            stretches = np.linalg.svd(pose[:3, :3], compute_uv=False)
            if np.ptp(stretches) < 1e-9 * stretches[0]:
                return self, pose
        moved = replace(self.moving, points=self.move(transform, self.moving.points))
        return replace(self, moving=moved), np.eye(4)
