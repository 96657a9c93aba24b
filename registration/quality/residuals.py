"""How far apart the surfaces are, before and after a fit."""

from dataclasses import dataclass

import numpy as np

from registration.core.arrays import UP, Flags, Floats, row_dot
from registration.core.robust import group_medians, nmad
from registration.estimation.matching import Matcher, partners
from registration.geometry.neighbours import Tree
from registration.geometry.planes import NEIGHBOURS
from registration.geometry.sampling import compact_groups, group_means
from registration.geometry.surface import Level, Surface
from registration.preparation.pair import Pair
from registration.quality.result import Residuals
from registration.transforms.base import Transform

RESIDUAL_SAMPLE = 5000
#: Normals are noisy, so a point far above a surface is seldom straight above its nearest point.
CONE = 0.5


@dataclass(frozen=True, eq=False)
class Distances:
    """The residuals of the same moving points before and after a fit, in the final overlap."""

    position: Floats
    before: Floats
    after: Floats
    direction: str

    def has_smooth_pattern(self, stable: Flags) -> bool:
        """Whether what is left on stable ground varies gently, and by enough to matter."""
        if stable.sum() < 1000:
            return False
        after, patches = self.after[stable], compact_groups(self.position[stable], 6)
        medians, centres = (
            group_medians(after, patches, 64),
            group_means(self.position[stable], patches),
        )
        around = medians[Tree(centres).nearest(centres, 5)[1][:, 1:]].mean(axis=1)
        large = nmad(medians) > 0.5 * nmad(after - medians[patches]) + 1e-6 * np.ptp(centres)
        return bool(large and np.var(medians - around) < 0.6 * np.var(medians))

    def share_better_as_given(self) -> float:
        """The share of the area whose relief lined up as given, and that the fit has parted.

        A patch's own offset is left out, since a wrong height can cancel real change by chance.
        """
        known = np.isfinite(self.before)
        if known.sum() < 1000:
            return 0.0
        patches = compact_groups(self.position[known], 6)
        before, after = (
            group_medians(np.abs(values - group_medians(values, patches, 64)[patches]), patches, 64)
            for values in (self.before[known], self.after[known])
        )
        # The more the fit gains elsewhere, the clearer a loss must be to count against it.
        floor = 1e-6 * np.ptp(self.position)
        gain = (np.median(before) + floor) / (np.median(after) + floor)
        return float(np.mean(after > 2 * np.sqrt(max(float(gain), 1)) * before + floor))

    def share_made_worse(self) -> float:
        """The share of the area that fitted well as given, and now fits far worse."""
        known = np.isfinite(self.before)
        if known.sum() < 1000:
            return 0.0
        patches = compact_groups(self.position[known], 6)
        before, after = (
            group_medians(np.abs(values[known]), patches, 64)
            for values in (self.before, self.after)
        )
        return float(np.mean((after > 3 * before) & (after > 2 * np.median(after))))


def normal_distances(pair: Pair, transform: Transform, posed: Pair, pose: Floats) -> Distances:
    level = Level(posed.finest.fixed, posed.moving.surface, posed.scale)
    matches = Matcher.of(level, RESIDUAL_SAMPLE, pose).match(pose)
    index = matches.moving_index
    index = index[matches.from_moving] if matches.from_moving.any() else index
    moved = pair.moved(transform, index)
    before, after = (_to_planes(level.fixed, xyz) for xyz in (pair.moving.points[index], moved))
    return Distances(moved, before, after, "normal")


def vertical_distances(pair: Pair, transform: Transform) -> Distances:
    # A DEM is quick to read, and its users quote these figures to three digits.
    count = RESIDUAL_SAMPLE * (2 if pair.fixed.heights is None else 10)
    level = Level(pair.fixed.surface, pair.moving.surface)
    index = Matcher.of(level, count, np.eye(4)).moving_sample
    moved = pair.moved(transform, index)
    before, after = (
        xyz[:, 2] - level.fixed.heights.at(xyz).z for xyz in (pair.moving.points[index], moved)
    )
    over = np.isfinite(after)
    return Distances(moved[over], before[over], after[over], "vertical")


def distances_over(
    surface: Surface, points: Floats, vertical: bool = False, up: Floats = UP
) -> Floats:
    """Signed distances from a surface; NaN past its border and over its holes."""
    distances, rows = np.full(len(points), np.nan), np.flatnonzero(np.isfinite(points[:, 0]))
    if len(surface) < 2 * NEIGHBOURS or len(rows) == 0:
        return distances
    if vertical:
        distances[rows] = points[rows, 2] - surface.heights.at(points[rows]).z
        return distances
    over = partners(Surface(points), rows, np.eye(4), surface, 0.25 * surface.extent, CONE)[0]
    if len(over):
        distances[over] = _to_planes(surface, points[over], up)
    return distances


def _to_planes(surface: Surface, points: Floats, up: Floats = UP) -> Floats:
    """Each point's distance from its nearest neighbour's plane; positive on the side of `up`."""
    nearest = surface.tree.nearest(points)[1]
    normals = surface.planes(nearest).normals
    distances: Floats = row_dot(points - surface.points[nearest], normals)
    return distances * np.copysign(1, normals @ up)


def summarise(distances: Floats, direction: str) -> Residuals:
    distances = distances[np.isfinite(distances)]
    if len(distances) == 0:
        return Residuals(np.nan, np.nan, np.nan, np.nan, 0, direction)
    median, p95 = np.quantile(np.abs(distances), [0.5, 0.95]).tolist()
    signed, rmse = float(np.median(distances)), float(np.sqrt(np.mean(distances**2)))
    return Residuals(median, nmad(distances), p95, signed, len(distances), direction, rmse)
