"""The probabilistic methods of the probreg package, on a sample that is centred and scaled."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from registration.core.arrays import Floats
from registration.core.crs import symbol
from registration.core.errors import UsageError
from registration.core.motion import DOF, best_motion, move_points, rms_distance
from registration.core.options import choice, option, positive, switch
from registration.estimation.robust_icp import MIN_MATCHES
from registration.geometry.neighbours import Tree
from registration.geometry.sampling import group_means, sample, voxel_labels
from registration.methods.base import Method
from registration.methods.icp import ICP
from registration.methods.local_registration import pose_of
from registration.methods.options import (
    dof_option,
    iterations_option,
    outliers_option,
    sample_option,
)
from registration.preparation.pair import Pair
from registration.preparation.voxel_size import voxel_for
from registration.quality.estimate import Estimate
from registration.quality.reasons import Reason
from registration.runtime.extras import import_optional
from registration.runtime.progress import announce
from registration.runtime.remedies import remedy
from registration.transforms.deformation import Deformation, gaussians
from registration.transforms.warp import MAX_STRAIN

FLEXIBLE = ("affine", "nonrigid")
ALGORITHMS = ("rigid", *FLEXIBLE, "filterreg", "gmmtree")
#: The Gaussians in a saved deformation.
CENTRES = 300


@dataclass(frozen=True, kw_only=True)
class Probreg(Method):
    """Run probreg's CPD, FilterReg or GMMTree on a sample, and judge the result.

    References
    ----------
    Myronenko and Song (2010), https://doi.org/10.1109/TPAMI.2010.46

    Examples
    --------
    >>> reg.Probreg(sample=300).fit("fixed.laz", "moving.laz").accepted
    True
    """

    name: ClassVar[str] = "probreg"

    algorithm: str = choice(
        "rigid", "what to run; the first three are coherent point drift", ALGORITHMS
    )
    dof: str = dof_option()
    sample: int = sample_option(1000, "the points to thin the larger side to")
    iterations: int = iterations_option(60, "the most iterations")
    outliers: float = outliers_option()
    refine: bool = option(True, "finish the rigid fit with icp", switch)
    bend_width: float | None = option(
        None,
        "the width of nonrigid's Gaussians; by default the RMS radius",
        positive,
        metavar="LENGTH",
    )
    stiffness: float = option(
        2, "how much the nonrigid algorithm resists bending", positive, metavar="NUMBER"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.algorithm in FLEXIBLE and self.dof != "rigid":
            raise UsageError(f"dof does not apply to probreg's {self.algorithm} algorithm")

    def estimate(self, pair: Pair) -> Estimate:
        probreg = import_optional("probreg")
        announce(f"running probreg's {self.algorithm}")
        surfaces = pair.fixed.surface, pair.moving.surface
        voxel = max(voxel_for(surface, self.sample) for surface in surfaces)
        fixed, moving = (sample(s.coarsened(voxel).points, 2 * self.sample) for s in surfaces)
        try:
            with np.errstate(all="ignore"):
                pose = self._rigid_pose(probreg, fixed, moving)
            estimate = Estimate(pair.transform_of(pose), DOF[self.dof])
            if self.refine:
                estimate = self.alike(ICP, dof=self.dof).refine(pair, pose)
            if self.algorithm in FLEXIBLE:
                estimate = self._flexed(probreg, pair, estimate, voxel)
        except ValueError:  # How probreg and NumPy both fail on a singular system.
            reason = Reason.of("no-solution", f"probreg's {self.algorithm} found no solution.")
            return Estimate(pair.transform_of(np.eye(4)), DOF[self.dof], reasons=(reason,))
        if self.refine and self.algorithm not in FLEXIBLE:
            return estimate
        apart = f"{voxel:.2g} {symbol(pair.frame.unit)}".rstrip()
        note = f"The fit rests on points {apart} apart, and can be out by a " + remedy(
            "good part of that, which the ± does not show. Raise --sample, or add +icp or +gp."
        )
        return replace(estimate, notes=(note,))

    def _rigid_pose(self, probreg: Any, fixed: Floats, moving: Floats) -> Floats:
        # Its tolerances and its outlier term are made for data of about unit size at the origin.
        radius = rms_distance(fixed, fixed.mean(axis=0))
        source, target = ((side - side.mean(axis=0)) / radius for side in (moving, fixed))
        limits = {"maxiter": self.iterations, "tol": 1e-4}
        if self.algorithm == "gmmtree":
            found = probreg.gmmtree.registration_gmmtree(source, target, **limits)
        elif self.algorithm == "filterreg":
            found = probreg.filterreg.registration_filterreg(
                source, target, update_sigma2=True, w=self.outliers, **limits
            )
        else:
            # With the scale held, probreg 0.3.8 never shrinks the variance. So it is dropped after.
            found = probreg.cpd.registration_cpd(source, target, w=self.outliers, **limits)
        placed = radius * found.transformation.transform(source) + fixed.mean(axis=0)
        return best_motion(moving, _solved(placed), self.dof)

    def _flexed(self, probreg: Any, pair: Pair, rigid: Estimate, voxel: float) -> Estimate:
        """Affine or nonrigid coherent point drift after a rigid fit.

        probreg's own loop starts from a variance as wide as the data, which would undo that fit.
        """
        pose = pose_of(pair, rigid)
        fixed, posed = _in_shared_voxels(
            pair.fixed.points, move_points(pose, pair.moving.points), voxel, 2 * self.sample
        )
        if len(posed) < MIN_MATCHES:
            return rigid  # The verdict will say that they do not overlap.
        centre, radius = fixed.mean(axis=0), rms_distance(fixed, fixed.mean(axis=0))
        source, target = (posed - centre) / radius, (fixed - centre) / radius
        width = self.bend_width or radius
        if self.algorithm == "affine":
            model = probreg.cpd.AffineCPD(source)
        else:
            model = probreg.cpd.NonRigidCPD(source, (width / radius) ** 2, self.stiffness)
        # At the first variance the samples blur together. Below the second, points only snap to
        # their nearest neighbours.
        blurred, least = (voxel / radius / 2) ** 2, (voxel / radius / 10) ** 2
        placed, variance = source, blurred
        for step in range(self.iterations):
            posterior = model.expectation_step(placed, target, variance, 0, self.outliers)
            found = model.maximization_step(target, posterior, variance)
            before, placed = placed, _solved(found.transformation.transform(source))
            if self.algorithm == "affine" and step < 0.8 * self.iterations:
                continue  # A shear slides along the surface, which it can only while blurred.
            variance = max(found.sigma2, least)
            if rms_distance(before, placed) < 1e-3 * voxel / radius:
                break
        placed = centre + radius * placed
        if self.algorithm == "nonrigid":
            return _bent(pair, Estimate(rigid.transform, rigid.free), posed, placed, width)
        shear = np.eye(4)
        shear[:3] = np.linalg.lstsq(np.column_stack([posed, np.ones(len(posed))]), placed)[0].T
        if not 0.5 < np.linalg.det(shear) < 2:
            problem = "The affine fit collapses or swells the data; they may be too flat for one."
            return replace(rigid, reasons=(Reason.of("no-solution", problem),))
        return Estimate(pair.transform_of(shear @ pose), rigid.free)


def _solved(placed: Floats) -> Floats:
    if not np.isfinite(placed).all():
        raise np.linalg.LinAlgError
    return placed


def _in_shared_voxels(fixed: Floats, posed: Floats, voxel: float, most: int) -> list[Floats]:
    """Each side's means in one grid, near the other side. On two grids, one locks to the other."""
    labels = np.split(voxel_labels(np.vstack([fixed, posed]), voxel), [len(fixed)])
    means = [
        group_means(side, np.unique(own, return_inverse=True)[1])
        for side, own in zip((fixed, posed), labels, strict=True)
    ]
    return [
        sample(own[Tree(other).nearest(own)[0] < 2 * voxel], most)
        for own, other in (means, means[::-1])
    ]


def _bent(pair: Pair, rigid: Estimate, posed: Floats, placed: Floats, width: float) -> Estimate:
    """probreg's nonrigid field as a `Deformation`. Its own holds only for its sample."""
    centres = sample(posed, CENTRES)
    basis = gaussians(posed, centres, width)
    # The damping keeps the field tame away from the surface, where nothing holds it.
    normal = basis.T @ basis + 1e-6 * len(posed) * np.eye(len(centres))
    field = Deformation(
        pair.frame, centres, np.linalg.solve(normal, basis.T @ (placed - posed)), width
    )
    if (strain := field.strain()) > MAX_STRAIN:
        field = replace(field, weights=field.weights * MAX_STRAIN / strain)
        rigid = replace(rigid, reasons=(Reason.of("folded"),))
    return replace(rigid, transform=rigid.transform.then(field), details={"strain": strain})
