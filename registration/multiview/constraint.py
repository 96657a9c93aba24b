"""The pairwise constraint between two scans: their matches, by shape, height or brightness."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from registration.core.arrays import Floats
from registration.core.motion import PARAMETERS
from registration.core.robust import scale_about_zero, solve_normal
from registration.estimation.height_matching import HeightMatcher
from registration.estimation.icp import Observations, icp
from registration.estimation.matching import Matcher, Matches
from registration.multiview.edge import RelativePose
from registration.multiview.pairwise import PairwiseResult
from registration.preparation.brightness import chosen_sources
from registration.preparation.pair import Pair
from registration.preparation.scans import scan_pairs
from registration.quality.uncertainty import Equations, Precision, precision
from registration.range_image.correspondence import (
    FeatureMatches,
    both_ways,
    match_edges,
    match_facets,
)

if TYPE_CHECKING:
    from registration.range_image.scan import Scan

MIN_MATCHES = 25
#: Cauchy's loss, in standard deviations.
CAUCHY = 1.5
#: A constrained shift along the surface counts as a miss, at this share of its length.
ALONG_SURFACE = 0.45
#: The least tolerance between epochs, as a share of that between scans.
FINEST = 0.05


@dataclass(frozen=True, eq=False)
class Overlap:
    """The matches between two scans at one pose, with their noise in the scans' own unit.

    Attributes:
        gaps: Between the surfaces, wherever one lies over the other.
        reached: The larger of the two shares of the scans that lie so.
    """

    matches: Matches | FeatureMatches
    centre: Floats
    gaps: Floats
    reached: float

    def share_within(self, distance: float) -> float:
        return self.reached * float(np.mean(np.abs(self.gaps) < distance))

    def observations(self, leniency: float = 1) -> Observations:
        """The matches under Cauchy's loss, which a `leniency` over 1 widens."""
        found = self.matches
        weight = found.weight / (found.noise**2 + (found.residual / (CAUCHY * leniency)) ** 2)
        return Observations(found.position, found.normal, found.residual, weight)


@dataclass(frozen=True, eq=False)
class PairwiseConstraint(ABC):
    """Matches two scans at any pose. They coincide where they are within `tolerance`."""

    free: tuple[int, ...]
    tolerance: float
    size: float

    @staticmethod
    def of(pair: Pair, free: tuple[int, ...]) -> PairwiseConstraint:
        size = min(pair.fixed.surface.extent, pair.moving.surface.extent)
        if not pair.has_dem and chosen_sources(pair) and (scans := next(scan_pairs(pair), None)):
            spacing = max(scan.spacing for scan in scans)
            noise = max(float(np.median(scan.surface.sigma)) for scan in scans)
            return _ByRangeImages(
                free, max(0.25 * spacing, min(5 * noise, 2 * spacing)), size, scans
            )
        return _ByShape(free, 1.5 * pair.finest.spacing, size, pair, {})

    @abstractmethod
    def overlap(self, pose: Floats, count: int, is_rough: bool = False) -> Overlap | None:
        """The matches of about `count` points of each scan. None where they hardly meet."""

    def refined(self, pose: Floats, count: int = 1000, iterations: int = 8) -> Floats:
        """The pose after ICP, with a wide loss until its steps are small."""
        is_rough = True

        def observe(pose: Floats) -> Observations | None:
            overlap = self.overlap(pose, count, is_rough)
            return None if overlap is None else overlap.observations(2 if is_rough else 1)

        # Strong damping keeps a narrow overlap from sliding off along what it does not constrain.
        for step in icp(observe, pose, self.free, iterations, damping=2e-3):
            pose, is_rough = step.pose, is_rough and step.across > 0.3 * self.tolerance
            if step.across < 0.03 * self.tolerance:
                break
        return pose

    def as_fitted(self, found: PairwiseResult) -> RelativePose | None:
        """A pair's own fit as an edge, with the precision that its verdict gave it."""
        assert found.pose is not None and found.centre is not None
        assert found.covariance is not None and found.weak is not None
        if (overlap := self.overlap(found.pose, 2000)) is None:
            return None
        own = Precision(found.covariance[np.ix_(self.free, self.free)], found.weak[list(self.free)])
        measured = self.relative_pose(found.pose, replace(overlap, centre=found.centre), own)
        # Heights are far finer than a DEM's cells, so a wrong edge shows well within one of those.
        sigma = np.sqrt(abs(np.trace(measured.slopes @ found.covariance)))
        return replace(measured, tolerance=max(found.scatter, sigma, FINEST * self.tolerance))

    def relative_pose(
        self, pose: Floats, overlap: Overlap, known: Precision | None = None
    ) -> RelativePose:
        """The pose with its information matrix, as an edge of the pose graph needs it.

        `known` is the precision of those parameters for which there is a better one already.
        """
        equations = Equations.of(overlap.matches, overlap.centre, self.free)
        fit, own, found = precision(equations), np.ix_(self.free, self.free), overlap.observations()
        if known is not None:
            others = np.diag(known.covariance) == 0
            fit = Precision(
                known.covariance + fit.covariance * np.outer(others, others), known.weak
            )
        hessian, total = found.normal_equations(overlap.centre, self.free)[0], found.weight.sum()
        # Exact data would have no variance, and a weak direction has next to no information.
        floor = (1e-4 * self.tolerance) ** 2 * np.linalg.pinv(equations.metric)
        covariance = fit.covariance + floor + self.size**2 * fit.weak @ fit.weak.T
        information, slopes = np.zeros((2, PARAMETERS, PARAMETERS))
        information[own] = solve_normal(covariance, np.eye(len(self.free)))
        metric, along_weak = equations.metric, equations.metric @ fit.weak
        constrained = metric - along_weak @ np.linalg.pinv(fit.weak.T @ along_weak) @ along_weak.T
        slopes[own] = hessian / total + ALONG_SURFACE**2 * constrained
        share = overlap.share_within(self.tolerance)
        return RelativePose(pose, overlap.centre, information, slopes, self.tolerance, share)


@dataclass(frozen=True, eq=False)
class _ByShape(PairwiseConstraint):
    pair: Pair
    _matchers: dict[int, Matcher]

    def overlap(self, pose: Floats, count: int, is_rough: bool = False) -> Overlap | None:
        if (matcher := self._matchers.get(count)) is None:
            kind = HeightMatcher if self.pair.has_dem else Matcher
            matcher = self._matchers[count] = kind.of(self.pair.finest, count, pose)
        matches = matcher.match(pose, cone=0.5 * is_rough)
        if len(matches) < MIN_MATCHES:
            return None
        scale = max(scale_about_zero(matches.residual / matches.noise), 1e-3)
        centre, reached = matches.position.mean(axis=0), max(matcher.overlaps(matches, pose))
        scaled = replace(matches, noise=scale * matches.noise)
        return Overlap(scaled, centre, matches.residual, reached)


@dataclass(frozen=True, eq=False)
class _ByRangeImages(PairwiseConstraint):
    scans: tuple[Scan, Scan]

    def overlap(self, pose: Floats, count: int, is_rough: bool = False) -> Overlap | None:
        fixed, moving = self.scans
        facets = both_ways(match_facets, fixed.surface, moving.surface, pose, count)
        if len(facets) < MIN_MATCHES:
            return None
        sides = [scan.edges_at(2) if is_rough else scan.edges for scan in self.scans]
        edges = both_ways(match_edges, sides[0], sides[1], pose, count)
        kinds = [replace(facets, noise=facets.factor * facets.noise)]
        if len(edges) >= MIN_MATCHES:
            noise = edges.factor * edges.noise
            kinds.append(replace(edges, noise=noise, weight=edges.biweights() * noise**2 + 1e-9))
        reached = len(facets) / sum(min(count, len(scan.surface)) for scan in self.scans)
        centre = facets.position.mean(axis=0)
        return Overlap(FeatureMatches.joined(kinds), centre, facets.residual, reached)
