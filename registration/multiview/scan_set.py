"""The scans of one job, each prepared once however many others it is paired with."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from registration.core.arrays import Floats
from registration.core.cloud import Cloud
from registration.core.motion import move_points
from registration.geometry.sampling import sample, voxel_labels
from registration.multiview.constraint import PairwiseConstraint
from registration.multiview.edge import RelativePose
from registration.multiview.poses import Ends
from registration.preparation.pair import Pair, Survey
from registration.preparation.selection import Selection
from registration.preparation.voxel_size import finest_voxel, own_voxel
from registration.quality import acceptance
from registration.quality.evidence import measure
from registration.range_image.brightness import INTENSITY_NAMES, LUMA

#: Of each scan: the points that stand for its outline, and the cells that they fill.
OUTLINE_POINTS, OUTLINE_CELLS = 6000, 700


@dataclass(frozen=True, eq=False)
class ScanSet:
    """The scans of one job, in one local frame. Pairs and their constraints are made once."""

    selection: Selection
    surveys: Sequence[Survey]
    free: tuple[int, ...]

    def __post_init__(self) -> None:
        for name in ("usual_voxel", "pair", "constraint"):
            object.__setattr__(self, name, cache(getattr(self, name)))

    def __len__(self) -> int:
        return len(self.surveys)

    @cached_property
    def digests(self) -> list[str]:
        """A hash of everything about each scan that a pairwise result depends on."""
        return [_digest(survey, self.selection) for survey in self.surveys]

    @cached_property
    def centres(self) -> Floats:
        return np.array([survey.surface.centre for survey in self.surveys])

    @cached_property
    def outlines(self) -> list[Floats]:
        return [sample(survey.points, OUTLINE_POINTS) for survey in self.surveys]

    def usual_voxel(self, count: int) -> float:
        return float(np.median([max(own_voxel(s, count), finest_voxel(s)) for s in self.surveys]))

    def ordered(self, a: int, b: int) -> Ends:
        """Two scans as fixed and moving, by content, so that the order of files changes nothing."""
        return (a, b) if (self.digests[a], a) < (self.digests[b], b) else (b, a)

    def pair(self, fixed: int, moving: int) -> Pair:
        sides = self.surveys[fixed], self.surveys[moving]
        return Pair(
            self.selection.frame, *sides, self.selection.survey, usual_voxel=self.usual_voxel
        )

    def constraint(self, fixed: int, moving: int) -> PairwiseConstraint:
        return PairwiseConstraint.of(self.pair(fixed, moving), self.free)

    def verified(self, ends: Ends, pose: Floats) -> RelativePose | None:
        """The relative pose that other edges led to, if the two scans bear it out."""
        constraint = self.constraint(*ends)
        if (overlap := constraint.overlap(pose, 2000)) is None:
            return None
        confidence = acceptance.confidence(measure(self.pair(*ends), pose, prior=1))
        return constraint.relative_pose(pose, overlap) if confidence > acceptance.LIKELY else None

    def neighbours(self, poses: Floats, scans: Sequence[int], least: float) -> list[Ends]:
        """The pairs that share more than `least` of the smaller one's cells, the most first.

        One sparse product finds them all, so no pair that lies apart costs anything.
        """
        placed = [move_points(poses[scan], self.outlines[scan]) for scan in scans]
        cells = voxel_labels(np.vstack(placed), self.usual_voxel(OUTLINE_CELLS))
        owners = np.repeat(np.arange(len(scans)), [len(points) for points in placed])
        filled = (sparse.csr_array((np.ones(len(cells)), (owners, cells))) > 0).astype(float)
        shared, sizes = sparse.triu(filled @ filled.T, 1).tocoo(), filled.sum(axis=1)
        shares = shared.data / np.minimum(sizes[shared.row], sizes[shared.col])
        order = [k for k in np.argsort(-shares, kind="stable") if shares[k] > least]
        return [self.ordered(scans[shared.row[k]], scans[shared.col[k]]) for k in order]


def _digest(survey: Survey, selection: Selection) -> str:
    data, digest = survey.data, hashlib.sha256()
    stations = data.stations if isinstance(data, Cloud) else ()
    names = [name for name in (*LUMA, *INTENSITY_NAMES) if name in data.attributes]
    columns = [data.xyz, *(data.attributes[name] for name in names)]
    poses = [station.pose for station in stations]
    for array in (*(column[survey.rows] for column in columns), survey.weights, *poses):
        digest.update(np.ascontiguousarray(array).data)
    digest.update(f"{selection.frame.unit} {[len(s.photographs) for s in stations]}".encode())
    return digest.hexdigest()
