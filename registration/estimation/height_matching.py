"""Matches straight up and down: each point of one survey with the other's height at its place."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from registration.core.arrays import Floats
from registration.core.motion import move_points, nearest_rotation, scale_of
from registration.core.robust import nmad
from registration.estimation.matching import Matcher, Matches
from registration.geometry.heights import Heights


class HeightMatcher(Matcher):
    """A matcher whose residuals are height differences, moving less fixed.

    A "normal" here is (-dz/dx, -dz/dy, 1), which is how that difference answers to a move.
    """

    @cached_property
    def _own_heights(self) -> tuple[Heights, Heights]:
        fixed, moving = self.level.fixed, self.level.moving
        return (
            fixed.heights.at(fixed.points[self.fixed_sample]),
            moving.heights.at(moving.points[self.moving_sample]),
        )

    def match(self, pose: Floats, reach: float | None = None, cone: float = 0.0) -> Matches:
        """The height differences at a pose, however large: `reach` and `cone` do nothing."""
        fixed, moving = self.level.fixed, self.level.moving
        own_fixed, own_moving = self._own_heights
        ahead = move_points(pose, moving.points[self.moving_sample])
        resting = fixed.points[self.fixed_sample]
        behind = move_points(np.linalg.inv(pose), resting)
        under, over = fixed.heights.at(ahead), moving.heights.at(behind)

        def both(name: str) -> tuple[Floats, Floats]:
            """The fixed and the moving side's values, for the moving sample and then the fixed."""
            pairs = ((under, own_fixed), (own_moving, over))
            a, b = (np.concatenate([getattr(part, name) for part in pair]) for pair in pairs)
            return a, b

        fixed_normal, moving_normal = (
            np.column_stack([-slope, np.ones(len(slope))]) for slope in both("slope")
        )
        moving_normal = moving_normal @ nearest_rotation(pose[:3, :3]).T
        upright = np.maximum(moving_normal[:, 2], 0.1)
        moving_normal /= upright[:, None]
        gap_behind = scale_of(pose) * (over.z - behind[:, 2]) / upright[len(ahead) :]
        residual = np.concatenate([ahead[:, 2] - under.z, gap_behind])
        variance = np.add(*both("variance"))

        usable = np.isfinite(residual) & np.isfinite(variance)
        # Water is often set to one height, which says nothing of where the land is.
        land = usable & ((variance > 0) | fixed_normal[:, :2].any(axis=1))
        rows = np.flatnonzero(land if land.sum() > 0.1 * usable.sum() else usable)
        offset = np.outer(residual[rows], [0, 0, 1])
        from_moving = rows < len(ahead)
        noise = self._noise(variance[rows], variance[rows], 0.25)
        position = np.vstack([ahead, resting])[rows] + offset * ~from_moving[:, None]
        return Matches(
            moving_index=np.append(self.moving_sample, np.full(len(resting), -1))[rows],
            fixed_index=np.append(np.full(len(ahead), -1), self.fixed_sample)[rows],
            position=position,
            offset=offset,
            fixed_centroid=position - offset,
            moving_centroid=position,
            fixed_normal=fixed_normal[rows],
            moving_normal=moving_normal[rows],
            normal=(fixed_normal[rows] + moving_normal[rows]) / 2,
            residual=residual[rows],
            noise=np.hypot(noise, _smooth_ground_scatter(residual[rows], noise)),
            thickness=np.zeros(len(rows)),
            weight=np.multiply(*both("weight"))[rows],
            from_moving=from_moving,
        )


def _smooth_ground_scatter(residual: Floats, roughness: Floats) -> float:
    """The error that two surveys have even where both are smooth.

    Sand that moved, and gaps that were interpolated, look exact by their roughness. Weighed by
    that alone, they would outvote the rough ground that shows the shift.
    """
    if len(residual) == 0:
        return 0.0
    return nmad(residual[roughness <= np.quantile(roughness, 0.4)])
