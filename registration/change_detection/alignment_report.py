"""What `change` takes from the report of an alignment, in the comparison's local frame."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from registration.core.arrays import Floats
from registration.core.crs import UNKNOWN_UNIT, parse_crs, same_crs, same_datum
from registration.core.errors import InputError
from registration.core.frame import Frame
from registration.core.motion import PARAMETERS, ROTATION, SHIFT, motion_matrix
from registration.quality.fingerprint import points_of
from registration.transforms.base import Reprojection

if TYPE_CHECKING:
    from pyproj import CRS


@dataclass(frozen=True, eq=False)
class AlignmentReport:
    """An accepted alignment, as its report describes it.

    Attributes:
        centre: The centroid of the aligned survey, and `covariance` that of the motion about it.
        motion: The similarity that is nearest to the transform, as a local matrix.
        residual: The median distance between the surveys once aligned; infinite if unknown.
        fingerprint: The `fixed`, `moving` and `aligned` points, in world coordinates.
    """

    name: str
    frame: Frame
    crs: CRS | None
    centre: Floats
    covariance: Floats
    motion: Floats
    is_affine: bool
    residual: float
    fingerprint: Mapping[str, Floats] | None

    @classmethod
    def of(cls, report: Any, name: str, frame: Frame) -> AlignmentReport:
        """From the parsed JSON of any release."""
        try:
            return cls._parsed(report, name, frame)
        except InputError:
            raise
        except (AttributeError, IndexError, KeyError, TypeError, ValueError):
            raise InputError(f"{name}: is not a report of align, or is damaged") from None

    @classmethod
    @np.errstate(all="ignore")
    def _parsed(cls, report: Any, name: str, frame: Frame) -> AlignmentReport:
        if "scans" in report:
            raise InputError(f"{name}: is of many scans; give the scan's sigma as a number")
        if not report["accepted"]:
            raise InputError(f"{name}: that alignment was rejected, so its sigma means nothing")
        units, sigma, crs = report["units"], report["sigma"], parse_crs(report.get("crs"), name)
        if units != frame.unit and UNKNOWN_UNIT not in (units, frame.unit):
            raise InputError(
                f"{name}: its unit is the {units}, and the fixed data's the {frame.unit}"
            )
        if (covariance := report.get("covariance")) is None:
            covariance = np.diag(np.square([*sigma["shift"], *sigma["rotation"], sigma["scale"]]))
        to_radians = np.ones(PARAMETERS)
        to_radians[ROTATION] = np.pi / 180
        covariance = np.array(covariance, float) * np.outer(to_radians, to_radians)
        rotation, scale = report.get("rotation", [0, 0, 0]), report.get("scale", 1)
        parameters = np.array([*report["shift"], *rotation, np.log(scale)], float) * to_radians
        start = _to_local(np.array([report["centroid"]], float), crs, frame)[0]
        motion = motion_matrix(parameters, start)
        fingerprint = None
        if (texts := report.get("fingerprint")) is not None:
            fingerprint = {role: points_of(texts[role]) for role in ("fixed", "moving", "aligned")}
            if len(fingerprint["moving"]) != len(fingerprint["aligned"]):
                raise ValueError
        numbers = covariance, motion, *(fingerprint or {}).values()
        if not all(np.isfinite(array).all() for array in numbers):
            raise ValueError
        residual = report.get("after", {}).get("median")
        return cls(
            name,
            frame,
            crs,
            start + parameters[SHIFT],
            covariance,
            motion,
            not report.get("bends", not report.get("affine")),
            np.inf if residual is None else float(residual),
            fingerprint,
        )

    @property
    def shift_sigma(self) -> float:
        """The standard deviation of the shift's length, at most."""
        return float(np.sqrt(np.abs(np.diag(self.covariance)[SHIFT]).sum()))

    def to_local(self, xyz: Floats) -> Floats:
        """From the report's CRS, which is not the frame's if the surveys are swapped."""
        return _to_local(xyz, self.crs, self.frame)


def _to_local(xyz: Floats, crs: CRS | None, frame: Frame) -> Floats:
    if crs and frame.crs and not (same_crs(crs, frame.crs) and same_datum(crs, frame.crs)):
        try:
            xyz = Reprojection.with_datums(crs, frame.crs, xyz).move(xyz)
        except InputError:  # With no grid, the epochs are not converted either.
            xyz = Reprojection.between(crs, frame.crs, xyz).move(xyz)
    return frame.to_local(xyz)
