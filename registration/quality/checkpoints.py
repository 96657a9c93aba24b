"""Measure a survey against checkpoints."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from registration.core.control import NAME, ControlPoints
from registration.core.errors import InputError
from registration.core.frame import Frame
from registration.core.robust import TUKEY_CUTOFF, nmad, student_factor
from registration.estimation.control import RISK
from registration.geometry.neighbours import Tree
from registration.geometry.sampling import sample
from registration.preparation.control_site import ControlSite
from registration.quality.accuracy import (
    MIN_CHECKPOINTS,
    Accuracy,
    HeightStatistics,
    blunder_notes,
    point_residuals,
)
from registration.quality.control_evidence import refuse_wrong_height_unit
from registration.transforms.base import Transform

#: The standard wants checkpoints on ground of this slope at most: 10%, in degrees.
GENTLE = float(np.degrees(np.arctan(0.1)))


def accuracy_at(
    site: ControlSite, transform: Transform | None = None
) -> tuple[Accuracy, list[str]]:
    """The survey's accuracy, with notes. With a `transform`, that of the survey once it is moved.

    The site's points are then where the inverse put them. A blunder is named, but it counts: the
    standard lets none be dropped without a reason found in the field.
    """
    found, reasons = site.beneath(site.local)
    points, frame, rise = site.points, site.frame, site.frame.scale[2]
    dz = np.where(reasons == "", found.z - site.local[:, 2], np.nan)
    site.require_usable(used := np.isfinite(dz), reasons)
    if transform is not None:
        on_ground = frame.to_world(site.local[used] + np.outer(dz[used], [0, 0, 1]))
        xyz = points.moved_xyz(transform.move)
        points = replace(points, xyz=xyz, crs=transform.crs_after(points.crs))
        frame = Frame.around(points.xyz[used], points.crs)
        dz[used] = (
            frame.to_local(transform.move(on_ground))[:, 2] - frame.to_local(points.xyz[used])[:, 2]
        )
        rise = frame.scale[2]
    refuse_wrong_height_unit(points.name, points.xyz[:, 2], points.xyz[:, 2] + dz / rise)
    sigmas = points.sigmas * abs(rise)
    least = np.sqrt(np.nan_to_num(sigmas) ** 2 + np.median(found.variance[used]))
    least += 2e-3 * site.ground.spacing
    blunders = np.zeros(len(dz), bool)
    for is_vegetated in np.unique(points.is_vegetated[used]):
        own = used & (points.is_vegetated == is_vegetated)
        noise = np.maximum(least[own], nmad(dz[own])) * student_factor(own.sum() - 1, RISK)
        blunders[own] = np.abs(dz[own] - np.median(dz[own])) > TUKEY_CUTOFF * noise
    residuals = point_residuals(points, dz, reasons, blunders, sigmas, found.slope)
    accuracy = Accuracy.at(residuals, points.name)
    return accuracy, [*site.points.notes, *site.ground.notes, *_notes(accuracy)]


def _notes(accuracy: Accuracy) -> list[str]:
    notes = blunder_notes(accuracy.points, "still counted in the statistics")
    groups: dict[str, HeightStatistics | None] = {"": accuracy}
    if accuracy.vegetated is not None:
        groups = {" on open ground": accuracy.open, " on vegetated ground": accuracy.vegetated}
    for where, found in groups.items():
        if (count := 0 if found is None else found.count) < MIN_CHECKPOINTS:
            notes.append(
                f"Only {count} checkpoints were used{where}. The ASPRS standard needs "
                f"{MIN_CHECKPOINTS} or more for a statement of accuracy."
            )
    if sloping := sum(one.used and one.slope > GENTLE for one in accuracy.points):
        notes.append(
            f"{sloping:,} of the checkpoints lie on slopes over 10%, where an error in plan shows "
            "in the height."
        )
    return notes


def refuse_control(checkpoints: ControlPoints, fitted: ControlPoints) -> None:
    """Raise an InputError for checkpoints at the places of control points, in the same CRS."""
    frame = Frame.around(np.nan_to_num(fitted.xyz), fitted.crs)
    ours, theirs = (frame.to_local(np.nan_to_num(one.xyz))[:, :2] for one in (checkpoints, fitted))
    tree = Tree(theirs)
    distance, nearest = tree.nearest(ours)
    apart = np.median(tree.around(sample(theirs, 500), 2)[0][:, -1])
    # The same mark, rounded otherwise or measured twice. Under its own name it may be farther off.
    is_named = NAME in checkpoints.attributes and NAME in fitted.attributes
    is_namesake = is_named & (checkpoints.names == fitted.names[nearest])
    is_same = distance <= np.where(is_namesake, 0.05, 0.002) * apart
    if is_same.any():
        names = checkpoints.names[is_same].tolist()
        shown = ", ".join(names[:5]) + f" and {len(names) - 5:,} more" * (len(names) > 5)
        raise InputError(
            f"{checkpoints.name}: the fit uses {shown} as control, and a checkpoint must be "
            "independent of it"
        )
