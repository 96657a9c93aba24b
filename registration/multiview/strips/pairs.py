"""Two strips where they overlap: their points there, and how far apart they lie."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from registration.core.arrays import UP, Floats, Indices
from registration.core.cloud import Cloud
from registration.core.frame import Frame
from registration.core.motion import DOF, translation
from registration.core.raster import Data
from registration.core.robust import nmad
from registration.estimation.matching import Matcher, Matches
from registration.estimation.robust_icp import RobustICP
from registration.geometry.sampling import distinct_rows, sample
from registration.geometry.surface import MAX_THICKNESS, Level, Surface
from registration.methods.icp import level_start
from registration.multiview.strips.flight import Flight
from registration.preparation.pair import Pair, Survey
from registration.quality.constraints import precision_by_shape
from registration.quality.estimate import Estimate
from registration.quality.residuals import summarise
from registration.quality.result import Residuals
from registration.quality.verification import judge
from registration.runtime.progress import announce
from registration.runtime.workers import run_tasks
from registration.transforms.base import Transform

#: Of each strip in one pair: the fewest points and the most. And the fewest matches.
MIN_POINTS, MAX_POINTS, MIN_MATCHES = 200, 120_000, 100
#: Of all pairs together, where many strips overlap.
BUDGET = 8_000_000
#: The points of each strip that are matched to measure a pair.
SAMPLE = 5000
#: A difference in height is measured where the normal is within about 30 degrees of up.
UPRIGHT = 0.85


@dataclass(frozen=True, eq=False)
class Offset:
    """How the second strip of a pair lies from the first.

    Attributes:
        heights: The differences on smooth, gently sloping surfaces.
        shift: The translation that undoes the offset best. It is zero along `weak`.
        weak: A row for each direction in plan that no relief shows.
    """

    heights: Residuals
    shift: Floats
    weak: Floats

    @property
    def reported(self) -> Floats:
        """The offset itself, with NaN along an axis that is mostly weak."""
        return np.where((self.weak**2).sum(axis=0) > 0.1, np.nan, -self.shift + 0.0)


@dataclass(frozen=True, eq=False)
class StripPair:
    """Two strips' points in their overlap, at the finest resolution that has clear planes."""

    ends: tuple[int, int]
    frame: Frame
    clouds: tuple[Cloud, Cloud]
    before: Offset

    def points(self, transform: Transform | None) -> list[Floats]:
        clouds = self.clouds if transform is None else map(transform.apply, self.clouds)
        return [self.frame.to_local(cloud.xyz) for cloud in clouds]

    def matches(self, transform: Transform | None, count: int) -> Matches:
        """The matches after a correction. With none yet, the pair's own shift finds them."""
        level = Level(*map(Surface, self.points(transform)))  # type: ignore[arg-type]
        shift = self.before.shift if transform is None else np.zeros(3)
        found = Matcher.of(level, count, pose := translation(shift)).match(pose)
        return _unshifted(found, shift)

    def verdict_after(self, transform: Transform) -> tuple[Offset | None, str | None]:
        """What is left after a correction, and why the verdict doubts the pair, if it does."""
        pair = _pair(self.frame, *map(transform.apply, self.clouds))
        verdict = judge(pair, Estimate(pair.transform_of(np.eye(4)), DOF["z"]))
        return _offset(pair, is_near=True), verdict.reasons[0].finding if verdict.reasons else None


def overlapping_pairs(flight: Flight) -> list[StripPair]:
    """Every two strips that share some patches, measured."""
    cells = [_cells(one.xyz, flight) for one in flight.excerpts]
    strips_in: defaultdict[int, list[int]] = defaultdict(list)
    for strip, own in enumerate(cells):
        for cell in np.unique(own).tolist():
            strips_in[cell].append(strip)
    shared: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
    for cell, strips in strips_in.items():
        for ends in combinations(strips, 2):
            shared[ends].append(cell)
    tasks, most = [], int(np.clip(BUDGET / max(2 * len(shared), 1), 2 * SAMPLE, MAX_POINTS))
    for ends in sorted(shared):
        rows = [sample(np.flatnonzero(np.isin(cells[k], shared[ends])), most) for k in ends]
        if min(map(len, rows)) >= MIN_POINTS:
            tasks.append(
                (ends, *(flight.excerpts[k].subset(own) for k, own in zip(ends, rows, strict=True)))
            )
    announce(f"measuring {len(tasks)} pairs of strips")
    return [pair for pair in run_tasks(partial(_measured, flight.frame), tasks) if pair]


def _cells(xyz: Floats, flight: Flight) -> Indices:
    column, row = np.floor(xyz[:, :2] / flight.patch).astype(np.int64).T
    return np.asarray(column * 2**31 + row)


def _measured(frame: Frame, task: tuple) -> StripPair | None:
    ends, *clouds = task
    clouds = [one.subset(distinct_rows(one.xyz)) for one in clouds]
    if (
        min(map(len, clouds)) < MIN_POINTS
        or (before := _offset(pair := _pair(frame, *clouds))) is None
    ):
        return None
    resolved = []
    for cloud, own, surface in zip(
        clouds, (pair.fixed, pair.moving), (pair.finest.fixed, pair.finest.moving), strict=True
    ):
        if len(surface) < len(cloud):  # A voxel's centroid has the time of the point nearest to it.
            nearest = cloud.subset(own.surface.tree.nearest(surface.points)[1])
            cloud = replace(nearest, xyz=frame.to_world(surface.points))
        resolved.append(cloud)
    return StripPair(ends, frame, (resolved[0], resolved[1]), before)


def _pair(frame: Frame, *clouds: Cloud) -> Pair:
    def survey(cloud: Data) -> Survey:
        rows = np.arange(len(cloud))
        return Survey(cloud, rows, frame.to_local(cloud.xyz), np.ones(len(rows)), brightness="none")

    return Pair(frame, survey(clouds[0]), survey(clouds[1]), survey)


def _offset(pair: Pair, is_near: bool = False) -> Offset | None:
    free = DOF["translation"]
    solver = RobustICP(Matcher, free, np.eye(4) if is_near else level_start(pair))
    (solver.settle if is_near else solver.solve)(pair, SAMPLE, find_stable=False)
    matcher = Matcher.of(pair.finest, SAMPLE, solver.pose)
    if len(matches := matcher.match(solver.pose)) < MIN_MATCHES:
        return None
    centre, spacing = matches.position.mean(axis=0), pair.finest.spacing
    fit = precision_by_shape(
        pair.levels, matcher, matches, solver.pose, free, centre, None, None, spacing
    )
    _, sizes, axes = np.linalg.svd(np.vstack([np.zeros(3), fit.weak.T * [1, 1, 0]]))
    weak, shift = axes[: np.sum(sizes > 0.5)], solver.pose[:3, 3]
    # A car that one strip saw, or an eave against the street, is no difference of the strips.
    is_same = np.abs(matches.residual) < max(spacing, 10 * nmad(matches.residual))
    heights = _height_differences(_unshifted(matches[is_same], shift))
    if len(weak):  # What slid freely is undone, along the surface.
        slid, normal = (
            weak.T @ (weak @ shift),
            np.median(matches.normal * np.sign(matches.normal[:, 2:]), axis=0),
        )
        shift = shift - slid + UP * (normal @ slid) / max(normal[2], 0.1)
    return Offset(heights, shift, weak)


def _unshifted(matches: Matches, shift: Floats) -> Matches:
    """Matches that were found with the moving strip shifted, as they stand without that."""
    return replace(
        matches,
        position=matches.position - shift,
        residual=matches.residual - matches.normal @ shift,
    )


def _height_differences(matches: Matches) -> Residuals:
    """On the smooth surfaces; or on the smoothest quarter, in a forest or with a noisy scanner."""
    is_gentle = np.abs(matches.normal[:, 2]) > UPRIGHT
    if not is_gentle.any():
        return summarise(np.empty(0), "vertical")
    limit = max(MAX_THICKNESS, float(np.quantile(matches.thickness[is_gentle], 0.25)))
    smooth = matches[is_gentle & (matches.thickness <= limit)]
    return summarise(smooth.residual / smooth.normal[:, 2], "vertical")
