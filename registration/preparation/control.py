"""Tell control points from a survey, and bring them into that survey's coordinates."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from registration.core.cloud import Cloud
from registration.core.control import MEASURED, NAME, ControlPoints
from registration.core.crs import georeferenced
from registration.core.errors import InputError
from registration.core.mesh import Mesh
from registration.core.raster import Data
from registration.geometry.sampling import extent
from registration.io.chunked.clouds import CloudSource
from registration.io.chunked.rasters import RasterSource
from registration.io.control import is_control_format, is_short_text, read_control
from registration.io.data import is_path
from registration.io.objects import adapter_for, frames
from registration.io.surveys import Source, open_survey
from registration.preparation.coordinates import reprojection
from registration.preparation.excerpts import outline
from registration.preparation.options import SharedOptions
from registration.preparation.selection import MIN_POINTS, is_classified

#: A plain list of points is control if it has no more than this, and the survey so many times more.
MOST_CONTROL, SPARSENESS = 1000, 25
#: Two longer lists that share names are clouds with a column of row numbers.
MOST_TARGETS = 100


def may_be_control(fixed: Any, options: SharedOptions) -> bool:
    """Whether `open_pair` could find control points. It costs next to nothing."""
    if options.control_points is False:
        return False
    if _is_stated_control(fixed, options):
        return True
    if is_path(fixed):
        return is_short_text(fixed)
    is_list = isinstance(fixed, Cloud | np.ndarray | list) or adapter_for(fixed) is frames
    return (
        is_list
        and not isinstance(fixed, Mesh)
        and getattr(fixed, "ndim", 1) > 0
        and len(fixed) <= MOST_CONTROL
    )


def _is_stated_control(fixed: Any, options: SharedOptions) -> bool:
    stated = options.control_points or options.height_field or options.columns
    if stated or options.targets is not None or isinstance(fixed, ControlPoints):
        return True
    return is_path(fixed) and is_control_format(fixed)


def open_pair(
    fixed: Any, moving: Any, options: SharedOptions
) -> tuple[Data | Source, Data | Source]:
    """The two inputs of an alignment. The first is `ControlPoints` if it is too sparse for ICP."""
    open_fixed = partial(
        open_survey, fixed, "the fixed array", options.fixed_crs, options.fixed_nodata
    )
    open_moving = partial(
        open_survey, moving, "the moving array", options.moving_crs, options.moving_nodata
    )
    if not may_be_control(fixed, options):
        base, survey = open_fixed(), open_moving()
        if is_path(moving) and options.control_points is not False:
            refuse_control_as_survey(survey, base, "control points go first, as the fixed data")
        return base, survey
    is_stated = _is_stated_control(fixed, options)
    try:
        fields = () if isinstance(fixed, ControlPoints) else (options.height_field, options.columns)
        control = read_control(fixed, options.fixed_crs, *fields)
    except InputError as error:
        if not is_stated:
            with suppress(InputError):  # It may be a small cloud, or a grid.
                if len(cloud := open_fixed()) >= MIN_POINTS:  # type: ignore[arg-type]
                    return cloud, open_moving()
        raise error
    if options.targets is not None:
        return _with_measured(control, read_control(options.targets)), open_moving()
    if (targets := _listed_targets(control, moving, options)) is not None:
        return _with_measured(control, targets), targets
    survey = open_moving()
    if is_stated or control.measured is not None or _is_sparse(control, survey):
        return control, survey
    return open_fixed(), survey


def refuse_control_as_survey(survey: Data | Source, other: Data | Source, advice: str) -> None:
    """Raise an InputError if a few points lie scattered over a cloud: the two were swapped."""
    if type(survey) is not Cloud or not isinstance(other, Cloud | CloudSource):
        return
    if not MIN_POINTS <= len(survey) <= min(MOST_TARGETS, len(other) / SPARSENESS):
        return
    if extent(outline(survey)) > extent(outline(other)) / 4:
        raise InputError(
            f"{survey.name}: its {len(survey)} points are too far apart to be a surface; {advice}"
        )


def _is_sparse(control: ControlPoints, survey: Data | Source) -> bool:
    """Whether some points are control for a survey, and not a coarse model of an object."""
    count = np.prod(survey.grid.shape) if isinstance(survey, RasterSource) else len(survey)
    if SPARSENESS * len(control) > count and not isinstance(survey, Mesh):
        return False
    if NAME in control.attributes or len(control) < MIN_POINTS:
        return True
    is_terrain = not isinstance(survey, Cloud) or survey.crs or is_classified(survey, [])
    return bool(is_terrain) and len(control) <= MOST_CONTROL


def _listed_targets(
    control: ControlPoints, moving: Any, options: SharedOptions
) -> ControlPoints | None:
    """The moving data, if they are the same named points in other coordinates."""
    is_list = is_path(moving) and (is_short_text(moving) or is_control_format(moving))
    if NAME not in control.attributes or not (is_list or isinstance(moving, ControlPoints)):
        return None
    with suppress(InputError):
        listed = read_control(moving, options.moving_crs)
        if NAME in listed.attributes and len(listed) <= MOST_TARGETS:
            return listed
    return None


def _with_measured(control: ControlPoints, targets: ControlPoints) -> ControlPoints:
    """The control with each point's coordinates in the scan: by name, or else row for row."""
    lists = control, targets
    is_named = all(NAME in one.attributes for one in lists)
    if not is_named and len(control) != len(targets):
        raise InputError(
            f"{targets.name}: has {len(targets)} points and {control.name} has {len(control)}, so "
            "both need a column of names"
        )
    ours, theirs = (
        [name.casefold() for name in one.names] if is_named else list(map(str, range(len(one))))
        for one in lists
    )
    if not (shared := set(ours) & set(theirs)):
        raise InputError(f"{targets.name}: shares no point's name with {control.name}")
    for one, names in zip(lists, (ours, theirs), strict=True):
        if twice := [k for k, name in enumerate(names) if name in shared and names.count(name) > 1]:
            raise InputError(f"{one.name}: has two points named {str(one.names[twice[0]])!r}")
    place = dict(zip(theirs, targets.xyz, strict=True))
    measured = np.array([place.get(name, np.full(3, np.nan)) for name in ours])
    notes = [*control.notes, *targets.notes]
    if alone := [
        name for name, key in zip(targets.names, theirs, strict=True) if key not in shared
    ]:
        notes.append(f"{control.name} has no coordinates for {', '.join(alone)}.")
    matched = control.with_attributes(dict(zip(MEASURED, measured.T, strict=True)))
    return replace(matched, notes=tuple(notes))


def in_crs_of(
    points: ControlPoints, survey: Data | Source, own_geoid: Any = None, survey_geoid: Any = None
) -> ControlPoints:
    """Surveyed points in a survey's CRS and height datum, with notes on what that took.

    The survey is not reprojected to them, since altimetry and GNSS come in degrees.
    """
    crs, own = georeferenced(survey.crs), georeferenced(points.crs)
    if crs is None:
        if own is not None and own.is_geographic:
            raise InputError(
                f"{survey.name}: has no CRS, and {points.name} is in degrees; give the survey's CRS"
            )
        crs = own
    points = replace(points, crs=own or crs)
    target = Cloud(np.empty((0, 3)), crs=crs, name=survey.name)
    conversion, notes = reprojection(
        target, points, survey_geoid, own_geoid, "surveyed points", offset_in="the residuals"
    )
    xyz = points.xyz if conversion is None else points.moved_xyz(conversion.move)
    return replace(points, xyz=xyz, crs=crs, notes=(*points.notes, *notes))
