"""The probabilistic methods of the probreg package, on a sample that is centred and scaled."""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, ClassVar

import numpy as np

from registration.core.arrays import Floats
from registration.core.deformation import Deformation, gaussians
from registration.core.errors import InputError, RegistrationError, UsageError
from registration.core.motion import DOF, best_motion, move_points, rms_distance, translation
from registration.core.options import choice, option, positive, share, switch, whole
from registration.core.progress import announce
from registration.core.warp import MAX_STRAIN
from registration.fitting.method import Method
from registration.geometry.normals import import_open3d
from registration.geometry.pair import Pair
from registration.geometry.sampling import sample
from registration.geometry.sketch import voxel_for
from registration.methods.icp import ICP
from registration.quality.estimate import Estimate

ALGORITHMS = ("rigid", "affine", "nonrigid", "filterreg", "gmmtree")
#: The Gaussians in a saved deformation.
CENTRES = 300


def import_probreg() -> ModuleType:
    import_open3d()  # It needs Open3D, whose own failure has better advice.
    try:
        import probreg
    except ImportError as error:
        raise RegistrationError(
            f"probreg cannot be loaded ({error}); run: pip install 'pdal-registration[probreg]'"
        ) from None
    module: ModuleType = probreg
    return module


@dataclass(frozen=True, kw_only=True)
class Probreg(Method):
    """Run probreg's CPD, FilterReg or GMMTree on a sample, and judge the result."""

    name: ClassVar[str] = "probreg"

    algorithm: str = choice("rigid", "the first three are coherent point drift", ALGORITHMS)
    dof: str = choice("rigid", "what may change; yaw is a shift and a turn about z", DOF)
    sample: int = option(1000, "the points to thin the larger side to", whole(100), metavar="COUNT")
    iterations: int = option(60, "the most iterations", whole(1), metavar="COUNT")
    outliers: float = option(0.2, "the share of points with no partner", share, metavar="SHARE")
    refine: bool = option(True, "finish rigid, filterreg and gmmtree with icp", switch)
    bend_width: float | None = option(
        None, "of nonrigid's Gaussians; else the RMS radius", positive, metavar="LENGTH"
    )
    stiffness: float = option(2, "nonrigid's lambda", positive, metavar="NUMBER")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.algorithm in ("affine", "nonrigid") and self.dof != "rigid":
            raise UsageError(f"dof does not apply to probreg's {self.algorithm} algorithm")

    def estimate(self, pair: Pair) -> Estimate:
        probreg = import_probreg()
        announce(f"running probreg's {self.algorithm}")
        surfaces = pair.fixed.surface, pair.moving.surface
        voxel = max(voxel_for(surface, self.sample) for surface in surfaces)
        fixed, moving = (sample(s.coarsened(voxel).points, 2 * self.sample) for s in surfaces)

        # Its tolerances and its outlier term are made for data of about unit size at the origin.
        radius = rms_distance(fixed, fixed.mean(axis=0))
        shrink = np.diag([1 / radius] * 3 + [1])
        from_fixed, from_moving = (shrink @ translation(-s.mean(axis=0)) for s in (fixed, moving))
        source = move_points(from_moving, moving)
        try:
            with np.errstate(all="ignore"):
                placed = self._placed(probreg, source, move_points(from_fixed, fixed), radius)
        except np.linalg.LinAlgError:
            placed = np.full_like(source, np.nan)
        placed = move_points(np.linalg.inv(from_fixed), placed)

        try:
            if not np.isfinite(placed).all():
                raise InputError("its result is not finite")
            estimate = self._estimate_from(pair, moving, placed, radius)
        except InputError as error:
            reason = f"probreg's {self.algorithm} failed ({error}). Try another --algorithm."
            estimate = Estimate(pair.transform_of(np.eye(4)), DOF[self.dof], reasons=(reason,))
        return replace(estimate, details={**estimate.details, "points": [len(fixed), len(moving)]})

    def _placed(self, probreg: Any, source: Floats, target: Floats, radius: float) -> Floats:
        """Where probreg puts the source."""
        limits = {"maxiter": self.iterations, "tol": 1e-4}
        if self.algorithm == "gmmtree":
            found = probreg.gmmtree.registration_gmmtree(source, target, **limits)
        elif self.algorithm == "filterreg":
            found = probreg.filterreg.registration_filterreg(
                source, target, update_sigma2=True, w=self.outliers, **limits
            )
        else:
            # Rigid keeps its scale free: with it fixed, probreg 0.3.8 never shrinks the variance.
            if self.algorithm == "nonrigid":
                limits |= {"beta": ((self.bend_width or radius) / radius) ** 2}
                limits |= {"lmd": self.stiffness}
            found = probreg.cpd.registration_cpd(
                source, target, self.algorithm, w=self.outliers, **limits
            )
        placed: Floats = found.transformation.transform(source)
        return placed

    def _estimate_from(self, pair: Pair, moving: Floats, placed: Floats, radius: float) -> Estimate:
        """The transform of all space that takes the sample to where probreg put it."""
        pose = best_motion(moving, placed, self.dof)
        if self.algorithm == "affine":
            pose[:3] = np.linalg.lstsq(np.column_stack([moving, np.ones(len(moving))]), placed)[0].T
        rough = Estimate(pair.transform_of(pose), DOF[self.dof])
        if self.algorithm == "nonrigid":
            return _bent(pair, rough, move_points(pose, moving), placed, self.bend_width or radius)
        if self.refine and self.algorithm != "affine":
            return self.alike(ICP, dof=self.dof).refine(pair, pose)
        return rough


def _bent(pair: Pair, rigid: Estimate, posed: Floats, placed: Floats, width: float) -> Estimate:
    """probreg's own field holds only for its sample, and in single precision, so it is refitted."""
    centres = sample(posed, CENTRES)
    basis = gaussians(posed, centres, width)
    # The damping keeps the field tame away from the surface, where nothing holds it.
    normal = basis.T @ basis + 1e-6 * len(posed) * np.eye(len(centres))
    field = Deformation(
        pair.frame, centres, np.linalg.solve(normal, basis.T @ (placed - posed)), width
    )
    if (strain := field.strain()) > MAX_STRAIN:
        field = replace(field, weights=field.weights * MAX_STRAIN / strain)
        reason = "The deformation comes near to folding. Raise --stiffness or --bend-width."
        rigid = replace(rigid, reasons=(reason,))
    return replace(rigid, transform=rigid.transform.then(field), details={"strain": strain})
