"""Fit a survey's ground to control points, by their differences in height (Nuth and Kääb 2011)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from registration.core.arrays import Flags, Floats, Values
from registration.core.motion import move_points, nearest_rotation, scale_of, translation
from registration.core.robust import (
    TUKEY_CUTOFF,
    nmad,
    scale_about_zero,
    student_factor,
    tukey_weight,
)
from registration.estimation.held import Held
from registration.estimation.icp import Observations, icp
from registration.preparation.control_site import ControlSite

ITERATIONS = 40
#: The risk of calling a sound point a blunder, or of fitting an error that is not there. It is the
#: usual one in data snooping (Baarda 1968).
RISK = 0.001


@dataclass(frozen=True, eq=False)
class HeightDifferences:
    """A survey's ground less each control point, at one pose.

    Attributes:
        residual: NaN where a point cannot be used, and then `reason` says why.
        normal: (-dz/dx, -dz/dy, 1), which is how a residual answers to a move.
        known: The variance that the point's own sigma and the ground's roughness explain.
    """

    residual: Floats
    normal: Floats
    known: Floats
    reason: Values

    @property
    def is_usable(self) -> Flags:
        return np.isfinite(self.residual)

    def noise(self, unknowns: int) -> Floats:
        """Each residual's robust standard deviation, after a fit of so many parameters."""
        residual, known = self.residual[self.is_usable], self.known[self.is_usable]
        noise = np.sqrt(self.known + max(nmad(residual) ** 2 - float(np.median(known)), 0))
        # A fit takes up part of the scatter (Rousseeuw and Leroy 1987, Chapter 5, Eq. 1.3).
        lost = 1 + unknowns / max(len(residual) - unknowns, 1)
        return noise * max(lost * scale_about_zero(residual / noise[self.is_usable]), 1)

    def blunder_noise(self, unknowns: int) -> Floats:
        """The `noise`, widened so that Tukey's cut-off spares sound points however few they are."""
        return self.noise(unknowns) * student_factor(self.is_usable.sum() - unknowns, RISK)

    def is_blunder(self, unknowns: int) -> Flags:
        return np.abs(self.residual) >= TUKEY_CUTOFF * self.blunder_noise(unknowns)


@dataclass(frozen=True, eq=False)
class ControlMatcher:
    """Compares a survey with control at one pose after another. `reason` rules points out."""

    site: ControlSite
    reason: Values

    def match(self, pose: Floats, aside: float = 0) -> HeightDifferences:
        """The differences with the survey moved by `pose`. `aside` reads the ground nearby."""
        site = self.site
        behind = move_points(np.linalg.inv(pose), np.nan_to_num(site.local))
        found, reason = site.beneath(behind + [aside, aside, 0])
        reason = np.where(self.reason == "", reason, self.reason)
        normal = np.c_[-found.slope, np.ones(len(behind))] @ nearest_rotation(pose[:3, :3]).T
        upright = np.maximum(normal[:, 2], 0.1)
        residual = np.where(
            reason == "", scale_of(pose) * (found.z - behind[:, 2]) / upright, np.nan
        )
        own, usable = site.sigmas**2, np.isfinite(residual)
        own = np.nan_to_num(own, nan=float(np.nanmedian(own)) if np.isfinite(own).any() else 0)
        # A few points give only a rough variance, so the usual one is averaged in.
        usual = np.median(found.variance[usable]) if usable.any() else 0
        known = (
            own + (np.nan_to_num(found.variance) + usual) / 2 + (1e-3 * site.ground.spacing) ** 2
        )
        return HeightDifferences(residual, normal / upright[:, None], known, reason)

    def levelled(self) -> Floats:
        """The pose that takes out the median difference, which a datum can make very large."""
        residual = self.match(np.eye(4)).residual
        return translation(
            [0, 0, -float(np.nanmedian(residual)) if np.isfinite(residual).any() else 0]
        )

    def fit(self, pose: Floats, free: tuple[int, ...], held: Held | None = None) -> Floats:
        """The pose after ICP with Tukey's loss, on which a blunder has no pull."""
        unknowns = len(free) - (0 if held is None else held.directions.shape[1])

        def observe(pose: Floats) -> Observations | None:
            found = self.match(pose)
            if (usable := found.is_usable).sum() < unknowns:
                return None
            noise = found.blunder_noise(unknowns)
            weight = tukey_weight(found.residual / noise) / noise**2
            return Observations(self.site.local, found.normal, found.residual, weight)[usable]

        for step in icp(observe, pose, free, ITERATIONS, 1e-6, held):
            pose = step.pose
            if step.sigmas < 0.02:
                break
        return pose
