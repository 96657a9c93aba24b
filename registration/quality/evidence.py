"""What speaks for and against a pose: one record, whichever method proposed it.

It is measured on downsampled clouds, so each surface counts by its area, and the dense ring around
a scanner has no more say than a far wall.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from registration.core.arrays import Floats, row_norm
from registration.core.motion import (
    DOF,
    motion_jacobian,
    motion_metric,
    move_points,
    nearest_rotation,
    rms_distance,
    scale_of,
    unit_motions,
)
from registration.geometry.sampling import random_subset, sample, voxel_labels
from registration.preparation.downsampling import downsampled_pair
from registration.preparation.pair import Pair, rounded_scale
from registration.preparation.viewpoints import suspected_viewpoint
from registration.quality.detail import boundary_area, detail_measures
from registration.quality.proximity import Proximity, compare
from registration.transforms.base import Transform

#: The cosine down to which two normals count as parallel.
PARALLEL = 0.8
#: In voxels: poses that put the overlap this close together are the same one.
SAME_POSE = 5
#: A move of this share of the survey's size halves the prior of the pose as given.
NEAR = 0.1
MIN_ROWS = 8


@dataclass(frozen=True, eq=False)
class Evidence:
    """The measures of one pose. Lengths are in voxels, and areas are shares of the smaller survey.

    The defaults are those of surveys that do not meet.

    Attributes:
        voxel: In the surveys' own unit.
        landmarks: Some moving points of the overlap.
        coinciding_area: Where the surfaces lie on each other and face the same way.
        constraint: The part of that area that resists a translation in the weakest direction.
        rigid_constraint: The same for the weakest rigid motion, rotations included.
        overlap_radius: The RMS distance of that area from its middle.
        residual: The typical gap, with the rarer normals counting for more.
        offset_ratio: Surface that runs parallel to the other but apart, over what lies on it.
        violation: What lies in the other survey's free space, as a share of that and what
            coincides. It must lie deeper in than the residuals would explain.
        deep_violation: The same, for what lies six voxels in.
        violation_spread: How much violations mingle with what coincides. Things that have moved
            violate free space in one place, and a wrong pose does so all over.
        boundary_area: Where both surfaces end at the same place.
        planarity: From 1 for bare planes, to near 0 for foliage.
        agreement, fine_agreement: The correlation of the normals within large and small patches.
        height_agreement, fine_height_agreement: Their relief, against the scatter of the gaps.
        relief, fine_relief: How much the normals vary in them, over what noise would give.
        relief_angle: How much they vary beyond noise in large patches, in radians.
        pattern: The share of the overlap whose brightness varies.
        brightness_agreement, tone_agreement: Its correlation within patches, and overall.
        prior: From 1 for the pose as given, to 0 far from it or for scans in their own frames.
        uprightness: For scans in their own frames: the cosine by which some axis stays as it was.
        are_scans: 1 if both surveys were seen from close by.
        is_reversed: 1 if the pose takes one to have been seen from its less likely side.
        on_model: Beside a solid model: the larger of the two shares of the points that lie on the
            other surface. Else None.
    """

    voxel: float = field(metadata={"is_measure": False})
    landmarks: Floats = field(metadata={"is_measure": False})
    coinciding_area: float = 0
    constraint: float = 0
    rigid_constraint: float = 0
    overlap_radius: float = 0
    residual: float = 1
    offset_ratio: float = 1
    violation: float = 0
    deep_violation: float = 0
    violation_spread: float = 0
    boundary_area: float = 0
    planarity: float = 1
    agreement: float = 0
    fine_agreement: float = 0
    height_agreement: float = 0
    fine_height_agreement: float = 0
    relief: float = 10
    fine_relief: float = 10
    relief_angle: float = 1
    pattern: float = 0
    brightness_agreement: float = 0
    tone_agreement: float = 0
    prior: float = 0
    uprightness: float = 0
    are_scans: float = 0
    is_reversed: float = 0
    on_model: float | None = field(default=None, metadata={"is_measure": False})

    @property
    def measures(self) -> dict[str, float]:
        names = (one.name for one in fields(self) if one.metadata.get("is_measure", True))
        return {name: float(getattr(self, name)) for name in names}


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A pose in the pair's frame, the evidence for it, and the method that proposed it."""

    pose: Floats
    evidence: Evidence
    source: str
    used_brightness: bool = False

    def is_at(self, pose: Floats, voxels: float = SAME_POSE) -> bool:
        """Whether another pose puts the overlap in the same place."""
        ends = (move_points(matrix, self.evidence.landmarks) for matrix in (self.pose, pose))
        return rms_distance(*ends) < voxels * self.evidence.voxel


def measure(pair: Pair, pose: Floats, prior: float | None = None) -> Evidence:
    """The evidence for a similarity in the pair's frame. `prior` overrides the given pose's."""
    fixed, moving = clouds = downsampled_pair(pair, scale=rounded_scale(scale_of(pose)))
    rows, is_reversed = compare(pair, pose)
    on = rows.position[rows.from_moving & (_coinciding(rows) > 0.3)] * fixed.voxel
    landmarks = move_points(np.linalg.inv(pose), sample(on, 30))
    some = sample(moving.points, 200)
    is_apart = are_in_scanner_frames(pair)
    if prior is None:
        prior = 0 if is_apart else _nearness(some, move_points(pose, some), pair)
    return Evidence(
        fixed.voxel,
        landmarks if len(landmarks) > MIN_ROWS else some[::6],
        prior=prior,
        uprightness=is_apart * max(np.diag(nearest_rotation(pose[:3, :3])).max(), 0.3),
        are_scans=fixed.is_scan and moving.is_scan and not pair.has_model,
        on_model=_share_on_model(pair, pose, fixed.voxel) if pair.has_model else None,
        is_reversed=is_reversed,
        **_measures(rows, 2 * min(map(len, clouds))),
    )


def measure_transform(pair: Pair, transform: Transform, free: Sequence[int]) -> Evidence:
    """The evidence for any transform. One not free in plan takes the given pose on trust."""
    is_trusted = not {0, 1} <= set(free)
    if (pose := pair.frame.similarity_of(transform)) is not None:
        return measure(pair, pose, 1 if is_trusted else None)
    some = random_subset(len(pair.moving.points), 200)
    prior = _nearness(pair.moving.points[some], pair.moved(transform, some), pair)
    prior = 1 if is_trusted else 0 if are_in_scanner_frames(pair) else prior
    return measure(pair.after(transform), np.eye(4), prior)


def pooled_evidence(placed: Sequence[tuple[Pair, Floats, Floats]]) -> Evidence:
    """The evidence for several pairs as one. Each has its pose, and its fixed scan's common one."""
    (first, pose, _), parts = placed[0], []
    for number, (pair, own, common) in enumerate(placed):
        voxel = downsampled_pair(pair, scale=rounded_scale(scale_of(own)))[0].voxel
        parts.append(compare(pair, own)[0].moved(common, voxel, number))
    area = 2 * min(map(len, downsampled_pair(first, scale=rounded_scale(scale_of(pose)))))
    return replace(measure(first, pose), **_measures(Proximity.joined(parts), area))


def are_in_scanner_frames(pair: Pair) -> bool:
    """Whether the surveys are scans whose files, as given, put their scanners in one place."""
    if pair.has_model:
        return False
    viewpoints = [suspected_viewpoint(side, pair.frame) for side in (pair.fixed, pair.moving)]
    if viewpoints[0] is None or viewpoints[1] is None:
        return False
    fixed, moving = downsampled_pair(pair)
    if not (fixed.is_scan and moving.is_scan):
        return False
    places = [
        viewpoints[0],
        viewpoints[1],
        *(cloud.views[0][0].position for cloud in (fixed, moving)),
    ]
    return bool(np.ptp(places, axis=0).max() < fixed.voxel)


def _share_on_model(pair: Pair, pose: Floats, voxel: float) -> float:
    shares = []
    for own, other, matrix in (
        (pair.moving, pair.fixed, pose),
        (pair.fixed, pair.moving, np.linalg.inv(pose)),
    ):
        reach = max(2 * other.surface.spacing, voxel / 2 * min(scale_of(matrix), 1))
        places = move_points(matrix, sample(own.points, 2000))
        shares.append(np.isfinite(other.surface.tree.nearest(places, reach=reach)[0]).mean())
    return float(max(shares))


def _nearness(given: Floats, moved: Floats, pair: Pair) -> float:
    """The prior of a move, by its size. A shift in z does not count: a datum can be far out."""
    movement = rms_distance(moved - [0, 0, np.mean(moved[:, 2] - given[:, 2])], given)
    size = min(side.surface.extent for side in (pair.fixed, pair.moving))
    return 1 / (1 + (movement / (NEAR * size)) ** 2)


def _coinciding(rows: Proximity) -> Floats:
    """How well each row coincides with the other surface, from 0 to 1."""
    return rows.is_over * (rows.cosine > PARALLEL) * np.exp(-2 * np.minimum(rows.gap**2, 50))


def _measures(rows: Proximity, whole_area: float) -> dict[str, Any]:
    gaps, weights, normals = np.abs(rows.gap), rows.area * rows.planarity, rows.normals[:, 0]
    parallel, meets = rows.is_over & (rows.cosine > PARALLEL), rows.is_over & (gaps < 1.5)
    if np.sum(on := parallel & meets) < MIN_ROWS:
        return {}
    coinciding, planarity = weights * _coinciding(rows), weights.sum() / rows.area.sum()
    area = float(coinciding.sum()) + 1e-9
    whole = max(whole_area * planarity, area)
    # A precise scanner leaves no doubt about what lies a voxel out, where a depth camera does.
    margin = 1 + 8 * float(np.median(gaps[on]))
    violating, deep = (
        weights * (rows.clearance > depth) * (rows.distance > 0.8 * depth) for depth in (margin, 6)
    )
    cells = voxel_labels(rows.position, 12)
    mingled = np.sqrt(np.bincount(cells, violating) * np.bincount(cells, coinciding)).sum()

    # Floor and ceiling agree in any pose, so each direction that a surface may face gets one say.
    some = sample(normals[rows.is_over], 200).astype(np.float32)
    alike = np.abs(normals[parallel].astype(np.float32) @ some.T) > 0.94
    rarity = weights[parallel] / (np.count_nonzero(alike, axis=1) / len(some) + 0.03) + 1e-9
    apart, is_on = gaps[parallel], on[parallel]
    close, offset = apart < margin / 4, (apart > margin / 4) & (apart < margin)

    lever_arms = rows.position[on] - np.average(
        rows.position[on], axis=0, weights=coinciding[on] + 1e-9
    )
    design = motion_jacobian(lever_arms, normals[on], DOF["rigid"])
    information = (design.T * coinciding[on]) @ design / whole
    unit_moves = unit_motions(motion_metric(lever_arms, DOF["rigid"], 300), 1e-9)
    return {
        "coinciding_area": area / whole,
        "constraint": max(np.linalg.eigvalsh(information[:3, :3])[0], 0),
        "rigid_constraint": max(np.linalg.eigvalsh(unit_moves.T @ information @ unit_moves)[0], 0),
        "overlap_radius": np.sqrt(
            np.average(row_norm(lever_arms) ** 2, weights=coinciding[on] + 1e-9)
        ),
        "residual": np.exp(np.average(np.log(apart[is_on] + 0.02), weights=rarity[is_on])),
        "offset_ratio": rarity @ offset / (rarity @ close + 1e-3),
        "violation": violating.sum() / (violating.sum() + area),
        "deep_violation": deep.sum() / (deep.sum() + area),
        "violation_spread": mingled / area,
        "boundary_area": boundary_area(rows[meets]) / whole,
        "planarity": planarity,
        **detail_measures(rows[meets]),
    }
