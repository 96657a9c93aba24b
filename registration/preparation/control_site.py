"""Surveyed points with the ground beneath them, from which a fit or a check starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from registration.core.arrays import Flags, Floats, Values
from registration.core.control import NAME, ControlPoints
from registration.core.crs import FOOT
from registration.core.errors import InputError
from registration.core.frame import Frame
from registration.core.raster import Data, Raster
from registration.geometry.heights import Heights
from registration.geometry.sampling import random_subset
from registration.io.chunked.sampling import inside
from registration.io.surveys import Source
from registration.preparation.excerpts import MARGIN, outline
from registration.preparation.ground_surface import GroundSurface, ground_surface, is_steep
from registration.preparation.meshes import on_surface
from registration.runtime.remedies import remedy

#: Of a longer list, only the points around the survey are kept; and of those, no more than this.
LISTED, MOST = 1000, 20_000
#: What the surveyed points' x and y may have been taken for, and the matrix that undoes it.
_IN_PLAN = (
    (
        "x and y swapped; if they are northing first, name the columns with --columns",
        [[0, 1], [1, 0]],
    ),
    ("their x and y taken as feet; check the units", FOOT * np.eye(2)),
    ("the survey's x and y taken as feet; check the units", np.eye(2) / FOOT),
    ("their x and y taken as millimetres; check the units", np.eye(2) / 1000),
    ("their x and y taken as kilometres; check the units", np.eye(2) * 1000),
)


@dataclass(frozen=True, eq=False)
class ControlSite:
    """Surveyed points in a survey's own coordinates, and that survey's ground around them.

    Attributes:
        local: The points in `frame`.
        outline: Points all over the survey, in `frame`.
        is_near: Which points lie within the survey's bounds, or just outside them.
    """

    points: ControlPoints
    frame: Frame
    local: Floats
    outline: Floats
    is_near: Flags
    ground: GroundSurface

    @classmethod
    def of(
        cls,
        points: ControlPoints,
        survey: Data | Source,
        crs_flag: str,
        classes: Sequence[int] | None = None,
        keep_flagged: bool = False,
        exact: bool = False,
    ) -> ControlSite:
        """The site, or an InputError that says why the points may have missed the survey."""
        survey = survey if isinstance(survey, Source) else on_surface(survey)
        box = _bounds(survey, some := outline(survey))
        is_near = inside(points.xyz, box + np.outer([-MARGIN, MARGIN], np.ptp(box, axis=0)))
        if not inside(points.xyz, box).any() or _plan_blunder(points.xyz, box):
            raise _missed(points, survey, box, crs_flag)
        if len(points) > LISTED:
            points, is_near = _some_of(points, is_near)
        places = np.nan_to_num(points.xyz[is_near])
        frame = Frame.around(places, points.crs)
        ground = ground_surface(survey, places, frame, classes, keep_flagged, exact)
        with np.errstate(invalid="ignore"):
            local = frame.to_local(np.where(np.isnan(points.xyz), frame.origin, points.xyz))
        if ground is None or np.isnan(ground.heights.at(local[is_near]).z).all():
            raise _missed(points, survey, box, crs_flag)
        local[np.isnan(points.xyz[:, 2]), 2] = np.nan
        if np.isnan(local[is_near, 2]).all():
            raise InputError(f"{points.name}: none of the points on {survey.name} has a height")
        return cls(points, frame, local, frame.to_local(some), is_near, ground)

    @property
    def sigmas(self) -> Floats:
        """Each height's standard deviation in the frame's unit; NaN where none was given."""
        return self.points.sigmas * abs(self.frame.scale[2])

    def beneath(self, local: Floats) -> tuple[Heights, Values]:
        """The ground at the points' places, and why each cannot be used: "" if it can."""
        found = self.ground.heights.at(np.where(self.is_near[:, None], np.nan_to_num(local), 0))
        found = replace(found, z=np.where(self.is_near, found.z, np.nan))
        low, high = self.outline[:, :2].min(axis=0), self.outline[:, :2].max(axis=0)
        is_outside = np.isnan(found.z) & ~inside(local, np.array([low, high]))
        causes = {
            "has no height": np.isnan(self.local[:, 2]),
            "outside the survey": is_outside | ~self.is_near,
            "over a gap in the ground": np.isnan(found.z),
            "on a steep face": is_steep(found),
        }
        return found, np.select(list(causes.values()), list(causes), "").astype(object)

    def require_usable(self, is_usable: Flags, reasons: Values) -> None:
        """Raise an InputError with the `reasons`, if no point can be used."""
        if not is_usable.any():
            causes = ", or ".join(dict.fromkeys(reasons[self.is_near]))
            raise InputError(f"{self.points.name}: no point can be used; each is {causes}")


def _bounds(survey: Data | Source, some: Floats) -> Floats:
    if isinstance(survey, Raster):
        xy = survey.grid.corners
    else:
        xy = some if isinstance(survey, Source) else survey.xyz
    # A stray return must not stretch the bounds to where swapped axes would land.
    low, high = some[:, :2].min(axis=0), some[:, :2].max(axis=0)
    xy = xy[inside(xy, np.array([2 * low - high, 2 * high - low])), :2]
    return np.array([xy.min(axis=0), xy.max(axis=0)]) if len(xy) else np.array([low, high])


def _some_of(points: ControlPoints, is_near: Flags) -> tuple[ControlPoints, Flags]:
    rows = np.flatnonzero(is_near)
    rows = rows[random_subset(len(rows), MOST)]
    notes = points.notes
    if len(rows) < len(points):
        notes += (f"Of {len(points):,} points, {len(rows):,} around the survey were taken.",)
    named = points.with_attributes({NAME: points.names})
    return replace(named.subset(rows), notes=notes), np.ones(len(rows), bool)


def _plan_blunder(xyz: Floats, box: Floats) -> str | None:
    """What would put most of the points on the survey, if few are as they stand."""
    if inside(xyz, box).mean() > 0.25:
        return None
    shares = [inside(xyz[:, :2] @ np.array(undoing), box).mean() for _, undoing in _IN_PLAN]
    # Near the origin, any smaller unit gathers points within the bounds.
    is_origin_inside = inside(np.zeros((1, 2)), box)[0]
    fitting = [
        k for k, share in enumerate(shares) if share > 0.7 and (k < 3 or not is_origin_inside)
    ]
    return _IN_PLAN[fitting[0]][0] if fitting else None


def _missed(points: ControlPoints, survey: Data | Source, box: Floats, flag: str) -> InputError:
    start = f"{points.name}: its points do not lie on {survey.name}"
    if cause := _plan_blunder(points.xyz, box):
        return InputError(remedy(f"{start}, but would with {cause}"))
    if inside(points.xyz, box).any():
        return InputError(f"{points.name}: {survey.name} has no ground beneath any of its points")
    if (np.abs(points.xyz[:, :2]) <= 180).all() and np.abs(box).max() > 1000:
        return InputError(remedy(f"{start}, and look like degrees; if so, give {flag} EPSG:4326"))
    ours, theirs = (
        "{:.7g}, {:.7g}".format(*np.median(xy[:, :2], axis=0)) for xy in (points.xyz, box)
    )
    return InputError(
        remedy(
            f"{start}: they are around {ours}, and it is around {theirs}; if they are in another "
            f"CRS, give it with {flag}"
        )
    )
