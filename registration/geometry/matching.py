"""Closest points between two surfaces, looked for from both sides."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from registration.core.arrays import Flags, Floats, Indices, row_dot, row_norm
from registration.core.motion import move_points, nearest_rotation, scale_of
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
        thickness: Of the rougher of the two neighbourhoods.
        spacing: Of the surface that was searched, at the point that was found.
        weight: The user's.
        from_moving: Whether the search began at the moving point.
    """

    moving_index: Indices
    position: Floats
    offset: Floats
    fixed_centroid: Floats
    moving_centroid: Floats
    fixed_normal: Floats
    moving_normal: Floats
    normal: Floats
    residual: Floats
    variance: Floats
    thickness: Floats
    spacing: Floats
    weight: Floats
    from_moving: Flags

    def __len__(self) -> int:
        return len(self.residual)

    def __getitem__(self, keep: Flags) -> Matches:
        rows = np.flatnonzero(keep)
        return Matches(*(getattr(self, f.name).take(rows, axis=0) for f in fields(self)))

    @cached_property
    def noise(self) -> Floats:
        """Each residual's standard deviation, up to one factor.

        A rough surface strays from its plane with distance, so two points that happen to lie side
        by side say the most. A few points give only a rough variance, so the cleanest surfaces'
        is added: without it, the patches that happen to look smoothest would decide the fit.
        """
        apart = np.maximum(row_dot(self.offset, self.offset) - self.residual**2, 0)
        growth = 0.15 + 3.8 * apart / self.spacing**2
        floor = np.quantile(self.variance, 0.08) + (1e-3 * np.median(self.spacing)) ** 2
        return np.sqrt(growth * self.variance + floor)


class Matcher:
    """Matches the same sample of each surface at one pose after another."""

    def __init__(self, level: Level, count: int) -> None:
        self.level = level
        self.fixed_sample = random_subset(len(level.fixed), count)
        self.moving_sample = random_subset(len(level.moving), count)

    def within(self, contains: Callable[[Floats], Flags], pose: Floats) -> Matcher:
        """A matcher for the part of the samples that lies in a region of the fixed frame."""
        part = copy.copy(self)
        moving = move_points(pose, self.level.moving.points[self.moving_sample])
        part.fixed_sample = self.fixed_sample[contains(self.level.fixed.points[self.fixed_sample])]
        part.moving_sample = self.moving_sample[contains(moving)]
        return part

    def match(self, pose: Floats, reach: float | None = None, cone: float = 0.0) -> Matches:
        """The pairs within `reach`, with the moving surface moved by the similarity `pose`.

        A point past the other surface's border, or over a hole in it, has no partner. For a rough
        pose, `cone` allows that much sideways offset for each unit of distance.
        """
        fixed, moving, scale = self.level.fixed, self.level.moving, scale_of(pose)
        reach = self.level.reach if reach is None else reach
        sought, found = _partners(moving, self.moving_sample, pose, fixed, reach, cone)
        sought_back, found_back = _partners(
            fixed, self.fixed_sample, np.linalg.inv(pose), moving, reach / scale, cone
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
        return Matches(
            moving_index=moving_index,
            position=position,
            offset=offset,
            fixed_centroid=fixed_planes.centroids,
            moving_centroid=move_points(pose, moving_planes.centroids),
            fixed_normal=fixed_normal,
            moving_normal=moving_normal,
            normal=normal,
            residual=row_dot(offset, normal),
            variance=fixed_planes.variance_along(normal)
            + scale**2 * moving_planes.variance_along(normal @ turn),
            thickness=np.maximum(fixed_planes.thickness, moving_planes.thickness),
            spacing=np.where(from_moving, fixed_planes.spacing, scale * moving_planes.spacing),
            weight=fixed.weights[fixed_index] * moving.weights[moving_index],
            from_moving=from_moving,
        )


def _partners(
    source: Surface, index: Indices, pose: Floats, target: Surface, reach: float, cone: float
) -> tuple[Indices, Indices]:
    places = move_points(pose, source.points.take(index, axis=0))
    distance, found = target.tree.nearest(places, reach=reach)
    near = np.flatnonzero(np.isfinite(distance))
    found, planes = found[near], target.planes(found[near])
    across = row_dot(places.take(near, axis=0) - target.points.take(found, axis=0), planes.normals)
    sideways = np.sqrt(np.maximum(distance[near] ** 2 - across**2, 0))
    facing = sideways <= 1.35 * planes.spacing + cone * np.abs(across)
    return index[near[facing]], found[facing]
