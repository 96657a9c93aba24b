"""What range images and brightness add to the verdict."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from registration.core.arrays import Floats
from registration.core.cloud import Cloud
from registration.core.motion import move_points, scale_of
from registration.geometry.pair import Pair
from registration.geometry.sampling import random_subset
from registration.imaging.brightness import stored_brightness
from registration.imaging.sighting import chosen_sources, scan_pairs
from registration.quality.estimate import Estimate
from registration.quality.precision import Equations, Precision, precision
from registration.quality.verifier import Verification, best_verified

if TYPE_CHECKING:
    from registration.imaging.scan import Scan

EDGE_SAMPLE, MIN_EDGES = 15_000, 100
#: Below this, the brightness of neighbouring points from the two surveys is as good as unrelated.
UNRELATED = 0.1


@dataclass(frozen=True, eq=False)
class ScanCheck:
    """The verifier's word on a result. `pose` takes the moving scan to the fixed one."""

    verification: Verification
    scans: tuple[Scan, Scan]
    pose: Floats

    @classmethod
    def of(cls, pair: Pair, estimate: Estimate) -> ScanCheck | None:
        """None unless both surveys were seen from somewhere, and at one scale."""
        if next(scan_pairs(pair, estimate.used_brightness), None) is None:
            return None
        pose = pair.frame.similarity_of(estimate.transform)
        if pose is None or abs(np.log(scale_of(pose))) > 0.05:
            pair, pose = pair.after(estimate.transform), np.eye(4)
        found = best_verified(scan_pairs(pair, estimate.used_brightness), pose)
        return None if found is None else cls(*found, pose)

    @property
    def measures(self) -> dict[str, float]:
        return {**self.verification.measures, "verifier_score": self.verification.score}

    @property
    def confirms(self) -> bool:
        return self.verification.has_pattern and self.verification.passes

    @property
    def reason(self) -> str:
        advice = "Give a rough pose with --init, or search with --method auto."
        if self.verification.has_pattern:
            advice += " If the surface's brightness has really changed, use --brightness none."
        return f"The scans do not align: {self.verification.fault}. {advice}"

    def narrowed(self, shape: Precision, free: tuple[int, ...], centre: Floats) -> Precision:
        """With those of the shapes' weak directions fixed that edges of brightness fix."""
        from registration.imaging.correspondence import both_ways, link_edges

        fixed, moving = self.scans
        links = both_ways(link_edges, fixed.edges, moving.edges, self.pose, EDGE_SAMPLE)
        if len(links) < MIN_EDGES:
            return shape
        weak = shape.weak
        edges = precision(Equations.of_links(links, centre, free).along(weak), min_slope=0.1)
        return Precision(shape.covariance + weak @ edges.covariance @ weak.T, weak @ edges.weak)


def brightness_correlation(pair: Pair, pose: Floats) -> float | None:
    """Of the ranks of nearest points' brightness, for surveys that have no viewpoint."""
    sources, fixed, moving = chosen_sources(pair), pair.fixed, pair.moving
    if sources is None or not (isinstance(fixed.data, Cloud) and isinstance(moving.data, Cloud)):
        return None
    some, tree = random_subset(len(moving.points), 3000), fixed.surface.tree
    distance, found = tree.nearest(move_points(pose, moving.points[some]), reach=pair.finest.reach)
    near = np.isfinite(distance)
    a = stored_brightness(fixed.data, fixed.rows[found[near]], sources[0])
    b = stored_brightness(moving.data, moving.rows[some[near]], sources[1])
    if a is None or b is None or near.sum() < 100 or not (np.ptp(a) > 0 and np.ptp(b) > 0):
        return None
    ranks = np.array([np.searchsorted(np.sort(values), values) for values in (a, b)], float)
    return float(np.corrcoef(ranks).flat[1])
