"""Closest points between two surfaces, looked for from both sides."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from registration.core.arrays import Flags, Floats, Indices, oriented_towards, row_dot, row_norm
from registration.core.motion import move_points, nearest_rotation, scale_of
from registration.core.rows import Rows
from registration.geometry.sampling import sample
from registration.geometry.surface import Level, Surface


@dataclass(frozen=True, eq=False)
class Matches(Rows):
    """Correspondences between a fixed and a moving surface. Every vector is in the fixed frame.

    Attributes:
        position: Of the moving point.
        offset: The moving point less the fixed one.
        normal: The mean of the two normals. Along it, two points of one curved surface have no
            offset to second order (Rusinkiewicz 2019, Eq. 4).
        noise: The residual's standard deviation, up to one factor. It is large in trees, on edges,
            and where the two planes disagree (Segal et al. 2009, Eq. 2).
        thickness: Of the rougher of the two neighbourhoods.
        weight: The user's.
        from_moving: Whether the search began at the moving point.
    """

    moving_index: Indices
    fixed_index: Indices
    position: Floats
    offset: Floats
    fixed_centroid: Floats
    moving_centroid: Floats
    fixed_normal: Floats
    moving_normal: Floats
    normal: Floats
    residual: Floats
    noise: Floats
    thickness: Floats
    weight: Floats
    from_moving: Flags


class Matcher:
    """Matches the same sample of each surface at one pose after another."""

    def __init__(self, level: Level, fixed_sample: Indices, moving_sample: Indices) -> None:
        self.level, self.fixed_sample, self.moving_sample = level, fixed_sample, moving_sample

    @classmethod
    def of(cls, level: Level, count: int, pose: Floats) -> Self:
        """A matcher for up to `count` points of each surface, from where `pose` overlaps them."""
        fixed = _near(level.fixed, np.linalg.inv(pose), level.moving)
        return cls(
            level, sample(fixed, count), sample(_near(level.moving, pose, level.fixed), count)
        )

    def sampled_shares(self, pose: Floats) -> tuple[float, float]:
        """How much of the moving and of the fixed surface the samples of `of` stand for."""
        fixed, moving = self.level.fixed, self.level.moving
        return (
            len(_near(moving, pose, fixed)) / len(moving),
            len(_near(fixed, np.linalg.inv(pose), moving)) / len(fixed),
        )

    def overlaps(self, matches: Matches, pose: Floats) -> tuple[float, float]:
        """The share of the moving surface that these matches cover, and of the fixed one."""
        moving, fixed = self.sampled_shares(pose)
        return (
            moving * float(matches.from_moving.sum()) / max(len(self.moving_sample), 1),
            fixed * float((~matches.from_moving).sum()) / max(len(self.fixed_sample), 1),
        )

    def within(self, contains: Callable[[Floats], Flags], pose: Floats) -> Self:
        """A matcher for the part of the samples that lies in a region of the fixed frame."""
        fixed = self.level.fixed.points[self.fixed_sample]
        moving = move_points(pose, self.level.moving.points[self.moving_sample])
        samples = self.fixed_sample[contains(fixed)], self.moving_sample[contains(moving)]
        return type(self)(self.level, *samples)

    def one_way(self) -> Self:
        """A matcher that starts from the moving points only."""
        return type(self)(self.level, self.fixed_sample[:0], self.moving_sample)

    def _noise(self, variance: Floats, roughness: Floats, cleanest: float) -> Floats:
        """Each match's standard deviation: its own variance, plus that of the cleanest surfaces.

        A few points give only a rough variance. Without that floor, the patches that happen to look
        smoothest would decide the fit.
        """
        floor = np.quantile(roughness, cleanest) if len(roughness) else 0
        return np.sqrt(variance + floor + (1e-3 * self.level.spacing) ** 2)

    def match(self, pose: Floats, reach: float | None = None, cone: float = 0.0) -> Matches:
        """The pairs within `reach`, with the moving surface moved by the similarity `pose`.

        A point past the other surface's border, or over a hole in it, has no partner. For a rough
        pose, `cone` allows that much sideways offset for each unit of distance.
        """
        fixed, moving, scale = self.level.fixed, self.level.moving, scale_of(pose)
        reach = self.level.reach if reach is None else reach
        sought, found = partners(moving, self.moving_sample, pose, fixed, reach, cone)
        sought_back, found_back = partners(
            fixed, self.fixed_sample, np.linalg.inv(pose), moving, reach / scale, cone
        )
        fixed_index = np.concatenate([found, sought_back])
        moving_index = np.concatenate([sought, found_back])
        from_moving = np.arange(len(fixed_index)) < len(sought)

        fixed_planes, moving_planes = fixed.planes(fixed_index), moving.planes(moving_index)
        rotation = nearest_rotation(pose[:3, :3])
        fixed_normal = fixed_planes.normals
        moving_normal = oriented_towards(moving_planes.normals @ rotation.T, fixed_normal)
        normal = fixed_normal + moving_normal
        normal /= row_norm(normal)[:, None]
        position = move_points(pose, moving.points.take(moving_index, axis=0))
        offset = position - fixed.points.take(fixed_index, axis=0)
        residual = row_dot(offset, normal)
        roughness = fixed_planes.variance_along(normal)
        roughness += scale**2 * moving_planes.variance_along(normal @ rotation)
        # A rough surface strays from its plane with distance, so points side by side say the most.
        spacing = np.where(from_moving, fixed_planes.spacing, scale * moving_planes.spacing)
        apart = np.maximum(row_dot(offset, offset) - residual**2, 0) / spacing**2
        return Matches(
            moving_index=moving_index,
            fixed_index=fixed_index,
            position=position,
            offset=offset,
            fixed_centroid=fixed_planes.centroids,
            moving_centroid=move_points(pose, moving_planes.centroids),
            fixed_normal=fixed_normal,
            moving_normal=moving_normal,
            normal=normal,
            residual=residual,
            noise=self._noise((0.15 + 3.8 * apart) * roughness, roughness, 0.08),
            thickness=np.maximum(fixed_planes.thickness, moving_planes.thickness),
            weight=fixed.weights[fixed_index] * moving.weights[moving_index],
            from_moving=from_moving,
        )


def _near(source: Surface, pose: Floats, target: Surface) -> Indices:
    """The rows of `source` around `target`. A sample of all of a large survey would be wasted."""
    if scale_of(pose) * source.extent < 2 * target.extent:
        return np.arange(len(source))
    x, y, _ = move_points(np.linalg.inv(pose), target.centre[None])[0]
    distance = np.hypot(source.points[:, 0] - x, source.points[:, 1] - y)
    return np.flatnonzero(distance < 0.75 * target.extent / scale_of(pose))


def partners(
    source: Surface, index: Indices, pose: Floats, target: Surface, reach: float, cone: float
) -> tuple[Indices, Indices]:
    """Those of `index` that `pose` puts over the target, and the nearest target point to each."""
    places = move_points(pose, source.points.take(index, axis=0))
    distance, found = target.tree.nearest(places, reach=reach)
    near = np.flatnonzero(np.isfinite(distance))
    found, planes = found[near], target.planes(found[near])
    across = row_dot(places.take(near, axis=0) - target.points.take(found, axis=0), planes.normals)
    sideways = np.sqrt(np.maximum(distance[near] ** 2 - across**2, 0))
    facing = sideways <= 1.35 * planes.spacing + cone * np.abs(across)
    return index[near[facing]], found[facing]
