"""Closest points between two surfaces, looked for from both sides."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from registration.core.arrays import Flags, Floats, Indices, row_dot, row_norm
from registration.core.motion import move_points, nearest_rotation, scale_of
from registration.geometry.planes import variance_along
from registration.geometry.sampling import random_subset
from registration.geometry.surface import Level, Surface


@dataclass(frozen=True, eq=False)
class Matches:
    """Pairs of a fixed and a moving point. Every vector is in the fixed surface's frame.

    Attributes:
        position: Of the moving point.
        offset: The moving point less the fixed one.
        normal: The mean of the two normals. Along it, two points of one curved surface have no
            offset to second order (Rusinkiewicz 2019, Eq. 4).
        variance: What the two neighbourhoods' scatter predicts for the residual. It is large in
            trees, on edges, and where the two planes disagree (Segal et al. 2009, Eq. 2).
        planarity: 1 where both sides are clean planes, down to 0 where either is not.
        spacing: Of the surface that was searched, at the point that was found.
        weight: The user's.
        from_moving: Whether the search began at the moving point.
    """

    fixed_index: Indices
    moving_index: Indices
    position: Floats
    offset: Floats
    fixed_normal: Floats
    moving_normal: Floats
    normal: Floats
    residual: Floats
    variance: Floats
    planarity: Floats
    spacing: Floats
    weight: Floats
    from_moving: Flags

    def __len__(self) -> int:
        return len(self.residual)

    def __getitem__(self, keep: Flags) -> Matches:
        rows = np.flatnonzero(keep)
        return Matches(*(getattr(self, f.name).take(rows, axis=0) for f in fields(self)))

    def facing(self, cone: float = 0.0) -> Flags:
        """Which points lie over the other surface, and not past its border or over a hole.

        `cone` allows that much sideways offset for each unit of distance, for a rough pose.
        """
        found_normal = np.where(self.from_moving[:, None], self.fixed_normal, self.moving_normal)
        across = row_dot(self.offset, found_normal)
        sideways = np.sqrt(np.maximum(row_dot(self.offset, self.offset) - across**2, 0))
        return sideways <= 1.5 * self.spacing + cone * np.abs(across)

    def noise(self) -> Floats:
        """Each residual's standard deviation, up to one factor.

        A dozen points give a rough variance, so the clean surfaces' typical one is added: without
        it, the patches that happen to look smoothest would decide the fit.
        """
        floor = np.quantile(self.variance, 0.25) + (1e-3 * np.median(self.spacing)) ** 2
        return np.sqrt(self.variance + floor)


class Matcher:
    """Matches the same sample of each surface at one pose after another."""

    def __init__(self, level: Level, count: int, seed: int = 0) -> None:
        self.level = level
        self.fixed_sample = random_subset(len(level.fixed), count, seed)
        self.moving_sample = random_subset(len(level.moving), count, seed)

    def match(self, pose: Floats, reach: float) -> Matches:
        """The pairs within `reach`, with the moving surface moved by the similarity `pose`."""
        fixed, moving, scale = self.level.fixed, self.level.moving, scale_of(pose)
        sought, found = _closest(moving, self.moving_sample, pose, fixed, reach)
        sought_back, found_back = _closest(
            fixed, self.fixed_sample, np.linalg.inv(pose), moving, reach / scale
        )
        fixed_index = np.concatenate([found, sought_back])
        moving_index = np.concatenate([sought, found_back])
        from_moving = np.arange(len(fixed_index)) < len(sought)

        fixed_planes, moving_planes = fixed.planes(fixed_index), moving.planes(moving_index)
        turn = nearest_rotation(pose[:3, :3])
        fixed_normal, moving_normal = fixed_planes.normals, moving_planes.normals @ turn.T
        moving_normal *= np.copysign(1, row_dot(fixed_normal, moving_normal))[:, None]
        normal = fixed_normal + moving_normal
        normal /= row_norm(normal)[:, None]
        position = move_points(pose, moving.points.take(moving_index, axis=0))
        offset = position - fixed.points.take(fixed_index, axis=0)
        variance = variance_along(fixed_planes.covariance, normal)
        variance += scale**2 * variance_along(moving_planes.covariance, normal @ turn)
        thickness = np.maximum(fixed_planes.thickness, moving_planes.thickness)
        return Matches(
            fixed_index=fixed_index,
            moving_index=moving_index,
            position=position,
            offset=offset,
            fixed_normal=fixed_normal,
            moving_normal=moving_normal,
            normal=normal,
            residual=row_dot(offset, normal),
            variance=variance,
            planarity=1 / (1 + (thickness / 0.08) ** 2),
            spacing=np.where(from_moving, fixed_planes.spacing, scale * moving_planes.spacing),
            weight=fixed.weights[fixed_index] * moving.weights[moving_index],
            from_moving=from_moving,
        )


def _closest(
    source: Surface, index: Indices, pose: Floats, target: Surface, reach: float
) -> tuple[Indices, Indices]:
    places = move_points(pose, source.points.take(index, axis=0))
    distance, found = target.nearest(places, reach=reach)
    near = np.isfinite(distance)
    return index[near], found[near]
